"""Bandwidths for local EM (Pantoja-Galicia 2007, section 4.10), all free of the time unit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._grid_axis import running_sums
from ipcsurv.models.intervals._local_em import LocalEM

FOLDS = 10
_LONGEST_SHUFFLE = 100_000
_NORMAL_FACTOR = {1: 1.06, 2: 0.96}
#: A search climbs a ladder of multiples of the normal rule, two rungs to a doubling.
_LOWEST_RUNG, _HIGHEST_RUNG = -10, 4
#: A held-out row with less probability than this is an outlier, and must not decide the bandwidth alone.
_LEAST_PROBABILITY = 1e-8


@dataclass(frozen=True)
class NormalRule:
    """For each time, its bandwidth and its standard deviation."""

    bandwidths: Floats
    scales: Floats


def normal_rule(left: Floats, right: Floats, weights: Floats, counts: Floats) -> NormalRule:
    """Equation (4.1), times each standard deviation and with Kish's effective sample size.

    ``left`` and ``right`` are events by rows, and ``counts`` says how many cases share a row's weight.
    Each time is taken as uniform on its interval, and intervals that are open to the right are left out.
    """
    d, scales, sizes = len(left), [], []
    for low, high in zip(left, right, strict=True):
        closed = np.isfinite(high)
        share, middle, width = weights[closed], (low + high)[closed] / 2, (high - low)[closed]
        share = share / share.sum()
        middle = middle - middle[0]
        scales.append(np.sqrt(share @ ((middle - share @ middle) ** 2 + width**2 / 12)))
        sizes.append(1 / (share**2 / counts[closed]).sum())
    return NormalRule(
        _NORMAL_FACTOR[d] * np.array(scales) * np.array(sizes) ** (-1 / (d + 4)), np.array(scales)
    )


@dataclass(frozen=True)
class BandwidthChoice:
    """The best multiple of the normal rule, and whether it is at an end of those that could be tried."""

    best: float
    at_end: bool


def search(criterion: Callable[[float], float]) -> BandwidthChoice:
    """Walk downhill from the normal rule, and finish with a parabola. An infinite value ends the ladder."""
    found: dict[int, float] = {}

    def at(rung: int) -> float:
        if rung not in found:
            found[rung] = criterion(2 ** (rung / 2)) if _LOWEST_RUNG <= rung <= _HIGHEST_RUNG else np.inf
        return found[rung]

    best = 0
    for direction in (1, -1):
        while at(best + direction) < at(best) or (np.isinf(at(best)) and 0 <= best < _HIGHEST_RUNG):
            best += direction
    below, middle, above = at(best - 1), at(best), at(best + 1)
    at_end = bool(np.isinf(below + above))
    bend = 0.0 if at_end else below - 2 * middle + above
    rung = best + ((below - above) / (2 * bend) if bend > 0 else 0.0)
    return BandwidthChoice(2 ** (rung / 2), at_end)


def held_out_shares(ranks: Ints, weights: Floats, counts: Floats, units: Ints) -> Floats:
    """Deal the sampling units out to folds, and return the share of each row that each fold holds out.

    Units are sorted by their times, which ``ranks`` gives, and dealt by a fixed shuffle, so the folds do not
    depend on the order of the rows. Where rows are the units, their cases are dealt one by one.
    """
    sizes = np.bincount(units)
    if sizes.max() > 1:
        present = np.flatnonzero(sizes)
        spread = np.bincount(units, counts * ranks**2.0)[present]
        cases, total = np.bincount(units, counts)[present], np.bincount(units, counts * ranks)[present]
        fold = np.zeros(len(sizes), dtype=np.intp)
        fold[present[np.lexsort((cases, spread, total / cases))]] = _shuffled_folds(len(present))
        return (fold[units, None] == np.arange(min(FOLDS, len(present)))).astype(float)
    order = np.lexsort(((weights / counts).astype(np.float32), ranks))
    after = np.empty(len(order), dtype=np.int64)
    after[order] = np.cumsum(counts[order])
    period = min(int(after.max()), _LONGEST_SHUFFLE)
    dealt = running_sums((_shuffled_folds(period)[:, None] == np.arange(min(FOLDS, period))).astype(float))

    def among_first(cases: Ints) -> Floats:
        return (cases // period)[:, None] * dealt[-1] + dealt[cases % period]

    return (among_first(after) - among_first(after - counts.astype(np.int64))) / counts[:, None]


def _shuffled_folds(n: int) -> Ints:
    # Dealing in turn would keep every close neighbour of a held-out time, and so favour small bandwidths.
    return np.random.default_rng(0).permutation(n) % FOLDS


def held_out_loss(em: LocalEM, left: Floats, right: Floats, held: Floats) -> float:
    """Return the weighted mean of minus the log probability of each rectangle, fitted to the other folds.

    ``held`` is rectangles by folds. A side no longer than a cell counts by its density, so that grids with
    different cells can be compared. The loss is then the same in any unit, apart from a constant.
    """
    weights, reach = held.sum(axis=1), em.reach(left, right)
    start, loss, fold = em.fit(weights).values, 0.0, 0
    for batch in em.refit(weights[:, None] - held, start):
        chances, size = em.probabilities(reach, batch.values), batch.values.shape[1]
        loss -= (held[:, fold : fold + size] * np.log(np.maximum(chances, _LEAST_PROBABILITY))).sum()
        fold += size
    for axis, low, high in zip(em.axes, left, right, strict=True):
        narrow = axis.is_narrow(low, high)
        lengths = np.where(high > low, high - low, 1.0)[narrow]
        loss += weights[narrow] @ np.log(axis.width / lengths)
    return float(loss / weights.sum())


def density_values(em: LocalEM, scales: Floats, state: Floats) -> Floats:
    """Return values whose variances sum to the integral in (4.2), with times in standard deviations."""
    cell = np.prod([axis.width / scale for axis, scale in zip(em.axes, scales, strict=True)])
    parts = []
    for region in em.regions:
        if len(region.events) == len(em.axes):
            area = np.ones(region.shape) if region.inside is None else region.inside
            parts.append(region.heights(state)[area > 0] * np.sqrt(area[area > 0] / cell)[:, None])
    return np.vstack(parts)
