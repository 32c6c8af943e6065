"""Undoing what storage in a Stata or SAS file does to values, so that they compare as they were written."""

from typing import Any

import numpy as np

from ipcsurv._types import Floats

# What pandas.read_sas makes of a zero in a transport file.
_SAS_ZERO = 2.0**-260
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])
# A float32 fills the first 23 of a float64's 52 bits. Printing it to 15 digits stirs the last six.
_SPARE_BITS, _STIRRED = np.uint32(2**29 - 1), np.uint32(64)
# Months and half-months of a year, weeks of a year, and days of a week.
_DENOMINATORS = (24.0, 52.0, 7.0)
# A multiple of each of those, and of 10,000.
_GRID = 2_730_000.0
_BLOCK = 16_384  # So many values stay in the cache between passes.


def written_floats(values: Any) -> Floats:
    """Read each number that has been through single precision as the decimal or fraction that it stands for.

    Stata stores 0.3 as 0.30000001192, which would fall after a time, a cut or an interview of 0.3. The
    reading depends on the value alone, so a column, a float64 copy of it and an argument always agree.
    """
    numbers = np.asarray(values, dtype=float)
    flat = numbers.reshape(-1)
    spare = flat.view(np.uint64).astype(np.uint32)
    spare += _STIRRED
    spare &= _SPARE_BITS
    single = spare < 2 * _STIRRED
    if not single.any():
        return numbers
    at = np.flatnonzero(single & (flat != np.rint(flat)) & (flat == flat))
    if not len(at):
        return numbers
    result = flat.copy()
    with np.errstate(all="ignore"):
        result[at] = _simplest(flat[at])
    return result.reshape(numbers.shape)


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
