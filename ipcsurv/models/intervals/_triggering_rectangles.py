"""Cutting a censoring rectangle into shapes on which the triggering model's density is one exponential.

Each piece of time has three constant hazards: the first event's, the second's, and the second's while
triggered (Pantoja-Galicia 2007, section 3.2). The cuts and the lines t2 = t1 and t2 = t1 + kappa divide a
rectangle into parallelograms and triangles, in each of which the time exposed to every hazard is linear. An
exact or right-censored time leaves segments or points.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints

# A shape that is this small beside its neighbour comes from rounding.
_SLIVER = 1e-13
NO_CUTS = np.empty(0)

Corner = tuple[Floats, Floats]


@dataclass(frozen=True)
class Shapes:
    """Points, segments, parallelograms or triangles, along the last axis.

    The hazards run through the pieces for the first event, then for the second, then for it when triggered.
    ``events`` marks those that multiply the density. ``origin`` holds the exposures at one corner, and
    ``sides`` their change along each side from it. ``log_size`` is the log of the sides' determinant.
    """

    rows: Ints
    log_size: Floats
    events: Bools
    origin: Floats
    sides: Floats
    triangles: bool

    def repeated(self, copies: int, n_rows: int) -> "Shapes":
        """Return the shapes of several copies of the rectangles, laid end to end."""
        if copies == 1:
            return self
        rows = (self.rows + n_rows * np.arange(copies)[:, None]).ravel()
        names = ("log_size", "events", "origin", "sides")
        tiled: dict[str, Any] = {name: np.tile(getattr(self, name), copies) for name in names}
        return replace(self, rows=rows, **tiled)


def cut(ends: Floats, kappa: float, cuts: Floats = NO_CUTS) -> list[Shapes]:
    """Cut rectangles into shapes. The rows of ``ends`` are left1, right1, left2 and right2."""
    owners, ends = _within_pieces(ends, cuts)
    rows, s0, s1, seen1 = _strips(ends, kappa, cuts)
    low, high = ends[2].take(rows), ends[3].take(rows)
    seen2 = high < np.inf
    high, middle = np.where(seen2, high, low), (s0 + s1) / 2
    # Across a strip, the second time has three bands: before, during and after the trigger. A flat strip lies
    # in one of them, and the slack keeps t1 + kappa inside the trigger whatever its rounding.
    flat, least = low == high, _SLIVER * (high - low)
    begun, over = middle, (middle + kappa) * (1 + 1e-14 * (s0 == s1))
    bands = [
        np.flatnonzero(np.where(flat, low <= begun, low < begun)),
        np.flatnonzero((high > begun) & np.where(flat, low <= over, low < over)),
        np.flatnonzero(high > over),
    ]
    strip, sizes = np.concatenate(bands), [len(band) for band in bands]
    below, above = np.repeat([-np.inf, 0, kappa], sizes), np.repeat([0, kappa, np.inf], sizes)
    rows = rows.take(strip)
    s0, s1, low, high, least = (x.take(strip) for x in (s0, s1, low, high, least))
    a, b, c, d = (np.minimum(np.maximum(s + lag, low), high) for s in (s0, s1) for lag in (below, above))
    during, seen2, pieces = below == 0, seen2.take(strip), np.arange(len(cuts) + 1)[:, None]
    first, second = (cuts.searchsorted(t) == pieces if len(cuts) else True for t in ((s0 + s1) / 2, high))
    events = np.vstack([first & seen1.take(strip), second & seen2 & ~during, second & seen2 & during])
    rows = rows if owners is None else owners.take(rows)

    def shapes(chosen: Bools, size: Floats, *corners: Corner, triangles: bool = False) -> Shapes:
        at = np.flatnonzero(chosen)
        origin, *others = (_exposures(t1.take(at), t2.take(at), kappa, cuts) for t1, t2 in corners)
        sides = np.empty((len(others), *origin.shape))
        for side, other in zip(sides, others, strict=True):
            np.subtract(other, origin, out=side)
        return Shapes(rows.take(at), np.log(size.take(at)), events.take(at, axis=1), origin, sides, triangles)

    # A band is a parallelogram as high as its shorter end, with a triangle on top.
    width, short, excess = s1 - s0, np.minimum(b - a, d - c), np.abs((b - a) - (d - c))
    wide, flat, tall = width > 0, low == high, short > least
    corner = np.where(b - a > d - c, [s0, a + short], [s1, c + short])
    found = (
        shapes(flat & ~wide, np.ones(len(a)), (s0, a)),
        shapes(np.where(wide, flat, tall), width + short, (s0, a), (s1, np.where(wide, c, b))),
        shapes(wide & tall, width * short, (s0, a), (s1, c), (s0, a + short)),
        shapes(wide & (excess > least), width * excess, (s0, b), (s1, d), tuple(corner), triangles=True),
    )
    return [part for part in found if len(part.rows)]


def _exposures(t1: Floats, t2: Floats, kappa: float, cuts: Floats) -> Floats:
    """Return the time spent under each hazard."""
    found = np.empty((3, len(cuts) + 1, len(t1)))
    ended = np.minimum(t2, t1 + kappa)
    if len(cuts):
        starts, stops = np.append(0.0, cuts)[:, None], np.append(cuts, np.inf)[:, None]
        t1, t2, ended = (t.clip(starts, stops) - starts for t in (t1, t2, ended))
    found[0] = t1
    np.maximum(ended - t1, 0.0, out=found[2])
    np.subtract(t2, found[2], out=found[1])
    return found.reshape(3 * found.shape[1], -1)


def _within_pieces(ends: Floats, cuts: Floats) -> tuple[Ints | None, Floats]:
    """Divide each closed interval of the second time at the cuts, and say whose each part is."""
    if not len(cuts):
        return None, ends
    left2, right2 = ends[2:]
    whole = (left2 == right2) | np.isinf(right2)
    edges = np.concatenate([[0.0], cuts, [np.inf]])[:, None].clip(left2, right2)
    piece, parts = np.nonzero((edges[1:] > edges[:-1]) & ~whole)
    divided = np.vstack([ends[:2, parts], edges[piece, parts], edges[piece + 1, parts]])
    return np.append(np.flatnonzero(whole), parts), np.hstack([ends[:, whole], divided])


def _strips(ends: Floats, kappa: float, cuts: Floats) -> tuple[Ints, Floats, Floats, Bools]:
    """Cut the first interval wherever a trigger would begin or end at a cut or an end of the second.

    Returns each strip's row and two sides, and whether the first event falls in it. It does not in the strip
    that stands for all the times too late to matter, which carries a survival probability instead.
    """
    left1, right1, left2, right2 = ends
    last2, seen = np.where(right2 < np.inf, right2, left2), right1 < np.inf
    last1, lagged = np.where(seen, right1, np.maximum(left1, last2)), last2 - kappa
    marks = np.stack(
        [left1, left2 - kappa, np.minimum(lagged, left2), np.maximum(lagged, left2), last2, last1]
    )
    if len(cuts):
        fixed = np.append(cuts, cuts - kappa)[:, None].repeat(len(left1), axis=1)
        marks = np.sort(np.vstack([marks, fixed]), axis=0)
    marks = np.minimum(np.maximum(marks, left1), last1)
    wide, thin = np.flatnonzero(marks[1:] > marks[:-1]), np.flatnonzero((left1 == right1) | ~seen)
    return (
        np.concatenate([wide % len(left1), thin]),
        np.concatenate([marks[:-1].take(wide), last1[thin]]),
        np.concatenate([marks[1:].take(wide), last1[thin]]),
        np.concatenate([np.ones(len(wide), dtype=bool), seen[thin]]),
    )
