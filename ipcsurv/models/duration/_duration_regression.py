"""Regressions for one duration. The work of each report is done in a file of its own."""

from abc import abstractmethod
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Floats, Ints
from ipcsurv.formula import ModelFrame, Response, Spec
from ipcsurv.inference import Variance, state_of
from ipcsurv.models.duration import _standardize
from ipcsurv.models.duration._concordance import concordance_table, fitted_pairs, risks, score
from ipcsurv.models.duration._plot_results import plot_effect, predicted_curves
from ipcsurv.models.duration._predict_survival import expected_table, onsets, survival_table
from ipcsurv.regression import (
    Covariates,
    Effect,
    Regression,
    backward,
    effect,
    equal_across_strata,
    predictor_table,
    ratio_name,
    terms_table,
)
from ipcsurv.report import plot_curves
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PREDICTIONS = ("lp", "risk", "terms", "expected")


class DurationRegression(Regression):
    """The base of the regressions whose covariates act on one duration through one linear predictor."""

    #: 1 where a large linear predictor means a short duration, and -1 where it means a long one.
    _risk_sign = 1
    #: Whether standardised curves are one minus ``_survival``, as for one of several causes.
    _predicts_incidence = False
    elimination_: pd.DataFrame

    standardize = _standardize.standardize
    plot_standardized = _standardize.plot_standardized
    backward = backward
    equal_across_strata = equal_across_strata

    def _keep_formula(self, frame: ModelFrame, positions: Ints) -> None:
        """Keep what prediction needs. ``positions`` gives each matrix column its place in ``coef_``."""
        self._covariates = Covariates.of(frame, positions)

    @property
    def _spec(self) -> Spec:
        return self._covariates.spec

    @property
    def _positions(self) -> Ints:
        return self._covariates.positions

    @abstractmethod
    def _survival(self, new: Any, rows: Ints, times: Floats) -> Statistic:
        """Return P(T > t) for pairs of a complete row of ``new``, from ``spec.transform``, and a time.

        It must honour an offset even if the formula has none, and the statistic must have ``_parts()``.
        """

    @abstractmethod
    def _default_times(self, new: Any) -> Floats:
        """Return the times at which to predict when none are given."""

    def _steps(self, new: Any, last: float) -> Floats:
        """Return times that include all those up to ``last`` at which a curve may step or bend."""
        return self._default_times(new)

    def _is_stepwise(self) -> bool:
        return False

    def _require_fixed_covariates(self, what: str) -> None:
        """Refuse a report that needs one risk for each row, if a row's risk changes with time."""

    def _fitted_risks(self) -> Floats:
        """Return a score for each row fitted, high where its duration should be short."""
        return np.concatenate([risks(self, new) for new in self._covariates.coded()])

    def _options_with(self, terms: Collection[str]) -> dict[str, Any]:
        """Return the options that must change for a fit that has only these of the terms."""
        return {}

    def _ordered_times(self, response: Response) -> tuple[Floats, Floats]:
        """Return the times that each event is known to follow and to precede, for the concordance."""
        return response.left, response.right

    def predict(self, data: Any, *, type: str = "lp", variance: Variance | None = None) -> pd.DataFrame:
        """Predict for each row of ``data``. A row with a missing value gives a missing row.

        Parameters
        ----------
        data : DataFrame
            Covariates, which are not centred.
        type : {"lp", "risk", "terms", "expected"}
            The linear predictor; the relative risk; each term's share of the predictor; or the cumulative
            hazard over the row's own times, which is the number of events expected of it.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            Terms are keyed by ``row`` and ``term``. The other types have the index of ``data``.
        """
        return self._predict(data, type, variance)

    def _predict(
        self,
        data: Any,
        type: str,
        variance: Variance | None,
        centre: Floats | float = 0.0,
        shift: float = 0.0,
    ) -> pd.DataFrame:
        self._check_fitted()
        check_option("type", type, PREDICTIONS)
        if type == "expected":
            return expected_table(self, data, variance)
        if type == "terms":
            return terms_table(self._inference(variance), self._covariates, data, centre)
        return self._linear_table(data, type == "risk", variance, centre, shift)

    def _linear_table(
        self,
        data: Any,
        exponentiate: bool,
        variance: Variance | None,
        centre: Floats | float = 0.0,
        shift: float = 0.0,
    ) -> pd.DataFrame:
        return predictor_table(self._inference(variance), self._covariates, data, exponentiate, centre, shift)

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        id: Any = None,
        conf_type: str = "log-log",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T > t) for each row of ``data``, or along each path of rows.

        Parameters
        ----------
        data : DataFrame
            Covariates, and any ``strata()`` and ``offset()`` columns.
        times : float or list, optional
            Durations from time zero. By default, times that cover the follow-up.
        given : float, str or array, optional
            Give P(T > t | T > given): one time, or a column of the times that the rows have lasted so far.
        id : str, optional
            A column that joins rows into paths along which the covariates change. Each row then needs the
            formula's start and stop. A path's curve runs from its first start to its last stop.
        conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
            The scale of the intervals.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold at each time, or at all of a curve's times at once.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            A long table keyed by ``time`` and by ``id``, or else by ``row``, the position in ``data``. If the
            index of ``data`` is not those positions, a last column holds its labels, under its name or
            ``index``.
        """
        return self._survival_table(data, times, conf_type, variance, given=given, id=id, band=band)

    def _survival_table(
        self, data: Any, times: Any, conf_type: str, variance: Variance | None, **options: Any
    ) -> pd.DataFrame:
        self._check_fitted()
        return survival_table(self, data, times, conf_type, variance, **options)

    def plot_survival(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        given: Any = None,
        id: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_survival`, and return the axes.

        Curves go by ``label`` and the index of ``data`` or, if it has none, by the values that differ.
        """
        table, variance = as_frame(data), variance if conf_int else False
        predicted = self._survival_table(table, times, "log-log", variance, given=given, id=id, band=band)
        origins = onsets(self._covariates, table, given, id) if times is None else None
        curves = predicted_curves(predicted, table, origins, label)
        ylabel = "Survival" if given is None else "Survival, given survival so far"
        return plot_curves(curves, ax, ylabel=ylabel, bands=conf_int, steps=self._is_stepwise())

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

        They are the ratios of the summary, such as hazard ratios, or differences if it shows none.

        Parameters
        ----------
        variable : str
            A column of the data, such as ``"age"`` for the term ``ns(age, 3)``.
        at : value or list, optional
            By default, every level, or a grid over the middle 99% of a number.
        reference : value, optional
            By default, a factor's reference level or a number's weighted median.
        by : str, list or dict, optional
            Columns that define subgroups, or a dict of their values. By default a column takes each of its
            levels, or its quartiles. Any that interacts with ``variable`` is added unasked.
        band, variance
            As in :meth:`predict_survival`.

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

    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        wald, ratios = self._inference(variance), self._shows_ratios()
        return effect(wald, self._covariates, variable, at, reference, by, exponentiate=ratios, band=band)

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
        return plot_effect(found, ax, ratio_name(self), self._fitted.conf_level, label, conf_int)

    def concordance(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return Harrell's concordance in the rows fitted, with its standard error and interval, in one row.

        It is how often the shorter of two durations has the higher risk. Pairs are formed within ``strata()``
        and weighted by the product of their weights. As in R, the error takes the coefficients as fixed.
        """
        state = state_of(self)
        self._require_fixed_covariates("concordances")
        return concordance_table(state, fitted_pairs(self), variance)

    def score(self, data: Any, y: Any = None, *, weights: Any = None) -> float:
        """Return the :meth:`concordance` in other rows, under their ``weights`` and not the fit's."""
        return score(self, data, weights)


def covariates_of(fit: DurationRegression) -> Covariates:
    """Return a fit's formula, with the columns that it read."""
    state_of(fit)
    return fit._covariates
