"""Effective degrees of freedom: how many independent squares an estimate's variance is worth.

The variance of a unit's total is taken to be the sum of its people's squared influence, which is far less
noisy than the square of the total itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Influence, sum_by
from ipcsurv.survey import CaseUnits, StratifiedUnits, Units
from ipcsurv.variance._bands import spaced
from ipcsurv.variance._contract import BuiltIn, Statistic
from ipcsurv.variance._engines import IPCAdjusted, Naive, Robust
from ipcsurv.variance._linearize import by_person, whole_influence
from ipcsurv.variance._sample import Sample

_BLOCK_CELLS = 4_000_000
_CHEAP_CELLS = 30_000_000
_GRID_POINTS = 25
_AS_NORMAL = 1e9
# The log of the time to the k-th event has about the far tail of t on k + 3 degrees of freedom.
_TAIL_DF = 3


@dataclass(frozen=True)
class EffectiveDf:
    """The rule for one engine and sample. ``by_row`` says that rows stand in for people."""

    engine: BuiltIn
    sample: Sample
    units: Units
    by_row: bool = False

    @classmethod
    def of(cls, engine: BuiltIn, sample: Sample) -> "EffectiveDf | None":
        """Return the rule, or None if the engine squares no totals of units."""
        kind = engine._unit(sample)
        if kind == "design" and sample.design is not None:
            return cls(engine, sample, sample.design._independent_units())
        if kind is None or (sample.freq_weights is not None and sample.clusters is None):
            return None
        if sample.clusters is not None and not (engine._follows_dropout() and sample._dropout is not None):
            # A cluster() may cut across people.
            return cls(engine, sample, StratifiedUnits.unstratified(sample.clusters), by_row=True)
        return cls(engine, sample, StratifiedUnits.unstratified(sample._independent_units))

    def is_cheap(self, n_estimates: int) -> bool:
        """Say whether so many estimates take no more than a fraction of a second."""
        return n_estimates * (len(self.sample.weights) + self.units.cost) <= _CHEAP_CELLS

    def influence(self, statistic: Statistic) -> Influence:
        """Return the influence values that the engine totals within its units."""
        rows = statistic._influence()
        if self.by_row:
            return rows
        return (whole_influence if self.engine._follows_dropout() else by_person)(rows, self.sample)

    def along_curves(self, statistic: Statistic, curves: Sequence[Ints], rough: bool = False) -> Floats:
        """Return Satterthwaite's value for the entries of ``curves``.

        It is interpolated along a long curve if that would be slow, or if a ``rough`` value will do.
        """
        size = len(self.sample.weights) + self.units.cost
        exact = not rough and sum(map(len, curves)) * size <= _BLOCK_CELLS
        grids = [np.arange(len(c)) if exact else spaced(np.arange(len(c)), _GRID_POINTS) for c in curves]
        columns = np.concatenate([curve[grid] for curve, grid in zip(curves, grids, strict=True)])
        influence, noise = self.influence(statistic), np.zeros(len(statistic.estimate))
        step = max(_BLOCK_CELLS // max(len(self.sample.weights), self.sample.n_persons), 1)
        for block in np.split(columns, range(step, len(columns), step)):
            noise[block] = self._noise(influence.take(block).to_array() ** 2)
        df = _inverse(noise)
        for curve, grid in zip(curves, grids, strict=True):
            if len(grid) < len(curve):
                df[curve] = np.interp(np.arange(len(curve)), grid, np.minimum(df[curve[grid]], _AS_NORMAL))
        return df

    def from_weights(self, groups: Ints, n_groups: int) -> Floats:
        """Return a value for each group of rows, as if a row's influence were in proportion to its weight."""
        sample, noise = self.sample, np.empty(n_groups)
        for group in range(n_groups):
            weights = sample.weights * (groups == group)
            weights = weights if self.by_row else sum_by(sample.persons, weights, sample.n_persons)
            noise[group] = self._noise(weights[:, None] ** 2)[0]
        return _inverse(noise)

    def _noise(self, squares: Floats) -> Floats:
        """Return one over the degrees of freedom, for each column of people's variances."""
        by_unit = sum_by(self.units.codes, squares, len(self.units.diagonal))
        mean = self.units.diagonal @ by_unit
        varies, noise = np.isfinite(mean) & (mean > 0), np.zeros(len(mean))
        noise[varies] = np.minimum(self.units.noise(by_unit[:, varies] / mean[varies]), 1.0)
        return noise

    def of_scores(self, scores: Statistic, covariance: Floats) -> tuple[Floats, float]:
        """Return the covariance and the most degrees of freedom of a score test.

        Satterthwaite's rule would make it far too timid, and so would a sandwich that is not centred, since
        that grows with the scores. So a design sets no bound but its own, and clusters count as one stratum.
        """
        n = len(self.units.diagonal)
        if self.engine._unit(self.sample) == "design" or n < 2:
            return covariance, np.inf
        if isinstance(self.engine, Robust | Naive | IPCAdjusted):
            total = scores._influence().project(np.ones((len(self.sample.weights), 1)))
            covariance = (n * covariance - total.T @ total) / (n - 1)
        return covariance, n - 1.0

    def joint(self, values: Floats) -> float:
        """Return the degrees of freedom of the Wishart matrix that is as noisy as these columns' covariance.

        This is the total-variance rule of Pustejovsky and Tipton (2018), which extends Satterthwaite's.
        """
        units = self.units
        n_units, diagonal = len(units.diagonal), units.diagonal[units.codes]
        lengths = np.sqrt(diagonal @ values**2)
        if not (np.isfinite(lengths).all() and lengths.all()):
            return np.inf
        values = values / lengths
        sizes, axes = np.linalg.eigh((values.T * diagonal) @ values)
        values = values @ (axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
        q = values.shape[1]
        total = units.noise(sum_by(units.codes, (values**2).sum(axis=1), n_units)[:, None])[0]
        for j in range(q):
            products = units.noise(sum_by(units.codes, values[:, j:] * values[:, [j]], n_units))
            total += 2 * products.sum() - products[0]
        # Below q, Hotelling's distribution does not exist.
        return float(max(q * (q + 1) / total, q))


def band_df(statistic: Statistic, sample: Sample, curves: Sequence[Ints]) -> Floats:
    """Return the most degrees of freedom that a band may use, from the number of people behind each estimate.

    A band reaches far into the tails, where an estimate that rests on a few events is not normal.
    """
    curves = [curve for curve in curves if len(curve) > 1]
    if not curves or not statistic._is_smooth():
        return np.full(len(statistic.estimate), np.inf)
    counts = np.ones(sample.n_persons) if sample.freq_weights is None else sample.freq_weights
    rule = EffectiveDf(Robust(), sample, CaseUnits(counts))
    return rule.along_curves(statistic, curves, rough=True) + _TAIL_DF


def _inverse(noise: Floats) -> Floats:
    return np.divide(1.0, noise, out=np.full(len(noise), np.inf), where=noise > 0)
