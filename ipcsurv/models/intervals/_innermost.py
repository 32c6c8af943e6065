"""Turnbull's (1976) innermost intervals, found by marking ends on a line of cells."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import count_at_most, sort_keys, sum_by


@dataclass(frozen=True)
class Ranges:
    """Observations on a line of ``n`` cells. Each covers the cells from ``low`` up to but not ``high``."""

    low: Ints
    high: Ints
    n: int

    def totals(self, masses: Floats) -> Floats:
        """Return the mass that each observation covers."""
        cumulative = np.concatenate([[0.0], np.cumsum(masses)])
        # The running sum's own rounding errors are carried along, or a tiny mass would be lost in it.
        lost = np.concatenate([[0.0], np.cumsum(masses - np.diff(cumulative))])
        return (cumulative[self.high] - cumulative[self.low]) + (lost[self.high] - lost[self.low])

    def net(self, values: Floats) -> Floats:
        """At each of the ``n + 1`` borders, total the values that end there less those that start."""
        return sum_by(self.high, values, self.n + 1) - sum_by(self.low, values, self.n + 1)

    def covering(self, values: Floats) -> Floats:
        """For each cell, total the values of the observations that cover it."""
        return -np.cumsum(self.net(values)[:-1])

    def restricted(self, cells: Ints) -> "Ranges":
        """Return the same observations on a line that has only these cells, which are in order."""
        before = np.zeros(self.n + 1, dtype=np.intp)
        before[cells + 1] = 1
        np.cumsum(before, out=before)
        return Ranges(before[self.low], before[self.high], len(cells))

    def distinct(self) -> tuple["Ranges", Ints]:
        """Return the distinct observations in order, and each observation's place among them."""
        keys: Ints = self.low.astype(np.int64) * (self.n + 1) + self.high
        span = (self.n + 1) ** 2
        if span <= len(keys):
            present = np.bincount(keys) > 0
            keys, places = np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
        else:
            order, keys = sort_keys(keys, span)
            is_new = np.append(True, keys[1:] != keys[:-1])
            keys, places = keys[is_new], np.empty(len(keys), dtype=np.intp)
            places[order] = np.cumsum(is_new) - 1
        low, high = np.divmod(keys, self.n + 1)
        return Ranges(low, high, self.n), places


@dataclass(frozen=True)
class Innermost:
    """The runs of cells, ``first`` to ``last``, that lie between a start and the end that comes next.

    ``home`` gives each cell a run that is covered by every observation that covers the cell.
    """

    first: Ints
    last: Ints
    home: Ints


def innermost(ranges: Ranges) -> Innermost:
    """Find the only places at which a maximum of the likelihood can put mass."""
    marks = np.zeros(2 * ranges.n, dtype=bool)
    marks[2 * ranges.low] = marks[2 * ranges.high - 1] = True
    marked = np.flatnonzero(marks)
    cells, is_end = marked >> 1, (marked & 1).astype(bool)
    turns = np.flatnonzero(~is_end[:-1] & is_end[1:])
    opens = np.zeros(ranges.n, dtype=np.intp)
    opens[cells[1:][is_end[:-1] & ~is_end[1:]]] = 1
    return Innermost(cells[turns], cells[turns + 1], np.cumsum(opens))


def innermost_times(left: Floats, right: Floats) -> tuple[Floats, Floats, Ranges]:
    """Return the ends of the innermost intervals, and which of them each (left, right] covers.

    Equal ends are an exact time, both in the data and in the result.
    """
    finite = np.unique(np.concatenate([left[left > -np.inf], right[(left < right) & (right < np.inf)]]))
    times = np.concatenate([[-np.inf], finite, [np.inf]])
    starts, ends = count_at_most(finite, left), count_at_most(finite, right) + (right == np.inf)
    # Cell 2k is the kth time itself, and cell 2k + 1 is the stretch between it and the next.
    ranges = Ranges(2 * starts + (left < right), 2 * ends + 1, 2 * len(times))
    found = innermost(ranges)
    return times[found.first >> 1], times[found.last >> 1], ranges.restricted(found.first)
