"""Rules for combining estimates and tests over imputed files."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.numerics import divide, invert, wald_p


@dataclass(frozen=True)
class Combined:
    """Pooled estimates. ``fmi`` is the fraction of information that is missing."""

    estimate: Floats
    std_error: Floats
    df: Floats
    fmi: Floats


@dataclass(frozen=True)
class CombinedTest:
    """A pooled test: F on ``df`` and ``df_denominator`` degrees of freedom."""

    statistic: float
    df: float
    df_denominator: float

    @property
    def p_value(self) -> float:
        return wald_p(self.statistic * self.df, self.df, self.df_denominator)


def rubin(estimates: Floats, std_errors: Floats, complete_df: Floats) -> Combined:
    """Combine files by estimates: Rubin (1987, section 3.3), with the df of Barnard and Rubin (1999)."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = (std_errors**2).mean(axis=0) + between
    share = np.where(np.isnan(total), np.nan, divide(between, total))
    df = _degrees_of_freedom(share**2 / (m - 1), share, complete_df)
    return Combined(estimates.mean(axis=0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def _degrees_of_freedom(reciprocal: Floats, share: Floats, complete_df: Floats) -> Floats:
    """Lower the large-sample df, given by their reciprocal, for a finite sample."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = np.where(
            np.isinf(complete_df), np.inf, complete_df * (1 - 2 / (complete_df + 3)) * (1 - share)
        )
        return 1 / (reciprocal + 1 / observed)


def wald(deviations: Floats, covariances: Floats, complete_df: float) -> CombinedTest:
    """Test that ``deviations``, files by constraints, centre on zero: Li, Raghunathan and Rubin (1991)."""
    (m, q), mean = deviations.shape, deviations.mean(axis=0)
    precision = invert(covariances.mean(axis=0))
    increase = (1 + 1 / m) * np.trace(np.atleast_2d(np.cov(deviations.T)) @ precision) / q
    share, t = increase / (1 + increase), q * (m - 1)
    with np.errstate(divide="ignore"):
        large = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2 if t > 4 else t * (1 + 1 / q) / (2 * share**2)
    # With few PSUs the covariance is noisy in every file, which Korn and Graubard's adjustment allows for.
    kept = 1.0 if np.isinf(complete_df) else (complete_df - q + 1) / complete_df
    df = _degrees_of_freedom(1 / large, share, np.asarray(complete_df * kept))
    return CombinedTest(float(kept * mean @ precision @ mean / (q * (1 + increase))), q, float(df))


def chi_squared(statistics: Floats, q: float) -> CombinedTest:
    """Combine chi-squared statistics on ``q`` df: Li, Meng, Raghunathan and Rubin (1991)."""
    m = len(statistics)
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    statistic = (statistics.mean() / q - (m + 1) / (m - 1) * increase) / (1 + increase)
    with np.errstate(divide="ignore", over="ignore"):
        df = q ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2
    return CombinedTest(float(np.maximum(statistic, 0.0)), float(q), float(df))


def as_chi_squared(statistics: Floats, p_values: Floats, q: float, are_f: bool) -> Floats:
    """Return chi-squared statistics as they are, and for F statistics those with the same p-values."""
    return np.where(p_values > 0, special.chdtri(q, p_values), statistics * q) if are_f else statistics
