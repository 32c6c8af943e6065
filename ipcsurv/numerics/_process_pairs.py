"""The covariance of a cumulative hazard at many pairs of times, with no table of units or times by times.

A group's total influence at slot u is a(u) - b(u) C(u), where C is the accumulated drift, and a and b change
only where one of its rows begins or ends. For a small group, the product at two slots is a sum over the pairs
of its changes that precede them. Large groups are few, and are written out slot by slot.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._influence import Squares
from ipcsurv.numerics._process_influence import ProcessInfluence
from ipcsurv.numerics._sums import sum_by

_CHUNK_PAIRS = 1_000_000
# A pair of changes costs about as much as this many slots of a group that is written out.
_PAIR_COST = 100


class _Changes(NamedTuple):
    """What a and b gain at some slots, in order of group."""

    slots: Ints
    a: Floats
    b: Floats


def pair_covariances(process: ProcessInfluence, term: Squares, first: Ints, second: Ints) -> Floats:
    """Return the covariance at each pair of slots, of a cumulative process of one unscaled component."""
    path = process.risk.accumulate(process.components[0].drift)
    changes, groups = _changes(
        process, path, term.codes if process.owner is None else term.codes[process.owner]
    )
    sizes = np.bincount(groups, minlength=len(term.coefficients))
    starts, result = np.cumsum(sizes) - sizes, np.zeros(len(first))
    is_large = _PAIR_COST * sizes.astype(float) ** 2 > len(path) + 2 * len(first)
    for group in np.flatnonzero(is_large):
        slots, a, b = (part[starts[group] : starts[group] + sizes[group]] for part in changes)
        total = np.bincount(slots, a, len(path)).cumsum() - np.bincount(slots, b, len(path)).cumsum() * path
        result += term.coefficients[group] * total[first] * total[second]
    for some in runs(np.where(is_large, 0, sizes**2), _CHUNK_PAIRS):
        some = some[~is_large[some]]
        i, j = pairs_within(starts[some], sizes[some])
        left, right = (np.column_stack([changes.a[k], changes.b[k]]) for k in (i, j))
        products = (left * term.coefficients[groups[i], None])[:, :, None] * right[:, None, :]
        aa, ab, ba, bb = _dominated(
            changes.slots[i], changes.slots[j], products.reshape(-1, 4), first, second
        ).T
        result += aa - path[second] * ab - path[first] * (ba - path[second] * bb)
    return result


def runs(costs: Ints, limit: int) -> Iterator[Ints]:
    """Split the positions of ``costs`` into runs that each cost about ``limit``."""
    return iter(np.split(np.arange(len(costs)), np.flatnonzero(np.diff(np.cumsum(costs) // limit)) + 1))


def pairs_within(starts: Ints, sizes: Ints) -> tuple[Ints, Ints]:
    """Return every ordered pair of positions that lie in the same one of some stretches."""
    stretch = np.repeat(np.arange(len(sizes)), sizes**2)
    i, j = np.divmod(np.arange(len(stretch)) - (np.cumsum(sizes**2) - sizes**2)[stretch], sizes[stretch])
    return starts[stretch] + i, starts[stretch] + j


def _changes(process: ProcessInfluence, path: Floats, groups: Ints) -> tuple[_Changes, Ints]:
    """List each row's entry, its exit, and the end of its stratum, where its total is taken back."""
    risk, rate = process.risk, process.rate
    entering, leaving = rate * path[risk.enter], -rate * path[risk.leave]
    leaving[risk.event_rows] += process.components[0].jump
    slots = np.concatenate([risk.enter, risk.leave, risk.bounds[risk.stratum[risk.leave] + 1]])
    a, b = np.concatenate([entering, leaving, -entering - leaving]), np.concatenate([rate, -rate, 0 * rate])
    used = (slots < len(path)) & np.tile(risk.enter < risk.leave, 3)
    keys, places = np.unique(
        (np.tile(groups, 3).astype(np.int64) * len(path) + slots)[used], return_inverse=True
    )
    a, b = (sum_by(places, part[used], len(keys)) for part in (a, b))
    return _Changes(keys % len(path), a, b), keys // len(path)


def _dominated(x: Ints, y: Ints, values: Floats, at_x: Ints, at_y: Ints) -> Floats:
    """Total the rows of ``values`` whose ``x`` and ``y`` are at most ``at_x`` and ``at_y``, for each query.

    The points are put in order of x, and then partitioned on each bit of y in turn. A query follows the range
    of points that agree with it so far, and collects those that fall below it at this bit.
    """
    order, limit, totals = np.argsort(x), at_y + 1, np.zeros((len(at_x), values.shape[1]))
    if not len(x):
        return totals
    low, high = np.zeros(len(at_x), dtype=np.intp), np.searchsorted(x[order], at_x, side="right")
    y, values = y[order], values.take(order, axis=0)
    for bit in reversed(range(int(max(y.max(), limit.max())).bit_length())):
        is_zero, above = (y >> bit) & 1 == 0, (limit >> bit) & 1 == 1
        zeros = np.concatenate([[0], np.cumsum(is_zero)])
        order = np.concatenate([np.flatnonzero(is_zero), np.flatnonzero(~is_zero)])
        y, values = y[order], values.take(order, axis=0)
        sums = np.vstack([np.zeros(values.shape[1]), np.cumsum(values[: zeros[-1]], axis=0)])
        totals += sums.take(zeros[high] * above, axis=0) - sums.take(zeros[low] * above, axis=0)
        low, high = (np.where(above, zeros[-1] + end - zeros[end], zeros[end]) for end in (low, high))
    return totals
