"""Reading and checking a table of spells, on the calendar of the interviews."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import MONTHS, Clock
from ipcsurv.panel._conditions import names_in
from ipcsurv.panel._endings import Outcomes, label_text, read_outcomes
from ipcsurv.panel._inexact_dates import (
    Inexact,
    fill_months,
    lengthened,
    ongoing_spells,
    question_later_starts,
)
from ipcsurv.panel._interviews import Schedule, is_table, read_schedule
from ipcsurv.panel._times import TimeCoding, is_pair, time_names
from ipcsurv.tables import (
    Missing,
    as_floats,
    as_frame,
    as_list,
    as_written,
    column_name,
    key_index,
    match_precision,
    require_complete,
    suspect_labels,
)

# A share of the length of follow-up. The estimators would merge the two ends of a shorter piece.
_ROUNDING = 1.5e-8


@dataclass(frozen=True)
class SpellColumns:
    """The arguments that say how to read a table of spells."""

    begin: Any
    end: Any
    event: Any = None
    censored: Any = None
    origin: Any = None
    inexact: Inexact = field(default_factory=Inexact)

    def times(self, frame: pd.DataFrame) -> list[Any]:
        """Return the columns of the beginning and the end."""
        specs = {"begin": self.begin, "end": self.end}
        return [name for role, spec in specs.items() for name in time_names(frame, spec, role, "the spells")]

    def names(self, frame: pd.DataFrame) -> list[Any]:
        """Return every column that the arguments may name."""
        ongoing = self.inexact.ongoing
        flags = names_in(ongoing, "ongoing") if isinstance(ongoing, str) else []
        return [*self.times(frame), *as_list(self.event), *as_list(self.origin), *flags]


@dataclass(frozen=True)
class Spells:
    """Checked spells, and their table with its missing codes read.

    ``end`` is infinite while a spell is running, and so is ``begin`` for one that is left out. ``person`` is
    the spell's row of the schedule. An ``ongoing`` spell begins at entry, and ``notes`` count the dates
    that were filled in or moved.
    """

    frame: pd.DataFrame
    begin: Floats
    end: Floats
    person: Ints
    outcomes: Outcomes
    schedule: Schedule
    clock: Clock
    written: TimeCoding
    ongoing: Bools | None
    notes: list[str]


def read_spells(
    frame: pd.DataFrame,
    columns: SpellColumns,
    *,
    interviews: Any,
    id: Any,
    waves: Any,
    missing: Any,
    time_format: str | None,
) -> Spells:
    """Check the arguments that ``split_spells`` and ``plot_timeline`` share."""
    others = as_frame(interviews, "interviews").columns if is_table(interviews) else []
    written = TimeCoding.of(
        Missing.of(missing, [*frame.columns, *others]), time_format, columns.begin, columns.end
    )
    clock = written.clock(frame, columns.begin)
    if frame[columns.times(frame)[0]].isna().all():
        clock = written.clock(frame, columns.end)
    return check_spells(
        frame, columns, id, written, clock, read_schedule(interviews, id, waves, clock, written)
    )


def check_spells(
    frame: pd.DataFrame, columns: SpellColumns, id: Any, written: TimeCoding, clock: Clock, schedule: Schedule
) -> Spells:
    """Read a table of spells on the clock of a schedule."""
    if not len(frame):
        raise InputError("The table of spells has no rows.")
    id = None if id is None else column_name(frame, id, "id", "the spells")
    ids = None if id is None else frame[id]
    if ids is not None:
        require_complete(ids, "id")
    person = schedule.rows_for(ids, len(frame))
    begin = columns.begin
    end = columns.end
    inexact = columns.inexact
    ongoing = ongoing_spells(frame, begin, end, written, inexact.ongoing) if inexact.ongoing else None
    notes: list[str] = []
    if inexact.unknown_month is not None:
        leaves = (
            np.fmax.reduce(schedule.times, axis=1)[person]
            if clock.kind == MONTHS
            else np.full(len(frame), np.nan)
        )
        specs = {"begin": begin, "end": end, "origin": columns.origin}
        frame, notes = fill_months(frame, specs, written, inexact, _people(ids, len(frame)), leaves)
    begin_columns = frame[time_names(frame, begin, "begin", "the spells")]
    if ongoing is not None and is_pair(begin):
        # An ongoing spell needs no beginning, so it may lack half of one.
        partial = ongoing & written.missing.blank_frame(begin_columns).isna().any(axis=1).to_numpy()
        begin_columns = begin_columns.mask(np.column_stack([partial, partial]))
    begins = written.column(begin_columns, begin, "begin", "the spells")
    ends = written.column(frame, end, "end", "the spells")
    first, last = clock.read(begins, "begin"), clock.read(ends, "end")
    if ongoing is not None:
        first = _from_entry(first, last, ongoing, ids, np.fmin.reduce(schedule.times, axis=1)[person])
    unknown = _coded_beginnings(begin_columns, begins, first, ongoing)
    if columns.event is None:
        _question_coded_ends(frame[time_names(frame, end, "end", "the spells")[0]], np.isnan(last) & ~unknown)
    frame = written.missing.blank_frame(frame, spare=[id])
    last = np.where(np.isnan(last) | unknown, np.inf, last)
    outcomes = read_outcomes(frame, columns.event, columns.censored, last == np.inf, unknown, written.missing)
    first, last = _snapped(first, schedule.times, person), _snapped(last, schedule.times, person)
    if inexact.same_period is not None and (brief := (last == first) & outcomes.ended).any():
        history = None if columns.origin is None or ids is None else _people(ids, len(frame))
        first, last = lengthened(first, last, brief, inexact.same_period, history)
        notes.append(
            f"{count(brief.sum(), 'spell')} began and ended in one period, and took {inexact.same_period:g} "
            "of it"
        )
    _check_order(begins, ends, first, last, outcomes.ended, written, clock)
    if ids is not None:
        _question_copies(ids, first, last, ~unknown & (last > first))
    if clock.kind == "numbers":
        written.question({begins.name: first, ends.name: last}, np.unique(schedule.times))
    first = np.where(unknown, np.inf, first)
    return Spells(frame, first, last, person, outcomes, schedule, clock, written, ongoing, notes)


def _people(ids: pd.Series | None, n: int) -> Ints:
    return np.arange(n) if ids is None else pd.factorize(key_index(ids))[0]


def _from_entry(first: Floats, last: Floats, ongoing: Bools, ids: pd.Series | None, entry: Floats) -> Floats:
    """Start the clock of an ongoing spell when it is first seen. One that was over by then has no start."""
    last = np.where(np.isnan(last), np.inf, last)
    if ids is not None:
        question_later_starts(ids, ongoing & np.isnan(first), last, entry)
    if (over := ongoing & ~(last > entry)).any():
        warn(
            f"The ongoing spells in {at_rows(over)} were not running after a first interview, and are left "
            "out."
        )
    return np.where(ongoing, np.where(over, np.nan, np.fmax(first, entry)), first)


def _coded_beginnings(source: pd.DataFrame, begins: pd.Series, first: Floats, ongoing: Bools | None) -> Bools:
    """A declared code says that there is no spell, or no date for it. A blank may be an accident."""
    coded = np.isnan(first) & source.notna().all(axis=1).to_numpy()
    over = np.zeros_like(coded) if ongoing is None else ongoing & np.isnan(first)
    coded &= ~over
    blank = ~np.isfinite(first) & ~coded & ~over
    if blank.any():
        raise InputError(
            f"begin ({begins.name!r}) is missing or infinite in {at_rows(blank)}, so the "
            "duration of these spells is unknown. Fill it in, or leave them out. If they were running at "
            "the first interview, pass ongoing=True."
        )
    if coded.any():
        warn(f"begin ({begins.name!r}) is a missing code in {at_rows(coded)}. These spells are left out.")
    return coded | over


def _question_coded_ends(source: pd.Series, running: Bools) -> None:
    """An agency has one code for "not yet", and others for an ending whose date it could not get."""
    found = as_written(source)[running].value_counts()
    found = found[found > 0]
    if len(found) > 1:
        texts = label_text(found.index.to_series())
        codes = ", ".join(f"{text} in {count(n, 'row')}" for text, n in zip(texts, found, strict=True))
        warn(
            f"end ({source.name!r}) holds several codes ({codes}), and all count as still running. If one "
            "means that the spell ended at an unknown time, leave those spells out. If not, give them one "
            "code."
        )


def _question_copies(ids: pd.Series, first: Floats, last: Floats, used: Bools) -> None:
    """A long file may repeat a spell at every wave, which would weight people by their interviews."""
    person, people = pd.factorize(key_index(ids))
    if len(people) == len(ids):
        return
    copies = pd.DataFrame({"id": person, "begin": first, "end": last}).duplicated().to_numpy() & used
    if copies.any():
        warn(
            f"The spells in {at_rows(copies)} repeat an earlier one's {ids.name!r}, beginning and end, and "
            "each is counted. Unless they are distinct spells, keep one of each with drop_duplicates."
        )


def _check_order(
    begins: pd.Series,
    ends: pd.Series,
    first: Floats,
    last: Floats,
    ended: Bools,
    written: TimeCoding,
    clock: Clock,
) -> None:
    wrong = (last < first) | ((last == first) & ended)
    if not wrong.any():
        return
    faults = {}
    for values in (ends, begins):
        if values.dtype.kind in "iuf":
            found = np.unique(as_floats(values, "A time")[wrong])
            faults[values.name] = [int(code) for code in suspect_labels([0.0, *found])]
    name = next((name for name, codes in faults.items() if codes), None)
    at = np.flatnonzero(wrong)[0]
    if name is not None and not written.missing.has_none(name):
        meaning = "that the spell had not ended" if name == ends.name else "that there is no such spell"
        remedy = f"If {few(faults[name])} means {meaning}, pass {written.missing.remedy(name, faults[name])}."
    elif (first == last)[wrong].all():
        remedy = (
            "If the end is the last day or week spent in the spell, add one to every end. If these spells "
            "began and ended within one period, give them a share of it, as in same_period=0.5."
        )
    else:
        remedy = "Correct these spells, or leave them out."
    raise InputError(
        f"{ends.name!r} is not after {begins.name!r} in {at_rows(wrong)}: the first runs from "
        f"{written.shown(first[at], clock)} to {written.shown(last[at], clock)}. {remedy}"
    )


def _snapped(values: Floats, times: Floats, person: Ints) -> Floats:
    """Move onto an interview any time that equals it up to rounding, as 0.1 + 0.2 does 0.3."""
    held = ~np.isnan(times)
    if not held.any():
        return values
    values = match_precision(values, times[held])
    tolerance = _ROUNDING * np.ptp(times[held])
    if len(times) == 1:
        listed = times[held]
        candidates = [listed[np.minimum(np.searchsorted(listed, values - tolerance), len(listed) - 1)]]
    for nearest in candidates if len(times) == 1 else (interview[person] for interview in times.T):
        values = np.where(np.abs(nearest - values) <= tolerance, nearest, values)
    return values
