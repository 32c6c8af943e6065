"""The Aalen-Johansen estimator of the share in each state."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._help import shared_help
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import (
    DegreesOfFreedom,
    Inputs,
    Needs,
    Prepared,
    Variance,
    analysis_table,
    as_index,
)
from ipcsurv.models.curves import (
    Counts,
    Lines,
    covariance_table,
    plot_errors_by_engine,
    pseudo_table,
    question_groups,
    typical_times,
)
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.models.multistate._aalen_johansen import AalenJohansen
from ipcsurv.models.multistate._occupancies import Occupancies, count_moves, describe_moves
from ipcsurv.models.multistate._plot_stack import plot_stack
from ipcsurv.models.multistate._states import read_states
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.report import Summary, labelled
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class MultiState(DurationEstimator):
    """The share of people in each state over time, with returns: the weighted Aalen-Johansen estimate.

    Parameters
    ----------
    formula : str
        ``Surv(start, stop, event)``, by ``1`` or by grouping variables. The event is the state moved to at
        the end of the row.
    id : str, optional
        The column that names the person. Each person's rows are checked to make one history, and without a
        design, a dropout model or ``cluster()``, people are the independent units.
    state : str, optional
        The column of the state that a row is in. By default everyone starts in ``"(s0)"``, and an ``id``
        stays where its last move led.
    censored : optional
        The value of the event that means no move. By default 0, or a factor's first level.
    initial : state or dict, optional
        The state to start from, or shares by state. By default, those of the rows at risk at the first move.
        Any other start assumes that moves depend only on the present state.
    conf_type, variance, conf_level, df, context

    Attributes
    ----------
    states_ : list
        The states, in the order of the tables.
    n_, n_events_, df_, warnings_

    Examples
    --------
    >>> rows = {
    ...     "id": [1, 1, 1, 2, 3, 3], "start": [0, 2, 5, 0, 0, 4], "stop": [2, 5, 9, 9, 4, 9],
    ...     "now": ["work", "idle", "work", "work", "idle", "work"],
    ...     "to": ["idle", "work", "none", "none", "work", "none"],
    ... }
    >>> model = MultiState("Surv(start, stop, to) ~ 1", id="id", state="now", censored="none")
    >>> model.fit(rows).occupancy(3)[["state", "time", "estimate"]].round(3)
      state  time  estimate
    0  idle   3.0     0.667
    1  work   3.0     0.333
    """

    _title = "Multi-state estimate"

    def __init__(
        self,
        formula: str,
        *,
        id: Any = None,
        state: str | None = None,
        censored: Any = None,
        initial: Any = None,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.id = id
        self.state = state
        self.censored = censored
        self.initial = initial
        self.conf_type = conf_type

    def _check_options(self) -> None:
        super()._check_options()
        check_option("conf_type", self.conf_type, CONF_TYPES)

    @property
    def _needs(self) -> Needs:
        return Needs(rows="histories", id=self.id)

    def _frame_options(self) -> dict[str, Any]:
        return {"multistate": True, "censored": self.censored}

    @contextmanager
    def _fitting(self, data: Any, y: Any, inputs: Inputs) -> Iterator[Prepared]:
        with super()._fitting(data, y, inputs) as prepared:
            self._one_response(prepared.frame)
            table = analysis_table(data, y, inputs.design)
            self._row_states = read_states(table, prepared.frame, prepared.sample, self._fitted)
            yield prepared

    def _fit(self, frame: ModelFrame) -> None:
        (response,), groups, states = frame.responses, frame.groups(), self._row_states
        if frame.offset is not None:
            raise FormulaError("MultiState has no use for offset(). Remove it, or use MultiStateCox.")
        self._count_events(response.status > 0, response, required=False)
        question_groups(groups, frame.strata)
        histories = states.histories(response, groups.codes, groups.n)
        estimate = AalenJohansen(histories, self._sample.weights, states.shares(self.initial))
        self._occupancies = Occupancies(response, groups, states, estimate, frame.rows)
        self._occupancies.question(self._sample.freq_weights)
        self.states_ = list(states.names)

    @property
    def _paths(self) -> Occupancies:
        self._check_fitted()
        return self._occupancies

    def occupancy(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the share of each group in each ``state``. See :meth:`KaplanMeier.survival`."""
        statistic, keys = self._paths.shares(times, extend)
        return self._estimates(keys, statistic, self._fitted.conf_type, variance, band=band)

    def time_in_state(self, tau: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the mean time spent in each state, from the first row's start to each time ``tau``."""
        statistic, keys = self._paths.areas(tau)
        return self._estimates(keys, statistic, "linear", variance)

    def cumulative_hazard(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the Nelson-Aalen cumulative hazard of each move, by ``from_state`` and ``to_state``."""
        statistic, keys = self._paths.hazards(times, extend)
        return self._estimates(keys, statistic, "positive", variance, band=band, trend=1)

    def transitions(self, *, weighted: bool = False) -> pd.DataFrame:
        """Count each move, and the time spent in its ``from_state``. ``weighted`` totals the weights."""
        paths = self._paths
        return count_moves(paths.estimate.histories, paths.states, paths.groups.keys, self._sample, weighted)

    def risk_table(self, times: Any = None, *, weighted: bool = False) -> pd.DataFrame:
        """Count the rows in each state at each time, and the moves out of it since the time before."""
        return self._paths.risk_table(self._sample, times, weighted)

    def vcov(self, times: Any = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the covariance matrix of :meth:`occupancy`, within and between groups and states."""
        return covariance_table(self._state, *self._paths.shares(times), variance)

    def pseudo_values(self, times: Any, *, type: str = "occupancy", id: Any = None) -> pd.DataFrame:
        """Return each person's pseudo-values of ``"occupancy"`` or ``"time_in_state"``.

        See :meth:`KaplanMeier.pseudo_values`.
        """
        check_option("type", type, ("occupancy", "time_in_state"))
        paths, times = self._paths, [] if times is None else times
        entries = paths.shares(times) if type == "occupancy" else paths.areas(times)
        return pseudo_table(self._state, *entries, paths.response, paths.groups.codes, paths.rows, id)

    def summary(self, times: Any = None, *, variance: Variance | None = None) -> Summary:
        """Return the occupancies at ``times``, by default the quartiles of the times of the moves."""
        if variance is not None:
            return self._under(variance).summary(times)
        table = self.occupancy(self._typical_times() if times is None else times)
        given, since = self._fitted.initial, self._paths.estimate.histories.since
        start = "the states of those at risk at the first move" if given is None else str(given)
        facts = {
            "Moves": describe_moves(self.transitions()),
            "Start": start + f", from time {since:.13g}" * bool(since),
            "Interval scale": self._fitted.conf_type,
        }
        return self._summary(
            table,
            facts,
            lambda: self._headline(times),
            shown=table.rename(columns=self._headings("occupancy")),
        )

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        state: Any = None,
        stacked: bool = False,
        conf_int: bool = True,
        band: str = "pointwise",
        risk_table: Any = False,
        label: str | None = None,
        labels: Any = None,
        colors: Any = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the share in every state, or in ``state``, which may be a list, and return the axes.

        ``stacked=True`` piles the shares of one group up as areas. The other options are those of
        :meth:`CumulativeIncidence.plot`.
        """
        paths, errors = self._paths, variance if conf_int and not stacked else False
        names, risk = paths.states.names, paths.estimate.histories.risk
        shown = paths.states.chosen(state)
        lines = Lines(risk, paths.groups, names, shown, label, labels, colors, paths.estimate.histories.since)
        tables = Counts.of(paths.response, paths.groups.codes, self._sample).beneath(risk_table)
        origins = self.occupancy(-np.inf, variance=errors)[["estimate", "conf_low", "conf_high"]].to_numpy()
        curves = lines.cut(self.occupancy(band=band, variance=errors), origins)
        if stacked:
            return plot_stack(lines, curves, ax, tables)
        ylabel = f"Share in {shown[0]}" if len(shown) == 1 else "Share in state"
        return lines.draw(curves, ax, tables, ylabel=ylabel, bands=conf_int)

    @labelled
    def plot_std_errors(
        self, ax: "Axes | None" = None, *, engines: Any = None, times: Any = None, label: str | None = None
    ) -> "Axes":
        """Plot the occupancies' standard errors against time. See :meth:`KaplanMeier.plot_std_errors`."""
        return plot_errors_by_engine(self._state, *self._paths.shares(times), engines, ax, label)

    def _typical_times(self) -> Any:
        return typical_times(self._paths.estimate.histories.risk, self._sample.freq_weights)

    def _headline(self, times: Any = None) -> tuple[Statistic, pd.Index]:
        statistic, keys = self._paths.shares(self._typical_times() if times is None else times)
        return statistic, as_index(keys)
