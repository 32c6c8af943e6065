"""Residuals of an accelerated failure time model, for exact and right-censored times."""

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.parametric._location_scale import LocationScaleFit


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
    late, known = np.isfinite(times.entry), np.isfinite(times.left)
    gap = np.where(known, times.left - location, np.nan)
    if type == "response":
        return -response.stop * np.expm1(-unit * gap) if logarithmic else unit * gap
    z = gap / np.exp(log_scale)
    if type == "martingale":
        entry = np.where(late, times.entry - location, 0.0) / np.exp(log_scale)
        expected = late * model.law.log_ending(entry, 0.0)[0] - model.law.log_ending(z, 0.0)[0]
        return np.where(known, exact - expected, 0.0)
    if late.any():
        raise InputError(
            "Deviance residuals need a best fit for each row, which late entry rules out. "
            "Use type='martingale'."
        )
    # Every law has its mode at zero, and a censored time can be fitted with certainty.
    value, slope, _ = model.law.log_ending(z, exact)
    best = exact * model.law.log_ending(np.zeros(1), 1.0)[0]
    return np.where(known, -np.sign(slope) * np.sqrt(np.maximum(2 * (best - value), 0.0)), 0.0)
