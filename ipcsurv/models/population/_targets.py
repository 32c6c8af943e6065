"""What the reports estimate, its true value in a bootstrap population, and its interval."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.population._beran import (
    SAME_PROBABILITY,
    conditional_cdf,
    conditional_medians,
    unobserved_tail,
)
from ipcsurv.models.population._bootstrap_model import World
from ipcsurv.models.population._prediction import Fit


class Target(ABC):
    """A vector that a report shows."""

    ceiling: ClassVar[float] = 1.0
    #: How many values ``errors`` returns for each estimate. The estimates' own errors come first.
    errors_each: ClassVar[int] = 1

    @abstractmethod
    def estimate(self, fit: Fit) -> Floats: ...

    @abstractmethod
    def truth(self, world: World, durations: Floats) -> Floats:
        """Return what ``errors`` needs to know of a bootstrap population, from its sorted durations."""

    def errors(self, fit: Fit, truth: Floats) -> Floats:
        return self.estimate(fit) - truth

    def limits(self, fit: Fit, estimate: Floats, lower: Floats, upper: Floats) -> Floats:
        """Turn the percentiles of the errors into the two limits: equation (10)."""
        return np.clip([estimate - upper, estimate - lower], 0.0, self.ceiling)


@dataclass(frozen=True, eq=False)
class Distribution(Target):
    """The population's distribution at ``times``: by equation (7), then again by Kaplan-Meier."""

    times: Floats

    def estimate(self, fit: Fit) -> Floats:
        model = fit.prediction
        naive = model.sample.cdf(self.times + model.resolution) * (self.times >= 0)
        return np.concatenate([model.cdf(self.times), naive])

    def truth(self, world: World, durations: Floats) -> Floats:
        slack = world.fit.sample.resolution + (world.fit.lattice.slack if world.fit.lattice else 0.0)
        reached = durations.searchsorted(self.times + slack, side="right")
        return np.tile(reached / len(durations) * (self.times >= 0), 2)


@dataclass(frozen=True, eq=False)
class Quantiles(Target):
    """The population's quantiles: by equation (7), then again by Kaplan-Meier.

    Their intervals invert the distribution's, by Woodruff's method. Equation (10) would reflect a skewed
    error about the estimate, and so reach times that the data rule out.
    """

    q: Floats
    errors_each = 3

    def estimate(self, fit: Fit) -> Floats:
        return np.concatenate([fit.prediction.quantile(self.q), fit.prediction.sample.quantile(self.q)])

    def truth(self, world: World, durations: Floats) -> Floats:
        """Return rows of the quantiles and of the instants before them, then the distribution at each."""
        ranks = np.maximum(np.ceil((self.q - SAME_PROBABILITY) * len(durations)).astype(np.intp), 1)
        times = durations[ranks - 1] - np.array([[0.0], [1000 * world.fit.sample.resolution]])
        shares = [Distribution(row).truth(world, durations)[: len(row)] for row in times]
        return np.vstack([times, shares])

    def errors(self, fit: Fit, truth: Floats) -> Floats:
        at, before = (Distribution(times).estimate(fit) for times in truth[:2])
        return np.concatenate([self.estimate(fit), at, before]) - np.tile(truth[[0, 2, 3]], 2).ravel()

    def limits(self, fit: Fit, estimate: Floats, lower: Floats, upper: Floats) -> Floats:
        # With tied times, a lower limit fails by the error at the quantile, and an upper by that before it.
        shares = self.q + np.array([lower.reshape(3, 2, -1)[1], upper.reshape(3, 2, -1)[2]])
        limits = np.empty_like(shares)
        for i, invert in enumerate([fit.prediction.quantile, fit.prediction.sample.quantile]):
            limits[:, i] = invert(shares[:, i].clip(0.0, 1.0).ravel()).reshape(2, -1)
        limits[shares <= 0] = 0.0
        limits[1, shares[1] > 1 - unobserved_tail(fit.sample) + SAME_PROBABILITY] = np.nan
        return np.maximum.accumulate(limits).reshape(2, -1)


@dataclass(frozen=True, eq=False)
class ConditionalMedian(Target):
    """The median curve at some values of the auxiliary variable."""

    points: Floats
    ceiling = np.inf

    def estimate(self, fit: Fit) -> Floats:
        return np.maximum(conditional_medians(fit.sample, self.points, *fit.bandwidth), 0.0)

    def truth(self, world: World, durations: Floats) -> Floats:
        # The residuals' median is near zero but not at it, and the populations inherit the difference.
        return np.maximum(world.fit.centres(self.points) + world.errors.median(), 0.0)


@dataclass(frozen=True, eq=False)
class ConditionalDistribution(Target):
    """Beran's distribution at each point and time, point by point. ``h_time`` replaces the fit's."""

    points: Floats
    times: Floats
    smooth: bool
    h_time: float | None

    def estimate(self, fit: Fit) -> Floats:
        h_time, h_x = self.h_time or fit.bandwidth[0], fit.bandwidth[1]
        return conditional_cdf(
            fit.sample, self.points, self.times, h_time if self.smooth else None, h_x
        ).ravel()

    def truth(self, world: World, durations: Floats) -> Floats:
        fit, times = world.fit, self.times + world.fit.sample.resolution
        if fit.lattice:
            times = fit.lattice.edge(times)
        medians = fit.centres(self.points)
        below = world.errors.cdf((times - medians[:, None]).ravel())
        return below * np.tile(self.times >= 0, len(medians))
