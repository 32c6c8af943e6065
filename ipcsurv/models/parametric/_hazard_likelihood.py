"""The joint likelihood of a proportional hazards model's coefficients and its parametric baselines."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import Response
from ipcsurv.inference import Evaluated
from ipcsurv.models.parametric._baselines import Baseline
from ipcsurv.models.parametric._hazard_rows import LikeRows, Term
from ipcsurv.numerics import Maximum, maximize, sum_by

# An ongoing row takes a few hundred quadrature nodes.
_CHUNK, _ONGOING_CHUNK = 8_192, 512
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class Durations:
    """Each row's time lies in (left, right], or at both, and is known to exceed ``entry``."""

    entry: Floats
    left: Floats
    right: Floats
    ongoing: Bools
    strata: Ints

    @classmethod
    def of(cls, response: Response, ongoing: Bools | None, strata: Ints | None) -> Self:
        n = len(response.stop)
        entry = np.zeros(n) if response.start is None else response.start
        ongoing = np.zeros(n, dtype=bool) if ongoing is None else ongoing
        strata = np.zeros(n, dtype=np.intp) if strata is None else strata
        return cls(entry, np.maximum(response.left, entry), response.right, ongoing, strata)

    @property
    def ended(self) -> Bools:
        return np.isfinite(self.right)

    @property
    def in_intervals(self) -> bool:
        """Whether any event is known only to lie in an interval."""
        return bool((self.ended & (self.left < self.right)).any())

    def spaced(self, points: Floats, first: float) -> Floats:
        """Thin sorted cuts or knots that follow ``first``, to about an interval apart.

        Quantiles of the intervals' ends bunch at the waves, and the data say little of the hazard in between.
        """
        if not self.in_intervals:
            return points
        right, widths = self.right[self.ended], (self.right - self.left)[self.ended]

        def long_enough(start: float, stop: float) -> bool:
            within = widths[(start < right) & (right <= stop)]
            return bool(len(within) and stop - start >= 0.75 * np.median(within))

        kept = [first]
        for point in points:
            kept += [point] * (long_enough(kept[-1], point) and long_enough(point, right.max()))
        return np.array(kept[1:])

    def alike(self) -> Iterator[Ints]:
        """Yield the rows in chunks, each of one stratum and one kind."""
        kind = 2 * (1 * self.ended + (self.left == self.right)) + ((self.entry > 0) & ~self.ongoing)
        key = 12 * self.strata + 2 * kind + self.ongoing
        order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            size = _ONGOING_CHUNK if self.ongoing[rows[0]] else _CHUNK
            yield from (rows[start : start + size] for start in range(0, len(rows), size))


class HazardLikelihood:
    """The parameters are a coefficient for each column, then each stratum's baseline in turn.

    ``held`` is strata by baseline parameters. It is NaN where they are estimated, and else their value.
    """

    def __init__(
        self, baseline: Baseline, times: Durations, matrix: Floats, offset: Floats | None, held: Floats
    ) -> None:
        self.baseline, self.times, self.matrix, self.offset, self.held = baseline, times, matrix, offset, held
        self.free, p = np.isnan(held), matrix.shape[1]
        self.size = p + int(self.free.sum())
        #: Each baseline parameter's position. Those that are held share a spare one at the end.
        self.places = np.where(self.free, p - 1 + np.cumsum(self.free).reshape(held.shape), self.size)
        self._chunks = [
            (rows, np.ascontiguousarray(matrix[rows].T), self.like_rows(rows, times.right[rows]))
            for rows in times.alike()
        ]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The chunks repeat the rows.
        return type(self), (self.baseline, self.times, self.matrix, self.offset, self.held)

    def like_rows(self, rows: Ints, right: Floats) -> LikeRows:
        times = self.times
        return LikeRows(self.baseline, times.entry[rows], times.left[rows], right, times.ongoing[rows[0]])

    def baselines(self, parameters: Floats) -> Floats:
        """Return each stratum's baseline parameters, with those that are held."""
        return np.where(self.free, np.append(parameters, 0.0)[self.places], self.held)

    def _terms(self, parameters: Floats) -> Iterator[tuple[Ints, Floats, Ints, Term]]:
        baselines = self.baselines(parameters)
        for rows, columns, kind in self._chunks:
            predictor, stratum = parameters[: len(columns)] @ columns, self.times.strata[rows[0]]
            if self.offset is not None:
                predictor += self.offset[rows]
            yield rows, columns, self.places[stratum], kind.loglik(baselines[stratum], predictor)

    def evaluate(self, parameters: Floats, weights: Floats, second: bool = True) -> Evaluated:
        p, size = self.matrix.shape[1], self.size + 1
        loglik, score, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        with np.errstate(all="ignore"):
            for rows, columns, own, term in self._terms(parameters):
                weight = weights[rows]
                values = term.value if weight.all() else np.where(weight != 0, term.value, 0.0)
                loglik += float(weight @ values)
                score[:p] += columns @ (term.slopes[0] * weight)
                score[own] += term.slopes[1:] @ weight
                if second:
                    by_predictor, by_baseline = term.second(weight)
                    hessian[:p, :p] += (columns * by_predictor[0]) @ columns.T
                    hessian[own, :p] += by_predictor[1:] @ columns.T
                    hessian[own[:, None], own] += by_baseline
        hessian[:p, p:] = hessian[p:, :p].T
        # Where a hazard is negative the slopes are finite, but lead nowhere.
        score += 0.0 if np.isfinite(loglik) else np.nan
        return Evaluated(float(loglik), score[:-1], -hessian[:-1, :-1], parameters)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, weights[:, b], False).score for b, at in enumerate(parameters)])

    def row_scores(self, point: Evaluated, weights: Floats) -> Floats:
        scores = np.zeros((self.size + 1, len(weights)))
        with np.errstate(all="ignore"):
            for rows, columns, own, term in self._terms(point.parameters):
                slopes = term.slopes * weights[rows]
                scores[: len(columns), rows], scores[own[:, None], rows] = columns * slopes[0], slopes[1:]
        return scores[:-1].T

    def baseline_grams(self, parameters: Floats) -> Floats:
        """Return each stratum's cross-products of the rows' scores for its baseline."""
        grams = np.zeros((*self.held.shape, self.held.shape[1]))
        with np.errstate(all="ignore"):
            for rows, _, _, term in self._terms(parameters):
                grams[self.times.strata[rows[0]]] += term.slopes[1:] @ term.slopes[1:].T
        return grams

    def expected_events(self, parameters: Floats) -> Floats:
        """Return the cumulative hazard over each row. For an interval it is the mean, given the interval."""
        times, baselines = self.times, self.baselines(parameters)
        predictor = self.matrix @ parameters[: self.matrix.shape[1]]
        predictor += 0.0 if self.offset is None else self.offset
        expected = np.empty(len(predictor))
        with np.errstate(all="ignore"):
            for rows, _, kind in self._chunks:
                at = baselines[times.strata[rows[0]]], predictor[rows]
                expected[rows] = -self.like_rows(rows, np.full(len(rows), np.inf)).loglik(*at).value
                if kind.closed:
                    chance = np.minimum(np.exp(kind.loglik(*at).value + expected[rows]), 1 - 1e-16)
                    expected[rows] += 1 + np.log1p(-chance) * (1 - chance) / chance
        return expected

    def constant_hazards(self, weights: Floats) -> Floats:
        """Return parameters to start from: no effects, and each stratum's events over its time at risk."""
        times, n_strata = self.times, len(self.held)
        time = np.where(times.ended, (times.left + times.right) / 2, times.left) - times.entry
        time *= weights if self.offset is None else weights * np.exp(self.offset)
        events, spent = (sum_by(times.strata, each, n_strata) for each in (weights * times.ended, time))
        known = events * spent > 0
        rates = np.where(known, events, events.sum()) / np.where(known, spent, spent.sum())
        baselines = np.outer(np.log(rates), self.baseline.level) + self.baseline.constant
        return np.append(np.zeros(self.matrix.shape[1]), baselines[self.free])

    def maximum(self, start: Floats, weights: Floats) -> Maximum[Evaluated]:
        """Climb in short steps, since a long one can land where a rate is nothing and has no slope."""
        best = first = self.evaluate(start, weights)

        def evaluate(at: Floats) -> Evaluated:
            nonlocal best
            if not np.abs(at - best.parameters).max(initial=0.0) <= _LONGEST_STEP:
                return best._replace(loglik=-np.inf)
            point = self.evaluate(at, weights)
            best = point if point.loglik > best.loglik else best
            return point

        return maximize(evaluate, start, first, max_iter=200)
