"""Survival over stretches of time, each with covariates of its own, as the engines see it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients, OfCoefficients, Parts


@dataclass(frozen=True)
class Paths:
    """Stretches (``start``, ``stop``] in order of path and time. ``rows`` says whose covariates hold."""

    path: Ints
    rows: Ints
    start: Floats
    stop: Floats

    def terms(self, path: Ints, times: Floats) -> tuple[Ints, Floats, sparse.csc_array]:
        """Write the hazard that each path has met by a time as a signed sum of cumulative hazards.

        Returns the row and the time of each term, and a terms by quantities matrix of signs. Each time must
        lie within its path, or before it.
        """
        n, k, first = len(self.path), len(path), np.searchsorted(self.path, path)
        grid, ranks = np.unique(np.concatenate([self.start, times]), return_inverse=True)
        keys = np.concatenate([self.path, path]).astype(np.int64) * len(grid) + ranks
        begun = np.searchsorted(keys[:n], keys[n:]) - first
        quantity = np.repeat(np.arange(k), begun)
        stretch = first[quantity] + np.arange(len(quantity)) - (np.cumsum(begun) - begun)[quantity]
        is_current = np.diff(quantity, append=k) > 0
        # The terms are each quantity's own time, then the stretches' starts, then their stops.
        ends = np.where(is_current, quantity, k + n + stretch)
        # Nothing has accrued at a start of minus infinity, so that is no term, and the stop stands in.
        opened = np.isfinite(self.start)
        counted = opened[stretch]
        where = np.concatenate([ends, k + stretch[counted]]), np.concatenate([quantity, quantity[counted]])
        signs = sparse.csc_array((np.repeat([1.0, -1.0], [len(ends), counted.sum()]), where), (k + 2 * n, k))
        rows = np.concatenate([self.rows[first + np.maximum(begun - 1, 0)], self.rows, self.rows])
        starts = np.where(opened, self.start, self.stop)
        return rows, np.concatenate([times, starts, np.where(np.isinf(self.stop), starts, self.stop)]), signs


class Accrued(OfCoefficients):
    """Signed sums of the cumulative hazards behind ``curves``, or with ``survival`` the chance of lasting."""

    def __init__(
        self, coefficients: Coefficients, curves: Any, signs: sparse.csc_array, survival: bool
    ) -> None:
        self._coefficients = coefficients
        self._curves = curves
        self._signs = signs
        self._is_survival = survival
        self.estimate = self._value(curves.estimate)

    def _value(self, curves: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = np.maximum(-np.log(curves) @ self._signs, 0.0)
        return np.exp(-hazard) if self._is_survival else hazard

    def reestimate(self, weights: Floats) -> Floats:
        return self._value(self._curves.reestimate(weights))

    def _parts(self) -> Parts:
        return self._linearized

    @cached_property
    def _linearized(self) -> Parts:
        signs, inner = self._signs, self._curves.estimate[self._signs.indices]
        outer = np.nan_to_num(self.estimate) if self._is_survival else -1.0 * np.isfinite(self.estimate)
        slopes = (
            signs.data * np.repeat(outer, np.diff(signs.indptr)) / np.where(inner > 1e-290, inner, np.inf)
        )
        matrix = sparse.csc_array((slopes, signs.indices, signs.indptr), signs.shape)
        return self._curves._parts().mixed(matrix)
