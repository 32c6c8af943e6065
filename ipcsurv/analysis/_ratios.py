"""Ratios of weighted totals, which is what means, shares and rates all are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.inference import FitState, groups_in_one_unit
from ipcsurv.numerics import Influence, Squares
from ipcsurv.variance import ModelBased, Statistic


@dataclass(frozen=True)
class SparseInfluence(Influence):
    """Influence values that are mostly zero, because each row belongs to one group."""

    values: sparse.csr_array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def to_array(self) -> Floats:
        return self.values.toarray()

    def take(self, columns: Ints) -> "SparseInfluence":
        return SparseInfluence(self.values[:, columns])

    def collapse(self, codes: Ints, n: int) -> "SparseInfluence":
        groups = sparse.csc_array(
            (np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape=(n, len(codes))
        )
        return SparseInfluence(groups.tocsr() @ self.values)

    def project(self, loadings: Floats) -> Floats:
        return (self.values.T @ loadings).T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        result = np.zeros(self.shape[1])
        for term in terms:
            result += self.collapse(term.codes, len(term.coefficients)).values.power(2).T @ term.coefficients
        return result


class Ratios(Statistic):
    """The weighted total of each column of ``top`` over that of ``bottom``. Both are rows by ratios.

    The model-based variance is Poisson's if ``top`` ``counts`` events, and otherwise that of a mean,
    times ``correction``.
    """

    def __init__(
        self,
        top: sparse.csr_array,
        bottom: sparse.csr_array,
        weights: Floats,
        counts: bool,
        correction: Floats | float = 1.0,
    ) -> None:
        self._correction = correction
        self._top, self._bottom, self._weights, self._counts = top, bottom, weights, counts
        self.totals: Floats = bottom.T @ weights
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return ((self._top.T @ weights) / (self._bottom.T @ weights)).T

    def mean_squares(self) -> Floats:
        """Return the weighted mean of the squared distances of the rows from each mean."""
        return self._slopes().power(2).T @ self._weights * self.totals

    def in_one_unit(self, units: Ints) -> Bools:
        """Mark the ratios whose rows all lie in one unit."""
        entries = self._bottom.tocoo()
        return groups_in_one_unit(entries.col, entries.shape[1], units[entries.row])

    def _slopes(self) -> sparse.csr_array:
        """Return the derivative of each ratio in each row's weight."""
        residuals = self._top - self._bottom.multiply(np.nan_to_num(self.estimate))
        return sparse.csr_array(residuals.multiply(1 / np.where(self.totals > 0, self.totals, np.inf)))

    def _influence(self) -> Influence:
        return SparseInfluence(sparse.csr_array(self._slopes().multiply(self._weights[:, None])))

    def _model_covariance(self) -> Floats:
        if self._counts:
            return np.diag(self._model_variances())
        slopes, root = self._slopes(), np.sqrt(self._correction)
        return (slopes.T @ slopes.multiply(self._weights[:, None])).toarray() * np.outer(root, root)

    def _model_variances(self) -> Floats:
        if self._counts:
            return self.estimate / self.totals
        return self._slopes().power(2).T @ self._weights * self._correction


def question_one_unit(ratios: Ratios, state: FitState, asked: Bools, names: pd.Index) -> Bools:
    """Mark, among those ``asked`` about, the ratios whose rows lie in one unit, and so show no variance.

    The fit has warned of whole groups already. This finds a late stretch, or a variable that few answered.
    """
    sample, kind = state.sample, state.engine._unit(state.sample)
    if isinstance(state.engine, ModelBased) or not asked.any():
        return np.zeros(len(asked), dtype=bool)
    units = sample.clusters if kind == "cluster" and sample.clusters is not None else sample.persons
    if kind == "design" and sample.design is not None:
        units = sample.design._variance_units()[units]
    alone = asked & ratios.in_one_unit(units)
    if alone.any() and not state.alone(state.engine).message:
        warn(
            f"All the rows behind {few(names[alone])} lie in one PSU or cluster, so there is no standard "
            "error there. Merge groups, or use variance='model', which ignores the clustering.",
            VarianceWarning,
        )
    return alone
