"""Cox's weighted partial likelihood, with Breslow's or Efron's handling of ties.

Efron's method takes d tied events in d steps. At step k the risk set has lost the share f = k / d of each,
and the step carries their mean weight. Every formula then needs only a few sums over k for each tied time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._linalg import weighted_cross
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import divide

_CHUNK = 4096


class Ties:
    """The slots that Efron's method treats step by step. Breslow's has none."""

    def __init__(self, counts: Ints) -> None:
        self.slots = np.flatnonzero(counts > 1)
        self.counts = counts[self.slots]
        self.first = np.cumsum(self.counts) - self.counts
        self.share = (np.arange(self.counts.sum()) - self.spread(self.first)) / self.spread(self.counts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each tied slot's value for its steps."""
        return np.repeat(values, self.counts, axis=-1)

    def mean(self, values: Floats) -> Floats:
        """Average over each tied slot's steps."""
        return np.add.reduceat(values, self.first, axis=-1) / self.counts


@dataclass(frozen=True)
class Hazards:
    """The baseline hazard by slot. A tied event is spared ``relief`` of its own slot's hazard."""

    risk: RiskSets
    rate: Floats  # by row: weight times relative risk
    events: Floats
    per_risk: Floats  # one over the total rate at risk, or zero where there is no event
    hazard: Floats
    relief: Floats
    inflation: Floats  # by step, in the last axis: the whole risk set over what is left of it

    def exposure(self, time_weights: Floats | float = 1.0) -> Floats:
        """Return each row's cumulative baseline hazard over its time at risk."""
        totals = self.risk.over_rows(self.hazard * time_weights)
        if self.inflation.size:
            totals[self.risk.event_rows] -= (self.relief * time_weights)[self.risk.event_slots]
        return totals


class PartialLikelihood:
    """The likelihood for a C-ordered matrix ``x``, which should be centred and scaled."""

    def __init__(self, risk: RiskSets, x: Floats, offset: Floats | None, ties: Ties) -> None:
        self.risk, self.x, self.offset, self.ties = risk, x, offset, ties

    def evaluate(self, parameters: Floats, weights: Floats) -> "CoxPoint":
        return CoxPoint(self, parameters, weights)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        hazards = self.hazards(self.linear_predictor(parameters), weights)
        return self.martingales(hazards, weights).T @ self.x

    def row_scores(self, point: "CoxPoint", weights: Floats) -> Floats:
        return point.row_scores()

    def linear_predictor(self, parameters: Floats) -> Floats:
        values = self.x @ parameters.T
        if self.offset is not None:
            values.T[...] += self.offset
        return values

    def hazards(self, linear_predictor: Floats, weights: Floats) -> Hazards:
        """Return the baseline hazard. The arguments may have a column for each replicate."""
        rate = np.exp(linear_predictor)
        rate *= weights
        events, ties = self.risk.at_events(weights), self.ties
        risk, at_risk = self.risk.guarded_totals(rate, events)
        per_risk = np.divide(1.0, at_risk, out=np.zeros(events.shape), where=events != 0)
        hazard, relief, inflation = events * per_risk, np.zeros(events.shape), np.empty(0)
        if len(ties.slots):
            failing = (risk.at_events(rate) * per_risk)[ties.slots]
            inflation = 1 / (1 - ties.share * ties.spread(failing.T))
            relief[ties.slots] = hazard[ties.slots] * ties.mean(inflation * ties.share).T
            hazard[ties.slots] *= ties.mean(inflation).T
        return Hazards(risk, rate, events, per_risk, hazard, relief, inflation)

    def martingales(self, hazards: Hazards, weights: Floats) -> Floats:
        """Return each row's weighted events less its expected ones."""
        residuals = hazards.exposure()
        residuals *= -hazards.rate
        residuals[self.risk.event_rows] += weights[self.risk.event_rows]
        return residuals


class CoxPoint:
    """The likelihood and its derivatives at one value of the parameters.

    Methods that take ``time_weights`` give the same quantities for the covariates x g(t), at zero.
    """

    def __init__(self, model: PartialLikelihood, parameters: Floats, weights: Floats) -> None:
        self.model, self.parameters, self.weights = model, parameters, weights
        linear_predictor = model.linear_predictor(parameters)
        self.hazards = hazards = model.hazards(linear_predictor, weights)
        self.risk, ties, rows = hazards.risk, model.ties, model.risk.event_rows
        logs = np.log(hazards.per_risk, out=np.zeros(len(hazards.events)), where=hazards.events != 0)
        # The weights of the risk set's mean, of the tied events' part in it, and of their product.
        self._spread = hazards.events.copy()
        self._cross = self._tied_spread = np.empty(0)
        if len(ties.slots):
            logs[ties.slots] += ties.mean(np.log(hazards.inflation))
            squares, tied = hazards.inflation**2, hazards.events[ties.slots]
            self._spread[ties.slots] *= ties.mean(squares)
            self._cross, self._tied_spread = (tied * ties.mean(squares * ties.share**k) for k in (1, 2))
        self.loglik = float(weights[rows] @ linear_predictor[rows] + hazards.events @ logs)

    @cached_property
    def expected(self) -> Floats:
        """Each row's weighted expected number of events."""
        return self.hazards.rate * self.hazards.exposure()

    @cached_property
    def score(self) -> Floats:
        residuals = -self.expected
        residuals[self.risk.event_rows] += self.weights[self.risk.event_rows]
        return residuals @ self.model.x

    @cached_property
    def information(self) -> Floats:
        return self.weighted_information(None)

    @cached_property
    def means(self) -> Floats:
        """The mean of x in each risk set."""
        totals = self.risk.at_risk(self.model.x, self.hazards.rate)
        totals *= self.hazards.per_risk[:, None]
        return totals

    @cached_property
    def tied_means(self) -> Floats:
        """The part of the mean that belongs to the tied events, in the tied slots."""
        slots, x = self.model.ties.slots, self.model.x
        if not len(slots):
            return np.empty((0, x.shape[1]))
        totals = self.risk.at_events(x, self.hazards.rate[self.risk.event_rows])
        return totals[slots] * self.hazards.per_risk[slots, None]

    def weighted_information(self, time_weights: Floats | None) -> Floats:
        """Return the sum over times of the time's weight times the covariance of x in its risk set."""
        slots = self.model.ties.slots
        if time_weights is None:
            time_weights, total = np.ones(len(self.means)), weighted_cross(self.model.x, self.expected)
        else:
            total = weighted_cross(self.model.x, self.hazards.rate * self.hazards.exposure(time_weights))
        total -= weighted_cross(self.means, self._spread * time_weights)
        if len(slots):
            cross = weighted_cross(self.means[slots], self._cross * time_weights[slots], self.tied_means)
            total += (
                cross + cross.T - weighted_cross(self.tied_means, self._tied_spread * time_weights[slots])
            )
        return (total + total.T) / 2

    def event_means(self) -> Floats:
        """Return what each slot's events are compared with: the risk set's mean, averaged over the steps."""
        hazards, slots = self.hazards, self.model.ties.slots
        plain, means = (hazards.events * hazards.per_risk)[slots], self.means.copy()
        means[slots] *= divide(hazards.hazard[slots], plain)[:, None]
        means[slots] -= divide(hazards.relief[slots], plain)[:, None] * self.tied_means
        return means

    def slot_scores(self) -> Floats:
        """Return each slot's part of the score: the weighted sum of its Schoenfeld residuals."""
        observed = self.risk.at_events(self.model.x, self.weights[self.risk.event_rows])
        return observed - self.hazards.events[:, None] * self.event_means()

    def hazard_slopes(self) -> tuple[Floats, Floats]:
        """Return minus the gradients of the hazard by slot, and of the tied slots' relief."""
        slots, per_risk = self.model.ties.slots, self.hazards.per_risk
        slopes = self.means * (self._spread * per_risk)[:, None]
        cross, tied = (self._cross * per_risk[slots])[:, None], (self._tied_spread * per_risk[slots])[:, None]
        slopes[slots] -= cross * self.tied_means
        return slopes, cross * self.means[slots] - tied * self.tied_means

    def hazard_drifts(self) -> tuple[Floats, Floats]:
        """Return minus the hazard's derivative in a row's rate, and what a tied event is spared of it."""
        per_risk, slots = self.hazards.per_risk, self.model.ties.slots
        spared = np.zeros(len(per_risk))
        spared[slots] = self._cross * per_risk[slots] ** 2
        return self._spread * per_risk * per_risk, spared

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        """Return each row's weighted score residual (Lin and Wei 1989; Binder 1992)."""
        risk, x, rate, slots = self.risk, self.model.x, self.hazards.rate, self.model.ties.slots
        g = np.ones(len(risk.times)) if time_weights is None else time_weights
        slopes, tied_slopes = self.hazard_slopes()
        slopes *= g[:, None]
        scores = risk.over_rows(slopes)
        del slopes
        tied = np.zeros((len(g), x.shape[1]))
        tied[slots] = tied_slopes * g[slots, None]
        exposure, means = self.hazards.exposure(g), self.event_means()
        # Chunks keep the temporaries in cache, and the peak memory near one copy of x.
        for first in range(0, len(x), _CHUNK):
            rows = slice(first, first + _CHUNK)
            scores[rows] -= x[rows] * exposure[rows, None]
            scores[rows] *= rate[rows, None]
        for first in range(0, len(risk.event_rows), _CHUNK):
            events, at = risk.event_rows[first : first + _CHUNK], risk.event_slots[first : first + _CHUNK]
            own = (x.take(events, axis=0) - means.take(at, axis=0)) * (self.weights[events] * g[at])[:, None]
            if len(slots):
                own -= tied.take(at, axis=0) * rate[events, None]
            scores[events] += own
        return scores
