"""What the multi-state estimators make of their input, and the reports that R does not have."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.fixtures.multistate.cases import EXITS, HISTORIES

MOVES, KNOWN = "Surv(start, stop, to) ~ ", {"id": "id", "state": "now"}
RESET = HISTORIES.assign(stop=HISTORIES.stop - HISTORIES.start, start=0)


def shares(rows=HISTORIES, right="1", **options):
    return ip.MultiState(MOVES + right, **KNOWN | options).fit(rows, weights="w")


def cox(right="x + g", **options):
    return ip.MultiStateCox(MOVES + right, **KNOWN | options).fit(HISTORIES)


def test_the_order_and_the_cutting_of_rows_change_nothing():
    long = HISTORIES.query("start < 7.5 < stop")
    parts = [HISTORIES.drop(long.index), long.assign(stop=7.5, to=long.to.where(long.id < 0, "none"))]
    rows = pd.concat([*parts, long.assign(start=7.5)]).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(shares(rows, "g").occupancy(), shares(right="g").occupancy())


def test_time_in_state_counts_from_the_first_start():
    later = shares(HISTORIES.assign(start=HISTORIES.start + 200, stop=HISTORIES.stop + 200))
    assert_allclose(later.time_in_state(210).iloc[:, 2:], shares().time_in_state(10).iloc[:, 2:])
    assert later.time_in_state(210)["estimate"].sum() == pytest.approx(10)
    assert "from time 200" in str(later.summary())
    with pytest.raises(InputError, match="opens at 200"):
        later.time_in_state(10)


@pytest.mark.parametrize("left", ["Surv(stop, to)", "Surv(start, stop, to)"])
def test_stays_on_their_own_clocks_give_coefficients_but_no_shares_in_silence(left):
    with pytest.warns(DataWarning, match="one clock"):
        ip.MultiState(f"{left} ~ 1", state="now").fit(RESET)
    with pytest.raises(InputError, match="origin='entry'"):
        ip.MultiState(f"{left} ~ 1", **KNOWN).fit(RESET)
    fit = ip.MultiStateCox(f"{left} ~ x + cluster(id)", state="now").fit(RESET)
    alone = ip.CoxPH("Surv(stop, to == 'b') ~ x + cluster(id)", ties="breslow").fit(
        RESET, subset="now == 'a'"
    )
    assert_allclose([fit.coef_["x_a:b"], fit.se_["x_a:b"]], [alone.coef_["x"], alone.se_["x"]])
    with pytest.warns(DataWarning, match="one clock"):
        fit.predict_occupancy({"x": [0]}, 3)


def test_the_design_shows_whose_rows_overlap():
    design = ip.SurveyDesign(HISTORIES.drop_duplicates("id")[["id", "w"]], id="id", weights="w")
    model = ip.MultiState(MOVES + "1", state="now")
    model.fit(HISTORIES, design=design)
    with pytest.warns(DataWarning, match="one clock"):
        model.fit(RESET.assign(start=RESET.id % 2 / 2), design=design)


def test_returns_are_noticed_with_no_id_to_show_them():
    with pytest.warns(DataWarning, match="seem to go on"):
        ip.MultiState(MOVES + "1").fit(HISTORIES.sample(frac=1, random_state=0))
    assert ip.MultiState("Surv(start, stop, cause) ~ 1").fit(EXITS).states_ == ["(s0)", 1, 2]


def test_a_start_that_rests_on_few_rows_is_pointed_out_and_the_remedies_work():
    delay = 40 * (HISTORIES.id > 3)
    rows = HISTORIES.assign(start=HISTORIES.start + delay, stop=HISTORIES.stop + delay)
    with pytest.warns(DataWarning, match="shares at the start rest on only"):
        shares(rows)
    shares(rows, initial="a")
    later = ip.MultiState("Surv(pmax(start, 40), stop, to) ~ 1", **KNOWN).fit(
        rows, weights="w", subset="stop > 40"
    )
    assert_allclose(later.occupancy(50).estimate, shares(HISTORIES.query("id > 3")).occupancy(10).estimate)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (HISTORIES.assign(now="a"), {}, "not the one that the row before"),
        (HISTORIES.assign(now=HISTORIES.now.mask(HISTORIES.id == 2)), {}, "'now' is missing"),
        (HISTORIES, {"state": "start + 1"}, "state"),
        (HISTORIES, {"initial": "d"}, "not a state"),
        (HISTORIES, {"initial": {"a": 0.5, "b": 0.6}}, "sum to one"),
    ],
)
def test_bad_histories_are_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        shares(rows, **options)


def test_with_no_moves_everyone_stays_put():
    rows = HISTORIES.query("start == 0").assign(to="none")
    with pytest.warns(DataWarning, match="no events"):
        fit = shares(rows, censored="none")
    assert_allclose(fit.occupancy(1)["estimate"], rows.groupby("now")["w"].sum() / rows["w"].sum())
    assert fit.transitions().empty
    assert not fit.cumulative_hazard(1)["estimate"].any()
    assert "Multi-state" in str(fit.summary())


def test_the_counts_are_those_of_the_rows():
    fit = shares()
    moves = HISTORIES.query("to != 'none'").groupby(["now", "to"], observed=True)
    assert fit.transitions()["n_event"].tolist() == moves.size().tolist()
    assert_allclose(fit.transitions(weighted=True)["n_event"], moves["w"].sum())
    at_risk = HISTORIES.query("start < 9 <= stop").groupby("now").size()
    assert fit.risk_table(9)["n_risk"].tolist() == at_risk.tolist()


def test_effects_and_tests_by_move():
    fit, shared = cox(), cox(shared="g")
    effects = fit.effect("x", at=2, reference=0).set_index("move")
    assert_allclose(effects["estimate"], np.exp(2 * fit.coef_["x_" + effects.index]))
    assert_allclose(shared.effect("g", at="v")["estimate"], np.exp(shared.coef_["gv"]))
    assert_allclose(shared.by_move().query("term == 'gv'")["estimate"], [shared.coef_["gv"]] * 6)
    ratio = fit.anova(shared, variance="model")
    assert (ratio.statistic, ratio.df) == (pytest.approx(2 * (fit.loglik_ - shared.loglik_)), 5)
    assert fit.equal_across_moves("g", variance="model").statistic == pytest.approx(ratio.statistic, rel=0.05)


def test_a_prediction_starts_from_its_own_state_and_keeps_its_label():
    new = pd.DataFrame({"x": [0, np.nan, 0], "g": "u", "now": ["a", "a", "c"]}, index=["p", "q", "r"])
    fit = cox()
    table = fit.predict_occupancy(new, 6).set_index("index")
    assert_allclose(table.loc["r", "estimate"], fit.predict_occupancy(new[:1], 6, initial="c")["estimate"])
    assert table.loc["q", "estimate"].isna().all()


def test_standardised_incidence_is_the_mean_prediction():
    fit = ip.FineGray("Surv(stop, cause) ~ x + g").fit(EXITS, weights="w")
    each = fit.predict_incidence(EXITS.assign(g="v"), 6, variance=False)["estimate"]
    assert_allclose(fit.standardize("g", 6, at="v")["estimate"], np.average(each, weights=EXITS["w"]))


def test_fine_grays_concordance_lets_other_causes_outlast_everyone():
    fit = ip.FineGray("Surv(exact, cause) ~ x", cause=2).fit(EXITS)
    risk, time = (
        fit.coef_["x"] * EXITS["x"].to_numpy(),
        EXITS["exact"].mask(EXITS["cause"] == 1, 99).to_numpy(),
    )
    pairs = (time[:, None] < time) & (EXITS[["cause"]].to_numpy() == 2)
    expected = (np.sign(risk[:, None] - risk)[pairs].mean() + 1) / 2
    assert_allclose([fit.concordance()["estimate"][0], fit.score(EXITS)], expected)


def test_fine_gray_refuses_what_needs_the_hazard_of_those_at_risk():
    fit = ip.FineGray("Surv(stop, cause) ~ x").fit(EXITS)
    with pytest.raises(InputError, match="predict_incidence"):
        fit.predict_survival(EXITS[:1], 6, given=2)
    with pytest.raises(InputError, match="predict_incidence"):
        fit.predict(EXITS[:1], type="expected")
