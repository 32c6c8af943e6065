"""The coverage of ModelBasedCDF's intervals, in the simulated model of its paper."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from tests.studies import _population as shared
from tests.studies._population import ESTIMATORS, QUARTILES, SIGMAS, Cell, with_truth
from tests.studies.harness import Harness, csv_table, number, percent

LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
POINTS = np.array([1.5, 2.5, 3.5])
REPORTS = {
    "quantile": "The three quartiles",
    "conditional_median": "The conditional median at x = 1.5, 2.5 and 3.5",
    "conditional_cdf": "Beran's distribution at those x and the median time",
}


def analyse(cell, drawn):
    model, q = shared.fit_for_intervals(drawn.sample, drawn.population), list(QUARTILES.values())
    # Given x, the duration is Weibull.
    times, scale, sigma = cell.quantiles(LEVELS), np.exp(-3 + 0.2 * POINTS), SIGMAS[cell.covariate]
    middle, both, truth = times[LEVELS.index(0.5)], model.bootstrap(times), drawn.true_cdf(times)
    reports = {name: (both[both.estimator == name], truth) for name in ESTIMATORS} | {
        "band": (model.cdf(times, band="simultaneous"), truth),
        "quantile": (model.quantile(q), drawn.true_quantile(q)),
        "conditional_median": (model.conditional_median(POINTS), scale * np.log(2) ** sigma),
        "conditional_cdf": (
            model.conditional_cdf(middle, POINTS),
            -np.expm1(-((middle / scale) ** (1 / sigma))),
        ),
    }
    parts = [with_truth(*pair) for pair in reports.values()]
    sizes = [len(part["truth"]) for part in parts]
    keys = {"report": np.repeat(list(reports), sizes), "point": np.concatenate([*map(np.arange, sizes)])}
    return pd.DataFrame(keys | {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def distribution_rows(cell, study):
    for estimator, label in ESTIMATORS.items():
        table, point = study.table.loc[estimator], LEVELS.index(0.5)
        draws = study.results[(study.results.report == estimator) & (study.results.point == point)]
        width = number((draws.conf_high - draws.conf_low).mean(), 3)
        calibration = number(table.mean_std_error[point] / table.sd[point], 2)
        yield [*cell.labels, label, *map(percent, table.coverage), width, calibration]


def other_row(cell, study):
    band = study.results[study.results.report == "band"]
    whole = band.truth.between(band.conf_low, band.conf_high).groupby(band["sample"]).all().mean()
    return [
        *cell.labels,
        *(", ".join(map(percent, study.table.coverage[name])) for name in REPORTS),
        percent(whole),
    ]


def main():
    harness, rows, others = Harness("model_based_coverage", __doc__, samples=1000), [], []
    for seed, (covariate, censoring) in enumerate(product(reversed(SIGMAS), (0.5, 0.25, 0.0))):
        cell = Cell(covariate, 40, censoring)
        study = harness.run(cell.generate, partial(analyse, cell), seed=seed)
        rows += distribution_rows(cell, study)
        others.append(other_row(cell, study))
    keys, size = ["Covariate", "n", "Censored"], f"{harness.samples:,} simulated populations a row"
    harness.write(
        csv_table(
            f"Coverage (%) of 95% intervals for the distribution, by its true level; {size}",
            [*keys, "Estimator", *map(str, LEVELS), "Width at 0.5", "SE / SD at 0.5"],
            rows,
        ),
        csv_table(
            f"Coverage (%) of the other reports' 95% intervals; {size}",
            [*keys, *REPORTS.values(), "The band at all seven levels"],
            others,
        ),
    )


if __name__ == "__main__":
    main()
