"""Events over time at risk in many stretches, in memory that grows with the rows and not with the cuts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import Exposure, Influence, Squares, diagonal, scale_rows
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class ProductInfluence(Influence):
    """The product ``parts @ spread``, which is formed only a few columns at a time."""

    parts: sparse.csc_array
    spread: sparse.csc_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts.shape[0], self.spread.shape[1]

    def to_array(self) -> Floats:
        return (self.parts @ self.spread).toarray()

    def take(self, columns: Ints) -> "ProductInfluence":
        return replace(self, spread=self.spread[:, columns])

    def collapse(self, codes: Ints, n: int) -> "ProductInfluence":
        size = len(codes)
        groups = sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(n, size))
        return replace(self, parts=groups @ self.parts)

    def project(self, loadings: Floats) -> Floats:
        return (self.spread.T @ (self.parts.T @ loadings)).T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.shape[1])
        for term in terms:
            parts = self.collapse(term.codes, len(term.coefficients)).parts
            cells = np.append(0, np.cumsum(np.diff(parts.indptr)[self.spread.indices]))[self.spread.indptr]
            breaks = np.flatnonzero(np.diff(cells[:-1] // _BLOCK_CELLS)) + 1
            for columns in np.split(np.arange(len(result)), breaks):
                totals = parts @ self.spread[:, columns]
                totals.data **= 2
                result[columns] += totals.T @ term.coefficients
        return result


class EventRates(Statistic):
    """The weighted events in each cell over the time at risk there. The model-based variance is Poisson's."""

    def __init__(self, exposure: Exposure, ended: Bools, weights: Floats) -> None:
        self.exposure, self.weights = exposure, weights
        rows = np.flatnonzero(ended)
        shape = (len(ended), exposure.n_cells)
        self.events = sparse.csr_array((np.ones(len(rows)), (rows, exposure.last_cells[rows])), shape=shape)
        self.time = exposure.by_cell(weights)
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        time = self.exposure.by_cell(weights)
        return ((self.events.T @ weights) / np.where(time == 0, np.nan, time)).T

    def in_one_unit(self, units: Ints) -> Bools:
        """Mark the cells whose time at risk all lies in one unit."""
        lowest, highest = units, units
        for factor in (self.exposure.parts.tocoo(), self.exposure.spread.tocoo()):
            low, high = np.full(factor.shape[1], units.max()), np.full(factor.shape[1], units.min())
            np.minimum.at(low, factor.col, lowest[factor.row])
            np.maximum.at(high, factor.col, highest[factor.row])
            lowest, highest = low, high
        return lowest >= highest

    def _influence(self) -> ProductInfluence:
        inverse = 1 / np.where(self.time == 0, np.inf, self.time)
        expected = self.exposure.spread @ diagonal(np.nan_to_num(self.estimate) * inverse)
        parts = scale_rows(sparse.hstack([self.events, self.exposure.parts], format="csr"), self.weights)
        spread = sparse.vstack([diagonal(inverse), -expected], format="csr")
        return ProductInfluence(sparse.csc_array(parts), sparse.csc_array(spread))

    def _model_covariance(self) -> Floats:
        return np.diag(self._model_variances())

    def _model_variances(self) -> Floats:
        return self.estimate / self.time
