"""R's argument lists, and the options of calibrate, rake, trimWeights and concordance, against R."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import InputError
from tests.r.examples import assert_close, heart, lung, mgus2

R = json.loads((Path(__file__).parents[1] / "fixtures" / "r_options" / "expected.json").read_text())
PEOPLE, TOTALS = pd.DataFrame(R["people"]), R["totals"]
MARGINS = ["~g", "~k"], [{"a": 490, "b": 560, "c": 450}, {"k": ["no", "yes"], "Freq": [600, 900]}]
DESIGN = r.svydesign("~psu", strata="~h", weights="~w", data=PEOPLE)
JACKKNIFE = r.as_svrepdesign(DESIGN)
COHORT = r.twophase(["~id", "~id"], [None, "~k"], subset="~drawn", data=PEOPLE)
AGE = "Surv(time, status) ~ age"
COX = r.coxph(AGE, lung)

#: The methods of R that a call reaches through its first argument.
FIRST = {
    "concordance.formula": lambda: AGE,
    "concordance.coxph": lambda: COX,
    "survfit.coxph": lambda: COX,
    "survfit.coxphms": lambda: r.coxph("Surv(etime, event) ~ age", mgus2[:200], id="id"),
    **dict.fromkeys(("survfit.formula", "survfitKM", "survfitCI"), lambda: AGE),
}
#: Lists that add arguments to a function's own, through R's dots or another method.
ADDED = ("coxph.control", "survreg.control", "calibrate.svyrep", "calibrate.twophase", "trimWeights.svyrep")
ADDED += ("svymean.", "svycoxph.svyrep", "svyolr.svyrep", "postStratify.svyrep", "subset.", "anova", "AIC")
ADDED += ("svytotal.svyrep", "svyratio.svyrep", "svyquantile.survey", "confint.svyglm")


def ours(method):
    name = {"cox.zph": "cox_zph", "as.svrepdesign.default": "as_svrepdesign"}.get(
        method, method.split(".")[0]
    )
    return getattr(r, "survfit" if name.startswith("survfit") else name)


@pytest.mark.parametrize("method", R["arguments"])
def test_every_argument_of_r_is_taken_or_refused_by_name(method):
    function, theirs = ours(method), [name.replace(".", "_") for name in R["arguments"][method]]
    first = [FIRST[method]()] if method in FIRST else []
    # survfit passes its data on to these two as their first arguments.
    skipped = 2 if method in ("survfitKM", "survfitCI") else int(method in (*FIRST, "anova.coxph", "AIC"))
    for name in set(theirs[skipped:]) - {"___"} - set(inspect.signature(function).parameters):
        with pytest.raises(InputError) as refusal:
            function(*first, **{name: object(), "no_such": 1})
        assert "no argument 'no_such'" in str(refusal.value) or f"support {name}" in str(refusal.value), name


@pytest.mark.parametrize("method", [m for m in R["arguments"] if m not in FIRST and not m.startswith(ADDED)])
def test_arguments_have_the_positions_of_r(method):
    theirs = [name.replace(".", "_") for name in R["arguments"][method]]
    parameters = inspect.signature(ours(method)).parameters.values()
    positional = [p.name.rstrip("_") for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    assert positional == theirs[: len(positional)]


def calibrated(design=DESIGN, **options):
    return r.calibrate(design, "~g + x", TOTALS, **options)


EACH = {"lower": -np.inf, "upper": [11] + [np.inf] * 89}
WEIGHTED = {
    "aggregate": lambda: calibrated(aggregate_stage=1),
    "index": lambda: calibrated(JACKKNIFE, aggregate_index="~psu"),
    "variance": lambda: calibrated(variance=PEOPLE.x),
    "ratio": lambda: r.calibrate(DESIGN, "~x - 1", 4800, variance=1),
    "constant": lambda: calibrated(bounds=[8, 24], bounds_const=True),
    "each": lambda: calibrated(bounds=EACH, bounds_const=True),
    "trim": lambda: calibrated(bounds=[0.2, 3], trim=[0.95, 1.15]),
    "trim_replicates": lambda: calibrated(JACKKNIFE, bounds=[0.01, 5], trim=[0.95, 1.15]),
    "margins": lambda: r.calibrate(DESIGN, *MARGINS, calfun="raking"),
    "rake": lambda: r.rake(DESIGN, *MARGINS),
    "rake_replicates": lambda: r.rake(JACKKNIFE, *MARGINS),
    "rake_share": lambda: r.rake(DESIGN, *MARGINS, {"epsilon": 1e-8, "maxit": 50}),
    "trimWeights": lambda: r.trimWeights(calibrated(), 22, 11),
    "strict": lambda: r.trimWeights(DESIGN, 19, 12.5, strict=True),
    "first_phase": lambda: r.calibrate(COHORT, phase=2, formula="~x + g"),
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_adjusted_weights_and_errors_are_those_of_r(name):
    design = pickle.loads(pickle.dumps(WEIGHTED[name]()))
    assert_close(design.weights[design.weights > 0], R["weighted"][name]["weights"])
    assert_close(r.svymean("~y", design).iloc[0, :2], R["weighted"][name]["mean"])


def test_aggregated_calibration_meets_its_totals_under_weights_that_vary_within_a_cluster():
    design = calibrated(r.svydesign("~psu", weights="~I(u - 2)", data=PEOPLE), aggregate=1)
    assert_close(design.weights @ PEOPLE.x, TOTALS[-1])
    assert (design.weights / (PEOPLE.u - 2)).groupby(PEOPLE.psu).std().max() < 1e-12


def test_trimming_leaves_out_of_a_replicate_those_who_were_out():
    design = r.trimWeights(JACKKNIFE, 19, 12.5)
    factors = (design.weights / DESIGN.weights)[:, None]
    assert_close(design.replicate_weights(), np.asarray(JACKKNIFE.replicate_weights()) * factors)


def test_raking_says_when_it_falls_short():
    with pytest.warns(UserWarning, match="did not converge in 1 round"):
        r.rake(DESIGN, *MARGINS, {"maxit": 1})
    with pytest.warns(UserWarning, match="totals agree"):
        r.rake(DESIGN, MARGINS[0], [MARGINS[1][0], {"no": 60, "yes": 90}])


REFUSALS = {
    "upper comes first": lambda: r.trimWeights(DESIGN, 11, 22),
    "cannot keep their total": lambda: r.trimWeights(DESIGN, upper=2),
    "Give the population's totals": lambda: r.calibrate(DESIGN, "~x"),
    "Replicates cannot redo": lambda: r.as_svrepdesign(r.calibrate(COHORT, "~x")),
    "variance must be positive": lambda: calibrated(variance=PEOPLE.x - 3),
    "a stage of the ids": lambda: calibrated(aggregate_stage=2),
    "share their bounds and variance": lambda: calibrated(aggregate_stage=1, variance=PEOPLE.x),
    "does not support force": lambda: calibrated(force=True),
    "variables has 3 rows": lambda: r.svydesign("~psu", variables=PEOPLE[:3], data=PEOPLE),
    "ymin is after": lambda: r.concordance(COX, ymin=400),
    "timewt='n' or 'I'": lambda: r.concordance("Surv(start, stop, event) ~ age", heart, timewt="S"),
    "different rows": lambda: r.concordance(COX, r.coxph(f"{AGE} + wt.loss", lung)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("variables", ["~y + x", PEOPLE[["y", "x"]]])
def test_variables_choose_what_is_analysed(variables):
    design = r.svydesign("~psu", strata="~h", weights="~w", variables=variables, data=PEOPLE)
    assert list(design.data) == ["y", "x"]
    assert_close(r.svymean("~y", design), r.svymean("~y", DESIGN))
    table = PEOPLE.join(pd.DataFrame(np.asarray(JACKKNIFE.replicate_weights())).add_prefix("rep"))
    some, whole = (r.svrepdesign(v, "rep", "~w", table, "bootstrap") for v in (variables, None))
    assert "g" not in some.data
    assert_close(r.svymean("~y", some), r.svymean("~y", whole))


@pytest.mark.parametrize("name", ["n", "S", "S/G", "n/G2", "I", "ymax"])
def test_concordance_weighted_by_time(name):
    fit = r.coxph(f"{AGE} + wt.loss + strata(sex)", lung, "1 + age %% 3")
    options = {"ymax": 365} if name == "ymax" else {"timewt": name}
    assert_close(r.concordance(fit, **options).iloc[0, :2], R["concordance"][name])


def test_concordance_of_a_glm():
    logistic = ip.GLM("I(status == 2) ~ age + sex", family="binomial").fit(lung)
    assert_close(r.concordance(logistic).iloc[0, :2], R["concordance"]["logistic"])
    assert_close(
        r.concordance(ip.GLM("time ~ age + wt.loss").fit(lung)).iloc[0, :2], R["concordance"]["linear"]
    )
    falling, rising = (ip.GLM("time ~ age", family="gamma", link=k).fit(lung) for k in ("inverse", "log"))
    assert_close(r.concordance(falling), r.concordance(rising))


def test_other_options_of_concordance():
    theirs = R["concordance"]
    assert_close(r.concordance(COX, ymin=60).iloc[0, :2], theirs["ymin"])
    assert_close(r.concordance("time ~ age", lung).iloc[0, :2], theirs["plain"])
    assert_close(r.concordance(COX, influence=1).attrs["dfbeta"], theirs["dfbeta"])
    two = r.concordance(COX, r.coxph(f"{AGE} + sex", lung))
    assert_close(two.estimate, theirs["two"]["estimate"])
    assert_close(np.ravel(two.attrs["var"]), theirs["two"]["var"])
    late = r.concordance("Surv(start, stop, event) ~ age", heart, timewt="I")
    # R crashes here, so the pairs are counted one by one.
    start, stop, event, age = heart[["start", "stop", "event", "age"]].to_numpy().T
    at_risk = (start < stop[:, None]) & (stop[:, None] <= stop)
    pairs = event[:, None] * (at_risk & ((stop[:, None] < stop) | (event == 0))) / at_risk.sum(1)[:, None]
    assert_close(late.estimate, [(pairs * (1 + np.sign(age - age[:, None])) / 2).sum() / pairs.sum()])
    ranks = pd.DataFrame(r.concordance(COX, timewt="S", ranks=True).attrs["ranks"])
    assert_close(ranks.sort_values(["time", "rank"]).to_numpy().T.ravel(), theirs["ranks"])


def test_a_survey_fit_weighted_by_time_keeps_its_design():
    fit = ip.CoxPH("Surv(y) ~ x").fit(design=DESIGN)
    assert_close(r.concordance(fit, ymax=1e6).std_error, fit.concordance().std_error)


def test_regtermtest_tests_an_intercept_that_is_written():
    rows = {"t": [2, 3, 5, 8, 9, 11, 4, 7], "e": [1, 0, 1, 1, 1, 0, 1, 1], "g": [0, 0, 1, 1, 0, 1, 1, 0]}
    fit = r.survreg("Surv(t, e) ~ g", rows)
    tests = [r.regTermTest(fit, terms).statistic for terms in ("~ 1 + g", "~ 1", "~ g - 1")]
    assert_close(tests, [62.72856, 55.73711, 0.3620282])
    assert r.regTermTest(r.coxph("Surv(t, e) ~ g", rows), "~ 1 + g").df == 1


def test_an_event_with_value_labels_is_a_number_and_no_factor(tmp_path):
    pytest.importorskip("pyreadstat")
    rows = lung[["time", "age"]].assign(died=lung.status - 1)
    rows.to_stata(tmp_path / "lung.dta", value_labels={"died": {0: "No", 1: "Yes"}}, write_index=False)
    labelled, formula = ip.read(tmp_path / "lung.dta"), "Surv(time, died) ~ age"
    assert_close(r.coxph(formula, labelled).coef_, COX.coef_)
    assert isinstance(r.survfit("Surv(time, died) ~ 1", labelled), ip.KaplanMeier)
    assert r.survSplit(formula, labelled, cut=300).died.sum() == rows.died.sum()


def test_exact_ties_reach_the_model():
    assert_close(r.coxph(AGE, lung, ties="exact").coef_, ip.CoxPH(AGE, ties="exact").fit(lung).coef_)


def test_two_phases_with_everyone_in_the_second_are_one_phase_though_not_in_r():
    people = PEOPLE.assign(p=1 / PEOPLE.w)
    for name, first in {
        "clustered": {"id": ["~psu", "~id"]},
        "unequal": {"id": ["~id"] * 2, "probs": ["~p", None]},
    }.items():
        theirs, one_phase = R["departures"][name]
        assert_close(
            r.svymean("~y", r.twophase(**first, subset="~I(id > 0)", data=people)).std_error, [one_phase]
        )
        assert theirs < 0.97 * one_phase


def test_weighted_pseudo_values_are_rs_at_weights_that_average_one():
    weights = 1 + lung.age % 3
    fit = r.survfit("Surv(time, status) ~ 1", lung, weights)
    centre = fit.survival(365).estimate.item()
    theirs = np.array(R["departures"]["pseudo"]) - centre
    assert_close(r.pseudo(fit, 365)[365].head(6) - centre, theirs * weights.mean())


def test_pseudo_values_of_complete_paths_are_indicators_though_not_in_r():
    paths = pd.DataFrame(R["departures"]["paths"])
    paths["e"] = pd.Categorical(paths.e, ["censor", "ill", "dead"])
    assert_close(r.pseudo(r.survfit("Surv(a, b, e) ~ 1", paths, id="id"), 5)["dead"][5], [1, 1, 0, 1, 0, 0])
    assert not set(np.round(R["departures"]["dead"], 6)) <= {0, 1}


def test_multi_state_curves_under_efrons_ties_stay_near_breslows_though_not_in_r():
    fits = [r.coxph("Surv(etime, event) ~ age", mgus2, id="id", ties=ties) for ties in ("efron", "breslow")]
    efron, breslow = (r.survfit(fit, {"age": [70]}, times=120).estimate[0] for fit in fits)
    assert_close(breslow, R["departures"]["staying"][1])
    assert abs(efron - breslow) < 0.002 and R["departures"]["staying"][0] > breslow + 0.07


def test_expected_events_are_rs_for_new_data_and_the_residuals_give_its_own():
    theirs = R["departures"]["expected"]
    assert_close(COX.predict(lung, type="expected").estimate.head(6), theirs["new"])
    assert_close((lung.status - 1 - COX.residuals()).head(6), theirs["own"])
