"""The probability of a censoring rectangle under triggering (Pantoja-Galicia 2007, section 3.2).

There are three constant hazards: the first event's, the second's, and the second's while triggered. The lines
t2 = t1 and t2 = t1 + kappa cut a rectangle into triangles, in each of which the time exposed to every hazard
is linear. So one formula serves every ordering of the two intervals, and all its terms are positive.
An exact or right-censored time leaves segments or points instead of triangles.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.intervals._exponential_integrals import tilted
from ipcsurv.numerics._sums import sum_by

# The six distinct entries of a symmetric 3 by 3 matrix, diagonal first.
PAIRS = (np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2]))


@dataclass(frozen=True)
class Simplices:
    """Points, segments or triangles, along the last axis.

    ``events`` marks the hazards that multiply the density, ``exposures`` is vertices by hazards, and
    ``log_size`` compares each with the unit simplex.
    """

    rows: Ints
    log_size: Floats
    events: Floats
    exposures: Floats

    def repeated(self, copies: int, n_rows: int) -> "Simplices":
        """Return the simplices of several copies of the rectangles, laid end to end."""
        if copies == 1:
            return self
        rows = (self.rows + n_rows * np.arange(copies)[:, None]).ravel()
        return Simplices(rows, *(np.tile(x, copies) for x in (self.log_size, self.events, self.exposures)))


@dataclass(frozen=True)
class LogProbability:
    """Log probabilities, with derivatives in the three log hazards. ``PAIRS`` orders the Hessian's rows."""

    value: Floats
    gradient: Floats
    hessian: Floats


def cut(ends: Floats, kappa: float) -> list[Simplices]:
    """Cut rectangles into simplices. The rows of ``ends`` are left1, right1, left2 and right2."""
    left2, right2 = ends[2:]
    rows, s0, s1, seen1 = _strips(ends, kappa)
    low, seen2 = left2[rows], np.isfinite(right2[rows])
    high = np.where(seen2, right2[rows], low)
    # On each side of a strip, the second time has three bands: before, during and after the trigger.
    edges = [np.stack([low, s.clip(low, high), (s + kappa).clip(low, high), high]) for s in (s0, s1)]
    # A flat strip lies in one band. The slack keeps t1 + kappa inside the trigger whatever its rounding.
    middle = (s0 + s1) / 2
    own_band = (low > middle).astype(np.intp) + (low > (middle + kappa) * (1 + 1e-14 * (s0 == s1)))
    band, strip = np.nonzero(np.where(low < high, True, np.arange(3)[:, None] == own_band))
    rows, s0, s1, flat = rows[strip], s0[strip], s1[strip], (low == high)[strip]
    events = np.stack([seen1[strip], seen2[strip] & (band != 1), seen2[strip] & (band == 1)])
    (a, b), (c, d) = ((edge[band, strip], edge[band + 1, strip]) for edge in edges)
    width = s1 - s0

    def simplices(*shapes: tuple[Floats | Bools, list[tuple[Floats, Floats]]]) -> Simplices:
        chosen = [np.flatnonzero(size) for size, _ in shapes]
        sizes = np.concatenate([size[at] for (size, _), at in zip(shapes, chosen, strict=True)], dtype=float)
        corners = [np.array(points)[..., at] for (_, points), at in zip(shapes, chosen, strict=True)]
        t1, t2 = np.concatenate(corners, axis=-1).swapaxes(0, 1)
        triggered, at = (t2 - t1).clip(0, kappa), np.concatenate(chosen)
        exposures = np.stack([t1, t2 - triggered, triggered], axis=1)
        return Simplices(rows[at], np.log(sizes), events[:, at].astype(float), exposures)

    found = (
        simplices((flat & (width == 0), [(s0, a)])),
        simplices((flat * width, [(s0, a), (s1, c)]), ((width == 0) * (b - a), [(s0, a), (s0, b)])),
        simplices(
            (width * (b - a), [(s0, a), (s0, b), (s1, c)]), (width * (d - c), [(s0, b), (s1, c), (s1, d)])
        ),
    )
    return [part for part in found if len(part.rows)]


def _strips(ends: Floats, kappa: float) -> tuple[Ints, Floats, Floats, Bools]:
    """Cut the first interval wherever a trigger would begin or end at an end of the second.

    Returns each strip's row and two sides, and whether the first event falls in it. It does not in the strip
    that stands for all the times too late to matter, which carries a survival probability instead.
    """
    left1, right1, left2, right2 = ends
    last2, seen = np.where(np.isfinite(right2), right2, left2), np.isfinite(right1)
    last1 = np.where(seen, right1, np.maximum(left1, last2))
    cuts = np.sort(np.stack([left1, left2 - kappa, last2 - kappa, left2, last2, last1]).clip(left1, last1), 0)
    piece, wide = np.nonzero(cuts[1:] > cuts[:-1])
    thin = np.flatnonzero((left1 == right1) | ~seen)
    return (
        np.concatenate([wide, thin]),
        np.concatenate([cuts[piece, wide], last1[thin]]),
        np.concatenate([cuts[piece + 1, wide], last1[thin]]),
        np.concatenate([np.ones(len(wide), dtype=bool), seen[thin]]),
    )


def log_probability(parts: list[Simplices], log_hazards: Floats) -> LogProbability:
    """Total the simplices of each rectangle, under 3 by ``n`` log hazards.

    By Louis's (1982) identity, the gradient is the mean in the rectangle of the score of exact times, and the
    Hessian is the mean of their Hessian plus the covariance of their score.
    """
    n = log_hazards.shape[1]
    rows = np.concatenate([part.rows for part in parts])
    each = [_integrate(part, log_hazards.take(part.rows, axis=1)) for part in parts]
    value = np.concatenate([part.value for part in each])
    largest = np.full(n, -np.inf)
    np.maximum.at(largest, rows, value)
    shares = np.exp(value - largest[rows])
    total = sum_by(rows, shares, n)
    shares /= total[rows]
    scores, hessians = np.hstack([part.gradient for part in each]), np.hstack([part.hessian for part in each])
    gradient = sum_by(rows, (scores * shares).T, n).T
    scores -= gradient.take(rows, axis=1)
    hessians += scores[PAIRS[0]] * scores[PAIRS[1]]
    return LogProbability(largest + np.log(total), gradient, sum_by(rows, (hessians * shares).T, n).T)


def _integrate(part: Simplices, log_hazards: Floats) -> LogProbability:
    cumulative = part.exposures * np.exp(log_hazards)
    value = part.log_size + (part.events * log_hazards).sum(axis=0)
    hessian = np.zeros((6, len(value)))
    if len(cumulative) == 1:
        mean = cumulative[0]
        value -= mean.sum(axis=0)
    else:
        # Measuring from the vertex of highest density keeps every exponent negative.
        _sort_vertices(cumulative)
        sides = cumulative[1:] - cumulative[0]
        within = tilted(sides.sum(axis=1))
        value += within.log_integral - cumulative[0].sum(axis=0)
        mean = cumulative[0] + np.einsum("vn,vhn->hn", within.mean, sides)
        spread = np.einsum("uvn,vhn->uhn", within.covariance, sides)
        for entry, (i, j) in zip(hessian, zip(*PAIRS, strict=True), strict=True):
            np.einsum("vn,vn->n", sides[:, i], spread[:, j], out=entry)
    hessian[:3] -= mean
    return LogProbability(value, part.events - mean, hessian)


def _sort_vertices(cumulative: Floats) -> None:
    for i in (0, 1, 0)[: 2 * len(cumulative) - 3]:
        pair = cumulative[i : i + 2]
        pair[:] = np.where(pair[0].sum(axis=0) > pair[1].sum(axis=0), pair[::-1], pair)
