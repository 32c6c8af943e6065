"""The cumulative incidence that a Fine-Gray fit predicts, and the rows' influence on its baseline."""

from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.cox import BaselineSteps, breslow
from ipcsurv.models.multistate._chain import Recurrence
from ipcsurv.models.multistate._chain_influence import ChainInfluence, Changes, noise_influence, reading
from ipcsurv.models.multistate._subdistribution import SubdistributionLikelihood, scaled
from ipcsurv.numerics import CoxPoint, ProductLimit, divide, product_limit

_LARGEST_LOG_RISK = 200.0


class BaselineChain:
    """The influence on the cumulative baseline hazard, with the coefficients fixed, as a chain.

    Its states are the changes in that hazard, in log survival from all causes, and in the total rate over K
    of those who linger. Its channels are the rows' rates and their weights.
    """

    def __init__(
        self, likelihood: SubdistributionLikelihood, point: CoxPoint, baseline: BaselineSteps
    ) -> None:
        self._exits, self._point, self._baseline = likelihood.exits, point, baseline
        self._curve: ProductLimit = product_limit(likelihood.exits, point.weights)
        risk: Any = point.risk
        rate, drift = point.hazards.rate[risk.others], baseline.drift
        # Minus the effect of log K(s) on each state.
        self._through = np.c_[drift * risk.lingering(rate), np.zeros(len(drift)), risk.departed(rate)]
        steps = np.tile(np.eye(3), (len(drift), 1, 1))
        steps[:, 1] += self._through
        steps[:, 2, 0] = -drift * risk.observed
        steps[risk.bounds[:-1]] = 0.0
        self.chain = Recurrence(steps)

    @cached_property
    def _per_survivor(self) -> Floats:
        return divide(1.0, self._curve.at_risk * self._curve.staying)

    def influence(self, readings: Any) -> ChainInfluence:
        drift = np.zeros((len(self._through), 2, 3))
        drift[:, 0, 0] = self._baseline.drift
        drift[:, 1] = divide(self._through, self._curve.at_risk[:, None])
        drift[:, 1, 1] = -self._curve.hazards[0] * self._per_survivor
        return ChainInfluence(self.chain, drift, self._changes(), readings)

    def noise(self, readings: Any) -> ChainInfluence:
        """Return shocks that make the events Poisson, with K known."""
        slots = np.flatnonzero(self._baseline.variances > 0)
        shocks = np.sqrt(self._baseline.variances[slots])[:, None] * np.eye(3)[0]
        return noise_influence(self.chain, slots, shocks, readings)

    def _changes(self) -> Any:
        risk: Any = self._point.risk
        exits, weights, rate = self._exits, self._point.weights, self._point.hazards.rate
        changes, rows = Changes(len(rate), len(risk.times), 3, 2), np.arange(len(rate))
        changes.jump(risk.event_rows, risk.event_slots, 0, self._baseline.jump)
        falls = weights[exits.event_rows] * self._per_survivor[exits.event_slots]
        changes.jump(exits.event_rows, exits.event_slots, 1, -falls)
        slots = risk.leave[risk.others]
        changes.jump(risk.others, slots, 2, divide(rate[risk.others], risk.observed[slots]))
        changes.expose(rows, risk.enter, risk.leave, 0, rate)
        changes.expose(rows, risk.enter, risk.leave, 1, weights)
        return changes.matrix()


class Incidences:
    """The incidence at ``slots[j]`` for the working covariates ``x[rows[j]]``, or one less that."""

    def __init__(
        self,
        likelihood: SubdistributionLikelihood,
        x: Floats,
        offset: Floats,
        rows: Ints,
        slots: Ints,
        complement: bool,
        point: CoxPoint,
        weights: Floats,
    ) -> None:
        self._likelihood, self._point, self._x, self._rows, self._slots = likelihood, point, x, rows, slots
        risks = np.exp(np.minimum(x @ point.parameters + offset, _LARGEST_LOG_RISK))[rows]
        self._cumulative = point.risk.accumulate(point.hazards.hazard)[slots]
        free = np.exp(-risks * self._cumulative)
        self.values = free if complement else -np.expm1(-risks * self._cumulative)
        self._factors = risks * free * (-1.0 if complement else 1.0)

    @cached_property
    def _baseline(self) -> BaselineSteps:
        return breslow(self._point)

    @cached_property
    def _chain(self) -> BaselineChain:
        return BaselineChain(self._likelihood, self._point, self._baseline)

    def _readings(self) -> Any:
        return reading(self._slots, 0 * self._slots, self._chain.chain.steps.shape, self._factors)

    def slopes(self) -> Floats:
        own = self._point.risk.accumulate(self._baseline.slopes)[self._slots]
        return scaled(self._factors, scaled(self._cumulative, self._x[self._rows]) + own)

    def influence(self) -> ChainInfluence:
        return self._chain.influence(self._readings())

    def noise(self) -> ChainInfluence:
        return self._chain.noise(self._readings())
