"""Log-rank tests for interval-censored times: score tests for the groups, at the pooled Turnbull curve.

With H the pooled cumulative hazard, a row in (L, R] scores {S(R) H(R) - S(L) H(L)} / {S(L) - S(R)}. That is
one less the mean of H over its interval, or -H(L) if it is right-censored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._checks import check_number, check_option, check_size
from ipcsurv._limits import MAX_ROW_VALUES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.formula import Grouping, Response
from ipcsurv.inference import FitState, Variance
from ipcsurv.models.curves import (
    FEW_EVENTS,
    check_groups,
    events_table,
    groups_within,
    is_model_based,
    no_test,
    pairwise_tests,
    tested_groups,
    warn_of_few_events,
)
from ipcsurv.models.intervals._innermost import Ranges
from ipcsurv.models.intervals._npmle import solve_at_borders
from ipcsurv.models.intervals._turnbull_curves import IntervalCurve, fit_curve
from ipcsurv.numerics import Dense, Influence, divide, rows_by, sum_by
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.variance import Statistic

_SCORES = {"sun": "Sun's", "finkelstein": "Finkelstein's"}


@dataclass(frozen=True)
class Ranks:
    """A curve's ``levels`` at its borders, with a cumulative hazard whose steps have the weights S ** rho.

    Sun's adds up the discrete hazards. Finkelstein's is that of a continuous curve through the levels.
    """

    levels: Floats
    rho: float
    discrete: bool

    @cached_property
    def powers(self) -> Floats:
        return np.power(self.levels, self.rho, out=np.zeros(len(self.levels)), where=self.levels > 0)

    @cached_property
    def hazards(self) -> Floats:
        return divide(-np.diff(self.levels), self.levels[:-1])

    @cached_property
    def cumulative(self) -> Floats:
        if self.discrete:
            return np.append(0.0, np.cumsum(self.powers[:-1] * self.hazards))
        if self.rho:
            return (1 - self.powers) / self.rho
        return -np.log(self.levels, out=np.zeros(len(self.levels)), where=self.levels > 0)

    def mean(self, ranges: Ranges, values: Floats) -> Floats:
        """Divide the fall in the borders' values over each observation by the fall in the curve."""
        return divide(
            values[ranges.low] - values[ranges.high], self.levels[ranges.low] - self.levels[ranges.high]
        )

    def scores(self, ranges: Ranges) -> Floats:
        return self.mean(ranges, -self.levels * self.cumulative)

    def information(self, ranges: Ranges) -> Floats:
        """Return minus the second derivative of each log-likelihood in the effect."""
        if self.discrete:
            spread = np.append(0.0, np.cumsum(self.powers[:-1] ** 2 * self.hazards * (1 - self.hazards)))
        else:
            spread = self.powers * self.cumulative
        return self.scores(ranges) ** 2 - self.mean(ranges, self.levels * (self.cumulative**2 - spread))

    def gradient(self, ranges: Ranges, weights: Floats, whole: bool) -> Floats:
        """Differentiate the total of the weighted scores in the levels.

        Unless ``whole``, the weights of Sun's steps are held fixed, as the likelihood takes them.
        """
        levels = self.levels
        per_mass = weights / (levels[ranges.low] - levels[ranges.high])
        net = ranges.net(per_mass)
        result = net * self.cumulative + ranges.net(per_mass * self.scores(ranges))
        if not self.discrete:
            return result - net * self.powers
        later = np.cumsum((net * levels)[::-1])[::-1][1:] * divide(self.powers, levels)[:-1]
        result[1:] -= later
        result[:-1] += later * (1 - self.hazards + whole * self.rho * self.hazards)
        return result


@dataclass(frozen=True)
class _Stratum:
    """One pooled curve, with the ranges and groups of its rows on the intervals that have mass."""

    curve: IntervalCurve
    groups: Ints
    ranks: Ranks
    ranges: Ranges

    @classmethod
    def of(cls, curve: IntervalCurve, groups: Ints, rho: float, discrete: bool) -> "_Stratum":
        cells = np.flatnonzero(curve.found.masses)
        ranks = Ranks(curve.levels[np.append(cells, -1)], rho, discrete)
        return cls(curve, groups[curve.rows], ranks, _by_row(curve).restricted(cells))

    def shifts(self, weights: Floats, n_groups: int, whole: bool) -> tuple[Floats, Floats]:
        """Return each group's gradient in the levels, and the inverse information times it."""
        ranks, ranges = self.ranks, self.ranges
        gradients = np.array(
            [ranks.gradient(ranges, weights * (self.groups == g), whole) for g in range(n_groups)]
        )
        curvature, solved = weights / self.covered**2, np.zeros(gradients.shape)
        if ranges.n > 1:
            solved[:, 1:-1] = [solve_at_borders(ranges, curvature, each[1:-1], 1e-10) for each in gradients]
        return gradients, solved

    @property
    def covered(self) -> Floats:
        return self.ranks.levels[self.ranges.low] - self.ranks.levels[self.ranges.high]


def _by_row(curve: IntervalCurve) -> Ranges:
    return Ranges(curve.ranges.low[curve.places], curve.ranges.high[curve.places], curve.ranges.n)


class IntervalScores(Statistic):
    """Each group's total of the weighted scores. Its influence allows for the estimation of the curve.

    Unlike the curve, the total converges at the root-n rate, so linearised engines suit it.
    """

    def __init__(self, strata: Sequence[_Stratum], weights: Floats, n_groups: int) -> None:
        self._strata, self._weights, self._n = strata, weights, n_groups
        self.estimate = self.total(lambda own: own.ranks.scores(own.ranges))

    def total(self, values: Any) -> Floats:
        """Total, by group, the weighted values that a function gives for each stratum's rows."""
        parts = [
            sum_by(own.groups, self._weights[own.curve.rows] * values(own), self._n) for own in self._strata
        ]
        return np.sum(parts, axis=0)

    def reestimate(self, weights: Floats) -> Floats:
        result = np.zeros((weights.shape[1], self._n))
        for own in self._strata:
            ranges = _by_row(own.curve)
            for total, column in zip(result, weights.T, strict=True):
                if (sizes := column[own.curve.rows]).any():
                    levels = own.curve.relevel(column)
                    scores = (
                        np.nan if np.isnan(levels[0]) else replace(own.ranks, levels=levels).scores(ranges)
                    )
                    total += sum_by(own.groups, sizes * scores, self._n)
        return result

    def _influence(self) -> Influence:
        check_size(
            "The rows times the groups", len(self._weights) * self._n, MAX_ROW_VALUES, "Compare fewer groups."
        )
        result = np.zeros((len(self._weights), self._n))
        for own in self._strata:
            weights, ranges = self._weights[own.curve.rows], own.ranges
            solved = own.shifts(weights, self._n, whole=True)[1].T
            values = (solved[ranges.low] - solved[ranges.high]) / own.covered[:, None]
            values[np.arange(len(weights)), own.groups] += own.ranks.scores(ranges)
            result[own.curve.rows] = weights[:, None] * values
        return Dense(result)

    def _model_covariance(self) -> Floats:
        return self.information

    @cached_property
    def information(self) -> Floats:
        """The observed information for the groups' effects, less the part that the curve takes."""
        result = np.diag(self.total(lambda own: own.ranks.information(own.ranges)))
        for own in self._strata:
            gradients, solved = own.shifts(self._weights[own.curve.rows], self._n, whole=False)
            result -= gradients @ solved.T
        return (result + result.T) / 2


def interval_logrank(
    response: Response,
    curves: Grouping,
    strata: Grouping | None,
    state: FitState,
    *,
    scores: str,
    rho: float,
    adjust: str | None,
    variance: Variance | None,
) -> Any:
    """Compare the groups within any strata: all at once, or with a way to ``adjust``, in pairs."""
    check_option("scores", scores, _SCORES)
    if (rho := check_number("rho", rho, -np.inf)) < 0:
        raise InputError(f"rho must be zero or more for interval-censored times, not {rho:g}.")
    groups, sample = groups_within(curves, strata, "The log-rank test"), state.sample
    check_groups(groups)
    automatic = (
        variance is None and isinstance(state.options.variance, str) and state.options.variance == "auto"
    )
    state = replace(state, smooth=True)
    engine = state.resolve("auto" if automatic else variance)
    layers = [np.arange(len(groups.codes))] if strata is None else rows_by(strata.codes, strata.n)
    cases = sample._cases
    ended = response.status > 0
    sizes, events = (sum_by(groups.codes, each, groups.n) for each in (cases, cases * ended))
    name = ("Stratified log-rank test" if strata else "Log-rank test") + f" with {_SCORES[scores]} scores"
    name += f" and rho = {rho:g}" * bool(rho)

    def compare(chosen: Bools) -> TestResult:
        members = [own for rows in layers if len(own := rows[chosen[groups.codes[rows]]])]
        pooled = [fit_curve(response.left, response.right, sample.weights, rows) for rows in members]
        if not all(curve.found.converged for curve in pooled):
            warn("The pooled curve did not converge, so the test may be wrong.", ConvergenceWarning)
        codes = (np.cumsum(chosen) - 1)[groups.codes]
        labels = [groups.labels[g] for g in np.flatnonzero(chosen)]
        found = IntervalScores(
            [_Stratum.of(c, codes, rho, scores == "sun") for c in pooled], sample.weights, len(labels)
        )
        observed = found.total(lambda own: ended[own.curve.rows] * _time_weights(own))
        table = events_table(labels, sizes[chosen], observed * sample._scale, found.estimate * sample._scale)
        if not ended.any():
            return no_test(name, table, engine)
        scale = found.total(lambda own: own.ranks.scores(own.ranges) ** 2)
        tested = tested_groups(found.information, np.maximum(scale, found.information.diagonal()), labels)
        thin = np.flatnonzero((events[chosen] < FEW_EVENTS) & (observed < -found.estimate))
        if len(thin) and not is_model_based(engine, sample):
            warn_of_few_events([labels[g] for g in thin])
        covariance, df = state.score_covariance(found, engine)
        covariance = covariance[np.ix_(tested, tested)]
        return quadratic_test(name, found.estimate[tested], covariance, df, table=table, engine=engine.name)

    return (
        compare(np.ones(groups.n, dtype=bool)) if adjust is None else pairwise_tests(groups, compare, adjust)
    )


def _time_weights(own: _Stratum) -> Floats:
    """Return the mean of S ** rho over each row's interval, which is what its event counts for."""
    ranks = own.ranks
    if not ranks.discrete:
        return ranks.mean(own.ranges, ranks.levels * ranks.powers / (1 + ranks.rho))
    return own.ranges.totals(-np.diff(ranks.levels) * ranks.powers[:-1]) / own.covered
