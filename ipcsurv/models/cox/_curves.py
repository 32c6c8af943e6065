"""Cumulative hazards and survival curves from a Cox fit, as the engines see them."""

from functools import cached_property

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_FRAILTY_CURVES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Parts
from ipcsurv.models.cox._baseline import BaselineSteps, breslow, product_limit_baseline, product_limit_steps
from ipcsurv.models.cox._coefficients import CoxCoefficients, ThroughFrailties
from ipcsurv.models.cox._sparse import SparseLikelihood, SparsePoint, column_blocks
from ipcsurv.numerics import (
    Component,
    CoxPoint,
    Influence,
    PartialLikelihood,
    ProcessInfluence,
    Ties,
    divide,
    independent_steps,
)
from ipcsurv.variance import Statistic

METHODS = ("breslow", "product-limit")
# What frailties add to a baseline's error is found at this many times, or more if the rows are few.
_KNOTS, _KNOT_CELLS = 24, 1_000_000


class CoxCurve(Statistic):
    """The curve at ``slots[j]`` for the covariates ``x[rows[j]]``, which are on the working scale."""

    def __init__(
        self,
        coefficients: CoxCoefficients,
        x: Floats,
        offset: Floats,
        rows: Ints,
        slots: Ints,
        followed: Bools,
        *,
        method: str,
        survival: bool,
        ties: Ties | None = None,
    ) -> None:
        self._coefficients, self._x, self._offset = coefficients, x, offset
        self._rows, self._slots, self._method, self._survival = rows, slots, method, survival
        self._ties = ties
        self._point = point = self._retied(coefficients.point)
        self._risk = point.risk
        self._baseline = self._baseline_of(point.some(slice(0)) if isinstance(point, SparsePoint) else point)
        hazard = self._hazard(coefficients.parameters, self._baseline.steps)
        self.estimate = np.where(followed | np.isinf(hazard), self._output(hazard), np.nan)

    def _retied(self, point: CoxPoint) -> CoxPoint:
        """Return the point with the baseline's own treatment of ties, if it has one."""
        if self._ties is None:
            return point
        model, kind = point.model, SparseLikelihood if isinstance(point, SparsePoint) else PartialLikelihood
        return kind(model.risk, model.x, model.offset, self._ties).evaluate(point.parameters, point.weights)

    def _baseline_of(self, point: CoxPoint) -> BaselineSteps:
        return breslow(point) if self._method == "breslow" else product_limit_baseline(point)

    def _baseline_slopes(self) -> Floats:
        """Return the cumulative baseline's derivative in the parameters, at each column's slot."""
        point, risk = self._point, self._risk
        if not isinstance(point, SparsePoint):
            return risk.accumulate(self._baseline.slopes)[self._slots]
        blocks = column_blocks(len(point.weights), len(point.parameters))
        return np.hstack(
            [risk.accumulate(self._baseline_of(point.some(part)).slopes)[self._slots] for part in blocks]
        )

    def _relative_risks(self, parameters: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(self._x @ parameters + self._offset)[self._rows]

    def _hazard(self, parameters: Floats, steps: Floats) -> Floats:
        cumulative = self._risk.accumulate(steps)[self._slots]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(cumulative == 0, 0.0, self._relative_risks(parameters) * cumulative)

    def _output(self, hazard: Floats) -> Floats:
        return np.exp(-hazard) if self._survival else hazard

    def reestimate(self, weights: Floats) -> Floats:
        estimates = np.full((weights.shape[1], len(self._slots)), np.nan)
        for b, refitted in self._coefficients.refitted(weights):
            point = self._retied(refitted)
            steps = point.hazards.hazard if self._method == "breslow" else product_limit_steps(point)
            values = self._output(self._hazard(point.parameters, steps))
            estimates[b] = np.where(self._populated(point.weights), values, np.nan)
        return estimates

    def _populated(self, weights: Floats) -> Bools:
        """Mark the columns whose stratum has anyone left under these weights, or never had an event."""
        risk = self._risk
        present = np.add.reduceat(risk.at_risk((weights > 0).astype(float)), risk.bounds[:-1]) > 0
        return (present | (np.diff(risk.bounds) == 1))[risk.stratum[self._slots]]

    def _derivatives(self) -> tuple[Floats, Floats]:
        """Return each column's derivative in the cumulative baseline, and in the parameters."""
        parameters, baseline = self._coefficients.parameters, self._baseline
        hazard, factor = self._hazard(parameters, baseline.steps), self._relative_risks(parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            factor = factor * (-np.exp(-hazard) if self._survival else 1.0)
        factor[~np.isfinite(hazard) | ~np.isfinite(factor)] = 0.0
        slopes = self._x[self._rows] * self._finite[self._slots, None] + self._baseline_slopes()
        if self._coefficients.frailties is not None:
            through, blend = self._through_frailties
            slopes += blend.T @ through.slopes
        return factor, slopes * factor[:, None]

    @cached_property
    def _finite(self) -> Floats:
        """The cumulative baseline, without any last step to infinity."""
        return self._risk.accumulate(np.where(np.isinf(self._baseline.steps), 0.0, self._baseline.steps))

    @cached_property
    def _through_frailties(self) -> tuple[ThroughFrailties, Floats]:
        """The frailties' part in the baseline at some slots, and the blend of those that gives each column.

        Each slot costs a pass over the rows. The part moves smoothly with the cumulative baseline, so a long
        curve is interpolated.
        """
        risk, baseline, frailties = self._risk, self._baseline, self._coefficients.frailties
        assert frailties is not None
        rate, wanted = self._point.hazards.rate, np.unique(self._slots)
        curves = np.split(wanted, np.flatnonzero(np.diff(risk.stratum[wanted])) + 1)
        most = max(_KNOTS, min(_KNOT_CELLS // max(len(rate), len(self._slots)), 200) // len(curves))
        places = np.sin(np.linspace(0, np.pi / 2, most)) ** 2  # closer together at the ends
        thinned = [
            c if len(c) <= most else c[np.round(places * (len(c) - 1)).astype(np.intp)] for c in curves
        ]
        knots = np.unique(np.concatenate(thinned))
        cells = len(knots) * max(len(rate), len(self._slots))
        check_size("The frailties' part in the curves", cells, MAX_FRAILTY_CURVES, "Ask for fewer times.")
        slopes, slots = np.empty((len(frailties.values), len(knots))), np.arange(len(risk.times))
        for j, knot in enumerate(knots):
            counted = (slots <= knot) & (risk.stratum == risk.stratum[knot])
            rows = -rate * risk.over_rows(baseline.drift * counted)
            rows[risk.event_rows] += baseline.lift * counted[risk.event_slots]
            slopes[:, j] = frailties.totals(rows)
        after = np.searchsorted(knots, self._slots)
        here, low, high = (self._finite[at] for at in (self._slots, knots[after - 1], knots[after]))
        back, columns = divide(high - here, high - low), np.arange(len(after))
        blend = np.zeros((len(knots), len(after)))
        blend[after - 1, columns] = back
        blend[after, columns] = 1 - back
        return self._coefficients.through_frailties(slopes), blend

    def _parts(self) -> Parts:
        (factor, slopes), baseline = self._derivatives(), self._baseline
        component = Component(baseline.jump, baseline.drift, factor)
        own: Influence = ProcessInfluence(self._risk, self._point.hazards.rate, [component], self._slots)
        model = independent_steps(self._risk, baseline.variances, factor, self._slots)
        if self._coefficients.frailties is not None:
            (through, blend), n_steps = self._through_frailties, model.shape[0]
            sizes, axes = np.linalg.eigh(through.covariance)
            sources = np.vstack([np.zeros((n_steps, len(sizes))), (axes * np.sqrt(np.abs(sizes))).T])
            model = model.collapse(np.arange(n_steps), len(sources)).plus(sources, blend * factor)
            own = own.plus(through.rows(), blend * factor)
        return Parts(slopes, own, model)

    def _influence(self) -> Influence:
        return self._parts().influence(self._coefficients)

    def _model_variances(self) -> Floats:
        factor, slopes = self._derivatives()
        own = self._risk.accumulate(self._baseline.variances)[self._slots]
        if self._coefficients.frailties is not None:
            through, blend = self._through_frailties
            own += np.einsum("jk,jk->k", blend, through.covariance @ blend)
        return factor**2 * own + np.einsum(
            "kp,kp->k", slopes @ self._coefficients.inverse_information, slopes
        )

    def _model_covariance(self) -> Floats:
        (factor, slopes), strata = self._derivatives(), self._risk.stratum[self._slots]
        own = self._risk.accumulate(self._baseline.variances)[np.minimum.outer(self._slots, self._slots)]
        own *= strata[:, None] == strata
        if self._coefficients.frailties is not None:
            through, blend = self._through_frailties
            own += blend.T @ through.covariance @ blend
        return own * np.outer(factor, factor) + slopes @ self._coefficients.inverse_information @ slopes.T
