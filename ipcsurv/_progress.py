"""A progress bar for someone who is watching, which leaves nothing in a log or a saved notebook."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.2
_LAYOUT = "{desc}: {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt}, {remaining} left"
_COUNTED: ContextVar[bool] = ContextVar("counted", default=False)


@contextmanager
def counted_already() -> Iterator[None]:
    """Mark work that has a bar, so that its parts show none unless they are asked to."""
    token = _COUNTED.set(True)
    try:
        yield
    finally:
        _COUNTED.reset(token)


class Progress:
    """Counts finished work. With ``show=None`` it shows only slow work, on a terminal or in a notebook."""

    def __init__(self, label: str, total: int, show: bool | None) -> None:
        self._label, self._total, self._done = label, total, 0
        self._asked, self._on = show, not _COUNTED.get() if show is None else show
        self._started = time.monotonic()
        self._due = self._started + _QUIET_SECONDS * (show is None)
        self._width = 0
        self._output: Any = None

    def advance(self, amount: int) -> None:
        self._done += amount
        now = time.monotonic()
        if self._on and now >= self._due and (self._done < self._total or not self._width):
            self._on = self._asked or _is_watched()
            if not self._on:
                return
            from tqdm import tqdm

            self._due, elapsed = now + _REFRESH_SECONDS, now - self._started
            options = {"prefix": self._label, "ascii": not _in_notebook(), "bar_format": _LAYOUT}
            self._show(tqdm.format_meter(self._done, self._total, elapsed, **options))

    def close(self) -> None:
        if self._width:
            self._show("")

    def _show(self, text: str) -> None:
        self._width = max(self._width, len(text))
        if _in_notebook():
            from IPython.display import DisplayHandle

            # A notebook keeps all that is written to a stream, but only the last state of a display.
            if self._output is None:
                self._output = DisplayHandle()
                self._output.display({"text/plain": text}, raw=True)
            else:
                self._output.update({"text/plain": text}, raw=True)
            return
        # A windowed program has no stderr, and a service may have closed it.
        with suppress(AttributeError, OSError, ValueError):
            sys.stderr.write(f"\r{text:<{self._width}}\r")
            sys.stderr.flush()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_watched() -> bool:
    # Workers share their parent's terminal, where their bars would overwrite one another.
    if multiprocessing.parent_process() or threading.current_thread() is not threading.main_thread():
        return False
    with suppress(AttributeError, OSError, ValueError):
        return _in_notebook() or sys.stderr.isatty()
    return False
