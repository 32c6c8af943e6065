"""The weighted product of Aalen and Johansen (1978), with its influence and its Greenwood variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.models.multistate._chain import Recurrence
from ipcsurv.models.multistate._chain_influence import ChainInfluence, Changes, noise_influence
from ipcsurv.numerics import ProductLimit, RiskSets, divide, product_limit, risk_sets, sum_by


@dataclass(frozen=True, eq=False)
class Histories:
    """Rows of time in a state, in groups. ``targets`` is the state that a row moves to, or -1."""

    start: Floats | None
    stop: Floats
    origins: Ints
    targets: Ints
    groups: Ints
    n_groups: int
    n_states: int

    @cached_property
    def risk(self) -> RiskSets:
        """The times of all moves in each group."""
        return risk_sets(self.start, self.stop, self.targets >= 0, self.groups, self.n_groups)

    @cached_property
    def since(self) -> float:
        """The time at which the histories open."""
        return 0.0 if self.start is None else max(float(self.start.min()), 0.0)

    @cached_property
    def cells(self) -> Ints:
        """Each row's pair of a group and a state."""
        return self.groups * self.n_states + self.origins

    @cached_property
    def by_state(self) -> RiskSets:
        """The risk sets of each group and state."""
        return risk_sets(self.start, self.stop, self.targets >= 0, self.cells, self.n_groups * self.n_states)

    @cached_property
    def moves(self) -> Ints:
        """The pairs of an origin and a target that occur."""
        rows = self.risk.event_rows
        return np.c_[
            np.divmod(np.unique(self.origins[rows] * self.n_states + self.targets[rows]), self.n_states)
        ]

    @cached_property
    def starters(self) -> Ints:
        """The rows at risk at their group's first move, or if it has none, at its first exit."""
        risk, first = self.risk, np.full(self.n_groups, np.inf)
        np.minimum.at(first, self.groups, self.stop)
        moving = np.diff(risk.bounds) > 1
        first[moving] = risk.times[risk.bounds[:-1][moving] + 1]
        time = first[self.groups]
        return np.flatnonzero((self.stop >= time) & (True if self.start is None else self.start < time))

    def starting_weights(self, weights: Floats) -> Floats:
        """Return groups by states."""
        totals = sum_by(self.cells[self.starters], weights[self.starters], self.n_groups * self.n_states)
        return totals.reshape(self.n_groups, self.n_states)


@dataclass(frozen=True)
class Start:
    """Each group's shares in the states at the start: those ``given``, else those of its starters."""

    histories: Histories
    weights: Floats
    given: Floats | None

    @cached_property
    def _totals(self) -> Floats:
        return self.histories.starting_weights(self.weights)

    @cached_property
    def shares(self) -> Floats:
        if self.given is not None:
            return np.tile(self.given, (self.histories.n_groups, 1))
        return divide(self._totals, self._totals.sum(axis=1, keepdims=True))

    def follow(self, chain: Recurrence) -> Floats:
        """Return the shares in every slot."""
        inputs = np.zeros(chain.steps.shape[:2])
        inputs[self.histories.risk.bounds[:-1]] = self.shares
        return np.clip(chain.run(inputs[:, None])[:, 0], 0.0, 1.0)

    def influence(self) -> tuple[Ints, Floats]:
        """Return the rows that bear on their group's shares, and their influence."""
        data, varies = self.histories, self.given is None and ((self.shares != 0) & (self.shares != 1)).any()
        rows = data.starters if varies else np.zeros(0, dtype=np.intp)
        gaps = np.eye(data.n_states)[data.origins[rows]] - self.shares[data.groups[rows]]
        return rows, (self.weights[rows] / self._totals.sum(axis=1)[data.groups[rows]])[:, None] * gaps

    def shocks(self) -> tuple[Ints, Floats]:
        """Return the slots and sizes of independent shocks that make the shares multinomial."""
        k, totals = self.histories.n_states, self._totals.sum(axis=1, keepdims=True)
        sizes = np.sqrt(self.shares / totals * (self.given is None))
        shocks = sizes[:, :, None] * (np.eye(k) - self.shares[:, None])
        return self.histories.risk.bounds[:-1].repeat(k), shocks.reshape(-1, k)


class AalenJohansen:
    """The share in each state, by slot. ``initial`` fixes the shares at the start."""

    def __init__(self, histories: Histories, weights: Floats, initial: Floats | None) -> None:
        self.histories, self.weights, self.start = histories, weights, Start(histories, weights, initial)
        risk, by_state, k = histories.risk, histories.by_state, histories.n_states
        self.exits: ProductLimit = product_limit(by_state, weights, histories.targets[risk.event_rows], k)
        self._cells = risk.event_slots, histories.origins[risk.event_rows]
        steps = np.tile(np.eye(k), (len(risk.times), 1, 1))
        rows = np.array(self.exits.hazards).T[by_state.event_slots]
        rows[np.arange(len(rows)), self._cells[1]] += self.exits.staying[by_state.event_slots]
        steps[self._cells] = rows
        steps[risk.bounds[:-1]] = 0.0
        self.chain = Recurrence(steps)
        self.path = self.start.follow(self.chain)

    @cached_property
    def _leverage(self) -> Floats:
        """A state's share just before a slot, over its weight at risk; zero where nobody leaves it."""
        at_risk = np.zeros(self.path.shape)
        at_risk[self._cells] = self.exits.at_risk[self.histories.by_state.event_slots]
        return divide(np.roll(self.path, 1, axis=0), at_risk)

    def _changes(self) -> Any:
        data, risk, k = self.histories, self.histories.risk, self.histories.n_states
        changes, rows = Changes(len(self.weights), len(self.path), k, k), risk.event_rows
        jumps = self.weights[rows] * self._leverage[self._cells]
        changes.jump(rows, risk.event_slots, data.targets[rows], jumps)
        changes.jump(rows, risk.event_slots, data.origins[rows], -jumps)
        changes.expose(np.arange(len(self.weights)), risk.enter, risk.leave, data.origins, self.weights)
        rows, opening = self.start.influence()
        changes.jump_all(rows, risk.bounds[data.groups[rows]], opening)
        return changes.matrix()

    def influence(self, readings: Any) -> ChainInfluence:
        drift = self._leverage[:, :, None] * (self.chain.steps - np.eye(self.histories.n_states))
        return ChainInfluence(self.chain, drift, self._changes(), readings)

    def noise(self, readings: Any) -> ChainInfluence:
        """Return shocks that make the exits from each state multinomial, as Greenwood's formula does."""
        steps, variances = self.chain.steps, np.roll(self.path, 1, axis=0) * self._leverage
        slots, origins, targets = np.nonzero(variances[:, :, None] * steps > 0)
        sizes = np.sqrt(variances[slots, origins] * steps[slots, origins, targets])
        shocks = sizes[:, None] * (np.eye(steps.shape[1])[targets] - steps[slots, origins])
        first_slots, first_shocks = self.start.shocks()
        slots, shocks = np.concatenate([slots, first_slots]), np.concatenate([shocks, first_shocks])
        return noise_influence(self.chain, slots, shocks, readings)


def areas(data: Histories, groups: Ints, limits: Floats, states: Ints) -> Any:
    """Return the readings that integrate a state's share from the opening to each limit."""
    risk, n_states, begins = data.risk, data.n_states, np.maximum(data.risk.times, data.since)
    ends = np.append(begins[1:], np.inf)
    ends[risk.bounds[1:] - 1] = np.inf
    sizes = np.diff(risk.bounds)[groups]
    pointers = np.concatenate([[0], np.cumsum(sizes)])
    slots = np.arange(pointers[-1]) + np.repeat(risk.bounds[groups] - pointers[:-1], sizes)
    widths = np.maximum(np.minimum(ends[slots], np.repeat(limits, sizes)) - begins[slots], 0.0)
    entries = (widths, slots * n_states + np.repeat(states, sizes), pointers)
    return sparse.csr_array(entries, (len(groups), len(begins) * n_states))
