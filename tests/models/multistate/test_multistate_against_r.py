"""Multi-state curves and regressions against R's survival and cmprsk."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from tests.fixtures.core.cases import same
from tests.fixtures.multistate.cases import EXITS, HISTORIES, R, aged, mgus, myeloid

MOVES, KNOWN = "Surv(start, stop, to) ~ ", {"id": "id", "state": "now"}
NEW = {"x": [0, 1], "g": ["u", "v"]}
NEW_MGUS = {"age": [60, 80], "sex": ["F", "M"]}


def occupancies(name):
    if name == "mgus":
        return ip.MultiState("Surv(etime, event) ~ sex", variance="robust").fit(mgus())
    if name.startswith("myeloid"):
        model = ip.MultiState("Surv(start, stop, event) ~ trt", id="id")
        return model.fit(myeloid(), weights=None if name == "myeloid" else "w")
    if name == "aged":
        return ip.MultiState("Surv(start, stop, event) ~ sex", id="id").fit(aged(), weights="w")
    right = "g" if name == "given" else "1"
    # R 3.5 takes the shares at the start as known.
    initial = dict(zip("abc", np.reshape(R["occupancy"][name]["p0"], (-1, 3))[0], strict=True))
    return ip.MultiState(MOVES + right, initial=initial, **KNOWN).fit(
        HISTORIES, weights=None if name == "plain" else "w"
    )


def as_in_r(values, n_series, n_times):
    return np.reshape(values, (-1, n_series, n_times)).swapaxes(1, 2)


@pytest.mark.parametrize("name", R["occupancy"])
def test_occupancy_time_in_state_and_hazards(name):
    fit, case = occupancies(name), R["occupancy"][name]
    times, k = case["times"], len(case["states"])
    assert fit.states_ == case["states"]
    table = fit.occupancy(times)
    for column in ("estimate", "std_error"):
        same(as_in_r(table[column], k, len(times)), case[column])
    areas = fit.time_in_state(max(times))["estimate"]
    same(np.reshape(areas, (-1, k)).T, case["areas"])
    hazards = fit.cumulative_hazard(times)
    codes = [hazards[side].map(fit.states_.index) + 1 for side in ("from_state", "to_state")]
    moves = codes[0].astype(str) + "." + codes[1].astype(str)
    same([hazards["estimate"][moves == move] for move in case["moves"]], np.transpose(case["hazard"]))


@pytest.mark.parametrize("name", ["plain", "weighted"])
def test_the_shares_at_the_start_are_those_of_r(name):
    fit = ip.MultiState(MOVES + "1", **KNOWN).fit(HISTORIES, weights=None if name == "plain" else "w")
    same(fit.occupancy(0)["estimate"], R["occupancy"][name]["p0"])


def test_the_covariance_over_households():
    fit = ip.MultiState(MOVES + "cluster(home)", initial="a", **KNOWN).fit(HISTORIES, weights="w")
    same(fit.vcov(20), R["households"])


def test_pseudo_values_of_the_shares():
    found = ip.MultiState("Surv(start, stop, event) ~ 1", id="id").fit(myeloid()).pseudo_values([90, 365])
    same(found["pseudo"][:120], np.swapaxes(R["pseudo"]["occupancy"], 1, 2))


def cox(name, **options):
    if name == "mgus":
        return ip.MultiStateCox("Surv(etime, event) ~ age + sex", id="id", **options).fit(mgus())
    if name == "myeloid":
        return ip.MultiStateCox("Surv(start, stop, event) ~ trt", id="id", **options).fit(myeloid())
    if name in ("aged", "myeloid_weighted"):
        right, data = ("sex + hgb", aged()) if name == "aged" else ("trt + sex", myeloid())
        model = ip.MultiStateCox(f"Surv(start, stop, event) ~ {right} + cluster(clinic)", id="id")
        return model.fit(data, weights="w")
    right = {"weighted": "x + g + cluster(home)", "efron": "x + strata(g)"}.get(name, "x + g")
    options |= {"efron": {"ties": "efron"}, "shared": {"shared": "g"}}.get(name, {})
    return ip.MultiStateCox(MOVES + right, **KNOWN, **options).fit(
        HISTORIES, weights=None if name == "plain" else "w"
    )


def names_of(fit, case):
    """Turn R's x_1:2 into x_a:b."""
    for name in case["names"]:
        term, _, move = name.rpartition("_")
        ours = term + "_" + ":".join(case["states"][int(k) - 1] for k in move.split(":")) if term else name
        yield ours if ours in fit.coef_ else term


@pytest.mark.parametrize("name", R["cox"])
def test_cox_coefficients(name):
    fit, case = cox(name), R["cox"][name]
    names = list(names_of(fit, case))
    assert sorted(names) == sorted(fit.coef_.index)
    same(fit.coef_[names], case["coef"])
    same(fit.vcov("robust" if case["naive"] else "model").loc[names, names], case["var"])
    same(fit.concordance()[["estimate", "std_error"]].iloc[0], case["concordance"])
    if name in ("mgus", "myeloid", "plain"):
        same(fit.loglik_, case["loglik"][1])
        same(fit.vcov("model").loc[names, names], case["naive"] or case["var"])


@pytest.mark.parametrize(
    ("name", "new"), [("mgus", NEW_MGUS), ("myeloid", {"trt": ["A", "B"]}), ("plain", NEW)]
)
def test_predicted_occupancy(name, new):
    case = R["cox"][name]
    found = cox(name).predict_occupancy(new, case["times"], variance=False)
    same(np.reshape(found["estimate"], (2, -1, len(case["times"]))).transpose(2, 0, 1), case["occupancy"])


def test_a_formula_for_each_move_with_a_value_that_only_one_state_has():
    formulas = {"* -> *": MOVES + "x", "a -> b": "~ x + g", "b -> *": "~ x + wage", ("c", "a"): "~ h"}
    rows, case = HISTORIES.assign(wage=HISTORIES["o"].where(HISTORIES["now"] == "b")), R["by_move"]
    fit = ip.MultiStateCox(formulas, **KNOWN).fit(rows, weights="w")
    # R leaves the move out of the name of a coefficient that only one move has.
    alone = {"gv": "gv_a:b", "hq": "hq_c:a", "hr": "hr_c:a"}
    names = [alone.get(theirs, ours) for theirs, ours in zip(case["names"], names_of(fit, case), strict=True)]
    assert sorted(names) == sorted(fit.coef_.index) and fit.n_ == len(rows)
    same(fit.coef_[names], case["coef"])
    same(fit.cov_.loc[names, names], case["var"])


def test_occupancy_along_a_path():
    path = {"who": 1, "start": [8, 3, 15], "stop": [15, 8, 20], "x": [1, 0, -1], "g": list("uuv")}
    found = cox("plain").predict_occupancy(pd.DataFrame(path), [5, 8, 15, 20], id="who", initial="b")
    same(found["estimate"], R["path"])


FINE_GRAY = {
    "mgus": ("Surv(etime, event) ~ age + sex", {"cause": "pcm"}),
    "aged": ("Surv(start, stop, event) ~ sex", {"cause": "pcm"}),
    "breslow": ("Surv(stop, cause) ~ x + g", {"cause": 2, "ties": "breslow"}),
    "late": ("Surv(start, stop, cause) ~ x + g", {}),
    "counts": ("Surv(start, stop, cause) ~ x + g", {"ties": "breslow"}),
}


@pytest.mark.parametrize("name", FINE_GRAY)
def test_fine_gray_is_coxph_on_the_rows_of_finegray(name):
    (formula, options), case = FINE_GRAY[name], R["fine_gray"][name]
    model = ip.FineGray(formula, variance="model", **options)
    data, new = {"mgus": (mgus(), NEW_MGUS), "aged": (aged(), NEW_MGUS)}.get(name, (EXITS, NEW))
    fit = model.fit(data, freq_weights="k" if name == "counts" else None)
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["naive"])
    found = fit.predict_incidence(new, case["times"])
    same(found["estimate"], np.transpose(case["incidence"]))
    same(found["std_error"], np.transpose(case["std_error"]))
    if name == "counts":
        same(model.fit(EXITS, weights="k").coef_, case["coef"])


def test_fine_gray_with_strata():
    same(
        ip.FineGray("Surv(stop, cause) ~ x + h + strata(g)").fit(EXITS).coef_,
        R["fine_gray"]["strata"]["coef"],
    )


def test_fine_gray_against_crr():
    fit, case = ip.FineGray("Surv(exact, cause) ~ x + g").fit(EXITS), R["fine_gray"]["crr"]
    same(fit.coef_, case["coef"])
    # crr linearises the censoring curve as a Nelson-Aalen estimate, where ours is the exact derivative.
    same(fit.se_, np.sqrt(np.diag(case["var"])), rtol=1e-3)


@pytest.mark.parametrize(("name", "times"), [("right", "stop"), ("late", "start, stop")])
def test_fine_gray_with_effects_that_change(name, times):
    case, formula = R["fine_gray_timed"][name], f"Surv({times}, cause) ~ x + g"
    fit = ip.FineGray(formula + " + tt(x)", tt="x * log(t)", variance="model").fit(EXITS)
    same(fit.coef_, case["coef"])
    same(fit.cov_, case["naive"])
    plain = ip.FineGray(formula).fit(EXITS)
    for transform, expected in case["zph"].items():
        same(plain.ph_test(transform, variance="model").table["statistic"], expected)


def test_fine_gray_with_tt_against_crr():
    case = R["fine_gray_timed"]["crr"]
    fit = ip.FineGray("Surv(exact, cause) ~ x + g + tt(x)", tt="x * log(t)").fit(EXITS)
    same(fit.coef_, case["coef"])
    same(fit.se_, np.sqrt(np.diag(case["var"])), rtol=1e-3)
