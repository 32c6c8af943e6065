"""Cox's weighted partial likelihood, with Breslow's or Efron's handling of ties."""

import copy
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from ipcsurv._types import Bools, Floats
from ipcsurv.numerics._linalg import weighted_cross
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import divide, sum_by
from ipcsurv.numerics._threads import BLOCK_ROWS, in_blocks, total_blocks
from ipcsurv.numerics._tied_sums import TiedSums
from ipcsurv.numerics._ties import Ties

_CHUNK = 16_384
_SERIAL_PRODUCT = 250_000


@dataclass(frozen=True)
class Hazards:
    """The baseline hazard by slot. A tied event is spared ``relief`` of its own slot's hazard."""

    sums: TiedSums
    rate: Floats  # by row: weight times relative risk
    events: Floats
    per_risk: Floats  # one over the total rate at risk, or zero where there is no event
    hazard: Floats
    relief: Floats
    inflation: Floats  # by step, in the last axis: the whole risk set over what is left of it

    @property
    def risk(self) -> RiskSets:
        return self.sums.risk

    def exposure(self, time_weights: Floats | None = None) -> Floats:
        """Return each row's cumulative baseline hazard over its time at risk."""
        if time_weights is None:
            return self.sums.over_rows(self.hazard, self.relief[self.sums.slots])
        return self.sums.over_rows(self.hazard * time_weights, (self.relief * time_weights)[self.sums.slots])

    def expected(self) -> Floats:
        """Return each row's weighted expected number of events."""
        values = self.exposure()
        values *= self.rate
        return values


class PartialLikelihood:
    """The likelihood for a matrix ``x``, which should be centred and scaled."""

    def __init__(self, risk: RiskSets, x: Any, offset: Floats | None, ties: Ties) -> None:
        self.risk, self.x, self.offset, self.ties = risk, x, offset, ties
        self.sums = TiedSums(risk, ties.slots)
        self.is_event = np.zeros(len(risk.leave), dtype=bool)
        self.is_event[risk.event_rows] = True

    def evaluate(self, parameters: Floats, weights: Floats) -> "CoxPoint":
        return CoxPoint(self, parameters, weights)

    def with_columns(self, x: Floats) -> "PartialLikelihood":
        """Return the likelihood of the same rows with another dense matrix."""
        twin = PartialLikelihood.__new__(PartialLikelihood)
        vars(twin).update(vars(self), x=x)
        return twin

    def with_offset(self, offset: Floats) -> Self:
        """Return the likelihood of the same rows with another offset."""
        twin = copy.copy(self)
        twin.offset = offset
        return twin

    def keeping(self, columns: Bools) -> "PartialLikelihood":
        """Return the likelihood of some columns."""
        return self.with_columns(np.ascontiguousarray(self.x[:, columns]))

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        hazards = self.hazards(self.linear_predictor(parameters), weights)
        return self.column_totals(self.martingales(hazards, weights))

    def row_scores(self, point: "CoxPoint", weights: Floats) -> Floats:
        return point.row_scores()

    def linear_predictor(self, parameters: Floats) -> Floats:
        values = np.empty((len(self.x), *parameters.shape[:-1]))
        in_blocks(
            lambda rows: np.matmul(self.x[rows], parameters.T, out=values[rows]),
            len(values),
            self._block(values),
        )
        if self.offset is not None:
            values.T[...] += self.offset
        return values

    def column_totals(self, values: Floats) -> Floats:
        """Return ``values' x``."""
        # Unlike ``@``, both of these let other threads run. ``dot`` would copy a block of columns.
        product = partial(np.einsum, "i,ij->j") if values.ndim == 1 and self.x.flags.f_contiguous else np.dot
        return total_blocks(
            lambda rows: product(values[rows].T, self.x[rows]), len(values), self._block(values)
        )

    def _block(self, values: Floats) -> int:
        """Return so few rows that a product for several replicates starts none of BLAS's own threads."""
        if values.ndim == 1:
            return BLOCK_ROWS
        return max(_SERIAL_PRODUCT // max(values.shape[1] * self.x.shape[1], 1), 1024)

    def hazards(self, linear_predictor: Floats, weights: Floats, events: Floats | None = None) -> Hazards:
        """Return the baseline hazard. The arguments may have a column for each replicate."""
        rate = np.empty(linear_predictor.shape)

        def fill(rows: slice) -> None:
            np.exp(linear_predictor[rows], out=rate[rows])
            rate[rows] *= weights[rows]

        in_blocks(fill, len(rate))
        events, sums = self.risk.at_events(weights) if events is None else events, self.sums
        at_risk, failing = sums.totals(rate)
        if self.risk.loses_digits(rate, at_risk, events):
            sums = TiedSums(self.risk.careful, self.ties.slots)
            at_risk, failing = sums.totals(rate)
        return Hazards(sums, rate, events, *self.ties.steps(events, at_risk, failing))

    def martingales(self, hazards: Hazards, weights: Floats) -> Floats:
        """Return each row's weighted events less its expected ones."""
        return (weights.T * self.is_event).T - hazards.expected()


class CoxPoint:
    """The likelihood and its derivatives at one value of the parameters.

    Methods that take ``time_weights`` give the same quantities for the covariates x g(t), at zero.
    """

    def __init__(self, model: PartialLikelihood, parameters: Floats, weights: Floats) -> None:
        self.model, self.parameters, self.weights = model, parameters, weights
        linear_predictor, rows = model.linear_predictor(parameters), model.risk.event_rows
        ended = weights[rows]
        events = sum_by(model.risk.event_slots, ended, len(model.risk.times))
        self.hazards = hazards = model.hazards(linear_predictor, weights, events)
        self.risk = hazards.risk
        self.moments = model.ties.moments(events, hazards.per_risk, hazards.inflation)
        self.loglik = float(np.einsum("i,i", ended, linear_predictor[rows])) + self.moments.loglik

    def with_columns(self, x: Floats) -> "CoxPoint":
        """Return this point, with its hazards as they are, for the derivatives in other columns."""
        twin = CoxPoint.__new__(CoxPoint)
        twin.model, twin.parameters = self.model.with_columns(x), np.zeros(x.shape[1])
        shared = ("weights", "hazards", "risk", "moments", "loglik", "expected")
        vars(twin).update({name: getattr(self, name) for name in shared})
        return twin

    @cached_property
    def expected(self) -> Floats:
        """Each row's weighted expected number of events."""
        return self.hazards.expected()

    @cached_property
    def score(self) -> Floats:
        residuals = self.weights * self.model.is_event
        residuals -= self.expected
        return self.model.column_totals(residuals)

    @cached_property
    def information(self) -> Floats:
        return self.weighted_information(None)

    @property
    def means(self) -> Floats:
        """The mean of x in each risk set."""
        return self._means[0]

    @property
    def tied_means(self) -> Floats:
        """The part of the mean that belongs to the tied events, in the tied slots."""
        return self._means[1]

    @cached_property
    def _means(self) -> tuple[Floats, Floats]:
        hazards = self.hazards
        totals, tied = hazards.sums.totals(self.model.x, hazards.rate)
        totals *= hazards.per_risk[:, None]
        return totals, tied * hazards.per_risk[hazards.sums.slots, None]

    def weighted_information(self, time_weights: Floats | None) -> Floats:
        """Return the sum over times of the time's weight times the covariance of x in its risk set."""
        x, hazards = self.model.x, self.hazards
        expected = self.expected if time_weights is None else hazards.rate * hazards.exposure(time_weights)
        total = weighted_cross(x, expected)
        total -= self.moments.squares(*self._means, hazards.sums.slots, time_weights)
        return (total + total.T) / 2

    def predictor_slopes(self, time_weights: Floats | None = None) -> Floats:
        """Return minus the score's derivative in each row's linear predictor."""
        hazards, (slopes, tied_slopes), expected = self.hazards, self.hazard_slopes(), self.expected
        if time_weights is not None:
            slopes *= time_weights[:, None]
            tied_slopes *= time_weights[hazards.sums.slots, None]
            expected = hazards.rate * hazards.exposure(time_weights)
        return (
            self.model.x * expected[:, None]
            - hazards.sums.over_rows(slopes, tied_slopes) * hazards.rate[:, None]
        )

    def second_moments(self) -> Floats:
        """Return the information's diagonal as it would be if no risk set's mean were taken out."""
        return np.diag(self.information) + np.einsum(
            "t,tj,tj->j", self.hazards.events, self.means, self.means
        )

    def event_columns(self) -> Floats:
        """Return the covariates of each event."""
        return self.model.x[self.risk.event_rows]

    def event_means(self) -> Floats:
        """Return what each slot's events are compared with: the risk set's mean, averaged over the steps."""
        means, slots = self.means.copy(order="K"), self.model.ties.slots
        whole, spared = self.step_shares()
        means[slots] = means[slots] * whole[:, None] - spared[:, None] * self.tied_means
        return means

    def step_shares(self) -> tuple[Floats, Floats]:
        """Return the weights of ``means`` and ``tied_means`` in ``event_means``, by tied slot."""
        hazards, slots = self.hazards, self.model.ties.slots
        plain = hazards.events[slots] * hazards.per_risk[slots]
        return divide(hazards.hazard[slots], plain), divide(hazards.relief[slots], plain)

    def slot_scores(self) -> Floats:
        """Return each slot's part of the score: the weighted sum of its Schoenfeld residuals."""
        observed = self.risk.at_events(self.model.x, self.weights[self.risk.event_rows])
        return observed - self.hazards.events[:, None] * self.event_means()

    def hazard_slopes(self) -> tuple[Floats, Floats]:
        """Return minus the gradients of the hazard by slot, and of the tied slots' relief."""
        return self.slopes_of(*self._means)

    def slopes_of(self, means: Floats, tied_means: Floats) -> tuple[Floats, Floats]:
        """Return ``hazard_slopes`` for columns that have these means."""
        slots, per_risk, moments = self.model.ties.slots, self.hazards.per_risk, self.moments
        slopes = means * (moments.spread * per_risk)[:, None]
        cross, tied = ((part * per_risk[slots])[:, None] for part in (moments.cross, moments.tied_spread))
        slopes[slots] -= cross * tied_means
        return slopes, cross * means[slots] - tied * tied_means

    def hazard_drifts(self) -> tuple[Floats, Floats]:
        """Return minus the hazard's derivative in a row's rate, and what a tied event is spared of it."""
        per_risk, slots = self.hazards.per_risk, self.model.ties.slots
        spared = np.zeros(len(per_risk))
        spared[slots] = self.moments.cross * per_risk[slots] ** 2
        return self.moments.spread * per_risk * per_risk, spared

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        """Return each row's weighted score residual (Lin and Wei 1989; Binder 1992)."""
        x, leave, sums, rate = self.model.x, self.risk.leave, self.hazards.sums, self.hazards.rate
        (slopes, tied_slopes), ended = self.hazard_slopes(), self.weights * self.model.is_event
        if time_weights is None:
            expected = self.expected
        else:
            slopes *= time_weights[:, None]
            tied_slopes *= time_weights[sums.slots, None]
            ended *= time_weights[leave]
            expected = rate * self.hazards.exposure(time_weights)
        drifts = sums.running(slopes, tied_slopes) if sums.fused else sums.over_rows(slopes, tied_slopes)
        del slopes
        means, scores = self.event_means(), np.empty(x.shape)

        def fill(rows: slice) -> None:
            part, own = scores[rows], np.flatnonzero(ended[rows])
            np.multiply(x[rows], (ended[rows] - expected[rows])[:, None], out=part)
            part += sums.signs(rows, rate) @ drifts if sums.fused else drifts[rows] * rate[rows, None]
            part[own] -= means.take(leave[rows][own], axis=0) * ended[rows][own, None]

        in_blocks(fill, len(x), _CHUNK)
        return scores
