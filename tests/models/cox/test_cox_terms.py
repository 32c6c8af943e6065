"""``tt()``, ``pspline()``, ``frailty()`` and starting values, against R and against refits."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv import _limits, r
from ipcsurv.exceptions import ConvergenceWarning, InputError, VarianceError
from ipcsurv.models.cox import _time_varying
from ipcsurv.variance import Replicate
from tests.fixtures.core.cases import same
from tests.fixtures.core.cases import table as core_table
from tests.r import examples

R = json.loads((Path(__file__).parents[2] / "fixtures" / "cox_terms" / "expected.json").read_text())
ROWS = core_table("simulated").assign(count=lambda d: 1 + d["row"] % 3, even=lambda d: 1 + d["psu"] % 4 / 2)
LATE = "Surv(start, stop, event) ~ "


@cache
def table(name):
    return ROWS if name == "simulated" else core_table(name) if name == "pbc" else getattr(examples, name)


def cases(kind):
    return pytest.mark.parametrize("case", R[kind], ids=lambda case: f"{case['formula']} {case['ties']}")


def fit_case(case, **options):
    formula = case["formula"].replace(", eps = 1e-10", "")
    return r.coxph(formula, table(case["data"]), case["weights"], ties=case["ties"], **options)


def influence_by_refits(model, report):
    """Return the errors over PSUs that numerical derivatives in the weights give."""
    steps = 1e-4 * (ROWS["psu"].to_numpy() == np.c_[1:19])
    with_weights = lambda w: np.ravel(report(model.fit(ROWS, weights=ROWS["even"] * w)))  # noqa: E731
    totals = np.array([with_weights(1 + step) - with_weights(1 - step) for step in steps]) / 2e-4
    return np.sqrt((totals**2).sum(axis=0))


@cases("tt")
def test_time_transforms_against_r(case):
    fit = fit_case(case, tt=case["tt"])
    assert list(fit.coef_.index) == case["names"]
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])
    same(fit.loglik_, case["loglik"])


@pytest.mark.parametrize("variance", ["robust", "jackknife"])
def test_a_step_in_time_is_the_fit_of_split_rows(variance, monkeypatch):
    monkeypatch.setattr(_time_varying, "_CELLS", 300)
    monkeypatch.setattr(_time_varying, "_SLOTS_A_GROUP", 5)
    rest = " + kind + strata(h) + cluster(psu)"
    fit = ip.CoxPH(f"{LATE}x + tt(x){rest}", tt=lambda x, t: x * (t > 8), variance=variance).fit(
        ROWS, weights="w"
    )
    parts = r.survSplit(f"{LATE}.", ROWS, cut=[8])
    split = ip.CoxPH(f"{LATE}x + I(x * (start >= 8)){rest}", variance=variance).fit(parts, weights="w")
    assert_allclose(fit.coef_, split.coef_, rtol=1e-8)
    assert_allclose(fit.cov_, split.cov_, rtol=1e-6)
    for kind in ("martingale", "score", "dfbeta"):
        assert_allclose(fit.residuals(kind), split.residuals(kind).groupby(parts["row"]).sum(), atol=1e-8)
    assert_allclose(fit.residuals("schoenfeld"), split.residuals("schoenfeld"), atol=1e-8)


def test_a_function_that_takes_only_vectors_or_writes_to_them_gives_the_same_fit():
    def in_place(x, t):
        x *= np.log(t + 2)
        return x

    expected = varying("x * log(t + 2)").coef_
    for function in (
        in_place,
        lambda x, t: pd.Series(t).add(2).map(np.log) * x,
        lambda x, t: x * np.log(t + 2),
    ):
        assert_allclose(varying(function).coef_, expected, rtol=1e-10)


def test_a_time_transform_survives_a_pickle_and_shows_in_the_summary():
    fit = ip.CoxPH(f"{LATE}x + tt(x)", tt="x * log(t + k)", context={"k": 2}).fit(ROWS)
    assert "x * log(t + k)" in str(fit.summary())
    assert_allclose(pickle.loads(pickle.dumps(fit)).vcov("robust"), fit.vcov("robust"))


def test_a_function_of_time_alone_has_no_coefficient():
    with pytest.warns(UserWarning, match=r"No coefficient can be estimated for 'tt\(o\)'"):
        fit = ip.CoxPH(f"{LATE}tt(o) + x + tt(x)", tt=["log(t)", "x * t"]).fit(ROWS)
    assert_allclose(fit.coef_[1:], ip.CoxPH(f"{LATE}x + tt(x)", tt="x * t").fit(ROWS).coef_)


@cases("fixed")
def test_a_fixed_penalty_against_r(case):
    fit = fit_case(case)
    assert list(fit.coef_.index) == case["names"]
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])
    same(fit.loglik_, case["loglik"])
    labels = [term for term in fit.anova().index if term not in fit.penalties_.index]
    same(sorted(fit.penalties_["df"]), sorted(case["df"], key=lambda df: -df)[: len(fit.penalties_)][::-1])
    assert len(labels) + len(fit.penalties_) == len(case["df"])
    same(fit._cox.total_df, sum(case["df"]))
    if case["frailties"]:
        same(np.log(fit.frailties_), case["frailties"])
    if case["new"]:
        curves = fit.predict_survival(case["new"], [100, 365])
        same(curves["estimate"], case["survival"])
        same(curves["std_error"], case["survival_se"])


@pytest.mark.parametrize("case", R["exact"], ids=lambda case: case["formula"])
def test_exact_ties_against_r(case):
    data = ROWS[:70] if case["data"] == "first" else table(case["data"])
    fit = r.coxph(case["formula"], data, ties="exact")
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])
    same([fit.loglik_, fit._cox.null_loglik], [case["loglik"], case["null"]])
    same(fit.residuals().dropna()[:12], case["martingale"])
    if case["hazard"]:
        times = np.unique(fit._cox.response.stop)[:12]
        same(fit.baseline_hazard(times)["estimate"], case["hazard"])


def test_exact_ties_of_thousands_give_the_conditional_odds_ratio():
    counts = [[1700, 2300], [1100, 2900]]
    data = {
        "x": np.repeat([1, 0], 4000),
        "event": np.repeat([1, 0, 1, 0], np.ravel(counts)),
        "t": np.ones(8000),
    }
    fit = ip.CoxPH("Surv(t, event) ~ x", ties="exact").fit(data)
    assert_allclose(np.exp(fit.coef_), stats.contingency.odds_ratio(counts).statistic, rtol=1e-8)
    assert_allclose(fit.se_, np.sqrt((1 / np.array(counts)).sum()), rtol=1e-3)
    assert_allclose(fit.vcov("robust"), fit.cov_, rtol=1e-3)


def test_the_checks_of_an_exact_fit_are_those_of_its_own_likelihood():
    fit = ip.CoxPH(f"{LATE}x", ties="exact").fit(ROWS)
    parts, formula = r.survSplit(f"{LATE}.", ROWS, cut=[8]), f"{LATE}x + I(x * (start >= 8))"
    wider = ip.CoxPH(formula, ties="exact", init=[fit.coef_["x"], 0], iter_max=0).fit(parts)
    score = wider.residuals("score").sum()
    assert_allclose(fit.ph_test(lambda t: t > 8).statistic, score @ wider.cov_ @ score)
    assert_allclose(wider.residuals("schoenfeld").sum(), score, atol=1e-9)


@cases("partial")
def test_partial_residuals_against_r(case):
    fit = fit_case(case)
    assert list(fit.residuals("partial")) == case["names"]
    same(fit.residuals("partial")[:10], case["values"])
    same(fit.residuals("partial", weighted=True)[:10], case["weighted"])


@cases("chosen")
def test_chosen_degrees_of_freedom_are_met_and_come_close_to_r(case):
    fit = fit_case(case)
    assert_allclose(
        fit.penalties_["df"], {"lung": [4], "pbc": [3, 2.5], "kidney": [10]}[case["data"]], atol=1e-4
    )
    # R stops within 0.1 of the degrees of freedom asked for, and approximates those of a frailty.
    assert_allclose(fit.penalties_["theta"], case["theta"], rtol=0.02)
    assert_allclose(fit.coef_, case["coef"], rtol=0.05, atol=0.01)


@cases("estimated")
def test_the_variance_of_a_frailty_against_r(case):
    fit = fit_case(case)
    same(fit.penalties_["theta"], case["theta"], rtol=1e-4)
    same(fit.coef_, case["coef"], rtol=1e-4)
    same(fit.marginal_loglik_, case["marginal"])
    assert fit.frailties_.mean() == pytest.approx(1)


def test_groups_that_do_not_differ_have_no_frailty():
    kidney = table("kidney")
    fit = ip.CoxPH("Surv(time, status) ~ age + sex + disease + frailty(id)").fit(kidney)
    assert fit.penalties_["theta"].iloc[0] < 1e-6
    assert_allclose(
        fit.coef_, ip.CoxPH("Surv(time, status) ~ age + sex + disease").fit(kidney).coef_, rtol=1e-6
    )


def test_a_group_with_twice_the_weight_is_two_groups():
    kidney, formula = table("kidney"), "Surv(time, status) ~ age + sex + frailty(id) + cluster(id)"
    twice = kidney["id"] % 3 == 0
    fit = ip.CoxPH(formula, ties="breslow").fit(kidney, weights=7.0 * (1 + twice))
    copied = ip.CoxPH(formula, ties="breslow").fit(
        pd.concat([kidney, kidney[twice].assign(id=lambda d: -d["id"])])
    )
    assert_allclose(fit.coef_, copied.coef_, rtol=1e-6)
    assert_allclose(fit.penalties_["theta"], copied.penalties_["theta"], rtol=1e-6)


def test_a_frailtys_errors_are_derivatives_in_the_weights():
    model = ip.CoxPH(f"{LATE}x + kind + frailty(psu, theta = 0.4) + cluster(psu)")

    def report(fit):
        return np.r_[fit.coef_, fit.predict_survival(ROWS[:1], [5, 12], variance=False)["estimate"]]

    expected, fit = influence_by_refits(model, report), model.fit(ROWS, weights="even")
    assert_allclose(np.r_[fit.se_, fit.predict_survival(ROWS[:1], [5, 12])["std_error"]], expected, rtol=1e-6)
    assert_allclose(np.sqrt(np.diag(fit.vcov("jackknife"))), fit.se_, rtol=0.2)


def test_a_penalised_fit_ignores_the_scale_of_sampling_weights_and_has_every_report():
    model = ip.CoxPH(f"{LATE}pspline(x, df = 3) + kind + frailty(psu) + cluster(psu)")
    expected = model.fit(ROWS, weights="even").cov_
    fit = model.fit(ROWS, weights=1000 * ROWS["even"])
    assert_allclose(fit.cov_, expected, rtol=1e-5)
    assert "pspline(x, df = 3): theta" in str(fit.summary())
    assert_allclose(fit.residuals("dfbeta").groupby(ROWS["psu"]).sum().pow(2).sum(), fit.se_**2)
    assert list(fit.ph_test(variance="model").table.index) == ["pspline(x, df = 3)", "kind", "GLOBAL"]


TERMS = {
    "tt": ("x + tt(x) + kind + strata(h)", {"tt": "x * log(t + 2)"}),
    "pspline": ("pspline(x, df = 3) + kind", {}),
    "both": ("tt(x) + pspline(x, df = 2)", {"tt": "x * sqrt(t)"}),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_rows_influence_is_the_derivative_of_a_refit(name):
    right, options = TERMS[name]
    statistic = ip.CoxPH(LATE + right, **options).fit(ROWS, weights="w")._cox.coefficients
    nudge = np.random.default_rng(0).normal(size=len(ROWS))
    up, down = statistic.reestimate(statistic.weights[:, None] * (1 + np.outer(nudge, [1e-3, -1e-3])))
    assert_allclose(nudge @ statistic.influence(), (up - down) / 2e-3, rtol=1e-4, atol=1e-5)


def test_a_step_in_time_is_the_fit_of_split_rows_under_a_design_and_dropout(reference):
    dropout = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(reference.waves)
    design = ip.SurveyDesign(reference.persons, id="id", weights="weight", strata="region", psu="psu")
    inputs, parts = {"design": design, "dropout": dropout}, r.survSplit(f"{LATE}.", reference.rows, cut=[20])
    fit = ip.CoxPH(f"{LATE}x1 + tt(x1)", tt="x * (t > 20)").fit(reference.rows, **inputs)
    split = ip.CoxPH(f"{LATE}x1 + I(x1 * (start >= 20))").fit(parts, **inputs)
    for engine in ("naive", "ipc", Replicate(n=3, random_state=0)):
        assert_allclose(fit.vcov(engine), split.vcov(engine), rtol=1e-5)


def test_a_spline_with_almost_no_penalty_is_its_basis_under_a_design():
    design = ip.SurveyDesign(ROWS, weights="w", strata="region", psu="psu")
    low, high = ROWS["x"].min(), ROWS["x"].max()
    free = ip.CoxPH(f"{LATE}kind + pspline(x, theta = 1e-10, nterm = 3)").fit(design=design)
    knots = f"c({low + (high - low) / 3}, {low + 2 * (high - low) / 3})"
    plain = ip.CoxPH(f"{LATE}kind + bs(x, knots = {knots})").fit(design=design)
    for ours, expected in zip(
        *(f.predict_survival(ROWS[:3], [5, 12]).T.values for f in (free, plain)), strict=True
    ):
        assert_allclose(ours, expected, rtol=1e-5)
    assert_allclose(free.se_[:2], plain.se_[:2], rtol=1e-5)


@pytest.mark.parametrize("case", R["started"], ids=lambda case: str(case["iter_max"]))
def test_starting_values_and_a_limit_on_the_steps(case):
    def call():
        return r.coxph(
            "Surv(time, status) ~ age + sex", table("lung"), init=[0.03, -1], iter_max=case["iter_max"]
        )

    if case["iter_max"] < 2:
        fit = call()
    else:
        with pytest.warns(ConvergenceWarning, match="did not converge in 2"):
            fit = call()
    assert "by iter_max" in str(fit.summary())
    same(fit.coef_, case["coef"])
    same(fit.loglik_, case["loglik"])
    same(fit.cov_, case["var"])
    same(fit.residuals()[:6], case["martingale"])


def test_starting_values_are_matched_by_name():
    for init in (pd.Series({"o": 0.1, "x": 0.0}), {"o": 0.1}, pd.Series([0, 0.1])):
        assert_allclose(ip.CoxPH(f"{LATE}x + o", init=init, iter_max=0).fit(ROWS).coef_, [0, 0.1])


def test_harmless_arguments_change_nothing():
    lung, formula = table("lung"), "Surv(time, status) ~ age"
    stored = {"x": True, "y": False, "model": True, "init": [0.1]}
    fit = r.coxph(formula, lung, control={"iter.max": 50, "eps": 1e-10}, timefix=True, **stored)
    assert_allclose(fit.coef_, r.coxph(formula, lung).coef_, rtol=1e-7)
    assert_allclose(r.survreg(formula, lung, maxiter=100, **stored).coef_, r.survreg(formula, lung).coef_)


@pytest.mark.parametrize("case", R["curves"], ids=lambda case: case["ties"])
def test_a_curve_that_treats_ties_otherwise_than_its_fit(case):
    fit = r.coxph(f"{LATE}x", ROWS, "count", ties=case["ties"])
    curve = r.survfit(fit, {"x": 1}, ctype=case["ctype"], times=[3, 9, 15])
    same(curve[["estimate", "std_error"]].T, [case["estimate"], case["std_error"]])


def varying(tt, right="x + tt(x)"):
    return ip.CoxPH(LATE + right, tt=tt).fit(ROWS)


REFUSALS = {
    "needs tt=": lambda: varying(None),
    r"has no tt\(\) term": lambda: varying("x * t", "x"),
    "cannot see the column 'stop'": lambda: varying("x * stop"),
    "covariate first": lambda: varying(lambda t, x: x * np.log(t)),
    "init names 'z'": lambda: ip.CoxPH(f"{LATE}x", init={"z": 1}).fit(ROWS),
    "has 2 functions": lambda: varying(["x * t", "x"]),
    "must be an R expression": lambda: varying(3),
    "depend on the other rows": lambda: varying("x * (t - mean(t))"),
    "missing or infinite for 'tt.x.'": lambda: varying("x * log(t - 1)"),
    "one number for each pair": lambda: varying(lambda x, t: np.c_[x, x * t]),
    "the fit has no curves": lambda: varying("x * t").predict_survival(ROWS[:1]),
    "the fit has no predictions": lambda: varying("x * t").predict(ROWS[:1]),
    "cannot be in one model": lambda: varying("x * t", "tt(x) + frailty(psu)"),
    "weights change within": lambda: ip.CoxPH(f"{LATE}x + frailty(psu) + cluster(psu)").fit(
        ROWS, weights="w"
    ),
    r"theta in frailty": lambda: varying(None, "frailty(psu, theta = 0)"),
    "is for unweighted rows": lambda: ip.CoxPH(f"{LATE}x", ties="exact").fit(ROWS, freq_weights="count"),
    "cannot be used with 'pspline": lambda: ip.CoxPH(f"{LATE}pspline(x)", ties="exact").fit(ROWS),
    "risks overflow at init": lambda: ip.CoxPH(f"{LATE}x", init=1e4).fit(ROWS),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


def test_the_limit_on_pairs_of_rows_and_times(monkeypatch):
    monkeypatch.setattr(_limits.MAX_ROW_TIMES, "value", 1000)
    with pytest.raises(InputError, match="Round the times"):
        varying("x * t")


def test_a_frailty_refuses_a_variance_over_rows():
    fit = varying(None, "x + frailty(psu, theta = 0.3)")
    for report in (lambda: fit.vcov("bootstrap"), lambda: fit.fit(ROWS, weights="even")):
        with pytest.raises(VarianceError, match=r"cluster\(id\)"):
            report()
