"""The diagnostic reports of ``CoxPH``."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula._response import Response
from ipcsurv.models.base._estimator import Variance
from ipcsurv.models.base._hypotheses import quadratic_test, tests_by_term
from ipcsurv.models.base._proportional import ProportionalHazards
from ipcsurv.models.cox import _diagnostics as diagnostics
from ipcsurv.models.cox._plot_schoenfeld import plot_schoenfeld
from ipcsurv.numerics._linalg import independent_columns
from ipcsurv.report._plot_curves import Curve
from ipcsurv.report._test_result import TestResult
from ipcsurv.variance._engines import ModelBased

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BY_ROW = ("martingale", "deviance", "score", "dfbeta", "dfbetas")
_BY_EVENT = ("schoenfeld", "scaledsch")


class CoxChecks(ProportionalHazards):
    """Residuals and the check of proportional hazards."""

    _response: Response
    _rows: Ints

    def residuals(
        self, type: str = "martingale", *, weighted: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """Return residuals, as R defines them.

        Parameters
        ----------
        type : {"martingale", "deviance", "score", "dfbeta", "dfbetas", "schoenfeld", "scaledsch"}
            The first five have the index of the data, and are missing in rows that the fit left out.
            The last two have a row for each event, in order of stratum and time, indexed by time.
            ``dfbetas`` is ``dfbeta`` over the model-based error, with sampling weights scaled to average one.
        weighted : bool, optional
            Multiply by each row's weight. By default only ``dfbeta`` and ``dfbetas`` are weighted, so that
            they approximate the change in the coefficients that the row brings.
        """
        self._check_fitted()
        if type == "partial":
            raise InputError(
                "R's partial residuals are not supported. To judge a covariate's form, plot the martingale "
                "residuals against it, or fit ns(x, 3)."
            )
        check_option("type", type, _BY_ROW + _BY_EVENT)
        weighted = type.startswith("dfbeta") if weighted is None else weighted
        weights = self._sample.weights * self._sample._scale if weighted else np.ones(len(self._rows))
        if type in _BY_EVENT:
            rows, values = diagnostics.schoenfeld_residuals(self._coefficients, type == "scaledsch")
            if type == "scaledsch" and weighted:
                raise InputError("Scaled residuals estimate a coefficient, so they take no weighted=True.")
            return self._by_term(
                values * weights[rows, None], pd.Index(self._response.stop[rows], name="time")
            )
        values = (self._row_residuals(type).T * weights).T
        whole = np.full((len(self._index), *values.shape[1:]), np.nan)
        whole[self._rows] = values
        return (
            pd.Series(whole, self._index, name=type) if whole.ndim == 1 else self._by_term(whole, self._index)
        )

    def _row_residuals(self, type: str) -> Floats:
        fit = self._coefficients
        if type in ("martingale", "deviance"):
            function = (
                diagnostics.martingale_residuals if type == "martingale" else diagnostics.deviance_residuals
            )
            return function(fit.maximum.point)
        scores = fit.row_scores() / self._sample.weights[:, None]
        if type == "score":
            return scores / np.diag(fit.transform)
        dfbeta = scores @ (fit.inverse_information @ fit.transform.T) / self._sample._scale
        if type == "dfbeta":
            return dfbeta
        face_value = self._face_value or self._engine == ModelBased(rescale=False)
        return dfbeta / np.sqrt(np.diag(ModelBased(rescale=not face_value).covariance(fit, self._sample)))

    def _by_term(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        names = self.coef_.index
        return pd.DataFrame(values, index, names[self._estimable]).reindex(columns=names)

    def ph_test(
        self, transform: diagnostics.Transform = "km", *, variance: Variance | None = None
    ) -> TestResult:
        """Test proportional hazards: the score test for adding each covariate times g(t).

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"} or function
            The function g. ``"km"`` is one less the pooled, unweighted Kaplan-Meier curve.
        variance : str or engine, optional
            An engine other than the fit's. ``"model"`` gives R's ``cox.zph``.

        Returns
        -------
        TestResult
            The test of all terms together. Its ``table`` has a row for each term, and ``GLOBAL``.
        """
        engine, point = self._resolve(variance), self._coefficients.maximum.point
        if not self._estimable.any():
            raise InputError("The model has no coefficients, so it has no proportional hazards to test.")
        slots = np.flatnonzero(np.isfinite(point.risk.times))
        g, events = np.zeros(len(point.risk.times)), point.hazards.events
        g[slots] = self._transformed(point.risk.times[slots], transform)
        g[slots] = (g[slots] - events @ g / events.sum()) / np.ptp(g[slots])
        scores = diagnostics.TrendScores(self._coefficients, g)
        # A term that varies at only one event time has no trend to test.
        testable = independent_columns(scores._model_covariance(), np.diag(point.information), 1e-10)
        covariance, position = engine.covariance(scores, self._sample), np.cumsum(self._estimable) - 1
        terms = {
            name: [k for k in position[js] if testable[k]] for name, js in self._estimable_terms().items()
        }
        table = tests_by_term(
            scores.estimate, covariance, terms | {"GLOBAL": list(np.flatnonzero(testable))}, self.df_
        )
        name = f"Test of proportional hazards, with the {getattr(transform, '__name__', transform)} transform"
        block = covariance[np.ix_(testable, testable)]
        return quadratic_test(
            name, scores.estimate[testable], block, self.df_, table=table, engine=engine.name
        )

    def plot_schoenfeld(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        *,
        transform: diagnostics.Transform = "km",
        points: bool = True,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot a coefficient's scaled Schoenfeld residuals against time, and return the axes.

        The curve is their weighted cubic regression on g(t), with a band from the engine. Under proportional
        hazards it is flat. ``term`` is a coefficient's name, by default the first, and ``points=False``
        leaves out the residuals themselves.
        """
        self._check_fitted()
        names, fit = list(self.coef_.index[self._estimable]), self._coefficients
        if not names:
            raise InputError("The model has no coefficients, so it has no Schoenfeld residuals.")
        check_option("term", term := names[0] if term is None else term, names)
        j, (rows, residuals) = names.index(term), diagnostics.schoenfeld_residuals(fit, scaled=True)
        times = self._response.stop[rows]
        g = self._transformed(times, transform)
        grid, degree = np.linspace(g.min(), g.max(), 60), min(3, len(np.unique(g)) - 1)
        risk = fit.maximum.point.risk
        by_slot = np.full(len(risk.times), g.min())
        by_slot[risk.leave[rows]] = g
        basis, on_grid = (np.vander(2 * (v - g.min()) / np.ptp(g) - 1, degree + 1) for v in (by_slot, grid))
        effect = diagnostics.SmoothedEffect(fit, j, basis, on_grid)
        table = self._table(
            pd.DataFrame({"time": grid}), effect.estimate, self._std_errors(effect, variance), "linear"
        )
        shown = residuals[:, j] if points else None
        return plot_schoenfeld(ax, term, times, g, shown, Curve.of("Smoothed effect", table), fit.estimate[j])

    def _transformed(self, times: Floats, transform: diagnostics.Transform) -> Floats:
        values = diagnostics.transform_times(times, transform, self._response, self._sample.freq_weights)
        if not np.ptp(values):
            raise InputError("g(t) is the same at every event, so no effect can be seen to change with time.")
        return values
