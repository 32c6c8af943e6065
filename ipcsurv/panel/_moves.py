"""A row for each pair of interviews that show a state, and for the death or the tracing that follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Scope, as_factor, as_numbers, level_label, name_node, parse_expression
from ipcsurv.panel._conditions import condition, names_in, question_hidden_codes
from ipcsurv.panel._tables import Tables
from ipcsurv.panel._take import take
from ipcsurv.tables import as_floats, column_name, key_index, suspect_codes, suspect_labels

DEAD, ALIVE = "dead", "alive"
_ADDED = ("start", "stop", "from", "to", "death_dated")
_MAX_LABELS = 50
# No register traces people for this many times the length of their panel.
_FAR = 10
_EXPECTILE_STEPS = 20


def state_moves(
    tables: Tables, state: Any, clock: Any, died: Any, death_time: Any, traced_until: Any
) -> pd.DataFrame:
    """Carry out ``SurveyPanel.moves``."""
    if taken := [name for name in _ADDED if name in tables.persons.columns or name in tables.varying]:
        raise InputError(f"moves adds columns named {few(taken)}, which the file has too. Rename yours.")
    codes, names = _read_states(tables, state)
    reported = _reported_deaths(tables, died, codes, names)
    mortal = died is not None or death_time is not None or DEAD in names
    if traced_until is not None and not mortal:
        raise InputError("traced_until says how far deaths are known, so it needs died= or death_time=.")
    used = tables.participation.used & ~np.logical_or.accumulate(reported, axis=1)
    timing = _Timing(tables, clock, used)
    person, wave = np.nonzero(used & (codes >= 0) & ~np.isnan(timing.values))
    if not len(person):
        raise InputError(f"No interview shows a state in {state!r}. Check it, and missing=.")

    final = np.append(person[1:] != person[:-1], True)
    start, origin = timing.values[person, wave], codes[person, wave]
    stop, target, closing = np.roll(start, -1), np.roll(origin, -1), np.roll(wave, -1)
    kept, dated, share_lost = ~final, np.zeros(len(person), dtype=bool), 0.0
    if mortal:
        names = [*map(level_label, names), *[DEAD] * (DEAD not in names), ALIVE]
        ends = _endings(timing, person[final], wave[final], reported, death_time, traced_until)
        stop[final] = ends.stop
        closing[final] = ends.wave
        dated[final] = ends.dated
        share_lost = ends.share_lost
        target[final] = np.where(ends.dead, names.index(DEAD), len(names) - 1)
        kept[final] = ends.stop > start[final]
    own = {
        "wave": _wave_labels(tables.grid.labels, closing[kept]),
        "start": start[kept],
        "stop": stop[kept],
        "from": pd.Categorical.from_codes(origin[kept], names).remove_unused_categories(),
        "to": pd.Categorical.from_codes(target[kept], names),
    }
    own |= {"death_dated": dated[kept]} if mortal else {}
    rows = tables.table(person[kept], np.where(closing < 0, wave, closing)[kept], own, wave[kept])
    rows.attrs |= {"share_lost": share_lost, "clock": "Time" if clock is None else clock}
    return tables.marked(rows)


def _wave_labels(labels: pd.Index, waves: Ints) -> pd.Series:
    values = pd.Series(labels)
    return take(
        values.convert_dtypes() if values.dtype.kind in "iu" and waves.min(initial=0) < 0 else values, waves
    )


def _read_states(tables: Tables, state: Any) -> tuple[Ints, list[Any]]:
    """Return each person's state at each wave, or -1, and the states."""
    grid = tables.grid
    if isinstance(state, Mapping):
        codes, names = _defined_states(tables, state), list(state)
    else:
        table = grid.with_persons([state] if isinstance(state, str) else [])
        name = column_name(table, state, "state")
        factor = as_factor(Scope(table, None).value(name_node(str(name)))).compact()
        codes, names = grid.spread(factor.codes.astype(np.intp), -1), factor.levels.tolist()
        if len(names) > _MAX_LABELS:
            raise InputError(
                f"{name!r} has {len(names):,} values, too many to be states. Define a few, as in "
                f"state={{'low': '{name} < 3', 'high': '{name} >= 3'}}."
            )
        held = [names[code] for code in np.unique(codes[tables.participation.used & (codes >= 0)])]
        if (doubtful := suspect_labels(held)) and not tables.written.missing.has_none(name):
            warn(
                f"{name!r} holds {few(doubtful)}, which is read as a state. If it means no answer, give "
                f"SurveyPanel {tables.written.missing.remedy(name, doubtful)}. If not, give it an empty list "
                f"of codes for {name!r}."
            )
    if ALIVE in names:
        raise InputError(
            f"{ALIVE!r} cannot be a state, since it marks the end of a row in some living state that is not "
            "known. Rename it, or if that is what it means, make it a missing value."
        )
    return codes, names


def _defined_states(tables: Tables, state: Mapping[Any, str]) -> Ints:
    if len(state) < 1:
        raise InputError("state must name a column, or give an R expression for each state.")
    grid, used = tables.grid, tables.participation.used
    answered = np.array([_answered(tables, text) for text in state.values()])
    holds, fails = (
        np.array([condition(grid, text, "state", tables.context, value) for text in state.values()])
        & answered
        for value in (True, False)
    )
    if (several := used & (holds.sum(axis=0) > 1)).any():
        both = [name for name, own in zip(state, holds, strict=True) if own[several][0]]
        raise InputError(
            f"At {count(several.sum(), 'interview')}, more than one state is true, such as {few(both)}. "
            "Write the expressions so that they exclude each other."
        )
    if never := [name for name, own in zip(state, holds, strict=True) if not own.any()]:
        raise InputError(f"The state {never[0]!r} is never true. Check the values in {state[never[0]]!r}.")
    if (none := used & fails.all(axis=0)).any():
        warn(
            f"At {count(none.sum(), 'interview')} there is an answer that belongs to none of the states, so "
            "the state is taken as unknown. Add it to a state, or if it means no answer, to missing=."
        )
    return np.where(holds.any(axis=0), holds.argmax(axis=0), -1)


def _answered(tables: Tables, text: str) -> Bools:
    """Mark where an expression has something to go on. R's ``%in%`` is false of a missing value."""
    table = tables.grid.with_persons(names := names_in(text, "state"))
    known = table[[name for name in names if name in table]].notna().any(axis=1).to_numpy()
    return tables.grid.spread(known | ("is.na" in text), False)


def _reported_deaths(tables: Tables, died: Any, codes: Ints, names: list[Any]) -> Bools:
    """Mark the waves that learn of a death."""
    reported, taking_part = codes == (names.index(DEAD) if DEAD in names else -2), tables.participation
    living = taking_part.seen & (codes >= 0) & ~reported
    if died is not None:
        question_hidden_codes(died, "died", tables.written.missing)
        reported |= condition(tables.grid, died, "died", tables.context)
        if not reported.any():
            warn(f"died={died!r} is never true, so no one is taken to have died. Check its values.")
    # The wave that learns of a death may repeat the last state, but a first interview is the person's own.
    after = np.logical_or.accumulate(reported, axis=1) & (~reported | ~taking_part.entered)
    if (risen := (after & living).any(axis=1)).any():
        raise InputError(
            f"{_people(tables, np.flatnonzero(risen))} are interviewed after they are said to have died. "
            "died= must be true only from the wave that learns of the death. If the file has just the time "
            "of death, give death_time= alone."
        )
    return reported


def _people(tables: Tables, person: Ints) -> str:
    return f"{count(len(person), 'person', 'people')} ({few(key_index(tables.grid.ids)[person])})"


class _Timing:
    """The clock, as people by waves. ``name`` is None for the panel's own time.

    ``recorded`` is what the file has at any wave, and ``values`` is complete at the interviews ``used``.
    ``schedule`` is the usual clock at each wave, but for a constant that is each person's own. ``delays`` say
    how much later than usual each interview came, and ``leeway`` how much sooner the earliest did.
    """

    def __init__(self, tables: Tables, name: str | None, used: Bools) -> None:
        self.tables, self.name, self.used = tables, name, used
        if name is not None:
            self.recorded = _numbers(tables, name, "clock")
        else:
            column, times = tables.fieldwork.clock.name, tables.times
            if column in tables.grid.records.columns:
                times = np.where(np.isnan(times), _panel_times(tables, column, "time"), times)
            self.recorded = _elapsed(tables, times)
        gaps = pd.DataFrame(np.where(used, self.recorded, np.nan)).diff(axis=1)
        usual = gaps.median().to_numpy()
        if not (usual > 0).any():
            raise InputError(
                f"clock={name or 'time'!r} does not advance from one interview to the next. Give a column "
                "that does, or an expression such as 'year - birth_year'."
            )
        usual = np.where(usual > 0, usual, np.median(usual[usual > 0]))
        self.schedule, self.delays = np.cumsum(usual), gaps.where(gaps > 0) - usual
        self.leeway = np.nan_to_num(-self.delays.min().to_numpy())
        self.values = self._completed()

    @cached_property
    def pace(self) -> float:
        """The clock's advance for one unit of the panel's time."""
        steps = np.diff(np.where(self.used, self.recorded, np.nan)), np.diff(self.tables.times)
        known = ~np.isnan(steps[0] + steps[1])
        pace = steps[0][known].sum() / steps[1][known].sum()
        return 1.0 if abs(pace - 1) < 0.02 else float(pace)

    def _completed(self) -> Floats:
        """Return the clock, worked out from the time between interviews where it is missing or goes back."""
        values = np.where(self.used, self.recorded, np.nan)
        usual = np.broadcast_to(self.schedule, values.shape)
        if self.name is not None and self.tables.fieldwork.times is not None:
            usual = np.where(self.used, self.pace * self.tables.times, np.nan)
        offsets = pd.DataFrame(values - usual).ffill(axis=1).bfill(axis=1).to_numpy()
        values = np.where(self.used & np.isnan(values), usual + offsets, values)
        stuck = (values[:, 1:] <= np.fmax.accumulate(values, axis=1)[:, :-1]).any(axis=1)
        if stuck.any():
            values[stuck] = usual[stuck] + np.nanmedian((values - usual)[stuck], axis=1)[:, None]
            warn(
                f"{self.name or 'The time'!r} fails to advance between two interviews for "
                f"{_people(self.tables, np.flatnonzero(stuck))}, so theirs is worked out from its middle "
                "value and the time between interviews. A clock made from one date of birth, such as "
                "'year - birth_year' with fixed='birth_year', avoids that."
            )
        if (unknown := (self.used & np.isnan(values)).any(axis=1)).any():
            warn(
                f"{self.name!r} is missing at every interview of "
                f"{_people(self.tables, np.flatnonzero(unknown))}, who get no rows. To keep them, fill it in."
            )
        return np.where(self.used, values, np.nan)

    def of_people(self, column: Any, role: str) -> Floats:
        """Return each person's latest value of a column on the clock."""
        tables = self.tables
        if self.name is not None:
            return np.fmax.reduce(_numbers(tables, column, role), axis=1)
        return np.fmax.reduce(_elapsed(tables, _panel_times(tables, column, role)), axis=1)

    def at_time(self, time: Any, person: Ints, wave: Ints) -> Floats:
        """Return the clock at one time of the panel's, counting from these interviews."""
        tables = self.tables
        moment = tables.fieldwork.clock.read_list(
            tables.written.listed([time], "traced_until"), "traced_until"
        )
        first, last = np.nanmin(tables.times), np.nanmax(tables.times)
        if not first < moment[0] < last + _FAR * (last - first):
            raise InputError(
                f"traced_until={time!r} lies far from the times of the interviews. One value is read on the "
                "panel's own time. For a time on the clock, such as each person's age then, name a column."
            )
        if self.name is None:
            return _elapsed(tables, moment).repeat(len(person))
        return self.values[person, wave] + self.pace * (moment - tables.times[person, wave])


def _numbers(tables: Tables, text: Any, role: str) -> Floats:
    """Return a column, or an R expression, as people by waves."""
    grid, missing = tables.grid, tables.written.missing
    is_column = isinstance(text, str) and (text in grid.records.columns or text in grid.persons.columns)
    names = [text] if is_column else names_in(text, role)
    table, (person, wave) = grid.with_persons(names), np.nonzero(grid.cell >= 0)
    owner = np.zeros(len(table), dtype=np.intp)
    owner[grid.cell[person, wave]] = person
    # The people's own columns are as the panel settled them, which matters to those in fixed=.
    table = table.assign(
        **{name: take(tables.persons[name], owner) for name in names if name in tables.persons}
    )
    for name in (name for name in names if name in table and table[name].dtype.kind in "iuf"):
        if not missing.has_none(name) and (codes := suspect_codes(as_floats(table[name], role))):
            warn(
                f"{name!r} holds {few(codes)}, which {role}= takes as a time. If it means no answer, give "
                f"SurveyPanel {missing.remedy(name, codes)}."
            )
    if is_column:
        return grid.spread(as_floats(table[text], role), np.nan)
    return grid.spread(
        as_numbers(Scope(table, tables.context).variable(parse_expression(text)), role), np.nan
    )


def _panel_times(tables: Tables, column: Any, role: str) -> Floats:
    """Return a column that is written as the interviews' times are, as people by waves."""
    table = tables.grid.with_persons([column] if isinstance(column, str) else column)
    values = tables.written.column(table, column, role, "the data")
    return tables.grid.spread(tables.fieldwork.clock.read(values, role), np.nan)


def _elapsed(tables: Tables, times: Floats) -> Floats:
    """Leave numbers as they are, and count dates from the panel's first interview."""
    clock = tables.fieldwork.clock
    if clock.kind == "numbers":
        return times
    return (times - np.nanmin(tables.times)) / clock.unit_length(tables.unit)


@dataclass(frozen=True)
class _Endings:
    """What is known of people after their last interview. ``wave`` is -1 if no wave learnt it."""

    stop: Floats
    wave: Ints
    dead: Bools
    dated: Bools
    share_lost: float


def _endings(
    timing: _Timing, person: Ints, shown: Ints, reported: Bools, death_time: Any, traced_until: Any
) -> _Endings:
    """``shown`` is the last wave that showed each one's state."""
    tables, used, n_waves = timing.tables, timing.used[person], reported.shape[1]
    last = n_waves - 1 - used[:, ::-1].argmax(axis=1)
    seen_at, later = timing.values[person, last], np.arange(n_waves) > last[:, None]
    due = later & tables.participation.asked[person]
    usual = seen_at[:, None] + timing.schedule - timing.schedule[last, None]
    traced, death = np.full((2, len(person)), np.nan)
    if death_time is not None:
        death = _after(timing, timing.of_people(death_time, "death_time")[person], person, seen_at)
    if isinstance(traced_until, str) and not traced_until[:1].isdigit():
        traced = timing.of_people(traced_until, "traced_until")[person]
        _check_near(timing, traced, "traced_until", person, seen_at)
    elif traced_until is not None:
        traced = timing.at_time(traced_until, person, last)

    # Someone who was dead by a wave was not lost at it, however late the news came.
    told, overdue = reported[person] & later, np.where(due, death[:, None] - usual, np.nan)
    sure = overdue <= -timing.leeway
    if not reported.any():
        told = _dead_by(timing, person, last, overdue, sure)
    known = told | sure
    wave = np.where(known.any(axis=1), known.argmax(axis=1), -1)
    dated = ~np.isnan(death)
    own = timing.recorded[person, wave]
    stop = np.where(dated, death, np.where(own > seen_at, own, usual[np.arange(len(person)), wave]))
    # After the tracing ends, a death counts only if survival would have been seen too.
    followed = due.any(axis=1) & (wave == due.argmax(axis=1))
    dead = np.where(
        np.isnan(traced), wave >= 0, followed | (dated & (death <= traced)) | ((wave >= 0) & ~dated)
    )
    # An interview with no state shows someone alive. It closes their row only if none was due after it.
    closes = (last > shown) & ~due.any(axis=1)
    lost = ~dead & (due & tables.participation.lost[person]).any(axis=1)
    return _Endings(
        stop=np.where(dead, stop, np.fmax(traced, seen_at)),
        wave=np.where(dead, wave, np.where(closes, last, -1)),
        dead=dead,
        dated=dead & dated,
        share_lost=float(lost.mean()),
    )


def _dead_by(timing: _Timing, person: Ints, last: Ints, overdue: Floats, sure: Bools) -> Bools:
    """Judge which waves came too late for people who died ``overdue`` after the usual time of interview.

    The panel knows, if it puts the dead out of scope. If not, a cut-off misses some who died before a late
    interview, and takes in some who missed an early one and died after. The two errors cancel at an expectile
    of the interviews' delays, with the early ones weighted by the chance of a miss.
    """
    taking_part, delays = timing.tables.participation, timing.delays.to_numpy()
    gone = taking_part.gone[person]
    if sure.any() and gone[sure].mean() > 0.5:
        return gone & (overdue <= np.nan_to_num(timing.delays.max().to_numpy()))
    cut = np.zeros(delays.shape[1])
    for wave in np.flatnonzero(~np.isnan(delays).all(axis=0)):
        own = delays[~np.isnan(delays[:, wave]), wave]
        missed = (last == wave - 1) & taking_part.asked[person, wave] & ~(overdue[:, wave] <= own.max())
        n_missed = (
            missed.sum() + (timing.used[:, wave - 1] & ~timing.used[:, wave])[person][last > wave].sum()
        )
        share = n_missed / (n_missed + len(own))
        cut[wave] = own.min() - 1
        for _ in range(_EXPECTILE_STEPS):
            cut[wave] = np.average(own, weights=np.where(own >= cut[wave], 1, max(share, 1e-6)))
    return overdue <= cut


def _after(timing: _Timing, death: Floats, person: Ints, seen_at: Floats) -> Floats:
    """Check that deaths follow the last interview. Whole ages can tie with it."""
    _check_near(timing, death, "death_time", person, seen_at)
    whole = bool(np.all(np.nan_to_num(death) % 1 == 0))
    if (early := death < (np.floor(seen_at) if whole else seen_at)).any():
        raise InputError(
            f"death_time is before the last interview for {_people(timing.tables, person[early])}: the first "
            f"has {death[early][0]:g}, after an interview at {seen_at[early][0]:g}. Give it on the same "
            "clock, and declare any code for no date in missing=."
        )
    if not (tied := death <= seen_at).any():
        return death
    gap = float(np.diff(timing.schedule).min())
    wait = min(0.5, gap / 2) if whole else gap / 1000
    if whole:
        warn(
            f"death_time equals the time of the last interview for {_people(timing.tables, person[tied])}. "
            f"These deaths are put {wait:g} later. Finer times would avoid that."
        )
    return np.where(tied, seen_at + wait, death)


def _check_near(timing: _Timing, values: Floats, role: str, person: Ints, seen_at: Floats) -> None:
    reach = _FAR * (timing.schedule[-1] - timing.schedule[0]) + np.nanmax(seen_at) - np.nanmin(seen_at)
    if (far := np.abs(values - seen_at) > reach).any():
        raise InputError(
            f"{role} lies far from the interviews for {_people(timing.tables, person[far])}: the first has "
            f"{values[far][0]:g}, and was last seen at {seen_at[far][0]:g}. Give it on the same clock, and "
            "declare any code for no date in missing=."
        )
