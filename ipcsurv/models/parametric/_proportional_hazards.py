"""What the proportional hazards models with a parametric baseline share: the joint fit, and the reports."""

import copy
from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import FitState, Needs, Variance, crossed, keyed, terms_on_one_unit
from ipcsurv.models.duration import (
    DurationRegression,
    by_row,
    changes_by_row,
    count_residuals,
    working_matrix,
)
from ipcsurv.models.parametric import _hazard_fit, _ongoing
from ipcsurv.models.parametric._aft_times import describe_times
from ipcsurv.models.parametric._baselines import Baseline
from ipcsurv.models.parametric._hazard_fit import JointCoefficients, Predictions
from ipcsurv.models.parametric._hazard_likelihood import Durations, HazardLikelihood
from ipcsurv.models.parametric._location_scale_rows import ScaledTimes
from ipcsurv.models.parametric._plot_baselines import cox_steps, plot_over_steps
from ipcsurv.numerics import Maximum
from ipcsurv.regression import RegressionState
from ipcsurv.report import Curve, TestResult, labelled
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ProportionalHazards(DurationRegression):
    """The base of ``ParametricPH`` and ``PiecewiseExponential``.

    A subclass's ``_fit`` calls ``_read_times``, and then ``_fit_jointly`` unless it can profile its baseline.
    """

    ongoing: str | bool | None
    #: The fit of coefficients and baselines together, if the baselines were not profiled out.
    _joint: JointCoefficients | None

    def _check_options(self) -> None:
        super()._check_options()
        _ongoing.ongoing_column(self.ongoing)

    @property
    def _needs(self) -> Needs:
        return Needs(ongoing=self._ongoing_column is not None)

    @property
    def _ongoing_column(self) -> str | None:
        return _ongoing.ongoing_column(self._fitted.ongoing)

    def _ongoing_in(self, table: pd.DataFrame, rows: Ints) -> Bools | None:
        if (name := self._ongoing_column) is None or name not in table:
            return None
        return flags if (flags := _ongoing.read_ongoing(table, name, rows)).any() else None

    def _fitted_ongoing(self) -> Bools | None:
        return self._times.ongoing if self._times.ongoing.any() else None

    def _is_joint(self, frame: ModelFrame) -> bool:
        return True

    def _examine(self, frame: ModelFrame, state: FitState) -> FitState:
        found = terms_on_one_unit(frame, state.sample, self._is_joint(frame), self._smooth)
        return replace(state, one_unit=found) if found else state

    def _read_times(self, frame: ModelFrame) -> None:
        self._response = response = self._one_response(frame, ("right", "counting", "interval"))
        self._count_events(response.status > 0, response)
        ongoing, groups, self._joint = None, frame.strata, None
        if (name := self._ongoing_column) is not None:
            # The fit keeps the columns that were taken, for backward() and for averages.
            ongoing, frame.taken[name] = _ongoing.read_ongoing(frame.data, name, frame.rows), frame.data[name]
        self._times = Durations.of(response, ongoing, None if groups is None else groups.codes)
        self._stratum_keys, self._stratum_names = (
            (pd.DataFrame(), [""]) if groups is None else (groups.keys, groups.labels)
        )

    def _fit_jointly(self, frame: ModelFrame, baseline: Baseline, held: Floats | None = None) -> None:
        """``held`` fixes the parameters on which the rows have no bearing, as in ``HazardLikelihood``."""
        times, weights, n_strata = self._times, self._sample.weights, len(self._stratum_names)
        matrix, offset, scale = working_matrix(frame, self._sample)
        _hazard_fit.check_sizes(baseline, n_strata, matrix)
        _ongoing.question_changes(times, matrix, offset, self._sample, frame.rows)
        kept = _hazard_fit.estimable_columns(matrix, times, weights)
        held = np.full((n_strata, len(baseline.names)), np.nan) if held is None else held
        self._scale, self._unknown = scale.keeping(kept), ~np.isnan(held)
        likelihood = HazardLikelihood(
            baseline, times, matrix if kept.all() else matrix[:, kept], offset, held
        )
        start = likelihood.constant_hazards(weights)
        if (lost := _hazard_fit.unidentified(likelihood, start)).any():
            raise InputError(self._describe_unidentified(lost))
        likelihood, maximum = self._settled(likelihood, likelihood.maximum(start, weights))

        endless = np.array(
            [not baseline.has_finite_mean(at) for at in likelihood.baselines(maximum.parameters)]
        )
        self._endless = endless
        if (needed := endless & (np.bincount(times.strata, times.ongoing, n_strata) > 0)).any():
            raise InputError(
                f"The fitted baseline{self._in_strata(needed)} has no finite mean, because its hazard dies "
                "away and some spells never end. Ongoing spells would then pile up without limit, so "
                "ongoing= cannot be used with it. Choose another baseline, such as the Weibull, or fewer "
                "knots or cuts, or leave the ongoing spells out."
            )
        self._likelihood: Any = likelihood
        self._joint = JointCoefficients(likelihood, weights, maximum, self._scale.transform)
        self._keep_formula(frame, np.arange(len(kept)))
        self._store(self._joint, frame.names, kept, frame.terms)

    @abstractmethod
    def _describe_unidentified(self, lost: Bools) -> str:
        """Say why the parameters marked, which are strata by parameters, cannot be estimated."""

    def _settled(self, likelihood: HazardLikelihood, maximum: Maximum) -> tuple[HazardLikelihood, Maximum]:
        """Deal with the baselines' parameters that have no finite estimate."""
        return likelihood, maximum

    def _in_strata(self, marked: Bools) -> str:
        return (
            ""
            if self._stratum_names == [""]
            else f" in the stratum {few(np.array(self._stratum_names)[marked])}"
        )

    def _hazards(
        self,
        kind: str,
        matrix: Floats,
        offset: Floats,
        strata: Ints,
        times: Floats,
        start: Floats | float = 0.0,
    ) -> Statistic:
        """Return what ``Predictions`` does, for rows on the working scale."""
        start = np.broadcast_to(start, times.shape)
        found = Predictions(self._likelihood, self._unknown, matrix, offset, strata, start, times, kind)
        return found.statistic(self._coefficients)

    def _baseline(
        self, kind: str, strata: Ints, times: Floats, centered: bool, start: Floats | float = 0.0
    ) -> Statistic:
        matrix, offsets = self._reference(centered)
        return self._hazards(kind, matrix[strata], offsets[strata], strata, times, start)

    def _reference(self, centered: bool) -> tuple[Floats, Floats]:
        return self._scale.reference(centered, self._coefficients.parameters[: self._estimable.sum()])

    def _survival(self, new: NewData, rows: Ints, times: Floats) -> Statistic:
        matrix, offset, strata = self._scale.rows(new)
        return self._hazards("survival", matrix[rows], offset[rows], strata[rows], times)

    def _default_times(self, new: NewData | None) -> Floats:
        return np.linspace(0.0, self._response.stop.max(), 101)

    def _baseline_times(self) -> tuple[Ints, Floats]:
        """Return the strata and the times at which to give the cumulative hazard, if none are asked for."""
        return crossed(len(self._stratum_names), self._default_times(None)[1:])

    def _extreme(self, operation: np.ufunc, times: Floats) -> Floats:
        """Return the ``np.minimum`` or ``np.maximum`` of the rows' times in each stratum."""
        found = np.empty(len(self._stratum_names))
        found[self._times.strata] = times
        operation.at(found, self._times.strata, times)
        return found

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Predict for each row of ``data``, with the types and options of :meth:`CoxPH.predict`."""
        self._check_fitted()
        return self._predict(data, type, variance, *self._scale.origin(centered))

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the cumulative baseline hazard of each stratum, with intervals on the log scale.

        Parameters
        ----------
        times : float or list, optional
            By default, times that cover the follow-up. For pieces, they are the cuts and the end of each
            stratum's follow-up, between which it is straight.
        centered : bool
            By default the covariates are zero. ``True`` puts them at their means, and indicators at zero,
            as in :class:`CoxPH`.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold at each time, or at all of a stratum's times at once.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        self._check_fitted()
        strata, at = (
            self._baseline_times()
            if times is None
            else crossed(len(self._stratum_names), check_points("times", times))
        )
        statistic = self._baseline("cumulative", strata, at, centered)
        return self._estimates(
            keyed(self._stratum_keys, strata, time=at), statistic, "positive", variance, band=band, trend=1
        )

    @labelled
    def plot_baseline(
        self,
        ax: "Axes | None" = None,
        *,
        centered: bool = True,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot each stratum's cumulative hazard over that of a Cox model, and return the axes.

        The two should stay close; where they part, add a cut or a knot. Both start at the stratum's first
        entry, before which Cox's has nothing to go on. Cox's model leaves out ongoing spells, and is not
        drawn for interval-censored times. ``centered`` is as in :meth:`baseline_hazard`, but true by
        default, since far from the data a small difference in the coefficients would pull the two apart.
        ``label`` names the fit in the legend.
        """
        self._check_fitted()
        times, model = self._times, self._likelihood
        first, last = self._extreme(np.minimum, times.entry), self._extreme(np.maximum, self._response.stop)
        strata, at = crossed(len(last), self._default_times(None))
        at = np.clip(at, first[strata], last[strata])
        statistic = self._baseline("cumulative", strata, at, centered, first[strata])
        keys, variance = pd.DataFrame({"stratum": strata, "time": at}), variance if conf_int else False
        table = self._estimates(keys, statistic, "positive", variance, band=band, trend=1)
        names = [", ".join(filter(None, (label, name))) or self._curve_name for name in self._stratum_names]
        curves = [Curve.of(names[s], part) for s, part in table.groupby(strata)]
        weights, reference = self._sample.weights, self._reference(centered)
        steps = cox_steps(times, model.matrix, model.offset, weights, *reference, first, last)
        ax = plot_over_steps(curves, steps, ax, ylabel="Cumulative baseline hazard", bands=conf_int)
        ax.set_ylabel(ax.get_ylabel() + self._scale.describe_origin(centered))
        return ax

    @property
    @abstractmethod
    def _curve_name(self) -> str:
        """The baseline's name in a legend."""

    def residuals(self, type: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"martingale", "deviance", "dfbeta", "dfbetas"}
            The event less the cumulative hazard over the row, or for an event in an interval its mean over
            the interval; the same made more symmetric, as in :class:`CoxPH`, which needs exact times; or the
            approximate change in each coefficient that the row brings, its weight included, and that over the
            model-based error.
        """
        self._check_fitted()
        check_option("type", type, ("martingale", "deviance", "dfbeta", "dfbetas"))
        rows = self._covariates.rows
        if type.startswith("dfbeta"):
            return changes_by_row(type, self._regression, rows, self._index, partial(self.vcov, "model"))
        if type == "deviance" and self._times.in_intervals:
            raise InputError(
                f"A deviance residual needs an exact or right-censored time, but {self._response.label} has "
                "events in intervals. Use type='martingale'."
            )
        return by_row(
            count_residuals(type, self._times.ended, self._expected_events()), rows, self._index, type
        )

    def _expected_events(self) -> Floats:
        return self._likelihood.expected_events(self._coefficients.parameters)

    def steady_rate_test(self, *, variance: Variance | None = None) -> TestResult:
        """Test that the ongoing spells began at a steady rate, and are otherwise like the new ones.

        The model is fitted again with a level and coefficients of their own for the ongoing spells, and those
        get a Wald test. They are in the result's ``estimate``, as log hazard ratios, and ``ongoing`` is for
        average covariates. A baseline of the wrong shape can also give a small p-value.
        """
        self._check_fitted()
        if self._joint is None or not self._times.ongoing.any():
            raise InputError(
                "The fit has no ongoing spells to test. Name the column that marks them in ongoing=."
            )
        return _ongoing.steady_rate_test(
            self._state, self._joint, list(self.coef_.index[self._estimable]), variance
        )

    def _profiled(self) -> Statistic | None:
        assert self._joint is not None
        return self._joint.uncorrelated_baselines(int((~self._likelihood.free & ~self._unknown).sum()))

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        if self._times.ongoing.any():
            return "density with ongoing spells", {"ongoing": self._times.ongoing.tobytes()}
        return super()._likelihood_kind()

    def anova(self, smaller: Any = None, *, variance: Variance | None = None) -> Any:
        """Test each term, or test this fit against a smaller one, as in :meth:`CoxPH.anova`.

        ``smaller`` may also have a simpler baseline, such as the Weibull for a spline, or no strata.
        """
        if type(smaller) is not type(self):
            return super().anova(smaller, variance=variance)
        if fault := self._fitted_likelihood().incomparable(smaller._fitted_likelihood()):
            raise InputError(fault)
        larger, smaller = self._with_baselines(), smaller._with_baselines()
        return DurationRegression.anova(larger, smaller, variance=variance)

    def _with_baselines(self) -> Self:
        """Return this fit with the baselines' working parameters among its coefficients."""
        if self._joint is None:
            return self
        model, twin = self._joint.likelihood, copy.copy(self)
        own = [
            f"{name}[{label}]" if label else name
            for label in self._stratum_names
            for name in model.baseline.names
        ]
        names = self.coef_.index.append(pd.Index(own, dtype=object))
        estimable = np.append(self._estimable, model.free)
        twin._regression = RegressionState(self._joint.whole(), names, estimable, self._regression.terms)
        twin.coef_ = pd.Series(twin._regression.spread(twin._coefficients.estimate), names)
        twin._store_errors()
        return twin

    def _restate_baseline(self, smaller: Any, spread: Floats, shift: Floats) -> tuple[Floats, Floats]:
        if self._joint is not None and smaller._joint is not None:
            p = len(self._joint.transform)
            spread[p:], shift[p:] = _hazard_fit.restated_baselines(self._joint, smaller._joint)
        return spread, shift

    def _summary_facts(self) -> dict[str, str]:
        times, facts = self._times, {}
        if self._spec.strata is not None:
            facts["Strata"] = f"{self._spec.strata.n:,}"
        if self._response.kind == "interval":
            exact = times.left == times.right
            left, entry = (
                np.where((t > 0) | keep, t, -np.inf)
                for t, keep in ((times.left, exact), (times.entry, False))
            )
            facts["Times"] = describe_times(ScaledTimes(left, times.right, 1.0 * ~exact, entry), self._count)
        if self._ongoing_column is not None:
            rows, events = self._count(times.ongoing), self._count(times.ongoing & times.ended)
            facts["Ongoing"] = (
                f"{rows:,} of the rows and {events:,} of the events, in spells with unknown starts"
            )
        return facts

    def _summary_notes(self) -> list[str]:
        if self._joint is None:
            return super()._summary_notes()
        # The null model costs as much as the fit, and only this test needs it.
        if self._true_likelihood and self._regression.effects and self._null_loglik is None:
            null = _hazard_fit.with_columns(self._joint, self._likelihood.matrix[:, :0], np.zeros(0))[1]
            if null.converged:
                self._null_loglik = null.point.loglik
        notes = super()._summary_notes()
        with suppress(InputError, VarianceError):
            notes.append(
                f"Test that ongoing spells began at a steady rate: {self.steady_rate_test()._line()}"
            )
        if self._endless.any():
            notes.append(
                f"The hazard{self._in_strata(self._endless)} dies away, so some spells never end, and the "
                "baseline has no finite mean."
            )
        return notes
