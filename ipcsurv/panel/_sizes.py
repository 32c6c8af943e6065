"""Refusing the requests whose memory would be out of all proportion to the user's table."""

from dataclasses import replace

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_CUT_CELLS, MAX_PANEL_GRID

_SPARSE = 4
# The columns that cutting adds, and the arrays that it works with.
_WORKING_COLUMNS = 12


def check_grid(what: str, n_cells: int, n_rows: int, remedy: str) -> None:
    """Guard a table of people by times that a long file would leave mostly empty."""
    if n_cells > _SPARSE * n_rows:
        check_size(what, n_cells, MAX_PANEL_GRID, remedy)


def check_cut(n_rows: float, n_columns: int) -> None:
    """Guard a table that repeats its rows, once for each piece."""
    width = n_columns + _WORKING_COLUMNS
    ceiling = MAX_CUT_CELLS.ceiling and MAX_CUT_CELLS.ceiling // _WORKING_COLUMNS * width
    check_size(
        f"The {n_rows:,.0f} rows after cutting",
        float(n_rows) * width,
        replace(MAX_CUT_CELLS, ceiling=ceiling),
        "Keep only the columns that you need, or cut the table in parts and join them.",
    )
