"""Newton's method for a log-likelihood, and a batched form for replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics._linalg import invert

_STEP_TOLERANCE = 1e-9
_FLAT_GAIN = 1e-9
_NEAR = 5e-3


class Point(Protocol):
    """A log-likelihood with its first two derivatives."""

    @property
    def loglik(self) -> float: ...
    @property
    def score(self) -> Floats: ...
    @property
    def information(self) -> Floats: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Maximum(Generic[P]):
    """Where Newton's method stopped. ``diverging`` marks the parameters on their way to infinity."""

    parameters: Floats
    point: P
    iterations: int
    converged: bool
    diverging: Bools


def maximize(
    evaluate: Callable[[Floats], P], start: Floats, first: P | None = None, max_iter: int = 60
) -> Maximum[P]:
    """Climb from ``start``, halving any step that lowers the likelihood.

    Parameters should be of order one, and weights average about one. ``first`` is ``evaluate(start)``.
    """
    parameters, point = start, evaluate(start) if first is None else first
    previous = np.inf
    for iteration in range(max_iter + 1):
        step = _step(point)
        size, gain = np.abs(step).max(initial=0.0), step @ point.score
        moving = np.abs(step) > np.maximum(1e-3 * np.abs(parameters), 1e-6)
        if size < _STEP_TOLERANCE:
            # The last step needs no evaluation, and gives a coefficient near zero its digits.
            return Maximum(parameters + step, point, iteration, True, moving)
        # Steps that stop shrinking on a flat likelihood are either rounding error or an infinite estimate.
        if gain < _FLAT_GAIN and size > previous / 2:
            return Maximum(parameters, point, iteration, True, moving)
        previous = size
        uphill = _halve(evaluate, parameters, step, point.loglik) if iteration < max_iter else None
        if uphill is None:
            break
        parameters, point = uphill
    return Maximum(parameters, point, iteration, False, moving)


def _step(point: Point) -> Floats:
    information, score = point.information, point.score
    if len(score):
        factor, step, failed = lapack.dposv(information, score)
        if not failed and (factor.diagonal() ** 2 > 1e-8 * information.diagonal()).all():
            return step
    # invert() takes absolute eigenvalues, so the step goes uphill where the surface is not concave.
    return invert(information) @ score


def flat_directions(maximum: Maximum) -> Floats:
    """Return orthonormal columns that span the directions in which the estimates run off to infinity.

    The last step alone would miss the difference of two parameters that run off together.
    """
    if maximum.converged and maximum.diverging.any():
        information, score = maximum.point.information, maximum.point.score
        step = invert(information) @ score
        curvature = abs(step @ score) / max(step @ step, 1e-300)
        values, vectors = np.linalg.eigh(information)
        if (flat := np.abs(values) < np.clip(1e3 * curvature, 1e-6, 1e-2)).any():
            return vectors[:, flat]
    return np.eye(len(maximum.parameters))[:, maximum.diverging]


def _halve(
    evaluate: Callable[[Floats], P], at: Floats, step: Floats, loglik: float
) -> tuple[Floats, P] | None:
    floor = loglik - 1e-11 * (1 + abs(loglik))
    for _ in range(40):
        with np.errstate(all="ignore"):
            point = evaluate(at + step)
            if floor <= point.loglik < np.inf and np.isfinite(point.information).all():
                return at + step, point
        step = step / 2
    return None


def solve_nearby(
    scores: Callable[[Floats, Ints], Floats], start: Floats, inverse_information: Floats, first: Floats
) -> Floats:
    """Nearly solve score equations that are close to one already solved, by BFGS from its Hessian.

    ``scores(parameters, which)`` returns a row for each row of parameters, for the equations ``which``, and
    ``first`` approximates them all at ``start``. One Newton step finishes the job. An equation that does not
    settle gives a row of NaN.
    """
    n = len(first)
    solved, which, score = np.full(first.shape, np.nan), np.arange(n), first
    parameters, inverse = np.tile(start, (n, 1)), np.tile(inverse_information, (n, 1, 1))
    spread = np.sqrt(np.diag(inverse_information))
    scale, previous = np.minimum(spread, 0.02), np.zeros(n)
    with np.errstate(all="ignore"):
        for iteration in range(20):
            step = np.einsum("bij,bj->bi", inverse, score)
            parameters, size = parameters + step, np.abs(step / scale).max(axis=1)
            # The next step should shrink as this one did.
            done = (size * np.minimum(size / previous, 1) <= _NEAR) | (size == 0)
            solved[which[done]] = parameters[done]
            going = ~done & (np.abs(parameters - start) < np.minimum(50 * spread, 3)).all(axis=1)
            if not going.any():
                break
            which, parameters, step, before = which[going], parameters[going], step[going], score[going]
            score, inverse, previous = scores(parameters, which), inverse[going], size[going]
            if iteration:
                inverse = _bfgs(inverse, step, before - score)
    return solved


def _bfgs(inverse: Floats, step: Floats, change: Floats) -> Floats:
    curvature = np.einsum("bi,bi->b", step, change)
    rho = np.where(curvature > 0, 1 / curvature, 0.0)[:, None, None]
    left = np.eye(step.shape[1]) - rho * step[:, :, None] * change[:, None, :]
    return left @ inverse @ left.transpose(0, 2, 1) + rho * step[:, :, None] * step[:, None, :]
