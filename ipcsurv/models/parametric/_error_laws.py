"""The standard error laws of a location-scale model, on the log scale and accurate far into both tails."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from ipcsurv._types import Floats

#: A function of z, with its first and second derivatives.
Curve = tuple[Floats, Floats, Floats]

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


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
