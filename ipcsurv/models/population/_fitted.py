"""What ``ModelBasedCDF`` learns from a sample and its population, and what it says of the fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, count
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.inference import crossed
from ipcsurv.models.population._auxiliary import (
    Auxiliary,
    check_population,
    units_not_sampled,
    warn_if_far,
    warn_if_thin,
)
from ipcsurv.models.population._beran import CensoredSample, has_empty_window, lacks_median, unobserved_tail
from ipcsurv.models.population._beran_bandwidths import BandwidthSearch, choose_bandwidths, evenly
from ipcsurv.models.population._prediction import Fit, find_lattice
from ipcsurv.models.population._prediction_error import PredictionBootstrap

# Shares of the population: a misfit that touches less is not worth a note, or a warning.
_NOTABLE_SHARE, _WORRYING_SHARE = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class FittedPopulation:
    """The fit with its variable and its bootstrap. ``search`` is missing if the bandwidths were given."""

    variable: Auxiliary
    fit: Fit
    search: BandwidthSearch | None
    bootstrap: PredictionBootstrap

    def criterion(self) -> pd.DataFrame | None:
        if (search := self.search) is None:
            return None
        rows, h_x = crossed(len(search.h_time), search.h_x * (np.nan if self.fit.sample.factor else 1))
        return pd.DataFrame(
            {"h_time": search.h_time[rows], "h_x": h_x, "criterion": search.criterion.ravel()}
        )

    def index(self) -> pd.Series | None:
        spec, direction = self.variable.spec, self.variable.direction
        return direction and pd.Series(direction.slopes, spec.names[spec.terms.intercept :], name="index")

    def facts(self) -> dict[str, str]:
        (h_time, h_x), name, index = self.fit.bandwidth, self.variable.name, self.index()
        facts = {"Population": f"{count(self.fit.size, 'unit')}, the sampled ones included"}
        if index is not None:
            terms = " + ".join(f"{slope:.3g} {term}" for term, slope in index.items())
            facts["Index"] = terms.replace("+ -", "- ") + ", centred"
        window = f"a curve for each level of {name}" if self.fit.sample.factor else f"{h_x:.4g} in {name}"
        source = "given" if self.search is None else "cross-validated"
        return facts | {"Bandwidths": f"{h_time:.4g} in time, {window} ({source})"}

    def notes(self) -> list[str]:
        notes, fit = [], self.fit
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
                f"For some values of {self.variable.name}, follow-up shows only the shortest {fit.top:.0%} "
                f"of durations, so the model is centred on the {fit.top / 2:.2g} quantile, not the median."
            )
        if fit.sample.weights is not None:
            notes.append(
                "The estimate is model-assisted: the weighted Kaplan-Meier curve, plus the model's "
                "prediction for the population less its prediction for the weighted sample."
            )
        elif fit.lattice:
            notes.append(
                f"Events fall on steps of {fit.lattice.unit:.4g}, and so do the predicted durations."
            )
        if fit.sample.weights is None and (hidden := _hidden_share(fit)) >= _NOTABLE_SHARE:
            notes.append(
                f"Censoring hides the conditional median for about {hidden:.0%} of the units not sampled, "
                "so their durations are put near the last time observed."
            )
        at_zero, sampled_at_zero = fit.prediction.both_cdfs(np.zeros(1))[:, 0]
        if fit.sample.weights is None and (negative := at_zero - sampled_at_zero) >= _NOTABLE_SHARE:
            notes.append(
                f"The model gives {negative:.0%} of the population a negative duration, counted as zero. "
                f"{self.variable.name} may change the spread of the durations: if so, prefer KaplanMeier."
            )
        return notes


def fit_population(
    variable: Auxiliary,
    sample: CensoredSample,
    sampled: Floats,
    population: tuple[Floats, Floats | None],
    bandwidth: Any,
    level: float,
) -> FittedPopulation:
    """``sampled`` holds the sample's values as they stand in the ``population``, from ``read_population``."""
    values, search = population[0], None
    check_population(values, sampled, variable)
    others = units_not_sampled(values, sampled, variable) if sample.weights is None else values
    warn_if_far(values, sample, variable.name, "the population's values")
    warn_if_thin(sample, variable)
    if isinstance(bandwidth, str):
        search = choose_bandwidths(sample)
        h_time, h_x = search.best
    else:
        h_time, h_x = bandwidth
        h_time = check_number("bandwidth's h_time", h_time)
        h_x = 1.0 if sample.factor and h_x is None else check_number("bandwidth's h_x", h_x)
    fit = Fit(sample, others, len(values), (h_time, h_x), find_lattice(sample.time[sample.event]))
    _ = fit.prediction  # Computed here, so that fit bears the cost.
    relied_on = sample.weights is None and sample.event.any() and not sample.factor
    if relied_on and (hidden := _hidden_share(fit)) >= _WORRYING_SHARE:
        warn(
            f"About {hidden:.0%} of the units not sampled have a value of {variable.name} near which the "
            "sample has hardly any events. Their durations are put near the last time seen, which may be "
            "far too short. Prefer KaplanMeier, or give a wider h_x in bandwidth=."
        )
    return FittedPopulation(variable, fit, search, PredictionBootstrap(fit, *population, level))


def _hidden_share(fit: Fit) -> float:
    spaced = fit.others[evenly(len(fit.others), 200)]
    return float(lacks_median(fit.sample, spaced, fit.bandwidth[1], fit.top).sum() / max(len(spaced), 1))
