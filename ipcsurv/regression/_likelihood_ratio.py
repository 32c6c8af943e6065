"""Likelihood ratios and Akaike's criterion, with Lumley and Scott's (2013, 2015) design effects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import Coefficients, Evaluated, FitState
from ipcsurv.numerics import invert, maximize, quadratic_tail, wald_p
from ipcsurv.regression._regression_state import Covariates, RegressionState
from ipcsurv.regression._wald import Wald, void_if_unbounded
from ipcsurv.report import TestResult
from ipcsurv.variance import Statistic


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

    def evaluate(at: Floats) -> Evaluated:
        point = coefficients.likelihood.evaluate(start + free @ at, coefficients.weights)
        return Evaluated(point.loglik, free.T @ point.score, free.T @ point.information @ free, at)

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
    working = matrix @ regression.coefficients._model_covariance() @ matrix.T
    is_blank = not np.isfinite(covariance).all()
    if df is None and (wald.trusts_model or (sample._independent and is_blank)):
        ratio *= 1.0 if is_blank else working[0, 0] / covariance[0, 0]
        title, left = f"Likelihood ratio test of {tested}", wald.state.df
        if wald.state.residual_df:
            details: dict[str, Any] = {"distribution": "F", "df_denominator": left, "engine": name}
            return TestResult(
                name=title, statistic=ratio / q, df=q, p_value=wald_p(ratio, q, left), **details
            )
        p_value = wald_p(ratio, q, np.inf)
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
    return test if wald.trusts_model else void_if_unbounded(regression, test, whole)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedLikelihood:
    """What a regression's likelihood is, for criteria and for comparisons with another's.

    ``is_true`` says that ratios are chi-squared. Two likelihoods compare only if they agree in ``kind``, in
    ``options`` and in ``outcome``, which is what they see of each row. ``profiled`` gives the parameters that
    are not among the coefficients, and ``penalised_df`` the effective number of all, if there is a penalty.
    """

    model: str
    state: FitState
    regression: RegressionState
    loglik: float
    is_true: bool
    kind: str
    options: Mapping[str, Any]
    outcome: Floats | None
    covariates: Covariates | None
    profiled: Callable[[], Statistic | None]
    penalised_df: float | None

    @property
    def scale(self) -> float:
        """The size of the weights in ``loglik``, relative to the sample's."""
        return self.state.sample._scale if self.regression.face_value else 1.0

    @property
    def n_parameters(self) -> float:
        """What the likelihood was maximised over, or with a penalty its effective degrees of freedom."""
        if self.penalised_df is not None:
            return self.penalised_df
        profiled = self.profiled()
        others = 0 if profiled is None else int(np.isfinite(profiled.estimate).sum())
        return int(self.regression.estimable.sum()) + others

    def ratio_without(self, wald: Wald, tested: str, positions: list[int], df: float) -> TestResult:
        """Test that some coefficients are zero by the working likelihood ratio, like R's ``regTermTest``."""
        if self.penalised_df is not None:
            raise InputError("A penalised fit has no likelihood ratio test here. Use method='Wald'.")
        estimable = self.regression.estimable
        matrix = np.eye(len(estimable))[positions][:, estimable]
        return ratio_test(wald, tested, matrix, _loss_without(self.regression.coefficients, matrix), df)

    def aic(self, wald: Wald) -> float:
        if self.is_true:
            return -2 * self.loglik + 2 * self.n_parameters
        if self.penalised_df is not None:
            raise InputError(
                "A penalised fit has no design-based AIC. Fit ns() for a spline, or cluster() for a frailty."
            )
        estimable = self.regression.estimable
        covariance = wald.covariance[np.ix_(estimable, estimable)]
        penalty = np.vdot(invert(self.regression.coefficients._model_covariance()), covariance)
        if (profiled := self.profiled()) is not None:
            working, found = profiled._model_variances(), wald.state.std_errors(profiled, wald.engine) ** 2
            known = np.isfinite(profiled.estimate)
            penalty += np.divide(found, working, out=np.ones(len(found)), where=working > 0)[known].sum()
        if np.isnan(penalty):
            raise VarianceError("A design-based AIC needs standard errors. Name an engine in variance=.")
        return float(-2 * self.loglik + 2 * penalty * self.scale)

    def different_rows(self, other: "FittedLikelihood") -> str:
        """Say why two likelihoods cannot be compared, if their rows, weights or responses differ."""
        a, b = self.state.sample.weights, other.state.sample.weights
        if len(a) != len(b):
            return (
                f"The fits use different rows: {len(a):,} and {len(b):,}. A missing value leaves a row out, "
                "so give both the same subset=, such as '!is.na(income)'."
            )
        ours, theirs = self.outcome, other.outcome
        if (
            ours is not None
            and theirs is not None
            and (ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-7, atol=0))
        ):
            return (
                "The fits use different rows or responses. Give both the same table, subset= and left side."
            )
        if not np.allclose(a, b, rtol=1e-9):
            return "The fits use different weights. Give both the same design, weights and dropout model."
        return ""

    def incomparable(self, other: "FittedLikelihood") -> str:
        """Say why two fits' AICs cannot be compared, if they cannot."""
        if fault := self.different_rows(other):
            return fault
        if self.kind != other.kind:
            return f"{self.model} and {other.model} have likelihoods of different kinds."
        differing = [name for name, value in self.options.items() if value != other.options[name]]
        return f"Their likelihoods differ in {' and '.join(differing)}." * bool(differing)
