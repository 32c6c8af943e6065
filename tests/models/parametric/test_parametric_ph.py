"""ParametricPH, the generalised gamma, and pieces for intervals, against flexsurv, rstpm2 and survreg."""

import json
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ipcsurv as ip
from ipcsurv.exceptions import ConvergenceWarning, DataWarning, InputError
from ipcsurv.models.parametric._error_laws import LogGamma
from tests.models.parametric.cases import load, survey_design

R = json.loads((Path(__file__).parents[2] / "fixtures" / "parametric_ph" / "expected.json").read_text())
NEW, TIMES = pd.DataFrame({"x": [-1, 0.5], "g": ["a", "c"]}), [2, 9, 25]
SPELL, INTERVAL = "Surv(start, time, event) ~ ", "Interval(left, right) ~ "
#: Each model, and flexsurv's names for the parameters that it reports on the same scale.
MODELS = {
    "exp": (partial(ip.ParametricPH, baseline="exponential"), {"log(rate)": "rate"}),
    "weibullPH": (ip.ParametricPH, {"log(rate)": "scale"}),
    "gompertz": (partial(ip.ParametricPH, baseline="gompertz"), {"log(rate)": "rate", "shape": "shape"}),
    "spline": (
        partial(ip.ParametricPH, baseline="spline", knots=[5, 12]),
        {f"gamma{j}": f"gamma{j}" for j in range(4)},
    ),
    "gengamma": (
        partial(ip.AFT, dist="gengamma"),
        {"(Intercept)": "mu", "Log(scale)": "sigma", "Shape(Q)": "Q"},
    ),
}


@pytest.mark.parametrize("case", R["flexsurv"], ids=lambda case: f"{case['model']} {case['left']}")
def test_flexsurv(case):
    data, (model, names) = load(), MODELS[case["model"]]
    fit = model(case["left"] + " ~ x + g").fit(data, freq_weights=np.ceil(data["w"]))
    table = fit.summary().table
    if isinstance(fit, ip.ParametricPH):
        assert list(fit.coef_.index) == ["x", "gb", "gc"]
        table = pd.concat([table, fit.baseline_parameters().set_index("parameter")])
        hazards = np.outer(fit.predict(NEW, type="risk")["estimate"], fit.baseline_rates(TIMES)["estimate"])
        assert_allclose(hazards.ravel(), case["hazard"], rtol=1e-6)
    else:
        assert_allclose(fit.predict(NEW, type="quantile", q=[0.2, 0.9])["estimate"], case["quantile"], 1e-6)
    for ours, theirs in (names | {name: name for name in ("x", "gb", "gc")}).items():
        assert table.loc[ours, "estimate"] == pytest.approx(case["estimate"][theirs], abs=1e-6)
        assert table.loc[ours, "std_error"] == pytest.approx(case["std_error"][theirs], rel=1e-4)
    assert fit.loglik_ == pytest.approx(case["loglik"], rel=1e-10)
    assert_allclose(fit.predict_survival(NEW, TIMES)["estimate"], case["survival"], atol=1e-6)


@pytest.mark.parametrize("case", R["rstpm2"], ids=lambda case: case["left"])
def test_rstpm2(case):
    fit = MODELS["spline"][0](case["left"] + " ~ x + g").fit(load())
    assert_allclose([fit.coef_, fit.se_], [case["estimate"], case["std_error"]], atol=1e-4)
    assert fit.loglik_ == pytest.approx(case["loglik"], rel=1e-7)


def test_knots_are_flexsurvs():
    assert_allclose(
        ip.ParametricPH("Surv(time, event) ~ x + g", baseline="spline", knots=3).fit(load()).knots_,
        R["knots"],
    )


@pytest.mark.parametrize("left", ["Surv(start, time, event)", "Interval(left, right, entry = entry)"])
def test_the_weibull_is_afts_under_a_design(left):
    design = survey_design(load())
    ours, aft = (model(left + " ~ x + g").fit(design=design) for model in (ip.ParametricPH, ip.AFT))
    assert_allclose(ours.coef_, -aft.coef_[ours.coef_.index] / aft.scale_, rtol=1e-7)
    assert ours.aic() == pytest.approx(aft.aic())
    for report in (
        lambda fit: fit.predict_survival(NEW, TIMES),
        lambda fit: fit.standardize("g", tau=9, id=range(160)),
    ):
        pd.testing.assert_frame_equal(report(ours), report(aft), rtol=1e-5)


def test_strata_are_separate_fits():
    data, model = load(), partial(ip.ParametricPH, baseline="gompertz")
    both = model(INTERVAL + "x:strata(g) + strata(g) + offset(o)").fit(data, weights="w")
    apart = [model(INTERVAL + "x + offset(o)").fit(part, weights="w") for _, part in data.groupby("g")]
    assert_allclose(both.coef_, [fit.coef_["x"] for fit in apart], rtol=1e-7)
    expected = np.concatenate([fit.baseline_parameters()["estimate"] for fit in apart])
    assert_allclose(both.baseline_parameters()["estimate"], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("larger", "smaller", "df"),
    [
        (ip.ParametricPH(SPELL + "x", baseline="spline"), ip.ParametricPH(SPELL + "x"), 2),
        (ip.ParametricPH(SPELL + "x + g"), ip.ParametricPH(SPELL + "x", baseline="exponential"), 3),
        (ip.ParametricPH(SPELL + "ns(x, 2) + strata(g)"), ip.ParametricPH(SPELL + "x + offset(x)"), 5),
        (
            ip.PiecewiseExponential(INTERVAL + "x", cuts=[5, 12]),
            ip.PiecewiseExponential(INTERVAL + "x", cuts=[5]),
            1,
        ),
        (ip.AFT(SPELL + "x", dist="gengamma"), ip.AFT(SPELL + "x"), 1),
        (ip.AFT(SPELL + "x", dist="gengamma"), ip.AFT(SPELL + "x", dist="lognormal"), 1),
    ],
)
def test_a_simpler_baseline_is_nested(larger, smaller, df):
    test = larger.fit(load()).anova(smaller.fit(load()))
    assert (test.statistic, test.df) == (pytest.approx(2 * (larger.loglik_ - smaller.loglik_)), df)


def test_other_baselines_are_not_nested():
    larger, smaller = (
        ip.ParametricPH(SPELL + right, baseline=b).fit(load())
        for right, b in (("x + g", "gompertz"), ("x", "weibull"))
    )
    with pytest.raises(InputError, match="not nested"):
        larger.anova(smaller)


def interviews(last=4):
    """Return the times as seen at interviews that everyone shares, four units apart."""
    data = load()
    period = np.ceil(data["time"] / 4)
    ended = (data["event"] == 1) & (period <= last)
    period = np.where(ended, period, np.minimum(np.floor(data["time"] / 4), last))
    data = data.assign(left=period - ended, right=np.where(ended, period, np.nan), period=period, ended=ended)
    return data[period > 0]


def test_a_piece_for_each_interval_is_the_discrete_hazard():
    data = interviews()
    pieces = ip.PiecewiseExponential(INTERVAL + "x + strata(g)", cuts=[1, 2]).fit(data)
    assert "interval-censored" in str(pieces.summary())
    pieces = ip.PiecewiseExponential(INTERVAL + "x + g", cuts=[1, 2, 3]).fit(data, weights="w")
    discrete = ip.DiscreteHazard("Surv(period, ended) ~ x + g").fit(data, weights="w")
    assert_allclose(pieces.coef_, discrete.coef_, rtol=1e-7)
    assert_allclose(*(fit.predict_survival(NEW, [1, 4])["estimate"] for fit in (pieces, discrete)), rtol=1e-7)


def test_narrow_intervals_give_the_pieces_of_exact_times():
    data = load().assign(
        left=lambda d: d["time"] - 1e-5 * d["event"], right=lambda d: d["time"].where(d["event"] == 1)
    )
    joint, profiled = (
        ip.PiecewiseExponential(left + "x + strata(g)", cuts=[5, 12]).fit(design=survey_design(data))
        for left in (INTERVAL, "Surv(time, event) ~ ")
    )
    pd.testing.assert_frame_equal(joint.baseline_rates(), profiled.baseline_rates(), rtol=1e-4)
    assert_allclose(joint.residuals(), profiled.residuals(), atol=1e-4)


def test_residuals_of_intervals_are_scores():
    data = load()
    fit = ip.ParametricPH(INTERVAL + "x", baseline="spline").fit(data)
    assert_allclose([fit.residuals().sum(), fit.residuals() @ data["x"]], 0, atol=1e-7)
    with pytest.raises(InputError, match="events in intervals"):
        fit.residuals("deviance")


def test_rates_at_their_bounds():
    data = interviews()
    quiet = data[data["right"] != 2]
    with pytest.warns(DataWarning, match=r"no events in 1 piece: \(1, 2\]"):
        fit = ip.PiecewiseExponential(INTERVAL + "x", cuts=[1, 2]).fit(quiet)
    assert (fit.baseline_rates()["estimate"] == 0).tolist() == [False, True, False]
    assert fit.aic() == pytest.approx(2 * 4 - 2 * fit.loglik_)
    assert fit.vcov("jackknife").iloc[0, 0] == pytest.approx(fit.vcov("robust").iloc[0, 0], rel=0.3)
    with pytest.warns(DataWarning, match=r"outlast 1 piece: \(3, inf\]"):
        fit = ip.PiecewiseExponential(INTERVAL + "x", cuts=[1, 3]).fit(data.query("left < 4"))
    assert fit.predict_survival(NEW[:1], [3, 3.5])["estimate"].isna().tolist() == [False, True]


def test_default_cuts_and_knots_do_not_bunch_at_the_waves():
    rng = np.random.default_rng(0)
    visits = np.c_[np.zeros(300), np.arange(1, 5) + rng.uniform(-0.1, 0.1, (300, 4)), np.full(300, np.inf)]
    after = (visits < 2.5 * rng.weibull(1.5, (300, 1))).sum(axis=1)
    data = {"left": visits[range(300), after - 1], "right": visits[range(300), after]}
    assert ip.PiecewiseExponential(INTERVAL + "1").fit(data).cuts_.round().tolist() == [1, 2, 3]
    assert np.diff(ip.ParametricPH(INTERVAL + "1", baseline="spline").fit(data).knots_).min() > 0.7


def test_what_the_intervals_cannot_tell_is_refused():
    with pytest.raises(InputError, match=r"cannot tell the rate .* \(0.5, 1\]"):
        ip.PiecewiseExponential(INTERVAL + "x", cuts=[0.5, 1]).fit(interviews())
    with pytest.raises(InputError, match="cannot determine the baseline's 2 parameters"):
        ip.ParametricPH(INTERVAL + "x").fit(interviews(last=1))


def test_a_spline_that_turns_down_says_so():
    times = np.append(np.linspace(1, 1.3, 40), np.linspace(50, 60, 40))
    with pytest.warns(ConvergenceWarning, match="turns down"):
        fit = ip.ParametricPH("Surv(time) ~ 1", baseline="spline", knots=2).fit({"time": times})
    assert (np.diff(fit.baseline_hazard(np.geomspace(1, 60, 50))["estimate"]) < 0).any()


def test_a_baseline_with_no_maximum_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge|no finite estimate"):
        ip.ParametricPH("Surv(time, time == 5) ~ 1").fit({"time": [1, 2, 3, 5, 5]})


@pytest.mark.parametrize(
    ("options", "formula", "message"),
    [
        ({"knots": 2}, SPELL + "x", "Add baseline='spline'"),
        (
            {"baseline": "spline", "knots": [0.5, 9]},
            SPELL + "x",
            "between the first and last event times, 1 and 35",
        ),
        ({"baseline": "spline", "knots": 2.5}, SPELL + "x", "whole number of knots"),
        ({}, "Surv(time - 1, event) ~ x", "at time zero"),
        ({}, "Surv(time, event * (g != 'c')) ~ strata(g)", "no events in the stratum 'g=c'"),
    ],
)
def test_refusals(options, formula, message):
    with pytest.raises(InputError, match=message):
        ip.ParametricPH(formula, **options).fit(load())


@pytest.mark.parametrize(("left", "drawn"), [(SPELL, True), (INTERVAL, False)])
def test_coxs_steps_are_drawn_for_exact_times(left, drawn):
    lines = ip.ParametricPH(left + "x").fit(load()).plot_baseline().lines
    assert ("cox" in [line.get_gid() for line in lines]) == drawn


@pytest.mark.parametrize("q", [-3, -0.4, -0.0099, 0, 1e-7, 0.0099, 0.0101, 0.09, 1, 3])
def test_the_log_gamma_law(q):
    law, shares = LogGamma(q), np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-6])
    z = law.quantile(shares)

    def density(at):
        return np.exp(law.log_ending(np.array([at]), 1.0)[0][0])

    assert_allclose(np.exp(law.log_cdf(z)[0]), shares, rtol=1e-6)
    assert integrate.quad(density, z[1], z[3], epsabs=1e-13)[0] == pytest.approx(0.98, abs=1e-10)
    if abs(q) > 0.05:
        assert_allclose(
            np.exp(law.log_ending(z, 0.0)[0]), stats.gengamma(q**-2, q).sf(np.exp(z - np.log(q * q) / q))
        )
    far = law.log_ending(np.array([-200.0, -40, 40, 200]), 0.0)
    assert np.isfinite(far).all() and (np.diff(far[0]) <= 0).all()
