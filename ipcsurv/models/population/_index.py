"""One index of several auxiliary variables: the direction in which they best predict a duration's rank."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Direction:
    """The index is ``(columns - centres) @ slopes``. In the sample it has a standard deviation of one."""

    centres: Floats
    slopes: Floats

    def index(self, columns: Floats) -> Floats:
        return columns @ self.slopes - self.centres @ self.slopes


def expected_ranks(time: Floats, event: Bools) -> Floats:
    """Return the share of durations that each is expected to exceed, under the Kaplan-Meier curve."""
    _, places, counts = np.unique(time, return_inverse=True, return_counts=True)
    after = np.cumprod(1 - np.bincount(places, event) / np.cumsum(counts[::-1])[::-1])
    return 1 - (after[places] + event * np.append(1.0, after)[places]) / 2


def fit_direction(time: Floats, event: Bools, columns: Floats) -> tuple[Direction, Floats]:
    """Regress the ranks on the columns. Also return each unit's index under the fit that leaves it out.

    Least squares finds the direction whatever the link (Li and Duan 1989). A unit's own index would know its
    duration, and so make its residual smaller than those of the units that are predicted.
    """
    centres, scales = columns.mean(axis=0), columns.std(axis=0)
    scales[scales <= 1e-12 * np.abs(centres)] = np.inf
    x, ranks = (columns - centres) / scales, expected_ranks(time, event)
    ranks -= ranks.mean()
    inverse = np.linalg.pinv(x, 1e-9)
    slopes, leverage = inverse @ ranks, np.einsum("ij,ji->i", x, inverse)
    fitted = x @ slopes
    unit = fitted.std() if fitted.std() > 1e-9 else np.inf
    without = fitted - leverage * (ranks - fitted) / np.maximum(1 - 1 / len(time) - leverage, 1e-6)
    return Direction(centres, slopes / scales / unit), without / unit
