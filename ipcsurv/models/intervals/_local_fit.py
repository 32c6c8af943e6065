"""The M-step of local EM: a locally constant or log-linear density from the mass in each cell.

Pantoja-Galicia (2007), sections 2.2 and 2.5. Times here are in bandwidths. The kernel at x, times a
log-linear density, is a Gaussian with some other centre c. So his equations (2.45) and (2.64) ask for the
centre at which a Gaussian, cut to the region, has the data's local mean m. That does not depend on x, and one
table of c against m serves every cell, iteration and replicate.
"""

from collections.abc import Sequence
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_KERNEL_CELLS
from ipcsurv._types import Floats
from ipcsurv.models.intervals._grid_axis import SLACK, Axis, multiply_along

_REACH = 8.0
_MAX_DENSE = 1_500_000
#: How far c may lie from m. Without a limit, a lone time on a boundary would give an infinite spike.
_MAX_SHIFT = 4.0
_NEWTON_STEPS = 8
_MAX_TABLE = 1_000_000
_TINY = 1e-200


def _kernel(points: Floats, centres: Floats) -> Any:
    """Return the Gaussian weights of evenly spaced centres at some points, banded if there are many."""
    if len(points) * len(centres) <= _MAX_DENSE:
        return _gaussian(points[:, None] - centres)
    band = min(ceil(2 * _REACH / (centres[1] - centres[0])) + 3, len(centres))
    check_size(
        "The kernel's weights", len(points) * band, MAX_KERNEL_CELLS, "Lower grid_size, or leave it out."
    )
    first = np.clip(np.searchsorted(centres, points - _REACH) - 1, 0, len(centres) - band)
    columns = first[:, None] + np.arange(band)
    parts = _gaussian(points[:, None] - centres[columns]).ravel(), columns.ravel()
    return sparse.csr_array((*parts, np.arange(len(points) + 1) * band), shape=(len(points), len(centres)))


def _gaussian(gaps: Floats) -> Floats:
    # Lowered to meet zero at its reach, so that no weight hangs on how a distance was rounded.
    return np.maximum(np.exp(-np.minimum(gaps**2, 2 * _REACH**2) / 2) - np.exp(-(_REACH**2) / 2), 0.0)


def _smooth(kernels: Sequence[Any], values: Floats) -> Floats:
    """Apply one kernel along each leading axis."""
    for axis, kernel in enumerate(kernels):
        values = multiply_along(kernel, values, axis)
    return values


def _along(values: Floats, axis: int, ndim: int) -> Floats:
    return values.reshape([-1 if k == axis else 1 for k in range(ndim)])


class _Tables:
    """Functions on one regular lattice, read by multilinear interpolation."""

    def __init__(self, nodes: Sequence[Floats], values: Sequence[Floats]) -> None:
        self.nodes, self.values = nodes, [np.ravel(v) for v in values]

    def __call__(self, points: Sequence[Floats]) -> list[Floats]:
        index: Any = None
        parts, strides = [], [prod(map(len, self.nodes[k + 1 :])) for k in range(len(points))]
        for nodes, point in zip(self.nodes, points, strict=True):
            part = (point - nodes[0]) / (nodes[1] - nodes[0])
            np.clip(part, 0, len(nodes) - 1 - SLACK, out=part)
            below = part.astype(np.intp)
            part -= below
            parts.append(part)
            index = below if index is None else index * len(nodes) + below
        offsets = [int(np.dot(corner, strides)) for corner in product((0, 1), repeat=len(points))]
        results = []
        for table in self.values:
            corners = [table[offset:].take(index, mode="clip") for offset in offsets]
            for part in reversed(parts):
                for low, high in zip(corners[::2], corners[1::2], strict=True):
                    high -= low
                    high *= part
                    low += high
                corners = corners[::2]
            results.append(corners[0])
        return results


def _lattice(ranges: Sequence[tuple[float, float]], per_bandwidth: Sequence[float]) -> list[Floats]:
    counts = [(high - low) * fine for (low, high), fine in zip(ranges, per_bandwidth, strict=True)]
    thinning = min(1.0, (_MAX_TABLE / prod(counts)) ** (1 / len(counts)))
    return [
        np.linspace(*ends, ceil(n * thinning - SLACK) + 2) for ends, n in zip(ranges, counts, strict=True)
    ]


def _cut_gaussians(centres: Sequence[Floats], inside: Floats) -> _Tables:
    """Tabulate against c a cut Gaussian's log total, its mean, and the inverse of its covariance by rows."""
    d = len(centres)
    nodes = _lattice([(t[0] - _MAX_SHIFT, t[-1] + _MAX_SHIFT) for t in centres], [32 / d**2] * d)
    kernels = [_kernel(c, t) for c, t in zip(nodes, centres, strict=True)]
    times = [_along(t, k, d + 1) for k, t in enumerate(centres)]
    total = _smooth(kernels, inside[..., None]) + _TINY

    def average(values: Floats) -> Floats:
        return _smooth(kernels, inside[..., None] * values) / total

    means = [average(t) for t in times]
    variances = [np.maximum(average(t * t) - m * m, 0) + 1e-6 for t, m in zip(times, means, strict=True)]
    if d == 1:
        return _Tables(nodes, [np.log(total), *means, 1 / variances[0]])
    cross = average(times[0] * times[1]) - means[0] * means[1]
    determinant = np.maximum(variances[0] * variances[1] - cross**2, 1e-12)
    inverse = [entry / determinant for entry in (variances[1], -cross, -cross, variances[0])]
    return _Tables(nodes, [np.log(total), *means, *inverse])


def _solve_centres(centres: Sequence[Floats], inside: Floats) -> _Tables:
    """Tabulate against m the shift ``c - m``, then the part of the log density that is free of x."""
    d, cut = len(centres), _cut_gaussians(centres, inside)
    nodes = _lattice([(t[0], t[-1]) for t in centres], [max(64 / d**2, 2 / (t[1] - t[0])) for t in centres])
    means = np.array(np.meshgrid(*nodes, indexing="ij")).reshape(d, -1)
    log_total, *reached = cut(list(means))[: d + 1]
    # Deep inside the region the shift is zero, and no local mean falls far outside it.
    near = log_total > log_total.max() - 8
    edge = np.flatnonzero(near & (np.abs(means - reached).max(axis=0) > 1e-7))
    target, shift = means[:, edge], np.zeros((d, len(edge)))
    for _ in range(_NEWTON_STEPS):
        found = np.array(cut(list(target + shift)))
        shift += (found[d + 1 :].reshape(d, d, -1) * (target - found[1 : d + 1])).sum(axis=1)
        shift /= np.maximum(np.sqrt((shift**2).sum(axis=0)) / _MAX_SHIFT, 1)
    shifts, level = np.zeros_like(means), np.where(near, -log_total, 0.0)
    shifts[:, edge] = shift
    level[edge] = -(shift**2).sum(axis=0) / 2 - cut(list(target + shift))[0]
    return _Tables(nodes, [*shifts, level])


class LocalFit:
    """The smoother of one region: a box of cells, or the share ``inside`` of each of its cells."""

    def __init__(self, axes: Sequence[Axis], inside: Floats | None, degree: int) -> None:
        centres = [(np.arange(axis.n) + 0.5) * (axis.width / axis.bandwidth) for axis in axes]
        self.kernels = [_kernel(t, t) for t in centres]
        self.times = [_along(t, k, len(axes) + 1) for k, t in enumerate(centres)]
        self.degree = degree
        self.tables: list[tuple[list[int], _Tables]] = []
        whole = np.ones([axis.n for axis in axes]) if inside is None else inside
        if degree == 0:
            # (2.29) and (2.50): divide by the part of the kernel that lies in the region.
            self.correction = 1 / (_smooth(self.kernels, whole[..., None]) + _TINY)
        elif inside is None:
            self.tables = [([k], _solve_centres([t], np.ones(len(t)))) for k, t in enumerate(centres)]
        else:
            self.tables = [([0, 1], _solve_centres(centres, inside))]

    def __call__(self, masses: Floats) -> Floats:
        """Return the density at each centre, up to a constant. The last axis runs over sets of weights."""
        total = _smooth(self.kernels, masses)
        if self.degree == 0:
            return total * self.correction
        # (2.46) and (2.55), which are (2.19) away from every boundary.
        scale, exponent = 1 / (total + _TINY), np.zeros(total.shape)
        for axes, tables in self.tables:
            means = [_smooth(self.kernels, masses * self.times[k]) * scale for k in axes]
            *shifts, level = tables(means)
            exponent += level
            for k, gap, shift in zip(axes, means, shifts, strict=True):
                gap -= self.times[k]
                shift += gap / 2
                shift *= gap
                exponent -= shift
        return total * np.exp(np.maximum(exponent, -100.0, out=exponent), out=exponent)
