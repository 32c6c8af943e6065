"""Gray's test, pseudo-values, covariances and the variants of the curve, against R."""

import numpy as np
import pytest

import ipcsurv as ip
from ipcsurv.variance import ModelBased
from tests.fixtures.core.cases import same
from tests.fixtures.multistate.cases import EXITS, R, mgus


@pytest.mark.parametrize(
    ("name", "formula", "rho"),
    [
        ("mgus", "Surv(etime, event) ~ sex", 0),
        ("untied", "Surv(exact, cause) ~ h", 0),
        ("tied", "Surv(stop, cause) ~ h", 0),
        ("rho", "Surv(stop, cause) ~ h", 1),
        ("strata", "Surv(stop, cause) ~ h + strata(g)", 0.5),
    ],
)
def test_gray(name, formula, rho):
    found = ip.CumulativeIncidence(formula).fit(mgus() if name == "mgus" else EXITS).gray_test(rho=rho)
    same(found[["statistic", "p_value", "df"]], R["gray"][name])


@pytest.mark.parametrize("name", ["survival", "groups", "rmst", "cumulative_hazard"])
def test_pseudo_values(name):
    fit = ip.KaplanMeier("Surv(stop, cause > 0) ~ " + ("g" if name == "groups" else "1")).fit(EXITS)
    same(fit.pseudo_values([3, 9], type=None if name == "groups" else name)["pseudo"][:24], R["pseudo"][name])


def test_pseudo_values_of_incidence():
    found = ip.CumulativeIncidence("Surv(stop, cause) ~ 1").fit(EXITS).pseudo_values([3, 9])
    same(found["pseudo"][:48], np.array(R["pseudo"]["incidence"])[:, :, 1:].swapaxes(1, 2))


def test_the_covariance_of_a_curve():
    fit = ip.KaplanMeier("Surv(start, stop, cause > 0) ~ cluster(home)").fit(EXITS, weights="w")
    same(fit.vcov([3, 6, 9]), R["covariance"])


@pytest.mark.parametrize("case", R["variants"], ids=lambda c: f"{c['stype']}-{c['ctype']}-{c['weights']}")
def test_stype_and_ctype(case):
    options = {
        "method": ["product-limit", "exponential"][case["stype"] - 1],
        "ties": ["breslow", "efron"][case["ctype"] - 1],
    }
    variance = "robust" if case["weights"] == "w" else ModelBased(rescale=False)
    model = ip.KaplanMeier("Surv(start, stop, cause > 0) ~ g", variance=variance, **options)
    fit = model.fit(EXITS, weights=None if case["weights"] == "none" else case["weights"])
    curve, hazard = fit.survival([3, 9]), fit.cumulative_hazard([3, 9])
    same(curve["estimate"], case["estimate"])
    same(hazard["estimate"], case["hazard"])
    same(hazard["std_error"], case["hazard_error"])
    if case["weights"] != "w" or case["stype"] == case["ctype"]:
        same(curve["std_error"], case["std_error"])
    elif case["stype"] == 2:
        # A documented difference: R's robust error is that of the hazard here, and not of survival.
        same(curve["std_error"] / curve["estimate"], case["std_error"])
    else:
        # And here R multiplies it by survival once too often.
        same(curve["std_error"] * curve["estimate"], case["std_error"])


def test_grays_variance_stays_positive_when_a_group_is_exhausted_among_ties():
    """R's correction for ties turns negative on such data, and with it the statistic."""
    rng, group = np.random.default_rng(0), np.arange(6000) % 2
    time = np.ceil(100 * rng.exponential(np.exp(-3 * (group + 0.3 * rng.normal(size=6000)))))
    data = {"time": time, "cause": 1 + (rng.random(6000) < 0.1), "group": group}
    data["cause"][:6] = 0
    assert ip.CumulativeIncidence("Surv(time, cause) ~ group").fit(data).gray_test(1).p_value < 0.001
