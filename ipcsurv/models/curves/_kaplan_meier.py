"""The Kaplan-Meier estimator."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, check_points, check_shares
from ipcsurv._help import shared_help
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance, crossed, keyed
from ipcsurv.models.curves._contrasts import Contrasts
from ipcsurv.models.curves._curve_set import Points, warn_past_follow_up
from ipcsurv.models.curves._curves import Curves
from ipcsurv.models.curves._estimate import Recipe, crossings
from ipcsurv.models.curves._figure import (
    VIEWS,
    in_view,
    log_time,
    mark_censorings,
    mark_medians,
    p_note,
    viewed,
    write_note,
)
from ipcsurv.models.curves._life_table import life_table
from ipcsurv.models.curves._logrank import logrank_test
from ipcsurv.models.curves._smoothed_hazard import smoothed_hazard
from ipcsurv.models.curves._statistics import CumulativeHazard, RestrictedMean, Survival
from ipcsurv.numerics import RiskSets, sum_by
from ipcsurv.report import Summary, carrying, labelled
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class KaplanMeier(Curves):
    """The weighted product-limit estimate of survival, by group, like R's ``survfit`` and ``svykm``.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by ``1`` or by grouping variables.
    conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
        The scale of the intervals for survival.
    method : {"product-limit", "exponential"}
        ``"exponential"`` takes survival from the cumulative hazard, as R's ``stype=2`` does.
    ties : {"breslow", "efron"}
        With ``"efron"``, tied events enter the cumulative hazard one by one: Fleming and Harrington's
        correction, and R's ``ctype=2``.
    variance, conf_level, df, context

    Attributes
    ----------
    n_, n_events_ : int
        The rows and the events used.
    df_ : float
        The degrees of freedom used.
    warnings_ : list of str
        What the fit warned of.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 3, 5, 8, 9], "ended": [1, 1, 0, 1, 1, 0]}
    >>> KaplanMeier("Surv(weeks, ended) ~ 1").fit(spells).survival([3, 6]).round(3)
       time  estimate  std_error  conf_low  conf_high
    0   3.0     0.667      0.192     0.195      0.904
    1   6.0     0.444      0.222     0.066      0.785
    """

    _title = "Kaplan-Meier estimate"
    _main = Survival

    def __init__(
        self,
        formula: str,
        *,
        conf_type: str = "log-log",
        method: str = "product-limit",
        ties: str = "breslow",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            formula, conf_type=conf_type, variance=variance, conf_level=conf_level, df=df, context=context
        )
        self.method = method
        self.ties = ties

    def _check_options(self) -> None:
        super()._check_options()
        check_option("method", self.method, ("product-limit", "exponential"))
        check_option("ties", self.ties, ("breslow", "efron"))

    def _recipe(self, risk: RiskSets, frame: ModelFrame) -> tuple[Recipe, list[Any]]:
        counts = self._sample.freq_weights
        tied = None
        if self.ties == "efron":
            tied = risk.at_events(np.ones(len(risk.leave)) if counts is None else counts)
        return Recipe(risk, tied=tied, exponential=self.method == "exponential"), []

    def hazard(
        self,
        times: Any = None,
        *,
        bandwidth: float | str | None = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the discrete hazard P(T = t | T >= t), or with a ``bandwidth`` the smoothed hazard rate.

        Parameters
        ----------
        times : float or list, optional
            By default, each group's event times. For the rate, 101 times up to when ten rows are left.
        bandwidth : float or "auto", optional
            The half-width of Epanechnikov's kernel, in the unit of time. ``"auto"`` chooses one by the
            normal reference rule, and reports it in a column. The rate is corrected near the ends of
            follow-up, and is missing beyond them. Its limits make no allowance for the bias of smoothing.
        band, variance
            As in :meth:`survival`.
        """
        if bandwidth is None:
            return super().hazard(times, band=band, variance=variance)
        entries = smoothed_hazard(self._curves, self._counts().cases, times, bandwidth)
        return self._report(entries, "positive", variance, band)

    def life_table(
        self,
        cuts: Any,
        *,
        type: str = "survival",
        right: bool = True,
        weighted: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the actuarial life table. Those who enter or are censored within an interval count as half.

        Parameters
        ----------
        cuts : list of float
            The ends of the intervals. The first interval starts at zero.
        type : {"survival", "probability", "hazard"}
            What to estimate: survival to the end of the interval, the chance of the event within it for those
            who reach it, or the hazard rate at its middle.
        right : bool
            Whether the intervals are (start, stop], so that someone censored at ``stop`` was seen throughout.
            ``False`` gives [start, stop), as in most textbooks.
        weighted : bool
            Total the rows' weights in the counts. The estimates always use the weights.
        band, variance
            As in :meth:`survival`.

        Returns
        -------
        DataFrame
            The groups, ``start`` and ``stop``; ``n_risk`` at the start, ``n_event``, ``n_censored`` and the
            actuarial number at risk, ``n_effective``; then the estimate with its error and limits.
        """
        options: dict[str, Any] = {"kind": type, "right": right, "weighted": weighted, "band": band}
        return life_table(self._curves, self._state, self._counts(), cuts, variance=variance, **options)

    def quantile(self, q: Any = (0.25, 0.5, 0.75), *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the times by which the shares ``q`` of durations have ended.

        The interval inverts the survival curve's band, and ``std_error`` is its width over twice the critical
        value (Woodruff 1952). A value is missing where the curve or the band never falls that far.
        """
        shares = check_shares(q)
        curves = self._curves
        statistic, keys = curves.statistic(Survival, None)
        errors = self._state.uncertainty(statistic, keys, variance)
        table = self._state.table(keys, statistic.estimate, errors, self._fitted.conf_type, trend=-1)
        times, owners = table["time"].to_numpy(), curves.risk.stratum[curves.risk.own_times()[0]]
        # As in R, a curve that has reached zero has no band.
        edges = (np.where(statistic.estimate == 0, np.nan, table[name]) for name in ("conf_low", "conf_high"))
        (estimate, places), (low, _), (high, _) = (
            crossings(times, curve, owners, 1 - shares, curves.risk.last_time)
            for curve in (statistic.estimate, *edges)
        )
        groups, at = crossed(curves.groups.n, shares)
        std_error = (high - low) / (2 * errors.critical[places])
        result = keyed(curves.groups.keys, groups, quantile=at)
        result = result.assign(estimate=estimate, std_error=std_error, conf_low=low, conf_high=high)
        state = self._state
        return state.recorded(result.assign(df=errors.df[places]) if state.effective else result, "inverted")

    def median(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each group's median duration. See :meth:`quantile`."""
        return self.quantile(0.5, variance=variance)

    def rmst(self, tau: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the restricted mean: the area under each curve from zero to each time ``tau``."""
        return self._report(self._restricted_means(tau), "linear", variance)

    def rmst_difference(self, tau: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each later group's restricted mean less the first group's.

        Groups that share PSUs or dropout models are not independent, and the errors allow for that.
        """
        means, keys = self._restricted_means(tau)
        if self._curves.groups.n < 2:
            raise InputError(
                "There is one curve, so nothing to compare. Put a grouping variable in the formula."
            )
        n = len(keys) // self._curves.groups.n
        differences = Contrasts(means, np.arange(n, len(keys)), np.arange(n, len(keys)) % n)
        return self._report((differences, keys.iloc[n:].reset_index(drop=True)), "linear", variance)

    def _restricted_means(self, tau: Any) -> tuple[Statistic, pd.DataFrame]:
        curves = self._curves
        at = Points.of(curves.risk, [check_number("tau", float(value)) for value in check_points("tau", tau)])
        beyond = ~at.followed & (curves.fitted.estimate.survival[at.slots] > 0)
        warn_past_follow_up(curves.risk, curves.groups, at.groups[beyond])
        return RestrictedMean(curves.fitted, at.slots, at.times), keyed(
            curves.groups.keys, at.groups, time=at.times
        )

    def _pseudo_statistic(self, type: str | None, times: Any) -> tuple[Statistic, pd.DataFrame]:
        check_option("type", type or "survival", ("survival", "cumulative_hazard", "rmst"))
        if type == "rmst":
            return self._restricted_means(times)
        return self._curves.statistic(CumulativeHazard if type == "cumulative_hazard" else Survival, times)

    def logrank(
        self,
        rho: float = 0,
        *,
        pairwise: bool = False,
        adjust: str = "holm",
        variance: Variance | None = None,
    ) -> Any:
        """Test that the groups share one survival curve, within any ``strata()``.

        Parameters
        ----------
        rho : float
            Each time has the weight S(t-) ** rho of Harrington and Fleming (1982). 0 gives the log-rank test,
            and 1 Peto and Peto's, which stresses early differences.
        pairwise : bool
            Test each pair of groups on its own rows, within the whole design.
        adjust : {"holm", "bonferroni", "BH"}
            How the pairs' p-values allow for their number. ``"BH"`` controls the false discovery rate.
        variance : str or engine, optional
            An engine other than the fit's. ``"model"`` gives R's ``survdiff``.

        Returns
        -------
        TestResult or DataFrame
            The test, or a table with a row for each pair and its ``p_adjusted``.
        """
        rho = check_number("rho", rho, -np.inf)
        return logrank_test(self._curves, self._state, rho, variance, str(adjust) if pairwise else None)

    def summary(self, times: Any = None, *, variance: Variance | None = None) -> Summary:
        """Return each group's size and median, or with ``times`` the curve and the numbers at risk."""
        if variance is not None:
            return self._under(variance).summary(times)
        groups, options = self._curves.groups, self._fitted
        facts = {"Interval scale": options.conf_type}
        if options.method == "exponential":
            facts["Curve"] = "exp(-cumulative hazard)" + ", corrected for ties" * (options.ties == "efron")
        if times is None:
            cases, ended = self._counts().cases, self._curves.response.status > 0
            n, events = (sum_by(groups.codes, c, groups.n).astype(int) for c in (cases, cases * ended))
            table = keyed(groups.keys, np.arange(groups.n), n=n, events=events)
            table = self._beside(table, self.median())
            # One person may have several start-stop rows.
            size = {} if self._curves.response.start is None else {"n": "rows"}
            shown = table.drop(columns="std_error").rename(columns=self._headings("median") | size)
        else:
            table = self._beside(self.risk_table(times), self.survival(times))
            shown = table.rename(columns=self._headings("survival"))
        return self._summary(table, facts, lambda: self._headline(times), shown=shown)

    def _beside(self, counts: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
        return carrying(counts.join(estimates[self._state.columns]), counts, estimates)

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        view: str = "survival",
        conf_int: bool = True,
        band: str = "pointwise",
        risk_table: Any = False,
        censor_marks: bool = False,
        median: bool = False,
        p_value: bool = False,
        label: str | None = None,
        labels: Any = None,
        colors: Any = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves with their bands, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        view : {"survival", "cumulative", "cumulative_hazard", "log-log"}
            ``"cumulative"`` is one less survival. ``"log-log"`` is log(-log S) against log time, on which
            proportional hazards are parallel.
        conf_int, band, variance
            Whether to draw the intervals of :meth:`survival`, and which.
        risk_table : bool, str or list of str
            Counts to write beneath: rows at risk (``True`` or ``"raw"``), ``"weighted"`` or ``"people"``;
            ``"events"`` or ``"censored"`` so far; or ``"full"`` for rows at risk, events and censorings.
        censor_marks : bool
            Tick each censoring, as :meth:`risk_table` counts them.
        median : bool
            Draw dashed lines to the medians.
        p_value : bool
            Write the p-value of :meth:`logrank`.
        label : str, optional
            A name for this fit, to tell it from others on the same axes.
        labels, colors : list or dict, optional
            Each group's name and colour: in order, or by its level. ``labels`` may also be those of a table,
            as in :meth:`Summary.to_frame`.
        """
        check_option("view", view, VIEWS)
        lines, counts = self._lines(label=label, labels=labels, colors=colors), self._counts()
        tables, errors = counts.beneath(risk_table), variance if conf_int else False
        note = p_note("Log-rank", self.logrank(variance=variance)) if p_value else None
        if view == "cumulative_hazard":
            curves = lines.cut(self.cumulative_hazard(band=band, variance=errors), 0.0)
        else:
            curves = [viewed(c, view) for c in lines.cut(self.survival(band=band, variance=errors), 1.0)]
        probability = view in ("survival", "cumulative")
        ax = lines.draw(curves, ax, tables, ylabel=VIEWS[view], bands=conf_int, probability=probability)
        if view == "log-log":
            log_time(ax)
        if censor_marks:
            mark_censorings(ax, curves, counts, len(curves))
        if median:
            mark_medians(ax, self.median(variance=False)["estimate"].to_numpy(), float(in_view(0.5, view)))
        if note:
            write_note(ax, note)
        return ax

    @labelled
    def plot_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        bandwidth: float | str = "auto",
        times: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        risk_table: Any = False,
        label: str | None = None,
        labels: Any = None,
        colors: Any = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the smoothed rate of :meth:`hazard`, and return the axes. The rest is as in :meth:`plot`."""
        lines = self._lines(label=label, labels=labels, colors=colors)
        tables = self._counts().beneath(risk_table)
        table = self.hazard(times, bandwidth=bandwidth, band=band, variance=variance if conf_int else False)
        options = {"ylabel": "Hazard rate", "bands": conf_int, "steps": False, "probability": False}
        ax = lines.draw(lines.smooth(table), ax, tables, **options)
        ax.set_ylim(0, None, auto=None)
        return ax
