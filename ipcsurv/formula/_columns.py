"""Reading a pandas column, or a Python object from ``context``, as a value of the formula language."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._values import Factor, Logical, Matrix, Value, as_text, describe, is_missing, merged
from ipcsurv.tables import as_floats, categorical, decoded, has_codes, stack_labelled

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def read_column(series: pd.Series, name: str | None) -> Value:
    if series.dtype == object and has_codes(series):
        series = stack_labelled([series])  # pandas.concat leaves this of categoricals whose levels differ.
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels, ordered = dtype.categories, bool(dtype.ordered)
        alphabetical = not ordered and levels.inferred_type == "string" and levels.is_monotonic_increasing
        codes = series.array.codes.astype(np.intp)
        return merged(
            codes, decoded(levels.tolist()), ordered=ordered, column=name, alphabetical=alphabetical
        )
    if dtype.kind in "iuf":
        return as_floats(series, "A variable")
    held = "boolean" if dtype.kind == "b" else pd.api.types.infer_dtype(series, skipna=True)
    if held == "boolean":
        return Logical(as_floats(series, "A variable"))
    if held in _NUMERIC:
        return as_floats(series, "A variable")
    if dtype.kind in "mM" or held.startswith(("date", "time", "period")):
        raise FormulaError(
            f"{name!r} holds dates or durations, whose unit a formula cannot know. Make a numeric column, "
            "such as (end - begin).dt.days, or let split_spells convert the dates."
        )
    if held == "categorical" or (isinstance(dtype, pd.ArrowDtype) and dtype.kind == "O"):
        series = series.astype(object)
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        held = "complex"
    if held == "complex":
        raise FormulaError(f"{name!r} must hold one real number, logical value or text in each row.")
    return merged(codes, decoded(uniques.tolist()), text=True, column=name)


def template_of(value: Value) -> Value:
    """Return a value's type and levels, without its rows."""
    if isinstance(value, Factor):
        # Text keeps no levels: it may be a million ids, and their order means nothing.
        return replace(value.template(), levels=value.levels[:0].copy()) if value.text else value.template()
    return Logical(np.empty(0)) if isinstance(value, Logical) else np.empty(0)


def conform(value: Value, template: Value, name: str) -> Value:
    """Give a column of new data the type, and the order of levels, that it had in the fit."""
    if isinstance(template, Factor) and template.by_code and isinstance(value, np.ndarray | Factor):
        given = as_text(value)
        meant = template.by_code if isinstance(value, np.ndarray) else {}
        value = merged(given.codes, [meant.get(label, template.named(label)) for label in given.labels])
    if type(value) is not type(template):
        if not is_missing(value).all():
            raise FormulaError(
                f"{name!r} was {describe(template)} in the fit but is {describe(value)} in the new data. "
                "Convert it to the type that it had."
            )
        if isinstance(template, Factor):
            return replace(template, codes=np.full(len(value), -1))
        blank = np.full(len(value), np.nan)
        return Logical(blank) if isinstance(template, Logical) else blank
    return value.aligned(template) if isinstance(value, Factor) and isinstance(template, Factor) else value


def from_python(item: Any, name: str) -> Value:
    """Read a constant from ``context``, or what one of its functions returned."""
    if isinstance(item, pd.DataFrame) or (isinstance(item, np.ndarray) and item.ndim == 2):
        table = pd.DataFrame(item)
        if not table.shape[1]:
            raise FormulaError(f"{name} is a matrix with no columns.")
        suffixes = table.columns if isinstance(item, pd.DataFrame) else range(1, table.shape[1] + 1)
        values = np.column_stack([as_floats(column, name) for _, column in table.items()])
        return Matrix(values, tuple(map(str, suffixes)))
    if isinstance(item, np.ndarray) and item.ndim == 0:
        item = item.item()
    if item is None or callable(item) or isinstance(item, dict) or getattr(item, "ndim", 1) > 2:
        raise FormulaError(f"{name} must be a number, text, a vector or a matrix, not {type(item).__name__}.")
    if isinstance(item, set | frozenset):
        item = sorted(item, key=str)
    value = read_column(pd.Series(item if pd.api.types.is_list_like(item) else [item]), name)
    return replace(value, column=None) if isinstance(value, Factor) else value


def to_categorical(factor: Factor) -> pd.Categorical:
    levels = ["NA" if level is None else level for level in factor.levels.tolist()]
    if factor.by_code:
        return categorical(factor.codes, levels, factor.ordered)
    return pd.Categorical.from_codes(factor.codes, categories=levels, ordered=factor.ordered)


def to_python(value: Value, n_rows: int) -> Any:
    """Return a copy of a value for a function from ``context``. A constant becomes a scalar."""
    if isinstance(value, Factor):
        if not value.text:
            return to_categorical(value)
        array = value.lookup(value.levels, None)
    elif isinstance(value, Logical) and not np.isnan(value.values).any():
        array = value.values.astype(bool)
    else:
        array = np.array(value if isinstance(value, np.ndarray) else value.values)
    if array.shape != (1,) or n_rows == 1:
        return array
    # R writes 2 for a count too, and NumPy's functions want an int there.
    item = array.item()
    return int(item) if isinstance(item, float) and item.is_integer() and abs(item) < 2**53 else item
