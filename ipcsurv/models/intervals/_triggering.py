"""One event raising the hazard of another, with both times censored."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, check_points, check_size, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._coefficients import Coefficients, Derived
from ipcsurv.models.base._estimator import Variance
from ipcsurv.models.base._long_tables import crossed
from ipcsurv.models.base._regression import Regression
from ipcsurv.models.base._state import DegreesOfFreedom
from ipcsurv.models.intervals._triggering_likelihood import TriggeringLikelihood, crude_rates, hazard_loadings
from ipcsurv.models.intervals._triggering_times import check_identified, rectangles
from ipcsurv.numerics._confidence import CONF_TYPES
from ipcsurv.numerics._linalg import independent_columns, standardize
from ipcsurv.numerics._newton import maximize
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.tables._frames import as_frame, as_weights, column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HAZARDS = np.array(["rate1", "rate2", "triggered"], dtype=object)
_MAX_PREDICTIONS = 2_000_000
_MAX_JACOBIAN_CELLS = 100_000_000


class TriggeringModel(Regression):
    """Does one event raise the hazard of another, for a while or for good?

    The first event has a constant hazard. So has the second, but it is multiplied by ``exp(trigger)`` during
    (T1, T1 + kappa]. Either time may be exact, in an interval or right-censored.

    Parameters
    ----------
    formula : str
        ``"Interval(l1, r1) + Interval(l2, r2) ~ x"``, with the trigger first. ``Surv(time, event)`` may stand
        for either interval. Each covariate acts on both log rates, as ``rate1:x`` and ``rate2:x``.
    kappa : float
        How long the trigger lasts. The default, infinity, is long-term triggering.
    window : float, optional
        Condition on both events falling in (0, window], for a sample of only such people.
    variance : str or engine
        How to find standard errors. See :mod:`ipcsurv.variance`.
    conf_level : float
        The level of the intervals.
    df : float or "effective", optional
        Degrees of freedom for tests and intervals, in place of the design's.
    context : dict, optional
        Functions and constants for the formula.

    Attributes
    ----------
    coef_, se_ : Series
        ``log_rate1``, ``log_rate2``, ``trigger`` and the covariates' effects, and their standard errors.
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
        window: float | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.kappa = kappa
        self.window = window

    def _check_options(self) -> None:
        super()._check_options()
        if not (isinstance(self.kappa, float | np.floating) and self.kappa == np.inf):
            self._fitted.kappa = check_number("kappa, unless it is infinite,", self.kappa)
        if self.window is not None:
            self._fitted.window = check_number("window", self.window)

    def _fit(self, frame: ModelFrame) -> None:
        ends, given = rectangles(frame.responses, self._fitted.window, frame.rows)
        self._check_right_side(frame)
        self._describe_events(frame, ends)
        check_identified(ends, frame.responses)
        matrix, weights = frame.matrix()[:, 1:], self._sample.weights
        centres, scales = standardize(matrix)
        self._kept = kept = independent_columns(matrix.T @ matrix)
        self._centres, self._scales, self._spec = centres[kept], scales[kept], frame.spec
        self._last_time = max(response.stop.max() for response in frame.responses)

        likelihood = TriggeringLikelihood(ends, given, matrix[:, kept], self._fitted.kappa)
        start = np.append(np.log(crude_rates(ends, weights)), np.zeros(1 + 2 * kept.sum()))
        maximum = maximize(partial(likelihood.evaluate, weights=weights), start, max_iter=100)

        transform = np.diag(np.concatenate([np.ones(3), np.tile(1 / self._scales, 2)]))
        transform[:2, 3:] = np.kron(np.eye(2), -self._centres / self._scales)
        effects = [f"rate{k}:{name}" for k in (1, 2) for name in frame.names[1:]]
        terms = {"trigger": [2]} | {
            f"rate{k + 1}:{label}": [2 + k * len(kept) + j for j in columns]
            for k in (0, 1)
            for label, columns in frame.terms.items()
            if columns != [0]
        }
        names = ["log_rate1", "log_rate2", "trigger", *effects]
        estimable = np.concatenate([np.ones(3, dtype=bool), kept, kept])
        self._store(_Estimates(likelihood, weights, maximum, transform), names, estimable, terms)

    def _check_right_side(self, frame: ModelFrame) -> None:
        if frame.strata is not None:
            raise FormulaError("TriggeringModel takes no strata(). Enter the variable as a factor.")
        if frame.offset is not None:
            raise FormulaError("TriggeringModel has two rates, so it takes no offset(). Use a covariate.")
        if not frame.has_intercept:
            raise FormulaError("TriggeringModel always has log_rate1 and log_rate2. Remove the 0 or -1.")

    def _describe_events(self, frame: ModelFrame, ends: Floats) -> None:
        self._events = {}
        for title, response in zip(("First event", "Second event"), frame.responses, strict=True):
            self._count_events(response.status > 0, response)
            exact, seen = response.left == response.right, response.status > 0
            kinds = {"exact": exact, "in an interval": seen & ~exact, "right-censored": ~seen}
            counts = ", ".join(f"{self._count(rows):,} {kind}" for kind, rows in kinds.items() if rows.any())
            self._events[title] = f"{response.label}: {counts}"
        self.n_events_ += self._count(frame.responses[0].status > 0)
        if tied := self._count((ends == ends[0]).all(axis=0)):
            self._events["Ties"] = f"{count(tied, 'row')} with equal exact times, counted as not triggered"

    def _summary_facts(self) -> dict[str, str]:
        kappa, window = self._fitted.kappa, self._fitted.window
        facts = {"Trigger": "long term" if np.isinf(kappa) else f"short term, lasting {kappa:g}"}
        if window is not None:
            facts["Window"] = f"conditional on both events in (0, {window:g}]"
        return facts | self._events

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self._fitted.window is not None and not self._engine._needs_influence():
            notes.append(
                "Within a window, a low rate is hard to tell from zero, and a replicate that puts it there "
                "fails. variance='naive' refits nothing."
            )
        return notes

    def predict(self, data: Any, *, type: str = "lp", variance: Variance | None = None) -> pd.DataFrame:
        """Return each row's three hazards, as logarithms (``type="lp"``) or as rates (``"rate"``).

        The long table is keyed by ``row``, the position in ``data``, and by ``hazard``: ``rate1``, ``rate2``,
        or ``triggered`` for the second event's while the trigger lasts. A missing value gives missing rows.
        """
        check_option("type", type, ("lp", "rate"))
        complete, matrix = self._coded(data, 3)
        rows, hazards = crossed(len(complete), _HAZARDS)
        loadings = hazard_loadings(matrix).reshape(-1, self._estimable.sum())
        statistic = Derived(self._coefficients, partial(np.dot, loadings), loadings)
        estimate, std_error = self._spread_over(complete[rows], statistic, variance)
        keys = pd.DataFrame({"row": rows, "hazard": hazards})
        if type == "lp":
            return self._table(keys, estimate, std_error, "linear")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._table(keys, np.exp(estimate), np.exp(estimate) * std_error, "positive")

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        first_at: float | None = None,
        conf_type: str = "log-log",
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
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` gives the estimates alone.

        Returns
        -------
        DataFrame
            A long table keyed by ``row``, the position in ``data``, ``event`` (1 or 2) and ``time``.
        """
        self._check_fitted()
        check_option("conf_type", conf_type, CONF_TYPES)
        times = np.linspace(0, self._last_time, 101) if times is None else check_points("times", times)
        if np.isinf(times).any():
            raise InputError("times must be finite.")
        if first_at is not None and first_at not in (0, np.inf):
            check_number("first_at, unless it is zero or infinite,", first_at)
        events = np.array([1, 2] if first_at is None else [2])
        complete, matrix = self._coded(data, len(events) * len(times))
        rows, cases = crossed(len(complete), np.arange(len(events) * len(times)))
        keys = pd.DataFrame(
            {"row": rows, "event": events[cases // len(times)], "time": times[cases % len(times)]}
        )
        known, statistic = complete[rows], None
        if known.any():
            at, event = keys["time"].to_numpy()[known].clip(0), keys["event"].to_numpy()[known]
            matrix = matrix.repeat(len(events) * len(times), axis=0)
            curves = TriggeringLikelihood(*_beyond(at, event, first_at), matrix, self._fitted.kappa)
            log_survival, gradient = curves.by_row(curves.integrate(self._coefficients.parameters))
            jacobian = gradient * (np.exp(log_survival) * (at > 0))[:, None]
            statistic = Derived(self._coefficients, partial(_survival, curves, at > 0), jacobian)
        estimate, std_error = self._spread_over(known, statistic, variance)
        return self._table(keys, estimate, std_error, conf_type)

    def plot_survival(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        first_at: float | None = None,
        conf_int: bool = True,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_survival`, labelled by the index of ``data``; return the axes."""
        table = as_frame(data)
        predicted = self.predict_survival(
            table, times, first_at=first_at, variance=variance if conf_int else False
        )
        given = ""
        if first_at is not None:
            given = ", with no event 1" if first_at == np.inf else f", with event 1 at {first_at:g}"
        curves = [
            Curve.of(f"{table.index[row]}: " * (len(table) > 1) + f"event {event}{given}", part)
            for (row, event), part in predicted.groupby(["row", "event"])
        ]
        return plot_curves(curves, ax, ylabel="Survival", bands=conf_int, steps=False)

    def score(self, data: Any, y: Any = None, *, weights: Any = None) -> float:
        """Return the mean log-likelihood of the complete rows of ``data``. Higher is better.

        Two events have no single concordance, and this can compare values of ``kappa`` on held-out rows.
        ``weights`` names sampling weights; the fit's are not reused.
        """
        table = as_frame(data)
        (complete, matrix), (observed, responses) = self._coded(table), self._spec.responses(table)
        usable = complete & observed
        weight: Floats = np.ones(len(table))
        if weights is not None:
            weight = as_weights(column(table, weights, "weights"), "weights", needed=usable)
        if not weight[usable].any():
            raise InputError(
                "No row has both times, every covariate and a positive weight, so there is no score."
            )
        ends, given = rectangles(responses, self._fitted.window, np.flatnonzero(observed))
        there = usable[observed]
        likelihood = TriggeringLikelihood(
            ends[:, there],
            None if given is None else given[:, there],
            matrix[usable[complete]],
            self._fitted.kappa,
        )
        return likelihood.evaluate(
            self._coefficients.parameters, weight[usable] / weight[usable].sum()
        ).loglik

    def _coded(self, data: Any, predictions_a_row: int = 0) -> tuple[Bools, Floats]:
        """Return which rows of new data are complete, and their covariates in the fit's working units."""
        self._check_fitted()
        table, remedy = as_frame(data), "Ask for fewer rows or times."
        size = len(table) * predictions_a_row
        check_size("The table of predictions", size, _MAX_PREDICTIONS, remedy)
        check_size("The derivatives of the predictions", size * len(self.coef_), _MAX_JACOBIAN_CELLS, remedy)
        new = self._spec.transform(table)
        return new.complete, (new.matrix[:, 1:][:, self._kept] - self._centres) / self._scales

    def _spread_over(self, known: Bools, statistic: Derived | None, variance: Variance | None) -> Floats:
        """Return estimates and standard errors, missing where a row is not ``known``."""
        both = np.full((2, len(known)), np.nan)
        if statistic is not None and known.any():
            both[:, known] = statistic.estimate, self._std_errors(statistic, variance)
        return both


class _Estimates(Coefficients):
    """Coefficients whose warnings name the ways in which this model fails."""

    @cached_property
    def _uninformed(self) -> Floats:
        values, vectors = np.linalg.eigh(self.maximum.point.information / self.weights.mean())
        # In working units, this little information means a standard error in the hundreds.
        return vectors[:, values < 1e-5]

    @cached_property
    def flat_directions(self) -> Floats:
        return self._uninformed if self._uninformed.size else super().flat_directions

    def warn_of_trouble(self, names: Sequence[str]) -> None:
        labels, flat = np.array(names, dtype=object), (np.abs(self._uninformed) > 0.1).any(axis=1)
        if self.maximum.converged and flat.any():
            warn(
                f"The data do not identify {few(labels[flat])}: the likelihood is flat there, or keeps "
                "rising towards an infinite value. Such estimates, standard errors and tests mean nothing. "
                "Look for no second event while the trigger lasts, or none outside it; a level with no "
                "events; intervals too wide for kappa; or a window too short to show a rate.",
                ConvergenceWarning,
            )
        else:
            super().warn_of_trouble(names)


def _beyond(times: Floats, events: Ints, first_at: float | None) -> tuple[Floats, Floats]:
    """Return the rectangles in which an event comes after a time, and those on which they are conditional."""
    given = np.tile([[0.0], [np.inf], [0.0], [np.inf]], len(times))
    if first_at is not None:
        # Any first event after the time asked about is as good as none.
        given[:2] = np.minimum(first_at, times)
    ends = given.copy()
    ends[2 * (events - 1), np.arange(len(times))] = times
    return ends, given


def _survival(curves: TriggeringLikelihood, started: Bools, parameters: Floats) -> Floats:
    return np.exp(np.minimum(curves.by_row(curves.integrate(parameters))[0], 0) * started)
