"""From a density's options and intervals to its grid, with every check on the way."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_count, check_size
from ipcsurv._limits import MAX_AXIS_CELLS, MAX_GRID_CELLS
from ipcsurv._single_precision import written_floats
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.intervals._grid_axis import SLACK, Axis

#: By the number of times: how many bandwidths the grid runs past the data, where the support allows.
_MARGIN = {1: 6.0, 2: 4.0}
#: Cells to a bandwidth: fewer than the first draws a warning, and fewer than the second an error.
_ADEQUATE, _UNUSABLE = 2.0, 1.0
#: By the number of times: the cells to a bandwidth that are wanted, and the least and the most cells on an
#: axis for which that is held to.
_RESOLUTION = {1: (16, 128, 2048), 2: (4, 24, 160)}


def read_support(support: Any, d: int) -> Floats:
    """Return a low and a high end for each time."""
    try:
        given = np.array((0.0, np.inf) if support is None else support, dtype=object)
        if given.shape not in ((2,), (d, 2)):
            raise ValueError
        ends = written_floats(np.where(pd.isna(given), (-np.inf, np.inf), given))
    except (TypeError, ValueError):
        each = ", or one such pair for each time" * (d > 1)
        raise InputError(f"support must be a pair (low, high){each}, not {support!r}.") from None
    if not (ends[..., 0] < ends[..., 1]).all():
        raise InputError(f"In support={support!r}, the low end must come first and be below the high end.")
    return np.broadcast_to(ends, (d, 2))


def read_grid_size(grid_size: Any, d: int) -> tuple[int, ...] | None:
    if grid_size is None:
        return None
    sizes = list(grid_size) if isinstance(grid_size, list | tuple | np.ndarray) else [grid_size] * d
    if len(sizes) != d:
        raise InputError(f"grid_size must be one whole number, or one for each time, not {grid_size!r}.")
    checked = tuple(check_count("grid_size", n, low=4, high=MAX_AXIS_CELLS.most) for n in sizes)
    check_size("The grid", prod(checked), MAX_GRID_CELLS, "Lower grid_size, or leave it out.")
    return checked


def within_support(response: Response, rows: Ints, low: float, high: float) -> tuple[Floats, Floats]:
    """Return the intervals with their open ends closed at the support, and refuse any that leave it."""
    left, right = response.left, response.right
    # A left end of zero says no more than a missing one does.
    unbounded = np.isinf(left) | ((left == 0) & (right > 0) & (low > 0))
    margin = 1e-12 * np.abs(response.stop).max()
    early = np.where(unbounded, right, left) < low - margin
    late = np.where(np.isinf(right), left >= high - margin, right > high + margin)
    if (outside := early | late).any():
        raise InputError(
            f"{response.label} reaches outside the support ({low:g}, {high:g}) in {at_rows(rows[outside])}. "
            "Widen support=, or leave these rows out with subset=."
        )
    if np.isinf(low) and unbounded.any():
        raise InputError(
            f"{response.label} has no left end in {at_rows(rows[unbounded])}, and neither has the support. "
            "Give support= a finite low end."
        )
    return np.clip(left, low, high), np.clip(right, low, high)


@dataclass(frozen=True)
class GridPlan:
    """Lays grids over one group's rectangles, for any bandwidths."""

    support: Floats
    grid_size: tuple[int, ...] | None
    first: Floats
    last: Floats
    has_tail: Sequence[bool]

    @classmethod
    def over(
        cls, left: Floats, right: Floats, support: Floats, grid_size: tuple[int, ...] | None
    ) -> "GridPlan":
        is_open = np.isinf(right)
        last = np.where(is_open, left, right).max(axis=1)
        return cls(support, grid_size, left.min(axis=1), last, [bool(row.any()) for row in is_open])

    def axes(self, bandwidths: Floats) -> list[Axis]:
        """Describe the grid. Nothing is allocated."""
        wanted, least, most = _RESOLUTION[len(bandwidths)]
        margin, axes = _MARGIN[len(bandwidths)], []
        for k, h in enumerate(bandwidths.tolist()):
            low = max(self.support[k, 0], self.first[k] - margin * h)
            high = self.last[k] if self.has_tail[k] else min(self.support[k, 1], self.last[k] + margin * h)
            if not high > low:
                raise InputError(
                    f"Every time is {low:g}, so there is no range on which to estimate a density. "
                    "Check the times, or use Turnbull."
                )
            span = min(float(high - low) / h, 1e15)
            n = ceil(max(min(wanted * span, most), _ADEQUATE * span, least) - SLACK)
            n = n if self.grid_size is None else self.grid_size[k]
            axes.append(Axis(float(low), float(high), n, h, self.has_tail[k]))
        return axes


def is_usable(axes: Sequence[Axis]) -> bool:
    """Say whether a grid is within the limits and fine enough for its bandwidths."""
    sizes = [axis.n for axis in axes]
    return (
        max(sizes) <= MAX_AXIS_CELLS.most
        and prod(sizes) <= MAX_GRID_CELLS.most
        and not _is_coarse(axes, _ADEQUATE)
    )


def _is_coarse(axes: Sequence[Axis], cells: float) -> bool:
    return any(axis.bandwidth / axis.width < cells - SLACK for axis in axes)


def check_grid(axes: Sequence[Axis], where: str) -> None:
    """Refuse a grid that is too large or far too coarse, and warn of one that is rather coarse."""
    ranges = " by ".join(f"({a.low:.4g}, {a.high:.4g}) with a bandwidth of {a.bandwidth:.4g}" for a in axes)
    remedy = "Raise the bandwidth, narrow the support, or censor the most distant times."
    check_size(f"An axis of the grid{where} for {ranges}", max(a.n for a in axes), MAX_AXIS_CELLS, remedy)
    check_size(f"The grid{where} for {ranges}", prod(a.n for a in axes), MAX_GRID_CELLS, remedy)
    if _is_coarse(axes, _ADEQUATE):
        cells = " by ".join(f"{a.n:,}" for a in axes)
        needed = " by ".join(f"{ceil(_ADEQUATE * (a.high - a.low) / a.bandwidth - SLACK):,}" for a in axes)
        text = (
            f"A grid of {cells} cells{where} is too coarse for {ranges}: the cells would blur the "
            f"density. Leave grid_size out, or raise it to at least {needed}."
        )
        if _is_coarse(axes, _UNUSABLE):
            raise InputError(text)
        warn(text)
