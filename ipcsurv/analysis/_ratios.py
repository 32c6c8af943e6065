"""Ratios of weighted totals, which is what means, shares and rates all are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._influence import Influence, Squares
from ipcsurv.variance._contract import Statistic


@dataclass(frozen=True)
class SparseInfluence(Influence):
    """Influence values that are mostly zero, because each row belongs to one group."""

    values: sparse.csr_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def to_array(self) -> Floats:
        return self.values.toarray()

    def take(self, columns: Ints) -> "SparseInfluence":
        return SparseInfluence(self.values[:, columns])

    def collapse(self, codes: Ints, n: int) -> "SparseInfluence":
        groups = sparse.csc_array(
            (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(n, len(codes))
        )
        return SparseInfluence(groups.tocsr() @ self.values)

    def project(self, loadings: Floats) -> Floats:
        return (self.values.T @ loadings).T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.shape[1])
        for term in terms:
            result += self.collapse(term.codes, len(term.coefficients)).values.power(2).T @ term.coefficients
        return result


class Ratios(Statistic):
    """The weighted total of each column of ``top`` over that of ``bottom``. Both are rows by ratios.

    The model-based variance is Poisson's if ``top`` ``counts`` events, and otherwise that of a mean.
    """

    def __init__(
        self, top: sparse.csr_array, bottom: sparse.csr_array, weights: Floats, counts: bool
    ) -> None:
        self._top, self._bottom, self._weights, self._counts = top, bottom, weights, counts
        self.totals: Floats = bottom.T @ weights
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return ((self._top.T @ weights) / (self._bottom.T @ weights)).T

    def mean_squares(self) -> Floats:
        """Return the weighted mean of the squared distances of the rows from each mean."""
        return self._slopes().power(2).T @ self._weights * self.totals

    def _slopes(self) -> sparse.csr_array:
        """Return the derivative of each ratio in each row's weight."""
        residuals = self._top - self._bottom.multiply(np.nan_to_num(self.estimate))
        return sparse.csr_array(residuals.multiply(1 / np.where(self.totals > 0, self.totals, np.inf)))

    def _influence(self) -> Influence:
        return SparseInfluence(sparse.csr_array(self._slopes().multiply(self._weights[:, None])))

    def _model_covariance(self) -> Floats:
        if self._counts:
            return np.diag(self._model_variances())
        slopes = self._slopes()
        return (slopes.T @ slopes.multiply(self._weights[:, None])).toarray()

    def _model_variances(self) -> Floats:
        return self.estimate / self.totals if self._counts else self._slopes().power(2).T @ self._weights
