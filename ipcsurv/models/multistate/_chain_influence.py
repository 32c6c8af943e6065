"""The influence of rows on the path of a chain, without a table of rows or PSUs by times.

A unit's influence U on the path follows the chain: U[s] = U[s - 1] steps[s] + J[s] - B[s] drift[s]. J is its
jump. B is its rate at risk in each *channel*, such as a state, and changes only where its rows begin or end.
With G the chain's response to the drift, U = A - B G, where A moves by the steps alone between those points.
So the sums over units of A'A, B'A and B'B are themselves recurrences.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.models.multistate._chain import Recurrence
from ipcsurv.numerics import ByColumns, Influence, Squares, mix, row_blocks

_BLOCK_CELLS = 2_000_000
_BLOCK_CHANGES = 60_000
_FEW_POINTS = 200
_FEW_COLUMNS = 24


class Changes:
    """Collects the rows' jumps, entries and exits as one sparse matrix: rows by (slot, state or channel)."""

    def __init__(self, n_rows: int, n_slots: int, n_states: int, n_channels: int) -> None:
        self._n_states, self._width = n_states, n_states + n_channels
        self._shape = n_rows, n_slots * self._width
        self._parts: list[list[np.ndarray]] = []

    def jump(self, rows: Ints, slots: Ints, states: Ints | int, values: Floats) -> None:
        """Add jumps. The arguments are broadcast together."""
        self._parts.append(
            [v.ravel() for v in np.broadcast_arrays(values, rows, slots * self._width + states)]
        )

    def jump_all(self, rows: Ints, slots: Ints, values: Floats) -> None:
        """Add jumps that have a column for each state."""
        self.jump(rows[:, None], slots[:, None], np.arange(self._n_states), values)

    def expose(self, rows: Ints, enter: Ints, leave: Ints, channels: Ints | int, rates: Floats) -> None:
        """Put rows at risk in the slots after ``enter``, up to and with ``leave``."""
        self.jump(rows, enter, self._n_states + channels, rates)
        self.jump(rows, leave, self._n_states + channels, -rates)

    def matrix(self) -> Any:
        values, rows, columns = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), self._shape)


def reading(slots: Ints, states: Ints, shape: tuple[int, ...], factors: Floats | float = 1.0) -> Any:
    """Return the sparse matrix that reads one state at one slot, for each estimate, from a flattened path."""
    entries = (factors * np.ones(len(slots)), slots * shape[1] + states, np.arange(len(slots) + 1))
    return sparse.csr_array(entries, (len(slots), shape[0] * shape[1]))


def read(readings: Any, paths: Floats) -> Floats:
    """Apply readings to slots by rows by states, and return rows by estimates."""
    return (readings @ paths.swapaxes(1, 2).reshape(-1, paths.shape[1])).T


@dataclass(frozen=True)
class ChainInfluence(ByColumns):
    """The influence on ``readings`` of a path. ``drift`` is slots by channels by states."""

    chain: Recurrence
    drift: Floats
    changes: Any
    readings: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.changes.shape[0], self.readings.shape[0]

    def collapse(self, codes: Ints, n: int) -> "ChainInfluence":
        members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (n, len(codes)))
        entries = self.changes[members.indices]
        # Each group takes over its members' entries, which is far quicker than a sparse product this wide.
        parts = (entries.data, entries.indices, entries.indptr[members.indptr])
        return replace(self, changes=sparse.csr_array(parts, (n, self.changes.shape[1])))

    def take(self, columns: Ints) -> "ChainInfluence":
        return replace(self, readings=self.readings[columns])

    def blocks(self) -> Iterator[Floats]:
        step = max(_BLOCK_CELLS // sum(self.changes.shape), 1)
        for first in range(0, self.shape[1], step):
            seeds = self.readings[first : first + step].toarray().reshape(-1, *self.chain.steps.shape[:2])
            adjoint = self.chain.run_back(np.ascontiguousarray(seeds.swapaxes(0, 1)))
            by_state = adjoint.swapaxes(1, 2)
            slopes = np.concatenate([by_state, np.cumsum(self.drift @ by_state, axis=0)], axis=1)
            yield self.changes @ slopes.reshape(-1, adjoint.shape[1])

    def project(self, loadings: Floats) -> Floats:
        step = max(_BLOCK_CELLS // (3 * self.changes.shape[1]), 1)
        blocks = (loadings[:, first : first + step] for first in range(0, loadings.shape[1], step))
        return np.vstack([self._follow((self.changes.T @ block).T) for block in blocks])

    def _follow(self, changes: Floats) -> Floats:
        """Return the influence of a few units whose changes are written out."""
        n_slots, _, n_states = self.drift.shape
        by_slot = changes.reshape(len(changes), n_slots, -1).swapaxes(0, 1)
        leaving = np.cumsum(by_slot[::-1, :, n_states:], axis=0)[::-1]
        return read(self.readings, self.chain.run(by_slot[..., :n_states] + leaving @ self.drift))

    def variances(self, terms: Sequence[Squares]) -> Floats:
        if self.shape[1] <= _FEW_COLUMNS or (np.diff(self.readings.indptr) != 1).any():
            return super().variances(terms)
        result = np.zeros(self.shape[1])
        for term in terms:
            n = len(term.coefficients)
            changes = self.collapse(term.codes, n).changes
            if n * changes.shape[1] > max(4 * changes.nnz, _BLOCK_CELLS // 10):
                if self._is_better_swept(changes):
                    squares = self._swept_squares(changes, term.coefficients)
                else:
                    squares = np.einsum("skk->sk", self._running_squares(changes, term.coefficients))
                result += self.readings.data**2 * squares.ravel()[self.readings.indices]
            else:
                result += term.coefficients @ self._follow(changes.toarray()) ** 2
        return result

    def _is_better_swept(self, changes: Any) -> bool:
        """Compare rough nanoseconds. Running sums cost the square of the channels at each change point."""
        n_slots, n_channels, k = self.drift.shape
        active = np.count_nonzero(self.drift.any(axis=2))
        swept = 20_000 * n_slots + changes.shape[0] * k * (n_slots * (k + 12) + active) / 6
        points = changes.nnz / (n_channels / k + k / 2)
        return bool(swept < (k + n_channels) ** 2 * (1.5 * points + 30 * n_slots))

    def _swept_squares(self, changes: Any, coefficients: Floats) -> Floats:
        """Return the diagonal of ``_running_squares``, by carrying each unit's U and B from slot to slot."""
        n_slots, n_channels, k = self.drift.shape
        squares, width, is_active = np.zeros((n_slots, k)), k + n_channels, np.asarray(self.drift.any(axis=2))
        for units in row_blocks(len(coefficients), max(_BLOCK_CELLS // width, 1)):
            entries = changes[units].T.tocsr()
            entries.sum_duplicates()
            state = np.zeros((width, entries.shape[1]))
            lines = np.repeat(np.arange(entries.shape[0]) % width, np.diff(entries.indptr))
            cells, ends = lines * state.shape[1] + entries.indices, entries.indptr[::width]
            for s, (step, drift) in enumerate(zip(self.chain.steps, self.drift, strict=True)):
                active: Any = np.flatnonzero(is_active[s])
                active = slice(None) if 3 * len(active) > n_channels else active
                state[:k] = step.T @ state[:k] - drift[active].T @ state[k:][active]
                state.ravel()[cells[ends[s] : ends[s + 1]]] += entries.data[ends[s] : ends[s + 1]]
                squares[s] += state[:k] ** 2 @ coefficients[units]
        return squares

    @cached_property
    def _response(self) -> Floats:
        return self.chain.run(self.drift)

    def _running_squares(self, changes: Any, coefficients: Floats) -> Floats:
        """Return the sum over units of a coefficient times U'U, in each slot."""
        n_slots, n_channels, k = self.drift.shape
        steps = np.zeros((k + n_channels, n_slots, k + n_channels))
        size = max(_BLOCK_CHANGES, n_slots)
        cuts = np.searchsorted(changes.indptr, np.arange(size, changes.nnz, size))
        for first, last in pairwise(np.unique([0, *cuts, len(coefficients)])):
            units, slots, before, after = self._points(changes[first:last])
            factors = coefficients[first:last][units]
            # Each side's products are totalled by slot through a sparse matrix that holds one of its columns.
            pointers = np.arange(len(slots) + 1)
            for side, sign in ((after, factors), (before, -factors)):
                for j, step in enumerate(steps):
                    step += (
                        sparse.csc_array((sign * side[:, j], slots, pointers), (n_slots, len(slots))) @ side
                    )
        steps, response = steps.swapaxes(0, 1), self._response
        # Summed from the end, the rates' squares stay accurate as the risk sets empty.
        rates = steps[:, k:, k:] - np.cumsum(steps[::-1, k:, k:], axis=0)[::-1]
        cross = response.swapaxes(1, 2) @ (rates @ response / 2 - self.chain.run(steps[:, k:, :k]))
        return self.chain.run(steps[:, :k, :k], squared=True) + cross + cross.swapaxes(1, 2)

    def _points(self, changes: Any) -> tuple[Ints, Ints, Floats, Floats]:
        """Return the unit and the slot of each change point, and A beside B just before and after it."""
        n_slots, n_channels, k = self.drift.shape
        changes.sum_duplicates()
        units = np.repeat(np.arange(changes.shape[0]), np.diff(changes.indptr))
        slots, columns = np.divmod(changes.indices.astype(np.intp), k + n_channels)
        opens = np.diff(units * n_slots + slots, prepend=-1) != 0
        units, slots = units[opens], slots[opens]
        moves = np.zeros((len(slots), k + n_channels))
        if not len(moves):
            return units, slots, moves, moves
        moves[np.cumsum(opens) - 1, columns] = changes.data
        moves[:, :k] += np.einsum("ic,ick->ik", moves[:, k:], self._response[slots])
        after = np.hstack([self._carry(units, slots, moves[:, :k]), np.cumsum(moves[:, k:], axis=0)])
        return units, slots, after - moves, after

    def _carry(self, units: Ints, slots: Ints, moves: Floats) -> Floats:
        """Add to each point's move the unit's earlier ones, carried forward along the chain."""
        follows, k = np.append(units[1:] == units[:-1], False), moves.shape[1]
        later = np.flatnonzero(follows) + 1
        carried = np.zeros((len(slots), k, k))
        carried[later] = self.chain.between(slots[later - 1], slots[later])
        if np.bincount(units).max() > _FEW_POINTS:
            return Recurrence(carried).run(moves[:, None])[:, 0]
        # Take every unit's second point, then every third, and so on.
        totals, at = moves.copy(), np.flatnonzero(np.diff(units, prepend=-1))
        while len(at := at[follows[at]] + 1):
            totals[at] += np.einsum("ik,ikl->il", totals.take(at - 1, axis=0), carried.take(at, axis=0))
        return totals


@mix.register
def _mix_chain(influence: ChainInfluence, matrix: sparse.csc_array) -> Influence:
    return replace(influence, readings=sparse.csr_array(matrix.T @ influence.readings))


def noise_influence(chain: Recurrence, slots: Ints, shocks: Floats, readings: Any) -> ChainInfluence:
    """Treat independent shocks to the path as units, so that their squares sum to a model-based variance."""
    n_slots, n_states = chain.steps.shape[:2]
    changes = Changes(len(slots), n_slots, n_states, 0)
    changes.jump_all(np.arange(len(slots)), slots, shocks)
    return ChainInfluence(chain, np.zeros((n_slots, 0, n_states)), changes.matrix(), readings)


def each_alone(influence: Influence) -> list[Squares]:
    """Return the terms that sum the squares of the units."""
    return [Squares(np.arange(influence.shape[0]), np.ones(influence.shape[0]))]
