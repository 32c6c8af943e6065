"""What a fitted triggering model predicts, and how well other lengths of trigger would fit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, few
from ipcsurv._limits import MAX_DERIVATIVES, MAX_TRIGGERING_PREDICTIONS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning
from ipcsurv.formula import Spec
from ipcsurv.inference import Derived, FitState, Variance, crossed
from ipcsurv.models.intervals._triggering_estimates import TriggeringEstimates
from ipcsurv.models.intervals._triggering_likelihood import (
    TriggeringLikelihood,
    TriggeringTimes,
    climb,
    hazard_loadings,
)
from ipcsurv.numerics import Dense, Influence
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic

_HAZARDS = np.array(["rate1", "rate2", "triggered"], dtype=object)
_CURVE_BLOCK = 20_000


@dataclass(frozen=True, eq=False)
class TriggeringFit:
    """The estimates, with how covariates became working columns. ``events`` describes the times."""

    estimates: TriggeringEstimates
    spec: Spec
    kept: Bools
    centres: Floats
    scales: Floats
    last_time: float
    events: dict[str, str]

    @property
    def times(self) -> TriggeringTimes:
        return self.estimates.likelihood.times

    def coded(self, data: Any, predictions_a_row: int = 0) -> tuple[Bools, Floats]:
        """Return which rows of new data are complete, and their covariates in the fit's working units."""
        table, remedy = as_frame(data), "Ask for fewer rows or times."
        size, p = len(table) * predictions_a_row, len(self.estimates.parameters)
        check_size("The table of predictions", size, MAX_TRIGGERING_PREDICTIONS, remedy)
        check_size("The derivatives of the predictions", size * p, MAX_DERIVATIVES, remedy)
        new = self.spec.transform(table)
        return new.complete, ((new.matrix[:, 1:] - self.centres) / self.scales)[:, self.kept]

    def log_hazards(self, data: Any) -> tuple[pd.DataFrame, Statistic, Bools]:
        """Return the keys of each row's hazards, the statistic, and which keys it holds."""
        cuts, k = self.times.cuts, len(self.times.cuts) + 1
        complete, matrix = self.coded(data, 3 * k)
        rows, hazards = crossed(len(complete), np.arange(3 * k))
        keys = pd.DataFrame({"row": rows, "hazard": _HAZARDS[hazards // k]})
        if len(cuts):
            keys = keys.assign(
                start=np.append(0.0, cuts)[hazards % k], stop=np.append(cuts, np.inf)[hazards % k]
            )
        loadings = hazard_loadings(matrix, k).reshape(-1, len(self.estimates.parameters))
        return keys, Derived(self.estimates, partial(np.dot, loadings), loadings), complete[rows]

    def survival(
        self, data: Any, times: Floats, first_at: float | None
    ) -> tuple[pd.DataFrame, Statistic, Bools]:
        """Return the same for each row's curves."""
        events = np.array([1, 2] if first_at is None else [2])
        complete, matrix = self.coded(data, each := len(events) * len(times))
        rows, cases = crossed(len(complete), np.arange(each))
        event, time, known = events[cases // len(times)], times[cases % len(times)], complete[rows]
        at, owners = time[known].clip(0), np.arange(known.sum()) // each
        beyond = TriggeringTimes(*_beyond(at, event[known], first_at), self.times.kappa, self.times.cuts)
        curves = _Curves(self.estimates, beyond, matrix, owners, at > 0)
        statistic = Derived(self.estimates, curves, curves.at(self.estimates.parameters)[1])
        return pd.DataFrame({"row": rows, "event": event, "time": time}), statistic, known


def _beyond(times: Floats, events: Ints, first_at: float | None) -> tuple[Floats, Floats | None]:
    """Return the rectangles in which an event comes after a time, and those on which they are conditional."""
    given = np.tile([[0.0], [np.inf], [0.0], [np.inf]], len(times))
    if first_at is not None:
        # Any first event after the time asked about is as good as none.
        given[:2] = np.minimum(first_at, times)
    ends = given.copy()
    ends[2 * (events - 1), np.arange(len(times))] = times
    return ends, None if first_at is None else given


class _Curves:
    """Survival as a function of the parameters. ``owners`` gives each rectangle its row of ``matrix``."""

    def __init__(
        self,
        estimates: TriggeringEstimates,
        times: TriggeringTimes,
        matrix: Floats,
        owners: Ints,
        begun: Bools,
    ) -> None:
        self._estimates, self._begun = estimates, begun
        spans = [slice(start, start + _CURVE_BLOCK) for start in range(0, len(owners), _CURVE_BLOCK)]
        self._parts = [
            (span, partial(TriggeringLikelihood, times.take(span), matrix[owners[span]])) for span in spans
        ]
        # The shapes of a large request would not fit in memory, so they are cut afresh each time.
        self._only = self._parts[0][1]() if len(spans) == 1 else None

    def at(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the survival and its gradient."""
        values, gradients = np.empty(len(self._begun)), np.empty((len(self._begun), len(parameters)))
        for span, build in self._parts:
            part = self._only or build()
            found = part.integrate(parameters)
            values[span] = np.exp(np.minimum(part.by_row(found[0]), 0) * self._begun[span])
            gradients[span] = part.gradients(found) * (values[span] * self._begun[span])[:, None]
        return values, gradients

    def __call__(self, refitted: Floats) -> Floats:
        return self.at(self._estimates.exact(refitted))[0]


class _Shortfalls(Statistic):
    """Weighted totals of the rows' differences in log-likelihood, less their means.

    At a maximum, a change in the parameters moves the likelihood only at second order, so they stay fixed.
    """

    def __init__(self, differences: Floats, weights: Floats) -> None:
        self.estimate, self._weights = weights @ differences, weights
        self._centred = differences - self.estimate / weights.sum()

    def reestimate(self, weights: Floats) -> Floats:
        return self.estimate + weights.T @ self._centred

    def _influence(self) -> Influence:
        return Dense(self._centred * self._weights[:, None])

    def _model_covariance(self) -> Floats:
        return self._centred.T @ (self._centred * self._weights[:, None])


def kappa_profile(
    fit: TriggeringFit, state: FitState, kappas: Floats, variance: Variance | None
) -> pd.DataFrame:
    """Fit again at each kappa, and report the trigger and the likelihood."""
    own, tables, logs, doubtful = fit.estimates, [], [], []
    trigger = np.eye(len(own.parameters))[[2 * own.likelihood.k]]
    for kappa in kappas:
        likelihood = TriggeringLikelihood(replace(fit.times, kappa=kappa), own.likelihood.matrix)
        found = TriggeringEstimates(likelihood, own.weights, climb(likelihood, own.weights), own.transform)
        statistic = Derived(found, partial(np.dot, trigger), trigger)
        sound = found.maximum.converged and not found.unbounded(trigger).any()
        doubtful += [kappa] * (not sound)
        tables.append(
            state.estimates(
                pd.DataFrame({"kappa": [kappa]}), statistic, "linear", variance if sound else False
            )
        )
        logs.append(likelihood.by_row(found.maximum.point.rectangles[0]))
    if doubtful:
        warn(
            f"The trigger has no finite estimate at a kappa of {few(doubtful)}, and so no interval. Either "
            "no second event falls within it, or none outside it. Leave those lengths out.",
            ConvergenceWarning,
        )
    by_row = np.column_stack(logs)
    loglik = own.weights @ by_row
    shortfalls = _Shortfalls(by_row[:, [loglik.argmax()]] - by_row, own.weights)
    return pd.concat(tables, ignore_index=True).assign(
        loglik=loglik, shortfall=shortfalls.estimate, shortfall_se=state.std_errors(shortfalls, variance)
    )
