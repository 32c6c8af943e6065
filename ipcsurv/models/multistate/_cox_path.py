"""Cumulative hazards and shares in the states under a multi-state Cox fit, for one row of covariates."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.cox import Baseline, breslow
from ipcsurv.models.multistate._aalen_johansen import Histories, Start
from ipcsurv.models.multistate._chain import Chain, exponentials
from ipcsurv.models.multistate._chain_influence import ChainInfluence, Changes, noise_influence, read
from ipcsurv.models.multistate._moves_likelihood import MovesPoint

_LARGEST_LOG_RISK = 200.0
_TINY = 1e-30


class MoveBaselines:
    """Each move's baseline hazard, on the slots of all moves."""

    def __init__(self, point: MovesPoint, histories: Histories) -> None:
        self.point, self.histories, self.moves = point, histories, point.model.moves
        #: For each move, the rows of its events.
        self.events = [move.rows[move.likelihood.risk.event_rows] for move in self.moves]
        self.hazards = self.spread([part.hazards.hazard for part in point.parts])

    @cached_property
    def own(self) -> Sequence[Baseline]:
        return [breslow(part) for part in self.point.parts]

    def on_all_slots(self, m: int, values: Floats) -> Floats:
        risk = self.histories.risk
        result = np.zeros((len(risk.times), *values.shape[1:]))
        result[risk.leave[self.events[m]]] = values[self.moves[m].likelihood.risk.event_slots]
        return result

    def spread(self, by_move: Sequence[Floats]) -> Floats:
        """Return slots by moves."""
        return np.column_stack([self.on_all_slots(m, values) for m, values in enumerate(by_move)])


class CoxHazards:
    """Readings of the moves' cumulative hazards: a chain whose steps change nothing.

    ``x`` and ``offsets`` are the row's working values, which are centred for each state of origin.
    """

    def __init__(self, baselines: MoveBaselines, x: Floats, offsets: Floats, readings: Any) -> None:
        self._baselines, self._data, self._readings = baselines, baselines.histories, readings
        origins = self._data.moves[:, 0]
        self._x = [x[origin, move.columns] for origin, move in zip(origins, baselines.moves, strict=True)]
        logs = [own @ part.parameters for own, part in zip(self._x, baselines.point.parts, strict=True)]
        self._risks = np.exp(np.minimum(logs + offsets[origins], _LARGEST_LOG_RISK))
        steps = self._steps()
        steps[self._data.risk.bounds[:-1]] = 0.0
        self._chain = Chain(steps)
        self._path = self._follow()
        self.values = readings @ self._path.ravel()

    def _steps(self) -> Floats:
        return np.tile(np.eye(len(self._risks)), (len(self._data.risk.times), 1, 1))

    def _follow(self) -> Floats:
        return self._data.risk.accumulate(self._baselines.hazards * self._risks)

    @cached_property
    def _effects(self) -> Floats:
        """The derivative of a slot's values in each baseline hazard: slots by moves by states."""
        return np.broadcast_to(np.diag(self._risks), self._chain.steps.shape)

    def _changes(self) -> Changes:
        risk, baselines = self._data.risk, self._baselines
        n_slots, n_states = self._path.shape
        changes = Changes(len(risk.leave), n_slots, n_states, len(self._risks))
        for m, (move, rows) in enumerate(zip(baselines.moves, baselines.events, strict=True)):
            slots, rate = risk.leave[rows], baselines.point.parts[m].hazards.rate
            changes.jump_all(rows, slots, baselines.own[m].jump[:, None] * self._effects[slots, m])
            changes.expose(move.rows, risk.enter[move.rows], risk.leave[move.rows], m, rate)
        return changes

    def _shocks(self) -> tuple[Ints, Floats]:
        variances = self._baselines.spread([own.variances for own in self._baselines.own])
        slots, moves = np.nonzero(variances > 0)
        return slots, np.sqrt(variances[slots, moves])[:, None] * self._effects[slots, moves]

    def influence(self) -> ChainInfluence:
        """Return the rows' influence with the parameters fixed."""
        drift = self._baselines.spread([own.drift for own in self._baselines.own])[:, :, None] * self._effects
        return ChainInfluence(self._chain, drift, self._changes().matrix(), self._readings)

    def noise(self) -> ChainInfluence:
        """Return shocks that make each move's events Poisson, with the parameters fixed."""
        return noise_influence(self._chain, *self._shocks(), self._readings)

    def slopes(self) -> Floats:
        """Return the readings' derivatives in the parameters."""
        baselines = self._baselines
        total = np.zeros((len(self.values), baselines.point.model.n_parameters))
        for m, (move, own) in enumerate(zip(baselines.moves, baselines.own, strict=True)):
            if len(move.places):
                steps = baselines.on_all_slots(m, own.slopes + own.steps[:, None] * self._x[m])
                paths = self._chain.run(steps[:, :, None] * self._effects[:, m, None])
                total[:, move.places] += read(self._readings, paths).T
        return total


class CoxShares(CoxHazards):
    """Readings of the shares in the states.

    Each slot's step is the matrix exponential of its hazards, so no share can leave the unit interval.
    """

    def __init__(
        self, baselines: MoveBaselines, x: Floats, offsets: Floats, readings: Any, start: Start
    ) -> None:
        unit, (origins, targets) = np.eye(baselines.histories.n_states), baselines.histories.moves.T
        self._directions = unit[origins][:, :, None] * (unit[targets] - unit[origins])[:, None]
        self._start = start
        super().__init__(baselines, x, offsets, readings)

    @cached_property
    def _generators(self) -> Floats:
        return np.tensordot(self._baselines.hazards * self._risks, self._directions, 1)

    def _steps(self) -> Floats:
        return exponentials(self._generators)

    def _follow(self) -> Floats:
        return self._start.follow(self._chain)

    @cached_property
    def _effects(self) -> Floats:
        effects = np.zeros((len(self._path), len(self._risks), self._data.n_states))
        for m, direction in enumerate(self._directions):
            slots = np.unique(self._data.risk.leave[self._baselines.events[m]])
            # An imaginary step gives the exponential's derivative with no cancellation.
            slopes = exponentials(self._generators[slots] + 1j * _TINY * direction).imag / _TINY
            effects[slots, m] = self._risks[m] * np.einsum("sj,sjk->sk", self._path[slots - 1], slopes)
        return effects

    def _changes(self) -> Changes:
        changes = super()._changes()
        self._start.add_influence(changes)
        return changes

    def _shocks(self) -> tuple[Ints, Floats]:
        (slots, shocks), (openings, starts) = super()._shocks(), self._start.shocks()
        return np.concatenate([slots, openings]), np.concatenate([shocks, starts])
