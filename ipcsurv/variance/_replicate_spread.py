"""The spread of replicate estimates, with an account of those that failed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.numerics import divide
from ipcsurv.survey import Replicates


@dataclass(frozen=True)
class Plan:
    """The replicates, and which estimates exist in the full sample (``None`` for all).

    ``explain`` gives the cause and the remedy of the failure of the replicates at some positions.
    """

    replicates: Replicates
    defined: Bools | None = None
    explain: Callable[[Ints], tuple[str, str]] = lambda failed: ("of missing values", "Check the data.")


def replicate_covariance(blocks: Iterable[Floats], plan: Plan) -> Floats:
    """Return the covariance from blocks of deviations, replicates by estimates."""
    replicates, deviations = plan.replicates, np.vstack(list(blocks))
    defined = np.ones(deviations.shape[1], dtype=bool) if plan.defined is None else plan.defined
    worked = np.asarray(np.isfinite(deviations[:, defined]).all(axis=1))
    _report(plan, int((~worked).sum()), ~worked)
    result = np.full((len(defined), len(defined)), np.nan)
    rscales, deviations = replicates.rscales[worked], deviations[worked][:, defined]
    if worked.sum() >= min(2, replicates.n):
        if not replicates.mse and rscales.any():
            deviations = deviations - deviations[rscales > 0].mean(axis=0)
        scale = replicates.scale * (replicates.rscales.sum() / rscales.sum() if rscales.any() else 1.0)
        result[np.ix_(defined, defined)] = scale * (deviations.T * rscales) @ deviations
    return result


def replicate_variances(blocks: Iterable[Floats], plan: Plan) -> Floats:
    """Return the diagonal of the covariance, holding one block at a time."""
    replicates, start = plan.replicates, 0
    sums: list[Floats] = []
    failed = np.zeros(replicates.n, dtype=bool)
    for block in blocks:
        rscales, worked = replicates.rscales[start : start + len(block)], np.isfinite(block)
        counted, block = (rscales > 0).astype(float), np.where(worked, block, 0.0)
        parts = [worked.sum(axis=0), counted @ worked, counted @ block, rscales @ worked, rscales @ block]
        parts.append(rscales @ block**2)
        sums = [a + b for a, b in zip(sums, parts, strict=True)] if sums else parts
        if not worked.all():
            failed[start : start + len(block)] = (~worked & (plan.defined is None or plan.defined)).any(
                axis=1
            )
        start += len(block)
    n_worked, n_counted, total, weight, first, second = sums
    failures = replicates.n - (n_worked if plan.defined is None else n_worked[plan.defined])
    most = int(failures.max(initial=0))
    _report(plan, most, failed, some=bool((failures != most).any()))
    centre = 0.0 if replicates.mse else divide(total, n_counted)
    squares = second - 2 * centre * first + centre**2 * weight
    variances = replicates.scale * squares * divide(replicates.rscales.sum(), weight)
    return np.where(n_worked >= min(2, replicates.n), variances, np.nan)


def _report(plan: Plan, n_failed: int, failed: Bools, some: bool = False) -> None:
    if not n_failed:
        return
    (cause, remedy), n = plan.explain(np.flatnonzero(failed)), plan.replicates.n
    effect = "The standard errors come from the rest and may be too small."
    if n - n_failed < 2:
        effect = f"Too few are left to give{' those' * some} a standard error."
    warn(
        f"{'Up to ' * some}{n_failed:,} of {n:,} replicates failed{' for some estimates' * some}, "
        f"because {cause}. {effect} {remedy}",
        VarianceWarning,
    )
