"""Weighted discrete hazards and their product (Hajducek and Lawless 2013, sections 3 and 6)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import divide


@dataclass(frozen=True)
class ProductLimit:
    """Values by slot, with a column for each replicate if the weights had columns."""

    risk: RiskSets
    at_risk: Floats
    hazards: list[Floats]  # by cause
    staying: Floats  # one less the hazard from all causes

    @cached_property
    def survival(self) -> Floats:
        return self.risk.accumulate(self.staying, np.multiply)

    @cached_property
    def survival_before(self) -> Floats:
        before = np.roll(self.survival, 1, axis=0)
        before[self.risk.bounds[:-1]] = 1.0
        return before

    def incidence(self, cause: int) -> Floats:
        """Return the chance of having left by one cause: the Aalen-Johansen estimate."""
        return np.minimum(self.risk.accumulate(self.survival_before * self.hazards[cause]), 1.0)

    def area(self) -> Floats:
        """Return the area under the survival curve from time zero to each slot."""
        widths = np.diff(np.maximum(self.risk.times, 0.0), prepend=0.0)
        widths[self.risk.bounds[:-1]] = 0.0
        return self.risk.accumulate((self.survival_before.T * widths).T)


def product_limit(
    risk: RiskSets, weights: Floats, causes: Ints | None = None, n_causes: int = 1
) -> ProductLimit:
    """Estimate the hazards. ``causes`` numbers each event's cause from zero."""
    events = risk.at_events(weights)
    accurate, at_risk = risk.guarded_totals(weights, events)
    # Sums of weights carry rounding error, so whole-number counts decide when nobody is left.
    present = (weights != 0).astype(float)
    emptied = (risk.at_risk(present) == risk.at_events(present)) & (events != 0)
    # Only calibrated or supplied replicates can have negative weights, and then more events than risk.
    at_risk = np.where(emptied, events, np.maximum(at_risk, events) if weights.min() >= 0 else at_risk)
    hazard = divide(events, at_risk)
    if causes is None:
        return ProductLimit(accurate, at_risk, [hazard], 1 - hazard)
    hazards = [divide(risk.at_events(weights, (causes == k).astype(float)), at_risk) for k in range(n_causes)]
    return ProductLimit(accurate, at_risk, hazards, 1 - hazard)
