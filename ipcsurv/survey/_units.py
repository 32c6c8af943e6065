"""The units that a variance treats as independent, and how noisy that makes it.

Any such variance is ``T' A T`` in the units' totals T. If those are independent and normal with variances s,
its mean is ``diag(A) @ s`` and its own variance is twice ``s' (A * A) s``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Dense, Squares, sum_by, weighted_cross
from ipcsurv.survey._replicates import Replicates


class Units(Protocol):
    """Each person's unit, and the two moments of the variance."""

    @property
    def codes(self) -> Ints:
        """Each person's unit."""

    @property
    def diagonal(self) -> Floats:
        """Each unit's entry in ``diag(A)``."""

    @property
    def cost(self) -> int:
        """About how many operations ``noise`` takes for each column."""

    def noise(self, values: Floats) -> Floats:
        """Return ``s' (A * A) s`` for each column s of units by quantities."""


@dataclass(frozen=True)
class CaseUnits:
    """People as their own units, with no centring. Each stands for its count of equal cases."""

    counts: Floats

    @property
    def codes(self) -> Ints:
        return np.arange(len(self.counts))

    @property
    def diagonal(self) -> Floats:
        return 1 / self.counts

    @property
    def cost(self) -> int:
        return len(self.counts)

    def noise(self, values: Floats) -> Floats:
        return self.counts**-3.0 @ values**2


@dataclass(frozen=True)
class StratifiedUnits:
    """Units centred within strata. ``factors`` multiply the strata's with-replacement variances."""

    codes: Ints
    stratum_of_unit: Ints
    factors: Floats

    @classmethod
    def unstratified(cls, codes: Ints) -> "StratifiedUnits":
        return cls(codes, np.zeros(codes.max() + 1, dtype=np.intp), np.ones(1))

    @property
    def diagonal(self) -> Floats:
        return self.factors[self.stratum_of_unit]

    @property
    def cost(self) -> int:
        return len(self.stratum_of_unit)

    def noise(self, values: Floats) -> Floats:
        # A lonely unit is not centred, and these coefficients then leave just its own square.
        sizes = np.maximum(np.bincount(self.stratum_of_unit, minlength=len(self.factors)), 2)
        shared = (self.factors / (sizes - 1)) ** 2
        own = Squares(np.arange(len(values)), (shared * sizes * (sizes - 2))[self.stratum_of_unit])
        return Dense(values).variances([own, Squares(self.stratum_of_unit, shared)])


@dataclass(frozen=True)
class ReplicatedUnits:
    """Units known only through replicate weights: ``A = root @ root.T``, with root units by replicates."""

    codes: Ints
    replicates: Replicates

    @cached_property
    def root(self) -> Floats:
        """Each unit has the mean of its people's multipliers."""
        codes, replicates, sizes = self.codes, self.replicates, np.bincount(self.codes)
        root = np.empty((len(sizes), replicates.n))
        for start in range(0, replicates.n, 50):
            root[:, start : start + 50] = sum_by(codes, replicates.multipliers(start, start + 50), len(sizes))
        root /= np.maximum(sizes, 1)[:, None]
        root -= 1.0 if replicates.mse else root.mean(axis=1, keepdims=True, where=replicates.rscales > 0)
        root *= np.sqrt(replicates.scale * replicates.rscales)
        return root

    @property
    def diagonal(self) -> Floats:
        return np.einsum("gr,gr->g", self.root, self.root)

    @property
    def cost(self) -> int:
        # Products of matrices run many times faster than passes over a column.
        shape = int(self.codes.max()) + 1, self.replicates.n
        return shape[0] * shape[1] * max(min(shape) // 50, 1)

    def noise(self, values: Floats) -> Floats:
        if len(self.root) <= max(self.root.shape[1], 2000):
            return np.einsum("gk,gk->k", values, (self.root @ self.root.T) ** 2 @ values)
        return np.array([(weighted_cross(self.root, column) ** 2).sum() for column in values.T])
