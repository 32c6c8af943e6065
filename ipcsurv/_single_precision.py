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
# Days of a year or of a month. So fine a fraction is believed only if a fair share of the values are such.
_DAYS, _FAIR_SHARE, _LONGEST = (365.25, 365.0, 30.4375), 0.05, 128
# The spacing of float32s near the year 2000.
_YEAR_STEP = 2.0**-13
# A multiple of each of the denominators, and of 10,000.
_GRID = 2_730_000.0
_BLOCK = 16_384  # So many values stay in the cache between passes.
_NONE = np.empty(0, dtype=np.intp)


def written_floats(values: Any) -> Floats:
    """Read each number that has been through single precision as the decimal or fraction that it stands for.

    Stata stores 0.3 as 0.30000001192, which would fall after a time, a cut or an interview of 0.3. A
    column, a float64 copy of it and an argument are all read in this way, so they agree.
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
        between = _between_years(stored)
        result[at] = _in_days(stored, _simplest(stored)) if between is None else between
    return result.reshape(numbers.shape)


def _maybe_single(block: Floats) -> Ints:
    """Return the positions of the fractions that have no more digits than single precision holds."""
    spare = block.view(np.uint64).astype(np.uint32)
    spare += _STIRRED
    spare &= _SPARE_BITS
    if spare.min() >= 2 * _STIRRED or not (fraction := block != np.rint(block)).any():
        return _NONE
    return np.flatnonzero(fraction & (spare < 2 * _STIRRED) & (block == block))


def _simplest(numbers: Floats) -> Floats:
    """Prefer a decimal of six digits, then a calendar's fraction, then a decimal of seven digits."""
    narrow = numbers.astype(np.float32)
    size = np.abs(narrow)
    magnitude = np.floor(np.log10(size)).astype(np.int32)
    seven, six = (_POWERS_OF_TEN.take(digits - 1 - magnitude, mode="clip") for digits in (7, 6))
    result, wide = numbers.copy(), narrow.astype(float)
    for scale in (seven, *_DENOMINATORS, six):
        simple = np.rint(wide * scale) / scale
        fits = (simple.astype(np.float32) == narrow) & (simple != 0)
        if isinstance(scale, float):
            fits &= size < 2**17 / scale  # Beyond this, too many float32s are such a fraction by chance.
        elif scale is seven:
            fits &= narrow.view(np.uint32) % 4096 != 0  # With so few bits it is exact, as 1/4096 is.
        np.copyto(result, simple, where=fits)
    # A number that single precision holds exactly, such as 0.5, was never rounded.
    return np.where(numbers == _SAS_ZERO, 0.0, np.where(result == wide, numbers, result))


def _in_days(numbers: Floats, others: Floats) -> Floats:
    """Restore times such as days / 365.25. Any that are not such keep the readings in ``others``."""

    def nearest(values: Floats, scale: float) -> tuple[Floats, Bools]:
        simple = np.rint(values * scale) / scale
        return simple, (simple.astype(np.float32) == values.astype(np.float32)) & (np.abs(values) < _LONGEST)

    sample = numbers[:: max(len(numbers) // 500, 1)]
    sample = sample[~nearest(sample, 100)[1]]
    counts = [np.count_nonzero(nearest(sample, scale)[1]) for scale in _DAYS]
    if max(counts) <= _FAIR_SHARE * len(sample):
        return others
    simple, fits = nearest(numbers, _DAYS[int(np.argmax(counts))])
    return np.where(fits & ~nearest(numbers, 100)[1], simple, others)


def _between_years(numbers: Floats) -> Floats | None:
    """Restore months or tenths, if all the numbers are differences of float32 years such as 2003.5833."""
    if (numbers[:16] % _YEAR_STEP).any() or (numbers % _YEAR_STEP).any() or np.abs(numbers).max() >= _LONGEST:
        return None
    for scale in (12, 10):
        simple = np.rint(numbers * scale) / scale
        if (np.abs(simple - numbers) < _YEAR_STEP).all():
            return simple
    return None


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
