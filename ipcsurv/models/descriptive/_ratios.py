"""Weighted totals and their ratios, which is what means and shares are.

Each row belongs to one domain and one level, so everything here is sparse: the cost grows with the rows and
the variables, and not with the domains or the levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import groups_in_one_unit
from ipcsurv.numerics import Influence, Squares, diagonal, scale_rows
from ipcsurv.variance import Statistic

_BLOCK_ROWS = 50_000


@dataclass(frozen=True)
class SparseInfluence(Influence):
    """Column ``j`` is ``own[:, j] - slopes[j] * shared[:, of[j]]``.

    The shares of a factor all depend on every row of their domain, but only through their one denominator.
    """

    own: sparse.csr_array
    shared: sparse.csr_array
    of: Ints
    slopes: Floats

    @classmethod
    def of_totals(cls, values: sparse.csr_array) -> "SparseInfluence":
        n, k = values.shape
        return cls(values, sparse.csr_array((n, 1)), np.zeros(k, dtype=np.intp), np.zeros(k))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.own.shape

    def to_array(self) -> Floats:
        return self.own.toarray() - self.shared[:, self.of].toarray() * self.slopes

    def take(self, columns: Ints) -> "SparseInfluence":
        return SparseInfluence(self.own[:, columns], self.shared, self.of[columns], self.slopes[columns])

    def collapse(self, codes: Ints, n: int) -> "SparseInfluence":
        size = len(codes)
        groups = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(n, size)).tocsr()
        return replace(self, own=groups @ self.own, shared=groups @ self.shared)

    def project(self, loadings: Floats) -> Floats:
        return (self.own.T @ loadings).T - (self.shared.T @ loadings)[self.of].T * self.slopes

    def project_made(self, make: Callable[[slice], Floats]) -> Floats:
        blocks = (slice(first, first + _BLOCK_ROWS) for first in range(0, self.shape[0], _BLOCK_ROWS))
        parts = (replace(self, own=self.own[b], shared=self.shared[b]).project(make(b)) for b in blocks)
        return np.sum(list(parts), axis=0)

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.shape[1])
        for term in terms:
            result += self.collapse(term.codes, len(term.coefficients)).squares(term.coefficients)
        return result

    def squares(self, coefficients: Floats) -> Floats:
        """Return each column's sum of squares, with a coefficient for each row."""
        result = self.own.power(2).T @ coefficients
        if self.shared.nnz and self.own.nnz:
            own, shared = self.own.tocoo(), self.shared.sorted_indices()
            beside = np.asarray(shared[own.row, self.of[own.col]]).ravel()
            cross = np.bincount(own.col, coefficients[own.row] * own.data * beside, len(result))
            result += self.slopes * (self.slopes * (shared.power(2).T @ coefficients)[self.of] - 2 * cross)
        return result

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros((self.shape[1],) * 2)
        for term in terms:
            result += self.collapse(term.codes, len(term.coefficients)).products(term.coefficients)
        return result

    def products(self, coefficients: Floats) -> Floats:
        """Return the matrix of which ``squares`` is the diagonal."""
        own, shared = scale_rows(self.own, coefficients), scale_rows(self.shared, coefficients)
        cross = (self.own.T @ shared)[:, self.of].toarray() * self.slopes
        both = (self.shared.T @ shared)[self.of][:, self.of].toarray() * np.outer(self.slopes, self.slopes)
        return (self.own.T @ own).toarray() - cross - cross.T + both


class Ratios(Statistic):
    """The weighted total of each column of ``top`` over that of column ``of`` in ``bottom``.

    The model-based variance is that of a mean, times ``correction``.
    """

    def __init__(
        self,
        top: sparse.csr_array,
        bottom: sparse.csr_array,
        of: Ints,
        weights: Floats,
        correction: Floats | float = 1.0,
    ) -> None:
        self.top, self.bottom, self.of, self.weights = top, bottom, of, weights
        self.correction = np.broadcast_to(correction, len(of))
        self.denominators: Floats = (bottom.T @ weights)[of]
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        under = (self.bottom.T @ weights)[self.of]
        return ((self.top.T @ weights) / np.where(under == 0, np.nan, under)).T

    def take(self, entries: Ints) -> "Ratios":
        top, of, correction = self.top[:, entries], self.of[entries], self.correction[entries]
        return Ratios(top, self.bottom, of, self.weights, correction)

    def mean_squares(self) -> Floats:
        """Return the weighted mean of the squared distances of the rows from each mean."""
        return self._influence().squares(1 / self.weights) * self.denominators

    def in_one_unit(self, units: Ints) -> Bools:
        """Mark the ratios whose rows all lie in one unit."""
        entries = self.bottom.tocoo()
        return groups_in_one_unit(entries.col, entries.shape[1], units[entries.row])[self.of]

    def _influence(self) -> SparseInfluence:
        ratios, k = np.nan_to_num(self.estimate), len(self.of)
        inverse = 1 / np.where(self.denominators == 0, np.inf, self.denominators)
        # Subtracting row by row keeps the digits of a large mean. Only small shares are spared it.
        apart = (np.bincount(self.of)[self.of] > 2) & (np.abs(ratios) < 0.5)
        near = np.flatnonzero(~apart)
        centres = sparse.csr_array((ratios[near], (self.of[near], near)), shape=(self.bottom.shape[1], k))
        own = scale_rows((self.top - self.bottom @ centres) @ diagonal(inverse), self.weights)
        if not apart.any():
            return SparseInfluence.of_totals(own)
        return SparseInfluence(own, scale_rows(self.bottom, self.weights), self.of, ratios * inverse * apart)

    def _model_covariance(self) -> Floats:
        root = np.sqrt(self.correction)
        return self._influence().products(1 / self.weights) * np.outer(root, root)

    def _model_variances(self) -> Floats:
        return self._influence().squares(1 / self.weights) * self.correction


class Totals(Statistic):
    """The weighted total of each column of ``values``, with the weights times ``scale``.

    The model-based variance is that of a sum of independent rows.
    """

    def __init__(self, values: sparse.csr_array, weights: Floats, scale: float) -> None:
        self.values, self.weights, self.scale = values, weights, scale
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        return self.scale * (self.values.T @ weights).T

    def take(self, entries: Ints) -> "Totals":
        return Totals(self.values[:, entries], self.weights, self.scale)

    def _influence(self) -> SparseInfluence:
        return SparseInfluence.of_totals(scale_rows(self.values, self.weights * self.scale))

    def _model_covariance(self) -> Floats:
        squares = self._influence().products(1 / self.weights)
        return self._centred(squares, np.outer(self.estimate, self.estimate))

    def _model_variances(self) -> Floats:
        return self._centred(self._influence().squares(1 / self.weights), self.estimate**2)

    def _centred(self, squares: Floats, of_totals: Floats) -> Floats:
        n = self.weights.sum()
        return (n * squares - of_totals) / (n - 1 if n > 1.5 else np.nan)
