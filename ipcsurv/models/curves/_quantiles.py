"""When falling step curves reach given levels, for many groups at once."""

import numpy as np

from ipcsurv._types import Bools, Floats, Ints

_TOLERANCE = 1e-9


def crossings(
    times: Floats, curve: Floats, groups: Ints, levels: Floats, last_times: Floats
) -> tuple[Floats, Ints]:
    """Return, by group and level, the first time at or below it, or the middle of a stretch spent at it.

    The entries are in order of group and time. Also returns the entry at which each level is reached, or
    the group's last.
    """
    bounds, positions = np.searchsorted(groups, np.arange(len(last_times) + 1)), np.arange(len(times))

    def first(marks: Bools) -> tuple[Ints, Bools]:
        found = np.minimum.reduceat(np.where(marks, positions, len(times)), bounds[:-1])
        return np.minimum(found, bounds[1:] - 1), found < len(times)

    results, places = [], []
    for level in levels:
        place, reached = first(curve <= level + _TOLERANCE)
        end, moved = first((positions >= place[groups]) & ~(np.abs(curve - level) <= _TOLERANCE))
        results.append(
            np.where(reached, (times[place] + np.where(moved, times[end], last_times)) / 2, np.nan)
        )
        places.append(place)
    return np.array(results).T.ravel(), np.array(places).T.ravel()
