"""The times, shares and values that ``ModelBasedCDF``'s reports are asked for, and their defaults."""

from typing import Any

import numpy as np

from ipcsurv._checks import check_points, check_shares, few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.models.base._long_tables import check_table_size
from ipcsurv.models.population._auxiliary import Auxiliary, warn_if_far
from ipcsurv.models.population._beran import SAME_PROBABILITY, Durations, lacks_median, unobserved_tail
from ipcsurv.models.population._prediction import Fit

_PLOT_POINTS = 200


def read_times(times: Any, sample: Durations) -> Floats:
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


def read_shares(q: Any, sample: Durations) -> Floats:
    """Return the shares whose quantiles are wanted."""
    shares = check_shares(q)
    reached = 1 - unobserved_tail(sample)
    if (beyond := shares > reached + SAME_PROBABILITY).any():
        warn(
            f"The sample's distribution reaches only {reached:.3g} before its last time, which is "
            f"censored, so the quantiles at {few(shares[beyond])} are likely to be too short."
        )
    return shares


def read_points(x: Any, sample: Durations, variable: Auxiliary, default: int) -> Floats:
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
