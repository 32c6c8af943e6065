"""Predicted curves averaged over a sample, as the engines see them.

A spell's curve depends on its covariates only through its stratum and its linear predictor. So the model
predicts on a lattice of predictors, and each spell's curve is interpolated: no table of spells by times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients, Parts
from ipcsurv.numerics import Influence, Lattice, OnDemand, rows_by
from ipcsurv.regression import Average, compared, comparison_slopes
from ipcsurv.variance import Statistic


@dataclass(frozen=True)
class Scenario:
    """Every spell under one setting. ``matrix`` is centred, with a column for each estimable coefficient."""

    matrix: Floats
    offset: Floats | float
    strata: Ints

    def predictor(self, coefficients: Floats) -> Floats:
        return self.matrix @ coefficients + self.offset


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
        return {name: value for name, value in vars(self).items() if name not in ("_fitted", "_sampled")}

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
        return comparison_slopes(self.means, self._contrast)

    @cached_property
    def _signed(self) -> Floats:
        """The nodes' quantities, up to a constant."""
        return np.nan_to_num(self._exits) * (1 if self._averaging.counts_exits else -1)

    def _interpolation(self, scenario: Scenario, derivative: bool = False) -> sparse.csr_array:
        predictor = scenario.predictor(self._coefficients.estimate)
        return self._lattice.weights(predictor, scenario.strata, derivative)

    @cached_property
    def _fitted(self) -> Parts:
        """The error that comes from the model, through the nodes' curves and each spell's predictor."""
        averaging, fit = self._averaging, self._coefficients
        shares = averaging.spells.shares(averaging.spells.weights).toarray()
        matrix = sparse.csc_array(sparse.kron(self._shares.T, averaging.measure) @ self._by_means)
        parts = self.curves._parts().mixed(-matrix if averaging.counts_exits else matrix)
        moved = []
        for each in averaging.scenarios:
            slopes = self._interpolation(each, True).T
            moved += [self._signed.T @ (slopes @ (own[:, None] * each.matrix)) for own in shares]
        return parts._replace(slopes=parts.slopes + self._by_means.T @ np.vstack(moved) @ fit.transform)

    @cached_property
    def _sampled(self) -> OnDemand:
        """The error that comes from averaging over these spells and not others."""
        spells, n = self._averaging.spells, len(self._averaging.spells.weights)
        members = rows_by(spells.groups, spells.n_groups)
        spreads = [
            [whole[own] for own in members] for whole in map(self._interpolation, self._averaging.scenarios)
        ]

        def make(columns: Ints) -> Floats:
            loadings = (
                self._by_means[:, columns].toarray().reshape(len(spreads), len(members), -1, len(columns))
            )
            values = np.zeros((len(spells.places), len(columns)))
            for s, g in zip(*np.nonzero(loadings.any(axis=(2, 3))), strict=True):
                values[members[g]] += spreads[s][g] @ (self._signed @ loadings[s, g])
            return spells.influence(values)

        return OnDemand(make, n, len(self.estimate), n)

    def _influence(self) -> Influence:
        fitted, sampled, n = self._fitted, self._sampled, len(self._coefficients.weights)

        def make(columns: Ints) -> Floats:
            values = sampled.make(columns)
            if fitted.own is not None:
                values[:n] += fitted.own.take(columns).to_array()
            return values

        left, right = self._averaging.spells.through_fit(self._coefficients, fitted.slopes)
        own = replace(sampled, make=make).settled()
        return own.plus(left, right) if len(right) else own

    # Under the model the two errors are uncorrelated, since the fit is conditional on the covariates.
    def _model_variances(self) -> Floats:
        return self._fitted.model_variances(self._coefficients) + self._sampled.variances(
            self._averaging.spells.as_counts()
        )

    def _model_covariance(self) -> Floats:
        return self._fitted.model_covariance(self._coefficients) + self._sampled.covariance(
            self._averaging.spells.as_counts()
        )
