"""Checks on options, and the wording that error messages share."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from ipcsurv._limits import Limit
from ipcsurv._single_precision import without_rounding, written_floats
from ipcsurv._types import Floats, Seed
from ipcsurv.exceptions import InputError

_SHOWN = 5


def suggest(name: object, known: Iterable[object]) -> str:
    """Return `` Did you mean 'x'?`` for the nearest known name, or nothing."""
    by_lower = {str(item).lower(): item for item in known}
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def few(values: Iterable[Any]) -> str:
    """List the first few values, and say how many more there are."""
    items = list(values) if not isinstance(values, np.ndarray) else values
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in items[:_SHOWN])
    return shown + (f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else "")


def count(n: float, noun: str, plural: str | None = None) -> str:
    """Write ``1 row`` or ``1,200 rows``."""
    return f"{n:,.0f} {noun if n == 1 else plural or noun + 's'}"


def at_rows(where: np.ndarray) -> str:
    """Describe offending rows, given as a mask or as positions: ``2 rows (positions 0, 7)``."""
    positions = np.flatnonzero(where) if where.dtype == bool else where
    return f"{count(len(positions), 'row')} (position{'s' * (len(positions) != 1)} {few(positions)})"


def check_option(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among the choices, and name the nearest one."""
    options = list(choices)
    if not (np.ndim(value) == 0 and value in options):
        listed = ", ".join(map(repr, options))
        raise InputError(f"{name}={value!r} is not one of {listed}.{suggest(value, options)}")


def check_number(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> float:
    """Return a number that lies strictly between the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be a finite number {bounds}, not {value!r}.")
    return float(written_floats(value))


def check_count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return a whole number that lies within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < low:
        raise InputError(f"{name} must be a whole number, at least {low}, not {value!r}.")
    if high is not None and int(value) > high:
        raise InputError(f"{name}={value:,} is past the limit of {high:,}. Ask for fewer.")
    return int(value)


def check_points(name: str, values: Any) -> Floats:
    """Return one number or a list of them as a vector, none of them missing, read as a column would be."""
    try:
        points = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {values!r}.") from None
    if points.ndim != 1 or not points.size or np.isnan(points).any():
        raise InputError(f"{name} must be a number or a flat, non-empty list of numbers, none missing.")
    return without_rounding(written_floats(points, each_alone=True))


def check_shares(q: Any) -> Floats:
    """Return the levels of quantiles as a vector."""
    shares = check_points("q", q)
    if (outside := (shares <= 0) | (shares >= 1)).any():
        raise InputError(
            f"q must lie strictly between 0 and 1, not {few(shares[outside])}. The median is q=0.5."
        )
    return shares


def check_size(what: str, cells: float, limit: Limit, remedy: str) -> None:
    """Refuse an array past its limit, before it is allocated."""
    if cells > (most := limit.most):
        raise InputError(f"{what} would hold {cells:,.0f} values, past the limit of {most:,}. {remedy}")


def seed_sequence(random_state: Seed) -> np.random.SeedSequence:
    """Turn a user's seed into a fresh sequence, from which tasks spawn their own streams."""
    if isinstance(random_state, np.random.SeedSequence):
        return np.random.SeedSequence(random_state.entropy, spawn_key=random_state.spawn_key)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return np.random.SeedSequence(int.from_bytes(random_state.bytes(16), "little"))
    if random_state is not None:
        check_count("random_state", random_state, low=0)
    return np.random.SeedSequence(random_state)
