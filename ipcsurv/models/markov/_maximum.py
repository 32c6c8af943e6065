"""The climb to the maximum from starting values that the data give, past rates that fall to zero."""

import hashlib
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ipcsurv._progress import Progress
from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients
from ipcsurv.models.markov._exponential import Graph
from ipcsurv.models.markov._likelihood import MAX_MOVES_A_STEP, PanelLikelihood, Point
from ipcsurv.numerics import Maximum, independent_columns, invert, maximize

_LONGEST_STEP, _LAST_STEP = 2.0, 1e-6
# A move that the whole sample is expected to make less often than this has a rate of zero.
_NEVER = 1e-3
_USUAL_PASSES = 10


def crude_rates(graph: Graph, counts: Floats, time: Floats) -> Floats:
    """Return rates from the rows' changes of state, as if each had taken a shortest way, and no other."""
    far = graph.distances
    on_the_way = far[:, None, graph.origins] + 1 + far[graph.targets].T[None] == far[:, :, None]
    made = np.einsum("rs,rsm->m", counts * np.isfinite(far), on_the_way)
    return (made + 0.5) / (time + 0.02 * time.sum())[graph.origins]


def _climb(
    evaluate: Callable[[Floats], Point], at: Floats, point: Point, ridge: float, enough: float
) -> Iterator[tuple[Floats, Point]]:
    """Yield Newton's steps, each shortened until it gains, while they promise ``enough``."""
    for _ in range(50):
        inverse, damping = invert(point.information + ridge * np.eye(len(at))), ridge + 1e-3
        if point.score @ inverse @ point.score < enough:
            return
        step = inverse @ point.score
        # Levenberg's damping holds back the directions that the data know little of, and spares the others.
        while np.abs(step).max() > _LONGEST_STEP:
            damping *= 4
            step = invert(point.information + damping * np.eye(len(at))) @ point.score
        for _ in range(12):
            if (found := evaluate(at + step)).loglik > point.loglik:
                break
            step /= 2
        else:
            return
        at, point = at + step, found
        yield at, point


class Found(NamedTuple):
    """A maximum, with the ``moves`` and the ``parameters`` that are left in its likelihood."""

    likelihood: PanelLikelihood
    maximum: Maximum[Point]
    moves: Bools
    parameters: Bools


def find_maximum(
    likelihood: PanelLikelihood, weights: Floats, start: Floats, possible: Callable[[Graph], bool]
) -> Found:
    """Maximise, and drop each move whose rate falls to zero, if the rows are ``possible`` without it."""
    whole, moves = likelihood, np.ones(len(likelihood.graph.origins), dtype=bool)
    progress, passes = Progress("Fitting", _USUAL_PASSES + 1, None), iter(range(_USUAL_PASSES))

    def evaluate(at: Floats, observed: bool = True) -> Point:
        progress.advance(next(passes, None) is not None)
        with np.errstate(all="ignore"):
            return likelihood.evaluate(at, weights, observed)

    def roughly(at: Floats) -> Point:
        return evaluate(at, False)

    kept = independent_columns(whole.gram(weights))
    likelihood, at = whole.only(moves, kept), start[kept]
    if not np.isfinite((point := roughly(at)).loglik):
        raise InputError(
            f"Some rows would hold more than {MAX_MOVES_A_STEP} moves at the usual rates, which is past the "
            "limit. Look for a time that is a code for no answer, or an offset that is not a logarithm."
        )
    # Far from the maximum, the scores' squares are a safer guide than the Hessian, and a cheaper one.
    for _, (at, point) in zip(range(8), _climb(roughly, at, point, 1.0, 2 * len(at)), strict=False):  # noqa: B007, B020
        pass
    while True:
        point, gone = evaluate(at), None
        for at, point in _climb(evaluate, at, point, 0.0, 1e-6):  # noqa: B007, B020
            rare = likelihood.exposed(at, weights) < _NEVER
            if rare.any() and not rare.all() and possible(likelihood.graph.only(~rare)):
                gone = rare
                break
        if gone is None:
            break
        moves[moves], start = ~gone, np.zeros(len(kept))
        start[kept] = at
        kept = kept & whole.loadings[moves].any(axis=(0, 1))
        likelihood, at = whole.only(moves, kept), start[kept]
    step = invert(point.information) @ point.score
    if np.abs(step).max() < _LAST_STEP:
        maximum = Maximum(at + step, point, 1, True, np.zeros(len(at), dtype=bool))
    else:
        maximum = maximize(evaluate, at, point, max_iter=30)
    progress.close()
    return Found(likelihood, maximum, moves, kept)


class Rates(Coefficients):
    """Coefficients whose refits are kept for the next report, and go on when a rate falls to zero."""

    likelihood: PanelLikelihood

    @cached_property
    def _refitted(self) -> dict[bytes, Floats]:
        return {}

    def refit(self, weights: Floats) -> Floats:
        columns = np.ascontiguousarray(weights.T)
        keys: list[Any] = [hashlib.blake2b(column.data, digest_size=16).digest() for column in columns]
        if new := [b for b, key in enumerate(keys) if key not in self._refitted]:
            found = np.full((len(new), len(self.parameters)), np.nan)
            if not self.flat_directions.size:
                found = super().refit(weights[:, new])
            for b, near in zip(new, found, strict=True):
                self._refitted[keys[b]] = self._at_the_edge(columns[b]) if np.isnan(near).any() else near
        return np.array([self._refitted[key] for key in keys])

    def _at_the_edge(self, weights: Floats) -> Floats:
        """Stop where nothing more is gained. A log rate is then very low, and all else has its limit."""
        at, failed = self.parameters, np.full(len(self.parameters), np.nan)
        if not np.isfinite(weights).all() or not independent_columns(self.likelihood.gram(weights)).all():
            return failed
        with np.errstate(all="ignore"):
            point = self.likelihood.evaluate(at, weights)
            for at, point in _climb(lambda v: self.likelihood.evaluate(v, weights), at, point, 1e-9, 1e-6):  # noqa: B007, B020
                pass
        return (
            at
            if point.score @ invert(point.information + 1e-6 * np.eye(len(at))) @ point.score < 1e-3
            else failed
        )
