"""The upper tail of a weighted sum of chi-squared variables, by Kuonen's (1999) saddlepoint."""

import numpy as np
from scipy import special

from ipcsurv._types import Floats

_TINY = np.finfo(float).tiny


def quadratic_tail(value: float, scales: Floats, df: float) -> float:
    """Return P(Q > value), for Q the sum of ``scales`` times independent squared normals.

    With finite ``df``, Q is divided by an independent chi-squared over its ``df``, as in an F ratio.
    """
    from scipy.optimize import brentq

    value, scales, counts = value / scales.max(), scales / scales.max(), np.ones(len(scales))
    if value < 1e-12:
        return 1.0
    lowest = -len(scales) / value
    if np.isfinite(df):
        lowest = -(1 - 1e-15) * df / 2 / value
        scales = np.append(scales, -value / df)
        counts = np.append(counts, df)
        value = 0.0

    def cumulant(order: int, at: float) -> float:
        """Return a derivative of the cumulant generating function."""
        return special.factorial(order - 1) / 2 * counts @ (2 * scales / (1 - 2 * at * scales)) ** order

    point = brentq(lambda at: cumulant(1, at) - value, lowest, (1 - 1e-15) / 2, xtol=1e-15, maxiter=500)
    root = np.sign(point) * np.sqrt(max(2 * point * value + counts @ np.log1p(-2 * point * scales), 0.0))
    if abs(root) < 1e-4:  # At the mean, the correction is zero over zero.
        correction = cumulant(3, 0.0) / (6 * cumulant(2, 0.0) ** 1.5)
    else:
        correction = np.log(point * np.sqrt(cumulant(2, point)) / root) / root
    return float(max(special.ndtr(-root - correction), _TINY))
