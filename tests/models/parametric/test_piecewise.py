import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ipcsurv import AFT, CoxPH, PiecewiseExponential
from ipcsurv.exceptions import DataWarning, InputError
from tests.models.parametric.cases import R, assert_same_covariance, case_name, load, survey_design


@pytest.mark.parametrize("case", R["poisson"], ids=case_name)
def test_poisson_glm_on_split_data(case):
    data, model = load(case["data"]), PiecewiseExponential(case["formula"], cuts=case["cuts"])
    fit = model.fit(design=survey_design(data)) if case["survey"] else model.fit(data)
    assert list(fit.coef_.index) == case["terms"]
    assert_allclose(fit.coef_, case["coef"], rtol=1e-6)
    assert_same_covariance(fit.cov_, case["cov"])
    for name, table in (
        ("rates", fit.baseline_rates()),
        ("cumulative", fit.baseline_hazard(max(case["cuts"]) + 1)),
    ):
        assert_allclose(table["estimate"], case[name], rtol=1e-6)
        assert_allclose(table["std_error"], case[f"{name}_se"], rtol=1e-6)
    if not case["survey"]:
        assert fit.loglik_ == pytest.approx(case["loglik"], rel=1e-9)


def test_one_piece_is_the_exponential_model():
    data, formula = load(), "Surv(start, time, event) ~ x + g"
    fit, other = PiecewiseExponential(formula, cuts=[]).fit(data), AFT(formula, dist="exponential").fit(data)
    # One coefficient is near zero, and Newton's method stops at steps of 1e-9.
    assert_allclose(fit.coef_, -other.coef_.iloc[1:], rtol=1e-8, atol=1e-9)
    assert fit.loglik_ == pytest.approx(other.loglik_)
    assert_allclose(*(f.predict_survival(data.head(3), [-1, 0, 7, 90]) for f in (fit, other)), rtol=1e-7)


def test_a_piece_for_each_whole_time_is_breslow():
    data, formula = load(), "Surv(start, time, event) ~ x + strata(g) + offset(o)"
    cox = CoxPH(formula, ties="breslow").fit(design=survey_design(data))
    with pytest.warns(DataWarning):
        fit = PiecewiseExponential(formula, cuts=range(1, 45)).fit(design=survey_design(data))
    assert_allclose(fit.coef_, cox.coef_, rtol=1e-8)
    assert_allclose(fit.cov_, cox.cov_, rtol=1e-7)
    for centered in (False, True):
        ours, theirs = (f.baseline_hazard([6, 15], centered=centered) for f in (fit, cox))
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-7)
        pd.testing.assert_frame_equal(*(f.predict(data, centered=centered) for f in (fit, cox)), rtol=1e-7)


def test_pieces_are_closed_on_the_right_up_to_rounding():
    data = {"start": [0, 0, 0.7 - 0.4, 0], "stop": [0.1 + 0.2, 0.2, 0.5, 0.9], "event": [1, 0, 1, 0]}
    for cut in (0.3, 0.1 + 0.2, 0.3 - 1e-12):
        rates = PiecewiseExponential("Surv(start, stop, event) ~ 1", cuts=[cut]).fit(data).baseline_rates()
        assert_array_equal(rates["n_events"], [1, 1])
        assert_allclose(rates["estimate"], [1 / 0.8, 1 / 0.8])


def test_an_event_at_time_zero_counts_in_the_first_piece():
    data = {"t": [0, 2, 6, 0], "g": ["a", "a", "a", "b"]}
    rates = PiecewiseExponential("Surv(t) ~ 1", cuts=[4]).fit(data).baseline_rates()
    assert_allclose(rates["estimate"], [3 / 6, 1 / 2])
    with pytest.raises(InputError, match=r"no time at risk in 1 piece: g=b \(0, 4\]"):
        PiecewiseExponential("Surv(t) ~ strata(g)", cuts=[4]).fit(data)


def test_automatic_cuts():
    lung = load("lung")
    fit = PiecewiseExponential("Surv(time, status) ~ age", cuts=4).fit(lung)
    deaths = lung.loc[lung["status"] == 2, "time"]
    assert_array_equal(fit.cuts_, np.quantile(deaths, [0.25, 0.5, 0.75], method="inverted_cdf"))
    assert len(fit.set_params(cuts=None).fit(lung).cuts_) + 1 == 165 // 20
    assert len(fit.fit(lung.head(30)).cuts_) == 0
    assert_array_equal(fit.set_params(cuts=[0, 300, 100, np.inf]).fit(lung).cuts_, [100, 300])


def test_pieces_with_no_events_or_no_exposure():
    data = {"t": [1, 2, 7, 8], "event": [1, 0, 1, 0]}
    with pytest.warns(DataWarning) as caught:
        fit = PiecewiseExponential("Surv(t, event) ~ 1", cuts=[3, 5, 10]).fit(data)
    assert "Nobody is at risk in 1 piece: (10, inf]" in str(caught[0].message)
    assert "no events in 1 piece: (3, 5]" in str(caught[1].message)
    rates = fit.baseline_rates()
    assert_allclose(rates["estimate"], [1 / 9, 0, 1 / 5, np.nan])
    assert_allclose(rates["std_error"], [1 / 9, np.nan, 1 / 5, np.nan])
    assert rates["conf_high"].isna().tolist() == [False, True, False, True]
    hazard = fit.baseline_hazard([0, 4, 10 + 1e-12, 11], variance="robust")
    assert_allclose(hazard["estimate"], [0, 1 / 3, 4 / 3, np.nan])
    assert_allclose(fit.predict_survival(data, [4, 11])["estimate"][:2], [np.exp(-1 / 3), np.nan])
    assert_array_equal(fit.baseline_hazard()["time"], [3, 5, 8])


def test_a_column_that_the_strata_explain_is_missing():
    data = load()
    with pytest.warns(DataWarning, match="No coefficient can be estimated for 'I.region/7.'"):
        fit = PiecewiseExponential("Surv(time, event) ~ I(region/7) + x + strata(region)", cuts=2).fit(data)
    plain = PiecewiseExponential("Surv(time, event) ~ x + strata(region)", cuts=2).fit(data)
    assert_allclose(fit.coef_, [np.nan, plain.coef_["x"]])
    assert_allclose(fit.baseline_hazard(centered=True), plain.baseline_hazard(centered=True))


def test_effects_by_stratum_are_separate_fits():
    data = load()
    fit = PiecewiseExponential("Surv(time, event) ~ x:strata(g) + strata(g)", cuts=[10]).fit(data)
    apart = [
        PiecewiseExponential("Surv(time, event) ~ x", cuts=[10]).fit(part) for _, part in data.groupby("g")
    ]
    slopes, errors = np.array([(f.coef_["x"], f.se_["x"]) for f in apart]).T
    assert_allclose(fit.coef_, slopes)
    cochran = np.sum(((slopes - np.average(slopes, weights=errors**-2)) / errors) ** 2)
    test = fit.equal_across_strata()
    assert (test.statistic, test.df) == (pytest.approx(cochran), 2)
    assert_allclose(fit.fit(data.assign(x=data["x"] + 1e9)).coef_, slopes, rtol=1e-5)


def test_thousands_of_strata():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(20_000) // 5, "x": rng.normal(size=20_000)})
    data["t"] = rng.exponential(np.exp(-0.5 * data["x"]))
    with pytest.warns(DataWarning):
        fit = PiecewiseExponential("Surv(t) ~ x + strata(g)", cuts=3, variance="robust").fit(data)
    rates = fit.baseline_rates().query("n_events > 0")
    risk = np.exp(fit.coef_["x"] * data["x"]) * np.minimum(data["t"], fit.cuts_[0])
    first = rates.query("start == 0").set_index("g")
    assert_allclose(first["estimate"], (first["n_events"] / risk.groupby(data["g"]).sum()).dropna())
    assert np.isfinite(rates["std_error"]).all()


def test_a_baseline_far_from_the_data_warns():
    fit = PiecewiseExponential("Surv(time, event) ~ I(x + 1e9)").fit(load())
    with pytest.warns(DataWarning, match="centered=True"):
        fit.baseline_hazard()
    plain = PiecewiseExponential("Surv(time, event) ~ x").fit(load())
    assert_allclose(fit.baseline_hazard(centered=True), plain.baseline_hazard(centered=True), rtol=1e-6)


def test_plot_draws_the_baseline_over_cox():
    data, formula = load("channing"), "Surv(entry, exit, cens) ~ sex"
    fit, cox = (
        PiecewiseExponential(formula, cuts=[900, 1000]).fit(data),
        CoxPH(formula, ties="breslow").fit(data),
    )
    ax = fit.plot_baseline()
    curve, steps = ({line.get_gid(): line for line in ax.lines}[name] for name in ("curve", "cox"))
    assert_allclose(steps.get_ydata()[1:-1], cox.baseline_hazard(centered=True)["estimate"])
    hazard = fit.baseline_hazard(curve.get_xdata(), centered=True)["estimate"]
    assert curve.get_xdata()[0] == data["entry"].min()
    assert_allclose(curve.get_ydata(), hazard - hazard[0], atol=1e-12)
    ax = PiecewiseExponential("Surv(time, event) ~ strata(g)").fit(load()).plot_baseline(conf_int=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["g=a", "g=b", "g=c", "Cox"]


@pytest.mark.parametrize("cuts", [0, True, 2.5, "10", ["a"], [[1, 2]], [-1, 5], [5, np.nan], 10**9])
def test_bad_cuts_are_refused(cuts):
    with pytest.raises(InputError, match="cuts"):
        PiecewiseExponential("Surv(time, event) ~ x", cuts=cuts).fit(load())


def test_other_refusals():
    with pytest.raises(InputError, match="finite"):
        PiecewiseExponential("Surv(time, event) ~ x").fit(load()).baseline_hazard(np.inf)


def test_residuals_are_those_of_coxs_model_when_each_whole_time_is_a_piece():
    data, formula = load().set_index("w", drop=False), "Surv(start, time, event) ~ x + strata(g)"
    data = data.assign(x=data.x.where(data.time != 3))
    with pytest.warns(UserWarning, match="piece"):
        pieces = PiecewiseExponential(formula, cuts=np.arange(1, data.time.max())).fit(data, weights="w")
    cox = CoxPH(formula, ties="breslow").fit(data, weights="w")
    for type in ("martingale", "deviance", "dfbeta", "dfbetas"):
        assert pieces.residuals(type).index.equals(data.index)
        assert_allclose(pieces.residuals(type), cox.residuals(type), atol=1e-7)


def test_the_baseline_takes_a_band_and_a_label():
    fit = PiecewiseExponential("Surv(time, event) ~ x", cuts=[3, 6, 10]).fit(load())
    each, joint = (fit.baseline_hazard([2, 5, 12], band=band) for band in ("pointwise", "simultaneous"))
    assert ((joint.conf_low < each.conf_low) & (each.conf_high < joint.conf_high)).all()
    ax = fit.plot_baseline(label="mine", band="simultaneous")
    assert ax.get_legend_handles_labels()[1] == ["mine", "Cox"]
    assert "at their means" in ax.get_ylabel()
