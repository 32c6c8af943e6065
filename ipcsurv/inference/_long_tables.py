"""Long tables: their key columns, the user's row labels, and their change of scale."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_TABLE_ROWS
from ipcsurv._types import Ints
from ipcsurv.report import RESULT_COLUMNS, Record, carrying, is_count, recorded

_MAX_NAMED = 3


def check_table_size(rows: float) -> None:
    """Refuse a long table past the limit, before any of it is computed."""
    check_size("The table of estimates", rows, MAX_TABLE_ROWS, "Ask for fewer times, groups or rows.")


def keyed(keys: pd.DataFrame, groups: Ints, **columns: Any) -> pd.DataFrame:
    """Return each entry's grouping columns, then ``columns``.

    A user's column that has the name of one of ours, such as ``time``, gets the suffix ``_group``. The
    table's record has the user's columns as keys, whatever their names, and tells our counts from our keys.
    """
    taken = {*columns, *RESULT_COLUMNS}
    table = (
        keys.take(groups).reset_index(drop=True) if keys.shape[1] else pd.DataFrame(index=range(len(groups)))
    )
    if not taken.isdisjoint(keys):
        table = table.rename(columns=lambda name: f"{name}_group" if name in taken else name)
    counts = [name for name in columns if is_count(name)]
    names = [*table, *(name for name in columns if name not in (*counts, *RESULT_COLUMNS, "df"))]
    return carrying(table.assign(**columns), Record(keys=names, counts=counts))


def crossed(n_groups: int, points: np.ndarray) -> tuple[Ints, np.ndarray]:
    """Pair every group with every point, group by group."""
    check_table_size(n_groups * len(points))
    return np.repeat(np.arange(n_groups), len(points)), np.tile(points, n_groups)


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of logarithms on the original scale, with standard errors by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        columns = {name: np.exp(table[name].to_numpy()) for name in ("estimate", "conf_low", "conf_high")}
        columns["std_error"] = columns["estimate"] * table["std_error"].to_numpy()
    return recorded(table.assign(**columns), scale="positive")


def as_index(keys: pd.DataFrame) -> pd.Index:
    """Turn key columns into the row labels of ``compare_variance``."""
    return pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])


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
