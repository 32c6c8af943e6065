"""ModelBasedCDF under unequal weights, clusters and replicates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.exceptions import VarianceError
from ipcsurv.variance import Replicate

FORMULA, TIMES = "Surv(time, event) ~ x", [6, 10, 14]
_rng = np.random.default_rng(0)
POPULATION = pd.DataFrame(
    {"id": range(600), "x": _rng.integers(1, 13, 600), "g": _rng.choice(list("abc"), 600)}
)
POPULATION["time"] = POPULATION["x"] + _rng.gamma(2, 2, 600)
SAMPLE = POPULATION[:90].assign(event=np.arange(90) % 6 > 0, psu=np.arange(90) % 9, w=_rng.uniform(1, 9, 90))
DESIGN = ip.SurveyDesign(SAMPLE, id="id", weights="w", psu="psu")


def fit(formula=FORMULA, variance=False, sample=SAMPLE, population=POPULATION, **inputs):
    return ip.ModelBasedCDF(formula, bandwidth=(2, 4), variance=variance).fit(
        sample, population=population, **inputs
    )


def test_the_estimate_is_the_weighted_curve_plus_the_gap_between_two_predictions():
    model = fit(sample=SAMPLE[:45].assign(event=True), weights="w")
    time, x, w = (SAMPLE[name].to_numpy()[:45] for name in ("time", "x", "w"))
    medians = model.conditional_median(np.arange(1, 13))["estimate"].to_numpy()
    at, residuals, w = np.sort(time)[:-1], time - medians[x - 1], w / w.sum()
    predicted = (medians[:, None] + residuals <= at[:, None, None] + 1e-9) @ w
    raw = (time <= at[:, None]) @ w + predicted[:, POPULATION["x"] - 1].mean(axis=1) - predicted[:, x - 1] @ w
    assert_allclose(model.cdf(at)["estimate"], np.sort(raw.clip(0, 1)), atol=1e-12)
    assert_allclose(model.cdf(model.median()["estimate"])["estimate"], np.sort(raw)[np.sort(raw) >= 0.5][0])


@pytest.mark.parametrize("right", ["x", "g", "x + g"])
def test_the_jackknife_is_that_of_refits(right):
    formula = f"Surv(time, event) ~ {right}"
    model = pickle.loads(pickle.dumps(fit(formula, "jackknife", design=DESIGN)))
    table, refits = (
        model.cdf(TIMES),
        [fit(formula, sample=SAMPLE[SAMPLE["psu"] != k], weights="w") for k in range(9)],
    )
    deviations = np.array([each.cdf(TIMES)["estimate"] - table["estimate"] for each in refits])
    # An index has too many values for a replicate to estimate the median at each.
    assert_allclose(
        table["std_error"], np.sqrt(8 / 9 * (deviations**2).sum(axis=0)), 0.1 if "+" in right else 1e-8
    )
    plain = ip.KaplanMeier("Surv(time, event) ~ 1", variance="jackknife").fit(design=DESIGN).survival(TIMES)
    own = model.cdf(TIMES, estimator="kaplan_meier")
    assert_allclose([1 - own["estimate"], own["std_error"]], [plain["estimate"], plain["std_error"]])


def test_a_levels_conditional_curve_is_its_weighted_kaplan_meier():
    own = fit("Surv(time, event) ~ g", "jackknife", design=DESIGN).conditional_cdf(TIMES)
    plain = ip.KaplanMeier("Surv(time, event) ~ g", variance="jackknife").fit(design=DESIGN).survival(TIMES)
    assert_allclose([1 - own["estimate"], own["std_error"]], [plain["estimate"], plain["std_error"]])


def test_the_weights_remove_the_bias_of_an_informative_sample_even_if_the_model_is_wrong():
    rng = np.random.default_rng(1)
    x = rng.integers(1, 6, 40_000)
    population = pd.DataFrame({"x": x, "time": rng.exponential(x**2), "event": 1})
    chance = np.where(population["time"] > 6, 0.3, 0.1)
    sample = population.assign(w=1 / chance)[rng.random(len(x)) < chance]
    found = fit(sample=sample, population=population, weights="w").cdf([1, 6, 20])["estimate"]
    assert_allclose(found, [(population["time"] <= t).mean() for t in (1, 6, 20)], atol=0.015)


@pytest.mark.parametrize(
    "inputs",
    [
        {"design": DESIGN.replicate("bootstrap", n=8, random_state=0)},
        {"design": DESIGN.poststratify("~ g", {"a": 200, "b": 200, "c": 200})},
        {"formula": FORMULA + " + cluster(psu)"},
    ],
)
def test_every_report_has_limits(inputs):
    model = fit(variance=Replicate(n=8, random_state=0), **inputs)
    for table in (
        model.cdf(TIMES, band="simultaneous"),
        model.quantile([0.3, 0.5]),
        model.conditional_cdf(10, 6),
    ):
        assert ((table["conf_low"] < table["estimate"]) & (table["estimate"] < table["conf_high"])).all()
    assert model.compare_variance().columns.tolist() == ["estimate", "replicate", "kaplan_meier"]
    assert "8 bootstrap replicates" in repr(model.summary())
    assert model.median(variance=False)[["std_error", "conf_low"]].isna().all(axis=None)
    with pytest.raises(VarianceError, match="draws simple random samples"):
        model.bootstrap()


def test_one_waves_dropout_weights():
    waves = SAMPLE.assign(wave=2, lost=1 * (np.arange(90) % 5 == 0))
    dropout, seen = ip.DropoutModel("lost ~ g", id="id", wave="wave").fit(waves), SAMPLE[waves["lost"] == 0]
    staying = 1 - waves.groupby("g")["lost"].transform("mean")[seen.index]
    found = fit(sample=seen, design=DESIGN, dropout=dropout, wave=2).cdf(TIMES)
    assert_allclose(
        found["estimate"], fit(sample=seen, weights=seen["w"] / staying).cdf(TIMES)["estimate"], 1e-6
    )
