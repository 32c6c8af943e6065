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


def expected_ranks(time: Floats, event: Bools, weights: Floats | None = None) -> Floats:
    """Return the share of durations that each is expected to exceed, under the Kaplan-Meier curve."""
    places = np.unique(time, return_inverse=True)[1]
    weights = np.ones(len(time)) if weights is None else weights
    at_risk = np.cumsum(np.bincount(places, weights)[::-1])[::-1]
    after = np.cumprod(1 - np.bincount(places, event * weights) / at_risk)
    return 1 - (after[places] + event * np.append(1.0, after)[places]) / 2


def fit_direction(
    time: Floats, event: Bools, columns: Floats, weights: Floats | None = None
) -> tuple[Direction, Floats]:
    """Regress the ranks on the columns. Also return each unit's index under the fit that leaves it out.

    Least squares finds the direction whatever the link (Li and Duan 1989). A unit's own index would know its
    duration, and so make its residual smaller than those of the units that are predicted.
    """
    shares = np.full(len(time), 1 / len(time)) if weights is None else weights / weights.sum()
    centres, scales, roots = shares @ columns, columns.std(axis=0), np.sqrt(shares)
    scales[scales <= 1e-12 * np.abs(centres)] = np.inf
    x, ranks = (columns - centres) / scales, expected_ranks(time, event, weights)
    ranks -= shares @ ranks
    inverse = np.linalg.pinv(x * roots[:, None], 1e-9) * roots
    slopes, leverage = inverse @ ranks, np.einsum("ij,ji->i", x, inverse)
    fitted = x @ slopes
    unit = deviation if (deviation := np.sqrt(shares @ fitted**2)) > 1e-9 else np.inf
    without = fitted - leverage * (ranks - fitted) / np.maximum(1 - shares - leverage, 1e-6)
    return Direction(centres, slopes / scales / unit), without / unit
