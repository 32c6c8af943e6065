"""Bandwidths by leave-one-out cross-validation on the uncensored units.

Every grid is a multiple of the data's own spread, so a change of unit changes no choice.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.population._beran import (
    CensoredSample,
    beran,
    blocks,
    product_limit,
    reach,
    smoothed_medians,
)

# The most units that are left out in turn. It keeps the cost linear in the size of a large sample.
_MAX_HELD_OUT = 1000
_TIME_MULTIPLES = 2.0 ** np.arange(-2, 3)
_X_CANDIDATES = 10
_RESIDUAL_MULTIPLES = 2.0 ** np.arange(-4, 1.5, 0.5)
_RESIDUAL_POINTS = 30
# A curve that ends below this height has Efron's last step so near its median that smoothing moves it.
_SAFE_REACH = 0.7
_REACH_POINTS = 25
_REACH_EVENTS = 3
_PILOT = 0.3


@dataclass(frozen=True, eq=False)
class BandwidthSearch:
    """The candidate bandwidths, and the criterion as ``h_time`` by ``h_x``."""

    h_time: Floats
    h_x: Floats
    criterion: Floats

    @property
    def best(self) -> tuple[float, float]:
        row, column = divmod(_last_minimum(self.criterion.ravel()), len(self.h_x))
        return float(self.h_time[row]), float(self.h_x[column])


def _last_minimum(criterion: Floats) -> int:
    """Among candidates that tie up to rounding, take the smoothest."""
    return int(np.flatnonzero(criterion <= criterion.min() + 1e-7 * criterion.max())[-1])


def spread(values: Floats) -> float:
    """Return the smaller of two normal scale estimates that is not zero, so that outliers do not set it."""
    if values.min() == values.max():
        return 0.0
    deviation = float(values.std())
    low, high = np.quantile(values, [0.25, 0.75])
    return min(deviation, (high - low) / 1.349) if high - low > 1e-6 * deviation else deviation


def evenly(n: int, limit: int) -> Ints:
    """Return ``range(n)``, or ``limit`` evenly spaced members of it that include both ends."""
    return np.arange(n) if n <= limit else np.arange(limit) * (n - 1) // (limit - 1)


def candidates(sample: CensoredSample) -> tuple[Floats, Floats]:
    """Return the grids of ``h_time`` and ``h_x``. Where there is no window to choose, ``h_x`` is one."""
    h_time = _TIME_MULTIPLES * (spread(sample.time) or sample.time[-1] or 1.0)
    if sample.factor or not (scale := spread(sample.x)):
        return h_time, np.ones(1)
    return h_time, np.geomspace(scale * len(sample.x) ** -0.2, 2 * np.ptp(sample.x), _X_CANDIDATES)


def common_reach(sample: CensoredSample, h_x: float) -> float:
    """Return the share of its durations that follow-up shows in every window, or one if all show enough.

    Medians of that lowest share differ by the shift alone, whatever happens after follow-up ends. A window
    with hardly any events has no say, since it would leave the others with nothing to centre on.
    """
    if sample.event.all():
        return 1.0
    x = np.sort(sample.x)
    heights, n_events = reach(
        sample, np.unique(x if sample.factor else x[evenly(len(x), _REACH_POINTS)]), h_x
    )
    lowest = float(heights[n_events >= _REACH_EVENTS].min(initial=1.0))
    return lowest if lowest < _SAFE_REACH else 1.0


def choose_bandwidths(sample: CensoredSample) -> BandwidthSearch:
    """Cross-validate the median, or the centre that replaces it where follow-up is too short."""
    h_time, h_x = candidates(sample)
    # A wide window would hide the values at which follow-up falls short.
    top = common_reach(sample, float(min(_PILOT * np.ptp(sample.x), h_x[-1])) or 1.0)
    return cross_validate(sample, h_time, h_x, top)


def cross_validate(sample: CensoredSample, h_time: Floats, h_x: Floats, top: float = 1.0) -> BandwidthSearch:
    """Evaluate equation (9): the absolute errors of the leave-one-out medians, summed over the events.

    With a ``top`` below one, the loss is that of the quantile at half of it, and censored units count.
    """
    judges = np.flatnonzero(sample.event | (top < 1))
    if not sample.event.any() or len(sample.time) < 2:
        return BandwidthSearch(h_time, h_x, np.zeros((len(h_time), len(h_x))))
    units = judges[evenly(len(judges), _MAX_HELD_OUT)]
    held_out, widths = np.tile(units, len(h_x)), np.repeat(h_x, len(units))
    errors = np.empty((len(h_time), len(held_out)))
    for part in blocks(len(held_out), len(sample.time)):
        left = held_out[part]
        medians = smoothed_medians(beran(sample, sample.x[left], widths[part], left).below(top), h_time)
        excess = sample.time[left] - medians
        errors[:, part] = np.maximum(top * excess, (top - 2) * excess * sample.event[left])
    means = np.average(errors.reshape(len(h_time), len(h_x), -1), axis=2, weights=sample.sizes[units])
    return BandwidthSearch(h_time, h_x, means * len(judges))


def distribution_bandwidth(values: Floats, observed: Bools) -> float:
    """Choose the bandwidth of equation (8) by section 4's criterion. Values are sorted, observed first."""
    events = np.flatnonzero(observed)
    if len(events) < 2 or not (scale := spread(values[events])):
        return 0.0
    units = events[evenly(len(events), _MAX_HELD_OUT)]
    grid = np.linspace(values[0], values[-1], _RESIDUAL_POINTS)
    widths = _RESIDUAL_MULTIPLES * scale
    criterion = np.zeros(len(widths))
    for part in np.array_split(units, -(-len(units) * len(values) // 2_000_000)):
        steps = product_limit(values, observed, (np.arange(len(values)) != part[:, None]).astype(float))
        reached = values[part, None] <= grid + 1e-9 * scale
        criterion += [np.square(reached - steps.smooth_cdf(grid, width)).sum() for width in widths]
    return float(widths[_last_minimum(criterion)])
