"""A finite population's distribution function, predicted from a sample and an auxiliary variable."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.models.population._beran import (
    SAME_PROBABILITY,
    CensoredSample,
    StepDistributions,
    blocks,
    conditional_medians,
    kaplan_meier,
    nearest,
)
from ipcsurv.models.population._beran_bandwidths import common_reach, evenly

# In periods. It admits twelfths of a year that went through single precision, or four decimals.
_ON_LATTICE = 2e-3
# A few events may lie off the lattice, such as spells of no length that were recoded to half a period.
_MOST = 0.9
_FINEST = 6
# Predictions often fall exactly half-way, and rounding error must not decide which way they go.
_HALF = 0.5 + 1e-6
# The median curve is exact at up to this many distinct values, and interpolated between them past that.
_MAX_NODES = 4096
# The correction to a weighted curve is smooth, so it is interpolated between this many times.
_CORRECTED_TIMES = 50


@dataclass(frozen=True)
class TimeLattice:
    """The times ``origin + k * unit``. Recorded times lie within ``slack`` of them."""

    unit: float
    origin: float = 0.0
    slack: float = 0.0

    def nearest(self, times: Floats) -> Floats:
        return self.origin + self.unit * np.ceil((times - self.origin) / self.unit - _HALF)

    def floor(self, times: Floats) -> Floats:
        return self.origin + self.unit * np.floor((times + self.slack - self.origin) / self.unit)

    def edge(self, times: Floats) -> Floats:
        """Return the longest continuous duration that is recorded as no more than each time."""
        return self.floor(times) + self.unit * _HALF


def find_lattice(event_times: Floats) -> TimeLattice | None:
    """Return the lattice of the event times, if some are tied. Censoring often follows another clock."""
    distinct, counts = np.unique(event_times, return_counts=True)
    if not 1 < len(distinct) < len(event_times):
        return None
    gaps = np.sort(np.diff(distinct))
    # Any two times lie on a lattice through themselves, so it must pass through zero as well.
    anchor = distinct[counts.argmax()] if len(distinct) > 2 else 0.0
    for rough in (gaps[(len(gaps) - 1) // 2], *(gaps[0] / np.arange(1, _FINEST + 1))):
        alike = gaps[np.abs(gaps / rough - 1) < 2 * _ON_LATTICE]
        unit = float(alike.mean() if len(alike) else rough)
        multiples = (distinct - anchor) / unit
        off = np.abs(multiples - np.rint(multiples))
        on = off < _ON_LATTICE
        if counts[on].sum() >= _MOST * counts.sum() and on.sum() >= 0.7 * len(distinct):
            origin = anchor - unit * np.floor(anchor / unit + _ON_LATTICE)
            shift = abs(origin) if abs(origin) < _ON_LATTICE * unit else 0.0
            return TimeLattice(
                unit, 0.0 if shift else float(origin), float(2 * (off[on].max() * unit + shift))
            )
    return None


@dataclass(frozen=True, eq=False)
class PredictedDistribution:
    """Equation (7): the sample's own distribution, mixed with a shifted error law for each other unit.

    ``medians`` are those of the units outside the sample, sorted, and ``sampled`` is ``n / N``. On a
    ``lattice``, each predicted duration is recorded as the sample's were. For a weighted sample, the
    ``assisted`` curve takes the place of the equation.
    """

    sample: StepDistributions
    errors: StepDistributions
    medians: Floats
    sampled: float
    resolution: float
    lattice: TimeLattice | None = None
    assisted: StepDistributions | None = None

    def cdf(self, times: Floats) -> Floats:
        """Evaluate equation (7). What it puts before time zero is at time zero."""
        shifted = times + self.resolution
        own = (self.assisted or self.sample).cdf(shifted)
        if self.assisted or not len(self.medians):
            return own * (times >= 0)
        if self.lattice:
            shifted = self.lattice.edge(shifted)
        # Summing over the residuals, and counting medians, costs log N a term in place of N.
        masses, others = self.errors.masses, np.empty(len(times))
        for part in blocks(len(times), len(masses)):
            counts = self.medians.searchsorted(shifted[part, None] - self.errors.knots, side="right")
            others[part] = (counts / len(self.medians) * masses).sum(axis=1)
        mixed = self.sampled * own + (1 - self.sampled) * others
        return np.where(mixed > 1 - SAME_PROBABILITY, 1.0, mixed) * (times >= 0)

    def both_cdfs(self, times: Floats) -> Floats:
        """Return a row for equation (7), and one for Kaplan-Meier."""
        return np.array([self.cdf(times), self.sample.cdf(times + self.resolution) * (times >= 0)])

    def both_quantiles(self, q: Floats) -> Floats:
        return np.array([self.quantile(q), self.sample.quantile(q)])

    def quantile(self, q: Floats) -> Floats:
        """Return the first time at which the distribution reaches each ``q``."""
        if self.assisted or not len(self.medians):
            return (self.assisted or self.sample).quantile(q)
        # There are up to n N steps, too many to list. Close in on the time, then move to its step.
        sections = int(np.clip(1000 // (len(q) * len(self.errors.knots)), 2, 32))
        low, width = np.zeros(len(q)), self.end
        while width > self.resolution + 1e-15 * self.end:
            width /= sections
            inner = low[:, None] + width * np.arange(1, sections)
            short = self.cdf(inner.ravel()).reshape(inner.shape) < q[:, None] - SAME_PROBABILITY
            low += width * short.sum(axis=1)
        return np.array([self._last_step(time + width + self.resolution) for time in low])

    @property
    def end(self) -> float:
        """A time by which every step has been taken."""
        predicted = self.medians[-1] + self.errors.knots[-1] if len(self.medians) else 0.0
        return float(max(self.sample.knots[-1], predicted + (self.lattice.unit if self.lattice else 0.0)))

    def _last_step(self, time: float) -> float:
        own = self.sample.knots[self.sample.knots <= time].max(initial=0.0)
        edge = self.lattice.edge(np.array(time)) if self.lattice else time
        counts = self.medians.searchsorted(edge - self.errors.knots, side="right")
        predicted = (self.medians[counts - 1] + self.errors.knots)[counts > 0].max(initial=0.0)
        if self.lattice:
            predicted = self.lattice.nearest(predicted)
        same = self.resolution + (self.lattice.slack if self.lattice else 0.0)
        return float(own if own >= predicted - same else predicted)


@dataclass(frozen=True, eq=False)
class MedianCurve:
    """The conditional median at sorted ``nodes``, with straight lines between them."""

    nodes: Floats
    medians: Floats

    def at(self, x: Floats) -> Floats:
        return np.interp(x, self.nodes, self.medians)


def median_nodes(x: Floats, others: Floats, factor: bool, max_nodes: int) -> Floats:
    """Return where to estimate the median: the values of the sample and of the sorted ``others``.

    Where either has too many, the nodes are evenly spaced in rank, so that few units lie between two.
    """
    nodes = []
    for values in (np.sort(x), others):
        distinct = values[np.append(True, values[1:] != values[:-1])] if len(values) else values
        exact = factor or len(distinct) <= max_nodes
        nodes.append(distinct if exact else values[evenly(len(values), max_nodes)])
    return np.unique(np.concatenate(nodes))


def median_curve(
    sample: CensoredSample, nodes: Floats, bandwidth: tuple[float, float], top: float
) -> MedianCurve:
    if not sample.event.any():
        return MedianCurve(np.zeros(1), sample.time[-1:])
    return MedianCurve(nodes, conditional_medians(sample, nodes, *bandwidth, top))


def residuals(sample: CensoredSample, curve: MedianCurve) -> tuple[Floats, Bools, Floats]:
    """Return the residuals in order, which are observed, and their weights. Those observed lead in a tie."""
    values = sample.time - curve.at(sample.x)
    order = np.lexsort((~sample.event, values + sample.resolution * ~sample.event))
    return np.maximum.accumulate(values[order]), sample.event[order], sample.sizes[order]


def predict(
    sample: CensoredSample, curve: MedianCurve, others: Floats, size: int, lattice: TimeLattice | None
) -> PredictedDistribution:
    """Assemble equation (7) for a population of ``size``, with ``others`` for the units to predict.

    A weighted sample is not like the units outside it, so then ``others`` is the whole population.
    """
    medians = curve.at(others)
    medians.sort()
    own = kaplan_meier(sample.time, sample.event, sample.weights)
    errors, share = kaplan_meier(*residuals(sample, curve)), len(sample.time) / size
    model = PredictedDistribution(own, errors, medians, share, sample.resolution, lattice)
    return model if sample.weights is None else replace(model, assisted=_assisted(model, sample, curve))


def _assisted(model: PredictedDistribution, sample: CensoredSample, curve: MedianCurve) -> StepDistributions:
    """Add to the weighted Kaplan-Meier curve the population's prediction less the weighted sample's.

    This is section 8's model-assisted form. Any error of the model is in both predictions, and cancels.
    """
    knots, own = model.sample.knots, curve.at(sample.x)
    order, grid = np.argsort(own), knots[evenly(len(knots), _CORRECTED_TIMES)]
    times = model.lattice.edge(grid + model.resolution) if model.lattice else grid + model.resolution
    limits = times[:, None] - model.errors.knots
    shares = np.append(0.0, sample.sizes[order].cumsum()) / sample.sizes.sum()
    in_population = model.medians.searchsorted(limits, side="right") / len(model.medians)
    gaps = (in_population - shares[own[order].searchsorted(limits, side="right")]) @ model.errors.masses
    # Sorting mends the few places where the correction makes the curve fall.
    heights = np.sort((model.sample.cumulative + np.interp(knots, grid, gaps))[:-1].clip(0, 1))
    return StepDistributions(knots, np.append(heights, 1.0))


@dataclass(frozen=True, eq=False)
class Fit:
    """A sample with its bandwidths. ``others`` holds the sorted values of the units to predict."""

    sample: CensoredSample
    others: Floats
    size: int
    bandwidth: tuple[float, float]
    lattice: TimeLattice | None = None
    max_nodes: int = _MAX_NODES

    @cached_property
    def top(self) -> float:
        """The share of each conditional distribution on whose median the model is centred."""
        return common_reach(self.sample, self.bandwidth[1])

    @cached_property
    def curve(self) -> MedianCurve:
        nodes = median_nodes(self.sample.x, self.others, self.sample.factor, self.max_nodes)
        return median_curve(self.sample, nodes, self.bandwidth, self.top)

    @cached_property
    def prediction(self) -> PredictedDistribution:
        return predict(self.sample, self.curve, self.others, self.size, self.lattice)


def locate_sample(population: Floats, x: Floats) -> Ints:
    """Give each of the sample's sorted values a place of its own in the sorted population.

    It is a place with the same value if there is one. Otherwise it is a near one, so that taking the
    sample's terms out of equation (7) always leaves a distribution function.
    """
    ranks = np.arange(len(x))
    first = population.searchsorted(population[nearest(population, x)])
    return np.minimum(np.maximum.accumulate(first - ranks), len(population) - len(x)) + ranks
