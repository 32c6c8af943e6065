"""Kaplan-Meier and cumulative incidence at their edges."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError, VarianceWarning
from ipcsurv.variance import ModelBased
from tests.fixtures.core.cases import EXPECTED
from tests.models.small_panel import PERSONS, ROWS, Weighting

CURVE = "Surv(start, stop, event) ~ 1"


@pytest.mark.parametrize("case", EXPECTED["quantiles"])
def test_quantiles_of_tiny_samples_are_those_of_r(case):
    fit = ip.KaplanMeier("Surv(time, event) ~ 1", conf_type=case["conf_type"])
    found = fit.fit({"time": case["time"], "event": case["event"]}).quantile([0.1, 0.25, 0.5, 0.75, 0.9])
    for column in ("estimate", "conf_low", "conf_high"):
        assert_allclose(found[column], np.array(case[column], dtype=float), err_msg=column)


def test_a_weighted_curve_that_rests_at_one_half_gives_the_midpoint():
    fit = ip.KaplanMeier("Surv(time) ~ 1").fit({"time": [1, 2, 6, 9]}, weights=[0.1, 0.2, 0.15, 0.15])
    assert fit.median()["estimate"].item() == 4


def test_a_quantile_inverts_the_band_of_the_designs_t_intervals():
    fit = ip.KaplanMeier(CURVE, conf_type="plain", conf_level=0.9).fit(ROWS, **Weighting().arguments())
    curve, median = fit.survival(), fit.median()
    margin = stats.t.ppf(0.95, 12 - 3) * curve["std_error"]
    assert_allclose(curve["conf_low"], np.maximum(curve["estimate"] - margin, 0))
    for column in ("estimate", "conf_low", "conf_high"):
        assert median[column].item() == curve["time"][curve[column] <= 0.5].min()


def test_entry_at_an_event_time_is_not_at_risk():
    fit = ip.KaplanMeier(CURVE).fit({"start": [0, 0, 2, 2], "stop": [2, 5, 4, 6], "event": [1, 0, 1, 0]})
    assert_allclose(fit.survival()["estimate"], [1 / 2, 1 / 2 * 2 / 3])
    assert fit.risk_table()["n_risk"].tolist() == fit.risk_table([2, 4])["n_risk"].tolist() == [2, 3]


def test_events_at_time_zero():
    fit = ip.KaplanMeier("Surv(time, event) ~ 1").fit({"time": [0, 0, 1, 3], "event": [1, 0, 1, 0]})
    assert_allclose(fit.survival([0, 1])["estimate"], [3 / 4, 3 / 8])
    assert_allclose(fit.survival([0, 1], left=True)["estimate"], [1, 3 / 4])
    assert_allclose(fit.rmst(3)["estimate"], 3 / 4 + 2 * 3 / 8)


@pytest.mark.parametrize("variance", ["model", "robust", "jackknife"])
def test_past_follow_up_a_curve_is_unknown_unless_it_has_reached_zero(variance):
    data = {"time": [1, 2, 3, 1, 2, 3], "event": [1, 1, 0, 1, 0, 1], "g": list("aaabbb")}
    fit = ip.KaplanMeier("Surv(time, event) ~ g", variance=variance).fit(data)
    assert_allclose(fit.survival([3, 4])["estimate"], [1 / 3, np.nan, 0, 0])
    assert_allclose(fit.survival(4, extend=True).iloc[:, -4:], fit.survival(3).iloc[:, -4:])
    with pytest.warns(DataWarning, match="past the end of follow-up in 'g=a'"):
        assert_allclose(fit.rmst(4)["estimate"], [1 + 2 / 3 + 2 / 3, 1 + 2 * 2 / 3])


def test_the_largest_tau_that_is_advised_raises_no_warning():
    fit = ip.KaplanMeier("Surv(time / 3, event) ~ 1").fit({"time": [1, 14], "event": [1, 0]})
    with pytest.warns(DataWarning) as caught:
        fit.rmst(9)
    assert fit.rmst(float(str(caught[0].message).split()[-1][:-1]))["estimate"].item() == pytest.approx(2.5)


def test_the_restricted_mean_without_censoring_is_a_sample_mean():
    times = np.random.default_rng(0).exponential(2, 50)
    capped = np.minimum(times, 3)
    fit = ip.KaplanMeier("Surv(time) ~ 1").fit({"time": times})
    for variance in ("model", "robust"):
        found = fit.rmst(3, variance=variance)
        assert_allclose(
            [*found["estimate"], *found["std_error"]], [capped.mean(), capped.std() / np.sqrt(50)]
        )


@pytest.mark.parametrize("variance", [ModelBased(rescale=False), "ipc", "jackknife"])
def test_a_group_with_no_events(variance):
    rows, arguments = ROWS.assign(event=ROWS["event"] * (ROWS["kind"] != "b")), Weighting().arguments()
    fit = ip.KaplanMeier("Surv(start, stop, event) ~ kind", variance=variance).fit(rows, **arguments)
    curves = fit.survival([2, 5]).set_index("kind")
    assert_allclose(curves.loc["b"].iloc[:, 1:], [[1, 0, 1, 1]] * 2, atol=1e-12)
    alone = ip.KaplanMeier(CURVE, variance=variance).fit(rows, subset="kind == 'c'", **arguments)
    assert_allclose(curves.loc["c"], alone.survival([2, 5]))
    assert fit.median()["estimate"].isna().tolist() == [False, True, False]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert fit.logrank().df == 2
    assert any("no events in 'kind=b'" in str(w.message) for w in caught) == isinstance(variance, str)


@pytest.mark.parametrize("variance", ["robust", "bootstrap"])
def test_the_weighted_logrank_test_of_an_eventless_group_agrees_with_the_plain_one(variance):
    data = {"t": [*range(1, 11)] + [20] * 1090, "d": [1] * 10 + [0] * 1090, "g": ["a"] * 1000 + ["b"] * 100}
    fit = ip.KaplanMeier("Surv(t, d) ~ g").fit(data, weights=np.full(1100, 3.0))
    with pytest.warns(VarianceWarning, match="no events in 'g=b'"):
        assert fit.logrank(variance=variance).p_value == pytest.approx(0.3173, abs=0.03)
    assert fit.logrank(variance="model").p_value == pytest.approx(0.3162, abs=1e-4)


def test_a_logrank_variance_that_rests_on_one_event_is_pointed_out():
    data = {"t": np.r_[1:101, 100, [200] * 99], "d": [1] * 101 + [0] * 99, "g": ["a"] * 100 + ["b"] * 100}
    with pytest.warns(VarianceWarning, match="under 5 events in 'g=b'"):
        ip.KaplanMeier("Surv(t, d) ~ g").fit(data).logrank(variance="robust")


@pytest.mark.parametrize("variance", ["model", "ipc", "jackknife"])
def test_no_events_give_a_flat_curve_whose_reports_all_work(variance):
    rows, arguments = ROWS.assign(event=0), Weighting().arguments()
    with pytest.warns(DataWarning, match="no events in Surv.*flat"):
        km = ip.KaplanMeier("Surv(start, stop, event) ~ sex", variance=variance).fit(rows, **arguments)
    assert_allclose(km.survival([1, 2, 3]).iloc[:, -4:], [[1, 0, 1, 1]] * 6)
    assert_allclose(km.rmst(3)["estimate"], 3)
    assert km.median()["estimate"].isna().all()
    assert km.cumulative_hazard(2).iloc[:, :3].to_numpy().tolist() == [["F", 2, 0], ["M", 2, 0]]
    assert (km.compare_variance(["model", "naive"]).to_numpy() == [1, 0, 0]).all()
    assert "no events" in repr(km.summary())
    with pytest.warns(DataWarning, match="cannot be compared"):
        assert "p = NA" in repr(km.logrank())
    with pytest.warns(DataWarning, match="no events in Surv"):
        exits = ip.CumulativeIncidence(CURVE, variance=variance).fit(rows, **arguments)
    assert exits.summary().table[["cause", "estimate", "std_error"]].to_numpy().tolist() == [["any", 0, 0]]


def test_late_entrants_after_everyone_has_left_are_pointed_out():
    with pytest.warns(DataWarning, match="falls to zero before the last event"):
        ip.KaplanMeier(CURVE).fit({"start": [0, 2, 2], "stop": [1, 4, 6], "event": [1, 1, 0]})


@pytest.mark.parametrize("psu", [None, "psu", ["psu", "id"]])
def test_a_group_inside_one_psu_or_cluster_is_pointed_out(psu):
    design = psu and ip.SurveyDesign(PERSONS, id="id", psu=psu)
    estimator = ip.KaplanMeier("Surv(start, stop, event) ~ rare" + " + cluster(psu)" * (psu is None))
    with pytest.warns(VarianceWarning, match="'rare=TRUE' lie in one PSU or cluster"):
        estimator.fit(ROWS.assign(rare=ROWS["psu"] == 4), design=design)


def test_logrank_needs_groups_that_meet():
    data = {"start": [0, 0, 5, 5], "stop": [2, 3, 7, 8], "event": [1, 0, 1, 0], "g": list("aabb")}
    with pytest.raises(InputError, match="cannot be compared"):
        ip.KaplanMeier("Surv(start, stop, event) ~ g").fit(data).logrank()


@pytest.mark.parametrize("variance", ["model", "ipc", "jackknife"])
def test_the_incidence_of_a_lone_cause_is_one_less_survival(variance):
    arguments = Weighting().arguments()
    incidence = ip.CumulativeIncidence(CURVE, variance=variance).fit(ROWS, **arguments).incidence()
    survival = ip.KaplanMeier(CURVE, variance=variance).fit(ROWS, **arguments).survival()
    assert_allclose(incidence["estimate"], 1 - survival["estimate"])
    assert_allclose(incidence["std_error"], survival["std_error"], atol=1e-8)


@pytest.mark.parametrize("variance", ["model", "robust"])
def test_incidence_without_censoring_is_multinomial_to_the_very_end(variance):
    rng = np.random.default_rng(0)
    time, cause = rng.integers(1, 7, 80), rng.integers(1, 4, 80)
    fit = ip.CumulativeIncidence("Surv(time, cause) ~ 1", censored=0, variance=variance)
    found = fit.fit({"time": time, "cause": cause}).incidence()
    share = ((time <= np.c_[found["time"]]) & (cause == np.c_[found["cause"].astype(int)])).mean(axis=1)
    assert_allclose(found["estimate"], share)
    assert_allclose(found["std_error"], np.sqrt(share * (1 - share) / 80))


def test_a_cause_that_one_group_never_meets():
    rows = ROWS.assign(cause=ROWS["cause"].mask(ROWS["sex"] == "F", ROWS["event"]))
    fit = ip.CumulativeIncidence("Surv(start, stop, cause) ~ sex").fit(rows, **Weighting().arguments())
    found = fit.incidence([2, 4, 6, 8])
    never = (found["sex"] == "F") & (found["cause"] == fit.causes_[1])
    assert_allclose(found[never].iloc[:, -4:], np.zeros((4, 4)), atol=1e-12)
    total = found["estimate"].to_numpy().reshape(2, 2, 4).sum(axis=1)
    assert_allclose(total.ravel(), 1 - fit.survival([2, 4, 6, 8])["estimate"])
