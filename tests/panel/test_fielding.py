"""Waves that were not fielded for some people, and histories that only one wave asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from tests.panel.test_survey_panel import RULES, by_person, long_file, panel_of

FIT, MODEL = "Surv(start, stop, event) ~ senior", "dropout ~ x + senior"
RATES = np.array([0.02, 0.08])
TIMES = np.array([15, 35])
TRUTH = np.exp(-np.outer(TIMES, RATES)).mean(axis=1)


def simulate(n, seed, rule):
    """Waves at weeks 0, 10, ..., 40. Seniors are not asked in the third, and x speeds up spells and loss.

    Return the panel, the spells as its interviews report them, and the spells in full.
    """
    rng = np.random.default_rng(seed)
    x, senior = rng.integers(0, 2, (2, n))
    seen, answered, gone = np.ones((n, 5), dtype=bool), np.ones(n, dtype=bool), np.zeros(n, dtype=bool)
    for wave in range(1, 5):
        asked, risk = (senior == 0) | (wave != 2), expit(-2.2 + 1.5 * x)
        if rule == "bridge":
            gone |= asked & answered & (rng.random(n) < risk)
            answer = ~gone & ((rng.random(n) > 0.15) | (wave == 4))
        else:
            answer = rng.random(n) > np.where(answered, risk, expit(-0.5 + x))
        answered = np.where(asked, answer, answered)
        seen[:, wave] = asked & answered
    person, wave = np.nonzero(seen)
    long = pd.DataFrame(
        {"id": person, "wave": wave + 1, "week": 10 * wave, "x": x[person], "senior": senior[person] == 1}
    )
    panel = ip.SurveyPanel(
        long, id="id", wave="wave", time="week", returners=rule, not_fielded="senior & wave == 3"
    )
    full = pd.DataFrame({"id": range(n), "begin": 0, "end": rng.exponential(1 / RATES[x])})
    return panel, full.assign(end=full["end"].where(full["end"] <= long.groupby("id")["week"].max())), full


@pytest.mark.parametrize(
    ("rule", "table", "pieces"),
    [
        ("drop", [(3, 1)], [(10, 30, 3), (30, 40, 4)]),
        ("bridge", [(3, 0)], [(10, 30, 3), (30, 40, 4)]),
        ("rejoin", [(3, 1), (4, 0)], [(20, 30, 3), (30, 40, 4)]),
    ],
)
def test_a_wave_that_was_not_fielded_by_hand(rule, table, pieces):
    long = (
        long_file(["x.xx", "x..x", "xxxx", "xx.."])
        .query("week > 0")
        .assign(age=lambda d: 65 - 5 * (d["id"] > 1) + d["wave"])
    )
    panel = panel_of(
        long,
        out_of_scope=None,
        returners=rule,
        recall=10 if rule == "rejoin" else None,
        not_fielded="age > 65 & wave == 2",
    )
    waves = by_person(panel.waves, "wave", "dropout")
    assert (waves[0], waves[1]) == ([(3, 0), (4, 0)], table)
    assert panel.response()[["not_fielded", "returned"]].to_numpy().T.tolist() == [[0, 2, 0, 0], [0, 0, 0, 1]]
    rows = panel.split({"id": [0], "b": 0, "e": np.nan}, begin="b", end="e")
    assert by_person(rows, "start", "stop", "wave")[0] == pieces
    outcomes = panel.outcomes()
    assert outcomes["lost"].tolist() == [False, rule == "drop", False, True]
    assert outcomes["returned"].tolist() == [False, True, False, False]
    assert outcomes["last_wave"].tolist() == [4, 1 if rule == "drop" else 4, 4, 2]
    assert len(panel.dropout("dropout ~ 1").weights()) == len(panel.waves)


@pytest.mark.parametrize("rule", RULES)
def test_the_weights_recover_the_truth(rule):
    panel, spells, full = simulate(20_000, 1, rule)
    dropout = panel.dropout(MODEL)
    rows = panel.split(spells, begin="begin", end="end")
    # Under "rejoin", no senior is seen in the third wave's period.
    subset = "!senior" if rule == "rejoin" else None
    curve = (
        ip.KaplanMeier("Surv(start, stop, event) ~ 1")
        .fit(rows, dropout=dropout, subset=subset)
        .survival(TIMES)
    )
    assert (np.abs(curve["estimate"] - TRUTH) < 3 * curve["std_error"]).all()
    if rule != "bridge":
        weights = panel.dropout(MODEL, of="interviews")
        answers = weights.weights(panel.interviews).join(panel.interviews[["x", "senior"]]).query("wave > 3")
        for _, part in answers.groupby("wave") if rule == "rejoin" else ():
            for name in ("x", "senior"):
                assert np.average(part[name], weights=part["weight"]) == pytest.approx(0.5, abs=0.015)

    last = full[full["id"].isin(panel.interviews.query("wave == 5")["id"])]
    fit = ip.KaplanMeier("Surv(pmin(end, 40), end <= 40) ~ 1")
    curve = fit.fit(last, dropout=dropout, wave=5).survival(TIMES)
    assert (np.abs(curve["estimate"] - TRUTH) < 3 * curve["std_error"]).all()
    assert (fit.fit(last).survival(TIMES)["estimate"] - TRUTH > 3 * curve["std_error"]).all()


def test_the_errors_allow_for_the_weights_of_a_wave_that_was_not_fielded():
    panel, spells, _ = simulate(600, 2, "rejoin")
    design = ip.SurveyDesign(panel.persons.assign(psu=lambda d: d["id"] % 150), id="id", psu="psu")
    fit = ip.CoxPH(FIT).fit(
        panel.split(spells, begin="begin", end="end"), design=design, dropout=panel.dropout(MODEL)
    )
    errors = fit.compare_variance(["ipc", "jackknife"])
    np.testing.assert_allclose(errors["ipc"], errors["jackknife"], rtol=0.05)


def test_one_wave_gives_every_row_its_weight():
    panel, _, full = simulate(1500, 3, "bridge")
    answers, bridged = panel.dropout(MODEL, of="interviews"), panel.dropout(MODEL)
    rows = panel.interviews.query("wave == 4").merge(full, on="id")
    fit = ip.CoxPH("Surv(end) ~ x")
    by_hand = fit.fit(rows, weights=answers.weights(rows)["weight"].to_numpy()).coef_
    np.testing.assert_allclose(fit.fit(rows.drop(columns="wave"), dropout=answers, wave=4).coef_, by_hand)
    assert "the weight of wave 4" in " ".join(str(fit.summary()).split())
    mean = ip.GLM("x ~ 1").fit(panel.interviews, dropout=answers, wave=4).coef_
    np.testing.assert_allclose(mean, ip.GLM("x ~ 1").fit(rows, dropout=answers).coef_)
    for options, message in (
        ({"dropout": bridged, "wave": 4}, 'of="interviews"'),
        ({"dropout": answers, "wave": 9}, "not among"),
        ({"wave": 4}, "needs dropout="),
    ):
        with pytest.raises(InputError, match=message):
            fit.fit(rows, **options)


def test_the_lost_and_the_retained_are_compared_in_one_call():
    panel = panel_of()
    outcomes = panel.outcomes()
    assert (
        outcomes[["lost", "out_of_scope"]].sum().tolist()
        == panel.response()[["lost", "out_of_scope"]].sum().tolist()
    )
    assert outcomes["pay"].tolist() == [1, 101, 201, 301, 402, 501, 601]
    assert "pay" in str(ip.describe("~ pay", outcomes, by="lost"))
