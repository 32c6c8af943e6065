"""Grouped sums, running sums and searches, written for millions of rows."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._threads import in_blocks


def sum_by(codes: Ints, values: Floats, n: int) -> Floats:
    """Total a vector, or the rows of a matrix, within ``n`` groups."""
    if values.ndim == 1:
        return np.bincount(codes, values, n).astype(float, copy=False)
    if values.flags.c_contiguous and values.shape[1] > 1:
        size = len(codes)
        return sparse.csc_array((np.ones(size), codes, np.arange(size + 1)), shape=(n, size)) @ values
    totals = np.empty((n, values.shape[1]), order="F")
    for j, column in enumerate(values.T):
        totals[:, j] = np.bincount(codes, column, n)
    return totals


def running(values: Floats, bounds: Ints, operation: np.ufunc = np.add) -> Floats:
    """Accumulate down the rows, starting afresh at each of ``bounds``, which ends with the row count."""
    sizes = np.diff(bounds)
    if values.ndim == 1 and len(sizes) > 200 and sizes.max() < min(500, 4 * sizes.mean()):
        # Many short segments are quicker as the rows of one padded table.
        filled = np.arange(sizes.max()) < sizes[:, None]
        table = np.zeros(filled.shape, values.dtype)
        table[filled] = values
        return operation.accumulate(table, axis=1, out=table)[filled]
    result = np.empty_like(values)
    for start, stop in pairwise(bounds.tolist()):
        operation.accumulate(values[start:stop], axis=0, out=result[start:stop])
    return result


def running_after(values: Floats, bounds: Ints) -> Floats:
    """Total each row with those that follow it in its segment."""
    return running(values[::-1], bounds[-1] - bounds[::-1])[::-1]


def sort_keys(keys: Ints, span: int) -> tuple[Ints, Ints]:
    """Return the stable order of keys in ``range(span)``, and the sorted keys."""
    bits = len(keys).bit_length()
    if span.bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return order, keys[order]
    # Sorting values is several times faster than argsort, so each key carries its own position.
    packed = keys.astype(np.int64) << bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed & ((1 << bits) - 1), packed >> bits


def sort_by(codes: Ints, n: int) -> Ints:
    """Return the stable order of codes in ``range(n)``, by the counting sort of a sparse transpose."""
    rows = np.arange(len(codes) + 1, dtype=np.int32 if len(codes) < 2**31 - 1 else np.int64)
    picks = (np.empty(len(codes), dtype=bool), codes.astype(rows.dtype, copy=False), rows)
    return sparse.csr_array(picks, shape=(len(codes), n)).tocsc().indices


def rows_by(codes: Ints, n: int) -> list[Ints]:
    """Return the rows of each code in ``range(n)``, in their order."""
    return np.split(sort_by(codes, n).astype(np.intp), np.cumsum(np.bincount(codes, minlength=n))[:-1])


def count_at_most(grid: np.ndarray, values: np.ndarray) -> Ints:
    """For each value, count the points of the sorted ``grid`` that do not exceed it."""
    if len(values) < 5000 or not len(grid):
        return np.searchsorted(grid, values, side="right")
    counts = np.empty(len(values), dtype=np.intp)
    if grid[0] >= 0 and grid[-1] < 4 * len(values) and (grid == np.floor(grid)).all():
        table = np.cumsum(np.bincount(grid.astype(np.intp) + 1))

        def look_up(rows: slice) -> None:
            counts[rows] = table.take(np.floor(np.clip(values[rows], -1, grid[-1])).astype(np.intp) + 1)

        in_blocks(look_up, len(values))
    else:
        search = (
            _searcher(grid)
            if 1000 <= len(grid) <= 8 * len(values)
            else partial(grid.searchsorted, side="right")
        )
        in_blocks(lambda rows: np.copyto(counts[rows], search(values[rows])), len(values))
    return counts


def _searcher(grid: np.ndarray) -> Callable[[np.ndarray], Ints]:
    """Return a search that starts from a table of even buckets, since a binary one waits on memory."""
    low, high = float(grid[1]), float(grid[-2])  # the ends may be infinite
    scale = len(grid) / (high - low) if high > low else 0.0

    def bucket(values: np.ndarray) -> Ints:
        return ((np.clip(values, low, high) - low) * scale).astype(np.intp)

    sizes = np.bincount(bucket(grid))
    below = np.cumsum(sizes) - sizes

    def search(values: np.ndarray) -> Ints:
        counts = below.take(bucket(values), mode="clip")
        for step in (16, 8, 4, 2, 1):
            counts += step * (grid.take(counts + (step - 1), mode="clip") <= values)
        crowded = np.flatnonzero(~(grid.take(counts, mode="clip") > values))
        crowded = crowded[np.argsort(values[crowded])]
        counts[crowded] = np.searchsorted(grid, values[crowded], side="right")
        return counts

    return search


def divide(top: Floats | Ints | float, bottom: Floats | Ints) -> Floats:
    """Divide, and give zero where the divisor is zero."""
    result = np.zeros(np.broadcast_shapes(np.shape(top), bottom.shape))
    return np.divide(top, bottom, out=result, where=bottom != 0)
