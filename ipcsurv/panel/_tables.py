"""The tables of a survey panel, in which a column that varies is lagged to the latest earlier interview."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._conditions import names_in
from ipcsurv.panel._date_codes import Written, is_pair, time_names
from ipcsurv.panel._fieldwork import Fieldwork, Options
from ipcsurv.panel._grid import Grid
from ipcsurv.panel._interviews import Schedule
from ipcsurv.panel._pieces import check_spells
from ipcsurv.panel._response import Participation
from ipcsurv.panel._split import Split, split_rows
from ipcsurv.panel._take import take
from ipcsurv.tables import Missing, column_name, key_index


@dataclass(frozen=True)
class Tables:
    """A grid and its fieldwork, with the columns sorted into the people's and those that are ``varying``.

    ``wave_name`` is a long file's own column of wave labels, which is repeated and never lagged.
    """

    grid: Grid
    fieldwork: Fieldwork
    written: Written
    unit: str | None
    context: Any
    wave_name: Any
    persons: pd.DataFrame
    varying: list[Any]

    @classmethod
    def of(cls, grid: Grid, fieldwork: Fieldwork, options: Options, written: Written, wave: Any) -> "Tables":
        """Decide which columns vary."""
        listed = options.fixed if pd.api.types.is_list_like(options.fixed) else [options.fixed]
        forced = [
            column_name(grid.records, name, "fixed")
            for name in listed
            if name is not None and name not in grid.persons.columns
        ]
        names = [name for name in grid.records.columns if name != wave]
        # A column of that name which defines the response says nothing that the new one does not.
        if options.responded is not None and "dropout" in names_in(options.responded, "responded"):
            names = [name for name in names if name != "dropout"]
        if taken := [name for name in ("wave", "dropout") if name in names or name in grid.persons.columns]:
            raise InputError(
                f"SurveyPanel adds columns named {few(taken)}, which the file has too. Rename yours."
            )
        seen, entry = fieldwork.participation.seen, fieldwork.participation.entry
        entry = np.where(seen.any(axis=1), entry, seen.shape[1] - 1)
        columns, varying = dict(grid.persons.items()), []
        for name in names:
            values, fixed = grid.baseline(name, entry)
            if fixed or name in forced:
                columns[name] = values
            else:
                varying.append(name)
        return cls(
            grid, fieldwork, written, options.unit, options.context, wave, pd.DataFrame(columns), varying
        )

    @property
    def participation(self) -> Participation:
        return self.fieldwork.participation

    @property
    def times(self) -> Floats:
        """The time of each interview: people by waves."""
        if self.fieldwork.times is None:
            raise InputError(
                f"The waves ({few(self.grid.labels)}) are not times. Give SurveyPanel a column of interview "
                "times, or a dict of times by wave, in time=."
            )
        return self.fieldwork.times

    @cached_property
    def schedule(self) -> Schedule:
        """The period that each wave covers for each person."""
        taking_part = self.participation
        return Schedule(
            np.where(taking_part.used, self.times, np.nan),
            self.grid.labels[1:],
            key_index(self.grid.ids),
            taking_part.periods(self.times, self.fieldwork.reopens),
            np.asarray((taking_part.used & ~np.pad(taking_part.due[:, 1:], ((0, 0), (0, 1)))).any(axis=1)),
        )

    def table(self, person: Ints, wave: Ints, own: dict[str, Any], known_at: Ints) -> pd.DataFrame:
        """Return the id, some new columns, and the rest as they were at the waves ``known_at``."""
        id = self.grid.identity.name
        columns = (
            {id: take(self.persons[id], person)} | own | self._columns(person, wave, known_at, [id, *own])
        )
        return pd.DataFrame(columns, copy=False)

    def _columns(self, person: Ints, wave: Ints, known_at: Ints, omit: list[Any]) -> dict[Any, Any]:
        columns: dict[Any, Any] = {}
        if self.wave_name is not None and self.wave_name not in omit:
            columns[self.wave_name] = self.grid.labels.take(wave)
        columns |= {name: take(values, person) for name, values in self.persons.items() if name not in omit}
        return columns | self.grid.at([name for name in self.varying if name not in omit], person, known_at)

    def waves(self) -> pd.DataFrame:
        """Return the dropout table."""
        person, wave = np.nonzero(self.participation.at_risk)
        own = {
            "wave": self.grid.labels.take(wave),
            "dropout": self.participation.lost[person, wave].astype(np.int64),
        }
        return self.table(person, wave, own, self.participation.previous[person, wave])

    def interviews(self) -> pd.DataFrame:
        """Return a row for each interview that is used."""
        person, wave = np.nonzero(self.participation.used)
        return self.table(person, wave, {"wave": self.grid.labels.take(wave)}, wave)

    def split(
        self, frame: pd.DataFrame, begin: Any, end: Any, event: Any, censored: Any, origin: Any, missing: Any
    ) -> Split:
        """Cut spells at the interviews, and add the panel's columns."""
        identity, written = self.grid.identity, self.written
        if missing is not None:
            written = replace(written, missing=Missing.of(missing, frame.columns))
        frame = frame.copy(deep=False)
        frame[identity.name] = identity.read(frame, "the spells")
        events = list(event) if pd.api.types.is_list_like(event) else [event]
        own = [
            name for spec in (begin, end) for name in time_names(frame, spec, "begin or end", "the spells")
        ]
        own += [*events, *(origin if is_pair(origin) else [origin])]
        # Spells made from a long file bring along the label and the values of the wave that they came from.
        replaced = [
            name for name in frame.columns if name in (*self.varying, self.wave_name) and name not in own
        ]
        given = written.missing.blank_frame(frame[replaced])
        frame = frame.drop(columns=replaced)
        if isinstance(origin, str) and origin not in frame.columns and origin in self.persons.columns:
            frame[origin] = take(
                self.persons[origin], self.schedule.rows_for(frame[identity.name], len(frame))
            ).array
        spells = check_spells(
            frame, begin, end, identity.name, event, censored, written, self.fieldwork.clock, self.schedule
        )
        self._question_replaced(given, spells.person)
        split = split_rows(spells, begin, end, identity.name, origin, self.unit)
        person, wave = spells.person[split.pieces.spell], split.pieces.wave + 1
        added = self._columns(
            person, wave, self.participation.previous[person, wave], list(split.rows.columns)
        )
        return replace(split, rows=_with_columns(split.rows, added))

    def with_current(self, split: Split, current: Any) -> pd.DataFrame:
        """Return the rows, with some columns as they were at the interview that closes each one's period."""
        listed = [] if current is None else list(current) if pd.api.types.is_list_like(current) else [current]
        names = [column_name(self.grid.records, name, "current", "the waves") for name in listed]
        if not names:
            return split.rows
        person = split.spells.person[split.pieces.spell]
        closing = self.grid.at(names, person, self.participation.closing[person, split.pieces.wave + 1])
        return _with_columns(split.rows, closing)

    def marked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Record the rule on analysis rows, so that a fit can tell if its dropout model follows another."""
        if self.participation.returned.any():
            rows.attrs["returners"] = self.participation.rule
        return rows

    def _question_replaced(self, given: pd.DataFrame, person: Ints) -> None:
        names = [name for name in given.columns if name != self.wave_name]
        at_entry = self.grid.at(names, person, self.participation.entry[person])
        lost = [name for name in names if not _same(given[name], at_entry[name])]
        if lost:
            warn(
                f"The spells have their own {few(lost)}, which varies in the panel, so the rows hold the "
                "panel's value at the latest earlier interview instead. To keep the spells' own, rename it."
            )


def _with_columns(rows: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    joined = pd.DataFrame(dict(rows.items()) | columns, copy=False)
    joined.attrs = rows.attrs
    return joined


def _same(one: pd.Series, other: pd.Series) -> bool:
    codes = pd.factorize(np.concatenate([one.to_numpy(dtype=object), other.to_numpy(dtype=object)]))[0]
    return np.array_equal(codes[: len(one)], codes[len(one) :])
