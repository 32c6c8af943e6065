"""Running ``ModelBasedCDF``'s bootstrap, and turning its errors into the columns of the reports."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_count, check_option, check_size, count, seed_sequence
from ipcsurv._limits import MAX_BOOTSTRAP_CURVES, MAX_POPULATIONS
from ipcsurv._parallel import run_tasks
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceError, VarianceWarning
from ipcsurv.models.population._beran import SAME_PROBABILITY
from ipcsurv.models.population._bootstrap import (
    GRID_POINTS,
    BootstrapPlan,
    Draws,
    choose_grid,
    draw_population,
    fitted_world,
)
from ipcsurv.models.population._limits import beta_limits, effective_size, horizon
from ipcsurv.models.population._prediction import Fit
from ipcsurv.report import recorded

ESTIMATORS = {"model": "Model-based", "kaplan_meier": "Kaplan-Meier"}
_COLUMNS = ("estimate", "bias", "variance", "std_error", "conf_low", "conf_high")
_BANDWIDTH_RULES = {
    "fitted": "the fit's bandwidths",
    "range": "bandwidths at 30% of each sample's ranges",
    "cv": "bandwidths cross-validated in each sample",
}
_KEPT_DRAWS = 2
_FEW_EVENTS = 5


def wants_bootstrap(variance: Any) -> bool:
    """Read ``variance=``. The survey engines reweight a sample, which says nothing of a prediction."""
    if variance is False:
        return False
    if not isinstance(variance, str) or variance not in ("auto", "bootstrap"):
        raise VarianceError(
            f"variance={variance!r} does not suit ModelBasedCDF, whose error is that of predicting a finite "
            "population. Use variance='bootstrap', which draws populations and samples and is set by "
            "n_populations= and n_samples=, or variance=False for the estimates alone. Replicate weights "
            "serve only a sample with unequal weights or clusters."
        )
    return True


@dataclass(frozen=True)
class BootstrapSettings:
    """How many populations and samples to draw, and how."""

    n_populations: int
    n_samples: int
    rule: str
    seed: np.random.SeedSequence
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_count("n_populations", self.n_populations, high=MAX_POPULATIONS.most)
        check_count("n_samples", self.n_samples, low=2)
        check_option("bootstrap_bandwidth", self.rule, _BANDWIDTH_RULES)
        check_option("progress", self.progress, (None, True, False))
        if self.n_jobs is not None and self.n_jobs != -1:
            check_count("n_jobs", self.n_jobs)

    @property
    def n_replicates(self) -> int:
        return self.n_populations * self.n_samples

    def describe(self) -> str:
        populations = count(self.n_populations, "population")
        return f"{populations}, {self.n_samples:,} samples from each, {_BANDWIDTH_RULES[self.rule]}"


@dataclass(frozen=True, eq=False)
class PredictionBootstrap:
    """A fit's bootstrap. ``x`` and ``columns`` are the population's, as in ``World``."""

    fit: Fit
    x: Floats
    columns: Floats | None
    level: float
    _kept: dict[Any, Draws] = field(default_factory=dict)

    def distribution(
        self, times: Floats, settings: BootstrapSettings | None, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return a long table of both estimators. Without ``settings``, it holds only the estimates."""
        if settings is None:
            return _table("time", times, self.fit.prediction.both_cdfs(times))
        draws, end = self._draws(settings), horizon(self.fit.sample)
        # Past the horizon the lower limit is held, and the upper one is one.
        at = np.append(times, min(end, self.fit.sample.time[-1]))
        estimate, (bias, variance, mse) = self.fit.prediction.both_cdfs(at), _moments(draws.errors_at, at)
        levels = self._joint_levels(draws, times[times <= end]) if simultaneous else [self.level] * 2
        low, high = np.stack(
            [
                beta_limits(p, self._size(p, m, at), level)
                for p, m, level in zip(estimate, mse, levels, strict=True)
            ],
            axis=1,
        )
        low, high = np.where(at > end, low[:, -1:], low), np.where(at > end, 1.0, high)
        low, high = (np.where((at < 0) | np.isinf(at), estimate, limit) for limit in (low, high))
        return _table("time", times, *(x[:, :-1] for x in (estimate, bias, variance, low, high)))

    def quantiles(self, q: Floats, settings: BootstrapSettings | None) -> pd.DataFrame:
        """Return the same for quantiles, whose limits invert the distribution's by Woodruff's method."""
        model = self.fit.prediction
        estimate = model.both_quantiles(q)
        if settings is None:
            return _table("quantile", q, estimate)
        draws, end, limits = self._draws(settings), horizon(self.fit.sample), np.empty((2, *estimate.shape))
        for i, invert in enumerate([model.quantile, model.sample.quantile]):
            at = np.minimum(estimate[i], end)
            size = self._size(model.both_cdfs(at)[i], _moments(draws.errors_at, at)[2, i], at)
            margin = special.ndtri((1 + self.level) / 2) * np.sqrt(q * (1 - q) / np.maximum(size, 1e-9))
            shares = q + np.where(margin > 1e-6, [-margin, margin], 0.0)
            found = np.where(shares > 0, invert(shares.clip(0, 1).ravel()).reshape(2, -1), 0.0)
            unknown = (shares[1] > 1 + SAME_PROBABILITY) | (found[1] > end)
            limits[:, i] = found[0], np.where(unknown, np.nan, found[1])
        return _table("quantile", q, estimate, *_moments(draws.quantile_errors, q)[:2], *limits)

    def _size(self, share: Floats, mse: Floats, times: Floats) -> Floats:
        return effective_size(share, mse, times, self.fit.sample, self.fit.size)

    def _joint_levels(self, draws: Draws, times: Floats) -> Floats:
        """Return each estimator's pointwise level at which the largest standardised error is covered."""
        errors = draws.errors_at(times[:: max(len(times) // GRID_POINTS, 1)])
        ratios = np.abs(errors) / np.maximum(np.sqrt(np.square(errors).mean(axis=(0, 1))), SAME_PROBABILITY)
        critical = np.quantile(ratios.max(axis=-1, initial=0.0), self.level, axis=(0, 1))
        # A tail's skewed errors must not take the band past Bonferroni's.
        return np.clip(2 * special.ndtr(critical) - 1, self.level, 1 - (1 - self.level) / max(len(times), 1))

    def _draws(self, settings: BootstrapSettings) -> Draws:
        key = (settings.describe(), repr(settings.seed.entropy), settings.seed.spawn_key)
        draws = self._kept.pop(key, None) or self._draw(settings)
        self._kept[key] = draws
        if len(self._kept) > _KEPT_DRAWS:
            del self._kept[next(iter(self._kept))]
        self._warn(settings, draws.n_deficient)
        return draws

    def _draw(self, settings: BootstrapSettings) -> Draws:
        remedy = "Ask for fewer populations or samples, or use variance=False."
        check_size("The list of bootstrap samples", settings.n_replicates, MAX_BOOTSTRAP_CURVES, remedy)
        world = fitted_world(self.fit, self.x, self.columns)
        plan = BootstrapPlan(world, choose_grid(world), settings.n_samples, settings.rule)
        tasks = run_tasks(
            draw_population,
            plan,
            seed_sequence(settings.seed).spawn(settings.n_populations),
            n_jobs=settings.n_jobs,
            progress=settings.progress,
            label="Bootstrap populations",
        )
        truth, estimates, deficient = zip(*tasks, strict=True)
        return Draws(plan.grid, np.array(truth), np.array(estimates), sum(deficient), self.fit.lattice)

    def _warn(self, settings: BootstrapSettings, n_deficient: int) -> None:
        if (n_events := int(self.fit.sample.event.sum())) < _FEW_EVENTS:
            warn(
                f"The bootstrap draws its errors from only {count(n_events, 'event')}, so its standard "
                "errors and intervals are likely to be too small.",
                VarianceWarning,
            )
        if n_deficient:
            warn(
                f"{n_deficient:,} of {settings.n_replicates:,} bootstrap samples had no events or lacked a "
                "level. They were kept: a level with no units takes the whole sample's curve, and a curve "
                "with no events ends at its last time."
                + " Merge rare levels to avoid this."
                * self.fit.sample.factor,
                VarianceWarning,
            )


def _moments(errors_of: Callable[[Floats], Floats], at: Floats) -> Floats:
    """Return the bias, the variance within populations and the mean square, as estimators by points."""
    parts = []
    for start in range(0, len(at), GRID_POINTS):
        errors = errors_of(at[start : start + GRID_POINTS])
        within = errors.var(axis=1, ddof=1).mean(axis=0)
        parts.append([errors.mean(axis=(0, 1)), within, np.square(errors).mean(axis=(0, 1))])
    return np.concatenate(parts, axis=-1)


def _table(name: str, keys: Floats, estimate: Floats, *errors: Floats) -> pd.DataFrame:
    """``errors`` are the bias, the variance and the two limits, if they are known."""
    bias, variance, low, high = errors or [np.full(estimate.shape, np.nan)] * 4
    values = (x.ravel() for x in (estimate, bias, variance, np.sqrt(variance), low, high))
    columns = {"estimator": np.repeat(list(ESTIMATORS), len(keys)), name: np.tile(keys, 2)}
    table = pd.DataFrame(columns | dict(zip(_COLUMNS, values, strict=True)))
    scale = "inverted" if name == "quantile" else "plain"
    return recorded(table, keys=list(columns), scale=scale, pointwise=scale == "inverted")
