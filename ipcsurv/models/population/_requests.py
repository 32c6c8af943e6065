"""The times, shares and values that ``ModelBasedCDF``'s reports are asked for, and the conditional tables."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points, check_shares, few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.inference import check_table_size, crossed, keyed
from ipcsurv.models.population._auxiliary import Auxiliary, warn_if_far
from ipcsurv.models.population._beran import (
    SAME_PROBABILITY,
    CensoredSample,
    conditional_cdf,
    conditional_medians,
    lacks_median,
    unobserved_tail,
)
from ipcsurv.models.population._fitted import FittedPopulation
from ipcsurv.models.population._limits import WindowVariance, distribution_limits, median_limits
from ipcsurv.models.population._prediction import Fit
from ipcsurv.report import RESULT_COLUMNS, recorded

_PLOT_POINTS = 200
#: The level of the conditional limits and a design's variance, or ``None`` for no limits.
Conditional = tuple[float, WindowVariance | None] | None


def read_times(times: Any, sample: CensoredSample) -> Floats:
    """Return the times given, or else the sample's event times."""
    times = np.unique(sample.time[sample.event]) if times is None else check_points("times", times)
    check_table_size(2 * len(times))
    last, tail = sample.time[-1], unobserved_tail(sample)
    if tail and (beyond := np.isfinite(times) & (times >= last - sample.resolution)).any():
        warn(
            f"The sample's last time, {last:.6g}, is censored, and Kaplan-Meier puts the remaining "
            f"{tail:.1%} there, so the estimates at {few(times[beyond])} are likely to be too high."
        )
    return times


def plot_times(fit: Fit) -> Floats:
    """Return times from zero to where the curves end, short of the step at a censored last time."""
    sample, steps = fit.sample, fit.prediction.sample.knots
    if unobserved_tail(sample):
        end = steps[-1] - 2 * sample.resolution
    else:
        end = max(steps[-1], fit.prediction.quantile(np.array([0.995]))[0])
    times = np.linspace(0, end, _PLOT_POINTS)
    return np.union1d(times, steps[steps <= end]) if len(steps) <= _PLOT_POINTS else times


def read_shares(q: Any, sample: CensoredSample) -> Floats:
    """Return the shares whose quantiles are wanted."""
    shares = check_shares(q)
    reached = 1 - unobserved_tail(sample)
    if (beyond := shares > reached + SAME_PROBABILITY).any():
        warn(
            f"The sample's distribution reaches only {reached:.3g} before its last time, which is "
            f"censored, so the quantiles at {few(shares[beyond])} are likely to be too short."
        )
    return shares


def read_points(x: Any, sample: CensoredSample, variable: Auxiliary, default: int) -> Floats:
    """Return the values given, NaN where missing, or else every level or ``default`` across the range."""
    if x is None:
        return np.unique(sample.x if sample.factor else np.linspace(sample.x.min(), sample.x.max(), default))
    points = variable.points(x)
    if np.isnan(points).all():
        raise InputError(f"x has no value of {variable.name} that is not missing.")
    warn_if_far(points[~np.isnan(points)], sample, variable.name, "the values asked for")
    return points


def warn_if_no_median(points: Floats, fit: Fit, variable: Auxiliary) -> None:
    """Warn of conditional medians that Efron's convention supplies, where the data give none."""
    if (lacking := lacks_median(fit.sample, points, fit.bandwidth[1])).any():
        values = variable.keys(points[lacking])[variable.name]
        warn(
            f"Censoring hides the median where {variable.name} is {few(values)}. The estimate there is "
            "near the last time observed, whatever the true median."
        )


def conditional_median_table(found: FittedPopulation, x: Any, limits: Conditional) -> pd.DataFrame:
    fit, sample = found.fit, found.fit.sample
    points = read_points(x, sample, found.variable, default=25)
    known = ~np.isnan(points)
    warn_if_no_median(points[known], fit, found.variable)
    estimate = np.maximum(conditional_medians(sample, points[known], *fit.bandwidth), 0.0)
    errors = None if limits is None else median_limits(sample, points[known], fit.bandwidth[1], *limits)
    table = _filled(keyed(found.variable.keys(points), np.arange(len(points))), known, estimate, errors)
    return recorded(table, scale="inverted")


def conditional_cdf_table(
    found: FittedPopulation, times: Any, x: Any, smooth: bool | float, limits: Conditional
) -> pd.DataFrame:
    sample, (h_time, h_x) = found.fit.sample, found.fit.bandwidth
    points, times = read_points(x, sample, found.variable, default=5), read_times(times, sample)
    rows, repeated = crossed(len(points), times)
    known = ~np.isnan(points)
    if not isinstance(smooth, bool | np.bool_):
        h_time = check_number("smooth", smooth)
    estimate = conditional_cdf(sample, points[known], times, h_time if smooth else None, h_x).ravel()
    errors = None if limits is None else distribution_limits(sample, points[known], times, h_x, *limits)
    table = _filled(keyed(found.variable.keys(points), rows, time=repeated), known[rows], estimate, errors)
    return recorded(table, scale="plain", pointwise=False)


def _filled(keys: pd.DataFrame, known: Bools, estimate: Floats, errors: Floats | None) -> pd.DataFrame:
    values = np.full((4, len(keys)), np.nan)
    values[0, known] = estimate
    if errors is not None:
        values[1:, known] = errors[0], np.minimum(errors[1], estimate), np.maximum(errors[2], estimate)
    return keys.assign(**dict(zip(RESULT_COLUMNS, values, strict=True)))
