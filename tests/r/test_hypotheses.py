"""Tests against R. A name that begins with help is an example from a help page."""

import numpy as np
import pytest

from ipcsurv.exceptions import VarianceWarning
from ipcsurv.r import (
    as_svrepdesign,
    cox_zph,
    coxph,
    regTermTest,
    survdiff,
    survreg,
    svycoxph,
    svylogrank,
    svysurvreg,
)
from tests.r.examples import R, assert_close, cgd, dclus1, dpbc, lung, ovarian, veteran

SURVDIFF = {
    "help_two_samples": lambda: survdiff("Surv(futime, fustat) ~ rx", data=ovarian),
    "help_stratified": lambda: survdiff("Surv(time, status) ~ pat.karno + strata(inst)", data=lung),
    "peto_subset": lambda: survdiff("Surv(time, status) ~ celltype + trt", veteran, "age > 50", rho=1),
}


@pytest.mark.filterwarnings("ignore:The formula gives 81 curves")
@pytest.mark.parametrize("name", R["survdiff"])
def test_survdiff(name):
    test, expected = SURVDIFF[name](), R["survdiff"][name]
    assert_close([test.statistic, test.p_value], [expected["statistic"], expected["p"]])
    assert_close(test.table.observed, expected["observed"])
    assert_close(test.table.expected, expected["expected"])


UNTIED = "Surv(time + id / 1000, status == 2)"


def test_svylogrank_without_ties():
    with pytest.warns(VarianceWarning, match="under 5 events"):
        test = svylogrank(f"{UNTIED} ~ factor(stage)", design=dclus1())
    assert_close([test.statistic, test.p_value], R["svylogrank"]["untied"]["test"])
    test = svylogrank(f"{UNTIED} ~ trt", design=as_svrepdesign(dclus1()), method="large")
    assert_close([test.statistic, test.p_value], R["svylogrank"]["untied_replicates"]["test"])


def test_svylogrank_with_ties_is_the_score_test_of_breslows_likelihood():
    test = svylogrank("Surv(time,status==2)~trt", design=dpbc())
    assert_close(test.statistic, R["svylogrank"]["breslow"])
    assert test.statistic == pytest.approx(R["svylogrank"]["help_logrank"]["test"][0], rel=2e-4)


def test_svylogrank_with_rho_has_the_score_of_r():
    table = svylogrank(f"{UNTIED} ~ trt", design=dpbc(), rho=1).table
    assert_close((table.observed - table.expected).iloc[1], R["svylogrank"]["untied_wilcoxon"]["score"])


def cells():
    return coxph("Surv(time, status) ~ karno + celltype", veteran)


COX_ZPH = {
    "help_ovarian": lambda: cox_zph(coxph("Surv(futime, fustat) ~ age + ecog.ps", data=ovarian)),
    "help_veteran": lambda: cox_zph(coxph("Surv(time, status) ~ karno + age + trt", veteran)),
    "by_term": lambda: cox_zph(cells(), "rank"),
    "by_coefficient": lambda: cox_zph(cells(), "identity", terms=False, global_=False),
    "own_function": lambda: cox_zph(cells(), np.sqrt),
    "clustered": lambda: cox_zph(
        coxph("Surv(tstart, tstop, status) ~ treat + age", cgd, cluster="id"), "log"
    ),
    "whole_weights": lambda: cox_zph(
        coxph("Surv(time, status) ~ age + strata(sex)", lung, weights="1 + age %% 3")
    ),
}


@pytest.mark.parametrize("name", R["cox_zph"])
def test_cox_zph(name):
    table, expected = COX_ZPH[name]().table, R["cox_zph"][name]
    assert list(table.index) == expected["terms"]
    assert_close(table, expected["table"])


def crossed():
    return coxph("Surv(time, status) ~ karno * celltype + age", veteran)


REG_TERM_TEST = {
    "cox": lambda: regTermTest(crossed(), "~celltype"),
    "interaction": lambda: regTermTest(crossed(), "~age + celltype:karno"),
    "null_chisq": lambda: regTermTest(crossed(), "karno", null=-0.02, df=np.inf),
    "given_df": lambda: regTermTest(crossed(), ["age"], df=12),
    "survreg": lambda: regTermTest(
        survreg("Surv(time, status) ~ age + ph.ecog + strata(sex)", lung), "~ph.ecog"
    ),
    "replicates": lambda: regTermTest(
        svycoxph("Surv(time, status > 0) ~ age + chol + sex", as_svrepdesign(dclus1())), "~age + sex"
    ),
    "svysurvreg": lambda: regTermTest(svysurvreg("Surv(time, status > 0) ~ age + chol", dclus1()), "~age"),
    "linearised": lambda: regTermTest(svycoxph("Surv(time, status > 0) ~ z + protime", dclus1()), "~z"),
}


@pytest.mark.parametrize("name", R["regTermTest"])
def test_reg_term_test(name):
    test = REG_TERM_TEST[name]()
    assert_close(
        [test.statistic, test.df, test.df_denominator, test.p_value], list(R["regTermTest"][name].values())
    )
