"""Cumulative hazards and survival curves from a Cox fit, as the engines see them."""

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Parts
from ipcsurv.models.cox._baseline import Baseline, breslow, product_limit_baseline, product_limit_steps
from ipcsurv.models.cox._coefficients import CoxCoefficients
from ipcsurv.models.cox._sparse import SparsePoint, column_blocks
from ipcsurv.numerics import Component, CoxPoint, Influence, ProcessInfluence, independent_steps
from ipcsurv.variance import Statistic

METHODS = ("breslow", "product-limit")


class CoxCurve(Statistic):
    """The curve at ``slots[j]`` for the covariates ``x[rows[j]]``, which are on the working scale."""

    def __init__(
        self,
        coefficients: CoxCoefficients,
        point: CoxPoint,
        x: Floats,
        offset: Floats,
        rows: Ints,
        slots: Ints,
        followed: Bools,
        *,
        method: str,
        survival: bool,
    ) -> None:
        self._coefficients, self._x, self._offset = coefficients, x, offset
        self._rows, self._slots, self._method, self._survival = rows, slots, method, survival
        self._point, self._risk = point, point.risk
        self._baseline = self._baseline_of(point.some(slice(0)) if isinstance(point, SparsePoint) else point)
        hazard = self._hazard(coefficients.parameters, self._baseline.steps)
        self.estimate = np.where(followed | np.isinf(hazard), self._output(hazard), np.nan)

    def _baseline_of(self, point: CoxPoint) -> Baseline:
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
        for b, parameters in enumerate(self._coefficients.refit(weights)):
            if not np.isnan(parameters).any():
                point = self._point.model.evaluate(parameters, np.ascontiguousarray(weights[:, b]))
                steps = point.hazards.hazard if self._method == "breslow" else product_limit_steps(point)
                values = self._output(self._hazard(parameters, steps))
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
        cumulative = self._risk.accumulate(np.where(np.isinf(baseline.steps), 0.0, baseline.steps))[
            self._slots
        ]
        slopes = self._x[self._rows] * cumulative[:, None] + self._baseline_slopes()
        return factor, slopes * factor[:, None]

    def _parts(self) -> Parts:
        (factor, slopes), baseline = self._derivatives(), self._baseline
        component = Component(baseline.jump, baseline.drift, factor)
        own = ProcessInfluence(self._risk, self._point.hazards.rate, [component], self._slots)
        return Parts(slopes, own, independent_steps(self._risk, baseline.variances, factor, self._slots))

    def _influence(self) -> Influence:
        return self._parts().influence(self._coefficients)

    def _model_variances(self) -> Floats:
        factor, slopes = self._derivatives()
        own = factor**2 * self._risk.accumulate(self._baseline.variances)[self._slots]
        return own + np.einsum("kp,kp->k", slopes @ self._coefficients.inverse_information, slopes)

    def _model_covariance(self) -> Floats:
        (factor, slopes), strata = self._derivatives(), self._risk.stratum[self._slots]
        own = self._risk.accumulate(self._baseline.variances)[np.minimum.outer(self._slots, self._slots)]
        own *= np.outer(factor, factor) * (strata[:, None] == strata)
        return own + slopes @ self._coefficients.inverse_information @ slopes.T
