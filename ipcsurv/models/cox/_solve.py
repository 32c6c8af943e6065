"""Short ways to the maximum of a partial likelihood, for very many rows, very few, and replicates.

With very many, the information is made once or not at all. With a few hundred, the number of NumPy calls sets
the time, and a table of who is at risk at each event makes the fewest.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import (
    CoxPoint,
    Maximum,
    PartialLikelihood,
    RiskSets,
    Ties,
    independent_columns,
    invert,
    maximize,
    solve_nearby,
    sum_by,
)

PILOT_FROM_ROWS = 150_000
_PILOT_SHARE = 24
# The information may be taken this far from the maximum, where its relative error is of the same size.
_STALE = 2e-7
_WITNESS_SLOTS, _WITNESS_ROWS, _WITNESS_EXTREMES = 24, 200, 24
_SMALL_CELLS = 60_000


def estimable_columns(null: CoxPoint) -> Bools:
    """Mark the columns that vary within risk sets, apart from what earlier columns explain."""
    size = np.maximum(null.second_moments(), 1e-12 * null.hazards.events.sum())
    return independent_columns(null.information, size)


def null_loglik(model: PartialLikelihood, weights: Floats) -> float:
    """Return the log-likelihood with no covariates."""
    bare = model.with_columns(np.empty((len(weights), 0)))
    return bare.evaluate(np.empty(0), weights).loglik


def maximize_from_pilot(model: PartialLikelihood, weights: Floats) -> Maximum[CoxPoint] | None:
    """Fit a part of the rows, and go on from there with scores alone. Return nothing if the part fails.

    What is estimable in a part is estimable in the whole, and a finite maximum there implies one here.
    """
    rows = _pilot_rows(model.risk)
    part, part_weights = _part(model, rows), weights[rows]
    null = part.evaluate(np.zeros(model.x.shape[1]), part_weights)
    if not (null.hazards.events.any() and estimable_columns(null).all()):
        return None
    pilot = maximize(lambda at: part.evaluate(at, part_weights), null.parameters, null, max_iter=12)
    if not pilot.converged or pilot.diverging.any():
        return None
    equations = ScoreEquations(model, weights)
    inverse = invert(pilot.point.information) * null.hazards.events.sum() / equations.events.sum()
    (near,) = solve_nearby(lambda at, _: equations(at[0])[None], pilot.parameters, inverse, None, _STALE / 2)
    if np.isnan(near).any():
        return None
    point = model.evaluate(near, weights)
    step = invert(point.information) @ point.score
    if np.abs(step).max() < _STALE:
        return Maximum(near + step, point, pilot.iterations, True, pilot.diverging)
    return maximize(lambda at: model.evaluate(at, weights), near, point)


def _pilot_rows(risk: RiskSets) -> Ints:
    """Draw whole strata if they are many, since thinning small ones would lose their information."""
    rng, n, n_strata = np.random.default_rng(0), len(risk.leave), len(risk.last_time)
    if n_strata >= 20 * _PILOT_SHARE:
        rows = np.flatnonzero((rng.random(n_strata) < 1 / _PILOT_SHARE)[risk.stratum][risk.leave])
        if 0 < len(rows) < 4 * n / _PILOT_SHARE:
            return rows
    return np.arange(0, n - _PILOT_SHARE, _PILOT_SHARE) + rng.integers(
        _PILOT_SHARE, size=(n - 1) // _PILOT_SHARE
    )


def _part(model: PartialLikelihood, rows: Ints) -> PartialLikelihood:
    """Return the likelihood of some rows, on the slots that they need."""
    risk, events = model.risk, np.flatnonzero(model.is_event[rows])
    leave, enter = risk.leave[rows], risk.enter[rows]
    counts = np.bincount(leave[events], minlength=len(risk.times))
    kept = (counts > 0) | np.isinf(risk.times)
    slot = np.cumsum(kept) - 1
    bounds = np.append(slot[risk.bounds[:-1]], slot[-1] + 1)
    part = replace(
        risk, times=risk.times[kept], bounds=bounds, enter=slot[enter], leave=slot[leave], event_rows=events
    )
    ties = Ties(counts[kept] if len(model.ties.slots) else counts[:0])
    return PartialLikelihood(
        part, np.ascontiguousarray(model.x[rows]), None if model.offset is None else model.offset[rows], ties
    )


class ScoreEquations:
    """The scores under fixed weights, which may have a column for each replicate."""

    def __init__(self, model: PartialLikelihood, weights: Floats) -> None:
        self._model, self._weights = model, weights
        risk = model.risk
        self.events = sum_by(risk.event_slots, weights.take(risk.event_rows, axis=0), len(risk.times))
        self._observed = model.column_totals((weights.T * model.is_event).T)

    def __call__(self, parameters: Floats, which: Ints | None = None) -> Floats:
        weights, events, observed = self._weights, self.events, self._observed
        if which is not None and len(which) < len(observed):
            weights = weights.take(which, axis=1)
            events = events.take(which, axis=1)
            observed = observed[which]
        hazards = self._model.hazards(self._model.linear_predictor(parameters), weights, events)
        return observed - self._model.column_totals(hazards.expected())


class FullRankRows:
    """A few rows that are at risk together, which can prove that a replicate has lost no level.

    If those that keep a weight span every column, at a time that keeps an event, the information has full
    rank. If they do not, nothing follows.
    """

    def __init__(self, model: PartialLikelihood) -> None:
        risk = model.risk
        crowd = risk.at_risk(np.ones(len(risk.leave)))
        first = int(crowd.argmax())
        ahead = crowd[first : first + _WITNESS_SLOTS]
        last = first + int(np.append(ahead < 0.9 * crowd[first], True).argmax())
        rows = np.flatnonzero((risk.enter < first) & (risk.leave >= last - 1))
        if len(rows) > _WITNESS_ROWS:
            # The ends of each column find the rows of its rare levels.
            k = _WITNESS_EXTREMES
            ends = np.argpartition(model.x[rows], (k, len(rows) - k), axis=0)
            spread = np.linspace(0, len(rows) - 1, _WITNESS_ROWS).astype(np.intp)
            rows = rows[np.unique(np.concatenate([spread, ends[:k].ravel(), ends[-k:].ravel()]))]
        self._slots, self._rows = slice(first, last), rows
        self._x = np.column_stack([np.ones(len(rows)), model.x[rows]])

    def vouch(self, weights: Floats, events: Floats) -> Bools:
        """Mark the columns of weights under which every coefficient is certainly identified."""
        present = (weights[self._rows] > 0).T
        least = np.linalg.eigvalsh((self._x.T * present[:, None]) @ self._x)[:, 0]
        return (least > 1e-6 * max(len(self._rows), 1)) & (events[self._slots] > 0).any(axis=0)


class _Point(NamedTuple):
    loglik: float
    score: Floats
    information: Floats
    second_moments: Floats


class _Table:
    """A line for each event time, or each of Efron's steps, with the share of every row that is at risk."""

    def __init__(self, model: PartialLikelihood, weights: Floats) -> None:
        risk, ties, ended = model.risk, model.ties, weights * model.is_event
        steps = np.isfinite(risk.times).astype(np.intp)
        steps[ties.slots] = ties.counts
        slots = np.arange(len(steps)).repeat(steps)
        # Narrow integers compare several times as fast, and there are far fewer slots than they can count.
        lines = slots.astype(np.uint16)[:, None]
        held = risk.leave.astype(np.uint16) >= lines
        self.shares = (held & (risk.enter.astype(np.uint16) < lines) if risk.subtracts else held).astype(
            float
        )
        if len(ties.slots):
            tied = steps[slots] > 1
            self.shares[tied] -= ties.share[:, None] * ((risk.leave == slots[tied, None]) & model.is_event)
        self.events = np.bincount(risk.leave, ended, len(steps))[slots] / steps[slots]
        # A first column of ones gives the totals at risk in the same product as the means.
        self._x, self._observed = model.x, ended @ model.x
        self._columns = np.ones((1 + model.x.shape[1], len(weights)))
        self._columns[1:] = model.x.T
        self._weights = weights if model.offset is None else weights * np.exp(model.offset)
        self._constant = 0.0 if model.offset is None else ended @ model.offset

    def evaluate(self, parameters: Floats) -> _Point:
        x, events = self._x, self.events
        rated = self._columns * (np.exp(x.dot(parameters)) * self._weights)
        totals = rated.dot(self.shares.T)
        at_risk, hazard = totals[0], events / totals[0]
        squares = (rated[1:] * hazard.dot(self.shares)).dot(x)
        loglik = self._observed.dot(parameters) + self._constant - events.dot(np.log(at_risk))
        totals = totals[1:]
        information = squares - (totals * (hazard / at_risk)).dot(totals.T)
        return _Point(float(loglik), self._observed - totals.dot(hazard), information, squares.diagonal())


class _DeferredPoint(CoxPoint):
    """A point whose likelihood and information are known. The rest is made when a report first needs it."""

    def __init__(self, model: PartialLikelihood, parameters: Floats, weights: Floats, known: _Point) -> None:
        self.model, self.parameters, self.weights, self.loglik = model, parameters, weights, known.loglik
        self.information = (known.information + known.information.T) / 2

    @cached_property
    def _whole(self) -> CoxPoint:
        return CoxPoint(self.model, self.parameters, self.weights)

    hazards = property(lambda self: self._whole.hazards)  # type: ignore[assignment]
    risk = property(lambda self: self._whole.risk)  # type: ignore[assignment]
    moments = property(lambda self: self._whole.moments)  # type: ignore[assignment]


def maximize_small(model: PartialLikelihood, weights: Floats) -> tuple[Maximum[CoxPoint], float] | None:
    """Return the maximum and the log-likelihood at zero, or nothing if the fit is not small and regular."""
    if (len(model.risk.times) + len(model.ties.share)) * len(weights) > _SMALL_CELLS:
        return None
    with np.errstate(all="ignore"):
        table, start = _Table(model, weights), np.zeros(model.x.shape[1])
        null = table.evaluate(start)
        size = np.maximum(null.second_moments, 1e-12 * table.events.sum())
        if not (np.isfinite(null.loglik) and independent_columns(null.information, size).all()):
            return None
        found = maximize(table.evaluate, start, null, max_iter=12)
    if not found.converged or found.diverging.any():
        return None
    point = _DeferredPoint(model, found.parameters, weights, found.point)
    return replace(found, point=point), null.loglik  # type: ignore[arg-type, return-value]
