"""The fitted model from which the bootstrap draws populations: step 1 of section 4."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.population._beran import Steps
from ipcsurv.models.population._beran_bandwidths import distribution_bandwidth
from ipcsurv.models.population._prediction import Fit, residuals


@dataclass(frozen=True, eq=False)
class SmoothLaw:
    """Equation (8): a step distribution, with each step spread by the triweight kernel."""

    steps: Steps
    bandwidth: float

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        """Pick a step and add the kernel's noise, which has the law of inverting the curve."""
        return self.steps.quantile(rng.random(size)) + self.bandwidth * (2 * rng.beta(4, 4, size) - 1)


@dataclass(frozen=True, eq=False)
class World:
    """The fitted model, as the source of populations. ``x`` is the whole population's, sorted.

    If ``x`` is an index, ``columns`` holds the variables from which each sample estimates it afresh.
    """

    fit: Fit
    x: Floats
    columns: Floats | None
    errors: SmoothLaw
    censoring: SmoothLaw

    def durations(self, rng: np.random.Generator, x: Floats) -> Floats:
        return self.recorded(self.fit.curve.at(x) + self.errors.draw(rng, len(x)))

    def recorded(self, times: Floats) -> Floats:
        return np.maximum(self.fit.lattice.nearest(times) if self.fit.lattice else times, 0.0)


def fitted_world(fit: Fit, x: Floats, columns: Floats | None = None) -> World:
    """Step 1: smooth the distributions of the residuals and of the censoring times."""
    sample = fit.sample
    values, observed = residuals(sample, fit.curve)
    # Residuals that are all zero but for rounding have no spread to smooth by.
    width = distribution_bandwidth(values, observed) if np.ptp(values) > sample.resolution else 0.0
    # Events come first in a tie, so they are not at risk of censoring then. What the reverse Kaplan-Meier
    # curve leaves over is never censored: Efron's rule would censor a sample that had no censoring.
    hazards = ~sample.event / np.arange(len(sample.time), 0, -1)
    reverse = Steps(np.append(sample.time, np.inf), np.append(1 - np.cumprod(1 - hazards), 1.0))
    return World(
        fit=fit,
        x=x,
        columns=columns,
        errors=SmoothLaw(fit.prediction.errors, width),
        censoring=SmoothLaw(reverse, distribution_bandwidth(sample.time, ~sample.event)),
    )
