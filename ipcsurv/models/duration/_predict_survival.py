"""Predicted survival: from time zero, given survival so far, and along a path of covariates."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_option, check_points, check_size, few
from ipcsurv._limits import MAX_WIDE_PREDICTIONS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import keeping_warnings
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import Variance, crossed, keyed, with_labels
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.models.duration._paths import Accrued, Paths
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.regression import Covariates
from ipcsurv.report import Record, carrying, records_in
from ipcsurv.tables import as_floats, as_frame, column
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 4_000_000
_MANY_COLUMNS = 100


def survival_table(
    fit: DurationModel,
    data: Any,
    times: Any,
    conf_type: str,
    variance: Variance | None,
    *,
    given: Any = None,
    id: Any = None,
    band: str = "pointwise",
    **options: Any,
) -> pd.DataFrame:
    """Carry out ``predict_survival``. ``options`` go to the family's ``_survival``."""
    check_option("conf_type", conf_type, CONF_TYPES)
    check_option("band", band, ("pointwise", "simultaneous"))
    table = as_frame(data)
    new = _coded(fit, table)
    points = fit._default_times(new) if times is None else check_points("times", times)
    labels, paths = None, None
    if id is not None:
        labels, paths = along_rows(fit._covariates, table, new.complete, id, lasted_so_far(table, given))
    elif given is not None:
        paths = _onward(new.complete, lasted_so_far(table, given))
    units, at = crossed(len(table) if labels is None else len(labels), points)
    if paths is None:
        known = new.complete[units]
    else:
        first, last = np.full((2, len(table)), np.nan)
        first[paths.path[::-1]], last[paths.path] = paths.start[::-1], paths.stop
        known = at <= last[units]
        if times is None:
            within = known & (at > first[units]) | np.isnan(last[units])
            units, at, known = units[within], at[within], known[within]
    make = _maker(fit, new, paths, options)
    columns, blocks = _in_blocks(fit, make, units, at, known, conf_type, variance, band, _width(paths))
    if labels is not None:
        return carrying(keyed(labels, units, time=at).assign(**columns), Record(keys=list(labels)), *blocks)
    found = pd.DataFrame({"row": units, "time": at, **columns}, copy=False)
    return with_labels(carrying(found, *blocks), table.index)


def expected_table(fit: DurationModel, data: Any, variance: Variance | None) -> pd.DataFrame:
    """Return the cumulative hazard over each row's own time at risk."""
    table = as_frame(data)
    new, (start, stop) = _coded(fit, table), times_of(fit._covariates, table, "type='expected'")
    known = new.complete & ~np.isnan(stop)
    units = np.flatnonzero(known)
    if (ongoing := fit._ongoing_in(table, units)) is not None:
        raise InputError(
            f"type='expected' needs the time since the spell began, which is unknown in "
            f"{at_rows(units[ongoing])}. Leave the ongoing rows out. For the rows fitted, see residuals()."
        )
    paths = Paths(units, units, start[units], stop[units])
    make = _maker(fit, new, paths, {}, survival=False)
    rows = np.arange(len(table))
    columns, blocks = _in_blocks(fit, make, rows, stop, known, "positive", variance, "pointwise", 3)
    return carrying(pd.DataFrame(columns, table.index), *blocks)


def onsets(covariates: Covariates, table: pd.DataFrame, given: Any, id: Any) -> pd.Series:
    """Return the time at which each row's or path's curve leaves one."""
    lasted = lasted_so_far(table, given)
    if id is None:
        return pd.Series(np.where(np.isinf(lasted), 0.0, lasted))
    start = np.maximum(times_of(covariates, table, "A path")[0], lasted)
    return pd.Series(start).groupby(column(table, id, "id").to_numpy()).min()


def _coded(fit: DurationModel, table: pd.DataFrame) -> NewData:
    if len(fit.coef_) > _MANY_COLUMNS:
        remedy = "Predict for fewer rows at once, or put a factor with many levels in strata()."
        check_size("The covariates to predict for", len(table) * len(fit.coef_), MAX_WIDE_PREDICTIONS, remedy)
    return fit._spec.transform(table)


def _width(paths: Paths | None) -> int:
    return 1 if paths is None else 1 + int(np.bincount(paths.path).max(initial=0))


def _maker(
    fit: DurationModel,
    new: NewData,
    paths: Paths | None,
    options: dict[str, Any],
    survival: bool = True,
) -> Callable[[Ints, Floats], Statistic]:
    """Return a function that makes the statistic for some rows or paths, in order, each with a time."""
    places = np.cumsum(new.complete) - 1

    def curves(rows: Ints, times: Floats) -> Statistic:
        used, rows = np.unique(places[rows], return_inverse=True)
        strata, offset = (None if part is None else part[used] for part in (new.strata, new.offset))
        some = NewData(np.ones(len(used), dtype=bool), new.matrix[used], strata, offset)
        return fit._survival(some, rows, times, **options)

    def accrued(units: Ints, times: Floats) -> Statistic:
        assert paths is not None
        own = slice(*np.searchsorted(paths.path, [units[0], units[-1] + 1]))
        rows, at, signs = Paths(*(part[own] for part in vars(paths).values())).terms(units, times)
        return Accrued(fit._coefficients, curves(rows, at), signs, survival)

    return curves if paths is None else accrued


def _in_blocks(
    fit: DurationModel,
    make: Callable[[Ints, Floats], Statistic],
    units: Ints,
    times: Floats,
    known: Bools,
    scale: str,
    variance: Variance | None,
    band: str,
    width: int,
) -> tuple[dict[str, Floats], list[Record]]:
    """Estimate a few whole curves at a time, so that derivatives take no more memory than the table."""
    state, link = fit._state, fit._sample._dropout
    depth = len(fit.coef_) + 8 * width + (0 if link is None else link.process.n_terms)
    columns = {name: np.full(len(units), np.nan) for name in state.columns}
    records: list[Record] = []
    with keeping_warnings([]):
        engine = state.resolve(variance)
        # Each block costs a pass over the fit's own rows, so within reason it is no smaller than they are.
        size = np.clip(len(state.sample.weights), _BLOCK_CELLS // depth, 5 * _BLOCK_CELLS // depth)
        for block in _whole_curves(units, max(int(size), 1)):
            if len(here := block.start + np.flatnonzero(known[block])):
                keys = pd.DataFrame({"row": units[here], "time": times[here]})
                table = state.estimates(
                    keys, make(units[here], times[here]), scale, engine, band=band, trend=-1
                )
                for name, values in columns.items():
                    values[here] = table[name].to_numpy()
                records += records_in(table)
    return columns, records


def _whole_curves(units: Ints, size: int) -> Iterator[slice]:
    first = 0
    while first < len(units):
        last = int(np.searchsorted(units, units[min(first + size, len(units)) - 1], side="right"))
        yield slice(first, last)
        first = last


def lasted_so_far(table: pd.DataFrame, given: Any) -> Floats:
    """Return the time that each row is known to have lasted."""
    if given is None:
        return np.full(len(table), -np.inf)
    if np.ndim(given) == 0 and not isinstance(given, str):
        values = np.repeat(check_points("given", given), len(table))
    else:
        values = as_floats(column(table, given, "given"), "given")
    if np.isinf(values).any():
        raise InputError(f"given is infinite in {at_rows(np.isinf(values))}. It is the time lasted so far.")
    return values


def _onward(complete: Bools, given: Floats) -> Paths:
    rows = np.flatnonzero(complete & ~np.isnan(given))
    return Paths(rows, rows, given[rows], np.full(len(rows), np.inf))


def along_rows(
    covariates: Covariates, table: pd.DataFrame, complete: Bools, id: Any, given: Floats
) -> tuple[pd.DataFrame, Paths]:
    """Return each path's label, and the stretches of those that lack no value."""
    if covariates.response.start is None:
        raise InputError(
            "A path of rows needs a start and a stop in each, but the formula has one time. Fit "
            "Surv(start, stop, event), with a start of zero."
        )
    ids = column(table, id, "id")
    path, labels = pd.factorize(ids)
    if (path < 0).any():
        raise InputError(f"id is missing in {at_rows(path < 0)}. Fill in these values.")
    start, stop = times_of(covariates, table, "A path")
    lacking = ~complete | np.isnan(stop) | np.isnan(given)
    rows = np.flatnonzero(~np.isin(path, path[lacking]))
    rows = rows[np.lexsort((start[rows], path[rows]))]
    same = np.diff(path[rows]) == 0
    if (broken := same & (start[rows][1:] != stop[rows][:-1])).any():
        raise InputError(
            f"The rows of {ids.name} {few(labels[np.unique(path[rows][1:][broken])].tolist())} overlap or "
            "leave a gap. A path is one spell, in which each row starts where the last one stopped. If a "
            "person has several spells, give each its own id."
        )
    if (same & (given[rows][1:] != given[rows][:-1])).any():
        raise InputError("given must be the same in all the rows of a path. Give one time for each id.")
    # A stretch that ends before the condition shrinks to nothing, but still marks the end of its path.
    start = np.minimum(np.maximum(start, given), stop)
    return pd.DataFrame({ids.name: labels}), Paths(path[rows], rows, start[rows], stop[rows])


def times_of(covariates: Covariates, table: pd.DataFrame, what: str) -> tuple[Floats, Floats]:
    """Read each row's start and stop as the formula does. The event plays no part, so it may be absent."""
    if covariates.response.kind == "interval" or covariates.spec.left is None:
        raise InputError(f"{what} needs exact or right-censored times. Use predict_survival(data, times).")
    call = covariates.spec.left.ungrouped()
    unnamed = [arg for tag, arg in zip(call.tags, call.args, strict=True) if not tag]
    n_times = 1 + (covariates.response.start is not None) - len({"time", "time2"} & set(call.tags))
    events = [arg for tag, arg in zip(call.tags, call.args, strict=True) if tag == "event"] + unnamed[
        n_times:
    ]
    timed = {name for arg in call.args if arg not in events for name in arg.names()}
    first = covariates.rows[:1].repeat(len(table))
    stand_ins = {
        name: covariates.columns[name].take(first).set_axis(table.index)
        for arg in events
        for name in arg.names()
        if name in covariates.columns and name not in timed
    }
    observed, (response,) = covariates.spec.responses(table.assign(**stand_ins))
    start, stop = np.full((2, len(table)), np.nan)
    start[observed], stop[observed] = -np.inf if response.start is None else response.start, response.stop
    return start, stop
