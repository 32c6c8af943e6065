"""DiscreteHazard against R's glm and svyglm on a row for each period, and against its own definition."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ipcsurv as ip
from ipcsurv import DiscreteHazard
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.models.discrete import _sums as _discrete_sums
from ipcsurv.numerics import _cell_influence
from tests.models import small_panel
from tests.models.parametric.cases import assert_same_covariance, load, survey_design

R = json.loads((Path(__file__).parents[2] / "fixtures/discrete/expected.json").read_text())
LINKS, BASELINES = ("cloglog", "logit"), (None, "log(t)")
each_model = pytest.mark.parametrize(
    "options", [{"link": link, "baseline": baseline} for link in LINKS for baseline in BASELINES], ids=str
)
NEW = pd.DataFrame({"x": [-1.0, 0.5], "g": ["a", "b"], "o": 0.1})


def describe(case):
    return " ".join(str(case[key]) for key in ("link", "data", "right", "baseline", "by", "variance"))


@pytest.mark.parametrize("case", R, ids=describe)
def test_against_r(case):
    data, kind = load(case["data"]), case["variance"]
    data = data.assign(unit=range(len(data)))
    left = ", ".join([case["start"]] * (case["start"] != "0") + [case["stop"], case["event"]])
    right = case["right"] + f" + strata({case['by']})" * bool(case["by"])
    right += f" + cluster({kind})" * (kind in ("unit", "psu"))
    inputs = {"design": survey_design(data)} if kind == "design" else {"weights": case["weights"]}
    fit = DiscreteHazard(f"Surv({left}) ~ {right}", link=case["link"], baseline=case["baseline"])
    fit.fit(data, **inputs)

    names = case["terms"]
    if case["by"] and case["baseline"]:
        levels = [name.removeprefix("factor(stratum)").partition(":") for name in names]
        names = [
            f"{term or '(Intercept)'}[g={level}]" if name != level else name
            for name, (level, _, term) in zip(names, levels, strict=True)
        ]
    assert sorted(fit.coef_.index) == sorted(names)
    assert_allclose(fit.coef_[names], case["coef"], rtol=1e-6, atol=1e-9)
    assert_same_covariance(fit.cov_.loc[names, names], np.array(case["cov"]))
    if case["loglik"] is not None:
        assert fit.loglik_ == pytest.approx(case["loglik"], rel=1e-9)
    # R's curve starts at the first period that its table holds.
    given = case["times"][0] - 1 if case["baseline"] else None
    curve = fit.predict_survival(data.iloc[[case["row"]]], case["times"], given=given)
    assert_allclose(curve[["estimate", "std_error"]].T, [case["survival"], case["survival_se"]], rtol=1e-6)


def reports(fit, **options):
    spell = ROWS["id"] * 10 + ROWS["order"]
    new = pd.DataFrame({"x": [-1, 0.5, 1], "sex": list("FMM"), "order": [1, 2, 1], "o": 0.1, "id": [7, 7, 8]})
    new = new.assign(start=[0, 4, 2], stop=[4, 8, 7])
    tables = [
        fit.contrast(["x", "sexM"], **options),
        fit.baseline_hazard([1, 2], **options),
        fit.predict_survival(new, [0, 2, 7.5], **options),
        fit.predict_survival(new, [3, 6], id="id", **options),
        fit.predict(new, type="expected", **options),
        fit.standardize("order", tau=6, contrast="difference", id=spell, **options),
    ]
    return pd.concat(tables)[["estimate", "std_error"]]


ROWS = small_panel.ROWS.assign(w=lambda d: 1.0 + d["id"] % 5, third=lambda d: d["id"] % 3)
PANEL = "Surv(start, stop, event) ~ x + sex + offset(o) + strata(order) + cluster(third)"


def refitted(options, multiplier):
    """Return the estimates with each cluster's weights multiplied in turn."""
    model = DiscreteHazard(PANEL, variance=False, **options)
    weights = (ROWS["w"] * np.where(ROWS["third"] == k, multiplier, 1.0) for k in range(3))
    return np.array([reports(model.fit(ROWS, weights=each))["estimate"] for each in weights])


@pytest.mark.parametrize("baseline", BASELINES)
def test_errors_are_derivatives_in_the_weights(baseline, monkeypatch):
    """Under the logit link Fisher's information is the observed, so the agreement is exact."""
    options = {"link": "logit", "baseline": baseline}
    expected = np.linalg.norm(refitted(options, 1.0001) - refitted(options, 0.9999), axis=0) / 2e-4
    fit = DiscreteHazard(PANEL, **options).fit(ROWS, weights="w")
    assert_allclose(reports(fit)["std_error"], expected, rtol=1e-6, atol=1e-9)
    monkeypatch.setattr(_cell_influence, "_FEW_CELLS", 0)
    monkeypatch.setattr(_cell_influence, "_CHUNK_CELLS", 4000)
    assert_allclose(reports(fit)["std_error"], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("baseline", BASELINES)
def test_replicates_refit_everything(baseline):
    columns = {f"r{k}": ROWS["w"] * (1 + 0.5 * (ROWS["third"] == k)) for k in range(3)}
    design = ip.ReplicateDesign(
        ROWS.assign(**columns), weights="w", replicates=list(columns), type="other", scale=1.0, mse=True
    )
    found = reports(DiscreteHazard(PANEL, baseline=baseline).fit(design=design))
    expected = np.linalg.norm(refitted({"baseline": baseline}, 1.5) - found["estimate"].to_numpy(), axis=0)
    assert_allclose(found["std_error"], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("link", LINKS)
def test_with_no_covariates_it_is_kaplan_meier_with_greenwoods_errors(link):
    data, formula = load(), "Surv(start, time, event) ~ 1"
    fit, curve = DiscreteHazard(formula, link=link).fit(data), ip.KaplanMeier(formula).fit(data)
    columns, times = ["estimate", "std_error", "conf_low", "conf_high"], [0, 1, 4.5, 12]
    assert_allclose(fit.predict_survival(NEW[:1], times)[columns], curve.survival(times)[columns], rtol=1e-9)
    table = fit.baseline_hazard().query("0 < n_event < n_risk")
    share = table.n_event / table.n_risk
    assert_allclose(table[columns[:2]].T, [share, np.sqrt(share * (1 - share) / table.n_risk)], rtol=1e-9)
    scale = special.logit if link == "logit" else lambda p: np.log(-np.log1p(-p))
    assert_allclose(scale(table.conf_low) + scale(table.conf_high), 2 * scale(share), atol=1e-9)


@each_model
def test_a_row_for_each_period_counts_and_small_blocks_change_nothing(options, monkeypatch):
    data, formula = load().assign(n=lambda d: 1 + d.index % 3), "Surv(start, time, event) ~ x + strata(g)"
    whole = DiscreteHazard(formula, **options).fit(data, freq_weights="n")
    people = data.loc[data.index.repeat(data.n)].reset_index(drop=True)
    rows = people.loc[people.index.repeat(people.time - people.start)]
    stop = rows.start + rows.groupby(level=0).cumcount() + 1
    rows = rows.assign(event=rows.event * (stop == rows.time), start=stop - 1, time=stop)
    monkeypatch.setattr(_discrete_sums, "_BLOCK_CELLS", 300)
    split = DiscreteHazard(formula, **options).fit(rows)
    assert_allclose([split.coef_, split.se_], [whole.coef_, whole.se_], rtol=1e-7)
    assert split.aic() == pytest.approx(whole.aic())
    pd.testing.assert_frame_equal(split.baseline_hazard(), whole.baseline_hazard(), rtol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_free_levels_are_a_factor_of_the_period(link):
    data = load().assign(event=lambda d: d.event * (d.time <= 6), time=lambda d: d.time.clip(upper=6))
    free, factor = (
        DiscreteHazard("Surv(time, event) ~ x + g", link=link, baseline=baseline).fit(data, weights="w")
        for baseline in (None, "factor(t)")
    )
    assert_allclose([free.coef_, free.se_], [factor.coef_[-3:], factor.se_[-3:]], rtol=1e-7)
    for variance in ("model", "robust"):
        for report in (
            lambda fit, v=variance: fit.baseline_hazard(variance=v),
            lambda fit, v=variance: fit.standardize("g", tau=4, variance=v),
        ):
            pd.testing.assert_frame_equal(report(free), report(factor), rtol=1e-6)
    plain = [DiscreteHazard(**fit.get_params()).fit(data) for fit in (free, factor)]
    assert plain[0].aic() == pytest.approx(plain[1].aic())
    assert free.aic() == pytest.approx(factor.aic(), abs=0.5)


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        (("x", None), ("x + g", None), 2),
        (("x", "1"), ("x", "log(t)"), 1),
        (("x + offset(o)", "t"), ("ns(x, 2) + offset(o)", "ns(t, 3)"), 3),
        (("x + strata(g)", "t"), ("ns(x, 2) + strata(g)", "poly(t, 2)"), 4),
    ],
)
def test_nested_covariates_and_baselines(small, large, df):
    small, large = (
        DiscreteHazard(f"Surv(time, event) ~ {x}", baseline=t).fit(load()) for x, t in (small, large)
    )
    test = large.anova(small)
    assert (test.df, test.statistic) == (df, pytest.approx(2 * (large.loglik_ - small.loglik_)))


def test_baselines_that_are_not_nested_are_refused():
    small, large = (
        DiscreteHazard("Surv(time, event) ~ x", baseline=t).fit(load()) for t in ("log(t)", "poly(t, 2)")
    )
    with pytest.raises(InputError, match="not nested"):
        large.anova(small)


def test_a_formula_carries_on_past_the_follow_up_and_free_levels_do_not():
    data = pd.DataFrame({"time": [1, 2, 2, 5], "event": [1, 1, 0, 0], "g": list("abab")})
    constant = DiscreteHazard("Surv(time, event) ~ 1", baseline="1").fit(data)
    assert_allclose(constant.predict_survival(data[:1], [-1, 3, 20])["estimate"], [1, 0.8**3, 0.8**20])
    by_group = DiscreteHazard("Surv(time, event) ~ strata(g)", baseline="1").fit(data)
    lasting = np.array([[2 / 3], [6 / 7]]) ** np.arange(30)
    assert_allclose(by_group.standardize("g", tau=30)["estimate"], lasting.sum(axis=1))
    free = DiscreteHazard("Surv(time, event) ~ 1").fit(data)
    assert_allclose(free.predict_survival(data[:1], [5, 6])["estimate"], [0.5, np.nan])
    assert_allclose(free.baseline_hazard([2, 3, 6])["estimate"], [1 / 3, 0, np.nan])


def test_on_a_scale_of_age_curves_start_at_the_first_entry():
    data = load().assign(event=lambda d: d.event * (d.time <= 6), time=lambda d: d.time.clip(upper=6))
    plain = DiscreteHazard("Surv(time, event) ~ x").fit(data)
    for baseline in (None, "factor(t)", "cut(t, 20:26)"):
        aged = DiscreteHazard("Surv(entry, time + 20, event) ~ x", baseline=baseline).fit(
            data.assign(entry=20)
        )
        for given in (0, 2):
            found = aged.predict_survival(NEW, [5, 23, 26], given=20 + given).iloc[:, 2:]
            assert_allclose(found, plain.predict_survival(NEW, [0, 3, 6], given=given).iloc[:, 2:], rtol=1e-6)


@pytest.mark.parametrize("link", LINKS)
def test_a_period_in_which_everyone_ends(link):
    data = load().assign(
        event=lambda d: np.where(d.time >= 9, 1, d.event), time=lambda d: d.time.clip(upper=9)
    )
    fit = DiscreteHazard("Surv(time, event) ~ x", link=link).fit(data)
    earlier = data.assign(event=data.event * (data.time < 9), time=data.time.clip(upper=8))
    assert_allclose(fit.coef_, DiscreteHazard(**fit.get_params()).fit(earlier).coef_)
    assert (fit.predict_survival(NEW, [9, 50])[["estimate", "std_error"]] == 0).all(axis=None)
    assert fit.baseline_hazard(9)["estimate"].item() == 1


@pytest.mark.parametrize("baseline", BASELINES)
def test_residuals(baseline):
    data = load().set_axis(range(1000, 1000 + len(load())))
    data.loc[1003, "x"] = np.nan
    fit = DiscreteHazard("Surv(start, time, event) ~ x", link="logit", baseline=baseline).fit(
        data, weights="w"
    )
    residuals = fit.residuals()
    assert residuals.isna().equals(data.x.isna())
    assert_allclose(residuals, data.event - fit.predict(data, type="expected")["estimate"])
    assert_allclose([(data.w * residuals).sum(), (data.w * data.x * residuals).sum()], 0, atol=1e-6)
    changes = fit.residuals("dfbeta").dropna()
    assert_allclose(changes.T @ changes, fit.vcov("robust"))


@each_model
def test_an_aliased_term_is_missing_and_a_separated_one_is_named(options):
    data = load().assign(twice=lambda d: 2 * d.x, never=lambda d: (d.event == 0) & (d.index % 4 == 0))
    with pytest.warns(UserWarning, match="No coefficient can be estimated for 'twice'"):
        fit = DiscreteHazard("Surv(time, event) ~ x + twice", **options).fit(data)
    plain = DiscreteHazard("Surv(time, event) ~ x", **options).fit(data)
    assert_allclose(fit.coef_.dropna(), plain.coef_)
    assert_allclose(fit.predict_survival(data[:2], 4), plain.predict_survival(data[:2], 4))
    with pytest.warns(ConvergenceWarning, match="'neverTRUE' may be infinite"):
        DiscreteHazard("Surv(time, event) ~ x + never", **options).fit(data)


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("Surv(time / 2, event) ~ x", {}, InputError, r"whole numbers of periods.*ceiling"),
        ("Surv(start / 2, time, event) ~ x", {}, InputError, "before the spells are split"),
        ("Surv(time - 1, event) ~ x", {}, InputError, "add 1 to every time"),
        ("Interval(left, right) ~ x", {}, FormulaError, "interval-censored"),
        ("Surv(time, event) ~ x", {"link": "probit"}, InputError, "not one of"),
        ("Surv(time, event) ~ x", {"baseline": 3}, InputError, "formula in t"),
        ("Surv(time, event) ~ x", {"baseline": "log(time)"}, FormulaError, "formula in t"),
        ("Surv(time, event) ~ x", {"baseline": "t * x"}, FormulaError, "strata"),
        ("Surv(time, event) ~ x", {"baseline": "0 + t"}, FormulaError, "intercept"),
        (
            "Surv(time, event) ~ x",
            {"baseline": "ifelse(t < 7, t, NA)"},
            FormulaError,
            "no value in the periods 7",
        ),
    ],
)
def test_slips_are_named(formula, options, error, message):
    with pytest.raises(error, match=message):
        DiscreteHazard(formula, **options).fit(load())


@each_model
def test_summary_plots_and_pickle(options):
    fit = DiscreteHazard("Surv(time, event) ~ x + strata(g)", **options).fit(load())
    assert fit.summary().table.index[-1] == "x"
    assert list(fit.anova().index) == ["x"]
    assert fit.plot().get_xlabel().startswith("Odds" if options["link"] == "logit" else "Hazard")
    ax = fit.plot_baseline(label="mine", band="simultaneous")
    assert ax.get_legend_handles_labels()[1] == ["mine, g=a", "mine, g=b", "mine, g=c"]
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict_survival(NEW), fit.predict_survival(NEW)
    )
