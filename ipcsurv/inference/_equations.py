"""Estimating equations: a score by row and its Jacobian. A likelihood is optional."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.numerics import Maximum, Point, maximize


class Evaluated(NamedTuple):
    """The equations at some parameters. ``information`` is minus their Jacobian."""

    loglik: float
    score: Floats
    information: Floats
    parameters: Floats


class EstimatingEquations(ABC):
    """Equations that set a weighted total of scores to zero, in parameters of order one.

    ``Coefficients(equations, weights, equations.solve(start, weights), transform)`` is their statistic.
    """

    @abstractmethod
    def by_row(self, parameters: Floats) -> Floats:
        """Return each row's score, without its weight: rows by parameters."""

    @abstractmethod
    def jacobian(self, parameters: Floats, weights: Floats) -> Floats:
        """Return the derivative of each equation's weighted total, a row, in each parameter."""

    def loglik(self, parameters: Floats, weights: Floats) -> float:
        """Return the weighted log-likelihood, if the scores are the slopes of one."""
        return np.nan

    def evaluate(self, parameters: Floats, weights: Floats) -> Evaluated:
        score, jacobian = weights @ self.by_row(parameters), self.jacobian(parameters, weights)
        return Evaluated(self.loglik(parameters, weights), score, -jacobian, parameters)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([weights[:, b] @ self.by_row(at) for b, at in enumerate(parameters)])

    def row_scores(self, point: Evaluated, weights: Floats) -> Floats:
        return weights[:, None] * self.by_row(point.parameters)

    def solve(self, start: Floats, weights: Floats) -> Maximum:
        """Find where the weighted scores total zero."""
        evaluate = partial(self.evaluate, weights=weights)
        first = evaluate(start)
        return find_root(evaluate, start) if np.isnan(first.loglik) else maximize(evaluate, start, first)


def find_root(evaluate: Callable[[Floats], Point], start: Floats, max_iter: int = 60) -> Maximum:
    """Newton's method with no likelihood to climb. A step is halved until the next would be shorter."""
    at, point, step = start, evaluate(start), np.full(len(start), np.inf)
    with np.errstate(all="ignore"):
        for iteration in range(max_iter):
            try:
                inverse = np.linalg.inv(point.information)
            except np.linalg.LinAlgError:
                break
            step = inverse @ point.score
            if (size := np.linalg.norm(step)) < 1e-9:
                return Maximum(at + step, point, iteration, True, np.zeros(len(at), dtype=bool))
            for share in 0.5 ** np.arange(30):
                trial = evaluate(at + share * step)
                if np.linalg.norm(inverse @ trial.score) < size:
                    at, point = at + share * step, trial
                    break
            else:
                break
    return Maximum(at, point, iteration + 1, False, ~(np.abs(step) < 1e-6))
