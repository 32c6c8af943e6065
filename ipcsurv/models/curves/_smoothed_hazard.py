"""The hazard rate, from the steps of the cumulative hazard and Epanechnikov's kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_number, check_option, check_size, few
from ipcsurv._limits import MAX_TIME_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.inference import keyed
from ipcsurv.models.curves._curve_set import CurveSet, Points
from ipcsurv.models.curves._hazard_functions import DiscreteHazards, HazardFunction
from ipcsurv.models.curves._statistics import FittedCurves
from ipcsurv.numerics import RiskSets, divide, rows_by, sum_by

_GRID_POINTS = 101
_FEW_AT_RISK = 10
_MAX_PERIODS = 10_000
# The normal reference rule for the half-width of Epanechnikov's kernel.
_NORMAL_RULE = 2.34


def period_of(risk: RiskSets, cases: Floats) -> float:
    """Return the length of the periods in which the events were recorded, or zero if they were not."""
    times = np.unique(risk.times[risk.event_slots])
    if not 1 < len(times) < cases[risk.event_rows].sum():
        return 0.0
    period = float(np.diff(times).min())
    multiples = (times - times[0]) / period
    whole = multiples[-1] <= _MAX_PERIODS and np.abs(multiples - np.rint(multiples)).max() < 0.01
    return period if whole else 0.0


def warn_if_between_events(risk: RiskSets, cases: Floats, times: Floats) -> None:
    """Warn of times at which no event could have been recorded, so that the discrete hazard says nothing."""
    events, period = np.unique(risk.times[risk.event_slots]), period_of(risk, cases)
    if not len(events):
        return
    times = times[times <= risk.last_time.max()]
    steps = (times - events[0]) / (period or np.nan)
    after, before = (events.searchsorted(times * (1 + side * 1e-12), "right") for side in (1, -1))
    if len(
        between := times[(after == before) & (times != events[0]) & ~(np.abs(steps - np.rint(steps)) < 0.01)]
    ):
        warn(
            f"No event falls at exactly {few(between)}, so the chance of ending then is zero. For a rate, "
            "use KaplanMeier's hazard(times, bandwidth='auto')."
        )


def _moment(order: int, u: Any) -> Any:
    """Integrate u ** order times the kernel, from zero."""
    u = np.clip(u, -1.0, 1.0)
    return 0.75 * u ** (order + 1) * (1 / (order + 1) - u * u / (order + 3))


@dataclass(frozen=True)
class Kernel:
    """A kernel of half-width ``bandwidth``. Each event is spread over any ``period`` around its time."""

    bandwidth: float
    period: float

    def weights(self, offsets: Floats, low: float, high: float) -> tuple[Floats, Floats]:
        """Return the locally constant weights of some events, and what a local slope adds to them.

        All are times from the point of estimation, and follow-up runs from ``low`` to ``high``.
        """
        u, half = offsets / self.bandwidth, self.period / (2 * self.bandwidth)
        if half:
            flat, sloped = ((_moment(k, u + half) - _moment(k, u - half)) / self.period for k in (0, 1))
        else:
            flat = 0.75 * np.maximum(1 - u * u, 0.0) / self.bandwidth
            sloped = u * flat
        a0, a1, a2 = (_moment(k, high / self.bandwidth) - _moment(k, low / self.bandwidth) for k in range(3))
        if not a1:
            return flat / a0, 0 * flat
        return flat / a0, (a2 * flat - a1 * sloped) / (a0 * a2 - a1 * a1) - flat / a0


class SmoothedHazard(HazardFunction):
    """The locally constant estimate c, times exp(l / c - 1) for the locally linear estimate l.

    The two are equal but within a bandwidth of an end of follow-up. There the product has the small bias of
    the second, and like the first is never negative.
    """

    def __init__(self, curves: FittedCurves, at: Points, kernel: Kernel, spans: Floats) -> None:
        own = curves.estimate
        self._curves, self._groups = curves, at.groups
        self._hazards = DiscreteHazards([own.risk], curves.weights, own.at_risk, own.hazards[0])
        low, high = spans[:, at.groups] - at.times
        shared = np.minimum(high, kernel.bandwidth) - np.maximum(low, -kernel.bandwidth)
        known = at.followed & (low <= kernel.period / 2 * (1 + 1e-9)) & (shared > 1e-6 * kernel.bandwidth)
        self._flat, self._tilt = _kernel_rows(own.risk, at, kernel, (low, high), known)
        self.estimate = np.where(known, self._value(own.steps[0]), np.nan)

    def _value(self, steps: Floats) -> Floats:
        flat = self._flat @ steps
        return flat * np.exp(divide(self._tilt @ steps, flat))

    def reestimate(self, weights: Floats) -> Floats:
        curves = self._curves
        present = sum_by(curves.groups, weights, len(curves.recipe.risk.last_time)) > 0
        return np.where(
            present[self._groups], self._value(curves.recipe.estimate(weights).steps[0]), np.nan
        ).T

    def _slopes(self) -> Any:
        own = self._curves.estimate
        ratio = divide(self._tilt @ own.steps[0], self._flat @ own.steps[0])[:, None]
        slopes = self._flat.multiply((1 - ratio) * np.exp(ratio)) + self._tilt.multiply(np.exp(ratio))
        return slopes.multiply(own.step_slope).tocsr()

    def _slot_variances(self) -> Floats:
        """Events are binomial, so that the variance is right for whole periods too."""
        own = self._hazards
        return divide(own.values * (1 - own.values), own.at_risk)


def _kernel_rows(
    risk: RiskSets, at: Points, kernel: Kernel, ends: tuple[Floats, Floats], known: Bools
) -> list[Any]:
    """Return both kinds of weights, as sparse arrays of points by slots."""
    reach = kernel.bandwidth + kernel.period / 2
    first, last = (risk.locate(at.groups, at.times + side * reach) + 1 for side in (-1, 1))
    starts = np.append(0, np.cumsum((last - first) * known))
    remedy = "Ask for fewer times or a smaller bandwidth, or round the durations."
    check_size("The event times in all the kernel's windows", starts[-1], MAX_TIME_CELLS, remedy)
    slots, values = np.empty(starts[-1], dtype=np.intp), np.empty((2, starts[-1]))
    for j in np.flatnonzero(known):
        own = slice(starts[j], starts[j + 1])
        slots[own] = np.arange(first[j], last[j])
        values[:, own] = kernel.weights(risk.times[slots[own]] - at.times[j], ends[0][j], ends[1][j])
    return [sparse.csr_array((part, slots, starts), (len(known), len(risk.times))) for part in values]


def smoothed_hazard(
    curves: CurveSet, cases: Floats, times: Any, bandwidth: float | str
) -> tuple[SmoothedHazard, pd.DataFrame]:
    """Return the statistic and its keys, which include a bandwidth that was chosen by rule."""
    risk, response, period = curves.risk, curves.response, period_of(curves.risk, cases)
    members: list[Ints] = list(rows_by(curves.groups.codes, curves.groups.n))
    entries = np.array([0.0 if response.start is None else response.start[rows].min() for rows in members])
    chosen = {}
    if isinstance(bandwidth, str):
        check_option("bandwidth", bandwidth, ["auto"])
        bandwidth = chosen["bandwidth"] = max(_normal_rule(risk, cases), 2 * period)
    kernel = Kernel(check_number("bandwidth", bandwidth), period)
    if times is None:
        ends = [_thinning(response.stop[rows], cases[rows]) for rows in members]
        groups = np.repeat(np.arange(len(members)), _GRID_POINTS)
        grid = np.linspace(entries, ends, _GRID_POINTS).T.ravel()
        at = Points(groups, grid, risk.locate(groups, grid), risk.followed(groups, grid))
    else:
        at = Points.of(risk, times)
    # The first period is the one after entry, unless some durations are recorded as zero.
    firsts = (
        np.minimum(entries + period, risk.times[risk.event_slots].min(initial=np.inf)) if period else entries
    )
    spans = np.array([np.maximum(firsts, entries) - period / 2, risk.last_time + period / 2])
    keys = keyed(curves.groups.keys, at.groups, **chosen, time=at.times)
    return SmoothedHazard(curves.fitted, at, kernel, spans), keys


def _normal_rule(risk: RiskSets, cases: Floats) -> float:
    times, counts = risk.times[risk.event_slots], cases[risk.event_rows]
    if len(np.unique(times)) < 2:
        return float(risk.last_time.max()) or 1.0
    spread = np.sqrt(np.cov(times, aweights=counts, ddof=0))
    return float(f"{_NORMAL_RULE * spread * (counts.sum() / len(risk.last_time)) ** -0.2:.2g}")


def _thinning(stop: Floats, cases: Floats) -> float:
    """Return the time that only a few cases outlast, or in a small group half of them."""
    order = np.argsort(-stop)
    return float(stop[order[np.searchsorted(np.cumsum(cases[order]), min(_FEW_AT_RISK, cases.sum() / 2))]])
