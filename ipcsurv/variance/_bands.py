"""Simultaneous bands: the pointwise level at which a whole curve is covered."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Influence
from ipcsurv.variance._contract import BuiltIn, Statistic
from ipcsurv.variance._engines import Robust
from ipcsurv.variance._sample import Sample

_DRAWS = 20_000
_MAX_POINTS, _MIN_POINTS = 120, 60
_GRID_CELLS = 30_000_000
_BATCH_COLUMNS = 1200
_MAX_MODEL_COLUMNS = 2000
# Siegmund's constant: a maximum seen at steps of standard deviation s falls short by this times s.
_OVERSHOOT = 0.5826


class _Selected(Statistic):
    """Some entries of another statistic."""

    def __init__(self, base: Statistic, columns: Ints) -> None:
        self._base, self._columns, self.estimate = base, columns, base.estimate[columns]

    def reestimate(self, weights: Floats) -> Floats:
        return self._base.reestimate(weights)[:, self._columns]

    def _is_smooth(self) -> bool:
        return self._base._is_smooth()

    def _influence(self) -> Influence:
        return self._base._influence().take(self._columns)

    def _model_covariance(self) -> Floats:
        return self._base._model_covariance()[np.ix_(self._columns, self._columns)]


def band_levels(
    statistic: Statistic, engine: BuiltIn, sample: Sample, curves: Sequence[Ints], level: float
) -> Floats:
    """Return, for each curve, the pointwise level that covers all its entries at once with chance ``level``.

    ``curves`` lists entries that have a positive standard error, in order of time.
    """
    if engine._unit(sample) is None and len(statistic.estimate) > _MAX_MODEL_COLUMNS:
        # The whole matrix would be too large, and the sandwich estimates the same correlations.
        engine = Robust()
    levels = np.full(len(curves), level)
    affordable = _GRID_CELLS // (len(sample.weights) * len(curves))
    grids = [spaced(curve, min(max(affordable, _MIN_POINTS), _MAX_POINTS)) for curve in curves]
    for batch in _batches(grids):
        covariance = engine.covariance(
            _Selected(statistic, np.concatenate([grids[c] for c in batch])), sample
        )
        start = 0
        for c in batch:
            own = slice(start, start := start + len(grids[c]))
            critical = _largest_deviation(covariance[own, own], level, len(curves[c]))
            levels[c] = max(level, 2 * special.ndtr(critical) - 1)
    return levels


def spaced(entries: Ints, n: int) -> Ints:
    """Return at most ``n`` entries, closer together at the ends, where precision changes fastest."""
    if len(entries) <= n:
        return entries
    shares = (1 - np.cos(np.linspace(0, np.pi, n))) / 2
    return entries[np.unique(np.round(shares * (len(entries) - 1)).astype(np.intp))]


def _batches(grids: Sequence[Ints]) -> Iterator[list[int]]:
    """Gather the curves that have several points, so that one pass over any replicates serves many."""
    batch: list[int] = []
    size = 0
    for c, grid in enumerate(grids):
        if len(grid) < 2:
            continue
        if size + len(grid) > _BATCH_COLUMNS:
            yield batch
            batch, size = [], 0
        batch.append(c)
        size += len(grid)
    if batch:
        yield batch


@cache
def _noise() -> Floats:
    """Return the same normal draws for every band, so that the same call gives the same answer."""
    draws: Any = np.random.default_rng(0).standard_normal((_MAX_POINTS, _DRAWS), dtype=np.float32)
    return draws


def _largest_deviation(covariance: Floats, level: float, n_points: int) -> float:
    """Return the quantile of the largest standardised deviation over a curve of ``n_points``."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if not (np.isfinite(covariance).all() and spread.all()):
        # Too few replicates have the whole curve, which leaves Bonferroni's bound.
        return float(-special.ndtri((1 - level) / (2 * n_points)))
    correlation = covariance / np.outer(spread, spread)
    sizes, axes = np.linalg.eigh(correlation)
    kept = sizes > 1e-9
    if kept.sum() < 2:
        return 0.0
    # The symmetric root does not depend on the signs of the axes, so neither do the draws.
    root = (axes[:, kept] * np.sqrt(sizes[kept])) @ axes[:, kept].T
    paths = root.astype(np.float32) @ _noise()[: len(root)]
    critical = float(np.quantile(np.abs(paths, out=paths).max(axis=0), level))
    # A rough path can peak between the points of the grid. A smooth one, of low rank, cannot.
    steps = 2 * (1 - np.minimum(np.diag(correlation, 1), 1.0))
    typical = np.sqrt(np.median(steps))
    return critical + _OVERSHOOT * typical * (1 - np.sqrt(len(root) / n_points)) * float(kept.mean() > 0.03)
