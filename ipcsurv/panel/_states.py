"""Spells in one state, or episodes in every state, from a calendar of statuses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few, suggest
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._calendars import Calendar, read_calendar
from ipcsurv.tables import Missing, code_of, find_level, suspect_labels


def spells_from_states(
    data: Any,
    *,
    id: str,
    states: Any,
    state: Any,
    times: Any = None,
    time: Any = None,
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
        One row for each person, or with ``time`` one for each person and time.
    id : str
        The column that names the person.
    states : list of str, or str
        The status columns in time order, or a regular expression that matches their whole names, whose
        numbers or months then give the order. With ``time``, the one status column.
    state : scalar or list
        The status, or statuses, that make up a spell.
    times : list, optional
        The time of each column, in place of 1, 2, ...: numbers, dates or periods.
    time : str or pair of str, optional
        In a long calendar, the column of times, or a year and a month column. An absent row means no data.
        The times are taken to be evenly spaced, unless ``times`` lists them.
    missing : list or dict, optional
        Codes that mean "no data", in every column but the id, or a dict of them by column, in which the key
        ``states`` stands for all the status columns. ``[]`` says that there are no codes.
    time_format : {"YYYYMM", "YYYYMMDD", "number"}, optional
        How the times are written, if as 200107 or 20010731.

    Returns
    -------
    pandas.DataFrame
        The other columns of ``data`` (in a long calendar, as they were when the spell began), and for each
        spell its ``order`` within the person, ``begin``, ``end``,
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
    calendar = read_calendar(data, id, states, time, times, missing, time_format)
    codes = calendar.codes
    inside = np.append(_wanted(calendar.statuses, state), False)[codes]
    person, first = np.nonzero(inside[:, 1:] & ~inside[:, :-1])
    _, past = np.nonzero(inside[:, :-1] & ~inside[:, 1:])
    following = codes[person, past + 1]
    ended = following >= 0
    _question(calendar.statuses, following, codes[person, first], calendar.missing)
    added = _spans(calendar, person, first, np.where(ended, past, past - 1))
    added |= {
        "ended": ended.astype(np.int64),
        "exit": np.array([*calendar.texts, "censored"], dtype=object)[following],
        "previous_duration": np.where(added["order"] > 1, np.roll(added["duration"], 1), np.nan),
        "left_censored": codes[person, first] < 0,
    }
    return calendar.table(person, first, added, "spells_from_states")


def episodes_from_states(
    data: Any,
    *,
    id: str,
    states: Any,
    labels: Mapping[Any, str] | None = None,
    times: Any = None,
    time: Any = None,
    missing: Any = None,
    time_format: str | None = None,
) -> pd.DataFrame:
    """Turn a calendar of statuses into one row for each stay in any state, for the multi-state estimators.

    Episodes begin, end and are censored as the spells of :func:`spells_from_states` are. One that is seen
    only at the last time before a gap has no time at risk, and so no row.

    Parameters
    ----------
    data, id, states, times, time, missing, time_format
        As for :func:`spells_from_states`.
    labels : dict, optional
        A name for the state of each status. Statuses with the same name make one state.

    Returns
    -------
    pandas.DataFrame
        The other columns of ``data``, and for each episode its ``order``, ``begin``, ``end``, ``duration``,
        ``state``, ``exit`` (the next state, or ``"censored"``), ``left_censored``, and ``entry``, the
        person's first time with data. If the times are numbers, fit ``Surv(begin, end, exit)`` as it stands.
        For dates or dropout weights, cut the episodes with ``split_spells`` or :meth:`SurveyPanel.split`,
        passing ``event="exit", origin="entry"``.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> calendar = {"id": [7], "m1": ["job"], "m2": ["none"], "m3": ["none"], "m4": ["job"], "m5": ["job"]}
    >>> ip.episodes_from_states(calendar, id="id", states="m[0-9]+")[["begin", "end", "state", "exit"]]
       begin  end state      exit
    0      1    2   job      none
    1      2    4  none       job
    2      4    5   job  censored
    """
    calendar = read_calendar(data, id, states, time, times, missing, time_format)
    names, levels = _state_names(calendar, labels)
    codes = np.append(pd.Index(levels).get_indexer(names), -1)[calendar.codes]
    changes = codes[:, 1:] != codes[:, :-1]
    person, first = np.nonzero(changes & (codes[:, 1:] >= 0))
    _, past = np.nonzero(changes & (codes[:, :-1] >= 0))
    if labels is None:
        _question(
            calendar.statuses,
            calendar.codes[person, past + 1],
            calendar.codes[person, first],
            calendar.missing,
        )
    following = codes[person, past + 1]
    last = np.where(following >= 0, past, past - 1)
    person, first, last, following = (values[last > first] for values in (person, first, last, following))
    added = _spans(calendar, person, first, last) | {
        "state": pd.Categorical.from_codes(codes[person, first + 1], levels),
        "exit": pd.Categorical.from_codes(following + 1, ["censored", *levels]),
        "left_censored": codes[person, first] < 0,
        "entry": calendar.labels.take((codes >= 0).argmax(axis=1)[person] - 1),
    }
    return calendar.table(person, first, added, "episodes_from_states")


def _spans(calendar: Calendar, person: Ints, first: Ints, last: Ints) -> dict[str, Any]:
    duration = calendar.times[last] - calendar.times[first]
    return {
        "order": np.arange(len(person)) - np.searchsorted(person, person) + 1,
        "begin": calendar.labels.take(first),
        "end": calendar.labels.take(last),
        "duration": duration.astype(np.int64) if calendar.labels.dtype.kind in "iu" else duration,
    }


def _state_names(calendar: Calendar, labels: Mapping[Any, str] | None) -> tuple[list[str], list[str]]:
    """Return the state of each status, and the states in order."""
    if labels is None:
        names = calendar.texts
        codes = [code_of(status) for status in calendar.statuses]
        keys = calendar.statuses if None in codes else codes
        levels = [name for _, name in sorted(zip(keys, names, strict=True))]
    elif not isinstance(labels, Mapping):
        raise InputError(f"labels must be a dict of names by status, such as {{1: 'job'}}, not {labels!r}.")
    elif unnamed := [
        status for status in calendar.statuses if status not in labels and code_of(status) not in labels
    ]:
        raise InputError(
            f"labels gives no name to the status {few(unnamed)}. Add it, or if it means no data, pass "
            f"{calendar.missing.remedy('states', unnamed)}."
        )
    else:
        names = [str(labels[status if status in labels else code_of(status)]) for status in calendar.statuses]
        levels = [name for name in dict.fromkeys(map(str, labels.values())) if name in names]
    if "censored" in levels:
        raise InputError(
            "A state cannot be named 'censored'. Pass missing=['censored'], or rename it in labels=."
        )
    return names, levels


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


def _wanted(statuses: list[Any], state: Any) -> Bools:
    wanted = [
        find_level(value, statuses) for value in (state if pd.api.types.is_list_like(state) else [state])
    ]
    absent = [value for value in wanted if pd.isna(value) or value not in statuses]
    if absent or not wanted:
        raise InputError(
            f"state={(absent or [state])[0]!r} is not among the calendar's statuses: {few(statuses)}."
            + suggest((absent or [""])[0], statuses)
        )
    return np.array([status in wanted for status in statuses])
