"""Bias and coverage of ``ModelBasedCDF`` when long durations are the likelier to be sampled.

Run as ``python -m tests.studies.model_based_informative``.
"""

import numpy as np
import pandas as pd

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

SIZE, SAMPLED, REPLICATES, BATCH = 10_000, 150, 100, 100
FORMULA, SHARES = "Surv(time, event) ~ x", np.array([0.25, 0.5, 0.75])


def generate(random_state):
    """Draw a population, and a Poisson sample whose chances triple from short durations to long."""
    rng = np.random.default_rng(random_state)
    x = rng.integers(20, 61, SIZE)
    duration, seen = 0.4 * x + rng.gamma(4, 2, SIZE), rng.uniform(10, 100, SIZE)
    chance = 1 + 2 / (1 + np.exp((24 - duration) / 3))
    chance *= SAMPLED / chance.sum()
    columns = {"x": x, "time": np.minimum(duration, seen), "event": duration <= seen, "weight": 1 / chance}
    population = pd.DataFrame(columns)
    sample = population[rng.random(SIZE) < chance]
    return (
        sample,
        population[["x"]],
        np.quantile(duration, SHARES, method="inverted_cdf"),
        rng.integers(2**31),
    )


def analyse(drawn):
    sample, population, quartiles, seed = drawn
    engine = ip.variance.Replicate("bootstrap", n=REPLICATES, random_state=int(seed))
    design = ip.SurveyDesign(sample, weights="weight")
    fit = ip.ModelBasedCDF(FORMULA, variance=engine).fit(design=design, population=population)
    blind = ip.ModelBasedCDF(FORMULA, bandwidth=fit.bandwidth_, variance=False)
    tables = {
        "Weighted model": fit.cdf(quartiles),
        "Weighted Kaplan-Meier": fit.cdf(quartiles, estimator="kaplan_meier", variance=False),
        "Weights ignored": blind.fit(sample, population=population).cdf(quartiles),
    }
    parts = {name: table.drop(columns="time").assign(truth=SHARES) for name, table in tables.items()}
    return pd.concat({name: part.set_axis(SHARES) for name, part in parts.items()}, names=["method", "share"])


def main():
    harness, rows = Harness("model_based_informative", __doc__, samples=1000), []
    seeds = range(harness.samples // BATCH)
    results = pd.concat([harness.run(generate, analyse, seed=seed, samples=BATCH).results for seed in seeds])
    for (method, share), part in results.groupby(["method", "share"], sort=False):
        error = part["estimate"] - share
        row = [
            method,
            share,
            number(error.mean()),
            number(error.std()),
            number(error.mean() / error.std(), 2),
        ]
        if part["std_error"].notna().all():
            covered = ((part["conf_low"] <= share) & (share <= part["conf_high"])).mean()
            row += [number(part["std_error"].mean() / error.std(), 2), percent(covered, COVERAGE_TARGET)]
        rows.append(row)
    title = f"The distribution at the population's quartiles, in {harness.samples:,} informative samples"
    header = ["Estimator", "Truth", "Bias", "SD", "Bias over SD", "SE over SD", "% coverage"]
    harness.write(csv_table(title, header, rows))


if __name__ == "__main__":
    main()
