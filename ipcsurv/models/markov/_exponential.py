"""The exponential of a matrix of rates, with exact derivatives in the log rates.

Nothing here rests on eigenvalues, so repeated or complex ones do no harm. The likelihood carries vectors
through a series whose terms are all positive (uniformisation), with the rows along the last axis. Predictions
need whole matrices at rates of any size, so they scale and square.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ipcsurv._types import Bools, Floats, Ints

_TOLERANCE = 1e-12
_TAYLOR_TERMS, _TAYLOR_NORM = 11, 0.25


@dataclass(frozen=True, eq=False)
class Graph:
    """The states, numbered from zero, and the direct moves between them."""

    n_states: int
    origins: Ints
    targets: Ints

    @cached_property
    def leaves(self) -> Floats:
        """Moves by states: 1 for the state that a move leaves."""
        return np.eye(self.n_states)[self.origins]

    @cached_property
    def changes(self) -> Floats:
        """Moves by states: -1 for the state that a move leaves, and 1 for the one that it enters."""
        return np.eye(self.n_states)[self.targets] - self.leaves

    @cached_property
    def distances(self) -> Floats:
        """The fewest moves from each state to each, or infinity."""
        links = sparse.csr_matrix(self.leaves.T @ (self.changes + self.leaves))
        return csgraph.shortest_path(links, unweighted=True)

    @property
    def reaches(self) -> Bools:
        return np.isfinite(self.distances)

    def only(self, kept: Bools) -> "Graph":
        return Graph(self.n_states, self.origins[kept], self.targets[kept])


class Series:
    """exp(A) = exp(-c) sum of (A + cI)^j / j!, where ``amounts`` (moves by rows) are rates times lengths.

    The identity holds for any c, so derivatives take it as fixed. ``backward`` must run before ``forward``.
    """

    def __init__(self, graph: Graph, amounts: Floats) -> None:
        self.graph, self.amounts = graph, amounts
        self.shift = (graph.leaves.T @ amounts).max(axis=0)

    def _n_terms(self) -> int:
        """The chance of an end that takes several moves starts that late in the series."""
        largest, size, n = float(self.shift.max()), 1.0, 0
        while n < largest or size > _TOLERANCE * np.exp(largest):
            n += 1
            size *= largest / n
        return n + max(int(self.graph.distances[self.graph.reaches].max()) - 1, 0)

    def backward(self, end: Floats) -> Floats:
        """Return exp(A) times the columns ``end``, by Horner's rule, and keep what the derivatives need."""
        changes, leaves, n = self.graph.changes, self.graph.leaves.T, self._n_terms()
        self._gains, value = np.empty((n, *self.amounts.shape)), end
        for j in range(n, 0, -1):
            gain = np.dot(changes / j, value, out=self._gains[j - 1])
            value = value * self.shift
            value *= 1 / j
            value += np.dot(leaves, gain * self.amounts)
            value += end
        return value * np.exp(-self.shift)

    def forward(self, starts: Floats, tangents: bool = False) -> tuple[Floats, Floats]:
        """Return v exp(A) for each v in ``starts``, and the slopes of v exp(A) end in the log rates.

        With ``tangents``, the first vector's derivative in each log rate follows the vectors. The slopes of
        those, plus their transpose, are the second derivatives but for the first derivatives on the diagonal.
        """
        origins, changes, n_moves = self.graph.origins, self.graph.changes.T, len(self.amounts)
        term = starts * np.exp(-self.shift)
        if tangents:
            term = np.concatenate([term, np.zeros((n_moves, *term.shape[1:]))])
        total, slopes = term.copy(), np.zeros((len(term), *self.amounts.shape))
        own = np.arange(n_moves)
        for j, gain in enumerate(self._gains, start=1):
            flows = term.take(origins, axis=1)
            slopes += flows * gain
            flows *= self.amounts
            if tangents:
                flows[len(starts) + own, own] += flows[0]
            term *= self.shift * (1 / j)
            term += np.matmul(changes / j, flows)
            total += term
        slopes *= self.amounts
        return total, slopes


def exponential(matrices: Floats, directions: Floats | None = None) -> tuple[Floats, Floats | None]:
    """Return the exponentials of a stack of matrices, and their derivatives along ``directions``.

    ``directions`` has one more axis in front. Each matrix is scaled by its own power of two, so that one with
    a huge rate costs the others no digits.
    """
    norms = np.abs(matrices).sum(axis=-1).max(axis=-1)
    halvings = np.ceil(np.log2(np.maximum(norms / _TAYLOR_NORM, 1.0)))
    scale, identity = 0.5 ** halvings[:, None, None], np.eye(matrices.shape[-1])
    small, steps = matrices * scale, None if directions is None else directions * scale
    value, slopes = small / _TAYLOR_TERMS, None if steps is None else steps / _TAYLOR_TERMS
    # The identity is left out of ``value`` until the end, since small rates would round away beside it.
    for j in range(_TAYLOR_TERMS - 1, 0, -1):
        if steps is not None:
            slopes = (steps + steps @ value + small @ slopes) / j
        value = (small + small @ value) / j
    for done in range(int(halvings.max(initial=0))):
        which = halvings > done
        part = value[which]
        if slopes is not None:
            own = slopes[:, which]
            slopes[:, which] = 2 * own + own @ part + part @ own
        value[which] = 2 * part + part @ part
    return value + identity, slopes
