"""Refusing a design matrix that a fit could not hold, before any of it is built."""

import os
from contextlib import suppress
from pathlib import Path

from ipcsurv._checks import check_size, count

#: The most copies of its design matrix that a fit and its standard errors hold at once.
COPIES = 9
_ALWAYS_FITS, _MAX_CELLS = 5_000_000, 500_000_000
_FEWER = "Use fewer terms or merge levels. CoxPH can fit a factor with thousands of levels."
_CONTAINER = Path("/sys/fs/cgroup/memory.max")


def check_room(
    n_rows: int, n_columns: int, copies: int, what: str = "The design matrix", remedy: str = _FEWER
) -> None:
    """Refuse a matrix if so many copies of it are more than the memory."""
    if n_rows * n_columns <= _ALWAYS_FITS:
        return
    memory = memory_limit()
    limit = min(_MAX_CELLS, memory / (8 * copies))
    size = f"{what}, with {count(n_rows, 'row')} and {count(n_columns, 'column')},"
    why = f"That is the limit for this model in {memory / 1e9:.1f} GB of memory. " * (limit < _MAX_CELLS)
    check_size(size, n_rows * n_columns, limit, why + remedy)


def memory_limit() -> float:
    """Return the bytes that this process may have: the machine's, or any lower cap. Windows does not say."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(ValueError, OSError):
        found.append(int(_CONTAINER.read_text()))
    return min(size for size in found if size > 0)
