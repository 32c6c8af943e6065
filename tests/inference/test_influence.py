"""Linearised variances against numerical derivatives of the whole analysis in the PSUs' weights."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.analyses import ANALYSES
from tests.models.small_panel import PERSONS, ROWS, N, Weighting, psu_derivatives, stratified_covariance

ONCE = np.ones(N)
# Raking is left to the fixtures: as in R, its linearisation is the derivative only in large samples.
WEIGHTINGS = [
    Weighting(),
    Weighting(max_weight=1.6, calibration="linear"),
    Weighting(pooled=True, link="probit"),
    Weighting(link="cloglog", calibration="poststratify"),
]


@cache
def refitted(weighting, by_person, dropout_too):
    by_person = np.frombuffer(by_person)
    return weighting.weights(by_person, None if dropout_too else ONCE)


def linearise(analysis, weighting, dropout_too=True):
    def estimate(by_person):
        return analysis.vector(refitted(weighting, by_person.tobytes(), dropout_too))

    return estimate(ONCE), psu_derivatives(estimate)


@pytest.mark.parametrize("weighting", WEIGHTINGS, ids=str)
@pytest.mark.parametrize("name", ANALYSES)
def test_stacked_variance(name, weighting):
    analysis = ANALYSES[name]
    estimate, totals = linearise(analysis, weighting)
    fit = analysis.estimator().fit(ROWS, **weighting.arguments())
    analysis.check(fit, estimate, stratified_covariance(totals))


def test_the_cap_binds_in_some_rows_and_not_others():
    lowered = Weighting(max_weight=1.6).weights(ONCE) < Weighting().weights(ONCE)
    assert 10 < lowered.sum() < (ROWS["wave"] > 1).sum() - 10


@pytest.mark.parametrize("name", ANALYSES)
def test_binder_holds_the_dropout_weights_fixed(name):
    analysis, weighting = ANALYSES[name], WEIGHTINGS[1]
    estimate, totals = linearise(analysis, weighting, dropout_too=False)
    fit = analysis.estimator(variance="binder").fit(ROWS, **weighting.arguments())
    analysis.check(fit, estimate, stratified_covariance(totals))


@pytest.mark.parametrize("name", ["efron by strata", "kaplan-meier", "incidence"])
def test_robust_squares_the_totals_of_clusters(name):
    analysis, weighting = ANALYSES[name], Weighting()
    estimate, totals = linearise(analysis, weighting, dropout_too=False)
    estimator = analysis.estimator(variance="robust")
    estimator.set_params(formula=estimator.formula + " + cluster(psu)")
    analysis.check(estimator.fit(ROWS, **weighting.arguments()), estimate, totals.T @ totals)


def test_stacked_variance_with_no_design_is_a_sandwich_over_people():
    analysis, weighting = ANALYSES["stratified log-rank"], Weighting()
    rows = ROWS.assign(w=PERSONS["w"].to_numpy()[ROWS["id"]])
    fit = analysis.estimator().fit(rows, weights="w", dropout=weighting.arguments()["dropout"])
    estimate = analysis.vector(weighting.weights(ONCE))
    totals = np.array([analysis.vector(weighting.weights(ONCE + 1e-6 * one)) - estimate for one in np.eye(N)])
    covariance = totals.T @ totals / 1e-12
    # The differences are one-sided, to halve the work, so they are good to about their step.
    scores = estimate[2:]
    assert_allclose(fit.logrank(1.5).statistic, scores @ np.linalg.solve(covariance[2:, 2:], scores), 1e-6)
