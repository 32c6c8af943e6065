"""The piecewise exponential model, with its rates profiled out: Hajducek (2010), section 6.1.2.

A cell is one piece of one stratum. Only the coefficients have a Hessian, however many cells there are.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_TIME_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import count_at_most, divide, sum_by, weighted_cross

_ROUNDING = 1.5e-8


def quantile_cuts(times: Floats, counts: Floats, n_pieces: int) -> Floats:
    """Return event times that share the events about equally. Ties may leave fewer pieces."""
    order = np.argsort(times)
    times, total = times[order], np.cumsum(counts[order])
    cuts = np.unique(times[np.searchsorted(total * n_pieces, total[-1] * np.arange(1, n_pieces))])
    return cuts[(cuts > 0) & (cuts < times[-1])]


def snap_to_cuts(times: Floats, cuts: Floats) -> Floats:
    """Move onto a cut the times that miss it only by rounding. Whole numbers are exact."""
    if not len(cuts):
        return times
    nearest = cuts[count_at_most((cuts[1:] + cuts[:-1]) / 2, times)]
    close = np.flatnonzero((np.abs(times - nearest) <= _ROUNDING * nearest) & (times != nearest))
    close = close[(times[close] % 1 != 0) | (nearest[close] % 1 != 0)]
    if len(close):
        times = times.copy()
        times[close] = nearest[close]
    return times


def time_in_cells(
    start: Floats | float, stop: Floats, strata: Ints, n_strata: int, cuts: Floats
) -> sparse.csr_array:
    """Return the time that each interval spends in each cell, for reports. A fit uses ``Exposure``."""
    k = len(cuts) + 1
    check_size("The table of times by pieces", len(stop) * k, MAX_TIME_CELLS, "Ask for fewer at once.")
    low, high = np.append(0.0, cuts), np.append(cuts, np.inf)
    times = np.minimum(stop[:, None], high) - np.maximum(np.reshape(start, (-1, 1)), low)
    rows, pieces = np.nonzero(times > 0)
    return sparse.csr_array(
        (times[rows, pieces], (rows, strata[rows] * k + pieces)), (len(stop), n_strata * k)
    )


@dataclass(frozen=True)
class Exposure:
    """The time of each row in each cell, as the product ``parts @ spread``.

    A row has three parts: its time in its first piece, its time in its last, and the run of whole pieces
    between. Rows share their runs, so no table of rows by pieces is formed, and nothing is subtracted.
    """

    parts: sparse.csr_array
    spread: sparse.csr_array
    last_cells: Ints
    n_pieces: int

    @classmethod
    def of(cls, start: Floats, stop: Floats, strata: Ints, n_strata: int, cuts: Floats) -> Self:
        n, k, edges = len(stop), len(cuts) + 1, np.concatenate([[0.0], cuts, [np.inf]])
        n_cells = n_strata * k
        last = count_at_most(np.nextafter(cuts, np.inf), stop)
        first = np.minimum(count_at_most(cuts, start), last)
        between = np.maximum(last - first - 1, 0)
        long = between > 0
        runs, run_codes = _distinct(((strata * k + first + 1) * k + between)[long])
        run_starts, lengths = np.divmod(runs, k)
        check_size("The table of exposures", lengths.sum(), MAX_TIME_CELLS, "Use fewer pieces or strata.")

        times, columns = np.empty((n, 3)), np.zeros((n, 3), dtype=np.intp)
        times[:, 0], columns[:, 0] = np.minimum(stop, edges[first + 1]) - start, strata * k + first
        times[:, 1], columns[:, 1] = np.where(last > first, stop - edges[last], 0.0), strata * k + last
        times[:, 2], columns[long, 2] = long, n_cells + run_codes
        shape = (n, n_cells + len(runs))
        parts = sparse.csr_array((times.ravel(), columns.ravel(), np.arange(0, 3 * n + 1, 3)), shape=shape)
        parts.eliminate_zeros()

        ends = np.cumsum(lengths)
        covered = np.arange(lengths.sum()) + np.repeat(run_starts - (ends - lengths), lengths)
        values = np.concatenate([np.ones(n_cells), np.diff(edges)[covered % k]])
        pointers = np.concatenate([np.arange(n_cells + 1), n_cells + ends])
        cells = np.concatenate([np.arange(n_cells), covered])
        spread = sparse.csr_array((values, cells, pointers), shape=(shape[1], n_cells))
        return cls(parts, spread, strata * k + last, k)

    @property
    def n_cells(self) -> int:
        return self.spread.shape[1]

    def by_cell(self, values: Floats) -> Floats:
        """Total the rows' values times their time in each cell."""
        return self.spread.T @ (self.parts.T @ values)

    def by_row(self, values: Floats) -> Floats:
        """Integrate the cells' values over each row's time."""
        return self.parts @ (self.spread @ values)


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


@dataclass(frozen=True)
class PiecewisePoint:
    """The profile likelihood at some coefficients, and each cell's sums.

    ``size`` is the information's diagonal before the cells' means are removed.
    """

    loglik: float
    score: Floats
    information: Floats
    size: Floats
    risk: Floats
    at_risk: Floats
    rates: Floats
    means: Floats


class PiecewiseLikelihood:
    """Equation (6.11), with each rate at its maximum (6.18). Columns should be centred and scaled."""

    def __init__(self, exposure: Exposure, event: Bools, matrix: Floats, offset: Floats | None) -> None:
        self.exposure, self.matrix, self.offset = exposure, np.ascontiguousarray(matrix), offset
        self.events = np.flatnonzero(event)
        self.event_cells = exposure.last_cells[self.events]

    def events_by_cell(self, weights: Floats) -> Floats:
        return sum_by(self.event_cells, weights[self.events], self.exposure.n_cells)

    def predictors(self, parameters: Floats) -> Floats:
        """Return the rows' linear predictors, with a column for each row of parameters."""
        predictors = self.matrix @ parameters.T
        if self.offset is not None:
            predictors += self.offset if predictors.ndim == 1 else self.offset[:, None]
        return predictors

    def evaluate(self, parameters: Floats, weights: Floats) -> PiecewisePoint:
        predictor = self.predictors(parameters)
        risk = np.exp(predictor)
        weighted, events = weights * risk, self.events_by_cell(weights)
        at_risk = self.exposure.by_cell(weighted)
        rates = divide(events, at_risk)
        means = divide(self.exposure.by_cell(self.matrix * weighted[:, None]), at_risk[:, None])
        expected = weighted * self.exposure.by_row(rates)
        residual = -expected
        residual[self.events] += weights[self.events]
        square = weighted_cross(self.matrix, expected)
        seen = events > 0
        loglik = events[seen] @ (np.log(rates[seen]) - 1) + weights[self.events] @ predictor[self.events]
        information = square - weighted_cross(means, events)
        cells = (at_risk, rates, means)
        score = residual @ self.matrix
        return PiecewisePoint(float(loglik), score, information, np.diag(square), risk, *cells)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        weighted = weights * np.exp(self.predictors(parameters))
        rates = divide(self.events_by_cell(weights), self.exposure.by_cell(weighted))
        residual = -weighted * self.exposure.by_row(rates)
        residual[self.events] += weights[self.events]
        return residual.T @ self.matrix

    def row_scores(self, point: PiecewisePoint, weights: Floats) -> Floats:
        """Return the weighted score residuals: (6.16), less the part that passes through the rates."""
        scores = self.exposure.by_row(point.means * point.rates[:, None])
        scores -= self.matrix * self.exposure.by_row(point.rates)[:, None]
        scores *= point.risk[:, None]
        scores[self.events] += self.matrix[self.events] - point.means[self.event_cells]
        scores *= weights[:, None]
        return scores
