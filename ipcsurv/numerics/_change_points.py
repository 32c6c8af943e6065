"""Sums of squares of groups' totals at every time, from the points at which a group gains or loses a row.

With T a group's total and B its rate at risk, a slot with drift d takes T to T - B d, and then adds the
jumps. So the sum of T squared needs only the sums of B T and of B squared, which change only at those points.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._influence import Squares
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import sort_by, sort_keys, sum_by
from ipcsurv.numerics._threads import on_threads

Pairs = list[tuple[int, int]]
_BLOCK_ROWS = 16_384
_BATCH_BLOCKS = 32


class RunningSquares:
    """Processes on the same rows: ``jumps`` by event and ``drifts`` by slot. ``terms`` group the rows."""

    def __init__(
        self,
        risk: RiskSets,
        rate: Floats,
        jumps: Sequence[Floats],
        drifts: Sequence[Floats],
        terms: Sequence[Squares],
    ) -> None:
        self._risk, self._drifts = risk, drifts
        self._stays, self._terms = _stays(risk, rate, jumps, terms)
        # The sum of B squared falls by many orders of magnitude as the risk set empties. Squares rounded to
        # a common grid add and subtract without error, and what the rounding leaves is too small to do harm.
        largest = sum(
            np.abs(term.coefficients) @ sum_by(term.codes, self._stays[:, 2], len(term.coefficients)) ** 2
            for term in self._terms
        )
        self._anchor = 24.0 * 2.0 ** int(np.frexp(largest)[1])

    def cumulative(self, pairs: Pairs) -> list[Floats]:
        """Return, for each pair of processes, the sum over groups of the product of their totals so far."""
        risk, drifts = self._risk, self._drifts
        paths = [risk.accumulate(drift) for drift in drifts]
        rates_squared, sums = self._by_slot(partial(_Points.cumulative, paths=paths, pairs=pairs))
        products = [
            self._earlier(own - drift * rates_squared) for own, drift in zip(sums, drifts, strict=False)
        ]
        return [
            risk.accumulate(
                own + drifts[a] * (drifts[b] * rates_squared - products[b]) - drifts[b] * products[a]
            )
            for (a, b), own in zip(pairs, sums[len(drifts) :], strict=True)
        ]

    def single(self, pairs: Pairs) -> list[Floats]:
        """Return the same for each slot alone: the sum over groups of (J - B d)(J' - B d')."""
        drifts = self._drifts
        rates_squared, sums = self._by_slot(partial(_Points.single, drifts=drifts, pairs=pairs))
        return [own + drifts[a] * drifts[b] * rates_squared for (a, b), own in zip(pairs, sums, strict=True)]

    def _by_slot(self, parts: "partial[list[Floats]]") -> tuple[Floats, Floats]:
        """Return the sum of B squared in each slot, and the totals by slot of the points' ``parts``."""
        strata = self._risk.stratum if len(self._risk.bounds) > 2 else None

        def work(block: tuple[Squares, Ints]) -> tuple[Ints, list[Floats]]:
            term, rows = block
            groups = term.codes.take(rows)
            points = _Points(self._stays.take(rows, axis=0).T, groups, term.coefficients, strata)
            return points.slot, [*points.squares(self._anchor), *parts(points)]

        blocks = [(term, rows) for term in self._terms for rows in _whole_groups(term)]
        sums = np.zeros((0, 0))
        for first in range(0, len(blocks), _BATCH_BLOCKS):
            for slots, values in on_threads(work, blocks[first : first + _BATCH_BLOCKS]):
                sums = sums if len(sums) else np.zeros((len(values), len(self._risk.times)))
                for total, own in zip(sums, values, strict=True):
                    np.add.at(total, slots, own)
        # The coarse parts cancel exactly at the end of each stratum, so one running sum serves for all.
        return np.cumsum(sums[0]) - sums[0] + self._earlier(sums[1]), sums[2:]

    def _earlier(self, values: Floats) -> Floats:
        """Total each slot's predecessors in its stratum."""
        shifted = np.concatenate([[0.0], values[:-1]])
        shifted[self._risk.bounds[:-1]] = 0.0
        return self._risk.accumulate(shifted)


def _stays(
    risk: RiskSets, rate: Floats, jumps: Sequence[Floats], terms: Sequence[Squares]
) -> tuple[Floats, list[Squares]]:
    """Join each row to the next if that only carries it on, as the rows of a split spell do.

    Returns a table of the entry, the exit, the rate and the jumps, and the terms restated for it.
    """
    joins = (risk.leave[:-1] == risk.enter[1:]) & (rate[:-1] == rate[1:])
    for term in terms:
        joins &= term.codes[:-1] == term.codes[1:]
    closes = np.append(~joins, True)
    closes[risk.event_rows] = True
    last = np.flatnonzero(closes)
    table = np.zeros((len(last), 3 + len(jumps)))
    table[:, 0] = risk.enter[np.append(0, last[:-1] + 1)]
    table[:, 1] = risk.leave[last]
    table[:, 2] = rate[last]
    table[np.cumsum(closes)[risk.event_rows] - 1, 3:] = np.transpose(jumps)
    return table, [Squares(term.codes[last], term.coefficients) for term in terms]


def _whole_groups(term: Squares) -> Iterator[Ints]:
    """Yield blocks of rows that fit the cache, in order of group, with no group in two blocks."""
    order, ends = sort_by(term.codes, len(term.coefficients)), np.cumsum(np.bincount(term.codes))
    cuts = ends[np.searchsorted(ends, np.arange(_BLOCK_ROWS, len(order), _BLOCK_ROWS))]
    return (rows for rows in np.split(order, cuts) if len(rows))


class _Points:
    """A block's entries and exits, sorted by group and slot. A run is one group's points in one stratum."""

    def __init__(self, stays: Floats, groups: Ints, coefficients: Floats, strata: Ints | None) -> None:
        slots, ranks = stays[:2].astype(np.intp), np.cumsum(np.diff(groups, prepend=groups[0]) != 0)
        bits = int(slots[1].max()).bit_length()
        order, keys = sort_keys((ranks << bits | slots).ravel(), int(ranks[-1] + 1) << bits)
        self.slot, self.coefficient = keys & ((1 << bits) - 1), coefficients.take(groups).repeat(2)
        runs = keys >> bits if strata is None else keys - self.slot + strata.take(self.slot)
        self.ends = np.append(np.flatnonzero(runs[1:] != runs[:-1]), len(order) - 1)
        self.change = np.concatenate([stays[2], -stays[2]]).take(order)
        self.jumps = [np.concatenate([np.zeros(len(jump)), jump]).take(order) for jump in stays[3:]]
        rates = np.zeros(len(order) + 1)
        np.cumsum(self.change, out=rates[1:])
        rates[self.ends + 1] = 0.0
        #: The group's rate at risk before and after each point.
        self.before, self.after = rates[:-1], rates[1:]

    def squares(self, anchor: float) -> tuple[Floats, Floats]:
        """Return the change in B squared at each point, in a coarse part and a fine one."""
        squares = np.zeros(len(self.after) + 1)
        np.multiply(self.coefficient * self.after, self.after, out=squares[1:])
        coarse = squares + anchor
        coarse -= anchor
        squares -= coarse
        return np.diff(coarse), np.diff(squares)

    def cumulative(self, paths: Sequence[Floats], pairs: Pairs) -> list[Floats]:
        """Return the change at each point in B T for each process, and in T T' for each pair."""
        jumps = self.jumps
        totals = [self._totals(path, jump) for path, jump in zip(paths, jumps, strict=True)]
        changes = [self.change * own + self.before * jump for own, jump in zip(totals, jumps, strict=True)]
        changes += [jumps[a] * (totals[b] - jumps[b]) + jumps[b] * totals[a] for a, b in pairs]
        return [self.coefficient * change for change in changes]

    def _totals(self, path: Floats, jump: Floats) -> Floats:
        """Return the group's total T just after each point."""
        steps = jump.copy()
        steps[1:] -= self.before[1:] * np.diff(path.take(self.slot))
        np.cumsum(steps, out=steps)
        steps -= np.repeat(np.concatenate([[0.0], steps[self.ends[:-1]]]), np.diff(self.ends, prepend=-1))
        return steps

    def single(self, drifts: Sequence[Floats], pairs: Pairs) -> list[Floats]:
        """Return J J' - B (J d' + J' d) at the first of each group's points in a slot."""
        opens = np.diff(self.slot, prepend=-1) != 0
        opens[self.ends[:-1] + 1] = True
        first = np.flatnonzero(opens)
        jumps = [np.add.reduceat(jump, first) for jump in self.jumps]
        values = np.zeros((len(pairs), len(opens)))
        rated = [self.before[first] * drift[self.slot[first]] for drift in drifts]
        values[:, first] = [jumps[a] * (jumps[b] - rated[b]) - jumps[b] * rated[a] for a, b in pairs]
        return list(values * self.coefficient)
