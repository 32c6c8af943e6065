"""Proportional hazards with an exponential, Weibull, Gompertz or spline baseline."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_count, check_option, check_points, check_size, count, few
from ipcsurv._help import shared_help
from ipcsurv._limits import MAX_KNOTS
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, InputError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance, crossed, keyed
from ipcsurv.models.parametric._baselines import Baseline, Gompertz, LogSpline, PiecewiseConstant
from ipcsurv.models.parametric._hazard_likelihood import Durations
from ipcsurv.models.parametric._proportional_hazards import ProportionalHazards

_BASELINES = ("weibull", "exponential", "gompertz", "spline")
_DEFAULT_KNOTS = 2


@shared_help
class ParametricPH(ProportionalHazards):
    """Proportional hazards with a smooth baseline, for exact, right-censored and interval-censored times.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``Interval(left, right, entry = start)`` on
        the left. ``strata()`` gives each stratum its own baseline.
    baseline : {"weibull", "exponential", "gompertz", "spline"}
        The spline is Royston and Parmar's: the log cumulative hazard is a natural cubic spline in log time.
    knots : int or list of float, optional
        For a spline, the number of inner knots, which go at quantiles of the event times, or their times.
        The default is 2, or fewer if they would lie within one interval between interviews. The boundary
        knots are at the first and last event times.
    ongoing : str, optional
        A column that is true in the rows of a spell that was running at entry, with an unknown start. The
        times of those rows count from entry, as ``SurveyPanel.split(ongoing=True)`` makes them. Spells must
        have begun at a steady rate, which :meth:`steady_rate_test` checks. Predictions are for new spells.
    variance, conf_level, df, context

    Attributes
    ----------
    coef_, se_ : Series
        The log hazard ratios and their standard errors. The rest are in :meth:`baseline_parameters`.
    cov_ : DataFrame
        The coefficients' covariance matrix.
    knots_ : numpy.ndarray
        The times of a spline's knots, with the two at the boundaries. It is empty for other baselines.
    loglik_ : float
        The full log-likelihood, comparable with that of :class:`AFT`. Sampling weights are scaled to
        average one.
    converged_, n_, n_events_
        Every row that is not right-censored is an event.
    df_, warnings_

    Examples
    --------
    >>> data = {"left": [0, 1, 1, 2, 3, 0, 2, 3], "right": [1, 2, 3, 3, None, 2, None, None]}
    >>> data["x"] = [1, 1, 0, 1, 0, 0, 1, 0]
    >>> fit = ParametricPH("Interval(left, right) ~ x").fit(data)
    >>> np.exp(fit.coef_).round(1).tolist()
    [2.8]
    """

    _title = "Parametric proportional hazards model"

    def __init__(
        self,
        formula: str,
        *,
        baseline: str = "weibull",
        knots: Any = None,
        ongoing: str | bool | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.baseline = baseline
        self.knots = knots
        self.ongoing = ongoing

    def _check_options(self) -> None:
        super()._check_options()
        check_option("baseline", self.baseline, _BASELINES)
        if self.knots is not None and self.baseline != "spline":
            raise InputError(f"knots has no meaning for baseline={self.baseline!r}. Add baseline='spline'.")

    def _frame_options(self) -> dict[str, Any]:
        # Nothing here depends on ties, and merging the smallest times would change their logarithms.
        return {"baseline": True, "merge_times": False}

    def _fit(self, frame: ModelFrame) -> None:
        self._read_times(frame)
        times = self._times
        if (barren := np.bincount(times.strata, times.ended) == 0).any():
            raise InputError(
                f"There are no events{self._in_strata(barren)}, so it has no baseline. Merge it with another."
            )
        if not (times.left > times.entry).any() and not times.in_intervals:
            raise InputError(f"In {self._response.label}, every time is zero, so there is no time at risk.")
        baseline = self._choose_baseline(frame)
        self.knots_ = baseline.kinks.copy() if self.baseline == "spline" else np.zeros(0)
        self._fit_jointly(frame, baseline)
        self._question_baselines(baseline)

    def _choose_baseline(self, frame: ModelFrame) -> Baseline:
        times, stop = self._times, self._response.stop
        if self.baseline == "exponential":
            return PiecewiseConstant(np.zeros(0))
        if self.baseline == "gompertz":
            return Gompertz(float(stop.mean()))
        if (at_zero := (times.right == 0) & ~times.ongoing).any():
            raise InputError(
                f"In {self._response.label}, the event is at time zero in {at_rows(frame.rows[at_zero])}, "
                f"which the {self.baseline} baseline cannot produce. If the time was rounded down, give its "
                "interval with Interval(left, right). Otherwise leave these rows out, or use CoxPH."
            )
        if self.baseline == "weibull":
            return LogSpline(stop.mean() * np.array([0.5, 1.5]))
        return LogSpline(_choose_knots(self.knots, times, self._sample.freq_weights))

    def _describe_unidentified(self, lost: Bools) -> str:
        return (
            f"The times{self._in_strata(lost.sum(axis=1) > 0)} cannot determine the baseline's "
            f"{count(lost.shape[1], 'parameter')}. There are too few events, or the intervals end at too few "
            "different times. Use fewer knots or strata, or a simpler baseline such as 'exponential'."
        )

    def _question_baselines(self, baseline: Baseline) -> None:
        model, maximum = self._likelihood, self._coefficients.maximum
        running = maximum.diverging[model.places].any(axis=1)
        if maximum.converged and running.any() and not self._coefficients.unbounded().any():
            warn(
                f"The baseline{self._in_strata(running)} has no finite estimate, so do not trust its curves. "
                "Use fewer knots or strata, or a simpler baseline.",
                ConvergenceWarning,
            )
        falls = [baseline.falls_at(at) for at in model.baselines(maximum.parameters)]
        if len(times := np.concatenate(falls)):
            warn(
                f"The cumulative hazard{self._in_strata(np.array([len(at) > 0 for at in falls]))} turns down "
                f"near time {times.min():.3g}, so the hazard is negative there and survival rises. Use fewer "
                "knots or other ones, or PiecewiseExponential.",
                ConvergenceWarning,
            )

    def baseline_parameters(
        self, *, centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the parameters of each stratum's baseline, with intervals.

        The hazard is ``rate`` for the exponential, and ``rate * exp(shape * t)`` for the Gompertz. The
        Weibull's cumulative hazard is ``rate * t ** shape``. A spline's ``gamma0``, ``gamma1`` and so on
        multiply 1, ``log(t)`` and a cubic for each inner knot. The arguments are as in
        :meth:`baseline_hazard`.
        """
        self._check_fitted()
        assert self._joint is not None
        statistic = self._joint.baseline_parameters(*self._reference(centered))
        strata, names = crossed(
            len(self._stratum_names), np.array(self._likelihood.baseline.names, dtype=object)
        )
        return self._estimates(
            keyed(self._stratum_keys, strata, parameter=names), statistic, "linear", variance, along=()
        )

    def baseline_rates(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the baseline hazard at some times. The arguments are as in :meth:`baseline_hazard`."""
        self._check_fitted()
        points = self._default_times(None)[1:] if times is None else check_points("times", times)
        if (bad := ~(np.isfinite(points) & (points > 0))).any():
            raise InputError(f"times must be positive and finite, not {few(points[bad])}.")
        strata, at = crossed(len(self._stratum_names), points)
        statistic = self._baseline("hazard", strata, at, centered)
        return self._estimates(
            keyed(self._stratum_keys, strata, time=at), statistic, "positive", variance, band=band
        )

    @property
    def _curve_name(self) -> str:
        return self._fitted.baseline.capitalize()

    def _summary_facts(self) -> dict[str, str]:
        knots = ", with knots at " * bool(len(self.knots_)) + ", ".join(f"{knot:.4g}" for knot in self.knots_)
        return {"Baseline": self._curve_name + knots, **super()._summary_facts()}

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), "The baseline is in baseline_parameters()."]


def _choose_knots(knots: Any, times: Durations, counts: Floats | None) -> Floats:
    """Return all the knots' times. Both ends of an interval count as event times, unless they are zero."""
    counts = np.ones(len(times.left)) if counts is None else counts
    exact, spread = times.ended, times.ended & (times.left < times.right)
    at, counts = np.append(times.right[exact], times.left[spread]), np.append(counts[exact], counts[spread])
    at, counts = at[at > 0], counts[at > 0]
    if not len(at) or at.min() == at.max():
        raise InputError("A spline needs events at two or more different times. Use baseline='exponential'.")
    low, high = at.min(), at.max()
    if knots is None or isinstance(knots, numbers.Integral):
        wanted = _DEFAULT_KNOTS if knots is None else check_count("knots", knots, low=0, high=MAX_KNOTS.most)
        order = np.argsort(at)
        total = np.cumsum(counts[order])
        rank = (total[-1] - 1) * np.arange(1, wanted + 1) / (wanted + 1)
        below, above = (
            at[order[np.searchsorted(total, r, "right")]] for r in (np.floor(rank), np.ceil(rank))
        )
        found = np.unique([low, *below * (above / below) ** (rank % 1), high])
        if knots is None:
            return np.concatenate([[low], times.spaced(found[1:-1], low), [high]])
        if len(found) - 2 < wanted:
            warn(
                f"The event times are so tied that the spline has {count(len(found) - 2, 'inner knot')}, and "
                f"not {wanted}. To place them yourself, give knots a list of times."
            )
        return found
    if np.ndim(knots) != 1:
        raise InputError(
            f"knots must be a whole number of knots, or a list of times such as [10, 20], not {knots!r}."
        )
    inner = np.unique(check_points("knots", knots)) if len(knots) else np.zeros(0)
    check_size("The list of knots", len(inner), MAX_KNOTS, "Use fewer, or CoxPH.")
    if (outside := (inner <= low) | (inner >= high)).any():
        raise InputError(
            f"knots must lie between the first and last event times, {low:g} and {high:g}, but they include "
            f"{few(inner[outside])}. Give only the inner knots, as times and not as their logarithms."
        )
    return np.concatenate([[low], inner, [high]])
