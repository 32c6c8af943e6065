"""Regressions for one duration. The work of each report is done in a file of its own."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, suggest
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Variance
from ipcsurv.models.duration._concordance import concordance_table, fitted_pairs, score
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.models.duration._plot_results import plot_averages, predicted_curves
from ipcsurv.models.duration._predict_survival import expected_table, onsets, survival_table
from ipcsurv.models.duration._standardize import standardized_table
from ipcsurv.regression import (
    label_constraint,
    terms_table,
)
from ipcsurv.report import TestResult, labelled, plot_curves
from ipcsurv.tables import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PREDICTIONS = ("lp", "risk", "terms", "expected")


class DurationRegression(DurationModel):
    """The base of the regressions whose covariates act on one duration through one linear predictor."""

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

    @labelled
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

    def standardize(
        self,
        variable: str | None = None,
        times: Any = None,
        tau: Any = None,
        contrast: str | None = None,
        *,
        at: Any = None,
        reference: Any = None,
        by: Any = None,
        subset: Any = None,
        id: Any = None,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return covariate-adjusted curves: the average prediction if every spell had one value of a column.

        Each spell counts once, however it is cut or interrupted, with the other covariates and the
        unstabilised weight of its first row. The standard errors allow for the fit, the design, the dropout
        weights and the averaging.

        Parameters
        ----------
        variable : str, optional
            A column of the data. It may be in ``strata()``. Without one, every spell is left as it is.
        times : float or list, optional
            By default, up to 101 times that cover the follow-up.
        tau : float or list, optional
            Give the area under the curve up to each of these times, the restricted mean, instead.
        contrast : {None, "difference", "ratio"}
            Compare each value with ``reference``, and add a ``p_value``.
        at : value or list, optional
            By default, every level, or a number's quartiles.
        reference : value, optional
            By default, a factor's reference level, or else the first of ``at``.
        by : str, Series or list of them, optional
            Average within each of these groups. Name any column of the fit's data or design, or pass one.
        subset : str or array of bool, optional
            Average over these spells only: an R expression in those columns, or a mask over the
            fit's data. The model is still that of all the rows.
        id : array, optional
            The person or spell of each row of the fit's data, if no design or dropout model gives it. Rows
            do not need it if each starts at zero or directly follows the row that it carries on.
        extend : bool
            Carry a step curve on past a stratum's follow-up, where the average is otherwise missing.
        band, variance
            As in :meth:`predict_survival`.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "x": [1, 3, 0, 2, 0, 1], "z": [1, 0, 1, 1, 0, 0]}
        >>> fit = ip.CoxPH("Surv(time) ~ x + z").fit(data)
        >>> fit.standardize("z", tau=4)[["z", "tau", "estimate"]].round(2)
           z  tau  estimate
        0  0  4.0      3.53
        1  1  4.0      2.66
        """
        whom = {"at": at, "reference": reference, "by": by, "subset": subset, "id": id}
        return standardized_table(
            self, variable, times, tau, contrast, extend=extend, band=band, variance=variance, **whom
        )

    @labelled
    def plot_standardized(
        self,
        variable: str | None = None,
        ax: "Axes | None" = None,
        *,
        contrast: str | None = None,
        conf_int: bool = True,
        label: str | None = None,
        variance: Variance | None = None,
        **options: Any,
    ) -> "Axes":
        """Plot the curves of :meth:`standardize`, which takes ``options``, and return the axes."""
        if "tau" in options:
            raise InputError("A restricted mean is no curve. Leave tau out, or print standardize(tau=...).")
        table = self.standardize(
            variable, contrast=contrast, variance=variance if conf_int else False, **options
        )
        what = "incidence" if self._predicts_incidence else "survival"
        return plot_averages(
            table,
            ax,
            what,
            contrast,
            label,
            "times" not in options,
            bands=conf_int,
            steps=self._is_stepwise(),
        )

    def equal_across_strata(self, terms: Any = None, *, variance: Variance | None = None) -> TestResult:
        """Test that the covariates in ``x:strata(g)``, or just ``terms``, act alike in all strata.

        This is the Wald test of Kovacevic and Roberts (2007, section 6), on each stratum's coefficients less
        the last stratum's.
        """
        self._check_fitted()
        unit, coding = np.eye(len(self.coef_))[self._positions], self._spec.coding
        blocks = {name: unit[columns[:-1]] - unit[columns[-1]] for name, columns in coding.by_stratum.items()}
        blocks |= {name: unit[columns] for name, columns in coding.by_stratum_contrasts.items()}
        if not blocks:
            raise InputError(
                "No coefficient varies by stratum. Fit a formula such as '~ x:strata(order) + strata(order)'."
            )
        for name in (
            chosen := list(blocks) if terms is None else [terms] if isinstance(terms, str) else terms
        ):
            if name not in blocks:
                raise InputError(f"{name!r} has no coefficient for each stratum.{suggest(name, blocks)}")
        names = list(self.coef_.index)
        matrix = np.vstack([blocks[name] for name in chosen])
        labels = [label_constraint(row, names) for row in matrix]
        title = f"Wald test that the effects of {', '.join(chosen)} are equal across strata"
        return self._inference(variance).test(title, matrix, np.zeros(len(matrix)), labels)

    def concordance(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return Harrell's concordance in the rows fitted, with its standard error and interval, in one row.

        It is how often the shorter of two durations has the higher risk. Pairs are formed within ``strata()``
        and weighted by the product of their weights. As in R, the error takes the coefficients as fixed.
        """
        state = self._state
        self._require_fixed_covariates("concordances")
        return concordance_table(state, fitted_pairs(self), variance)

    def score(self, data: Any, y: Any = None, *, weights: Any = None) -> float:
        """Return the :meth:`concordance` in other rows, under their ``weights`` and not the fit's."""
        return score(self, data, weights)
