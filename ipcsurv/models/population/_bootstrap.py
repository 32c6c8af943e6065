"""Section 4's bootstrap: populations drawn from the fitted model, and samples drawn from each.

Each sample leaves its two curves on one grid of times, from which every report reads its errors. So the
bootstrap runs once, and what is kept does not grow with the sample or the population.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.population._beran import SAME_PROBABILITY, CensoredSample, StepDistributions
from ipcsurv.models.population._beran_bandwidths import choose_bandwidths, distribution_bandwidth
from ipcsurv.models.population._index import fit_direction
from ipcsurv.models.population._prediction import Fit, TimeLattice, residuals

# A replicate need only be accurate beside its own sampling error, so its cost need not grow with N.
_REPLICATE_NODES = 50
_REPLICATE_UNITS = 2000
_SHARE_OF_RANGE = 0.3
GRID_POINTS = 160
_PILOT_UNITS = 20_000


@dataclass(frozen=True, eq=False)
class SmoothLaw:
    """Equation (8): a step distribution, with each step spread by the triweight kernel."""

    steps: StepDistributions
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
    values, observed, _ = residuals(sample, fit.curve)
    # Residuals that are all zero but for rounding have no spread to smooth by.
    width = distribution_bandwidth(values, observed) if np.ptp(values) > sample.resolution else 0.0
    # Events come first in a tie, so they are not at risk of censoring then. What the reverse Kaplan-Meier
    # curve leaves over is never censored: Efron's rule would censor a sample that had no censoring.
    hazards = ~sample.event / np.arange(len(sample.time), 0, -1)
    reverse = StepDistributions(np.append(sample.time, np.inf), np.append(1 - np.cumprod(1 - hazards), 1.0))
    return World(
        fit=fit,
        x=x,
        columns=columns,
        errors=SmoothLaw(fit.prediction.errors, width),
        censoring=SmoothLaw(reverse, distribution_bandwidth(sample.time, ~sample.event)),
    )


@dataclass(frozen=True, eq=False)
class BootstrapPlan:
    """What each population's task needs. ``rule`` sets a replicate's bandwidths: fitted, range or cv."""

    world: World
    grid: Floats
    n_samples: int
    rule: str


@dataclass(frozen=True, eq=False)
class Draws:
    """Distributions on a grid, and how many samples lacked events or a level.

    ``truth`` is populations by times, and ``estimates`` is populations by samples by estimators by times.
    """

    grid: Floats
    truth: Floats
    estimates: Floats
    n_deficient: int
    lattice: TimeLattice | None

    def errors_at(self, times: Floats) -> Floats:
        """Return the errors of the two distributions, with the times along the last axis."""
        at = self.lattice.floor(times + 1e-9 * self.lattice.unit) if self.lattice else times
        place = np.interp(at, self.grid, np.arange(len(self.grid)))
        below = np.minimum(place.astype(np.intp), len(self.grid) - 2)
        low, high = (self.estimates[..., k] - self.truth[:, None, None, k] for k in (below, below + 1))
        return (low + (high - low) * (place - below)) * (times >= 0)

    def quantile_errors(self, q: Floats) -> Floats:
        parts = [self._invert(self.estimates, p) - self._invert(self.truth, p)[:, None, None] for p in q]
        return np.stack(parts, axis=-1)

    def _invert(self, curves: Floats, q: float) -> Floats:
        above = (curves < q - SAME_PROBABILITY).sum(axis=-1, keepdims=True).clip(1, len(self.grid) - 1)
        low, high = (np.take_along_axis(curves, above - k, axis=-1) for k in (1, 0))
        part = ((q - SAME_PROBABILITY - low) / np.maximum(high - low, 1e-300)).clip(0, 1)
        times = (self.grid[above - 1] + part * np.diff(self.grid)[above - 1])[..., 0]
        return self.lattice.nearest(times + 0.4999 * self.lattice.unit) if self.lattice else times


def choose_grid(world: World) -> Floats:
    """Return times that share the fitted model's durations about equally, but lie closer in the tails."""
    rng = np.random.default_rng(0)
    durations = np.sort(world.durations(rng, rng.choice(world.x, _PILOT_UNITS)))
    shares = np.sin(np.linspace(0, np.pi / 2, GRID_POINTS - 2)) ** 2
    end = max(durations[-1], world.fit.prediction.end) * 1.5 or 1.0
    grid = np.concatenate([[0.0], durations[(shares * (_PILOT_UNITS - 1)).astype(np.intp)], [end]])
    if lattice := world.fit.lattice:
        # Every period, if there is room, since the curves step at each.
        every = lattice.origin + lattice.unit * np.arange(GRID_POINTS)
        grid = np.append(0.0, every[every <= end] if every[-1] >= end else world.recorded(grid))
    return np.unique(grid)


def draw_population(plan: BootstrapPlan, seed: np.random.SeedSequence) -> tuple[Floats, Floats, int]:
    """Steps 2 and 3: draw a population, and estimate from simple random samples of it."""
    world, rng = plan.world, np.random.default_rng(seed)
    original, size = world.fit.sample, len(world.x)
    durations = world.durations(rng, world.x)
    limits = world.recorded(np.abs(world.censoring.draw(rng, size)))
    truth = np.sort(durations).searchsorted(plan.grid + original.resolution, side="right") / size
    n_levels = len(np.unique(original.x))
    estimates, n_deficient = [], 0
    for _ in range(plan.n_samples):
        units = np.sort(rng.choice(size, len(original.time), replace=False, shuffle=False))
        time, event = np.minimum(durations[units], limits[units]), durations[units] <= limits[units]
        if world.columns is None:
            x, others = world.x[units], world.x[_outside(units, size)]
        else:
            direction, x = fit_direction(time, event, world.columns[units])
            others = np.sort(direction.index(world.columns[_outside(units, size)]))
        sample = CensoredSample.ordered(time, event, x, original.factor)
        n_deficient += not event.any() or (sample.factor and len(np.unique(x)) < n_levels)
        fit = Fit(sample, others, size, _bandwidth(plan, sample), world.fit.lattice, _REPLICATE_NODES)
        estimates.append(fit.prediction.both_cdfs(plan.grid))
    return truth, np.array(estimates), n_deficient


def _outside(units: Ints, size: int) -> Ints:
    """Return the positions that sorted ``units`` lack, or if they are many the middles of equal slices."""
    n = size - len(units)
    ranks = np.arange(min(n, _REPLICATE_UNITS))
    if n > len(ranks):
        ranks = (2 * ranks + 1) * n // (2 * len(ranks))
    return ranks + (units - np.arange(len(units))).searchsorted(ranks, side="right")


def _bandwidth(plan: BootstrapPlan, sample: CensoredSample) -> tuple[float, float]:
    h_time, h_x = plan.world.fit.bandwidth
    if plan.rule == "cv" and sample.event.any():
        return choose_bandwidths(sample).best
    if plan.rule == "range":
        widths = _SHARE_OF_RANGE * np.ptp([sample.time, sample.x], axis=1)
        return widths[0] or h_time, widths[1] or h_x
    return h_time, h_x
