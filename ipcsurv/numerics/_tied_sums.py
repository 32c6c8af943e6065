"""Sums over risk sets that also keep the tied events apart, for the inner loop of Cox's likelihood."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._risk_sets import RiskSets, picks
from ipcsurv.numerics._sums import sum_by
from ipcsurv.numerics._threads import BLOCK_ROWS, in_blocks, on_threads, row_blocks


class TiedSums:
    """``at_risk`` and ``over_rows``, in one pass with the sums over the events of some tied ``slots``.

    The table of changes has a line for each slot and then another for each tied slot. A tied event leaves by
    that second line, and every other row by the first.
    """

    def __init__(self, risk: RiskSets, slots: Ints) -> None:
        self.risk, self.slots = risk, slots
        self.n_slots, self.n_lines = len(risk.times), len(risk.times) + len(slots)
        # Other kinds of risk set, and those that must avoid subtraction, make their own sums.
        self.fused = type(risk) is RiskSets and not risk.exact
        self.ends = risk.leave
        if len(slots):
            line = np.arange(self.n_slots)
            line[slots] = np.arange(self.n_slots, self.n_lines)
            self.ends = risk.leave.copy()
            self.ends[risk.event_rows] = line[risk.event_slots]

    def totals(self, values: Floats, scale: Floats | None = None) -> tuple[Floats, Floats]:
        """Total ``scale * values`` over each risk set, and over the events of each tied slot."""
        risk = self.risk
        if not self.fused:
            own = risk.at_events(values, None if scale is None else scale[risk.event_rows])
            return risk.at_risk(values, scale), own[self.slots]

        # Each block fills a whole table, so long tables get long blocks.
        blocks = row_blocks(len(values), max(2 * BLOCK_ROWS, self.n_lines))
        if values.ndim == 2 and self.n_lines > BLOCK_ROWS and not values.flags.c_contiguous:
            return self._by_columns(values, scale)

        def changes(rows: slice) -> Floats:
            if values.ndim == 2:
                return self.signs(rows, scale).T @ values[rows]
            part = values[rows] if scale is None else values[rows] * scale[rows]
            moved = sum_by(self.ends[rows], part, self.n_lines)
            if risk.subtracts:
                moved[: self.n_slots] -= np.bincount(risk.enter[rows], part, self.n_slots)
            return moved

        first, *rest = on_threads(changes, blocks, fewest=2 if self.n_lines > BLOCK_ROWS else 4)
        for part in rest:
            first += part
        return self.from_changes(first)

    def _by_columns(self, values: Floats, scale: Floats | None) -> tuple[Floats, Floats]:
        """Return ``totals`` for one column at a time, whose table may stay in cache when the whole cannot."""
        totals, tied = (np.empty((n, values.shape[1]), order="F") for n in (self.n_slots, len(self.slots)))
        moves = self.signs(slice(0, len(values)), scale).T

        def fill(j: int) -> None:
            totals[:, j], tied[:, j] = self.from_changes(moves @ values[:, j])

        on_threads(fill, range(values.shape[1]), fewest=2)
        return totals, tied

    def from_changes(self, changes: Floats) -> tuple[Floats, Floats]:
        """Turn a table of changes into the two totals, in place."""
        totals, tied = changes[: self.n_slots], changes[self.n_slots :]
        if len(tied):
            totals[self.slots] += tied
        np.cumsum(totals[::-1], axis=0, out=totals[::-1])
        totals[self.risk.bounds[:-1]] = 0.0
        return totals, tied

    def over_rows(self, values: Floats, spared: Floats) -> Floats:
        """Total the slots' values over each row's time at risk, less what a tied event is ``spared``."""
        risk = self.risk
        if not self.fused:
            totals, tied = risk.over_rows(values), np.flatnonzero(self.ends >= self.n_slots)
            totals[tied] -= spared[self.ends[tied] - self.n_slots]
            return totals
        table, totals = self.running(values, spared), np.empty((len(self.ends), *values.shape[1:]))

        def fill(rows: slice) -> None:
            table.take(self.ends[rows], axis=0, out=totals[rows], mode="clip")
            if risk.subtracts:
                totals[rows] -= table.take(risk.enter[rows], axis=0)

        in_blocks(fill, len(totals))
        return totals

    def running(self, values: Floats, spared: Floats) -> Floats:
        """Return the running sums by line. Times ``signs``, they give ``over_rows``."""
        table = np.empty((self.n_lines, *values.shape[1:]))
        np.cumsum(values, axis=0, out=table[: self.n_slots])
        if len(self.slots):
            table[self.n_slots :] = table[self.slots] - spared
        return table

    def signs(self, rows: slice, scale: Floats | None = None) -> sparse.csr_array:
        """Return some rows by lines: ``scale`` where a row leaves, and its negative where it enters."""
        if scale is None and rows.stop - rows.start == len(self.ends):
            return self._all_signs
        return self._signs(rows, np.ones(rows.stop - rows.start) if scale is None else scale[rows])

    def _signs(self, rows: slice, scale: Floats) -> Any:
        entering = [(self.risk.enter[rows], -scale)] if self.risk.subtracts else []
        return picks([(self.ends[rows], scale), *entering], self.n_lines)

    @cached_property
    def _all_signs(self) -> Any:
        return self._signs(slice(None), np.ones(len(self.ends)))
