"""The residuals of a Cox fit as tables, and the test and the plot of proportional hazards."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.inference import FitState
from ipcsurv.models.cox import _diagnostics as diagnostics
from ipcsurv.models.cox._fit import CoxFit
from ipcsurv.numerics import independent_columns, invert
from ipcsurv.regression import quadratic_test, tests_by_term
from ipcsurv.report import GREY, Curve, TestResult, axes, labelled, legend_above, plot_curves
from ipcsurv.variance._interface import BuiltIn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 5000
_BY_ROW = ("martingale", "deviance", "score", "dfbeta", "dfbetas")
_BY_EVENT = ("schoenfeld", "scaledsch")


@dataclass(frozen=True)
class Checks:
    """A fit with the names of all its coefficients, and the positions among them of each term's estimates."""

    cox: CoxFit
    state: FitState
    names: pd.Index
    terms: Mapping[str, list[int]]

    def residuals(self, type: str, weighted: bool | None, face_value: bool) -> pd.Series | pd.DataFrame:
        """Return ``CoxPH.residuals``. With ``face_value`` the model-based errors take weights as given."""
        check_option("type", type, (*_BY_ROW, "partial", *_BY_EVENT))
        cox, sample, index = self.cox, self.state.sample, self.state.index
        weighted = type.startswith("dfbeta") if weighted is None else weighted
        weights = sample.weights * sample._scale if weighted else np.ones(len(cox.rows))
        if type in _BY_EVENT:
            if type == "scaledsch" and weighted:
                raise InputError("Scaled residuals estimate a coefficient, so they take no weighted=True.")
            rows, values = diagnostics.schoenfeld_residuals(cox.coefficients, type == "scaledsch")
            return self._by_term(values * weights[rows, None], pd.Index(cox.response.stop[rows], name="time"))
        values = (self._row_residuals(type, face_value).T * weights).T
        if type == "partial":
            shares = self._term_shares()
            whole = np.full((len(index), len(shares)), np.nan)
            for j, share in enumerate(shares.values()):
                whole[cox.rows, j] = values + share
            return pd.DataFrame(whole, index, pd.Index(list(shares), name="term", dtype=object))
        whole = np.full((len(index), *values.shape[1:]), np.nan)
        whole[cox.rows] = values
        return pd.Series(whole, index, name=type) if whole.ndim == 1 else self._by_term(whole, index)

    def _row_residuals(self, type: str, face_value: bool) -> Floats:
        fit, sample = self.cox.coefficients, self.state.sample
        if type in ("martingale", "partial"):
            return diagnostics.martingale_residuals(fit.point)
        if type == "deviance":
            return diagnostics.deviance_residuals(fit.point)
        fit.check_row_scores()
        if type == "score":
            return fit.dense_point.row_scores() * fit.scales / sample.weights[:, None]
        dfbeta = fit.influence() / (sample.weights * sample._scale)[:, None]
        if type == "dfbeta":
            return dfbeta
        return dfbeta / np.sqrt(np.diag(fit._model_covariance()) / (sample._scale if face_value else 1.0))

    def _term_shares(self) -> dict[str, Floats]:
        """Return each term's share of the rows' linear predictors, from the point at which R centres them."""
        cox, fit = self.cox, self.cox.coefficients
        cox.require_fixed_covariates("partial residuals")
        scale, position = cox.scale, np.cumsum(cox.scale.estimable) - 1
        strata = np.zeros(len(cox.rows), dtype=np.intp) if cox.strata is None else cox.strata.codes
        centres = scale.centring.working(scale.centre[None], np.arange(strata.max() + 1), scale.estimable)
        shares = {}
        for name, columns in self.terms.items():
            effects = fit.parameters[block := position[columns]]
            shares[name] = fit.point.model.x[:, block] @ effects - (centres[:, block] @ effects)[strata]
        if fit.frailties is not None and cox.penalties is not None:
            shares[cox.penalties.index[-1]] = fit.frailties.values[fit.frailties.prior.groups]
        return shares

    def _by_term(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, self.names[self.cox.scale.estimable]).reindex(columns=self.names)

    def _blocks(self, what: str) -> dict[str, list[int]]:
        """Return the working parameters of each term, and of them all."""
        self.cox.require_fixed_covariates(what)
        estimable = self.cox.scale.estimable
        if not estimable.any():
            raise InputError(f"The model has no coefficients, so it has no {what}.")
        position = np.cumsum(estimable) - 1
        blocks = {name: position[columns].tolist() for name, columns in self.terms.items()}
        return blocks | {"GLOBAL": list(range(estimable.sum()))}

    def ph_test(self, transform: diagnostics.Transform, engine: BuiltIn) -> TestResult:
        """Return ``CoxPH.ph_test``."""
        blocks, point = self._blocks("proportional hazards to test"), self.cox.coefficients.point
        slots = np.unique(point.risk.event_slots)
        g, events = np.zeros(len(point.risk.times)), point.hazards.events
        g[slots] = self._transformed(point.risk.times[slots], transform)
        g[slots] = (g[slots] - events @ g / events.sum()) / np.ptp(g[slots])
        scores = diagnostics.TrendScores(self.cox.coefficients, g)
        # A term that varies at only one event time has no trend to test.
        sizes = np.diag(point.information)
        testable = independent_columns(scores._model_covariance(), sizes, 1e-10)
        covariance, df = self.state.score_covariance(scores, engine)
        blocks = {name: [j for j in block if testable[j]] for name, block in blocks.items()}
        table, whole = tests_by_term(scores.estimate, covariance, blocks, df), blocks["GLOBAL"]
        name = f"Test of proportional hazards, with the {getattr(transform, '__name__', transform)} transform"
        block = covariance[np.ix_(whole, whole)]
        return quadratic_test(name, scores.estimate[whole], block, df, table=table, engine=engine.name)

    @labelled
    def plot(
        self,
        term: str | None,
        ax: "Axes | None",
        transform: diagnostics.Transform,
        points: bool,
        label: str | None,
        engine: BuiltIn,
    ) -> "Axes":
        """Draw ``CoxPH.plot_schoenfeld``."""
        fit, risk, (ylabel, combination) = self.cox.coefficients, self.cox.risk, self._effect(term)
        rows, residuals = diagnostics.schoenfeld_residuals(fit, scaled=True)
        times = self.cox.response.stop[rows]
        g = self._transformed(times, transform)
        grid, degree = np.linspace(g.min(), g.max(), 60), min(3, len(np.unique(g)) - 1)
        by_slot = np.full(len(risk.times), g.min())
        by_slot[risk.leave[rows]] = g
        basis, on_grid = (np.vander(2 * (v - g.min()) / np.ptp(g) - 1, degree + 1) for v in (by_slot, grid))
        effect = diagnostics.SmoothedEffect(fit, combination @ fit.transform, basis, on_grid)
        table = self.state.estimates(pd.DataFrame({"time": grid}), effect, "linear", engine)
        smooth = Curve.of(label or "Smoothed effect", table)
        shown = residuals @ combination if points else None
        return _draw(ax, ylabel, times, g, shown, smooth, float(combination @ fit.estimate))

    def _effect(self, term: str | None) -> tuple[str, Floats]:
        """Return the name of what is plotted, and the combination of the coefficients that estimates it."""
        blocks, fit = self._blocks("Schoenfeld residuals to plot"), self.cox.coefficients
        names = list(self.names[self.cox.scale.estimable])
        blocks = {name: [j] for j, name in enumerate(names)} | {name: js for name, js in blocks.items() if js}
        check_option("term", term := names[0] if term is None else term, blocks)
        block, combination = blocks[term], np.zeros(len(names))
        if len(block) == 1:
            combination[block] = 1.0
            return f"Coefficient of {names[block[0]]}", combination
        # The least-squares coefficient of the term's own linear predictor.
        combination[block] = invert(fit._model_covariance()[np.ix_(block, block)]) @ fit.estimate[block]
        subject = "all terms" if term == "GLOBAL" else term
        return f"Multiple of the effect of {subject}", combination / (combination @ fit.estimate)

    def _transformed(self, times: Floats, transform: diagnostics.Transform) -> Floats:
        values = diagnostics.transform_times(
            times, transform, self.cox.response, self.state.sample.freq_weights
        )
        if not np.ptp(values):
            raise InputError("g(t) is the same at every event, so no effect can be seen to change with time.")
        return values


def _draw(
    ax: "Axes | None",
    ylabel: str,
    times: Floats,
    position: Floats,
    residuals: Floats | None,
    smooth: Curve,
    constant: float,
) -> "Axes":
    """Draw against ``position``, the transformed ``times``, but label the axis in time itself."""
    ax = axes(ax)
    if residuals is not None:
        size, alpha = (9, 0.5) if len(times) < 500 else (4, 0.25)
        ax.scatter(
            position, residuals, size, GREY, alpha=alpha, linewidths=0, rasterized=len(times) > _MAX_POINTS
        )
    named = "Constant effect" in ax.get_legend_handles_labels()[1]
    ax.axhline(
        constant, color="black", linestyle="--", linewidth=1.0, label=None if named else "Constant effect"
    )
    plot_curves([smooth], ax, ylabel=ylabel, steps=False, probability=False)
    legend_above(ax, 2)
    order = np.argsort(times)
    times, position = times[order], position[order]
    if not np.array_equal(times, position) and (np.diff(position) >= 0).all():
        even = np.interp(np.linspace(position[0], position[-1], 8), position, times)
        rounded = np.array([float(f"{time:.2g}") for time in even])
        ticks = np.unique(rounded.round() if (times == times.round()).all() else rounded)
        ticks = ticks[(ticks >= times[0]) & (ticks <= times[-1])]
        ax.set_xticks(np.interp(ticks, times, position), [f"{tick:g}" for tick in ticks])
    elif not np.array_equal(times, position):
        ax.set_xlabel("Transformed time")
    return ax
