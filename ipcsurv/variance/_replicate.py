"""The replicate engine: bootstrap, jackknife, or the design's own replicate weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ipcsurv._checks import check_count, check_option
from ipcsurv._parallel import run_tasks
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.exceptions import VarianceError
from ipcsurv.numerics import Influence
from ipcsurv.survey import (
    ReplicateDesign,
    Replicates,
    SurveyDesign,
    generate_replicates,
)
from ipcsurv.variance._contract import BuiltIn, Statistic
from ipcsurv.variance._frequency_replicates import counted_replicates
from ipcsurv.variance._linearize import follows_design, whole_influence
from ipcsurv.variance._refits import Refits, keep, recalling
from ipcsurv.variance._replicate_spread import Plan, replicate_covariance, replicate_variances
from ipcsurv.variance._sample import Sample, UnsuitedClusters

_FAMILIES = {"jk1": "jackknife", "jkn": "jackknife"}
_BLOCK_CELLS = 400_000
_MAX_BLOCK = 50
_FAILURES_EXAMINED = 10


@dataclass(frozen=True)
class Replicate(BuiltIn):
    """Replicate weights: the design's own if it has any, else generated ones.

    Parameters
    ----------
    type : {None, "bootstrap", "jackknife", "brr", "fay"}
        ``None`` takes whatever a :class:`~ipcsurv.ReplicateDesign` holds, and otherwise the bootstrap.
        Without a design, the units resampled are clusters, else people, else rows.
    n : int
        The number of bootstrap replicates to generate.
    method : {"refit", "linearized"}
        ``"refit"`` redoes the calibration, the dropout models and the analysis in each replicate.
        ``"linearized"`` applies the replicate weights to the influence values, which is much faster.
    random_state : int, numpy.random.Generator or None
        The seed. One seed gives the same numbers for any ``n_jobs`` and any joblib backend.
    n_jobs : int or None
        The number of joblib workers, or -1 for every core.
    mse : bool or None
        Centre generated replicates on the full-sample estimate instead of on their mean.
        ``None`` does so for the jackknife alone. A replicate design has its own setting.
    progress : bool or None
        Show a progress bar. ``None`` shows one after two seconds, on a terminal or in a notebook.
    """

    type: str | None = None
    n: int = 500
    method: str = "refit"
    random_state: Seed = None
    n_jobs: int | None = None
    mse: bool | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_option("type", self.type, (None, "bootstrap", "jackknife", "brr", "fay"))
        check_option("method", self.method, ("refit", "linearized"))
        check_count("n", self.n, low=2)

    def __repr__(self) -> str:
        changed = (f"{k}={v!r}" for k, v in vars(self).items() if v != getattr(Replicate, k))
        return f"Replicate({', '.join(changed)})"

    @property
    def name(self) -> str:
        return (self.type or "replicate") + " (linearized)" * (self.method == "linearized")

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        if self.method == "linearized":
            return linearized_covariance(*self._linearized(statistic, sample))
        return replicate_covariance(*self._deviations(statistic, sample))

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        if self.method == "linearized":
            return linearized_variances(*self._linearized(statistic, sample))
        return replicate_variances(*self._deviations(statistic, sample))

    def _follows_dropout(self) -> bool:
        return True

    def _needs_influence(self) -> bool:
        return self.method == "linearized"

    def _check(self, sample: Sample) -> None:
        design = sample.design
        if isinstance(design, ReplicateDesign):
            if self.type not in (None, _FAMILIES.get(design.type, design.type)):
                raise VarianceError(
                    f"The design holds {design.type} replicate weights, not {self.type} ones. "
                    "Use variance='replicate'."
                )
            if self.mse not in (None, design.mse):
                raise VarianceError("A ReplicateDesign sets its own centring. Give mse= to the design.")
        elif design is None and self.type in ("brr", "fay"):
            raise VarianceError(f"{self.type} replicates need a SurveyDesign. Use variance='bootstrap'.")
        elif design is None and sample._independent_units.max() == 0 and sample.freq_weights is None:
            raise UnsuitedClusters(
                "All rows are in one cluster, so there is nothing to resample. "
                "Cluster on a smaller unit, or leave cluster() out.",
                "model",
            )

    def _describe(self, sample: Sample) -> str:
        replicates = self._replicates(sample)
        how = "applied to influence values" if self.method == "linearized" else "each refitted"
        with_dropout = " with its dropout models" * (sample._dropout is not None and self.method == "refit")
        return f"{replicates.n:,} {replicates.type} replicates, {how}{with_dropout}"

    def _key(self) -> "Replicate":
        """The options that decide the draws."""
        return replace(self, type=self.type or "bootstrap", method="refit", n_jobs=None, progress=None)

    def _replicates(self, sample: Sample) -> Replicates:
        if isinstance(sample.design, ReplicateDesign):
            return sample.design._weights_set
        if self._key() not in sample._cache:
            sample._cache[self._key()] = self._generate(sample)
        return sample._cache[self._key()]

    def _generate(self, sample: Sample) -> Replicates:
        kind = self.type or "bootstrap"
        options = (kind, self.n, self.random_state, kind == "jackknife" if self.mse is None else self.mse)
        if isinstance(sample.design, SurveyDesign):
            return sample.design._replicates(*options)
        if sample.freq_weights is not None and sample.clusters is None:
            return counted_replicates(sample.freq_weights, *options)
        units = sample._independent_units
        return generate_replicates(units, np.zeros(units.max() + 1, dtype=np.intp), *options)

    def _linearized(self, statistic: Statistic, sample: Sample) -> tuple[Influence, Replicates]:
        replicates = self._replicates(sample)
        if isinstance(sample.design, SurveyDesign):
            sample = replace(sample, design=sample.design._replicated(replicates))
        return whole_influence(statistic._influence(), sample), replicates

    def _deviations(self, statistic: Statistic, sample: Sample) -> tuple[Iterable[Floats], Plan]:
        replicates = self._replicates(sample)
        size = max(len(sample.weights), sample.n_persons, len(statistic.estimate))
        lent = replace(sample, design=None, _cache={}, _refits=dict(sample._refits))
        job = _Job(statistic, lent, replicates, self._refit_dropout(sample))
        results = self._run(_refit_block, job, _blocks(replicates.n, size), "Replicates")

        def blocks() -> Iterator[Floats]:
            for deviations, learnt in results:
                keep(sample._refits, learnt)
                yield deviations

        return blocks(), Plan(replicates, np.isfinite(statistic.estimate), partial(_explain, job))

    def _refit_dropout(self, sample: Sample) -> Floats | None:
        """Return the dropout coefficients of every replicate, which all of a fit's reports share."""
        link, key = sample._dropout, (self._key(), "dropout")
        if link is None or not link.process.n_terms:
            return None
        if key not in sample._cache:
            replicates = self._replicates(sample)
            shared = (link.process, replicates, link.persons, follows_design(sample))
            blocks = _blocks(replicates.n, len(link.persons))
            sample._cache[key] = np.vstack(list(self._run(_dropout_block, shared, blocks, "Dropout refits")))
        return sample._cache[key]

    def _run(self, work: Any, shared: Any, blocks: list[tuple[int, int]], label: str) -> Iterator[Any]:
        # glibc returns freed memory to the system unless it has seen a larger array come and go, and
        # faulting each block's pages in again took two thirds of a curve's jackknife.
        np.empty(10 * _BLOCK_CELLS)
        sizes = [stop - start for start, stop in blocks]
        return run_tasks(
            work, shared, blocks, n_jobs=self.n_jobs, progress=self.progress, label=label, sizes=sizes
        )


@dataclass(frozen=True)
class _Job:
    """What a worker needs for any block of replicates."""

    statistic: Statistic
    sample: Sample
    replicates: Replicates
    dropout_coefficients: Floats | None


def _blocks(n: int, rows: int) -> list[tuple[int, int]]:
    size = min(max(_BLOCK_CELLS // rows, 1), _MAX_BLOCK)
    return [(start, min(start + size, n)) for start in range(0, n, size)]


def _dropout_block(shared: tuple[Any, Replicates, Any, bool], block: tuple[int, int]) -> Floats:
    process, replicates, persons, design_weighted = shared
    if design_weighted and replicates.calibrated:
        return process.refit(replicates.person_multipliers(*block)[persons])
    return process.refit(replicates.multipliers(*block)[replicates.units[persons]])


def _row_weights(job: _Job, block: tuple[int, int]) -> Floats:
    sample, replicates, link = job.sample, job.replicates, job.sample._dropout
    weights = replicates.row_weights(*block, sample.persons, sample.weights)
    if link is not None and job.dropout_coefficients is not None:
        refitted = link.process.replicate_cell_weights(job.dropout_coefficients[slice(*block)])
        weights *= refitted[link.cells] / link.process.cell_weights[link.cells, None]
    return weights


def _explain(job: _Job, failed: Ints) -> tuple[str, str]:
    """Return the commonest cause of failure among the first few replicates that failed, and its remedy."""
    found = [_fault(job, int(position)) for position in failed[:_FAILURES_EXAMINED]]
    cause, remedy = max(found, key=found.count)
    if job.statistic._is_smooth():
        remedy += (
            f", or use variance={'naive' if job.sample._dropout is None else 'ipc'!r}, which refits nothing"
        )
    return "mostly " * (len(set(found)) > 1) + cause, f"{remedy}."


def _fault(job: _Job, position: int) -> tuple[str, str]:
    block, replicates = (position, position + 1), job.replicates
    if np.isnan(replicates.person_multipliers(*block)).any():
        return (
            "their weights cannot be calibrated",
            "Merge small groups, widen any bounds or use fewer totals",
        )
    weights = _row_weights(job, block)
    if not np.isfinite(weights).all():
        return "the dropout models cannot be fitted in them", "Give the dropout model fewer terms"
    if (weights < 0).any():
        supplied = (replicates.multipliers(*block) < 0).any()
        remedy = "Set the negative replicate weights to zero" if supplied else "Calibrate by method='raking'"
        return "they have negative weights", remedy
    if not weights.any():
        return "they leave out every row of the analysis", "Widen the subset or the domain"
    return (
        "an estimate does not exist in them: usually a small group, a rare level or a late time has no rows "
        "or no events left",
        "Merge rare levels",
    )


def _refit_block(job: _Job, block: tuple[int, int]) -> tuple[Floats, Refits]:
    weights = _row_weights(job, block)
    squares = np.einsum("ij,ij->j", weights, weights)
    usable = np.isfinite(squares) & (squares > 0)
    if not job.statistic._is_smooth():
        # Calibration can make a replicate weight negative. An estimating equation can take that; EM cannot.
        usable &= (weights >= 0).all(axis=0)
    estimates = np.full((len(usable), len(job.statistic.estimate)), np.nan)
    with recalling(job.sample._refits) as learnt:
        if usable.any():
            estimates[usable] = job.statistic.reestimate(weights if usable.all() else weights[:, usable])
    with np.errstate(invalid="ignore"):
        return estimates - job.statistic.estimate, learnt


def linearized_covariance(persons: Influence, replicates: Replicates) -> Floats:
    """Return the covariance of the first-order changes in the estimates under the replicates."""
    terms = replicates.square_terms()
    return persons.covariance(terms) if terms else replicate_covariance(*_changes(persons, replicates))


def linearized_variances(persons: Influence, replicates: Replicates) -> Floats:
    """Return the diagonal of ``linearized_covariance``."""
    terms = replicates.square_terms()
    return persons.variances(terms) if terms else replicate_variances(*_changes(persons, replicates))


def _changes(persons: Influence, replicates: Replicates) -> tuple[Iterable[Floats], Plan]:
    units = persons.collapse(replicates.units, replicates.n_units)
    blocks = _blocks(replicates.n, max(replicates.n_units, units.shape[1]))
    return (units.project(replicates.multipliers(*block) - 1) for block in blocks), Plan(replicates)
