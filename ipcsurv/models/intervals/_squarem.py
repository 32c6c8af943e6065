"""A fixed point for each column of a batch, by Varadhan and Roland's (2008) squared extrapolation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats
from ipcsurv.numerics import divide


@dataclass(frozen=True)
class FixedPoints:
    """The columns reached, which of them converged, and the steps that the slowest took."""

    values: Floats
    converged: Bools
    steps: int


def fixed_points(
    step: Callable[..., Floats],
    start: Floats,
    arguments: tuple[Floats, ...],
    *,
    tolerance: float,
    reduction: float,
    max_steps: int,
) -> FixedPoints:
    """Iterate ``step(values, *arguments)`` on positive values. Every array has a column for each problem.

    A column is done once a step moves it, in total, by less than ``tolerance`` or by less than ``reduction``
    times its first step. It then leaves the batch, so its answer does not depend on the other columns.
    """
    n = start.shape[1]
    result, converged, active = np.empty_like(start), np.zeros(n, dtype=bool), np.arange(n)
    goal, longest, last_size = np.full(n, tolerance), np.full(n, 4.0), np.full(n, np.inf)
    older, values, ones = start, start, np.ones(len(start))
    for steps in range(1, max_steps + 1):
        new = step(values, *arguments)
        size = ones @ np.abs(new - values)
        if steps == 1:
            goal = np.maximum(goal, reduction * size)
        done = size <= goal
        converged[active[done]] = True
        leaving = done | (steps == max_steps)
        if leaving.any():
            result[:, active[leaving]] = new[:, leaving]
            if leaving.all():
                break
            kept = [
                a.compress(~leaving, axis=-1) for a in (older, values, new, size, goal, longest, last_size)
            ]
            older, values, new, size, goal, longest, last_size = kept
            active, arguments = active[~leaving], tuple(a.compress(~leaving, axis=-1) for a in arguments)
        if steps % 3 == 0:
            # No likelihood rises at every step, so a jump is judged by the size of the steps that follow it.
            longest = np.where(size > last_size, np.maximum(longest / 4, 1.0), longest)
            new, length = _jump(older, values, new, longest)
            longest, last_size = np.where(length == longest, longest * 2, longest), size
        older, values = values, new
    return FixedPoints(result, converged, steps)


def _jump(first: Floats, second: Floats, third: Floats, longest: Floats) -> tuple[Floats, Floats]:
    move = second - first
    bend = third - second - move
    ratio = divide(np.einsum("ij,ij->j", move, move), np.einsum("ij,ij->j", bend, bend))
    length = np.clip(np.sqrt(ratio), 1.0, longest)
    # A value that reached zero could never leave it.
    return np.maximum(first + length * (2 * move + length * bend), third / 20), length
