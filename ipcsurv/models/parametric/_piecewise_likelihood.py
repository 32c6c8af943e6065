"""The piecewise exponential model, with its rates profiled out: Hajducek (2010), section 6.1.2.

A cell is one piece of one stratum. Only the coefficients have a Hessian, however many cells there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_TIME_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import Exposure, count_at_most, divide, sum_by, weighted_cross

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
