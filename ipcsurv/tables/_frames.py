"""Reading users' tables: any frame library, any column type, always by row position."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few, suggest
from ipcsurv._single_precision import written_floats
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.tables._libraries import foreign_column, foreign_frame, with_categoricals
from ipcsurv.tables._stata_sas import as_written, without_tags, written_numbers
from ipcsurv.tables._value_labels import code_of, has_codes, with_codes

_last_labels: list[tuple[Any, list[Any]]] = [(None, [])]


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """Return a pandas view of a pandas, polars or pyarrow table, or of a dict of columns."""
    if isinstance(data, pd.DataFrame):
        kinds = (column_array(data, j).dtype for j in range(data.shape[1]))
        odd = any(kind.type is np.object_ or isinstance(kind, pd.ArrowDtype) for kind in kinds)
        frame = with_codes(without_tags(with_categoricals(data)) if odd else data)
    elif isinstance(data, Mapping):
        frame = _from_columns({key: foreign_column(values) for key, values in data.items()}, name)
    else:
        frame = foreign_frame(data, name)
    if not frame.columns.is_unique:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"{name} has more than one column named {few(repeated)}. Rename or drop the copies.")
    return frame


def _from_columns(columns: dict[Any, Any], name: str) -> pd.DataFrame:
    """A single value fills its column, so a dict of single values is one row."""
    sizes = {
        key: len(values)
        for key, values in columns.items()
        if isinstance(values, list | tuple | np.ndarray) and np.iterable(values)
    }
    if len(set(sizes.values())) > 1:
        lengths = {size: f"{key!r} has {size:,}" for key, size in sizes.items()}
        raise InputError(f"The columns of {name} differ in length: {', '.join(list(lengths.values())[:5])}.")
    return pd.DataFrame(
        [columns] if columns and all(map(pd.api.types.is_scalar, columns.values())) else columns
    )


def column_array(frame: pd.DataFrame, position: int) -> Any:
    """Return a column's values, not to be changed. Making a Series of each takes a sixth of a small fit."""
    # The quick way is private to pandas, so there is another.
    quick = getattr(type(frame), "_get_column_array", None)
    return frame.iloc[:, position].array if quick is None else quick(frame, position)


def column_labels(frame: pd.DataFrame) -> list[Any]:
    """List a table's columns, not to be changed. Arrow is slow to write them out, so the last are kept."""
    # Arrow's arrays cannot be changed, so the same one has the same labels.
    arrow, (held, labels) = getattr(frame.columns.array, "_pa_array", None), _last_labels[0]
    if arrow is None or arrow is not held:
        labels = frame.columns.tolist()
        _last_labels[0] = arrow, labels
    return labels


def column_name(frame: pd.DataFrame, name: Any, role: str, table: str = "the data") -> Any:
    """Resolve ``"psu"`` or ``"~psu"`` to a column label."""
    if not pd.api.types.is_scalar(name):
        raise InputError(f"{role} must name a column of {table}, not be a {type(name).__name__}.")
    if name not in frame.columns and isinstance(name, str) and name.lstrip().startswith("~"):
        name = name.strip()[1:].strip().strip("`")
    if name not in frame.columns:
        hint = unsplit_hint(frame.columns) or suggest(name, frame.columns)
        raise InputError(f"{role}={name!r} is not a column of {table}.{hint}")
    return name


def unsplit_hint(columns: Collection[Any]) -> str:
    """Say so if a table has one column because its file was read with the wrong separator."""
    if len(columns) != 1 or set(";\t|,").isdisjoint(name := str(next(iter(columns)))):
        return ""
    return (
        f" Its only column is {name[:60]!r}, so the file was read with the wrong separator. "
        "ipcsurv.read finds the right one."
    )


def as_list(values: Any) -> list[Any]:
    """Read an option that holds no value, one or several."""
    return [] if values is None else list(values) if pd.api.types.is_list_like(values) else [values]


def column(frame: pd.DataFrame, spec: Any, role: str, table: str = "the data") -> pd.Series:
    """Return the column that ``spec`` names, or ``spec`` itself if it has a value for each row."""
    if pd.api.types.is_scalar(spec):
        return frame[column_name(frame, spec, role, table)]
    if np.ndim(spec) != 1 or len(spec) != len(frame):
        raise InputError(
            f"{role} must name a column or hold one value for each of the {count(len(frame), 'row')} "
            f"of {table}, but its shape is {np.shape(spec)}."
        )
    if not isinstance(spec, pd.Series):
        values = foreign_column(spec)
        return (
            values.rename(role) if isinstance(values, pd.Series) else pd.Series(np.asarray(spec), name=role)
        )
    if not spec.index.equals(frame.index) and spec.index.isin(frame.index).all():
        raise InputError(
            f"{role} has the row labels of {table} in another order, and values are matched by position. "
            "Make it a column and give its name."
        )
    return spec if spec.name is not None else spec.rename(role)


def as_floats(values: pd.Series, role: str) -> Floats:
    """Return a numeric column as float64, with NaN where it is missing. Text is refused.

    A labelled column gives its codes.
    """
    if has_codes(values):
        codes = [value if code_of(value) is None else code_of(value) for value in values.astype(object)]
        values = pd.Series(codes, dtype=object, name=values.name)
    elif isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    if values.dtype.kind in "biuf":
        return written_numbers(values)
    present = values.notna().to_numpy()
    kind = pd.api.types.infer_dtype(values[present])
    if kind not in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        raise InputError(
            f"{role} must be numeric, but {values.name!r} holds {kind} values such as "
            f"{few(values[present].unique())}. {numeric_remedy(values[present].astype(str).unique())}"
        )
    result = np.full(len(values), np.nan)
    result[present] = written_floats(values[present].to_numpy(dtype=float))
    return result


def numeric_remedy(labels: Sequence[str]) -> str:
    """Say how to turn this text into numbers."""
    sample = pd.Series(list(labels[:1000]), dtype=object)
    if sample.str.fullmatch(r"\s*[-+]?[0-9.]*[0-9],[0-9.,]+\s*").any():
        return (
            "Read the file with decimal=',' or thousands=',', whichever the comma is, or remove it before "
            "pandas.to_numeric."
        )
    if pd.to_numeric(sample, errors="coerce").isna().any():
        return "Convert it with pandas.to_numeric(..., errors='coerce'), which makes other text missing."
    return "Convert it with pandas.to_numeric."


def as_weights(values: pd.Series, role: str, needed: Bools | None = None) -> Floats:
    """Return weights as float64. They may be zero, but not missing, infinite or negative where needed."""
    weights = as_floats(values, role)
    if needed is not None:
        weights = np.where(needed, weights, 0.0)
    for bad, fault in (
        (np.isnan(weights), "missing"),
        (np.isinf(weights), "infinite"),
        (weights < 0, "negative"),
    ):
        if bad.any():
            raise InputError(
                f"{role} ({values.name!r}) is {fault} in {at_rows(bad)}. "
                "Correct these values, or set them to zero to leave the rows out."
            )
    return weights


def require_complete(values: pd.Series, role: str) -> None:
    """Refuse a key column with missing values."""
    missing = values.isna().to_numpy()
    if missing.any():
        raise InputError(f"{role} ({values.name!r}) is missing in {at_rows(missing)}. Fill in these values.")


def key_index(values: pd.Series | pd.Index) -> pd.Index:
    """Return ids or wave labels as an index of plain values, whatever type held them."""
    if isinstance(values.dtype, pd.StringDtype) and values.dtype == "str":
        return pd.Index(values.array)
    plain = np.asarray(values)
    if has_codes(values):
        return pd.Index(plain, dtype=object)
    plain = plain.astype(plain.dtype.newbyteorder("="), copy=False)
    return pd.Index(as_written(pd.Series(plain, copy=False)).infer_objects())


def match_keys(keys: pd.Series, known: pd.Index, here: str, there: str) -> Ints:
    """Return each key's position in the unique index ``known``, or -1 where it is absent.

    ``here`` and ``there`` name the two tables, for the error when one holds text and the other numbers.
    """
    require_complete(keys, f"The key in {here}")
    wanted = key_index(keys)
    kinds = ["numbers" if index.dtype.kind in "biuf" else "text" for index in (wanted, known)]
    if kinds[0] != kinds[1] and len(wanted) and len(known):
        raise InputError(
            f"{keys.name!r} holds {kinds[0]} in {here} ({few(wanted[:3])}) but {kinds[1]} in {there} "
            f"({few(known[:3])}). Convert one with astype so that they match."
        )
    return known.get_indexer(wanted)
