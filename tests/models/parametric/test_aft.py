import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ipcsurv import AFT
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from tests.models.parametric.cases import R, assert_same_covariance, case_name, load, survey_design

DISTS = ["weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic", "extreme"]


@pytest.mark.parametrize("case", R["survreg"], ids=case_name)
def test_survreg(case):
    data = load(case["data"])
    fit = AFT(case["formula"], dist=case["dist"], scale=case["scale"]).fit(data, weights=case["weights"])
    assert list(fit.coef_.index) == case["terms"]
    assert_allclose(fit.coef_, case["coef"], rtol=1e-6)
    assert_same_covariance(fit.cov_, case["cov"])
    mean_weight = 1 if case["weights"] is None else data[case["weights"]].mean()
    assert fit.loglik_ * mean_weight == pytest.approx(case["loglik"][1], rel=1e-9)
    if (
        case["weights"] is None
        and len(fit.anova())
        and not any(s in case["formula"] for s in ("cluster", "0 +"))
    ):
        fit.summary()
        assert fit._null_loglik == pytest.approx(case["loglik"][0], rel=1e-9)


@pytest.mark.parametrize("case", R["truncated"], ids=case_name)
def test_late_entry_against_direct_optimisation(case):
    fit = AFT(case["formula"], dist=case["dist"]).fit(load(case["data"]))
    assert_allclose(fit.coef_, case["coef"], rtol=1e-6)
    assert_same_covariance(fit.cov_, case["cov"])
    assert fit.loglik_ == pytest.approx(case["loglik"], rel=1e-9)


@pytest.mark.parametrize("case", R["svysurvreg"], ids=case_name)
def test_svysurvreg(case):
    design, model = survey_design(load()), AFT(case["formula"], dist=case["dist"])
    assert_allclose(model.fit(design=design).coef_, case["coef"], rtol=1e-6)
    assert_same_covariance(model.cov_, case["linearized"])
    assert_same_covariance(model.fit(design=design.replicate("jackknife", mse=True)).cov_, case["jackknife"])


@pytest.mark.parametrize("case", R["predictions"], ids=case_name)
def test_predictions_and_residuals(case):
    lung = load("lung")
    fit, new = AFT(case["formula"], dist=case["dist"]).fit(lung), lung.iloc[[0, 6, 11]]
    for type, q in (("lp", None), ("response", None), ("quantile", [0.1, 0.5, 0.8])):
        table = fit.predict(new, type=type, q=q)
        assert_allclose(table["estimate"], case[type]["fit"], rtol=1e-6)
        assert_allclose(table["std_error"], case[type]["se.fit"], rtol=1e-6)
    assert_allclose(fit.predict_survival(new, 300)["estimate"], case["survival"], rtol=1e-6)
    assert fit.score(lung) == pytest.approx(case["concordance"], rel=1e-6)
    for type, expected in case["residuals"].items():
        assert_allclose(fit.residuals(type).iloc[:8], expected, rtol=1e-6)


@pytest.mark.parametrize("dist", DISTS)
def test_survival_at_a_quantile(dist):
    fit = AFT("Surv(start, time, event) ~ x + offset(o)", dist=dist).fit(load())
    new = pd.DataFrame({"x": [0.4], "o": [0.25]})
    assert fit.predict(new)["estimate"].item() == pytest.approx(
        fit.coef_.iloc[:2] @ np.array([1, 0.4]) + 0.25
    )
    quantiles = fit.predict(new, type="quantile", q=[0.01, 0.7])["estimate"]
    curve = fit.predict_survival(new, [-np.inf, *quantiles, np.inf])
    assert_allclose(curve["estimate"], [1, 0.99, 0.3, 0], rtol=1e-10)
    assert (curve["std_error"].iloc[[0, 3]] == 0).all()


def test_intervals_of_times_are_those_of_the_linear_predictor():
    data = load()
    fit, columns = AFT("Surv(time, event) ~ x").fit(data), ["estimate", "conf_low", "conf_high"]
    assert_allclose(fit.predict(data, type="response")[columns], np.exp(fit.predict(data)[columns]))


def test_martingale_residuals_of_a_weibull_fit():
    data = load()
    fit = AFT("Surv(start, time, event) ~ x").fit(data)
    shape, size = 1 / fit.scale_, fit.predict(data, type="response")["estimate"]
    expected = (data["time"] / size) ** shape - (data["start"] / size) ** shape
    assert_allclose(fit.residuals("martingale"), data["event"] - expected, atol=1e-10)
    with pytest.raises(InputError, match="late entry"):
        fit.residuals("deviance")
    with pytest.raises(InputError, match="dfbeta"):
        AFT("Interval(left, right) ~ x").fit(data).residuals()


def test_scales():
    data = load()
    fit = AFT("Surv(time, event) ~ x + strata(g)").fit(data)
    assert list(fit.scale_.index) == ["g=a", "g=b", "g=c"]
    assert fit.scale_["g=b"] == np.exp(fit.coef_["Log(scale[g=b])"])
    assert AFT("Surv(time, event) ~ x", dist="exponential").fit(data).scale_ == 1
    assert AFT("Surv(time, event) ~ x", scale=0.4).fit(data).scale_ == 0.4


@pytest.mark.parametrize("dist", DISTS)
def test_a_start_of_zero_is_no_truncation(dist):
    data = load().assign(zero=0)
    for plain, late in [
        ("Surv(time, event)", "Surv(zero, time, event)"),
        ("Interval(left, right)", "Interval(left, right, entry = zero)"),
    ]:
        first, second = (AFT(f"{left} ~ x", dist=dist).fit(data) for left in (plain, late))
        assert_allclose(first.coef_, second.coef_, rtol=1e-10)


def test_zero_is_an_ordinary_start_among_negative_ones():
    data = load().assign(start=lambda d: d["start"] + 1, time=lambda d: d["time"] + 1)
    assert (data["start"] == 3).any()
    plain, moved = (
        AFT(f"Surv(start - {k}, time - {k}, event) ~ x", dist="extreme").fit(data) for k in (0, 3)
    )
    assert_allclose(plain.coef_ - moved.coef_, [3, 0, 0], atol=1e-7)


def test_time_zero_on_the_log_scale():
    data, model = load(), AFT("Surv(time, event) ~ x")
    expected, loglik = model.fit(data).coef_, model.loglik_
    extra = data.head(2).assign(time=0, event=0, x=50.0)
    assert_allclose(model.fit(pd.concat([data, extra])).coef_, expected, rtol=1e-9)
    assert model.loglik_ == pytest.approx(loglik)
    assert "2 censored at zero" in " ".join(str(model.summary()).split())
    assert (model.residuals("deviance").iloc[-2:] == 0).all()
    with pytest.raises(InputError, match=r"time zero in 2 rows \(positions 160, 161\)"):
        model.fit(pd.concat([data, extra.assign(event=1)]))
    open_ended, from_zero = (
        AFT("Interval(left, right) ~ x").fit(d) for d in (data, data.fillna({"left": 0}))
    )
    assert_allclose(open_ended.coef_, from_zero.coef_, rtol=1e-10)


@pytest.mark.parametrize("dist", DISTS)
def test_narrow_intervals_give_the_fit_of_exact_times(dist):
    data = load().assign(right=lambda d: (d["time"] * (1 + 1e-7)).where(d["event"] == 1))
    exact, narrow = (
        AFT(f"{y} ~ x", dist=dist).fit(data) for y in ("Surv(time, event)", "Interval(time, right)")
    )
    assert_allclose(narrow.coef_, exact.coef_, rtol=1e-6)
    assert_same_covariance(narrow.cov_, exact.cov_.to_numpy())


@pytest.mark.filterwarnings("ignore:x is made from the time")
@pytest.mark.parametrize("scale", [1e-4, 6.0])
def test_uncensored_lognormal_is_least_squares_at_any_scale(scale):
    rng = np.random.default_rng(5)
    x = rng.normal(size=300)
    y = 2 * x + scale * rng.normal(size=300)
    fit, line = AFT("Surv(t) ~ x", dist="lognormal").fit({"t": np.exp(y), "x": x}), stats.linregress(x, y)
    assert_allclose(fit.coef_["x"], line.slope, rtol=1e-6)
    assert_allclose(fit.scale_, np.std(y - line.slope * x), rtol=1e-5)


@pytest.mark.parametrize("dist", DISTS)
def test_a_wild_outlier_does_not_stop_the_fit(dist):
    data = load().astype({"time": float})
    data.loc[0, "time"] = 1e9
    assert AFT("Surv(time, event) ~ x", dist=dist).fit(data).converged_


def test_a_factor_may_stand_in_for_the_intercept():
    data = load()
    plain = AFT("Surv(time, event) ~ x + g").fit(data)
    moved = AFT("Surv(time, event) ~ 0 + I(x + 1e9) + g").fit(data)
    assert moved.coef_.iloc[0] == pytest.approx(plain.coef_["x"], rel=1e-6)
    assert_allclose(moved.predict(data), plain.predict(data), rtol=1e-6)


def test_a_model_with_only_an_offset():
    data = load().assign(event=1)
    fit = AFT("Surv(time, event) ~ 0 + offset(o)", dist="lognormal").fit(data)
    assert fit.scale_ == pytest.approx(np.sqrt(np.mean((np.log(data["time"]) - data["o"]) ** 2)))
    fixed = AFT("Surv(time, event) ~ 0 + offset(o)", dist="exponential").fit(data)
    assert fixed.loglik_ == pytest.approx(stats.expon.logpdf(data["time"], scale=np.exp(data["o"])).sum())


def test_ratios_are_shown_only_for_log_times():
    weibull, gaussian = (AFT("Surv(time, event) ~ x", dist=d).fit(load()) for d in ("weibull", "gaussian"))
    assert "exp(coef)" in str(weibull.summary())
    assert "exp(coef)" not in str(gaussian.summary())
    assert weibull.plot().get_xlabel().startswith("Time ratio")
    assert gaussian.plot().get_xlabel().startswith("Coefficient")


@pytest.mark.parametrize("dist", ["weibull", "lognormal", "loglogistic"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:x is made from the time")
def test_intervals_that_one_line_passes_through_leave_no_scale(dist, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=20)
    data = {"x": x, "left": np.exp(3 * x - rng.uniform(1, 1.01, 20)), "right": np.exp(3 * x + 1)}
    with pytest.warns(ConvergenceWarning, match="Log.scale."):
        AFT("Interval(left, right) ~ x", dist=dist).fit(data)


def test_fits_with_no_maximum_say_so():
    with pytest.warns(ConvergenceWarning):
        AFT("Surv(t) ~ 1").fit({"t": [3, 3, 3]})
    with pytest.warns(ConvergenceWarning) as caught:
        AFT("Surv(time, event * (g != 'c')) ~ x + strata(g)").fit(load())
    assert "no events in the stratum 'g=c'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("Surv(time, event) ~ x", {"dist": "weibul"}, InputError, "Did you mean 'weibull'"),
        ("Surv(time, event) ~ x", {"scale": 0}, InputError, "above 0"),
        ("Surv(time, event) ~ x", {"dist": "exponential", "scale": 2}, InputError, "scale is 1"),
        ("Surv(time, event) ~ strata(g)", {"dist": "exponential"}, FormulaError, "scale is fixed"),
        ("Surv(time - 5, event) ~ x", {}, InputError, "negative"),
    ],
)
def test_refusals(formula, options, error, message):
    with pytest.raises(error, match=message):
        AFT(formula, **options).fit(load())


def test_bad_predictions_are_refused():
    fit = AFT("Surv(time, event) ~ x").fit(load())
    with pytest.raises(InputError, match="strictly between"):
        fit.predict(load(), type="quantile", q=[0.5, 50])
    with pytest.raises(InputError, match="type='quantile'"):
        fit.predict(load(), q=0.5)
