"""Influence on sums over the pieces of a stratum, held in sparse factors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._influence import Influence, Squares

# Above this many parts in a group, its total is shorter when written by cell.
_FEW_PARTS = 16


@dataclass(frozen=True)
class CellInfluence(Influence):
    """``parts @ spread @ loadings``: units by parts, parts by cells, and cells by quantities.

    Each part and each quantity lies within one stratum. ``strata`` gives each part's.
    """

    parts: sparse.csr_array
    spread: sparse.csr_array
    loadings: sparse.csr_array
    strata: Ints

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape[0], self.loadings.shape[1]

    def to_array(self) -> Floats:
        return (self.parts @ (self.spread @ self.loadings)).toarray()

    def take(self, columns: Ints) -> "CellInfluence":
        return replace(self, loadings=self.loadings[:, columns])

    def collapse(self, codes: Ints, n: int) -> "CellInfluence":
        size = len(codes)
        groups = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(n, size))
        return replace(self, parts=groups.tocsr() @ self.parts)

    def project(self, loadings: Floats) -> Floats:
        return (self.loadings.T @ (self.spread.T @ (self.parts.T @ loadings))).T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.shape[1])
        for term in terms:
            totals, groups = self.collapse(term.codes, len(term.coefficients))._split_by_stratum()
            by_cell = totals.nnz > _FEW_PARTS * totals.shape[0]
            totals = totals @ self.spread if by_cell else totals
            gram = totals.T @ scale_rows(totals, term.coefficients[groups])
            gram = gram if by_cell else self.spread.T @ gram @ self.spread
            result += (gram @ self.loadings).multiply(self.loadings).sum(axis=0)
        return result

    def _split_by_stratum(self) -> tuple[sparse.csr_array, Ints]:
        """Give a unit a row in each of its strata, so that no product across strata is ever formed."""
        parts, n_strata = self.parts.tocoo(), int(self.strata.max()) + 1
        if n_strata == 1:
            return self.parts, np.arange(self.shape[0])
        pairs, rows = np.unique(parts.row * np.int64(n_strata) + self.strata[parts.col], return_inverse=True)
        split = sparse.csr_array((parts.data, (rows, parts.col)), shape=(len(pairs), parts.shape[1]))
        return split, pairs // n_strata


def scale_rows(matrix: sparse.csr_array, factors: Floats) -> sparse.csr_array:
    """Multiply each row of a sparse matrix by its factor."""
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr), shape=matrix.shape)
