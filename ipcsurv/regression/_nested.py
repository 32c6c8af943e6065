"""Whether one fit is a special case of another, and the test between them."""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.numerics import sum_by, wald_p
from ipcsurv.regression._likelihood_ratio import FittedLikelihood, ratio_test
from ipcsurv.regression._regression_state import Covariates, RegressionState
from ipcsurv.regression._wald import Wald
from ipcsurv.report import TestResult

_MAX_CELLS = 100_000_000
#: A matrix and a shift, which turn a smaller fit's coefficients into a larger one's.
Restatement = tuple[Floats, Floats]


def nested_test(
    wald: Wald,
    large: FittedLikelihood,
    small: FittedLikelihood,
    restatements: Iterable[Restatement],
    expected: float,
) -> TestResult:
    """Carry out ``Regression.anova(smaller)``.

    The smaller fit is nested if the larger likelihood, at its restatement, falls as ``expected``.
    """
    if fault := large.different_rows(small):
        raise InputError(fault)
    if large.penalised_df is not None or small.penalised_df is not None:
        return _penalised_test(wald, large, small)
    ours, theirs = large.regression, small.regression
    fit, (p_large, p_small) = ours.coefficients, (int(each.estimable.sum()) for each in (ours, theirs))
    if p_small >= p_large:
        raise InputError(
            f"smaller has {p_small} coefficients, and this fit {p_large}. Call larger.anova(smaller), or "
            "compare fits that are not nested by aic()."
        )
    for spread, shift in restatements:
        restated = spread @ theirs.coefficients.estimate + shift
        with np.errstate(all="ignore"):
            point = fit.likelihood.evaluate(np.linalg.solve(fit.transform, restated - fit.shift), fit.weights)
        loss = fit.maximum.point.loglik - point.loglik
        if abs(loss - expected) < 1e-6 + 1e-9 * abs(point.loglik):
            added = [label for label in ours.terms if label not in theirs.terms]
            added = added or [name for name in ours.names if name not in theirs.names]
            tested = linalg.null_space(spread.T).T if spread.size else np.eye(len(spread))
            return ratio_test(wald, ", ".join(added), tested, loss)
    if fault := large.incomparable(small):
        raise InputError(f"The fits cannot be compared. {fault} Fit both alike, with more terms in one.")
    lost = [label for label in theirs.terms if label not in ours.terms]
    cause = f"this fit cannot reproduce {few(lost)}" if lost else "their strata, offsets or options differ"
    raise InputError(
        f"The fits are not nested: {cause}. Fit both alike, with more terms in one, or use aic()."
    )


def _penalised_test(wald: Wald, large: FittedLikelihood, small: FittedLikelihood) -> TestResult:
    """Refer the likelihood ratio to the difference in effective degrees of freedom, as R does."""
    if not wald.trusts_model or not large.is_true:
        raise InputError(
            "Penalised fits have a likelihood ratio test only for independent rows, with variance='model'. "
            "Fit ns() for a spline or cluster() for a frailty, or read the Wald tests of fit.anova()."
        )
    ours, theirs = (() if each.covariates is None else each.covariates.columns for each in (large, small))
    lost = [name for name in theirs if name not in ours]
    if fault := large.incomparable(small) or f"This fit does not use {few(lost)}." * bool(lost):
        raise InputError(f"The fits are not nested. {fault} Fit both alike, with more terms in one.")
    if (df := large.n_parameters - small.n_parameters) <= 0:
        raise InputError("smaller has no fewer degrees of freedom. Call larger.anova(smaller), or use aic().")
    ratio = max(2 * (large.loglik - small.loglik), 0.0)
    title = "Likelihood ratio test on the effective degrees of freedom"
    return TestResult(
        name=title, statistic=ratio, df=df, p_value=wald_p(ratio, df, np.inf), engine=wald.engine.name
    )


def restated_by_column(
    large: FittedLikelihood, small: FittedLikelihood, by_name: Restatement
) -> Restatement | None:
    """Write the smaller fit's columns in terms of the larger's, as a straight line in terms of a spline."""
    (spread, shift), covariates = by_name, large.covariates
    if covariates is None or small.covariates is None or len(covariates.rows) * len(spread) > _MAX_CELLS:
        return None
    ours, theirs = _columns(covariates, large.regression), _columns(small.covariates, small.regression)
    theirs[:, -1] -= ours[:, -1]
    ours = ours[:, :-1]
    if covariates.spec.baseline:
        strata = np.zeros(len(ours), dtype=np.intp) if covariates.strata is None else covariates.strata
        sizes = np.bincount(strata)[:, None]
        ours, theirs = (x - (sum_by(strata, x, len(sizes)) / sizes)[strata] for x in (ours, theirs))
    lengths = np.linalg.norm(ours, axis=0)
    used = lengths > 0
    found = np.linalg.lstsq(ours[:, used] / lengths[used], theirs, rcond=None)[0] / lengths[used, None]
    spread[used], shift[used] = found[:, :-1], found[:, -1]
    return spread, shift


def _columns(covariates: Covariates, regression: RegressionState) -> Floats:
    """Return a column for each estimable coefficient, and then the offset."""
    blocks = (
        (
            covariates.placed(new.matrix, regression.estimable),
            np.zeros(len(new.matrix)) if new.offset is None else new.offset,
        )
        for new in covariates.coded()
    )
    return np.vstack([np.column_stack(block) for block in blocks])
