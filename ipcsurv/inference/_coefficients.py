"""Coefficients that solve estimating equations, and smooth functions of them, as the engines see them."""

import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning
from ipcsurv.inference._equations import find_root
from ipcsurv.numerics import (
    Influence,
    LowRank,
    Maximum,
    Point,
    Squares,
    flat_directions,
    independent_columns,
    invert,
    maximize,
    mix,
    solve_nearby,
)
from ipcsurv.variance import Statistic
from ipcsurv.variance._interface import remembered

# Newton's error is about the square of its step.
_LAST_STEP, _SAFE_STEP = 2e-4, 1e-2
# How far a finite coefficient may seem to point along a flat direction, since the climb stops short.
_LEAK = 1e-5


class Likelihood(Protocol):
    """Weighted estimating equations in working parameters, which are of order one.

    ``EstimatingEquations`` writes all three methods from a score by row and its Jacobian.
    """

    def evaluate(self, parameters: Floats, weights: Floats) -> Point:
        """Return the log-likelihood (NaN if there is none), score and information. Weights may be zero."""

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        """Return only the scores, ``B`` by ``p``, for ``B`` by ``p`` parameters and rows by ``B`` weights."""

    def row_scores(self, point: Any, weights: Floats) -> Floats:
        """Return each row's weight times the derivative of the score in it, at what ``evaluate`` returned."""


class Coefficients(Statistic):
    """The reported coefficients, ``transform @ parameters + shift``, where the score is zero."""

    def __init__(
        self,
        likelihood: Likelihood,
        weights: Floats,
        maximum: Maximum[Any],
        transform: Floats,
        shift: Floats | float = 0.0,
    ) -> None:
        self.likelihood, self.weights, self.maximum = likelihood, weights, maximum
        self.transform, self.shift = transform, shift
        self.parameters = maximum.parameters
        #: Tells this fit's remembered refits from those of other models of the same sample.
        self.token = os.urandom(12)
        self.has_likelihood = not np.isnan(maximum.point.loglik)
        # Only a likelihood's Jacobian is sure to be symmetric.
        self.inverse_information = (invert if self.has_likelihood else np.linalg.inv)(
            maximum.point.information
        )
        self.estimate = transform @ self.parameters + shift

    @property
    def working_covariance(self) -> Floats:
        """The parameters' covariance if rows were independent and weights were counts."""
        if self.has_likelihood:
            return self.inverse_information
        moves = self.row_scores() @ self.inverse_information.T
        return moves.T @ (moves / self.weights[:, None])

    @cached_property
    def flat_directions(self) -> Floats:
        """Columns that span the directions in which the working parameters have no finite maximum."""
        return flat_directions(self.maximum)

    def unbounded(self, matrix: Floats | None = None) -> Bools:
        """Mark the coefficients, or the rows of ``matrix`` times them, that have no finite estimate.

        The working parameters mix the coefficients, so one of them can run off while a coefficient stays put.
        """
        if not self.maximum.diverging.any():
            return np.zeros(len(self.transform) if matrix is None else matrix.shape[0], dtype=bool)
        loadings = self.transform if matrix is None else matrix @ self.transform
        along = np.linalg.norm(loadings @ self.flat_directions, axis=1)
        return along > _LEAK * np.linalg.norm(loadings, axis=1)

    def warn_of_trouble(self, names: Sequence[str]) -> None:
        """Warn of infinite estimates or a failure to converge. ``names`` label the coefficients."""
        terms = few([name for name, bad in zip(names, self.unbounded(), strict=True) if bad])
        if not self.maximum.converged:
            warn(
                f"The fit did not converge in {self.maximum.iterations} iterations"
                + (f": the estimates for {terms} were still moving" if terms else "")
                + ". Do not trust it. Look for separation or extreme values, or simplify the model.",
                ConvergenceWarning,
            )
        elif terms:
            warn(
                f"The coefficient of {terms} may be infinite (separation), so its estimate and standard "
                "error mean nothing, and it has no test or interval. Look for a level with no events, and "
                "merge it with another or leave out its rows.",
                ConvergenceWarning,
            )

    def row_scores(self) -> Floats:
        return self.likelihood.row_scores(self.maximum.point, self.weights)

    def influence_on(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return two factors of the rows' influence on quantities with these slopes in the parameters."""
        return self.row_scores(), (slopes @ self.inverse_information).T

    @cached_property
    def _unit_scores(self) -> Floats:
        """The score's derivative in each row's weight, which gives every replicate its first step."""
        return self.row_scores() / self.weights[:, None]

    @remembered
    def refit(self, weights: Floats) -> Floats:
        """Return the working parameters under each column of weights, with NaN where they do not exist."""
        if not len(self.parameters):
            return np.empty((weights.shape[1], 0))

        def scores(parameters: Floats, which: Ints) -> Floats:
            return self.likelihood.scores(parameters, weights if len(which) == n else weights[:, which])

        n = weights.shape[1]
        if not self.has_likelihood:
            roots = (
                find_root(partial(self.likelihood.evaluate, weights=w), self.parameters) for w in weights.T
            )
            return np.array([np.where(root.converged, root.parameters, np.nan) for root in roots])
        near = solve_nearby(scores, self.parameters, self.inverse_information, weights.T @ self._unit_scores)
        with np.errstate(all="ignore"):
            return np.array([self._finish(near[b], np.ascontiguousarray(weights[:, b])) for b in range(n)])

    def _finish(self, near: Floats, weights: Floats) -> Floats:
        """Take Newton's last step, whose Hessian also shows whether the replicate lost a rare level."""
        start = self.parameters if np.isnan(near).any() else near
        point = self.likelihood.evaluate(start, weights)
        for _ in range(2):
            if not self._identified(point):
                break
            step = np.linalg.solve(point.information, point.score)
            if (size := np.abs(step).max()) < _LAST_STEP:
                return start + step
            if not size < _SAFE_STEP:
                break
            point = self.likelihood.evaluate(start := start + step, weights)
        if np.isfinite(point.loglik) and np.isfinite(point.information).all():
            found = maximize(lambda at: self.likelihood.evaluate(at, weights), start, point)
            if found.converged and not found.diverging.any() and self._identified(found.point):
                return found.parameters
        return np.full(len(near), np.nan)

    def _identified(self, point: Point) -> bool:
        size = np.diag(self.maximum.point.information)
        return bool(
            np.isfinite(point.information).all() and independent_columns(point.information, size).all()
        )

    def reestimate(self, weights: Floats) -> Floats:
        return self.refit(weights) @ self.transform.T + self.shift

    def _influence(self) -> Influence:
        return LowRank(self.row_scores(), (self.transform @ self.inverse_information).T)

    def _model_covariance(self) -> Floats:
        return self.transform @ self.working_covariance @ self.transform.T


class Parts(NamedTuple):
    """What a statistic's ``_parts()`` returns.

    ``slopes`` is the ``k`` by ``p`` derivative in the working parameters. A profiled baseline adds ``own``,
    the rows' influence with the parameters fixed, and ``model``, whose units are the independent sources of
    the baseline's model-based variance.
    """

    slopes: Floats
    own: Influence | None = None
    model: Influence | None = None

    def mixed(self, matrix: sparse.csc_array) -> "Parts":
        """Return the parts of the combinations that the columns of ``matrix`` define."""
        own, model = (None if part is None else mix(part, matrix) for part in (self.own, self.model))
        return Parts(matrix.T @ self.slopes, own, model)

    def influence(self, coefficients: Coefficients) -> Influence:
        left, right = coefficients.influence_on(self.slopes)
        if self.own is None:
            return LowRank(left, right)
        return self.own.plus(left, right) if len(right) else self.own

    def model_variances(self, coefficients: Coefficients) -> Floats:
        variances = np.einsum("kp,kp->k", self.slopes @ coefficients.working_covariance, self.slopes)
        return variances if self.model is None else variances + self.model.variances(_each(self.model))

    def model_covariance(self, coefficients: Coefficients) -> Floats:
        covariance = self.slopes @ coefficients.working_covariance @ self.slopes.T
        return covariance if self.model is None else covariance + self.model.covariance(_each(self.model))


def _each(sources: Influence) -> list[Squares]:
    return [Squares(np.arange(sources.shape[0]), np.ones(sources.shape[0]))]


class OfCoefficients(Statistic):
    """A statistic that depends on a fit's coefficients. Its ``_parts`` serve every engine but replicates."""

    _coefficients: Coefficients

    @abstractmethod
    def _parts(self) -> Parts:
        """Return the derivatives of the estimates."""

    def _influence(self) -> Influence:
        return self._parts().influence(self._coefficients)

    def _model_covariance(self) -> Floats:
        return self._parts().model_covariance(self._coefficients)

    def _model_variances(self) -> Floats:
        return self._parts().model_variances(self._coefficients)


class Derived(OfCoefficients):
    """A smooth function of the working parameters, with its ``k`` by ``p`` Jacobian at the maximum.

    Workers receive ``function`` by pickle, so make it a module's function or a ``partial`` of one.
    """

    def __init__(
        self, coefficients: Coefficients, function: Callable[[Floats], Floats], jacobian: Floats
    ) -> None:
        self._coefficients, self._function, self._jacobian = coefficients, function, jacobian
        self.estimate = function(coefficients.parameters)

    def reestimate(self, weights: Floats) -> Floats:
        failed = np.full(len(self.estimate), np.nan)
        refitted = self._coefficients.refit(weights)
        return np.array([failed if np.isnan(row).any() else self._function(row) for row in refitted])

    def _parts(self) -> Parts:
        return Parts(self._jacobian)
