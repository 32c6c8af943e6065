"""Hazards, survival and expected events from a discrete-time fit, as the engines see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients, OfCoefficients, Parts
from ipcsurv.models.discrete._sums import runs
from ipcsurv.numerics import CellInfluence, Influence, diagonal, divide

_CHUNK_CELLS = 200_000

#: The chance of lasting through a span, the chance of ending in it, or the sum of its periods' hazards.
Kind = Literal["survival", "ending", "expected"]


@dataclass(frozen=True)
class CellLevels:
    """Some cells' levels, and their slopes in the parameters. Only free levels have ``strata``."""

    values: Floats
    slopes: sparse.csr_array
    strata: Ints | None = None


@dataclass(frozen=True)
class Spans:
    """For each quantity, working covariates and the cells ``first`` to ``last - 1``."""

    matrix: Floats
    offset: Floats
    first: Ints
    last: Ints
    known: Bools


class PeriodCurves(OfCoefficients):
    """A total over each span's periods. The terms are made a chunk at a time, and never kept."""

    def __init__(self, coefficients: Coefficients, levels: CellLevels, spans: Spans, kind: Kind) -> None:
        self._coefficients, self._levels, self._spans, self._kind = coefficients, levels, spans, kind
        self._likelihood: Any = coefficients.likelihood
        self._depth = int((spans.last - spans.first).max(initial=1)) or 1
        self.estimate = self._value(coefficients.parameters, levels.values)

    def _chunks(self) -> Iterator[Ints]:
        k, step = len(self._spans.first), max(_CHUNK_CELLS // self._depth, 1)
        return (np.arange(first, min(first + step, k)) for first in range(0, k, step))

    def _terms(self, parameters: Floats, levels: Floats, some: Ints, derivative: bool) -> sparse.csr_array:
        """Return quantities by cells: each period's share of the total, or its slope in the level."""
        spans, link = self._spans, self._likelihood.periods.link
        lengths = spans.last[some] - spans.first[some]
        pointers, cells = runs(spans.first[some], lengths)
        level = levels[cells]
        predictor = (spans.matrix[some] @ parameters + spans.offset[some]).repeat(lengths)
        ratio, certain = np.exp(np.minimum(level + predictor, 300.0)), level == np.inf
        if derivative:
            values = np.where(certain, 0.0, link.lasting(ratio)[0])
            values *= np.exp(-link.loss(ratio)) if self._kind == "expected" else 1.0
        else:
            values = np.where(certain, np.inf, link.loss(ratio))
            values = -np.expm1(-values) if self._kind == "expected" else values
        return sparse.csr_array((values, cells, pointers), (len(some), len(levels)))

    def _value(self, parameters: Floats, levels: Floats) -> Floats:
        totals, ones = np.empty(len(self._spans.first)), np.ones(len(levels))
        for some in self._chunks():
            totals[some] = self._terms(parameters, levels, some, False) @ ones
        totals[~self._spans.known] = np.nan
        if self._kind == "expected":
            return totals
        return np.exp(-totals) if self._kind == "survival" else -np.expm1(-totals)

    def reestimate(self, weights: Floats) -> Floats:
        estimates = np.full((weights.shape[1], len(self.estimate)), np.nan)
        for b, parameters in enumerate(self._coefficients.refit(weights)):
            if np.isnan(parameters).any():
                continue
            if self._levels.strata is None:
                levels = self._levels.slopes @ parameters
            else:
                levels = self._likelihood.evaluate(parameters, weights[:, b]).levels
            estimates[b] = self._value(parameters, levels)
        return estimates

    def _by_level(self, some: Ints) -> sparse.csr_array:
        """Return the derivatives of some estimates in the cells' levels."""
        terms = self._terms(self._coefficients.parameters, self._levels.values, some, True)
        estimate = self.estimate[some]
        outer = {"survival": -estimate, "ending": 1 - estimate, "expected": 0 * estimate + 1}[self._kind]
        terms.data = np.nan_to_num(terms.data * outer.repeat(np.diff(terms.indptr)), copy=False)
        return terms

    def _parts(self) -> Parts:
        levels, slopes = self._levels, np.empty(self._spans.matrix.shape)
        through = np.nan_to_num(levels.slopes.toarray())
        for some in self._chunks():
            terms = self._by_level(some)
            slopes[some] = (
                terms @ through + (terms @ np.ones(len(through)))[:, None] * self._spans.matrix[some]
            )
        if levels.strata is None:
            return Parts(slopes)
        point: Any = self._coefficients.maximum.point
        spread = diagonal(divide(1.0, point.cell_information))

        def operator(parts: Any) -> Influence:
            assert levels.strata is not None
            return CellInfluence(
                parts, spread, lambda some: self._by_level(some).T, len(slopes), self._depth, levels.strata
            )

        own = operator(lambda: self._likelihood.periods.cell_scores(point.state))
        return Parts(slopes, own, operator(lambda: diagonal(np.sqrt(point.cell_information))))
