"""The two baselines of a discrete-time model: how each is fitted, and its levels in a report's periods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_BASELINE, MAX_SCORES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients
from ipcsurv.models.discrete._curves import CellLevels, PeriodCurves, Spans
from ipcsurv.models.discrete._likelihood import CurvedLevels, DiscreteLikelihood, FreeLevels
from ipcsurv.models.discrete._periods import BaselineShape, Periods, by_stratum
from ipcsurv.models.discrete._sums import PeriodSums
from ipcsurv.models.duration import WorkingScale
from ipcsurv.numerics import Maximum, independent_columns, maximize, sum_by

#: Makes the sums for some columns of the working matrix.
Summing = Callable[[Floats], PeriodSums]


class DiscreteFit(NamedTuple):
    """``names`` are those of the baseline's coefficients, and ``estimable`` covers the covariates' too."""

    baseline: "FreeBaseline | CurvedBaseline"
    names: list[str]
    estimable: Bools
    null_loglik: float | None


@dataclass(frozen=True, eq=False)
class FreeBaseline:
    """A level for each period. Like Cox's, it is flat where nobody is at risk, and ends with follow-up."""

    periods: Periods
    scale: WorkingScale
    coefficients: Coefficients

    def spans(
        self, matrix: Floats, offset: Floats, strata: Ints, after: Floats, until: Floats, extend: bool = False
    ) -> tuple[CellLevels, Spans]:
        """Return the cells of the periods from ``after + 1`` to ``until``, for rows on the working scale."""
        periods, point = self.periods, self.coefficients.maximum.point
        cells = periods.cells_before()
        first, last = (cells[periods.places(strata, times)] for times in (after, until))
        certain = np.concatenate([[0], np.cumsum(point.levels == np.inf)])
        known = (until <= periods.closes[strata]) | (certain[last] > certain[first]) | extend
        levels = CellLevels(point.levels, sparse.csr_array(point.slopes), periods.strata[periods.used])
        return levels, Spans(matrix, offset, first, last, known)

    @property
    def covariates(self) -> Floats:
        return self.coefficients.parameters

    def at_own_means(self) -> PeriodCurves:
        """Return each period's hazard at the covariates where it is uncorrelated with the coefficients."""
        periods, at_risk = self.periods, self.periods.n_risk > 0
        matrix, times = np.zeros((len(at_risk), len(self.covariates))), periods.times[at_risk]
        matrix[periods.used] = -self.coefficients.maximum.point.slopes
        spans = self.spans(
            matrix[at_risk], np.zeros(len(times)), periods.strata[at_risk], times - 1.0, 1.0 * times
        )
        return PeriodCurves(self.coefficients, *spans, "ending")


@dataclass(frozen=True, eq=False)
class CurvedBaseline:
    """A formula in the period, with coefficients of its own in each stratum. ``kept`` marks the estimable."""

    periods: Periods
    scale: WorkingScale
    coefficients: Coefficients
    shape: BaselineShape
    kept: Bools

    def spans(
        self, matrix: Floats, offset: Floats, strata: Ints, after: Floats, until: Floats, extend: bool = False
    ) -> tuple[CellLevels, Spans]:
        """Return the same, from cells that are made for the periods asked about."""
        if np.isposinf(until).any():
            raise InputError("times must be finite, because the baseline's formula has no last period.")
        after = np.minimum(after, until)
        low, high = (
            (int(after[some].min()), int(until[some].max())) if (some := after < until).any() else (0, 0)
        )
        after, until = after.clip(low, high), until.clip(low, high)
        used, places = np.unique(strata, return_inverse=True)
        width, p = high - low, len(self.coefficients.parameters)
        check_size("The baseline", len(used) * width * p, MAX_SCORES, "Ask for earlier times.")
        times = np.tile(np.arange(low + 1, low + width + 1), len(used))
        basis = by_stratum(self.shape.columns(times), used.repeat(width), len(self.periods.labels))
        slopes = sparse.hstack([basis[:, self.kept], sparse.csr_array((len(times), matrix.shape[1]))], "csr")
        first, last = (places * width + (each - low).astype(np.intp) for each in (after, until))
        padded = np.hstack([np.zeros((len(matrix), p - matrix.shape[1])), matrix])
        spans = Spans(padded, offset, first, last, np.ones(len(first), dtype=bool))
        return CellLevels(slopes @ self.coefficients.parameters, slopes), spans

    @property
    def covariates(self) -> Floats:
        return self.coefficients.parameters[self.kept.sum() :]

    def _mean_row(self) -> Floats:
        """Return the cells' levels as a matrix times the estimable coefficients, with a last column added."""
        likelihood: Any = self.coefficients.likelihood
        matrix = likelihood.basis @ np.linalg.inv(self.coefficients.transform)[: likelihood.basis.shape[1]]
        return np.column_stack([matrix, -matrix @ self.coefficients.shift])

    def restate(self, smaller: "CurvedBaseline", restatement: Floats) -> Floats:
        """Fill in the baseline's rows of a map from a smaller fit's coefficients, and one, to this fit's."""
        q, ours, theirs = int(self.kept.sum()), self._mean_row(), smaller._mean_row()
        if len(ours) != len(theirs):
            return restatement
        wanted = theirs - ours[:, q:-1] @ restatement[q:]
        wanted[:, -1] -= ours[:, -1]
        lengths = np.linalg.norm(ours[:, :q], axis=0)
        own = np.linalg.lstsq(ours[:, :q] / lengths, wanted, rcond=None)[0] / lengths[:, None]
        return np.vstack([own, restatement[q:]])


def fit_free(periods: Periods, sums: Summing, x: Floats, scale: WorkingScale, w: Floats) -> DiscreteFit:
    """Fit a level for each period."""
    likelihood = FreeLevels(sums(x))
    null = likelihood.evaluate(np.zeros(x.shape[1]), w)
    kept = estimable_columns(null.information, null.size, w)
    if not kept.all():
        likelihood = FreeLevels(sums(x[:, kept]))
        null = likelihood.evaluate(np.zeros(kept.sum()), w)
    found = maximize(partial(likelihood.evaluate, weights=w), np.zeros(kept.sum()), null)
    scale = scale.keeping(kept)
    coefficients = Coefficients(likelihood, w, _settled(likelihood, found), scale.transform)
    return DiscreteFit(FreeBaseline(periods, scale, coefficients), [], kept, null.loglik)


def fit_curved(
    periods: Periods, sums: Summing, x: Floats, scale: WorkingScale, w: Floats, shape: BaselineShape
) -> DiscreteFit:
    """Fit a baseline formula, from a hazard that is constant in each stratum."""
    n_strata, strata, terms = len(periods.labels), periods.strata[periods.used], shape.spec.names
    q, remedy = n_strata * len(terms), "Merge strata, shorten the formula, or use baseline=None."
    check_size("The list of the baseline's coefficients", q, MAX_BASELINE, remedy)
    check_size("The table of scores", max(len(x), len(strata)) * q, MAX_SCORES, remedy)
    basis = by_stratum(shape.columns(periods.times[periods.used]), strata, n_strata).toarray()
    events, at_risk = (sum_by(periods.strata, 1.0 * n, n_strata) for n in (periods.n_event, periods.n_risk))
    start = np.zeros(q + x.shape[1])
    start[: q : len(terms)] = np.log((events + 0.5) / (at_risk + 1))

    likelihood = CurvedLevels(sums(x), basis)
    first = likelihood.evaluate(start, w)
    kept = estimable_columns(first.information, first.size, w)
    if not kept.all():
        likelihood = CurvedLevels(sums(x[:, kept[q:]]), basis[:, kept[:q]])
        first = likelihood.evaluate(start[kept], w)
    found = maximize(partial(likelihood.evaluate, weights=w), start[kept], first)

    transform, shift = reported(shape, scale, n_strata)
    maximum = _settled(likelihood, found)
    coefficients = Coefficients(likelihood, w, maximum, transform[np.ix_(kept, kept)], shift[kept])
    baseline = CurvedBaseline(periods, scale.keeping(kept[q:]), coefficients, shape, kept[:q])
    return DiscreteFit(baseline, baseline_names(periods, shape), kept, None)


def baseline_names(periods: Periods, shape: BaselineShape) -> list[str]:
    return [f"{term}[{label}]" if label else term for label in periods.labels for term in shape.spec.names]


def estimable_columns(information: Floats, size: Floats, weights: Floats) -> Bools:
    # Centring leaves only rounding error of a column that is constant in each stratum.
    return independent_columns(information, np.maximum(size, 1e-12 * weights.sum()))


def _settled(likelihood: DiscreteLikelihood, found: Maximum) -> Maximum:
    return replace(found, point=likelihood.settled(found.point))


def reported(shape: BaselineShape, scale: WorkingScale, n_strata: int) -> tuple[Floats, Floats]:
    """Return the map from the working parameters to coefficients, whose intercepts undo all the centring."""
    centring, d = scale.centring, len(shape.scales)
    own = np.diag(1 / shape.scales)
    own[0] -= shape.centres / shape.scales
    q, p = n_strata * d, len(centring.scales)
    transform, shift = np.zeros((q + p, q + p)), np.zeros(q + p)
    transform[:q, :q], transform[q:, q:] = np.kron(np.eye(n_strata), own), np.diag(1 / centring.scales)
    transform[:q:d, q:] = centring.working(np.zeros((1, p)), np.arange(n_strata), np.ones(p, dtype=bool))
    shift[:q:d] = -centring.offset_centres
    return transform, shift
