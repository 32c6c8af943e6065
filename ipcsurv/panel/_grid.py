"""A survey's files, long, wide or one for each wave, as a grid of people by waves."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import order_waves
from ipcsurv.exceptions import InputError
from ipcsurv.panel._column_patterns import Variables
from ipcsurv.panel._endings import label_text
from ipcsurv.panel._sizes import check_grid
from ipcsurv.panel._take import take
from ipcsurv.panel._times import TimeCoding
from ipcsurv.panel._wave_labels import file_order, implied_times, running_on
from ipcsurv.panel._wide import WaveColumns
from ipcsurv.tables import (
    Missing,
    as_list,
    categorical,
    code_of,
    column_name,
    has_codes,
    key_index,
    match_keys,
    numeric_codes,
    require_complete,
    set_labels,
    stack_labelled,
    value_labels,
    variable_labels,
)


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
    counts the values of each variable that were read as missing. ``titles`` and ``meanings`` are the file's
    labels for variables and for their codes. ``wave_name`` is a long file's own column of wave labels, and
    ``doubtful`` gives the wave to which a column of ``persons`` may belong.
    """

    identity: Identity
    labels: pd.Index
    cell: Ints
    records: pd.DataFrame
    persons: pd.DataFrame
    n_codes: dict[Any, int]
    titles: Mapping[Any, str]
    meanings: Mapping[Any, Mapping[Any, str]]
    wave_name: Any = None
    doubtful: Mapping[Any, int] = field(default_factory=dict)

    @property
    def ids(self) -> pd.Series:
        return self.persons[self.identity.name]

    def labelled(self, table: pd.DataFrame, *sources: pd.DataFrame) -> pd.DataFrame:
        """Give a table the file's labels, and those of the other ``sources`` of its columns."""
        meanings = {name: own for source in sources for name, own in value_labels(source).items()}
        return set_labels(table, {**self.titles, **variable_labels(*sources)}, {**self.meanings, **meanings})

    def spread(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Lay a value for each record out as people by waves."""
        return np.append(values, absent)[self.cell]

    def at(self, names: Collection[Any], person: Ints, wave: Ints) -> dict[Any, pd.Series]:
        """Return some columns for pairs of a person and a wave."""
        rows = self.cell[person, wave]
        return {name: take(self.records[name], rows) for name in names}

    def wave(self, position: int, names: Collection[Any]) -> dict[Any, pd.Series]:
        """Return one wave's values of those of the named variables that there are."""
        person = np.flatnonzero(self.cell[:, position] >= 0)
        return self.at(
            [name for name in names if name in self.records], person, np.full(len(person), position)
        )

    def reordered(self, order: Ints) -> "Grid":
        return replace(self, labels=self.labels[order], cell=self.cell[:, order])

    def with_persons(self, names: Collection[Any]) -> pd.DataFrame:
        """Return the records, with those of the people's columns that are named."""
        wanted = [name for name in self.persons.columns if name in names and name not in self.records.columns]
        person, wave = np.nonzero(self.cell >= 0)
        who, when = np.zeros((2, len(self.records)), dtype=int)
        who[self.cell[person, wave]], when[self.cell[person, wave]] = person, wave
        added = {name: take(self.persons[name], who) for name in wanted}
        if "wave" in names and "wave" not in self.records.columns:
            added["wave"] = pd.Series(self.labels.take(when))
        return self.labelled(pd.DataFrame(dict(self.records.items()) | added, copy=False))

    def by_cell(self, names: Collection[Any], carried: Collection[Any], source: Ints) -> pd.DataFrame:
        """Return some columns with a row for every person and wave, even where the file has none.

        A missing value of a ``carried`` column is taken from the wave in ``source``, unless that is -1.
        """
        person, wave = (positions.ravel() for positions in np.indices(self.cell.shape))
        own, columns = self.cell.ravel(), {}
        earlier = np.where(source.ravel() < 0, own, self.cell[person, source.ravel()])
        for name in names:
            if name in ("wave", self.wave_name):
                columns[name] = pd.Series(self.labels.take(wave))
            elif name in self.records.columns:
                blank = np.append(self.records[name].isna(), True)[own] & (name in carried)
                columns[name] = take(self.records[name], np.where(blank, earlier, own))
            elif name in self.persons.columns:
                columns[name] = take(self.persons[name], person)
        return self.labelled(pd.DataFrame(columns, pd.RangeIndex(len(person)), copy=False))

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


def long_grid(
    frame: pd.DataFrame, identity: Identity, wave: Any, listed: Any, written: TimeCoding, time: Any
) -> Grid:
    """Read a file with a row for each person and wave."""
    missing, ids = written.missing, identity.read(frame, "the data")
    person, _ = pd.factorize(key_index(ids))
    listed = _implied_order(frame, wave, written, time) if listed is None else listed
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
    _question_case(records, position)
    return Grid(
        identity, labels, cell, records, persons, n_codes, variable_labels(frame), value_labels(frame), wave
    )


def _implied_order(frame: pd.DataFrame, wave: Any, written: TimeCoding, time: Any) -> pd.Index | None:
    """Put in order the labels that sorting would not: two-digit years, letters, and labelled codes."""
    waves = frame[wave]
    labels = key_index(waves.dropna().drop_duplicates())
    if getattr(waves.dtype, "ordered", False) or len(labels) < 2:
        return None
    if has_codes(waves) and (codes := numeric_codes(labels.tolist())) is not None:
        return labels[np.argsort(codes)]
    if labels.dtype.kind in "iuf" and (labels % 1 == 0).all():
        if (years := running_on(labels.to_numpy(dtype=int))) is not None and (years == labels).all():
            return None
        labels, own = labels.sort_values(), key_index(waves)
        names = [
            name for name in as_list(time) if isinstance(name, str) and name in frame.columns and name != wave
        ]
        order = file_order(
            labels.astype(int),
            time,
            lambda k: written.typical({n: frame[n][own == labels[k]] for n in names}, time),
        )
        return labels[order]
    times = implied_times(labels.tolist()) if labels.inferred_type == "string" else None
    return None if times is None or len(set(times)) < len(times) else labels[np.argsort(times)]


def _question_case(records: pd.DataFrame, wave: Ints) -> None:
    """Stacked files with ``income`` in one and ``INCOME`` in another leave two half-empty columns."""
    lower = pd.Index([str(name).lower() for name in records.columns])
    for key in lower[lower.duplicated()].unique():
        names = records.columns[lower == key]
        if (records[names].notna().groupby(wave).any().sum(axis=1) <= 1).all():
            warn(
                f"The columns {few(names)} differ only in letter case and are filled in different waves, but "
                "are read as different variables. If they are one, spell the names alike before stacking "
                "the waves, or use SurveyPanel.from_files."
            )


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
    records, coded, titles, meanings = _stack([frame] * len(layout.labels), layout.columns, missing)
    rows = np.where(records.notna().any(axis=1).to_numpy(), np.arange(len(records)), -1)
    cell = rows.reshape(len(layout.labels), -1).T.copy()
    titles, meanings = variable_labels(frame) | titles, {**value_labels(frame), **meanings}
    return Grid(
        identity,
        layout.labels,
        cell,
        records,
        persons,
        n_codes | coded,
        titles,
        meanings,
        None,
        layout.doubtful,
    )


def files_grid(
    frames: list[pd.DataFrame], labels: pd.Index, variables: Variables, id: Any, missing: Missing
) -> Grid:
    """Read one file for each wave. Someone who is not in a file has no row at that wave."""
    identity = Identity.of(pd.DataFrame(columns=list(variables)), id)
    keys: list[pd.DataFrame] = []
    for k, (label, frame) in enumerate(zip(labels.tolist(), frames, strict=True)):
        table = f"the file of wave {label!r}"
        own = {n: frame[column_name(frame, variables[n].get(k, n), "id", table)] for n in identity.parts}
        ids = identity.read(pd.DataFrame(own), table)
        if (repeated := ids.duplicated().to_numpy()).any():
            raise InputError(
                f"{identity.name!r} repeats in {at_rows(repeated)} of {table}: "
                f"{few(key_index(ids[repeated]).unique())}. Keep one row for each person."
            )
        if (
            keys
            and len(ids)
            and (match_keys(ids, key_index(keys[-1][identity.name]), table, "the one before") < 0).all()
        ):
            warn(
                f"No {identity.name!r} in {table} ({few(key_index(ids[:3]))}) is in the one before "
                f"({few(key_index(keys[-1][identity.name][:3]))}). Check that it is the same in every wave."
            )
        keys.append(
            pd.DataFrame({name: key_index(values) for name, values in ({identity.name: ids} | own).items()})
        )
    everyone = pd.concat(keys, ignore_index=True)
    person, people = pd.factorize(everyone[identity.name], sort=True)
    cell = np.full((len(people), len(labels)), -1)
    cell[person, np.repeat(np.arange(len(frames)), list(map(len, frames)))] = np.arange(len(person))
    persons = everyone.take(np.unique(person, return_index=True)[1]).reset_index(drop=True)
    # A file's own column "wave" only repeats its label.
    labelling = all(frames[k][column].nunique() <= 1 for k, column in variables.get("wave", {}).items())
    omit = [*identity.parts, *["wave"] * labelling]
    records, n_codes, titles, meanings = _stack(
        frames, {n: v for n, v in variables.items() if n not in omit}, missing
    )
    return Grid(
        identity, labels, cell, records, persons, n_codes, variable_labels(*frames) | titles, meanings
    )


def _stack(
    frames: list[pd.DataFrame], variables: Variables, missing: Missing
) -> tuple[pd.DataFrame, dict[Any, int], dict[Any, str], dict[Any, Mapping[Any, str]]]:
    """Join each variable's waves end to end. Also count its missing codes, and find its labels."""
    starts = np.cumsum([0, *map(len, frames)])
    titles_by_wave = [variable_labels(frame) for frame in frames]
    stacked, n_codes, titles, meanings = {}, {}, {}, dict[Any, Mapping[Any, str]]()
    for name, found in variables.items():
        given = {k: frames[k][column] for k, column in found.items()}
        parts = {k: missing.blank(part) for k, part in given.items()}
        if missing.by_column is not None:
            parts = {k: part if part.name == name else missing.blank(part, name) for k, part in parts.items()}
        filled = {k: part for k, part in parts.items() if part.notna().any()} or parts
        values = _without_levels(_join(name, filled), missing.codes(name) or ())
        if len(filled) < len(frames):
            source = np.full(starts[-1], -1)
            source[np.concatenate([np.arange(starts[k], starts[k + 1]) for k in filled])] = np.arange(
                len(values)
            )
            values = take(values, source)
        stacked[name], n_codes[name] = values, sum(part.count() for part in given.values()) - values.count()
        if own := [titles_by_wave[k][column] for k, column in found.items() if column in titles_by_wave[k]]:
            titles[name] = _shared_title(own)
        sets = [codes for k, column in found.items() if (codes := value_labels(frames[k]).get(column))]
        merged = {code: text for codes in sets for code, text in codes.items()}
        if all(merged[code] == text for codes in sets for code, text in codes.items()):
            meanings[name] = merged
    return pd.DataFrame(stacked, pd.RangeIndex(starts[-1]), copy=False), n_codes, titles, meanings


def _join(name: Any, by_wave: dict[int, pd.Series]) -> pd.Series:
    parts = list(by_wave.values())
    if any(map(has_codes, parts)):
        return stack_labelled(parts).rename(name)
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
        levels = parts[0].cat.categories.append([part.cat.categories for part in parts[1:]]).unique()
        parts = [part.cat.set_categories(levels, ordered=parts[0].cat.ordered) for part in parts]
    kinds = {_is_text(part): (k, part.name) for k, part in reversed(list(zip(by_wave, parts, strict=True)))}
    if len(kinds) > 1:
        text, other = (
            f"file {k + 1}" if column == name else repr(column) for k, column in (kinds[True], kinds[False])
        )
        raise InputError(
            f"{name!r} holds text in {text} but not in {other}. If the text is a code for no answer, add it "
            "to missing=. If not, convert them to one type, or drop them."
        )
    return pd.concat(parts, ignore_index=True).rename(name)


def _without_levels(values: pd.Series, codes: Collection[Any]) -> pd.Series:
    """A wave in which no one has a missing code still lists its label as a level."""
    if not codes or not has_codes(values):
        return values
    levels = values.cat.categories.tolist()
    kept = np.array([level not in codes and code_of(level) not in codes for level in levels])
    position = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)[values.cat.codes]
    return pd.Series(categorical(position, list(compress(levels, kept))), name=values.name)


def _is_text(values: pd.Series) -> bool:
    present = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values
    return pd.api.types.infer_dtype(present, skipna=True) == "string"


def _shared_title(titles: list[str]) -> str:
    """Make "Income" of "Income, wave 1" and "Income, wave 2", since one wave's label would mislead."""
    if len(set(titles)) == 1:
        return titles[0]
    first, *others = (title.split() for title in titles)
    kept = [word for word in first if all(word in other for other in others) or not re.search(r"\d", word)]
    text = re.sub(
        r"(?i)[(\[]?\b(?:(?:at|in) )?(?:wave|round|sweep|in)\b(?=\W*$)|^(?:wave|round)\b", "", " ".join(kept)
    )
    return text.strip(" ,:;-") or titles[0]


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
