"""The design's covariance of totals, for a fit that has people's influence values but is no estimator."""

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.numerics import Dense, Influence, divide
from ipcsurv.survey import Design
from ipcsurv.variance._contract import Statistic
from ipcsurv.variance._engines import Naive
from ipcsurv.variance._sample import Sample


def total_covariance(values: Floats, design: Design) -> Floats:
    """Return the design's covariance of the totals of people's weighted influence values."""
    sample = Sample(weights=design.weights, persons=np.arange(design.n), n_persons=design.n, design=design)
    return Naive()._choose(sample).covariance(_Totals(values, design.weights), sample)


class _Totals(Statistic):
    def __init__(self, values: Floats, weights: Floats) -> None:
        self._values, self._weights, self.estimate = values, weights, values.sum(axis=0)

    def reestimate(self, weights: Floats) -> Floats:
        return divide(weights, self._weights[:, None]).T @ self._values

    def _influence(self) -> Influence:
        return Dense(self._values)
