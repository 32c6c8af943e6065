"""Merging times that differ only by rounding, such as 0.1 + 0.2 and 0.3."""

from collections.abc import Sequence

import numpy as np

from ipcsurv._single_precision import written_floats
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import count_at_most, in_blocks

_TOLERANCE = float(np.sqrt(np.finfo(float).eps))
_ROUNDING = 1e-12
_LARGEST_CHANGE = 1e-4
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def merge_close_times(columns: Sequence[Floats]) -> list[Floats]:
    """Replace each run of nearly equal times, across all the columns, by its smallest.

    Neighbours are nearly equal if they differ by at most 1.5e-8 times the mean size of the distinct
    times, so the unit does not matter. Whole numbers are exact, and infinities are left alone.
    A column that needs no change is returned as it is, and no column is changed in place.
    """
    if all_whole(columns):
        return list(columns)
    return _merge(columns, _distinct(columns), _TOLERANCE)


def merge_span_times(start: Floats, stop: Floats) -> list[Floats]:
    """Merge close times. If that would empty a very short span, merge only those equal to 12 digits."""
    if all_whole([start, stop]):
        return [start, stop]
    times = _distinct([start, stop])
    merged = _merge([start, stop], times, _TOLERANCE)
    return merged if (merged[1] > merged[0]).all() else _merge([start, stop], times, _ROUNDING)


def merge_equal_digits(columns: Sequence[Floats]) -> list[Floats]:
    """Merge only times that are equal to 12 digits of their own, which leaves every logarithm as it was."""
    if all_whole(columns):
        return list(columns)
    times = _distinct(columns)
    return _move(columns, times, np.flatnonzero(np.diff(times) <= _ROUNDING * np.abs(times[1:])) + 1)


def match_precision(times: Floats, others: Floats) -> Floats:
    """If one of two columns was kept in single precision, move ``times`` onto the ``others`` that they equal.

    This is for times such as days / 365.25, which stand for no short decimal that both could be read as.
    """
    single = _is_single(times)
    if single is None or _is_single(others) in (None, single):
        return times
    targets = np.unique(others[np.isfinite(others)])
    with np.errstate(over="ignore"):
        keys, wanted = targets.astype(np.float32), times.astype(np.float32)
    at = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    return np.where((keys[at] == wanted) & np.isfinite(wanted), targets[at], times)


def _is_single(times: Floats) -> bool | None:
    """Judge by a sample whether single precision holds all of a column. Whole numbers do not say."""
    sample = times[:: max(len(times) // 500, 1)]
    sample = sample[np.isfinite(sample) & (sample != np.rint(sample))]
    with np.errstate(over="ignore"):
        return bool((written_floats(sample.astype(np.float32)) == sample).all()) if len(sample) else None


def all_whole(columns: Sequence[Floats]) -> bool:
    return all((part == np.rint(part)).all() for column in columns for part in (column[:64], column))


def _distinct(columns: Sequence[Floats]) -> Floats:
    times = np.concatenate(columns)
    times.sort()
    times = times[np.searchsorted(times, -np.inf, side="right") : np.searchsorted(times, np.inf)]
    return times[np.append(True, times[1:] != times[:-1])]


def _merge(columns: Sequence[Floats], times: Floats, tolerance: float) -> list[Floats]:
    gaps, size = np.diff(times), np.abs(times).mean()
    close = np.flatnonzero(gaps <= tolerance * size)
    # Times near zero, such as 1e-9 and 5e-9, are close on the scale of the rest but far apart in logarithm.
    # One huge time inflates the mean, so the floor for what should be zero comes from the median.
    allowed = np.maximum(_LARGEST_CHANGE * np.abs(times[close]), _ROUNDING * abs(times[len(times) // 2]))
    return _move(columns, times, close[gaps[close] <= allowed] + 1)


def _move(columns: Sequence[Floats], times: Floats, moving: Ints) -> list[Floats]:
    """Move the distinct times at positions ``moving`` down to the nearest one that stays."""
    if not len(moving):
        return list(columns)
    opens_run = np.append(True, np.diff(moving) > 1)
    targets = times[np.maximum.accumulate(np.where(opens_run, moving - 1, 0))]
    return [_substitute(column, times[moving], targets) for column in columns]


def _substitute(column: Floats, old: Floats, new: Floats) -> Floats:
    """Replace the sorted values ``old`` by ``new``. A hash filter spares most rows the binary search."""
    bits = min(len(old).bit_length() + 5, 23)
    flagged = np.zeros(1 << bits, dtype=bool)
    flagged[_hash(old, bits)] = True
    rows = np.concatenate(
        in_blocks(lambda part: part.start + np.flatnonzero(flagged[_hash(column[part], bits)]), len(column))
    )
    at = np.maximum(count_at_most(old, column[rows]) - 1, 0)
    found = old[at] == column[rows]
    if found.any():
        column = column.copy()
        column[rows[found]] = new[at[found]]
    return column


def _hash(values: Floats, bits: int) -> Ints:
    keys = (values + 0.0).view(np.uint64)  # Adding zero makes a copy, and turns -0.0 into 0.0.
    keys *= _GOLDEN
    keys >>= np.uint64(64 - bits)
    return keys.view(np.int64)
