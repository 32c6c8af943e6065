"""Predictions from a fit to person-periods: which periods each one needs, and its table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_points, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import crossed, keyed
from ipcsurv.models.discrete._chances import Chances, Stretches
from ipcsurv.models.discrete._curves import Kind
from ipcsurv.models.discrete._period_model import PeriodModel
from ipcsurv.models.discrete._periods import whole_periods
from ipcsurv.models.discrete._person_periods import expanded
from ipcsurv.models.duration import along_rows, lasted_so_far
from ipcsurv.regression import Covariates


def check_periods(times: Any) -> Floats:
    """Return the periods in which a hazard is asked for."""
    at = check_points("times", times)
    if (odd := ~np.isfinite(at) | (at < 1) | (at != np.round(at))).any():
        raise InputError(f"times must be periods, whole numbers from 1, not {few(np.unique(at[odd]))}.")
    return at


@dataclass(frozen=True)
class CovariateHistories:
    """Complete ``rows`` of new data, each over (``start``, ``stop``], in order of ``units`` and time."""

    new: NewData
    table: pd.DataFrame | None
    units: Ints
    rows: Ints
    start: Floats
    stop: Floats

    @classmethod
    def constant(cls, new: NewData, table: pd.DataFrame | None = None) -> "CovariateHistories":
        """Let each complete row be a unit, numbered among those, whose covariates hold at all times."""
        each, ever = np.arange(len(new.matrix)), np.full(len(new.matrix), np.inf)
        return cls(new, table, each, each, -ever, ever)


def chances(
    model: PeriodModel,
    kind: Kind,
    histories: CovariateHistories,
    units: Ints,
    after: Floats,
    until: Floats,
    exits: Ints | int = -1,
    averaged: bool = False,
    extend: bool = False,
) -> tuple[Chances, Bools]:
    """Return quantities over (``after``, ``until``] for spells that last to ``after``.

    Also mark those whose last period had anyone at risk, or has a hazard by a formula.
    """
    coding, (after, until) = model.coding, map(whole_periods, (after, until))
    if coding.shape is None:
        until = np.minimum(until, coding.periods.closes.max() + 1)
    elif np.isposinf(until).any():
        raise InputError("times must be finite, because the baseline's formula has no last period.")
    low, high = coding.entry, max(until.max(), coding.entry + 1)
    start, stop = (
        whole_periods(t).clip(low, high).astype(np.intp) for t in (histories.start, histories.stop)
    )
    remedy = "Predict for fewer rows at once, or for earlier times."
    pointers, places, times = expanded(start, stop, len(coding.spec.names), remedy)
    if not len(places):
        places, times = np.zeros(1, dtype=np.intp), np.array([low + 1])
    rows = coding.at(histories.new, histories.rows[places], times, histories.table)
    if extend and coding.shape is None:
        rows.gap[rows.unknown], rows.unknown[:] = True, False
    own, beyond = (np.searchsorted(histories.units, units, side) for side in ("left", "right"))  # type: ignore[call-overload]
    first, size = pointers[own], pointers[beyond] - pointers[own]
    given, last = (first + (t - start[own]).clip(0, size).astype(np.intp) for t in (after, until))
    exits, link, k = np.broadcast_to(exits, len(units)), model.likelihood.link, model.likelihood.n_exits
    stretches = Stretches(link, rows, k, kind, first, np.minimum(given, last), last, exits, averaged)
    return Chances(model.coefficients, stretches), (last > given) & ~rows.gap[last - 1]


@dataclass(frozen=True)
class Request:
    """The rows of a table of predictions. ``units`` and what follows are over the ``known`` ones."""

    keys: pd.DataFrame
    known: Bools
    histories: CovariateHistories
    units: Ints
    given: Floats
    times: Floats
    exits: Ints

    @classmethod
    def of(
        cls,
        new: NewData,
        covariates: Covariates,
        table: pd.DataFrame,
        times: Floats,
        causes: tuple[Any, ...],
        given: Any = None,
        id: Any = None,
        trim: bool = False,
    ) -> "Request":
        """Cross rows or paths with any ``causes`` and the times. ``trim`` keeps each one's own times only."""
        lasted, places = lasted_so_far(table, given), np.cumsum(new.complete) - 1
        rows: Ints
        if id is None:
            labels, rows = pd.DataFrame({"row": np.arange(len(table))}), np.flatnonzero(new.complete)
            ever = np.full(len(rows), np.inf)
            histories = CovariateHistories(new, table, rows, places[rows], -ever, ever)
        else:
            # The first call checks the condition. The second keeps what came before it, which tells of a
            # random intercept.
            along_rows(covariates, table, new.complete, id, lasted)
            labels, paths = along_rows(covariates, table, new.complete, id, np.minimum(lasted, -np.inf))
            rows = paths.rows
            histories = CovariateHistories(new, table, paths.path, places[rows], paths.start, paths.stop)
        since, first, last = np.full((3, len(labels)), np.nan)
        since[histories.units], last[histories.units] = lasted[rows], histories.stop
        first[histories.units[::-1]] = histories.start[::-1]
        curves, at = crossed(len(labels) * max(len(causes), 1), times)
        units, exits = np.divmod(curves, len(causes)) if causes else (curves, np.full(len(at), -1))
        known = (at <= last[units]) & ~np.isnan(since[units])
        if trim:
            within = known & (at > np.maximum(first, since)[units]) | np.isnan(since)[units]
            units, exits, at, known = (each[within] for each in (units, exits, at, known))
        named = {"cause": pd.Index(causes).take(exits)} if causes else {}
        keys, units = keyed(labels, units, **named, time=at), units[known]
        return cls(keys, known, histories, units, since[units], at[known], exits[known])
