"""Predicted curves averaged over a sample, as the engines see them.

A spell's curve depends on its covariates only through its stratum and its linear predictor. So the model
predicts on a lattice of predictors, and each spell's curve is interpolated: no table of spells by times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients, Parts
from ipcsurv.numerics import InBlocks, Influence, Lattice, LowRank, divide, rows_by
from ipcsurv.regression import Average, Predictors, compared, comparison_slopes
from ipcsurv.variance import Statistic

# The nodes' curves are held in a basis that misses less than the interpolation does.
_RANK_TOLERANCE = 1e-11
# The errors of some averages are found together, from a table of spells by at most so many columns and cells.
_BLOCK_WIDTH, _BLOCK_CELLS = 64, 20_000_000


@dataclass(frozen=True)
class Scenario:
    """Every spell under one setting, with its covariates centred."""

    rows: Predictors
    strata: Ints

    def predictor(self, coefficients: Floats) -> Floats:
        return self.rows.at(coefficients)[:, 0]


@dataclass(frozen=True)
class Averaging:
    """What is averaged, and over whom.

    ``curves`` returns survival at each node of a lattice and each time, node by node. ``measure`` is times by
    quantities, and picks times or integrates over them. The units of ``spells`` are spells.
    """

    curves: Callable[[Lattice], Statistic]
    scenarios: Sequence[Scenario]
    measure: sparse.csc_array
    spells: Average
    n_strata: int
    unit: float
    counts_exits: bool

    def lattice(self, coefficients: Floats) -> Lattice:
        """Return the nodes needed under any of some rows of coefficients."""
        each = (
            Lattice.around(scenario.predictor(row), scenario.strata, self.n_strata, self.unit)
            for row in coefficients
            for scenario in self.scenarios
        )
        return reduce(Lattice.joined, each)

    def exits(self, survival: Floats) -> Floats:
        """Return nodes by quantities. The chance of having left is used since it is exactly zero at first."""
        return (1 - survival.reshape(-1, self.measure.shape[0])) @ self.measure

    def shares(self, lattice: Lattice, coefficients: Floats, weights: Floats) -> sparse.csr_array:
        """Return the weight of each node in the average of each scenario and group."""
        own = self.spells.shares(weights)
        rows = [own @ lattice.weights(each.predictor(coefficients), each.strata) for each in self.scenarios]
        shares = sparse.csr_array(sparse.vstack(rows))
        # A node that has no weight must not pass on its missing values.
        shares.eliminate_zeros()
        return shares

    def means(self, shares: sparse.csr_array, exits: Floats) -> Floats:
        """Return a row for each scenario, with each group's quantities in turn."""
        whole = self.measure.sum(axis=0)
        left = np.clip(shares @ exits, 0.0, whole)
        left[shares.sum(axis=1) == 0] = np.nan
        return (left if self.counts_exits else whole - left).reshape(len(self.scenarios), -1)


class Standardized(Statistic):
    """Each scenario's means, or with ``contrast`` those of the others against the first's."""

    def __init__(self, coefficients: Coefficients, averaging: Averaging, contrast: str | None) -> None:
        self._coefficients, self._averaging, self._contrast = coefficients, averaging, contrast
        self._lattice = averaging.lattice(coefficients.estimate[None])
        self.curves: Any = averaging.curves(self._lattice)
        self._shares = averaging.shares(self._lattice, coefficients.estimate, averaging.spells.weights)
        self._exits = averaging.exits(self.curves.estimate)
        self.means = averaging.means(self._shares, self._exits)
        self.estimate = compared(self.means, contrast)

    def __getstate__(self) -> dict[str, object]:
        # Workers only estimate again, and the cached parts hold closures.
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_fitted", "_members", "_own_shares")
        }

    def reestimate(self, weights: Floats) -> Floats:
        own = weights[: len(self._coefficients.weights)]
        averaging, refitted = self._averaging, self._coefficients.reestimate(own)
        estimates = np.full((len(refitted), len(self.estimate)), np.nan)
        worked = np.flatnonzero(~np.isnan(refitted).any(axis=1))
        if len(worked):
            lattice = averaging.lattice(refitted[worked])
            for b, survival in zip(worked, averaging.curves(lattice).reestimate(own[:, worked]), strict=True):
                shares = averaging.shares(lattice, refitted[b], weights[:, b])
                estimates[b] = compared(averaging.means(shares, averaging.exits(survival)), self._contrast)
        return estimates

    @cached_property
    def _by_means(self) -> sparse.csc_array:
        slopes = comparison_slopes(self.means, self._contrast)
        # Before anyone has left, an average has no error, not even that of rounding.
        slopes.data *= (self._shares @ self._exits != 0).ravel()[slopes.indices]
        return slopes

    @cached_property
    def _signed(self) -> tuple[Floats, Floats]:
        """The nodes' quantities, up to a constant, as a basis and its multiples.

        Curves are smooth in the predictor, so a dozen or so columns span those of any number of times.
        """
        signed = np.nan_to_num(self._exits) * (1 if self._averaging.counts_exits else -1)
        signed -= signed.mean(axis=0)
        lengths = np.linalg.norm(signed, axis=0)
        basis, sizes, _ = np.linalg.svd(divide(signed, lengths), full_matrices=False)
        rank = max(int((sizes > _RANK_TOLERANCE).sum()), 1)
        if rank > self._width:
            return signed, np.eye(signed.shape[1])
        return basis[:, :rank].copy(), basis[:, :rank].T @ signed

    @property
    def _width(self) -> int:
        return int(np.clip(_BLOCK_CELLS // len(self._averaging.spells.weights), 1, _BLOCK_WIDTH))

    @cached_property
    def _members(self) -> list[Any]:
        spells = self._averaging.spells
        return [slice(None)] if spells.n_groups == 1 else list(rows_by(spells.groups, spells.n_groups))

    def _interpolation(self, scenario: Scenario, derivative: bool = False) -> sparse.csr_array:
        predictor = scenario.predictor(self._coefficients.estimate)
        return self._lattice.weights(predictor, scenario.strata, derivative)

    @cached_property
    def _fitted(self) -> Parts:
        """The error that comes from the model, through the nodes' curves and each spell's predictor."""
        averaging, fit, (basis, multiples) = self._averaging, self._coefficients, self._signed
        matrix = sparse.csc_array(sparse.kron(self._shares.T, averaging.measure) @ self._by_means)
        parts = self.curves._parts().mixed(-matrix if averaging.counts_exits else matrix)
        shares, moved = averaging.spells.shares(averaging.spells.weights), []
        for each in averaging.scenarios:
            slopes = self._interpolation(each, True)
            for g in range(shares.shape[0]):
                by_node = _weighted(slopes, shares[[g]]).T
                # A wide matrix is better met by the basis than by each spell's twelve nodes.
                if basis.shape[1] <= min(len(fit.estimate) // 2, self._width):
                    moved.append(multiples.T @ each.rows.totals(basis.T @ by_node))
                else:
                    moved.append(multiples.T @ (basis.T @ each.rows.totals(by_node)))
        return parts._replace(slopes=parts.slopes + self._by_means.T @ np.vstack(moved) @ fit.transform)

    def _sampled(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return two factors of the error that comes from averaging over these spells and not others."""
        spells, (basis, multiples) = self._averaging.spells, self._signed
        shares, loadings, width = self._own_shares, self._by_means[:, columns].tocsr(), multiples.shape[1]
        averages = np.unique(np.flatnonzero(np.diff(loadings.indptr)) // width)
        rights = [multiples @ loadings[a * width : (a + 1) * width] for a in averages]
        used = [np.flatnonzero(right.any(axis=1)) for right in rights]
        left, first, latest = np.zeros((len(spells.weights), sum(map(len, used)))), 0, -1
        for (s, g), own in zip(np.c_[np.divmod(averages, spells.n_groups)], used, strict=True):
            if s != latest:
                latest, weights = s, self._interpolation(self._averaging.scenarios[s])
            members, nodes = self._members[g], basis[:, own]
            # The weights of a spell's nodes sum to one, so the nodes may be centred in place of the spells.
            nodes = nodes - self._shares[[s * spells.n_groups + g]] @ nodes
            values = (weights if spells.n_groups == 1 else weights[members]) @ nodes
            values *= shares[members, None]
            left[spells.places[members], first : (first := first + len(own))] = values
        right = [each[own] for each, own in zip(rights, used, strict=True)]
        return left, np.vstack([np.zeros((0, len(columns))), *right])

    @cached_property
    def _own_shares(self) -> Floats:
        return self._averaging.spells.shares(self._averaging.spells.weights).sum(axis=0)

    def _in_blocks(self, make: Callable[[Ints], Influence]) -> Influence:
        rank, width = self._signed[1].shape
        step = self._width if rank > self._width else self._width // rank * width
        return InBlocks.of(make, len(self._averaging.spells.weights), len(self.estimate), step)

    def _influence(self) -> Influence:
        fitted, spells = self._fitted, self._averaging.spells
        own, n = fitted.own, len(self._coefficients.weights)
        if own is not None and len(spells.weights) > n:
            own = own.collapse(np.arange(n), len(spells.weights))

        def make(columns: Ints) -> Influence:
            return LowRank(*self._sampled(columns), None if own is None else own.take(columns))

        left, right = spells.through_fit(self._coefficients, fitted.slopes)
        return self._in_blocks(make).plus(left, right) if len(right) else self._in_blocks(make)

    @property
    def _averaged(self) -> Influence:
        return self._in_blocks(lambda columns: LowRank(*self._sampled(columns)))

    # Under the model the two errors are uncorrelated, since the fit is conditional on the covariates.
    def _model_variances(self) -> Floats:
        return self._fitted.model_variances(self._coefficients) + self._averaged.variances(
            self._averaging.spells.as_counts()
        )

    def _model_covariance(self) -> Floats:
        return self._fitted.model_covariance(self._coefficients) + self._averaged.covariance(
            self._averaging.spells.as_counts()
        )


def _weighted(matrix: sparse.csr_array, factors: sparse.csr_array) -> sparse.csr_array:
    """Multiply a matrix's rows by the entries of one sparse row, and empty those that have none."""
    part = matrix if factors.nnz == matrix.shape[0] else matrix[factors.indices]
    sizes = np.zeros(matrix.shape[0] + 1, dtype=matrix.indptr.dtype)
    sizes[1 + factors.indices] = np.diff(part.indptr)
    values = part.data * np.repeat(factors.data, np.diff(part.indptr))
    return sparse.csr_array((values, part.indices, np.cumsum(sizes, dtype=sizes.dtype)), matrix.shape)
