"""Picking values from a column by position, whatever its type."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Ints
from ipcsurv.tables import categorical, has_codes


def take(values: pd.Series, positions: Ints) -> pd.Series:
    """Return a column's values at some positions, with a missing value for -1."""
    if not (positions < 0).any():
        return values.take(positions).reset_index(drop=True)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "b":
        values = values.astype("boolean")
    return pd.Series(values.array.take(positions, allow_fill=True), name=values.name)


def with_columns(table: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    """Add or replace columns all at once. Adding them one by one to a wide table makes pandas warn."""
    joined = pd.DataFrame(dict(table.items()) | columns, copy=False)
    joined.attrs = table.attrs
    return joined


def with_levels(values: pd.Series, new: list[Any]) -> pd.Series:
    """Put some levels before a categorical's own, which keep their codes."""
    if not has_codes(values):
        return values.cat.set_categories([*new, *values.cat.categories])
    codes = values.cat.codes.to_numpy(dtype=int)
    levels = categorical(codes + len(new) * (codes >= 0), [*new, *values.cat.categories], values.cat.ordered)
    return pd.Series(levels, values.index, name=values.name)


def take_or(values: pd.Series, positions: Ints, others: pd.Series) -> pd.Series:
    """Do the same, but fill the places of -1 from ``others``, which has one value for each of them."""
    if others.isna().all():
        return take(values, positions)
    if isinstance(values.dtype, pd.CategoricalDtype):
        new = [level for level in others.dropna().unique() if level not in values.cat.categories]
        values = with_levels(values, new)
        others = others.astype(object).astype(values.dtype)
    elif values.dtype.kind == "b" and others.isin([0, 1]).all():
        others = others.astype(values.dtype)
    unset = positions < 0
    positions = np.where(unset, len(values) + np.cumsum(unset) - 1, positions)
    return take(pd.concat([values, others] if len(values) else [others], ignore_index=True), positions)
