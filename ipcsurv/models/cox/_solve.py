"""Ways to the maximum of a large partial likelihood that need its information once, or not at all."""

from dataclasses import replace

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
            weights, events, observed = (
                weights.take(which, axis=1),
                events.take(which, axis=1),
                observed[which],
            )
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
