"""Survival curves made of masses on innermost intervals, their levels as a statistic, and their tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import keyed
from ipcsurv.models.intervals._innermost import Ranges, innermost_times
from ipcsurv.models.intervals._npmle import Masses, npmle, reweighted
from ipcsurv.numerics import sum_by
from ipcsurv.variance import Statistic

# A time that is asked for may differ from one in the data by this share of it, as 0.1 + 0.2 does from 0.3.
_ROUNDING = 1e-13
# A curve this close to a level is flat at it.
_FLAT = 1e-8
_PROBED = 1000


@dataclass(frozen=True)
class IntervalCurve:
    """One group's estimate.

    Innermost interval ``j`` is (``left[j]``, ``right[j]``], and lies between borders j and j + 1.
    ``rows`` are the group's rows in the sample, and ``places`` gives each its distinct observation.
    """

    left: Floats
    right: Floats
    rows: Ints
    ranges: Ranges
    places: Ints
    found: Masses

    @cached_property
    def levels(self) -> Floats:
        """The survival at each border."""
        return _levels(self.found.masses)

    def relevel(self, weights: Floats) -> Floats:
        """Return the survival at each border under other weights for the sample's rows, or NaN."""
        totals = sum_by(self.places, weights[self.rows], len(self.ranges.low))
        masses = reweighted(self.ranges, totals, self.found.masses)
        return np.full(len(self.left) + 1, np.nan) if masses is None else _levels(masses)

    def borders(self, times: Floats, before: bool) -> tuple[Ints, Ints]:
        """Return the borders that bound P(T > t), or P(T >= t) if ``before``.

        They differ where the curve is undefined. No point has mass of its own unless it is an exact time.
        """
        late, early = times * (1 + _ROUNDING), times * (1 - _ROUNDING)
        passed = np.searchsorted(self.right, late, side="right")
        last = np.maximum(passed - 1, 0)
        if before:
            passed -= (passed > 0) & (self.left[last] == self.right[last]) & (self.right[last] >= early)
        inside = np.append(self.left, np.inf)[passed] < early
        return passed, passed + (inside & (np.append(self.found.masses, 0)[passed] > 0))

    def bounds(self, times: Floats, before: bool, extend: bool) -> tuple[Ints, Ints]:
        """Return ``borders``. With ``extend``, the curve stays level through a last interval with no end."""
        upper, lower = self.borders(times, before)
        last = len(self.right) - int(extend and np.isinf(self.right[-1]))
        return np.minimum(upper, last), np.minimum(lower, last)

    def crossing(self, levels: Floats, shares: Floats) -> tuple[Ints, Ints]:
        """Return the intervals in which ``levels`` first reach, and first pass, one less each share.

        A curve that never does gives the number of intervals.
        """
        lowest = -np.fmin.accumulate(np.nan_to_num(levels[1:], nan=np.inf))
        return np.searchsorted(lowest, shares - 1 - _FLAT), np.searchsorted(lowest, shares - 1 + _FLAT)


def fit_curve(left: Floats, right: Floats, weights: Floats, rows: Ints) -> IntervalCurve:
    """Estimate the curve of some rows, which are in order. Times are not negative, but may be open."""
    if len(rows) < len(left):
        left, right, weights = left[rows], right[rows], weights[rows]
    left, right, pairs = _merged(left, right)
    starts, ends, ranges = innermost_times(left, right)
    ranges, places = ranges.distinct()
    places = places[pairs]
    found = npmle(ranges, sum_by(places, weights, len(ranges.low)))
    return IntervalCurve(np.maximum(starts, 0), ends, rows, ranges, places, found)


def _merged(left: Floats, right: Floats) -> tuple[Floats, Floats, Ints | slice]:
    """Merge equal intervals if the visits fall on a few dates, and return each row's place among them."""
    step = len(left) // _PROBED
    if step > 1 and len(np.unique([left[::step], right[::step]])) ** 2 < len(left):
        (low, lefts), (high, rights) = (
            pd.factorize(left, size_hint=_PROBED),
            pd.factorize(right, size_hint=_PROBED),
        )
        if len(lefts) * len(rights) <= len(left):
            keys = low * len(rights) + high
            present = np.bincount(keys) > 0
            low, high = np.divmod(np.flatnonzero(present), len(rights))
            return lefts[low], rights[high], (np.cumsum(present) - 1)[keys]
    return left, right, slice(None)


def _levels(masses: Floats) -> Floats:
    # Summing from the far end keeps small tails accurate, and makes the first level exactly one.
    tails = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    return tails / tails[0]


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


class SurvivalAtBorders(Statistic):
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
        upper, lower = self.curve.bounds(times, before, extend)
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
