"""The likelihood of person-periods that end in one of some exits, or in none.

Exit ``k`` has the ratio ``r[k] = exp(predictor[k])``. The link turns their total into the chance of ending,
and the exits share that in proportion. Under the logit link this is the multinomial logit.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Coefficients
from ipcsurv.models.discrete._person_periods import LIMIT, PersonPeriods
from ipcsurv.models.discrete._sums import bounded_exp
from ipcsurv.numerics import PeriodTerms


@dataclass(frozen=True)
class PeriodPoint:
    """The likelihood at some parameters. ``slopes`` is what ``row_scores`` needs."""

    loglik: float
    score: Floats
    information: Floats
    slopes: Floats
    held: Bools


class ExitLikelihood:
    """The parameters are each exit's baseline and coefficients in turn.

    ``pointers`` divides the periods among the ``units``, which are positions of rows, and give the weights.
    Parameters that are ``aliased``, and free levels that are infinite, are held where they are: each has no
    score and an information of one.
    """

    def __init__(
        self,
        link: PeriodTerms,
        rows: PersonPeriods,
        status: Ints,
        n_exits: int,
        pointers: Ints,
        units: Ints,
        aliased: Bools,
    ) -> None:
        self.link, self.rows, self.status, self.n_exits = link, rows, status, n_exits
        self.pointers, self.units, self.aliased = pointers, units, aliased
        self.lengths, self.events = np.diff(pointers), np.flatnonzero(status)

    def limits(self, weights: Floats) -> tuple[Floats, Bools]:
        """Return what takes the infinite levels to their limits, and the parameters that are held.

        An exit that nobody takes in a cell has no chance. If nobody lasts, only the exits' shares are free.
        """
        k, q = self.n_exits, self.rows.n_levels
        shift, held = np.zeros((k, self.rows.width)), np.zeros((k, self.rows.width), dtype=bool)
        if self.rows.basis is None:
            present = (weights[self.units] > 0).repeat(self.lengths)
            seen = np.bincount(self.status * q + self.rows.cells, present, (k + 1) * q).reshape(-1, q) > 0
            shift[:, :q] = np.where(seen[1:], LIMIT * ~seen[0], -LIMIT)
            held[:, :q] = ~seen[1:] | (seen.cumsum(axis=0) == 1)[1:]
        extra = (0, len(self.aliased) - shift.size)
        return np.pad(shift.ravel(), extra), np.pad(held.ravel(), extra) | self.aliased

    def predictors(self, parameters: Floats) -> Floats:
        """Return exits by periods."""
        return self.rows.predictors(parameters[: self.n_exits * self.rows.width].reshape(self.n_exits, -1))

    def binary(self, ratio: Floats) -> tuple[Floats, Floats]:
        """Return each period's score and information in the log of the ratio, for ending by any exit."""
        slope, curvature = self.link.lasting(ratio)
        slope, curvature = -slope, curvature.copy()
        _, slope[self.events], curvature[self.events] = self.link.ending(ratio[self.events])
        return slope, curvature

    def binary_loglik(self, ratio: Floats) -> Floats:
        values = -self.link.loss(ratio)
        values[self.events] = self.link.ending(ratio[self.events])[0]
        return values

    def fitted(self, parameters: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each period's log-likelihood, and the hazards as exits by periods."""
        ratios = self._ratios(parameters + self.limits(weights)[0])
        total = ratios.sum(axis=0)
        return self._loglik(ratios, total), -np.expm1(-self.link.loss(total)) * ratios / total

    def _ratios(self, parameters: Floats) -> Floats:
        return bounded_exp(self.predictors(parameters))

    def _loglik(self, ratios: Floats, total: Floats) -> Floats:
        values, events = self.binary_loglik(total), self.events
        values[events] += np.log(ratios[self.status[events] - 1, events] / total[events])
        return values

    def evaluate(self, parameters: Floats, weights: Floats, expected: bool = False) -> PeriodPoint:
        """With ``expected``, the information is Fisher's."""
        shift, held = self.limits(weights)
        ratios, own = self._ratios(parameters + shift), weights[self.units].repeat(self.lengths)
        total = ratios.sum(axis=0)
        shares, (slope, curvature) = ratios / total, self.binary(total)
        spread = (self.status > 0) - slope
        slopes = (self.status == np.arange(1, self.n_exits + 1)[:, None]) - spread * shares
        if expected and self.link.expected is not None:
            curvature, spread = self.link.expected(total), -np.expm1(-self.link.loss(total))
        blocks: list[list[Any]] = [[None] * self.n_exits for _ in shares]
        for k, j in combinations_with_replacement(range(self.n_exits), 2):
            values = shares[k] * (curvature * shares[j] + spread * ((k == j) - shares[j]))
            blocks[k][j] = blocks[j][k] = self.rows.cross(own * values)
        score = np.concatenate([self.rows.total(own * each) for each in slopes])
        return holding(float(own @ self._loglik(ratios, total)), score, np.block(blocks), slopes, held)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, weights[:, b]).score for b, at in enumerate(parameters)])

    def _unit_scores(self, point: PeriodPoint) -> Floats:
        return np.hstack([self.rows.totals(each, self.pointers) for each in point.slopes])

    def row_scores(self, point: PeriodPoint, weights: Floats) -> Floats:
        scores = np.zeros((len(weights), len(point.score)))
        scores[self.units] = self._unit_scores(point) * ~point.held * weights[self.units, None]
        return scores


def holding(loglik: float, score: Floats, information: Floats, slopes: Floats, held: Bools) -> PeriodPoint:
    """Return a point at which Newton's method cannot move the ``held`` parameters."""
    information[held], information[:, held] = 0.0, 0.0
    information[held, held] = 1.0
    return PeriodPoint(loglik, score * ~held, information, slopes, held)


class PeriodCoefficients(Coefficients):
    """Coefficients whose working parameters include the free levels, and any random intercept's deviation."""

    likelihood: ExitLikelihood

    @property
    def held(self) -> Bools:
        return self.maximum.point.held

    def at_limits(self) -> Floats:
        """Return the working parameters, with the infinite levels at their limits."""
        return self.parameters + self.likelihood.limits(self.weights)[0]

    def refit_at_limits(self, weights: Floats) -> Floats:
        """Return the same under each column of weights, which may leave other periods with no event."""
        return self.refit(weights) + np.array([self.likelihood.limits(each)[0] for each in weights.T])
