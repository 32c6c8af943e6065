"""The coverage of standardised differences and ratios, with 50 PSUs and dropout that depends on the spell.

Run as ``python -m tests.studies.standardized``.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special

import ipcsurv as ip
from tests.studies.harness import (
    COVERAGE_TARGET,
    Harness,
    clustered_design,
    csv_table,
    fit_dropout,
    number,
    percent,
    split,
)

TIMES, TAU = np.array([13.0, 26.0, 52.0]), 52.0
SHAPE, SCALE, MEAN_GAP, END = 1.2, 45.0, 150.0, 312.0
QUANTITIES = [
    *(f"Difference at {time:g} weeks" for time in TIMES),
    f"Difference in the mean to {TAU:g} weeks",
    "Ratio at 26 weeks",
    "Women at 26 weeks",
]


@cache
def truth(people=200_000):
    """Average the true curves over the spells that a population with no dropout begins.

    People with a high rate have more spells, and their number is simulated at each node of a quadrature.
    """
    x1, weights = special.roots_hermitenorm(15)
    rates, rng = np.exp(0.4 * x1 + 0.3 * np.arange(2)[:, None]), np.random.default_rng(0)
    gaps, lengths = rng.exponential(MEAN_GAP, (people, 14)), SCALE * rng.weibull(SHAPE, (people, 14))
    worked, jobless = gaps.cumsum(axis=1), lengths.cumsum(axis=1) - lengths
    spells = [[(worked + jobless / rate ** (1 / SHAPE) < END).sum() for rate in row] for row in rates]
    shares = weights * np.sum(spells, axis=0)

    def survival(times):
        return np.exp(-((times / SCALE) ** SHAPE)[:, None, None] * rates) @ (shares / shares.sum())

    nodes, widths = special.roots_legendre(200)
    curves, areas = survival(TIMES), TAU / 2 * widths @ survival(TAU * (nodes + 1) / 2)
    return [*np.diff(curves).ravel(), areas[1] - areas[0], curves[1, 1] / curves[1, 0], curves[1, 0]]


def report(fit, everything):
    tables = [fit.standardize("sex", TIMES, contrast="difference")]
    if everything:
        tables += [
            fit.standardize("sex", tau=TAU, contrast="difference"),
            fit.standardize("sex", 26, contrast="ratio"),
            fit.standardize("sex", 26, at="F"),
        ]
    table = pd.concat(tables)[["estimate", "std_error", "conf_low", "conf_high"]]
    return table.assign(truth=truth()[: len(table)]).set_axis(QUANTITIES[: len(table)])


def generate(random_state):
    return ip.simulate.clustered_panel(random_state=random_state)


def analyse(panel):
    inputs = {
        "design": clustered_design(panel.persons),
        "dropout": fit_dropout(panel, "dropout ~ x2 + jstat"),
    }
    formula, rows = "Surv(start, stop, event) ~ x1 + sex", split(panel)
    fits = {"Cox": ip.CoxPH(formula), "Weibull": ip.AFT(formula)}
    tables = {name: report(model.fit(rows, **inputs), name == "Cox") for name, model in fits.items()}
    return pd.concat(tables, names=["model", "quantity"])


def main():
    harness = Harness("standardized", __doc__, samples=1000)
    table = harness.run(generate, analyse, seed=0).table
    rows = [
        [
            *(model, quantity, number(row.truth), number(row.bias), number(row.sd)),
            *(number(row.mean_std_error / row.sd, 2), percent(row.coverage, COVERAGE_TARGET)),
        ]
        for (model, quantity), row in table.iterrows()
    ]
    header = ["Model", "Quantity", "Truth", "Bias", "SD", "Mean SE over SD", "% coverage"]
    harness.write(csv_table("Men against women, standardised over all spells", header, rows))


if __name__ == "__main__":
    main()
