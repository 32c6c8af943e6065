"""What Kaplan-Meier and cumulative incidence share: groups, hazards, risk tables and plots."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, count, few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, VarianceWarning
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._estimator import Estimator, Variance
from ipcsurv.models.base._long_tables import as_index, check_table_size, crossed, keyed
from ipcsurv.models.curves._numbers_at_risk import risk_counts
from ipcsurv.models.curves._statistics import CumulativeHazard, FittedCurves, Hazard, Survival
from ipcsurv.numerics._confidence import CONF_TYPES
from ipcsurv.numerics._product_limit import product_limit
from ipcsurv.numerics._risk_sets import risk_sets
from ipcsurv.numerics._sums import sum_by
from ipcsurv.report._plot_curves import Curve, add_risk_table, plot_curves
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.variance._contract import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY_GROUPS = 50


class Curves(Estimator):
    """The base of the product-limit estimators."""

    def __init__(
        self,
        formula: str,
        *,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: float | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.conf_type = conf_type

    def _check_options(self) -> None:
        super()._check_options()
        check_option("conf_type", self.conf_type, CONF_TYPES)

    def _fit(self, frame: ModelFrame) -> None:
        self._response = response = self._one_response(frame)
        if frame.offset is not None:
            raise FormulaError(f"{type(self).__name__} has no use for offset(). Remove it, or use CoxPH.")
        is_event = response.status > 0
        self.n_events_ = self._count(is_event)
        if not self.n_events_:
            warn(
                f"There are no events in {response.label}: all {count(self.n_, 'row')} used are censored, so "
                "the curve is flat and its errors are zero. Check the coding of the event, and any subset."
            )
        self._groups = groups = frame.groups()
        # With no events there may be no causes to name, and the tables keep their columns.
        self._cause_labels = list(response.causes) or ["any"] * ("multistate" in self._frame_options())
        risk = risk_sets(response.start, response.stop, is_event, groups.codes, groups.n)
        causes = response.status[risk.event_rows] - 1 if self._cause_labels else None
        estimate = product_limit(risk, self._sample.weights, causes, len(self._cause_labels))
        self._curves = FittedCurves(estimate, self._sample.weights, groups.codes, causes)
        self._strata = frame.strata
        self._question_groups()
        self._question_units()

    def _question_groups(self) -> None:
        estimate, groups = self._curves.estimate, self._groups
        if groups.n / (1 if self._strata is None else self._strata.n) > max(
            _MANY_GROUPS, len(groups.codes) / 10
        ):
            warn(
                f"The formula gives {groups.n:,} curves, one for each value of {few(groups.parts)}. "
                "Group a continuous variable with cut(), or use CoxPH."
            )
        early = np.unique(estimate.risk.stratum[estimate.survival_before == 0])
        if len(early):
            warn(
                "Survival falls to zero before the last event in "
                f"{few([groups.labels[g] for g in early])}, because "
                "everyone at risk left before later entrants arrived. Condition on a later time: keep the "
                "rows that stop after it with subset=, and raise earlier starts to it with pmax()."
            )

    def _question_units(self) -> None:
        """A group's influence values sum to zero, so a group inside one PSU or cluster has no variance."""
        sample, groups = self._sample, self._groups
        units = sample.clusters
        if isinstance(sample.design, SurveyDesign):
            units = sample.design._stages[-1].units[sample.persons]
        if units is None or self._engine.name in ("model", "none"):
            return
        home = np.zeros(groups.n, dtype=units.dtype)
        home[groups.codes] = units
        spread = np.bincount(groups.codes, home[groups.codes] != units, groups.n) > 0
        alone = np.flatnonzero(~spread & (np.diff(self._curves.estimate.risk.bounds) > 1))
        if len(alone):
            warn(
                f"All the rows of {few([groups.labels[g] for g in alone])} lie in one PSU or cluster, so the "
                "standard errors there are zero and mean nothing. Merge groups, or use variance='model'.",
                VarianceWarning,
            )

    def survival(
        self, times: Any = None, left: bool = False, *, extend: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return P(T > t) for each group, with standard errors and intervals.

        Parameters
        ----------
        times : float or list, optional
            By default, each group's own event times.
        left : bool
            Give P(T >= t) instead.
        extend : bool
            Carry the last value on past a group's follow-up, where it is otherwise missing unless zero.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        return self._report(*self._statistic(Survival, times, extend, left), self._fitted.conf_type, variance)

    def cumulative_hazard(
        self, times: Any = None, *, extend: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the Nelson-Aalen cumulative hazard, with log-scale intervals. See :meth:`survival`."""
        return self._report(*self._statistic(CumulativeHazard, times, extend), "positive", variance)

    def hazard(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the discrete hazard P(T = t | T >= t) at each event time, with logit-scale intervals."""
        return self._report(*self._statistic(Hazard, None), "logit", variance)

    def risk_table(self, times: Any = None, *, weighted: bool = False) -> pd.DataFrame:
        """Count those at risk at each time, and the events since the time before.

        By default the times are each group's event times, and the counts are of rows, not of weights.
        At the very start of follow-up, those who enter then count as at risk.
        """
        self._check_fitted()
        sample, risk = self._sample, self._curves.estimate.risk
        counts = np.ones(len(sample.weights)) if sample.freq_weights is None else sample.freq_weights
        weights = sample.weights * sample._scale if weighted else counts
        if times is None:
            slots, at = risk.own_times()
            groups, at_risk, events = (
                risk.stratum[slots],
                risk.at_risk(weights)[slots],
                risk.at_events(weights)[slots],
            )
            eventless = np.isinf(risk.times[slots])
            ends = self._response.stop == risk.last_time[self._groups.codes]
            at_risk[eventless] = sum_by(self._groups.codes, weights * ends, self._groups.n)[groups[eventless]]
        else:
            points, response = check_points("times", times), self._response
            groups, at = crossed(self._groups.n, points)
            at_risk, events = risk_counts(
                response.start, response.stop, risk.event_rows, weights, self._groups.codes, points
            )
        kind = float if weighted else int
        return keyed(
            self._groups.keys, groups, time=at, n_risk=at_risk.astype(kind), n_event=events.astype(kind)
        )

    def _statistic(
        self, kind: Any, times: Any, extend: bool = False, left: bool = False
    ) -> tuple[Statistic, pd.DataFrame]:
        """Return a statistic over groups, causes and times, and the keys of its entries."""
        self._check_fitted()
        estimate = self._curves.estimate
        risk = estimate.risk
        if times is None:
            slots, at = risk.own_times()
            groups, slots = risk.stratum[slots], slots - (left & np.isfinite(risk.times[slots]))
        else:
            groups, at = crossed(self._groups.n, check_points("times", times))
            slots = risk.locate(groups, at, left)
        known = extend | risk.followed(groups, at) | (estimate.survival[slots] == 0)
        if kind is Survival or not self._cause_labels:
            return kind(self._curves, slots, known), keyed(self._groups.keys, groups, time=at)
        check_table_size(len(slots) * len(self._cause_labels))
        causes, entries = crossed(len(self._cause_labels), np.arange(len(slots)))
        order = np.argsort(groups[entries], kind="stable")
        causes, entries = causes[order], entries[order]
        labels = pd.Series(self._cause_labels).to_numpy()[causes]
        keys = keyed(self._groups.keys, groups[entries], cause=labels, time=at[entries])
        return kind(self._curves, slots[entries], known[entries], causes), keys

    def _report(
        self, statistic: Statistic, keys: pd.DataFrame, scale: str, variance: Variance | None
    ) -> pd.DataFrame:
        return self._table(keys, statistic.estimate, self._std_errors(statistic, variance), scale)

    def _typical_times(self) -> Floats:
        """Return the quartiles of the event times, or the end of follow-up if there are none."""
        rows, counts = self._curves.estimate.risk.event_rows, self._sample.freq_weights
        if not len(rows):
            return self._curves.estimate.risk.last_time.min(keepdims=True)
        times, position = np.unique(self._response.stop[rows], return_inverse=True)
        passed = np.cumsum(np.bincount(position, None if counts is None else counts[rows]))
        return np.unique(times[np.searchsorted(passed, passed[-1] * np.array([0.25, 0.5, 0.75]))])

    def _headline_of(self, kind: Any) -> tuple[Statistic, pd.Index]:
        statistic, keys = self._statistic(kind, self._typical_times())
        return statistic, as_index(keys)

    def _group_sizes(self) -> pd.DataFrame:
        counts, codes = self._sample.freq_weights, self._groups.codes
        counts = np.ones(len(codes)) if counts is None else counts
        sizes = [
            sum_by(codes, c, self._groups.n).astype(int)
            for c in (counts, counts * (self._response.status > 0))
        ]
        return keyed(self._groups.keys, np.arange(self._groups.n), n=sizes[0], events=sizes[1])

    def _plotted(self, kind: Any, conf_int: bool, variance: Variance | None) -> pd.DataFrame:
        return self._report(
            *self._statistic(kind, None), self._fitted.conf_type, variance if conf_int else False
        )

    def _lines(
        self, table: pd.DataFrame, origin: float, label: Any, causes: Sequence[Any] = ()
    ) -> list[Curve]:
        """Cut a table of all event times into lines that span the follow-up."""
        risk, lines = self._curves.estimate.risk, []
        values = table[["time", "estimate", "conf_low", "conf_high"]].to_numpy()
        series = self._cause_labels if causes else [None]
        sizes = np.repeat(np.maximum(np.diff(risk.bounds) - 1, 1), len(series))
        for position, part in enumerate(np.split(values, np.cumsum(sizes)[:-1])):
            group, cause = position // len(series), series[position % len(series)]
            if causes and cause not in causes:
                continue
            names = [] if label is None else [str(label)]
            names += [self._groups.labels[group]] * bool(self._groups.parts)
            names += [str(cause)] * (len(causes) > 1)
            ends = [0.0, origin, origin, origin], [risk.last_time[group], *part[-1, 1:]]
            lines.append(Curve(": ".join(names), *np.vstack([ends[0], part, ends[1]]).T))
        return lines

    def _draw(
        self, lines: list[Curve], ax: "Axes | None", ylabel: str, conf_int: bool, risk_table: Any, label: Any
    ) -> "Axes":
        check_option("risk_table", risk_table, (False, True, "raw", "weighted"))
        n = self._groups.n
        extra_lines = n + 1 if risk_table else 0
        ax = plot_curves(lines, ax, ylabel=ylabel, bands=conf_int, extra_lines=extra_lines, blocks=n)
        if risk_table:
            weighted = risk_table == "weighted"
            add_risk_table(
                ax,
                self._groups.labels if self._groups.parts else [""],
                # The table counts when it is drawn, by which time this estimator may have been fitted again.
                partial(copy(self)._numbers_at_risk, weighted=weighted),
                "At risk" + " (weighted)" * weighted + ("" if label is None else f": {label}"),
                [line.get_color() for line in ax.lines[-n:]] if len(lines) == n else ["black"] * n,
            )
        return ax

    def _numbers_at_risk(self, times: Floats, weighted: bool) -> Floats:
        return self.risk_table(times, weighted=weighted)["n_risk"].to_numpy().reshape(self._groups.n, -1)
