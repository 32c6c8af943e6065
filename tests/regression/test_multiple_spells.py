"""The three models of Kovacevic and Roberts (2007), and tests of linear hypotheses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ipcsurv as ip
from ipcsurv.exceptions import InputError, VarianceError
from tests.fixtures.core.cases import EXPECTED, label, same, table
from tests.models.dense import adjusted_f
from tests.models.small_panel import ROWS, Weighting

SPELLS = ROWS.assign(order=np.where((ROWS["order"] == 1) & (ROWS["id"] % 3 == 0), 3, ROWS["order"]))


def cox(right, **options):
    return ip.CoxPH(f"Surv(start, stop, event) ~ {right}").fit(SPELLS, **Weighting().arguments(), **options)


def check_wald(test, fit, contrast, null=0.0, variance=None):
    contrast = np.atleast_2d(contrast)
    deviation, q = contrast @ fit.coef_.to_numpy() - null, len(contrast)
    value = deviation @ np.linalg.solve(contrast @ fit.vcov(variance).to_numpy() @ contrast.T, deviation)
    expected = value, q, stats.chi2.sf(value, q)
    if np.isfinite(fit.df_):
        adjusted = adjusted_f(value, q, fit.df_)
        expected = adjusted, q, stats.f.sf(adjusted, q, fit.df_ - q + 1)
    assert_allclose([test.statistic, test.df, test.p_value], expected, rtol=1e-8)


@pytest.mark.parametrize("case", EXPECTED["spells"], ids=label)
def test_against_coxph(case):
    fit = ip.CoxPH(case["formula"]).fit(table(case["data"]))
    assert list(fit.coef_.index) == case["names"]
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["var"])


def test_effects_by_order_are_separate_fits():
    joint = cox("(x + sex):strata(order) + strata(order)")
    for order in (1, 2, 3):
        alone = cox("x + sex", subset=f"order == {order}")
        own = joint.coef_.filter(like=f"order={order}").dropna().index
        assert_allclose(np.abs(joint.coef_[own]), np.abs(alone.coef_), rtol=1e-7)
        assert_allclose(joint.se_[own], alone.se_, rtol=1e-7)
        new = {"x": [0.3], "sex": ["M"], "order": [order]}
        assert_allclose(
            joint.predict_survival(new, [1, 2, 3, 5]), alone.predict_survival(new, [1, 2, 3, 5]), 1e-7
        )


@pytest.mark.parametrize("variance", [None, "model", "jackknife"])
def test_equal_across_strata_is_an_explicit_contrast(variance):
    fit = cox("x:strata(order) + age:strata(order) + strata(order)")
    successive = np.diff(np.eye(3), axis=0)
    check_wald(fit.equal_across_strata(variance=variance), fit, np.kron(np.eye(2), successive), 0, variance)
    check_wald(
        fit.equal_across_strata("age", variance=variance), fit, np.kron([0, 1], successive), 0, variance
    )


@pytest.mark.parametrize(
    "right",
    [
        "x * strata(order) + sex * strata(order)",
        "x:strata(order) + sex * strata(order)",
        "strata(order):x + strata(order):sex",
        "(x + sex):strata(order) + strata(order)",
        "strata(order) / (x + sex)",
    ],
)
def test_equal_across_strata_does_not_depend_on_the_coding(right):
    expected = cox("(x + I(1 * (sex == 'M'))):strata(order) + strata(order)").equal_across_strata()
    test = cox(right).equal_across_strata()
    assert_allclose([test.statistic, test.df], [expected.statistic, 4], rtol=1e-7)


def test_equal_across_strata_for_a_factor_of_three_levels():
    test = cox("kind:strata(order) + strata(order)").equal_across_strata()
    fit = cox("kind * strata(order)")
    check_wald(test, fit, np.eye(6)[2:])


def test_equal_across_strata_says_what_it_needs():
    with pytest.raises(InputError, match=r"x:strata\(order\)"):
        cox("x + strata(order)").equal_across_strata()
    with pytest.raises(InputError, match="'age' has no coefficient for each stratum"):
        cox("age + x:strata(order) + strata(order)").equal_across_strata("age")


@pytest.fixture(scope="module", params=["design", "none"])
def fit(request):
    formula = "Surv(start, stop, event) ~ x + kind + x:sex"
    return ip.CoxPH(formula).fit(ROWS, **(Weighting().arguments() if request.param == "design" else {}))


@pytest.mark.parametrize(
    ("hypothesis", "contrast", "null"),
    [
        ("x = 0.3", [1, 0, 0, 0], 0.3),
        ("kindb == kindc", [0, 1, -1, 0], 0),
        ("x + x:sexM = 1, 2 * kindb - kindc / 2 = -1", [[1, 0, 0, 1], [0, 2, -0.5, 0]], [1, -1]),
        ("kindb = kindc = 0", np.eye(4)[1:3], 0),
        (["kindb = 0", "kindc = 0", "kindb = kindc"], np.eye(4)[1:3], 0),
        (["kind", "x:sex"], np.eye(4)[1:], 0),
        ([[1, 1, 0, 0]], [1, 1, 0, 0], 0),
    ],
)
def test_wald_test(fit, hypothesis, contrast, null):
    check_wald(fit.wald_test(hypothesis), fit, contrast, np.array(null))


def test_wald_test_of_a_coefficient_is_its_line_of_the_summary(fit):
    test, line = fit.wald_test("kindc = 0"), fit.summary().table.loc["kindc"]
    assert_allclose([test.estimate, test.std_error, test.p_value], line[["estimate", "std_error", "p_value"]])
    assert_allclose(fit.wald_test(f"x = {float(fit.conf_int(0.9).iloc[0, 1])}").p_value, 0.1)


def test_anova_tests_each_term_given_the_others(fit):
    found = fit.anova(variance="robust")
    assert list(found.index) == ["x", "kind", "x:sex"]
    for term, columns in zip(found.itertuples(), ([0], [1, 2], [3]), strict=True):
        check_wald(term, fit, np.eye(4)[columns], 0, "robust")


@pytest.mark.parametrize(("hypothesis", "message"), [("x = 0, x = 1", "contradicts"), ("kindd = 0", "kind")])
def test_a_bad_hypothesis_is_explained(fit, hypothesis, message):
    with pytest.raises(InputError, match=message):
        fit.wald_test(hypothesis)


def test_more_constraints_than_the_clusters_can_support():
    fit = ip.CoxPH("Surv(start, stop, event) ~ x + kind + cluster(region)").fit(ROWS)
    with pytest.raises(VarianceError, match="too few PSUs, clusters"):
        fit.wald_test(["x", "kind"])
