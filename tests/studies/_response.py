"""Clustered panels for the studies of dropout weights, with the true values of a very large one."""

from functools import cache

import numpy as np
import pandas as pd

import ipcsurv as ip

N_WAVES, N_STRATA = 6, 10
TIMES = [2.0, 4.0]


def population(rng, n_psus=60, size=20):
    """Draw people with one spell from time 0, and their health at the interviews at times 0 to 5.

    The rate of ending depends on a fixed trait ``u``, on the health at the last interview, and on the PSU.
    """
    n = n_psus * size
    psu = np.repeat(np.arange(n_psus), size)
    stratum = psu % N_STRATA
    u, ill = (rng.random(n) < 0.3 + 0.04 * stratum) * 1, np.zeros((N_WAVES, n), dtype=int)
    ill[0] = rng.random(n) < 0.4
    for t in range(1, N_WAVES):
        ill[t] = np.where(rng.random(n) < 0.85, ill[t - 1], rng.random(n) < 0.4)
    rates = 0.1 * np.exp(0.7 * u + 0.9 * ill[:-1] + rng.normal(0, 0.25, n_psus)[psu])
    waits = rng.exponential(1 / rates)
    end = np.where(waits < 1, np.arange(N_WAVES - 1)[:, None] + waits, np.inf).min(axis=0)
    weight = (1 + 0.15 * stratum) * rng.uniform(0.7, 1.3, n)
    people = {"id": np.arange(n), "psu": psu, "stratum": stratum, "weight": weight, "u": u, "end": end}
    return pd.DataFrame(people), ill


def complete(people):
    """Describe each spell as a panel with no losses would."""
    end, last = people["end"], N_WAVES - 1.0
    return people.assign(
        start=0.0,
        stop=end.clip(upper=last),
        event=end < last,
        left=np.floor(end.clip(upper=last)),
        right=np.ceil(end),
    )


COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
CURVE, COX = "Surv(start, stop, event) ~ 1", "Surv(start, stop, event) ~ u"
CURVE_NAMES = [f"Kaplan-Meier at {t:g}" for t in TIMES]


def curve(rows, variance="auto", **inputs):
    table = ip.KaplanMeier(CURVE, variance=variance).fit(rows, **inputs).survival(TIMES)
    return dict(zip(CURVE_NAMES, table[COLUMNS].to_numpy(), strict=True))


def _coefficient(fit):
    return [fit.coef_["u"], fit.se_["u"], *fit.conf_int().loc["u"]]


def cox(rows, variance="auto", **inputs):
    return {"Cox coefficient": _coefficient(ip.CoxPH(COX, variance=variance).fit(rows, **inputs))}


def aft(intervals, variance="auto", **inputs):
    fit = ip.AFT("Interval(left, right) ~ u", variance=variance).fit(intervals, **inputs)
    return {"Interval AFT coefficient": _coefficient(fit)}


@cache
def truth():
    everyone = complete(population(np.random.default_rng(2**31), 50_000, 20)[0])
    found = [estimate(everyone, False, weights="weight") for estimate in (curve, cox, aft)]
    return {name: values[0] for part in found for name, values in part.items()}


def against_truth(methods, true=None):
    """Lay out each method's quantities as a study reads them."""
    true = true or truth()
    lines = [[m, name, true[name], *values] for m, found in methods.items() for name, values in found.items()]
    return pd.DataFrame(lines, columns=["method", "quantity", "truth", *COLUMNS])
