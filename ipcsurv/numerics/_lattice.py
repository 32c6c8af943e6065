"""Interpolation from a lattice, which lets a few curves stand for those of a whole sample."""

from dataclasses import dataclass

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
        cells = np.unique(np.floor(points / step).astype(np.int64) * n_groups + groups)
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
        whole, part = np.divmod(points / self.step, 1.0)
        table = polynomial.polyder(_LAGRANGE) / self.step if derivative else _LAGRANGE
        values = polynomial.polyvander(part, len(table) - 1) @ table
        cells, cell = np.unique(whole.astype(np.int64) * self.n_groups + groups, return_inverse=True)
        nodes = np.searchsorted(self.keys, cells[:, None] + _STENCIL * self.n_groups)[cell]
        starts = np.arange(0, values.size + 1, len(_STENCIL))
        return sparse.csr_array((values.ravel(), nodes.ravel(), starts), (len(points), len(self.keys)))
