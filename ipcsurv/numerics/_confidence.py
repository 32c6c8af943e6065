"""Confidence limits and tail probabilities. Infinite degrees of freedom give the normal and chi-squared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Floats, Ints

CONF_TYPES = ("log-log", "log", "plain", "logit", "arcsin")
# A p-value that underflows is given as this, and never as zero.
_SMALLEST = np.finfo(float).tiny


@dataclass(frozen=True)
class Uncertainty:
    """Each estimate's standard error, its degrees of freedom, and the pointwise level of its interval."""

    std_error: Floats
    df: Floats
    level: Floats | float

    @property
    def critical(self) -> Floats:
        """The multiple of each standard error in its interval."""
        df, level = np.broadcast_arrays(self.df, self.level)
        # Inverting t is slow, and neighbours mostly share their value.
        fresh = np.r_[True, (df[1:] != df[:-1]) | (level[1:] != level[:-1])][: len(df)]
        df, upper = df[fresh], (1 + level[fresh]) / 2
        values = np.where(np.isinf(df), special.ndtri(upper), special.stdtrit(np.minimum(df, 1e9), upper))
        return values[np.cumsum(fresh) - 1]

    def p_values(self, estimate: Floats) -> Floats:
        """Return the two-sided p-value of each estimate against zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return two_sided_p(estimate / self.std_error, self.df)


def standard_errors(covariance: Floats) -> Floats:
    """Return the roots of the diagonal. A variance that rounding made negative counts as zero."""
    return np.sqrt(np.maximum(covariance.diagonal(), 0.0))


def critical_value(level: float, df: float) -> float:
    """Return the multiple of the standard error in a two-sided interval."""
    upper = (1 + level) / 2
    return float(special.ndtri(upper) if np.isinf(df) else special.stdtrit(df, upper))


def two_sided_p(statistic: Floats, df: Floats | float) -> Floats:
    """Return the p-value of a z or t statistic."""
    low = -np.abs(statistic)
    return np.maximum(2 * np.where(np.isinf(df), special.ndtr(low), special.stdtr(df, low)), _SMALLEST)


def wald_p(chi_squared: float, n_constraints: float, df: float) -> float:
    """Return the p-value of a quadratic form, against chi-squared or, once divided, against F."""
    if np.isinf(df):
        return float(np.maximum(special.chdtrc(n_constraints, chi_squared), _SMALLEST))
    return float(np.maximum(special.fdtrc(n_constraints, df, chi_squared / n_constraints), _SMALLEST))


def limits(estimate: Floats, margin: Floats, scale: str) -> tuple[Floats, Floats]:
    """Carry ``estimate +- margin`` to another scale by the delta method, and bring the limits back.

    ``"linear"`` is for any number, ``"positive"`` is the log scale for a rate, and ``CONF_TYPES`` are for a
    probability. No margin gives an interval of no width.
    """
    both = np.array([[-1.0], [1.0]]) * margin
    with np.errstate(all="ignore"):
        if scale in ("linear", "plain"):
            ends = estimate + both
        elif scale in ("positive", "log"):
            ends = estimate * np.exp(both / estimate)
        elif scale == "log-log":
            ends = estimate ** np.exp(both / (estimate * np.log(estimate)))
        elif scale == "logit":
            ends = special.expit(special.logit(estimate) + both / (estimate * (1 - estimate)))
        else:
            angle = np.arcsin(np.sqrt(estimate)) + both / (2 * np.sqrt(estimate * (1 - estimate)))
            ends = np.sin(np.clip(angle, 0, np.pi / 2)) ** 2
    # A probability of 0 or 1 has no room on these scales, and its margin is only rounding error.
    certain = (scale in CONF_TYPES) & ((estimate == 0) | (estimate == 1)) & (margin < 1e-6)
    ends = np.where((margin == 0) | certain, estimate, ends)
    low, high = np.clip(ends, 0, 1) if scale in CONF_TYPES else ends
    return low, high


def monotone_limits(
    outer: tuple[Floats, Floats], inner: tuple[Floats, Floats], curves: Sequence[Ints]
) -> tuple[Floats, Floats]:
    """Tighten the ``outer`` limits as far as the ``inner``, where each curve's entries are known to rise.

    A value is at least any earlier lower limit, and at most any later upper one.
    """
    low, high = (ends.copy() for ends in outer)
    for curve in curves:
        raised, lowered = np.fmax.accumulate(low[curve]), np.fmin.accumulate(high[curve][::-1])[::-1]
        low[curve] = np.maximum(low[curve], np.minimum(raised, inner[0][curve]))
        high[curve] = np.minimum(high[curve], np.maximum(lowered, inner[1][curve]))
    return low, high
