"""What every family shares: a likelihood that is a sum over rows, its maximum, and what a fit keeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients, Evaluated
from ipcsurv.numerics import (
    Dense,
    Influence,
    Maximum,
    Squares,
    in_blocks,
    independent_columns,
    invert,
    maximize,
    solve_nearby,
    standardize,
    sum_by,
    weighted_cross,
)
from ipcsurv.regression import InverseLink
from ipcsurv.variance import Statistic

_BLOCK_ROWS = 16_384
_MANY_ROWS, _THINNING = 100_000, 23
_TAME, _NEAR = 20.0, 1e-5


class RowLikelihood(ABC):
    """A log-likelihood with one term for each row, which is totalled in blocks that stay in cache."""

    @abstractmethod
    def take(self, rows: Any) -> Self:
        """Return the likelihood of some rows."""

    @abstractmethod
    def totals(self, parameters: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, the score and the information."""

    @abstractmethod
    def score(self, parameters: Floats, weights: Floats) -> Floats: ...

    @abstractmethod
    def write_scores(self, parameters: Floats, weights: Floats, out: Floats) -> None:
        """Put each row's weighted score in ``out``."""

    def in_blocks(self, work: Callable[[Self, slice], Any], n: int) -> list[Any]:
        return in_blocks(lambda rows: work(self.take(rows), rows), n, _BLOCK_ROWS)

    def row_scores(self, point: Evaluated, weights: Floats) -> Floats:
        out = np.empty((len(weights), len(point.parameters)), order="F")
        self.in_blocks(lambda part, at: part.write_scores(point.parameters, weights[at], out[at]), len(out))
        return out

    def evaluate(self, parameters: Floats, weights: Floats) -> Evaluated:
        parts = self.in_blocks(lambda part, at: part.totals(parameters, weights[at]), len(weights))
        loglik, score, information = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return Evaluated(float(loglik), score, information, parameters)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.score(*pair) for pair in zip(parameters, weights.T, strict=True)])

    def climb(self, start: Floats, weights: Floats) -> Maximum[Evaluated] | None:
        """Find the maximum, unless ``start`` is impossible. With many rows, a few of them show the way."""
        starts = [start]
        if len(weights) >= _MANY_ROWS:
            some = np.arange(0, len(weights), _THINNING)
            rough = self.take(some).climb(start, weights[some])
            if rough is not None and _is_sound(rough):
                inverse = invert(rough.point.information) * weights[some].sum() / weights.sum()
                starts.insert(0, self._approach(rough.parameters, inverse, weights))
        for at in starts:
            with np.errstate(all="ignore"):
                first = self.evaluate(at, weights)
            if np.isfinite(first.loglik):
                found = maximize(partial(self.evaluate, weights=weights), at, first)
                if at is start or _is_sound(found):
                    return found
        return None

    def _approach(self, start: Floats, inverse: Floats, weights: Floats) -> Floats:
        """Come within one Newton step of the maximum by the score alone, which is cheaper. NaN on failure."""

        def scores(at: Floats, which: Ints) -> Floats:
            parts = self.in_blocks(lambda part, rows: part.score(at[0], weights[rows]), len(weights))
            return np.sum(parts, axis=0)[None]

        with np.errstate(all="ignore"):
            return solve_nearby(scores, start, inverse, None, _NEAR)[0] if len(start) else start


@dataclass(frozen=True, eq=False)
class _UnwrittenInfluence(Influence):
    """The coefficients' influence, which is totalled by PSU with no table of rows by coefficients."""

    coefficients: Coefficients
    likelihood: RowLikelihood

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.coefficients.weights), len(self.coefficients.estimate)

    @cached_property
    def _written(self) -> Influence:
        return Coefficients._influence(self.coefficients)

    def collapse(self, codes: Ints, n: int) -> Influence:
        if n > _BLOCK_ROWS:
            return self._written.collapse(codes, n)
        fit = self.coefficients

        def totals(part: RowLikelihood, rows: slice) -> Floats:
            own = codes[rows]
            scores = np.empty((self.shape[1], len(own)))
            part.write_scores(fit.parameters, fit.weights[rows], scores.T)
            if 4 * len(runs := np.flatnonzero(np.diff(own, prepend=-1))) < len(own):
                own, scores = own[runs], np.add.reduceat(scores, runs, axis=1)
            return sum_by(own, scores.T, n)

        whole = sum(self.likelihood.in_blocks(totals, len(codes)))
        return Dense(whole @ (fit.transform @ fit.inverse_information).T)

    def to_array(self) -> Floats:
        return self._written.to_array()

    def project(self, loadings: Floats) -> Floats:
        return self._written.project(loadings)

    def variances(self, terms: Sequence[Squares]) -> Floats:
        return np.diag(self.covariance(terms))

    def direct(self) -> None:
        return None


class RowCoefficients(Coefficients):
    likelihood: RowLikelihood

    def _influence(self) -> Influence:
        many = len(self.weights) >= _MANY_ROWS and self.estimate.size
        return _UnwrittenInfluence(self, self.likelihood) if many else super()._influence()


def _is_sound(maximum: Maximum[Evaluated]) -> bool:
    return bool(
        maximum.converged
        and not maximum.diverging.any()
        and np.abs(maximum.parameters).max(initial=0.0) < _TAME
        and independent_columns(maximum.point.information).all()
    )


class Columns(NamedTuple):
    """The columns that are ``kept``, at unit size. ``transform`` turns their coefficients into the user's."""

    x: Floats
    kept: Bools
    transform: Floats
    centres: Floats
    gram: Floats

    @classmethod
    def of(cls, x: Floats, weights: Floats, intercept: bool, centre: bool) -> "Columns":
        """``x`` is overwritten. Any intercept comes first, and takes up the centres."""
        centres, scales = np.zeros(x.shape[1]), np.ones(x.shape[1])
        own = slice(int(intercept), None)
        centres[own], scales[own] = standardize(x[:, own], centre)
        transform = np.diag(1 / scales)
        transform[: int(intercept)] -= centres / scales
        gram = weighted_cross(x, weights)
        kept = independent_columns(gram)
        both = np.ix_(kept, kept)
        return cls(x if kept.all() else x[:, kept], kept, transform[both], centres[kept], gram[both])


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMFit(ABC):
    """A fit of any family.

    ``positions`` places the formula's columns among the ``names``. If each category has coefficients of its
    own, ``blocks`` does so for each. ``residual_df`` is set if a dispersion was estimated, and ``sizes`` if
    rows hold several trials. ``facts`` are for the summary.
    """

    coefficients: Coefficients
    names: Sequence[str]
    estimable: Bools
    terms: Mapping[str, Sequence[int]]
    positions: Ints
    inverse_link: InverseLink
    mean_scale: str
    loglik: float
    deviance: float
    facts: dict[str, str]
    dispersion: float = 1.0
    residual_df: float | None = None
    sizes: Floats | None = None
    categories: Sequence[str] | None = None
    blocks: Mapping[str, Ints] | None = None
    #: As in ``Predictors``, if there are several.
    loadings: Floats | None = None

    @abstractmethod
    def residuals(self, type: str) -> Floats:
        """Return one residual for each row, or for each row and category."""

    def profiled(self) -> Statistic | None:
        """Return any parameter that is not among the coefficients."""
        return None

    def doubt(self, counts: Floats | None) -> str:
        """Say why model-based standard errors do not hold, if the outcome shows that they cannot."""
        return ""

    def overdispersion(self) -> str:
        """Say so if counts vary clearly more than a model with no dispersion allows."""
        return ""
