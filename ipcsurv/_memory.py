"""The memory that this process may use, and size limits that follow it."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER = Path("/sys/fs/cgroup/memory.max")
_CHECKED_IN = 4e9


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


def grown(limit: float, most: float) -> int:
    """Return a ``limit`` that suits 4 GB, once for each whole 4 GB of memory, but no more than ``most``."""
    return int(min(most, limit * max(1, min(memory_limit(), 1e15) // _CHECKED_IN)))
