"""Effects, predictions and comparisons of fits, against R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv.numerics._quadratic_tail import quadratic_tail
from tests.regression.report_cases import DESIGN, FRESH, ROWS, R, aft, cox


def agrees(table, expected):
    assert_allclose(table["estimate"], expected["estimate"], rtol=1e-6, atol=1e-12)
    assert_allclose(table["std_error"], expected["se"], rtol=1e-6, atol=1e-12)


def test_an_effect_through_a_spline_and_an_interaction():
    table = cox("ns(age, 3) * sex + x1", design=DESIGN).effect("age", at=[25, 35, 55], reference=40)
    assert table[["sex", "age"]].to_numpy().tolist() == [[s, a] for s in "FM" for a in (25, 35, 55)]
    agrees({"estimate": np.log(table.estimate), "std_error": table.std_error / table.estimate}, R["effect"])


def test_contrasts():
    agrees(cox("sex * x1", design=DESIGN).contrast(["sexM + sexM:x1", "2 * x1 - sexM:x1"]), R["contrast"])


@pytest.mark.parametrize(
    ("name", "fits"),
    {
        "cox": lambda: (cox("x1"), cox("x1 + sex + age")),
        "spline": lambda: (cox("age + strata(region)"), cox("ns(age, 3) + strata(region)")),
        "offset": lambda: (cox("offset(0.2 * x1) + age"), cox("x1 + age")),
        "aft": lambda: (aft("x1"), aft("x1 * sex")),
        "exponential": lambda: (aft("x1", dist="exponential"), aft("x1")),
        "scales": lambda: (aft("x1"), aft("x1 + strata(region)")),
    }.items(),
)
def test_nested_fits(name, fits):
    (small, large), expected = fits(), R["nested"][name]
    test = large.anova(small)
    assert_allclose([test.statistic, test.p_value], [expected["statistic"], expected["p"]], rtol=1e-6)
    assert_allclose([small.aic(), large.aic()], expected["aic"], rtol=1e-9)


def test_a_penalised_fit_is_tested_on_its_effective_degrees_of_freedom():
    large = cox("pspline(age, theta = 0.8)")
    test = large.anova(cox("age"))
    assert_allclose([test.statistic, test.df, test.p_value], list(R["penalised"].values()), rtol=1e-6)
    with pytest.raises(ip.exceptions.InputError, match="does not use 'sex'"):
        large.anova(cox("sex"))


def test_the_working_likelihood_ratio_and_the_penalty_under_a_design():
    large, expected = cox("x1 + sex + age + region", design=DESIGN), R["rao_scott"]["design_df"]
    test = large.anova(small := cox("x1 + age", design=DESIGN))
    assert (test.distribution, test.df, test.df_denominator) == ("Rao-Scott", 4, expected["ddf"])
    assert_allclose([test.statistic, test.p_value], [expected["statistic"], expected["p"]], rtol=1e-6)
    # The penalty and the likelihood both follow the scale of the weights, which is arbitrary.
    ratio = 2 * (large.loglik_ - small.loglik_)
    assert_allclose((large.aic() / 2 + large.loglik_) / ratio, R["penalty"] / expected["ratio"], rtol=1e-6)


def test_tails_of_sums_of_squares():
    tails, scales = R["tails"], np.array([0.4, 1.1, 2])
    found = [
        quadratic_tail(x, scales, df if df < 1e9 else np.inf)
        for x, df in zip(tails["x"], tails["ddf"], strict=True)
    ]
    # R stops its search for the saddlepoint at 1e-8, which shows near the mean.
    assert_allclose(found, tails["p"], atol=1e-6, rtol=0)
    assert_allclose(found[6::7], tails["p"][6::7], rtol=1e-6)
    around = [quadratic_tail(x, scales, 7) for x in (3.49, 3.5, 3.51)]
    assert_allclose(around[1], (around[0] + around[2]) / 2, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "fit"),
    {
        "counting": lambda: cox("x1 + sex"),
        "strata": lambda: cox("sex + strata(region)"),
        "cluster": lambda: cox("x1 + sex + cluster(id)"),
        "weighted": lambda: ip.CoxPH("Surv(stop, event) ~ x1 + sex").fit(FRESH, weights="weight"),
        "aft": lambda: aft("x1 + sex"),
    }.items(),
)
def test_concordance(name, fit):
    assert_allclose(fit().concordance().iloc[0, :2], R["concordance"][name], rtol=1e-6)


def test_expected_events_and_terms():
    fit = cox("x1 + sex + ns(age, 2) + strata(region)")
    agrees(fit.predict(ROWS[:12].drop(index=6), type="expected"), R["expected"])
    agrees(fit.predict(ROWS[:5], type="terms", centered=True), R["terms"])
    agrees(aft("x1 + region").predict(FRESH[:5], type="terms", centered=True), R["aft_terms"])


def test_survival_given_survival_so_far_and_along_a_path():
    fit = cox("x1 + sex")
    agrees(fit.predict_survival({"x1": [-1, 0.5], "sex": ["F", "M"]}, [20, 40], given=10.5), R["given"])
    path = pd.DataFrame({"id": 1, "start": [0, 10, 30], "stop": [10, 30, 60], "x1": [-1, 1, 0], "sex": "M"})
    agrees(cox("x1 + sex", {"ties": "breslow"}).predict_survival(path, [5, 20, 50], id="id"), R["path"])


def test_standardised_curves_and_their_areas():
    fit = ip.CoxPH("Surv(stop, event) ~ x1 * sex + age").fit(FRESH, weights="weight")
    expected = R["standardized"].values()
    assert_allclose(
        fit.standardize("sex", [5, 20]).estimate, np.ravel([e["survival"] for e in expected]), rtol=1e-8
    )
    assert_allclose(fit.standardize("sex", tau=30).estimate, [e["area"] for e in expected], rtol=1e-8)
