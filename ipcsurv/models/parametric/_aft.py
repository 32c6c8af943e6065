"""Accelerated failure time models, with late entry and any censoring."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, check_shares, check_size, few
from ipcsurv._help import shared_help
from ipcsurv._limits import MAX_PARAMETRIC_CELLS, MAX_SCALES
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import (
    Coefficients,
    DegreesOfFreedom,
    Derived,
    Variance,
    crossed,
    exponentiated,
    with_labels,
)
from ipcsurv.models.duration import DurationRegression, by_row, changes_by_row
from ipcsurv.models.parametric._aft_times import DISTRIBUTIONS, describe_times, model_times, time_residuals
from ipcsurv.models.parametric._error_laws import Extreme
from ipcsurv.models.parametric._location_scale import fit_location_scale
from ipcsurv.models.parametric._location_scale_curves import WorkingRows
from ipcsurv.tables import as_frame
from ipcsurv.variance import ModelBased, Statistic

_SHAPE = "Shape(Q)"


@shared_help
class AFT(DurationRegression):
    """A parametric regression for time or its logarithm, like R's ``survreg`` but with late entry too.

    A positive coefficient means a longer duration.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)``, ``Surv(start, stop, event)``, ``Surv(time, event, type = "left")`` or
        ``Interval(left, right, entry = start)`` on the left. A start of 0 is no truncation, unless some
        start is negative. ``strata()`` gives each stratum its own scale.
    dist : str
        ``"weibull"``, ``"exponential"``, ``"lognormal"``, ``"loglogistic"`` and ``"gengamma"`` model the
        logarithm of time, so ``exp(coef)`` is a time ratio. ``"gaussian"``, ``"logistic"`` and ``"extreme"``
        model time itself, which may then be negative. The generalised gamma has one more coefficient,
        ``Shape(Q)``, which is 1 for the Weibull and 0 for the lognormal.
    scale : float, optional
        Hold the scale at this value, instead of estimating it.
    variance, conf_level, df, context

    Attributes
    ----------
    coef_, se_ : Series
        The coefficients, from ``(Intercept)`` to ``Log(scale)``, and their standard errors.
    cov_ : DataFrame
        Their covariance matrix.
    scale_ : float or Series
        The scale, or one for each stratum. A Weibull's shape is ``1 / scale_``.
    loglik_ : float
        The log-likelihood of the times as given. Sampling weights are scaled to average one.
    converged_, n_, n_events_
        Every row that is not right-censored is an event.
    df_, warnings_

    Examples
    --------
    >>> data = pd.DataFrame({"weeks": [4, 9, 11, 16, 20], "ended": [1, 1, 0, 1, 0]})
    >>> fit = AFT("Surv(weeks, ended) ~ 1", dist="exponential").fit(data)
    >>> float(np.exp(fit.coef_["(Intercept)"]).round(6))
    20.0
    """

    _title = "Accelerated failure time model"
    _risk_sign = -1
    _strata_have_terms = True

    def __init__(
        self,
        formula: str,
        *,
        dist: str = "weibull",
        scale: float | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.dist = dist
        self.scale = scale

    def _check_options(self) -> None:
        super()._check_options()
        check_option("dist", self.dist, DISTRIBUTIONS)
        self._distribution = DISTRIBUTIONS[self.dist]
        if self.scale is not None:
            if self._distribution.scale not in (None, check_number("scale", self.scale)):
                raise InputError("An exponential model's scale is 1. To fix another, use dist='weibull'.")
            self._distribution = self._distribution._replace(scale=float(self.scale))

    def _frame_options(self) -> dict[str, Any]:
        # Nothing here depends on ties, and merging the smallest times would change their logarithms.
        return {"negative_times": not self._distribution.logarithmic, "merge_times": False}

    def _fit(self, frame: ModelFrame) -> None:
        self._response = response = self._one_response(frame, ("right", "counting", "interval"))
        self._count_events(response.status > 0, response)
        (law, logarithmic, scale), weights = self._distribution, self._sample.weights
        scale_names, strata = self._scale_names(frame), None if frame.strata is None else frame.strata.codes
        times = model_times(response, self.dist, frame.rows)
        exact = times.width == 0
        log_jacobian = -(weights[exact] @ times.left[exact]) if logarithmic else 0.0

        times = times if frame.offset is None else times.rescale(frame.offset, 1.0)
        terms = [[0]] if frame.has_intercept else list(frame.terms.values())
        self._solution = fit = fit_location_scale(law, times, frame.matrix(4), terms, weights, strata, scale)
        shapes = [_SHAPE] * self._distribution.has_shape
        reported = fit.units.reported(len(scale_names), len(shapes))

        self._keep_formula(frame, np.arange(len(frame.names)))
        coefficients = Coefficients(fit.likelihood, weights, fit.maximum, *reported)
        estimable = np.append(fit.units.kept, np.ones(len(scale_names + shapes), dtype=bool))
        self._store(coefficients, [*frame.names, *scale_names, *shapes], estimable, frame.terms)
        self.loglik_ = fit.loglik + float(log_jacobian)
        scales = np.exp(self.coef_.to_numpy()[len(frame.names) :][: len(scale_names)])
        self.scale_: Any = scale or float(scales[0])
        if frame.strata is not None:
            self.scale_ = pd.Series(scales, frame.strata.labels, name="scale")

    def _scale_names(self, frame: ModelFrame) -> list[str]:
        strata = frame.strata
        if self._distribution.scale is not None:
            if strata is not None:
                raise FormulaError(
                    "In AFT, strata() gives each stratum a scale, but this model's scale is fixed. Enter the "
                    "variable as a factor, or estimate the scales with dist='weibull' and no scale=."
                )
            return []
        if strata is None:
            return ["Log(scale)"]
        cells = len(frame.rows) * (strata.n + len(frame.names))
        remedy = "Merge strata, or use CoxPH or PiecewiseExponential, which take any number."
        check_size("The list of scales", strata.n, MAX_SCALES, remedy)
        check_size("The table of scores", cells, MAX_PARAMETRIC_CELLS, remedy)
        if (empty := np.bincount(strata.codes, frame.responses[0].status, strata.n) == 0).any():
            warn(
                f"There are no events in the stratum {few(np.array(strata.labels)[empty])}, so its scale "
                "means nothing. Merge it with another.",
                ConvergenceWarning,
            )
        return [f"Log(scale[{label}])" for label in strata.labels]

    def _restated_by_name(self, smaller: Any) -> tuple[Floats, Floats]:
        """A smaller fit may have one scale for all strata, or a fixed one, and may be a Weibull."""
        spread, shift = super()._restated_by_name(smaller)
        ours, theirs = (fit.coef_.index[fit._estimable] for fit in (self, smaller))
        scales = ours.str.startswith("Log(scale")
        spread[np.ix_(scales, theirs == "Log(scale)")] = 1.0
        if not theirs.str.startswith("Log(scale").any():
            shift[scales] = np.log(smaller.scale_)
        shift[ours == _SHAPE] = isinstance(smaller._distribution.law, Extreme)
        return spread, shift

    def predict(
        self,
        data: Any,
        *,
        type: str = "lp",
        q: Any = None,
        centered: bool = False,
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Predict for each row of ``data``, with intervals for the prediction and not for a new duration.

        Parameters
        ----------
        data : DataFrame
            Covariates and any ``offset()`` columns. Quantiles need the ``strata()`` columns too.
        type : {"lp", "response", "quantile", "uquantile", "terms", "expected"}
            The linear predictor; the same on the scale of time, as in R, which is not the mean; or the
            times by which the shares ``q`` of durations have ended; or those on the predictor's scale.
            The last two are as in :meth:`CoxPH.predict`.
        q : float or list, optional
            For quantiles, shares between 0 and 1. The default is the median.
        centered : bool
            Measure terms from the means of the rows fitted, as R does, and not from zero.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            Quantiles and terms are keyed as in :meth:`predict_survival`, with ``quantile`` or ``term`` for
            ``time``. The other types have the index of ``data``. A missing value gives missing estimates.
        """
        self._check_fitted()
        check_option("type", type, ("lp", "response", "quantile", "uquantile", "terms", "expected"))
        if q is not None and not type.endswith("quantile"):
            raise InputError(f"q has no meaning for type={type!r}. Ask for type='quantile'.")
        if centered and type != "terms":
            raise InputError(f"centered has no meaning for type={type!r}. It is for type='terms'.")
        if type in ("terms", "expected"):
            return self._predict(data, type, variance, self._covariates.means() if centered else 0.0)
        table = as_frame(data)
        new = self._spec.transform(table, need_strata=type.endswith("quantile"))
        keys, known, shares = pd.DataFrame(index=table.index), new.complete, None
        rows: Ints = np.arange(len(new.matrix))
        if type.endswith("quantile"):
            asked = check_shares(0.5 if q is None else q)
            keys = pd.DataFrame(dict(zip(("row", "quantile"), crossed(len(table), asked), strict=True)))
            known, (rows, shares) = np.repeat(new.complete, len(asked)), crossed(len(new.matrix), asked)
        profiles = self._profiles(new, rows)
        jacobian = profiles.quantile_jacobian(shares, self._coefficients.parameters)
        statistic = Derived(self._coefficients, partial(profiles.quantile, shares), jacobian)
        found = self._estimates(keys, statistic, "linear", variance if known.any() else False, known=known)
        if type in ("response", "quantile") and self._distribution.logarithmic:
            found = exponentiated(found)
        return with_labels(found, table.index) if type.endswith("quantile") else found

    def _profiles(self, new: NewData, rows: Ints) -> WorkingRows:
        cells = len(rows) * len(self.coef_)
        check_size(
            "The derivatives of the predictions", cells, MAX_PARAMETRIC_CELLS, "Ask for fewer at once."
        )
        units = self._solution.units
        matrix = units.columns(new.matrix)[rows]
        origin = units.origin + (np.zeros(len(rows)) if new.offset is None else new.offset[rows])
        scales = matrix.shape[1] + (np.zeros_like(rows) if new.strata is None else new.strata[rows])
        free = self._distribution.scale is None
        return WorkingRows(self._distribution.law, matrix, origin, units.unit, scales if free else None)

    def _survival(self, new: NewData, rows: Ints, times: Floats) -> Statistic:
        profiles, y = self._profiles(new, rows), self._distribution.transform(times)
        jacobian = profiles.survival_jacobian(y, self._coefficients.parameters)
        return Derived(self._coefficients, partial(profiles.survival, y), jacobian)

    def _default_times(self, new: NewData) -> Floats:
        return np.linspace(min(self._response.stop.min(), 0.0), self._response.stop.max(), 101)

    def residuals(self, type: str = "response") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"response", "deviance", "martingale", "dfbeta", "dfbetas"}
            The time less the predicted response; R's deviance residual; the event less the cumulative
            hazard over the row; or the approximate change in each coefficient that the row brings, its
            weight included, and that over the model-based error. Only the last two apply to
            left- or interval-censored times.
        """
        self._check_fitted()
        if type in ("working", "ldcase", "ldresp", "ldshape", "matrix"):
            raise InputError(f"R's {type!r} residuals are not supported. For influence, use type='dfbetas'.")
        check_option("type", type, ("response", "deviance", "martingale", "dfbeta", "dfbetas"))
        rows = self._covariates.rows
        if type.startswith("dfbeta"):
            model = partial(self.vcov, ModelBased(rescale=not self._face_value))
            return changes_by_row(type, self._regression, rows, self._index, model)
        values = time_residuals(type, self._solution, self._response, self._distribution.logarithmic)
        return by_row(values, rows, self._index, type)

    @property
    def _ratio_name(self) -> str | None:  # type: ignore[override]
        return "Time ratio" if self._distribution.logarithmic else None

    def _summary_facts(self) -> dict[str, str]:
        fixed = "" if self._fitted.scale is None else f", with the scale fixed at {self._fitted.scale:g}"
        return {
            "Distribution": self._fitted.dist + fixed,
            "Times": describe_times(self._solution.likelihood.times, self._count),
        }

    def _summary_notes(self) -> list[str]:
        sample = self._sample
        # The null model costs as much as the fit, and only this test needs it.
        if (
            sample._independent
            and self._spec.terms.intercept
            and self._regression.effects
            and self._null_loglik is None
        ):
            full, ones = self._solution.likelihood, np.ones((len(sample.weights), 1))
            scale = None if full.n_scales else 1.0
            null = fit_location_scale(full.law, full.times, ones, [[0]], sample.weights, full.strata, scale)
            if null.maximum.converged:
                self._null_loglik = self.loglik_ - (self._solution.maximum.point.loglik - null.loglik)
        return super()._summary_notes()
