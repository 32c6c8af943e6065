"""The triggering model's coefficients: their warnings, and replicates whose rates may be zero."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning
from ipcsurv.inference import Coefficients
from ipcsurv.models.intervals._triggering_likelihood import TriggeringLikelihood, TriggeringPoint
from ipcsurv.variance._interface import remembered

# This share of the full sample's rate stands for zero.
_FLOOR = 1e-8


class _RootScale:
    """The likelihood with each rate written as ``u`` squared times its estimate.

    Within a window, the likelihood can be highest at a rate of zero. That is an ordinary maximum in ``u``.
    """

    def __init__(self, base: TriggeringLikelihood, estimate: Floats) -> None:
        self.base, self.estimate, self.rates = base, estimate, np.arange(len(estimate)) < 2 * base.k

    def _logs(self, roots: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the usual parameters, with their first two derivatives."""
        square = _FLOOR + roots * roots
        logs, slope = np.log(square / (1 + _FLOOR)) + self.estimate, 2 * roots / square
        return (
            np.where(self.rates, logs, roots),
            np.where(self.rates, slope, 1.0),
            self.rates * (2 / square - slope**2),
        )

    def restate(self, point: TriggeringPoint, roots: Floats) -> TriggeringPoint:
        _, slope, bend = self._logs(roots)
        information = point.information * np.outer(slope, slope) - np.diag(point.score * bend)
        return replace(point, score=point.score * slope, information=information)

    def evaluate(self, parameters: Floats, weights: Floats) -> TriggeringPoint:
        return self.restate(self.base.evaluate(self._logs(parameters)[0], weights), parameters)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        logs, slope, _ = self._logs(parameters)
        return self.base.scores(logs, weights) * slope

    def row_scores(self, point: TriggeringPoint, weights: Floats) -> Floats:
        return self.base.row_scores(point, weights) * self._logs(np.ones(len(self.rates)))[1]


class TriggeringEstimates(Coefficients):
    """Within a window, a replicate's log rate is the estimate plus the relative change in the rate.

    So their spread is that of the rates, carried to the log scale by the delta method, and zero counts too.
    """

    likelihood: TriggeringLikelihood

    @cached_property
    def _uninformed(self) -> Floats:
        values, vectors = np.linalg.eigh(self.maximum.point.information / self.weights.mean())
        # In working units, this little information means a standard error in the hundreds.
        return vectors[:, values < 1e-5]

    @cached_property
    def flat_directions(self) -> Floats:
        return self._uninformed if self._uninformed.size else super().flat_directions

    @property
    def by_rate(self) -> bool:
        """Whether replicates are fitted on the scale of the rates."""
        return self.likelihood.times.given is not None and not self.flat_directions.size

    @cached_property
    def _roots(self) -> Coefficients:
        scale = _RootScale(self.likelihood, self.parameters)
        roots = np.where(scale.rates, 1.0, self.parameters)
        maximum = replace(self.maximum, parameters=roots, point=scale.restate(self.maximum.point, roots))
        return Coefficients(scale, self.weights, maximum, self.transform)

    @remembered
    def refit(self, weights: Floats) -> Floats:
        if not self.by_rate:
            return super().refit(weights)
        found, rates = self._roots.refit(weights), slice(2 * self.likelihood.k)
        found[:, rates] = self.parameters[rates] + found[:, rates] ** 2 - 1
        return found

    def exact(self, refitted: Floats) -> Floats:
        """Return a replicate's own parameters, for what is not linear in them."""
        if not self.by_rate:
            return refitted
        logs, rates = refitted.copy(), slice(2 * self.likelihood.k)
        logs[rates] = self.parameters[rates] + np.log1p(
            np.maximum((refitted - self.parameters)[rates], _FLOOR - 1)
        )
        return logs

    def warn_of_trouble(self, names: Sequence[str]) -> None:
        labels, flat = np.array(names, dtype=object), (np.abs(self._uninformed) > 0.1).any(axis=1)
        if self.maximum.converged and flat.any():
            warn(
                f"The data do not identify {few(labels[flat])}: the likelihood is flat there, or keeps "
                "rising towards an infinite value. Such estimates, standard errors and tests mean nothing. "
                "Look for no second event while the trigger lasts, or none outside it; a level or a piece "
                "with no events; intervals too wide for kappa; or a window too short to show a rate.",
                ConvergenceWarning,
            )
        else:
            super().warn_of_trouble(names)
