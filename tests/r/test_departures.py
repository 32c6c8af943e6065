"""Weights and offsets against R. Where the two differ on purpose, the gap is pinned down."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import InputError
from ipcsurv.r import basehaz, coxph, survfit, survreg
from tests.r.examples import assert_close, lung

R = json.loads((Path(__file__).parents[1] / "fixtures" / "departures" / "expected.json").read_text())
MODEL, NEW = "Surv(time, status) ~ age + sex", {"age": [80], "sex": [1]}
WEIGHTS = {"counts": "1 + age %% 3", "fractions": "age / 7", "tenfold": "10 * age / 7"}


@pytest.mark.parametrize("name", WEIGHTS)
def test_weighted_dfbetas_are_those_of_r(name):
    assert_close(coxph(MODEL, lung, WEIGHTS[name]).residuals("dfbetas").head(6), R["dfbetas"][name])


def test_dfbetas_ignore_the_scale_of_sampling_weights():
    fit, other = (ip.CoxPH(MODEL).fit(lung, weights=k * lung.age) for k in (1, 1000))
    assert_close(fit.residuals("dfbetas"), other.residuals("dfbetas"))
    assert_close(fit.residuals("dfbetas"), fit.residuals("dfbeta") / np.sqrt(np.diag(fit.vcov("model"))))


def test_the_error_of_a_risk_is_the_delta_methods():
    risk = coxph(MODEL, lung).predict(NEW, type="risk", centered=True).iloc[0]
    assert_close(risk.estimate, R["risk"]["fit"])
    assert_close(risk.std_error, R["risk"]["fit"] * R["lp"]["se.fit"])
    assert_close(R["risk"]["se.fit"], R["risk"]["fit"] ** 0.5 * R["lp"]["se.fit"])


def test_the_error_of_a_weighted_restricted_mean_ignores_the_scale_of_the_weights():
    fits = [survfit("Surv(time, status) ~ 1", lung, WEIGHTS[name]) for name in ("fractions", "tenfold")]
    one, ten = (fit.rmst(730).iloc[0] for fit in fits)
    assert_close(one.estimate, R["rmean"]["fractions"]["rmean"])
    assert_close(one.std_error, ten.std_error)
    assert one.std_error == pytest.approx(fits[0].rmst(730, variance="jackknife").std_error[0], rel=0.01)
    assert_close(R["rmean"]["fractions"]["se(rmean)"] / R["rmean"]["tenfold"]["se(rmean)"], 10**0.5)
    counted = survfit("Surv(time, status) ~ 1", lung, WEIGHTS["counts"]).rmst(730)
    assert_close(counted.std_error, [R["rmean"]["counts"]["se(rmean)"]])


@pytest.mark.parametrize("name", WEIGHTS)
def test_scaled_schoenfeld_residuals_are_wider_than_r_by_the_mean_weight_of_an_event(name):
    fit = coxph(MODEL, lung, WEIGHTS[name])
    weights = {"counts": 1 + lung.age % 3, "fractions": lung.age / 7, "tenfold": 10 * lung.age / 7}[name]
    ours = (fit.residuals("scaledsch") - fit.coef_).head(6)
    assert_close(ours, (R["scaledsch"][name] - fit.coef_.to_numpy()) * weights[lung.status == 2].mean())


def test_a_prediction_treats_its_offset_alike_for_any_row():
    formula, first, theirs = "Surv(time, status) ~ age + offset(sex / 2)", lung[:1], R["offset"]
    fit, mean = coxph(formula, lung), lung.sex.mean() / 2
    centred, plain = (fit.predict(first, centered=centered).estimate[0] for centered in (True, False))
    assert_close([centred, centred + mean], [theirs["sample"]["own"], theirs["sample"]["new"]])
    assert_close([plain - mean] * 2, [theirs["zero"]["own"], theirs["zero"]["new"]])
    lp = survreg(formula, lung).predict(first).estimate[0]
    assert_close([lp, lp - 0.5], [theirs["survreg"]["own"], theirs["survreg"]["new"]])


def test_uquantile_and_dfbetas_of_survreg():
    fit = survreg(MODEL, lung)
    table = fit.predict(NEW, type="uquantile", q=[0.1, 0.5])
    assert_close(table[["estimate", "std_error"]].T, [R["uquantile"]["fit"], R["uquantile"]["se.fit"]])
    assert_close(fit.residuals("dfbetas").head(6), R["survreg_dfbetas"])


def test_basehaz_warns_when_zero_is_out_of_reach():
    fit = coxph("Surv(time, status) ~ I(age + 1e6)", lung)
    with pytest.warns(UserWarning, match="centered=True"):
        basehaz(fit, centered=False)
    assert_close(basehaz(fit).hazard, basehaz(coxph("Surv(time, status) ~ age", lung)).hazard)


def test_the_censoring_level_is_never_offered_as_the_event():
    event = pd.Categorical(["censor", "job", "study", "job"], ["censor", "job", "study"])
    data = pd.DataFrame({"t": [1, 2, 3, 4], "event": event, "x": [0, 1, 0, 1]})
    with pytest.raises(InputError, match='event == "job"') as caught:
        ip.CoxPH("Surv(t, event) ~ x").fit(data)
    assert 'event == "censor"' not in str(caught.value)
