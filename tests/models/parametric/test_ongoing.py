"""Spells that were running at entry, with unknown starts."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import ipcsurv as ip
from ipcsurv.exceptions import DataWarning, InputError
from tests.models.parametric.cases import assert_same_covariance, load

SPELL, INTERVAL = "Surv(start, time, event) ~ ", "Interval(left, right, entry = entry) ~ "
MODELS = {
    **{
        name: partial(ip.ParametricPH, baseline=name, ongoing="ongoing")
        for name in ("weibull", "gompertz", "spline")
    },
    "pieces": partial(ip.PiecewiseExponential, cuts=[5, 12], ongoing="ongoing"),
}
each_model = pytest.mark.parametrize("name", MODELS)


def rows():
    return load().assign(ongoing=np.arange(160) % 3 == 0)


def steady(shape, n=60_000, since=-200):
    """Draw Weibull spells that begin at a steady rate, and keep those seen between times 0 and 10."""
    rng = np.random.default_rng(3)
    x, begin = rng.integers(0, 2, n), rng.uniform(since, 10, n)
    end = begin + 4 * (rng.exponential(size=n) * np.exp(-0.5 * x)) ** (1 / shape)
    time = np.minimum(end, 10) - np.maximum(begin, 0)
    return pd.DataFrame({"x": x, "time": time, "event": end < 10, "ongoing": begin < 0})[end > 0]


@pytest.mark.parametrize("shape", [0.5, 6])
def test_the_weibull_against_its_closed_form(shape):
    data = steady(shape, 10_000)
    fit = MODELS["weibull"]("Surv(time, event) ~ x").fit(data)
    x, t, event, ongoing = (data[name].to_numpy() for name in data)

    def loglik(at):
        risk, k = np.exp(at[0] * x + at[1]), at[2]
        new = event * np.log(risk * k * t ** (k - 1)) - risk * t**k
        ends = -risk * t**k - special.gammaln(1 + 1 / k) + np.log(risk) / k
        lasts = special.gammaincc(1 / k, risk * t**k * (ongoing & ~event))
        return np.where(ongoing, np.where(event, ends, np.log(lasts)), new).sum()

    found = np.append(fit.coef_, fit.baseline_parameters()["estimate"])
    assert fit.loglik_ == pytest.approx(loglik(found), rel=1e-10)
    assert_allclose(optimize.approx_fprime(found, loglik, 1e-8), 0, atol=1e-3)


@each_model
def test_the_likelihood_against_adaptive_quadrature(name):
    data = rows().assign(ongoing=np.arange(160) % 27 == 0)
    fit = MODELS[name](INTERVAL + "x").fit(data)
    model, at, expected = fit._likelihood, fit._coefficients.parameters, 0.0
    times, baseline, risks = model.times, model.baseline, np.exp(model.matrix[:, 0] * at[0])

    def survival(t, risk):
        return np.exp(-risk * baseline.cumulative(baseline.basis(np.array([t])), at[1:]).value[0])

    for i, risk in enumerate(risks):
        entry, left, right = times.entry[i], times.left[i], min(times.right[i], 2000.0)
        if times.ongoing[i]:
            area = partial(integrate.quad, survival, args=risk, points=[*baseline.kinks, 100], epsabs=1e-12)
            seen = survival(left, risk) if left == right else area(left, right)[0]
            expected += np.log(seen / area(entry, 2000.0)[0])
    assert model.evaluate(at, 1.0 * times.ongoing).loglik == pytest.approx(expected, rel=1e-9)


@each_model
def test_influence_is_the_derivative_of_refits(name):
    data, model = rows(), partial(MODELS[name], INTERVAL + "x + offset(o)")
    fit, direction = model().fit(data, weights="w"), np.random.default_rng(0).normal(size=160)
    up, down = (
        model(variance=False).fit(data, weights=data["w"] * (1 + h * direction)) for h in (1e-4, -1e-4)
    )
    assert_allclose(direction @ fit.residuals("dfbeta"), (up.coef_ - down.coef_) / 2e-4, rtol=1e-5)
    sent = pickle.loads(pickle.dumps(fit._coefficients))
    assert_allclose(
        sent.reestimate((data["w"] * (1 + 1e-4 * direction)).to_numpy()[:, None])[0], up.coef_, 1e-7
    )


@each_model
def test_cutting_the_rows_changes_nothing(name):
    data = rows()
    middle = (data["start"] + data["time"]) / 2
    cut = pd.concat([data.assign(time=middle, event=0), data.assign(start=middle)])
    found, whole = (MODELS[name](SPELL + "x + g").fit(each) for each in (cut, data))
    assert_allclose(found.coef_, whole.coef_, rtol=1e-6)
    assert_same_covariance(found.cov_, whole.cov_.to_numpy())


def test_the_exponential_has_no_memory_and_its_test_is_an_interaction():
    data, model = rows(), partial(ip.ParametricPH, baseline="exponential")
    fit = model(SPELL + "x", ongoing=True).fit(data, weights="w")
    assert_allclose(fit.coef_, model(SPELL + "x").fit(load(), weights="w").coef_)
    test = model(SPELL + "x * I(1 * ongoing)").fit(data, weights="w").wald_test(np.eye(3)[1:])
    assert fit.steady_rate_test().statistic == pytest.approx(test.statistic)
    assert fit.steady_rate_test().estimate["ongoing:x"] == pytest.approx(test.estimate.iloc[1])
    assert "steady rate: chi-squared" in str(fit.summary())


def test_a_rate_that_is_not_steady_is_found():
    fits = (
        MODELS["weibull"]("Surv(time, event) ~ x").fit(data) for data in (steady(2), steady(2, 3_000, -1))
    )
    assert [fit.steady_rate_test().p_value < 0.01 for fit in fits] == [False, True]


def test_a_baseline_with_no_finite_mean():
    data = steady(0.5, 8_000)
    with pytest.raises(InputError, match="no finite mean"):
        MODELS["gompertz"]("Surv(time, event) ~ x").fit(data)
    assert "no finite mean" in str(
        MODELS["gompertz"]("Surv(time, event) ~ x").fit(data, subset="!ongoing").summary()
    )


def test_reports_keep_the_two_clocks_apart():
    data = rows()
    fit = MODELS["weibull"]("Surv(time, event) ~ x + o").fit(data)
    average = fit.predict_survival(data[~data["ongoing"]], 9)["estimate"].mean()
    assert fit.standardize(times=9)["estimate"].item() == pytest.approx(average)
    apart = ip.r.concordance(
        "Surv(time, event) ~ risk + strata(ongoing)", data.assign(risk=-fit.predict(data)["estimate"])
    )
    assert fit.score(data) == fit.concordance()["estimate"].item() == pytest.approx(apart["estimate"].item())
    with pytest.raises(InputError, match="unknown in"):
        fit.predict(data, type="expected")
    assert fit.backward(1e-3).loglik_ == pytest.approx(
        MODELS["weibull"]("Surv(time, event) ~ x").fit(data).loglik_
    )
    with pytest.raises(InputError, match="different kinds"):
        fit.anova(ip.ParametricPH("Surv(time, event) ~ x").fit(load()))


@pytest.mark.parametrize(
    "model", [ip.CoxPH, ip.KaplanMeier, ip.AFT, ip.ParametricPH, ip.PiecewiseExponential]
)
def test_ongoing_rows_are_not_taken_for_new_in_silence(model):
    data = rows()
    with pytest.warns(DataWarning, match="marks 54 rows of spells whose start is unknown"):
        model(SPELL + "g").fit(data)
    model(SPELL + "1").fit(data, subset="!ongoing")
    model(SPELL + "ongoing").fit(data)
    model(SPELL + "1").fit(data.assign(ongoing=data["event"] == 0))


def test_covariates_that_change_are_questioned():
    data = rows().assign(start=0)
    cut = pd.concat([data.assign(time=0.5, event=0), data.assign(start=0.5, x=data["x"] + 1)]).sort_index(
        kind="stable"
    )
    with pytest.warns(DataWarning, match="covariates of an ongoing spell change"):
        MODELS["weibull"](SPELL + "x").fit(cut)


@pytest.mark.parametrize(
    ("ongoing", "message"),
    [("absent", "absent"), ("g", "true or false"), ("gap", "is missing in"), ([True], "name a column")],
)
def test_refusals(ongoing, message):
    with pytest.raises(InputError, match=message):
        ip.ParametricPH(SPELL + "x", ongoing=ongoing).fit(
            rows().assign(gap=lambda d: d["event"].where(d["x"] > 0))
        )
