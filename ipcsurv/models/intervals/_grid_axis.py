"""A grid of equal cells on a time axis, and how intervals and rectangles cover it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import divide

#: Keeps a comparison of lengths from turning on rounding, and so on the time unit.
SLACK = 1e-6
#: Up to this length, a product with a triangle of ones is quicker than NumPy's cumulative sum.
_SHORT = 128

#: For each row, a few positions along one axis and their coefficients.
Stencil = tuple[Ints, Floats]


@dataclass(frozen=True)
class Axis:
    """``n`` cells on ``(low, high]``. With ``has_tail``, some probability may lie beyond ``high``."""

    low: float
    high: float
    n: int
    bandwidth: float
    has_tail: bool

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.n

    @property
    def edges(self) -> Floats:
        return np.linspace(self.low, self.high, self.n + 1)

    @property
    def centres(self) -> Floats:
        return self.low + self.width * (np.arange(self.n) + 0.5)

    def position(self, times: Floats) -> Floats:
        """Measure times in cells from the low end, and hold them to the grid."""
        return (np.clip(times, self.low, self.high) - self.low) / self.width

    def is_narrow(self, left: Floats, right: Floats) -> Bools:
        return right - left <= self.width * (1 + SLACK)

    def cover(self, left: Floats, right: Floats) -> Stencil:
        """Read each interval's mass from running sums, with part-covered cells counted by their overlap.

        An interval narrower than a cell is widened to one. That keeps its midpoint, which moving it to the
        centre of its cell would not.
        """
        low, high, narrow = self.position(left), self.position(right), self.is_narrow(left, right)
        middle = np.clip((low + high) / 2, 0.5, self.n - 0.5)
        below, before = between(np.where(narrow, middle - 0.5, low), self.n + 1)
        above, upto = between(np.where(narrow, middle + 0.5, high), self.n + 1)
        return np.hstack([below, above]), np.hstack([-before, upto])

    def nearest(self, times: Floats) -> Stencil:
        """Share each time between the two nearest centres."""
        return between(np.clip(self.position(times) - 0.5, 0, self.n - 1), self.n)


def between(positions: Floats, n: int) -> Stencil:
    """Interpolate linearly between ``n`` nodes numbered from zero, and extrapolate outside them."""
    below = np.clip(positions, 0, n - 2).astype(np.int32)
    part = positions - below
    return np.column_stack([below, below + 1]), np.column_stack([1 - part, part])


def product_matrix(stencils: Sequence[Stencil], shape: Sequence[int], factors: Floats) -> sparse.csr_array:
    """Return the rows-by-nodes matrix that applies a stencil along each axis, times each row's factor."""
    n = len(factors)
    columns, values = np.zeros((n, 1), dtype=np.int32), factors[:, None]
    for (nodes, coefficients), size in zip(stencils, shape, strict=True):
        each = columns.shape[1] * nodes.shape[1]
        columns = (columns[:, :, None] * size + nodes[:, None, :]).reshape(n, each)
        values = (values[:, :, None] * coefficients[:, None, :]).reshape(n, each)
    starts = np.arange(n + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * values.shape[1]
    matrix = sparse.csr_array(
        (values.ravel(), columns.ravel(), starts), shape=(n, prod(shape)), copy=not shape
    )
    if not factors.all():
        matrix.eliminate_zeros()
    return matrix


def multiply_along(matrix: Any, values: Floats, axis: int) -> Floats:
    """Apply a dense or sparse matrix along the first or second axis. The last axis holds replicates."""
    if axis and values.shape[-1] >= 4 and isinstance(matrix, np.ndarray):
        return matrix @ values
    moved = values.swapaxes(0, axis)
    return (matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]).swapaxes(0, axis)


@lru_cache(maxsize=16)
def _triangle(n: int) -> Floats:
    return np.tri(n + 1, n, -1)


def running_sums(cells: Floats) -> Floats:
    """Total the cells before each edge, along every axis but the last."""
    for axis in range(cells.ndim - 1):
        if cells.shape[axis] <= _SHORT:
            cells = multiply_along(_triangle(cells.shape[axis]), cells, axis)
        else:
            sums = np.zeros([n + (k == axis) for k, n in enumerate(cells.shape)])
            np.cumsum(cells.swapaxes(0, axis), axis=0, out=sums.swapaxes(0, axis)[1:])
            cells = sums
    return cells


def later_sums(marks: Floats) -> Floats:
    """The transpose of :func:`running_sums`: for each cell, total the marks at the edges after it."""
    for axis in range(marks.ndim - 1):
        if marks.shape[axis] <= _SHORT:
            marks = multiply_along(_triangle(marks.shape[axis] - 1).T, marks, axis)
        else:
            marks = np.cumsum(marks.swapaxes(0, axis)[:0:-1], axis=0)[::-1].swapaxes(0, axis)
    return marks


def share_above(left1: Floats, right1: Floats, left2: Floats, right2: Floats) -> Floats:
    """Return the share of each rectangle in which the second time is the later. An exact tie gives a half."""
    wide, thin = np.maximum(right1 - left1, right2 - left2), np.minimum(right1 - left1, right2 - left2)
    ahead, behind = right2 - left1, right1 - left2
    # The difference of two uniform times has a trapezoidal density; this is its smaller tail.
    depth = np.maximum(np.minimum(ahead, behind), 0)
    tail = np.where(depth < thin, divide(depth**2, 2 * wide * thin), divide(depth - thin / 2, wide))
    tail = np.where(tail < SLACK**2, 0.0, tail)
    return np.where(ahead == behind, 0.5, np.where(ahead > behind, 1 - tail, tail))


def cells_above(first: Axis, second: Axis) -> Floats:
    """Return the share of each cell that :meth:`Axis.nearest` would draw from above the diagonal.

    Binning reaches a cell's width either side of its centre, with triangular weights. The difference of the
    two times is then a sum of four uniforms, whose distribution function is a quartic spline.
    """
    wide = max(first.width, second.width)
    gaps, thin = (second.centres - first.centres[:, None]) / wide, min(first.width, second.width) / wide
    thin, tail = max(thin, 1e-3), np.zeros(gaps.shape)
    for (i, a), (j, b) in product(((-1, 1), (0, -2), (1, 1)), repeat=2):
        tail += a * b * np.maximum(i + j * thin - np.abs(gaps), 0) ** 4 / (24 * thin**2)
    tail[tail < SLACK**2] = 0
    return np.where(gaps > 0, 1 - tail, tail)
