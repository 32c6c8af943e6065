"""Section 4's bootstrap: populations drawn from the fitted model, and samples drawn from each."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.population._beran import Durations
from ipcsurv.models.population._beran_bandwidths import choose_bandwidths
from ipcsurv.models.population._bootstrap_model import World
from ipcsurv.models.population._prediction import Fit
from ipcsurv.models.population._targets import Target

# A replicate need only be accurate beside its own sampling error, so its cost need not grow with N.
_REPLICATE_NODES = 100
_REPLICATE_UNITS = 2000
_SHARE_OF_RANGE = 0.3


@dataclass(frozen=True, eq=False)
class Plan:
    """What each population's task needs. ``rule`` sets a replicate's bandwidths: fitted, range or cv."""

    world: World
    target: Target
    n_samples: int
    rule: str


@dataclass(frozen=True, eq=False)
class Draws:
    """One population's prediction errors, a row a sample, and how many samples lacked events or a level."""

    errors: Floats
    n_deficient: int


def draw_population(plan: Plan, seed: np.random.SeedSequence) -> Draws:
    """Steps 2 and 3: draw a population, and estimate from simple random samples of it."""
    world, rng = plan.world, np.random.default_rng(seed)
    original, size = world.fit.sample, len(world.x)
    durations = world.recorded(world.fit.curve.at(world.x) + world.errors.draw(rng, size))
    limits = world.recorded(np.abs(world.censoring.draw(rng, size)))
    truth = plan.target.truth(world, np.sort(durations))
    n_levels = len(np.unique(original.x))
    errors, n_deficient = [], 0
    for _ in range(plan.n_samples):
        units = np.sort(rng.choice(size, len(original.time), replace=False, shuffle=False))
        time, limit = durations[units], limits[units]
        sample = Durations.ordered(np.minimum(time, limit), time <= limit, world.x[units], original.factor)
        n_deficient += not sample.event.any() or (sample.factor and len(np.unique(sample.x)) < n_levels)
        others = world.x[_outside(units, size)]
        fit = Fit(sample, others, size, _bandwidth(plan, sample), world.fit.lattice, _REPLICATE_NODES)
        errors.append(plan.target.errors(fit, truth))
    return Draws(np.array(errors), n_deficient)


def _outside(units: Ints, size: int) -> Ints:
    """Return the positions that sorted ``units`` lack, or if they are many the middles of equal slices."""
    n = size - len(units)
    ranks = np.arange(min(n, _REPLICATE_UNITS))
    if n > len(ranks):
        ranks = (2 * ranks + 1) * n // (2 * len(ranks))
    return ranks + (units - np.arange(len(units))).searchsorted(ranks, side="right")


def _bandwidth(plan: Plan, sample: Durations) -> tuple[float, float]:
    h_time, h_x = plan.world.fit.bandwidth
    if plan.rule == "cv" and sample.event.any():
        return choose_bandwidths(sample).best
    if plan.rule == "range":
        widths = _SHARE_OF_RANGE * np.ptp([sample.time, sample.x], axis=1)
        return widths[0] or h_time, widths[1] or h_x
    return h_time, h_x


@dataclass(frozen=True, eq=False)
class PredictionError:
    """The bootstrap's account of each estimate's error, and its interval."""

    bias: Floats
    variance: Floats
    low: Floats
    high: Floats


def summarise(target: Target, fit: Fit, estimate: Floats, errors: Floats, level: float) -> PredictionError:
    """Reduce errors held as populations by samples by quantities. The variance is within populations."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    # The (B + 1) p rule, because interpolating between order statistics shortens an interval.
    lower, upper = np.quantile(errors, tails, axis=(0, 1), method="weibull")
    own = errors[..., : len(estimate)]
    variance = own.var(axis=1, ddof=1).mean(axis=0)
    return PredictionError(own.mean(axis=(0, 1)), variance, *target.limits(fit, estimate, lower, upper))
