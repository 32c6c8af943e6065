"""The log-rank scores and their influence, with no table of rows or times by groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import ByColumns, Influence, ProductLimit, divide, running_after, sum_by

_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class LogRank:
    """Observed and expected events by group, with each time weighted by the pooled S(t-) ** rho.

    ``weights`` may have a column for each replicate, as far as ``scores``.
    """

    pooled: ProductLimit
    weights: Floats
    groups: Ints
    n_groups: int
    rho: float

    @cached_property
    def time_weights(self) -> Floats:
        before = self.pooled.survival_before
        return np.power(before, self.rho, out=np.full(before.shape, float(not self.rho)), where=before > 0)

    @property
    def hazard(self) -> Floats:
        return self.pooled.hazards[0]

    def observed(self, values: Floats) -> Floats:
        """Total the slots' values over each group's weighted events."""
        rows, slots = self.pooled.risk.event_rows, self.pooled.risk.event_slots
        return sum_by(self.groups[rows], _times(self.weights[rows], values[slots]), self.n_groups)

    def exposed(self, values: Floats) -> Floats:
        """Total the slots' values over each group's weighted time at risk."""
        return sum_by(self.groups, _times(self.weights, self.pooled.risk.over_rows(values)), self.n_groups)

    def scores(self) -> Floats:
        return self.observed(self.time_weights) - self.exposed(self.time_weights * self.hazard)

    def residuals(self, values: Floats) -> Floats:
        """Integrate the slots' values against each row's weighted martingale."""
        risk = self.pooled.risk
        result = -risk.over_rows(_times(self.hazard, values))
        result[risk.event_rows] += values[risk.event_slots]
        return _times(self.weights, result)

    def blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield a few groups at a time, with the rows' indicators of them."""
        step = max(_BLOCK_CELLS // len(self.groups), 1)
        for first in range(0, self.n_groups, step):
            chosen = np.arange(first, min(first + step, self.n_groups))
            yield slice(first, first + step), 1.0 * (self.groups[:, None] == chosen)

    def shares(self, indicators: Floats) -> Floats:
        """Return some groups' shares of each risk set."""
        return divide(self.pooled.risk.at_risk(indicators, self.weights), self.pooled.at_risk[:, None])

    def information(self, factors: Floats) -> Floats:
        """Return the multinomial covariance of the events among the groups, times a factor for each slot."""
        steps = factors * self.hazard
        result = np.diag(self.exposed(steps))
        for columns, indicators in self.blocks():
            result[:, columns] -= self.exposed(steps[:, None] * self.shares(indicators))
        return (result + result.T) / 2


@dataclass(frozen=True)
class LogRankInfluence(ByColumns):
    """The rows' influence on the scores, through the risk sets and through the pooled curve."""

    test: LogRank
    owner: Ints | None = None
    n_owners: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.test.groups) if self.owner is None else self.n_owners, self.test.n_groups

    def collapse(self, codes: Ints, n: int) -> Influence:
        return replace(self, owner=codes if self.owner is None else codes[self.owner], n_owners=n)

    def blocks(self) -> Iterator[Floats]:
        test, pooled = self.test, self.test.pooled
        own, time_weights = test.residuals(test.time_weights)[:, None], test.time_weights[:, None]
        for _, indicators in test.blocks():
            shares = test.shares(indicators)
            slopes = time_weights * shares
            if test.rho:
                # A hazard at s lowers the weights of all later times.
                events = pooled.risk.at_events(indicators, test.weights[pooled.risk.event_rows])
                terms = test.rho * time_weights * (events - (test.hazard * pooled.at_risk)[:, None] * shares)
                later = running_after(terms, pooled.risk.bounds) - terms
                slopes += divide(later, (pooled.staying * pooled.at_risk)[:, None])
            values = own * indicators - test.residuals(slopes)
            yield values if self.owner is None else sum_by(self.owner, values, self.n_owners)

    def project(self, loadings: Floats) -> Floats:
        test, pooled, risk = self.test, self.test.pooled, self.test.pooled.risk
        rows = loadings if self.owner is None else loadings[self.owner]
        hazard, time_weights = test.hazard[:, None], test.time_weights[:, None]
        moved = risk.at_events(rows, test.weights[risk.event_rows]) - hazard * risk.at_risk(
            rows, test.weights
        )
        moved[:] = divide(moved, pooled.at_risk[:, None])
        result = sum_by(test.groups, test.residuals(test.time_weights)[:, None] * rows, test.n_groups)
        result -= test.exposed(time_weights * moved)
        if test.rho:
            steps = divide(moved, pooled.staying[:, None])
            change = -test.rho * time_weights * (risk.accumulate(steps) - steps)
            result += test.observed(change) - test.exposed(change * hazard)
        return result.T


def _times(factors: Floats, values: Floats) -> Floats:
    """Multiply row by row, whether or not either has columns."""
    return (factors.T * values.T).T
