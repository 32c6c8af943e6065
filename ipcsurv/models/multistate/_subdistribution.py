"""Fine and Gray's (1999) likelihood, as running sums with no expanded rows.

A row that left by another cause at T stays at risk with its weight times K(t) / K(T), where K is the chance
of being under observation. Geskus (2011) shows that the product of the censoring and the entry curves is
proportional to R(t) / S(t-), the weight at risk over survival from all causes. That form needs no knowledge
of whose rows are whose, and under dropout weights it allows only for the losses that the weights do not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.cox import Baseline, breslow
from ipcsurv.models.multistate._chain import Chain
from ipcsurv.models.multistate._chain_influence import ChainInfluence, Changes, noise_influence, reading
from ipcsurv.numerics import (
    CoxPoint,
    PartialLikelihood,
    ProductLimit,
    RiskSets,
    Ties,
    divide,
    product_limit,
    running_after,
    sum_by,
)

_LARGEST_LOG_RISK = 200.0


def _scaled(factors: Floats, values: Floats) -> Floats:
    return (factors.T * values.T).T


def _earlier(risk: RiskSets, values: Floats) -> Floats:
    """Total each slot's predecessors in its stratum."""
    totals = np.roll(risk.accumulate(values), 1, axis=0)
    totals[risk.bounds[:-1]] = 0.0
    return totals


def _later(risk: RiskSets, values: Floats) -> Floats:
    """Total each slot's successors in its stratum."""
    totals = np.roll(running_after(values, risk.bounds), -1, axis=0)
    totals[risk.bounds[1:] - 1] = 0.0
    return totals


@dataclass(frozen=True, eq=False, kw_only=True)
class Lingering(RiskSets):
    """Risk sets in which the rows ``others`` linger. The slots are the times of every cause."""

    present: RiskSets
    others: Ints
    observed: Floats  # K by slot, with a column for each replicate if the weights had columns

    def departed(self, values: Floats) -> Floats:
        """Total, in each slot, the values over K of the others who leave then."""
        totals = sum_by(self.leave[self.others], values, len(self.times))
        return _scaled(divide(1.0, self.observed), totals)

    def lingering(self, values: Floats) -> Floats:
        """Total the others' values over those who linger in each slot."""
        return _scaled(self.observed, _earlier(self, self.departed(values)))

    def after_leaving(self, values: Floats) -> Floats:
        """Total the slots' values over the time that each of the others lingers."""
        later = _scaled(divide(1.0, self.observed), _later(self, _scaled(self.observed, values)))
        return later[self.leave[self.others]]

    def at_risk(self, values: Floats, scale: Floats | None = None, owner: Ints | None = None) -> Floats:
        own = values[self.others if owner is None else owner[self.others]]
        own = own if scale is None else _scaled(scale[self.others], own)
        return self.present.at_risk(values, scale, owner) + self.lingering(own)

    def over_rows(self, values: Floats) -> Floats:
        totals = self.present.over_rows(values)
        totals[self.others] += self.after_leaving(values)
        return totals

    def loses_digits(self, values: Floats, totals: Floats, events: Floats) -> bool:
        return self.present.loses_digits(values, totals, events)

    @cached_property
    def careful(self) -> "Lingering":
        return replace(self, present=self.present.careful, exact=True)


class SubdistributionLikelihood:
    """``exits`` has the events of every cause, and ``wanted`` marks the rows of the one modelled."""

    def __init__(self, exits: RiskSets, wanted: Bools, x: Floats, offset: Floats | None, ties: Ties) -> None:
        self.exits, self.wanted, self.x, self.offset, self.ties = exits, wanted, x, offset, ties
        self._present = replace(exits, event_rows=np.flatnonzero(wanted))
        self._others = exits.event_rows[~wanted[exits.event_rows]]
        self._latest: tuple[Floats, PartialLikelihood] | None = None

    def under(self, weights: Floats) -> PartialLikelihood:
        """Return Cox's likelihood on the risk sets that these weights give."""
        latest = self._latest
        if latest is None or latest[0] is not weights:
            curve, plain = product_limit(self.exits, weights), self._present
            occupied = self.exits.at_risk(1.0 * (weights != 0)) > 0
            observed = divide(curve.at_risk * occupied, curve.survival_before)
            layout = plain.times, plain.bounds, plain.enter, plain.leave, plain.event_rows, plain.last_time
            risk = Lingering(*layout, present=plain, others=self._others, observed=observed)
            self._latest = latest = weights, PartialLikelihood(risk, self.x, self.offset, self.ties)
        return latest[1]

    def evaluate(self, parameters: Floats, weights: Floats) -> CoxPoint:
        return self.under(weights).evaluate(parameters, weights)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return self.under(weights).scores(parameters, weights)

    def row_scores(self, point: CoxPoint, weights: Floats) -> Floats:
        """Return the score residuals, plus each row's effect on the score through K."""
        risk: Any = point.risk
        rate, hazard, slopes = point.hazards.rate[risk.others], point.hazards.hazard, point.hazard_slopes()[0]
        x = _scaled(rate, self.x[risk.others])
        # The score's derivative in log K(s): it multiplies all who linger at s, and divides those who leave.
        by_slot = _scaled(risk.lingering(rate), slopes) - _scaled(hazard, risk.lingering(x))
        own = _scaled(rate, risk.after_leaving(slopes)) - _scaled(risk.after_leaving(hazard), x)
        by_slot -= sum_by(risk.leave[risk.others], own, len(by_slot))
        curve = product_limit(self.exits, weights)
        later = _scaled(divide(1.0, curve.at_risk * curve.staying), _later(risk, by_slot))
        through = curve.risk.over_rows(
            _scaled(divide(1.0, curve.at_risk), by_slot) - _scaled(curve.hazards[0], later)
        )
        through[self.exits.event_rows] += later[self.exits.event_slots]
        return point.row_scores() + _scaled(weights, through)


class BaselineChain:
    """The influence on the cumulative baseline hazard, with the coefficients fixed, as a chain.

    Its states are the changes in that hazard, in log survival from all causes, and in the total rate over K
    of those who linger. Its channels are the rows' rates and their weights.
    """

    def __init__(self, likelihood: SubdistributionLikelihood, point: CoxPoint, baseline: Baseline) -> None:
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
        self.chain = Chain(steps)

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
    def _baseline(self) -> Baseline:
        return breslow(self._point)

    @cached_property
    def _chain(self) -> BaselineChain:
        return BaselineChain(self._likelihood, self._point, self._baseline)

    def _readings(self) -> Any:
        return reading(self._slots, 0 * self._slots, self._chain.chain.steps.shape, self._factors)

    def slopes(self) -> Floats:
        own = self._point.risk.accumulate(self._baseline.slopes)[self._slots]
        return _scaled(self._factors, _scaled(self._cumulative, self._x[self._rows]) + own)

    def influence(self) -> ChainInfluence:
        return self._chain.influence(self._readings())

    def noise(self) -> ChainInfluence:
        return self._chain.noise(self._readings())
