"""Spells read from a table, and cut at the interviews on the calendar scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._date_codes import Written, time_names
from ipcsurv.panel._interviews import Schedule, is_table, read_schedule
from ipcsurv.panel._outcomes import Outcomes, label_text, read_outcomes
from ipcsurv.panel._sizes import check_cut
from ipcsurv.tables import (
    Missing,
    as_floats,
    as_frame,
    as_written,
    column_name,
    key_index,
    match_precision,
    require_complete,
    suspect_labels,
)

_MAX_SPELL_WAVES = 1_000_000_000
# A share of the length of follow-up. The estimators would merge the two ends of a shorter piece.
_ROUNDING = 1.5e-8


@dataclass(frozen=True)
class Spells:
    """Checked spells, and their table with its missing codes read.

    ``end`` is infinite while a spell is running, and so is ``begin`` for one that is left out. ``person`` is
    the spell's row of the schedule.
    """

    frame: pd.DataFrame
    begin: Floats
    end: Floats
    person: Ints
    outcomes: Outcomes
    schedule: Schedule
    clock: Clock
    written: Written


@dataclass(frozen=True)
class Pieces:
    """The part (lower, upper] of each spell in each wave. A ``final`` piece reaches the spell's own end."""

    spell: Ints
    wave: Ints
    lower: Floats
    upper: Floats
    final: Bools


def read_spells(
    frame: pd.DataFrame,
    *,
    begin: Any,
    end: Any,
    interviews: Any,
    id: Any,
    event: Any,
    censored: Any,
    waves: Any,
    missing: Any,
    time_format: str | None,
) -> Spells:
    """Check the arguments that ``split_spells`` and ``plot_timeline`` share."""
    others = as_frame(interviews, "interviews").columns if is_table(interviews) else []
    written = Written.of(Missing.of(missing, [*frame.columns, *others]), time_format, begin, end)
    clock = Clock.of(written.column(frame, begin, "begin", "the spells"))
    schedule = read_schedule(interviews, id, waves, clock, written)
    return check_spells(frame, begin, end, id, event, censored, written, clock, schedule)


def check_spells(
    frame: pd.DataFrame,
    begin: Any,
    end: Any,
    id: Any,
    event: Any,
    censored: Any,
    written: Written,
    clock: Clock,
    schedule: Schedule,
) -> Spells:
    """Read a table of spells on the clock of a schedule."""
    if not len(frame):
        raise InputError("The table of spells has no rows.")
    id = None if id is None else column_name(frame, id, "id", "the spells")
    ids = None if id is None else frame[id]
    if ids is not None:
        require_complete(ids, "id")
    begins, ends = (written.column(frame, *role, "the spells") for role in ((begin, "begin"), (end, "end")))
    first, last = clock.read(begins, "begin"), clock.read(ends, "end")
    unknown = _coded_beginnings(frame[time_names(frame, begin, "begin", "the spells")], begins, first)
    if event is None:
        _question_coded_ends(frame[time_names(frame, end, "end", "the spells")[0]], np.isnan(last) & ~unknown)
    frame = written.missing.blank_frame(frame, spare=[id])
    last = np.where(np.isnan(last) | unknown, np.inf, last)
    outcomes = read_outcomes(frame, event, censored, last == np.inf, unknown, written.missing)
    person = schedule.rows_for(ids, len(frame))
    first, last = _snapped(first, schedule.times, person), _snapped(last, schedule.times, person)
    _check_order(begins, ends, (last < first) | ((last == first) & outcomes.ended), written)
    if ids is not None:
        _question_copies(ids, first, last, ~unknown & (last > first))
    if clock.kind == "numbers":
        written.question({begins.name: first, ends.name: last}, np.unique(schedule.times))
    return Spells(frame, np.where(unknown, np.inf, first), last, person, outcomes, schedule, clock, written)


def _coded_beginnings(source: pd.DataFrame, begins: pd.Series, first: Floats) -> Bools:
    """A declared code says that there is no spell, or no date for it. A blank may be an accident."""
    coded = np.isnan(first) & source.notna().all(axis=1).to_numpy()
    blank = ~np.isfinite(first) & ~coded
    if blank.any():
        raise InputError(
            f"begin ({begins.name!r}) is missing or infinite in {at_rows(blank)}, so the "
            "duration of these spells is unknown. Fill it in, or leave them out."
        )
    if coded.any():
        warn(f"begin ({begins.name!r}) is a missing code in {at_rows(coded)}. These spells are left out.")
    return coded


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


def _check_order(begins: pd.Series, ends: pd.Series, wrong: Bools, written: Written) -> None:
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
    elif (begins[wrong].to_numpy() == ends[wrong].to_numpy()).all():
        remedy = "If the end is the last day or week spent in the spell, add one to every end."
    else:
        remedy = "Correct these spells, or leave them out."
    raise InputError(
        f"{ends.name!r} is not after {begins.name!r} in {at_rows(wrong)}: the first runs from "
        f"{begins.iloc[at]} to {ends.iloc[at]}. {remedy}"
    )


def cut(spells: Spells) -> Pieces:
    """Cut each spell into the waves that it overlaps, in the order of the spells and then of time."""
    opens, closes = spells.schedule.periods()
    begin, end, person = spells.begin, spells.end, spells.person
    if spells.schedule.ids is None:
        first = np.searchsorted(closes[0], begin, "right")
        sizes = np.where(end > begin, np.maximum(np.searchsorted(opens[0], end) - first, 0), 0)
        check_cut(sizes.sum(), spells.frame.shape[1])
        spell = np.repeat(np.arange(len(sizes)), sizes)
        wave = np.arange(len(spell)) + np.repeat(first - (np.cumsum(sizes) - sizes), sizes)
    else:
        remedy = "Cut the spells in parts and join them."
        check_size("The table of spells by waves", len(begin) * opens.shape[1], _MAX_SPELL_WAVES, remedy)
        overlaps = np.empty((len(begin), opens.shape[1]), dtype=bool)
        for wave_at, (opening, closing) in enumerate(zip(opens.T, closes.T, strict=True)):
            overlaps[:, wave_at] = np.maximum(begin, opening[person]) < np.minimum(end, closing[person])
        check_cut(int(np.count_nonzero(overlaps)), spells.frame.shape[1])
        spell, wave = np.nonzero(overlaps)
    end, closing = end[spell], closes[person[spell], wave]
    lower = np.maximum(begin[spell], opens[person[spell], wave])
    return Pieces(spell, wave, lower, np.minimum(end, closing), end <= closing)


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
