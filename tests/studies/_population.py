"""What the studies of ModelBasedCDF share."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import ipcsurv as ip
from ipcsurv.models.population._beran import beran, smoothed_medians
from ipcsurv.models.population._beran_bandwidths import candidates, common_reach, evenly
from ipcsurv.models.population._prediction import MedianCurve, predict
from tests.studies.harness import number

SIGMAS = {"weak": 0.5, "strong": 0.1}
QUARTILES = {"Q1": 0.25, "Q2": 0.5, "Q3": 0.75}
METHODS = ("Kaplan-Meier", "Oracle", "Cross-validation")
ESTIMATORS = {"model": "Model-based", "kaplan_meier": "Kaplan-Meier"}
#: A twentieth of the default, so that the bootstrap can be repeated on thousands of samples.
BOOTSTRAP = {"n_populations": 5, "n_samples": 5}


class Cell(NamedTuple):
    """One setting of the paper's section 5.1."""

    covariate: str
    n: int
    censoring: float
    errors: str = "minimum"

    @property
    def generate(self):
        options = {"sigma": SIGMAS[self.covariate], "censoring": self.censoring, "errors": self.errors}
        return partial(ip.simulate.auxiliary_sample, self.n, **options)

    @property
    def labels(self):
        return [self.covariate, self.n, f"{self.censoring:.0%}"]

    def quantiles(self, q):
        """Return the quantiles of the model, which are common to all its populations."""
        return _vast_population(self._replace(n=1, censoring=0.0), tuple(q))


@cache
def _vast_population(cell, q):
    return cell.generate(population_size=500_000, random_state=0).true_quantile(q)


def fit(sample, population, **options):
    model = ip.ModelBasedCDF("Surv(time, event) ~ x", progress=False, **options)
    return model.fit(sample, population=population)


def fit_for_intervals(sample, population):
    """Seed the bootstrap from the sample, so that its draws differ from one sample to the next."""
    seed = int(pd.util.hash_pandas_object(sample).sum()) % 2**32
    return fit(sample, population, random_state=seed, **BOOTSTRAP)


def oracle_bandwidth(fitted, grid, truth):
    """Pick from cross-validation's candidates by the true squared error, with a coarse median curve."""
    sample, others = fitted.sample, fitted.others
    h_time, h_x = candidates(sample)
    nodes = np.unique(np.concatenate([sample.x, others[evenly(len(others), 30)]]))
    errors = {}
    for width in h_x:
        steps = beran(sample, nodes, width).below(common_reach(sample, width))
        for h, medians in zip(h_time, smoothed_medians(steps, h_time), strict=True):
            prediction = predict(sample, MedianCurve(nodes, medians), others, fitted.size, fitted.lattice)
            errors[h, width] = np.square(prediction.cdf(grid) - truth).sum()
    return min(errors, key=errors.get)


def errors_of_methods(sample, population, true_cdf, true_quantile, grids):
    """Return each method's averaged squared error on each named grid, and its quartiles' relative errors.

    The oracle sees the truth on the first grid.
    """
    first, q = next(iter(grids.values())), np.array(list(QUARTILES.values()))
    by_cv = fit(sample, population)._population.fit
    by_oracle = fit(
        sample, population, bandwidth=oracle_bandwidth(by_cv, first, true_cdf(first))
    )._population.fit

    def estimates(method, at):
        (validated, naive), (oracle, _) = (
            getattr(each.prediction, method)(at) for each in (by_cv, by_oracle)
        )
        return np.array([naive, oracle, validated])

    squared = [
        np.square(estimates("both_cdfs", grid) - true_cdf(grid)).mean(axis=1) for grid in grids.values()
    ]
    errors = np.column_stack([*squared, estimates("both_quantiles", q) / true_quantile(q) - 1]).ravel()
    names = [*grids, *QUARTILES]
    keys = {"method": np.repeat(METHODS, len(names)), "quantity": names * len(METHODS)}
    return pd.DataFrame({**keys, "estimate": errors, "truth": 0.0})


def ratios(study, grid):
    """Write Kaplan-Meier's mean squared error over each other method's, with its Monte Carlo error."""
    rows = study.results[study.results.quantity == grid]
    naive, *others = (rows.estimate[rows.method == method].to_numpy() for method in METHODS)
    for own in others:
        ratio = naive.mean() / own.mean()
        # The delta method, on errors that are paired by sample.
        yield f"{ratio:.2f} ± {(naive - ratio * own).std(ddof=1) / own.mean() / len(own) ** 0.5:.2f}"


def quartile_errors(study, quartile):
    """Write each method's relative bias and root mean squared error."""
    rows = (study.table.loc[method, quartile] for method in METHODS)
    return [bias_and_root_mse(row.bias, row.rmse) for row in rows]


def bias_and_root_mse(bias, root):
    return f"{number(bias, 3)} ({number(root, 3)})"


def with_truth(table, truth):
    """Return a report's columns. Rounding must not make a miss of a tie, and a missing limit is no limit."""
    columns = {name: table[name].to_numpy() for name in ("estimate", "std_error", "conf_low", "conf_high")}
    low, high = columns["conf_low"] - 1e-9, np.nan_to_num(columns["conf_high"], nan=np.inf) + 1e-9
    return columns | {"truth": np.resize(truth, len(table)), "conf_low": low, "conf_high": high}
