"""Cumulative hazards and shares in the states under a multi-state Cox fit, for one person's covariates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.cox import BaselineSteps, breslow
from ipcsurv.models.multistate._aalen_johansen import Histories, Start
from ipcsurv.models.multistate._chain import Recurrence, exponential_slopes, exponentials
from ipcsurv.models.multistate._chain_influence import ChainInfluence, Changes, noise_influence, read
from ipcsurv.models.multistate._moves_likelihood import MovesPoint
from ipcsurv.numerics import Dense, Influence, OnDemand, row_blocks, running

_LARGEST_LOG_RISK = 200.0
_BLOCK_CELLS = 1_000_000
# Between these bounds, the wider the chain, the more readings are best taken one by one.
_FEW_READINGS = 24, 400


@dataclass(frozen=True)
class Course:
    """Someone's working covariates in some slots of one stratum, which start with ``first``.

    ``x`` is stretches of time by states by columns, since it is centred for each state, and ``offsets`` is
    stretches by states. ``stretches`` says which holds in each slot. Nothing happens in the first.
    """

    x: Floats
    offsets: Floats
    stratum: int
    first: int
    stretches: Ints


def are_few(n_readings: int, n_states: int, n_moves: int) -> bool:
    """Say whether to trace some readings one by one."""
    return bool(n_readings <= np.clip((n_states + n_moves) ** 2 // 5, *_FEW_READINGS))


class MoveBaselines:
    """The moves' baseline hazards, stacked. A *line* is one of a move's own slots."""

    def __init__(self, point: MovesPoint, histories: Histories) -> None:
        self.point, self.histories, self.moves = point, histories, point.model.moves
        risks = [move.likelihood.risk for move in self.moves]
        self.bounds = np.cumsum([0, *(len(risk.times) for risk in risks)])
        self.hazards = np.concatenate([part.hazards.hazard for part in point.parts])
        #: The row and the line of each event.
        self.events = np.concatenate([m.rows[r.event_rows] for m, r in zip(self.moves, risks, strict=True)])
        self.lines = np.concatenate([r.event_slots + b for r, b in zip(risks, self.bounds, strict=False)])
        #: Each line's move, and its slot among those of all moves, which is zero for an opening.
        self.move, self.slot = (
            np.repeat(np.arange(len(risks)), np.diff(self.bounds)),
            np.zeros(self.bounds[-1], np.intp),
        )
        self.slot[self.lines] = histories.risk.leave[self.events]

    def by_column(self, values: Sequence[np.ndarray], width: int) -> np.ndarray:
        """Stack a table for each move, whose columns are its own, in the columns of the whole matrix."""
        ends = np.cumsum([len(own) for own in values])
        whole = np.zeros((ends[-1], width), dtype=values[0].dtype)
        for move, own, end in zip(self.moves, values, ends, strict=True):
            whole[end - len(own) : end, move.columns] = own
        return whole

    @cached_property
    def own(self) -> Sequence[BaselineSteps]:
        return [breslow(part) for part in self.point.parts]

    def stacked(self, field: str) -> Floats:
        return np.concatenate([getattr(own, field) for own in self.own])

    @cached_property
    def _operators(self) -> tuple[Any, Any, Floats]:
        """Rows by lines of jumps, and of rates where rows enter and leave; and the lines' drifts."""
        shape, entries = (len(self.histories.stop), len(self.slot)), []
        for move, part, first in zip(self.moves, self.point.parts, self.bounds, strict=False):
            risk, rate = move.likelihood.risk, part.hazards.rate
            entries += [(rate, move.rows, first + risk.enter), (-rate, move.rows, first + risk.leave)]
        rates, rows, lines = map(np.concatenate, zip(*entries, strict=True))
        jumps = sparse.csr_array((self.stacked("jump"), (self.events, self.lines)), shape)
        return jumps, sparse.csr_array((rates, (rows, lines)), shape), self.stacked("drift")

    def influence_on(self, slopes: Floats) -> Floats:
        """Return the rows' influence on quantities that have these derivatives in each line's hazard."""
        jumps, exposure, drift = self._operators
        return jumps @ slopes + exposure @ running(drift[:, None] * slopes, self.bounds)


class CoxHazards:
    """Readings of the moves' cumulative hazards: a chain whose steps change nothing.

    A few readings are traced back along the chain, one by one. Many are found by running forward along it.
    """

    def __init__(self, baselines: MoveBaselines, course: Course, readings: Any) -> None:
        self._baselines = baselines
        self._data = baselines.histories
        self._course = course
        self._readings = readings
        slots, origins = baselines.slot - course.first, self._data.moves[:, 0]
        self._lines = lines = np.flatnonzero((slots > 0) & (slots < len(course.stretches)))
        self._slots, self._moves = slots[lines], baselines.move[lines]
        parameters = [part.parameters[None] for part in baselines.point.parts]
        logs = np.einsum(
            "imj,mj->im", course.x[:, origins], baselines.by_column(parameters, course.x.shape[2])
        )
        risks = np.exp(np.minimum(logs + course.offsets[:, origins], _LARGEST_LOG_RISK))
        self._risks = risks[course.stretches[self._slots], self._moves]
        self._hazards = baselines.hazards[lines] * self._risks
        steps = self._steps()
        steps[0] = 0.0
        self._chain = Recurrence(steps)
        self._path = self._follow()
        self.values = readings @ self._path.ravel()

    def _steps(self) -> Floats:
        return np.tile(np.eye(len(self._data.moves)), (len(self._course.stretches), 1, 1))

    def _follow(self) -> Floats:
        steps = np.zeros(self._chain.steps.shape[:2])
        steps[self._slots, self._moves] = self._hazards
        return np.cumsum(steps, axis=0)

    @cached_property
    def _effects(self) -> Floats:
        """The derivative of a slot's values in the baseline hazard of each of its lines: lines by states."""
        return self._risks[:, None] * np.eye(len(self._data.moves))[self._moves]

    def _opening(self) -> tuple[Ints, Floats]:
        """Return the rows that bear on the values in the first slot, and their influence."""
        return np.zeros(0, dtype=np.intp), np.zeros((0, self._path.shape[1]))

    def _opening_shocks(self) -> Floats:
        return np.zeros((0, self._path.shape[1]))

    @cached_property
    def _inputs(self) -> Any:
        """The effects as a sparse matrix: lines by the flattened path."""
        n, k = self._effects.shape
        cells = (self._slots[:, None] * k + np.arange(k)).ravel()
        return sparse.csr_array((self._effects.ravel(), cells, np.arange(n + 1) * k), (n, self._path.size))

    @property
    def _has_few_readings(self) -> bool:
        return are_few(len(self.values), self._path.shape[1], len(self._data.moves))

    def _traced(self, readings: Any) -> Iterator[tuple[Floats, Floats]]:
        """Yield some readings' derivatives in the lines' hazards, and in the values at the start."""
        for some in row_blocks(readings.shape[0], max(_BLOCK_CELLS // self._path.size, 1)):
            seeds = readings[some].toarray().reshape(-1, *self._path.shape).swapaxes(0, 1)
            adjoint = self._chain.run_back(np.ascontiguousarray(seeds)).swapaxes(1, 2)
            yield self._inputs @ adjoint.reshape(self._path.size, -1), adjoint[0].copy()

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats]:
        by_line, by_start = map(np.hstack, zip(*self._traced(self._readings), strict=True))
        return by_line, by_start

    def _written_out(self, columns: Ints) -> Floats:
        (by_line, by_start), (rows, opening) = self._derivatives, self._opening()
        slopes = np.zeros((len(self._baselines.slot), len(columns)))
        slopes[self._lines] = by_line[:, columns]
        values = self._baselines.influence_on(slopes)
        values[rows] += opening @ by_start[:, columns]
        return values

    def _changes(self) -> Any:
        risk, baselines, (n_slots, k) = self._data.risk, self._baselines, self._path.shape
        changes, (rows, opening) = Changes(len(risk.leave), n_slots, k, len(baselines.moves)), self._opening()
        changes.jump_all(rows, 0 * rows, opening)
        places = np.full(len(baselines.slot), -1)
        places[self._lines] = np.arange(len(self._lines))
        at = places[baselines.lines][within := places[baselines.lines] >= 0]
        jumps = baselines.stacked("jump")[within, None] * self._effects[at]
        changes.jump_all(baselines.events[within], self._slots[at], jumps)
        enter, leave = (np.clip(end - self._course.first, 0, n_slots - 1) for end in (risk.enter, risk.leave))
        for m, (move, part) in enumerate(zip(baselines.moves, baselines.point.parts, strict=True)):
            rows = move.rows[exposed := enter[move.rows] < leave[move.rows]]
            changes.expose(rows, enter[rows], leave[rows], m, part.hazards.rate[exposed])
        return changes.matrix()

    def influence(self) -> Influence:
        """Return the rows' influence with the parameters fixed."""
        if self._has_few_readings:
            n = len(self._data.stop)
            return OnDemand(self._written_out, n, len(self.values), n + len(self._baselines.slot))
        drift = np.zeros((len(self._path), len(self._data.moves), self._path.shape[1]))
        drift[self._slots, self._moves] = self._baselines.stacked("drift")[self._lines, None] * self._effects
        return ChainInfluence(self._chain, drift, self._changes(), self._readings)

    def noise(self) -> Influence:
        """Return shocks that make each move's events Poisson, with the parameters fixed.

        The units are all the lines and then the shocks at the start, which every prediction shares.
        """
        baselines, opening = self._baselines, self._opening_shocks()
        sizes, n = np.sqrt(baselines.stacked("variances")[self._lines, None]), len(baselines.slot)
        units = np.append(self._lines, n + self._course.stratum * len(opening) + np.arange(len(opening)))
        own: Influence
        if self._has_few_readings:
            own = Dense(np.vstack([sizes * self._derivatives[0], opening @ self._derivatives[1]]))
        else:
            slots = np.pad(self._slots, (0, len(opening)))
            shocks = np.vstack([sizes * self._effects, opening])
            own = noise_influence(self._chain, slots, shocks, self._readings)
        return own.collapse(units, n + self._data.n_groups * len(opening))

    def slopes(self) -> Floats:
        """Return the readings' derivatives in the parameters."""
        baselines, course, lines, width = self._baselines, self._course, self._lines, self._course.x.shape[2]
        own = baselines.by_column([each.slopes for each in baselines.own], width)[lines]
        x = course.x[course.stretches[self._slots], self._data.moves[self._moves, 0]]
        own += baselines.stacked("steps")[lines, None] * x
        places = (
            baselines.by_column([move.places[None] + 1 for move in baselines.moves], width)[self._moves] - 1
        )
        used, n = places >= 0, baselines.point.model.n_parameters
        by_line = sparse.csc_array((own[used], (np.nonzero(used)[0], places[used])), (len(lines), n))
        if self._has_few_readings:
            return (by_line.T @ self._derivatives[0]).T
        total = np.zeros((len(self.values), n))
        for some in row_blocks(n, max(_BLOCK_CELLS // self._path.size, 1)):
            inputs = (self._inputs.T @ by_line[:, some]).toarray().reshape(*self._path.shape, -1)
            total[:, some] = read(self._readings, self._chain.run(inputs.swapaxes(1, 2))).T
        return total


class CoxShares(CoxHazards):
    """Readings of the shares in the states.

    Each slot's step is the matrix exponential of its hazards, so no share can leave the unit interval. That
    has a closed form where only one move is made.
    """

    def __init__(self, baselines: MoveBaselines, course: Course, readings: Any, start: Start) -> None:
        self._start = start
        super().__init__(baselines, course, readings)

    @cached_property
    def _tied(self) -> tuple[Bools, Ints, Ints, Floats]:
        """The lines that share a slot, those slots, each line's place among them, and their generators."""
        tied, k = np.bincount(self._slots)[self._slots] > 1, self._data.n_states
        slots, places = np.unique(self._slots[tied], return_inverse=True)
        generators, (origins, targets) = np.zeros((len(slots), k, k)), self._data.moves[self._moves[tied]].T
        generators[places, origins, targets] = self._hazards[tied] * (origins != targets)
        generators[:, range(k), range(k)] = -generators.sum(axis=2)
        return tied, slots, places, generators

    @cached_property
    def _directions(self) -> Floats:
        """What each line's move does to the shares: lines by states."""
        unit, (origins, targets) = np.eye(self._data.n_states), self._data.moves.T
        return (unit[targets] - unit[origins])[self._moves]

    def _steps(self) -> Floats:
        steps = np.tile(np.eye(self._data.n_states), (len(self._course.stretches), 1, 1))
        steps[self._slots, self._data.moves[self._moves, 0]] -= (
            np.expm1(-self._hazards)[:, None] * self._directions
        )
        steps[self._tied[1]] = exponentials(self._tied[3])
        return steps

    def _follow(self) -> Floats:
        inputs = np.zeros(self._chain.steps.shape[:2])
        inputs[0] = self._start.shares[self._course.stratum]
        return np.clip(self._chain.run(inputs[:, None])[:, 0], 0.0, 1.0)

    @cached_property
    def _effects(self) -> Floats:
        (tied, slots, places, generators), moves = self._tied, self._data.moves[self._moves]
        leaving = self._path[self._slots - 1, moves[:, 0]] * np.exp(-self._hazards)
        effects = leaving[:, None] * self._directions
        effects[tied] = exponential_slopes(self._path[slots - 1], generators, places, moves[tied])
        return self._risks[:, None] * effects

    def _opening(self) -> tuple[Ints, Floats]:
        rows, values = self._start.influence()
        own = self._data.groups[rows] == self._course.stratum
        return rows[own], values[own]

    def _opening_shocks(self) -> Floats:
        return self._start.shocks()[1].reshape(self._data.n_groups, -1, self._data.n_states)[
            self._course.stratum
        ]
