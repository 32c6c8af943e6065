"""The likelihood of a discrete-time hazard model (Prentice and Gloeckler 1978; Allison 1982).

Newton's method climbs with the observed information. ``settled`` then gives Fisher's, as R's ``glm`` does.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.discrete._sums import PeriodSums, State, bounded_exp
from ipcsurv.numerics import divide

# The error left in a level is about the square of this, and the profile's score allows for that.
_LAST_STEP = 1e-3


@dataclass(frozen=True)
class DiscretePoint:
    """The likelihood at some parameters. ``size`` is the information's diagonal before any profiling.

    ``levels`` may be infinite, and ``slopes`` is their derivative in the parameters.
    """

    loglik: float
    score: Floats
    information: Floats
    size: Floats
    state: State
    levels: Floats
    slopes: Floats
    cell_information: Floats


class DiscreteLikelihood(ABC):
    """What the two kinds of baseline share."""

    def __init__(self, periods: PeriodSums) -> None:
        self.periods = periods

    @abstractmethod
    def evaluate(self, parameters: Floats, weights: Floats) -> DiscretePoint: ...

    @abstractmethod
    def settled(self, point: DiscretePoint) -> DiscretePoint:
        """Return the same point with Fisher's information."""

    @abstractmethod
    def row_scores(self, point: DiscretePoint, weights: Floats) -> Floats: ...

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, weights[:, b]).score for b, at in enumerate(parameters)])


class FreeLevels(DiscreteLikelihood):
    """A level for each cell, profiled out. Only the coefficients have a Hessian, however many the cells.

    A cell in which nobody ends, or everybody does, has an infinite level and says nothing of the covariates.
    """

    def evaluate(self, parameters: Floats, weights: Floats) -> DiscretePoint:
        periods = self.periods
        state = periods.state(parameters, np.zeros(periods.n_cells), weights)
        events = periods.over_events(state.ended)
        survivors = periods.over_survivors(state.weights * state.risk)
        finite = (events > 0) & (survivors > 0)
        state = state._replace(ended=state.ended * finite[periods.event_cells])
        # The start is exact if all in the cell have the same risk.
        baseline = divide(events, survivors)
        if periods.link.proportional:
            risk = divide(periods.over_events(state.ended * state.risk[periods.events]), events)
            baseline = divide(np.log1p(baseline * risk), risk)
        for _ in range(100):
            step = divide(*periods.level_step(state._replace(baseline=baseline), survivors))
            baseline = baseline * np.exp(np.clip(step, -1.0, 1.0))
            if not np.abs(step).max(initial=0.0) > _LAST_STEP:
                break
        return self._point(state._replace(baseline=baseline), np.where(events > 0, np.inf, -np.inf), False)

    def settled(self, point: DiscretePoint) -> DiscretePoint:
        return self._point(point.state, point.levels, True)

    def _point(self, state: State, limits: Floats, expected: bool) -> DiscretePoint:
        sums = self.periods.sums(state, expected)
        step = divide(sums.cell_score, sums.cell_information)
        means = divide(sums.cross, sums.cell_information[:, None])
        baseline = state.baseline * np.exp(np.clip(step, -1.0, 1.0))
        return DiscretePoint(
            loglik=sums.loglik + float(step @ sums.cell_score) / 2,
            score=sums.score - sums.cell_score @ means,
            information=sums.information - means.T @ sums.cross,
            size=np.diag(sums.information),
            state=state._replace(baseline=baseline),
            levels=np.log(baseline, out=limits.copy(), where=baseline > 0),
            slopes=-means,
            cell_information=sums.cell_information,
        )

    def row_scores(self, point: DiscretePoint, weights: Floats) -> Floats:
        through_levels, scores = self.periods.row_scores(point.state, point.slopes)
        scores += through_levels
        return scores.take(self.periods.places, axis=0)


class CurvedLevels(DiscreteLikelihood):
    """Levels that are ``basis`` times the first parameters. The coefficients follow those."""

    def __init__(self, periods: PeriodSums, basis: Floats) -> None:
        super().__init__(periods)
        self.basis = basis

    def evaluate(self, parameters: Floats, weights: Floats) -> DiscretePoint:
        own, coefficients = np.split(parameters, [self.basis.shape[1]])
        levels = self.basis @ own
        return self._point(self.periods.state(coefficients, bounded_exp(levels), weights), levels, False)

    def settled(self, point: DiscretePoint) -> DiscretePoint:
        return self._point(point.state, point.levels, True)

    def _point(self, state: State, levels: Floats, expected: bool) -> DiscretePoint:
        sums, basis = self.periods.sums(state, expected), self.basis
        own, cross = basis.T @ (sums.cell_information[:, None] * basis), basis.T @ sums.cross
        information = np.block([[own, cross], [cross.T, sums.information]])
        score = np.concatenate([sums.cell_score @ basis, sums.score])
        return DiscretePoint(
            sums.loglik, score, information, np.diag(information), state, levels, basis, sums.cell_information
        )

    def row_scores(self, point: DiscretePoint, weights: Floats) -> Floats:
        return np.hstack(self.periods.row_scores(point.state, self.basis)).take(self.periods.places, axis=0)
