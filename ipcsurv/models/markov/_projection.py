"""What a chain does from a given age on: the chance of each state, and the years expected in it.

Both are products of exponentials over the steps of the clock. For the years, each living state has a second
one that only adds up the time spent in the first, so the integral is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_INFLUENCE
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients, Parts
from ipcsurv.models.markov._exponential import Graph, exponential
from ipcsurv.numerics import Dense, Influence, LowRank, Squares, sum_by
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 200_000
# A rate this high ends a state at once, and a higher one would only cost more squarings.
_LARGEST_LOG = 40.0


@dataclass(frozen=True, eq=False)
class ProjectedPaths:
    """Covariates by step: ``x`` is patterns by steps by columns, and ``offsets`` by moves.

    ``marks`` are edges between the steps. Without ``living``, the outputs are the chances of the states at
    each mark, from the first edge. With it, they run from each mark to the last edge: the years in each
    living state, their total, and the chance of being alive at the end.
    """

    graph: Graph
    loadings: Floats
    x: Floats
    offsets: Floats
    lengths: Floats
    marks: Ints
    living: Bools | None = None

    def values(self, parameters: Floats, slopes: bool = False) -> Floats:
        """Return patterns by marks by first states by outputs, by the value and any ``slopes``."""
        k, moves = self.graph.n_states, self.graph.leaves[:, :, None] * self.graph.changes[:, None]
        fixed, start, order, marks = np.zeros((k, k)), np.eye(k), slice(None), self.marks
        if self.living is not None:
            # Going backwards, one product serves every mark. That is the forward product of the transposes.
            n = int(self.living.sum())
            moves, fixed = np.pad(moves, ((0, 0), (0, n), (0, n))).swapaxes(1, 2), np.zeros((k + n, k + n))
            fixed[k:, :k] = start[self.living]
            start = np.zeros((n + 2, k + n))
            start[:n, k:], start[n, k:], start[-1, :k] = np.eye(n), 1.0, self.living
            order, marks = slice(None, None, -1), len(self.lengths) - marks
        x, lengths = self.x[:, order], self.lengths[order]
        logs = x @ (self.loadings @ parameters).T + self.offsets[:, order]
        amounts = np.exp(np.minimum(logs, _LARGEST_LOG)) * lengths[:, None]
        size = max(_BLOCK_CELLS // (max(len(lengths), 1) * (moves.size if slopes else fixed.size)), 1)
        blocks = []
        for first in range(0, len(x), size):
            own = amounts[first : first + size]
            matrices = np.tensordot(own, moves, 1) + lengths[:, None, None] * fixed
            directions = np.einsum("usm,mij->musij", own, moves) if slopes else None
            blocks.append(self._products(start, matrices, directions, x[first : first + size], marks))
        found = np.concatenate(blocks)[:, :, :, :k]
        return found if self.living is None else found.swapaxes(2, 3)

    def _products(
        self, start: Floats, matrices: Floats, directions: Floats | None, x: Floats, marks: Ints
    ) -> Floats:
        (u, n_steps, d, _), p = matrices.shape, 0 if directions is None else self.loadings.shape[2]
        steps, changes = exponential(
            matrices.reshape(-1, d, d),
            None if directions is None else directions.reshape(len(directions), -1, d, d),
        )
        carried, found = np.zeros((u, 1 + p, *start.shape)), np.empty((u, len(marks), 1 + p, *start.shape))
        carried[:, 0] = start
        for s in range(n_steps + 1):
            found[:, marks == s] = carried[:, None]
            if s < n_steps:
                moved = None if changes is None else carried[:, 0] @ changes[:, s::n_steps]
                carried = (carried.reshape(u, -1, d) @ steps[s::n_steps]).reshape(carried.shape)
                if moved is not None:
                    by_move = (x[:, s] @ self.loadings).transpose(1, 2, 0)
                    carried[:, 1:] += (by_move @ moved.swapaxes(0, 1).reshape(u, len(moved), -1)).reshape(
                        u, p, -1, d
                    )
        return np.moveaxis(found, 2, -1)


class Mixture(NamedTuple):
    """Where people start. Each entry adds to a ``target`` the outputs of a ``pattern`` at a ``mark``.

    ``starts`` is entries by states. If the sample gives the shares, an entry counts as much as its class does
    within that class's ``window``. ``members`` is rows by classes, and holds each row's kernel weight.
    """

    target: Ints
    pattern: Ints
    mark: Ints
    starts: Floats
    classes: Ints | None = None
    members: sparse.csc_array | None = None
    window: Ints | None = None


class Projection(Statistic):
    """Some ``outputs`` of each target. A ``contrast`` compares each of ``n_groups`` blocks with the first.

    Only the entries that are ``known`` are kept. ``people`` numbers each row's person.
    """

    def __init__(
        self,
        coefficients: Coefficients,
        paths: ProjectedPaths,
        mixture: Mixture,
        people: Ints,
        outputs: slice = slice(None),
        contrast: str | None = None,
        n_groups: int = 1,
        known: Bools | slice = slice(None),
    ) -> None:
        self._coefficients, self._paths, self._mixture, self._people = coefficients, paths, mixture, people
        self._outputs, self._contrast, self._n_groups, self._known = outputs, contrast, n_groups, known
        self._n_targets = int(mixture.target.max()) + 1
        self._levels = self._mixed(self._entries(coefficients.parameters), coefficients.weights)[:, :, 0]
        self.estimate = self._compared(self._levels)

    def _entries(self, parameters: Floats, slopes: bool = False) -> Floats:
        mixture, values = self._mixture, self._paths.values(parameters, slopes)[:, :, :, self._outputs]
        return np.einsum("er,erop->eop", mixture.starts, values[mixture.pattern, mixture.mark])

    def _totals(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the weight of each entry's class, and of its window."""
        mixture = self._mixture
        if mixture.members is None or mixture.window is None:
            return np.ones(1), np.ones(1)
        totals = mixture.members.T @ weights
        windows = sum_by(mixture.window, totals, int(mixture.window.max()) + 1)
        return totals[mixture.classes], windows[mixture.window][mixture.classes]

    def _mixed(self, entries: Floats, weights: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            weighted = entries.reshape(len(entries), -1) * np.divide(*self._totals(weights))[:, None]
        return sum_by(self._mixture.target, weighted, self._n_targets).reshape(-1, *entries.shape[1:])

    def _compared(self, levels: Floats) -> Floats:
        groups = levels.reshape(self._n_groups, -1)
        if self._contrast is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                groups = groups[1:] / groups[0] if self._contrast == "ratio" else groups[1:] - groups[0]
        return groups.ravel()[self._known]

    @cached_property
    def _comparison(self) -> sparse.csr_array:
        """The derivative of the estimates in the levels."""
        levels = self._levels.ravel()
        matrix, n = sparse.csr_array(sparse.identity(len(levels))), len(levels) // self._n_groups
        if self._contrast is not None:
            first, ratio = np.arange(len(levels) - n) % n, self._contrast == "ratio"
            with np.errstate(divide="ignore", invalid="ignore"):
                own, other = (
                    (1 / levels[first], levels[n:] / levels[first] ** 2)
                    if ratio
                    else np.ones((2, len(first)))
                )
            matrix = sparse.csr_array(
                matrix[n:].multiply(own[:, None]) - matrix[first].multiply(other[:, None])
            )
        return matrix[np.arange(matrix.shape[0])[self._known]]

    def reestimate(self, weights: Floats) -> Floats:
        found = np.full((weights.shape[1], len(self.estimate)), np.nan)
        for b, parameters in enumerate(self._coefficients.refit(weights)):
            if not np.isnan(parameters).any():
                found[b] = self._compared(self._mixed(self._entries(parameters), weights[:, b]))
        return found

    @cached_property
    def _first_order(self) -> Parts:
        weights, mixture = self._coefficients.weights, self._mixture
        entries = self._entries(self._coefficients.parameters, True)
        slopes = self._comparison @ self._mixed(entries, weights)[:, :, 1:].reshape(self._levels.size, -1)
        if mixture.members is None or mixture.classes is None:
            return Parts(slopes)
        # A row pulls its window's mean towards the value of its own class.
        pulls = (entries[:, :, 0] - self._levels[mixture.target]) / self._totals(weights)[1][:, None]
        n_outputs, (n, n_classes) = pulls.shape[1], mixture.members.shape
        places = (
            mixture.classes.repeat(n_outputs),
            (mixture.target[:, None] * n_outputs + np.arange(n_outputs)).ravel(),
        )
        right = sparse.csr_array((pulls.ravel(), places), (n_classes, self._levels.size)) @ self._comparison.T
        left = sparse.csr_array(mixture.members.multiply(weights[:, None]))
        remedy = "Ask for fewer ages at once, or give initial=."
        check_size("The influence of the starting shares", n * min(right.shape), MAX_INFLUENCE, remedy)
        if n_classes < right.shape[1]:
            return Parts(slopes, LowRank(left.toarray(), right.toarray()))
        return Parts(slopes, Dense((left @ right).toarray()))

    def _influence(self) -> Influence:
        return self._first_order.influence(self._coefficients)

    def _from_shares(self, what: str) -> Floats | float:
        """No model is fitted to the starting shares, so what they add comes from people's own influence."""
        if self._first_order.own is None:
            return 0.0
        people, weights = self._people, self._coefficients.weights
        each = [Squares(people, np.bincount(people) / np.bincount(people, weights))]
        rates = Parts(self._first_order.slopes).influence(self._coefficients)
        return getattr(self._influence(), what)(each) - getattr(rates, what)(each)

    def _model_covariance(self) -> Floats:
        return self._first_order.model_covariance(self._coefficients) + self._from_shares("covariance")

    def _model_variances(self) -> Floats:
        return self._first_order.model_variances(self._coefficients) + self._from_shares("variances")
