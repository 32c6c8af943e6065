"""Running ``ModelBasedCDF``'s bootstrap: its settings, its tasks, and the results kept for later reports."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_option, check_size, count, seed_sequence
from ipcsurv._parallel import run_tasks
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceError, VarianceWarning
from ipcsurv.models.base._estimator import RESULT_COLUMNS
from ipcsurv.models.population._bootstrap import Plan, PredictionError, draw_population, summarise
from ipcsurv.models.population._bootstrap_model import World, fitted_world
from ipcsurv.models.population._prediction import Fit
from ipcsurv.models.population._targets import Target

_BANDWIDTH_RULES = {
    "fitted": "the fit's bandwidths",
    "range": "bandwidths at 30% of each sample's ranges",
    "cv": "bandwidths cross-validated in each sample",
}
_MAX_ERRORS = 50_000_000
_MAX_POPULATIONS = 100_000
_KEPT_RESULTS = 16
_FEW_EVENTS = 5


def wants_bootstrap(variance: Any) -> bool:
    """Read ``variance=``. The survey engines reweight a sample, which says nothing of a prediction."""
    if variance is False:
        return False
    if not isinstance(variance, str) or variance not in ("auto", "bootstrap"):
        raise VarianceError(
            f"variance={variance!r} does not suit ModelBasedCDF, whose error is that of predicting a finite "
            "population. Use variance='bootstrap', which draws populations and samples and is set by "
            "n_populations= and n_samples=, or variance=False for the estimates alone."
        )
    return True


@dataclass(frozen=True)
class Settings:
    """How many populations and samples to draw, and how."""

    n_populations: int
    n_samples: int
    rule: str
    seed: np.random.SeedSequence
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        check_count("n_populations", self.n_populations, high=_MAX_POPULATIONS)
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


@dataclass(eq=False)
class Bootstrap:
    """A fit's bootstrap. A seed gives every report the same populations and samples."""

    fit: Fit
    level: float
    _world: World | None = None
    _results: dict[Any, tuple[PredictionError, int]] = field(default_factory=dict)

    def table(self, target: Target, settings: Settings | None) -> pd.DataFrame:
        """Return the estimates with the bootstrap's columns, which are missing without ``settings``."""
        estimate = target.estimate(self.fit)
        names = ["bias", "variance", *RESULT_COLUMNS[1:]]
        values: list[Any] = [np.nan] * len(names)
        if settings is not None:
            error = self._run(target, estimate, settings)
            values = [error.bias, error.variance, np.sqrt(error.variance), error.low, error.high]
        return pd.DataFrame({"estimate": estimate, **dict(zip(names, values, strict=True))})

    def _run(self, target: Target, estimate: Floats, settings: Settings) -> PredictionError:
        request = tuple(np.asarray(part, dtype=float).tobytes() for part in vars(target).values())
        key = (
            type(target),
            request,
            settings.describe(),
            repr(settings.seed.entropy),
            settings.seed.spawn_key,
        )
        if key not in self._results:
            if len(self._results) >= _KEPT_RESULTS:
                del self._results[next(iter(self._results))]
            self._results[key] = self._draw(target, estimate, settings)
        result, n_deficient = self._results[key]
        self._warn(settings, n_deficient)
        return result

    def _draw(self, target: Target, estimate: Floats, settings: Settings) -> tuple[PredictionError, int]:
        remedy = "Ask for fewer times or fewer samples, or use variance=False."
        width = target.errors_each * len(estimate)
        check_size("The bootstrap's errors", settings.n_replicates * width, _MAX_ERRORS, remedy)
        if self._world is None:
            self._world = fitted_world(self.fit)
        tasks = run_tasks(
            draw_population,
            Plan(self._world, target, settings.n_samples, settings.rule),
            seed_sequence(settings.seed).spawn(settings.n_populations),
            n_jobs=settings.n_jobs,
            progress=settings.progress,
            label="Bootstrap populations",
        )
        errors, n_deficient = np.empty((settings.n_populations, settings.n_samples, width)), 0
        for position, draws in enumerate(tasks):
            errors[position] = draws.errors
            n_deficient += draws.n_deficient
        return summarise(target, self.fit, estimate, errors, self.level), n_deficient

    def _warn(self, settings: Settings, n_deficient: int) -> None:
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
