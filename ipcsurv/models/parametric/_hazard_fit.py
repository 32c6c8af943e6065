"""Fitting coefficients and baselines together, and the statistics that follow from such a fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_BASELINE, MAX_PARAMETRIC_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients, Derived
from ipcsurv.models.duration import LARGEST_LOG_RISK
from ipcsurv.models.parametric._baselines import Baseline, PiecewiseConstant
from ipcsurv.models.parametric._hazard_likelihood import Durations, HazardLikelihood
from ipcsurv.numerics import Maximum, independent_columns, invert, sum_by, weighted_cross

#: A log rate whose exponential is exactly zero.
NO_RATE = -800.0
_FOREVER = 1e60


class JointCoefficients(Coefficients):
    """The log hazard ratios. The working parameters include the baselines', which are not reported."""

    likelihood: HazardLikelihood

    def __init__(
        self, likelihood: HazardLikelihood, weights: Floats, maximum: Maximum, transform: Floats
    ) -> None:
        padded = np.pad(transform, ((0, 0), (0, likelihood.size - transform.shape[1])))
        super().__init__(likelihood, weights, maximum, padded)

    def _finish(self, near: Floats, weights: Floats) -> Floats:
        """A replicate in which the rate of a piece falls to zero still has its coefficients."""
        found, p = super()._finish(near, weights), self.likelihood.matrix.shape[1]
        if np.isnan(found).any() and isinstance(self.likelihood.baseline, PiecewiseConstant):
            again, size = self.likelihood.maximum(self.parameters, weights), self.maximum.point.information
            information = again.point.information
            if again.converged and not again.diverging[:p].any() and information.diagonal().all():
                effects = (
                    information[:p, :p]
                    - information[:p, p:] @ invert(information[p:, p:]) @ information[p:, :p]
                )
                if independent_columns(effects, size.diagonal()[:p]).all():
                    return again.parameters
        return found

    def linear(self, matrix: Floats, shift: Floats | float = 0.0) -> Coefficients:
        """Return ``matrix`` times the working parameters."""
        return Coefficients(self.likelihood, self.weights, self.maximum, matrix, shift)

    def whole(self) -> Coefficients:
        """Return the coefficients, and after them the baselines' working parameters."""
        return self.linear(np.vstack([self.transform, np.eye(self.likelihood.size)[len(self.transform) :]]))

    def uncorrelated_baselines(self, n_zero: int) -> Coefficients:
        """Return the baselines' parameters, mixed so that under the model they are uncorrelated.

        ``n_zero`` more were estimated at zero, and then held there.
        """
        rows, p = self.maximum.point.information[len(self.transform) :], len(self.transform)
        return self.linear(np.pad(np.linalg.eigh(rows[:, p:])[1].T @ rows, ((0, n_zero), (0, 0))))

    def baseline_parameters(self, matrix: Floats, offsets: Floats) -> Coefficients:
        """Return each stratum's reported parameters, at its row of working covariates and its offset."""
        baseline = self.likelihood.baseline
        level = baseline.reported @ baseline.level
        own = linalg.block_diag(*[baseline.reported] * len(offsets))
        return self.linear(np.hstack([np.kron(matrix, level[:, None]), own]), np.kron(offsets, level))


def check_sizes(baseline: Baseline, n_strata: int, matrix: Floats) -> None:
    size, remedy = n_strata * len(baseline.names), "Use fewer strata, knots or pieces."
    check_size("The list of the baselines' parameters", size, MAX_BASELINE, remedy)
    check_size("The table of scores", len(matrix) * (size + matrix.shape[1]), MAX_PARAMETRIC_CELLS, remedy)


def estimable_columns(matrix: Floats, times: Durations, weights: Floats) -> Bools:
    """Mark the columns that neither the strata nor earlier columns explain, in the rows that say anything."""
    weights = weights * (times.ended | (times.left > times.entry))
    n_strata, gram = int(times.strata.max()) + 1, weighted_cross(matrix, weights)
    totals = np.bincount(times.strata, weights, n_strata)
    sums = (
        (weights @ matrix)[None]
        if n_strata == 1
        else sum_by(times.strata, matrix * weights[:, None], n_strata)
    )
    within = gram - sums.T @ (sums / np.where(totals > 0, totals, 1.0)[:, None])
    return independent_columns(within, np.maximum(gram.diagonal(), 1e-12 * totals.sum()))


def unidentified(likelihood: HazardLikelihood, start: Floats) -> Bools:
    """Mark the baselines' parameters that the times cannot tell from earlier ones, by stratum."""
    grams = likelihood.baseline_grams(start)
    return likelihood.free & ~np.array([independent_columns(gram) for gram in grams])


def rates_at_bounds(
    likelihood: HazardLikelihood, maximum: Maximum, weights: Floats
) -> tuple[HazardLikelihood, Maximum, Bools, Bools]:
    """Hold the rates of pieces that ran off to zero or to infinity, fit again, and mark both kinds."""
    p, free = likelihood.matrix.shape[1], likelihood.free
    # Under separation the rates run off with the coefficient, which has its own warning.
    off = np.append(maximum.diverging, False)[likelihood.places] & ~maximum.diverging[:p].any()
    reached, start = (
        likelihood.baselines(at) for at in (maximum.parameters, likelihood.constant_hazards(weights))
    )
    zero, infinite = off & free & (reached < start), off & free & (reached > start)
    if not (zero | infinite).any() or not maximum.converged:
        return likelihood, maximum, np.zeros_like(free), np.zeros_like(free)
    held = np.where(zero, NO_RATE, np.where(infinite, reached + 2, likelihood.held))
    fewer = HazardLikelihood(
        likelihood.baseline, likelihood.times, likelihood.matrix, likelihood.offset, held
    )
    return (
        fewer,
        fewer.maximum(np.append(maximum.parameters[:p], reached[fewer.free]), weights),
        zero,
        infinite,
    )


def with_columns(fit: JointCoefficients, matrix: Floats, start: Floats) -> tuple[HazardLikelihood, Maximum]:
    """Fit the same baselines with other columns, whose coefficients begin at ``start``."""
    old = fit.likelihood
    new = HazardLikelihood(old.baseline, old.times, matrix, old.offset, old.held)
    return new, new.maximum(np.append(start, fit.parameters[old.matrix.shape[1] :]), fit.weights)


def ongoing_effects(fit: JointCoefficients) -> tuple[JointCoefficients, Bools]:
    """Give the ongoing spells a level and coefficients of their own, and mark those that can be fitted."""
    old, p = fit.likelihood, fit.likelihood.matrix.shape[1]
    own = np.column_stack([np.ones(len(old.matrix)), old.matrix]) * old.times.ongoing[:, None]
    kept = estimable_columns(np.hstack([old.matrix, own]), old.times, fit.weights)[p:]
    start = np.append(fit.parameters[:p], np.zeros(kept.sum()))
    likelihood, maximum = with_columns(fit, np.hstack([old.matrix, own[:, kept]]), start)
    return JointCoefficients(likelihood, fit.weights, maximum, np.eye(len(start))[p:]), kept


def restated_baselines(large: JointCoefficients, small: JointCoefficients) -> tuple[Floats, Floats]:
    """Write the larger fit's baselines in terms of ``small.whole()``, supposing that it is a special case."""
    ours, theirs = large.likelihood, small.likelihood
    (mix, shift), level, p = ours.baseline.restate(theirs.baseline), ours.baseline.level, len(small.transform)
    strata, n_strata = ours.times.strata, len(ours.held)
    # Each fit centres its columns in its own strata, and the baselines make up the difference.
    offsets = sum(sign * fit.offset for sign, fit in ((1, theirs), (-1, ours)) if fit.offset is not None)
    columns = np.column_stack([theirs.matrix / small.transform.diagonal(), offsets + np.zeros(len(strata))])
    means = sum_by(strata, columns, n_strata) / np.bincount(strata)[:, None]
    spread, within = np.zeros((n_strata, len(level), theirs.size + 1)), np.empty(n_strata, dtype=np.intp)
    within[strata] = theirs.times.strata
    for s in range(n_strata):
        spread[s][:, :p], spread[s][:, theirs.places[within[s]]] = np.outer(level, means[s, :-1]), mix
    return spread[ours.free][:, :-1], (np.outer(means[:, -1], level) + shift)[ours.free]


@dataclass(frozen=True)
class Predictions:
    """The ``"survival"``, the ``"cumulative"`` hazard from ``start``, or the ``"hazard"``, at new rows.

    ``unknown`` marks the baselines' parameters that have no estimate. A quantity that needs one is missing.
    """

    likelihood: HazardLikelihood
    unknown: Bools
    matrix: Floats
    offset: Floats
    strata: Ints
    start: Floats
    times: Floats
    kind: str

    def statistic(self, coefficients: Coefficients) -> Derived:
        cells = len(self.times) * self.likelihood.size
        check_size(
            "The derivatives of the predictions", cells, MAX_PARAMETRIC_CELLS, "Ask for fewer at once."
        )
        bounded = replace(self, times=np.clip(self.times, self.start, _FOREVER))
        jacobian = np.zeros((len(self.times), self.likelihood.size + 1))
        bounded.values(coefficients.parameters, jacobian)
        jacobian[~np.isfinite(jacobian)] = 0.0
        return Derived(coefficients, partial(Predictions.values, bounded), jacobian[:, :-1])

    def values(self, parameters: Floats, jacobian: Floats | None = None) -> Floats:
        """Return the quantities, and write their derivatives in ``jacobian`` if it is given."""
        p, baselines = self.matrix.shape[1], self.likelihood.baselines(parameters)
        predictor, found = self.matrix @ parameters[:p] + self.offset, np.empty(len(self.times))
        beyond = LARGEST_LOG_RISK if self.kind == "survival" else np.nan
        risk = np.exp(np.where(predictor > LARGEST_LOG_RISK, beyond, predictor))
        with np.errstate(all="ignore"):
            for stratum in np.unique(self.strata):
                rows = np.flatnonzero(self.strata == stratum)
                base, slopes = self._baseline(rows, baselines[stratum])
                if self.unknown[stratum].any():
                    needs = self._baseline(rows, np.zeros(len(slopes)))[1]
                    base[needs[self.unknown[stratum]].any(axis=0)] = np.nan
                found[rows] = np.exp(-risk[rows] * base) if self.kind == "survival" else risk[rows] * base
                if jacobian is not None:
                    factor = risk[rows] * (-found[rows] if self.kind == "survival" else 1.0)
                    jacobian[rows, :p] = self.matrix[rows] * (factor * base)[:, None]
                    jacobian[rows, self.likelihood.places[stratum][:, None]] = factor * slopes
        return found

    def _baseline(self, rows: Ints, parameters: Floats) -> tuple[Floats, Floats]:
        baseline = self.likelihood.baseline
        if self.kind == "hazard":
            log = baseline.log_hazard(baseline.hazard_basis(self.times[rows]), parameters)
            return np.exp(log.value), np.exp(log.value) * log.slopes
        last, first = (
            baseline.cumulative(baseline.basis(t[rows]), parameters) for t in (self.times, self.start)
        )
        # Only an overflow is NaN.
        return np.nan_to_num(last.value, nan=np.inf, posinf=np.inf) - first.value, last.slopes - first.slopes
