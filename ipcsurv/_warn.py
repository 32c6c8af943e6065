"""Warnings that point at the user's line and are kept on the fit that raised them."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ipcsurv.exceptions import DataWarning, IpcsurvWarning

# The package's context managers run beneath a frame of contextlib.
_OURS = (os.path.dirname(__file__) + os.sep, contextmanager.__code__.co_filename)
_KEPT: ContextVar[list[str] | None] = ContextVar("kept_warnings", default=None)


def warn(message: str, category: type[IpcsurvWarning] = DataWarning) -> None:
    """Raise a warning at the first caller outside the package, once for each fit."""
    kept = _KEPT.get()
    if kept is not None:
        if message in kept:
            return
        kept.append(message)
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def keeping_warnings(kept: list[str]) -> Iterator[None]:
    """Append to ``kept`` the text of each warning raised inside the block."""
    token = _KEPT.set(kept)
    try:
        yield
    finally:
        _KEPT.reset(token)
