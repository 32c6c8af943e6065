"""The errors of effects and predictions, against refits of the whole analysis under perturbed weights."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.numerics._influence import Dense
from ipcsurv.variance import IPCAdjusted, Replicate, Robust, Statistic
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
    "discrete": lambda **options: ip.DiscreteHazard(SURV, baseline="~ log(t)", link="logit", **options),
    "fine-gray": lambda **options: ip.FineGray(SURV.replace("event", "cause"), **options),
    "aft": lambda **options: ip.AFT(SURV, **options),
}
NEW = pd.DataFrame({"x": [-1, 0.5, 1], "sex": list("FMM"), "order": [1, 2, 1], "o": 0.1, "id": [7, 7, 8]})
NEW = NEW.assign(start=[0, 4, 2], stop=[4, 11, 9], lasted=[1, 3, 6], event=0)
SPELL = ROWS["id"] * 10 + ROWS["order"]


def reports(fit, **options):
    common = options | {"id": SPELL}
    tables = [
        fit.contrast("sexM + x:sexM", **options),
        fit.predict(NEW, type="terms", **options),
        fit.standardize("sex", [2, 7], **common),
        fit.standardize("order", tau=8.5, contrast="difference", **common),
        fit.standardize("x", 6, contrast="ratio", at=[0, 1, 2], **common),
    ]
    if not isinstance(fit, ip.FineGray):
        tables += [
            fit.predict_survival(NEW, [2, 7, 9], given="lasted", **options),
            fit.predict_survival(NEW, [3, 6, 8, 9], id="id", **options),
            fit.predict(NEW, type="expected", **options),
        ]
    return pd.concat(tables)[["estimate", "std_error"]]


def refitted(name, weights):
    return reports(MODELS[name](variance=False).fit(ROWS, weights=weights))["estimate"].to_numpy()


class Change:
    """An engine whose standard errors are the sizes of some change in the estimates."""

    def __init__(self, change):
        self.change = change

    def covariance(self, statistic, sample):
        return np.outer(change := self.change(statistic, sample), change)


@pytest.mark.parametrize("name", MODELS)
def test_influence_and_replicates_follow_refits_under_other_weights(name):
    rng = np.random.default_rng(0)
    weights, step = rng.uniform(1, 5, len(ROWS)), rng.uniform(-1e-4, 1e-4, len(ROWS))
    fit = MODELS[name]().fit(ROWS, weights=weights)
    expected = np.abs(refitted(name, weights * (1 + step)) - refitted(name, weights * (1 - step))) / 2
    found = reports(fit, variance=Change(lambda statistic, _: step @ statistic.influence()))
    assert_allclose(found["std_error"], expected, rtol=1e-6, atol=1e-13)

    far = rng.uniform(0.3, 2, len(ROWS))
    replicate = Change(lambda each, sample: each.reestimate(np.c_[sample.weights * far])[0] - each.estimate)
    expected = np.abs(refitted(name, weights * far) - found["estimate"])
    assert_allclose(reports(fit, variance=replicate)["std_error"], expected, rtol=1e-6, atol=1e-8)


class WrittenOut(Statistic):
    def __init__(self, statistic):
        self.estimate, self.values = statistic.estimate, statistic.influence()

    def reestimate(self, weights):
        raise AssertionError("A linearised engine refits nothing.")

    def _influence(self):
        return Dense(self.values)


@cache
def surveyed(name):
    return MODELS[name]().fit(ROWS, **WEIGHTING.arguments())


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        ("cox", IPCAdjusted()),
        ("cox", Robust()),
        ("piecewise", IPCAdjusted()),
        ("discrete", Replicate("jackknife", method="linearized")),
    ],
)
def test_the_engines_see_the_influence_that_would_be_written_out(name, engine):
    written = SimpleNamespace(
        covariance=lambda statistic, sample: engine.covariance(WrittenOut(statistic), sample)
    )
    fit = surveyed(name)
    assert_allclose(reports(fit, variance=engine), reports(fit, variance=written), rtol=1e-7, atol=1e-9)


def test_a_standardised_difference_allows_for_the_design_and_the_dropout_models():
    def difference(fit):
        return fit.standardize("sex", 7, contrast="difference", id=SPELL)

    def estimate(by_person):
        fit = MODELS["cox"](variance=False).fit(ROWS, weights=WEIGHTING.weights(by_person))
        return difference(fit)["estimate"].to_numpy()

    expected = np.sqrt(stratified_covariance(psu_derivatives(estimate, 1e-4))[0])
    assert_allclose(difference(surveyed("cox"))["std_error"], expected, rtol=1e-6)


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
