"""Local EM for one or two interval-censored times, by exact sums on a grid.

Pantoja-Galicia (2007), equations (2.4), (2.23) and (2.25). The E-step spreads each row's weight over its
rectangle in proportion to the current density, and the M-step smooths the result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats
from ipcsurv.models.intervals._grid_axis import (
    Axis,
    cells_above,
    later_sums,
    product_matrix,
    running_sums,
    share_above,
)
from ipcsurv.models.intervals._local_fit import LocalFit
from ipcsurv.models.intervals._squarem import FixedPoints, fixed_points
from ipcsurv.numerics import divide

_TOLERANCE = 1e-10
#: A replicate stops once its steps are this share of its first, which is about one standard error.
_REDUCTION = 2e-4
_MAX_STEPS = 3000
_BATCH_VALUES = 16_000
#: Rectangles are taken this many at a time, so that their matrices stay in the cache between two uses.
_BLOCK = 16_384
_FLOOR = 1e-40
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Region:
    """Cells that are smoothed together, and that keep their total mass when they are.

    ``events`` lists the times that lie on the grid here; any other lies in its tail. ``side`` is 1 above the
    diagonal, -1 below it and 0 for a whole box, and ``inside`` is then the share of each cell on that side.
    """

    events: tuple[int, ...]
    shape: tuple[int, ...]
    cells: slice
    side: int = 0
    inside: Floats | None = None

    def heights(self, state: Floats) -> Floats:
        """Return the density at each centre times the size of a cell, with a last axis of replicates."""
        return state[self.cells].reshape(*self.shape, state.shape[1])

    def masses(self, state: Floats) -> Floats:
        return self.heights(state) if self.inside is None else self.heights(state) * self.inside[..., None]


def _regions(axes: Sequence[Axis], diagonal: bool) -> list[Region]:
    regions, start = [], 0
    for on_grid in product(*((True, False) if axis.has_tail else (True,) for axis in axes)):
        events = tuple(k for k, kept in enumerate(on_grid) if kept)
        shape = tuple(axes[k].n for k in events)
        sides: list[tuple[int, Floats | None]] = [(0, None)]
        if diagonal and len(events) == 2:
            above = cells_above(*axes)
            if above.any() and (above < 1).any():
                sides = [(1, above), (-1, 1 - above)]
        for side, inside in sides:
            regions.append(Region(events, shape, slice(start, start + prod(shape)), side, inside))
            start += prod(shape)
    return regions


class Reach:
    """For each region, the matrix from its running sums to some rectangles' probabilities."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        self.matrices, self.transposes = matrices, [matrix.T for matrix in matrices]
        self.size = matrices[0].shape[0]

    def probabilities(self, sums: Sequence[Floats]) -> Floats:
        total = self.matrices[0] @ sums[0]
        for matrix, part in zip(self.matrices[1:], sums[1:], strict=True):
            total += matrix @ part
        return total


class LocalEM:
    """All that stays fixed while the weights change. ``left`` and ``right`` are events by rectangles."""

    def __init__(
        self, left: Floats, right: Floats, axes: Sequence[Axis], degree: int, diagonal: bool
    ) -> None:
        self.axes, self.regions = tuple(axes), _regions(axes, diagonal)
        self.n_cells = self.regions[-1].cells.stop
        self._fits = [LocalFit([axes[k] for k in r.events], r.inside, degree) for r in self.regions]
        self._wanted = [None if r.inside is None else (r.inside > 0)[..., None] for r in self.regions]
        self._bins, self._reach, loose = [], [], []
        for block in self._blocks(left.shape[1]):
            low, high = left[:, block], right[:, block]
            settled = self._is_settled(low, high)
            if settled.any():
                rows = block.start + np.flatnonzero(settled)
                self._bins.append((rows, self._binning(low[:, settled], high[:, settled])))
            if not settled.all():
                self._reach.append(self._reach_of(low[:, ~settled], high[:, ~settled]))
            loose.append(block.start + np.flatnonzero(~settled))
        self._loose = np.concatenate(loose)

    def _blocks(self, n: int) -> list[slice]:
        # Each block costs a pass over the cells, so a large grid takes large blocks.
        size = max(_BLOCK, self.n_cells)
        return [slice(start, start + size) for start in range(0, n, size)]

    def _is_settled(self, left: Floats, right: Floats) -> Bools:
        """A rectangle no larger than a cell has nothing left to impute, so it is binned once."""
        narrow = [axis.is_narrow(*ends) for axis, *ends in zip(self.axes, left, right, strict=True)]
        settled = np.logical_and.reduce(narrow)
        if self.regions[0].side and settled.any():
            settled &= np.isin(self._above(left, right), (0, 1)) | (left == right).all(axis=0)
        return settled

    def _above(self, left: Floats, right: Floats) -> Floats:
        ends = [np.minimum(end[k], axis.high) for k, axis in enumerate(self.axes) for end in (left, right)]
        return share_above(*ends)

    def _share(self, region: Region, left: Floats, right: Floats) -> Floats:
        if not region.side:
            return np.ones(left.shape[1])
        return self._above(left, right) if region.side > 0 else 1 - self._above(left, right)

    def _binning(self, left: Floats, right: Floats) -> list[sparse.csc_array]:
        stencils = [axis.nearest(times) for axis, times in zip(self.axes, (left + right) / 2, strict=True)]
        regions = [region for region in self.regions if len(region.events) == len(self.axes)]
        return [product_matrix(stencils, r.shape, self._share(r, left, right)).T for r in regions]

    def reach(self, left: Floats, right: Floats) -> list[Reach]:
        """Prepare some rectangles for :meth:`probabilities`."""
        return [self._reach_of(left[:, block], right[:, block]) for block in self._blocks(left.shape[1])]

    def _reach_of(self, left: Floats, right: Floats) -> Reach:
        covers = [axis.cover(*ends) for axis, *ends in zip(self.axes, left, right, strict=True)]
        matrices = []
        for region in self.regions:
            stencils, nodes = [covers[k] for k in region.events], [n + 1 for n in region.shape]
            factors = np.isinf(np.delete(right, region.events, axis=0)).all(axis=0).astype(float)
            if region.inside is not None:
                # Cells blur the diagonal, so each rectangle is given back its true share of this side.
                sums = running_sums(np.stack([region.inside, np.ones(region.shape)], axis=-1))
                blurred, whole = (product_matrix(stencils, nodes, factors) @ sums.reshape(-1, 2)).T
                blurred[blurred < 1e-9] = 0
                factors = divide(self._share(region, left, right) * whole, blurred)
            matrices.append(product_matrix(stencils, nodes, factors))
        return Reach(matrices)

    def _sums(self, state: Floats) -> list[Floats]:
        return [running_sums(region.masses(state)).reshape(-1, state.shape[1]) for region in self.regions]

    def probabilities(self, reach: Sequence[Reach], state: Floats) -> Floats:
        """Return rectangles by replicates."""
        sums = self._sums(state)
        return np.vstack([block.probabilities(sums) for block in reach])

    def _marks(self, state: Floats, weights: Floats) -> list[Floats]:
        """For each region, leave each rectangle's weight over its probability at its corners."""
        sums, start = self._sums(state), 0
        marks: list[Floats] = []
        for block in self._reach:
            ratios = block.probabilities(sums)
            np.maximum(ratios, _ROUNDING, out=ratios)
            np.divide(weights[start : start + block.size], ratios, out=ratios)
            own = [matrix @ ratios for matrix in block.transposes]
            marks = [a + b for a, b in zip(marks, own, strict=True)] if marks else own
            start += block.size
        return marks

    def _step(self, state: Floats, binned: Floats, weights: Floats) -> Floats:
        completed = binned.copy()
        for region, marks in zip(self.regions, self._marks(state, weights), strict=True):
            # Summing the marks fills each rectangle in.
            filled = later_sums(marks.reshape(*(n + 1 for n in region.shape), -1))
            filled *= region.masses(state)
            # Where marks cancel, rounding leaves specks of either sign.
            region.heights(completed)[...] += np.abs(filled, out=filled)
        return self._smooth(completed)

    def _smooth(self, completed: Floats) -> Floats:
        state = np.empty_like(completed)
        for region, fit, wanted in zip(self.regions, self._fits, self._wanted, strict=True):
            heights = fit(region.heights(completed))
            flat = (heights if wanted is None else heights * wanted).reshape(-1, state.shape[1])
            ones = np.ones(len(flat))
            area = ones if region.inside is None else region.inside.ravel()
            np.multiply(flat, divide(ones @ completed[region.cells], area @ flat), out=state[region.cells])
        return np.maximum(state, _FLOOR, out=state)

    def _solve(self, weights: Floats, start: Floats, reduction: float) -> FixedPoints:
        weights, n = weights / weights.sum(axis=0), weights.shape[1]
        binned = np.zeros((self.n_cells, n))
        for rows, matrices in self._bins:
            settled = weights[rows]
            for region, bins in zip(self.regions, matrices, strict=False):
                binned[region.cells] += bins @ settled
        if not len(self._loose):
            return FixedPoints(self._smooth(binned), np.ones(n, dtype=bool), 1)
        return fixed_points(
            self._step,
            np.repeat(start, n, axis=1),
            (binned, weights[self._loose]),
            tolerance=_TOLERANCE,
            reduction=reduction,
            max_steps=_MAX_STEPS,
        )

    def fit(self, weights: Floats) -> FixedPoints:
        """Fit one vector of weights, from a flat start."""
        return self._solve(weights[:, None], self._revived(np.zeros((self.n_cells, 1)), 0.5), 0.0)

    def refit(self, weights: Floats, start: Floats) -> Iterator[FixedPoints]:
        """Fit each column of weights from a fit's answer, in batches small enough to stay in the cache."""
        start, size = self._revived(start, 1e-3), _BATCH_VALUES // self.n_cells
        # Two or three columns are slower than one, which needs no matrix products across columns.
        batches = -(-weights.shape[1] // (size if size >= 4 else 1))
        for batch in np.array_split(weights, batches, axis=1):
            yield self._solve(batch, start, _REDUCTION)

    def _revived(self, state: Floats, mass: float) -> Floats:
        """Give some mass to each region that has next to none, because EM is slow to refill one."""
        state = state.copy()
        for region in self.regions:
            if region.masses(state).sum() < mass:
                state[region.cells] += mass / prod(region.shape)
        return state
