"""Every family against R, on the survey package's California schools and on NHANES."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import InputError, VarianceWarning

FOLDER = Path(__file__).parents[2] / "fixtures" / "glm"
NHANES = Path(__file__).parents[4] / "shared" / "data" / "nhanes_2003_mortality.csv"
SCHOOLS, R = pd.read_csv(FOLDER / "schools.csv"), json.loads((FOLDER / "surveys.json").read_text())
BAND = "cut(meals, c(-1, 30, 60, 100)) ~ ell + mobility"


@cache
def designs(survey):
    if survey == "schools":
        rows, strata = SCHOOLS, "~stype"
        taylor = r.svydesign("~dnum", weights="~pw", fpc="~fpc", data=rows)
        calibrated = r.calibrate(taylor, "~stype + api99", [6194, 755, 1018, 3914069])
    else:
        if not NHANES.exists():
            pytest.skip("NHANES is not here")
        rows = pd.read_csv(NHANES).dropna(subset=["BMI", "SmokeCigs", "mortstat"])
        rows, strata = rows.query("WTMEC2YR > 0 and permth_exm > 0"), "~mortstat"
        drawn = (rows.SEQN % 5 == 0) | ((rows.mortstat == 1) & (rows.SEQN % 2 == 0))
        rows = rows.assign(age=rows.RIDAGEYR / 10 - 5, drawn=drawn, id=rows.SEQN)
        taylor = r.svydesign("~SDMVPSU", strata="~SDMVSTRA", weights="~WTMEC2YR", nest=True, data=rows)
        calibrated = r.calibrate(taylor, "~Gender", [2e8, 1e8])
    two_phase = r.twophase(["~id", "~id"], [None, strata], subset="~drawn", data=rows)
    return {
        "taylor": taylor,
        "replicate": r.as_svrepdesign(taylor),
        "calibrated": calibrated,
        "two_phase": two_phase,
    }


def model(case, family=None):
    return ip.GLM(case["formula"], family=family or case["family"], link=case["link"])


def assert_fit(fit, case):
    assert_allclose([fit.coef_, fit.se_], [case["coef"], case["se"]], rtol=1e-6)


def name(case):
    return "-".join(case[key] for key in ("survey", "design", "family", "link") if key in case)


CASES = [case | {"survey": survey} for survey in ("schools", "nhanes") for case in R[survey]]


@pytest.mark.parametrize("case", CASES, ids=name)
def test_each_family_agrees_with_r_under_each_design(case):
    assert_fit(model(case).fit(design=designs(case["survey"])[case["design"]]), case)


@pytest.mark.parametrize(
    "case", [case for case in CASES if "df" in case and case["link"] != "loglog"], ids=name
)
def test_the_r_names_have_the_residual_degrees_of_freedom(case):
    design = designs(case["survey"])[case["design"]]
    if case["family"] == "ordinal":
        fit = r.svyolr(case["formula"], design, method=case["link"].replace("logit", "logistic"))
    else:
        fit = r.svyglm(case["formula"], design, family=f"{case['family']}({case['link']})")
        assert fit.df_ == case["df"]
    assert r.regTermTest(fit, list(fit.anova().index[:1])).df_denominator == case["df"]


@pytest.mark.parametrize("case", R["glm"], ids=name)
def test_independent_rows_and_their_residuals_agree_with_glm(case):
    assert_fit(fit := model(case).fit(SCHOOLS), case)
    assert fit.aic() == pytest.approx(case["aic"], rel=1e-9)
    for kind, expected in case["residuals"].items():
        assert_allclose(fit.residuals(kind)[:6], expected, rtol=1e-6)


@pytest.mark.parametrize("case", R["ordinal"], ids=name)
def test_an_ordinal_model_with_an_offset_agrees_with_polr(case):
    assert_fit(fit := model(case, "ordinal").fit(SCHOOLS), case)
    assert fit.aic() == pytest.approx(case["aic"], rel=1e-9)
    assert_allclose(fit.predict(SCHOOLS[:1], type="response")["estimate"], case["first"], rtol=1e-6)


def test_a_multinomial_model_agrees_with_multinom():
    case, formulas = R["multinomial"], ("stype ~ ell + mobility", "stype ~ ell")
    fit, smaller = (ip.GLM(formula, family="multinomial").fit(SCHOOLS) for formula in formulas)
    assert_fit(fit, case)
    assert list(fit.coef_.index) == case["names"]
    assert_allclose([fit.aic(), fit.anova(smaller).p_value], [case["aic"], case["p"]], rtol=1e-6)
    chances = fit.predict({"ell": [1, 4], "mobility": [2, 1]}, type="response")
    assert_allclose(chances["estimate"], case["chances"], rtol=1e-6)
    assert_allclose(fit.residuals("response").iloc[0], case["residuals"], rtol=1e-6)


@pytest.mark.parametrize("kind", R["reports"])
def test_the_tests_and_limits_of_svyglm_and_svyolr_are_rs(kind):
    case, design = R["reports"][kind], designs("schools")[kind]
    fit = r.svyglm("sch.wide ~ ifelse(dnum == 637, NA, mobility) + stype", design, family="quasibinomial()")
    assert fit.df_ == case["df"]
    assert_allclose(fit.summary().table["p_value"], case["p"], rtol=1e-6)
    assert_allclose(fit.conf_int(), case["limits"], rtol=1e-6)
    assert_allclose(
        [r.regTermTest(fit, "~stype").p_value, fit.wald_test("stype").p_value], case["wald"], 1e-6
    )
    assert r.regTermTest(fit, "~stype", method="LRT").p_value == pytest.approx(case["ratio"], rel=1e-6)
    last = r.anova(fit).iloc[-1]
    assert (last["p_value"], last["df_denominator"]) == (pytest.approx(case["ratio"], rel=1e-6), case["df"])
    ranks = r.svyolr(BAND, designs("schools")["taylor"])
    assert_allclose(ranks.conf_int(), case["ordinal_limits"], rtol=1e-6)
    assert r.regTermTest(ranks, "~ell + mobility").p_value == pytest.approx(case["ordinal_wald"], rel=1e-6)


@pytest.mark.parametrize("kind", R["margins"])
def test_margins_agree_with_svypredmeans_and_their_errors_with_refits(kind):
    fit = ip.GLM("sch.wide ~ ell + stype", family="binomial").fit(design=designs("schools")[kind])
    table = fit.standardize("stype")
    assert_allclose(table["estimate"], R["margins"][kind]["coef"], rtol=1e-6)
    assert_allclose(table["std_error"], R["margins"][kind]["se"], rtol=1e-6)


def test_svyglm_reads_a_family_and_an_offset_as_r_writes_them():
    design = designs("schools")["taylor"]
    for text in ("binomial(link='probit')", 'quasibinomial(link = "probit")', "stats::binomial(probit)"):
        assert r.svyglm("sch.wide ~ ell", design, family=text).link == "probit"
    inside = r.svyglm("tested ~ ell + offset(log(enroll))", design, "ell > 1", "quasipoisson")
    outside = r.svyglm("tested ~ ell", design, "ell > 1", "poisson()", offset="log(enroll)")
    assert_allclose(outside.coef_, inside.coef_)
    assert r.svyolr(BAND, design, method="clog").link == "loglog"
    assert r.svyolr(BAND, designs("schools")["replicate"], method="clog").link == "cloglog"
    for family in ("inverse.gaussian", "binomial(", np.exp):
        with pytest.raises(InputError, match="family must be text"):
            r.svyglm("tested ~ ell", design, family=family)


def test_svyglm_says_when_no_degrees_of_freedom_are_left():
    with pytest.warns(VarianceWarning, match="R gives no p-values"):
        fit = r.svyglm("api00 ~ poly(ell, 8) + poly(meals, 8)", designs("schools")["taylor"])
    assert fit.df_ == 14
    assert "R gives no p-values" in fit.warnings_[-1]
