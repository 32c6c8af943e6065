"""Predicted curves averaged over a sample, as the engines see them.

A spell's curve depends on its covariates only through its stratum and its linear predictor. So the model
predicts on a lattice of predictors, and each spell's curve is interpolated: no table of spells by times.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients, Parts, parts_of
from ipcsurv.numerics import Influence, Lattice, OnDemand, Squares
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
    quantities, and picks times or integrates over them. ``weights`` are those of the fit's rows and of any
    after them that serve the average alone. ``rows`` holds each spell's place among them.
    """

    curves: Callable[[Lattice], Statistic]
    scenarios: Sequence[Scenario]
    measure: sparse.csc_array
    weights: Floats
    rows: Ints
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
        """Return the weight of each node in each scenario's average."""
        own = weights[self.rows] / weights[self.rows].sum()
        rows = [own @ lattice.weights(each.predictor(coefficients), each.strata) for each in self.scenarios]
        return sparse.csr_array(np.array(rows))

    def means(self, shares: sparse.csr_array, exits: Floats) -> Floats:
        """Return scenarios by quantities."""
        whole = self.measure.sum(axis=0)
        left = np.clip(shares @ exits, 0.0, whole)
        return left if self.counts_exits else whole - left


class Standardized(Statistic):
    """Each scenario's means, or with ``contrast`` those of the others against the first's."""

    def __init__(self, coefficients: Coefficients, averaging: Averaging, contrast: str | None) -> None:
        self._coefficients, self._averaging, self._contrast = coefficients, averaging, contrast
        self._lattice = averaging.lattice(coefficients.estimate[None])
        self.curves = averaging.curves(self._lattice)
        self._shares = averaging.shares(self._lattice, coefficients.estimate, averaging.weights)
        self._exits = averaging.exits(self.curves.estimate)
        self.means = averaging.means(self._shares, self._exits)
        self.estimate = self._compare(self.means)

    def __getstate__(self) -> dict[str, object]:
        # Workers only estimate again, and the cached parts hold closures.
        return {name: value for name, value in vars(self).items() if name not in ("_fitted", "_sampled")}

    def _compare(self, means: Floats) -> Floats:
        if self._contrast == "ratio":
            return (means[1:] / np.where(means[0] > 0, means[0], np.nan)).ravel()
        return (means if self._contrast is None else means[1:] - means[0]).ravel()

    def reestimate(self, weights: Floats) -> Floats:
        own = weights[: len(self._coefficients.weights)]
        averaging, refitted = self._averaging, self._coefficients.reestimate(own)
        estimates = np.full((len(refitted), len(self.estimate)), np.nan)
        worked = np.flatnonzero(~np.isnan(refitted).any(axis=1) & (weights[averaging.rows].sum(axis=0) > 0))
        if len(worked):
            lattice = averaging.lattice(refitted[worked])
            for b, survival in zip(worked, averaging.curves(lattice).reestimate(own[:, worked]), strict=True):
                shares = averaging.shares(lattice, refitted[b], weights[:, b])
                estimates[b] = self._compare(averaging.means(shares, averaging.exits(survival)))
        return estimates

    @cached_property
    def _by_means(self) -> sparse.csc_array:
        """The derivative of each estimate, a column, in each of the means."""
        size, width = self.means.size, self.means.shape[1]
        if self._contrast is None:
            return sparse.csc_array(sparse.identity(size))
        own, base = np.ones(size - width), -np.ones(size - width)
        if self._contrast == "ratio":
            own = 1 / np.tile(np.where(self.means[0] > 0, self.means[0], np.inf), len(self.means) - 1)
            base = -own * np.nan_to_num(self.estimate)
        columns = np.arange(size - width)
        where = np.concatenate([columns + width, columns % width]), np.tile(columns, 2)
        return sparse.csc_array((np.concatenate([own, base]), where), (size, size - width))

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
        weights = averaging.weights[averaging.rows] / averaging.weights[averaging.rows].sum()
        matrix = sparse.csc_array(sparse.kron(self._shares.T, averaging.measure) @ self._by_means)
        parts = parts_of(self.curves).mixed(-matrix if averaging.counts_exits else matrix)
        moved = [
            self._signed.T @ (self._interpolation(each, True).T @ (weights[:, None] * each.matrix))
            for each in averaging.scenarios
        ]
        return parts._replace(slopes=parts.slopes + self._by_means.T @ np.vstack(moved) @ fit.transform)

    @cached_property
    def _sampled(self) -> OnDemand:
        """The error that comes from averaging over these spells and not others."""
        averaging, weights, width = self._averaging, self._averaging.weights, self.means.shape[1]
        own = weights[averaging.rows] / weights[averaging.rows].sum()
        spreads = [self._interpolation(each) for each in averaging.scenarios]

        def make(columns: Ints) -> Floats:
            loadings = self._by_means[:, columns].toarray().reshape(len(spreads), width, -1)
            values = sum(
                w @ (self._signed @ part) for w, part in zip(spreads, loadings, strict=True) if part.any()
            )
            whole = np.zeros((len(weights), loadings.shape[2]))
            if np.ndim(values):
                whole[averaging.rows] = own[:, None] * (values - own @ values)
            return whole

        return OnDemand(make, len(weights), len(self.estimate), len(weights))

    def _influence(self) -> Influence:
        fitted, sampled, n = self._fitted, self._sampled, len(self._coefficients.weights)

        def make(columns: Ints) -> Floats:
            values = sampled.make(columns)
            if fitted.own is not None:
                values[:n] += fitted.own.take(columns).to_array()
            return values

        left, right = self._coefficients.influence_on(fitted.slopes)
        own = replace(sampled, make=make).settled()
        if sampled.shape[0] > n:
            left = np.pad(left, ((0, sampled.shape[0] - n), (0, 0)))
        return own.plus(left, right) if len(right) else own

    def _as_counts(self) -> list[Squares]:
        weights = self._averaging.weights
        return [Squares(np.arange(len(weights)), 1 / weights)]

    # Under the model the two errors are uncorrelated, since the fit is conditional on the covariates.
    def _model_variances(self) -> Floats:
        return self._fitted.model_variances(self._coefficients) + self._sampled.variances(self._as_counts())

    def _model_covariance(self) -> Floats:
        return self._fitted.model_covariance(self._coefficients) + self._sampled.covariance(self._as_counts())
