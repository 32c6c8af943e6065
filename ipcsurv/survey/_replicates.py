"""A set of replicate weights, held compactly and expanded in blocks."""

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Squares
from ipcsurv.survey._roster import Adjustment, Roster


class MultiplierSource(Protocol):
    """Whatever can produce multipliers for a range of replicates."""

    def block(self, start: int, stop: int) -> Floats:
        """Return a new array of units by replicates."""


@runtime_checkable
class Deletions(Protocol):
    """A source with a replicate for each unit, whose number makes shortcuts worth having."""

    def square_terms(self, scales: Floats, mse: bool) -> list[Squares] | None:
        """Return the replicate variance of a total over the units in closed form, if it has one."""

    def scaled(self, start: int, stop: int, units: Ints, weights: Floats) -> Floats:
        """Return ``block(start, stop)[units] * weights[:, None]``."""


@dataclass(frozen=True)
class StoredMultipliers:
    """Multipliers that came with the data."""

    values: Floats

    def block(self, start: int, stop: int) -> Floats:
        return self.values[:, start:stop].copy(order="C")


@dataclass(frozen=True, eq=False, repr=False)
class Replicates:
    """Replicate weights. The variance is ``scale * sum(rscales * (estimate_r - centre) ** 2)``.

    The centre is the full-sample estimate if ``mse``, else the mean of the replicates with ``rscales > 0``.
    """

    n: int
    type: str
    scale: float
    rscales: Floats
    mse: bool
    units: Ints  # by person
    n_units: int
    source: MultiplierSource
    adjustments: tuple[Adjustment, ...] = ()
    #: The full-sample weights before and after the adjustments; kept only when there are some.
    weights: tuple[Floats, Floats] | None = None

    @property
    def calibrated(self) -> bool:
        return bool(self.adjustments)

    def adjusted_as(self, roster: Roster) -> "Replicates":
        """Return replicates that redo the roster's adjustments."""
        if not roster.adjustments:
            return self
        return replace(self, adjustments=roster.adjustments, weights=(roster.base_weights, roster.weights))

    def multipliers(self, start: int, stop: int) -> Floats:
        """Return replicate weight over base weight, before calibration, as units by replicates."""
        stop = min(stop, self.n)
        return self.source.block(min(start, stop), stop)

    def square_terms(self) -> list[Squares] | None:
        """Return the replicate variance of a total over people as squares, where it has such a form."""
        if not isinstance(self.source, Deletions):
            return None
        terms = self.source.square_terms(self.scale * self.rscales, self.mse)
        return terms and [Squares(term.codes[self.units], term.coefficients) for term in terms]

    def row_weights(self, start: int, stop: int, persons: Ints, weights: Floats) -> Floats:
        """Multiply the weights of some people's rows by their final multipliers, as rows by replicates."""
        if self.calibrated:
            result = self.person_multipliers(start, stop).take(persons, axis=0)
        elif isinstance(self.source, Deletions):
            return self.source.scaled(start, min(stop, self.n), self.units[persons], weights)
        else:
            result = self.multipliers(start, stop).take(self.units[persons], axis=0)
        result *= weights[:, None]
        return result

    def person_multipliers(self, start: int, stop: int) -> Floats:
        """Return final replicate weight over final design weight, as people by replicates.

        Calibration is redone in each replicate, and a replicate in which it fails is a column of NaN.
        """
        multipliers = self.multipliers(start, stop).take(self.units, axis=0)
        if self.weights is None:
            return multipliers
        base, final = self.weights
        weights: Floats = multipliers * base[:, None]
        for adjustment in self.adjustments:
            weights = adjustment.redo(weights)
        # People of weight zero keep their PSU's multiplier, because the dropout models still use them.
        np.divide(weights, final[:, None], out=multipliers, where=(final > 0)[:, None])
        multipliers[:, np.isnan(weights).any(axis=0)] = np.nan
        return multipliers

    def __repr__(self) -> str:
        return f"<Replicates: {self.n} {self.type} replicates of {self.n_units} units>"
