"""Likelihood ratios and Akaike's criterion, with Lumley and Scott's (2013, 2015) design effects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import Coefficients, Variance
from ipcsurv.numerics import invert, maximize, quadratic_tail, wald_p
from ipcsurv.regression._wald import Wald, void_if_unbounded
from ipcsurv.report import TestResult
from ipcsurv.variance._interface import is_independent, model_covariance, model_variances, weight_scale

if TYPE_CHECKING:
    from ipcsurv.regression._regression import Regression


@dataclass(frozen=True)
class _Restricted:
    loglik: float
    score: Floats
    information: Floats


def _loss_without(coefficients: Coefficients, matrix: Floats) -> float:
    """Return how far the log-likelihood falls when ``matrix`` times the coefficients is held at zero."""
    loadings, gap = matrix @ coefficients.transform, matrix @ coefficients.estimate
    free = linalg.null_space(loadings / np.linalg.norm(loadings, axis=1)[:, None])
    if coefficients.flat_directions.size:
        # An infinite estimate is no guide to the restricted one.
        start = np.linalg.lstsq(loadings, loadings @ coefficients.parameters - gap, rcond=None)[0]
    else:
        pull = coefficients.inverse_information @ loadings.T
        start = coefficients.parameters - pull @ np.linalg.solve(loadings @ pull, gap)

    def evaluate(at: Floats) -> _Restricted:
        point = coefficients.likelihood.evaluate(start + free @ at, coefficients.weights)
        return _Restricted(point.loglik, free.T @ point.score, free.T @ point.information @ free)

    found = maximize(evaluate, np.zeros(free.shape[1]), max_iter=200)
    if not found.converged:
        raise InputError("The model without these terms did not converge. Test them by wald_test().")
    return coefficients.maximum.point.loglik - found.point.loglik


def ratio_test(wald: Wald, tested: str, matrix: Floats, loss: float, df: float | None = None) -> TestResult:
    """Refer twice a fall in the log-likelihood to its distribution under the engine.

    ``matrix`` has a column for each estimable coefficient. With ``df``, the test is Rao and Scott's whatever
    the engine, as in R's ``regTermTest``.
    """
    regression, sample, name, q = wald.regression, wald.state.sample, wald.engine.name, len(matrix)
    ratio, estimable = max(2 * loss, 0.0), regression.estimable
    covariance = matrix @ wald.covariance[np.ix_(estimable, estimable)] @ matrix.T
    working = matrix @ model_covariance(regression.coefficients) @ matrix.T
    is_blank = not np.isfinite(covariance).all()
    if df is None and (name == "model" or (is_independent(sample) and (name == "naive" or is_blank))):
        ratio *= 1.0 if is_blank else working[0, 0] / covariance[0, 0]
        title, p_value = f"Likelihood ratio test of {tested}", wald_p(ratio, q, np.inf)
        return TestResult(name=title, statistic=ratio, df=q, p_value=p_value, engine=name)
    if is_blank:
        raise VarianceError(
            f"There are no standard errors to test {tested} with. Name an engine in variance=."
        )
    whole = np.zeros((q, len(estimable)))
    whole[:, estimable] = matrix
    df, effects = wald.df(whole) if df is None else df, np.linalg.eigvals(invert(working) @ covariance).real
    test = TestResult(
        name=f"Working likelihood ratio test of {tested}",
        statistic=ratio / effects.mean(),
        df=q,
        p_value=quadratic_tail(ratio, np.maximum(effects, 0.0), df),
        distribution="Rao-Scott",
        df_denominator=df if np.isfinite(df) else None,
        engine=name,
    )
    return test if name == "model" else void_if_unbounded(regression, test, whole)


def ratio_without(fit: "Regression", tested: str, positions: list[int], df: float) -> TestResult:
    """Test that some coefficients are zero by the working likelihood ratio, as R's ``regTermTest`` does."""
    if fit._penalised_df() is not None:
        raise InputError("A penalised fit has no likelihood ratio test here. Use method='Wald'.")
    matrix = np.eye(len(fit.coef_))[positions][:, fit._estimable]
    loss = _loss_without(fit._coefficients, matrix)
    return ratio_test(fit._inference(), tested, matrix, loss, df)


def n_parameters(fit: "Regression") -> float:
    """Count what the likelihood was maximised over, or with a penalty its effective degrees of freedom."""
    if (effective := fit._penalised_df()) is not None:
        return effective
    profiled = fit._profiled()
    return int(fit._estimable.sum()) + (0 if profiled is None else int(np.isfinite(profiled.estimate).sum()))


def aic(fit: "Regression", variance: Variance | None) -> float:
    """Carry out ``Regression.aic``."""
    wald, estimable = fit._inference(variance), fit._estimable
    if fit._true_likelihood:
        return -2 * fit.loglik_ + 2 * n_parameters(fit)
    if fit._penalised_df() is not None:
        raise InputError(
            "A penalised fit has no design-based AIC. Fit ns() for a spline, or cluster() for a frailty."
        )
    covariance = wald.covariance[np.ix_(estimable, estimable)]
    penalty = np.vdot(invert(model_covariance(fit._coefficients)), covariance)
    if (profiled := fit._profiled()) is not None:
        working, found = model_variances(profiled), wald.state.std_errors(profiled, wald.engine) ** 2
        known = np.isfinite(profiled.estimate)
        penalty += np.divide(found, working, out=np.ones(len(found)), where=working > 0)[known].sum()
    if np.isnan(penalty):
        raise VarianceError("A design-based AIC needs standard errors. Name an engine in variance=.")
    return float(-2 * fit.loglik_ + 2 * penalty * (weight_scale(fit._sample) if fit._face_value else 1.0))
