"""Reading the state that each row is in, and checking that a person's rows make one history."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size, few, suggest
from ipcsurv._limits import MAX_STATE_STEPS, MAX_STATES
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import (
    ModelFrame,
    Response,
    Scope,
    as_factor,
    level_label,
    model_frame,
    name_node,
    parse_formula,
    take,
)
from ipcsurv.inference import cluster_by
from ipcsurv.models.multistate._aalen_johansen import Histories
from ipcsurv.tables import column, find_level
from ipcsurv.variance import Sample

FIRST_STATE = "(s0)"
_ONE_CLOCK = "If the rows are episodes that were split at the interviews, split them with origin='entry'."
_OWN_CLOCKS = (
    "For a MultiStateCox in which time starts again with each stay, leave out id=, give state=, and add "
    "cluster() or a design."
)


@dataclass(frozen=True)
class States:
    """The states in the data's own values, and each row's origin and target, which is -1 if it has none.

    ``own_clocks`` says that time seems to start again after a move.
    """

    names: list[Any]
    origins: Ints
    targets: Ints
    own_clocks: bool = False

    def question_clocks(self) -> None:
        """Warn, before shares in the states are given, if the rows are not on one clock."""
        if self.own_clocks:
            warn(
                "Time seems to start again with each stay, but the shares in the states need one clock for a "
                f"person's whole history, as in Surv(begin, end, event). They are wrong otherwise. "
                f"{_ONE_CLOCK}"
            )

    def histories(self, response: Response, groups: Ints, n_groups: int) -> Histories:
        k = len(self.names)
        found = Histories(response.start, response.stop, self.origins, self.targets, groups, n_groups, k)
        remedy = "Round the times, or merge states."
        check_size(
            "The table of times by pairs of states", len(found.risk.times) * k * k, MAX_STATE_STEPS, remedy
        )
        return found

    def values(self, codes: Ints) -> np.ndarray:
        return pd.Series(self.names).to_numpy()[codes]

    def position(self, state: Any, role: str) -> int:
        labels = [level_label(name) for name in self.names]
        state = find_level(state, self.names)
        if np.ndim(state) or level_label(state) not in labels:
            raise InputError(
                f"{role} has {state!r}, which is not a state. They are "
                f"{few(self.names)}.{suggest(state, labels)}"
            )
        return labels.index(level_label(state))

    def chosen(self, state: Any) -> list[Any]:
        """Read a plot's ``state``: one, a list, or by default all."""
        listed = self.names if state is None else state if isinstance(state, list | tuple) else [state]
        return [self.names[self.position(each, "state")] for each in listed]

    def shares(self, initial: Any, role: str = "initial") -> Floats | None:
        """Read ``initial``: a state, or shares by state or in their order."""
        if initial is None:
            return None
        given = initial if isinstance(initial, Mapping | pd.Series) else None
        if given is None and np.ndim(initial):
            if len(initial) != len(self.names):
                raise InputError(
                    f"initial needs a share for each of the states {few(self.names)}, or a dict."
                )
            given = dict(zip(self.names, initial, strict=True))
        shares = np.zeros(len(self.names))
        for state, share in [(initial, 1.0)] if given is None else given.items():
            shares[self.position(state, role)] += share
        if not (shares >= 0).all() or abs(shares.sum() - 1) > 1e-6:
            raise InputError(
                f"The shares in initial must be positive and sum to one, but they are {few(shares)}."
            )
        return shares / shares.sum()


def read_states(table: pd.DataFrame, frame: ModelFrame, sample: Sample, options: Any) -> States:
    """Read the estimator's ``state`` and ``id``. People become the clusters if nothing else names them."""
    (response,), rows = frame.responses, frame.rows
    people = None if options.id is None else _people(table, options.id, rows)
    if options.state is not None:
        names, origins = state_column(table, options.state, rows)
    elif people is not None:
        names, origins = _carried_states(table, frame, people, options)
    else:
        names, origins = [FIRST_STATE], np.zeros(len(rows), dtype=np.intp)
    labels = [level_label(name) for name in names]
    names += [cause for cause in response.causes if level_label(cause) not in labels]
    if len(names) > MAX_STATES.most:
        raise InputError(
            f"There are {len(names):,} states, {few(names)}, past the limit of {MAX_STATES.most}. Check that "
            "state= and the event hold the same few labels, or merge states."
        )
    labels = [level_label(name) for name in names]
    places = np.array([-1, *(labels.index(level_label(cause)) for cause in response.causes)])
    states = States(names, origins, places[response.status])
    _question_labels(labels)
    if people is not None:
        _check_histories(states, response, people[rows], rows, options.id)
        cluster_by(people[rows], sample)
    elif options.state is None and response.start is not None:
        _question_returns(response, sample)
    elif np.isin(states.targets[states.targets != origins], origins).any():
        return replace(states, own_clocks=_restarts(response, sample))
    return states


def origins_of_all(table: pd.DataFrame, left: str, options: Any) -> tuple[list[str], Ints]:
    """Return the states' labels and each row's, or -1, before any row is left out for its covariates."""
    origins = np.full(len(table), -1)
    if options.state is not None:
        rows = np.flatnonzero(column(table, options.state, "state").notna())
        names, origins[rows] = state_column(table, options.state, rows)
    elif options.id is not None:
        settings = {"context": options.context, "censored": options.censored, "multistate": True}
        frame = model_frame(f"{left} ~ 1", table, **settings)
        people = pd.factorize(column(table, options.id, "id"))[0]
        names, origins[frame.rows] = _carried_states(table, frame, people, options)
    else:
        names = []
    return [level_label(name) for name in names], origins


def state_column(table: pd.DataFrame, name: Any, rows: Ints) -> tuple[list[Any], Ints]:
    """Return the states that some rows are in, and each row's place among them."""
    if not isinstance(name, str):
        raise InputError(f"state must be the name of a column, not {type(name).__name__}.")
    column(table, name, "state")
    factor = take(as_factor(Scope(table, None).value(name_node(name))), rows)
    if (missing := factor.codes < 0).any():
        raise InputError(
            f"The state {name!r} is missing in {at_rows(rows[missing])}. Fill it in, or leave out these rows."
        )
    factor = factor.compact()
    return factor.levels.tolist(), factor.codes.astype(np.intp)


def _people(table: pd.DataFrame, id: Any, rows: Ints) -> Ints:
    people = pd.factorize(column(table, id, "id"))[0]
    if (missing := people[rows] < 0).any():
        raise InputError(f"The id is missing in {at_rows(rows[missing])}. Fill in these values.")
    return people


def _in_order(response: Response, people: Ints) -> tuple[Ints, Ints]:
    """Return the pairs of a person's successive rows."""
    same = people[1:] == people[:-1]
    tidy = (people[1:] >= people[:-1]).all() and (response.stop[1:] >= response.stop[:-1])[same].all()
    order = np.arange(len(people)) if tidy else np.lexsort((response.stop, people))
    same = np.diff(people[order]) == 0
    return order[:-1][same], order[1:][same]


def _carried_states(
    table: pd.DataFrame, frame: ModelFrame, people: Ints, options: Any
) -> tuple[list[Any], Ints]:
    """Put each row in the state of its person's latest move, which may be in a row that is not used."""
    whole = frame
    if len(frame.rows) < len(table):
        left: Any = parse_formula(options.formula)[0]
        keep = np.isin(people, people[frame.rows])
        settings = {"context": options.context, "censored": options.censored, "multistate": True}
        whole = model_frame(f"{left.text} ~ 1", table, keep=keep, **settings)
    (response,) = whole.responses
    order = np.lexsort((response.stop, people[whole.rows]))
    opens = np.diff(people[whole.rows][order], prepend=-1) != 0
    arrivals = np.where(opens, 0, np.roll(response.status[order], 1))
    latest = np.maximum.accumulate(np.where(opens | (arrivals > 0), np.arange(len(order)), 0))
    origins = np.zeros(len(table), dtype=np.intp)
    origins[whole.rows[order]] = arrivals[latest]
    return [FIRST_STATE, *response.causes], origins[frame.rows]


def _check_histories(states: States, response: Response, people: Ints, rows: Ints, id: Any) -> None:
    earlier, later = _in_order(response, people)
    start = np.full(len(later), -np.inf) if response.start is None else response.start[later]
    if (overlap := start < response.stop[earlier]).any():
        raise InputError(
            f"Rows of one id overlap in {at_rows(np.sort(rows[later[overlap]]))}. A person's rows must "
            f"follow one another on one clock, as Surv(start, stop, event). "
            f"{_ONE_CLOCK} {_OWN_CLOCKS}"
        )
    arrived = np.where(states.targets[earlier] < 0, states.origins[earlier], states.targets[earlier])
    if (jumps := (start == response.stop[earlier]) & (states.origins[later] != arrived)).any():
        left, found = (states.names[codes[jumps.argmax()]] for codes in (arrived, states.origins[later]))
        raise InputError(
            f"The state is not the one that the row before left the person in, in "
            f"{at_rows(np.sort(rows[later[jumps]]))}: the first has {found!r} after {left!r}. state= is the "
            "state during a row, and the event is the state moved to at its end, in the same labels. Check "
            "both, and that censored= is not the label of a state."
        )


def _restarts(response: Response, sample: Sample) -> bool:
    """Say whether no row starts late, or the rows of one of the design's people overlap."""
    if response.start is None or not np.ptp(response.start):
        return True
    earlier, later = _in_order(response, sample.persons)
    return bool((response.start[later] < response.stop[earlier]).any())


def _question_labels(labels: list[str]) -> None:
    plain = pd.Series(labels).str.strip().str.casefold()
    if (twins := plain.duplicated(keep=False)).any():
        warn(
            f"The states {few([label for label, twin in zip(labels, twins, strict=True) if twin])} "
            "differ only in spaces or case, and are taken as different. Give state= and the event the same "
            "labels."
        )


def _question_returns(response: Response, sample: Sample) -> None:
    """Warn if people go on after a move, when nothing says which state they are then in."""
    start, stop, status = np.asarray(response.start), response.stop, response.status
    if sample._rows_are_persons:
        # Nothing says whose the rows are, so look for a state whose arrivals are nearly all taken up.
        times, places = np.unique(np.concatenate([start, stop]), return_inverse=True)
        stops = [np.bincount(places[len(stop) :], status == k, len(times)) for k in range(status.max() + 1)]
        fresh = np.maximum(np.bincount(places[: len(stop)], minlength=len(times)) - stops[0], 0)
        go_on = any(np.minimum(own, fresh).sum() >= max(0.8 * own.sum(), 5) for own in stops[1:])
    else:
        earlier, later = _in_order(response, sample.persons)
        go_on = bool(((status[earlier] > 0) & (start[later] == stop[earlier])).any())
    if go_on:
        warn(
            "People seem to go on after a move, but with neither state= nor id= every row is taken to be in "
            f"{FIRST_STATE}. Name the person with id=, and the state that a row is in with state=."
        )
