"""Arguments are matched as R matches them, and none is ignored."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import InputError, VarianceWarning
from tests.r.examples import aml, assert_close, bladder, cgd, dclus1, dpbc, heart, lung, mgus1, trial

AGE, GROUPS = "Surv(time, status) ~ age", "Surv(time, status) ~ x"
DEATHS = "Surv(time, status == 2) ~ age"


def cox():
    return r.coxph(AGE, lung)


def supplied(**options):
    return r.svrepdesign(data=trial, weights="~pw", repweights="rep[1-8]", **options)


REFUSALS = {
    "for each of the 1 coefficients": lambda: r.coxph(AGE, lung, None, None, "na.omit", [0.0, 1.0]),
    "iter_max is given twice": lambda: r.coxph(AGE, lung, iter_max=0, control={"iter.max": 3}),
    "Did you mean 'iter_max'": lambda: r.coxph(AGE, lung, control={"itermax": 3}),
    "timefix=False is not supported": lambda: r.coxph(AGE, lung, timefix=False),
    "cannot stop at 0 steps": lambda: r.survreg(AGE, lung, control={"maxiter": 0}),
    "does not support nocenter": lambda: r.coxph(AGE, lung, nocenter=None),
    "ties='exact' is not one of": lambda: r.coxph("Surv(stop, event) ~ age", mgus1, id="id", ties="exact"),
    "Did you mean 'breslow'": lambda: r.coxph(AGE, lung, ties="breslwo"),
    "two names for one option": lambda: r.coxph(AGE, lung, ties="breslow", method="efron"),
    "no argument 'wieghts'. Did you mean 'weights'": lambda: r.coxph(AGE, lung, wieghts="age"),
    "'s' could be any of": lambda: r.coxph(AGE, lung, s="age > 50"),
    "given weights twice": lambda: r.coxph(AGE, lung, weights="age", weight="sex"),
    "multiple values for argument 'data'": lambda: r.coxph(AGE, lung, data=lung),
    "Use the classes": lambda: r.coxph(AGE, lung, design=dpbc()),
    "data is needed": lambda: r.coxph(AGE),
    "data is a design": lambda: r.coxph(DEATHS, dpbc()),
    "robust='FALSE' is not one of": lambda: r.coxph(AGE, lung, robust="FALSE"),
    "'agee' is not a column": lambda: r.coxph(AGE, lung, weights="1 / agee"),
    "negative in 228 rows": lambda: r.coxph(AGE, lung, weights="-age / 7"),
    "id is missing in 1 row": lambda: r.coxph(AGE, lung, id="inst"),
    "needs id= or cluster=": lambda: r.coxph("Surv(start, stop, event) ~ age", heart, robust=True),
    "'ph.ecog' in 1 row": lambda: r.coxph(f"{AGE} + ph.ecog", lung, na_action="na.fail"),
    "na_action='na.pass' is not supported": lambda: r.coxph(AGE, lung, na_action="na.pass"),
    "dist='t' is not supported": lambda: r.survreg(AGE, lung, dist="t"),
    "Rayleigh model's scale": lambda: r.survreg(AGE, lung, dist="rayleigh", scale=2),
    "conf_type='none' is not supported": lambda: r.survfit(GROUPS, aml, conf_type="none"),
    "Did you mean 'conf_type'": lambda: r.survfit(GROUPS, aml, conftype="log"),
    "conf_int must be": lambda: r.survfit(GROUPS, aml, conf_int=95),
    "formula in quotes or a Cox fit": lambda: r.survfit(r.survreg(AGE, lung)),
    "is text": lambda: r.survfit("Surv(stop, event) ~ 1", mgus1.astype({"event": str})),
    "to say whose rows": lambda: r.survfit("Surv(start, stop, event) ~ 1", mgus1),
    "'robust' with interval-censored": lambda: r.survfit(
        "Surv(time, status, type='left') ~ 1", aml, robust=True
    ),
    "ctype=3 is not one of": lambda: r.survfit(cox(), ctype=3),
    r"survfit\(\) does not support id": lambda: r.survfit(cox(), lung, id="inst"),
    "newdata has a missing value": lambda: r.basehaz(cox(), {"age": [60, np.nan]}),
    "fit must come from coxph": lambda: r.basehaz(r.survreg(AGE, lung)),
    "does not support singledf": lambda: r.cox_zph(cox(), singledf=True),
    "one-sample test": lambda: r.survdiff("Surv(time, status) ~ offset(age)", lung),
    "takes rows to be independent": lambda: r.survdiff("Surv(time, status) ~ sex + cluster(inst)", lung),
    "pass nest=True": lambda: r.svydesign("~half", strata="~stype", weights="~pw", data=trial),
    "does not support pps": lambda: r.svydesign("~1", fpc="~randprob", data=trial, pps="brewer"),
    "missing a required argument: 'ids'": lambda: r.svydesign(weights="~pw", data=trial),
    "lonely_psu": lambda: r.svydesign("~1", strata="~I(id == 1)", data=trial),
    "Did you mean 'pw'": lambda: r.svydesign("~1", weights="~pww", data=trial),
    "needs repweights": lambda: r.svrepdesign(data=trial, weights="~pw"),
    "needs at least 2": lambda: r.svrepdesign(data=trial, weights="~pw", repweights="~1"),
    "fpc applies only": lambda: supplied(fpc=[0.1] * 8, fpctype="fraction"),
    "fpctype=None": lambda: supplied(type="JKn", rscales=1, fpc=[0.1] * 8),
    "each of the 8 replicates": lambda: supplied(type="JKn", rscales=1, fpc=[0.1], fpctype="fraction"),
    "bootstrap_average sets": lambda: supplied(bootstrap_average=25),
    "'JK1' does not suit": lambda: r.as_svrepdesign(dpbc(), "JK1"),
    "'JKn' does not suit": lambda: r.as_svrepdesign(dclus1(), "JKn"),
    "fay_rho applies only": lambda: r.as_svrepdesign(dclus1(), fay_rho=0.3),
    "replicates applies only": lambda: r.as_svrepdesign(dclus1(), replicates=100),
    "does not support hadamard_matrix": lambda: r.as_svrepdesign(dclus1(), "BRR", hadamard_matrix=np.eye(4)),
    "list of margins": lambda: r.calibrate(dclus1(), ["~sex", "~stage"], [{}]),
    "does not support partial": lambda: r.postStratify(dclus1(), "~sex", {"f": 1, "m": 2}, True),
    "does not support select": lambda: r.subset(lung, "age > 60", select="age"),
    "design must come from svydesign": lambda: r.svykm(DEATHS, trial),
    "does not support robust": lambda: r.svycoxph(DEATHS, dpbc(), robust=True),
    "does not support weights": lambda: r.svysurvreg(DEATHS, dpbc(), "age"),
    "does not support gamma": lambda: r.svylogrank("Surv(time) ~ trt", dpbc(), gamma=1),
    "method='score' is not supported": lambda: r.svylogrank("Surv(time) ~ trt", dpbc(), method="score"),
    r"Write factor\(stage\)": lambda: r.svylogrank("Surv(time) ~ stage", dpbc()),
    "'agee' is not a term.*Did you mean 'age'": lambda: r.regTermTest(cox(), "~agee"),
    "null has 2 values": lambda: r.regTermTest(cox(), "~age", null=[0, 1]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("name", r.__all__)
def test_functions_show_their_own_signature_and_pickle(name):
    function = getattr(r, name)
    assert next(iter(inspect.signature(function).parameters)) != "args"
    assert pickle.loads(pickle.dumps(function)) is function


def test_an_unsupported_argument_may_be_given_its_default():
    assert_close(r.coxph(AGE, lung, x=False, nocenter=[-1, 0, 1], init=None).coef_, cox().coef_)


def test_singular_ok():
    with pytest.raises(InputError, match=r"I\(2 \* age\)"), pytest.warns(UserWarning, match="No coefficient"):
        r.coxph(f"{AGE} + I(2 * age)", lung, singular_ok=False)


def test_clusters_that_are_not_used_are_warned_of():
    formula = "Surv(stop, event) ~ rx"
    with pytest.warns(VarianceWarning, match="no part"):
        fit = r.coxph(formula, bladder, cluster="id", robust=False)
    assert_close(fit.se_, r.coxph(formula, bladder).se_)


def test_jk2_says_that_it_fixes_the_scale():
    with pytest.warns(VarianceWarning, match="fixes scale"):
        assert supplied(type="JK2", scale=0.3).scale == 1


def test_cox_zph_warns_of_sampling_weights_and_follows_a_design():
    with pytest.warns(VarianceWarning, match="ph_test"):
        r.cox_zph(r.coxph(AGE, lung, "age / 7"))
    fit = r.svycoxph(DEATHS, dclus1())
    assert r.cox_zph(fit).statistic == fit.ph_test(variance="binder").statistic


def test_cox_zph_leaves_the_fit_alone():
    fit = r.coxph("Surv(time, status) ~ factor(ph.karno)", lung)
    r.cox_zph(fit, terms=False)
    assert len(fit.anova()) == 1


def test_a_fit_with_clusters_given_as_values_predicts_and_pickles():
    fit = r.coxph("Surv(tstart, tstop, status) ~ age", cgd, cluster=cgd.id.to_numpy())
    curve = r.survfit(pickle.loads(pickle.dumps(fit)), {"age": [5, 20]}, times=[50, 200])
    expected = fit.predict_survival({"age": [5, 20]}, [50, 200], conf_type="log")
    pd.testing.assert_frame_equal(curve, expected)


def test_a_predicted_curve_without_errors_or_limits():
    assert r.survfit(cox(), se_fit=False).iloc[:, -3:].isna().all(axis=None)
    curve = r.survfit(cox(), conf_type="none")
    assert curve.std_error.notna().all() and curve.iloc[:, -2:].isna().all(axis=None)


def test_basehaz_of_several_rows_is_long():
    table = r.basehaz(fit := cox(), {"age": [0, 1]})
    assert_close(table.hazard[table.row == 0], r.basehaz(fit, centered=False).hazard)
    assert_close(table.hazard[table.row == 1], table.hazard[table.row == 0] * np.exp(fit.coef_["age"]))


def test_a_dot_includes_the_weights_as_in_r():
    fit = r.coxph("Surv(time, status) ~ .", lung[["time", "status", "age", "sex"]], weights="sex")
    assert list(fit.coef_.index) == ["age", "sex"]


def test_context_stands_for_the_workspace():
    fit = r.coxph(AGE, lung, "k * sex", "age > least", context={"k": 2, "least": 50})
    assert_close(fit.se_, r.coxph(AGE, lung[lung.age > 50], "2 * sex").se_)


def test_other_tables_give_the_same_fit():
    polars = pytest.importorskip("polars")
    columns = lung[["time", "status", "age", "sex", "ph.karno"]].dropna()
    before, shuffled = columns.copy(), columns.sample(frac=1, random_state=0).set_axis([0] * len(columns))
    tables = (columns, shuffled, shuffled.convert_dtypes(), polars.DataFrame(columns.to_dict("list")))
    first, *others = (r.coxph(AGE, table, "sex / 3", "age > 45", id="ph.karno") for table in tables)
    for fit in others:
        assert_close(fit.se_, first.se_)
    pd.testing.assert_frame_equal(columns, before)


def test_generated_replicates_have_the_defaults_of_r():
    pairs = r.svydesign("~half", strata="~stype", weights="~pw", data=trial, nest=True)
    assert_close(*(r.as_svrepdesign(pairs, kind).replicate_weights() for kind in ("Fay", "BRR")))
    assert (
        r.as_svrepdesign(pairs, "Fay", 0.3).replicate_weights() / pairs.weights[:, None]
    ).min() == pytest.approx(0.3)
    assert r.as_svrepdesign(pairs, "bootstrap").n_replicates == 50
    drawn = r.as_svrepdesign(dclus1(), type="mrb", replicates=20, random_state=1)
    assert_close(drawn.replicate_weights(), dclus1().replicate(n=20, random_state=1).replicate_weights())


def test_weights_of_several_stages_multiply():
    assert_close(r.svydesign("~dnum + id", weights="~fpc2 + pw", data=trial).weights, trial.fpc2 * trial.pw)


def test_results_are_the_classes():
    assert isinstance(r.survfit(GROUPS, aml), ip.KaplanMeier)
    assert isinstance(r.survfit("Surv(stop, event) ~ 1", mgus1, subset="start == 0"), ip.CumulativeIncidence)
    assert isinstance(r.survfit("Surv(time, status, type = 'left') ~ 1", aml), ip.Turnbull)
