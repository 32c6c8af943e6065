"""Tests and contrasts between Turnbull curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ipcsurv as ip
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.variance import Replicate
from tests.models.small_panel import PERSONS, ROWS, Weighting, psu_derivatives, stratified_covariance

FORMULA = "Interval(left, right) ~ kind"
_rng = np.random.default_rng(0)
_time = _rng.exponential(3 + (PERSONS["kind"] == "a"))
# One group is inspected half as often as the others.
_step = 1 + (PERSONS["kind"] == "b")
_left = np.minimum(np.floor(_time / _step) * _step, 4)
DATA = PERSONS.assign(left=_left, right=np.where(_left < 4, _left + _step, np.inf))


@pytest.mark.parametrize("rho", [0, 0.7])
@pytest.mark.parametrize("variance", ["binder", "jackknife"])
def test_suns_scores_on_exact_times_are_the_log_rank_test(rho, variance):
    rows = ROWS[ROWS["start"] == 0]
    survey = {"design": Weighting(calibration="linear").arguments()["design"]}
    formula = "Surv(stop, event) ~ kind + strata(order)"
    found, expected = (
        kind(formula).fit(rows, **survey).logrank(rho, variance=variance)
        for kind in (ip.Turnbull, ip.KaplanMeier)
    )
    assert_allclose([found.statistic, found.p_value], [expected.statistic, expected.p_value], 1e-6)
    assert_allclose(found.table, expected.table, 1e-6)


@pytest.mark.parametrize("scores", ["sun", "finkelstein"])
def test_the_model_based_test_is_the_score_test_of_its_likelihood(scores):
    fit = ip.Turnbull(FORMULA).fit(DATA)
    levels = ip.Turnbull("Interval(left, right) ~ 1").fit(DATA).survival(range(5), variance=False)["estimate"]
    staying, z = np.diff(np.log(levels)), np.c_[DATA["kind"] == "a", DATA["kind"] == "b"]
    low, high, rows = DATA["left"].astype(int), np.minimum(DATA["right"], 5).astype(int), np.arange(len(DATA))

    def loglik(theta):
        eta = theta[2:] + (z @ theta[:2])[:, None]
        steps = special.expit(-eta) if scores == "sun" else np.exp(-np.exp(eta))
        curves = np.c_[np.ones(len(z)), steps.cumprod(axis=1), np.zeros(len(z))]
        return np.log(curves[rows, low] - curves[rows, high]).sum()

    def gradient(function, theta):
        return np.array(
            [(function(theta + step) - function(theta - step)) / 2e-4 for step in 1e-4 * np.eye(6)]
        )

    null = np.r_[0, 0, -special.logit(np.exp(staying)) if scores == "sun" else np.log(-staying)]
    score, hessian = gradient(loglik, null), gradient(lambda theta: gradient(loglik, theta), null)
    assert_allclose(fit.logrank(scores=scores).statistic, -score @ np.linalg.solve(hessian, score), 1e-5)


@pytest.mark.parametrize(("scores", "rho"), [("sun", 0.5), ("finkelstein", 0), ("finkelstein", 2)])
def test_the_designs_variance_is_that_of_refits_under_perturbed_weights(scores, rho):
    def totals(by_person):
        fit = ip.Turnbull(FORMULA, variance="auto").fit(DATA, weights=DATA["w"] * by_person)
        table = fit.logrank(rho, scores=scores, variance="model").table
        return (table["observed"] - table["expected"]).to_numpy()[:2]

    design = ip.SurveyDesign(DATA, weights="w", strata="region", psu="psu")
    found, score = ip.Turnbull(FORMULA).fit(design=design).logrank(rho, scores=scores), totals(1)
    wald = score @ np.linalg.solve(stratified_covariance(psu_derivatives(totals, 1e-3)), score)
    assert_allclose(found.statistic, wald / 2 * (9 - 1) / 9, 1e-4)


def test_wilcoxons_scores_are_the_same_in_both_families():
    fit = ip.Turnbull(FORMULA).fit(DATA, weights="w")
    assert_allclose(fit.logrank(1).statistic, fit.logrank(1, scores="finkelstein").statistic)


def test_pairs_and_frequencies():
    counts = np.arange(len(DATA)) % 3
    table = ip.Turnbull(FORMULA).fit(DATA, freq_weights=counts).logrank(pairwise=True)
    expanded = DATA.loc[DATA.index.repeat(counts)]
    tests = [ip.Turnbull(FORMULA).fit(expanded[expanded["kind"] != out]).logrank() for out in "cba"]
    assert_allclose(table["p_value"], [test.p_value for test in tests], 1e-6)


def test_bad_requests_and_thin_groups():
    fit = ip.Turnbull(FORMULA).fit(DATA)
    for options, message in [({"scores": "Sun"}, "Did you mean 'sun'"), ({"rho": -1}, "zero or more")]:
        with pytest.raises(InputError, match=message):
            fit.logrank(**options)
    with pytest.raises(InputError, match="two or more groups"):
        ip.Turnbull("Interval(left, right) ~ 1").fit(DATA).logrank()
    thin = pd.concat([DATA, DATA[np.isinf(DATA["right"])].head(4).assign(kind="d")])
    with pytest.warns(VarianceWarning, match="under 5 events in 'kind=d'"):
        ip.Turnbull(FORMULA).fit(thin, weights="w").logrank()


def test_contrasts_are_kaplan_meiers_on_exact_times_and_missing_where_undefined():
    rows, engine = ROWS[ROWS["start"] == 0], Replicate(n=10, random_state=0)
    fits = (
        kind("Surv(stop, event) ~ sex", variance=engine).fit(rows) for kind in (ip.Turnbull, ip.KaplanMeier)
    )
    pd.testing.assert_frame_equal(*(fit.survival([2, 3.5], contrast="ratio") for fit in fits))
    table = ip.Turnbull(FORMULA, variance=engine).fit(DATA).survival([1, 2], contrast="difference")
    assert table["p_value"].isna().tolist() == [True, False, False, False]
