"""Calling the user's own functions, so that new data are coded as the fit's were or else refused."""

import copy
import hashlib
import warnings
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ipcsurv._types import Ints
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site
from ipcsurv.formula._columns import from_python, to_python
from ipcsurv.formula._values import Factor, Value, as_text, is_missing, take

_PROBED_ROWS = 50


def call_user(site: Site, function: Callable[..., Any], values: Sequence[Value | None]) -> Value:
    """Call a function from ``context``.

    A summary of the fit's rows is kept for new data, and so is the state of a formulaic transform. Any
    other function is tried on a few rows alone, to learn whether its answer depends on the other rows.
    """
    n = len(site.keep)
    if getattr(function, "__is_stateful_transform__", False):
        state: dict[str, Any] = site.remember(dict, "state")
        return _call(site, function, values, n, _state=state if site.fitting else copy.deepcopy(state))
    if site.fitting:
        result = _call(site, function, values, n)
        site.remember(lambda: result if len(result) != n else None, "summary")
        bound = len(result) == n and _depends_on_others(site, function, values, result)
        site.remember(lambda: _fingerprint(values) if bound else None, "rows")
        return result
    if (summary := site.recall("summary")) is not None:
        return summary
    if site.recall("rows") is not None and site.recall("rows") != _fingerprint(values):
        raise FormulaError(
            "The function's answer for a row depends on the other rows, so it would code new data "
            "differently from the fit. Use scale(), mean(), quantile() or cut(), which remember the fit's "
            "values, or compute a column beforehand, and fit again."
        )
    return _call(site, function, values, n)


def _call(site: Site, function: Callable[..., Any], values: Sequence[Any], n: int, **extra: Any) -> Value:
    given = [
        (tag, None if value is None else to_python(value, n if any(arg.names()) else 0))
        for tag, arg, value in zip(site.node.tags, site.node.args, values, strict=True)
    ]
    try:
        result = function(*(v for tag, v in given if not tag), **{tag: v for tag, v in given if tag}, **extra)
    except Exception as error:
        raise FormulaError(f"The function raised {type(error).__name__}: {error}") from error
    return from_python(result, "The result")


def _depends_on_others(site: Site, function: Callable[..., Any], values: Sequence[Any], whole: Value) -> bool:
    n = len(whole)
    per_row = [value is not None and len(value) == n for value in values]
    if n < 2 or not any(per_row):
        return False
    spread = np.linspace(n - 1, 0, min(n // 2, _PROBED_ROWS)).astype(np.intp)
    # A function that fills in missing values shows it only in a row that has one.
    gaps = [np.flatnonzero(is_missing(value))[:1] for value in compress(values, per_row)]
    probes = [spread, spread[:2], spread[-2:], np.array([n // 2] * 2)]
    for rows in (*probes, *(np.r_[gap, spread[:3]] for gap in gaps if len(gap))):
        some = [take(value, rows) if cut else value for value, cut in zip(values, per_row, strict=True)]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                part = _call(site, function, some, len(rows))
        except FormulaError:
            continue  # It will fail on such new data too, which misleads no one.
        if not _agrees(part, whole, rows):
            return True
    return False


def _agrees(part: Value, whole: Value, rows: Ints) -> bool:
    found, expected = _plain(part), _plain(take(whole, rows))
    if found.shape != expected.shape or found.dtype != expected.dtype:
        return False
    if found.dtype.kind != "f":
        return bool((found == expected).all())
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return bool(np.allclose(found, expected, rtol=1e-9, atol=1e-9 * size, equal_nan=True))


def _plain(value: Value) -> np.ndarray:
    if isinstance(value, Factor):
        return value.lookup(as_text(value).levels, None)
    return value if isinstance(value, np.ndarray) else value.values


def _fingerprint(values: Sequence[Value | None]) -> bytes:
    digest = hashlib.sha256()
    for array in (_plain(value) for value in values if value is not None):
        digest.update(array.tobytes() if array.dtype.kind == "f" else repr(array.tolist()).encode())
    return digest.digest()
