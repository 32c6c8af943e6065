"""The user's row labels, in tables of predictions and in their plots."""

import pandas as pd


def with_labels(table: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """End a table that is keyed by ``row`` with the labels of those rows, unless they are the positions."""
    if index.names == [None] and index.equals(pd.RangeIndex(len(index))):
        return table
    for level, name in enumerate(index.names):
        name = name if name is not None else "index" if index.nlevels == 1 else f"level_{level}"
        table[f"{name}_group" if name in table else name] = (
            index.get_level_values(level).take(table["row"]).array
        )
    return table


def row_label(index: pd.Index, row: int) -> str:
    """Name a row in a legend, as ``id=7`` if the index has a name."""
    values = index[row] if index.nlevels > 1 else [index[row]]
    pairs = zip(index.names, values, strict=True)
    return ", ".join(str(value) if name is None else f"{name}={value}" for name, value in pairs)
