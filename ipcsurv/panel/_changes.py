"""Covariates that change during a spell: cutting start-stop rows at each change."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few, suggest
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._endings import holds_numbers, read_outcomes, with_copies, with_unlisted
from ipcsurv.panel._sizes import check_cut
from ipcsurv.panel._take import take, take_or, with_columns
from ipcsurv.panel._times import TimeCoding, time_names
from ipcsurv.tables import (
    Missing,
    as_floats,
    as_frame,
    column_name,
    find_level,
    has_codes,
    key_index,
    match_keys,
    require_complete,
    set_labels,
    value_labels,
    variable_labels,
)

# A share of the longest duration. The estimators would merge the two ends of a shorter piece.
_ROUNDING = 1.5e-8


@dataclass(frozen=True)
class Timeline:
    """Moments sorted by person and then by time, which can be searched for many people at once."""

    times: Floats
    _distinct: Floats
    _keys: Ints

    @classmethod
    def of(cls, person: Ints, times: Floats) -> "Timeline":
        """Index moments that are already sorted."""
        distinct, rank = np.unique(times, return_inverse=True)
        return cls(times, distinct, person * (len(distinct) + 1) + rank)

    def search(self, person: Ints, times: Floats | float, side: Any) -> Ints:
        """Return ``searchsorted`` within each person's own moments, as positions among all of them."""
        rank = np.searchsorted(self._distinct, times, side)
        return np.searchsorted(self._keys, person * (len(self._distinct) + 1) + rank)

    def latest(self, person: Ints, times: Floats) -> Ints:
        """Return the position of each person's last moment at or before a time, or -1."""
        past = self.search(person, times, "right")
        return np.where(past > self.search(person, -np.inf, "left"), past - 1, -1)

    def cut(self, person: Ints, lower: Floats, upper: Floats) -> tuple[Ints, Ints, Bools, Bools]:
        """Cut spans at the moments strictly inside them.

        Returns each piece's span, the position of the moment that closes it, and whether it is the span's
        first and its last.
        """
        first = self.search(person, lower, "right")
        sizes = np.maximum(self.search(person, upper, "left") - first, 0) + 1
        span = np.repeat(np.arange(len(sizes)), sizes)
        step = np.arange(len(span)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return span, first[span] + step, step == 0, step == sizes[span] - 1


def merge_changes(
    rows: Any,
    changes: Any,
    *,
    id: str,
    time: Any,
    origin: Any = None,
    initial: Any = None,
    start: str = "start",
    stop: str = "stop",
    event: str | list[str] = "event",
    censored: Any = None,
    unit: str | None = None,
    missing: Any = None,
    time_format: str | None = None,
) -> pd.DataFrame:
    """Add covariates that change during a spell, cutting start-stop rows wherever a value changes.

    A value holds from just after its ``time``, so a change at the moment of an event cannot explain it.

    Parameters
    ----------
    rows : table
        Start-stop rows, such as those of :func:`split_spells`.
    changes : table
        The id, the time, and a column for each covariate. A missing value leaves that covariate as it was.
    id : str
        The column that names the person in both tables.
    time : str or pair of str
        The column of ``changes`` with the time: a duration, or with ``origin`` a time on the calendar.
    origin : str or pair of str, optional
        The column of ``rows`` with the calendar time of duration zero, such as the spell's beginning.
    initial : scalar or dict, optional
        The value before a person's first change, or one for each covariate. By default it is the value that
        the rows already hold, or else missing.
    start, stop : str
        The columns of ``rows`` with the durations.
    event, censored : optional
        The columns that say how a row ended, and their censoring values, as for :func:`split_spells`.
    unit, missing, time_format : optional
        As for :func:`split_spells`. ``missing`` applies to ``changes``.

    Returns
    -------
    pandas.DataFrame
        The rows in their order, cut, with the covariates.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> rows = {"id": [1, 2], "start": [0, 0], "stop": [30, 8], "event": [1, 1]}
    >>> courses = {"id": [1, 1], "week": [10, 22], "training": [1, 0]}
    >>> ip.merge_changes(rows, courses, id="id", time="week", initial=0)
       id  start  stop  event  training
    0   1      0    10      0         0
    1   1     10    22      0         1
    2   1     22    30      1         0
    3   2      0     8      1         0
    """
    frame, changes = as_frame(rows, "rows"), as_frame(changes, "changes")
    id, start, stop = (
        column_name(frame, name, role, "the rows")
        for role, name in (("id", id), ("start", start), ("stop", stop))
    )
    written = TimeCoding.of(Missing.of(missing, changes.columns), time_format, time, origin)
    keys = [column_name(changes, id, "id", "the changes"), *time_names(changes, time, "time", "the changes")]
    names = [name for name in changes.columns if name not in keys]
    lower, upper = _durations(frame, start, stop)
    outcomes = read_outcomes(frame, event, censored, np.zeros(len(frame), dtype=bool))
    _check_names(names, [start, stop, *outcomes.censored], initial)
    _question_case(names, frame)

    require_complete(frame[id], "id in the rows")
    person, people = pd.factorize(key_index(frame[id]))
    owner = match_keys(changes[id], people, "the changes", "the rows")
    if len(changes) and (owner < 0).all():
        raise InputError(
            f"No {id!r} of the changes ({few(key_index(changes[id]).unique())}) is among the rows'."
        )
    moments, zero, length = _clocks(frame, changes, time, origin, unit, written)
    values = written.missing.blank_frame(changes[names])
    undated = np.isnan(moments) & values.notna().any(axis=1).to_numpy() & (owner >= 0)
    if undated.any():
        warn(
            f"time is missing in {at_rows(undated)} of the changes, which are left out. Fill it in or drop "
            "them."
        )
    if origin is None and len(changes) and np.nanmin(moments, initial=np.inf, where=owner >= 0) > upper.max():
        warn(
            "Every change comes after the longest duration, so none applies. If their times are on the "
            "calendar, name the column with each spell's beginning in origin=."
        )
    tolerance = _ROUNDING * np.abs(upper).max() * length
    opens, closes = zero + lower * length + tolerance, zero + upper * length - tolerance
    histories = {name: _history(values[name], owner, moments) for name in names}
    changed = np.unique(np.concatenate(list(histories.values())))
    changed = changed[np.lexsort((moments[changed], owner[changed]))]
    changed = changed[
        (np.diff(owner[changed], prepend=-1) != 0) | (np.diff(moments[changed], prepend=np.nan) > tolerance)
    ]
    timeline = Timeline.of(owner[changed], moments[changed])
    inside = timeline.search(person, closes, "left") - timeline.search(person, opens, "right")
    check_cut(len(frame) + np.maximum(inside, 0).sum(), len({*frame.columns, *names}))
    row, moment, first, last = timeline.cut(person, opens, closes)
    at = np.append(moments[changed], np.nan)
    begins = np.where(first, opens[row], at[moment - 1] + tolerance)
    columns = {}
    for name, history in histories.items():
        latest = Timeline.of(owner[history], moments[history]).latest(person[row], begins)
        columns[name] = _filled(values[name], np.append(history, -1)[latest], frame, row, initial)

    # A first record that repeats the initial value is no change.
    opening = first | np.any(
        [np.diff(pd.factorize(column)[0], prepend=-2) != 0 for column in columns.values()], axis=0
    )
    cuts = (at[moment - 1] - zero[row]) / length
    row, first, cuts = row[opening], first[opening], cuts[opening]
    last = np.append(first[1:], True)
    if not last[outcomes.ended[row]].all():
        others = [name for name in frame.columns if name not in (id, start, stop, *names, *outcomes.censored)]
        outcomes = with_copies(outcomes.with_recorded(frame, others), frame, others)
        outcomes = with_unlisted(outcomes, frame, [name for name in others if name not in outcomes.censored])
    spans = np.array([np.where(first, lower[row], cuts), np.where(last, upper[row], np.roll(cuts, -1))])
    whole = frame[stop].dtype.kind in "iu" and (spans == np.round(spans)).all()
    added = dict(zip((start, stop), spans.astype(np.int64) if whole else spans, strict=True))
    added |= {name: outcomes.reset(frame, name, row, last) for name in outcomes.censored}
    added |= {name: column[opening].reset_index(drop=True) for name, column in columns.items()}
    result = with_columns(frame.take(row).reset_index(drop=True), added)
    return set_labels(
        result, variable_labels(changes, frame), {**value_labels(frame), **value_labels(changes)}
    )


def _durations(frame: pd.DataFrame, start: Any, stop: Any) -> tuple[Floats, Floats]:
    if not len(frame):
        raise InputError("The table of rows is empty.")
    lower, upper = as_floats(frame[start], "start"), as_floats(frame[stop], "stop")
    wrong = ~(np.isfinite(lower + upper) & (upper > lower))
    if wrong.any():
        raise InputError(
            f"{stop!r} is not a finite time after {start!r} in {at_rows(wrong)}. Correct these rows, or "
            "leave them out."
        )
    return lower, upper


def _check_names(names: list[Any], reserved: list[Any], initial: Any) -> None:
    if not names:
        raise InputError(
            "The changes hold only the id and the time. Add a column with the new value, such as 1."
        )
    if taken := [name for name in names if name in reserved]:
        raise InputError(
            f"The changes hold {few(taken)}, which would replace the rows' own. Rename or drop it."
        )
    for name in initial if isinstance(initial, Mapping) else ():
        if name not in names:
            raise InputError(f"initial= lists {name!r}, which the changes lack.{suggest(name, names)}")


def _question_case(names: list[Any], frame: pd.DataFrame) -> None:
    own = {str(name).lower(): name for name in frame.columns}
    if alike := [name for name in names if name not in frame.columns and str(name).lower() in own]:
        warn(
            f"The changes hold {few(alike)}, and the rows {few(own[str(name).lower()] for name in alike)}, "
            "which stays as it is. If they are one covariate, spell the names alike."
        )


def _clocks(
    frame: pd.DataFrame, changes: pd.DataFrame, time: Any, origin: Any, unit: str | None, written: TimeCoding
) -> tuple[Floats, Floats, float]:
    """Return the times of the changes, each row's time zero on their clock, and the length of a unit."""
    values = written.column(changes, time, "time", "the changes")
    clock = Clock.of(values)
    if origin is None and clock.kind != "numbers" and values.notna().any():
        raise InputError(
            f"time ({values.name!r}) holds {clock.kind}, not durations. Name the rows' column with the "
            "calendar time of duration zero, such as the spell's beginning, in origin=."
        )
    moments = clock.read(values, "time")
    zero = np.zeros(len(frame)) if origin is None else written.origin(frame, origin, clock, "the rows")
    if np.isnan(zero).any():
        raise InputError(
            f"origin is missing in {at_rows(np.isnan(zero))}. Fill it in, or leave these rows out."
        )
    if clock.kind == "numbers":
        written.question({values.name: moments}, np.unique(zero))
    return moments, zero, clock.unit_length(unit)


def _history(values: pd.Series, owner: Ints, moments: Floats) -> Ints:
    """Return the records at which a covariate takes a new value, by person and then by time."""
    codes = pd.factorize(values)[0]
    records = np.flatnonzero((codes >= 0) & (owner >= 0) & ~np.isnan(moments))
    records = records[np.lexsort((moments[records], owner[records]))]
    same_person = np.diff(owner[records], prepend=-1) == 0
    differs = np.diff(codes[records], prepend=-1) != 0
    conflicts = records[same_person & differs & (np.diff(moments[records], prepend=np.nan) == 0)]
    if len(conflicts):
        raise InputError(
            f"The changes give one person two values of {values.name!r} at one time, in "
            f"{at_rows(np.sort(conflicts))}. Keep one of each pair."
        )
    return records[~same_person | differs]


def _filled(values: pd.Series, records: Ints, frame: pd.DataFrame, row: Ints, initial: Any) -> pd.Series:
    """Return the covariate on each piece, with the initial value where there is no record yet."""
    name, column, unset = values.name, take(values, records), records < 0
    if not unset.any():
        return column
    if name in initial if isinstance(initial, Mapping) else initial is not None:
        value = initial[name] if isinstance(initial, Mapping) else initial
        if has_codes(values):
            levels = (
                values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values.dropna()
            )
            value = find_level(value, levels)
        before = pd.Series([value]).take(0 * row[unset])
    elif name in frame.columns:
        before = frame[name].take(row[unset])
    else:
        warn(
            f"{name!r} is missing in {count(len(np.unique(row[unset])), 'row')} before the person's first "
            "change, and a model would leave that time out. Give its value until then, as in "
            f"initial={{{name!r}: 0}}."
        )
        return column
    if before.isna().all():
        return column
    if values.notna().any() and holds_numbers(before) != holds_numbers(values):
        raise InputError(
            f"The initial value of {name!r} ({few(before[:1])}) is not of the type of its changes "
            f"({few(values.dropna().unique())}). Give each covariate its own, as in "
            f"initial={{{name!r}: ...}}."
        )
    return take_or(values, records, before)
