"""Rates, cumulative hazards and survival from a piecewise exponential fit, as the engines see them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats
from ipcsurv.inference import Coefficients, OfCoefficients, Parts
from ipcsurv.models.duration import LARGEST_LOG_RISK
from ipcsurv.models.parametric._piecewise_likelihood import PiecewiseLikelihood
from ipcsurv.numerics import (
    CellInfluence,
    diagonal,
    divide,
    scale_rows,
)


class PiecewiseHazards(OfCoefficients):
    """``exp(matrix @ parameters + offset) * (times @ rates)``, or with ``survival`` its negative exponential.

    ``times`` is quantities by cells, which makes this equation (6.19) of Hajducek (2010). A quantity that
    needs a cell in which nobody was at risk is missing.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        likelihood: PiecewiseLikelihood,
        times: sparse.csr_array,
        matrix: Floats,
        offset: Floats | float,
        survival: bool = False,
    ) -> None:
        self._coefficients = coefficients
        self._likelihood = likelihood
        self._point = coefficients.maximum.point
        self._times, self._matrix, self._offset, self._is_survival = times, matrix, offset, survival
        point, parameters = self._point, coefficients.parameters
        self.estimate = self._value(parameters, point.rates, point.at_risk)
        factor = self._relative(parameters) * (-self.estimate if survival else 1.0)
        self._by_rate = scale_rows(times, np.nan_to_num(factor))
        self._jacobian = matrix * (self._by_rate @ point.rates)[:, None]
        self._jacobian -= self._by_rate @ (point.means * point.rates[:, None])

    def _relative(self, parameters: Floats) -> Floats:
        predictor = self._matrix @ parameters + self._offset
        beyond = LARGEST_LOG_RISK if self._is_survival else np.nan
        return np.exp(np.where(predictor > LARGEST_LOG_RISK, beyond, predictor))

    def _value(self, parameters: Floats, rates: Floats, at_risk: Floats) -> Floats:
        hazard = self._relative(parameters) * (self._times @ np.where(at_risk > 0, rates, np.nan))
        return np.exp(-hazard) if self._is_survival else hazard

    def reestimate(self, weights: Floats) -> Floats:
        likelihood, refitted = self._likelihood, self._coefficients.refit(weights)
        at_risk = likelihood.exposure.by_cell(weights * np.exp(likelihood.predictors(refitted)))
        rates = divide(likelihood.events_by_cell(weights), at_risk)
        return np.array([self._value(*each) for each in zip(refitted, rates.T, at_risk.T, strict=True)])

    def _parts(self) -> Parts:
        """A rate is events over exposure, so a row moves it by its own events less those expected of it."""
        likelihood, point, weights = self._likelihood, self._point, self._coefficients.weights
        exposure, events, n_cells = likelihood.exposure, likelihood.events, len(point.rates)

        def row_parts() -> sparse.csr_array:
            where = events, likelihood.event_cells
            ended = sparse.csr_array((weights[events], where), (len(weights), n_cells))
            return sparse.hstack([ended, scale_rows(exposure.parts, weights * point.risk)], format="csr")

        by_events = diagonal(divide(1.0, point.at_risk))
        spread = sparse.vstack(
            [by_events, exposure.spread @ scale_rows(by_events, -point.rates)], format="csr"
        )
        first_cells = np.append(np.arange(n_cells), exposure.spread.indices[exposure.spread.indptr[:-1]])
        strata, k = first_cells // exposure.n_pieces, len(self.estimate)
        own = CellInfluence(
            row_parts, spread, lambda some: self._by_rate[some].T, k, exposure.n_pieces, strata
        )
        noise = diagonal(np.sqrt(point.rates * point.at_risk))
        model = replace(own, parts=lambda: noise, spread=by_events, strata=strata[:n_cells])
        return Parts(self._jacobian, own, model)
