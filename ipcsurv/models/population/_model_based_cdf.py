"""The distribution of a duration in a finite population, from a sample and an auxiliary variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, seed_sequence
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Seed
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Inputs, Needs, Variance, describe_data, describe_inference
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.models.population._auxiliary import read_population, read_sample
from ipcsurv.models.population._design_error import DesignErrors
from ipcsurv.models.population._fitted import fit_population
from ipcsurv.models.population._prediction_error import ESTIMATORS, BootstrapSettings, wants_bootstrap
from ipcsurv.models.population._refusals import check_inputs, check_units, is_complex
from ipcsurv.models.population._requests import (
    Conditional,
    conditional_cdf_table,
    conditional_median_table,
    plot_times,
    read_shares,
    read_times,
)
from ipcsurv.report import Curve, Summary, labelled, plot_curves
from ipcsurv.variance import Replicate
from ipcsurv.variance._interface import BuiltIn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUARTILES = np.array([0.25, 0.5, 0.75])


@shared_help
class ModelBasedCDF(DurationEstimator):
    """The distribution function of a duration in a finite population, from a small censored sample.

    An auxiliary variable, known for the whole population, predicts the durations that were not sampled:
    each is a kernel estimate of its conditional median plus an error drawn from the residuals. The
    errors must not depend on the variable, and censoring must be independent of both.

    With unequal weights or clusters, the sampling may be informative. Every step then uses the weights, and
    the prediction for the whole population is corrected by its error in the weighted sample, which removes
    the bias of a wrong model. Standard errors then come from the design's replicates.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ x"``, with a number or a factor. Several variables make one index.
    bandwidth : "cv" or (float, float)
        ``(h_time, h_x)``, the triweight kernels' half-widths in the units of the time and of the variable,
        or ``"cv"`` to choose them by cross-validation. A factor has a curve for each level in place of a
        window, so its ``h_x`` may be ``None``.
    variance : str, engine or False
        For a simple random sample, a bootstrap of populations and samples, which runs once, for the first
        report that needs it. For any other, a replicate engine: by default the design's replicate weights,
        or else 500 bootstrap replicates. With ``False``, here or in a report, there are no standard errors.
    conf_level, df
        They are refused for a simple random sample.
    context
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
    index_ : Series or None
        With several variables, each column's weight in the index, which rises with the duration.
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
    _smooth = False

    def __init__(
        self,
        formula: str,
        *,
        bandwidth: str | tuple[float, float | None] = "cv",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
        n_populations: int = 50,
        n_samples: int = 10,
        bootstrap_bandwidth: str = "fitted",
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.bandwidth = bandwidth
        self.n_populations = n_populations
        self.n_samples = n_samples
        self.bootstrap_bandwidth = bootstrap_bandwidth
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def fit(
        self,
        data: Any = None,
        y: Any = None,
        *,
        population: Any = None,
        design: Any = None,
        dropout: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
        wave: Any = None,
    ) -> Self:
        """Estimate the population's distribution, and return the estimator.

        Parameters
        ----------
        data : DataFrame, optional
            The sample, one row a unit. By default, the design's own table.
        y : None
            Ignored, because the formula names the response. It is here for scikit-learn.
        population : DataFrame
            The auxiliary variable of every unit in the population, the sampled ones included.
        design : SurveyDesign or ReplicateDesign, optional
            The sample design. With equal weights and no clusters, it counts as a simple random sample.
        dropout : DropoutModel, optional
            A fitted dropout model, which needs ``wave``.
        weights : str or array, optional
            Sampling weights, whose scale changes nothing.
        freq_weights : str or array, optional
            Whole numbers: how many sampled units each row stands for.
        subset : str or array of bool, optional
            An R expression, which selects from both tables, or a mask, which selects from the sample alone.
        wave : label, optional
            The one interview that gave all the durations. Every unit takes that wave's dropout weight.
        """
        self._forget()
        inputs = Inputs(design, dropout, weights, freq_weights, subset, wave)
        check_inputs(inputs, population)
        with self._fitting(data, y, inputs) as prepared:
            self._complex = is_complex(self._sample)
            self._choose_variance(prepared.design_df)
            self._fit(prepared.frame, population, inputs)
        return self

    @property
    def _needs(self) -> Needs:
        return Needs(averages=True)

    def _choose_variance(self, design_df: float) -> None:
        if self._complex:
            self._state = self._state.with_engine(design_df)
            self._state = replace(self._state, engine=self._resolve(self.variance))
        elif self.df is not None:
            raise InputError(
                "For a simple random sample, ModelBasedCDF's intervals come from its own bootstrap, with no "
                "df. Leave it out."
            )
        else:
            wants_bootstrap(self.variance)
        self.df_ = self._state.df

    def _resolve(self, variance: Variance | None) -> BuiltIn:
        """An engine that is given by name takes the estimator's seed and workers."""
        engine, options = super()._resolve(variance), self._fitted
        if not (isinstance(variance, str) and isinstance(engine, Replicate)):
            return engine
        seed = int(self._settings.seed.generate_state(1)[0])
        return replace(engine, random_state=seed, n_jobs=options.n_jobs, progress=options.progress)

    def _check_options(self) -> None:
        super()._check_options()
        if isinstance(self.bandwidth, str):
            check_option("bandwidth", self.bandwidth, ["cv"])
        elif np.asarray(self.bandwidth, dtype=object).shape != (2,):
            raise InputError(f"bandwidth must be 'cv' or a pair (h_time, h_x), not {self.bandwidth!r}.")
        seed = seed_sequence(self.random_state)
        self._settings = BootstrapSettings(
            self.n_populations, self.n_samples, self.bootstrap_bandwidth, seed, self.n_jobs, self.progress
        )

    def _fit(self, frame: ModelFrame, population: Any, inputs: Inputs) -> None:  # type: ignore[override]
        response = self._one_response(frame, ("right",))
        check_units(self._sample, frame)
        weights = self._sample.weights if self._complex else None
        variable, sample, sampled = read_sample(frame, response, self._sample.freq_weights, weights)
        self._count_events(response.status > 0, response, required=False)
        known = read_population(population, variable, inputs, self.context)
        self._population = found = fit_population(
            variable, sample, sampled, known, self.bandwidth, self.conf_level
        )
        self.bandwidth_ = (found.fit.bandwidth[0], None if sample.factor else found.fit.bandwidth[1])
        self.n_population_, self.cv_, self.index_ = found.fit.size, found.criterion(), found.index()

    def _describe_fit(self) -> str:
        return f"  fitted to {self._describe_rows()}, from a population of {self.n_population_:,}"

    def cdf(
        self,
        times: Any = None,
        *,
        estimator: str = "model",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Estimate the share of the population whose duration is at most each time.

        Parameters
        ----------
        times : float or list of float, optional
            By default, the sample's event times.
        estimator : {"model", "kaplan_meier"}
            The model-based estimate, or Efron's Kaplan-Meier from the sample alone.
        band : {"pointwise", "simultaneous"}
            Whether the limits hold at each time, or at all of ``times`` at once.
        variance : str, engine or False, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            ``time``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        self._check_fitted()
        return _one(self._curves(read_times(times, self._population.fit.sample), variance, band), estimator)

    def quantile(
        self, q: Any = (0.25, 0.5, 0.75), *, estimator: str = "model", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Estimate the first time at which the distribution reaches each ``q``.

        The options are those of :meth:`cdf`, and the table is keyed by ``quantile``. The interval inverts
        the distribution's, and its upper limit is missing where the sample does not reach that far.
        """
        self._check_fitted()
        return _one(self._quantiles(read_shares(q, self._population.fit.sample), variance), estimator)

    def median(self, *, estimator: str = "model", variance: Variance | None = None) -> pd.DataFrame:
        """Estimate the population's median duration, as :meth:`quantile` does."""
        return self.quantile(0.5, estimator=estimator, variance=variance)

    def conditional_median(self, x: Any = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Estimate the median duration at values of the auxiliary variable.

        The limits invert those of :meth:`conditional_cdf`, and the upper one may be missing. ``std_error`` is
        their distance over twice the critical value.

        Parameters
        ----------
        x : list or DataFrame, optional
            Values of the formula's term (logarithms, for ``log(income)``), or a table from which to compute
            them. By default, every level, or 25 values across the sample's range.
        variance : str, engine or False, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            The variable, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        limits = self._conditional(variance)
        return conditional_median_table(self._population, x, limits)

    def conditional_cdf(
        self,
        times: Any = None,
        x: Any = None,
        *,
        smooth: bool | float = False,
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Estimate the distribution of the duration at values of the auxiliary variable, as Beran did.

        The errors and limits are those of the plain curve in a window narrow enough to have little bias,
        with the limits widened to hold the estimate.

        Parameters
        ----------
        times : float or list of float, optional
            By default, the sample's event times.
        x : list or DataFrame, optional
            As in :meth:`conditional_median`. By default, every level, or 5 values across the sample's range.
        smooth : bool or float
            Spread each step over ``h_time`` on either side, or over the half-width given. Cross-validation
            picks ``h_time`` for the median, and it is often too wide for the rest of the curve.
        variance : str, engine or False, optional
            By default, the estimator's.

        Returns
        -------
        DataFrame
            The variable, ``time``, ``estimate``, ``std_error``, ``conf_low`` and ``conf_high``.
        """
        limits = self._conditional(variance)
        return conditional_cdf_table(self._population, times, x, smooth, limits)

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
        if self._complex:
            raise VarianceError(
                "bootstrap() draws simple random samples, and this one has unequal weights or clusters. "
                "cdf(), quantile() and compare_variance() give errors from the design's replicates."
            )
        if times is not None and q is not None:
            raise InputError("Give times or q, not both. Two calls with one seed rest on the same draws.")
        sample, bootstrap = self._population.fit.sample, self._population.bootstrap
        if times is None:
            first, last = np.quantile(sample.time, [0.01, 0.99])
            times = np.linspace(first, last, 30)
        given: dict[str, Any] = {
            "n_populations": n_populations,
            "n_samples": n_samples,
            "seed": None if random_state is None else seed_sequence(random_state),
            "n_jobs": n_jobs,
            "progress": progress,
        }
        settings = replace(self._settings, **{k: v for k, v in given.items() if v is not None})
        if q is None:
            return bootstrap.distribution(read_times(times, sample), settings)
        return bootstrap.quantiles(read_shares(q, sample), settings)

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
            For a simple random sample, the bootstrap alone. For any other, replicate engines.
        random_state : int, optional
            The bootstrap's seed. By default, the estimator's.

        Returns
        -------
        DataFrame
            The distribution function in ``estimate``, its standard error in ``bootstrap``, and that of
            Kaplan-Meier, from the same draws, in ``kaplan_meier``.
        """
        self._check_fitted()
        if self._complex:
            return self._compare_replicates(engines, random_state)
        choices = list(engines.values()) if isinstance(engines, Mapping) else engines or []
        for choice in choices if isinstance(choices, list | tuple) else [choices]:
            if not wants_bootstrap(choice):
                raise VarianceError("variance=False gives no standard errors to compare. Use 'bootstrap'.")
        times, index = self._headline()
        model, naive = _split(self.bootstrap(times, random_state=random_state))
        columns = {"estimate": model.estimate, "bootstrap": model.std_error, "kaplan_meier": naive.std_error}
        return pd.DataFrame(columns).set_axis(index)

    def _compare_replicates(self, engines: Any, seed: Seed) -> pd.DataFrame:
        """Give a column for each engine, and Kaplan-Meier's errors under the first."""
        times, index = self._headline()
        engines = [self._fitted.variance] if engines is None else engines
        if not isinstance(engines, Mapping):
            engines = engines if isinstance(engines, list | tuple) else [engines]
            engines = {self._resolve(choice).name: choice for choice in engines}
        columns = {"estimate": self._population.fit.prediction.cdf(times)}
        plain: dict[str, Floats] = {}
        for label, choice in engines.items():
            engine = self._resolve(choice)
            if seed is not None and isinstance(choice, str) and isinstance(engine, Replicate):
                engine = replace(engine, random_state=seed)
            columns[label], own = (part.std_error.to_numpy() for part in _split(self._curves(times, engine)))
            plain = plain or {"kaplan_meier": own}
        return pd.DataFrame(columns | plain, index)

    def summary(self, *, variance: Variance | None = None) -> Summary:
        """Summarise the fit, with the population's quartiles by this estimator and by Kaplan-Meier."""
        self._check_fitted()
        table = self._quantiles(_QUARTILES, variance).drop(columns="variance", errors="ignore")
        facts = describe_data(self._state, self._describe_rows(), None) | self._population.facts()
        if self._complex:
            facts |= describe_inference(replace(self._state, engine=self._resolve(variance)))
        elif (settings := self._settings_for(variance)) is None:
            facts["Variance"] = "none"
        else:
            facts["Variance"] = f"bootstrap ({settings.describe()})"
            level = f"{100 * self._fitted.conf_level:g}%"
            facts["Intervals"] = f"{level}, by inverting the distribution's"
        shown = table.dropna(axis=1, how="all").assign(estimator=table.estimator.map(ESTIMATORS))
        shown = shown.rename(columns=self._headings())
        return Summary(
            self._title,
            table,
            facts=facts,
            shown=shown,
            notes=self._population.notes(),
            warnings=self.warnings_,
        )

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the estimate and Kaplan-Meier's, with their intervals, and return the axes.

        By default the times run from zero to where the curves end. ``conf_int=False`` leaves the bands out.
        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        self._check_fitted()
        fit = self._population.fit
        times = plot_times(fit) if times is None else read_times(times, fit.sample)
        parts = _split(self._curves(times, variance if conf_int else False, band))
        names = [name if label is None else f"{label}: {name}" for name in ESTIMATORS.values()]
        curves = [Curve.of(name, part) for name, part in zip(names, parts, strict=True)]
        bands = bool(parts[0]["conf_low"].notna().any())
        return plot_curves(curves, ax, ylabel="Share with a duration up to this time", bands=bands)

    def _headline(self) -> tuple[Floats, pd.Index]:  # type: ignore[override]
        times = np.unique(self._population.fit.prediction.quantile(_QUARTILES))
        return times, pd.Index(times, name="time")

    def _settings_for(self, variance: Variance | None) -> BootstrapSettings | None:
        wanted = wants_bootstrap(self._fitted.variance if variance is None else variance)
        return self._settings if wanted else None

    def _by_design(self, variance: Variance | None) -> DesignErrors:
        return DesignErrors(self._population, self._state, self._resolve(variance))

    def _curves(self, times: Floats, variance: Variance | None, band: str = "pointwise") -> pd.DataFrame:
        check_option("band", band, ("pointwise", "simultaneous"))
        if self._complex:
            return self._by_design(variance).distribution(times, band)
        settings = self._settings_for(variance)
        return self._population.bootstrap.distribution(times, settings, band == "simultaneous")

    def _quantiles(self, q: Floats, variance: Variance | None) -> pd.DataFrame:
        if self._complex:
            return self._by_design(variance).quantiles(q)
        return self._population.bootstrap.quantiles(q, self._settings_for(variance))

    def _conditional(self, variance: Variance | None) -> Conditional:
        self._check_fitted()
        if self._complex:
            return self._by_design(variance).conditional()
        return (self._fitted.conf_level, None) if self._settings_for(variance) else None


def _one(table: pd.DataFrame, estimator: str) -> pd.DataFrame:
    check_option("estimator", estimator, ESTIMATORS)
    own = _split(table)[list(ESTIMATORS).index(estimator)]
    return own.drop(columns=["estimator", "bias", "variance"], errors="ignore")


def _split(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [table[table.estimator == name].reset_index(drop=True) for name in ESTIMATORS]
