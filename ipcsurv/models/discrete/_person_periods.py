"""A row for each period at risk, for the models whose terms do not factor into a period's and a row's."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_PERIOD_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import NewData, Spec
from ipcsurv.models.discrete._periods import BaselineShape, Periods, by_stratum
from ipcsurv.models.discrete._sums import runs
from ipcsurv.models.duration import WorkingScale
from ipcsurv.numerics import sum_by, weighted_cross

#: A linear predictor that stands for infinity: the chance that it leaves is below 1e-43.
LIMIT = 100.0


def expanded(start: Ints, stop: Ints, width: int, remedy: str) -> tuple[Ints, Ints, Ints]:
    """Cut rows into periods. Return where each row's begin, and each period's row and time."""
    lengths = stop - start
    check_size(
        "The table of periods by covariates", int(lengths.sum()) * (width + 4), MAX_PERIOD_CELLS, remedy
    )
    pointers, times = runs(start + 1, lengths)
    return pointers, np.repeat(np.arange(len(start)), lengths), times.astype(np.intp)


@dataclass(frozen=True)
class PersonPeriods:
    """A design matrix whose first ``n_levels`` columns are the baseline's, and are never written out.

    They are ``basis`` at each period's cell, or without one an indicator for each cell. Periods that are
    ``unknown`` have no hazard, and in a ``gap`` nobody was at risk, so a free baseline is flat.
    """

    cells: Ints
    basis: Floats | None
    n_levels: int
    matrix: Floats
    offset: Floats
    unknown: Bools
    gap: Bools

    @property
    def width(self) -> int:
        return self.n_levels + self.matrix.shape[1]

    def predictors(self, parameters: Floats) -> Floats:
        """Return exits by periods, from exits by columns."""
        levels, slopes = parameters[:, : self.n_levels], parameters[:, self.n_levels :]
        levels = levels if self.basis is None else levels @ self.basis.T
        values = levels.take(self.cells, axis=1) + slopes @ self.matrix.T + self.offset
        values[:, self.gap | self.unknown] = -LIMIT
        return values

    def totals(self, values: Floats, pointers: Ints, periods: Ints | None = None) -> Floats:
        """Total ``values`` times the design's rows at ``periods``, by default all, between the pointers."""
        n, n_cells = len(pointers) - 1, self.n_levels if self.basis is None else len(self.basis)
        cells = self.cells if periods is None else self.cells[periods]
        periods = np.arange(len(values), dtype=pointers.dtype) if periods is None else periods
        by_cell = sparse.csr_array((values, cells, pointers), (n, n_cells))
        own = sparse.csr_array((values, periods, pointers), (n, len(self.cells))) @ self.matrix
        return np.hstack([by_cell.toarray() if self.basis is None else by_cell @ self.basis, own])

    def total(self, values: Floats) -> Floats:
        """Total ``values`` times all the design's rows."""
        by_cell = np.bincount(self.cells, values, self.n_levels if self.basis is None else len(self.basis))
        return np.append(by_cell if self.basis is None else by_cell @ self.basis, values @ self.matrix)

    def cross(self, values: Floats) -> Floats:
        """Return the design's cross product under these weights."""
        m, n_cells = len(values), self.n_levels if self.basis is None else len(self.basis)
        by_cell = sparse.csc_array((values, self.cells, np.arange(m + 1)), (n_cells, m))
        sizes, mixed = sum_by(self.cells, values, n_cells), by_cell @ self.matrix
        if self.basis is None:
            own = np.diag(sizes)
        else:
            own, mixed = weighted_cross(self.basis, sizes), self.basis.T @ mixed
        return np.block([[own, mixed], [mixed.T, weighted_cross(self.matrix, values)]])

    def design(self) -> sparse.csr_array:
        """Write the design out, with the offset as a last column."""
        levels = sparse.csr_array(sparse.identity(self.n_levels) if self.basis is None else self.basis)
        rest = sparse.csr_array(np.column_stack([self.matrix, self.offset]))
        return sparse.csr_array(sparse.hstack([levels[self.cells], rest]))


@dataclass(frozen=True, eq=False)
class PeriodCoding:
    """How a fit turns rows and periods into its working design. ``timed`` says that it uses ``t``."""

    periods: Periods
    shape: BaselineShape | None
    scale: WorkingScale
    spec: Spec
    timed: bool

    @property
    def entry(self) -> int:
        """The period before anyone's first."""
        return int(self.periods.opens.min())

    def coded(self, table: pd.DataFrame) -> NewData:
        """Code some rows, in the first period if that matters."""
        return self.spec.transform(table.assign(t=self.entry + 1.0) if self.timed else table)

    def at(self, new: NewData, rows: Ints, times: Ints, table: pd.DataFrame | None = None) -> PersonPeriods:
        """Return the design of complete rows in some periods. Without their ``table``, ``t`` is not read."""
        matrix, offset, strata = self.scale.rows(new)
        matrix, offset, found = matrix[rows], offset[rows], self._baseline(strata[rows], times)
        if not self.timed or table is None:
            return replace(found, matrix=matrix, offset=offset)
        read = table[[name for name in table if str(name) in self.spec.memory.columns]]
        asked = np.where(found.gap | found.unknown, self.entry + 1.0, times)
        each = self.spec.transform(read.take(np.flatnonzero(new.complete)[rows]).assign(t=asked))
        matrix[each.complete], offset[each.complete], _ = self.scale.rows(each)
        return replace(found, matrix=matrix, offset=offset, unknown=found.unknown | ~each.complete)

    def _baseline(self, strata: Ints, times: Ints) -> PersonPeriods:
        periods, nothing = self.periods, np.empty(0)
        if self.shape is None:
            unknown, at_risk = times > periods.closes[strata], periods.counts(strata, 1.0 * times)[0] > 0
            cells = np.maximum(periods.cells_before()[periods.places(strata, 1.0 * times)] - 1, 0)
            return PersonPeriods(cells, None, periods.n_cells, nothing, nothing, unknown, ~at_risk & ~unknown)
        n_strata = len(periods.labels)
        cells, keys = pd.factorize(times * n_strata + strata)
        columns = self.shape.columns(keys // n_strata)
        remedy = "Merge strata, or shorten the baseline's formula."
        check_size("The baseline", columns.size * n_strata, MAX_PERIOD_CELLS, remedy)
        basis = by_stratum(np.nan_to_num(columns), keys % n_strata, n_strata).toarray()
        unknown = np.isnan(columns.sum(axis=1))[cells]
        return PersonPeriods(cells, basis, basis.shape[1], nothing, nothing, unknown, np.zeros_like(unknown))
