"""What Kaplan-Meier and cumulative incidence share: groups, hazards, risk tables and pseudo-values."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance, as_index, keyed
from ipcsurv.models.curves._contrasts import Comparison
from ipcsurv.models.curves._curve_set import CurveSet, Points, typical_times
from ipcsurv.models.curves._estimate import Recipe
from ipcsurv.models.curves._figure import Lines
from ipcsurv.models.curves._plot_errors import plot_errors_by_engine
from ipcsurv.models.curves._pseudo import covariance_table, pseudo_table
from ipcsurv.models.curves._risk_table import Counts
from ipcsurv.models.curves._smoothed_hazard import warn_if_between_events
from ipcsurv.models.curves._statistics import CumulativeHazard, FittedCurves, Hazard, HazardAt, Survival
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.numerics import CONF_TYPES, RiskSets, risk_sets
from ipcsurv.report import labelled
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curves(DurationEstimator):
    """The base of the product-limit estimators."""

    #: The statistic that ``vcov``, the plots and ``compare_variance`` are about.
    _main: Any

    def __init__(
        self,
        formula: str,
        *,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.conf_type = conf_type

    def _check_options(self) -> None:
        super()._check_options()
        check_option("conf_type", self.conf_type, CONF_TYPES)

    def _fit(self, frame: ModelFrame) -> None:
        response, weights = self._one_response(frame), self._sample.weights
        if frame.offset is not None:
            raise FormulaError(f"{type(self).__name__} has no use for offset(). Remove it, or use CoxPH.")
        self._count_events(response.status > 0, response, required=False)
        groups = frame.groups()
        risk = risk_sets(response.start, response.stop, response.status > 0, groups.codes, groups.n)
        recipe, causes = self._recipe(risk, frame)
        fitted = FittedCurves(recipe, recipe.estimate(weights), weights, groups.codes)
        self._curve_set = CurveSet(response, groups, frame.strata, causes, fitted, frame.rows)
        self._curve_set.question()

    @abstractmethod
    def _recipe(self, risk: RiskSets, frame: ModelFrame) -> tuple[Recipe, list[Any]]:
        """Return how to estimate, and the names of any causes."""

    @property
    def _curves(self) -> CurveSet:
        self._check_fitted()
        return self._curve_set

    def survival(
        self,
        times: Any = None,
        left: bool = False,
        *,
        extend: bool = False,
        contrast: str | None = None,
        reference: Any = None,
        band: str = "pointwise",
        variance: Variance | None = None,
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
        contrast : {"difference", "ratio"}, optional
            Set each curve against the reference group's, in the same one of any ``strata()``, and add a
            ``p_value`` for each time. By default the times are then the event times of all the groups.
        reference : optional
            That group's level, or a tuple with a level of each variable. By default, the first group.
        band : {"pointwise", "simultaneous"}
            Whether each interval holds on its own, or all of a curve's hold at once.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        curves = self._curves
        if comparison := Comparison.of(curves.groups, curves.strata, contrast, reference):
            return self._contrasts(comparison, Survival, times, (extend, left), band, variance)
        return self._report(curves.statistic(Survival, times, extend, left), None, variance, band, trend=-1)

    def _contrasts(
        self,
        comparison: Comparison,
        kind: Any,
        times: Any,
        options: tuple[bool, ...],
        band: str,
        variance: Variance | None,
    ) -> pd.DataFrame:
        curves = self._curves
        times = np.unique(curves.risk.own_times()[1]) if times is None else times
        statistic, keys = curves.statistic(kind, times, *options)
        inner = keys.iloc[: len(keys) // curves.groups.n, len(curves.groups.parts) :]
        return comparison.table(self._state, statistic, dict(inner.items()), variance, band)

    def cumulative_hazard(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the Nelson-Aalen cumulative hazard, with log-scale intervals. See :meth:`survival`."""
        return self._report(
            self._curves.statistic(CumulativeHazard, times, extend), "positive", variance, band, trend=1
        )

    def hazard(
        self, times: Any = None, *, band: str = "pointwise", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the discrete hazard P(T = t | T >= t), by default at each event time, with logit limits."""
        if times is not None:
            warn_if_between_events(self._curves.risk, self._counts().cases, check_points("times", times))
        entries = self._curves.statistic(Hazard if times is None else HazardAt, times)
        return self._report(entries, "logit", variance, band)

    def vcov(self, times: Any = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the covariance matrix of the curves at ``times``, within and between groups and causes."""
        return covariance_table(self._state, *self._curves.statistic(self._main, times), variance)

    def pseudo_values(self, times: Any, *, type: str | None = None, id: Any = None) -> pd.DataFrame:
        """Return each spell's pseudo-values: outcomes with no censoring, whose mean is the estimate.

        They come from the infinitesimal jackknife, as R's do, and each is for the spell's own group.

        Parameters
        ----------
        times : float or list
            The times. Past a group's follow-up, the values are missing.
        type : {"survival", "cumulative_hazard", "rmst", "incidence"}, optional
            The report that they stand for, by default the curve that is plotted.
        id : array, optional
            For (start, stop] rows, a value for each row of the data that names its spell. By default,
            the person, else the ``cluster()``.

        Returns
        -------
        DataFrame
            The report's keys and ``pseudo``, under the index that the spell's first row has in the data. A
            weighted fit adds that row's ``weight``, which a regression on the values should use.
        """
        curves = self._curves
        statistic, keys = self._pseudo_statistic(type, [] if times is None else times)
        return pseudo_table(
            self._state, statistic, keys, curves.response, curves.groups.codes, curves.rows, id
        )

    @abstractmethod
    def _pseudo_statistic(self, type: str | None, times: Any) -> tuple[Statistic, pd.DataFrame]: ...

    def risk_table(self, times: Any = None, *, weighted: bool = False, detail: bool = False) -> pd.DataFrame:
        """Count the rows at risk at each time, and the events since the time before.

        Parameters
        ----------
        times : float or list, optional
            By default, each group's event times. At the very start, those who enter then count as at risk.
        weighted : bool
            Total the rows' weights instead.
        detail : bool
            Add the events of each cause, ``n_censored``, and, if people have several rows, ``n_people`` at
            risk, who are never weighted. A row that another of the same person or ``cluster()`` takes up is
            not a censoring.
        """
        points = Points.of(self._curves.risk, times)
        columns = self._counts().columns(points.groups, points.times, weighted, detail)
        return keyed(self._curves.groups.keys, points.groups, time=points.times, **columns)

    @labelled
    def plot_std_errors(
        self, ax: "Axes | None" = None, *, engines: Any = None, times: Any = None, label: str | None = None
    ) -> "Axes":
        """Plot the curves' standard errors against time, with dashes for each engine, and return the axes.

        ``engines`` is as in :meth:`compare_variance`, but by default leaves out those that refit.
        """
        statistic, keys = self._curves.statistic(self._main, times)
        return plot_errors_by_engine(self._state, statistic, keys, engines, ax, label)

    def _report(
        self,
        entries: tuple[Statistic, pd.DataFrame],
        scale: str | None,
        variance: Variance | None,
        band: str = "pointwise",
        trend: int = 0,
    ) -> pd.DataFrame:
        statistic, keys = entries
        return self._estimates(
            keys, statistic, scale or self._fitted.conf_type, variance, band=band, trend=trend
        )

    def _counts(self) -> Counts:
        return Counts.of(self._curves.response, self._curves.groups.codes, self._sample)

    def _lines(self, **options: Any) -> Lines:
        return Lines(self._curves.risk, self._curves.groups, self._curves.causes, **options)

    def _typical_times(self) -> Any:
        return typical_times(self._curves.risk, self._sample.freq_weights)

    def _headline(self, times: Any = None) -> tuple[Statistic, pd.Index]:
        statistic, keys = self._curves.statistic(
            self._main, self._typical_times() if times is None else times
        )
        return statistic, as_index(keys)
