"""Beran's conditional distribution of a censored duration, its smoothed form and its median.

Equation numbers are those of Casanova and Leconte (2015).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ipcsurv._types import Bools, Floats, Ints

#: Probabilities closer than this are equal, so that rounding cannot move a quantile to the next step.
SAME_PROBABILITY = 1e-12
# A unit whose weight is 1e-48 still has a hazard of one once it is alone at risk, so rounding must not
# decide whether a unit on the window's edge is inside.
_EDGE = 1e-6
_BLOCK_CELLS = 32_768
_ROOT_TOLERANCE = 1e-11
_MAX_STEPS = 200


@dataclass(frozen=True, eq=False)
class CensoredSample:
    """A censored sample in order of time, events first. A ``factor`` has its codes in ``x``.

    Only a sample from a complex design has ``weights``, and ``rows`` gives each unit's row in the fit.
    """

    time: Floats
    event: Bools
    x: Floats
    factor: bool = False
    weights: Floats | None = None
    rows: Ints | None = None

    @classmethod
    def ordered(
        cls,
        time: Floats,
        event: Bools,
        x: Floats,
        factor: bool = False,
        weights: Floats | None = None,
        rows: Ints | None = None,
    ) -> Self:
        order = np.lexsort((x, ~event, time))
        if weights is not None and rows is not None:
            weights, rows = weights[order], rows[order]
        return cls(time[order], event[order], x[order], factor, weights, rows)

    @property
    def sizes(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self.time)) if self.weights is None else self.weights

    @property
    def resolution(self) -> float:
        """Times closer than this are equal. It is relative, so the unit of time does not matter."""
        return 1e-9 * float(self.time[-1])


@dataclass(frozen=True, eq=False)
class StepDistributions:
    """Step distribution functions on common ``knots``: one, or one for each row of ``cumulative``."""

    knots: Floats
    cumulative: Floats

    @property
    def masses(self) -> Floats:
        masses = self.cumulative.copy()
        masses[..., 1:] -= self.cumulative[..., :-1]
        return masses

    def cdf(self, times: Floats) -> Floats:
        passed = self.knots.searchsorted(times, side="right")
        return np.where(passed > 0, self.cumulative[..., passed - 1], 0.0)

    def smooth_cdf(self, times: Floats, bandwidth: float) -> Floats:
        """Spread each step over ``bandwidth`` on either side: equations (6) and (8)."""
        masses = self.masses
        parts = [
            masses @ integrated_triweight((times[part] - self.knots[:, None]) / bandwidth)
            for part in blocks(len(times), len(self.knots))
        ]
        return np.clip(np.concatenate(parts, axis=-1), 0.0, 1.0)

    def below(self, top: float) -> "StepDistributions":
        """Return the distributions of the shortest durations, up to the share ``top``."""
        return self if top == 1 else StepDistributions(self.knots, np.minimum(self.cumulative / top, 1.0))

    def quantile(self, q: Floats) -> Floats:
        """Return the first knot at which a single distribution reaches each ``q``."""
        return self.knots[self.cumulative.searchsorted(q - SAME_PROBABILITY)]


def blocks(rows: int, width: int) -> Iterator[slice]:
    """Cut rows into blocks small enough for the processor's cache."""
    size = max(_BLOCK_CELLS // width, 1)
    return (slice(start, start + size) for start in range(0, rows, size))


def integrated_triweight(u: Floats) -> Floats:
    u = np.clip(u, -1.0, 1.0)
    square = u * u
    return 0.5 + u * (35 + square * (-35 + square * (21 - 5 * square))) / 32


def product_limit(time: Floats, event: Bools, weights: Floats, own_end: bool = False) -> StepDistributions:
    """Return Efron's Kaplan-Meier distribution under each row of weights: equations (2) and (5).

    Units are in order of time, events first, so taking tied units one by one gives the usual ``1 - d / n``.
    What survives goes to the last time, or with ``own_end`` to the last that has weight in that row.
    """
    at_risk = weights[..., ::-1].cumsum(axis=-1)[..., ::-1]
    if own_end:
        ending = np.where(event | (weights == at_risk), weights, 0.0)
    else:
        steps = np.append(np.flatnonzero(event[:-1]), len(time) - 1)
        time, ending, at_risk = time[steps], weights[..., steps], at_risk[..., steps]
    cumulative = 1 - (1 - ending / np.maximum(at_risk, 1e-300)).cumprod(axis=-1)
    cumulative[..., -1] = 1.0
    last = np.append(time[1:] != time[:-1], True)
    return (
        StepDistributions(time, cumulative)
        if last.all()
        else StepDistributions(time[last], cumulative[..., last])
    )


def kaplan_meier(time: Floats, event: Bools, weights: Floats | None = None) -> StepDistributions:
    """Return equation (2) for units in order of time, events first."""
    return product_limit(time, event, np.ones(len(time)) if weights is None else weights)


def unobserved_tail(sample: CensoredSample) -> float:
    """Return the share that Kaplan-Meier leaves after the last event, which Efron puts at the last time."""
    return float(np.prod(1 - sample.event * sample.sizes / sample.sizes[::-1].cumsum()[::-1]))


def window_weights(
    sample: CensoredSample, points: Floats, h_x: float | Floats, held_out: Ints | None = None
) -> Floats:
    """Return the triweight weights of the sample's units at each point, times any design weights.

    An empty window gives all its weight to the nearest value, which continues the curve from the last
    window that held anyone. A level with nobody in it takes the whole sample. ``h_x`` may differ by point,
    and ``held_out`` names a unit for each point to do without.
    """
    distance = np.abs(points[:, None] - sample.x)
    if sample.factor:
        distance, h_x = np.minimum(distance, 1.0), 1.0
    if held_out is not None:
        distance[np.arange(len(points)), held_out] = np.inf
    inside = 1 - np.square(distance / np.reshape(h_x, (-1, 1)))
    inside[inside < _EDGE] = 0.0
    weights = inside * inside * inside
    empty = ~weights.any(axis=1)
    if empty.any():
        away = distance[empty]
        weights[empty] = away <= away.min(axis=1, keepdims=True) * (1 + _EDGE)
    return weights if sample.weights is None else weights * sample.weights


def has_empty_window(sample: CensoredSample, points: Floats, h_x: float) -> Bools:
    """Mark the points that have no sampled value within ``h_x``."""
    values = np.unique(sample.x)
    return 1 - np.square((points - values[nearest(values, points)]) / h_x) < _EDGE


def reach(sample: CensoredSample, points: Floats, h_x: float) -> tuple[Floats, Ints]:
    """Return the height to which the events alone take Beran's curve at each point, and their number."""
    heights, n_events = np.empty(len(points)), np.empty(len(points), dtype=np.intp)
    for part in blocks(len(points), len(sample.time)):
        weights = window_weights(sample, points[part], h_x)
        at_risk = np.maximum(weights[:, ::-1].cumsum(axis=1)[:, ::-1], 1e-300)
        ending = sample.event * weights
        heights[part] = 1 - np.prod(1 - ending / at_risk, axis=1)
        n_events[part] = np.count_nonzero(ending, axis=1)
    return heights, n_events


def lacks_median(sample: CensoredSample, points: Floats, h_x: float, top: float = 1.0) -> Bools:
    """Mark the points at which the events alone do not take Beran's curve to half of ``top``."""
    return reach(sample, points, h_x)[0] < top / 2 - SAME_PROBABILITY


def nearest(values: Floats, points: Floats) -> Ints:
    """Return the position of the nearest of some sorted values to each point."""
    above = np.minimum(values.searchsorted(points), len(values) - 1)
    below = np.maximum(above - 1, 0)
    return np.where(points - values[below] < values[above] - points, below, above)


def beran(
    sample: CensoredSample, points: Floats, h_x: float | Floats, held_out: Ints | None = None
) -> StepDistributions:
    """Return the distribution of the duration at each point: equation (5), or a level's own curve."""
    weights = window_weights(sample, points, h_x, held_out)
    return product_limit(sample.time, sample.event, weights, own_end=sample.factor)


def smoothed_medians(steps: StepDistributions, h_time: Floats) -> Floats:
    """Return the first time at which equation (6) reaches one half, as bandwidths by distributions."""
    first = (steps.cumulative >= 0.5 - SAME_PROBABILITY).argmax(axis=1)
    plain, masses = steps.knots[first], steps.masses
    rows = np.tile(np.arange(len(first)), len(h_time))
    widths = np.repeat(h_time, len(first))
    medians = plain[rows]
    for part in blocks(len(rows), len(steps.knots)):
        offsets = (steps.knots - medians[part, None]) / widths[part, None]
        medians[part] += widths[part] * _half_way(masses[rows[part]], offsets)
    return medians.reshape(len(h_time), -1)


def _half_way(masses: Floats, offsets: Floats) -> Floats:
    """Find each smoothed median in bandwidths from the plain one, which is never more than one away.

    This is Newton's method, with bisection where a step leaves the bracket or is slow to shrink.
    """
    roots = np.ones(len(masses))
    # A curve that rests at one half has no slope to follow. It gets there a bandwidth after the last step.
    beyond = np.einsum("ij,ij->i", masses, offsets < 2 - _EDGE) - 0.5
    active = np.flatnonzero(beyond > SAME_PROBABILITY)
    if len(active) < len(roots):
        masses, offsets = masses[active], offsets[active]
    at = np.zeros(len(active))
    low, high, previous = at - 1, at + 1, at + 4
    for _ in range(_MAX_STEPS):
        excess, slope = _excess_and_slope(masses, at[:, None] - offsets)
        below = excess < 0
        low, high = np.where(below, at, low), np.where(below, high, at)
        newton = at - excess / np.maximum(slope, 1e-300)
        trusted = (low <= newton) & (newton <= high) & (np.abs(newton - at) <= 0.9 * previous)
        moved = np.where(trusted, newton, (low + high) / 2)
        previous, at = np.abs(moved - at), moved
        roots[active] = at
        going = previous > _ROOT_TOLERANCE
        if not going.any():
            break
        if not going.all():
            masses, offsets, active = masses[going], offsets[going], active[going]
            at, low, high, previous = at[going], low[going], high[going], previous[going]
    return roots


def _excess_and_slope(masses: Floats, u: Floats) -> tuple[Floats, Floats]:
    """Return equation (6) less one half, and its derivative, both times 32. ``u`` is overwritten."""
    u.clip(-1.0, 1.0, out=u)
    # In v = 1 - u^2 the kernel is 35 v^3 / 32, and its integral is 1/2 + u (16 + 8 v + 6 v^2 + 5 v^3) / 32.
    v = u * u
    np.subtract(1.0, v, out=v)
    work = v * v
    work *= v
    slope = np.einsum("ij,ij->i", masses, work)
    np.multiply(v, 5.0, out=work)
    for coefficient in (6.0, 8.0):
        work += coefficient
        work *= v
    work += 16.0
    work *= u
    return np.einsum("ij,ij->i", masses, work), 35 * slope


def conditional_medians(
    sample: CensoredSample, points: Floats, h_time: float, h_x: float, top: float = 1.0
) -> Floats:
    """Return the median of the smoothed Beran distribution at each point, or of its part below ``top``."""
    medians = np.empty(len(points))
    for part in blocks(len(points), len(sample.time)):
        medians[part] = smoothed_medians(beran(sample, points[part], h_x).below(top), np.array([h_time]))[0]
    return medians


def conditional_cdf(
    sample: CensoredSample, points: Floats, times: Floats, h_time: float | None, h_x: float
) -> Floats:
    """Return equation (6) as points by times, or (5) with no ``h_time``. It is zero before time zero."""
    table = np.empty((len(points), len(times)))
    for part in blocks(len(points), len(sample.time)):
        steps = beran(sample, points[part], h_x)
        table[part] = (
            steps.cdf(times + sample.resolution) if h_time is None else steps.smooth_cdf(times, h_time)
        )
    return table * (times >= 0)
