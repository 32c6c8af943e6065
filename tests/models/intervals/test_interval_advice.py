"""The remedy in each message of the interval-censored, parametric and population estimators works."""

import numpy as np
import pandas as pd
import pytest

import ipcsurv as ip
from ipcsurv.exceptions import InputError

_rng = np.random.default_rng(0)
_t1, _t2 = _rng.exponential(4, 120), _rng.exponential(6, 120)
DATA = pd.DataFrame(
    {"t1": _t1, "t2": _t2, "x": _rng.normal(size=120), "g": list("abc") * 40, "h": [0, 1] * 60}
)
for _k in "12":
    DATA[f"l{_k}"] = np.minimum(np.floor(DATA[f"t{_k}"]), 12)
    DATA[f"r{_k}"] = (DATA[f"l{_k}"] + 1).where(DATA[f"t{_k}"] < 12)
ONE, TWO = "Interval(l1, r1) ~ 1", "Interval(l1, r1) + Interval(l2, r2) ~ 1"


def fit(kind, formula, data=DATA, subset=None, **options):
    extra = {"population": data} if kind is ip.ModelBasedCDF else {}
    return lambda: kind(formula, **options).fit(data, subset=subset, **extra)


CASES = {
    "Widen support=": (
        fit(ip.IntervalDensity, ONE, support=(0, 8)),
        fit(ip.IntervalDensity, ONE, support=(0, 30)),
        fit(ip.IntervalDensity, ONE, support=(0, 8), subset="r1 <= 8"),
    ),
    "finite low end": (
        fit(ip.IntervalDensity, "Interval(ifelse(l1 > 0, l1, NA), r1) ~ 1", support=(None, None)),
        fit(ip.IntervalDensity, "Interval(ifelse(l1 > 0, l1, NA), r1) ~ 1", support=(0, None)),
    ),
    "Leave grid_size out": (fit(ip.IntervalDensity, ONE, grid_size=4), fit(ip.IntervalDensity, ONE)),
    "Give bandwidth= as a number": (
        fit(ip.IntervalDensity, "Surv(0 * t1 + 2) ~ 1"),
        fit(ip.IntervalDensity, "Surv(0 * t1 + 2) ~ 1", bandwidth=1),
    ),
    "Use KaplanMeier or AFT": (
        fit(ip.IntervalDensity, "Surv(h * t1 / 2, t1, x > 0) ~ 1"),
        fit(ip.KaplanMeier, "Surv(h * t1 / 2, t1, x > 0) ~ 1"),
        fit(ip.AFT, "Surv(h * t1 / 2, t1, x > 0) ~ 1"),
    ),
    "Leave those rows out with subset=": (
        fit(ip.TriggeringModel, TWO, window=10),
        fit(ip.TriggeringModel, TWO, window=10, subset="r1 <= 10 & r2 <= 10"),
    ),
    "Enter the variable as a factor": (
        fit(ip.TriggeringModel, TWO + " + strata(g)"),
        fit(ip.TriggeringModel, TWO + " + factor(g)"),
    ),
    "use dist='weibull'": (
        fit(ip.AFT, "Surv(t1) ~ x", dist="exponential", scale=2),
        fit(ip.AFT, "Surv(t1) ~ x", dist="weibull", scale=2),
    ),
    "estimate the scales": (
        fit(ip.AFT, "Surv(t1) ~ strata(g)", dist="exponential"),
        fit(ip.AFT, "Surv(t1) ~ strata(g)", dist="weibull"),
    ),
    "rounded down": (
        fit(ip.AFT, "Surv(l1) ~ x"),
        fit(ip.AFT, "Interval(l1, l1 + 1) ~ x"),
        fit(ip.AFT, "Surv(l1) ~ x", subset="l1 > 0"),
        fit(ip.CoxPH, "Surv(l1) ~ x"),
    ),
    "Use fewer cuts": (
        fit(ip.PiecewiseExponential, "Surv(t1) ~ x", cuts=[2, 500]),
        fit(ip.PiecewiseExponential, "Surv(t1) ~ x", cuts=[2]),
    ),
    "merge it with another": (
        fit(ip.PiecewiseExponential, "Surv(t1, g != 'c') ~ strata(g)", cuts=[2]),
        fit(ip.PiecewiseExponential, "Surv(t1, g != 'c') ~ strata(g == 'a')", cuts=[2]),
    ),
    "make the group the auxiliary": (
        fit(ip.ModelBasedCDF, "Surv(t1) ~ x + strata(h)"),
        fit(ip.ModelBasedCDF, "Surv(t1) ~ factor(h)"),
    ),
}


@pytest.mark.parametrize("advice", CASES)
def test_the_advice_works(advice):
    mistake, *remedies = CASES[advice]
    with pytest.raises((InputError, Warning), match=advice):
        mistake()
    for remedy in remedies:
        assert not remedy().warnings_
