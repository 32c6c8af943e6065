"""Limits for a share from its effective sample size, and for a duration given the auxiliary variable."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.models.population._beran import SAME_PROBABILITY, CensoredSample, unobserved_tail, window_weights
from ipcsurv.models.population._beran_bandwidths import spread

# With fewer than this at risk, a stretch with no events says nothing.
_FEW_AT_RISK = 5
_EXACT = 1e12
# The window shrinks as the cube root of n, so that its bias vanishes beside its standard error.
_WINDOW = 3.5


def beta_limits(share: Floats, size: Floats, level: float) -> Floats:
    """Return Jeffreys's limits for a share of an effective ``size`` (Korn and Graubard 1998)."""
    size, tails = np.clip(size, 1e-9, _EXACT), np.array([[1 - level], [1 + level]]) / 2
    low, high = special.betaincinv(size * share + 0.5, size * (1 - share) + 0.5, tails)
    # Less than one unit's worth is no proof of any.
    low = np.where(size * share < 1, 0.0, np.minimum(low, share))
    high = np.where(size * (1 - share) < 1, 1.0, np.maximum(high, share))
    return np.where(size < _EXACT, [low, high], share)


def effective_size(
    share: Floats, mse: Floats, times: Floats, sample: CensoredSample, population: int
) -> Floats:
    """Return the size that gives a share this mean squared error.

    The model's gain over the sample's own size counts in full at the median, and fades in the tails. There
    the bootstrap knows only the residuals that the sample happened to hold.
    """
    n = len(sample.time)
    at_risk = n - sample.time.searchsorted(times)
    # Towards the top of the curve, those who were censored have less and less to say.
    counted = np.where(share == 0, at_risk, n - (~sample.event).sum() * np.maximum(2 * share - 1, 0))
    unseen = 1 - counted / population if n == population else np.full(len(share), 1 - n / population)
    own, spread = counted / np.maximum(unseen, 1 / _EXACT), share * (1 - share)
    # A share far below its own error would seem to rest on one unit, and get an upper limit near one.
    lifted = np.maximum(share, np.minimum(np.sqrt(mse), 0.5))
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = np.where((spread > 0) & (mse > SAME_PROBABILITY**2), lifted * (1 - lifted) / mse / own, 1.0)
    return own * np.where(gain > 1, gain ** (4 * spread), gain)


def horizon(sample: CensoredSample) -> float:
    """Return the time after which the sample cannot follow the distribution, or infinity."""
    if not unobserved_tail(sample):
        return np.inf
    followed = max(sample.time[sample.event].max(initial=0.0), sample.time[-_FEW_AT_RISK:][0])
    return float(min(followed, sample.time[-1] - 2 * sample.resolution))


#: Gives the design's variance of a window's curve after each of its units, from their kernel weights.
WindowVariance = Callable[[Floats], Floats]


def _band(
    sample: CensoredSample, point: float, h_x: float, by_design: WindowVariance | None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the times of one window's steps, and the curve, its variance and its effective size there."""
    narrow = min(h_x, _WINDOW * spread(sample.x) * len(sample.x) ** (-1 / 3)) or h_x
    window = window_weights(sample, np.array([point]), narrow)[0]
    weights, time, event = (each[window > 0] for each in (window, sample.time, sample.event))
    at_risk, squares = (np.cumsum(w[::-1])[::-1] for w in (weights, weights**2))
    hazard, sizes = event * weights / at_risk, at_risk**2 / squares
    surviving = np.cumprod(1 - hazard)
    # Greenwood's sum, with each risk set at Kish's effective size.
    variance = surviving**2 * np.cumsum(hazard / np.maximum(1 - hazard, 1e-12) / sizes)
    if by_design is not None:
        variance = np.where(variance > 0, by_design(window), 0.0)
    ended = sizes[0] * (event @ weights) / at_risk[0]
    size = np.where(surviving > 0, np.append(sizes[1:], sizes[-1]), ended)
    np.divide(surviving * (1 - surviving), variance, out=size, where=variance > 0)
    last = np.append(True, np.append(time[1:] != time[:-1], True))
    curve, size = np.append(0.0, 1 - surviving), np.append(sizes[0], np.minimum(size, sizes[0]))
    return np.append(0.0, time)[last], curve[last], np.append(0.0, variance)[last], size[last]


def distribution_limits(
    sample: CensoredSample,
    points: Floats,
    times: Floats,
    h_x: float,
    level: float,
    by_design: WindowVariance | None = None,
) -> Floats:
    """Return rows of standard errors, lower limits and upper limits, for each point and time in turn."""
    found = []
    for point in points:
        steps, curve, variance, size = _band(sample, point, h_x, by_design)
        at = np.maximum(steps.searchsorted(times + sample.resolution, side="right") - 1, 0)
        low, high = beta_limits(curve[at], size[at], level)
        high[times > steps[-1] + sample.resolution] = 1.0
        found.append(np.array([np.sqrt(variance[at]), low, high]) * (times >= 0))
    return np.hstack(found)


def median_limits(
    sample: CensoredSample, points: Floats, h_x: float, level: float, by_design: WindowVariance | None = None
) -> Floats:
    """Return the same rows for the median, by inverting the band. An upper limit may be missing."""
    found = []
    for point in points:
        steps, curve, _, size = _band(sample, point, h_x, by_design)
        reached = beta_limits(curve, size, level) >= 0.5
        low = steps[reached[1].argmax()] if reached[1].any() else steps[-1]
        high = steps[reached[0].argmax()] if reached[0].any() else np.nan
        found.append([(high - low) / (2 * special.ndtri((1 + level) / 2)), low, high])
    return np.transpose(found)
