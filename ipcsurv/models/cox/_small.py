"""The maximum of a small partial likelihood, from a table of who is at risk at each event.

With a few hundred rows the number of NumPy calls sets the time, and this form makes the fewest.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.numerics import CoxPoint, Maximum, PartialLikelihood, independent_columns, maximize

_MAX_CELLS = 60_000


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
        slots = np.repeat(np.arange(len(steps)), steps)
        self.shares = ((risk.enter < slots[:, None]) & (risk.leave >= slots[:, None])).astype(float)
        if len(ties.slots):
            tied = steps[slots] > 1
            self.shares[tied] -= ties.share[:, None] * ((risk.leave == slots[tied, None]) & model.is_event)
        self.events = np.bincount(risk.leave, ended, len(steps))[slots] / steps[slots]
        self._x, self._observed = model.x, ended @ model.x
        self._weights = weights if model.offset is None else weights * np.exp(model.offset)
        self._constant = 0.0 if model.offset is None else ended @ model.offset

    def evaluate(self, parameters: Floats) -> _Point:
        x, events = self._x, self.events
        rate = np.exp(x @ parameters) * self._weights
        at_risk = self.shares @ rate
        means = self.shares @ (x * rate[:, None]) / at_risk[:, None]
        expected = x.T * (events / at_risk @ self.shares * rate)
        squares = expected @ x
        loglik = self._observed @ parameters + self._constant - events @ np.log(at_risk)
        information = squares - means.T * events @ means
        return _Point(float(loglik), self._observed - events @ means, information, squares.diagonal())


def maximize_small(model: PartialLikelihood, weights: Floats) -> tuple[Maximum[CoxPoint], float] | None:
    """Return the maximum and the log-likelihood at zero, or nothing if the fit is not small and regular."""
    if (len(model.risk.times) + len(model.ties.share)) * len(weights) > _MAX_CELLS:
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
    point = model.evaluate(found.parameters, weights)
    point.information = (found.point.information + found.point.information.T) / 2
    return replace(found, point=point), null.loglik  # type: ignore[arg-type, return-value]
