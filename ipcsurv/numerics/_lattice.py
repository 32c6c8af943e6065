"""Interpolation from a lattice, which lets a few curves stand for those of a whole sample."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from ipcsurv._types import Floats, Ints

# With these, exp(-exp(x)) is interpolated to about 1e-10.
_STEP, _STENCIL = 1 / 8, np.arange(-5, 7)
_LAGRANGE = np.array(
    [
        polynomial.polyfromroots(_STENCIL[j != _STENCIL]) / np.prod(j - _STENCIL[j != _STENCIL])
        for j in _STENCIL
    ]
).T
_CHUNK = 4096


@dataclass(frozen=True)
class Lattice:
    """The nodes that some points need. Each group has its own, and ``keys`` numbers them all in order."""

    keys: Ints
    n_groups: int
    step: float

    @classmethod
    def around(cls, points: Floats, groups: Ints, n_groups: int, unit: float) -> "Lattice":
        """Cover the points, for a function that bends over a distance of ``unit``."""
        step = _STEP * unit
        cells = _distinct(np.floor(points / step).astype(np.int64) * n_groups + groups)[0]
        return cls(np.unique(cells[:, None] + _STENCIL * n_groups), n_groups, step)

    def joined(self, other: "Lattice") -> "Lattice":
        return Lattice(np.union1d(self.keys, other.keys), self.n_groups, self.step)

    @property
    def nodes(self) -> Floats:
        return self.keys // self.n_groups * self.step

    @property
    def groups(self) -> Ints:
        return self.keys % self.n_groups

    def weights(self, points: Floats, groups: Ints, derivative: bool = False) -> sparse.csr_array:
        """Return the points by nodes matrix that turns values at the nodes into values, or slopes, there."""
        part = points / self.step
        part -= (whole := np.floor(part))
        table = polynomial.polyder(_LAGRANGE) / self.step if derivative else _LAGRANGE
        values, powers = np.empty((len(points), len(_STENCIL))), np.ones((len(table), _CHUNK))
        for first in range(0, len(points), _CHUNK):
            some = part[first : first + _CHUNK]
            own = powers[:, : len(some)]
            for lower, higher in pairwise(own):
                np.multiply(lower, some, out=higher)
            np.matmul(own.T, table, out=values[first : first + _CHUNK])
        cells, cell = _distinct(whole.astype(np.int64) * self.n_groups + groups)
        index = np.int32 if values.size < 2**31 else np.int64
        nodes = np.searchsorted(self.keys, cells[:, None] + _STENCIL * self.n_groups).astype(index)
        starts = np.arange(0, values.size + 1, len(_STENCIL), dtype=index)
        entries = values.ravel(), nodes.take(cell, axis=0).ravel(), starts
        return sparse.csr_array(entries, (len(points), len(self.keys)))


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys in order, and each key's place among them. Close ones need no sorting."""
    low = keys.min()
    if keys.max() - low > len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(shifted := keys - low) > 0
    return low + np.flatnonzero(present), (np.cumsum(present) - 1).take(shifted)
