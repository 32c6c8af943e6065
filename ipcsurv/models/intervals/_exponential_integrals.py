"""The probability of a rectangle under triggering, as a sum of positive terms over its shapes.

Each term is the integral of the exponential of a linear function. The closed forms are divided differences of
the exponential. They cancel when the slopes are small, and there their power series take over.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import factorial

from ipcsurv._types import Floats, Ints
from ipcsurv.models.intervals._triggering_rectangles import Shapes

_SMALL = 0.25
_POWERS = np.arange(12)
_TAYLOR = (-1.0) ** _POWERS / factorial(_POWERS)
# The integral of u^i v^j over the unit triangle is i! j! / (i + j + 2)!.
_TRIANGLE_SERIES = np.vstack(
    [
        np.outer(_TAYLOR * factorial(_POWERS + i), _TAYLOR * factorial(_POWERS + j))
        / factorial(_POWERS[:, None] + _POWERS + i + j + 2)
        for i, j in ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
    ]
)
_SMALL_SEGMENT = 0.1
# Below this, a segment's integral is one to the last digit.
_TINY = 1e-30


@dataclass(frozen=True)
class LogProbability:
    """Log probabilities, with derivatives in the log hazards. ``pairs`` orders the Hessian's rows."""

    value: Floats
    gradient: Floats
    hessian: Floats


@cache
def pairs(n: int) -> tuple[Ints, Ints]:
    """Return the distinct entries of a symmetric matrix, diagonal first."""
    first, second = np.triu_indices(n, 1)
    return np.append(np.arange(n), first), np.append(np.arange(n), second)


def log_probability(parts: list[Shapes], log_hazards: Floats, hessian: bool = True) -> LogProbability:
    """Total the shapes of each rectangle, under log hazards that have a column for each.

    By Louis's (1982) identity, the gradient is the mean in the rectangle of the score of exact times, and the
    Hessian is the mean of their Hessian plus the covariance of their score.
    """
    (k, n), hazards = log_hazards.shape, np.exp(log_hazards)
    each = [_integrate(part, log_hazards, hazards) for part in parts]
    rows, value = np.concatenate([part.rows for part in parts]), np.concatenate([one[0] for one in each])
    largest = np.full(n, -np.inf)
    np.maximum.at(largest, rows, value)
    shares, (first, second) = np.exp(value - largest.take(rows)), pairs(k)
    terms, start = np.empty((k + len(first) * hessian, len(rows))), 0
    for part, (_, mean, directions, variances) in zip(parts, each, strict=True):
        place = slice(start, start := start + len(part.rows))
        score, share = part.events - mean, shares[place]
        weighted = np.multiply(score, share, out=terms[:k, place])
        if hessian:
            scaled = directions * (variances * share)[:, None]
            for entry, i, j in zip(terms[k:, place], first, second, strict=True):
                np.multiply(weighted[i], score[j], out=entry)
                for left, right in zip(scaled, directions, strict=True):
                    entry += left[i] * right[j]
            terms[k : 2 * k, place] -= mean * share
    total = np.bincount(rows, shares, n)
    means = np.array([np.bincount(rows, term, n) for term in terms]) / total
    if hessian:
        means[k:] -= means[first] * means[second]
    return LogProbability(largest + np.log(total), means[:k], means[k:])


def _integrate(part: Shapes, log_hazards: Floats, hazards: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the log integrals, the mean cumulative hazards, and uncorrelated parts of their spread."""
    rates = hazards.take(part.rows, axis=1)
    mean, sides = part.origin * rates, part.sides * rates
    value = part.log_size + (part.events * log_hazards.take(part.rows, axis=1) - mean).sum(axis=0)
    slopes = sides.sum(axis=1)
    if part.triangles:
        log_integral, along, variances, covariance = triangle(*slopes)
    else:
        logs, along, variances = segment(slopes)
        log_integral = logs.sum(axis=0)
    for side, distance in zip(sides, along, strict=True):
        mean += side * distance
    if part.triangles:
        lean = covariance / np.maximum(variances[0], 1e-300)
        sides[0] += lean * sides[1]
        variances[1] -= lean * covariance
    return value + log_integral, mean, sides, variances


def segment(slopes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the log integral of exp(-slope u) over (0, 1), and the mean and variance of u under it."""
    integral, mean, variance = _falling(size := np.abs(slopes))
    return np.log(integral) + (size - slopes) / 2, 0.5 - np.copysign(0.5 - mean, slopes), variance


def _falling(x: Floats) -> tuple[Floats, Floats, Floats]:
    x = np.maximum(x, _TINY)
    lost, inverse = -np.expm1(-x), 1 / x
    odds = (1 - lost) / lost
    mean, variance = inverse - odds, inverse * inverse - odds / lost
    if len(at := np.flatnonzero(x < _SMALL_SEGMENT)):
        small = x.take(at)
        s = small * small
        mean.put(at, 0.5 - small * (1 / 12 - s * (1 / 720 - s * (1 / 30240 - s / 1209600))))
        variance.put(at, 1 / 12 - s * (1 / 240 - s * (1 / 6048 - s / 172800)))
    return lost * inverse, mean, variance


def triangle(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Integrate exp(-x u - y v) over the unit triangle.

    Returns the log integral, the means and the variances of u and v, and their covariance.
    """
    # Measuring from the vertex of highest density keeps every exponent negative.
    low, high = np.minimum(x, y), np.maximum(x, y)
    least = np.minimum(low, 0.0)
    moments = _sorted_triangle(np.maximum(low, np.minimum(high, 0.0)) - least, np.maximum(high, 0.0) - least)
    u, v, uu, uv, vv = moments[1:] / moments[0]
    uu, vv = uu - u * u, vv - v * v
    means, variances = np.stack([1 - u - v, u, v]), np.stack([uu + vv + 2 * (uv - u * v), uu, vv])
    # The weights of the three vertices sum to one, so their variances give their covariances.
    ranks = np.stack([1 * (x >= 0) + (x > y), 1 * (y >= 0) + (y >= x)]) * len(x) + np.arange(len(x))
    own = variances.take(ranks)
    return np.log(moments[0]) - least, means.take(ranks), own, variances.sum(axis=0) / 2 - own.sum(axis=0)


def _sorted_triangle(x: Floats, y: Floats) -> Floats:
    """Return the integrals of 1, u, v, u^2, uv and v^2 against exp(-x u - y v), for ``0 <= x <= y``."""
    # Integrating by parts in v leaves the side v = 0, less the side u + v = 1.
    integral, mean, variance = _falling(np.stack([x, y - x]))
    integral[1] *= np.exp(-x)
    (near0, far0), (near1, far1), (near2, far2) = (
        integral,
        integral * mean,
        integral * (variance + mean * mean),
    )
    inverse = 1 / np.maximum(y, _SMALL)
    one, u = (near0 - far0) * inverse, (near1 - far0 + far1) * inverse
    v, uu = (one - far1) * inverse, (near2 - far0 + 2 * far1 - far2) * inverse
    moments = np.stack([one, u, v, uu, (u - far1 + far2) * inverse, (2 * v - far2) * inverse])
    if len(small := np.flatnonzero(y < _SMALL)):
        powers, both = np.ones((len(_POWERS), 2, len(small))), np.stack([x[small], y[small]])
        for k in _POWERS[1:]:
            np.multiply(powers[k - 1], both, out=powers[k])
        series = (_TRIANGLE_SERIES @ powers[:, 1]).reshape(6, len(_POWERS), -1)
        moments[:, small] = np.einsum("min,in->mn", series, powers[:, 0])
    return moments
