"""Reading the options that say who was interviewed and when, and checking what they give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, count, few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._conditions import carried_condition, condition, names_in, question_hidden_codes
from ipcsurv.panel._grid import Grid
from ipcsurv.panel._response import RULES, Participation, latest
from ipcsurv.panel._times import TimeCoding, is_pair
from ipcsurv.panel._wave_labels import calendar_years
from ipcsurv.tables import as_list, key_index, suspect_codes

# A cohort this large does not vanish at one wave by chance.
_COHORT = 30
# The share of deaths and other exits that may have been reported by mistake.
_MISREPORTED = 0.05


@dataclass(frozen=True)
class Options:
    """What ``SurveyPanel``, ``from_wide`` and ``from_files`` share."""

    time: Any
    responded: str | None
    out_of_scope: str | None
    not_fielded: str | None
    returners: str | None
    recall: Any
    last_wave: str | None
    unit: str | None
    fixed: Any
    context: Mapping[str, Any] | None

    def names(self) -> list[Any]:
        """Return the variables that the options mention."""
        given = {role: getattr(self, role) for role in ("responded", "out_of_scope", "not_fielded")}
        used = [name for role, text in given.items() if text is not None for name in names_in(text, role)]
        return [*used, *as_list(self.fixed)]

    def anchors(self) -> list[str]:
        """Return the variables whose columns show which waves a wide file has."""
        if isinstance(self.time, str) or is_pair(self.time):
            return as_list(self.time)
        return [] if self.responded is None else names_in(self.responded, "responded")

    def check(self) -> None:
        if self.returners is not None:
            check_option("returners", self.returners, RULES)
        if self.recall is not None and self.returners != "rejoin":
            raise InputError(
                "recall= is the period that a returner reports on, so it needs returners='rejoin'."
            )


@dataclass(frozen=True)
class Fieldwork:
    """Who took part, and the time of each interview: people by waves. Text labels give no times."""

    participation: Participation
    times: Floats | None
    clock: Clock
    reopens: Floats | None
    notes: list[str]
    rule_chosen: bool


def read_fieldwork(grid: Grid, options: Options, written: TimeCoding) -> Fieldwork:
    """Work out each person's interviews, and refuse or question those that cannot be right."""
    if len(grid.labels) < 2:
        raise InputError(f"A panel needs two or more waves, but the file has only {few(grid.labels)}.")
    times, clock = _times(grid, options.time, written)
    seen, notes = grid.cell >= 0, []
    for role in ("responded", "out_of_scope", "not_fielded", "last_wave"):
        question_hidden_codes(getattr(options, role), role, written.missing)
    if options.responded is not None:
        seen &= condition(grid, options.responded, "responded", options.context)
        if times is not None and (undated := seen & np.isnan(times)).any():
            warn(
                f"{count(undated.sum(), 'interview')} ({_pairs(grid, undated)}) have no time, and count as "
                "missed though responded= is true. To keep them, fill in the times."
            )
    if times is not None:
        seen &= ~np.isnan(times)
    skipped = _not_fielded(grid, seen, options)
    seen &= ~skipped
    outside = np.zeros_like(seen)
    if options.out_of_scope is not None:
        outside = condition(grid, options.out_of_scope, "out_of_scope", options.context)
        if (both := seen & outside).any():
            notes.append(f"out_of_scope is true at {count(both.sum(), 'interview')}, which are not used.")
        if not outside.any():
            warn(
                f"out_of_scope={options.out_of_scope!r} is never true, so everyone who leaves counts as "
                "lost. Check its values, or if no one leaves the population, leave it out."
            )
        seen &= ~outside
    if not seen.any():
        raise InputError("No one has an interview. Check time=, responded=, out_of_scope= and missing=.")
    due = _due(grid, options.last_wave, seen, options.context)
    seen &= due
    participation = Participation(seen, outside, due, skipped, options.returners or "drop")
    # Someone who is seen again was away for a while, and not_fielded= has said what to make of that.
    participation = replace(participation, outside=outside & ~(skipped & participation.seen_again))
    if times is not None:
        times = np.where(seen, times, np.nan)
        _check_times(grid, times, clock, written, is_pair(options.time) or isinstance(options.time, str))
    if clock.has_dates or options.unit is not None:
        clock.unit_length(options.unit or "day")
    _question_losses(grid, participation, options)
    _question_exits(grid, participation, options)
    _question_late_answers(grid, seen)
    reopens = None
    if options.returners == "rejoin" and times is not None:
        reopens = reopenings(grid, times, participation, clock, options.recall, options.unit)
    return Fieldwork(participation, times, clock, reopens, notes, options.returners is not None)


def _not_fielded(grid: Grid, seen: Bools, options: Options) -> Bools:
    """Mark the waves that were not fielded. People seldom have a row there, so earlier answers count."""
    text = options.not_fielded
    if text is None:
        return np.zeros_like(seen)
    by_own_row = condition(grid, text, "not_fielded", options.context)
    skipped = carried_condition(grid, text, "not_fielded", options.context, latest(seen & ~by_own_row))
    if not skipped.any():
        warn(
            f"not_fielded={text!r} is never true, so every wave without an interview counts as missed. Check "
            f"its values. The waves are {few(grid.labels)}."
        )
    elif options.anchors() and (both := seen & skipped).any():
        warn(
            f"not_fielded={text!r} is true at {count(both.sum(), 'interview')} ({_pairs(grid, both)}), which "
            "are not used. If those people were to be asked, correct the expression."
        )
    return skipped


def _pairs(grid: Grid, where: Bools) -> str:
    person, wave = np.nonzero(where)
    return f"id {key_index(grid.ids).tolist()[person[0]]!r} at wave {grid.labels.tolist()[wave[0]]!r}" + (
        ", ..." * (len(person) > 1)
    )


def _times(grid: Grid, time: Any, written: TimeCoding) -> tuple[Floats | None, Clock]:
    if time is not None and not isinstance(time, Mapping):
        if pd.api.types.is_list_like(time) and not all(isinstance(name, str) for name in time):
            raise InputError("time must name a column, or be a dict such as {1: 0, 2: 52} of times by wave.")
        values = written.column(grid.records, time, "time", "the data")
        clock = Clock.of(values)
        return grid.spread(clock.read(values, "time"), np.nan), clock
    if time is None:
        values = pd.Series(calendar_years(grid.labels), name="wave")
        if pd.api.types.infer_dtype(values) == "string":
            return None, Clock.of(values)
    else:
        lacking = [label for label in grid.labels.tolist() if pd.isna(time.get(label))]
        if lacking:
            raise InputError(f"time= gives no time for wave {few(lacking)}. Its keys are {few(time)}.")
        values = pd.Series([time[label] for label in grid.labels.tolist()], name="time")
    values = written.typed(values)
    if pd.api.types.infer_dtype(values) == "string":
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        values = dates if dates.notna().all() else values
    clock = Clock.of(values)
    return np.tile(clock.read(values, "time"), (len(grid.cell), 1)), clock


def _check_times(grid: Grid, times: Floats, clock: Clock, written: TimeCoding, in_file: bool) -> None:
    held = times[~np.isnan(times)]
    numbers = clock.kind == "numbers"
    steps = np.full(times.shape, np.nan)
    steps[:, 1:] = times[:, 1:] - np.fmax.accumulate(times, axis=1)[:, :-1]
    codes = suspect_codes(held) if numbers and in_file and not written.missing.has_none(clock.name) else []
    wrong = (steps < 0) | np.isinf(times)
    if wrong.any():
        person = np.flatnonzero(wrong.any(axis=1))
        wave = wrong[person[0]].argmax()
        steps_back = [np.fmax.reduce(times[person[0], :wave], initial=-np.inf), times[person[0], wave]]
        shown = "; the first goes from {} to {}".format(*(written.shown(time, clock) for time in steps_back))
        remedy = "Correct the times, or if the waves are in the wrong order, list them in waves=[...]."
        if codes:
            remedy = f"If {few(codes)} means no interview, pass {written.missing.remedy(clock.name, codes)}."
        raise InputError(
            f"The interviews of {count(len(person), 'person', 'people')} are out of order in {clock.name!r}: "
            f"{_pairs(grid, wrong)}{shown}. {remedy}"
        )
    if numbers:
        written.question({clock.name: held}, np.empty(0) if in_file else np.unique(held))
    if (steps == 0).any():
        warn(
            f"{count((steps == 0).sum(), 'interview')} ({_pairs(grid, steps == 0)}) have the same "
            f"{clock.name!r} as the one before, so they cover no time. Correct them if they are copies."
        )


def _due(grid: Grid, last_wave: Any, seen: Bools, context: Mapping[str, Any] | None) -> Bools:
    waves = np.arange(len(grid.labels))
    if last_wave is None:
        return np.ones_like(seen)
    values = grid.with_persons([last_wave]).get(last_wave) if pd.api.types.is_scalar(last_wave) else None
    if values is None or values.dtype.kind == "b":
        final = condition(grid, last_wave, "last_wave", context)
        last = np.where(final.any(axis=1), final.argmax(axis=1), waves[-1])
        # A file may go on reporting a death at every later wave.
        seen = seen & ~final
    else:
        position = grid.labels.get_indexer(key_index(values))
        if (
            grid.labels.dtype.kind in "iuf"
            and grid.labels.is_monotonic_increasing
            and values.dtype.kind in "iuf"
        ):
            position[values.to_numpy(float, na_value=np.nan) > grid.labels.max()] = waves[-1]
        unknown = (position < 0) & values.notna().to_numpy()
        if unknown.any():
            raise InputError(
                f"last_wave ({last_wave!r}) holds {few(key_index(values[unknown]).unique())}, which is not "
                f"among the waves ({few(grid.labels)}). Give the label of each person's last scheduled wave."
            )
        given = grid.spread(position, -1)
        last = given.max(axis=1)
        if (varies := (given >= 0) & (given != last[:, None])).any():
            raise InputError(
                f"last_wave ({last_wave!r}) changes within a person: {_pairs(grid, varies)}. Give each one "
                "value."
            )
        last = np.where(last < 0, waves[-1], last)
    due = waves <= last[:, None]
    if (late := seen & ~due).any():
        raise InputError(
            f"{count(late.sum(), 'interview')} ({_pairs(grid, late)}) come after the person's last_wave "
            f"({last_wave!r}). Correct it, or leave those interviews out."
        )
    return due


def _question_losses(grid: Grid, participation: Participation, options: Options) -> None:
    discarded = participation.seen & ~participation.used
    if options.returners is None and discarded.any():
        warn(
            f"{count(discarded.any(axis=1).sum(), 'person', 'people')} came back after a missed wave, and "
            f"their {count(discarded.sum(), 'later interview')} are discarded. Pass returners='bridge' if "
            "an interview covers all the time since the last one, 'rejoin' if it covers a fixed period, or "
            "'drop'."
        )
    if options.responded is None and not participation.lost.any() and grid.records.shape[1] > 2:
        blank = grid.spread(grid.records.isna().to_numpy().mean(axis=1) > 0.5, False) & participation.at_risk
        if blank.any() and not isinstance(options.time, str):
            warn(
                f"No one misses a wave, but {count(blank.sum(), 'row')} ({_pairs(grid, blank)}) are mostly "
                "empty. If those are missed interviews, say so with responded=, or name the interview's "
                "time in time=."
            )
    final = participation.at_risk & ~participation.seen_again
    for entry in np.unique(participation.entry):
        cohort = participation.entry == entry
        at_risk = participation.at_risk[cohort].sum(axis=0)
        vanished = np.flatnonzero((at_risk >= _COHORT) & (final[cohort].sum(axis=0) == at_risk))
        if len(vanished):
            first, wave = grid.labels[[entry, vanished[0]]].tolist()
            warn(
                f"All {at_risk[vanished[0]]:,} people left of those who entered at wave {first!r} are lost "
                f"at wave {wave!r}. If their time in the panel was up, name a column with each person's "
                "last scheduled wave in last_wave=."
            )
        unasked = (at_risk >= _COHORT) & ~(participation.seen & participation.at_risk)[cohort].any(axis=0)
        if not len(vanished) and unasked.any():
            first, wave = grid.labels[[entry, unasked.argmax()]].tolist()
            warn(
                f"No one who entered at wave {first!r} answers at wave {wave!r}. If they were not asked, say "
                "so with not_fielded=."
            )


def _question_exits(grid: Grid, participation: Participation, options: Options) -> None:
    """``out_of_scope`` is for those who leave for good. The summary counts a few who do not."""
    exits = participation.outside & participation.entered
    undone = exits & participation.seen_again
    if undone.any(axis=1).sum() > _MISREPORTED * exits.any(axis=1).sum():
        meaning = (
            "Their follow-up ends there" if participation.rule == "drop" else "That wave counts as a miss"
        )
        warn(
            f"{count(undone.any(axis=1).sum(), 'person', 'people')} ({_pairs(grid, undone)}) went out of "
            f"scope and gave an interview later. {meaning}. If they were not to be asked in that wave, also "
            f"pass not_fielded={options.out_of_scope!r}. If they missed it, narrow out_of_scope=."
        )


def _question_late_answers(grid: Grid, seen: Bools) -> None:
    """A column named after a wave is that wave's own if those who missed it have no answer."""
    late = {}
    for name, wave in grid.doubtful.items():
        values, answered = grid.persons[name], seen[:, wave]
        of_others = values[~answered].dropna()
        one_code = (
            len(of_others) > 2 and of_others.nunique() == 1 and not values[answered].isin(of_others[:1]).any()
        )
        if wave and not answered.all() and values.notna().any() and (of_others.empty or one_code):
            late[name] = grid.labels.tolist()[wave]
    if late:
        name, label = next(iter(late.items()))
        warn(
            f"The columns {few(late)} name a late wave, and only those interviewed then have an answer. They "
            "are kept as columns of the person, so they would be offered to earlier waves. To lag them, add "
            f"their pattern, or name each, as in names={{{name!r}: {{{label!r}: {name!r}}}}}. If they were "
            f"known from the start, pass fixed={list(late)[:5]!r}."
        )


def reopenings(
    grid: Grid, times: Floats, participation: Participation, clock: Clock, recall: Any, unit: str | None
) -> Floats:
    """Return when the period of each interview would open, were it a return."""
    if recall is not None:
        if clock.has_dates and hasattr(recall, "total_seconds"):
            return times - check_number("recall", recall.total_seconds() / 86_400)
        return times - check_number("recall", recall) * clock.unit_length(unit)
    medians = np.array([np.median(t[held]) if (held := ~np.isnan(t)).any() else np.nan for t in times.T])
    unknown = np.isnan(medians[:-1]) & (participation.seen & participation.entered)[:, 1:].any(axis=0)
    if unknown.any():
        raise InputError(
            f"No one was interviewed at wave {few(grid.labels[:-1][unknown])}, so it is not known when the "
            "next wave's period opens. Give its length in recall=."
        )
    return np.broadcast_to(np.append(np.nan, medians[:-1]), times.shape)
