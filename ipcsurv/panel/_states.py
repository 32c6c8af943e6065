"""Spells from a calendar of status columns."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few, suggest
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._wave_order import distinct_labels
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._written import Written
from ipcsurv.tables._frames import as_frame, column_name, key_index, require_complete
from ipcsurv.tables._missing_codes import Missing, is_coded, suspect_labels


def spells_from_states(
    data: Any,
    *,
    id: str,
    states: Any,
    state: Any,
    times: Any = None,
    missing: Any = None,
    time_format: str | None = None,
) -> pd.DataFrame:
    """Turn a calendar of weekly or monthly status columns into one row for each spell in a state.

    The k-th column is the status at time k. A spell begins at the first time that shows the state, and ends
    at the first that shows another. If the calendar stops or goes missing first, the spell is censored at
    the last time that shows the state, since it may have ended straight after.

    Parameters
    ----------
    data : table
        One row for each person.
    id : str
        The column that names the person.
    states : list of str, or str
        The status columns in time order, or a regular expression that matches their whole names.
    state : scalar or list
        The status, or statuses, that make up a spell.
    times : list, optional
        The time of each column, in place of 1, 2, ...: numbers, dates or periods.
    missing : list or dict, optional
        Codes that mean "no data", in every column but the id, or a dict of them by column, in which the key
        ``states`` stands for all the status columns. ``[]`` says that there are no codes.
    time_format : {"YYYYMM", "YYYYMMDD", "number"}, optional
        How ``times`` is written, if as 200107 or 20010731.

    Returns
    -------
    pandas.DataFrame
        The other columns of ``data``, and for each spell its ``order`` within the person, ``begin``, ``end``,
        ``duration`` (in days, for dates), ``ended`` (0 or 1), ``exit`` (the next status as text, or
        ``"censored"``), ``previous_duration`` (of the person's previous spell, as far as it was seen) and
        ``left_censored``. That is true of a spell already running when the calendar starts or resumes: it may
        have begun earlier, so leave it out unless you know that it did not.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> calendar = {"id": [7], "m1": ["job"], "m2": ["none"], "m3": ["none"], "m4": ["job"]}
    >>> spells = ip.spells_from_states(calendar, id="id", states="m[0-9]+", state="none")
    >>> spells[["id", "order", "begin", "end", "ended", "exit"]]
       id  order  begin  end  ended exit
    0   7      1      2    4      1  job
    """
    frame = as_frame(data)
    id = column_name(frame, id, "id")
    _check_ids(frame[id])
    names = _status_columns(frame, states, id)
    declared = Missing.of(missing, [*frame.columns, "states"])
    labels, clock_times = _times(times, len(names), Written.of(declared, time_format))
    codes, statuses = _encode(frame, names, declared)

    # One missing column at each side makes the calendar's edges like any other gap.
    codes = np.pad(codes, ((0, 0), (1, 1)), constant_values=-1)
    inside = np.append(_wanted(statuses, state), False)[codes]
    person, first = np.nonzero(inside[:, 1:] & ~inside[:, :-1])
    _, past = np.nonzero(inside[:, :-1] & ~inside[:, 1:])
    following = codes[person, past + 1]
    ended = following >= 0
    _question(statuses, following, codes[person, first], declared)
    last = np.where(ended, past, past - 1)
    order = np.arange(len(person)) - np.searchsorted(person, person) + 1
    duration = clock_times[last] - clock_times[first]
    added = {
        "order": order,
        "begin": labels.take(first),
        "end": labels.take(last),
        "duration": duration.astype(np.int64) if labels.dtype.kind in "iu" else duration,
        "ended": ended.astype(np.int64),
        "exit": np.array([*map(_status_text, statuses), "censored"], dtype=object)[following],
        "previous_duration": np.where(order > 1, np.roll(duration, 1), np.nan),
        "left_censored": codes[person, first] < 0,
    }
    kept = declared.blank_frame(frame.drop(columns=names), spare=[id])
    taken = [name for name in added if name in kept.columns]
    if taken:
        raise InputError(
            f"spells_from_states adds columns named {few(taken)}, which the data already have. Rename yours."
        )
    return kept.take(person).reset_index(drop=True).assign(**added)


def _check_ids(ids: pd.Series) -> None:
    require_complete(ids, "id")
    repeated = ids.duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"id ({ids.name!r}) is repeated in {at_rows(repeated)}: {few(key_index(ids[repeated]).unique())}."
            " Give one row for each person, with the calendar across the columns."
        )


def _status_columns(frame: pd.DataFrame, states: Any, id: Any) -> list[Any]:
    if not isinstance(states, str):
        names = [column_name(frame, name, "states") for name in distinct_labels(states, "states")]
    else:
        try:
            names = [name for name in frame.columns if re.fullmatch(states, str(name))]
        except re.error as error:
            raise InputError(f"states={states!r} is not a regular expression: {error}.") from None
    if len(names) < 2 or id in names:
        raise InputError(
            f"states must pick two or more status columns, and not the id. It picks {few(names) or 'none'}."
            " List them, or give a pattern that matches their whole names, such as 'emp[0-9]+'."
        )
    numbers = [[int(part) for part in re.findall(r"\d+", str(name))] for name in names]
    if names == sorted(names, key=str) and all(len(n) == 1 for n in numbers) and numbers != sorted(numbers):
        stems = {re.sub(r"\d+", "", str(name)) for name in names}
        if len(stems) == 1:
            raise InputError(
                f"The status columns are in alphabetical order ({few(names)}), not in the order of their "
                "numbers. List them in time order."
            )
    return names


def _times(times: Any, n: int, written: Written) -> tuple[pd.Index, Floats]:
    labels = distinct_labels(range(1, n + 1) if times is None else written.listed(times, "times"), "times")
    values = pd.Series(labels, name="times")
    numbers = Clock.of(values).read(values, "times")
    if len(labels) != n or not np.isfinite(numbers).all() or (np.diff(numbers) <= 0).any():
        raise InputError(
            f"times must give an increasing time for each of the {count(n, 'status column')}, "
            f"but it holds {few(labels)}."
        )
    if labels.dtype.kind in "iuf":
        written.question({}, numbers)
    return labels, numbers


def _question(statuses: list[Any], following: Ints, preceding: Ints, missing: Missing) -> None:
    """A code next to a spell passes for its ending, or for a known beginning."""
    suspects = [statuses.index(status) for status in suspect_labels(statuses)]
    found = [code for code in suspects if code in following or code in preceding]
    if found and not missing.has_none("states"):
        shown = [int(s) if isinstance(s := statuses[code], float) else s for code in found]
        warn(
            f"The calendar holds {few(shown)}, which is read as a status: it ends "
            f"{count(np.isin(following, found).sum(), 'spell')} and comes just before "
            f"{np.isin(preceding, found).sum():,}. If it means no data, pass "
            f"{missing.remedy('states', shown)}. If it is a status, pass missing=[]."
        )


def _encode(frame: pd.DataFrame, names: list[Any], missing: Missing) -> tuple[Ints, list[Any]]:
    """Number the statuses across all columns, with -1 for missing. Stata and SPSS write that as ''."""
    known: dict[Any, int] = {}
    codes = np.empty((len(frame), len(names)), dtype=np.int32)
    for position, name in enumerate(names):
        own, found = pd.factorize(frame[name])
        labels = pd.Series(key_index(found), name=name)
        coded = is_coded(labels, [*(missing.codes(name) or ()), *(missing.codes("states") or ())])
        shared = [
            -1
            if blank or (isinstance(status, str) and not status.strip())
            else known.setdefault(status, len(known))
            for status, blank in zip(labels.tolist(), coded, strict=True)
        ]
        codes[:, position] = np.array([*shared, -1])[own]
    text = [status for status in known if isinstance(status, str)]
    if 0 < len(text) < len(known):
        raise InputError(
            f"The statuses mix text ({few(text)}) with numbers ({few(s for s in known if s not in text)})"
            ". Convert them to one type, with missing values for unknown statuses."
        )
    tidy = pd.Index([status.strip().lower() for status in text], dtype=object)
    if not tidy.is_unique:
        alike = np.array(text, dtype=object)[tidy.duplicated(keep=False)]
        if any(status != status.strip() or len(status) > 1 for status in alike):
            warn(
                f"The statuses {few(alike)} differ only in spaces or case, but count as different ones. "
                "If they are the same, spell them alike."
            )
    return codes, list(known)


def _wanted(statuses: list[Any], state: Any) -> Bools:
    wanted = list(state) if pd.api.types.is_list_like(state) else [state]
    absent = [value for value in wanted if pd.isna(value) or value not in statuses]
    if absent or not wanted:
        raise InputError(
            f"state={(absent or [state])[0]!r} is not among the calendar's statuses: {few(statuses)}."
            + suggest((absent or [""])[0], statuses)
        )
    return np.array([status in wanted for status in statuses])


def _status_text(status: Any) -> str:
    """A column with missing values holds its whole numbers as floats."""
    return str(int(status)) if isinstance(status, float) and status.is_integer() else str(status)
