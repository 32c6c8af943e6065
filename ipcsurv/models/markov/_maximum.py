"""The climb to the maximum from starting values that the data give, past rates that fall to zero."""

import hashlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ipcsurv._limits import MAX_MOVES_A_STEP
from ipcsurv._progress import Progress, counted_already
from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients
from ipcsurv.models.markov._exponential import Graph
from ipcsurv.models.markov._likelihood import PanelLikelihood, PanelPoint
from ipcsurv.numerics import Maximum, independent_columns, invert, maximize

_LONGEST_STEP, _LAST_STEP, _ENOUGH = 2.0, 1e-6, 1e-6
# A move that the whole sample is expected to make less often than this has a rate of zero.
_NEVER = 1e-3
# With a larger standard error in its logarithm, the interval for a rate spans a factor of 2,500.
_VAGUE = 2.0
_USUAL_PASSES = 10


def crude_rates(graph: Graph, counts: Floats, time: Floats) -> Floats:
    """Return rates from the rows' changes of state, as if each had taken a shortest way, and no other."""
    far = graph.distances
    on_the_way = far[:, None, graph.origins] + 1 + far[graph.targets].T[None] == far[:, :, None]
    made = np.einsum("rs,rsm->m", counts * np.isfinite(far), on_the_way)
    return (made + 0.5) / (time + 0.02 * time.sum())[graph.origins]


def _promise(point: PanelPoint, ridge: float = 0.0) -> float:
    """Return twice what Newton's step would gain."""
    return float(point.score @ invert(point.information + ridge * np.eye(len(point.score))) @ point.score)


def _climb(
    evaluate: Callable[[Floats], PanelPoint],
    at: Floats,
    done: Callable[[Floats, PanelPoint], bool],
    ridge: float = 0.0,
    limit: int = 40,
) -> tuple[Floats, PanelPoint]:
    """Take Newton's steps, each shortened until it gains."""
    point, identity = evaluate(at), np.eye(len(at))
    for _ in range(limit):
        if not np.isfinite(point.loglik) or done(at, point):
            break
        step, damping = invert(point.information + ridge * identity) @ point.score, ridge + 1e-4
        # Levenberg's damping holds back the directions that the data know little of, and spares the others.
        while np.abs(step).max() > _LONGEST_STEP:
            damping *= 4
            step = invert(point.information + damping * identity) @ point.score
        for _ in range(8):
            if (found := evaluate(at + step)).loglik > point.loglik:
                break
            step /= 2
        else:
            break
        at, point = at + step, found
    return at, point


def vague_moves(likelihood: PanelLikelihood, point: PanelPoint) -> Bools:
    """Mark the moves whose rate, at the mean covariates, the data say almost nothing of."""
    levels = likelihood.loadings[:, 0]
    return np.einsum("mp,pq,mq->m", levels, invert(point.information), levels) > _VAGUE**2


class RateSearch:
    """The search for a maximum, which simplifies the moves that have none.

    A move whose rate falls to zero leaves ``moves``, if the rows are ``possible`` without it. One whose rate
    runs off at extreme covariates is ``held`` constant. ``kept`` marks the parameters that are left.
    """

    def __init__(
        self, whole: PanelLikelihood, weights: Floats, start: Floats, possible: Callable[[Graph], bool]
    ) -> None:
        self._whole, self._weights, self._start, self._possible = whole, weights, start, possible
        self.moves = np.ones(len(whole.loadings), dtype=bool)
        self.held = np.zeros(len(whole.loadings), dtype=bool)
        self.independent = independent_columns(whole.gram(weights))
        self.kept, self.likelihood = self.independent, whole.only(self.moves, self.independent)
        self._progress, self._passes = Progress("Fitting", _USUAL_PASSES + 1, None), 0

    def _evaluate(self, at: Floats, observed: bool = True) -> PanelPoint:
        self._passes += 1
        self._progress.advance(self._passes <= _USUAL_PASSES)
        with np.errstate(all="ignore"):
            return self.likelihood.evaluate(at, self._weights, observed)

    def _vanished(self, at: Floats) -> Bools:
        rare = self.likelihood.exposed(at, self._weights) < _NEVER
        return rare & (rare.any() and not rare.all() and self._possible(self.likelihood.graph.only(~rare)))

    def run(self) -> Maximum[PanelPoint]:
        # Far from the maximum, the scores' squares are a safer guide than the Hessian, and a cheaper one.
        rough = partial(self._evaluate, observed=False)
        at, point = _climb(
            rough, self._start[self.kept], lambda at, p: _promise(p, 1.0) < 2 * len(at), 1.0, 8
        )
        if not np.isfinite(point.loglik):
            raise InputError(
                f"Some rows would hold more than {MAX_MOVES_A_STEP.most} moves at the usual rates, which is "
                "past the limit. Look for a time that is a code for no answer, or an offset that is no "
                "logarithm."
            )
        while True:
            at, point = _climb(
                self._evaluate, at, lambda at, p: _promise(p) < _ENOUGH or bool(self._vanished(at).any())
            )
            if (simpler := self._simplified(at, point)) is None:
                break
            at = simpler
        step = invert(point.information) @ point.score
        if np.abs(step).max() < _LAST_STEP:
            maximum = Maximum(at + step, point, self._passes, True, np.zeros(len(at), dtype=bool))
        else:
            with counted_already():
                maximum = maximize(self._evaluate, at, point, max_iter=30)
        self._progress.close()
        return maximum

    def _simplified(self, at: Floats, point: PanelPoint) -> Floats | None:
        """Drop a move, or else hold some constant if the climb has stalled, and return where to go on."""
        loadings, values = self._whole.loadings, self._start.copy()
        values[self.kept], uses = at, loadings.sum(axis=1) > 0
        if (gone := self._vanished(at)).any():
            self.moves[self.moves] = ~gone
            kept = self.kept & uses[self.moves].any(axis=0)
        elif _promise(point) < _ENOUGH:
            return None
        else:
            vague = np.flatnonzero(self.moves)[vague_moves(self.likelihood, point)]
            slopes = loadings[vague, 1:].any(axis=1) & self.kept & (uses.sum(axis=0) == 1)
            if not slopes.any():
                return None
            self.held[vague[slopes.any(axis=1)]] = True
            kept = self.kept & ~slopes.any(axis=0)
            values = np.where(loadings[self.held, 0].any(axis=0), self._start, values)
        self.kept, self.likelihood = kept, self._whole.only(self.moves, kept)
        return values[kept]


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
            evaluate = partial(self.likelihood.evaluate, weights=weights)
            at, point = _climb(evaluate, at, lambda _, point: _promise(point) < _ENOUGH)
        return at if np.isfinite(point.loglik) and _promise(point) < 1e3 * _ENOUGH else failed
