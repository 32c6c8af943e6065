"""Fine and Gray's (1999) likelihood, as running sums with no expanded rows.

A row that left by another cause at T stays at risk with its weight times K(t) / K(T), where K is the chance
of being under observation. Geskus (2011) shows that the product of the censoring and the entry curves is
proportional to R(t) / S(t-), the weight at risk over survival from all causes. That form needs no knowledge
of whose rows are whose, and under dropout weights it allows only for the losses that the weights do not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.cox import TimeVaryingLikelihood, TimeVaryingPoint
from ipcsurv.numerics import (
    CoxPoint,
    PartialLikelihood,
    RiskSets,
    Ties,
    divide,
    product_limit,
    running_after,
    sum_by,
)


def scaled(factors: Floats, values: Floats) -> Floats:
    """Multiply each row of ``values`` by its factor."""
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
        return scaled(divide(1.0, self.observed), totals)

    def lingering(self, values: Floats) -> Floats:
        """Total the others' values over those who linger in each slot."""
        return scaled(self.observed, _earlier(self, self.departed(values)))

    def after_leaving(self, values: Floats) -> Floats:
        """Total the slots' values over the time that each of the others lingers."""
        later = scaled(divide(1.0, self.observed), _later(self, scaled(self.observed, values)))
        return later[self.leave[self.others]]

    def at_risk(self, values: Floats, scale: Floats | None = None, owner: Ints | None = None) -> Floats:
        own = values[self.others if owner is None else owner[self.others]]
        own = own if scale is None else scaled(scale[self.others], own)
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
    """``exits`` has the events of every cause, and ``wanted`` marks the rows of the one modelled.

    ``timed``, for a model with ``tt()``, is Cox's likelihood on the risk sets that ``unending`` gives.
    """

    def __init__(self, exits: RiskSets, wanted: Bools, x: Floats, offset: Floats | None, ties: Ties) -> None:
        self.exits, self.wanted, self.x, self.offset, self.ties = exits, wanted, x, offset, ties
        self.present = replace(exits, event_rows=np.flatnonzero(wanted))
        self.others = exits.event_rows[~wanted[exits.event_rows]]
        self.timed: TimeVaryingLikelihood | None = None
        self._latest: tuple[Floats, PartialLikelihood] | None = None

    def unending(self) -> PartialLikelihood:
        """Return Cox's likelihood if those who left by other causes stayed at risk with all their weight."""
        leave = self.exits.leave.copy()
        leave[self.others] = self.exits.bounds[self.exits.stratum[leave[self.others]] + 1] - 1
        return PartialLikelihood(replace(self.present, leave=leave), self.x, self.offset, self.ties)

    def keeping(self, columns: Bools) -> "SubdistributionLikelihood":
        """Return the likelihood of some columns."""
        x = np.ascontiguousarray(self.x[:, columns])
        twin = SubdistributionLikelihood(self.exits, self.wanted, x, self.offset, self.ties)
        if self.timed is not None and isinstance(timed := self.timed.keeping(columns), TimeVaryingLikelihood):
            twin.timed = timed
        return twin

    def observed(self, weights: Floats) -> Floats:
        """Return K by slot."""
        exits = self.exits
        if not exits.subtracts and len(exits.last_time) == 1:
            # With no late entry an empty risk set totals exactly zero, so nobody need be counted.
            at_risk = exits.at_risk(weights)
            survival = np.cumprod(1 - exits.at_events(weights) / (at_risk + (at_risk == 0)), axis=0)[:-1]
            at_risk[1:] /= survival + (survival == 0)
            return at_risk
        curve, occupied = product_limit(exits, weights), exits.at_risk(1.0 * (weights != 0)) > 0
        return divide(curve.at_risk * occupied, curve.survival_before)

    def under(self, weights: Floats) -> PartialLikelihood:
        """Return Cox's likelihood on the risk sets that these weights give."""
        latest = self._latest
        if latest is None or latest[0] is not weights:
            plain = self.present
            layout = plain.times, plain.bounds, plain.enter, plain.leave, plain.event_rows, plain.last_time
            risk = Lingering(*layout, present=plain, others=self.others, observed=self.observed(weights))
            self._latest = latest = weights, PartialLikelihood(risk, self.x, self.offset, self.ties)
        return latest[1]

    def evaluate(self, parameters: Floats, weights: Floats) -> CoxPoint:
        return (_Point if self.timed is None else _TimedPoint)(self, parameters, weights)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        if self.timed is None:
            return self.under(weights).scores(parameters, weights)
        return np.array([self.evaluate(at, w).score for at, w in zip(parameters, weights.T, strict=True)])

    def row_scores(self, point: CoxPoint, weights: Floats) -> Floats:
        return point.row_scores()

    def through_observed(self, by_slot: Floats, weights: Floats) -> Floats:
        """Return the rows' influence, through K, on quantities that have these derivatives in log K."""
        curve = product_limit(self.exits, weights)
        later = scaled(divide(1.0, curve.at_risk * curve.staying), _later(self.exits, by_slot))
        through = curve.risk.over_rows(
            scaled(divide(1.0, curve.at_risk), by_slot) - scaled(curve.hazards[0], later)
        )
        through[self.exits.event_rows] += later[self.exits.event_slots]
        return scaled(weights, through)


class _Point(CoxPoint):
    """A point whose score residuals include each row's effect on the score through K."""

    def __init__(self, likelihood: SubdistributionLikelihood, parameters: Floats, weights: Floats) -> None:
        super().__init__(likelihood.under(weights), parameters, weights)
        self._likelihood = likelihood

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        risk: Any = self.risk
        rate, hazard, slopes = self.hazards.rate[risk.others], self.hazards.hazard, self.hazard_slopes()[0]
        if time_weights is not None:
            hazard, slopes = hazard * time_weights, scaled(time_weights, slopes)
        x = scaled(rate, self.model.x[risk.others])
        # The score's derivative in log K(s): it multiplies all who linger at s, and divides those who leave.
        by_slot = scaled(risk.lingering(rate), slopes) - scaled(hazard, risk.lingering(x))
        own = scaled(rate, risk.after_leaving(slopes)) - scaled(risk.after_leaving(hazard), x)
        by_slot -= sum_by(risk.leave[risk.others], own, len(by_slot))
        return super().row_scores(time_weights) + self._likelihood.through_observed(by_slot, self.weights)


class _TimedPoint(TimeVaryingPoint):
    """The same with ``tt()``, where every pair of a row and an event time is visited."""

    def __init__(self, likelihood: SubdistributionLikelihood, parameters: Floats, weights: Floats) -> None:
        assert likelihood.timed is not None
        self._likelihood, self._observed, others = likelihood, likelihood.observed(weights), likelihood.others
        #: The slot after which each row lingers, and one over K there.
        self._gone, self._boost = np.full(len(weights), len(self._observed)), np.zeros(len(weights))
        self._gone[others] = likelihood.exits.leave[others]
        self._boost[others] = divide(1.0, self._observed[self._gone[others]])
        super().__init__(likelihood.timed, parameters, weights)

    def _relative_risks(self) -> Iterator[tuple[Ints, Ints, Floats, Sequence[Floats]]]:
        for rows, slots, factor, columns in super()._relative_risks():
            shares = self._observed[slots, None] * self._boost[rows]
            np.multiply(factor, shares, out=factor, where=slots[:, None] > self._gone[rows])
            yield rows, slots, factor, columns

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        return super().row_scores(time_weights) + self._through_observed

    @cached_property
    def _through_observed(self) -> Floats:
        model, hazards, slopes = self.model, self.hazards, self.hazard_slopes()[0]
        by_slot, by_row = np.zeros(slopes.shape), np.zeros(model.x.shape)
        fixed = model.x * np.isin(np.arange(model.x.shape[1]), model.fixed)
        for rows, slots, factor, columns in self._relative_risks():
            rates = factor * (slots[:, None] > self._gone[rows]) * hazards.rate[rows]
            hazard = hazards.hazard[slots]
            at_slots = scaled(rates.sum(axis=1), slopes[slots]) - scaled(hazard, rates @ fixed[rows])
            of_rows = rates.T @ slopes[slots] - scaled(hazard @ rates, fixed[rows])
            for j, scale, column in zip(model.varying, model.scales, columns, strict=True):
                rated = rates * column
                at_slots[:, j] -= hazard * rated.sum(axis=1) / scale
                of_rows[:, j] -= hazard @ rated / scale
            by_slot[slots] = at_slots
            by_row[rows] += of_rows
        others = self._likelihood.others
        by_slot -= sum_by(self._gone[others], by_row[others], len(by_slot))
        return self._likelihood.through_observed(by_slot, self.weights)
