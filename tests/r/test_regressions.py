"""Regressions and designs against R. A name that begins with help is an example from a help page."""

import numpy as np
import pytest

from ipcsurv.r import (
    as_svrepdesign,
    calibrate,
    coxph,
    postStratify,
    regTermTest,
    subset,
    survreg,
    survSplit,
    svrepdesign,
    svycoxph,
    svydesign,
    svysurvreg,
)
from tests.r.examples import (
    R,
    assert_close,
    assert_regression,
    bladder,
    cgd,
    dclus1,
    dpbc,
    heart,
    kidney,
    lung,
    ovarian,
    stanford2,
    tobin,
    trial,
    veteran,
)

TEST1 = {
    "time": [4, 3, 1, 1, 2, 2, 3],
    "status": [1, 1, 1, 0, 1, 1, 0],
    "x": [0, 2, 1, 1, 1, 0, 0],
    "sex": [0, 0, 0, 0, 1, 1, 1],
}
TEST2 = {
    "start": [1, 2, 5, 2, 1, 7, 3, 4, 8, 8],
    "stop": [2, 3, 6, 7, 8, 9, 9, 9, 14, 17],
    "event": [1, 1, 1, 1, 1, 1, 1, 0, 0, 0],
    "x": [1, 0, 0, 1, 0, 1, 1, 1, 0, 0],
}
LUNG = "Surv(time, status) ~ age + sex"
HEART = "Surv(start, stop, event) ~ age + transplant"
CGD = "Surv(tstart, tstop, status) ~ treat + age"
OVARIAN = "Surv(futime, fustat) ~ ecog.ps + rx"

REGRESSIONS = {
    "help_coxph_strata": lambda: coxph("Surv(time, status) ~ x + strata(sex)", TEST1),
    "help_coxph_counting": lambda: coxph("Surv(start, stop, event) ~ x", TEST2),
    "help_coxph_bladder": lambda: coxph(
        "Surv(stop, event) ~ (rx + size + number) * strata(enum)", bladder[bladder.enum < 5], cluster="id"
    ),
    "help_survfit_ovarian": lambda: coxph("Surv(futime, fustat) ~ age", data=ovarian),
    "help_survSplit_whole": lambda: coxph("Surv(time, status) ~ karno + age + trt", veteran),
    "help_survSplit_parts": lambda: coxph(
        "Surv(tstart, time, status) ~ karno* strata(timegroup) + age + trt",
        data=survSplit("Surv(time, status) ~.", veteran, cut=[60, 120], episode="timegroup"),
    ),
    "help_residuals_heart": lambda: coxph(
        "Surv(start, stop, event) ~ (age + surgery) * transplant", data=heart
    ),
    "help_predict_lung": lambda: coxph(
        "Surv(time, status) ~ age + ph.ecog + strata(inst)", lung, na_action="na.exclude"
    ),
    "help_anova_ovarian": lambda: coxph("Surv(futime, fustat) ~ resid.ds * rx + ecog.ps", data=ovarian),
    "cluster_term": lambda: coxph("Surv(time, status) ~ ph.ecog + cluster(inst)", lung),
    "help_survreg_fixed": lambda: survreg(OVARIAN, ovarian, dist="weibull", scale=1),
    "help_survreg_exponential": lambda: survreg(OVARIAN, ovarian, dist="exponential"),
    "help_survreg_strata": lambda: survreg("Surv(time, status) ~ ph.ecog + age + strata(sex)", lung),
    "help_survreg_tobit": lambda: survreg(
        "Surv(durable, durable>0, type='left') ~ age + quant", data=tobin, dist="gaussian"
    ),
    "help_predict_stanford": lambda: survreg(
        "Surv(time, status) ~ age + I(age^2)", data=stanford2, dist="lognormal"
    ),
    "breslow_subset": lambda: coxph(
        "Surv(time, status) ~ age + factor(sex)", lung, subset="ph.ecog < 3", method="breslow"
    ),
    "whole_weights": lambda: coxph(LUNG, lung, weights="1 + age %% 3"),
    "whole_weights_robust": lambda: coxph(LUNG, lung, weights=1 + lung.age % 3, robust=True),
    "fractional_weights": lambda: coxph(LUNG, lung, weights="age / 7"),
    "fractional_not_robust": lambda: coxph(LUNG, lung.assign(w=lung.age / 7), weights="w", robust=False),
    "fractional_outside_subset": lambda: coxph(
        "Surv(time, status) ~ age", lung, weights="1 + sex / 2", subset="sex == 2"
    ),
    "id_one_event": lambda: coxph(HEART, heart, id="id"),
    "id_one_event_weighted": lambda: coxph(HEART, heart, "0.5 + id %% 3", id="id"),
    "weighted_rows": lambda: coxph(HEART, heart, "0.5 + id %% 3"),
    "id_many_events": lambda: coxph(CGD, cgd, id=cgd.id.to_numpy()),
    "cluster_over_id": lambda: coxph(CGD, cgd, id="id", cluster=cgd.center),
    "cluster_and_comparison": lambda: coxph("Surv(time, status) ~ age > 60", lung, cluster="inst"),
    "survreg_whole_weights": lambda: survreg(LUNG, lung, weights="1 + age %% 3"),
    "survreg_fractional_weights": lambda: survreg(LUNG, lung, weights="age / 7", dist="loglog"),
    "survreg_robust": lambda: survreg(LUNG, lung, robust=True),
    "survreg_robust_weights": lambda: survreg(LUNG, lung, weights="age / 7", robust=True),
    "survreg_cluster": lambda: survreg(LUNG, kidney, cluster="id", dist="loggaussian"),
    "survreg_rayleigh": lambda: survreg("Surv(time, status) ~ age", lung, dist="rayleigh"),
}


@pytest.mark.parametrize("name", R["regressions"])
def test_regression(name):
    fit, expected = REGRESSIONS[name](), R["regressions"][name]
    assert_regression(fit, expected)
    assert_close(fit.loglik_, expected["loglik"])


def test_counts_give_the_likelihood_ratio_of_repeated_rows():
    counts = 1 + lung.age.astype(int) % 3
    counted = coxph(LUNG, lung, weights=counts, ties="breslow")
    repeated = coxph(LUNG, lung.loc[lung.index.repeat(counts)], ties="breslow")
    assert_close(counted.loglik_, repeated.loglik_)
    lines = [line for line in str(repeated.summary()).splitlines() if "ikelihood" in line]
    assert len(lines) == 2
    assert all(line in str(counted.summary()) for line in lines)
    assert "Likelihood ratio" not in str(coxph(LUNG, lung, weights=counts, robust=True).summary())


def dnest():
    return svydesign(id="~half", strata="~stype", weights="~pw", data=trial, nest=True)


def supplied(**options):
    return svrepdesign(data=trial, weights="~pw", repweights="rep[1-8]", **options)


def lonely(choice):
    strata = "~pmin(dnum, 23 * (dnum == 23) + dnum %% 2)"
    return svydesign("~dnum", strata=strata, weights="~pw", data=trial, lonely_psu=choice)


TOTALS = {"(Intercept)": 5000, "sexf": 4200, "age": 255000}
COUNTS = {"sex": ["m", "f"], "Freq": [800, 4200]}
DESIGNS = {
    "help_svycoxph": dpbc,
    "help_svycoxph_replicates": lambda: as_svrepdesign(dpbc()),
    "stratified": lambda: svydesign(id="~1", strata="~stype", weights="~pw", data=trial, fpc="~size"),
    "one_stage": dclus1,
    "two_stage": lambda: svydesign(id="~dnum+id", fpc="~fpc+fpc2", data=trial),
    "nested": dnest,
    "expressions": lambda: svydesign("~I(id %/% 6)", weights="~I(1 / randprob)", data=trial),
    "equal_probs": lambda: svydesign(data=trial, prob="~1", id="~dnum", fpc=[50] * 312),
    "domain": lambda: subset(dclus1(), "dnum > 4 & age > 40"),
    "jk1": lambda: as_svrepdesign(dclus1()),
    "jkn_mse": lambda: as_svrepdesign(dnest(), type="JKn", mse=True),
    "replicate_domain": lambda: subset(as_svrepdesign(dclus1()), "dnum > 4"),
    "calibrated": lambda: calibrate(dclus1(), "~sex + age", TOTALS),
    "raked": lambda: calibrate(dclus1(), "~sex + age", TOTALS, calfun="raking"),
    "calibrated_replicates": lambda: calibrate(as_svrepdesign(dclus1()), "~sex + age", list(TOTALS.values())),
    "poststratified": lambda: postStratify(dclus1(), "~sex", COUNTS),
    "poststratified_replicates": lambda: postStratify(as_svrepdesign(dclus1()), "~sex", COUNTS),
    "brr": supplied,
    "fay": lambda: supplied(type="Fay", rho=0.3),
    "jk2": lambda: supplied(type="JK2"),
    "acs": lambda: supplied(type="ACS", mse=True),
    "mean_bootstrap": lambda: supplied(type="bootstrap", bootstrap_average=25),
    "jkn_fpc": lambda: supplied(
        type="JKn", rscales=np.arange(1, 9) / 9, fpc=np.arange(1, 9) / 20, fpctype="fraction"
    ),
    "formula_replicates": lambda: svrepdesign(
        data=trial,
        weights="~pw",
        repweights="~" + "+".join(f"I(rep{k} / pw)" for k in range(1, 6)),
        type="other",
        scale=0.3,
        rscales=1,
        combined_weights=False,
    ),
    "lonely_adjust": lambda: lonely("adjust"),
    "lonely_average": lambda: lonely("average"),
    "lonely_certainty": lambda: lonely("certainty"),
}


@pytest.mark.parametrize("name", R["designs"])
def test_design(name):
    fit = svycoxph("Surv(time,status>0)~log(bili)+protime+albumin", design=DESIGNS[name]())
    expected = R["designs"][name]
    assert_regression(fit, expected)
    assert_close(fit.conf_int(), expected["conf_int"])
    assert regTermTest(fit, "~protime").df_denominator == expected["df"]


SURVEY_REGRESSIONS = {
    "help_svysurvreg": lambda: svysurvreg(
        "Surv(time, status>0)~bili+protime+albumin", design=dpbc(), dist="weibull"
    ),
    "svysurvreg_subset": lambda: svysurvreg(
        "Surv(time, status > 0) ~ bili + chol", dclus1(), subset="age > 45", dist="lognormal"
    ),
    "svycoxph_subset": lambda: svycoxph(
        "Surv(time, status > 0) ~ bili + chol + strata(sex)", dclus1(), subset="age > 45", method="breslow"
    ),
}


@pytest.mark.parametrize("name", R["survey_regressions"])
def test_survey_regression(name):
    assert_regression(SURVEY_REGRESSIONS[name](), R["survey_regressions"][name])
