"""The distribution of a duration in a finite population, from a sample and an auxiliary variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, count, seed_sequence
from ipcsurv._types import Floats, Seed
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.models.base._estimator import RESULT_COLUMNS, Variance
from ipcsurv.models.base._long_tables import crossed, keyed
from ipcsurv.models.population._population_estimator import PopulationEstimator
from ipcsurv.models.population._prediction_error import Settings, wants_bootstrap
from ipcsurv.models.population._requests import (
    plot_times,
    read_points,
    read_shares,
    read_times,
    warn_if_no_median,
)
from ipcsurv.models.population._targets import (
    ConditionalDistribution,
    ConditionalMedian,
    Distribution,
    Quantiles,
)
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.report._summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATORS = {"model": "Model-based", "kaplan_meier": "Kaplan-Meier"}
_QUARTILES = np.array([0.25, 0.5, 0.75])


class ModelBasedCDF(PopulationEstimator):
    """The distribution function of a duration in a finite population, from a small censored sample.

    An auxiliary variable, known for the whole population, predicts the durations that were not sampled:
    each is a kernel estimate of its conditional median plus an error drawn from the residuals. The
    sampling must be ignorable, the errors must not depend on the variable, and censoring must be
    independent of both.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ x"``, with one variable: a number or a factor.
    bandwidth : "cv" or (float, float)
        ``(h_time, h_x)``, the triweight kernels' half-widths in the units of the time and of the variable,
        or ``"cv"`` to choose them by cross-validation. A factor has a curve for each level in place of a
        window, so its ``h_x`` may be ``None``.
    variance : {"auto", "bootstrap", False}
        Standard errors and intervals come from a bootstrap of populations and samples, which runs when a
        report needs it and never in ``fit``. With ``False``, here or in a report, they are missing.
    conf_level : float
        The level of the pointwise intervals.
    df : None
        The intervals are bootstrap percentiles, so degrees of freedom are refused.
    context : dict, optional
        Functions and constants for the formula.
    n_populations, n_samples : int
        How many populations the bootstrap draws, and how many samples from each.
    bootstrap_bandwidth : {"fitted", "range", "cv"}
        A bootstrap sample's bandwidths: the fit's, 30% of its own ranges, or cross-validated afresh.
    random_state : int, numpy.random.Generator or None
        The bootstrap's seed. All of a fit's reports rest on the same draws, for any ``n_jobs``.
    n_jobs : int or None
        The number of joblib workers, or -1 for every core.
    progress : bool or None
        Show a progress bar. ``None`` shows one when the work takes more than two seconds.

    Attributes
    ----------
    bandwidth_ : (float, float or None)
        The bandwidths used. ``h_x`` is ``None`` for a factor.
    cv_ : DataFrame or None
        The cross-validation ``criterion`` at each ``h_time`` and ``h_x`` that was tried.
    n_, n_events_, n_population_ : int
        The numbers of sampled units, of events, and of units in the population.
    warnings_ : list of str
        What ``fit`` warned of.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> sample = {"time": [2, 3, 5, 6, 9, 11], "event": [1, 1, 0, 1, 1, 1], "x": [1, 2, 3, 4, 6, 8]}
    >>> population = {"x": [1, 2, 3, 4, 5, 6, 6, 7, 7, 8, 8, 8]}
    >>> model = ip.ModelBasedCDF("Surv(time, event) ~ x", bandwidth=(2, 3))
    >>> model.fit(sample, population=population).cdf([4, 8], variance=False).estimate.round(3).tolist()
    [0.167, 0.361]
    """

    _title = "Model-based distribution of a finite population"

    def cdf(
        self, times: Any = None, *, estimator: str = "model", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Estimate the share of the population whose duration is at most each time.

        In a small sample the intervals cover too seldom in the tails, above all past the third quartile.

        Parameters
        ----------
        times : float or list of float, optional
            By default, the sample's event times.
        estimator : {"model", "kaplan_meier"}
            The model-based estimate, or Efron's Kaplan-Meier from the sample alone.
        variance : {"bootstrap", False}, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        settings = self._settings_for(variance)
        return self._one(Distribution(read_times(times, self._durations)), estimator, settings)

    def quantile(
        self, q: Any = (0.25, 0.5, 0.75), *, estimator: str = "model", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Estimate the first time at which the distribution reaches each ``q``.

        The options are those of :meth:`cdf`, and the table is keyed by ``quantile``. The interval inverts
        the distribution's, and its upper limit is missing where the sample does not reach that far.
        """
        settings = self._settings_for(variance)
        return self._one(Quantiles(read_shares(q, self._durations)), estimator, settings)

    def median(self, *, estimator: str = "model", variance: Variance | None = None) -> pd.DataFrame:
        """Estimate the population's median duration, as :meth:`quantile` does."""
        return self.quantile(0.5, estimator=estimator, variance=variance)

    def conditional_median(self, x: Any = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Estimate the median duration at values of the auxiliary variable.

        The intervals cover too seldom in a small sample, as do those of :meth:`conditional_cdf`.

        Parameters
        ----------
        x : list or DataFrame, optional
            Values of the formula's term (logarithms, for ``log(income)``), or a table from which to compute
            them. By default, every level, or 25 values across the sample's range.
        variance : {"bootstrap", False}, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            The variable, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        settings = self._settings_for(variance)
        points = read_points(x, self._durations, self._variable, default=25)
        known = ~np.isnan(points)
        warn_if_no_median(points[known], self._model, self._variable)
        results = self._bootstrap.table(ConditionalMedian(points[known]), settings)
        keys = keyed(self._variable.keys(points), np.arange(len(points)))
        return keys.join(results[list(RESULT_COLUMNS)].set_axis(np.flatnonzero(known)))

    def conditional_cdf(
        self,
        times: Any = None,
        x: Any = None,
        *,
        smooth: bool | float = False,
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Estimate the distribution of the duration at values of the auxiliary variable, as Beran did.

        Parameters
        ----------
        times : float or list of float, optional
            By default, the sample's event times.
        x : list or DataFrame, optional
            As in :meth:`conditional_median`. By default, every level, or 5 values across the sample's range.
        smooth : bool or float
            Spread each step over ``h_time`` on either side, or over the half-width given. Cross-validation
            picks ``h_time`` for the median, and it is often too wide for the rest of the curve.
        variance : {"bootstrap", False}, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            The variable, ``time``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        settings = self._settings_for(variance)
        points = read_points(x, self._durations, self._variable, default=5)
        times = read_times(times, self._durations)
        rows, repeated = crossed(len(points), times)
        known = ~np.isnan(points)
        width = None if isinstance(smooth, bool | np.bool_) else check_number("smooth", smooth)
        target = ConditionalDistribution(points[known], times, bool(smooth), width)
        results = self._bootstrap.table(target, settings)
        keys = keyed(self._variable.keys(points), rows, time=repeated)
        return keys.join(results[list(RESULT_COLUMNS)].set_axis(np.flatnonzero(known[rows])))

    def bootstrap(
        self,
        times: Any = None,
        *,
        q: Any = None,
        n_populations: int | None = None,
        n_samples: int | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate the bias and variance of the prediction error, for this estimator and for Kaplan-Meier.

        Parameters
        ----------
        times : float or list of float, optional
            Where to evaluate the distribution. By default, 30 times from the 1st to the 99th percentile
            of the sample's.
        q : float or list of float, optional
            Quantiles to evaluate instead.
        n_populations, n_samples, random_state, n_jobs, progress : optional
            By default, the estimator's. Giving them here changes no other report.

        Returns
        -------
        DataFrame
            ``estimator``, ``time`` or ``quantile``, ``estimate``, ``bias``, ``variance``, ``std_error``,
            ``conf_low`` and ``conf_high``. The intervals allow for the bias, and the estimates do not.
        """
        self._check_fitted()
        if times is not None and q is not None:
            raise InputError("Give times or q, not both. Two calls with one seed rest on the same draws.")
        sample = self._durations
        if times is None:
            first, last = np.quantile(sample.time, [0.01, 0.99])
            times = np.linspace(first, last, 30)
        target = Distribution(read_times(times, sample)) if q is None else Quantiles(read_shares(q, sample))
        given: dict[str, Any] = {
            "n_populations": n_populations,
            "n_samples": n_samples,
            "seed": None if random_state is None else seed_sequence(random_state),
            "n_jobs": n_jobs,
            "progress": progress,
        }
        return self._both(
            target, replace(self._settings, **{k: v for k, v in given.items() if v is not None})
        )

    def compare_variance(
        self,
        engines: Sequence[Variance] | Mapping[str, Variance] | None = None,
        *,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """Set this estimator's standard errors beside Kaplan-Meier's, at the estimated quartiles.

        Parameters
        ----------
        engines : list, optional
            The bootstrap is the only engine that suits this estimator, and any other is refused.
        random_state : int, optional
            The bootstrap's seed. By default, the estimator's.

        Returns
        -------
        DataFrame
            The distribution function in ``estimate``, its standard error in ``bootstrap``, and that of
            Kaplan-Meier, from the same draws, in ``kaplan_meier``.
        """
        self._check_fitted()
        choices = list(engines.values()) if isinstance(engines, Mapping) else engines or []
        for choice in choices if isinstance(choices, list | tuple) else [choices]:
            if not wants_bootstrap(choice):
                raise VarianceError("variance=False gives no standard errors to compare. Use 'bootstrap'.")
        times, index = self._headline()
        model, naive = _split(self.bootstrap(times, random_state=random_state))
        columns = {"estimate": model.estimate, "bootstrap": model.std_error, "kaplan_meier": naive.std_error}
        return pd.DataFrame(columns).set_axis(index)

    def summary(self, *, variance: Variance | None = None) -> Summary:
        """Summarise the fit, with the population's quartiles by this estimator and by Kaplan-Meier."""
        settings = self._settings_for(variance)
        table = self._both(Quantiles(_QUARTILES), settings).drop(columns="variance")
        facts = self._describe_data()
        facts["Population"] = f"{count(self.n_population_, 'unit')}, the sampled ones included"
        facts["Bandwidths"] = self._describe_bandwidths()
        facts["Variance"] = "none" if settings is None else f"bootstrap ({settings.describe()})"
        if settings is not None:
            level = f"{100 * self._fitted.conf_level:g}%"
            facts["Intervals"] = f"{level}, by inverting the distribution's bootstrap intervals"
        shown = table.dropna(axis=1, how="all").assign(estimator=table.estimator.map(_ESTIMATORS))
        shown = shown.rename(columns=self._headings())
        return Summary(
            self._title, table, facts=facts, shown=shown, notes=self._notes(), warnings=self.warnings_
        )

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        conf_int: bool = True,
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the estimate and Kaplan-Meier's, with their pointwise intervals, and return the axes.

        By default the times run from zero to where the curves end. ``conf_int=False`` leaves the bands out.
        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        settings = self._settings_for(variance if conf_int else False)
        times = plot_times(self._model) if times is None else read_times(times, self._durations)
        parts = _split(self._both(Distribution(times), settings))
        names = [name if label is None else f"{label}: {name}" for name in _ESTIMATORS.values()]
        curves = [Curve.of(name, part) for name, part in zip(names, parts, strict=True)]
        return plot_curves(curves, ax, ylabel="Share with a duration up to this time", bands=bool(settings))

    def _headline(self) -> tuple[Floats, pd.Index]:  # type: ignore[override]
        times = np.unique(self._prediction.quantile(_QUARTILES))
        return times, pd.Index(times, name="time")

    def _settings_for(self, variance: Variance | None) -> Settings | None:
        self._check_fitted()
        wanted = wants_bootstrap(self._fitted.variance if variance is None else variance)
        return self._settings if wanted else None

    def _both(self, target: Distribution | Quantiles, settings: Settings | None) -> pd.DataFrame:
        """Return a long table of both estimators."""
        name, keys = ("quantile", target.q) if isinstance(target, Quantiles) else ("time", target.times)
        table = pd.DataFrame({"estimator": np.repeat(list(_ESTIMATORS), len(keys)), name: np.tile(keys, 2)})
        return table.join(self._bootstrap.table(target, settings))

    def _one(
        self, target: Distribution | Quantiles, estimator: str, settings: Settings | None
    ) -> pd.DataFrame:
        check_option("estimator", estimator, _ESTIMATORS)
        table = _split(self._both(target, settings))[list(_ESTIMATORS).index(estimator)]
        return table.drop(columns=["estimator", "bias", "variance"])


def _split(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [table[table.estimator == name].reset_index(drop=True) for name in _ESTIMATORS]
