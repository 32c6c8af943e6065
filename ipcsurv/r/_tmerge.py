"""``tmerge``."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_number, check_option, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import Node, Scope, parse_expression, to_python
from ipcsurv.panel import take
from ipcsurv.r._arguments import check_flags
from ipcsurv.r._expressions import Context, evaluate, per_row
from ipcsurv.r._tmerge_rows import MergedRows, Update, covariate_column, event_column
from ipcsurv.tables import as_floats, as_frame, column_name, key_index, match_keys, require_complete

_KINDS = {"tdc": 3, "cumtdc": 3, "event": 2, "cumevent": 2}
_ROLES = ("time", "value", "init")
_OPTIONS = {
    "idname": None,
    "tstartname": "tstart",
    "tstopname": "tstop",
    "delay": 0,
    "na.rm": True,
    "tdcstart": None,
}
_RETAINED = "tm.retain"


def tmerge(
    data1: Any,
    data2: Any,
    id: str,
    *,
    tstart: Any = None,
    tstop: Any = None,
    options: Mapping[str, Any] | None = None,
    context: Context = None,
    **updates: str,
) -> pd.DataFrame:
    """Build start-stop rows with covariates and events that come at their own times.

    The first call sets each person's follow-up, and later ones, on its result, add to it. See also
    :func:`~ipcsurv.merge_changes`.

    Parameters
    ----------
    data1 : table
        One row for each person, or the result of an earlier call.
    data2 : table
        Where the id, ``tstart``, ``tstop`` and the updates are evaluated.
    id : str
        The column that names the person.
    tstart, tstop : str or number, optional
        In the first call, the follow-up. By default it runs from 0 to the time of the first update, which
        must be an event.
    options : dict, optional
        ``idname``, ``tstartname``, ``tstopname``, ``delay`` (before a covariate takes effect), ``na.rm``
        (whether a missing value leaves the covariate as it was) and ``tdcstart`` (the default ``init``).
    context : dict, optional
        Functions and constants for the expressions.
    **updates : str
        New columns. ``"tdc(time, value, init)"`` holds from just after its time, ``"event(time, value)"``
        marks the row that ends at it, and ``cumtdc`` and ``cumevent`` keep running totals. The value is 1 by
        default, and ``init`` is one constant. As in R, ``tdc`` updates a column that an earlier ``tdc`` or
        ``cumtdc`` made, and replaces any other with a warning. ``cumtdc`` adds to a column that exists.

    Returns
    -------
    pandas.DataFrame
        ``attrs["tcount"]`` counts, for each update, the times that fell early, late, in a gap and so on.

    Examples
    --------
    >>> people = {"id": [1, 2], "weeks": [30, 8], "found": [1, 0], "course": [10, None]}
    >>> tmerge({"id": [1, 2]}, people, id="id", job="event(weeks, found)", trained="tdc(course)")
       id  tstart  tstop  job  trained
    0   1     0.0   10.0    0        0
    1   1    10.0   30.0    1        1
    2   2     0.0    8.0    0        0
    """
    base, source = as_frame(data1, "data1"), as_frame(data2, "data2")
    retained = base.attrs.get(_RETAINED, {})
    settings = _OPTIONS | retained.get("names", {})
    for name, value in (options or {}).items():
        check_option("An option", name.replace("_", "."), _OPTIONS)
        settings[name.replace("_", ".")] = value
    check_flags(na_rm=settings["na.rm"])
    delay = settings["delay"] and check_number("delay", settings["delay"])
    ids = per_row(id, source, "id", context)
    key = column_name(base, settings["idname"] or ids.name, "id", "data1")
    require_complete(base[key], "id in data1")
    person, people = pd.factorize(key_index(base[key]))
    owner = match_keys(ids, people, "data2", "data1")
    read = {name: _read(name, text, source, ids, owner, settings, context) for name, text in updates.items()}
    bounds = [settings["tstartname"], settings["tstopname"]]
    if taken := [name for name in read if name in (key, *bounds)]:
        raise InputError(f"{few(taken)} is the name of the id or a time. Give the update another name.")

    if not retained:
        if len(people) < len(base):
            raise InputError(
                f"data1 repeats its {key!r}, but is not a result of tmerge(), whose marks a merge or a "
                "saved file loses. Start from one row for each person, or use ipcsurv.merge_changes for "
                "start-stop rows."
            )
        rows = _first_rows(base, *_follow_up(source, owner, people, tstart, tstop, read, context))
        _question_old_times(rows, bounds)
    elif tstart is not None or tstop is not None:
        raise InputError(
            "tstart and tstop set the follow-up, which only the first call may do. Leave them out."
        )
    else:
        start, stop = (as_floats(base[column_name(base, name, "A time", "data1")], name) for name in bounds)
        order = np.lexsort((start, person))
        frame = base.take(order).reset_index(drop=True)
        rows = MergedRows(
            frame,
            person[order],
            start[order],
            stop[order],
            dict(retained["events"]),
            list(retained["covariates"]),
        )
    rows.frame[bounds[0]], rows.frame[bounds[1]] = rows.start, rows.stop
    counts = dict(base.attrs.get("tcount", {}))
    for name, update in read.items():
        is_event = update.kind.endswith("event")
        if name in rows.frame.columns:
            _meet_old_column(rows, name, update)
        if delay and not is_event:
            entry = rows.start[np.searchsorted(rows.person, update.person)]
            update = replace(update, times=np.where(update.times > entry, update.times + delay, update.times))
        counts[name] = rows.places(update)
        rows.cut(update)
        rows.frame[name] = (event_column if is_event else covariate_column)(rows, name, update)
    rows.frame[bounds[0]], rows.frame[bounds[1]] = rows.start, rows.stop
    names = {"idname": key, "tstartname": bounds[0], "tstopname": bounds[1]}
    rows.frame.attrs = {
        _RETAINED: {"names": names, "events": rows.events, "covariates": rows.covariates},
        "tcount": counts,
    }
    return rows.frame


def _question_old_times(rows: MergedRows, names: list[str]) -> None:
    """Warn if the first call writes over times in ``data1``, such as those of a late entry."""
    for role, name, times in zip(("tstart", "tstop"), names, (rows.start, rows.stop), strict=True):
        if name in rows.frame.columns and not np.array_equal(rows.frame[name].to_numpy(), times):
            warn(
                f"tmerge() replaces the column {name!r} of data1 with other times. To use that column, put "
                f"it in data2 and pass {role}={name!r}."
            )


def _meet_old_column(rows: MergedRows, name: str, update: Update) -> None:
    """Decide what becomes of a column that has the name of an update."""
    is_event = update.kind.endswith("event")
    if name in (rows.covariates if is_event else rows.events):
        raise InputError(
            f"{name!r} is already {'a covariate' if is_event else 'an event'}. Choose another name."
        )
    if update.kind == "tdc" and name not in rows.covariates:
        # Its values may describe the end of follow-up, as "ever treated" does.
        warn(f"tdc() replaces the column {name!r} of data1. To keep that column, choose another name.")
        del rows.frame[name]
    elif update.kind == "tdc" and update.values is None and not rows.frame[name].isin([0, 1]).all():
        raise InputError(
            f"{name!r} is not a 0/1 covariate, so tdc() needs its new value, as in tdc(day, dose)."
        )
    elif not is_event and update.initial is not None:
        warn(f"{name!r} already has values, so {update.kind}() starts from those and does not use init.")


def _read(
    name: str,
    text: Any,
    source: pd.DataFrame,
    ids: pd.Series,
    owner: Ints,
    settings: Mapping[str, Any],
    context: Context,
) -> Update:
    node = parse_expression(text) if isinstance(text, str) else None
    kind = next((kind for kind in _KINDS if node is not None and node.calls(kind)), None)
    if (
        node is None
        or kind is None
        or not 0 < len(node.args) <= _KINDS[kind]
        or not set(node.tags) <= {"", *_ROLES[: _KINDS[kind]]}
        or not {"", "time"} & set(node.tags)
    ):
        raise FormulaError(
            f"{name}={text!r} must be a string that calls tdc, cumtdc, event or cumevent on a time and "
            f"optionally a value, as in {name}='tdc(day, dose)'."
        )
    pairs = list(zip(node.tags, node.args, strict=True))
    nodes = {tag: arg for tag, arg in pairs if tag}
    nodes |= zip(
        [role for role in _ROLES if role not in nodes], [arg for tag, arg in pairs if not tag], strict=False
    )
    given = {role: _per_record(arg, source, context) for role, arg in nodes.items()}
    times, values = as_floats(given["time"], f"The time of {name}"), given.get("value")
    usable = ~np.isnan(times)
    if values is not None and (settings["na.rm"] or kind != "tdc"):
        usable &= values.notna().to_numpy()
    rows = np.flatnonzero(usable & (owner >= 0))
    rows = rows[np.lexsort((times[rows], owner[rows]))]
    if values is not None:
        values = take(
            pd.Series(as_floats(values, f"The value of {name}")) if kind.startswith("cum") else values, rows
        )
    if "init" in given and given["init"].nunique(dropna=False) > 1:
        raise InputError(
            f"The init of {name}, {nodes['init'].text}, must be one value for everyone. For each person's "
            f"own, first add {name}='{kind}(0, {nodes['init'].text})', and then update it in a second call."
        )
    initial = given["init"].iloc[0] if "init" in given and len(source) else None
    default = 0 if values is None else settings["tdcstart"]
    return Update(kind, owner[rows], times[rows], values, initial, default, int((owner < 0).sum()))


def _per_record(node: Node, source: pd.DataFrame, context: Context) -> pd.Series:
    """A constant, such as the 0 in ``tdc(day, dose, 0)``, serves every record."""
    if any(name in source.columns for name in node.names()):
        return evaluate(node, source, context)
    if any(name not in (context or {}) for name in node.names()):
        evaluate(node, source, context)
    constant = np.asarray(to_python(Scope(source, context).value(node), 1))
    return pd.Series(
        constant if len(constant) == len(source) else constant.repeat(len(source)), name=node.label
    )


def _follow_up(
    source: pd.DataFrame,
    owner: Ints,
    people: pd.Index,
    tstart: Any,
    tstop: Any,
    read: dict[str, Update],
    context: Context,
) -> tuple[Ints, Floats, Floats]:
    """Return the person, start and stop of each span that the first call sets."""
    if (owner < 0).any():
        raise InputError(
            f"The first call sets the follow-up, but data1 lacks the id of {at_rows(owner < 0)} of data2. "
            "Leave those rows out."
        )

    def times(spec: Any, role: str) -> Floats:
        if isinstance(spec, numbers.Real):
            return np.full(len(source), float(spec))
        return as_floats(per_row(spec, source, role, context), role)

    start = times(0 if tstart is None else tstart, "tstart")
    if tstop is not None:
        person, stop = owner, times(tstop, "tstop")
    elif read and (first := next(iter(read.values()))).kind == "event":
        last = np.diff(first.person, append=-1) != 0
        earliest = np.full(len(people), np.inf)
        np.minimum.at(earliest, owner, start)
        person, stop, start = first.person[last], first.times[last], earliest[first.person[last]]
    else:
        raise InputError(
            "The first call must set the follow-up. Give tstop, or begin with an event, as in "
            "death='event(futime, status)'."
        )
    absent = np.bincount(person, minlength=len(people)) == 0
    if absent.any():
        raise InputError(
            f"data2 gives no follow-up for the ids {few(people[absent])}. Fill it in, or leave them out of "
            "data1."
        )
    if (empty := ~(stop > start)).any():
        raise InputError(
            f"tstop is missing, or not after tstart, for the ids {few(people[person[empty]])}. Correct it, "
            "or leave them out."
        )
    order = np.lexsort((start, person))
    person, start, stop = person[order], start[order], stop[order]
    if (overlaps := (np.diff(person) == 0) & (start[1:] < stop[:-1])).any():
        raise InputError(
            f"The spans of the ids {few(people[person[1:][overlaps]].unique())} overlap. Give data2 one row "
            "for each, or a tstart."
        )
    return person, start, stop


def _first_rows(base: pd.DataFrame, person: Ints, start: Floats, stop: Floats) -> MergedRows:
    return MergedRows(base.take(person).reset_index(drop=True), person, start, stop, {}, [])
