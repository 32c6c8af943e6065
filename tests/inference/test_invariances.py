"""Changes to the data that must leave every report of every core estimator as it was."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.variance import Replicate
from tests.models.analyses import ANALYSES
from tests.models.small_panel import PERSONS, ROWS, WAVES, Weighting

NAMES = ["efron by strata", "kaplan-meier", "incidence"]


def everything(name, fit, engines):
    values = {}
    for engine in engines:
        for label, report in ANALYSES[name].reports(fit).items():
            found = report(variance=engine)
            if isinstance(found, ip.TestResult):
                values[label, engine] = found.statistic
            else:
                values[label, engine] = (
                    found.to_numpy() if label == "coefficients" else found.iloc[:, -4:-2].to_numpy()
                )
    return values


def assert_same(found, expected):
    for key, value in expected.items():
        assert_allclose(found[key], value, rtol=1e-6, atol=1e-8, err_msg=str(key))


def panel(name, rows=ROWS, persons=PERSONS, waves=WAVES):
    design = ip.SurveyDesign(persons, id="id", weights="w", strata="region", psu="psu")
    dropout = ip.DropoutModel("dropout ~ age + z", id="id", wave="wave").fit(waves)
    fit = ANALYSES[name].estimator().fit(rows, design=design, dropout=dropout)
    return everything(name, fit, ["model", "ipc", Replicate(n=4, random_state=0)])


original = cache(panel)


def shuffled(rng):
    tables = {"rows": ROWS, "persons": PERSONS, "waves": WAVES}
    return {key: t.sample(frac=1, random_state=rng).set_axis(np.zeros(len(t))) for key, t in tables.items()}


def cut_in_two(rng):
    """Some cuts fall on event times, where the second part must not yet be at risk."""
    at = ROWS["start"] + np.ceil(2 * rng.random(len(ROWS)) * (ROWS["stop"] - ROWS["start"])) / 2
    cut = at < ROWS["stop"]
    return {
        "rows": pd.concat(
            [ROWS.assign(start=at.where(cut, ROWS["start"])), ROWS.assign(stop=at, event=0, cause=0)[cut]]
        )
    }


def rescaled_weights(rng):
    return {"persons": PERSONS.assign(w=1000 * PERSONS["w"])}


def rounding_error(rng):
    return {
        "rows": ROWS.assign(
            **{t: ROWS[t] * (1 + 2e-16 * rng.integers(-3, 4, len(ROWS))) for t in ("start", "stop")}
        )
    }


def people_of_no_weight(rng):
    extra = (
        ROWS.query("wave == 1").sample(30, random_state=rng).assign(id=1000 + np.arange(30), event=1, cause=1)
    )
    return {
        "rows": pd.concat([ROWS, extra]),
        "persons": pd.concat([PERSONS, extra.assign(w=0.0)[PERSONS.columns]]),
    }


@pytest.mark.parametrize(
    "change", [shuffled, cut_in_two, rescaled_weights, rounding_error, people_of_no_weight]
)
@pytest.mark.parametrize("name", NAMES)
def test_a_panel(name, change):
    assert_same(panel(name, **change(np.random.default_rng(0))), original(name))


@pytest.mark.parametrize("setting", ["alone", "clusters", "weights"])
@pytest.mark.parametrize("name", [*NAMES, "stratified log-rank"])
def test_frequency_weights_are_repeated_rows(name, setting):
    rng = np.random.default_rng(0)
    rows = ROWS.assign(count=rng.integers(0, 4, len(ROWS)), w=rng.uniform(1, 5, len(ROWS)))
    estimator, engines = (
        ANALYSES[name].estimator(),
        ["model", "robust", Replicate("jackknife", method="linearized")],
    )
    if setting == "clusters":
        estimator.set_params(formula=estimator.formula + " + cluster(psu)")
        engines.append("jackknife")
    weights = "w" if setting == "weights" else None
    estimator.fit(rows.loc[rows.index.repeat(rows["count"])], weights=weights)
    expected, sizes = everything(name, estimator, engines), (estimator.n_, estimator.n_events_)
    assert_same(
        everything(name, estimator.fit(rows, freq_weights="count", weights=weights), engines), expected
    )
    assert (estimator.n_, estimator.n_events_) == sizes


def test_replicates_of_frequency_weights_resample_cases():
    rows = ROWS[:40].assign(count=np.arange(40) % 3 + 1)
    cox = ip.CoxPH("Surv(start, stop, event) ~ x", variance="jackknife")
    expected = cox.fit(rows.loc[rows.index.repeat(rows["count"])]).cov_
    assert_allclose(cox.fit(rows, freq_weights="count").cov_, expected, rtol=1e-6)

    n, table = 2000, {"time": [1, 2], "count": [30, 70]}
    fit = ip.KaplanMeier("Surv(time) ~ 1", variance=Replicate(n=n, random_state=0, progress=False))
    found = fit.fit(table, freq_weights="count").survival(1)["std_error"] ** 2
    assert_allclose(found, 0.3 * 0.7 / 99, rtol=3 * np.sqrt(2 / n))


@pytest.mark.parametrize(("shift", "factor"), [(1e9, 1), (0, 1e6), (0, -1e-6)])
def test_the_units_of_a_covariate(shift, factor):
    # Sixty-fourths survive the addition of 1e9 unrounded.
    rows, new = ROWS.assign(x=np.round(64 * ROWS["x"]) / 64), pd.DataFrame({"x": [0.5], "sex": "M"})

    def reports(shift, factor):
        fit = ip.CoxPH("Surv(start, stop, event) ~ x + sex")
        fit.fit(rows.assign(x=factor * rows["x"] + shift), **Weighting().arguments())
        curve = fit.predict_survival(new.assign(x=factor * new["x"] + shift), [2, 4, 6, 8])
        scaled = [
            fit.coef_ * [factor, 1],
            fit.se_ * [abs(factor), 1],
            np.diag(fit.vcov("jackknife")) * [factor**2, 1],
        ]
        return np.r_[
            np.ravel(scaled), curve["estimate"], curve["std_error"], fit.ph_test().statistic, fit.loglik_
        ]

    assert_allclose(reports(shift, factor), reports(0, 1), rtol=1e-6)


@pytest.mark.parametrize(
    "clock", [lambda t: 1e-9 * t, lambda t: 1e9 * t, np.sqrt], ids=["small", "large", "root"]
)
def test_only_the_order_of_times_matters(clock):
    def reports(clock):
        rows, arguments = (
            ROWS.assign(start=clock(ROWS["start"]), stop=clock(ROWS["stop"])),
            Weighting().arguments(),
        )
        cox = ip.CoxPH("Surv(start, stop, event) ~ x").fit(rows, **arguments)
        km = ip.KaplanMeier("Surv(start, stop, event) ~ sex").fit(rows, **arguments)
        curve = km.survival(clock(np.array([1.0, 3.0, 7.0])))
        return np.r_[
            cox.coef_,
            cox.se_,
            cox.ph_test().statistic,
            km.logrank(1).statistic,
            curve["estimate"],
            curve["std_error"],
        ]

    assert_allclose(reports(clock), reports(lambda t: t), rtol=1e-8)
