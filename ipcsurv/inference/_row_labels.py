"""The user's row labels, in tables of predictions and in their plots."""

from typing import Any

import pandas as pd

_MAX_NAMED = 3


def with_labels(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """End a table that is keyed by ``row`` with the labels of those rows, unless they are the positions."""
    if _is_positions(index):
        return table
    for level, name in enumerate(index.names):
        name = name if name is not None else "index" if index.nlevels == 1 else f"level_{level}"
        table[f"{name}_group" if name in table else name] = (
            index.get_level_values(level).take(table["row"]).array
        )
    return table


def row_names(table: pd.DataFrame) -> list[str]:
    """Name the rows in a legend: by the index, as in ``id=7``, or if there is none by what differs."""
    if _is_positions(table.index) and len(table) > 1:
        text = table.astype(str)
        differs = (text.nunique(dropna=False) > 1).to_numpy()
        if not 0 < differs.sum() <= _MAX_NAMED or text.duplicated().any():
            return [f"row {row}" for row in range(len(table))]
        keys = table.loc[:, differs]
    else:
        keys = pd.DataFrame(table.index.to_frame().to_numpy(object), columns=table.index.names)
    return [", ".join(map(_pair, keys.columns, values)) for values in keys.itertuples(index=False)]


def value_text(value: Any, digits: int = 6) -> str:
    """Write a value for a legend or an axis."""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _pair(name: Any, value: Any) -> str:
    text = value_text(value, 10)  # An id may be held as a float.
    return text if pd.isna(name) else f"{name}={text}"


def _is_positions(index: pd.Index) -> bool:
    return index.names == [None] and index.equals(pd.RangeIndex(len(index)))
