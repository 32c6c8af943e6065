"""One penalised fitter, for P-splines (Eilers and Marx 1996) and gamma frailties.

The methods are those of Therneau and Grambsch (2000, sections 5.8 and 9.6). Frailties are maximised out, so
the parameters are always the coefficients alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ipcsurv._types import Floats, Ints
from ipcsurv.models.cox._coefficients import CoxCoefficients, ThroughFrailties
from ipcsurv.models.cox._frailty import Frailties, GammaFrailty
from ipcsurv.models.cox._time_varying import TimeVaryingPoint
from ipcsurv.numerics import (
    CoxPoint,
    Influence,
    LowRank,
    Maximum,
    PartialLikelihood,
    independent_columns,
    invert,
    maximize,
)
from ipcsurv.variance._interface import remembered

_MAX_ROUNDS = 40
# A frailty's variance is sought between these, and one that would be smaller is as good as none.
_VARIANCES, _NO_VARIANCE = (1e-4, 1e2), 1e-9
_LOG_STRENGTHS = -14.0, 23.0


@dataclass(frozen=True)
class Roughness:
    """``strength`` times half the quadratic form ``matrix`` in the parameters at ``columns``."""

    columns: Ints
    matrix: Floats
    strength: float = 1.0
    df: float | None = None  # the degrees of freedom that the strength must give, if it is not fixed

    def hessian(self, size: int) -> Floats:
        """Return the penalty's Hessian in all ``size`` parameters."""
        whole = np.zeros((size, size))
        whole[np.ix_(self.columns, self.columns)] = self.strength * self.matrix
        return whole


Penalty = Roughness | GammaFrailty


class Guess(NamedTuple):
    """The log frailties at some ``parameters``, and how fast they fall as those rise."""

    parameters: Floats
    values: Floats
    responses: Floats


class PenalisedPoint:
    """A point of the partial likelihood, ``plain``, less the penalties. A frailty's penalty comes last."""

    def __init__(
        self,
        plain: CoxPoint,
        penalties: Sequence[Penalty],
        values: Floats | None = None,
        guess: Guess | None = None,
    ) -> None:
        self.plain, self.penalties, self._guess, at = plain, penalties, guess, plain.parameters
        self.splines = [p for p in penalties if isinstance(p, Roughness)]
        self.roughness = sum((p.hessian(len(at)) for p in self.splines), np.zeros((len(at), len(at))))
        self.loglik, self.frailties = plain.loglik - float(at @ self.roughness @ at) / 2, None
        if values is not None and isinstance(penalties[-1], GammaFrailty):
            self.frailties = Frailties(penalties[-1], values, plain)
            self.loglik -= self.frailties.penalty

    def under(self, penalties: Sequence[Penalty]) -> "PenalisedPoint":
        """Return the point with other strengths, and with no new fit."""
        guess = self.guess()
        return PenalisedPoint(self.plain, penalties, guess.values if guess else None, guess)

    def guess(self) -> Guess | None:
        """Return a start for the frailties of a point nearby."""
        if self.frailties is None:
            return None
        return Guess(self.plain.parameters, self.frailties.values, self.responses)

    @cached_property
    def _cross(self) -> Floats:
        """The information's block of frailties by coefficients."""
        assert self.frailties is not None
        return self.frailties.totals(self.plain.predictor_slopes())

    @cached_property
    def responses(self) -> Floats:
        """Minus the derivative of the best log frailties in the parameters."""
        assert self.frailties is not None
        return self.frailties.solve(self._cross, self._guess.responses if self._guess else None)

    @cached_property
    def score(self) -> Floats:
        score = self.plain.score - self.roughness @ self.plain.parameters
        return score if self.frailties is None else score - self.frailties.score @ self.responses

    @cached_property
    def information(self) -> Floats:
        information = self.plain.information + self.roughness
        if self.frailties is not None:
            information -= self._cross.T @ self.responses
        return (information + information.T) / 2

    def row_scores(self) -> Floats:
        """Return the rows' scores for the coefficients, less what the frailties take up."""
        scores = self.plain.row_scores()
        if self.frailties is not None and scores.size:
            scores -= self.frailties.row_scores(self.responses)
        return scores

    @cached_property
    def _inverse(self) -> Floats:
        return invert(self.information)

    @cached_property
    def _through_frailties(self) -> Floats:
        """The curvature of the frailties' penalty, as they follow the parameters."""
        if self.frailties is None:
            return np.zeros(self.roughness.shape)
        return (self.responses.T * self.frailties.curvature) @ self.responses

    def block_df(self, block: Ints) -> float:
        """Return Gray's (1992) effective degrees of freedom of some parameters."""
        columns = self._inverse[:, block]
        taken = columns.T @ (self.roughness + self._through_frailties) @ columns
        return max(0.0, len(block) - float(np.vdot(invert(columns[block]), taken)))

    def penalty_df(self, j: int) -> float:
        """Return the effective degrees of freedom of a penalised term."""
        if isinstance(penalty := self.penalties[j], Roughness):
            return self.block_df(penalty.columns)
        assert self.frailties is not None
        inverse, shared = self._inverse, self._cross.T @ self.responses
        by_splines = np.linalg.solve(
            np.eye(len(shared)) + inverse @ shared, inverse @ self.roughness @ inverse
        )
        taken = np.vdot(inverse, self._through_frailties) + np.vdot(shared, by_splines)
        return max(0.0, len(penalty.sizes) - self.frailties.shrinkage() - float(taken))

    def df_equation(self, block: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the derivatives of ``block_df`` in the log weights, parameters, log frailties and strengths.

        It moves as the trace of ``left' H right`` less that of ``scaled' P right``, where H is the whole
        penalised information and P the penalties' part. The rest of H is minus the slope of the scores.
        """
        plain, frailties, p = self.plain, self.frailties, len(self.roughness)
        right, curved = self._inverse[:, block], self.roughness + self._through_frailties
        scaled = right @ invert(right[block])
        left = 2 * self._inverse @ curved @ scaled - scaled @ (right.T @ curved @ scaled)
        by_strength = [np.vdot((left - scaled) @ right.T, spline.hessian(p)) for spline in self.splines]
        rows, slopes, by_value = np.zeros(len(plain.weights)), np.zeros(p), np.zeros(0)
        shifts: Floats = np.zeros((2, 1, len(block)))  # the frailties' parts of ``right`` and ``left``
        groups: Any = [0]
        if frailties is not None:
            groups, curvature = frailties.prior.groups, frailties.curvature[:, None]
            following = -self.responses @ np.array([right, left, scaled])
            following[1] += 2 * frailties.solve(curvature * following[2])
            shifts = following[:2]
            by_value = (curvature * (following[1] - following[2]) * following[0]).sum(axis=1)
            by_strength.append(by_value.sum())
            rows += plain.weights * (by_value / frailties.copies / frailties.prior.sizes)[groups]
        for k in range(len(block)):
            step, model = 1e-6 / np.abs(right[:, k]).max(), plain.model
            if frailties is not None:
                model = model.with_offset(model.offset + step * shifts[0, groups, k])
            nudged = model.evaluate(plain.parameters + step * right[:, k], plain.weights)
            for sign, point in ((1 / step, nudged), (-1 / step, plain)):
                if isinstance(point, TimeVaryingPoint):
                    rows -= sign * point.row_scores() @ left[:, k]
                    slopes += sign * point.information @ left[:, k]
                    continue
                column = point.with_columns((model.x @ left[:, k] + shifts[1, groups, k])[:, None])
                by_predictor = sign * column.predictor_slopes()[:, 0]
                rows -= sign * column.row_scores()[:, 0]
                slopes += by_predictor @ model.x
                by_value += 0.0 if frailties is None else frailties.totals(by_predictor)
        return rows, slopes, by_value, np.array(by_strength)


@dataclass(frozen=True)
class PenalisedLikelihood:
    """A partial likelihood less penalties of fixed strengths, at its maximum in any frailties."""

    plain: PartialLikelihood
    penalties: tuple[Penalty, ...]
    guess: Guess | None = None

    def evaluate(self, parameters: Floats, weights: Floats) -> PenalisedPoint:
        frailty, guess = self.penalties[-1], self.guess
        if not isinstance(frailty, GammaFrailty):
            return PenalisedPoint(self.plain.evaluate(parameters, weights), self.penalties)
        start: Floats = np.zeros(len(frailty.sizes))
        if guess is not None:
            start = guess.values - np.clip(guess.responses @ (parameters - guess.parameters), -1, 1)
        best = Frailties.best(frailty, self.plain, parameters, weights, start)
        return PenalisedPoint(best.plain, self.penalties, best.values, guess)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, w).score for at, w in zip(parameters, weights.T, strict=True)])

    def row_scores(self, point: PenalisedPoint, weights: Floats) -> Floats:
        return point.row_scores()

    def changing(self, j: int, **changes: float | None) -> "PenalisedLikelihood":
        """Return the likelihood with changes to one penalty."""
        changed = (replace(p, **changes) if k == j else p for k, p in enumerate(self.penalties))  # type: ignore[arg-type]
        return replace(self, penalties=tuple(changed))


class _Search:
    """The latest likelihood and its maximum, from which the next fit starts."""

    def __init__(self, likelihood: PenalisedLikelihood, start: Floats, weights: Floats) -> None:
        self.likelihood, self._weights = likelihood, weights
        self._climb(self._evaluate(start))

    def _evaluate(self, parameters: Floats) -> PenalisedPoint:
        point = self.likelihood.evaluate(parameters, self._weights)
        if point.frailties is not None and np.isfinite(point.loglik) and np.isfinite(point.responses).all():
            self.likelihood = replace(self.likelihood, guess=point.guess())
        return point

    def _climb(self, first: PenalisedPoint) -> None:
        self.maximum = maximize(self._evaluate, first.plain.parameters, first)

    def fit(self) -> None:
        last, penalties = self.maximum.point, self.likelihood.penalties
        self._climb(self._evaluate(last.plain.parameters) if last.frailties else last.under(penalties))

    def match_df(self, j: int, df: float) -> None:
        """Set a strength that gives its degrees of freedom at the present information, with no new fit."""

        def excess(log_strength: float) -> float:
            penalties = self.likelihood.changing(j, strength=np.exp(log_strength)).penalties
            return self.maximum.point.under(penalties).penalty_df(j) - df

        found = _root(excess, np.log(self.likelihood.penalties[j].strength), *_LOG_STRENGTHS)
        self.likelihood = self.likelihood.changing(j, strength=np.exp(found))

    def balance(self, j: int, frailty: GammaFrailty) -> None:
        """Solve the equation of a frailty's strength, with a new fit at each trial."""

        def imbalance(log_strength: float) -> float:
            self.likelihood = self.likelihood.changing(j, strength=np.exp(log_strength))
            self.fit()
            assert self.maximum.point.frailties is not None
            return np.exp(2 * log_strength) * self.maximum.point.frailties.imbalance()

        high, low = -np.log(_VARIANCES)
        found = _root(imbalance, min(np.log(frailty.strength), high), low, high)
        self.likelihood = self.likelihood.changing(
            j, strength=1 / _NO_VARIANCE if found == high else np.exp(found)
        )


def fit_penalised(
    likelihood: PenalisedLikelihood, start: Floats, weights: Floats
) -> tuple[PenalisedLikelihood, Maximum[PenalisedPoint]]:
    """Choose the strengths that are not fixed, each in turn until all hold, and maximise."""
    search = _Search(likelihood, start, weights)
    for _ in range(_MAX_ROUNDS):
        before = np.log([penalty.strength for penalty in search.likelihood.penalties])
        for j, penalty in enumerate(search.likelihood.penalties):
            if isinstance(penalty, GammaFrailty) and penalty.estimated:
                search.balance(j, penalty)
            elif penalty.df is not None:
                search.match_df(j, penalty.df)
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

    here, step = start, 0.5 if value(start) > 0 else -0.5
    while (there := min(max(here + step, low), high)) != here:
        if not np.isfinite(value(here) + value(there)):
            break
        if (value(there) > 0) != (step > 0):
            return float(optimize.brentq(value, here, there, xtol=1e-8, disp=False))
        here, step = there, 2 * step
    return here


class PenalisedCoefficients(CoxCoefficients):
    """Coefficients whose errors allow for the choice of the strengths, which each replicate makes anew.

    Only the model-based covariance holds the strengths fixed, as R does.
    """

    likelihood: PenalisedLikelihood

    def __init__(
        self,
        likelihood: PenalisedLikelihood,
        weights: Floats,
        maximum: Maximum[PenalisedPoint],
        scales: Floats,
    ) -> None:
        point, last = maximum.point, likelihood.penalties[-1]
        if point.frailties is not None and last.df is not None:
            share = Frailties(replace(point.frailties.prior, share=0.0), point.frailties.values, point.plain)
            kept = {"df": None, "share": share.imbalance(), "estimated": True}
            likelihood = likelihood.changing(len(likelihood.penalties) - 1, **kept)
            maximum = replace(maximum, point=point.under(likelihood.penalties))
        super().__init__(likelihood, weights, maximum, scales)
        self._penalised = maximum.point
        self.point, self.frailties = maximum.point.plain, maximum.point.frailties

    def refitted(self, weights: Floats) -> Iterator[tuple[int, CoxPoint]]:
        size = np.minimum(self._penalised.information.diagonal(), self.point.information.diagonal())
        for b, column in enumerate(weights.T):
            with np.errstate(all="ignore"):
                found = fit_penalised(self.likelihood, self.parameters, np.ascontiguousarray(column))[1]
                information = found.point.information
            is_sound = found.converged and not found.diverging.any() and np.isfinite(information).all()
            if is_sound and independent_columns(information, size).all():
                yield b, found.point.plain

    @remembered
    def refit(self, weights: Floats) -> Floats:
        found = np.full((weights.shape[1], len(self.parameters)), np.nan)
        for b, point in self.refitted(weights):
            found[b] = point.parameters
        return found

    def row_scores(self) -> Floats:
        return self._tuning[0]

    def _influence(self) -> Influence:
        return LowRank(self.row_scores(), self.inverse_information / self.scales)

    def net_of_frailties(self, point: CoxPoint) -> CoxPoint:
        if self.frailties is None:
            return point
        return point.with_columns(point.model.x - self._penalised.responses[self.frailties.prior.groups])

    def through_frailties(self, slopes: Floats) -> ThroughFrailties:
        frailties = self.frailties
        assert frailties is not None
        moved = frailties.solve(slopes)

        def rows() -> Floats:
            return frailties.row_scores(moved) - np.outer(self._tuning[1], frailties.gradient @ moved)

        return ThroughFrailties(-slopes.T @ self._penalised.responses, slopes.T @ moved, rows)

    @cached_property
    def _tuning(self) -> tuple[Floats, Floats]:
        """The rows' scores with the strengths chosen anew, and their influence on the frailty's log strength.

        Each chosen strength adds an equation to the scores. One that stopped at a bound stays there.
        """
        point, frailties, scores = self._penalised, self.frailties, self._penalised.row_scores()
        low, high = _LOG_STRENGTHS
        chosen, equations = [], []
        for j, penalty in enumerate(point.penalties):
            if isinstance(penalty, Roughness):
                if penalty.df and low + 1e-6 < np.log(penalty.strength) < high - 1e-6:
                    chosen.append(j)
                    equations.append(point.df_equation(penalty.columns))
            elif (
                frailties
                and penalty.estimated
                and _VARIANCES[0] < 1 / penalty.strength < 0.999 * _VARIANCES[1]
            ):
                chosen.append(j)
                by_row, by_value, by_strength = frailties.equation()
                equations.append(
                    (by_row, np.zeros(scores.shape[1]), by_value, np.r_[np.zeros(j), by_strength])
                )
        if not chosen:
            return scores, np.zeros(len(scores))
        rows, slopes, by_value, own = (np.column_stack(part) for part in zip(*equations, strict=True))
        # Minus the scores' derivatives in the log strengths.
        pulls = [spline.hessian(len(slopes)) @ self.parameters for spline in point.splines]
        if frailties is not None:
            moved = frailties.solve(by_value)
            rows += frailties.row_scores(moved)
            slopes -= point.responses.T @ by_value
            own[-1] -= frailties.gradient @ moved
            pulls.append(-frailties.gradient @ point.responses)
        pull, reach = np.array(pulls)[chosen], self.inverse_information @ slopes
        changes = np.zeros((len(scores), len(pulls)))
        changes[:, chosen] = -(rows + scores @ reach) @ np.linalg.inv(own[chosen] - pull @ reach)
        return scores - changes[:, chosen] @ pull, changes[:, -1]
