"""The record of a table of estimates: how its numbers were made, and what its columns are.

A report's table is a plain DataFrame, and pandas passes ``attrs`` on to tables whose rows have been chosen,
sorted or overwritten. So a record knows each of its rows by a fingerprint of the four numbers, and speaks
only for the rows that still have theirs.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._types import Floats, Ints

RESULT_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
_ATTRIBUTE = "ipcsurv"
_COUNTS = {"n", "events", "exposure", "weighted_events", "weighted_exposure", "at_least", "at_most"}
_COUNTS |= {"sd", "deff", "bias", "variance", "intervals", "loglik", "shortfall", "shortfall_se"}
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """What a report knew when it made some rows.

    ``keys`` are the columns that say what a row estimates, and ``counts`` those that describe its sample.
    ``scale`` is that of the intervals: one of ``limits``, ``"cloglog"``, ``"nonnegative"`` for a symmetric
    interval cut at zero, or ``"inverted"`` for a quantile's, which is read from a band. ``pointwise`` is
    false for a band, or limits that allow for a bias. ``df`` is one number, or one for each row. ``labels``
    has variable labels. ``n_rows`` is the size of the sample. ``source``
    leads to the covariance and the influence, and so to the data:
    only ``recording(sources=True)`` keeps it.
    """

    keys: Sequence[Any] = ()
    counts: Sequence[Any] = ()
    scale: str | None = None
    level: float | None = None
    df: Floats | float = np.inf
    pointwise: bool = True
    labels: Mapping[str, str] = field(default_factory=dict)
    n_rows: int = 0
    fingerprints: np.ndarray | None = None
    source: Any = None
    #: The covariances of the estimates by their row names, for a table that comes with no summary.
    covariance: pd.DataFrame | None = None


class _Carrier(str):
    """Records in ``attrs``. To pandas, Parquet and pickle this is a short text, which loads anywhere."""

    records: tuple[Record, ...]

    @classmethod
    def of(cls, records: Sequence[Record]) -> Self:
        texts = dict.fromkeys(json.dumps(_described(record), default=str) for record in records)
        carrier = cls(f"[{', '.join(texts)}]")
        carrier.records = tuple(records)
        return carrier

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return str, (str(self),)


def _described(record: Record) -> dict[str, Any]:
    found = {name: getattr(record, name) for name in ("keys", "counts", "scale", "level", "pointwise")}
    df = {"df": float(record.df)} if np.ndim(record.df) == 0 and np.isfinite(record.df) else {}
    return found | df | {"labels": {key: record.labels[key] for key in record.keys if key in record.labels}}


_recording: ContextVar[tuple[list[Record], bool] | None] = ContextVar("recording", default=None)


@contextmanager
def recording(sources: bool = False) -> Iterator[list[Record]]:
    """List the records made in a block, so that rows are known however a user's function joins them."""
    outer, made = _recording.get(), list[Record]()
    token = _recording.set((made, sources or (outer is not None and outer[1])))
    try:
        yield made
    finally:
        _recording.reset(token)
        if outer is not None:
            outer[0].extend(made)


def records_in(table: pd.DataFrame) -> tuple[Record, ...]:
    """Return the records that a table carries. Those that came through a file know none of its rows."""
    held = table.attrs.get(_ATTRIBUTE)
    if held is None or isinstance(held, _Carrier):
        return () if held is None else held.records
    try:
        return tuple(Record(**each) for each in json.loads(held))
    except (TypeError, ValueError):
        return ()


def carrying(table: pd.DataFrame, *parts: pd.DataFrame | Record) -> pd.DataFrame:
    """Give a table the records of the parts that it was joined from, and return it."""
    records = [each for part in parts for each in ([part] if isinstance(part, Record) else records_in(part))]
    table.attrs = {**table.attrs, _ATTRIBUTE: _Carrier.of(records)}
    return table


def recorded(table: pd.DataFrame, like: pd.DataFrame | None = None, **facts: Any) -> pd.DataFrame:
    """Record a table's rows as they now stand, and return it.

    ``facts`` are fields of ``Record``. The others are as in the record of ``like``, by default of the table.
    """
    earlier = records_in(table if like is None else like)
    made, sources = _recording.get() or ([], False)
    facts = {"covariance": None, **facts, "fingerprints": _fingerprints(table)}
    facts |= {} if sources else {"source": None}
    made.append(record := replace(earlier[0] if earlier else Record(), **facts))
    return carrying(table, record)


def is_count(name: object) -> bool:
    """Say whether a column that this package named describes the sample. It is not for a user's names."""
    return name in _COUNTS or str(name).startswith("n_")


def _fingerprints(table: pd.DataFrame) -> np.ndarray | None:
    if not all(name in table.columns for name in RESULT_COLUMNS):
        return None
    mixed = np.zeros(len(table), dtype=np.uint64)
    for name in RESULT_COLUMNS:
        if (values := table[name].to_numpy()).dtype != float or values.ndim > 1:
            return None
        mixed = (mixed ^ values.view(np.uint64)) * _MIXER
        mixed ^= mixed >> np.uint64(32)
    return mixed


@dataclass(frozen=True, eq=False)
class Result:
    """A table as it now stands, with what its records say of it.

    Row ``i`` is row ``positions[i]`` of ``records[owners[i]]``. The owner of a row that was changed, or built
    by hand, is -1.
    """

    table: pd.DataFrame
    records: Sequence[Record]
    owners: Ints
    positions: Ints

    @classmethod
    def of(cls, table: pd.DataFrame, made: Sequence[Record] = ()) -> Self:
        """Find a table's rows in its own records, and then in those ``made`` while ``recording``."""
        records = list(dict.fromkeys([*records_in(table), *reversed(made)]))
        owners, positions = np.full((2, len(table)), -1)
        found = _fingerprints(table)
        for k, record in enumerate(records):
            own, rows = record.fingerprints, np.flatnonzero(owners < 0)
            if found is None or own is None or record.scale is None or not len(own) or not len(rows):
                continue
            order = np.argsort(own, kind="stable")
            at = order[np.searchsorted(own[order], found[rows]).clip(max=len(own) - 1)]
            # Rows with equal numbers are told apart by their places, which a filter leaves in the index.
            for places in (rows, table.index.to_numpy()[rows]):
                if places.dtype.kind == "i" and (places >= 0).all() and (places < len(own)).all():
                    at = np.where(own[places] == found[rows], places, at)
            same = own[at] == found[rows]
            owners[rows[same]], positions[rows[same]] = k, at[same]
        return cls(table, records, owners, positions)

    def parts(self) -> Iterator[tuple[Record, Ints, Ints]]:
        """Yield each record that has rows here, with their places in the table and in the record."""
        for k in np.unique(self.owners[self.owners >= 0]):
            rows = np.flatnonzero(self.owners == k)
            yield self.records[k], rows, self.positions[rows]

    def by_row(self, fact: str, default: Any) -> np.ndarray:
        """Return a field of each row's record, such as ``"scale"`` or ``"df"``."""
        values = np.full(len(self.table), default, dtype=None if isinstance(default, float) else object)
        for record, rows, at in self.parts():
            value = getattr(record, fact)
            values[rows] = value[at] if np.ndim(value) else value
        return values

    @property
    def level(self) -> float | None:
        """The level of the intervals, if the records agree on one."""
        records = [record for record, *_ in self.parts()] or self.records
        levels = {record.level for record in records} - {None}
        return levels.pop() if len(levels) == 1 else None

    @property
    def covariance(self) -> pd.DataFrame | None:
        """The covariances of the rows, if one record has them all, under the names that they still have."""
        names = self.table.index
        for record, rows, _ in self.parts():
            known = record.covariance
            if len(rows) == len(names) and known is not None and names.isin(known.index).all():
                return known.loc[names, names]
        return None

    @property
    def labels(self) -> dict[str, str]:
        return {name: text for record in self.records for name, text in record.labels.items()}

    @property
    def counts(self) -> list[Any]:
        """The columns that describe the sample. One that no record knows goes by the package's names."""
        roles = self._roles()
        numeric = [name for name, dtype in self.table.dtypes.items() if dtype.kind in "iuf"]
        return [name for name in numeric if roles.get(name, "count" * is_count(name)) == "count"]

    @property
    def keys(self) -> list[Any]:
        """The columns that say what each row estimates: all that are neither results nor counts."""
        results = {*RESULT_COLUMNS, "statistic", "p_value", "df", "df_denominator", "fmi", *self.counts}
        roles = self._roles()
        return [name for name in self.table if roles.get(name) == "key" or name not in results]

    def _roles(self) -> dict[Any, str]:
        roles: dict[Any, str] = {}
        for record in reversed(self.records):
            roles |= dict.fromkeys(record.counts, "count") | dict.fromkeys(record.keys, "key")
        return roles
