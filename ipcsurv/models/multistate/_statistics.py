"""Occupancies, hazards and incidence, as the engines see them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients, Parts
from ipcsurv.models.multistate._aalen_johansen import AalenJohansen
from ipcsurv.models.multistate._chain_influence import each_alone
from ipcsurv.numerics import Influence, SideBySide, sum_by
from ipcsurv.variance import Statistic


class PathReadings(Statistic):
    """Shares in states, or their areas. ``groups`` gives each reading's group."""

    def __init__(self, fit: AalenJohansen, readings: Any, groups: Ints, known: Bools) -> None:
        self._fit, self._readings, self._groups = fit, readings, groups
        self.estimate = np.where(known, readings @ fit.path.ravel(), np.nan)

    def reestimate(self, weights: Floats) -> Floats:
        data, results = self._fit.histories, []
        for column in weights.T:
            fit = AalenJohansen(data, np.ascontiguousarray(column), self._fit.start.given)
            present = fit.start.shares.any(axis=1) & (sum_by(data.groups, column, data.n_groups) > 0)
            results.append(np.where(present[self._groups], self._readings @ fit.path.ravel(), np.nan))
        return np.array(results)

    def _influence(self) -> Influence:
        return self._fit.influence(self._readings)

    def _model_covariance(self) -> Floats:
        noise = self._fit.noise(self._readings)
        return noise.covariance(each_alone(noise))

    def _model_variances(self) -> Floats:
        noise = self._fit.noise(self._readings)
        return noise.variances(each_alone(noise))


class Piece(Protocol):
    """Some predictions at one point of a likelihood."""

    values: Floats

    def slopes(self) -> Floats:
        """Return their derivatives in the parameters: predictions by parameters."""

    def influence(self) -> Influence:
        """Return the rows' influence on them with the parameters fixed."""

    def noise(self) -> Influence:
        """Return independent shocks that give their model-based variance with the parameters fixed."""


@dataclass(frozen=True)
class JoinedPieces:
    """Several pieces, one after another."""

    parts: Sequence[Piece]

    @property
    def values(self) -> Floats:
        return np.concatenate([part.values for part in self.parts])

    def slopes(self) -> Floats:
        return np.vstack([part.slopes() for part in self.parts])

    def influence(self) -> Influence:
        return SideBySide([part.influence() for part in self.parts])

    def noise(self) -> Influence:
        return SideBySide([part.noise() for part in self.parts])


class Prediction(Statistic):
    """What depends on the coefficients and on baseline hazards. ``predict(point, weights)`` gives a piece."""

    def __init__(
        self, coefficients: Coefficients, predict: Callable[[Any, Floats], Any], known: Bools
    ) -> None:
        self._coefficients, self._predict = coefficients, predict
        self._piece: Piece = predict(coefficients.maximum.point, coefficients.weights)
        self.estimate = np.where(known, self._piece.values, np.nan)

    def reestimate(self, weights: Floats) -> Floats:
        estimates = np.full((weights.shape[1], len(self.estimate)), np.nan)
        for b, parameters in enumerate(self._coefficients.refit(weights)):
            if not np.isnan(parameters).any():
                column = np.ascontiguousarray(weights[:, b])
                point = self._coefficients.likelihood.evaluate(parameters, column)
                estimates[b] = self._predict(point, column).values
        return estimates

    def _parts(self) -> Parts:
        return Parts(self._piece.slopes(), self._piece.influence(), self._piece.noise())

    def _influence(self) -> Influence:
        return Parts(self._piece.slopes(), self._piece.influence()).influence(self._coefficients)

    def _model_covariance(self) -> Floats:
        return Parts(self._piece.slopes(), model=self._piece.noise()).model_covariance(self._coefficients)

    def _model_variances(self) -> Floats:
        return Parts(self._piece.slopes(), model=self._piece.noise()).model_variances(self._coefficients)
