"""What a multi-state fit learns, and the statistics and counts that its reports are made of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points, check_size, few
from ipcsurv._limits import MAX_TIME_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping, Response
from ipcsurv.inference import crossed, keyed
from ipcsurv.models.curves import Counts, CumulativeHazard, FittedCurves, Points, Recipe, warn_past_follow_up
from ipcsurv.models.multistate._aalen_johansen import AalenJohansen, Histories, areas
from ipcsurv.models.multistate._chain_influence import reading
from ipcsurv.models.multistate._states import States
from ipcsurv.models.multistate._statistics import PathReadings
from ipcsurv.numerics import sum_by
from ipcsurv.variance import Sample, Statistic

_MOVES_SHOWN = 12
_FEW_STARTERS = 30


@dataclass(frozen=True)
class Occupancies:
    """The shares in the states, for each group. ``rows`` are the positions in the data of the rows used."""

    response: Response
    groups: Grouping
    states: States
    estimate: AalenJohansen
    rows: Ints

    def question(self, cases: Floats | None) -> None:
        """Warn if the rows' clock, or the few rows at the start, cannot give the shares."""
        data = self.estimate.histories
        self.states.question_clocks()
        if self.estimate.start.given is not None or data.start is None or not np.ptp(data.origins):
            return
        cases = np.ones(len(data.stop)) if cases is None else cases
        starters = data.starting_weights(cases).sum(axis=1)
        most = np.maximum.reduceat(data.risk.at_risk(cases), data.risk.bounds[:-1])
        if len(thin := np.flatnonzero((starters < _FEW_STARTERS) & (starters < most / 10))):
            where = f" in {few([self.groups.labels[g] for g in thin])}" * bool(self.groups.parts)
            warn(
                f"The shares at the start rest on only {starters[thin].min():.0f} of the rows{where}, since "
                "most enter after the first move. Start at a later time: keep the rows that stop after it "
                "with subset=, and raise earlier starts to it with pmax(). Or give initial=."
            )

    def shares(self, times: Any, extend: bool = False) -> tuple[Statistic, pd.DataFrame]:
        states, at, keys = self._by_state(times)
        readings = reading(at.slots, states, self.estimate.path.shape)
        return PathReadings(self.estimate, readings, at.groups, extend | self._known(at)), keys

    def areas(self, tau: Any) -> tuple[Statistic, pd.DataFrame]:
        risk = self.estimate.histories.risk
        states, at, keys = self._by_state([check_number("tau", float(t)) for t in check_points("tau", tau)])
        if (since := self.estimate.histories.since) >= at.times.min():
            raise InputError(
                f"tau is a time on the rows' clock, which opens at {since:.13g}. Give a later tau."
            )
        size = np.diff(risk.bounds)[at.groups].sum()
        check_size("The table of times by areas", size, MAX_TIME_CELLS, "Ask for fewer values of tau.")
        warn_past_follow_up(risk, self.groups, at.groups[~self._known(at)])
        readings = areas(self.estimate.histories, at.groups, at.times, states)
        return PathReadings(self.estimate, readings, at.groups, np.ones(len(keys), dtype=bool)), keys

    def hazards(self, times: Any, extend: bool) -> tuple[Statistic, pd.DataFrame]:
        data, weights = self.estimate.histories, self.estimate.weights
        # With no moves, the table has the hazard of going nowhere.
        pairs = data.moves if len(data.moves) else np.zeros((1, 2), dtype=np.intp)
        moves, at = Points.of(data.risk, times).by_series(len(pairs))
        origins, targets = pairs[moves].T
        cells = at.groups * data.n_states + origins
        recipe = Recipe(data.by_state, data.targets[data.risk.event_rows], data.n_states)
        fitted = FittedCurves(recipe, recipe.estimate(weights), weights, data.cells)
        known = (extend | at.followed) & np.isfinite(data.by_state.last_time[cells])
        names = {"from_state": self.states.values(origins), "to_state": self.states.values(targets)}
        keys = keyed(self.groups.keys, at.groups, **names, time=at.times)
        return CumulativeHazard(fitted, data.by_state.locate(cells, at.times), known, targets), keys

    def risk_table(self, sample: Sample, times: Any, weighted: bool) -> pd.DataFrame:
        data, (states, at, keys) = self.estimate.histories, self._by_state(times)
        counts = Counts.of(self.response, data.cells, sample)
        return keys.assign(**counts.columns(at.groups * data.n_states + states, at.times, weighted, False))

    def _by_state(self, times: Any) -> tuple[Ints, Points, pd.DataFrame]:
        states, at = Points.of(self.estimate.histories.risk, times).by_series(len(self.states.names))
        return states, at, keyed(self.groups.keys, at.groups, state=self.states.values(states), time=at.times)

    def _known(self, at: Points) -> Bools:
        """Past follow-up the shares are known only if everyone has reached a state that no row is in."""
        occupied = np.bincount(self.states.origins, minlength=len(self.states.names)) > 0
        return at.followed | (self.estimate.path @ occupied == 0)[at.slots]


def count_moves(
    data: Histories, states: States, keys: pd.DataFrame, sample: Sample, weighted: bool
) -> pd.DataFrame:
    """Return the table of ``transitions()``."""
    cases = sample._cases
    weights = sample.weights * sample._scale if weighted else cases
    k = data.n_states
    rows = data.risk.event_rows
    groups, moves = crossed(data.n_groups, np.arange(len(data.moves)))
    origins, targets = data.moves[moves].T
    events = sum_by(data.cells[rows] * k + data.targets[rows], weights[rows], data.n_groups * k * k)
    spans = data.stop if data.start is None else data.stop - data.start
    return keyed(
        keys,
        groups,
        from_state=states.values(origins),
        to_state=states.values(targets),
        n_event=events[(groups * k + origins) * k + targets].astype(float if weighted else int),
        time_at_risk=sum_by(data.cells, weights * spans, data.n_groups * k)[groups * k + origins],
    )


def describe_moves(table: pd.DataFrame) -> str:
    """Write the counts of ``transitions()`` on one line of a summary."""
    totals = table.groupby(["from_state", "to_state"], sort=False)["n_event"].sum()
    words = [f"{origin} to {target}: {n:,}" for (origin, target), n in totals.items()]
    more = f"; and {len(words) - _MOVES_SHOWN} more" * (len(words) > _MOVES_SHOWN)
    return "; ".join(words[:_MOVES_SHOWN]) + more
