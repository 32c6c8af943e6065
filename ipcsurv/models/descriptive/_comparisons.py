"""How much a variable differs between the groups of a Table 1: a test, and a standardised difference."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceError, VarianceWarning
from ipcsurv.models.descriptive._domains import Domains, lie_alone
from ipcsurv.models.descriptive._independence import independence_test
from ipcsurv.models.descriptive._variables import SurveyVariable
from ipcsurv.numerics import wald_p
from ipcsurv.regression import quadratic_test


def group_test(found: Domains, variable: SurveyVariable, by_rank: bool) -> tuple[float, float]:
    """Return the number of differences between the groups, and the p-value of the test that all are zero."""
    try:
        if not variable.is_factor:
            return _equal_means(found, _ranked(variable, found.sample.weights) if by_rank else variable)
        shape = 1, found.groups.n, len(variable.terms)
        cells = found.groups.codes[variable.rows] * shape[2] + variable.values
        test = independence_test("test", found.state, variable.rows, cells, shape)
        return (np.nan if test.table is None else test.table["df"].item()), test.p_value
    except (InputError, VarianceError):
        warn(
            f"{variable.name} has no test: it does not vary, has too many levels, or is known for too few "
            "people or PSUs in some group. Merge levels or groups, or describe it without test=.",
            VarianceWarning,
        )
        return np.nan, np.nan


def _ranked(variable: SurveyVariable, weights: Floats) -> SurveyVariable:
    """Replace each value by its estimated mid-rank in the population."""
    codes = np.unique(variable.values, return_inverse=True)[1]
    tied = np.bincount(codes, weights[variable.rows])
    return replace(variable, values=((np.cumsum(tied) - tied / 2) / tied.sum())[codes])


def _equal_means(found: Domains, variable: SurveyVariable) -> tuple[float, float]:
    entries, state = found.entries([variable]), found.state
    present = np.flatnonzero(entries.known)
    means, n, q = entries.ratios.take(present), entries.known[present], len(present) - 1
    if not q or (n < 2).any() or not np.ptp(variable.values) or lie_alone(means, state).any():
        raise VarianceError("There is nothing to test with.")
    covariance, matrix = state.covariance(means), np.c_[-np.ones(q), np.eye(q)]
    df = state.test_df(means)(matrix)
    test = quadratic_test("", matrix @ means.estimate, matrix @ covariance @ matrix.T, df)
    if np.isfinite(df) or not state.engine._trusts_model(state.sample):
        return q, test.p_value
    # With no design to give degrees of freedom, small groups need Welch's.
    precisions = 1 / np.maximum(np.diag(covariance), 1e-12 * np.trace(covariance))
    noise = ((1 - precisions / precisions.sum()) ** 2 / (n - 1)).sum() / (q * (q + 2))
    return q, wald_p(test.statistic / (1 + 2 * (q - 1) * noise), q, 1 / (3 * noise))


def standardised_difference(estimates: Floats, sds: Floats, is_factor: bool) -> float:
    """Return the distance between two groups in standard deviations, averaged over all the pairs of groups.

    The arrays are groups by terms. A factor's distance is Mahalanobis's, over all its levels at once.
    """
    distances = []
    for pair in map(list, combinations(np.flatnonzero(np.isfinite(estimates[:, 0])), 2)):
        both = estimates[pair]
        spread = np.diag(both.mean(axis=0)) - both.T @ both / 2 if is_factor else (sds[pair] ** 2).mean()
        if np.isnan(spread).any():
            return np.nan
        gap, inverse = both[1] - both[0], np.linalg.pinv(np.atleast_2d(spread), 1e-12, hermitian=True)
        # Groups that differ where neither varies are infinitely far apart.
        apart = not np.allclose(np.atleast_2d(spread) @ inverse @ gap, gap, atol=1e-9 * np.abs(both).max())
        distances.append(np.inf if apart else np.sqrt(abs(gap @ inverse @ gap)))
    return float(np.mean(distances)) if distances else np.nan
