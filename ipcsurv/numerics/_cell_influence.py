"""Influence on sums over the pieces or periods of a stratum, held in sparse factors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_DERIVATIVES
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._column_influence import ByColumns
from ipcsurv.numerics._influence import Influence, Squares
from ipcsurv.numerics._linalg import weighted_cross
from ipcsurv.numerics._mixing import mix

# Above this many parts in a group, its total is shorter when written by cell.
_FEW_PARTS = 16
# Up to this many cells, their covariances are held in full.
_FEW_CELLS = 1000
_CHUNK_CELLS = 1_000_000


@dataclass(frozen=True)
class CellInfluence(ByColumns):
    """``parts() @ spread @ load(columns)``: units by parts, parts by cells, and cells by some quantities.

    The outer factors are made only when needed, since they can be large. ``load`` works through at most
    ``depth`` values for a quantity. If each quantity lies within one stratum, ``strata`` gives each part's.
    """

    parts: Callable[[], sparse.csr_array]
    spread: sparse.csr_array
    load: Callable[[Ints], sparse.csc_array]
    n_columns: int
    depth: int
    strata: Ints | None

    def __post_init__(self) -> None:
        if not hasattr(self.parts, "cache_info"):
            object.__setattr__(self, "parts", cache(self.parts))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts().shape[0], self.n_columns

    def _loadings(self, height: int = 0) -> Iterator[sparse.csc_array | Floats]:
        """Yield the last factor in chunks, which may each be multiplied out to ``height`` rows."""
        n_cells = self.spread.shape[1]
        dense = n_cells <= _FEW_CELLS
        step = max(_CHUNK_CELLS // max(self.depth, height // 4, n_cells * dense, 1), 1)
        for first in range(0, max(self.n_columns, 1), step):
            chunk = self.load(np.arange(first, min(first + step, self.n_columns)))
            yield chunk.toarray() if dense else chunk

    def blocks(self) -> Iterator[Floats]:
        for chunk in self._loadings(max(self.parts().shape)):
            block = self.parts() @ (self.spread @ chunk)
            yield block.toarray() if sparse.issparse(block) else block

    def take(self, columns: Ints) -> "CellInfluence":
        return replace(self, load=lambda some: self.load(columns[some]), n_columns=len(columns))

    def collapse(self, codes: Ints, n: int) -> "CellInfluence":
        size = len(codes)
        groups = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(n, size))
        return replace(self, parts=lambda: groups.tocsr() @ self.parts())

    def project(self, loadings: Floats) -> Floats:
        totals = self.spread.T @ (self.parts().T @ loadings)
        return np.vstack([chunk.T @ totals for chunk in self._loadings()]).T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        if not terms:
            return np.zeros(self.n_columns)
        gram = sum(
            self.collapse(term.codes, len(term.coefficients))._gram(term.coefficients) for term in terms
        )
        return np.concatenate([((gram @ chunk) * chunk).sum(axis=0) for chunk in self._loadings()])

    def _gram(self, coefficients: Floats) -> sparse.csr_array | Floats:
        """Return the cells' weighted squares and products, leaving out any that no quantity needs."""
        totals, n_cells = self.parts(), self.spread.shape[1]
        if n_cells > _FEW_CELLS and self.strata is not None and self.strata.any():
            totals, units = _split_by_stratum(totals, self.strata)
            coefficients = coefficients[units]
        by_cell = totals.nnz > _FEW_PARTS * totals.shape[0]
        totals = totals @ self.spread if by_cell else totals
        n, width = totals.shape
        if width <= _FEW_CELLS and 20 * totals.nnz > n * width:
            blocks = [slice(i, i + _CHUNK_CELLS // width) for i in range(0, n, _CHUNK_CELLS // width)]
            gram = sparse.csr_array(sum(weighted_cross(totals[b].toarray(), coefficients[b]) for b in blocks))
        else:
            if self.strata is None:
                products = min(width**2, np.square(np.diff(totals.indptr), dtype=float).sum())
                remedy = "Merge strata, use fewer pieces or periods, or use variance='bootstrap'."
                check_size("The baseline's covariance", products, MAX_DERIVATIVES, remedy)
            gram = totals.T @ scale_rows(totals, coefficients)
        gram = gram if by_cell else self.spread.T @ gram @ self.spread
        return gram.toarray() if n_cells <= _FEW_CELLS else gram


@mix.register
def _mix_cells(influence: CellInfluence, matrix: sparse.csc_array) -> Influence:
    step = max(_CHUNK_CELLS // influence.depth, 1)

    def load(some: Ints) -> sparse.csc_array:
        block = matrix[:, some].tocsr()
        used = np.flatnonzero(np.diff(block.indptr))
        return sum(
            influence.load(part) @ block[part] for part in np.split(used, range(step, len(used), step))
        )

    depth = min(influence.depth * int(np.diff(matrix.indptr).max(initial=1)), influence.spread.shape[1])
    return replace(influence, load=load, n_columns=matrix.shape[1], depth=max(depth, 1), strata=None)


def _split_by_stratum(totals: sparse.csr_array, strata: Ints) -> tuple[sparse.csr_array, Ints]:
    """Give a unit a row in each of its strata, so that no product across strata is ever formed."""
    parts, n_strata = totals.tocoo(), int(strata.max()) + 1
    pairs, rows = np.unique(parts.row * np.int64(n_strata) + strata[parts.col], return_inverse=True)
    split = sparse.csr_array((parts.data, (rows, parts.col)), shape=(len(pairs), parts.shape[1]))
    return split, pairs // n_strata


def diagonal(values: Floats) -> sparse.csr_array:
    n = len(values)
    return sparse.csr_array((values, np.arange(n), np.arange(n + 1)), shape=(n, n))


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Multiply each row of a sparse matrix by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)
