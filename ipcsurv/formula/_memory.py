"""Refusing a design matrix that a fit could not hold, before any of it is built."""

from dataclasses import replace

from ipcsurv._checks import check_size, count
from ipcsurv._limits import MAX_DESIGN_CELLS
from ipcsurv._memory import memory_limit

#: The most copies of its design matrix that a fit and its standard errors hold at once.
COPIES = 9
_ALWAYS_FITS = 5_000_000
_FEWER = "Use fewer terms or merge levels. CoxPH can fit a factor with thousands of levels."
# What Python, its libraries and the table itself take.
_TAKEN = 750e6


def check_room(
    n_rows: int, n_columns: int, copies: int, what: str = "The design matrix", remedy: str = _FEWER
) -> None:
    """Refuse a matrix if so many copies of it are more than the memory."""
    if n_rows * n_columns <= _ALWAYS_FITS:
        return
    memory = memory_limit()
    limit = min(MAX_DESIGN_CELLS.most, max(memory - _TAKEN, memory / 2) / (8 * copies))
    size = f"{what}, with {count(n_rows, 'row')} and {count(n_columns, 'column')},"
    if limit < MAX_DESIGN_CELLS.most:
        remedy = f"That is the limit for this model in {memory / 1e9:.1f} GB of memory. {remedy}"
    check_size(size, n_rows * n_columns, replace(MAX_DESIGN_CELLS, value=int(limit)), remedy)
