"""One group's density: its distinct rectangles, its bandwidth, its fit and its replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.models.intervals._density_bandwidths import (
    density_values,
    held_out_loss,
    held_out_shares,
    normal_rule,
    search,
)
from ipcsurv.models.intervals._density_grid import GridPlan, check_grid, is_usable
from ipcsurv.models.intervals._grid_readings import GridDensity
from ipcsurv.models.intervals._local_em import LocalEM
from ipcsurv.numerics import sum_by
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance import Replicate, Sample, Statistic
from ipcsurv.variance._interface import BuiltIn

RULES = {"normal": "normal rule", "cv": "cross-validation", "bootstrap": "penalised bootstrap"}
_SEARCH_REPLICATES = 100
_KEPT_VALUES = 25_000_000
_READ_VALUES = 100_000

Reader = Callable[[GridDensity], Floats]


def read_bandwidth(bandwidth: Any, d: int) -> str | Floats:
    """Return a rule's name, or a bandwidth for each time."""
    if isinstance(bandwidth, str):
        check_option("bandwidth", bandwidth, RULES)
        return bandwidth
    given = (
        list(bandwidth) if isinstance(bandwidth, list | tuple | np.ndarray | pd.Series) else [bandwidth] * d
    )
    if len(given) != d:
        raise InputError(
            f"bandwidth must be a rule's name, a number, or one for each time, not {bandwidth!r}."
        )
    return np.array([check_number("bandwidth", h) for h in given])


@dataclass(frozen=True)
class Settings:
    """The options, read and checked."""

    bandwidth: str | Floats
    degree: int
    support: Floats
    grid_size: tuple[int, ...] | None
    diagonal: bool


class Refits(dict[bytes, Floats | None]):
    """A group's replicate fits by a digest of their weights, up to ``room``. A failure is ``None``."""

    def __init__(self, room: int = 0) -> None:
        self.room = room

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # They are too large to save with a fit, or to send to a worker.
        return Refits, (self.room,)


@dataclass(frozen=True, eq=False)
class GroupFit:
    """``codes`` gives the rectangle of each of the group's ``rows``, and ``last`` each time's last end."""

    rows: Ints | slice
    codes: Ints
    n_rectangles: int
    last: Floats
    em: LocalEM
    density: GridDensity
    converged: bool
    steps: int
    refits: Refits = field(default_factory=Refits)

    def remembering(self, n_groups: int) -> "GroupFit":
        """Return this fit with a share of the memory for replicates, which later reports then reuse."""
        return replace(self, refits=Refits(_KEPT_VALUES // (n_groups * self.em.n_cells)))

    def refit(self, weights: Floats, read: Reader, size: int) -> Floats:
        """Return readings by replicates, missing where the group has no weight or EM did not converge."""
        folded = weights[self.rows]
        if self.n_rectangles < len(self.codes):
            folded = sum_by(self.codes, folded, self.n_rectangles)
        result, states = np.full((size, weights.shape[1]), np.nan), self._states(folded)
        worked = [b for b, state in states.items() if state is not None]
        step = _READ_VALUES // self.em.n_cells + 1
        for part in (worked[i : i + step] for i in range(0, len(worked), step)):
            result[:, part] = read(replace(self.density, state=np.column_stack([states[b] for b in part])))
        return result

    def _states(self, weights: Floats) -> dict[int, Any]:
        digests = [blake2b(column.tobytes(), digest_size=16).digest() for column in weights.T]
        states = {b: self.refits[digest] for b, digest in enumerate(digests) if digest in self.refits}
        new = [b for b in np.flatnonzero(weights.sum(axis=0) > 0).tolist() if b not in states]
        if new:
            batches = self.em.refit(weights.take(new, axis=1), self.density.state)
            found = (
                pair for batch in batches for pair in zip(batch.values.T.copy(), batch.converged, strict=True)
            )
            for b, (state, converged) in zip(new, found, strict=True):
                states[b] = state if converged else None
                if len(self.refits) < self.refits.room:
                    self.refits[digests[b]] = states[b]
        return states


@dataclass(frozen=True, eq=False)
class Densities:
    """Each group's fit. ``times`` labels the events."""

    fits: list[GroupFit]
    keys: pd.DataFrame
    labels: list[str]
    times: list[str]


class Readings(Statistic):
    """What each group's reader takes from its density, group after group."""

    def __init__(self, fits: Sequence[GroupFit], readers: Sequence[Reader]) -> None:
        estimates = [read(fit.density)[:, 0] for fit, read in zip(fits, readers, strict=True)]
        self.parts = list(zip(fits, readers, map(len, estimates), strict=True))
        self.estimate = np.concatenate(estimates)

    def reestimate(self, weights: Floats) -> Floats:
        return np.vstack([fit.refit(weights, read, size) for fit, read, size in self.parts]).T


class Group:
    """The rows of one group, ready to be fitted. ``left`` and ``right`` are events by the group's rows."""

    def __init__(
        self, left: Floats, right: Floats, rows: Ints | slice, sample: Sample, settings: Settings, where: str
    ) -> None:
        self.rows, self.sample, self.settings, self.where = rows, sample, settings, where
        self.weights = sample.weights[rows]
        self.counts = sample._cases[rows]
        self.rule = normal_rule(left, right, self.weights, self.counts)
        self.codes, first = _distinct(np.vstack([left, right]))
        self.left, self.right = left[:, first], right[:, first]
        self.layout = GridPlan.over(self.left, self.right, settings.support, settings.grid_size)

    def fit(self, engine: BuiltIn) -> GroupFit:
        bandwidths = self.settings.bandwidth
        if isinstance(bandwidths, str):
            bandwidths = self.rule.bandwidths * self._multiple(bandwidths, engine)
        check_grid(self.layout.axes(bandwidths), self.where)
        fit = self._fit_with(self._em(bandwidths))
        if not fit.converged:
            warn(
                f"Local EM did not converge{self.where} in {fit.steps:,} steps, so the fit is unreliable. "
                "The intervals may be too wide for the bandwidth: raise it, or use degree=0.",
                ConvergenceWarning,
            )
        return fit

    def _em(self, bandwidths: Floats) -> LocalEM:
        axes = self.layout.axes(bandwidths)
        return LocalEM(self.left, self.right, axes, self.settings.degree, self.settings.diagonal)

    def _fit_with(self, em: LocalEM) -> GroupFit:
        n = self.left.shape[1]
        found = em.fit(sum_by(self.codes, self.weights, n))
        density, last = GridDensity.of(em, found.values), self.right.max(axis=1)
        return GroupFit(self.rows, self.codes, n, last, em, density, bool(found.converged[0]), found.steps)

    def _multiple(self, name: str, engine: BuiltIn) -> float:
        """Return what a rule multiplies the normal rule's bandwidths by."""
        if not self.rule.bandwidths.all():
            raise InputError(
                f"The times{self.where} do not vary, so the {RULES[name]} has no scale to work from. "
                "Give bandwidth= as a number."
            )
        if name == "normal":
            return 1.0
        loss = self._cross_validation() if name == "cv" else partial(self._penalised_error, _seeded(engine))

        def criterion(multiple: float) -> float:
            bandwidths = multiple * self.rule.bandwidths
            return loss(self._em(bandwidths)) if is_usable(self.layout.axes(bandwidths)) else np.inf

        found = search(criterion)
        if found.at_end:
            warn(
                f"The {RULES[name]}{self.where} stopped at {found.best:.3g} times the normal rule, which "
                "is as far as the search or the grid goes. A flat density, or times heaped on a few values, "
                "can do this. Look at the plot, and give bandwidth= as a number."
            )
        return found.best

    def _cross_validation(self) -> Callable[[LocalEM], float]:
        ranks = np.empty(self.left.shape[1], dtype=np.intp)
        ranks[np.lexsort(np.vstack([self.left, self.right])[::-1])] = np.arange(len(ranks))
        shares = held_out_shares(ranks[self.codes], self.weights, self.counts, _units(self.sample)[self.rows])
        if shares.shape[1] < 2:
            raise InputError(
                f"Cross-validation needs two PSUs, clusters or people{self.where}. Use bandwidth='normal'."
            )
        held = sum_by(self.codes, shares * self.weights[:, None], len(ranks))
        return partial(held_out_loss, left=self.left, right=self.right, held=held)

    def _penalised_error(self, engine: BuiltIn, em: LocalEM) -> float:
        """Equation (4.3) with the penalty h squared, and with times in standard deviations."""
        values = Readings([self._fit_with(em)], [lambda fit: density_values(em, self.rule.scales, fit.state)])
        penalty = np.mean((np.array([axis.bandwidth for axis in em.axes]) / self.rule.scales) ** 2)
        return float(np.nan_to_num(engine.variances(values, self.sample).sum() + penalty, nan=np.inf))


def _seeded(engine: BuiltIn) -> BuiltIn:
    """Fix the draws, so that the estimate is not left to chance. A design's own replicates are all used."""
    if not isinstance(engine, Replicate):
        return engine
    seed = 0 if engine.random_state is None else engine.random_state
    return replace(engine, n=min(engine.n, _SEARCH_REPLICATES), random_state=seed)


def _units(sample: Sample) -> Ints:
    if isinstance(sample.design, SurveyDesign):
        return sample.design._psu_codes[sample.persons]
    return sample.persons if sample.clusters is None else sample.clusters


def _distinct(columns: Floats) -> tuple[Ints, Ints | slice]:
    """Number the distinct rectangles in order of appearance, and give a row of each."""
    n = columns.shape[1]
    # Folding pays only when many rows repeat, and a sample of them shows whether they do.
    step = max(n // 2000, 1)
    if step > 1 and len(np.unique(columns[:, ::step], axis=1).T) == len(columns[0, ::step]):
        return np.arange(n), slice(None)
    codes = np.zeros(n, dtype=np.int64)
    for column in columns:
        own, values = pd.factorize(column)
        codes, combinations = pd.factorize(codes * len(values) + own)
    first = np.empty(len(combinations), dtype=np.intp)
    first[codes] = np.arange(n)
    return codes, first
