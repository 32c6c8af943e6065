"""Columns from a Stata or SAS file, with their numbers and text as they were written."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from ipcsurv._single_precision import written_floats
from ipcsurv._types import Floats


def written_numbers(values: pd.Series) -> Floats:
    """Return a column of a numeric type as float64, with NaN where it is missing."""
    if isinstance(values.dtype, np.dtype):
        numbers = np.asarray(values.to_numpy(), dtype=float)
    else:
        numbers = values.array.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind != "f":
        return numbers
    return written_floats(_quiet(numbers))


def _quiet(numbers: Floats) -> Floats:
    """R's missing value is a signalling NaN, of which NumPy warns at each sum. Make it an ordinary one."""
    missing = np.isnan(numbers)
    return np.where(missing, np.nan, numbers) if missing.any() else numbers


def decoded(levels: list[Any]) -> list[Any]:
    """Turn the bytes of a SAS file into text."""
    if not any(isinstance(level, bytes) for level in levels):
        return levels
    try:
        return [level.decode() if isinstance(level, bytes) else level for level in levels]
    except UnicodeDecodeError:
        return [level.decode("latin-1") if isinstance(level, bytes) else level for level in levels]


def as_written(values: pd.Series) -> pd.Series:
    """Return a column of labels or codes with its floats and bytes restored. Others stay as they are."""
    if values.dtype.kind == "f":
        return pd.Series(written_numbers(values), values.index, name=values.name, copy=False)
    if values.dtype in (object, bytes) and pd.api.types.infer_dtype(values) == "bytes":
        return pd.Series(decoded(values.tolist()), values.index, dtype=object, name=values.name)
    return values


def without_tags(frame: pd.DataFrame) -> pd.DataFrame:
    """Make missing the values ``.`` and ``.a`` to ``.z`` that ``read_stata(convert_missing=True)`` keeps."""
    result, tag = frame, StataMissingValue
    for position in np.flatnonzero([dtype == np.dtype(object) for dtype in frame.dtypes.tolist()]).tolist():
        values = frame.iloc[:, position].to_numpy()
        # Only a column of numbers has them, so one that begins with text need not be searched.
        if len(values) and not isinstance(values[0], str) and tag in set(map(type, values)):
            result = result.copy(deep=False) if result is frame else result
            plain = pd.Series([np.nan if isinstance(value, tag) else value for value in values])
            result.isetitem(position, plain.array)
    return result
