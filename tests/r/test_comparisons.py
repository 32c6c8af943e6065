"""``anova``, ``AIC``, ``concordance`` and the working likelihood ratio, against R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ipcsurv.exceptions import DataWarning, FormulaError, InputError
from ipcsurv.r import AIC, anova, concordance, coxph, regTermTest, survreg, svycoxph
from tests.regression.report_cases import DESIGN, FRESH, ROWS, R

SURV = "Surv(start, stop, event) ~ "


@pytest.mark.parametrize(
    ("name", "fit"),
    {
        "sequential": lambda: coxph(SURV + "x1 + region + age", ROWS),
        "sequential_aft": lambda: survreg("Surv(stop, event) ~ x1 + region", FRESH),
    }.items(),
)
def test_terms_are_added_in_order(name, fit):
    table = anova(fit())
    assert list(table.index[:3]) == ["NULL", "x1", "region"]
    assert_allclose(table["loglik"], R[name]["loglik"], rtol=1e-9)
    assert_allclose(table[["statistic", "p_value"]][1:].T, [R[name]["statistic"], R[name]["p"]], rtol=1e-6)


def test_nested_fits_come_in_either_order():
    small, large, expected = (
        coxph(SURV + "x1", ROWS),
        coxph(SURV + "x1 + sex + age", ROWS),
        R["nested"]["cox"],
    )
    for table in (anova(small, large), anova(large, small, test="Chi")):
        assert_allclose(table.iloc[1, 1:], [expected["statistic"], 2, expected["p"]], rtol=1e-6)
    assert_allclose(AIC(small, large), np.c_[[1, 3], expected["aic"]], rtol=1e-9)
    assert_allclose(AIC(large, k=5), expected["aic"][1] + 9, rtol=1e-9)
    assert_allclose(AIC(coxph(SURV + "x1", ROWS, cluster="id")), expected["aic"][0], rtol=1e-9)


def test_counts_as_weights_are_so_many_rows():
    twice = [coxph(SURV + x, ROWS.assign(n=2), weights="n", ties="breslow") for x in ("x1", "x1 + age")]
    written = [coxph(SURV + x, ROWS.loc[ROWS.index.repeat(2)], ties="breslow") for x in ("x1", "x1 + age")]
    assert_allclose(anova(*twice), anova(*written), rtol=1e-6)
    assert_allclose([twice[1].aic(), AIC(twice[1])], AIC(written[1]), rtol=1e-9)


def test_survey_fits_get_the_design_based_versions():
    small, large = svycoxph(SURV + "x1", DESIGN), svycoxph(SURV + "x1 + age", DESIGN)
    assert AIC(large) == pytest.approx(large.aic())
    assert anova(large).loc["age", "p_value"] == pytest.approx(large.anova(small).p_value)
    assert concordance(large).equals(large.concordance())


@pytest.mark.parametrize(
    ("name", "terms", "df"),
    [
        ("two", "~sex + age", None),
        ("one", "~sex", None),
        ("factor", "~region", None),
        ("infinite", "~sex + region", np.inf),
    ],
)
def test_the_working_likelihood_ratio(name, terms, df):
    test = regTermTest(svycoxph(SURV + "x1 + sex + age + region", DESIGN), terms, df=df, method="LRT")
    expected = R["rao_scott"][name]
    assert_allclose([test.statistic, test.p_value], [expected["statistic"], expected["p"]], rtol=1e-6)
    assert (test.df_denominator or 1e9) == expected["ddf"]


def test_the_working_likelihood_ratio_of_a_plain_fit():
    test, expected = (
        regTermTest(coxph(SURV + "x1 + sex + age", ROWS), "~sex + age", method="LRT"),
        R["rao_scott"]["plain"],
    )
    assert_allclose([test.statistic, test.p_value, test.df_denominator], list(expected.values()), rtol=1e-6)
    large, small = (survreg(f"Surv(stop, event) ~ {x}", FRESH) for x in ("x1 * sex", "x1"))
    found = regTermTest(large, "~sex + x1:sex", method="LRT")
    assert_allclose(found.statistic, 2 * (large.loglik_ - small.loglik_), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "call"),
    {
        "counting": lambda: concordance(coxph(SURV + "x1 + sex", ROWS), newdata=ROWS),
        "cluster": lambda: concordance(coxph(SURV + "x1 + sex", ROWS, cluster="id")),
        "weighted": lambda: concordance(coxph("Surv(stop, event) ~ x1 + sex", FRESH, weights="weight")),
        "formula": lambda: concordance("Surv(stop, event) ~ x1", FRESH),
        "reverse": lambda: concordance(
            "Surv(stop, event) ~ age + strata(sex)", FRESH, "weight", reverse=True
        ),
    }.items(),
)
def test_concordance(name, call):
    assert_allclose(call().iloc[0, :2], R["concordance"][name], rtol=1e-6)


def test_slips_are_named():
    fit = coxph(SURV + "x1", ROWS)
    with pytest.warns(DataWarning, match="cannot be compared.*differ in strata"):
        AIC(fit, coxph(SURV + "x1 + strata(region)", ROWS))
    with pytest.raises(InputError, match="fitted regressions"):
        anova(ROWS)
    with pytest.raises(InputError, match="only newdata"):
        concordance(fit, ROWS)
    with pytest.raises(InputError, match="timewt"):
        concordance(fit, timewt="S")
    with pytest.raises(FormulaError, match="one score"):
        concordance(SURV + "x1 + age", ROWS)
    with pytest.raises(InputError, match="only zeros"):
        regTermTest(fit, "~x1", null=1, method="LRT")
