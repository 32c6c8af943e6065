"""The product-limit estimate and its variants: the exponential form, and the correction for ties."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import ProductLimit, RiskSets, divide, product_limit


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
