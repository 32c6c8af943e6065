"""What every family shares: a likelihood that is a sum over rows, its maximum, and what a fit keeps."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients
from ipcsurv.numerics import Maximum, in_blocks, independent_columns, maximize, standardize, weighted_cross
from ipcsurv.regression import InverseLink
from ipcsurv.variance import Statistic

_BLOCK_ROWS = 16_384
_MANY_ROWS, _THINNING = 100_000, 23
_TAME = 20.0


class Point(NamedTuple):
    loglik: float
    score: Floats
    information: Floats
    parameters: Floats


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
    def row_scores(self, point: Point, weights: Floats) -> Floats: ...

    def evaluate(self, parameters: Floats, weights: Floats) -> Point:
        parts = in_blocks(
            lambda rows: self.take(rows).totals(parameters, weights[rows]), len(weights), _BLOCK_ROWS
        )
        loglik, score, information = map(sum, zip(*parts, strict=True))
        return Point(float(loglik), score, information, parameters)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.score(*pair) for pair in zip(parameters, weights.T, strict=True)])

    def climb(self, start: Floats, weights: Floats) -> Maximum[Point] | None:
        """Find the maximum, unless ``start`` is impossible. With many rows, a few of them show the way."""
        starts = [start]
        if len(weights) >= _MANY_ROWS:
            some = np.arange(0, len(weights), _THINNING)
            rough = self.take(some).climb(start, weights[some])
            if rough is not None and _is_sound(rough):
                starts.insert(0, rough.parameters)
        for at in starts:
            with np.errstate(all="ignore"):
                first = self.evaluate(at, weights)
            if np.isfinite(first.loglik):
                found = maximize(partial(self.evaluate, weights=weights), at, first)
                if at is start or _is_sound(found):
                    return found
        return None


def _is_sound(maximum: Maximum[Point]) -> bool:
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
class Solution(ABC):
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
