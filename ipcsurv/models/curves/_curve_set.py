"""What a product-limit fit learns, and the statistics that its reports are made of."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_points, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.formula import Grouping, Response
from ipcsurv.inference import check_table_size, crossed, keyed
from ipcsurv.models.curves._statistics import FittedCurves, HazardAt
from ipcsurv.numerics import RiskSets
from ipcsurv.variance import Statistic

_MANY_GROUPS = 50


@dataclass(frozen=True)
class Points:
    """Pairs of a group and a time, with the slot of each, and whether its group was followed so far."""

    groups: Ints
    times: Floats
    slots: Ints
    followed: Bools

    @classmethod
    def of(cls, risk: RiskSets, times: Any, left: bool = False) -> "Points":
        """Cross the groups with ``times``, or without them take each group's own event times."""
        if times is None:
            slots, at = risk.own_times()
            groups, slots = risk.stratum[slots], slots - (left & np.isfinite(risk.times[slots]))
        else:
            groups, at = crossed(len(risk.last_time), check_points("times", times))
            slots = risk.locate(groups, at, left)
        return cls(groups, at, slots, risk.followed(groups, at))

    def by_series(self, n: int) -> tuple[Ints, "Points"]:
        """Repeat each group's points for ``n`` series, such as causes, and number the series."""
        check_table_size(len(self.slots) * n)
        series, entries = crossed(n, np.arange(len(self.slots)))
        order = np.argsort(self.groups[entries], kind="stable")
        return series[order], Points(*(values[entries[order]] for values in vars(self).values()))


@dataclass(frozen=True)
class CurveSet:
    """A curve for each group. ``causes`` is empty if there is one kind of event."""

    response: Response
    groups: Grouping
    strata: Grouping | None
    causes: list[Any]
    fitted: FittedCurves
    rows: Ints  # the positions in the data of the rows used

    @property
    def risk(self) -> RiskSets:
        return self.fitted.estimate.risk

    def statistic(
        self, kind: Any, times: Any, extend: bool = False, left: bool = False
    ) -> tuple[Statistic, pd.DataFrame]:
        """Return a statistic over groups, causes and times, and the keys of its entries."""
        points, causes, columns = Points.of(self.risk, times, left), None, {}
        if kind.by_cause and self.causes:
            causes, points = points.by_series(len(self.causes))
            columns["cause"] = pd.Series(self.causes).to_numpy()[causes]
        known = extend | points.followed | (self.fitted.estimate.survival[points.slots] == 0)
        keys = keyed(self.groups.keys, points.groups, **columns, time=points.times)
        if kind is HazardAt:
            moved = self.risk.locate(points.groups, points.times, left=True) != points.slots
            return HazardAt(self.fitted, points.slots, points.followed, causes, event_times=moved), keys
        return kind(self.fitted, points.slots, known, causes), keys

    def question(self) -> None:
        """Warn of curves that are unlikely to be what was meant."""
        question_groups(self.groups, self.strata)
        early = np.unique(self.risk.stratum[self.fitted.estimate.survival_before == 0])
        if len(early):
            warn(
                "Survival falls to zero before the last event in "
                f"{few([self.groups.labels[g] for g in early])}, because "
                "everyone at risk left before later entrants arrived. Condition on a later time: keep the "
                "rows that stop after it with subset=, and raise earlier starts to it with pmax()."
            )


def question_groups(groups: Grouping, strata: Grouping | None) -> None:
    """Warn if the groups look like the values of a continuous variable."""
    if groups.n / (1 if strata is None else strata.n) > max(_MANY_GROUPS, len(groups.codes) / 10):
        warn(
            f"The formula gives {groups.n:,} curves, one for each value of {few(groups.parts)}. "
            "Group a continuous variable with cut(), or use CoxPH."
        )


def typical_times(risk: RiskSets, counts: Floats | None) -> Floats:
    """Return the quartiles of the event times, or the end of follow-up if there are none."""
    if not len(risk.event_rows):
        return risk.last_time.min(keepdims=True)
    times, position = np.unique(risk.times[risk.event_slots], return_inverse=True)
    passed = np.cumsum(np.bincount(position, None if counts is None else counts[risk.event_rows]))
    return np.unique(times[np.searchsorted(passed, passed[-1] * np.array([0.25, 0.5, 0.75]))])


def warn_past_follow_up(risk: RiskSets, groups: Grouping, short: Ints) -> None:
    """Warn that the area under the curves of the groups ``short`` runs past their follow-up."""
    if len(short):
        warn(
            f"tau lies past the end of follow-up in {few([groups.labels[g] for g in np.unique(short)])}, "
            "so the last value of the curve is carried on. "
            f"Choose a tau of at most {risk.last_time[short].min():.13g}."
        )
