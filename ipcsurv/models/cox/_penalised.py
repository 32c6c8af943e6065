"""One penalised fitter, for P-splines (Eilers and Marx 1996) and gamma frailties.

The methods are those of Therneau and Grambsch (2000, sections 5.8 and 9.6).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse, special

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import CoxPoint, Maximum, PartialLikelihood, invert, maximize, sum_by

_MAX_ROUNDS = 40
# A frailty's variance is sought between these, and one that would be smaller is as good as none.
_VARIANCES, _NO_VARIANCE = (1e-4, 1e2), 1e-9


@dataclass(frozen=True)
class Roughness:
    """``strength`` times half the quadratic form ``matrix`` in the parameters at ``columns``."""

    columns: Ints
    matrix: Floats
    strength: float = 1.0
    df: float | None = None  # the degrees of freedom that the strength must give, if it is not fixed

    def terms(self, values: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        """Return the penalty, its gradient and its Hessian."""
        hessian = self.strength * self.matrix
        gradient = hessian @ values
        return float(values @ gradient) / 2, gradient, hessian


@dataclass(frozen=True)
class GammaFrailty:
    """Minus the log density of log frailties whose variance is one over ``strength``.

    A group's penalty is shared among its rows, so that a group with twice the weight counts as two.
    """

    columns: Ints
    groups: Ints
    sizes: Floats  # each group's total weight when it counts once
    strength: float = 1.0
    df: float | None = None
    estimated: bool = False  # whether the strength maximises the marginal likelihood

    def copies(self, weights: Floats) -> Floats:
        """Return how many groups each stands for. One with no weight keeps a penalty, to stay defined."""
        totals = sum_by(self.groups, weights, len(self.sizes))
        return np.where(totals == 0, 1.0, totals / self.sizes)

    def terms(self, values: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        scale, excess = self.strength * self.copies(weights), np.expm1(values)
        return float(scale @ (excess - values)), scale * excess, np.diag(scale * np.exp(values))

    def row_scores(self, parameters: Floats, weights: Floats) -> Any:
        """Return each row's share of minus the gradient, as a sparse matrix."""
        shares = -weights * (self.strength * np.expm1(parameters[self.columns]) / self.sizes)[self.groups]
        entries = (shares, self.columns[self.groups], np.arange(len(weights) + 1))
        return sparse.csr_array(entries, (len(weights), len(parameters)))

    def integration(self, point: CoxPoint) -> tuple[float, float]:
        """Return what integrating the frailties out adds to the penalised log-likelihood, and the slope of
        their sum in the strength."""
        nu, copies, values = self.strength, self.copies(point.weights), point.parameters[self.columns]
        events = sum_by(self.groups, point.weights * point.model.is_event, len(copies)) / copies
        some, logs = np.where(events > 0, events, 1.0), np.log1p(events / nu)
        rising = np.where(events > 0, special.gammaln(some) - special.betaln(nu, some), 0.0)
        added = events - (nu + events) * logs - events * np.log(nu) + rising
        slope = special.digamma(nu + events) - special.digamma(nu) - logs - (np.expm1(values) - values)
        return float(copies @ added), float(copies @ slope)


Penalty = Roughness | GammaFrailty


class PenalisedPoint:
    """A point of the partial likelihood, ``plain``, less the penalties."""

    def __init__(self, plain: CoxPoint, penalties: Sequence[Penalty]) -> None:
        self.plain, self.penalties = plain, penalties
        self._terms = [p.terms(plain.parameters[p.columns], plain.weights) for p in penalties]
        self.loglik = plain.loglik - sum(value for value, _, _ in self._terms)

    @cached_property
    def score(self) -> Floats:
        score = self.plain.score.copy()
        for penalty, (_, gradient, _) in zip(self.penalties, self._terms, strict=True):
            score[penalty.columns] -= gradient
        return score

    @cached_property
    def information(self) -> Floats:
        information = self.plain.information.copy()
        for penalty, (_, _, hessian) in zip(self.penalties, self._terms, strict=True):
            information[np.ix_(penalty.columns, penalty.columns)] += hessian
        return information

    def degrees_of_freedom(self, blocks: Sequence[Ints]) -> list[float]:
        """Return Gray's (1992) effective degrees of freedom of each block of parameters."""
        inverse, found = invert(self.information), []
        for block in blocks:
            sandwich = inverse[block] @ self.plain.information @ inverse[:, block]
            found.append(max(0.0, float(np.vdot(invert(inverse[np.ix_(block, block)]), sandwich))))
        return found


@dataclass(frozen=True)
class PenalisedLikelihood:
    """A partial likelihood less penalties of fixed strengths."""

    plain: PartialLikelihood
    penalties: tuple[Penalty, ...]

    def evaluate(self, parameters: Floats, weights: Floats) -> PenalisedPoint:
        return PenalisedPoint(self.plain.evaluate(parameters, weights), self.penalties)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, w).score for at, w in zip(parameters, weights.T, strict=True)])

    def row_scores(self, point: PenalisedPoint, weights: Floats) -> Floats:
        return point.plain.row_scores()

    def with_strength(self, j: int, strength: float) -> "PenalisedLikelihood":
        changed = (replace(p, strength=strength) if k == j else p for k, p in enumerate(self.penalties))
        return replace(self, penalties=tuple(changed))


class _Search:
    """The latest likelihood and its maximum, from which the next fit starts."""

    def __init__(self, likelihood: PenalisedLikelihood, start: CoxPoint) -> None:
        self.likelihood, self._plain = likelihood, start
        self.fit()

    def fit(self) -> None:
        first = PenalisedPoint(self._plain, self.likelihood.penalties)
        weights = self._plain.weights
        self.maximum = maximize(
            lambda at: self.likelihood.evaluate(at, weights), self._plain.parameters, first
        )
        self._plain = self.maximum.point.plain

    def match_df(self, j: int) -> None:
        """Set a strength that gives its degrees of freedom at the present information, with no new fit."""
        penalty = self.likelihood.penalties[j]

        def excess(log_strength: float) -> float:
            penalties = self.likelihood.with_strength(j, np.exp(log_strength)).penalties
            return PenalisedPoint(self._plain, penalties).degrees_of_freedom([penalty.columns])[0] - (
                penalty.df or 0
            )

        self.likelihood = self.likelihood.with_strength(
            j, np.exp(_root(excess, np.log(penalty.strength), -14, 23))
        )

    def maximize_marginal(self, j: int, frailty: GammaFrailty) -> None:
        def slope(log_strength: float) -> float:
            self.likelihood = self.likelihood.with_strength(j, np.exp(log_strength))
            self.fit()
            return (
                np.exp(2 * log_strength)
                * replace(frailty, strength=np.exp(log_strength)).integration(self._plain)[1]
            )

        high, low = -np.log(_VARIANCES)
        found = _root(slope, min(np.log(frailty.strength), high), low, high)
        self.likelihood = self.likelihood.with_strength(
            j, 1 / _NO_VARIANCE if found == high else np.exp(found)
        )


def fit_penalised(
    likelihood: PenalisedLikelihood, start: CoxPoint
) -> tuple[PenalisedLikelihood, Maximum[PenalisedPoint]]:
    """Choose the strengths that are not fixed, each in turn until all hold, and maximise."""
    search = _Search(likelihood, start)
    for _ in range(_MAX_ROUNDS):
        before = np.log([penalty.strength for penalty in search.likelihood.penalties])
        for j, penalty in enumerate(search.likelihood.penalties):
            if penalty.df is not None:
                search.match_df(j)
            elif isinstance(penalty, GammaFrailty) and penalty.estimated:
                search.maximize_marginal(j, penalty)
        search.fit()
        after = np.log([penalty.strength for penalty in search.likelihood.penalties])
        if np.abs(after - before).max() < 1e-6 or (len(after) == 1 and likelihood.penalties[0].df is None):
            return search.likelihood, search.maximum
    return search.likelihood, replace(search.maximum, converged=False)


def _root(falling: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Find where a function falls through zero, stepping out from ``start``; or the bound that stops it."""
    known: dict[float, float] = {}

    def value(at: float) -> float:
        return known[at] if at in known else known.setdefault(at, falling(at))

    here, step = start, 1.0 if value(start) > 0 else -1.0
    while (there := min(max(here + step, low), high)) != here:
        if (value(there) > 0) != (step > 0):
            return float(optimize.brentq(value, here, there, xtol=1e-8))
        here, step = there, 2 * step
    return here
