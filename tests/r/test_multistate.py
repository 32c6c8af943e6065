"""R's names for the multi-state models."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv import r
from ipcsurv.exceptions import InputError
from tests.fixtures.core.cases import same
from tests.fixtures.multistate.cases import EXITS, HISTORIES, R, mgus, myeloid

FIRST = EXITS.assign(event=pd.Categorical(EXITS["cause"]))
COLUMNS = ["x", "fgstart", "fgstop", "fgstatus", "fgwt"]


@pytest.mark.parametrize("name", ["myeloid", "given"])
def test_survfit_follows_people_from_state_to_state(name):
    if name == "myeloid":
        fit = r.survfit("Surv(start, stop, event) ~ trt", myeloid(), id="id")
    else:
        options = {"id": "id + 0", "istate": HISTORIES["now"], "weights": "w", "p0": [0.2, 0.8, 0]}
        fit = r.survfit("Surv(start, stop, to) ~ g", HISTORIES, **options)
    case = R["occupancy"][name]
    table = fit.occupancy(case["times"])
    for column in ("estimate", "std_error"):
        same(np.reshape(table[column], (2, -1, len(case["times"]))).swapaxes(1, 2), case[column])


def test_survfit_predicts_from_a_multi_state_cox_fit():
    fit, case = (
        ip.MultiStateCox("Surv(start, stop, event) ~ trt", id="id").fit(myeloid()),
        R["cox"]["myeloid"],
    )
    found = r.survfit(fit, {"trt": ["B"]}, times=case["times"], se_fit=False)
    same(found["estimate"], np.array(case["occupancy"])[:, 1].T)


def test_survfit_takes_stype_and_ctype():
    (case,) = [c for c in R["variants"] if (c["stype"], c["ctype"], c["weights"]) == (2, 2, "k")]
    for options in ({"stype": 2, "ctype": 2}, {"type": "fh2"}):
        found = r.survfit("Surv(start, stop, cause > 0) ~ g", EXITS, "k", **options).survival([3, 9])
        same(found[["estimate", "std_error"]].T, [case["estimate"], case["std_error"]])
    with pytest.raises(InputError, match="Leave out stype"):
        r.survfit("Surv(stop, event) ~ 1", FIRST, stype=2)


def test_finegray_gives_the_rows_of_r():
    plain = r.finegray("Surv(stop, event) ~ x", FIRST[:40], weights="w", etype=2, count="k")
    same(plain[COLUMNS], R["rows"]["weighted"])
    # Ours are R's rows, and more for the events of the other strata.
    ours = r.finegray("Surv(stop, event) ~ x + strata(g)", FIRST[:40])[COLUMNS].round(7)
    theirs = np.reshape(R["rows"]["strata"], (-1, len(COLUMNS))).round(7)
    assert set(map(tuple, theirs)) < set(map(tuple, ours.to_numpy()))
    assert list(plain) == ["x", "(weights)", *COLUMNS[1:], "k"]
    parts = [FIRST[:40].query("start < 4 < stop").assign(stop=4, cause=0)]
    parts.append(FIRST[:40].assign(start=lambda d: d.start.mask((d.start < 4) & (d.stop > 4), 4)))
    split = pd.concat(parts).sort_values(["id", "stop"])
    same(r.finegray("Surv(start, stop, factor(cause)) ~ x", split, id="id")[COLUMNS], R["rows"]["late"])


def test_coxph_on_the_rows_of_finegray():
    rows, case = r.finegray("Surv(etime, event) ~ .", mgus(), etype="pcm"), R["fine_gray"]["mgus"]
    assert len(rows) == case["n"]
    assert rows["mspike"].isna().any()
    same(r.coxph("Surv(fgstart, fgstop, fgstatus) ~ age + sex", rows, weights="fgwt").coef_, case["coef"])


def test_pseudo():
    fit = r.survfit("Surv(stop, cause > 0) ~ 1", EXITS.set_index(EXITS["id"] * 10))
    for kind, name in {"pstate": "survival", "RMST": "rmst", "cumhaz": "cumulative_hazard"}.items():
        same(r.pseudo(fit, [3, 9], kind).loc[:120], R["pseudo"][name])
    by_cause = r.pseudo(r.survfit("Surv(stop, event) ~ 1", FIRST), [3, 9])
    same(by_cause[2][:12], np.array(R["pseudo"]["incidence"])[:, :, 2])
    assert list(r.pseudo(fit, 3, data_frame=True)) == ["time", "pseudo"]


@pytest.mark.parametrize("name", ["mgus", "weighted", "efron"])
def test_coxph_fits_a_model_for_each_move(name):
    if name == "mgus":
        fit = r.coxph("Surv(etime, event) ~ age + sex", mgus(), id="id")
    else:
        right, more = (
            ("x + strata(g)", {"ties": "efron"}) if name == "efron" else ("x + g", {"cluster": "home"})
        )
        fit = r.coxph(f"Surv(start, stop, to) ~ {right}", HISTORIES, "w", id="id", istate="now", **more)
    case, ours = R["cox"][name], np.argsort(fit.coef_.to_numpy())
    theirs = np.argsort(case["coef"])
    same(fit.coef_.iloc[ours], np.array(case["coef"])[theirs])
    same(fit.se_.iloc[ours], np.sqrt(np.diag(case["var"]))[theirs])
    same(fit.loglik_, case["loglik"][1])


def test_coxph_refuses_what_a_multi_state_fit_cannot_do():
    with pytest.raises(InputError, match="needs id="):
        r.coxph("Surv(start, stop, to) ~ x", HISTORIES, istate="now")
    with pytest.raises(InputError, match="does not support 'init'"):
        r.coxph("Surv(stop, event) ~ x", FIRST, init=[0, 0])


@pytest.mark.parametrize("event", ["e", "factor(e)"])
def test_pseudo_follows_the_id_given_to_survfit(event):
    rows = {"id": [1, 1, 2, 3, 3, 4, 5, 5, 6], "a": [0, 1, 0, 0, 2, 0, 0, 1, 0]}
    rows |= {"b": [1, 4, 3, 2, 6, 5, 1, 7, 8], "e": [0, 1, 1, 0, 0, 1, 0, 1, 0]}
    values = (
        r.pseudo(r.survfit(f"Surv(a, b, {event}) ~ 1", rows, id="id", robust=False), 7).to_numpy().ravel()
    )
    np.testing.assert_allclose(values if event == "e" else 1 - values, [0, 0, 0.5, 0, -0.25, 1.25], atol=1e-9)


def test_finegray_rows_reach_the_events_of_other_strata():
    times = [1, 2, 3, 4, 5, 6, 6.5, 12, 1.5, 2.5, 7, 8, 9, 10, 10.5, 12]
    data = {"s": [0] * 8 + [1] * 8, "t": times, "cause": [1, 2, 2, 1, 2, 1, 0, 0, 1, 2, 1, 1, 2, 1, 0, 0]}
    rows = r.finegray("Surv(t, cause, type = 'mstate') ~ s + strata(s)", data).query("s == 0")
    at_risk = [rows.fgwt[(rows.fgstart < t) & (t <= rows.fgstop)].sum() for t in (1, 1.5, 4, 6, 7, 8, 10)]
    assert at_risk == pytest.approx([8, 7, 7, 6, 2.5, 2.5, 2.5])


@pytest.mark.parametrize(("last", "weight"), [(0, 0), (1, 1)])
def test_finegray_past_the_end_of_a_stratum(last, weight):
    """The censoring curve falls to zero only if the stratum's last time is censored."""
    data = {"s": [0, 0, 1, 1], "t": [1, 2, 5, 6], "cause": [2, last, 1, 0]}
    rows = r.finegray("Surv(t, factor(cause)) ~ s + strata(s)", data, etype=1).query("s == 0")
    assert rows.fgwt[(rows.fgstart < 5) & (rows.fgstop >= 5)].sum() == weight


def test_type_mstate_is_a_factor():
    fits = [r.coxph(f"Surv(stop, {e}) ~ x", FIRST, id="id") for e in ("event", "cause, type = 'mstate'")]
    same(fits[1].coef_, fits[0].coef_)
