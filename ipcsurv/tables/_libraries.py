"""Turning polars and Arrow data into pandas, with the same levels, time zones and whole ids."""

import sys
from typing import Any

import pandas as pd

from ipcsurv.exceptions import InputError


def foreign_frame(data: Any, name: str) -> pd.DataFrame:
    """Convert any table that narwhals knows. A lazy one is collected."""
    import narwhals.stable.v2 as nw

    if _library(data) == "pyarrow" and type(data).__name__ == "RecordBatch":
        data = sys.modules["pyarrow"].Table.from_batches([data])
    table = nw.from_native(data, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if not isinstance(table, nw.DataFrame):
        raise InputError(
            f"{name} must be a table with named columns (pandas, polars or pyarrow), "
            f"not {type(data).__name__}."
        )
    return pd.DataFrame({key: _from_narwhals(table[key]) for key in table.columns})


def foreign_column(values: Any) -> Any:
    """Convert a polars series or an Arrow array. Anything else is returned as it is."""
    if _library(values) == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    if _library(values) == "polars" and hasattr(values, "dtype"):
        import narwhals.stable.v2 as nw

        return _from_narwhals(nw.from_native(values, series_only=True))
    return values


def with_categoricals(frame: pd.DataFrame) -> pd.DataFrame:
    """Make categoricals of a pandas frame's Arrow dictionaries. A frame with none is returned as it is."""
    if (pa := sys.modules.get("pyarrow")) is None:
        return frame
    found = [
        position
        for position, dtype in enumerate(frame.dtypes.tolist())
        if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype)
    ]
    if found:
        frame = frame.copy(deep=False)
    for position in found:
        frame.isetitem(position, _from_arrow(pa.array(frame.iloc[:, position].array)).array)
    return frame


def _library(item: Any) -> str:
    return type(item).__module__.partition(".")[0]


def _from_narwhals(values: Any) -> pd.Series:
    """Convert a series without pyarrow, which a polars user may not have."""
    import narwhals.stable.v2 as nw

    dtype = values.dtype
    if values.implementation.is_pyarrow():
        return _from_arrow(values.to_native())
    if values.implementation.is_pandas_like():
        return values.to_pandas().reset_index(drop=True)
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(values.to_list(), categories=list(dtype.categories)))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        return pd.Series(values.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        whole = values.fill_null(0).to_numpy()
        return pd.Series(
            pd.arrays.IntegerArray(whole, values.is_null().to_numpy().copy())
            if values.null_count()
            else whole
        )
    if dtype.is_float() or dtype in (nw.Date, nw.Datetime, nw.Duration):
        return pd.Series(values.to_numpy())
    if dtype == nw.Boolean:
        return pd.Series(values.to_list(), dtype="boolean" if values.null_count() else bool)
    # A polars Categorical has no order of its own, so it is read as text.
    return pd.Series(values.to_list(), dtype=object)


def _from_arrow(values: Any) -> pd.Series:
    pa = sys.modules["pyarrow"]
    if pa.types.is_dictionary(values.type):
        return _from_dictionary(values if isinstance(values, pa.Array) else values.combine_chunks())
    if pa.types.is_integer(values.type) and values.null_count:
        # By default these become floats, which cannot tell long ids apart.
        nullable = pd.UInt64Dtype() if pa.types.is_unsigned_integer(values.type) else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: nullable)
    if pa.types.is_boolean(values.type) and values.null_count:
        return pd.Series(values.to_pylist(), dtype="boolean")
    return values.to_pandas(date_as_object=False)


def _from_dictionary(values: Any) -> pd.Series:
    """Keep the dictionary's order. Unlike categories, its entries may repeat or be null."""
    table, levels = pd.factorize(_from_arrow(values.dictionary))
    positions = values.indices.cast("int64").fill_null(-1).to_numpy()
    codes = pd.api.extensions.take(table, positions, allow_fill=True, fill_value=-1)
    return pd.Series(pd.Categorical.from_codes(codes, categories=levels, ordered=values.type.ordered))
