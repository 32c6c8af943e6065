"""Newton's method for a log-likelihood, and a batched form for replicates."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from itertools import count
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from ipcsurv._progress import Progress, counted_already
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics._linalg import invert

_STEP_TOLERANCE = 1e-9
_FLAT_GAIN = 1e-9
_NEAR = 5e-3
_USUAL_PASSES = 7
_MAX_PASSES = 21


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
    A slow climb shows its progress, as a share of the passes that most need.
    """
    bar, passes = Progress("Fitting", _USUAL_PASSES + 1, None), count(1)

    def counted(at: Floats) -> P:
        point = evaluate(at)
        bar.advance(next(passes) <= _USUAL_PASSES)
        return point

    with closing(bar), counted_already():
        return _climb(counted, start, counted(start) if first is None else first, max_iter)


def _climb(evaluate: Callable[[Floats], P], parameters: Floats, point: P, max_iter: int) -> Maximum[P]:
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
    scores: Callable[[Floats, Ints], Floats],
    start: Floats,
    inverse_information: Floats,
    first: Floats | None,
    tolerance: Floats | float | None = None,
) -> Floats:
    """Solve score equations that are close to one already solved, by BFGS from its Hessian.

    ``scores(parameters, which)`` returns a row for each row of parameters, for the equations ``which``.
    ``first`` approximates them all at ``start``; without it there is one equation. An equation is solved once
    its next step should be within its ``tolerance``, by default so near that one Newton step finishes the
    job. One that does not settle gives a row of NaN.
    """
    score = scores(start[None], np.arange(1)) if first is None else first
    spread = np.sqrt(np.abs(inverse_information.diagonal()))
    unit = _NEAR * np.minimum(spread, 0.02) if tolerance is None else np.reshape(tolerance, (-1, 1))
    unit, reach = np.broadcast_to(unit, score.shape), np.clip(50 * spread, 0.5, 3)
    solved, which, previous = np.full(score.shape, np.nan), np.arange(len(score)), np.zeros(len(score))
    at = np.tile(start, (len(score), 1))
    history: list[tuple[Floats, Floats]] = []
    with np.errstate(all="ignore"):
        for iteration in range(_MAX_PASSES):
            step = _bfgs_step(score, inverse_information, history)
            at, size = at + step, np.abs(step / unit[which]).max(axis=1)
            # The next step should shrink as this one did.
            done = (size * np.minimum(size / previous, 1) <= 1) | (size == 0)
            solved[which[done]] = at[done]
            going = ~done & (np.abs(at - start) < reach).all(axis=1)
            if not going.any():
                break
            which, at, step, before, previous = (part[going] for part in (which, at, step, score, size))
            history = [(taken[going], change[going]) for taken, change in history]
            score = scores(at, which)
            if iteration or first is None:
                history.append((step, before - score))
    return solved


def _bfgs_step(score: Floats, inverse: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    """Apply each equation's updated inverse to its score, without forming it (Nocedal 1980)."""
    if not history:
        return score @ inverse
    moved, change = history[-1]
    curvature = (moved * change).sum(axis=1, keepdims=True)
    along = np.where(curvature > 0, moved / curvature, 0.0)
    share = (along * score).sum(axis=1, keepdims=True)
    step = _bfgs_step(score - share * change, inverse, history[:-1])
    return step + share * moved - along * (change * step).sum(axis=1, keepdims=True)
