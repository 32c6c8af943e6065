"""One event raising the hazard of another, with both times censored."""

from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, check_points, count
from ipcsurv._help import shared_help
from ipcsurv._types import Floats
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Spec
from ipcsurv.inference import DegreesOfFreedom, Variance, exponentiated, row_names, with_labels
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.models.intervals._plots import plot_likelihood_profile
from ipcsurv.models.intervals._triggering_estimates import TriggeringEstimates
from ipcsurv.models.intervals._triggering_likelihood import TriggeringLikelihood, TriggeringTimes, climb
from ipcsurv.models.intervals._triggering_reports import TriggeringFit, kappa_profile
from ipcsurv.models.intervals._triggering_times import (
    check_identified,
    describe_window,
    read_cuts,
    rectangles,
)
from ipcsurv.numerics import CONF_TYPES, independent_columns, standardize
from ipcsurv.regression import Regression
from ipcsurv.report import Curve, labelled, plot_curves
from ipcsurv.tables import as_frame, as_weights, column

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class TriggeringModel(DurationEstimator, Regression):
    """Does one event raise the hazard of another, for a while or for good?

    Each event has a hazard that is constant between cuts. The second's is multiplied by ``exp(trigger)``
    during (T1, T1 + kappa]. Either time may be exact, in an interval or right-censored.

    Parameters
    ----------
    formula : str
        ``"Interval(l1, r1) + Interval(l2, r2) ~ x"``, with the trigger first. ``Surv(time, event)`` may stand
        for either interval. Each covariate acts on both log rates, as ``rate1:x`` and ``rate2:x``.
    kappa : float
        How long the trigger lasts. The default, infinity, is long-term triggering.
    window : float or str, optional
        Condition on both events falling in (0, window], for a sample of only such people. A column's name
        gives each person their own.
    cuts : list of float, optional
        Up to nine times at which both rates may change. Pieces are closed on the right.
    variance, conf_level, df, context

    Attributes
    ----------
    coef_, se_ : Series
        ``log_rate1``, ``log_rate2``, ``trigger`` and the covariates' effects, and their standard errors.
        With cuts, each piece has its own, as in ``log_rate1(0,2]``.
    cov_ : DataFrame
        Their covariance matrix.
    loglik_ : float
        The log-likelihood. Sampling weights are scaled to average one.
    n_, n_events_ : int
        The numbers of rows used, and of events of both kinds.
    converged_ : bool
        Whether the fit reached a maximum.

    Examples
    --------
    >>> data = pd.DataFrame({"t1": [1.0, 2.0, 5.0, 4.0], "t2": [2.0, 3.0, 1.0, 2.0]})
    >>> fit = TriggeringModel("Surv(t1) + Surv(t2) ~ 1").fit(data)
    >>> float(np.exp(fit.coef_["trigger"]).round(6))
    3.0
    """

    _title = "Triggering model"

    def __init__(
        self,
        formula: str,
        *,
        kappa: float = np.inf,
        window: float | str | None = None,
        cuts: Any = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.kappa = kappa
        self.window = window
        self.cuts = cuts

    def _check_options(self) -> None:
        super()._check_options()
        if not (isinstance(self.kappa, float | np.floating) and self.kappa == np.inf):
            self._fitted.kappa = check_number("kappa, unless it is infinite,", self.kappa)
        if self.window is not None and not isinstance(self.window, str):
            self._fitted.window = check_number("window", self.window)

    def _fit(self, frame: ModelFrame) -> None:
        ends, given = rectangles(frame.responses, self._fitted.window, frame.data, frame.rows)
        times = TriggeringTimes(ends, given, self._fitted.kappa, read_cuts(self.cuts))
        self._check_right_side(frame)
        events = self._describe_events(frame, ends)
        check_identified(ends, frame.responses)
        matrix, weights, k = frame.matrix()[:, 1:], self._sample.weights, len(times.cuts) + 1
        centres, scales = standardize(matrix)
        kept = independent_columns(matrix.T @ matrix)
        likelihood = TriggeringLikelihood(times, matrix[:, kept])

        q = 2 * k + 1
        transform = np.diag(np.concatenate([np.ones(q), np.tile(1 / scales[kept], 2)]))
        transform[: q - 1, q:] = np.kron(np.eye(2), -(centres / scales)[kept]).repeat(k, axis=0)
        estimates = TriggeringEstimates(likelihood, weights, climb(likelihood, weights), transform)
        last_time = max(response.stop.max() for response in frame.responses)
        self._model = TriggeringFit(estimates, frame.spec, kept, centres, scales, last_time, events)

        pieces = [f"({a:g},{b:g}]" for a, b in pairwise([0, *times.cuts, np.inf])] if k > 1 else [""]
        names = [f"log_rate{event}{piece}" for event in (1, 2) for piece in pieces] + ["trigger"]
        names += [f"rate{event}:{name}" for event in (1, 2) for name in frame.names[1:]]
        terms = {"trigger": [q - 1]} | {
            f"rate{event + 1}:{label}": [q - 1 + event * len(kept) + j for j in columns]
            for event in (0, 1)
            for label, columns in frame.terms.items()
            if columns != [0]
        }
        self._store(estimates, names, np.concatenate([np.ones(q, dtype=bool), kept, kept]), terms)

    @property
    def _spec(self) -> Spec:
        return self._model.spec

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, {"window": repr(self._fitted.window)}

    def _check_right_side(self, frame: ModelFrame) -> None:
        if frame.strata is not None:
            raise FormulaError("TriggeringModel takes no strata(). Enter the variable as a factor.")
        if frame.offset is not None:
            raise FormulaError("TriggeringModel has two rates, so it takes no offset(). Use a covariate.")
        if not frame.has_intercept:
            raise FormulaError("TriggeringModel always has log_rate1 and log_rate2. Remove the 0 or -1.")

    def _describe_events(self, frame: ModelFrame, ends: Floats) -> dict[str, str]:
        events = {}
        for title, response in zip(("First event", "Second event"), frame.responses, strict=True):
            self._count_events(response.status > 0, response)
            exact, seen = response.left == response.right, response.status > 0
            kinds = {"exact": exact, "in an interval": seen & ~exact, "right-censored": ~seen}
            counts = ", ".join(f"{self._count(rows):,} {kind}" for kind, rows in kinds.items() if rows.any())
            events[title] = f"{response.label}: {counts}"
        self.n_events_ += self._count(frame.responses[0].status > 0)
        if tied := self._count((ends == ends[0]).all(axis=0)):
            events["Ties"] = f"{count(tied, 'row')} with equal exact times, counted as not triggered"
        return events

    def _summary_facts(self) -> dict[str, str]:
        kappa, window = self._fitted.kappa, self._fitted.window
        facts = {"Trigger": "long term" if np.isinf(kappa) else f"short term, lasting {kappa:g}"}
        if window is not None:
            facts["Window"] = f"conditional on both events in (0, {describe_window(window)}]"
        return facts | self._model.events

    def predict(self, data: Any, *, type: str = "lp", variance: Variance | None = None) -> pd.DataFrame:
        """Return each row's three hazards, as logarithms (``type="lp"``) or as rates (``"rate"``).

        The long table is keyed by ``row``, the position in ``data``, and by ``hazard``: ``rate1``, ``rate2``,
        or ``triggered`` for the second event's while the trigger lasts. A missing value gives missing rows.
        With cuts, ``start`` and ``stop`` name the piece.
        """
        self._check_fitted()
        check_option("type", type, ("lp", "rate"))
        data = as_frame(data)
        keys, statistic, known = self._model.log_hazards(data)
        table = self._estimates(keys, statistic, "linear", variance if known.any() else False, known=known)
        return with_labels(table if type == "lp" else exponentiated(table), data.index)

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        first_at: float | None = None,
        conf_type: str = "log-log",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T1 > t) and P(T2 > t) for each row of ``data``, not conditional on any window.

        Parameters
        ----------
        data : DataFrame
            Covariates.
        times : float or list, optional
            By default, times that cover the follow-up.
        first_at : float, optional
            Give only the second event's curve, for someone whose first event comes at this time. Infinity
            means never. By default, the second event's curve is averaged over the time of the first.
        conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
            The scale of the intervals.
        band : {"pointwise", "simultaneous"}
            Whether the limits hold at each time, or along the whole of each curve.
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` gives the estimates alone.

        Returns
        -------
        DataFrame
            A long table keyed by ``row``, the position in ``data``, ``event`` (1 or 2) and ``time``. If the
            index of ``data`` is not those positions, a last column holds its labels.
        """
        self._check_fitted()
        check_option("conf_type", conf_type, CONF_TYPES)
        times = np.linspace(0, self._model.last_time, 101) if times is None else check_points("times", times)
        if np.isinf(times).any():
            raise InputError("times must be finite.")
        if first_at is not None and first_at not in (0, np.inf):
            check_number("first_at, unless it is zero or infinite,", first_at)
        data = as_frame(data)
        keys, statistic, known = self._model.survival(data, times, first_at)
        variance = variance if known.any() else False
        table = self._estimates(keys, statistic, conf_type, variance, band=band, known=known, trend=-1)
        return with_labels(table, data.index)

    @labelled
    def plot_survival(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        first_at: float | None = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_survival`, labelled by the index of ``data``; return the axes.

        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        table = as_frame(data)
        predicted = self.predict_survival(
            table, times, first_at=first_at, band=band, variance=variance if conf_int else False
        )
        given, names = "", row_names(table)
        if first_at is not None:
            given = ", with no event 1" if first_at == np.inf else f", with event 1 at {first_at:g}"
        curves = [
            Curve.of(
                f"{label}: " * (label is not None)
                + f"{names[row]}: " * (len(table) > 1)
                + f"event {event}{given}",
                part,
            )
            for (row, event), part in predicted.groupby(["row", "event"])
        ]
        return plot_curves(curves, ax, ylabel="Survival", bands=conf_int, steps=False)

    def score(self, data: Any, y: Any = None, *, weights: Any = None) -> float:
        """Return the mean log-likelihood of the complete rows of ``data``. Higher is better.

        Two events have no single concordance, and this can compare values of ``kappa`` on held-out rows.
        ``weights`` names sampling weights; the fit's are not reused.
        """
        self._check_fitted()
        table, model = as_frame(data), self._model
        (complete, matrix), (observed, responses) = model.coded(table), model.spec.responses(table)
        usable = complete & observed
        weight: Floats = np.ones(len(table))
        if weights is not None:
            weight = as_weights(column(table, weights, "weights"), "weights", needed=usable)
        if not weight[usable].any():
            raise InputError(
                "No row has both times, every covariate and a positive weight, so there is no score."
            )
        ends, given = rectangles(responses, self._fitted.window, table, np.flatnonzero(observed))
        times = TriggeringTimes(ends, given, model.times.kappa, model.times.cuts).take(usable[observed])
        likelihood = TriggeringLikelihood(times, matrix[usable[complete]])
        logs = likelihood.by_row(likelihood.integrate(model.estimates.parameters)[0])
        return float(np.average(logs, weights=weight[usable]))

    def profile(self, kappa: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Fit the model again for each length of trigger in ``kappa``, to see which the data favour.

        Returns
        -------
        DataFrame
            The trigger at each ``kappa``, the ``loglik``, and its ``shortfall`` from the best of them. The
            shortfall's standard error, ``shortfall_se``, allows for the design. The trigger's limits take
            ``kappa`` as known, so those of the best row are too narrow.
        """
        self._check_fitted()
        kappas = check_points("kappa", kappa)
        for length in kappas[kappas < np.inf]:
            check_number("kappa", length)
        return kappa_profile(self._model, self._state, kappas, variance)

    @labelled
    def plot_profile(
        self,
        kappa: Any,
        ax: "Axes | None" = None,
        *,
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the log-likelihood of :meth:`profile` less its highest, with two standard errors each side."""
        table = self.profile(kappa, variance=variance).sort_values("kappa")
        return plot_likelihood_profile(table, ax, label)
