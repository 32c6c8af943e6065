"""Regressions whose covariates act through a linear predictor: effects, predictions and selection."""

import warnings
from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number
from ipcsurv._options import learnt
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import IpcsurvWarning, VarianceError
from ipcsurv.formula import ModelFrame, Spec, model_frame, right_side, terms_to_keep, weakest
from ipcsurv.formula import labelled as terms_by_label
from ipcsurv.inference import Variance
from ipcsurv.regression._effect import Effect, effect, plot_effect
from ipcsurv.regression._linear import predictor_table
from ipcsurv.regression._regression import Regression
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.report import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectModel(Regression):
    """A regression that can compare the values of one column. A subclass writes ``_effect``."""

    @abstractmethod
    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        """Return the table of ``effect``, with what its plot needs."""

    def effect(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        by: Any = None,
        *,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the ratios for values of one column against a reference, through splines and interactions.

        They are the ratios of the summary, such as hazard ratios, or differences if it shows none. A
        multi-state model has them for each ``move``.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"`` for the term ``ns(age, 3)``, or the clock ``t`` of
            :class:`IntervalMultiState`.
        at : value or list, optional
            By default, every level, or a grid over the middle 99% of a number.
        reference : value, optional
            By default, a factor's reference level or a number's weighted median.
        by : str, list or dict, optional
            Columns that define subgroups, or a dict of their values. By default a column takes each of its
            levels, or its quartiles. Any that interacts with ``variable`` is added unasked.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold at each value, or at all of a curve's values at once.
        variance : str or engine, optional
            An engine other than the fit's.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "dose": [2, 8, 1, 4, 1, 2]}
        >>> fit = ip.CoxPH("Surv(time) ~ log(dose)").fit(data)
        >>> fit.effect("dose", at=[2, 4], reference=2)[["dose", "estimate"]].round(2)
           dose  estimate
        0   2.0      1.00
        1   4.0      1.39
        """
        return self._effect(variable, at, reference, by, band, variance).table

    @labelled
    def plot_effect(
        self,
        variable: str,
        at: Any = None,
        reference: Any = None,
        by: Any = None,
        *,
        ax: "Axes | None" = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot :meth:`effect`, as curves for a number and as a forest plot for a factor; return the axes."""
        found = self._effect(variable, at, reference, by, band, variance)
        return plot_effect(found, ax, self._ratio_name, self._fitted.conf_level, label, conf_int)


class LinearPredictorModel(EffectModel):
    """A regression that can code new rows. Its ``_fit`` calls ``_keep_formula`` as well as ``_store``."""

    _covariates: Covariates = learnt()
    elimination_: pd.DataFrame

    def _keep_formula(self, frame: ModelFrame, positions: Ints) -> None:
        """Keep what prediction needs. ``positions`` gives each matrix column its place in ``coef_``."""
        self._covariates = Covariates.of(frame, positions)

    @property
    def _spec(self) -> Spec:
        return self._covariates.spec

    @property
    def _positions(self) -> Ints:
        return self._covariates.positions

    def _rows_fitted(self) -> tuple[Covariates, Floats]:
        return self._covariates, self._covariates.response.values

    def _options_with(self, terms: Collection[str]) -> dict[str, Any]:
        """Return the options that must change for a fit that has only these of the terms."""
        return {}

    def _linear_table(
        self,
        data: Any,
        exponentiate: bool,
        variance: Variance | None,
        centre: Floats | float = 0.0,
        shift: float = 0.0,
    ) -> pd.DataFrame:
        return predictor_table(self._inference(variance), self._covariates, data, exponentiate, centre, shift)

    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        wald, ratios = self._inference(variance), self._ratio_name is not None
        return effect(wald, self._covariates, variable, at, reference, by, exponentiate=ratios, band=band)

    def backward(self, alpha: float = 0.05, keep: str | Sequence[str] = ()) -> Self:
        """Drop the term with the largest p-value in :meth:`anova`, and fit again, until all pass a level.

        A term stays while an interaction holds it. The rows stay the same throughout, so one that lacks a
        dropped term's value stays out. The final fit's p-values do not allow for the search.

        Parameters
        ----------
        alpha : float
            The level.
        keep : str or list of str
            Terms that must stay.

        Returns
        -------
        regression
            A new fitted model. Its ``elimination_`` lists the terms dropped, with their tests.
        """
        alpha, tests = check_number("alpha", alpha, 0, 1), self.anova()
        if len(tests) and self.se_.isna().all():
            raise VarianceError(
                "Backward elimination needs standard errors. Fit again without variance=False."
            )
        kept, current = self._terms_to_keep(keep), self._refit(self, ())
        steps: list[Any] = []
        # What the same formula no longer warns of was about the rows and weights, which have not changed.
        inherited = [text for text in self.warnings_ if text not in current.warnings_]
        while (term := current._weakest(tests, alpha, kept)) is not None:
            steps.append({"step": len(steps) + 1, "term": term, **tests.loc[term]})
            current = self._refit(current, [term])
            tests = current.anova()
        for text in current.warnings_:
            if text not in self.warnings_:
                warn(text)
        current.warnings_ = inherited + current.warnings_
        current.elimination_ = pd.DataFrame(steps, columns=["step", "term", *tests.columns])
        dropped = ", ".join(step["term"] for step in steps) or "nothing"
        note = f"backward at the {alpha:g} level, which dropped {dropped}; the tests do not allow for this"
        current._state = replace(current._state, facts={**current._state.facts, "Selection": note})
        return current

    def _growing_fits(self) -> list[Self]:
        """Return fits to the same rows with none of the terms, the first, the first two, and so on to all."""
        terms = list(self._regression.terms)
        return [*(self._refit(self, terms[k:]) for k in range(len(terms))), self]

    def _terms_to_keep(self, keep: Any) -> set[str]:
        """Return the terms that the user keeps, and the main effects on which stabilised weights rely."""
        terms, link = self._spec.terms, self._sample._dropout
        needed = set(() if link is None else link.process.stabilised_by)
        main = (terms.variables[term[0]] for term in terms.terms if len(term) == 1)
        return terms_to_keep(keep, terms_by_label(terms)) | {
            node.text for node in main if needed & set(node.names())
        }

    def _weakest(self, tests: pd.DataFrame, alpha: float, kept: set[str]) -> str | None:
        """Return the term to drop. One with no estimate at all goes first, and one that has no test stays."""
        if len(tests) == 1 and not (self._spec.terms.intercept or self._spec.baseline):
            return None
        return weakest(self._spec.terms, tests["p_value"].mask(tests["df"] == 0, np.inf), alpha, kept)

    def _frame_for(self, new: Self, formula: str, used: Bools) -> ModelFrame:
        """Evaluate another formula on this fit's rows, for the estimator ``new``."""
        table = self._covariates.table
        return model_frame(formula, table, context=new.context, keep=used, **new._frame_options())

    def _refit(self, latest: Self, without: Collection[str]) -> Self:
        """Fit the terms of ``latest``, less some, to this fit's rows. Warnings are only kept."""
        state, covariates, spec = self._state, self._covariates, latest._spec
        terms = [label for label in terms_by_label(spec.terms) if label not in without]
        formula = f"{spec.left and spec.left.text} ~ {right_side(spec.terms, without)}"
        options = {**vars(state.options), **self._options_with(terms), "formula": formula}
        new = type(self)(**options)
        new._fitted, new.n_, new.df_, new.warnings_ = SimpleNamespace(**options), self.n_, self.df_, []
        used = np.bincount(covariates.rows, minlength=len(state.index)) > 0
        with (
            warnings.catch_warnings(action="ignore", category=IpcsurvWarning),
            keeping_warnings(new.warnings_),
        ):
            new._check_options()
            new._fit_on(self._frame_for(new, formula, used), replace(state, options=new._fitted))
        if self._face_value:
            new._take_weights_at_face_value()
        return new
