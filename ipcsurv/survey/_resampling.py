"""Bootstrap, jackknife and half-sample multipliers, computed block by block and never stored."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Squares
from ipcsurv.survey._hadamard import hadamard_entries
from ipcsurv.survey._replicates import MultiplierSource

_CACHED_CELLS = 30_000


@dataclass(frozen=True)
class PsusByStratum:
    """The PSUs of the strata that add variance, listed stratum by stratum."""

    n_units: int
    members: Ints
    sizes: Ints
    factors: Floats  # by stratum: what multiplies its with-replacement variance, at most 1

    @property
    def firsts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes


class Bootstrap:
    """Rao, Wu and Yue (1992): draw n - 1 of a stratum's n PSUs, and shrink towards 1 by sqrt(1 - f).

    Nothing is stored. Every replicate takes the same number of values from one random stream, so any
    block can be reached by jumping ahead.
    """

    def __init__(self, layout: PsusByStratum, seed: np.random.SeedSequence) -> None:
        self.seed = seed
        # A lonely PSU is paired with an empty one, which gives it the variance of its own squared total.
        slots = np.maximum(layout.sizes, 2)
        firsts = np.cumsum(slots) - slots
        self.n_slots = max(int(slots.sum()), 1)
        self.draw_first = np.repeat(firsts, slots - 1)
        self.draw_range = np.repeat(slots, slots - 1).astype(float)
        shrink = np.sqrt(layout.factors)
        self.slot = np.zeros(layout.n_units, dtype=np.intp)
        self.slope, self.floor = np.zeros(layout.n_units), np.ones(layout.n_units)
        members, sizes = layout.members, layout.sizes
        self.slot[members] = np.arange(len(members)) + np.repeat(firsts - layout.firsts, sizes)
        self.slope[members] = np.repeat(shrink * slots / (slots - 1), sizes)
        self.floor[members] = np.repeat(1 - shrink, sizes)

    def block(self, start: int, stop: int) -> Floats:
        n_draws = len(self.draw_first)
        stream = np.random.PCG64(self.seed)
        stream.advance(int(start) * n_draws)
        generator = np.random.Generator(stream)
        counts = np.empty((stop - start, self.n_slots), dtype=np.int8)
        step = max(1, _CACHED_CELLS // self.n_slots)
        offsets = self.draw_first + self.n_slots * np.arange(step)[:, None]
        for first in range(0, stop - start, step):
            part = counts[first : first + step]
            uniform = generator.random((len(part), n_draws))
            uniform *= self.draw_range
            drawn = uniform.astype(np.intp)
            drawn += offsets[: len(part)]
            # A count is at most Poisson(1) in the tail, so it cannot reach 128.
            part[:] = np.bincount(drawn.ravel(), minlength=part.size).reshape(part.shape)
        result = np.multiply(counts.T[self.slot], self.slope[:, None], order="C")
        result += self.floor[:, None]
        return result


@dataclass(frozen=True)
class Nested:
    """A later stage's multipliers times those of the units that it was drawn from."""

    outer: MultiplierSource
    parent_of_unit: Ints
    inner: MultiplierSource

    def block(self, start: int, stop: int) -> Floats:
        result = self.inner.block(start, stop)
        result *= self.outer.block(start, stop).take(self.parent_of_unit, axis=0)
        return result


@dataclass(frozen=True)
class Jackknife:
    """Delete one PSU and spread its weight over the rest of its stratum (Wolter, 2007, chapter 4)."""

    stratum_of_psu: Ints
    deleted: Ints
    inflation: Floats

    def block(self, start: int, stop: int) -> Floats:
        deleted = self.deleted[start:stop]
        same_stratum = self.stratum_of_psu[:, None] == self.stratum_of_psu[deleted]
        result = np.where(same_stratum, self.inflation[start:stop], 1.0)
        result[deleted, np.arange(len(deleted))] = 0.0
        return result

    def scaled(self, start: int, stop: int, units: Ints, weights: Floats) -> Floats:
        deleted, strata = self.deleted[start:stop], self.stratum_of_psu[units]
        own = self.stratum_of_psu[deleted]
        if (own == own[0]).all():
            # As is usual, so the replicates differ only in the few rows that each deletes.
            inflated = np.where(strata == own[0], self.inflation[start] * weights, weights)
            result = np.repeat(inflated, len(deleted)).reshape(len(weights), -1)
        else:
            result = np.repeat(weights, len(deleted)).reshape(len(weights), -1)
            rows = np.flatnonzero((own[0] <= strata) & (strata <= own[-1]))
            result[rows] *= np.where(strata[rows, None] == own, self.inflation[start:stop], 1.0)
        column = np.full(len(self.stratum_of_psu), -1)
        column[deleted] = np.arange(len(deleted))
        rows = np.flatnonzero(column[units] >= 0)
        result[rows, column[units[rows]]] = 0.0
        return result

    def square_terms(self, scales: Floats, mse: bool) -> list[Squares] | None:
        """A deletion moves a total by its inflation times the PSU's distance from its stratum's mean."""
        lonely, strata = self.inflation == 1, self.stratum_of_psu[self.deleted]
        if lonely.any() and not mse:
            # A lonely PSU is not centred, so it moves the mean of the replicates.
            return None
        own, sizes = np.zeros(len(self.stratum_of_psu)), np.bincount(self.stratum_of_psu)
        own[self.deleted] = scales * self.inflation**2
        shared = np.zeros(len(sizes))
        shared[strata] = np.where(lonely, 0.0, -own[self.deleted] / sizes[strata])
        return [Squares(np.arange(len(own)), own), Squares(self.stratum_of_psu, shared)]


@dataclass(frozen=True)
class HalfSamples:
    """Fully balanced half-samples (McCarthy, 1969), softened by Fay's rho (Judkins, 1990)."""

    layout: PsusByStratum
    order: int
    rho: float

    def block(self, start: int, stop: int) -> Floats:
        layout = self.layout
        shift = hadamard_entries(self.order, 1 + np.arange(len(layout.sizes)), np.arange(start, stop))
        shift *= (1 - self.rho) * np.sqrt(layout.factors)[:, None]
        result = np.ones((layout.n_units, stop - start))
        result[layout.members[0::2]] += shift
        result[layout.members[1::2]] -= shift
        return result
