"""Sums over risk sets, as running sums of a sparse exit-minus-entry matrix."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics._sums import count_at_most, divide, running, sum_by

# Rounding error may reach this many times the unit roundoff, about 3e-8, before sums avoid subtraction.
_WORST_CONDITION = 3e8
# A time asked for as 0.3 must find an event recorded as 0.1 + 0.2.
_NUDGE = 1e-12


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Who is at risk at each event time of each stratum.

    A *slot* is an event time in a stratum. Each stratum opens with an empty slot at minus infinity, so every
    time has a slot at or before it. A row is at risk in the slots after ``enter``, up to and with ``leave``:
    the interval (start, stop].
    """

    times: Floats
    bounds: Ints  # each stratum's first slot, then the number of slots
    enter: Ints
    leave: Ints
    event_rows: Ints
    last_time: Floats  # the end of follow-up, by stratum
    exact: bool = False

    @cached_property
    def event_slots(self) -> Ints:
        return self.leave[self.event_rows]

    @cached_property
    def stratum(self) -> Ints:
        """Each slot's stratum."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def at_risk(self, values: Floats, scale: Floats | None = None, owner: Ints | None = None) -> Floats:
        """Total ``scale * values[owner]`` over the rows at risk in each slot."""
        if self.exact:
            rows = values if owner is None else values[owner]
            return self._at_risk_in_blocks(rows if scale is None else (rows.T * scale).T)
        changes = _rescaled(self._signs, None if scale is None else _interleave(scale, -scale), owner, values)
        totals = changes @ values
        np.cumsum(totals[::-1], axis=0, out=totals[::-1])
        totals[self.bounds[:-1]] = 0.0
        return totals

    def at_events(self, values: Floats, scale: Floats | None = None, owner: Ints | None = None) -> Floats:
        """Total ``scale * values[owner]`` over each slot's events. ``scale`` has one value an event."""
        if values.ndim == 1 and scale is None and owner is None:
            return sum_by(self.event_slots, values[self.event_rows], len(self.times))
        return _rescaled(self._events, scale, owner, values) @ values

    def over_rows(self, values: Floats) -> Floats:
        """Total the slots' values over each row's time at risk: the adjoint of ``at_risk``."""
        if self.exact:
            return self._over_rows_in_blocks(values)
        return self._signs_by_row @ np.cumsum(values, axis=0)

    def accumulate(self, values: Floats, operation: np.ufunc = np.add) -> Floats:
        """Accumulate the slots' values through time, within each stratum."""
        return running(values, self.bounds, operation)

    def guarded_totals(self, values: Floats, events: Floats) -> tuple["RiskSets", Floats]:
        """Total positive values over the risk sets, and return the risk sets that were accurate enough."""
        totals = self.at_risk(values)
        if self.loses_digits(values, totals, events):
            return self.careful, self.careful.at_risk(values)
        return self, totals

    def loses_digits(self, values: Floats, totals: Floats, events: Floats) -> bool:
        """Say whether subtracting those yet to enter spoiled the totals, as when values vary by far."""
        if self.exact or not self.subtracts:
            return False
        noise = np.sqrt(np.cumsum(totals[::-1] ** 2, axis=0)[::-1])
        spread = np.einsum("i...->...", values) * divide(events, np.abs(totals)).sum(axis=0)
        spoiled = (noise > _WORST_CONDITION * totals) & (events > 0)
        return bool(spoiled.any() or (spread > _WORST_CONDITION * events.sum(axis=0)).any())

    def locate(self, strata: Ints, times: Floats, left: bool = False) -> Ints:
        """Return the last slot at or before each time in its stratum; with ``left``, strictly before."""
        grid = np.unique(self.times)
        nudged = times * (1 + np.sign(times) * (-_NUDGE if left else _NUDGE))
        ranks = np.maximum(np.searchsorted(grid, nudged, side="left" if left else "right"), 1)
        keys = self.stratum * (len(grid) + 1) + count_at_most(grid, self.times)
        return count_at_most(keys, strata * (len(grid) + 1) + ranks) - 1

    def followed(self, strata: Ints, times: Floats) -> Bools:
        """Mark the times that lie within their stratum's follow-up."""
        return times <= self.last_time[strata] * (1 + _NUDGE)

    def own_times(self) -> tuple[Ints, Floats]:
        """Return each event slot and its time. A stratum with no event gets its opening and last time."""
        lone = self.bounds[:-1][np.diff(self.bounds) == 1]
        times = self.times.copy()
        times[lone] = self.last_time[self.stratum[lone]]
        slots = np.flatnonzero(np.isfinite(times))
        return slots, times[slots]

    @cached_property
    def subtracts(self) -> bool:
        """Whether any row enters after the first slot."""
        return bool(self.enter.any())

    @cached_property
    def careful(self) -> "RiskSets":
        """The same risk sets, summed without subtraction."""
        return replace(self, exact=True)

    @cached_property
    def _signs(self) -> Any:
        n, index = len(self.leave), _index_type(2 * len(self.leave))
        slots = _interleave(self.leave.astype(index), self.enter.astype(index))
        signs = np.tile([1.0, -1.0], n)
        return sparse.csc_array((signs, slots, np.arange(0, 2 * n + 1, 2, dtype=index)), (len(self.times), n))

    @cached_property
    def _signs_by_row(self) -> Any:
        return self._signs.T

    @cached_property
    def _events(self) -> Any:
        n, index = len(self.leave), _index_type(2 * len(self.leave))
        where: Any = (self.event_slots.astype(index), self.event_rows.astype(index))
        return sparse.coo_array((np.ones(len(self.event_rows)), where), (len(self.times), n))

    def _halves(self) -> Iterator[tuple[int, Ints, Ints, bool]]:
        """Cut each row's slots into the end of one aligned block and the start of the next.

        Yields a block size, rows, their slots, and whether they run to the block's end or from its start.
        """
        first, last = self.enter + 1, self.leave
        level = np.where(first <= last, np.frexp(first ^ last)[1], -1)
        for depth in range(level.max() + 1):
            if len(rows := np.flatnonzero(level == depth)):
                yield 1 << max(depth - 1, 0), rows, last[rows], False
                if depth:
                    yield 1 << (depth - 1), rows, first[rows], True

    def _at_risk_in_blocks(self, values: Floats) -> Floats:
        totals = np.zeros((len(self.times), *values.shape[1:]))
        for size, rows, slots, to_end in self._halves():
            picks = sparse.coo_array((np.ones(len(rows)), (slots, rows)), (len(totals), len(values)))
            totals += _block_sums(picks.tocsr() @ values, size, forward=to_end)
        return totals

    def _over_rows_in_blocks(self, values: Floats) -> Floats:
        totals = np.zeros((len(self.leave), *values.shape[1:]))
        for size, rows, slots, to_end in self._halves():
            totals[rows] += _block_sums(values, size, forward=not to_end)[slots]
        return totals


def risk_sets(
    start: Floats | None, stop: Floats, is_event: Bools, strata: Ints | None = None, n_strata: int = 1
) -> RiskSets:
    """Lay out the slots. Times that should tie must already be equal."""
    event_rows = np.flatnonzero(is_event)
    grid = np.unique(stop[event_rows])
    leave = count_at_most(grid, stop)
    enter = np.zeros(len(stop), dtype=np.intp) if start is None else count_at_most(grid, start)
    times = np.concatenate([[-np.inf], grid])
    if strata is None or n_strata == 1:
        bounds, last_time = np.array([0, len(times)]), stop.max(keepdims=True)
    else:
        opening, span = strata.astype(np.intp) * len(times), len(times)
        openings = np.arange(n_strata + 1) * span
        keys = _distinct(np.concatenate([openings[:-1], opening[event_rows] + leave[event_rows]]))
        bounds, times = np.searchsorted(keys, openings), times[keys % span]
        leave = count_at_most(keys, opening + leave) - 1
        enter = bounds[strata] if start is None else count_at_most(keys, opening + enter) - 1
        last_time = np.full(n_strata, -np.inf)
        np.maximum.at(last_time, strata, stop)
    # A row that is never at risk would add and subtract itself, and leave its rounding error behind.
    idle = enter == leave
    enter[idle] = leave[idle] = 0
    return RiskSets(times, bounds, enter, leave, event_rows, last_time)


def picks(entries: Sequence[tuple[Ints, Floats]], width: int) -> Any:
    """Return a sparse matrix in which every row has one entry from each pair of columns and values."""
    n, k = len(entries[0][0]), len(entries)
    index = _index_type(max(n * k, width))
    columns: Ints = np.empty(n * k, dtype=index)
    data = np.empty(n * k)
    for j, (where, values) in enumerate(entries):
        columns[j::k], data[j::k] = where, values
    return sparse.csr_array((data, columns, np.arange(0, n * k + 1, k, dtype=index)), (n, width))


def _distinct(keys: Ints) -> Ints:
    keys = np.sort(keys)
    return keys[np.concatenate([[True], keys[1:] != keys[:-1]])]


def _index_type(size: int) -> type:
    return np.int32 if size < 2**31 - 1 else np.int64


def _interleave(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.empty(2 * len(first), dtype=first.dtype)
    both[0::2], both[1::2] = first, second
    return both


def _rescaled(matrix: Any, data: Floats | None, owner: Ints | None, values: Floats) -> Any:
    """Return a slots by rows matrix with other entries, and with each row's column moved to its owner's."""
    if owner is not None:
        entries = matrix.tocoo(copy=False)
        where = (entries.row, owner.astype(entries.col.dtype).take(entries.col))
        return sparse.coo_array(
            (entries.data if data is None else data, where), (matrix.shape[0], len(values))
        )
    if data is None:
        return matrix
    # A shallow copy shares the indices, and skips the constructor's checks on them.
    twin = copy.copy(matrix)
    twin.data = data
    return twin


def _block_sums(values: Floats, size: int, forward: bool) -> Floats:
    padded = np.zeros((-(-len(values) // size) * size, *values.shape[1:]))
    padded[: len(values)] = values
    blocks = padded.reshape(len(padded) // size, size, *values.shape[1:])[:, :: 1 if forward else -1]
    np.cumsum(blocks, axis=1, out=blocks)
    return padded[: len(values)]
