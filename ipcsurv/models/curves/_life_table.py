"""The actuarial life table, in which those who enter or are censored in an interval count for half of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, check_points, check_size, few
from ipcsurv._limits import MAX_LIFE_TABLE
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.inference import FitState, Variance, crossed, keyed
from ipcsurv.models.curves._curve_set import CurveSet
from ipcsurv.models.curves._hazard_functions import DiscreteHazards, HazardFunction
from ipcsurv.models.curves._risk_table import Counts
from ipcsurv.numerics import RiskSets, divide, sum_by

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Intervals:
    """Risk sets whose slots are each group's intervals, after an empty one.

    ``entering`` holds the rows at risk as an interval opens. ``seen`` holds those at risk as it closes, with
    those who had the event in it. Their mean is the effective number at risk.
    """

    edges: Floats
    seen: RiskSets
    entering: RiskSets

    @classmethod
    def of(cls, curves: CurveSet, edges: Floats, right: bool) -> "Intervals":
        response, n = curves.response, len(edges) - 1
        opening, early, late = curves.groups.codes * (n + 1), edges * (1 - _ROUNDING), edges * (1 + _ROUNDING)

        def place(times: Floats) -> tuple[Ints, Ints]:
            """Return the interval that each time is in, and how many are over by then."""
            reached = np.searchsorted(early, times, side="right")
            return np.maximum(np.searchsorted(late, times) if right else reached, 1), np.maximum(
                reached - 1, 0
            )

        start = np.zeros(len(opening)) if response.start is None else response.start
        (entered, missed), (left, lasted) = place(start), place(response.stop)
        entered[start <= 0] = 0
        ended = (response.status > 0) & (left <= n)
        times = np.tile(np.append(-np.inf, edges[1:]), curves.groups.n)
        bounds = np.arange(curves.groups.n + 1)

        def risk(enter: Ints, leave: Ints) -> RiskSets:
            enter, leave = (opening + np.minimum(each, n) for each in (enter, leave))
            return RiskSets(
                times, bounds * (n + 1), enter, leave, np.flatnonzero(ended), curves.risk.last_time
            )

        return cls(edges, risk(missed, np.where(ended, left, lasted)), risk(entered, left))

    def effective(self, weights: Floats) -> Floats:
        return (self.seen.at_risk(weights) + self.entering.at_risk(weights)) / 2

    def hazards(self, weights: Floats) -> DiscreteHazards:
        # Whole numbers tell an empty interval from the rounding error of running sums.
        at_risk = self.effective(weights) * (self.effective(1.0 * (weights != 0)) > 0)
        chances = divide(self.seen.at_events(weights), at_risk)
        return DiscreteHazards(
            [self.seen, self.entering], weights, at_risk, np.where(chances > 1 - 1e-10, 1.0, chances)
        )


class LifeTable(HazardFunction):
    """One column of the table, for each group and interval."""

    def __init__(self, intervals: Intervals, weights: Floats, kind: str) -> None:
        self._intervals, self._kind, self._hazards = intervals, kind, intervals.hazards(weights)
        self.slots = np.flatnonzero(np.isfinite(intervals.seen.times))
        self._widths = np.resize(np.diff(intervals.edges), len(self.slots))
        self.estimate = self._value(self._hazards)
        over = (self.estimate == 0) & (kind == "survival")
        self.estimate[(self._hazards.at_risk[self.slots] == 0) & ~over] = np.nan

    def _value(self, hazards: DiscreteHazards) -> Floats:
        risk = self._intervals.seen
        if self._kind == "survival":
            present = risk.accumulate(hazards.at_risk) > 0
            return np.where(present, risk.accumulate(1 - hazards.values, np.multiply), np.nan)[self.slots].T
        chances = np.where(hazards.at_risk > 0, hazards.values, np.nan)[self.slots].T
        return chances if self._kind == "probability" else chances / (self._widths * (1 - chances / 2))

    def reestimate(self, weights: Floats) -> Floats:
        return self._value(self._intervals.hazards(weights))

    def _slopes(self) -> Any:
        chances, n = self._hazards.values[self.slots], len(self._intervals.edges) - 1
        rows = columns = np.arange(len(self.slots))
        if self._kind == "survival":
            rows, columns = ((rows[::n, None] + each).ravel() for each in np.tril_indices(n))
            slopes = -divide(np.nan_to_num(self.estimate)[rows], 1 - chances[columns])
        else:
            slopes = 1.0 * (chances < 1)
            if self._kind == "hazard":
                slopes /= self._widths * (1 - chances / 2) ** 2
        return sparse.csr_array(
            (slopes, (rows, self.slots[columns])), (len(self.slots), len(self._hazards.values))
        )

    def _slot_variances(self) -> Floats:
        return divide(self._hazards.values * (1 - self._hazards.values), self._hazards.at_risk)


def life_table(
    curves: CurveSet,
    state: FitState,
    counts: Counts,
    cuts: Any,
    *,
    kind: str,
    right: bool,
    weighted: bool,
    band: str,
    variance: Variance | None,
) -> pd.DataFrame:
    """Return the counts and one estimate for each group and interval."""
    scales = {"survival": state.options.conf_type, "probability": "logit", "hazard": "positive"}
    check_option("type", kind, scales)
    cuts = check_points("cuts", cuts)
    if not (np.isfinite(cuts).all() and cuts[0] >= 0 and cuts[-1] > 0 and (np.diff(cuts) > 0).all()):
        raise InputError(
            f"cuts must be finite times that increase from zero on, as in [12, 24, 36], not {few(cuts)}."
        )
    edges = np.union1d(0.0, cuts)
    size = curves.groups.n * (len(edges) - 1) ** 2
    check_size(
        "The life table's groups times its intervals squared", size, MAX_LIFE_TABLE, "Give fewer cuts."
    )
    intervals = Intervals.of(curves, edges, right)
    statistic, entering = LifeTable(intervals, state.sample.weights, kind), intervals.entering
    groups, places = crossed(curves.groups.n, np.arange(len(edges) - 1))
    ends = {"start": edges[places], "stop": edges[places + 1]}
    keys = keyed(curves.groups.keys, groups, **ends)
    errors = state.uncertainty(statistic, keys, variance, band=band, along=list(ends))
    sizes, stop = counts.weights if weighted else counts.cases, curves.response.stop
    within = stop <= edges[-1] * (1 + _ROUNDING) if right else stop < edges[-1] * (1 - _ROUNDING)
    totals = {
        "n_risk": entering.at_risk(sizes),
        "n_event": intervals.seen.at_events(sizes),
        "n_censored": sum_by(entering.leave, sizes * (counts.censored() & within), len(entering.times)),
    }
    columns = {name: total if weighted else total.astype(int) for name, total in totals.items()}
    columns["n_effective"] = intervals.effective(sizes)
    present = intervals.effective(counts.cases) > 0
    columns = {name: (total * present)[statistic.slots] for name, total in columns.items()}
    return state.table(
        keyed(curves.groups.keys, groups, **ends, **columns), statistic.estimate, errors, scales[kind]
    )
