"""The weighted likelihood of the triggering model (Pantoja-Galicia 2007, equations 3.8 to 3.10).

The parameters are two log rates and the trigger, then each covariate's effect on the first rate, then on the
second. With a window, each row's probability is divided by that of both events falling in it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._triggering_rectangles import LogProbability, cut, log_probability
from ipcsurv.numerics._linalg import weighted_cross

# Rectangles are integrated in blocks that stay in cache.
_BLOCK = 2048


@dataclass(frozen=True)
class TriggeringPoint:
    """The log-likelihood and its derivatives, with the log probability of each distinct rectangle."""

    loglik: float
    score: Floats
    information: Floats
    rectangles: LogProbability


def hazard_loadings(matrix: Floats) -> Floats:
    """Return the derivatives of the three log hazards: rows by hazards by parameters."""
    n, p = matrix.shape
    loadings = np.zeros((n, 3, 3 + 2 * p))
    loadings[:, :, :3] = [[1, 0, 0], [0, 1, 0], [0, 1, 1]]
    loadings[:, 0, 3 : 3 + p] = matrix
    loadings[:, 1:, 3 + p :] = matrix[:, None]
    return loadings


class TriggeringLikelihood:
    """Each row's log probability of its rectangle, given that it lies in another if ``given`` says so.

    ``ends`` and ``given`` are 4 by rows, as in ``cut``. Rows that are alike are integrated once.
    """

    def __init__(self, ends: Floats, given: Floats | None, matrix: Floats, kappa: float) -> None:
        n = len(matrix)
        table = np.hstack([np.vstack([part, matrix.T]) for part in (ends, given) if part is not None])
        firsts, places = _distinct_columns(table)
        entries = np.arange(len(places))
        self._signs = sparse.csr_array((np.where(entries < n, 1.0, -1.0), (places, entries % n)))
        self._matrix = np.ascontiguousarray(table[4:, firsts].T)
        self._blocks = [cut(table[:4, firsts[i : i + _BLOCK]], kappa) for i in range(0, len(firsts), _BLOCK)]

    def evaluate(self, parameters: Floats, weights: Floats) -> TriggeringPoint:
        found, weights = self.integrate(parameters), self._signs @ weights
        # The trigger moves the third hazard alone, and the second rate moves the second and the third.
        h11, h22, h33, h12, h13, h23 = -found.hessian * weights
        h12, h22, h23 = h12 + h13, h22 + 2 * h23 + h33, h23 + h33
        x = self._matrix
        head = np.array(
            [[h.sum() for h in row] for row in ((h11, h12, h13), (h12, h22, h23), (h13, h23, h33))]
        )
        side = np.hstack([np.stack([h11, h12, h13]) @ x, np.stack([h12, h22, h23]) @ x])
        b11, b12, b22 = (weighted_cross(x, h) for h in (h11, h12, h22))
        body = np.vstack([np.hstack([b11, b12]), np.hstack([b12, b22])])
        information = np.vstack([np.hstack([head, side]), np.hstack([side.T, body])])
        return TriggeringPoint(float(weights @ found.value), weights @ self._chain(found), information, found)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        # A small sample's time goes on the calls themselves, so several replicates fill a block.
        n, weights, scores = len(self._matrix), (self._signs @ weights).T, []
        size = max(_BLOCK // n, 1)
        for batch in (slice(i, i + size) for i in range(0, len(parameters), size)):
            first, second, triggered = self._integrate(parameters[batch])[1:4] * weights[batch]
            second += triggered
            totals = (first.sum(axis=1), second.sum(axis=1), triggered.sum(axis=1))
            scores.append(np.column_stack([*totals, first @ self._matrix, second @ self._matrix]))
        return np.vstack(scores)

    def row_scores(self, point: TriggeringPoint, weights: Floats) -> Floats:
        return self.by_row(point.rectangles)[1] * weights[:, None]

    def by_row(self, found: LogProbability) -> tuple[Floats, Floats]:
        """Return each row's log probability, and its gradient in the parameters."""
        return self._signs.T @ found.value, self._signs.T @ self._chain(found)

    def integrate(self, parameters: Floats) -> LogProbability:
        """Return the log probability of each distinct rectangle."""
        found = self._integrate(parameters[None])[:, 0]
        return LogProbability(found[0], found[1:4], found[4:])

    def _integrate(self, parameters: Floats) -> Floats:
        """Return the value, gradient and Hessian, stacked, by rows of parameters by rectangles."""
        copies = len(parameters)
        effects = parameters[:, 3:].reshape(copies, 2, -1) @ self._matrix.T
        first, second = (parameters[:, :2, None] + effects).swapaxes(0, 1)
        log_hazards = np.stack([first, second, second + parameters[:, 2:3]])
        found = np.empty((10, *first.shape))
        for i, parts in enumerate(self._blocks):
            block = np.s_[:, :, i * _BLOCK : (i + 1) * _BLOCK]
            n = log_hazards[block].shape[2]
            one = log_probability(
                [part.repeated(copies, n) for part in parts], log_hazards[block].reshape(3, -1)
            )
            found[block] = np.vstack([one.value, one.gradient, one.hessian]).reshape(10, copies, n)
        return found

    def _chain(self, found: LogProbability) -> Floats:
        first, untriggered, triggered = found.gradient[:, :, None]
        second = untriggered + triggered
        return np.hstack([first, second, triggered, first * self._matrix, second * self._matrix])


def crude_rates(ends: Floats, weights: Floats) -> Floats:
    """Return each event's count over its exposure, with an interval's event put at its middle."""
    left, right = ends[::2], ends[1::2]
    seen = np.isfinite(right)
    return (seen @ weights) / (np.where(seen, (left + right) / 2, left) @ weights)


def _distinct_columns(table: Floats) -> tuple[Ints, Ints]:
    """Return one column of each kind, and each column's kind. A projection sorts equals together."""
    projection = np.zeros(table.shape[1])
    for k, row in enumerate(table):
        projection += np.sqrt(k + np.pi) * np.where(np.isinf(row), -1.0, row)
    order = np.argsort(projection)
    is_new = np.zeros(len(order), dtype=bool)
    is_new[0] = True
    for row in table:
        ordered = row[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    places = np.empty(len(order), dtype=np.intp)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places
