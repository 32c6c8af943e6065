"""The errors of effects and predictions, against refits of the whole analysis under perturbed weights."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from tests.models.small_panel import (
    ROWS,
    SIZES,
    N,
    Weighting,
    jackknife_multipliers,
    psu_derivatives,
    stratified_covariance,
)

WEIGHTING = Weighting(calibration="linear")
SURV = "Surv(start, stop, event) ~ x * sex + offset(o) + strata(order)"
MODELS = {
    "cox": lambda **options: ip.CoxPH(SURV, **options),
    "piecewise": lambda **options: ip.PiecewiseExponential(SURV, cuts=[3, 8], **options),
    "aft": lambda **options: ip.AFT(SURV, **options),
}
NEW = pd.DataFrame({"x": [-1, 0.5, 1], "sex": list("FMM"), "order": [1, 2, 1], "o": 0.1, "id": [7, 7, 8]})
NEW = NEW.assign(start=[0, 4, 2], stop=[4, 11, 9], lasted=[1, 3, 6])
SPELL = ROWS["id"] * 10 + ROWS["order"]


def reports(fit, **options):
    common = options | {"id": SPELL}
    tables = [
        fit.contrast("sexM + x:sexM", exponentiate=True, **options),
        fit.effect("x", at=[1], reference=0, **options),
        fit.standardize("sex", [2, 7], **common),
        fit.standardize("order", tau=8.5, contrast="difference", **common),
        fit.standardize("x", 6, contrast="ratio", at=[0, 1, 2], **common),
        fit.predict_survival(NEW, [2, 7, 9], given="lasted", **options),
        fit.predict_survival(NEW, [3, 6, 8, 9], id="id", **options),
        fit.predict(NEW, type="expected", **options),
        fit.predict(NEW, type="terms", **options),
    ]
    return pd.concat(tables)[["estimate", "std_error"]]


def by_weights(name):
    def estimates(by_person):
        weights = WEIGHTING.weights(by_person)
        fit = MODELS[name](variance=False).fit(ROWS, weights=weights)
        return reports(fit)["estimate"].to_numpy()

    return estimates


@cache
def surveyed(name):
    return MODELS[name]().fit(ROWS, **WEIGHTING.arguments())


@pytest.mark.parametrize("name", MODELS)
def test_linearised_errors_are_derivatives_in_the_weights(name):
    expected = np.sqrt(np.diag(stratified_covariance(psu_derivatives(by_weights(name), 1e-4))))
    assert_allclose(reports(surveyed(name))["std_error"], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["piecewise", "aft"])
def test_the_jackknife_refits_everything(name):
    estimates = by_weights(name)
    found = reports(surveyed(name), variance="jackknife")
    # Ratios from the coefficients take their errors on the log scale.
    deviations = np.array([estimates(each) for each in jackknife_multipliers()]) - estimates(np.ones(N))
    expected = np.sqrt((1 - 1 / SIZES) @ deviations**2)
    assert_allclose(found["std_error"][3:], expected[3:], rtol=1e-5, atol=1e-9)


def by_pairs(risk, weights):
    """Harrell's concordance, from every pair of rows."""
    start, stop, event, order = (ROWS[name].to_numpy() for name in ("start", "stop", "event", "order"))
    at = stop[:, None]
    outlasts = (stop > at) | ((stop == at) & (event == 0))
    pairs = (event[:, None] == 1) & outlasts & (start < at) & (order[:, None] == order)
    pairs = pairs * np.outer(weights, weights)
    return np.array([(pairs * (1 + np.sign(risk[:, None] - risk)) / 2).sum() / pairs.sum()])


def test_the_concordance_counts_pairs_and_its_error_follows_the_weights():
    fit = surveyed("cox")
    risk = fit.predict(ROWS)["estimate"].round(12).to_numpy()
    value = by_pairs(risk, WEIGHTING.weights(np.ones(N)))
    variance = stratified_covariance(psu_derivatives(lambda m: by_pairs(risk, WEIGHTING.weights(m))))
    assert_allclose(fit.concordance().iloc[0, :2], [value[0], np.sqrt(variance[0, 0])], rtol=1e-6)
    refits = np.array([by_pairs(risk, WEIGHTING.weights(each))[0] for each in jackknife_multipliers()])
    expected = np.sqrt((1 - 1 / SIZES) @ (refits - value) ** 2)
    assert_allclose(fit.concordance(variance="jackknife")["std_error"], expected, rtol=1e-6)
