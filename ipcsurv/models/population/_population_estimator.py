"""The options and the fit of ``ModelBasedCDF``, apart from its reports."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv import _options
from ipcsurv._checks import check_number, check_option, count, seed_sequence
from ipcsurv._types import Floats, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._estimator import Estimator, Variance
from ipcsurv.models.base._long_tables import crossed
from ipcsurv.models.base._prepare import Inputs
from ipcsurv.models.population import _auxiliary
from ipcsurv.models.population._beran import (
    Durations,
    has_empty_window,
    lacks_median,
    unobserved_tail,
)
from ipcsurv.models.population._beran_bandwidths import choose_bandwidths, evenly
from ipcsurv.models.population._lattice import find_lattice
from ipcsurv.models.population._prediction import Fit
from ipcsurv.models.population._prediction_error import Bootstrap, Settings, wants_bootstrap
from ipcsurv.models.population._targets import Distribution

# A misfit that touches less of the population than this is not worth a note.
_NOTABLE_SHARE = 0.02
_WORRYING_SHARE = 0.1


class PopulationEstimator(Estimator):
    """Fits to a sample and a population. It takes no survey engine, so it has a ``fit`` of its own."""

    def __init__(
        self,
        formula: str,
        *,
        bandwidth: str | tuple[float, float | None] = "cv",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: float | None = None,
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
        design : SurveyDesign, optional
            A design with equal weights and no clusters. Any other is refused.
        dropout : None
            A dropout model is refused.
        weights : str or array, optional
            Sampling weights, which must be equal, or zero to leave a row out.
        freq_weights : str or array, optional
            Whole numbers: how many sampled units each row stands for.
        subset : str or array of bool, optional
            An R expression, which selects from both tables, or a mask, which selects from the sample alone.
        """
        _options.forget(self)
        inputs = Inputs(design, dropout, weights, freq_weights, subset)
        _auxiliary.check_inputs(inputs, population)
        with self._fitting(data, y, inputs) as prepared:
            self._fit(prepared.frame)
            self._predict(_auxiliary.read_population(population, self._variable, inputs, self.context))
        return self

    def _check_options(self) -> None:
        if self.df is not None:
            raise InputError("ModelBasedCDF's intervals are bootstrap percentiles, with no df. Leave it out.")
        super()._check_options()
        wants_bootstrap(self.variance)
        if isinstance(self.bandwidth, str):
            check_option("bandwidth", self.bandwidth, ["cv"])
        elif np.asarray(self.bandwidth, dtype=object).shape != (2,):
            raise InputError(f"bandwidth must be 'cv' or a pair (h_time, h_x), not {self.bandwidth!r}.")
        seed = seed_sequence(self.random_state)
        self._settings = Settings(
            self.n_populations, self.n_samples, self.bootstrap_bandwidth, seed, self.n_jobs, self.progress
        )

    def _fit(self, frame: ModelFrame) -> None:
        response = self._one_response(frame, ("right",))
        _auxiliary.check_sampling(self._sample, frame)
        self._variable, self._durations = _auxiliary.read_sample(frame, response, self._sample.freq_weights)
        self.df_ = np.inf
        self._count_events(response.status > 0, response, required=False)

    def _predict(self, population: Floats) -> None:
        sample = self._durations
        others = _auxiliary.units_not_sampled(population, sample, self._variable)
        _auxiliary.warn_if_far(population, sample, self._variable.name, "the population's values")
        _auxiliary.warn_if_thin(sample, self._variable)
        h_time, h_x = self._choose_bandwidths(sample)
        self.bandwidth_, self.n_population_ = (h_time, None if sample.factor else h_x), len(population)
        self._model = Fit(
            sample, others, len(population), (h_time, h_x), find_lattice(sample.time[sample.event])
        )
        self._prediction = self._model.prediction  # Computed here, so that fit bears the cost.
        self._bootstrap = Bootstrap(self._model, self.conf_level)
        if self.n_events_ and not sample.factor and (hidden := self._hidden_share()) >= _WORRYING_SHARE:
            warn(
                f"About {hidden:.0%} of the units not sampled have a value of {self._variable.name} near "
                "which the sample has hardly any events. Their durations are put near the last time seen, "
                "which may be far too short. Prefer KaplanMeier, or give a wider h_x in bandwidth=."
            )

    def _hidden_share(self) -> float:
        fit = self._model
        spaced = fit.others[evenly(len(fit.others), 200)]
        return float(lacks_median(fit.sample, spaced, fit.bandwidth[1], fit.top).sum() / max(len(spaced), 1))

    def _choose_bandwidths(self, sample: Durations) -> tuple[float, float]:
        self.cv_ = None
        if not isinstance(self.bandwidth, str):
            h_time, h_x = self.bandwidth
            h_x = 1.0 if sample.factor and h_x is None else h_x
            return check_number("bandwidth's h_time", h_time), check_number("bandwidth's h_x", h_x)
        search = choose_bandwidths(sample)
        rows, h_x_tried = crossed(len(search.h_time), search.h_x * (np.nan if sample.factor else 1))
        self.cv_ = pd.DataFrame(
            {"h_time": search.h_time[rows], "h_x": h_x_tried, "criterion": search.criterion.ravel()}
        )
        return search.best

    def _describe_fit(self) -> str:
        return f"  fitted to {self._describe_rows()}, from a population of {self.n_population_:,}"

    def _describe_bandwidths(self) -> str:
        h_time, h_x = self.bandwidth_
        name = self._variable.name
        window = f"a curve for each level of {name}" if h_x is None else f"{h_x:.4g} in {name}"
        return f"{h_time:.4g} in time, {window} ({'given' if self.cv_ is None else 'cross-validated'})"

    def _notes(self) -> list[str]:
        notes, fit = [], self._model
        if tail := unobserved_tail(fit.sample):
            notes.append(
                f"The last time, {fit.sample.time[-1]:.6g}, is censored. Kaplan-Meier puts the remaining "
                f"{tail:.1%} there, and neither estimate says anything about later times."
            )
        if not fit.sample.factor and (n := has_empty_window(fit.sample, fit.others, fit.bandwidth[1]).sum()):
            notes.append(
                f"The kernel window is empty for {count(n, 'unit')}: the nearest sampled value is used."
            )
        if fit.top < 1:
            notes.append(
                f"For some values of {self._variable.name}, follow-up shows only the shortest {fit.top:.0%} "
                f"of durations, so the model is centred on the {fit.top / 2:.2g} quantile, not the median."
            )
        if fit.lattice:
            notes.append(
                f"Events fall on steps of {fit.lattice.unit:.4g}, and so do the predicted durations."
            )
        if (hidden := self._hidden_share()) >= _NOTABLE_SHARE:
            notes.append(
                f"Censoring hides the conditional median for about {hidden:.0%} of the units not sampled, "
                "so their durations are put near the last time observed."
            )
        at_zero, sampled_at_zero = Distribution(np.zeros(1)).estimate(fit)
        if (negative := at_zero - sampled_at_zero) >= _NOTABLE_SHARE:
            notes.append(
                f"The model gives {negative:.0%} of the population a negative duration, counted as zero. "
                f"{self._variable.name} may change the spread of the durations: if so, prefer KaplanMeier."
            )
        return notes
