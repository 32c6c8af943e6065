"""What the product-limit estimators report, as the engines see it.

Each is a smooth function of the discrete hazards. Its derivative in them gives both the rows' influence and
the model-based variance, which for survival is Greenwood's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.curves._estimate import Estimate, Recipe
from ipcsurv.numerics import Component, Influence, ProcessInfluence, divide, sum_by
from ipcsurv.variance import Statistic


@dataclass(frozen=True)
class FittedCurves:
    """The product-limit estimate with the rows behind it. Each group is a stratum of the risk sets."""

    recipe: Recipe
    estimate: Estimate
    weights: Floats
    groups: Ints


@dataclass(frozen=True)
class _Slope:
    """Column j moves by ``factor[j]`` times the total of ``by_cause`` times the change in each hazard."""

    by_cause: Sequence[Floats]
    factor: Floats


class _CurveStatistic(Statistic):
    """One value for each entry of ``slots`` and ``causes``, missing where not ``known``."""

    by_cause = True
    _cumulative = True

    def __init__(self, curves: FittedCurves, slots: Ints, known: Bools, causes: Ints | None = None) -> None:
        self._curves, self._slots = curves, slots
        self._causes = np.zeros(len(slots), dtype=np.intp) if causes is None else causes
        self.estimate = np.where(known, self._value(curves.estimate), np.nan)

    @abstractmethod
    def _value(self, curves: Estimate) -> Floats: ...

    @abstractmethod
    def _slopes(self, curves: Estimate) -> list[_Slope]: ...

    def reestimate(self, weights: Floats) -> Floats:
        fitted = self._curves
        risk, values = fitted.recipe.risk, self._value(fitted.recipe.estimate(weights))
        present = sum_by(fitted.groups, weights, len(risk.last_time)) > 0
        return np.where(present[risk.stratum[self._slots]], values, np.nan).T

    def _influence(self) -> Influence:
        fitted, curves = self._curves, self._curves.estimate
        risk, causes, components = curves.risk, fitted.recipe.causes, []
        for slope in self._slopes(curves):
            per_weight = divide(np.array(slope.by_cause), curves.at_risk)
            own = per_weight[0 if causes is None else causes, risk.event_slots]
            drift = (per_weight * curves.hazards).sum(axis=0)
            components.append(Component(fitted.weights[risk.event_rows] * own, drift, slope.factor))
        return ProcessInfluence(risk, fitted.weights, components, self._slots, self._cumulative)

    def _is_poisson(self, curves: Estimate) -> bool:
        return curves.exponential and self._cumulative

    def _model_parts(self) -> list[tuple[Floats, Floats, Floats]]:
        """Return two factors and a covariance by slot for each pair of slopes. Events are multinomial."""
        curves, parts = self._curves.estimate, []
        hazards = np.array(curves.hazards)
        for one, other in product(self._slopes(curves), repeat=2):
            steps = (hazards * one.by_cause * other.by_cause).sum(axis=0)
            if self._is_poisson(curves):
                steps /= curves.step_slope
            else:
                steps -= (hazards * one.by_cause).sum(axis=0) * (hazards * other.by_cause).sum(axis=0)
            steps = divide(steps, curves.at_risk)
            parts.append(
                (one.factor, other.factor, curves.risk.accumulate(steps) if self._cumulative else steps)
            )
        return parts

    def _model_variances(self) -> Floats:
        return np.sum(
            [one * other * by_slot[self._slots] for one, other, by_slot in self._model_parts()], axis=0
        )

    def _model_covariance(self) -> Floats:
        keys = self._curves.estimate.risk.stratum[self._slots] if self._cumulative else self._slots
        earlier = np.minimum.outer(self._slots, self._slots)
        total = sum(np.outer(one, other) * by_slot[earlier] for one, other, by_slot in self._model_parts())
        return total * (keys[:, None] == keys)


def _log_survival_slope(curves: Estimate, factor: Floats, scale: Floats | float = 1.0) -> _Slope:
    return _Slope([scale * curves.log_slope()] * len(curves.hazards), factor)


class Survival(_CurveStatistic):
    by_cause = False

    def _value(self, curves: Estimate) -> Floats:
        return curves.survival[self._slots]

    def _slopes(self, curves: Estimate) -> list[_Slope]:
        return [_log_survival_slope(curves, self._value(curves))]


class Hazard(_CurveStatistic):
    _cumulative = False

    def _value(self, curves: Estimate) -> Floats:
        # A replicate with nobody at risk at an event time says nothing of its hazard.
        empty = ((curves.at_risk == 0).T & np.isfinite(curves.risk.times)).T
        return np.where(empty, np.nan, curves.hazards)[self._causes, self._slots]

    def _slopes(self, curves: Estimate) -> list[_Slope]:
        causes, varies = range(len(curves.hazards)), np.ones(len(self._slots))
        slope = np.ones(len(curves.at_risk)) * (curves.step_slope if self._cumulative else 1.0)
        if not self._cumulative:
            varies[self._value(curves) == 1] = 0.0
        return [_Slope([slope * (j == k) for j in causes], varies * (self._causes == k)) for k in causes]


class HazardAt(Hazard):
    """The discrete hazard at any times. It is zero at those that are not ``event_times`` of their slots."""

    def __init__(self, *arguments: Any, event_times: Bools) -> None:
        self._event_times = event_times
        super().__init__(*arguments)

    def _value(self, curves: Estimate) -> Floats:
        return np.where(self._event_times, super()._value(curves).T, 0.0).T

    def _slopes(self, curves: Estimate) -> list[_Slope]:
        return [_Slope(slope.by_cause, slope.factor * self._event_times) for slope in super()._slopes(curves)]


class CumulativeHazard(Hazard):
    """The Nelson-Aalen estimate, whose model-based variance takes events as Poisson, as R does."""

    _cumulative = True

    def _is_poisson(self, curves: Estimate) -> bool:
        return True

    def _value(self, curves: Estimate) -> Floats:
        return np.array([curves.risk.accumulate(h) for h in curves.steps])[self._causes, self._slots]


class Incidence(_CurveStatistic):
    """Hajducek and Lawless (2013), equations (26) to (30)."""

    def _value(self, curves: Estimate) -> Floats:
        return np.array([curves.incidence(k) for k in range(len(curves.hazards))])[self._causes, self._slots]

    def _slopes(self, curves: Estimate) -> list[_Slope]:
        # A hazard at s adds S(s-) to its own cause, and takes from every cause a share of F(t) - F(s).
        slopes, causes = [_log_survival_slope(curves, self._value(curves))], range(len(curves.hazards))
        for k in causes:
            shared = divide(curves.incidence(k), curves.staying)
            by_cause = [shared + curves.survival_before * (j == k) for j in causes]
            slopes.append(_Slope(by_cause, 1.0 * (self._causes == k)))
        return slopes


class RestrictedMean(_CurveStatistic):
    """The area under the survival curve up to each of ``limits``."""

    def __init__(self, curves: FittedCurves, slots: Ints, limits: Floats) -> None:
        self._rest = np.maximum(limits - np.maximum(curves.estimate.risk.times[slots], 0.0), 0.0)
        super().__init__(curves, slots, np.ones(len(slots), dtype=bool))

    def _value(self, curves: Estimate) -> Floats:
        return curves.area()[self._slots] + (curves.survival[self._slots].T * self._rest).T

    def _slopes(self, curves: Estimate) -> list[_Slope]:
        # A change in log survival at s scales the area that lies after s.
        before = _log_survival_slope(curves, -np.ones(len(self._slots)), curves.area())
        return [_log_survival_slope(curves, self._value(curves)), before]
