"""Influence that is cheap to write out a few columns at a time, and to project."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._influence import Dense, Influence, Squares, apply_squares

_BLOCK_CELLS = 4_000_000


class ByColumns(Influence):
    """An operator whose covariance needs only one block of columns in memory."""

    @abstractmethod
    def blocks(self) -> Iterator[Floats]:
        """Yield the matrix from left to right."""

    def to_array(self) -> Floats:
        return np.hstack(list(self.blocks()))

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        result = np.vstack([self.project(apply_squares(terms, block)) for block in self.blocks()])
        return (result + result.T) / 2

    def variances(self, terms: Sequence[Squares]) -> Floats:
        return np.concatenate([Dense(block).variances(terms) for block in self.blocks()])


@dataclass(frozen=True)
class SideBySide(ByColumns):
    """The columns of several operators on the same units."""

    parts: Sequence[Influence]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    def blocks(self) -> Iterator[Floats]:
        for part in self.parts:
            step, width = max(_BLOCK_CELLS // part.shape[0], 1), part.shape[1]
            for first in range(0, width, step):
                yield part.take(np.arange(first, min(first + step, width))).to_array()

    def take(self, columns: Ints) -> Influence:
        firsts = np.cumsum([0, *(part.shape[1] for part in self.parts)])
        owners = np.searchsorted(firsts, columns, side="right") - 1
        runs = np.split(np.arange(len(columns)), np.flatnonzero(np.diff(owners)) + 1)
        return SideBySide([self.parts[owners[r[0]]].take(columns[r] - firsts[owners[r[0]]]) for r in runs])

    def collapse(self, codes: Ints, n: int) -> Influence:
        return SideBySide([part.collapse(codes, n) for part in self.parts])

    def project(self, loadings: Floats) -> Floats:
        return np.hstack([part.project(loadings) for part in self.parts])

    def variances(self, terms: Sequence[Squares]) -> Floats:
        return np.concatenate([part.variances(terms) for part in self.parts])
