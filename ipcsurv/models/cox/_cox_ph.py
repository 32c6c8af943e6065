"""Cox's proportional hazards model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, check_size
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._coefficients import Coefficients
from ipcsurv.models.base._estimator import Variance
from ipcsurv.models.base._long_tables import crossed, keyed
from ipcsurv.models.cox._checks import CoxChecks
from ipcsurv.models.cox._curves import METHODS, CoxCurve
from ipcsurv.numerics._concordance import concordance
from ipcsurv.numerics._linalg import independent_columns
from ipcsurv.numerics._newton import maximize
from ipcsurv.numerics._partial_likelihood import CoxPoint, PartialLikelihood
from ipcsurv.numerics._risk_sets import RiskSets, risk_sets
from ipcsurv.numerics._ties import Ties
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.variance._contract import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_EFRON_STEPS = 50_000_000


class CoxPH(CoxChecks):
    """Cox's proportional hazards model, like R's ``coxph`` and ``svycoxph``.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by covariates, ``strata()``, ``cluster()``
        and ``offset()``.
    ties : {"efron", "breslow"}
        The approximation for tied event times.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Attributes
    ----------
    coef_, se_ : Series
        The log hazard ratios and their standard errors, under R's column names. A collinear term is missing.
    cov_ : DataFrame
        The coefficients' covariance matrix.
    loglik_ : float
        The partial log-likelihood, with sampling weights scaled to average one.
    converged_ : bool
        Whether Newton's method converged.
    n_, n_events_, df_, warnings_
        As in :class:`KaplanMeier`.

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
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: float | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.ties = ties

    def _check_options(self) -> None:
        super()._check_options()
        check_option("ties", self.ties, ("efron", "breslow"))

    def _fit(self, frame: ModelFrame) -> None:
        self._response = response = self._one_response(frame)
        self._rows, self._strata, weights = frame.rows, frame.strata, self._sample.weights
        is_event = response.status > 0
        self._count_events(is_event, response)
        strata, n_strata = (None, 1) if frame.strata is None else (frame.strata.codes, frame.strata.n)
        risk = risk_sets(response.start, response.stop, is_event, strata, n_strata)
        x, offset = self._working_matrix(frame)

        likelihood = PartialLikelihood(risk, x, offset, self._ties(risk))
        null = likelihood.evaluate(np.zeros(x.shape[1]), weights)
        estimable = _estimable(null)
        if not estimable.all():
            likelihood = PartialLikelihood(
                risk, np.ascontiguousarray(x[:, estimable]), offset, likelihood.ties
            )
            null = likelihood.evaluate(np.zeros(estimable.sum()), weights)
        maximum = maximize(lambda at: likelihood.evaluate(at, weights), null.parameters, null)
        null_loglik = null.loglik
        del null  # With distinct times it holds most of a design matrix, and the scores need the room.

        coefficients = Coefficients(
            likelihood, weights, maximum, np.diag(1 / self._centring.scales[estimable])
        )
        self._keep_formula(frame, np.arange(len(estimable)))
        self._store(coefficients, frame.names, estimable, frame.terms, null_loglik)

    def _loglik_at_face_value(self, loglik: float) -> float:
        scale, events = self._sample._scale, self._coefficients.maximum.point.hazards.events.sum()
        return float(scale * (loglik - events * np.log(scale)))

    def _ties(self, risk: RiskSets) -> Ties:
        if self.ties == "breslow":
            return Ties(np.zeros(0, dtype=np.intp))
        check_size("Efron's steps", self.n_events_, _MAX_EFRON_STEPS, "Use ties='breslow'.")
        counts = self._sample.freq_weights
        return Ties(risk.at_events(np.ones(len(risk.leave)) if counts is None else counts).astype(np.intp))

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        method: str = "breslow",
        extend: bool = False,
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
        variance : str or engine, optional
            An engine other than the fit's.
        """
        self._check_fitted()
        risk = self._coefficients.maximum.point.risk
        strata = np.arange(len(risk.last_time))
        if times is None:
            slots, at = risk.own_times()
            groups = risk.stratum[slots]
        else:
            groups, at = crossed(len(strata), check_points("times", times))
        x, offset = self._reference(centered)
        curve = self._curve(x, offset, strata, groups, at, method, extend, False)
        keys = keyed(pd.DataFrame() if self._strata is None else self._strata.keys, groups, time=at)
        std_error = np.where(np.isinf(curve.estimate), np.nan, self._std_errors(curve, variance))
        return self._table(keys, curve.estimate, std_error, "positive")

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        conf_type: str = "log-log",
        method: str = "breslow",
        extend: bool = False,
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T > t) for each row of ``data``, with its covariates held fixed from time zero.

        The table is keyed by ``row``, the position in ``data``, and ``time``, by default every event time.
        ``conf_type`` is as in :class:`KaplanMeier`, and the other options as in :meth:`baseline_hazard`.
        """
        return self._survival_table(data, times, conf_type, variance, method=method, extend=extend)

    def plot_baseline(
        self,
        ax: "Axes | None" = None,
        *,
        centered: bool = True,
        conf_int: bool = True,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot each stratum's cumulative baseline hazard, and return the axes.

        ``centered`` is as in :meth:`baseline_hazard`, but true by default: far from the data, the bands show
        little but the uncertainty of the coefficients.
        """
        table = self.baseline_hazard(centered=centered, variance=variance if conf_int else False)
        risk = self._coefficients.maximum.point.risk
        labels = [""] if self._strata is None else self._strata.labels
        parts = table.groupby(risk.stratum[risk.own_times()[0]])
        curves = [Curve.of(labels[stratum], part).from_origin(0.0) for stratum, part in parts]
        return plot_curves(curves, ax, ylabel="Cumulative baseline hazard", bands=conf_int, probability=False)

    def _survival(
        self, new: Any, rows: Ints, times: Floats, method: str = "breslow", extend: bool = False
    ) -> Statistic:
        x, offset, strata = self._working_rows(new)
        return self._curve(x, offset, strata, rows, times, method, extend, True)

    def _curve(
        self,
        x: Floats,
        offset: Floats,
        strata: Ints,
        rows: Ints,
        times: Floats,
        method: str,
        extend: bool,
        survival: bool,
    ) -> Statistic:
        check_option("method", method, METHODS)
        risk = self._coefficients.maximum.point.risk
        slots, followed = risk.locate(strata[rows], times), extend | risk.followed(strata[rows], times)
        return CoxCurve(
            self._coefficients, x, offset, rows, slots, followed, method=method, survival=survival
        )

    def _default_times(self, new: Any) -> Floats:
        return np.unique(self._coefficients.maximum.point.risk.times)[1:]

    def _is_stepwise(self) -> bool:
        return True

    def _summary_facts(self) -> dict[str, str]:
        strata = {} if self._strata is None else {"Strata": f"{self._strata.n:,}"}
        return {"Ties": self._fitted.ties.capitalize(), **strata}

    def _summary_notes(self) -> list[str]:
        if not self._estimable.any():
            return super()._summary_notes()
        model, response = self._coefficients.maximum.point.model, self._response
        risk, strata = (
            model.linear_predictor(self._coefficients.parameters),
            None if self._strata is None else self._strata.codes,
        )
        value = concordance(risk, response.left, response.right, self._sample.weights, response.start, strata)
        return [f"Concordance = {value:.3f}", *super()._summary_notes()]


def _estimable(null: CoxPoint) -> Bools:
    """Mark the columns that vary within risk sets, apart from what earlier columns explain."""
    within = np.diag(null.information)
    size = within + null.hazards.events @ null.means**2
    return independent_columns(null.information, np.maximum(size, 1e-12 * null.hazards.events.sum()))
