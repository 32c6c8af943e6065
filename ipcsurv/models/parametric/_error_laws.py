"""The standard error laws of a location-scale model, on the log scale and accurate far into both tails."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import special

from ipcsurv._types import Floats

#: A function of z, with its first and second derivatives.
Curve = tuple[Floats, Floats, Floats]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_NEARLY_NORMAL, _SHAPE_STEP = 0.01, 2e-3


class Law(ABC):
    """A distribution with location 0 and scale 1."""

    @abstractmethod
    def log_ending(self, z: Floats, exact: Floats | float) -> Curve:
        """Return the log density where ``exact`` is 1, and the log survivor function where it is 0."""

    @abstractmethod
    def quantile(self, p: Floats) -> Floats:
        """Return the value below which the share ``p`` lies."""

    def best_shift(self, z: Floats, entry: Floats, ended: Floats, weights: Floats) -> float:
        """Return the change of location that best fits exact and censored times, if it has a closed form."""
        return 0.0

    def log_cdf(self, z: Floats) -> Curve:
        """Return the log distribution function. An asymmetric law overrides this."""
        value, slope, bend = self.log_ending(-z, 0.0)
        return value, -slope, bend


class Extreme(Law):
    """The smallest extreme value law, which is that of the logarithm of a Weibull time."""

    def log_ending(self, z: Floats, exact: Floats | float) -> Curve:
        bend = -np.exp(z)
        return exact * z + bend, exact + bend, bend

    def quantile(self, p: Floats) -> Floats:
        return np.log(-np.log1p(-p))

    def best_shift(self, z: Floats, entry: Floats, ended: Floats, weights: Floats) -> float:
        expected, seen = weights @ (np.exp(z) - np.exp(entry)), weights @ ended
        return float(np.log(expected / seen)) if 0 < expected < np.inf and seen > 0 else 0.0

    def log_cdf(self, z: Floats) -> Curve:
        # Past 6.5 the distribution function is 1 to within 1e-288.
        z = np.minimum(z, 6.5)
        hazard = np.exp(z)
        slope = 1 / special.exprel(hazard)
        return z + np.log(special.exprel(-hazard)), slope, slope * (1 - hazard - slope)


class Logistic(Law):
    """The logistic law."""

    def log_ending(self, z: Floats, exact: Floats | float) -> Curve:
        odds, power = np.exp(-np.abs(z)), 1 + exact
        larger = 1 / (1 + odds)
        smaller = odds * larger
        value = exact * z - power * (np.maximum(z, 0) + np.log1p(odds))
        return value, exact - power * np.where(z > 0, larger, smaller), -power * smaller * larger

    def quantile(self, p: Floats) -> Floats:
        return special.logit(p)


class Gaussian(Law):
    """The normal law."""

    def log_ending(self, z: Floats, exact: Floats | float) -> Curve:
        value, slope, bend = -0.5 * z * z - _LOG_ROOT_TWO_PI, -z, np.full(z.shape, -1.0)
        censored = np.nonzero(np.broadcast_to(exact == 0, z.shape))
        z = z[censored]
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        # Far out, the hazard less z is lost to rounding, and its expansion is exact to the last digit.
        far = np.maximum(z, 1e3)
        excess = np.where(z > 1e3, (1 - 2 / far**2 + 10 / far**4) / far, hazard - z)
        value[censored], slope[censored], bend[censored] = special.log_ndtr(-z), -hazard, -hazard * excess
        return value, slope, bend

    def quantile(self, p: Floats) -> Floats:
        return special.ndtri(p)


@dataclass(frozen=True)
class LogGamma(Law):
    """The law of ``log(q**2 * g) / q``, for a gamma variable ``g`` of shape ``1 / q**2``.

    It is that of the logarithm of a generalised gamma time: normal at q = 0, and the extreme value law at 1.
    """

    q: float

    def _half_square(self, z: Floats) -> Floats:
        """Return ``(exp(q z) - 1 - q z) / q**2``, which is ``z**2 / 2`` in the limit."""
        x = np.minimum(self.q * z, 700.0)
        if self.q == 0:
            return z * z / 2
        found, small = (np.expm1(x) - x) / self.q**2, np.abs(x) < 0.1
        found[small] = z[small] ** 2 * np.polyval([1 / factorial(m) for m in range(11, 1, -1)], x[small])
        return found

    def log_ending(self, z: Floats, exact: Floats | float) -> Curve:
        q, half, x = self.q, self._half_square(z), np.minimum(self.q * z, 700.0)
        if abs(q) < 0.1:
            stirling = q**2 / 12 - q**6 / 360 + q**10 / 1260
        else:
            stirling = special.gammaln(q**-2) - (q**-2 - 0.5) * np.log(q**-2) + q**-2 - _LOG_ROOT_TWO_PI
        value, slope, bend = -half - stirling - _LOG_ROOT_TWO_PI, -z * special.exprel(x), -np.exp(x)
        censored = np.nonzero(np.broadcast_to(exact == 0, z.shape))
        density, rise, turn = value[censored], slope[censored], bend[censored]
        with np.errstate(all="ignore"):
            lasting = self._log_survival(z[censored], half[censored])
            hazard = np.exp(density - lasting)
            excess = hazard + rise
            # Where the survivor function underflows, the hazard is all but the density's rate of decay.
            if (far := ~(lasting > -600) | (x[censored] < -600) & (q < 0)).any():
                excess[far] = turn[far] / rise[far]
                hazard[far] = excess[far] - rise[far]
                lasting[far] = density[far] - np.log(hazard[far])
            value[censored], slope[censored], bend[censored] = lasting, -hazard, -hazard * excess
        return value, slope, bend

    def _log_survival(self, z: Floats, half_square: Floats) -> Floats:
        q = self.q
        if abs(q) >= _NEARLY_NORMAL:
            tail = special.gammaincc if q > 0 else special.gammainc
            return np.log(tail(q**-2, np.exp(q * z) / q**2))
        # The incomplete gamma function loses its digits at a huge shape, where its uniform expansion about
        # the normal is exact to 1e-12.
        w = np.sign(z) * np.sqrt(2 * half_square)
        eta = q * w
        first = np.polyval([1 / 2835, 1 / 864, -2 / 135, 1 / 12, -1 / 3], eta)
        first = np.where(np.abs(eta) < 0.05, first, 1 / np.expm1(q * z) - 1 / eta)
        correction = q * (first + q**2 * np.polyval([1 / 378, -1 / 288, -1 / 540], eta))
        return special.log_ndtr(-w) + np.log1p(
            correction * np.sqrt(2 / np.pi) / special.erfcx(w / np.sqrt(2))
        )

    def log_cdf(self, z: Floats) -> Curve:
        value, slope, bend = LogGamma(-self.q).log_ending(-z, 0.0)
        return value, -slope, bend

    def quantile(self, p: Floats) -> Floats:
        q = self.q
        if abs(q) >= _NEARLY_NORMAL:
            inverse = special.gammaincinv if q > 0 else special.gammainccinv
            return np.log(inverse(q**-2, p) * q**2) / q
        z = special.ndtri(p)
        for _ in range(5):
            value, slope, _ = self.log_ending(z, 0.0)
            z = z - (value - np.log1p(-p)) / slope
        return z


def in_shape(function: Callable[[Law], Floats], q: float) -> Curve:
    """Return a function of the log-gamma law with its two derivatives in q, by five-point differences.

    The incomplete gamma function has no closed derivative in its shape.
    """
    step = _SHAPE_STEP * max(abs(q), 1.0)
    a, b, value, c, d = (function(LogGamma(q + k * step)) for k in range(-2, 3))
    return (
        value,
        (8 * (c - b) - (d - a)) / (12 * step),
        (16 * (b + c) - (a + d) - 30 * value) / (12 * step**2),
    )
