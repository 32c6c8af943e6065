"""The reports that every regression shares: coefficients, tests, the summary and the forest plot."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, overload

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, few
from ipcsurv._options import learnt
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Spec
from ipcsurv.inference import (
    Coefficients,
    Estimator,
    FitState,
    Variance,
    exponentiated,
    terms_on_one_unit,
)
from ipcsurv.numerics import standard_errors, wald_p
from ipcsurv.regression._hypotheses import constraints
from ipcsurv.regression._likelihood_ratio import FittedLikelihood
from ipcsurv.regression._linear import contrast_table
from ipcsurv.regression._nested import Restatement, nested_test, restated_by_column
from ipcsurv.regression._regression_state import Covariates, RegressionState
from ipcsurv.regression._wald import Wald
from ipcsurv.report import Effects, Summary, TestResult, check_ratios, labelled, plot_effects
from ipcsurv.variance import ModelBased, Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound="Regression")


@lru_cache(maxsize=64)
def _term_index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(names), name="term", dtype=object)


class Regression(Estimator):
    """The base of the regressions. A subclass's ``_fit`` solves for its coefficients and calls ``_store``."""

    #: What ``exp(coef)`` means, or ``None`` where it means nothing.
    _ratio_name: str | None = "Hazard ratio"
    #: Whether each of the formula's ``strata()`` has coefficients of its own, rather than a baseline.
    _strata_have_terms: ClassVar[bool] = False
    _regression: RegressionState = learnt()
    _cov: Floats = learnt()

    def _examine(self, frame: ModelFrame, state: FitState) -> FitState:
        found = terms_on_one_unit(frame, state.sample, self._strata_have_terms, self._smooth)
        return replace(state, one_unit=found) if found else state

    def _store(
        self,
        coefficients: Coefficients,
        names: Sequence[str],
        estimable: Bools,
        terms: Mapping[str, Sequence[int]],
        null_loglik: float | None = None,
    ) -> None:
        """Set the fitted attributes. The arguments are as in ``RegressionState``."""
        index = _term_index(tuple(names)).view()
        listed = {label: list(positions) for label, positions in terms.items()}
        self._regression = RegressionState(coefficients, index, estimable, listed, null_loglik)
        if (aliased := self._aliased()).any():
            warn(
                f"No coefficient can be estimated for {few(index[aliased])}: each is constant, or a "
                "combination of earlier terms. It is reported as missing, as in R. Drop its term from the "
                "formula, or if it is one level of a factor, merge that with another."
            )
        coefficients.warn_of_trouble([name for name, known in zip(names, estimable, strict=True) if known])
        self.converged_ = coefficients.maximum.converged
        self.loglik_ = float(coefficients.maximum.point.loglik)
        self.coef_ = pd.Series(self._regression.spread(coefficients.estimate), index, name="coef", copy=False)
        self._store_errors()

    def _aliased(self) -> Bools:
        """Mark the coefficients that are missing because their columns repeat others."""
        return ~self._estimable

    @property
    def _coefficients(self) -> Coefficients:
        return self._regression.coefficients

    @property
    def _estimable(self) -> Bools:
        return self._regression.estimable

    @property
    def _face_value(self) -> bool:
        return self._regression.face_value

    @property
    def _null_loglik(self) -> float | None:
        return self._regression.null_loglik

    @_null_loglik.setter
    def _null_loglik(self, loglik: float) -> None:
        self._regression = replace(self._regression, null_loglik=loglik)

    def _take_weights_at_face_value(self) -> None:
        null = None if self._null_loglik is None else self._loglik_at_face_value(self._null_loglik)
        self._regression = replace(self._regression, face_value=True, null_loglik=null)
        self.loglik_ = self._loglik_at_face_value(self.loglik_)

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
        self._cov = self._covariance(self._engine)
        self.se_ = pd.Series(standard_errors(self._cov), self.coef_.index, name="se", copy=False)

    @property
    def cov_(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        return pd.DataFrame(self._cov.copy(), self._regression.names, self._regression.names)

    def _under(self, variance: Variance) -> Self:
        twin = super()._under(variance)
        twin._store_errors()
        return twin

    def _covariance(self, engine: Any) -> Floats:
        whole = np.full((len(self._estimable),) * 2, np.nan)
        if self._estimable.any():
            found = engine.covariance(self._coefficients, self._sample)
            whole[np.outer(self._estimable, self._estimable)] = (found + found.T).ravel() / 2
        return whole

    def vcov(self, variance: Variance | None = None) -> pd.DataFrame:
        """Return the coefficients' covariance matrix, under any engine, without fitting again."""
        engine = self._resolve(variance)
        return pd.DataFrame(self._inference(engine).covariance.copy(), self.coef_.index, self.coef_.index)

    def conf_int(
        self, level: float | None = None, *, exponentiate: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return ``conf_low`` and ``conf_high`` for each coefficient, at ``conf_level`` by default.

        With ``exponentiate``, they are the limits of ratios, such as hazard ratios.
        """
        level = None if level is None else check_number("level", level, 0, 1)
        table = self._inference(variance).table(level)
        check_ratios(exponentiate, self._ratio_name)
        return (exponentiated(table) if exponentiate else table)[["conf_low", "conf_high"]]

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
        matrix, null, labels = constraints(
            hypothesis, list(self.coef_.index), self._regression.estimable_terms
        )
        shown = ", ".join(f"{label} = {value + 0.0:g}" for label, value in zip(labels, null, strict=True))
        return self._inference(variance).test(f"Wald test of {shown}", matrix, null, labels)

    def contrast(
        self, contrasts: Any, *, exponentiate: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Estimate sums and differences of the coefficients, each with its interval and p-value.

        Parameters
        ----------
        contrasts : str, list, dict or array
            Text in the coefficients' names, such as ``"sexM + 40 * sexM:age"``; a list of such texts; a dict
            of them, whose keys label the rows; multipliers by name, such as ``{"a": 1, "b": -1}``; or a
            matrix with a column for each coefficient.
        exponentiate : bool
            Give ratios, such as hazard ratios. Their standard errors are then those of the ratios.
        variance : str or engine, optional
            An engine other than the fit's.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "x": [1, 3, 0, 2, 0, 1], "z": [1, 0, 1, 1, 0, 0]}
        >>> fit = ip.CoxPH("Surv(time) ~ x + z").fit(data)
        >>> fit.contrast("2 * x + z", exponentiate=True)[["contrast", "estimate"]].round(1)
            contrast  estimate
        0  2 * x + z       6.2
        """
        wald = self._inference(variance)
        if not len(self.coef_):
            raise InputError("The model has no coefficients to contrast. Add a covariate to the formula.")
        check_ratios(exponentiate, self._ratio_name)
        return contrast_table(wald, contrasts, exponentiate)

    @overload
    def anova(self, smaller: None = None, *, variance: Variance | None = None) -> pd.DataFrame: ...
    @overload
    def anova(self, smaller: "Regression", *, variance: Variance | None = None) -> TestResult: ...
    def anova(self, smaller: Any = None, *, variance: Variance | None = None) -> pd.DataFrame | TestResult:
        """Test each term given all the others, or test this fit against a smaller one.

        Parameters
        ----------
        smaller : regression, optional
            A fit to the same rows, of which this one is an extension. It may have fewer terms, a straight
            line for a spline, or a fixed scale.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame or TestResult
            With no ``smaller``, a Wald test of each term, like R's ``regTermTest``: chi-squared on ``df``, or
            F when the table has ``df_denominator``. A term with an infinite coefficient has no test.
            With it, the likelihood ratio test if the variance is model-based, and otherwise Rao and Scott's.
        """
        if smaller is None:
            return self._inference(variance).by_term(self._term_df())
        wald, name = self._inference(variance), type(self).__name__
        if type(smaller) is not type(self):
            hint = " An engine goes in variance=." if isinstance(smaller, str) else ""
            raise InputError(f"smaller must be another fitted {name}, not {type(smaller).__name__}.{hint}")
        large, small = self._fitted_likelihood(), smaller._fitted_likelihood()
        return nested_test(wald, large, small, self._restatements(smaller), self._gain_over(smaller))

    def aic(self, *, variance: Variance | None = None) -> float:
        """Return Akaike's information criterion. Of several fits to the same rows, the lowest predicts best.

        With sampling weights, a design or clusters, each parameter counts by its design effect (Lumley and
        Scott 2015). A Cox model's partial likelihood can be compared only with another's in the same strata.
        """
        return self._fitted_likelihood().aic(self._inference(variance))

    def summary(self, *, variance: Variance | None = None) -> Summary:
        """Return the coefficients, with what was fitted and how."""
        if variance is not None:
            return self._under(variance).summary()
        table = self._inference().table()
        letter = "z" if np.isinf(table.get("df", self.df_)).all() else "t"
        headings = {"std_error": "se(coef)", "statistic": letter, "p_value": f"Pr(>|{letter}|)"}
        shown = table.rename(columns=self._headings("coef") | headings)
        notes = self._summary_notes()
        if self._ratio_name is not None and len(table):
            with np.errstate(over="ignore"):
                shown.insert(1, "exp(coef)", np.exp(table["estimate"]))
                limits = [self._headings()[name] for name in ("conf_low", "conf_high")]
                shown[limits] = np.exp(shown[limits])
            notes.insert(0, "The limits are for exp(coef).")
        effects = {"": effects_of(self, table)}
        return self._summary(table, self._summary_facts(), shown=shown, notes=notes, effects=effects)

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        reference_rows: bool | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Draw a forest plot of the covariates' effects with their intervals, and return the axes.

        To compare fits, draw them on the same axes, each with its ``label`` for the legend. ``labels`` and
        ``reference_rows`` are as in :meth:`Summary.to_frame`. By default there are reference rows if there
        are labels.
        """
        return plot_effects(effects_of(self, self._inference(variance).table()), ax, label, reference_rows)

    def _profiled(self) -> Statistic | None:
        """Return the parameters that a full likelihood has besides ``coef_``, for the AIC.

        Under the model they must be uncorrelated with the coefficients, and with each other.
        """
        return None

    def _fitted_likelihood(self) -> FittedLikelihood:
        self._check_fitted()
        if not self._coefficients.has_likelihood:
            raise InputError(
                f"{type(self).__name__} solves estimating equations, so it has no likelihood to compare. "
                "Use wald_test(), or anova() with no smaller fit."
            )
        (kind, options), (covariates, outcome) = self._likelihood_kind(), self._rows_fitted()
        return FittedLikelihood(
            model=type(self).__name__,
            state=self._state,
            regression=self._regression,
            loglik=self.loglik_,
            is_true=self._true_likelihood,
            kind=kind,
            options=options,
            outcome=outcome,
            covariates=covariates,
            profiled=self._profiled,
            penalised_df=self._penalised_df(),
        )

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        """Name the likelihoods that this one can be compared with, and the options that they must share."""
        return type(self).__name__, {}

    def _rows_fitted(self) -> tuple[Covariates | None, Floats | None]:
        """Return the covariates, and what the likelihood sees of each row's outcome, if they were kept."""
        return None, None

    def _gain_over(self, smaller: Any) -> float:
        """Return how far this fit's working likelihood must fall at a smaller fit, if that is nested."""
        return (self.loglik_ - smaller.loglik_) / (self._sample._scale if self._face_value else 1.0)

    def _restatements(self, smaller: Any) -> Iterator[Restatement]:
        """Yield linear maps from a smaller fit's coefficients to this one's: by name, then by column."""
        by_name = self._restated_by_name(smaller)
        if by_name[0].any(axis=0).all():
            yield by_name
        if found := restated_by_column(self._fitted_likelihood(), smaller._fitted_likelihood(), by_name):
            yield self._restate_baseline(smaller, *found)

    def _restated_by_name(self, smaller: Any) -> Restatement:
        ours, theirs = (fit.coef_.index[fit._estimable] for fit in (self, smaller))
        renamed = self._same_coefficients(smaller)
        aliases = np.array([renamed.get(name, name) for name in ours], dtype=str)
        return 1.0 * (aliases[:, None] == np.array(theirs, dtype=str)), np.zeros(len(ours))

    def _same_coefficients(self, smaller: Any) -> Mapping[str, str]:
        """Return, for a coefficient that a smaller fit holds under another name, that name."""
        return {}

    def _restate_baseline(self, smaller: Any, spread: Floats, shift: Floats) -> tuple[Floats, Floats]:
        """Fill in the rows of a smaller fit's restatement that belong to no column of the formula."""
        return spread, shift

    def _penalised_df(self) -> float | None:
        """Return the effective number of parameters, if the likelihood has a penalty."""
        return None

    def _term_df(self) -> Mapping[str, float]:
        """Return the effective degrees of freedom of each penalised term."""
        return {}

    def _summary_facts(self) -> dict[str, str]:
        """Return lines about the model for the head of the summary."""
        return {}

    def _summary_notes(self) -> list[str]:
        notes = [self._describe_loglik(self.loglik_)] * self._coefficients.has_likelihood
        effects = self._regression.effects
        if effects and self._true_likelihood and self._null_loglik is not None:
            ratio = max(2 * (self.loglik_ - self._null_loglik), 0.0)
            test = TestResult(
                name="", statistic=ratio, df=len(effects), p_value=wald_p(ratio, len(effects), np.inf)
            )
            notes.append(f"Likelihood ratio test: {test._line()}")
        if (overall := self._inference().overall()) is not None:
            notes.append(f"Wald test: {overall._line()}")
        return notes

    def _inference(self, variance: Variance | None = None) -> Wald:
        engine = self._resolve(variance)
        covariance = self._cov if engine is self._engine else self._covariance(engine)
        return Wald(self._state, self._regression, engine, covariance)

    def _headline(self) -> tuple[Statistic, pd.Index]:
        return self._coefficients, self.coef_.index[self._estimable]


def spec_of(fit: Regression) -> Spec | None:
    """Return the formula as it was fitted, with its levels and knots."""
    return getattr(fit, "_spec", None)


def coefficient_table(fit: Regression) -> pd.DataFrame:
    """Return the table of the fit's summary."""
    return fit._inference().table()


def effects_of(fit: Regression, table: pd.DataFrame, facts: Mapping[str, str] | None = None) -> Effects:
    """Say what the rows of a fit's table of coefficients stand for, so that it can be published."""
    spec = spec_of(fit)
    columns = {} if spec is None else spec.column_labels()
    return Effects(
        table, fit._ratio_name, fit._fitted.conf_level, fit._regression.terms, columns, facts or {}
    )


def by_coefficient(fit: R) -> R:
    """Return a copy of a fit in which each coefficient is a term of its own."""
    twin, terms = copy.copy(fit), {name: [j] for j, name in enumerate(fit.coef_.index)}
    twin._regression = replace(fit._regression, terms=terms)
    return twin


def n_parameters(fit: Regression) -> float:
    """The key by which fits sort from the smallest to the largest."""
    return fit._fitted_likelihood().n_parameters
