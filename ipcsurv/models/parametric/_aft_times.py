"""The distributions of ``AFT``, how a response is read on the scale of each, and its residuals there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipcsurv._checks import at_rows, count
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.parametric._error_laws import Extreme, Gaussian, Law, LogGamma, Logistic
from ipcsurv.models.parametric._location_scale import LocationScaleFit
from ipcsurv.models.parametric._location_scale_rows import ScaledTimes


class Distribution(NamedTuple):
    """A law for time or for its logarithm, and the scale if the distribution fixes it."""

    law: Law
    logarithmic: bool
    scale: float | None = None

    @property
    def has_shape(self) -> bool:
        return isinstance(self.law, LogGamma)

    def transform(self, times: Floats) -> Floats:
        """Put times on the model's scale."""
        if not self.logarithmic:
            return times
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(times, 0.0))


DISTRIBUTIONS = {
    "weibull": Distribution(Extreme(), True),
    "exponential": Distribution(Extreme(), True, 1.0),
    "lognormal": Distribution(Gaussian(), True),
    "loglogistic": Distribution(Logistic(), True),
    "gengamma": Distribution(LogGamma(0.0), True),
    "gaussian": Distribution(Gaussian(), False),
    "logistic": Distribution(Logistic(), False),
    "extreme": Distribution(Extreme(), False),
}


def model_times(response: Response, dist: str, rows: Ints) -> ScaledTimes:
    """Return the response on the model's scale. ``rows`` holds its positions in the data, for errors."""
    distribution, left, right = DISTRIBUTIONS[dist], response.left, response.right
    entry = np.full(len(left), -np.inf)
    if response.start is not None:
        # Where some times are negative, zero is no origin, and a row may well have been cut there.
        late = (response.start != 0) | (response.start.min() < 0)
        entry = np.where(late, response.start, -np.inf)
        left = np.where(late | (left > 0), left, -np.inf)
    width = right - left
    if distribution.logarithmic:
        if (right == 0).any():
            raise InputError(
                f"In {response.label}, the event is at time zero in {at_rows(rows[right == 0])}, which the "
                f"{dist} distribution cannot produce. If the time was rounded down, give its interval with "
                "Interval(left, right). Otherwise leave these rows out, or use CoxPH."
            )
        with np.errstate(divide="ignore"):
            width = np.log1p(width / np.where(left > 0, left, 0.0))
    transform = distribution.transform
    return ScaledTimes(transform(left), transform(right), width, transform(entry))


def describe_times(times: ScaledTimes, cases: Callable[[Bools], int]) -> str:
    """Say how the times were read, for the summary. ``cases`` counts the cases in some rows."""
    has_left, has_right, exact = np.isfinite(times.left), np.isfinite(times.right), times.width == 0
    kinds = {
        "exact": exact,
        "right-censored": has_left & ~has_right,
        "left-censored": ~has_left & has_right,
        "interval-censored": has_left & has_right & ~exact,
        "censored at zero (no information)": ~has_left & ~has_right,
    }
    text = ", ".join(f"{cases(m):,} {kind}" for kind, m in kinds.items() if m.any())
    late = np.isfinite(times.entry)
    return f"{text}; {count(cases(late), 'late entry', 'late entries')}" if late.any() else text


def time_residuals(type: str, fit: LocationScaleFit, response: Response, logarithmic: bool) -> Floats:
    """Return ``response``, ``martingale`` or ``deviance`` residuals."""
    model, unit = fit.likelihood, fit.units.unit
    times, exact = model.times, (response.status > 0).astype(float)
    if (np.isfinite(times.right) & (times.width != 0)).any():
        raise InputError(
            f"A {type} residual needs an exact or right-censored time, but {response.label} has events in "
            "intervals. Use type='dfbeta'."
        )
    location, log_scale = model.predictors(fit.maximum.parameters)
    law = model.law_at(fit.maximum.parameters)
    late, known = np.isfinite(times.entry), np.isfinite(times.left)
    gap = np.where(known, times.left - location, np.nan)
    if type == "response":
        return -response.stop * np.expm1(-unit * gap) if logarithmic else unit * gap
    z = gap / np.exp(log_scale)
    if type == "martingale":
        entry = np.where(late, times.entry - location, 0.0) / np.exp(log_scale)
        expected = late * law.log_ending(entry, 0.0)[0] - law.log_ending(z, 0.0)[0]
        return np.where(known, exact - expected, 0.0)
    if late.any():
        raise InputError(
            "Deviance residuals need a best fit for each row, which late entry rules out. "
            "Use type='martingale'."
        )
    # Every law has its mode at zero, and a censored time can be fitted with certainty.
    value, slope, _ = law.log_ending(z, exact)
    best = exact * law.log_ending(np.zeros(1), 1.0)[0]
    return np.where(known, -np.sign(slope) * np.sqrt(np.maximum(2 * (best - value), 0.0)), 0.0)
