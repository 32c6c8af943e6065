"""Influence values as an operator, so that a curve's need never be written out as a table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._linalg import weighted_cross
from ipcsurv.numerics._sums import sum_by

_BLOCK_CELLS = 10_000_000


@dataclass(frozen=True)
class Squares:
    """One part of a variance: the sum over groups of a coefficient times the group's total, squared."""

    codes: Ints
    coefficients: Floats


def _nest(terms: Sequence[Squares], finest: Squares) -> list[Squares]:
    """Restate the terms over the groups of ``finest``, or return none if they cut across those."""
    nested = []
    for term in terms:
        parents = np.zeros(len(finest.coefficients), dtype=np.intp)
        parents[finest.codes] = term.codes
        if not np.array_equal(parents[finest.codes], term.codes):
            return []
        nested.append(Squares(parents, term.coefficients))
    return nested


def apply_squares(terms: Sequence[Squares], values: Floats) -> Floats:
    """Return ``Q @ values``, where ``values' Q values`` is the variance that the terms define."""
    result = np.zeros(values.shape)
    for term in terms:
        totals = sum_by(term.codes, values, len(term.coefficients)) * term.coefficients[:, None]
        result += totals.take(term.codes, axis=0)
    return result


class Influence(ABC):
    """A units by quantities matrix: each unit's weight times the derivative in that weight."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The numbers of units and of quantities."""

    @abstractmethod
    def to_array(self) -> Floats:
        """Write the matrix out."""

    @abstractmethod
    def collapse(self, codes: Ints, n: int) -> "Influence":
        """Total the units within ``n`` groups."""

    @abstractmethod
    def project(self, loadings: Floats) -> Floats:
        """Return ``loadings' @ matrix``."""

    def project_made(self, make: Callable[[slice], Floats]) -> Floats:
        """Project on loadings that ``make`` writes out for some units, so that a class may go by blocks."""
        return self.project(make(slice(None)))

    @abstractmethod
    def variances(self, terms: Sequence[Squares]) -> Floats:
        """Return the diagonal of ``covariance``."""

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        """Return the covariance of the column totals that the terms define."""
        finest = max(terms, key=lambda term: len(term.coefficients), default=None)
        if finest and 2 * len(finest.coefficients) < self.shape[0] and (outer := _nest(terms, finest)):
            return self.collapse(finest.codes, len(finest.coefficients)).covariance(outer)
        k, step = self.shape[1], max(_BLOCK_CELLS // self.shape[0], 1)
        if k > step and type(self).take is not Influence.take:
            blocks = (self.take(block).to_array() for block in np.split(np.arange(k), range(step, k, step)))
            result = np.vstack([self.project(apply_squares(terms, values)) for values in blocks])
            return (result + result.T) / 2
        values, result = self.to_array(), np.zeros((k, k))
        for term in terms:
            result += weighted_cross(sum_by(term.codes, values, len(term.coefficients)), term.coefficients)
        return (result + result.T) / 2

    def take(self, columns: Ints) -> "Influence":
        """Keep some of the quantities. A class that can should do so without writing the rest out."""
        return Dense(self.to_array()[:, columns])

    def plus(self, left: Floats, right: Floats) -> "Influence":
        """Add the low-rank matrix ``left @ right``."""
        return LowRank(left, right, self)

    def direct(self) -> "Influence | None":
        """Return the part that does not pass through a few parameters, if there is one."""
        return self


@dataclass(frozen=True)
class Dense(Influence):
    """Influence values held in full, for a few quantities."""

    values: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def to_array(self) -> Floats:
        return self.values

    def collapse(self, codes: Ints, n: int) -> Influence:
        return Dense(sum_by(codes, self.values, n))

    def project(self, loadings: Floats) -> Floats:
        return loadings.T @ self.values

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.values.shape[1])
        for term in terms:
            result += term.coefficients @ sum_by(term.codes, self.values, len(term.coefficients)) ** 2
        return result

    def plus(self, left: Floats, right: Floats) -> Influence:
        return Dense(self.values + left @ right)


@dataclass(frozen=True)
class LowRank(Influence):
    """``left @ right``, plus ``base`` if there is one: many quantities that depend on a few parameters."""

    left: Floats
    right: Floats
    base: Influence | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.left), self.right.shape[1]

    def to_array(self) -> Floats:
        return self.left @ self.right + (0.0 if self.base is None else self.base.to_array())

    def collapse(self, codes: Ints, n: int) -> Influence:
        base = None if self.base is None else self.base.collapse(codes, n)
        return LowRank(sum_by(codes, self.left, n), self.right, base)

    def project(self, loadings: Floats) -> Floats:
        own = (loadings.T @ self.left) @ self.right
        return own if self.base is None else own + self.base.project(loadings)

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        own = self.right.T @ Dense(self.left).covariance(terms) @ self.right
        if self.base is None:
            return own
        cross = self.right.T @ self.base.project(apply_squares(terms, self.left))
        return own + cross + cross.T + self.base.covariance(terms)

    def variances(self, terms: Sequence[Squares]) -> Floats:
        if self.base is None:
            return np.einsum("qk,qk->k", self.right, Dense(self.left).covariance(terms) @ self.right)
        finest = max(terms, key=lambda term: len(term.coefficients), default=None)
        if (
            finest is not None
            and 2 * len(finest.coefficients) < len(self.left)
            and (outer := _nest(terms, finest))
        ):
            return self.collapse(finest.codes, len(finest.coefficients)).variances(outer)
        weighted = apply_squares(terms, self.left)
        inner = (weighted.T @ self.left) @ self.right + 2 * self.base.project(weighted)
        return np.einsum("qk,qk->k", self.right, inner) + self.base.variances(terms)

    def plus(self, left: Floats, right: Floats) -> Influence:
        return LowRank(np.hstack([self.left, left]), np.vstack([self.right, right]), self.base)

    def take(self, columns: Ints) -> Influence:
        return LowRank(
            self.left, self.right[:, columns], None if self.base is None else self.base.take(columns)
        )

    def direct(self) -> Influence | None:
        return self.base
