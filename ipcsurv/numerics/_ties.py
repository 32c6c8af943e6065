"""Efron's handling of tied events, as sums by slot.

Efron's method takes d tied events in d steps. At step k the risk set has lost the share f = k / d of each,
and the step carries their mean weight. Every formula then needs only a few sums over k for each tied time.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._linalg import weighted_cross


class Ties:
    """The slots that Efron's method treats step by step. Breslow's has none."""

    def __init__(self, counts: Ints) -> None:
        self.slots = np.flatnonzero(counts > 1)
        self.counts = counts[self.slots]
        self.first = np.cumsum(self.counts) - self.counts
        self.share = (np.arange(self.counts.sum()) - self.spread(self.first)) / self.spread(self.counts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each tied slot's value for its steps."""
        return np.repeat(values, self.counts, axis=-1)

    def mean(self, values: Floats) -> Floats:
        """Average over each tied slot's steps."""
        return np.add.reduceat(values, self.first, axis=-1) / self.counts

    def steps(
        self, events: Floats, at_risk: Floats, failing: Floats
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the last four fields of ``Hazards``. ``failing`` is the rate of each tied slot's events."""
        per_risk = np.divide(1.0, at_risk, out=np.zeros(events.shape), where=events != 0)
        hazard, relief, inflation = events * per_risk, np.zeros(events.shape), np.empty(0)
        if len(self.slots):
            inflation = self.spread((failing * per_risk[self.slots]).T)
            inflation *= -self.share
            inflation += 1
            np.reciprocal(inflation, out=inflation)
            relief[self.slots] = hazard[self.slots] * self.mean(inflation * self.share).T
            hazard[self.slots] *= self.mean(inflation).T
        return per_risk, hazard, relief, inflation

    def moments(self, events: Floats, per_risk: Floats, inflation: Floats) -> "Moments":
        """Return what the likelihood and its information need of the steps."""
        logs = np.log(per_risk, out=np.zeros(len(events)), where=events != 0)
        spread, cross, tied_spread = events.copy(), np.empty(0), np.empty(0)
        if len(self.slots):
            logs[self.slots] += self.mean(np.log(inflation))
            squares, tied = inflation**2, events[self.slots]
            spread[self.slots] *= self.mean(squares)
            cross = tied * self.mean(np.multiply(squares, self.share, out=squares))
            tied_spread = tied * self.mean(np.multiply(squares, self.share, out=squares))
        return Moments(float(np.einsum("i,i", events, logs)), spread, cross, tied_spread)


@dataclass(frozen=True)
class Moments:
    """The risk sets' part in the log-likelihood, and the weights of their means in the information."""

    loglik: float
    spread: Floats  # by slot, for the square of the mean
    cross: Floats  # by tied slot, for the mean times the tied events' part in it
    tied_spread: Floats  # by tied slot, for the square of that part

    def squares(self, means: Floats, tied_means: Floats, slots: Ints, g: Floats | None = None) -> Floats:
        """Return the sum over steps of the events' weight times ``g`` times the squared mean."""
        total = weighted_cross(means, self.spread if g is None else self.spread * g)
        if len(slots):
            tied = 1.0 if g is None else g[slots]
            cross = weighted_cross(means[slots], self.cross * tied, tied_means)
            total += weighted_cross(tied_means, self.tied_spread * tied) - cross - cross.T
        return total
