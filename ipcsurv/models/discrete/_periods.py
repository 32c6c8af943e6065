"""The periods of a discrete-time model: who is at risk in each, and a baseline formula's values there."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import at_rows, check_size, few
from ipcsurv._limits import MAX_PERIODS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Response, Spec, formula_sides, model_frame
from ipcsurv.numerics import sum_by

_MAX_KNOT_ROWS = 2_000_000
_ROUNDING = 1e-6


def whole_periods(times: Floats) -> Floats:
    """Return the last period that has ended by each time."""
    return np.floor(times + _ROUNDING)


def period_bounds(response: Response, rows: Ints) -> tuple[Ints, Ints]:
    """Return the period before each row's first, and its last. ``rows`` are positions for messages."""
    both = np.stack([np.zeros(len(rows)) if response.start is None else response.start, response.stop])
    check_size("The list of periods", both.max(initial=0), MAX_PERIODS, "Count time in longer periods.")
    whole = np.rint(both)
    if (off := np.abs(both - whole) > _ROUNDING).any():
        remedy = (
            "Count each duration in periods, as in Surv(ceiling(time / 7), event) for days to weeks"
            if response.start is None
            else "Round the beginnings, ends and interviews to whole periods before the spells are split"
        )
        raise InputError(
            f"DiscreteHazard needs whole numbers of periods, but {response.label} has {few(both[off])} in "
            f"{at_rows(rows[off.any(axis=0)])}. {remedy}. For exact times, use CoxPH."
        )
    start, stop = whole.astype(np.intp)
    if (empty := (stop == start) & (response.status > 0)).any():
        raise InputError(
            f"{response.label} has events after no time at risk, in {at_rows(rows[empty])}. The first period "
            "is 1. If yours are numbered from 0, add 1 to every time, as in Surv(time + 1, event)."
        )
    return start, stop


@dataclass(frozen=True)
class Periods:
    """Each stratum's periods from its first entry to its last exit, one stratum after another.

    ``opens`` is the period before each stratum's first, and ``bounds`` divides the list. The counts take no
    sampling weights. The periods that are ``used`` are the cells of the likelihood.
    """

    keys: pd.DataFrame
    labels: list[str]
    opens: Ints
    bounds: Ints
    n_risk: Ints
    n_event: Ints
    used: Bools

    @classmethod
    def of(
        cls, frame: ModelFrame, start: Ints, stop: Ints, event: Bools, counts: Floats, free: bool
    ) -> tuple[Self, Ints, Ints]:
        """Also return each row's first cell, and the cell of its event or else the one after its last."""
        groups = frame.strata
        strata, keys, labels = (
            (np.zeros(len(stop), dtype=np.intp), pd.DataFrame(), [""])
            if groups is None
            else (groups.codes, groups.keys, groups.labels)
        )
        opens, closes = np.full(len(labels), stop.max()), np.zeros(len(labels), dtype=np.intp)
        np.minimum.at(opens, strata, start)
        np.maximum.at(closes, strata, stop)
        bounds = np.concatenate([[0], np.cumsum(closes - opens)])
        check_size("The list of periods", bounds[-1], MAX_PERIODS, "Use longer periods or fewer strata.")
        shift, size = (bounds[:-1] - opens)[strata], bounds[-1] + 1
        first, after = start + shift, stop + shift
        n_risk = np.cumsum(sum_by(first, counts, size) - sum_by(after, counts, size))[:-1].astype(np.int64)
        n_event = sum_by(after[event] - 1, counts[event], size - 1).astype(np.int64)
        periods = cls(keys, labels, opens, bounds, n_risk, n_event, (n_event if free else n_risk) > 0)
        cells = periods.cells_before()
        return periods, cells[first], cells[after - event]

    @property
    def strata(self) -> Ints:
        return np.repeat(np.arange(len(self.opens)), np.diff(self.bounds))

    @property
    def times(self) -> Ints:
        return np.arange(self.bounds[-1]) + (self.opens + 1 - self.bounds[:-1])[self.strata]

    @property
    def closes(self) -> Ints:
        return self.opens + np.diff(self.bounds)

    @property
    def n_cells(self) -> int:
        return int(self.used.sum())

    def counts(self, strata: Ints, times: Floats) -> tuple[Ints, Ints]:
        """Return the numbers at risk and of events in some periods."""
        inside = (self.opens[strata] < times) & (times <= self.closes[strata])
        places = self.places(strata, times) - 1
        return inside * self.n_risk[places], inside * self.n_event[places]

    def cells_before(self) -> Ints:
        """Count the cells before each place in the list, and before its end."""
        return np.concatenate([[0], np.cumsum(self.used)])

    def places(self, strata: Ints, times: Floats) -> Ints:
        """Return the place in the list that follows each stratum's periods up to a whole time."""
        passed = np.clip(times - self.opens[strata], 0, np.diff(self.bounds)[strata])
        return self.bounds[strata] + passed.astype(np.intp)


@dataclass(frozen=True)
class BaselineShape:
    """A baseline formula. Its working columns are centred and scaled over the periods at risk."""

    spec: Spec
    centres: Floats
    scales: Floats

    @classmethod
    def of(cls, text: str, periods: Periods, columns: pd.Index, context: Mapping[str, Any] | None) -> Self:
        formula = "~ " + text.strip().removeprefix("~")
        times, counts = periods.times[periods.used], periods.n_risk[periods.used]
        table = pd.DataFrame({"t": np.unique(times).astype(float)})
        _check_terms(formula, table, columns, context)
        frame = model_frame(formula, table, context=context)
        if len(frame.incomplete):
            lacking = few(np.unique(times)[frame.incomplete])
            raise FormulaError(
                f"baseline={text!r} has no value in the periods {lacking}. "
                "Make it cover every period, as cut(t, c(0, 6, 12, Inf)) does."
            )
        if frame.spec.memory.calls:
            # Knots and centres come from a row for each period at risk, as they would in R's glm.
            copies = np.ceil(counts * min(_MAX_KNOT_ROWS / counts.sum(), 1.0)).astype(np.intp)
            frame = model_frame(formula, pd.DataFrame({"t": 1.0 * times.repeat(copies)}), context=context)
        values = cls(frame.spec, np.zeros(1), np.ones(1)).columns(times)
        centres = np.append(0.0, np.average(values[:, 1:], axis=0, weights=counts))
        scales = np.sqrt(np.average((values - centres) ** 2, axis=0, weights=counts))
        return cls(frame.spec, centres, np.where(scales > 1e-12 * np.abs(centres), scales, np.inf))

    def columns(self, times: Ints) -> Floats:
        """Return the working columns in some periods, missing where the formula has no value."""
        distinct, places = np.unique(times, return_inverse=True)
        new = self.spec.transform(pd.DataFrame({"t": distinct.astype(float)}))
        values = np.full((len(distinct), new.matrix.shape[1]), np.nan)
        values[new.complete] = (new.matrix - self.centres) / self.scales
        return values[places]


def by_stratum(columns: Floats, strata: Ints, n_strata: int) -> sparse.csr_array:
    """Give each stratum its own copy of the columns."""
    n, d = columns.shape
    places = (strata[:, None] * d + np.arange(d)).ravel()
    return sparse.csr_array((columns.ravel(), places, np.arange(0, n * d + 1, d)), (n, n_strata * d))


def _check_terms(formula: str, table: pd.DataFrame, columns: pd.Index, context: Any) -> None:
    left, terms = formula_sides(formula, table, ())
    names = {name for node in terms.variables for name in node.names()} - {"t", *(context or ())}
    if left is not None or terms.special("strata", "cluster", "offset") or names & set(map(str, columns)):
        raise FormulaError(
            f"baseline must be a formula in t, the period, and nothing else, such as 'log(t)' or 'ns(t, 3)'. "
            f"It is {formula[2:].strip()!r}. For a baseline in each group, put strata() in the formula."
        )
    if not terms.intercept:
        raise FormulaError("The baseline needs its intercept. Take '0 +' or '- 1' out of baseline=.")
