"""Undoing what storage in a Stata or SAS file does to values, so that they compare as they were written."""

from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints

# What pandas.read_sas makes of a zero in a transport file.
_SAS_ZERO = 2.0**-260
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])
# A float32 fills the first 23 of a float64's 52 bits. Printing it to 15 digits stirs the last six.
_SPARE_BITS, _STIRRED = np.uint32(2**29 - 1), np.uint32(64)
# Months and half-months of a year, weeks of a year, and days of a week.
_DENOMINATORS = (24.0, 52.0, 7.0)
# Days of a year or of a month. Past the longest, too many float32s are so fine a fraction by chance.
_DAYS, _LONGEST = (365.0, 365.25, 30.4375), 128
# The spacing of float32s near the year 2000.
_YEAR_STEP = 2.0**-13
# A multiple of each of the denominators, and of 10,000.
_GRID = 2_730_000.0
_BLOCK = 16_384  # So many values stay in the cache between passes.
_NONE = np.empty(0, dtype=np.intp)


def written_floats(values: Any, each_alone: bool = False) -> Floats:
    """Read each number that has been through single precision as the decimal or fraction that it stands for.

    Stata stores 0.3 as 0.30000001192, which would fall after a time, a cut or an interview of 0.3. A
    column, a float64 copy of it and an argument are all read in this way, so they agree.

    Each number is read on its own, with one exception. Differences of years are off by up to 1e-4, so a
    column is taken for such only if all its values fit. A list of times to report is read ``each_alone``.
    """
    numbers = np.asarray(values, dtype=float)
    flat = numbers.reshape(-1)
    starts = range(0, len(flat), _BLOCK)
    found = [start + at for start in starts if len(at := _maybe_single(flat[start : start + _BLOCK]))]
    if not found:
        return numbers
    at = np.concatenate(found)
    result = flat.copy()
    with np.errstate(all="ignore"):
        stored = flat[at]
        result[at] = _simplest(stored)
        if each_alone or not (stored[:16] % _YEAR_STEP).any():
            between, fits = _between_years(stored)
            if each_alone or fits.all():
                result[at[fits]] = between[fits]
    return result.reshape(numbers.shape)


def are_double(rows: Floats) -> Bools:
    """Mark the rows of a matrix of finite numbers that ``written_floats`` would leave as they are."""
    result = np.ones(len(rows), dtype=bool)
    result[_maybe_single(rows.reshape(-1)) // rows.shape[1]] = False
    return result


def _maybe_single(block: Floats) -> Ints:
    """Return the positions of the fractions that have no more digits than single precision holds."""
    spare = block.view(np.uint64).astype(np.uint32)
    spare += _STIRRED
    spare &= _SPARE_BITS
    with np.errstate(invalid="ignore"):  # R's missing value is a signalling NaN.
        if spare.min() >= 2 * _STIRRED or not (fraction := block != np.rint(block)).any():
            return _NONE
    return np.flatnonzero(fraction & (spare < 2 * _STIRRED) & (block == block))


def _simplest(numbers: Floats) -> Floats:
    """Prefer hundredths, then a calendar's fraction or days, then a decimal of six digits, then of seven."""
    narrow = numbers.astype(np.float32)
    size = np.abs(narrow)
    magnitude = np.floor(np.log10(size)).astype(np.int32)
    seven, six = (_POWERS_OF_TEN.take(digits - 1 - magnitude, mode="clip") for digits in (7, 6))
    result, wide = numbers.copy(), narrow.astype(float)
    short, long = size < _LONGEST, size >= _LONGEST
    # A later reading overrules an earlier one. Past its limit, too many float32s fit a scale by chance.
    readings: list[tuple[Any, Any]] = [
        (seven, narrow.view(np.uint32) % 4096 != 0),  # With so few bits it is exact, as 1/4096 is.
        (six, short),
        *((scale, short) for scale in _DAYS),
        *((scale, size < 2**17 / scale) for scale in _DENOMINATORS),
        (six, long),
        (100.0, short),
    ]
    for scale, plausible in readings:
        simple = np.rint(wide * scale) / scale
        np.copyto(result, simple, where=(simple.astype(np.float32) == narrow) & (simple != 0) & plausible)
    # A number that single precision holds exactly, such as 0.5, was never rounded.
    return np.where(numbers == _SAS_ZERO, 0.0, np.where(result == wide, numbers, result))


def _between_years(numbers: Floats) -> tuple[Floats, Bools]:
    """Find the months or tenths that are differences of float32 years, such as 2003.5833 - 2001.1667."""
    simple, fits = numbers.copy(), np.zeros(len(numbers), dtype=bool)
    at = np.flatnonzero((numbers % _YEAR_STEP == 0) & (np.abs(numbers) < _LONGEST))
    for scale in (10, 12):
        nearest = np.rint(numbers[at] * scale) / scale
        close = np.abs(nearest - numbers[at]) < _YEAR_STEP
        simple[at[close]], fits[at[close]] = nearest[close], True
    return simple, fits


def without_rounding(times: Floats) -> Floats:
    """Move onto a short decimal or a calendar's fraction the times that arithmetic has left just off it.

    (2003 + 7/12) - (2001 + 2/12) misses 29/12 by 1e-13, and must still be found at that time.
    """
    result = times
    for start in range(0, len(times), _BLOCK):
        block = times[start : start + _BLOCK]
        with np.errstate(all="ignore"):
            nearest = np.rint(block * _GRID) / _GRID
            gap = np.abs(nearest - block)
        at = np.flatnonzero((gap <= 1e-12) & (gap > 0))
        if len(at) and len(at := at[gap[at] <= 1e-10 * np.abs(block[at])]):
            result = times.copy() if result is times else result
            result[start + at] = nearest[at]
    return result
