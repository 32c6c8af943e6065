"""Wald intervals and tests of a regression's coefficients, which are withheld from infinite ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.inference import FitState
from ipcsurv.numerics import standard_errors, wald_p
from ipcsurv.regression._hypotheses import is_testable, quadratic_test, tests_by_term
from ipcsurv.regression._regression_state import RegressionState
from ipcsurv.report import TestResult
from ipcsurv.variance._interface import BuiltIn


@dataclass(frozen=True)
class Wald:
    """A fit's coefficients, with their covariance under one engine."""

    state: FitState
    regression: RegressionState
    engine: BuiltIn
    covariance: Floats

    @property
    def trusts_model(self) -> bool:
        return self.engine._trusts_model(self.state.sample)

    @property
    def estimate(self) -> Floats:
        return self.regression.spread(self.regression.coefficients.estimate)

    def table(self, level: float | None = None) -> pd.DataFrame:
        """Return each coefficient with its test and interval."""
        state, regression, estimate = self.state, self.regression, self.estimate
        keys, std_error = pd.DataFrame({"term": np.arange(len(estimate))}), standard_errors(self.covariance)
        errors = state.uncertainty(
            regression.coefficients, keys, self.engine, known=regression.estimable, std_error=std_error
        )
        usable = np.where(regression.unbounded, np.nan, std_error)
        errors = replace(errors, std_error=usable, level=errors.level if level is None else level)
        with np.errstate(divide="ignore", invalid="ignore"):
            columns = {"estimate": estimate, "std_error": std_error, "statistic": estimate / usable}
            columns["p_value"] = errors.p_values(estimate)
        margin = errors.critical * usable
        columns |= {"conf_low": estimate - margin, "conf_high": estimate + margin}
        table = pd.DataFrame(columns | ({"df": errors.df} if state.effective else {}), regression.names)
        return state.recorded(
            table, "linear", errors, level=level or state.options.conf_level, pointwise=True
        )

    @cached_property
    def _df(self) -> Callable[..., float]:
        return self.state.test_df(self.regression.coefficients, self.engine)

    def df(self, tested: Any) -> float:
        """Return the denominator's degrees of freedom, for some positions or for a matrix of contrasts."""
        estimable, tested = self.regression.estimable, np.asarray(tested)
        if tested.ndim == 2:
            return self._df(tested[:, estimable])
        return self._df((np.cumsum(estimable) - 1)[tested.astype(np.intp)])

    def by_term(self, penalised: Mapping[str, float]) -> pd.DataFrame:
        """Test each term, given all the others. Under the model, a penalised term has its effective df."""
        covariance = np.where(self.regression.unbounded, np.nan, self.covariance)
        df = self.df if self.state.effective else self.state.df
        table = tests_by_term(
            self.estimate, covariance, self.regression.estimable_terms, df, not self.state.residual_df
        )
        if penalised and self.trusts_model and "df_denominator" not in table:
            table["df"] = [float(penalised.get(term, q)) for term, q in table["df"].items()]
            table["p_value"] = [wald_p(row.statistic, row.df, np.inf) for row in table.itertuples()]
        return table

    def overall(self) -> TestResult | None:
        """Test all the covariates together, if they can be."""
        effects = self.regression.effects
        covariance, df = self.covariance[np.ix_(effects, effects)], self.df(effects)
        adjust = not self.state.residual_df
        if self.regression.unbounded[effects].any() or not is_testable(covariance, df if adjust else np.inf):
            return None
        return quadratic_test("", self.estimate[effects], covariance, df, adjust)

    def test(self, name: str, matrix: Floats, null: Floats, labels: list[str]) -> TestResult:
        """Test that ``matrix`` times the coefficients equals ``null``."""
        regression, used = self.regression, matrix.any(axis=0)
        if (unknown := used & ~regression.estimable).any():
            raise InputError(
                f"The test involves {few(regression.names[unknown])}, which could not be estimated. "
                "Leave it out."
            )
        estimate = matrix[:, used] @ self.estimate[used]
        covariance = matrix[:, used] @ self.covariance[np.ix_(used, used)] @ matrix[:, used].T
        details: dict[str, Any] = {"estimate": estimate, "std_error": np.sqrt(np.abs(np.diag(covariance)))}
        details = {k: float(v[0]) if len(v) == 1 else pd.Series(v, labels) for k, v in details.items()}
        details["engine"] = self.engine.name
        test = quadratic_test(
            name, estimate - null, covariance, self.df(matrix), not self.state.residual_df, **details
        )
        return void_if_unbounded(regression, test, matrix)


def void_if_unbounded(regression: RegressionState, test: TestResult, matrix: Floats) -> TestResult:
    """Withdraw a Wald test of ``matrix`` times the coefficients, if some row of that is infinite."""
    if not regression.coefficients.unbounded(matrix[:, regression.estimable]).any():
        return test
    warn(
        f"The coefficient of {few(regression.names[regression.unbounded & matrix.any(axis=0)])} may be "
        "infinite (separation), so there is no Wald test. Merge a level that has no events with another.",
        ConvergenceWarning,
    )
    return replace(test, statistic=np.nan, p_value=np.nan)
