"""Whether one fit is a special case of another, and the test between them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import linalg

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.inference import Variance, state_of
from ipcsurv.numerics import sum_by, wald_p
from ipcsurv.regression._likelihood_ratio import n_parameters, ratio_test
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.report import TestResult
from ipcsurv.variance._interface import weight_scale

if TYPE_CHECKING:
    from ipcsurv.regression._regression import Regression

_SCALE = "Log(scale"
_MAX_CELLS = 100_000_000


def nested_test(large: "Regression", small: Any, variance: Variance | None) -> TestResult:
    """Carry out ``Regression.anova(smaller)``.

    The smaller fit is nested if the larger likelihood, at the coefficients that restate it, equals its own.
    """
    wald, name = large._inference(variance), type(large).__name__
    if type(small) is not type(large):
        hint = " An engine goes in variance=." if isinstance(small, str) else ""
        raise InputError(f"smaller must be another fitted {name}, not {type(small).__name__}.{hint}")
    if fault := different_rows(large, small):
        raise InputError(fault)
    if large._penalised_df() is not None or small._penalised_df() is not None:
        return _penalised_test(large, small, wald.engine.name)
    fit, (p_large, p_small) = large._coefficients, (int(each._estimable.sum()) for each in (large, small))
    if p_small >= p_large:
        raise InputError(
            f"smaller has {p_small} coefficients, and this fit {p_large}. Call larger.anova(smaller), or "
            "compare fits that are not nested by aic()."
        )
    expected = (large.loglik_ - small.loglik_) / (weight_scale(large._sample) if large._face_value else 1.0)
    for spread, shift in _restatements(large, small):
        restated = spread @ small._coefficients.estimate + shift
        with np.errstate(all="ignore"):
            point = fit.likelihood.evaluate(np.linalg.solve(fit.transform, restated - fit.shift), fit.weights)
        loss = fit.maximum.point.loglik - point.loglik
        if abs(loss - expected) < 1e-6 + 1e-9 * abs(point.loglik):
            added = [label for label in large._regression.terms if label not in small._regression.terms]
            added = added or [name for name in large.coef_.index if name not in small.coef_.index]
            tested = linalg.null_space(spread.T).T if spread.size else np.eye(len(spread))
            return ratio_test(wald, ", ".join(added), tested, loss)
    if fault := incomparable(large, small):
        raise InputError(f"The fits cannot be compared. {fault} Fit both alike, with more terms in one.")
    lost = [label for label in small._regression.terms if label not in large._regression.terms]
    cause = f"this fit cannot reproduce {few(lost)}" if lost else "their strata, offsets or options differ"
    raise InputError(
        f"The fits are not nested: {cause}. Fit both alike, with more terms in one, or use aic()."
    )


def _penalised_test(large: Any, small: Any, engine: str) -> TestResult:
    """Refer the likelihood ratio to the difference in effective degrees of freedom, as R does."""
    if engine != "model" or not large._true_likelihood:
        raise InputError(
            "Penalised fits have a likelihood ratio test only for independent rows, with variance='model'. "
            "Fit ns() for a spline or cluster() for a frailty, or read the Wald tests of fit.anova()."
        )
    lost = [name for name in small._covariates.columns if name not in large._covariates.columns]
    if fault := incomparable(large, small) or f"This fit does not use {few(lost)}." * bool(lost):
        raise InputError(f"The fits are not nested. {fault} Fit both alike, with more terms in one.")
    if (df := n_parameters(large) - n_parameters(small)) <= 0:
        raise InputError("smaller has no fewer degrees of freedom. Call larger.anova(smaller), or use aic().")
    ratio, title = (
        max(2 * (large.loglik_ - small.loglik_), 0.0),
        "Likelihood ratio test on the effective degrees of freedom",
    )
    return TestResult(name=title, statistic=ratio, df=df, p_value=wald_p(ratio, df, np.inf), engine=engine)


def different_rows(first: "Regression", second: "Regression") -> str:
    """Say why two fits' likelihoods cannot be compared, if their rows, weights or responses differ."""
    a, b = state_of(first).sample.weights, state_of(second).sample.weights
    if len(a) != len(b):
        return (
            f"The fits use different rows: {len(a):,} and {len(b):,}. A missing value leaves a row out, so "
            "give both the same subset=, such as '!is.na(income)'."
        )
    if hasattr(first, "_covariates") and hasattr(second, "_covariates"):
        one, other = first._covariates.response, second._covariates.response
        if not np.allclose(_record(one), _record(other), rtol=1e-7, atol=0):
            return (
                "The fits use different rows or responses. Give both the same table, subset= and left side."
            )
    if not np.allclose(a, b, rtol=1e-9):
        return "The fits use different weights. Give both the same design, weights and dropout model."
    return ""


def _record(response: Response) -> Floats:
    """Return what a likelihood sees of each row. A start of zero is the same as none."""
    start = np.zeros(len(response.stop)) if response.start is None else response.start
    return np.column_stack([start, response.left, response.right, response.status])


def incomparable(first: "Regression", second: "Regression") -> str:
    """Say why two fits' AICs cannot be compared, if they cannot."""
    if fault := different_rows(first, second):
        return fault
    (kind, options), (other, others) = _likelihood_of(first), _likelihood_of(second)
    if kind != other:
        return f"{type(first).__name__} and {type(second).__name__} have likelihoods of different kinds."
    differing = [name for name, value in options.items() if value != others[name]]
    return f"Their likelihoods differ in {' and '.join(differing)}." * bool(differing)


def _likelihood_of(fit: Any) -> tuple[str, dict[str, Any]]:
    """Densities of the durations compare across families, but any other likelihood only with its like."""
    options, covariates = vars(state_of(fit).options), getattr(fit, "_covariates", None)
    if covariates is not None and not fit._is_stepwise():
        return "density", {}
    if "ties" not in options:
        return type(fit).__name__, {"window": repr(options.get("window"))}
    strata = sorted(fit._spec.strata_columns)
    if covariates is not None and covariates.strata is not None:
        strata = pd.factorize(covariates.strata)[0].tobytes()
    return type(fit).__name__, {
        "strata": strata,
        "ties": options["ties"],
        "cause": getattr(fit, "cause_", None),
    }


def _restatements(large: "Regression", small: "Regression") -> Iterator[tuple[Floats, Floats]]:
    """Yield linear maps from the smaller fit's coefficients to the larger's: by name, then by column."""
    ours, theirs = (np.array(fit.coef_.index[fit._estimable], dtype=str) for fit in (large, small))
    renamed = large._same_coefficients(small)
    aliases = np.array([renamed.get(name, name) for name in ours], dtype=str)
    spread, shift = 1.0 * (aliases[:, None] == theirs), np.zeros(len(ours))
    scales = np.char.startswith(ours, _SCALE)
    spread[np.ix_(scales, theirs == f"{_SCALE})")] = 1.0
    if scales.any() and not np.char.startswith(theirs, _SCALE).any():
        shift[scales] = np.log(getattr(small, "scale_", 1.0))
    if spread.any(axis=0).all():
        yield spread, shift
    covariates, other = getattr(large, "_covariates", None), getattr(small, "_covariates", None)
    if covariates is None or other is None or len(covariates.rows) * len(ours) > _MAX_CELLS:
        return
    ours, theirs = _columns(covariates, large), _columns(other, small)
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
    yield large._restate_baseline(small, spread, shift)


def _columns(covariates: Covariates, fit: "Regression") -> Floats:
    """Return a column for each estimable coefficient, and then the offset."""
    blocks = (
        (
            covariates.placed(new.matrix, fit._estimable),
            np.zeros(len(new.matrix)) if new.offset is None else new.offset,
        )
        for new in covariates.coded()
    )
    return np.vstack([np.column_stack(block) for block in blocks])
