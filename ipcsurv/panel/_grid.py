"""A survey's file, long or wide, as a grid of people by waves."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Ints
from ipcsurv.dropout import order_waves
from ipcsurv.exceptions import InputError
from ipcsurv.panel._outcomes import label_text
from ipcsurv.panel._sizes import check_grid
from ipcsurv.panel._take import take
from ipcsurv.panel._wide import WaveColumns
from ipcsurv.tables import Missing, column_name, key_index, require_complete


@dataclass(frozen=True)
class Identity:
    """The column that names a person, and the file's own columns of which it is made."""

    name: Any
    parts: tuple[Any, ...]

    @classmethod
    def of(cls, frame: pd.DataFrame, id: Any) -> "Identity":
        """Check ``id``. Several columns make a new one, ``id`` or, if that is taken, their joined names."""
        listed = list(id) if isinstance(id, list | tuple) and id else [id]
        parts = tuple(column_name(frame, name, "id") for name in listed)
        if len(parts) == 1:
            return cls(parts[0], parts)
        return cls("_".join(map(str, parts)) if "id" in frame.columns else "id", parts)

    def read(self, frame: pd.DataFrame, table: str) -> pd.Series:
        """Return each row's person, from the new column if the table has it and not all the parts."""
        whole = self.name in frame.columns and not set(self.parts) <= set(frame.columns)
        parts = [
            frame[column_name(frame, name, "id", table)] for name in ([self.name] if whole else self.parts)
        ]
        for part in parts:
            require_complete(part, "id")
        if len(parts) == 1:
            return parts[0]
        first, *rest = (pd.Series(label_text(part), frame.index, dtype=object) for part in parts)
        return first.str.cat(rest, sep="-").rename(self.name)


@dataclass(frozen=True)
class Grid:
    """``cell[i, t]`` is the row of ``records`` for person i at wave t, or -1 if the file has none.

    ``persons`` holds the id and any columns that the file itself gives once for each person. ``n_codes``
    counts the values of each variable that were read as missing.
    """

    identity: Identity
    labels: pd.Index
    cell: Ints
    records: pd.DataFrame
    persons: pd.DataFrame
    n_codes: dict[Any, int]

    @property
    def ids(self) -> pd.Series:
        return self.persons[self.identity.name]

    def spread(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Lay a value for each record out as people by waves."""
        return np.append(values, absent)[self.cell]

    def at(self, names: Collection[Any], person: Ints, wave: Ints) -> dict[Any, pd.Series]:
        """Return some columns for pairs of a person and a wave."""
        rows = self.cell[person, wave]
        return {name: take(self.records[name], rows) for name in names}

    def with_persons(self, names: Collection[Any]) -> pd.DataFrame:
        """Return the records, with those of the people's columns that are named."""
        wanted = [name for name in self.persons.columns if name in names and name not in self.records.columns]
        person, wave = np.nonzero(self.cell >= 0)
        who, when = np.zeros((2, len(self.records)), dtype=int)
        who[self.cell[person, wave]], when[self.cell[person, wave]] = person, wave
        added = {name: take(self.persons[name], who) for name in wanted}
        if "wave" in names and "wave" not in self.records.columns:
            added["wave"] = pd.Series(self.labels.take(when))
        return pd.DataFrame(dict(self.records.items()) | added, copy=False)

    def baseline(self, name: Any, entry: Ints) -> tuple[pd.Series, bool]:
        """Return a column's latest value by each person's entry, and whether it never says anything else.

        A value that first appears later, such as a date of death, would otherwise come from the future.
        """
        codes = self.spread(pd.factorize(self.records[name])[0], -1)
        everyone, wave = np.arange(len(codes)), entry.copy()
        unset = np.flatnonzero((codes[everyone, entry] < 0) & (entry > 0))
        waves = np.arange(len(self.labels))
        wave[unset] = np.where((codes[unset] >= 0) & (waves <= entry[unset, None]), waves, 0).max(axis=1)
        fixed = bool(((codes == codes[everyone, wave][:, None]) | (codes < 0)).all())
        return self.at([name], everyone, wave)[name], fixed


def long_grid(frame: pd.DataFrame, identity: Identity, wave: Any, listed: Any, missing: Missing) -> Grid:
    """Read a file with a row for each person and wave."""
    ids = identity.read(frame, "the data")
    person, _ = pd.factorize(key_index(ids))
    order, position = order_waves(frame[wave], listed)
    labels = order.labels
    if listed is not None and order.known is not None:
        labels, position = order.known, order.known.get_indexer(labels)[position]
    n = int(person.max()) + 1
    remedy = f"Check that {wave!r} labels the waves."
    check_grid("The table of people by waves", n * len(labels), len(frame), remedy)
    cell = np.full((n, len(labels)), -1)
    cell[person, position] = np.arange(len(frame))
    repeated = cell[person, position] != np.arange(len(frame))
    if repeated.any():
        pairs = zip(key_index(ids[repeated]).tolist(), labels[position[repeated]].tolist(), strict=True)
        raise InputError(
            f"The file repeats a pair of {identity.name!r} and {wave!r} in {at_rows(repeated)}, for "
            f"instance {few(pairs)}. Keep one row for "
            f"each.{_other_key(frame, identity, person * len(labels) + position)}"
        )
    first = np.unique(person, return_index=True)[1]
    keys = {identity.name: ids} | {name: frame[name] for name in identity.parts}
    persons = pd.DataFrame({name: take(values, first) for name, values in keys.items()})
    records = frame.drop(columns=list(identity.parts)).reset_index(drop=True)
    records = missing.blank_frame(records, spare=[wave])
    n_codes = {name: frame[name].count() - values.count() for name, values in records.items()}
    return Grid(identity, labels, cell, records, persons, n_codes)


def wide_grid(frame: pd.DataFrame, identity: Identity, layout: WaveColumns, missing: Missing) -> Grid:
    """Read a file with a row for each person. A wave in which every column is missing is an absent row."""
    ids = identity.read(frame, "the data")
    repeated = ids.duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"A wide file has one row for each person, but {identity.name!r} repeats in {at_rows(repeated)}: "
            f"{few(key_index(ids[repeated]).unique())}. Drop the copies, or if the rows are waves, use "
            f"SurveyPanel(data, id=, wave=).{_other_key(frame, identity, pd.factorize(ids)[0])}"
        )
    persons = frame.drop(columns=layout.spread())
    clashes = [stem for stem in layout.columns if stem in persons.columns]
    if clashes:
        raise InputError(
            f"{few(clashes)} names both a column of the file and a variable with a column for each wave, "
            f"such as {next(iter(layout.columns[clashes[0]].values()))!r}. Rename or drop one."
        )
    persons = missing.blank_frame(persons, spare=identity.parts)
    n_codes = {name: frame[name].count() - values.count() for name, values in persons.items()}
    persons = pd.DataFrame({identity.name: ids} | dict(persons.items())).reset_index(drop=True)
    records = layout.stack(frame, missing)
    for stem, found in layout.columns.items():
        n_codes[stem] = sum(frame[name].count() for name in found.values()) - records[stem].count()
    rows = np.where(records.notna().any(axis=1).to_numpy(), np.arange(len(records)), -1)
    cell = rows.reshape(len(layout.labels), -1).T.copy()
    return Grid(identity, layout.labels, cell, records, persons, n_codes)


def _other_key(frame: pd.DataFrame, identity: Identity, key: Ints) -> str:
    """Cohorts that are numbered afresh share ids, and a column with few values tells them apart."""
    candidates: Mapping[Any, Sequence[Any]] = {
        name: found for name in frame.columns[:200] if 1 < len(found := frame[name].unique()) <= 20
    }
    for name in sorted(candidates, key=lambda name: len(candidates[name])):
        codes = pd.factorize(frame[name])[0]
        if codes.min() >= 0 and pd.Index(key * len(candidates[name]) + codes).is_unique:
            groups = count(len(candidates[name]), "group")
            parts = [name, *identity.parts]
            return f" If the ids are unique only within the {groups} of {name!r}, pass id={parts!r}."
    return ""
