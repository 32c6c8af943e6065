"""Survival curves made of masses on innermost intervals, and what they say of a time or a share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._innermost import Ranges, innermost_times
from ipcsurv.models.intervals._npmle import Masses, npmle, reweighted
from ipcsurv.numerics import sum_by

# A time that is asked for may differ from one in the data by this share of it, as 0.1 + 0.2 does from 0.3.
_ROUNDING = 1e-13
# A curve this close to a level is flat at it.
_FLAT = 1e-8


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

    def crossing(self, levels: Floats, shares: Floats) -> tuple[Ints, Ints]:
        """Return the intervals in which ``levels`` first reach, and first pass, one less each share.

        A curve that never does gives the number of intervals.
        """
        lowest = -np.fmin.accumulate(np.nan_to_num(levels[1:], nan=np.inf))
        return np.searchsorted(lowest, shares - 1 - _FLAT), np.searchsorted(lowest, shares - 1 + _FLAT)


def fit_curve(left: Floats, right: Floats, weights: Floats, rows: Ints) -> IntervalCurve:
    """Estimate the curve of some rows of a sample. Times are not negative, but a left end may be open."""
    starts, ends, ranges = innermost_times(left[rows], right[rows])
    ranges, places = ranges.distinct()
    found = npmle(ranges, sum_by(places, weights[rows], len(ranges.low)))
    return IntervalCurve(np.maximum(starts, 0), ends, rows, ranges, places, found)


def _levels(masses: Floats) -> Floats:
    # Summing from the far end keeps small tails accurate, and makes the first level exactly one.
    tails = np.append(np.cumsum(masses[::-1])[::-1], 0.0)
    return tails / tails[0]
