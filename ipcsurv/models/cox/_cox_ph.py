"""Cox's proportional hazards model."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Ints
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import DegreesOfFreedom, Variance, crossed, keyed
from ipcsurv.models.cox._fit import fit_cox
from ipcsurv.models.cox._regression import PartialLikelihoodRegression
from ipcsurv.models.cox._terms import TimeTransforms, check_frailty_engine, warn_of_split_groups
from ipcsurv.numerics import concordance, wald_p
from ipcsurv.report import Curve, TestResult, labelled, plot_curves
from ipcsurv.variance import ModelBased, Statistic
from ipcsurv.variance._interface import BuiltIn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FACE_VALUE = ModelBased(rescale=False)


@shared_help
class CoxPH(PartialLikelihoodRegression):
    """Cox's proportional hazards model, like R's ``coxph`` and ``svycoxph``.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by covariates, ``strata()``, ``cluster()``
        and ``offset()``. It may also have ``tt(x)``, for an effect that changes with time;
        ``pspline(x, df=4)``, a penalised spline; and ``frailty(group)``, a shared gamma frailty. The last two
        take ``df=`` or a fixed ``theta=``, and a frailty's variance is otherwise estimated. Every variance
        but the model-based one allows for that estimation.
    ties : {"efron", "breslow", "exact"}
        How tied event times are treated. The first two are approximations. ``"exact"`` is R's exact partial
        likelihood, for unweighted rows. It takes time to be discrete, and gives ratios of odds.
    tt : str, function or list, optional
        What ``tt(x)`` stands for: an R expression such as ``"x * log(t + 20)"``, or a function of the arrays
        ``x`` and ``t``. A list has one for each ``tt()`` term.
    init : list, dict or Series, optional
        The coefficients from which Newton's method starts. Given by name, any that are left out are zero.
    iter_max : int, optional
        The most steps that it may take. With 0 the model is evaluated at ``init``.
    variance, conf_level, df, context

    Attributes
    ----------
    coef_, se_ : Series
        The log hazard ratios and their standard errors, under R's column names. A collinear term is missing.
    cov_ : DataFrame
        The coefficients' covariance matrix.
    loglik_ : float
        The partial log-likelihood, with sampling weights scaled to average one, and with no penalty.
    converged_ : bool
        Whether Newton's method converged.
    penalties_ : DataFrame or None
        The ``theta`` and the effective ``df`` of each penalised term. A frailty's ``theta`` is its variance.
    frailties_ : Series or None
        The factor by which each group's frailty multiplies its hazard. Predictions are for a frailty of one.
    marginal_loglik_ : float or None
        The log-likelihood with the frailties integrated out, which compares with that of a fit with none.
    n_, n_events_, df_, warnings_

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8, 9], "ended": [1, 1, 0, 1, 1, 1], "trained": [1, 0, 1, 1, 0, 0]}
    >>> CoxPH("Surv(weeks, ended) ~ trained").fit(spells).coef_.round(3).to_dict()
    {'trained': 1.073}
    """

    _title = "Cox proportional hazards model"

    def __init__(
        self,
        formula: str,
        *,
        ties: str = "efron",
        tt: TimeTransforms = None,
        init: Any = None,
        iter_max: int | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.ties = ties
        self.tt = tt
        self.init = init
        self.iter_max = iter_max

    def _check_options(self) -> None:
        super()._check_options()
        check_option("ties", self.ties, ("efron", "breslow", "exact"))

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True, "cox_terms": True}

    def _fit(self, frame: ModelFrame) -> None:
        response = self._one_response(frame)
        self._count_events(response.status > 0, response)
        if frame.frailty is not None:
            check_frailty_engine(self._engine, self._sample)
            warn_of_split_groups(frame, self._sample)
        self._cox = cox = fit_cox(frame, response, self._sample, self._fitted, self._engine == _FACE_VALUE)
        self._keep_formula(frame, np.arange(len(frame.names)))
        self._store(cox.coefficients, frame.names, cox.scale.estimable, frame.terms, cox.null_loglik)
        self.loglik_ = cox.coefficients.point.loglik
        self.penalties_ = cox.penalties
        self.frailties_ = cox.frailties

    @property
    def marginal_loglik_(self) -> float | None:
        value = self._cox.marginal_loglik()
        return self._loglik_at_face_value(value) if value is not None and self._face_value else value

    @property
    def _response(self) -> Any:
        return self._cox.response

    def _resolve(self, variance: Variance | None) -> BuiltIn:
        engine = super()._resolve(variance)
        if self._cox.frailties is not None and variance is not False:
            check_frailty_engine(engine, self._sample)
        return engine

    def _with_variance(self, variance: Variance) -> "CoxPH":
        twin = self._under(variance)
        twin.variance = variance
        return twin

    def _penalised_df(self) -> float | None:
        return self._cox.total_df

    def _term_df(self) -> Mapping[str, float]:
        return {} if self._cox.penalties is None else self._cox.penalties["df"].to_dict()

    def _fitted_risks(self) -> Floats:
        point = self._cox.coefficients.point
        return point.model.linear_predictor(point.parameters)

    def _options_with(self, terms: Collection[str]) -> dict[str, Any]:
        return super()._options_with(terms) | {"init": None, "iter_max": None}

    def _loglik_at_face_value(self, loglik: float) -> float:
        scale, events = self._sample._scale, self._cox.coefficients.point.hazards.events.sum()
        return float(scale * (loglik - events * np.log(scale)))

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Predict for each row of ``data``. A row with a missing value gives a missing row.

        Parameters
        ----------
        data : DataFrame
            Covariates. ``"expected"`` also needs the formula's times and any ``strata()`` columns.
        type : {"lp", "risk", "terms", "expected"}
            The linear predictor; the relative risk; each term's share of the predictor; or the cumulative
            hazard over the row's own times, which is the number of events expected of it.
        centered : bool
            Measure the first three from the reference point of :meth:`baseline_hazard`, and not from zero.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            Terms are keyed by ``row`` and ``term``. The other types have the index of ``data``.
        """
        cox = self._cox
        cox.require_fixed_covariates("predictions")
        return self._predict(data, type, variance, *cox.scale.origin(centered))

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        id: Any = None,
        conf_type: str = "log-log",
        method: str = "breslow",
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T > t) for each row of ``data``, or along each path of rows.

        ``times`` is by default every event time. ``method`` and ``extend`` are as in :meth:`baseline_hazard`,
        and the rest, with the table, as in :meth:`AFT.predict_survival`.
        """
        options = {"given": given, "id": id, "method": method, "extend": extend, "band": band}
        return self._survival_table(data, times, conf_type, variance, **options)

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        method: str = "breslow",
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the cumulative baseline hazard of each stratum, with intervals on the log scale.

        Parameters
        ----------
        times : float or list, optional
            By default, each stratum's own event times.
        centered : bool
            By default the covariates are zero. ``True`` puts them at their means, and indicators at zero,
            as R's ``basehaz`` does.
        method : {"breslow", "product-limit"}
            Breslow's estimate, taken in Efron's steps if the fit was; or minus the log of Kalbfleisch and
            Prentice's product-limit curve.
        extend : bool
            Carry the last value on past a stratum's follow-up, where it is otherwise missing.
        band : {"pointwise", "simultaneous"}
            Intervals that hold at each time, or over all of a stratum's times at once.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        cox = self._cox
        strata = np.arange(len(cox.risk.last_time))
        if times is None:
            slots, at = cox.risk.own_times()
            groups = cox.risk.stratum[slots]
        else:
            groups, at = crossed(len(strata), check_points("times", times))
        curve = cox.curve(
            (*cox.reference(centered), strata), groups, at, survival=False, method=method, extend=extend
        )
        keys = keyed(pd.DataFrame() if cox.strata is None else cox.strata.keys, groups, time=at)
        table = self._estimates(keys, curve, "positive", variance, band=band, trend=1)
        table.loc[np.isinf(curve.estimate), ["std_error", "conf_low", "conf_high"]] = np.nan
        return table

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
        """Plot each stratum's cumulative baseline hazard, and return the axes.

        ``centered`` is as in :meth:`baseline_hazard`, but true by default: far from the data, the bands show
        little but the uncertainty of the coefficients. The axis says which it is. ``label`` names the fit in
        the legend.
        """
        shown = {"band": band, "variance": variance} if conf_int else {"variance": False}
        table = self.baseline_hazard(centered=centered, **shown)  # type: ignore[arg-type]
        cox = self._cox
        names = [""] if cox.strata is None else cox.strata.labels
        parts = table.groupby(cox.risk.stratum[cox.risk.own_times()[0]])
        curves = [
            Curve.of(": ".join(filter(None, (label, names[s]))), part).from_origin(0.0) for s, part in parts
        ]
        ax = plot_curves(curves, ax, ylabel="Cumulative baseline hazard", bands=conf_int, probability=False)
        ax.set_ylabel(ax.get_ylabel() + cox.scale.describe_origin(centered))
        return ax

    def residuals(
        self, type: str = "martingale", *, weighted: bool | None = None
    ) -> pd.Series | pd.DataFrame:
        """Return residuals, as R defines them.

        Parameters
        ----------
        type : {"martingale", "deviance", "score", "dfbeta", "dfbetas", "partial", "schoenfeld", "scaledsch"}
            The first six have the index of the data, and are missing in rows that the fit left out.
            The last two have a row for each event, in order of stratum and time, indexed by time.
            ``partial`` has a column for each term: its share of the predictor plus the martingale residual.
            ``dfbetas`` is ``dfbeta`` over the model-based error, with sampling weights scaled to average one.
        weighted : bool, optional
            Multiply by each row's weight. By default only ``dfbeta`` and ``dfbetas`` are weighted, so that
            they approximate the change in the coefficients that the row brings.
        """
        return self._checks().residuals(type, weighted, self._face_value or self._engine == _FACE_VALUE)

    def _survival(self, new: NewData, rows: Ints, times: Floats, **options: Any) -> Statistic:
        return self._cox.curve(self._cox.scale.rows(new), rows, times, survival=True, **options)

    def _default_times(self, new: NewData) -> Floats:
        return np.unique(self._cox.risk.times)[1:]

    def _summary_facts(self) -> dict[str, str]:
        cox, options = self._cox, self._fitted
        lines = super()._summary_facts()
        if not cox.coefficients.maximum.converged and options.iter_max is not None:
            lines["Stopped"] = f"before the maximum, by iter_max={options.iter_max}"
        return lines

    def _summary_notes(self) -> list[str]:
        cox, lines = self._cox, []
        if not cox.time_terms and len(cox.coefficients.parameters):
            times, strata = cox.response, None if cox.strata is None else cox.strata.codes
            value = concordance(
                self._fitted_risks(), times.left, times.right, cox.coefficients.weights, times.start, strata
            )
            lines.append(f"Concordance = {value:.3f}")
        return lines + (super()._summary_notes() if cox.penalties is None else self._penalty_notes())

    def _penalty_notes(self) -> list[str]:
        """Describe the penalised terms, and test the likelihood ratio on the effective degrees of freedom."""
        cox, frailties, null = self._cox, self._cox.coefficients.frailties, self._null_loglik
        assert cox.penalties is not None and cox.total_df is not None
        lines = [self._describe_loglik(self.loglik_)]
        lines += [
            f"{term}: theta = {row.theta:.4g}, on {row.df:.2f} df" for term, row in cox.penalties.iterrows()
        ]
        if len(cox.penalties) > (frailties is not None):
            lines.append("A spline's coefficients mean little one by one. See plot_effect() and anova().")
        if self._engine._trusts_model(self._sample) and frailties and frailties.prior.estimated:
            lines.append(
                "Model-based errors take the frailty's variance as known, and so may be too small. "
                "Name the groups in cluster() too, to allow for its estimation."
            )
        if self._true_likelihood and null is not None and (df := round(cox.total_df, 2)) > 0:
            ratio = 2 * (self.loglik_ - null)
            test = TestResult(name="", statistic=ratio, df=df, p_value=wald_p(ratio, df, np.inf))
            lines.append(f"Likelihood ratio test: {test._line()}")
        return lines
