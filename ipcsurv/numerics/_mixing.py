"""The influence of rows on linear combinations of estimates, with no table of rows by estimates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_ROW_VALUES
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._column_influence import ByColumns, SideBySide
from ipcsurv.numerics._influence import Dense, Influence, LowRank, Squares, apply_squares
from ipcsurv.numerics._process_influence import Component, ProcessInfluence
from ipcsurv.numerics._process_pairs import pair_covariances, pairs_within, runs
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import running_after, sum_by

_CHUNK_CELLS = 2_000_000
# The covariance at a pair of slots costs about as much as writing out this many influence values.
_PAIR_COST = 100


def _chunks(columns: int, height: int) -> Iterator[slice]:
    step = max(_CHUNK_CELLS // max(height, 1), 1)
    return (slice(first, min(first + step, columns)) for first in range(0, columns, step))


@singledispatch
def mix(influence: Influence, matrix: sparse.csc_array) -> Influence:
    """Return ``influence @ matrix``. A kind of influence that can avoid writing itself out registers here."""
    check_size("The influence values", int(np.prod(influence.shape)), MAX_ROW_VALUES, "Ask for fewer times.")
    return Dense(influence.to_array() @ matrix)


@mix.register
def _mix_low_rank(influence: LowRank, matrix: sparse.csc_array) -> Influence:
    base = None if influence.base is None else mix(influence.base, matrix)
    return LowRank(influence.left, influence.right @ matrix, base)


@mix.register
def _mix_process(influence: ProcessInfluence, matrix: sparse.csc_array) -> Influence:
    if len(influence.components) > 1 or not influence.cumulative:
        return mix.dispatch(Influence)(influence, matrix)
    (part,) = influence.components
    slots, places = np.unique(influence.slots, return_inverse=True)
    picks = sparse.csc_array((part.factor, places, np.arange(len(places) + 1)), (len(slots), len(places)))
    distinct = replace(influence, components=[replace(part, factor=np.ones(len(slots)))], slots=slots)
    return _MixedProcess(distinct, (picks @ matrix).tocsc().sorted_indices())


@dataclass(frozen=True)
class OnDemand(ByColumns):
    """Influence values that ``make`` writes out for some columns, working in arrays ``height`` rows tall."""

    make: Callable[[Ints], Floats]
    n_units: int
    n_columns: int
    height: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_units, self.n_columns

    def blocks(self) -> Iterator[Floats]:
        return (self.make(np.arange(c.start, c.stop)) for c in _chunks(self.n_columns, self.height))

    def take(self, columns: Ints) -> Influence:
        return replace(self, make=lambda some: self.make(columns[some]), n_columns=len(columns))

    def collapse(self, codes: Ints, n: int) -> Influence:
        totals = replace(self, make=lambda columns: sum_by(codes, self.make(columns), n), n_units=n)
        return totals.settled()

    def settled(self) -> Influence:
        """Hold the values if they are few, so that they are made only once."""
        return Dense(self.to_array()) if np.prod(self.shape) <= 10 * _CHUNK_CELLS else self

    def project(self, loadings: Floats) -> Floats:
        return np.hstack([loadings.T @ block for block in self.blocks()])


@dataclass(frozen=True)
class InBlocks(ByColumns):
    """Operators that ``make`` builds for ``step`` columns at a time, since together they take much room."""

    make: Callable[[Ints], Influence]
    n_units: int
    n_columns: int
    step: int

    @classmethod
    def of(cls, make: Callable[[Ints], Influence], n_units: int, n_columns: int, step: int) -> Influence:
        """Return the operator itself if one block holds all the columns."""
        return make(np.arange(n_columns)) if n_columns <= step else cls(make, n_units, n_columns, step)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n_units, self.n_columns

    def _parts(self) -> Iterator[Influence]:
        return map(
            self.make, np.split(np.arange(self.n_columns), range(self.step, self.n_columns, self.step))
        )

    def blocks(self) -> Iterator[Floats]:
        for part in self._parts():
            yield from SideBySide([part]).blocks()

    def take(self, columns: Ints) -> Influence:
        # Columns far apart share little, so fewer of them make a block.
        step = max(self.step * len(columns) // (int(np.ptp(columns)) + 1), 1)
        return self.of(lambda some: self.make(columns[some]), self.n_units, len(columns), step)

    def collapse(self, codes: Ints, n: int) -> Influence:
        return replace(self, make=lambda columns: self.make(columns).collapse(codes, n), n_units=n)

    def project(self, loadings: Floats) -> Floats:
        return np.hstack([part.project(loadings) for part in self._parts()])

    def variances(self, terms: Sequence[Squares]) -> Floats:
        return np.concatenate([part.variances(terms) for part in self._parts()])


@dataclass(frozen=True)
class _MixedProcess(ByColumns):
    """``process @ matrix``, where the process has one component and a column for each slot in use."""

    process: ProcessInfluence
    matrix: sparse.csc_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.process.shape[0], self.matrix.shape[1]

    def collapse(self, codes: Ints, n: int) -> Influence:
        return replace(self, process=self.process.collapse(codes, n))

    def project(self, loadings: Floats) -> Floats:
        return self.process.project(loadings) @ self.matrix

    def take(self, columns: Ints) -> Influence:
        return replace(self, matrix=self.matrix[:, columns])

    def blocks(self) -> Iterator[Floats]:
        return map(self._columns, _chunks(self.shape[1], self._height))

    @property
    def _height(self) -> int:
        return len(self.process.rate) + len(self.process.risk.times)

    def _columns(self, columns: slice) -> Floats:
        """A step of the process counts in every entry at or after its slot, so a column is one pass."""
        process, risk, (part,) = self.process, self.process.risk, self.process.components
        reach = np.zeros((len(risk.times), columns.stop - columns.start))
        reach[process.slots] = self.matrix[:, columns].toarray()
        reach = running_after(reach, risk.bounds)
        values = -process.rate[:, None] * risk.over_rows(part.drift[:, None] * reach)
        values[risk.event_rows] += part.jump[:, None] * reach[risk.event_slots]
        return values if process.owner is None else sum_by(process.owner, values, process.n_owners)

    def variances(self, terms: Sequence[Squares]) -> Floats:
        """Split each column into its last entry and the rest.

        Along a curve only the last entry moves. So the running variances of the process are needed, and its
        covariances with the few slots at which a condition or a path's segment ends.
        """
        matrix, process, k = self.matrix, self.process, self.shape[1]
        column = np.repeat(np.arange(k), np.diff(matrix.indptr))
        is_last = np.diff(column, append=k) > 0
        anchors, anchor = np.unique(matrix.indices[~is_last], return_inverse=True)
        pairs = (np.diff(matrix.indptr).astype(float) ** 2).sum()
        is_slow = min(len(anchors), k) * self._height > _PAIR_COST * (pairs + len(process.rate))
        if is_slow and not (process.risk.exact or len(process._heavy_rows())):
            return self._variances_by_pairs(terms)
        if len(anchors) >= k:
            return super().variances(terms)
        result = np.zeros(k)
        result[column[is_last]] = (
            matrix.data[is_last] ** 2 * process.variances(terms)[matrix.indices[is_last]]
        )
        doubled = sparse.csc_array((matrix.data * (1 + is_last), matrix.indices, matrix.indptr), matrix.shape)
        column, value = column[~is_last], matrix.data[~is_last]
        for chunk in _chunks(len(anchors), self._height):
            covariance = process.project(apply_squares(terms, process.take(anchors[chunk]).to_array()))
            here = np.flatnonzero((chunk.start <= anchor) & (anchor < chunk.stop))
            for piece in _chunks(len(here), np.diff(matrix.indptr).max()):
                others = doubled[:, column[here[piece]]].tocoo()
                own = here[piece][others.col]
                products = value[own] * others.data * covariance[anchor[own] - chunk.start, others.row]
                result += sum_by(column[own], products, k)
        return result

    def _variances_by_pairs(self, terms: Sequence[Squares]) -> Floats:
        """Find the covariance of each column's own entries, as when every row has its own start and stop."""
        matrix, process, k = self.matrix, self.process, self.shape[1]
        sizes, n_slots = np.diff(matrix.indptr).astype(np.intp), len(process.risk.times)
        column, slots = np.repeat(np.arange(k), sizes), process.slots[matrix.indices].astype(np.int64)
        result = sum_by(column, matrix.data**2 * process.variances(terms)[matrix.indices], k)
        for some in runs(sizes**2, 2 * _CHUNK_CELLS):
            i, j = pairs_within(matrix.indptr[some], sizes[some])
            i, j = i[i < j], j[i < j]
            keys, places = np.unique(slots[i] * n_slots + slots[j], return_inverse=True)
            for term in terms:
                covariances = pair_covariances(process, term, *np.divmod(keys, n_slots))[places]
                result += sum_by(column[i], 2 * matrix.data[i] * matrix.data[j] * covariances, k)
        return result


def independent_steps(risk: RiskSets, variances: Floats, factor: Floats, slots: Ints) -> Influence:
    """Return the noise of a curve whose steps are independent, with a unit for each step."""
    steps = np.flatnonzero(np.isfinite(risk.times))
    alone = replace(risk, enter=steps - 1, leave=steps, event_rows=np.arange(len(steps)))
    part = Component(np.sqrt(variances[steps]), np.zeros(len(variances)), factor)
    return ProcessInfluence(alone, np.ones(len(steps)), [part], slots)
