"""The states and the moves between them, and the checks on rows that go from one interview to the next."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few, suggest
from ipcsurv._limits import MAX_INTERVIEW_STATES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import dropout_state
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Node, Scope, as_factor, level_label, name_node
from ipcsurv.models.markov._exponential import Graph
from ipcsurv.numerics import sum_by
from ipcsurv.tables import as_list, column, key_index

ALIVE = "alive"
_DEATH = re.compile(r"dead|died|death|deceased", re.IGNORECASE)
# So few people lost change no rate by as much as rounding does.
_FEW_LOST = 0.01


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The states in the data's own values. ``exact`` marks the deaths that are dated."""

    names: list[Any]
    graph: Graph
    living: Bools
    exact: Bools

    @property
    def labels(self) -> list[str]:
        return [level_label(name) for name in self.names]

    @property
    def of_the_living(self) -> list[Any]:
        return [name for name, living in zip(self.names, self.living, strict=True) if living]

    def values(self, codes: Ints) -> np.ndarray:
        return pd.Series(self.names).to_numpy()[codes]

    def moves(self, between: str) -> list[str]:
        """Name each move, as in ``well -> ill``."""
        labels = self.labels
        pairs = zip(self.graph.origins, self.graph.targets, strict=True)
        return [f"{labels[origin]}{between}{labels[target]}" for origin, target in pairs]

    def position(self, state: Any, role: str) -> int:
        return _position(state, self.labels, role)

    def shares(self, initial: Any, role: str = "initial") -> Floats:
        """Read a state, or a dict of shares by state."""
        given = initial if isinstance(initial, Mapping | pd.Series) else None
        shares = np.zeros(len(self.names))
        for state, share in [(initial, 1.0)] if given is None else given.items():
            shares[self.position(state, role)] += share
        if not (shares >= 0).all() or abs(shares.sum() - 1) > 1e-6:
            raise InputError(
                f"The shares in {role} must be positive and sum to one, but they are {few(shares)}."
            )
        return shares / shares.sum()


def _position(state: Any, labels: list[str], role: str) -> int:
    if np.ndim(state) or level_label(state) not in labels:
        raise InputError(
            f"{role} has {state!r}, which is not a state. They are {few(labels)}.{suggest(state, labels)}"
        )
    return labels.index(level_label(state))


def read_move(move: Any, role: str) -> tuple[str, str]:
    """Return the labels in ``"well -> ill"`` or in a pair."""
    parts = [part.strip() for part in move.split("->")] if isinstance(move, str) else move
    if not isinstance(parts, list | tuple) or len(parts) != 2 or parts[0] == parts[1]:
        raise InputError(f"{role} has {move!r}. Write a move between two states as 'well -> ill'.")
    return level_label(parts[0]), level_label(parts[1])


@dataclass(frozen=True, eq=False)
class Moves:
    """Each row's state at its start and at its end, in the whole table. A missing one is -1.

    A row that ends alive in an unknown state has the target ``len(states.names)``.
    """

    states: StateSpace
    origins: Ints
    targets: Ints

    @classmethod
    def of(cls, table: pd.DataFrame, to: Node, options: Any, listed: Any) -> Self:
        """Read the states, and the moves that are ``listed``: by default, all that some row shows."""
        if not isinstance(options.state, str):
            raise InputError(f"state must be the name of a column, not {type(options.state).__name__}.")
        column(table, options.state, "state")
        scope = Scope(table, options.context)
        first, last = (as_factor(scope.variable(node)).compact() for node in (name_node(options.state), to))
        found = dict(zip(first.labels, first.levels.tolist(), strict=True))
        found |= {
            k: v for k, v in zip(last.labels, last.levels.tolist(), strict=True) if k not in (*found, ALIVE)
        }
        pairs = None if listed is None else _listed_moves(listed, found)
        found |= {label: label for pair in pairs or () for label in pair if label not in found}
        labels, k = list(found), len(found)
        if k > MAX_INTERVIEW_STATES.most:
            raise InputError(
                f"There are {k:,} states, {few(labels)}, past the limit of {MAX_INTERVIEW_STATES.most}. "
                f"Check that state= and {to.text} hold the same few labels, or merge states."
            )
        origins, targets = (
            np.array([*map([*labels, ALIVE].index, factor.labels), -1])[factor.codes]
            for factor in (first, last)
        )
        if pairs is None:
            known = (origins >= 0) & (targets >= 0) & (targets < k) & (origins != targets)
            graph = Graph(k, *np.divmod(np.unique(origins[known] * k + targets[known]), k))
        else:
            graph = Graph(k, *np.array([[labels.index(label) for label in pair] for pair in pairs]).T)
        if not len(graph.origins):
            raise InputError(f"No row changes its state: {to.text} always equals {options.state!r}.")
        absorbing, exact = ~np.isin(np.arange(k), graph.origins), np.zeros(k, dtype=bool)
        for state in as_list(options.exact):
            exact[_position(state, labels, "exact")] = True
        if (left := np.flatnonzero(exact & ~absorbing)).size:
            raise InputError(
                f"exact has {labels[left[0]]!r}, which people move out of. Only a state that no one leaves, "
                "such as death, can be dated. If every move is dated, use MultiStateCox."
            )
        named = np.array([bool(_DEATH.search(label)) for label in labels])
        dead = absorbing & (exact | named | ~np.isin(np.arange(k), origins))
        return cls(StateSpace(list(found.values()), graph, ~dead, exact), origins, targets)

    def no_death(self) -> str:
        """Return an end that is no death, for ``Surv()`` to take as its censoring."""
        ends = np.unique(self.targets[self.targets >= 0])
        alive = ends[np.append(self.states.living, True)[ends]]
        if not len(alive):
            raise InputError("No row ends in a living state. Add the rows of those who survive.")
        return [*self.states.labels, ALIVE][alive[-1]]

    def deaths(self, table: pd.DataFrame, dropout: Any) -> tuple[str, ...]:
        """Return the states that are learnt of with no interview.

        A final state such as "retired" is not one. It shows in people who go on answering.
        """
        states, found = self.states, []
        for code in np.flatnonzero(~states.living):
            label = states.labels[code]
            if (
                states.exact[code]
                or _DEATH.search(label)
                or not _answer_on(table[self.targets == code], dropout)
            ):
                found.append(label)
        return tuple(found)


def _answer_on(rows: pd.DataFrame, dropout: Any) -> bool:
    """Say whether some of these people answer a later wave, or this one if it is the last."""
    if dropout is None:
        return False
    source = dropout_state(dropout).table
    (id, wave), table = source.keys, source.follow_up
    if id not in rows or wave not in rows:
        return False
    latest = np.full(len(table.ids) + 1, -1)
    latest[table.person[~table.lost]] = table.wave[~table.lost]
    own = table.order.labels.get_indexer(key_index(rows[wave].dropna()))
    answered = latest[table.ids.get_indexer(key_index(rows[id][rows[wave].notna()]))]
    return bool(np.sum(answered >= np.minimum(own + 1, len(table.by_wave) - 1)) > len(own) / 2)


def _listed_moves(listed: Any, seen: Mapping[str, Any]) -> list[tuple[str, str]]:
    pairs = [read_move(move, "moves") for move in as_list(listed)]
    if not pairs or len(set(pairs)) < len(pairs):
        raise InputError(
            f"moves must list each move once, as in ['well -> ill', 'ill -> well'], not {listed!r}."
        )
    for label in (label for pair in pairs for label in pair):
        _position(label, list(seen), "moves")
    return pairs


@dataclass(frozen=True, eq=False)
class MoveRows:
    """The rows of a fit. ``dated`` marks those that end on the very date of a death."""

    states: StateSpace
    start: Floats
    stop: Floats
    origins: Ints
    targets: Ints
    dated: Bools
    people: Ints

    @classmethod
    def of(cls, moves: Moves, table: pd.DataFrame, used: Ints, start: Floats, stop: Floats, id: Any) -> Self:
        """Take the rows that are ``used``, and refuse those that cannot be."""
        states, origins, targets = moves.states, moves.origins[used], moves.targets[used]
        people = np.arange(len(used)) if id is None else pd.factorize(column(table, id, "id").iloc[used])[0]
        for what, codes in (("state", origins), ("id", people)):
            if (codes < 0).any():
                raise InputError(
                    f"The {what} is missing in {at_rows(used[codes < 0])}. Fill it in, or leave them out."
                )
        dated = _dated(states, origins, targets, table, used)
        rows = cls(states, start, stop, origins, targets, dated, people)
        if (impossible := ~rows.possible(states.graph)).any():
            labels, first = [*states.labels, ALIVE], impossible.argmax()
            raise InputError(
                f"The moves allow no way from {labels[origins[first]]!r} to {labels[targets[first]]!r}, so "
                f"{at_rows(used[impossible])} cannot happen. Add a move to moves=, or correct these rows."
            )
        return rows

    @property
    def ends(self) -> Bools:
        """Rows by states: where each row may have ended."""
        return np.vstack([np.eye(len(self.states.names), dtype=bool), self.states.living])[self.targets]

    def possible(self, graph: Graph) -> Bools:
        reaches = np.column_stack([graph.reaches, graph.reaches[:, self.states.living].any(axis=1)])
        return reaches[self.origins, self.targets]

    def check_histories(self, used: Ints) -> None:
        """Refuse a person's rows if they overlap, or disagree where they join."""
        order = np.lexsort((self.stop, self.people))
        same = np.diff(self.people[order]) == 0
        earlier, later = order[:-1][same], order[1:][same]
        if (overlap := self.start[later] < self.stop[earlier]).any():
            raise InputError(
                f"Rows of one id overlap in {at_rows(np.sort(used[later[overlap]]))}. A person's rows must "
                "follow one another on one clock. Drop any copies, or make the rows with SurveyPanel.moves."
            )
        arrived, k = self.targets[earlier], len(self.states.names)
        joined = (self.start[later] == self.stop[earlier]) | ~np.append(self.states.living, True)[arrived]
        if (jumps := joined & (arrived < k) & (arrived != self.origins[later])).any():
            left, found = (
                self.states.names[codes[jumps.argmax()]] for codes in (arrived, self.origins[later])
            )
            raise InputError(
                "The state is not the one in which the row before ended, in "
                f"{at_rows(np.sort(used[later[jumps]]))}: the first has {found!r} after {left!r}. state= is "
                "the state at a row's start, and the last argument of Surv() is the state at its end."
            )

    def table(self, weights: Floats) -> Floats:
        """Total the weights by the state at the start and at the end. The last column is for ``alive``."""
        k = len(self.states.names)
        return sum_by(self.origins * (k + 1) + self.targets, weights, k * (k + 1)).reshape(k, k + 1)


def _dated(states: StateSpace, origins: Ints, targets: Ints, table: pd.DataFrame, used: Ints) -> Bools:
    exact = np.append(states.exact, False)[targets] & (origins != targets)
    if "death_dated" not in table:
        return exact
    dated = table["death_dated"].iloc[used].astype("boolean").to_numpy(dtype=bool, na_value=False)
    if exact.any() and not dated.any():
        warn(
            "exact= says that deaths are dated, but death_dated is false in every row, so they are taken as "
            "known only between waves. Give moves() a death_time=, or leave out exact=."
        )
    if (ignored := dated & ~exact).any():
        warn(
            f"{count(ignored.sum(), 'row')} end on the date of a death, but are taken to end at a later "
            f"interview, which overstates mortality. Pass exact={states.names[targets[ignored][0]]!r}."
        )
    return exact & dated


def question_survivors(moves: Moves, table: pd.DataFrame, used: Ints, id: Any) -> None:
    """Warn, in a fit with no dropout weights, if deaths are kept while the lost who survive are not.

    ``SurveyPanel.moves`` notes the share of people who were lost. Without that, the waves must tell.
    """
    lost, alive = table.attrs.get("share_lost"), np.append(moves.states.living, [True, True])[moves.targets]
    if alive.all() or id is None or (lost is not None and lost <= _FEW_LOST):
        return
    people = pd.factorize(column(table, id, "id"))[0]
    waves = pd.factorize(table["wave"], sort=True)[0] if "wave" in table else np.zeros(len(table))
    traced = alive & ((moves.targets == len(moves.states.names)) | (waves < 0))
    if lost is None or traced[used].sum() > lost * len(np.unique(people[used])) / 4:
        # Look for people whose last row shows a living state before the last wave.
        ended = ~alive | traced | (waves == waves[alive].max())
        lost = 1 - len(np.unique(people[ended])) / (people.max() + 1)
    if lost > _FEW_LOST:
        warn(
            f"The rows keep the deaths, but {lost:.0%} of people were lost, are not known to have died, and "
            "stop at their last interview. That overstates mortality. Pass dropout= to fit, or if every "
            "death is known up to some time, give that to moves() as traced_until=, and keep its rows to "
            "'alive'. An agency's weights for each wave also serve, if a death has that of the wave before."
        )
