"""Statistics that are any smooth function of a set of hazards, such as a life table or a kernel estimate."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import ByColumns, Influence, RiskSets, divide, sum_by
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class DiscreteHazards:
    """Each slot's weighted events over its weight at risk, which is the mean over ``risks``.

    The risk sets have the same slots, and the first has the events.
    """

    risks: Sequence[RiskSets]
    weights: Floats
    at_risk: Floats
    values: Floats


@dataclass(frozen=True)
class _HazardInfluence(ByColumns):
    """``slopes`` is sparse, and holds each estimate's derivative in each slot's hazard."""

    hazards: DiscreteHazards
    slopes: Any
    owner: Ints | None = None
    n_owners: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.hazards.weights) if self.owner is None else self.n_owners, self.slopes.shape[0]

    def collapse(self, codes: Ints, n: int) -> Influence:
        return replace(self, owner=codes if self.owner is None else codes[self.owner], n_owners=n)

    def take(self, columns: Ints) -> Influence:
        return replace(self, slopes=self.slopes[columns])

    def blocks(self) -> Iterator[Floats]:
        own, risks = self.hazards, self.hazards.risks
        step = max(_BLOCK_CELLS // max(len(own.weights), len(own.values)), 1)
        for first in range(0, self.shape[1], step):
            jumps = divide(self.slopes[first : first + step].toarray().T, own.at_risk[:, None])
            rows = -np.mean([risk.over_rows(own.values[:, None] * jumps) for risk in risks], axis=0)
            rows[risks[0].event_rows] += jumps[risks[0].event_slots]
            rows *= own.weights[:, None]
            yield rows if self.owner is None else sum_by(self.owner, rows, self.n_owners)

    def project(self, loadings: Floats) -> Floats:
        own, first = self.hazards, self.hazards.risks[0]
        exposed = np.mean([risk.at_risk(loadings, own.weights, self.owner) for risk in own.risks], axis=0)
        events = first.at_events(loadings, own.weights[first.event_rows], self.owner)
        return (self.slopes @ divide(events - own.values[:, None] * exposed, own.at_risk[:, None])).T


class HazardFunction(Statistic):
    """A subclass gives its derivatives in the hazards, and each hazard's model-based variance."""

    _hazards: DiscreteHazards

    @abstractmethod
    def _slopes(self) -> Any:
        """Return a sparse array of estimates by slots."""

    @abstractmethod
    def _slot_variances(self) -> Floats: ...

    def _influence(self) -> Influence:
        return _HazardInfluence(self._hazards, self._slopes().tocsr())

    def _model_covariance(self) -> Floats:
        slopes = self._slopes()
        return (slopes.multiply(self._slot_variances()).tocsr() @ slopes.T).toarray()

    def _model_variances(self) -> Floats:
        return self._slopes().power(2) @ self._slot_variances()
