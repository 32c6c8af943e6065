"""Residuals of a Cox fit, and the statistics that check proportional hazards."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ipcsurv._checks import check_option
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.cox._coefficients import CoxCoefficients
from ipcsurv.numerics import CoxPoint, Dense, Influence, LowRank, product_limit, risk_sets, weighted_cross
from ipcsurv.variance import Statistic

TRANSFORMS = ("km", "rank", "identity", "log")
Transform = str | Callable[[Floats], Any]


def martingale_residuals(point: CoxPoint) -> Floats:
    """Return each row's events less its expected events, without its weight."""
    return point.model.is_event - point.expected / point.weights


def deviance_residuals(point: CoxPoint) -> Floats:
    """Return the deviance residuals of Therneau, Grambsch and Fleming (1990)."""
    martingale, events = martingale_residuals(point), point.risk.event_rows
    deviance = -2 * martingale
    deviance[events] -= 2 * np.log(point.expected[events] / point.weights[events])
    return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0.0))


def schoenfeld_residuals(coefficients: CoxCoefficients, scaled: bool) -> tuple[Ints, Floats]:
    """Return the events' rows in order of stratum and time, and their residuals.

    Scaled residuals estimate the coefficients at each time (Grambsch and Therneau 1994).
    """
    point = coefficients.dense_point
    order = np.argsort(point.risk.event_slots, kind="stable")
    rows = point.risk.event_rows[order]
    residuals = point.event_columns()[order] - point.event_means()[point.risk.event_slots[order]]
    if not scaled:
        return rows, residuals[:, : len(coefficients.scales)] * coefficients.scales
    step = point.hazards.events.sum() * coefficients.inverse_information @ coefficients.transform.T
    return rows, coefficients.estimate + residuals @ step


def transform_times(times: Floats, transform: Transform, response: Response, counts: Floats | None) -> Floats:
    """Return g(t) at event times. As in R, ``km`` and ``rank`` pool the strata and use no weights."""
    counts = np.ones(len(response.stop)) if counts is None else counts
    if not callable(transform):
        check_option("transform", transform, TRANSFORMS)
    if transform == "km":
        risk = risk_sets(response.start, response.stop, response.status > 0)
        return 1 - product_limit(risk, counts).survival_before[np.searchsorted(risk.times, times)]
    if transform == "rank":
        grid, position = np.unique(response.stop, return_inverse=True)
        tied = np.bincount(position, counts)
        return (np.cumsum(tied) - (tied - 1) / 2)[np.searchsorted(grid, times)]
    function: Any = transform if callable(transform) else np.log if transform == "log" else np.array
    with np.errstate(all="ignore"):
        values = np.asarray(function(times.copy()), dtype=float)
    if values.shape != times.shape or not np.isfinite(values).all():
        raise InputError(
            "transform must give a finite number for every event time, "
            f"from {times.min():g} to {times.max():g}. "
            "Use transform='km' or 'rank'."
        )
    return values


def _refitted(coefficients: CoxCoefficients, weights: Floats) -> Iterator[tuple[int, CoxPoint]]:
    """Yield each column of weights that has estimates, with its point."""
    for b, parameters in enumerate(coefficients.refit(weights)):
        if not np.isnan(parameters).any():
            yield b, coefficients.dense_point.model.evaluate(parameters, np.ascontiguousarray(weights[:, b]))


class TrendScores(Statistic):
    """The scores for adding the terms x g(t), with the coefficients of x and any frailties estimated."""

    def __init__(self, coefficients: CoxCoefficients, time_weights: Floats) -> None:
        self._coefficients, self._point, self._time_weights = (
            coefficients,
            coefficients.dense_point,
            time_weights,
        )
        self._tested = slice(len(coefficients.scales))
        self._cross = self._point.weighted_information(time_weights)[:, self._tested]
        self.estimate = (time_weights @ self._point.slot_scores())[self._tested]

    def reestimate(self, weights: Floats) -> Floats:
        estimates = np.full((weights.shape[1], len(self.estimate)), np.nan)
        for b, point in _refitted(self._coefficients, weights):
            estimates[b] = (self._time_weights @ point.slot_scores())[self._tested]
        return estimates

    def _influence(self) -> Influence:
        explained = self._coefficients.row_scores() @ (self._coefficients.inverse_information @ self._cross)
        return Dense(self._point.row_scores(self._time_weights)[:, self._tested] - explained)

    def _model_covariance(self) -> Floats:
        explained = self._cross.T @ self._coefficients.inverse_information @ self._cross
        return self._point.weighted_information(self._time_weights**2)[self._tested, self._tested] - explained


class SmoothedEffect(Statistic):
    """The weighted regression of the scaled residuals of ``reported @ parameters`` on a basis, on a grid.

    ``basis`` has a row for each slot, and spans the constants. The scaling of the residuals is held fixed.
    """

    def __init__(self, coefficients: CoxCoefficients, reported: Floats, basis: Floats, grid: Floats) -> None:
        self._coefficients, self._basis, self._grid = coefficients, basis, grid
        self._point = coefficients.dense_point
        self._reported = reported
        self._scaling = self._point.hazards.events.sum() * coefficients.inverse_information @ self._reported
        self.estimate = self._curve(self._point)

    def _regression(self, point: CoxPoint) -> tuple[Floats, Floats]:
        """Return the inverse of the basis's sums of squares, and the slopes."""
        inverse = np.linalg.pinv(weighted_cross(self._basis, point.hazards.events), hermitian=True)
        return inverse, inverse @ (point.slot_scores() @ self._scaling @ self._basis)

    def _curve(self, point: CoxPoint) -> Floats:
        return self._reported @ point.parameters + self._grid @ self._regression(point)[1]

    def reestimate(self, weights: Floats) -> Floats:
        curves = np.full((weights.shape[1], len(self._grid)), np.nan)
        for b, point in _refitted(self._coefficients, weights):
            curves[b] = self._curve(point)
        return curves

    def _influence(self) -> Influence:
        """A row moves its own residual and the risk sets' means."""
        point, scaling, (inverse, slopes) = self._point, self._scaling, self._regression(self._point)
        moves = self._coefficients.row_scores() @ self._coefficients.inverse_information
        scores = np.column_stack(
            [(point.row_scores(b) - moves @ point.weighted_information(b)) @ scaling for b in self._basis.T]
        )
        rows, basis = point.risk.event_rows, self._basis[point.risk.event_slots]
        scores[rows] -= basis * (point.weights[rows] * (basis @ slopes))[:, None]
        left = np.column_stack([scores, moves @ self._reported])
        return LowRank(left, np.vstack([inverse @ self._grid.T, np.ones(len(self._grid))]))

    def _model_covariance(self) -> Floats:
        inverse, _ = self._regression(self._point)
        return self._reported @ self._scaling * self._grid @ inverse @ self._grid.T
