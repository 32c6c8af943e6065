"""Values and tables as strict JSON, and back without loss. docs/saving.rst defines the format."""

import datetime
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv.exceptions import InputError
from ipcsurv.report import Record, Result, carrying, recorded, records_in
from ipcsurv.tables import Level

_TYPES = re.compile(
    r"bool|boolean|(u?int|U?Int|[Ff]loat)\d\d?|(datetime|timedelta)64\[.*\]|period\[.*\]|interval\[.*\]|string"
)
_NOT_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}
#: What JSON lacks is written as an object whose one key says what it is.
_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
    "tuple": lambda items: tuple(map(read_value, items)),
    "level": lambda pair: Level(*map(read_value, pair)),
    "interval": lambda parts: pd.Interval(*map(read_value, parts)),
    "period": lambda pair: pd.Period(*pair),
    "timestamp": pd.Timestamp,
    "duration": pd.Timedelta,
    "date": datetime.date.fromisoformat,
    "decimal": Decimal,
    "table": lambda table: read_table(table),
    "series": lambda table: read_table(table).iloc[:, 0].rename(read_value(table["name"])),
}


def write_value(value: Any) -> Any:
    """Write a number, a label or a table."""
    if isinstance(value, np.bool_ | np.integer | np.floating) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": _NOT_FINITE[repr(value)]}
    if isinstance(value, Level):
        return {"level": [value, write_value(value.code)]}
    if value is None or isinstance(value, bool | int | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    writers: list[tuple[Any, str, Callable[[Any], Any]]] = [
        (tuple, "tuple", lambda items: list(map(write_value, items))),
        (pd.Interval, "interval", lambda v: [write_value(v.left), write_value(v.right), v.closed]),
        (pd.Period, "period", lambda v: [str(v), v.freqstr]),
        (datetime.datetime | np.datetime64, "timestamp", lambda v: pd.Timestamp(v).isoformat()),
        (datetime.timedelta | np.timedelta64, "duration", lambda v: pd.Timedelta(v).isoformat()),
        (datetime.date, "date", datetime.date.isoformat),
        (Decimal, "decimal", str),
        (pd.DataFrame, "table", write_table),
        (pd.Series, "series", lambda v: write_table(v.to_frame("value")) | {"name": write_value(v.name)}),
    ]
    for kind, tag, write in writers:
        if isinstance(value, kind):
            return {tag: write(value)}
    raise InputError(
        f"The result holds a {type(value).__name__}, {value!r:.60}, which a file cannot. Use text, numbers "
        "or dates as levels and labels."
    )


def read_value(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    ((tag, content),) = stored.items()
    return _READERS[tag](content)


def _write_values(values: pd.Series | pd.Index) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels, codes = _write_values(dtype.categories), values.array.codes.tolist()
        return {"type": "category", "levels": levels, "ordered": bool(dtype.ordered), "values": codes}
    kind = str(dtype) if _TYPES.fullmatch(str(dtype)) else "text" if str(dtype) == "str" else "object"
    return {"type": kind, "values": list(map(write_value, values.tolist()))}


def _read_values(stored: dict[str, Any]) -> pd.Index:
    kind = stored["type"]
    if kind == "category":
        levels = _read_values(stored["levels"])
        return pd.Index(pd.Categorical.from_codes(stored["values"], levels, ordered=stored["ordered"]))
    values = list(map(read_value, stored["values"]))
    # Text takes whichever type this release of pandas gives it.
    dtype = kind if _TYPES.fullmatch(kind) else pd.Index([""]).dtype if kind == "text" else object
    return pd.Index(values, dtype=dtype, tupleize_cols=False)


def _write_index(index: pd.Index) -> list[dict[str, Any]]:
    if isinstance(index, pd.RangeIndex):
        return [{"name": write_value(index.name), "range": [index.start, index.stop, index.step]}]
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    return [{"name": write_value(level.name), **_write_values(level)} for level in levels]


def _read_index(stored: list[dict[str, Any]]) -> pd.Index:
    levels = [
        (pd.RangeIndex(*level["range"]) if "range" in level else _read_values(level)) for level in stored
    ]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return index.set_names([read_value(level["name"]) for level in stored])


def labels_in(labels: Mapping[Any, str], table: pd.DataFrame, *texts: str) -> dict[str, str]:
    """Return the labels of the variables that a table or some texts name, out of a whole file's."""
    words = table.select_dtypes(exclude="number").to_numpy().ravel() if labels else ()
    named = (
        " ".join(map(str, {*table.columns, *table.index, *table.index.names, *words, *texts}))
        if labels
        else ""
    )
    return {str(key): text for key, text in labels.items() if str(key).partition(" == ")[0] in named}


def write_table(table: pd.DataFrame) -> dict[str, Any]:
    """Write a table with its records. Each lists the rows that it still speaks for."""
    result = Result.of(table)
    owned = {id(record): (rows, at) for record, rows, at in result.parts()}
    records = []
    for record in result.records:
        rows, at = owned.get(id(record), (np.empty(0, dtype=int),) * 2)
        df = np.asarray(record.df, dtype=float)
        records.append(
            {
                "keys": list(map(write_value, record.keys)),
                "counts": list(map(write_value, record.counts)),
                "scale": record.scale,
                "level": write_value(record.level),
                "df": list(map(write_value, df[at].tolist())) if df.ndim else write_value(float(df)),
                "pointwise": bool(record.pointwise),
                "labels": labels_in(record.labels, table),
                "rows": "all" if 0 < len(rows) == len(table) else rows.tolist(),
            }
            | _write_covariance(record, table.index[rows])
        )
    return {
        "index": _write_index(table.index),
        "columns": _write_index(table.columns),
        "data": [_write_values(table.iloc[:, j]) for j in range(table.shape[1])],
        "records": records,
    }


def _write_covariance(record: Record, names: pd.Index) -> dict[str, Any]:
    """Write the covariances of the rows that are still in a table, and of no others."""
    if record.covariance is None:
        return {}
    kept = record.covariance.index.isin(names)
    return {"covariance": write_table(record.covariance.loc[kept, kept])}


def read_table(stored: dict[str, Any]) -> pd.DataFrame:
    index = _read_index(stored["index"])
    columns = (_read_values(values) for values in stored["data"])
    data = {j: pd.Series(values.array, dtype=values.dtype) for j, values in enumerate(columns)}
    if any(len(values) != len(index) for values in data.values()):
        raise ValueError("a table's columns differ in length")
    table = pd.DataFrame(data, pd.RangeIndex(len(index))).set_axis(index)
    table.columns = _read_index(stored["columns"])
    records = []
    for each in stored["records"]:
        df = each["df"]
        record = Record(
            keys=list(map(read_value, each["keys"])),
            counts=list(map(read_value, each["counts"])),
            scale=each["scale"],
            level=each["level"],
            df=np.array(list(map(read_value, df)), dtype=float) if isinstance(df, list) else read_value(df),
            pointwise=each["pointwise"],
            labels=dict(each["labels"]),
            covariance=read_table(each["covariance"]) if "covariance" in each else None,
        )
        rows = table.iloc[slice(None) if each["rows"] == "all" else each["rows"]]
        records.append(replace(record, fingerprints=records_in(recorded(rows))[0].fingerprints))
    return carrying(table, *records) if records else table
