"""The weighted likelihood of the triggering model (Pantoja-Galicia 2007, equations 3.8 to 3.10).

The parameters are the first event's log rate in each piece, the second's, and the trigger; then each
covariate's effect on the first rate, then on the second. With a window, each row's probability is divided by
that of both events falling in it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._exponential_integrals import LogProbability, log_probability, pairs
from ipcsurv.models.intervals._triggering_rectangles import cut
from ipcsurv.numerics import Maximum, invert, maximize, sum_by

# Rectangles are integrated in blocks that stay in cache.
_BLOCK = 4096
_LARGE, _THINNING = 40_000, 12
# The error that is left after a Newton step is about its square.
_LAST_STEP = 1e-6


@dataclass(frozen=True)
class TriggeringPoint:
    """The log-likelihood and its derivatives at ``parameters``."""

    loglik: float
    score: Floats
    information: Floats
    #: Each distinct rectangle's log probability, then its gradient in the rates and the trigger.
    rectangles: Floats


def _baseline_loadings(k: int) -> Floats:
    """Return the derivatives of the log hazards of ``k`` pieces in the log rates and the trigger."""
    unit, none = np.eye(k), np.zeros((k, k))
    return np.column_stack([np.block([[unit, none], [none, unit], [none, unit]]), np.repeat([0, 0, 1], k)])


def hazard_loadings(matrix: Floats, k: int) -> Floats:
    """Return the derivatives of the log hazards: rows by hazards by parameters."""
    (n, p), q = matrix.shape, 2 * k + 1
    loadings = np.zeros((n, 3 * k, q + 2 * p))
    loadings[:, :, :q] = _baseline_loadings(k)
    loadings[:, :k, q : q + p] = matrix[:, None]
    loadings[:, k:, q + p :] = matrix[:, None]
    return loadings


@dataclass(frozen=True)
class TriggeringTimes:
    """``ends`` and ``given`` are 4 by rows, as in ``cut``. Each row is conditional on lying in ``given``."""

    ends: Floats
    given: Floats | None
    kappa: float
    cuts: Floats

    def take(self, rows: slice | np.ndarray) -> "TriggeringTimes":
        return TriggeringTimes(
            self.ends[:, rows], None if self.given is None else self.given[:, rows], self.kappa, self.cuts
        )


class TriggeringLikelihood:
    """Each row's log probability of its rectangle. Rows that are alike are integrated once."""

    def __init__(self, times: TriggeringTimes, matrix: Floats) -> None:
        n, self.times, self.matrix, self.k = len(matrix), times, matrix, len(times.cuts) + 1
        table = np.hstack(
            [np.vstack([part, matrix.T]) for part in (times.ends, times.given) if part is not None]
        )
        firsts, places = _distinct_columns(table)
        self._places, self._n_distinct = places.reshape(-1, n), len(places) if firsts is None else len(firsts)
        table = table if firsts is None else table.take(firsts, axis=1)
        size, self._x = max(_BLOCK // self.k, 1), table[4:].copy()
        spans = [slice(i, i + size) for i in range(0, self._n_distinct, size)]
        self._blocks = [(span, cut(table[:4, span], times.kappa, times.cuts)) for span in spans]
        self._loadings = _baseline_loadings(self.k)
        # The covariates move all of one event's hazards together.
        self._events = np.repeat([[1.0, 0, 0], [0, 1, 1]], self.k, axis=1)

    def _fold(self, weights: Floats) -> Floats:
        """Total the weights of each distinct rectangle. Those on which rows are conditional count against."""
        own, *given = (sum_by(places, weights, self._n_distinct) for places in self._places)
        return own - given[0] if given else own

    def _integrate(self, parameters: Floats, hessian: bool) -> Iterator[tuple[slice, LogProbability]]:
        """Yield each block's probabilities under each row of parameters, laid end to end."""
        copies, q = len(parameters), 2 * self.k + 1
        base, effects = self._loadings @ parameters[:, :q].T, parameters[:, q:].reshape(copies, 2, -1)
        for span, parts in self._blocks:
            x = self._x[:, span]
            log_hazards = (effects @ x).swapaxes(0, 1).repeat([self.k, 2 * self.k], axis=0) + base[:, :, None]
            parts = [part.repeated(copies, x.shape[1]) for part in parts]
            yield span, log_probability(parts, log_hazards.reshape(3 * self.k, -1), hessian)

    def evaluate(self, parameters: Floats, weights: Floats) -> TriggeringPoint:
        weights, p, h = self._fold(weights), len(self._x), 3 * self.k
        rectangles, (first, second) = np.empty((2 * self.k + 2, len(weights))), pairs(h)
        # These turn the Hessian's distinct entries into its products with the events' hazards.
        unpack = np.zeros((h, h, len(first)))
        unpack[first, second, np.arange(len(first))] = unpack[second, first, np.arange(len(first))] = 1
        both = np.einsum("ai,bj,ijm->abm", self._events, self._events, unpack)[[0, 0, 1], [0, 1, 1]]
        totals, body = np.zeros((len(first), 1 + p)), np.zeros((3, p, p))
        for span, found in self._integrate(parameters[None], True):
            rectangles[0, span], rectangles[1:, span] = found.value, self._loadings.T @ found.gradient
            x, weighted = self._x[:, span], found.hessian * weights[span]
            totals[:, 0] -= weighted.sum(axis=1)
            totals[:, 1:] -= weighted @ x.T
            body -= ((both @ weighted)[:, None] * x) @ x.T
        square = unpack @ totals
        head = self._loadings.T @ square[..., 0] @ self._loadings
        side = self._loadings.T @ np.einsum("ijp,ej->iep", square[..., 1:], self._events).reshape(h, 2 * p)
        information = np.block([[head, side], [side.T, np.block([[body[0], body[1]], [body[1], body[2]]])]])
        score = self._chain(rectangles[1:] * weights, self._x)
        return TriggeringPoint(float(weights @ rectangles[0]), score, information, rectangles)

    def _by_event(self, gradient: Floats) -> tuple[Floats, Floats]:
        return gradient[: self.k].sum(axis=0), gradient[self.k : -1].sum(axis=0)

    def _chain(self, weighted: Floats, x: Floats) -> Floats:
        """Total weighted gradients in the rates and the trigger into scores for all the parameters."""
        return np.concatenate([weighted.sum(axis=-1), *(x @ part.T for part in self._by_event(weighted))]).T

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        # A small sample's time goes on the calls themselves, so several replicates fill a block.
        weights, scores = self._fold(weights).T, np.zeros(parameters.shape)
        size = max(_BLOCK // (self.k * self._n_distinct), 1)
        for batch in (slice(i, i + size) for i in range(0, len(parameters), size)):
            for span, found in self._integrate(parameters[batch], False):
                gradient = (self._loadings.T @ found.gradient).reshape(-1, *weights[batch, span].shape)
                scores[batch] += self._chain(gradient * weights[batch, span], self._x[:, span])
        return scores

    def integrate(self, parameters: Floats) -> Floats:
        """Return what a point holds in ``rectangles``."""
        blocks = [found for _, found in self._integrate(parameters[None], False)]
        return np.hstack([np.vstack([found.value, self._loadings.T @ found.gradient]) for found in blocks])

    def by_row(self, values: Floats) -> Floats:
        """Return each row's values, less those of the rectangle on which it is conditional."""
        own, *given = (values.take(places, axis=-1) for places in self._places)
        return own - given[0] if given else own

    def gradients(self, rectangles: Floats) -> Floats:
        """Return the gradient of each row's log probability in the parameters."""
        gradient = self.by_row(rectangles[1:])
        return np.vstack([gradient, *(self.matrix.T * part for part in self._by_event(gradient))]).T

    def row_scores(self, point: TriggeringPoint, weights: Floats) -> Floats:
        return self.gradients(point.rectangles) * weights[:, None]


def climb(likelihood: TriggeringLikelihood, weights: Floats, start: Floats | None = None) -> Maximum:
    """Maximise from ``start``, or the crude rates. A large sample starts from the fit to a part of itself."""
    times, evaluate = likelihood.times, partial(likelihood.evaluate, weights=weights)
    if start is None:
        rates = np.log(crude_rates(times.ends, weights)).repeat(likelihood.k)
        start = np.append(rates, np.zeros(1 + 2 * likelihood.matrix.shape[1]))
    if len(weights) >= _LARGE:
        rows = np.flatnonzero(np.random.default_rng(0).random(len(weights)) < 1 / _THINNING)
        rough = climb(TriggeringLikelihood(times.take(rows), likelihood.matrix[rows]), weights[rows], start)
        at, longest = rough.parameters, 0.5
        for iteration in range(1, 6 * (rough.converged and not rough.diverging.any())):
            point = evaluate(at)
            step = invert(point.information) @ point.score
            if not (size := np.abs(step).max()) < longest:
                break
            if size < _LAST_STEP:
                return Maximum(at + step, point, iteration, True, np.zeros(len(at), dtype=bool))
            at, longest = at + step, size / 2
    return maximize(evaluate, start, max_iter=100)


def crude_rates(ends: Floats, weights: Floats) -> Floats:
    """Return each event's count over its exposure, with an interval's event put at its middle."""
    left, right = ends[::2], ends[1::2]
    seen = np.isfinite(right)
    return (seen @ weights) / (np.where(seen, (left + right) / 2, left) @ weights)


def _distinct_columns(table: Floats) -> tuple[Ints | None, Ints]:
    """Return one column of each kind, or ``None`` for all, and each column's kind."""
    n = table.shape[1]

    def projection(part: Floats) -> Floats:
        """Equal columns sort together on this."""
        terms = (np.sqrt(k + np.pi) * np.where(np.isinf(row), -1.0, row) for k, row in enumerate(part))
        return sum(terms, np.zeros(part.shape[1]))

    # Folding pays only when many columns repeat, and a sample of them shows whether they do.
    few = projection(table[:, :: max(n // 4000, 1)])
    if len(np.unique(few)) == len(few):
        return None, np.arange(n)
    order = np.argsort(projection(table))
    is_new = np.zeros(n, dtype=bool)
    is_new[0] = True
    for row in table:
        ordered = row[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    places = np.empty(n, dtype=np.intp)
    places[order] = np.cumsum(is_new) - 1
    return order[is_new], places
