"""The product-limit estimate, its exponential form and correction for ties, and when it reaches a level."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import ProductLimit, RiskSets, divide, product_limit

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Estimate(ProductLimit):
    """Hazards, with the steps that they give the cumulative hazard, and the derivative of a step."""

    steps: list[Floats]
    step_slope: Floats | float
    exponential: bool

    def log_slope(self) -> Floats:
        """Return the derivative of log survival in each slot's hazard."""
        return (
            -self.step_slope * np.ones(len(self.staying)) if self.exponential else -divide(1.0, self.staying)
        )


@dataclass(frozen=True)
class Recipe:
    """How weights become curves. ``causes`` numbers each event's cause, if there are several.

    With ``tied``, the number of events in each slot, they leave one by one (Fleming and Harrington 1984).
    With ``exponential``, survival is the exponential of minus the cumulative hazard.
    """

    risk: RiskSets
    causes: Ints | None = None
    n_causes: int = 1
    tied: Floats | None = None
    exponential: bool = False

    def estimate(self, weights: Floats) -> Estimate:
        plain = product_limit(self.risk, weights, self.causes, self.n_causes)
        steps, slope = plain.hazards, 1.0
        if self.tied is not None:
            step, slope = _one_by_one(plain.hazards[0], self.tied)  # type: ignore[assignment]
            steps = [step]
        staying = np.exp(-steps[0]) if self.exponential else plain.staying
        return Estimate(plain.risk, plain.at_risk, plain.hazards, staying, steps, slope, self.exponential)


def _one_by_one(hazard: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return the sum over k < d of 1 / (d / h - k), and its derivative in h."""
    d = np.broadcast_to(counts, hazard.T.shape).T
    step, slope, tied = hazard.copy(), np.ones(hazard.shape), (d > 1) & (hazard > 0)
    top = d[tied] / hazard[tied] + 1
    step[tied] = special.digamma(top) - special.digamma(top - d[tied])
    squares = special.polygamma(1, top - d[tied]) - special.polygamma(1, top)
    slope[tied] = squares * d[tied] / hazard[tied] ** 2
    return step, slope


def crossings(
    times: Floats, curve: Floats, groups: Ints, levels: Floats, last_times: Floats
) -> tuple[Floats, Ints]:
    """Return, by group and level, the first time at or below it, or the middle of a stretch spent at it.

    The entries are in order of group and time. Also returns the entry at which each level is reached, or
    the group's last.
    """
    bounds, positions = np.searchsorted(groups, np.arange(len(last_times) + 1)), np.arange(len(times))

    def first(marks: Bools) -> tuple[Ints, Bools]:
        found = np.minimum.reduceat(np.where(marks, positions, len(times)), bounds[:-1])
        return np.minimum(found, bounds[1:] - 1), found < len(times)

    results, places = [], []
    for level in levels:
        place, reached = first(curve <= level + _TOLERANCE)
        end, moved = first((positions >= place[groups]) & ~(np.abs(curve - level) <= _TOLERANCE))
        results.append(
            np.where(reached, (times[place] + np.where(moved, times[end], last_times)) / 2, np.nan)
        )
        places.append(place)
    return np.array(results).T.ravel(), np.array(places).T.ravel()
