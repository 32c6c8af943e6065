"""Bridged, rejoined, balanced, stabilised, design-weighted and tilted weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.dropout._tilt import tilted
from ipcsurv.exceptions import DataWarning, InputError
from tests.dropout.panels import answers, model, spells, table_for

PEOPLE, WAVES = answers(500)
ROWS = spells(WAVES)
DESIGN = ip.SurveyDesign(PEOPLE, id="id", weights="w", strata="region", psu="psu")
BRIDGE, REJOIN, BALANCE = {"returners": "bridge"}, {"returners": "rejoin"}, {"method": "balance"}
STABLE, WEIGHTED, TILT = {"numerator": "~ g"}, {"design": DESIGN}, {"tilt": 2.0}
KINDS = [
    BRIDGE,
    BRIDGE | BALANCE | TILT,
    REJOIN,
    REJOIN | {"pooled": True, "link": "probit"},
    REJOIN | {"max_weight": 2.0} | WEIGHTED,
    REJOIN | BALANCE,
    REJOIN | STABLE,
    BALANCE,
    BALANCE | STABLE | WEIGHTED | {"max_weight": 1.3},
    STABLE | {"pooled": True, "link": "cloglog"},
    WEIGHTED,
    TILT,
    TILT | STABLE | WEIGHTED | {"pooled": True},
]
each_kind = pytest.mark.parametrize("options", KINDS, ids=lambda kind: " ".join(kind))


def fitted(options, waves=WAVES):
    found = model(waves, **{name: value for name, value in options.items() if name != "tilt"})
    if "tilt" not in options:
        return found
    table = found._state.table
    return tilted(found, (table.data["z"].to_numpy()[table.follow_up.source] > 0.3) * 1.0, options["tilt"])


@each_kind
def test_the_derivatives_of_the_weights_are_those_of_refits(options):
    base = fitted(options)._process
    nudges = np.random.default_rng(0).standard_normal((len(base.ids), 3))
    for process in {base, base.for_whole_spells}:
        up, down = (process.replicate_cell_weights(process.refit(1 + s * nudges)) for s in (1e-5, -1e-5))
        cells, expected = np.arange(process.n_cells), (up - down) / 2e-5
        gradient = process.log_weight_gradient(cells) * process.cell_weights[:, None]
        assert_allclose(gradient @ (process.person_influence.T @ nudges), expected, atol=2e-6)
        values = np.random.default_rng(1).standard_normal((len(cells), 2))
        adjustment = process.adjustment(cells, values * process.cell_weights[:, None])
        assert_allclose(adjustment.T @ nudges, values.T @ expected, atol=2e-5)


@pytest.mark.parametrize("options", [BRIDGE | BALANCE | TILT, REJOIN, BALANCE | STABLE, TILT], ids=str)
def test_a_refit_under_counts_is_a_fit_to_copies(options):
    process = fitted(options)._process
    counts = np.random.default_rng(1).poisson(2.0, (len(process.ids), 2))
    weights = process.replicate_cell_weights(process.refit(counts.astype(float)))
    copies = pd.DataFrame({"was": process.ids.repeat(counts[:, 1])}).reset_index(names="id")
    copies = copies.merge(WAVES.rename(columns={"id": "was"}))
    cells = process.locate(copies["was"], copies["wave"], np.ones(len(copies), dtype=bool))
    assert_allclose(weights[cells, 1], fitted(options, copies).weights(copies)["weight"], rtol=1e-7)


def test_the_design_enters_as_case_weights():
    whole = ip.SurveyDesign(PEOPLE.assign(w=PEOPLE["w"].round()), id="id", weights="w")
    copies = WAVES.loc[WAVES.index.repeat(WAVES["w"].round().astype(int))]
    copies = copies.assign(id=copies["id"] * 10 + copies.groupby(level=0).cumcount()).reset_index(drop=True)
    for options in ({}, BALANCE):
        assert_allclose(model(WAVES, design=whole, **options).coef_, model(copies, **options).coef_, 1e-7)


@pytest.mark.parametrize("options", [REJOIN, BALANCE | WEIGHTED, TILT | STABLE, BRIDGE], ids=" ".join)
def test_every_engine_follows_the_weights(options):
    dropout = fitted(options)
    for kind, right in ((ip.CoxPH, "x + g"), (ip.KaplanMeier, "g")):
        fit = kind(f"Surv(start, stop, event) ~ {right}").fit(ROWS, design=DESIGN, dropout=dropout)
        if kind is ip.CoxPH:
            table = fit.compare_variance(["ipc", "jackknife"])
            assert_allclose(table["ipc"], table["jackknife"], rtol=0.06)
        else:
            # Few estimates are carried back through the waves, and many go by the terms.
            many = fit.survival(np.linspace(0.5, 3.5, 61)).query("time in (0.5, 3.5)")
            assert_allclose(fit.survival([0.5, 3.5])["std_error"], many["std_error"], rtol=1e-9)


def test_calibration_reaches_design_weighted_fits():
    """With replicates very near the full weights, refitting everything is a numerical derivative."""
    nudged = 1 + 1e-5 * np.random.default_rng(0).standard_normal((len(PEOPLE), 6))
    columns = nudged * PEOPLE[["w"]].to_numpy()
    design = ip.ReplicateDesign(
        PEOPLE, id="id", weights="w", replicates=columns, type="other", scale=1e8, mse=True
    )
    design = design.calibrate("~ x", {"(Intercept)": 1200, "x": 100})
    for dropout in (model(WAVES, design=design, **BALANCE), model(WAVES, design=DESIGN), model(WAVES)):
        fit = ip.CoxPH("Surv(start, stop, event) ~ g").fit(ROWS, design=design, dropout=dropout)
        table = fit.compare_variance(["ipc", "replicate"])
        assert_allclose(table["ipc"], table["replicate"], rtol=1e-3)


def test_rejoin_weights_by_hand():
    def chances(table, formula):
        import statsmodels.formula.api as smf

        return smf.logit(formula, table).fit(disp=0).predict(table)

    table = WAVES.assign(before=WAVES.groupby("id")["dropout"].shift(fill_value=0))
    groups = table.groupby(["wave", "before"])
    p = pd.concat([chances(part, "dropout ~ x + z") for _, part in groups]).sort_index()
    q, rates = groups["dropout"].transform("mean"), groups["dropout"].mean()
    path = pd.Series(np.where(table["dropout"], q / p, (1 - q) / (1 - p))).groupby(table["id"]).cumprod()
    chain = {}
    for enters in (2, 3):
        answering = 1.0
        for wave in range(enters, 6):
            answering = answering * (1 - rates[wave, 0]) + (1 - answering) * (1 - rates.get((wave, 1), 1))
            chain[enters, wave] = answering
    keys = zip(table.groupby("id")["wave"].transform("min"), table["wave"], strict=True)
    found = model(WAVES, **REJOIN)
    assert_allclose(found.weights()["weight"], path * (1 - table["dropout"]) / [chain[k] for k in keys], 1e-7)
    assert found.coef_.index.tolist()[:3] == [2, 3, "3 after a miss"]
    assert_allclose(found.retention()["retention"], 1 - table.groupby("wave")["dropout"].mean())
    assert "returners rejoin" in repr(found.summary())
    assert set(found.balance()["wave"]) == set(found.coef_.index)


def test_rows_cut_under_another_rule_warn():
    long = WAVES.query("dropout == 0")[["id", "wave", "x"]]
    dropped, bridged = (
        ip.SurveyPanel(long, id="id", wave="wave", returners=how) for how in ("drop", "bridge")
    )
    rows = dropped.split(dropped.persons.assign(begin=0, end=np.nan), begin="begin", end="end")
    with pytest.warns(DataWarning, match="cut with returners='drop', but the dropout model has"):
        ip.KaplanMeier("Surv(start, stop, x > 1) ~ 1").fit(rows, dropout=bridged.dropout("dropout ~ x"))


def test_a_bridged_gap_keeps_the_weight_of_its_first_wave():
    # Person 1 is seen at waves 1, 4 and 5. One in four is lost at wave 2, and one in three at wave 5.
    pairs = [(1, 2), (1, 5), *((i, wave) for i in (2, 3) for wave in range(2, 6)), (4, 2)]
    table = pd.DataFrame(pairs, columns=["id", "wave"]).eval("dropout = id == 4 or (id == 3 and wave == 5)")
    found = ip.DropoutModel("dropout ~ 1", id="id", wave="wave", returners="bridge").fit(table)
    rows = {"id": [1] * 5 + [3, 4], "wave": [1, 2, 3, 4, 5, 5, 3]}
    assert_allclose(found.weights(rows)["weight"], [1, 4 / 3, 4 / 3, 4 / 3, 2, 0, 0])
    assert_allclose(found.retention()["retention"], [0.75, 0.75, 0.75, 0.5])
    with pytest.raises(InputError, match="returners='bridge'"):
        found.set_params(returners="drop").fit(table)


@pytest.mark.parametrize("left", ["Surv(start, stop, event)", "Surv(stop, event)"])
def test_with_no_returners_the_three_methods_agree_exactly(left):
    _, waves = answers(returning=False)
    rows = spells(waves).query("dropout == 0")
    rows = rows if "start" in left else rows.groupby("id").tail(1)
    tables = [
        ip.KaplanMeier(f"{left} ~ 1").fit(rows, dropout=model(waves, returners=how)).survival([1, 2])
        for how in ("drop", "bridge", "rejoin")
    ]
    assert tables[0].equals(tables[1]) and tables[0].equals(tables[2])


@pytest.mark.parametrize("options", [{}, WEIGHTED, STABLE, BRIDGE, REJOIN], ids=" ".join)
def test_balanced_weights_match_the_means_exactly(options):
    assert_allclose(model(WAVES, **BALANCE | options).balance()["smd_weighted"], 0, atol=1e-9)


def test_balance_is_refused_when_no_weights_can_do_it():
    waves = WAVES.assign(moved=WAVES["dropout"] * (WAVES["id"] % 4 == 0))
    with pytest.raises(InputError, match="wave 2 cannot be balanced"):
        model(waves, "dropout ~ x + moved", **BALANCE)


@pytest.mark.parametrize("options", [{}, BALANCE, {"pooled": True}], ids=str)
def test_stabilised_weights_are_the_ratio_of_two_models(options):
    above = model(WAVES, "dropout ~ g", pooled="pooled" in options).weights()["p_seen"]
    expected = model(WAVES, **options).weights()["weight"] * above
    assert_allclose(model(WAVES, **STABLE | options).weights()["weight"], expected, rtol=1e-8)


def test_stabilised_weights_need_an_analysis_that_conditions_on_the_numerator():
    dropout, km = model(WAVES, numerator="~ factor(g)"), ip.KaplanMeier("Surv(start, stop, event) ~ 1")
    with pytest.warns(DataWarning, match="stabilised by 'g', which the analysis does not condition on"):
        km.fit(ROWS, dropout=dropout)
    km.fit(ROWS, dropout=dropout, subset="g == 1")
    ip.CoxPH("Surv(start, stop, event) ~ x + strata(g)").fit(ROWS, dropout=dropout)


def test_whole_spells_are_not_stabilised():
    rows = ROWS.merge(table_for("drop", WAVES).query("dropout == 0")[["id", "wave"]]).groupby("id").tail(1)
    plain, stable = (
        ip.AFT("Surv(stop, event) ~ g").fit(rows, dropout=model(WAVES, **o)) for o in ({}, STABLE)
    )
    assert_allclose(stable.coef_, plain.coef_)
    assert "not stabilised" in " ".join(repr(stable.summary()).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"returners": "return"}, "not one of 'drop', 'bridge', 'rejoin'"),
        ({"method": "balanced"}, "Did you mean 'balance'"),
        (BALANCE | {"pooled": True}, "Leave out pooled="),
        ({"numerator": "dropout ~ g"}, "no left side"),
        ({"numerator": "~ gg"}, "Did you mean 'g'"),
        ({"design": PEOPLE}, "must be a SurveyDesign"),
        ({"design": ip.SurveyDesign(PEOPLE[5:], id="id")}, "lacks 5 people"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        model(WAVES, **options)
