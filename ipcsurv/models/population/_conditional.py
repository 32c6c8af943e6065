"""Intervals for the duration given the auxiliary variable, from Beran's curve in a narrow window.

The bootstrap would take the smoothed curve for the truth, and so miss its bias. These assume no model.
"""

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.models.population._beran import Durations, window_weights
from ipcsurv.models.population._beran_bandwidths import spread
from ipcsurv.models.population._limits import beta_limits

# The window shrinks as the cube root of n, so that its bias vanishes beside its standard error.
_WINDOW = 3.5


def _band(sample: Durations, point: float, h_x: float) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the times of one window's steps, and the curve, its variance and its effective size there."""
    narrow = min(h_x, _WINDOW * spread(sample.x) * len(sample.x) ** (-1 / 3)) or h_x
    weights = window_weights(sample, np.array([point]), narrow)[0]
    weights, time, event = (each[weights > 0] for each in (weights, sample.time, sample.event))
    at_risk, squares = (np.cumsum(w[::-1])[::-1] for w in (weights, weights**2))
    hazard, sizes = event * weights / at_risk, at_risk**2 / squares
    surviving = np.cumprod(1 - hazard)
    # Greenwood's sum, with each risk set at Kish's effective size.
    variance = surviving**2 * np.cumsum(hazard / np.maximum(1 - hazard, 1e-12) / sizes)
    ended = sizes[0] * (event @ weights) / at_risk[0]
    size = np.where(surviving > 0, np.append(sizes[1:], sizes[-1]), ended)
    np.divide(surviving * (1 - surviving), variance, out=size, where=variance > 0)
    last = np.append(True, np.append(time[1:] != time[:-1], True))
    curve, size = np.append(0.0, 1 - surviving), np.append(sizes[0], np.minimum(size, sizes[0]))
    return np.append(0.0, time)[last], curve[last], np.append(0.0, variance)[last], size[last]


def distribution_limits(sample: Durations, points: Floats, times: Floats, h_x: float, level: float) -> Floats:
    """Return rows of standard errors, lower limits and upper limits, for each point and time in turn."""
    found = []
    for point in points:
        steps, curve, variance, size = _band(sample, point, h_x)
        at = np.maximum(steps.searchsorted(times + sample.resolution, side="right") - 1, 0)
        low, high = beta_limits(curve[at], size[at], level)
        high[times > steps[-1] + sample.resolution] = 1.0
        found.append(np.array([np.sqrt(variance[at]), low, high]) * (times >= 0))
    return np.hstack(found)


def median_limits(sample: Durations, points: Floats, h_x: float, level: float) -> Floats:
    """Return the same rows for the median, by inverting the band. An upper limit may be missing."""
    found = []
    for point in points:
        steps, curve, _, size = _band(sample, point, h_x)
        reached = beta_limits(curve, size, level) >= 0.5
        low = steps[reached[1].argmax()] if reached[1].any() else steps[-1]
        high = steps[reached[0].argmax()] if reached[0].any() else np.nan
        found.append([(high - low) / (2 * special.ndtri((1 + level) / 2)), low, high])
    return np.transpose(found)
