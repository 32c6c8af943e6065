"""Judging what rows are from the rows themselves: their people, their waves, and times that join up.

Users filter, merge and save rows, so no mark on a table can be trusted. Each judgement rests on all the rows
of a few hundred people, which keeps it cheap however long the table is.
"""

import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.tables import column_array, column_labels

_PERSON = re.compile(r"(.*[_. ])?(p|pub|case|person|subj|subject|spell|xwave)?id|pidp|person|subject", re.I)
_START = re.compile(r".*(start|begin|entry|enter).*|t_?[01]|time_?[01]|from", re.I)
_PAIRS = (("start", "stop"), ("tstart", "tstop"))
_GLANCE, _PEOPLE = 2_000, 300
#: The fewest rows that make a pattern, and the share of them that must follow it.
_ENOUGH, _NEARLY_ALL = 10, 0.9


def evidence_of_pieces(table: pd.DataFrame, frame: ModelFrame, id: Any, lengths_suffice: bool) -> str:
    """Say what shows that rows with no start time are pieces of spells, if anything does."""
    (response,) = frame.responses
    id = _person_column(table, id)
    some, person = _some_people(table, frame, id)
    if len(some) < 2:
        return ""
    time, ended, rows = response.stop[some], response.status[some] > 0, frame.rows[some]
    names = [name for name in column_labels(table) if isinstance(name, str)]
    for first, last in _PAIRS:
        if first in names and last in names:
            start, stop = _numbers(table, first, rows), _numbers(table, last, rows)
            if _join_up(start, stop, ended, person):
                suffice = lengths_suffice and np.allclose(time, stop - start)
                return "" if suffice else f"{first!r} takes up where the row before has its {last!r}"
    for name in filter(_START.fullmatch, names):
        if _join_up(_numbers(table, name, rows), time, ended, person):
            return f"{name!r} takes up where the row before stops"
    if _count_periods(time, ended, person):
        return "the times count off the periods, with an event only in the last"
    if person is not None and _rise_to_an_event(time, ended, person):
        return f"the rows of one {id or 'cluster'!r} have rising times, with an event only in the last"
    if person is not None and _repeat_an_event(time, ended, person):
        return f"the rows of one {id or 'cluster'!r} all repeat the same time and event"
    return ""


def joined_pieces(table: pd.DataFrame, frame: ModelFrame, id: Any) -> bool:
    """Say whether rows with no response are pieces of spells, as ``split`` makes them."""
    if not {"start", "stop"} <= set(column_labels(table)) or "to" in table:
        return False
    some, person = _some_people(table, frame, _person_column(table, id))
    start, stop = (_numbers(table, name, frame.rows[some]) for name in ("start", "stop"))
    return person is not None and _join_up(start, stop, np.zeros(len(some), dtype=bool), person)


def dated_at_interviews(table: pd.DataFrame, frame: ModelFrame, id: Any, wave: Any) -> bool:
    """Say whether moves come only where rows are cut anyway, and never between two interviews."""
    (response,) = frame.responses
    if "from" in table and "to" in table:
        # In a panel's own moves, a row may end in the state that it began in.
        before, after = (table[name].head(_GLANCE).astype(str).to_numpy() for name in ("from", "to"))
        if "wave" in table and (before == after).any() and np.mean(response.status > 0) > 0.5:
            return True
    some, person = _some_people(table, frame, _person_column(table, id))
    if response.start is None or person is None:
        return False
    order = np.lexsort((response.stop[some], person))
    some, person = some[order], person[order]
    start, stop, moved = response.start[some], response.stop[some], response.status[some] > 0
    goes_on = np.append((np.diff(person) == 0) & (start[1:] == stop[:-1]), False)
    wave = "wave" if wave is None else wave
    if wave in table and np.count_nonzero(moved & goes_on) >= _ENOUGH:
        waves = pd.factorize(table[wave].take(frame.rows[some]))[0]
        return bool((waves != np.roll(waves, -1))[moved & goes_on].mean() > _NEARLY_ALL)
    # A dated move cuts its row short. Rows that all last one unit are periods, and as exact as the clock.
    lengths, cut = stop - start, goes_on & ~moved
    moved = moved & goes_on if np.count_nonzero(moved & goes_on) >= _ENOUGH else moved
    if min(cut.sum(), moved.sum()) < 2 * _ENOUGH or (wave not in table and (lengths == 1).all()):
        return False
    return bool((lengths[moved] > 0.7 * np.median(lengths[cut])).mean() > _NEARLY_ALL)


def unheeded_ongoing(table: pd.DataFrame, frame: ModelFrame) -> int:
    """Count the rows that ``split(ongoing=)`` marked, unless the formula or the subset sets them apart."""
    if "ongoing" not in column_labels(table) or "ongoing" in frame.taken or table["ongoing"].ndim != 1:
        return 0
    marked = table["ongoing"].isin([1, True]).to_numpy(dtype=bool)
    used = marked[frame.rows]
    # A column of that name that is never true at an event marks the censored spells.
    if not frame.responses[0].status[used].any() or (used.all() and not marked.all()):
        return 0
    return int(used.sum())


def repeated_person(table: pd.DataFrame, frame: ModelFrame) -> Any:
    """Return the column that seems to name people, if some of them have several rows in the frame."""
    id = _person_column(table, None)
    return id if id is not None and len(_some_people(table, frame, id)[0]) else None


def _person_column(table: pd.DataFrame, id: Any) -> Any:
    if isinstance(id, str | int) and id in table:
        return id
    return _likeliest_person(tuple(column_labels(table)))


@lru_cache(maxsize=16)
def _likeliest_person(labels: tuple[Any, ...]) -> Any:
    names = [name for name in labels if isinstance(name, str) and _PERSON.fullmatch(name)]
    return min(names, key=len, default=None)


def _some_people(table: pd.DataFrame, frame: ModelFrame, id: Any) -> tuple[Ints, Ints | None]:
    """Return the places in the frame of some people's rows, person by person, and whose they are.

    With no column of people or clusters, they are the first rows as they come.
    """
    n = len(frame.rows)
    if id is None and frame.cluster is None:
        return np.arange(min(n, _GLANCE)), None
    plain = frame.cluster if id is None else column_array(table, column_labels(table).index(id))
    if type(plain) is np.ndarray and plain.dtype.kind in "iu" and (plain[1:] > plain[:-1]).all():
        return np.arange(0), None
    some = np.arange(n)
    ids, rows = (pd.Series(frame.cluster), some) if id is None else (table[id], frame.rows)
    if n > _GLANCE:
        chosen = ids.take(rows[:: n // _PEOPLE])
        some = np.flatnonzero(ids.isin(chosen).to_numpy()[rows])[: 10 * _GLANCE]
    person, people = pd.factorize(np.asarray(ids.array[rows[some]]), use_na_sentinel=False)
    if len(people) == len(some):
        return some[:0], None
    order = np.argsort(person, kind="stable")
    return some[order], person[order]


def _numbers(table: pd.DataFrame, name: str, rows: Ints) -> Floats:
    values = table[name]
    if values.dtype.kind not in "iuf":
        return np.full(len(rows), np.nan)
    return np.asarray(values.array[rows].to_numpy(dtype=float, na_value=np.nan))


def _join_up(start: Floats, stop: Floats, ended: Bools, person: Ints | None) -> bool:
    """Say whether rows begin where a censored row stops, more often than late entrants would."""
    if not (start > 0).any() or not (start < stop).all():
        return False
    if person is None:
        joins = np.count_nonzero(~ended[:-1] & (start[1:] == stop[:-1]) & (stop[:-1] > 0))
        return bool(joins >= max(3, 0.5 * np.count_nonzero(start > 0)))
    # Complex numbers pair a person with a time.
    joins = np.isin((person + 1j * start)[start > 0], (person + 1j * stop)[~ended]).sum()
    followed = np.count_nonzero(~ended & (stop < _latest(stop, person)))
    return bool(joins >= max(1, 0.5 * followed))


def _latest(time: Floats, person: Ints) -> Floats:
    """Return the latest time of each row's person. The rows come person by person."""
    return np.maximum.reduceat(time, np.flatnonzero(np.diff(person, prepend=-1)))[person]


def _count_periods(time: Floats, ended: Bools, person: Ints | None) -> bool:
    """Say whether each row either opens a spell or is the next period of an open one."""
    first = time.min()
    if np.count_nonzero(time == first) < 2:
        return False
    step = time[time > first].min(initial=np.inf) - first
    later = np.count_nonzero(time > first)
    # Short whole spells fall so by chance, but not for long.
    if np.count_nonzero(time > first + step) < 3 or later < _ENOUGH / 2:
        return False
    period, allowed = np.round((time - first) / step), (1 - _NEARLY_ALL) * later * (later > 3 * _ENOUGH)
    if not np.allclose(first + step * period, time):
        return False
    if person is None:
        return bool(later - np.count_nonzero(~ended[:-1] & (np.diff(period) == 1)) <= allowed)
    # In any order, as many rows must reach a period as the one before left open, or fewer. Among a great
    # many spells of one group that would hold by chance.
    _, keys = np.unique(np.append(person + 1j * period, person + 1j * (period + 1)), return_inverse=True)
    reached, opened = (
        np.bincount(k, w, keys.max() + 1)
        for k, w in zip(np.split(keys, 2), (period > 0, ~ended), strict=True)
    )
    return bool(
        np.maximum(reached - opened, 0).sum() <= allowed and len(time) - later <= 5 * (person[-1] + 1)
    )


def _repeat_an_event(time: Floats, ended: Bools, person: Ints) -> bool:
    """Say whether an event is copied to the person's next row, as when spells are merged with waves."""
    pairs = (np.diff(person) == 0) & ended[:-1]
    copied = ((np.diff(time) == 0) & ended[1:])[pairs]
    return bool(len(copied) >= 2 * _ENOUGH and copied.all() and np.ptp(time[ended]) > 0)


def _rise_to_an_event(time: Floats, ended: Bools, person: Ints) -> bool:
    """Say whether censored rows lead on to later times. Repeated spells end early as well as late."""
    same, rises = np.diff(person) == 0, np.diff(time) > 0
    after_open, after_event = rises[same & ~ended[:-1]], rises[same & ended[:-1]]
    # Rows that are merely sorted by time rise after an event too.
    in_order = len(after_open) >= 3 * _ENOUGH and after_open.mean() > _NEARLY_ALL
    if in_order and len(after_event) >= _ENOUGH and after_event.mean() < 0.7:
        return True
    earlier = time < _latest(time, person)
    last = np.count_nonzero(ended & ~earlier & (np.bincount(person, earlier)[person] > 0))
    return bool(last >= 2 * _ENOUGH and np.count_nonzero(ended & earlier) <= 0.02 * last)
