"""The reports that every regression shares: coefficients, tests, the summary and the forest plot."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.models.base._coefficients import Coefficients
from ipcsurv.models.base._estimator import Estimator, Variance
from ipcsurv.models.base._hypotheses import constraints, is_testable, quadratic_test, tests_by_term
from ipcsurv.numerics._confidence import critical_value, standard_errors, two_sided_p, wald_p
from ipcsurv.report._plot_estimates import plot_forest
from ipcsurv.report._summary import Summary
from ipcsurv.report._test_result import TestResult
from ipcsurv.variance._contract import Statistic
from ipcsurv.variance._engines import ModelBased

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Regression(Estimator):
    """The base of the regressions. A subclass's ``_fit`` maximises a likelihood and calls ``_store``."""

    #: What ``exp(coef)`` means, or ``None`` where it means nothing.
    _ratio_name: ClassVar[str | None] = "Hazard ratio"
    #: Whether the weights count as they were given, as in R, and are not scaled to average one.
    _face_value = False

    def _store(
        self,
        coefficients: Coefficients,
        names: Sequence[str],
        estimable: Bools,
        terms: Mapping[str, Sequence[int]],
        null_loglik: float | None = None,
    ) -> None:
        """Set the fitted attributes.

        ``names`` lists every coefficient, and ``coefficients`` holds those that are ``estimable``. ``terms``
        gives the positions in ``names`` of each covariate term, leaving out intercepts and scales.
        """
        self._coefficients, self._estimable, self._null_loglik = coefficients, estimable, null_loglik
        self._terms = {label: list(positions) for label, positions in terms.items()}
        index = pd.Index(list(names), name="term", dtype=object)
        if not estimable.all():
            warn(
                f"No coefficient can be estimated for {few(index[~estimable])}: each is constant, or a "
                "combination of earlier terms. It is reported as missing, as in R. Drop its term from the "
                "formula, or if it is one level of a factor, merge that with another."
            )
        coefficients.warn_of_trouble(list(index[estimable]))
        self.converged_ = coefficients.maximum.converged
        self.loglik_ = float(coefficients.maximum.point.loglik)
        self.coef_ = pd.Series(self._spread(coefficients.estimate), index, name="coef")
        self._store_errors()

    def _take_weights_at_face_value(self) -> None:
        """Restate the likelihood of a finished fit as R's functions give it."""
        self._face_value, self.loglik_ = True, self._loglik_at_face_value(self.loglik_)
        if self._null_loglik is not None:
            self._null_loglik = self._loglik_at_face_value(self._null_loglik)

    def _loglik_at_face_value(self, loglik: float) -> float:
        return loglik * self._sample._scale

    @property
    def _true_likelihood(self) -> bool:
        """Whether the rows are independent and any weights are counts, so that ratios are chi-squared."""
        counts = self._face_value and self._engine == ModelBased(rescale=False)
        return self._sample._independent or (counts and self._sample.clusters is None)

    def _describe_loglik(self, loglik: float) -> str:
        return f"{'Log' if self._true_likelihood else 'Pseudo log'}-likelihood = {loglik:.2f}"

    def _store_errors(self) -> None:
        self.cov_ = self._covariance(self._engine)
        self.se_ = pd.Series(standard_errors(self.cov_.to_numpy()), self.coef_.index, name="se")

    def _under(self, variance: Variance) -> Self:
        twin = super()._under(variance)
        twin._store_errors()
        return twin

    def _spread(self, values: Floats) -> Floats:
        whole = np.full(len(self._estimable), np.nan)
        whole[self._estimable] = values
        return whole

    def _covariance(self, engine: Any) -> pd.DataFrame:
        whole = np.full((len(self._estimable),) * 2, np.nan)
        if self._estimable.any():
            found = engine.covariance(self._coefficients, self._sample)
            whole[np.ix_(self._estimable, self._estimable)] = (found + found.T) / 2
        return pd.DataFrame(whole, self.coef_.index, self.coef_.index)

    def vcov(self, variance: Variance | None = None) -> pd.DataFrame:
        """Return the coefficients' covariance matrix, under any engine, without fitting again."""
        engine = self._resolve(variance)
        return self.cov_.copy() if engine is self._engine else self._covariance(engine)

    def conf_int(self, level: float | None = None, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return ``conf_low`` and ``conf_high`` for each coefficient, at ``conf_level`` by default."""
        return self._coefficient_table(variance, level)[["conf_low", "conf_high"]]

    def wald_test(self, hypothesis: Any, *, variance: Variance | None = None) -> TestResult:
        """Test linear constraints on the coefficients.

        Parameters
        ----------
        hypothesis : str, list of str or array
            Equations in the coefficients' names, such as ``"x1 = x2"`` or ``"x1 = 0, 2 * sexM = 1"``; a
            term's name, to test all its coefficients; or a matrix whose product with them is zero.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        self._check_fitted()
        if not len(self.coef_):
            raise InputError("The model has no coefficients to test. Add a covariate to the formula.")
        matrix, null, labels = constraints(hypothesis, list(self.coef_.index), self._estimable_terms())
        shown = ", ".join(f"{label} = {value + 0.0:g}" for label, value in zip(labels, null, strict=True))
        return self._wald(f"Wald test of {shown}", matrix, null, labels, variance)

    def anova(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return a Wald test of each term, given all the others, like R's ``regTermTest``.

        The statistic is chi-squared on ``df``, or F when the table has ``df_denominator``. A term with an
        infinite coefficient has no test.
        """
        covariance = np.where(self._unbounded(), np.nan, self.vcov(variance).to_numpy())
        return tests_by_term(self.coef_.to_numpy(), covariance, self._estimable_terms(), self.df_)

    def summary(self, *, variance: Variance | None = None) -> Summary:
        """Return the coefficients, with what was fitted and how."""
        if variance is not None:
            return self._under(variance).summary()
        table = self._coefficient_table()
        letter = "z" if np.isinf(self.df_) else "t"
        headings = {"std_error": "se(coef)", "statistic": letter, "p_value": f"Pr(>|{letter}|)"}
        shown = table.rename(columns=self._headings("coef") | headings)
        notes = self._summary_notes()
        if self._shows_ratios() and len(table):
            with np.errstate(over="ignore"):
                shown.insert(1, "exp(coef)", np.exp(table["estimate"]))
                shown.iloc[:, -2:] = np.exp(shown.iloc[:, -2:])
            notes.insert(0, "The limits are for exp(coef).")
        return self._summary(table, self._summary_facts(), shown=shown, notes=notes)

    def plot(self, ax: "Axes | None" = None, *, variance: Variance | None = None) -> "Axes":
        """Draw a forest plot of the covariates' effects with their intervals, and return the axes."""
        table = self._coefficient_table(variance)
        table.loc[self._unbounded(), ["conf_low", "conf_high"]] = -np.inf, np.inf
        effects = self._effect_positions() or np.flatnonzero(self._estimable).tolist()
        if not effects:
            raise InputError("The model has no coefficients to plot. Use plot_survival() for its curve.")
        ratio = self._ratio_name if self._shows_ratios() and self._effect_positions() else None
        return plot_forest(table.iloc[effects], ax, ratio=ratio, level=self._fitted.conf_level)

    def _shows_ratios(self) -> bool:
        return self._ratio_name is not None

    def _summary_facts(self) -> dict[str, str]:
        """Return lines about the model for the head of the summary."""
        return {}

    def _summary_notes(self) -> list[str]:
        notes, effects = [self._describe_loglik(self.loglik_)], self._effect_positions()
        if effects and self._true_likelihood and self._null_loglik is not None:
            ratio = max(2 * (self.loglik_ - self._null_loglik), 0.0)
            test = TestResult(
                name="", statistic=ratio, df=len(effects), p_value=wald_p(ratio, len(effects), np.inf)
            )
            notes.append(f"Likelihood ratio test: {test._line()}")
        covariance = self.cov_.to_numpy()[np.ix_(effects, effects)]
        if not self._unbounded()[effects].any() and is_testable(covariance, self.df_):
            test = quadratic_test("", self.coef_.to_numpy()[effects], covariance, self.df_)
            notes.append(f"Wald test: {test._line()}")
        return notes

    def _unbounded(self) -> Bools:
        """Mark the coefficients that are infinite, whose Wald tests and intervals would mislead."""
        self._check_fitted()
        return self._spread(self._coefficients.unbounded().astype(float)) == 1

    def _void_if_unbounded(self, test: TestResult, matrix: Floats) -> TestResult:
        """Withdraw a Wald test of ``matrix`` times the coefficients, if some row of that is infinite."""
        if not self._coefficients.unbounded(matrix[:, self._estimable]).any():
            return test
        warn(
            f"The coefficient of {few(self.coef_.index[self._unbounded() & matrix.any(axis=0)])} may be "
            "infinite (separation), so there is no Wald test. Merge a level that has no events with another.",
            ConvergenceWarning,
        )
        return replace(test, statistic=np.nan, p_value=np.nan)

    def _estimable_terms(self) -> dict[str, list[int]]:
        return {label: [j for j in columns if self._estimable[j]] for label, columns in self._terms.items()}

    def _effect_positions(self) -> list[int]:
        return sorted({j for columns in self._estimable_terms().values() for j in columns})

    def _coefficient_table(
        self, variance: Variance | None = None, level: float | None = None
    ) -> pd.DataFrame:
        std_error = standard_errors(self.vcov(variance).to_numpy())
        level = self._fitted.conf_level if level is None else check_number("level", level, 0, 1)
        usable = np.where(self._unbounded(), np.nan, std_error)
        estimate, margin = self.coef_.to_numpy(), critical_value(level, self.df_) * usable
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = estimate / usable
        columns = {"estimate": estimate, "std_error": std_error, "statistic": statistic}
        columns |= {"p_value": two_sided_p(statistic, self.df_)}
        columns |= {"conf_low": estimate - margin, "conf_high": estimate + margin}
        return pd.DataFrame(columns, self.coef_.index)

    def _wald(
        self, name: str, matrix: Floats, null: Floats, labels: list[str], variance: Variance | None
    ) -> TestResult:
        if (unknown := matrix.any(axis=0) & ~self._estimable).any():
            raise InputError(
                f"The test involves {few(self.coef_.index[unknown])}, which could not be estimated. "
                "Leave it out."
            )
        used, engine = matrix.any(axis=0), self._resolve(variance)
        whole, matrix = matrix, matrix[:, used]
        estimate = matrix @ self.coef_.to_numpy()[used]
        covariance = matrix @ self.vcov(engine).to_numpy()[np.ix_(used, used)] @ matrix.T
        details: dict[str, Any] = {"estimate": estimate, "std_error": np.sqrt(np.abs(np.diag(covariance)))}
        details = {k: float(v[0]) if len(v) == 1 else pd.Series(v, labels) for k, v in details.items()}
        test = quadratic_test(name, estimate - null, covariance, self.df_, engine=engine.name, **details)
        return self._void_if_unbounded(test, whole)

    def _headline(self) -> tuple[Statistic, pd.Index]:
        return self._coefficients, self.coef_.index[self._estimable]
