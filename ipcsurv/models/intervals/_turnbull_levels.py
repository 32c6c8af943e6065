"""The levels of Turnbull curves as the engines see them, and the tables read from their bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import keyed
from ipcsurv.models.intervals._turnbull_curves import IntervalCurve
from ipcsurv.variance import Statistic


@dataclass(frozen=True, eq=False)
class GroupCurves:
    """Each group's curve, with its cases and events. ``errors`` keeps what each set of replicates gave."""

    keys: pd.DataFrame
    labels: list[str]
    curves: list[IntervalCurve]
    cases: Ints
    events: Ints
    errors: dict[Any, Floats] = field(default_factory=dict)

    def stack(self, parts: Sequence[Mapping[str, Floats]]) -> pd.DataFrame:
        """Join each group's columns into a long table."""
        groups = np.repeat(np.arange(len(parts)), [len(next(iter(part.values()))) for part in parts])
        return keyed(
            self.keys, groups, **{name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        )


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
    """A curve with the standard error and confidence limits at each border, or NaN if not asked for.

    ``critical`` is the multiple of the standard errors. ``df`` is given only if it is the group's own.
    """

    curve: IntervalCurve
    std_error: Floats
    low: Floats
    high: Floats
    critical: float
    df: float | None

    def _own_df(self, n: int) -> dict[str, Floats]:
        return {} if self.df is None else {"df": np.full(n, self.df)}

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
            **self._own_df(len(times)),
            "at_least": levels[lower],
            "at_most": levels[upper],
        }

    def quantiles(self, shares: Floats) -> dict[str, Floats]:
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
            "std_error": (high - low) / (2 * self.critical),
            "conf_low": low,
            "conf_high": high,
            **self._own_df(len(shares)),
            "at_least": left[first],
            "at_most": right[last],
        }
