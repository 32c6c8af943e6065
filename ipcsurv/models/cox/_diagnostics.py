"""Residuals of a Cox fit, and the statistics that check proportional hazards."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ipcsurv._checks import check_option
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.cox._coefficients import CoxCoefficients
from ipcsurv.models.cox._sparse import SparsePoint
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
    point = coefficients.net_of_frailties(point) if scaled else point
    order = np.argsort(point.risk.event_slots, kind="stable")
    rows = point.risk.event_rows[order]
    residuals = point.event_columns()[order] - point.event_means()[point.risk.event_slots[order]]
    if not scaled:
        return rows, residuals * coefficients.scales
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
    """Yield each column of weights that has estimates, with its point and every column written out."""
    for b, point in coefficients.refitted(weights):
        yield b, point.written_out() if isinstance(point, SparsePoint) else point


class _TimedScores:
    """The scores of a point's columns times g(t), and how the estimates that they rest on move them."""

    def __init__(self, coefficients: CoxCoefficients, point: CoxPoint, time_weights: Floats) -> None:
        self._coefficients, self._point, self._time_weights = coefficients, point, time_weights
        self._through = None
        if coefficients.frailties is None:
            self._slopes = -point.weighted_information(time_weights)
        else:
            by_row = -point.predictor_slopes(time_weights)
            self._through = coefficients.through_frailties(coefficients.frailties.totals(by_row))
            self._slopes = by_row.T @ coefficients.point.model.x + self._through.slopes

    def influence(self) -> Floats:
        fit = self._coefficients
        rows = self._point.row_scores(self._time_weights)
        rows += fit.row_scores() @ (fit.inverse_information @ self._slopes.T)
        return rows if self._through is None else rows + self._through.rows()

    def model_covariance(self) -> Floats:
        explained = self._slopes @ self._coefficients.inverse_information @ self._slopes.T
        explained += 0.0 if self._through is None else self._through.covariance
        return self._point.weighted_information(self._time_weights**2) - explained


class TrendScores(Statistic):
    """The scores for adding the terms x g(t), with the coefficients of x and any frailties estimated."""

    def __init__(self, coefficients: CoxCoefficients, time_weights: Floats) -> None:
        self._coefficients, self._time_weights = coefficients, time_weights
        self._scores = _TimedScores(coefficients, coefficients.dense_point, time_weights)
        self.estimate = time_weights @ coefficients.dense_point.slot_scores()

    def reestimate(self, weights: Floats) -> Floats:
        estimates = np.full((weights.shape[1], len(self.estimate)), np.nan)
        for b, point in _refitted(self._coefficients, weights):
            estimates[b] = self._time_weights @ point.slot_scores()
        return estimates

    def _influence(self) -> Influence:
        return Dense(self._scores.influence())

    def _model_covariance(self) -> Floats:
        return self._scores.model_covariance()


class SmoothedEffect(Statistic):
    """The weighted regression of the scaled residuals of ``reported @ parameters`` on a basis, on a grid.

    ``basis`` has a row for each slot, and spans the constants. The scaling of the residuals is held fixed.
    """

    def __init__(self, coefficients: CoxCoefficients, reported: Floats, basis: Floats, grid: Floats) -> None:
        self._coefficients, self._basis, self._grid = coefficients, basis, grid
        self._point = coefficients.net_of_frailties(coefficients.dense_point)
        self._reported = reported
        self._scaling = self._point.hazards.events.sum() * coefficients.inverse_information @ self._reported
        self.estimate = self._curve(coefficients.dense_point)

    def _regression(self, point: CoxPoint) -> tuple[Floats, Floats]:
        """Return the inverse of the basis's sums of squares, and the slopes."""
        inverse = np.linalg.pinv(weighted_cross(self._basis, point.hazards.events), hermitian=True)
        return inverse, inverse @ (point.slot_scores() @ self._scaling @ self._basis)

    def _curve(self, point: CoxPoint) -> Floats:
        slopes = self._regression(self._coefficients.net_of_frailties(point))[1]
        return self._reported @ point.parameters + self._grid @ slopes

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
            [_TimedScores(self._coefficients, point, b).influence() @ scaling for b in self._basis.T]
        )
        rows, basis = point.risk.event_rows, self._basis[point.risk.event_slots]
        scores[rows] -= basis * (point.weights[rows] * (basis @ slopes))[:, None]
        left = np.column_stack([scores, moves @ self._reported])
        return LowRank(left, np.vstack([inverse @ self._grid.T, np.ones(len(self._grid))]))

    def _model_covariance(self) -> Floats:
        inverse, _ = self._regression(self._point)
        return self._reported @ self._scaling * self._grid @ inverse @ self._grid.T
