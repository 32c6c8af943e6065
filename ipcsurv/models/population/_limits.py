"""Limits for a share, from the size of the simple random sample that would estimate it as well."""

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.models.population._beran import SAME_PROBABILITY, Durations, unobserved_tail

# With fewer than this at risk, a stretch with no events says nothing.
_FEW_AT_RISK = 5
_EXACT = 1e12


def beta_limits(share: Floats, size: Floats, level: float) -> Floats:
    """Return Jeffreys's limits for a share of an effective ``size`` (Korn and Graubard 1998)."""
    size, tails = np.clip(size, 1e-9, _EXACT), np.array([[1 - level], [1 + level]]) / 2
    low, high = special.betaincinv(size * share + 0.5, size * (1 - share) + 0.5, tails)
    # Less than one unit's worth is no proof of any.
    low = np.where(size * share < 1, 0.0, np.minimum(low, share))
    high = np.where(size * (1 - share) < 1, 1.0, np.maximum(high, share))
    return np.where(size < _EXACT, [low, high], share)


def effective_size(share: Floats, mse: Floats, times: Floats, sample: Durations, population: int) -> Floats:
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


def horizon(sample: Durations) -> float:
    """Return the time after which the sample cannot follow the distribution, or infinity."""
    if not unobserved_tail(sample):
        return np.inf
    followed = max(sample.time[sample.event].max(initial=0.0), sample.time[-_FEW_AT_RISK:][0])
    return float(min(followed, sample.time[-1] - 2 * sample.resolution))
