"""The likelihood of a location-scale regression, in working coordinates of order one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.parametric._error_laws import Extreme, Gaussian, Law, LogGamma, in_shape
from ipcsurv.models.parametric._location_scale_rows import CensoredRows, ScaledTimes
from ipcsurv.numerics import (
    Maximum,
    independent_columns,
    invert,
    maximize,
    standardize,
    sum_by,
    weighted_cross,
)

_CHUNK = 8_192
# Newton's method gains only one scale a step on a row far up the extreme value law's tail.
_FURTHEST_START = 5.0
_FLAT = 1e-10


@dataclass(frozen=True)
class Coordinates:
    """Working units: column j is ``(x - centres[j]) / spreads[j]``, and time is ``(y - origin) / unit``.

    ``constant`` marks the columns that add up to one, which absorb the centres and the origin.
    """

    kept: Bools
    constant: Bools
    centres: Floats
    spreads: Floats
    origin: float
    unit: float

    def columns(self, matrix: Floats) -> Floats:
        return ((matrix - self.centres) / self.spreads)[:, self.kept]

    def reported(self, n_scales: int, n_shapes: int) -> tuple[Floats, Floats]:
        """Return the matrix and shift that turn working parameters into the reported ones."""
        slopes = np.diag(1 / self.spreads) - np.outer(self.constant, self.centres / self.spreads)
        p = int(self.kept.sum())
        transform = np.eye(p + n_scales + n_shapes)
        transform[:p, :p] = self.unit * slopes[np.ix_(self.kept, self.kept)]
        others = [np.log(self.unit)] * n_scales + [0.0] * n_shapes
        return transform, np.append(self.origin * self.constant[self.kept], others)


def _choose_coordinates(
    matrix: Floats, terms: Sequence[Sequence[int]], times: ScaledTimes, weights: Floats, scale: float | None
) -> tuple[Coordinates, Floats, Floats]:
    """Return coordinates, the working matrix and starting coefficients. ``matrix`` is overwritten.

    The start is least squares, as if each time were exact. ``terms`` lists the columns of each term.
    """
    constant = _constant_columns(matrix, terms)
    centres, spreads = np.zeros(len(constant)), np.ones(len(constant))
    for j in np.flatnonzero(~constant):
        (centres[j],), (spreads[j],) = standardize(matrix[:, j : j + 1], centre=bool(constant.any()))

    has_left, has_right = np.isfinite(times.left), np.isfinite(times.right)
    weights = weights * (has_left | has_right)
    y = np.where(has_right, times.right, np.where(has_left, times.left, 0.0))
    y -= np.where(has_left & has_right, times.width / 2, 0.0)
    origin = float(weights @ y / weights.sum()) if constant.any() else 0.0
    y = np.where(weights > 0, y - origin, 0.0)

    # The centring needs every constant column, so they come first in the sweep.
    gram, order = weighted_cross(matrix, weights), np.argsort(~constant, kind="stable")
    kept = np.empty(len(order), dtype=bool)
    kept[order] = independent_columns(gram[np.ix_(order, order)])
    matrix = matrix if kept.all() else matrix[:, kept]
    start = invert(gram[np.ix_(kept, kept)]) @ ((weights * y) @ matrix)
    residual = np.where(weights > 0, y - matrix @ start, 0.0)
    if scale is None:
        unit = max(np.sqrt(weights @ residual**2 / weights.sum()), residual.max() / _FURTHEST_START)
        unit = max(unit, 1e-6 * np.abs(y).max(), 1e-12 * abs(origin)) or 1.0
    else:
        unit = scale
        start += constant[kept] * max(residual.max() - _FURTHEST_START * scale, 0.0)
    return Coordinates(kept, constant, centres, spreads, origin, float(unit)), matrix, start / unit


def _constant_columns(matrix: Floats, terms: Sequence[Sequence[int]]) -> Bools:
    """Mark the intercept, or else the indicators of a factor that keeps all its levels."""
    constant = np.zeros(matrix.shape[1], dtype=bool)
    for term in map(list, terms):
        columns = matrix[:, term]
        if (columns.sum(axis=1) == 1).all() and ((columns == 0) | (columns == 1)).all():
            constant[term] = True
            break
    return constant


@dataclass(frozen=True)
class LocationScalePoint:
    """The log-likelihood and its derivatives at ``parameters``."""

    parameters: Floats
    loglik: float
    score: Floats
    information: Floats


class LocationScaleLikelihood:
    """The weighted sum of equation (4.15) of Hajducek (2010).

    The parameters are a coefficient for each column, then ``n_scales`` log scales: one for each of
    ``strata``, or none if the scale is fixed at one.
    """

    def __init__(
        self, law: Law, times: ScaledTimes, matrix: Floats, strata: Ints | None, n_scales: int
    ) -> None:
        self.law, self.times, self.matrix, self.n_scales = law, times, matrix, n_scales
        self.strata = strata if n_scales > 1 else None
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(matrix), _CHUNK)]
        self._kinds = [(rows, CensoredRows.of(times.take(rows))) for rows in chunks]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The chunks are views, which a pickle would hold as copies.
        return type(self), (self.law, self.times, self.matrix, self.strata, self.n_scales)

    def predictors(self, parameters: Floats, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return the rows' locations and log scales, along the last axis."""
        p = self.matrix.shape[1]
        log_scale = parameters[..., p : p + self.n_scales] if self.n_scales else np.zeros(1)
        location = parameters[..., :p] @ self.matrix[rows].T
        return location, log_scale if self.strata is None else log_scale[..., self.strata[rows]]

    def law_at(self, parameters: Floats) -> Law:
        return self.law

    def _derivatives(self, parameters: Floats, second: bool) -> Iterator[tuple[slice, Floats]]:
        for rows, kinds in self._kinds:
            with np.errstate(all="ignore"):
                terms = kinds.derivatives(self.law, *self.predictors(parameters, rows), second)
            yield rows, terms

    def _by_scale(self, rows: slice, values: Floats) -> Floats:
        if self.strata is None:
            return values.sum(axis=0, keepdims=True)[: self.n_scales]
        return sum_by(self.strata[rows], values, self.n_scales)

    def evaluate(self, parameters: Floats, weights: Floats) -> LocationScalePoint:
        p, size = self.matrix.shape[1], len(parameters)
        loglik, score, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        scales = np.arange(p, size)
        for rows, terms in self._derivatives(parameters, second=True):
            matrix, weight = self.matrix[rows], weights[rows]
            if not weight.all():
                terms[:, weight == 0] = 0.0
            terms *= weight
            loglik += terms[0].sum()
            score[:p] += terms[1] @ matrix
            score[p:] += self._by_scale(rows, terms[2])
            hessian[:p, :p] += (matrix.T * terms[3]) @ matrix
            hessian[p:, :p] += self._by_scale(rows, matrix * terms[4][:, None])
            hessian[scales, scales] += self._by_scale(rows, terms[5])
        hessian[:p, p:] = hessian[p:, :p].T
        return LocationScalePoint(parameters, float(loglik), score, -hessian)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        p, scores = self.matrix.shape[1], np.zeros(parameters.shape)
        for rows, terms in self._derivatives(parameters, second=False):
            weight = weights[rows].T
            scores[:, :p] += (terms[1] * weight) @ self.matrix[rows]
            scores[:, p:] += self._by_scale(rows, (terms[2] * weight).T).T
        return scores

    def row_scores(self, point: LocationScalePoint, weights: Floats) -> Floats:
        n, p = self.matrix.shape
        scores = np.zeros((n, p + self.n_scales), order="F")
        for rows, terms in self._derivatives(point.parameters, second=False):
            terms *= weights[rows]
            scores[rows, :p] = self.matrix[rows] * terms[1][:, None]
            if self.strata is None:
                scores[rows, p:] = terms[2][:, None]
            else:
                scores[rows][np.arange(terms.shape[1]), p + self.strata[rows]] = terms[2]
        return scores


class ShapedLikelihood(LocationScaleLikelihood):
    """The generalised gamma's likelihood. Its shape is one more parameter, which all strata share."""

    def law_at(self, parameters: Floats) -> Law:
        return LogGamma(float(parameters[-1]))

    def _under(self, law: Law) -> LocationScaleLikelihood:
        fixed = LocationScaleLikelihood.__new__(LocationScaleLikelihood)
        vars(fixed).update(vars(self), law=law)
        return fixed

    def evaluate(self, parameters: Floats, weights: Floats) -> LocationScalePoint:
        points = []

        def loglik_and_score(law: Law) -> Floats:
            points.append(point := self._under(law).evaluate(parameters[:-1], weights))
            return np.append(point.score, point.loglik)

        with np.errstate(all="ignore"):
            value, slope, bend = in_shape(loglik_and_score, parameters[-1])
        information = np.pad(points[len(points) // 2].information, (0, 1))
        information[-1] = information[:, -1] = -np.append(slope[:-1], bend[-1])
        return LocationScalePoint(parameters, float(value[-1]), np.append(value[:-1], slope[-1]), information)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, weights[:, b]).score for b, at in enumerate(parameters)])

    def row_scores(self, point: LocationScalePoint, weights: Floats) -> Floats:
        def logliks(law: Law) -> Floats:
            return np.concatenate(
                [terms[0] for _, terms in self._under(law)._derivatives(point.parameters, False)]
            )

        others = self._under(self.law_at(point.parameters)).row_scores(point, weights)
        return np.column_stack([others, weights * in_shape(logliks, point.parameters[-1])[1]])


@dataclass(frozen=True)
class LocationScaleFit:
    """A maximum in working coordinates. ``loglik`` is in the units of the times given."""

    units: Coordinates
    likelihood: LocationScaleLikelihood
    maximum: Maximum[LocationScalePoint]
    loglik: float


def fit_location_scale(
    law: Law,
    times: ScaledTimes,
    matrix: Floats,
    terms: Sequence[Sequence[int]],
    weights: Floats,
    strata: Ints | None,
    scale: float | None,
) -> LocationScaleFit:
    """Maximise the likelihood, with a scale for each stratum unless ``scale`` fixes it.

    A ``LogGamma`` law has its shape estimated too.
    """
    units, matrix, start = _choose_coordinates(matrix, terms, times, weights, scale)
    n_scales = 0 if scale is not None else 1 if strata is None else int(strata.max()) + 1
    times = times.rescale(units.origin, units.unit)

    def climb(law: Law) -> tuple[LocationScaleLikelihood, Maximum[LocationScalePoint]]:
        likelihood = LocationScaleLikelihood(law, times, matrix, strata, n_scales)
        # Least squares takes censored times for events, and so starts too low.
        location, ended = matrix @ start, np.isfinite(times.right)
        z = np.where(np.isfinite(times.left), times.left, times.right - 1) - location
        with np.errstate(all="ignore"):
            shift = law.best_shift(z, times.entry - location, 1.0 * ended, weights)
        first = np.append(start + shift * units.constant[units.kept], np.zeros(n_scales))
        return likelihood, maximize(partial(likelihood.evaluate, weights=weights), first, max_iter=200)

    likelihood: LocationScaleLikelihood
    if isinstance(law, LogGamma):
        special_cases = {0.0: climb(Gaussian())[1], 1.0: climb(Extreme())[1]}
        q = max(special_cases, key=lambda q: special_cases[q].point.loglik)
        likelihood = ShapedLikelihood(law, times, matrix, strata, n_scales)
        first = np.append(special_cases[q].parameters, q)
        maximum = maximize(partial(likelihood.evaluate, weights=weights), first)
    else:
        likelihood, maximum = climb(law)
    # A long step can land where every interval is certain, and leave no slope to show that the scale ran off.
    flat = np.abs(np.diag(maximum.point.information)) < _FLAT
    maximum = replace(maximum, diverging=maximum.diverging | flat)
    loglik = maximum.point.loglik - weights @ (times.width == 0) * np.log(units.unit)
    return LocationScaleFit(units, likelihood, maximum, float(loglik))
