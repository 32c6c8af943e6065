"""Rows and weights that do not suit an analysis get other weights, a refusal or a warning."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from ipcsurv.inference import Inputs, Needs, sampled
from ipcsurv.variance import Replicate
from tests.dropout import panels
from tests.studies import kinds_of_weight as study

SPELL = "Surv(start, stop, cause > 0) ~ "
LONG, SPELLS = study.generate(1, 900)


@cache
def survey(rule):
    return ip.SurveyPanel(LONG, id="id", wave="time", returners=rule)


@cache
def pieces(rule):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        rows = survey(rule).split(SPELLS, begin="begin", end="end", event="cause", censored=0)
    rows.attrs = {}
    return rows


@cache
def weights(rule, **options):
    return survey(rule).dropout("dropout ~ s * u", **options)


def numbers(table):
    return table[["estimate", "std_error"]].to_numpy()


# Stabilised weights


@pytest.mark.parametrize("rule", ["drop", "rejoin"])
@pytest.mark.parametrize(
    "analysis",
    [
        lambda rows, **w: ip.FineGray("Surv(start, stop, cause) ~ s").fit(rows, **w).summary().table,
        lambda rows, **w: ip.rates(SPELL + "s", rows, **w),
        lambda rows, **w: ip.describe("~ u", rows.query("wave == 3"), by="s", **w).table,
    ],
)
def test_an_average_is_never_stabilised(analysis, rule):
    plain, stabilised = (analysis(pieces(rule), dropout=weights(rule, numerator=n)) for n in (None, "~ s"))
    assert_allclose(numbers(stabilised), numbers(plain), rtol=1e-6)


def test_a_curve_that_does_not_condition_on_the_numerator_is_not_stabilised():
    km, rows = ip.KaplanMeier(SPELL + "x"), pieces("drop")
    expected = numbers(km.fit(rows, dropout=weights("drop")).survival(2))
    with pytest.warns(DataWarning, match="stabilised by 's'.* uses the unstabilised"):
        assert_allclose(numbers(km.fit(rows, dropout=weights("drop", numerator="~ s")).survival(2)), expected)


@pytest.mark.parametrize("rule", ["drop", "bridge", "rejoin"])
def test_standardize_averages_each_spell_once_under_its_unstabilised_weight(rule):
    rows = pieces(rule)
    cox = ip.CoxPH(SPELL + "s + x").fit(rows, dropout=weights(rule, numerator="~ s"))
    first = rows.query("start == 0")
    predicted = cox.predict_survival(first.assign(x=1), 2, variance=False)["estimate"]
    expected = np.average(predicted, weights=weights(rule).weights(first)["weight"])
    assert cox.standardize("x", 2, at=1)["estimate"].item() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("rule", ["drop", "rejoin"])
def test_the_error_of_such_an_average_is_that_of_refitting_everything(rule):
    people, waves, rows = survey(rule).persons, survey(rule).waves, pieces(rule)
    group = people["id"] % 5

    def analyse(by_group, **options):
        given = people.assign(w=by_group[group], g=group)
        design = ip.SurveyDesign(given, id="id", weights="w", psu="g")
        model = ip.DropoutModel("dropout ~ s + u", id="id", wave="wave", returners=rule, numerator="~ s")
        cox = ip.CoxPH(SPELL + "s + x", ties="breslow")
        cox.fit(rows, design=design, dropout=model.fit(waves, design=design))
        return np.vstack(
            [numbers(cox.standardize("x", 2, at=1, **options)), numbers(cox.concordance(**options))]
        )

    full = analyse(np.ones(5))
    steps = [(analyse(1 + 1e-5 * step, variance=False)[0, 0] - full[0, 0]) / 1e-5 for step in np.eye(5)]
    assert full[0, 1] == pytest.approx(np.sqrt(5 * np.var(steps, ddof=1)), rel=1e-3)
    assert_allclose(analyse(np.ones(5), variance=Replicate("jackknife"))[:, 1], full[:, 1], rtol=0.1)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_spell_that_is_interrupted_counts_once(shuffled):
    rows = pieces("drop").query("not (start == 1 and id % 2 == 0)")
    rows = rows.sample(frac=1, random_state=0) if shuffled else rows
    cox = ip.CoxPH(SPELL + "s + x", variance=False).fit(rows)
    expected = cox.predict_survival(rows.query("start == 0").assign(x=1), 2)["estimate"].mean()
    assert cox.standardize("x", 2, at=1, id=rows["id"])["estimate"].item() == pytest.approx(
        expected, rel=1e-7
    )


# Interviews


@pytest.mark.parametrize("chosen", ["wave == 1", "wave == 3", "wave == 2 and u == 1", "wave >= 0"])
def test_bridged_weights_are_refused_for_interviews(chosen):
    with pytest.raises(InputError, match='of="interviews"'):
        ip.GLM("y ~ x").fit(survey("bridge").interviews.query(chosen), dropout=weights("bridge"))


def test_bridged_weights_are_refused_for_one_waves_column_of_a_wide_file():
    wide = survey("bridge").persons.merge(LONG.query("time == 3")[["id", "y"]], how="left")
    with pytest.raises(InputError, match='of="interviews"'):
        ip.GLM("y ~ x").fit(wide, dropout=weights("bridge"), wave=3)
    with pytest.raises(InputError, match="y is known only"):
        ip.describe("~ x + y", wide, dropout=weights("bridge"), wave=3)


def test_bridged_weights_serve_the_people_not_lost_and_the_periods_of_spells():
    for subset in (None, "s + u == 0"):
        ip.describe("~ x", survey("bridge").persons, dropout=weights("bridge"), wave=2, subset=subset)
    fit = ip.GLM("I(cause > 0) ~ s", family="binomial").fit(pieces("bridge"), dropout=weights("bridge"))
    assert fit.n_ == len(pieces("bridge"))


@pytest.mark.parametrize("rule", ["drop", "bridge", "rejoin"])
def test_interview_weights_are_those_that_suit_the_interviews_kept(rule):
    def mean(rows, dropout):
        return numbers(ip.describe("~ y", rows.query("wave == 3"), dropout=dropout).table)

    own = "drop" if rule == "drop" else "rejoin"
    found = mean(survey(rule).interviews, weights(rule, of="interviews"))
    assert_allclose(found, mean(survey(own).interviews, weights(own)), rtol=1e-7)
    assert_allclose(weights(rule, of="interviews").weights()["weight"], weights("rejoin").weights()["weight"])


def test_the_first_wave_and_a_last_wave_entrant_have_weight_one():
    newcomer = LONG.query("time == 4").head(1).assign(id=-1)
    panel = ip.SurveyPanel(pd.concat([LONG, newcomer]), id="id", wave="time", returners="bridge")
    dropout = panel.dropout("dropout ~ u", of="interviews")
    assert ip.GLM("y ~ 1").fit(panel.interviews, dropout=dropout).n_ == len(LONG) + 1
    first = ip.describe("~ y", panel.interviews, subset="wave == 0", dropout=dropout)
    assert first.table["estimate"].item() == pytest.approx(LONG.query("time == 0")["y"].mean())


@pytest.mark.parametrize("rule", ["drop", "bridge"])
def test_interview_weights_are_refused_for_spells(rule):
    with pytest.raises(InputError, match="without of="):
        ip.KaplanMeier(SPELL + "1").fit(pieces(rule), dropout=weights(rule, of="interviews"))


@pytest.mark.parametrize(
    ("cut", "rule"), [("drop", "bridge"), ("rejoin", "bridge"), ("drop", "rejoin"), ("bridge", "rejoin")]
)
def test_rows_cut_under_another_rule_are_told_from_the_rows_alone(cut, rule):
    with pytest.warns(DataWarning) as told:
        ip.KaplanMeier(SPELL + "1").fit(pieces(cut), dropout=weights(rule))
    assert any("under another rule" in str(each.message) for each in told)


# An agency's weights


def test_weights_that_allow_for_dropout_already_are_questioned():
    rows, dropout, people = pieces("drop"), weights("drop"), survey("drop").persons
    km, by_wave = ip.KaplanMeier(SPELL + "1"), dropout.weights(rows)["weight"]
    km.fit(rows, weights="weight", dropout=dropout)
    with pytest.warns(DataWarning, match="change from wave to wave.* counts twice"):
        km.fit(rows, weights=by_wave, dropout=dropout)
    stayed = people["id"].isin(survey("drop").interviews.query("wave == 4")["id"])
    design = ip.SurveyDesign(people.assign(w=2.0 * stayed), id="id", weights="w")
    with pytest.warns(DataWarning) as told:
        km.fit(rows, design=design, dropout=dropout)
    assert "zero for everyone who was lost" in str(told[0].message)


# Pieces read as whole spells


def periods():
    lengths = np.ceil(SPELLS["end"] - SPELLS["begin"]).clip(upper=6).astype(int)
    rows = SPELLS.loc[SPELLS.index.repeat(lengths), ["id"]].assign(t=lambda d: d.groupby("id").cumcount() + 1)
    return rows.assign(cause=1 * (rows["t"] == lengths[rows.index]) * (rows["t"] < 6))


@pytest.mark.parametrize(
    ("time", "rows"),
    [
        ("stop", lambda: pieces("drop")),
        ("stop", lambda: pieces("rejoin").sample(frac=1, random_state=0)),
        ("stop", lambda: pieces("drop").drop(columns="id")),
        ("stop", lambda: pieces("drop")[["id", "stop", "cause"]].sample(frac=1, random_state=0)),
        ("stop", lambda: pieces("drop").head(8)),
        ("t1", lambda: pieces("drop").rename(columns={"start": "t0", "stop": "t1", "id": "who"})),
        ("stop - start", lambda: pieces("drop")),
        ("end - begin", lambda: pieces("drop")),
        ("t", periods),
        ("t", lambda: periods().head(20)),
        ("12 * t", lambda: periods().drop(columns="id")),
        ("t", lambda: periods().assign(id=lambda d: d["id"] // 3).sample(frac=1, random_state=0)),
        ("end - begin", lambda: SPELLS.merge(LONG[["id"]])),
        ("t", lambda: periods().drop(columns="id")),
        ("t", lambda: periods().assign(id=lambda d: d["id"] // 3)),
    ],
)
def test_pieces_with_no_start_are_questioned(time, rows):
    with pytest.warns(DataWarning, match="these rows are pieces"):
        ip.KaplanMeier(f"Surv({time}, cause > 0) ~ 1", variance=False).fit(rows())


@pytest.mark.parametrize("model", [ip.CoxPH, ip.AFT, ip.DiscreteHazard, ip.FineGray, ip.CumulativeIncidence])
def test_every_estimator_questions_them(model):
    with pytest.warns(DataWarning, match="these rows are pieces"):
        model("Surv(t, cause) ~ g", variance=False).fit(periods().assign(g=lambda d: d["id"] % 2))


def test_a_rate_needs_only_the_lengths_of_pieces():
    whole, lengths = (
        ip.rates(f"Surv({t}, cause > 0) ~ 1", pieces("drop")) for t in ("start, stop", "stop - start")
    )
    assert_allclose(numbers(lengths), numbers(whole))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("order", [[], ["id"], ["id", "t"], ["t"]])
def test_repeated_spells_are_not_taken_for_pieces(seed, order):
    rng, n = np.random.default_rng(seed), [30, 300, 3000, 600][seed]
    spells = pd.DataFrame(
        {"id": rng.integers(0, n // 3, n), "t": rng.geometric([0.5, 0.3, 0.1, 0.7][seed], n)}
    )
    spells = spells.assign(event=rng.random(n) < [0.5, 0.1, 0.8, 0.4][seed], begin=rng.integers(0, 40, n))
    spells = spells.assign(start=spells["begin"], stop=spells["begin"] + spells["t"])
    fit = ip.KaplanMeier("Surv(t, event) ~ 1", variance=False).fit(
        spells.sort_values(order) if order else spells
    )
    assert not fit.warnings_


# States seen at interviews


def histories(dated):
    """Two states, with interviews about every two years. The moves are dated, or seen at interviews."""
    rng, lines = np.random.default_rng(0), []
    for person in range(150):
        interviews, moves = np.cumsum(rng.uniform(1.8, 2.2, 5)) - 1.8, np.cumsum(rng.exponential(3, 12))
        ends = np.sort([*interviews, *moves[(moves > interviews[0]) & (moves < interviews[-1]) & dated]])
        states = np.searchsorted(moves, ends, side="right") % 2 + 1
        for start, stop, now, then in zip(ends, ends[1:], states, states[1:], strict=False):
            lines.append((person, np.searchsorted(interviews, stop), start, stop, now, then * (then != now)))
    return pd.DataFrame(lines, columns=["id", "wave", "start", "stop", "state", "to"]).eval("x = id % 2")


@pytest.mark.parametrize("without", [[], ["wave"]])
@pytest.mark.parametrize("model", [ip.MultiState, ip.MultiStateCox])
def test_moves_dated_at_interviews_are_questioned(model, without):
    model = model("Surv(start, stop, to) ~ x", id="id", state="state", variance=False)
    with warnings.catch_warnings(action="ignore"):
        exact, seen = (model.fit(histories(dated).drop(columns=without)).warnings_ for dated in (True, False))
    assert not any("IntervalMultiState" in text for text in exact)
    assert any("IntervalMultiState" in text for text in seen)


@pytest.mark.parametrize("waves", [2, 5])
def test_a_panels_own_moves_are_questioned(waves):
    long = LONG.assign(state=np.where(LONG["y"] > 1, "ill", "well")).query("time < @waves")
    moves = ip.SurveyPanel(long, id="id", wave="time", returners="rejoin").moves("state")
    moves["to"] = pd.Categorical(moves["to"], ["censored", "ill", "well"])
    with pytest.warns(DataWarning) as told:
        ip.MultiState("Surv(start, stop, to) ~ 1", id="id", state="from", variance=False).fit(moves)
    assert any("IntervalMultiState" in str(each.message) for each in told)


def moves_and_deaths(rule, out_of_scope):
    """A tenth of the people die at wave 4, which the dropout table may count as a loss."""
    waves = panels.answers(300)[1]
    dead = (waves["id"] % 10 == 1) & (waves["wave"] >= 4)
    rows = waves[(dead & (waves["wave"] == 4)) | (~dead & (waves["dropout"] == 0))]
    rows = rows.assign(
        start=rows["wave"] - 1, to=pd.Categorical.from_codes(1 + dead[rows.index], ["alive", "well", "dead"])
    )
    table = waves[~dead] if out_of_scope else waves.assign(dropout=waves["dropout"] | dead)
    return rows, panels.model(table, returners=rule)


def weighted_moves(rows, dropout):
    needs, inputs = Needs(rows="moves", deaths=("dead",)), Inputs(None, dropout, None, None, None)
    options = {"needs": needs, "multistate": True, "censored": "alive"}
    with sampled("Surv(start, wave, to) ~ 1", rows, inputs, **options) as found:
        link, used = found.state.sample._dropout, found.frame.rows
    return link, np.bincount(used, link.process.cell_weights[link.cells], len(rows))


@pytest.mark.parametrize("out_of_scope", [True, False])
@pytest.mark.parametrize("rule", ["drop", "rejoin"])
def test_a_move_needs_two_interviews_and_a_death_one(rule, out_of_scope):
    rows, survivors = moves_and_deaths(rule, True)
    before = survivors.weights(rows.assign(wave=rows["wave"] - 1))["weight"].to_numpy()
    answering = 1 - rows.merge(survivors.weights(), on=["id", "wave"], how="left")["p_lost"].fillna(1)
    expected = np.where(rows["to"] == "dead", before, before / answering.where(answering > 0, np.inf))
    assert_allclose(weighted_moves(*moves_and_deaths(rule, out_of_scope))[1], expected, rtol=1e-6)


def test_the_weights_of_moves_have_their_derivatives():
    link = weighted_moves(*moves_and_deaths("rejoin", True))[0]
    process, change = (
        pickle.loads(pickle.dumps(link.process)),
        expit(np.arange(len(link.process.ids)) % 7 - 3),
    )
    refitted = process.replicate_cell_weights(process.refit(1 + np.outer(change, [1e-4, -1e-4])))[link.cells]
    expected = np.log(refitted[:, 0] / refitted[:, 1]) / 2e-4
    found = process.log_weight_gradient(link.cells) @ process.person_influence.T @ change
    assert_allclose(found, expected, atol=1e-5)


def test_bridged_weights_are_refused_for_moves():
    with pytest.raises(InputError, match="the dead cannot come back"):
        weighted_moves(*moves_and_deaths("bridge", True))
