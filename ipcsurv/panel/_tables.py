"""The tables of a survey panel, in which a column that varies is lagged to the latest earlier interview."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import LazyTable
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import MONTHS, Clock, in_months
from ipcsurv.panel._conditions import names_in
from ipcsurv.panel._fieldwork import Fieldwork, Options
from ipcsurv.panel._grid import Grid
from ipcsurv.panel._interviews import Schedule
from ipcsurv.panel._response import Participation, latest
from ipcsurv.panel._spells import SpellColumns, check_spells
from ipcsurv.panel._split import Split, split_rows
from ipcsurv.panel._take import take, with_columns
from ipcsurv.panel._times import TimeCoding, is_pair
from ipcsurv.tables import Missing, as_list, column_name, key_index


@dataclass(frozen=True)
class Tables:
    """A grid and its fieldwork, with the columns sorted into the people's and those that are ``varying``.

    A long file's own column of wave labels is repeated and never lagged.
    """

    grid: Grid
    fieldwork: Fieldwork
    written: TimeCoding
    unit: str | None
    context: Any
    has_unfielded: bool
    persons: pd.DataFrame
    varying: list[Any]

    @classmethod
    def of(cls, grid: Grid, fieldwork: Fieldwork, options: Options, written: TimeCoding) -> "Tables":
        """Decide which columns vary."""
        forced = [
            column_name(grid.records, n, "fixed")
            for n in as_list(options.fixed)
            if n not in grid.persons.columns
        ]
        names = [name for name in grid.records.columns if name != grid.wave_name]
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
        persons, unfielded = grid.labelled(pd.DataFrame(columns)), options.not_fielded is not None
        return cls(grid, fieldwork, written, options.unit, options.context, unfielded, persons, varying)

    @property
    def participation(self) -> Participation:
        return self.fieldwork.participation

    @property
    def names(self) -> list[Any]:
        """The file's columns, but for that of the wave."""
        return [*self.persons.columns, *self.varying]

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
            taking_part.used[np.arange(len(self.times)), latest(taking_part.asked)[:, -1]],
            np.fmax.reduce(self.times, axis=1) if self.fieldwork.rule_chosen else None,
        )

    def table(
        self,
        person: Ints,
        wave: Ints,
        own: dict[str, Any],
        known_at: Ints,
        only: Collection[Any] | None = None,
    ) -> pd.DataFrame:
        """Return the id, some new columns, and the rest, or ``only`` some, as at the waves ``known_at``."""
        id = self.grid.identity.name
        rest = self._columns(person, wave, known_at, [id, *own], only)
        return self.grid.labelled(pd.DataFrame({id: take(self.persons[id], person)} | own | rest, copy=False))

    def _columns(
        self, person: Ints, wave: Ints, known_at: Ints, omit: Collection[Any], only: Collection[Any] | None
    ) -> dict[Any, Any]:
        wave_name, columns = self.grid.wave_name, {}
        wanted = set([wave_name, *self.names] if only is None else only) - set(omit)
        if wave_name is not None and wave_name in wanted:
            columns[wave_name] = self.grid.labels.take(wave)
        columns |= {name: take(self.persons[name], person) for name in self.persons.columns if name in wanted}
        return columns | self.grid.at([name for name in self.varying if name in wanted], person, known_at)

    def waves(self, only: Collection[Any] | None = None) -> pd.DataFrame:
        """Return the dropout table."""
        person, wave = np.nonzero(self.participation.at_risk)
        own = {
            "wave": self.grid.labels.take(wave),
            "dropout": self.participation.lost[person, wave].astype(np.int64),
        }
        return self.table(person, wave, own, self.participation.previous[person, wave], only)

    def lazy_waves(self, made: pd.DataFrame | None = None) -> LazyTable:
        """Return the dropout table for a model. One that was ``made`` already may hold the user's edits."""
        own = ["wave", "dropout", *filter(None, [self.grid.wave_name]), *self.names]
        names = list(dict.fromkeys(own)) if made is None else list(made.columns)
        return LazyTable(names, partial(self._for_model, None if made is None else made.copy(deep=False)))

    def _for_model(self, made: pd.DataFrame | None, names: list[Any]) -> pd.DataFrame:
        id = self.grid.identity.name
        if made is None:
            table = self.waves(names)
        else:
            table = made[[name for name in made.columns if name in {id, "wave", "dropout", *names}]].copy()
            table = table if table.index.is_unique else table.reset_index(drop=True)
        if not self.has_unfielded:
            return table
        # No model reads the covariates of the waves that were not fielded, so any row's will do.
        person, wave = np.nonzero(self.participation.passed_over)
        extra = table.take(0 * person).reset_index(drop=True)
        extra[id], extra["wave"], extra["dropout"] = (
            take(self.persons[id], person),
            self.grid.labels.take(wave),
            0,
        )
        return pd.concat([table.assign(not_fielded=False), extra.assign(not_fielded=True)], ignore_index=True)

    def interviews(self) -> pd.DataFrame:
        """Return a row for each interview that is used."""
        person, wave = np.nonzero(self.participation.used)
        return self.table(person, wave, {"wave": self.grid.labels.take(wave)}, wave)

    def for_spells(self, frame: pd.DataFrame, columns: SpellColumns, unit: str | None) -> "Tables":
        """Take the spells' ``unit``, and count interview dates in months if the spells are no more exact."""
        tables, fieldwork = (self if unit is None else replace(self, unit=unit)), self.fieldwork
        begins = frame[columns.times(frame)[0]]
        if not fieldwork.clock.has_dates or not (is_pair(columns.begin) or str(begins.dtype) == MONTHS):
            return tables
        reopens = None if fieldwork.reopens is None else in_months(fieldwork.reopens)
        clock = Clock(fieldwork.clock.name, MONTHS)
        return replace(
            tables, fieldwork=replace(fieldwork, times=in_months(self.times), clock=clock, reopens=reopens)
        )

    def split(
        self, frame: pd.DataFrame, columns: SpellColumns, missing: Any, only: list[Any] | None
    ) -> Split:
        """Cut spells at the interviews. Of their columns and the panel's, keep all or ``only`` some."""
        identity, written, origin = self.grid.identity, self.written, columns.origin
        if missing is not None:
            written = replace(written, missing=Missing.of(missing, frame.columns))
        ids, own = identity.read(frame, "the spells"), columns.names(frame)
        if only is not None:
            wanted = {*own, *only, identity.name}
            frame = frame[[name for name in frame.columns if name in wanted]]
        frame = (
            frame if identity.parts == (identity.name,) else with_columns(frame, {identity.name: ids.array})
        )
        # Spells made from a long file bring along the label and the values of the wave that they came from.
        lagged = {*self.varying, self.grid.wave_name} - set(own)
        replaced = [name for name in frame.columns if name in lagged]
        given = written.missing.blank_frame(frame[replaced])
        frame = frame.drop(columns=replaced)
        for name in as_list(origin):
            if isinstance(name, str) and name not in frame.columns and name in self.persons.columns:
                person = self.schedule.rows_for(ids, len(frame))
                frame = with_columns(frame, {name: take(self.persons[name], person).array})
        spells = check_spells(frame, columns, identity.name, written, self.fieldwork.clock, self.schedule)
        self._question_replaced(given, spells.person)
        split = split_rows(spells, columns, identity.name, self.unit)
        person, wave = spells.person[split.pieces.spell], split.pieces.wave + 1
        added = self._columns(
            person, wave, self.participation.previous[person, wave], split.rows.columns, only
        )
        return replace(split, rows=with_columns(split.rows, added))

    def listed(self, frame: pd.DataFrame, columns: Any) -> list[Any] | None:
        """Check the columns that the user wants in the rows."""
        known = {*frame.columns, *self.names, self.grid.wave_name}
        for name in as_list(columns):
            if name not in known:
                raise InputError(
                    f"columns= lists {name!r}, which neither the spells nor the panel "
                    f"have.{suggest(name, known)}"
                )
        return None if columns is None else as_list(columns)

    def with_current(self, split: Split, current: Any) -> pd.DataFrame:
        """Return the rows, with some columns as they were at the interview that closes each one's period."""
        names = [column_name(self.grid.records, name, "current", "the waves") for name in as_list(current)]
        if not names:
            return split.rows
        person = split.spells.person[split.pieces.spell]
        closing = self.grid.at(names, person, self.participation.closing[person, split.pieces.wave + 1])
        return with_columns(split.rows, closing)

    def marked(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Record the rule on analysis rows, so that a fit can tell if its dropout model follows another."""
        if self.participation.returned.any():
            rows.attrs["returners"] = self.participation.rule
        return rows

    def _question_replaced(self, given: pd.DataFrame, person: Ints) -> None:
        names = [name for name in given.columns if name != self.grid.wave_name]
        at_entry = self.grid.at(names, person, self.participation.entry[person])
        lost = [name for name in names if not _same(given[name], at_entry[name])]
        if lost:
            warn(
                f"The spells have their own {few(lost)}, which varies in the panel, so the rows hold the "
                "panel's value at the latest earlier interview instead. To keep the spells' own, rename it."
            )


def _same(one: pd.Series, other: pd.Series) -> bool:
    codes = pd.factorize(np.concatenate([one.to_numpy(dtype=object), other.to_numpy(dtype=object)]))[0]
    return np.array_equal(codes[: len(one)], codes[len(one) :])
