"""The levels of Turnbull curves as the engines see them, and the tables read from their bands."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._turnbull_curves import IntervalCurve
from ipcsurv.variance._contract import Statistic


class Levels(Statistic):
    """The survival at chosen borders of each curve, or at all of them."""

    def __init__(self, curves: Sequence[IntervalCurve], borders: Sequence[Ints] | None = None) -> None:
        borders = [np.arange(len(curve.levels)) for curve in curves] if borders is None else borders
        self._parts = list(zip(curves, borders, strict=True))
        self.estimate = np.concatenate([curve.levels[at] for curve, at in self._parts])

    def reestimate(self, weights: Floats) -> Floats:
        columns = np.ascontiguousarray(weights.T)
        return np.array([np.concatenate([c.relevel(w)[at] for c, at in self._parts]) for w in columns])


@dataclass(frozen=True)
class Band:
    """A curve with the standard error and confidence limits at each border, or NaN if not asked for."""

    curve: IntervalCurve
    std_error: Floats
    low: Floats
    high: Floats

    def survival(self, times: Floats, before: bool, extend: bool) -> dict[str, Floats]:
        """Where the curve is undefined, the confidence limits enclose those of all its possible values."""
        upper, lower = self.curve.borders(times, before)
        if extend and np.isinf(self.curve.right[-1]):
            last = len(self.curve.right) - 1
            upper, lower = np.minimum(upper, last), np.minimum(lower, last)
        levels, defined = self.curve.levels, upper == lower
        return {
            "estimate": np.where(defined, levels[upper], np.nan),
            "std_error": np.where(defined, self.std_error[upper], np.nan),
            "conf_low": self.low[lower],
            "conf_high": self.high[upper],
            "at_least": levels[lower],
            "at_most": levels[upper],
        }

    def quantiles(self, shares: Floats, critical: float) -> dict[str, Floats]:
        """The limits are the first and the last time at which the band can cross."""
        curve = self.curve
        left, right = np.append(curve.left, np.nan), np.append(curve.right, np.nan)
        first, last = curve.crossing(curve.levels, shares)
        first, last = np.minimum(first, len(curve.left) - 1), np.minimum(last, len(curve.left) - 1)
        closed = np.isfinite(right)
        middle = np.where(closed, (left + right) / 2, left)
        estimate = np.where(closed[first], (middle[first] + middle[last]) / 2, np.nan)
        low = left[curve.crossing(self.low, shares)[0]]
        high = np.where(closed, right, np.nan)[curve.crossing(self.high, shares)[1]]
        return {
            "estimate": estimate,
            "std_error": (high - low) / (2 * critical),
            "conf_low": low,
            "conf_high": high,
            "at_least": left[first],
            "at_most": right[last],
        }
