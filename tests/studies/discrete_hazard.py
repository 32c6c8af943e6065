"""Bias and coverage of DiscreteHazard in clustered, weighted panels whose dropout follows the outcome."""

from functools import partial

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import (
    COVERAGE_TARGET,
    Harness,
    clustered_design,
    csv_table,
    fit_dropout,
    number,
    percent,
)

WEEKS, PERIODS, N_PSUS, PSU_SIZE = 4, np.array([3, 8, 16]), 100, 10
FORMULA, PERSON = "Surv(start, stop, event) ~ x1 + sex", {"x1": [0.0], "sex": ["F"]}
NAMES = ["x1", "sexM", *(f"Survival to period {t}" for t in PERIODS), "Hazard in period 8"]


def survival(periods):
    """The spells are Weibull at these covariates, so their grouped times follow the cloglog model exactly."""
    return np.exp(-((WEEKS * periods / 45) ** 1.2))


def in_periods(panel):
    """Move each spell's beginning to the next period's, and round its length up."""
    spells, interviews = panel.spells, np.array(panel.interviews) // WEEKS
    lost = panel.waves.query("dropout == 1").set_index("id")["wave"]
    seen = interviews[spells["id"].map(lost).fillna(len(interviews)).to_numpy(dtype=int) - 1]
    begin = np.ceil(spells["begin"] / WEEKS)
    end = begin + np.ceil((spells["end"] - spells["begin"]) / WEEKS)
    spells = spells.assign(begin=begin, end=np.minimum(end, seen), ended=spells["ended"] * (end <= seen))
    return ip.split_spells(
        spells[begin < seen], begin="begin", end="end", event="ended", interviews=interviews
    )


def analyse(panel):
    rows, design = in_periods(panel), clustered_design(panel.persons)
    dropout = fit_dropout(panel, "dropout ~ x2 + jstat")
    fits = {
        "adjusted": ip.DiscreteHazard(FORMULA).fit(rows, design=design, dropout=dropout),
        "unadjusted": ip.DiscreteHazard(FORMULA, variance=False).fit(rows, design=design),
    }
    truth = [*panel.true_coef, *survival(PERIODS), 1 - survival(8) / survival(7)]
    columns, values = ["estimate", "std_error", "conf_low", "conf_high"], []
    for fit in fits.values():
        values.append(np.column_stack([fit.coef_, fit.se_, fit.conf_int()]))
        values += [
            table[columns] for table in (fit.predict_survival(PERSON, PERIODS), fit.baseline_hazard(8))
        ]
    index = pd.MultiIndex.from_product([fits, NAMES], names=["weights", "quantity"])
    return pd.DataFrame(np.vstack(values), index, columns).assign(truth=truth * len(fits))


def main():
    harness = Harness("discrete_hazard", __doc__, samples=1000)
    table = harness.run(
        partial(ip.simulate.clustered_panel, N_PSUS, psu_size=PSU_SIZE), analyse, seed=0
    ).table
    rows = []
    for name in NAMES:
        ours, naive = table.loc["adjusted", name], table.loc["unadjusted", name]
        ratios = (number(value / ours.sd, 2) for value in (ours.bias, ours.mean_std_error))
        rows.append(
            [name, *ratios, percent(ours.coverage, COVERAGE_TARGET), number(naive.bias / naive.sd, 2)]
        )
    header = ["Estimate", "Bias / SD", "Mean SE / SD", "% coverage", "Bias / SD without dropout weights"]
    title = f"{harness.samples:,} simulated panels of {N_PSUS} PSUs and {N_PSUS * PSU_SIZE:,} people"
    harness.write(csv_table(title, header, rows))


if __name__ == "__main__":
    main()
