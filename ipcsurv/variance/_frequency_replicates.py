"""Replicates for rows that each stand for several cases, without writing the cases out."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._checks import seed_sequence
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.numerics import Squares
from ipcsurv.survey import MultiplierSource, Replicates


@dataclass(frozen=True)
class _Bootstrap:
    """Draw N - 1 of the N cases."""

    counts: Floats
    seed: np.random.SeedSequence

    def block(self, start: int, stop: int) -> Floats:
        total = self.counts.sum()
        drawn = np.empty((len(self.counts), stop - start))
        for replicate in range(start, stop):
            seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, replicate))
            drawn[:, replicate - start] = np.random.default_rng(seed).multinomial(
                int(total) - 1, self.counts / total
            )
        return drawn * (total / (total - 1) / self.counts)[:, None]


@dataclass(frozen=True)
class _Jackknife:
    """Delete one case of a row. All of that row's cases give the same replicate, so it is made once."""

    counts: Floats

    def block(self, start: int, stop: int) -> Floats:
        total, rows = self.counts.sum(), np.arange(start, stop)
        kept = np.ones((len(self.counts), stop - start))
        kept[rows, rows - start] -= 1 / self.counts[rows]
        return kept * total / (total - 1)

    def scaled(self, start: int, stop: int, units: Ints, weights: Floats) -> Floats:
        return self.block(start, stop)[units] * weights[:, None]

    def square_terms(self, scales: Floats, mse: bool) -> list[Squares] | None:
        total, n = self.counts.sum(), len(self.counts)
        own = Squares(np.arange(n), total / (total - 1) / self.counts)
        return [own, Squares(np.zeros(n, dtype=np.intp), np.array([-1 / (total - 1)]))]


def counted_replicates(counts: Floats, type: str, n: int, random_state: Seed, mse: bool) -> Replicates:
    """Return bootstrap or jackknife replicates that resample cases, not rows."""
    source: MultiplierSource
    rscales: Floats
    if type == "bootstrap":
        source, scale, rscales = _Bootstrap(counts, seed_sequence(random_state)), 1 / (n - 1), np.ones(n)
    else:
        source, scale, rscales = _Jackknife(counts), 1 - 1 / counts.sum(), counts
    return Replicates(len(rscales), type, scale, rscales, mse, np.arange(len(counts)), len(counts), source)
