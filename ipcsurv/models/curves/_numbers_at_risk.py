"""Numbers at risk at any times."""

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._sums import count_at_most, sum_by


def risk_counts(
    start: Floats | None, stop: Floats, event_rows: Ints, weights: Floats, groups: Ints, times: Floats
) -> tuple[Floats, Floats]:
    """Return, group by group, the weight at risk at each time and of the events since the one before."""
    grid, position = np.unique(times, return_inverse=True)
    shape = (groups.max() + 1, len(grid) + 1)

    def table(bins: Ints, rows: Ints | slice = slice(None)) -> Floats:
        return sum_by(groups[rows] * shape[1] + bins, weights[rows], shape[0] * shape[1]).reshape(shape)

    slack = 1e-12 * np.abs(grid)
    changes = table(count_at_most(grid - slack, stop))
    if start is not None:
        entries = count_at_most(grid - slack, start)
        # Under a plot, the number at the origin should be those who set out, not zero.
        entries[start == start.min()] = np.searchsorted(grid + slack, start.min())
        changes -= table(entries)
    at_risk = np.maximum(np.cumsum(changes[:, ::-1], axis=1)[:, -2::-1], 0.0)
    events = table(np.searchsorted(grid + slack, stop[event_rows]), event_rows)
    return at_risk[:, position].ravel(), events[:, position].ravel()
