"""Integrals of the exponential of a linear function over a segment or a triangle, with two moments.

The closed forms are divided differences of the exponential. They cancel when the slopes are small, and there
their power series take over.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import factorial

from ipcsurv._types import Floats

_SMALL = 0.25
_POWERS = np.arange(12)
_TAYLOR = (-1.0) ** _POWERS / factorial(_POWERS)
_SEGMENT_SERIES = _TAYLOR / (_POWERS + np.arange(1, 4)[:, None])
# The integral of u^i v^j over the unit triangle is i! j! / (i + j + 2)!.
_TRIANGLE_SERIES = np.vstack(
    [
        np.outer(_TAYLOR * factorial(_POWERS + i), _TAYLOR * factorial(_POWERS + j))
        / factorial(_POWERS[:, None] + _POWERS + i + j + 2)
        for i, j in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    ]
)


@dataclass(frozen=True)
class Tilted:
    """The log of the integral of exp(-slopes @ u), and the moments of u under that density."""

    log_integral: Floats
    mean: Floats
    covariance: Floats


def tilted(slopes: Floats) -> Tilted:
    """Integrate over unit simplices. ``slopes`` has a column for each, increasing and not negative."""
    if len(slopes) == 1:
        moments = _segment(slopes[0])
        mean, second = moments[1:2] / moments[0], moments[None, 2:] / moments[0]
    else:
        moments = _triangle(*slopes)
        mean, second = moments[1:3] / moments[0], moments[np.array([[3, 4], [4, 5]])] / moments[0]
    return Tilted(np.log(moments[0]), mean, second - mean * mean[:, None])


def _powers(x: Floats) -> Floats:
    powers = np.ones((len(_POWERS), len(x)))
    for k in range(1, len(powers)):
        np.multiply(powers[k - 1], x, out=powers[k])
    return powers


def _segment(x: Floats) -> Floats:
    """Return the integrals of 1, u and u^2 against exp(-x u) over (0, 1)."""
    wide = np.maximum(x, _SMALL)
    tail = np.exp(-wide)
    zeroth = (1 - tail) / wide
    first = (zeroth - tail) / wide
    series = _SEGMENT_SERIES @ _powers(np.minimum(x, _SMALL))
    return np.where(x < _SMALL, series, [zeroth, first, (2 * first - tail) / wide])


def _triangle(x: Floats, y: Floats) -> Floats:
    """Return the integrals of 1, u, v, u^2, uv and v^2 against exp(-x u - y v), for ``x <= y``."""
    moments = np.empty((6, len(x)))
    small, large = np.flatnonzero(y < _SMALL), np.flatnonzero(~(y < _SMALL))
    series = (_TRIANGLE_SERIES @ _powers(y[small])).reshape(6, len(_POWERS), -1)
    moments[:, small] = np.einsum("min,in->mn", series, _powers(x[small]))
    # Integrating by parts in v leaves the side v = 0, less the side u + v = 1.
    x, y = x[large], y[large]
    near, far = _segment(x), np.exp(-x) * _segment(y - x)
    one, u = (near[0] - far[0]) / y, (near[1] - far[0] + far[1]) / y
    v, uu = (one - far[1]) / y, (near[2] - far[0] + 2 * far[1] - far[2]) / y
    moments[:, large] = one, u, v, uu, (u - far[1] + far[2]) / y, (2 * v - far[2]) / y
    return moments
