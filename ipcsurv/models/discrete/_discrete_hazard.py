"""Regression for the chance that a spell ends in each whole period."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import DegreesOfFreedom, Variance, check_table_size, crossed, keyed
from ipcsurv.models.discrete._baselines import CurvedBaseline, FreeBaseline, fit_curved, fit_free
from ipcsurv.models.discrete._curves import Kind, PeriodCurves
from ipcsurv.models.discrete._periods import Periods, Shape, period_bounds, whole_periods
from ipcsurv.models.discrete._reports import expected_table, hazard_table
from ipcsurv.models.discrete._sums import LINKS, PeriodSums
from ipcsurv.models.duration import (
    DurationRegression,
    by_row,
    changes_by_row,
    count_residuals,
    working_matrix,
)
from ipcsurv.report import Curve, labelled, plot_curves
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class DiscreteHazard(DurationRegression):
    """A binary regression for the chance that a spell ends in each period, given that it lasted until then.

    It takes the spells as they are, with no row for each period. Time counts whole periods: a row from
    ``start`` to ``stop`` is at risk in periods ``start + 1`` to ``stop``, and any event is in the last.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)`` on the left. ``strata()`` gives each stratum
        its own baseline.
    link : {"cloglog", "logit"}
        With the complementary log-log, ``exp(coef)`` is a hazard ratio, as in a Cox model whose times were
        grouped. With the logit, it is the odds ratio of ending in a period.
    baseline : str or None
        A formula in the period ``t``, such as ``"log(t)"`` or ``"ns(t, 3)"``. ``None`` gives each period a
        level of its own.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Attributes
    ----------
    coef_, se_ : Series
        The coefficients and their standard errors. Those of a baseline's formula come first.
    cov_ : DataFrame
        Their covariance matrix.
    loglik_ : float
        The binomial log-likelihood of the periods at risk. Sampling weights are scaled to average one.
    converged_, n_, n_events_, df_, warnings_
        As in :class:`CoxPH`.

    Examples
    --------
    >>> data = pd.DataFrame({"years": [1, 2, 2, 2, 3], "ended": [1, 1, 1, 0, 0]})
    >>> fit = DiscreteHazard("Surv(years, ended) ~ 1").fit(data)
    >>> fit.baseline_hazard()[["time", "n_risk", "n_event", "estimate"]]
       time  n_risk  n_event  estimate
    0   1.0       5        1       0.2
    1   2.0       4        2       0.5
    2   3.0       1        0       0.0
    """

    _title = "Discrete-time hazard model"

    def __init__(
        self,
        formula: str,
        *,
        link: str = "cloglog",
        baseline: str | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.link = link
        self.baseline = baseline

    @property
    def _ratio_name(self) -> str:  # type: ignore[override]
        return "Odds ratio" if self._fitted.link == "logit" else "Hazard ratio"

    @property
    def _strata_have_terms(self) -> bool:  # type: ignore[override]
        return self._fitted.baseline is not None

    def _check_options(self) -> None:
        super()._check_options()
        check_option("link", self.link, LINKS)
        if not (self.baseline is None or (isinstance(self.baseline, str) and self.baseline.strip("~ "))):
            raise InputError(
                f"baseline must be None or a formula in t, such as 'log(t)' or '1', not {self.baseline!r}."
            )

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True}

    def _fit(self, frame: ModelFrame) -> None:
        response = self._one_response(frame)
        event, weights, counts = response.status > 0, self._sample.weights, self._sample.freq_weights
        self._count_events(event, response)
        start, stop = period_bounds(response, frame.rows)
        counts = np.ones(len(weights)) if counts is None else counts
        periods, first, last = Periods.of(frame, start, stop, event, counts, self.baseline is None)

        matrix, offset, scale = working_matrix(frame, self._sample)
        sums = partial(PeriodSums, LINKS[self.link], first, last, event, periods.n_cells, offset=offset)
        if self.baseline is None:
            found = fit_free(periods, sums, matrix, scale, weights)
        else:
            shape = Shape.of(self.baseline, periods, frame.data.columns, self.context)
            found = fit_curved(periods, sums, matrix, scale, weights, shape)

        if shared := [name for name in frame.names if name in found.names]:
            raise InputError(f"{few(shared)} is in both the formula and baseline=. Keep it in one of them.")
        self._baseline, q = found.baseline, len(found.names)
        self._keep_formula(frame, q + np.arange(len(frame.names)))
        terms = {label: [q + j for j in columns] for label, columns in frame.terms.items()}
        names = [*found.names, *frame.names]
        self._store(found.baseline.coefficients, names, found.estimable, terms, found.null_loglik)

    def _total(
        self, kind: Kind, new: NewData, rows: Any, after: Floats, until: Floats, extend: bool = False
    ) -> Statistic:
        working = (part[rows] for part in self._baseline.scale.rows(new))
        spans = self._baseline.spans(*working, whole_periods(after), whole_periods(until), extend)  # type: ignore[call-arg]
        return PeriodCurves(self._coefficients, *spans, kind)

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Predict for each row of ``data``, as :meth:`CoxPH.predict` does.

        The linear predictor leaves out the baseline. ``"expected"`` totals the hazards of the row's own
        periods, so ``data`` then needs the formula's times.
        """
        self._check_fitted()
        if type == "expected":
            return expected_table(
                self._state, self._covariates, data, partial(self._total, "expected"), variance
            )
        return self._predict(data, type, variance, *self._baseline.scale.origin(centered))

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of ending in each period, for a spell that has lasted until then.

        Parameters
        ----------
        times : int or list, optional
            By default, each stratum's periods in which someone is at risk.
        centered : bool
            By default the covariates are zero. ``True`` puts them at their means, and indicators at zero,
            as in :class:`CoxPH`.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold in each period, or in all of a stratum's at once.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            The hazards, which are not cumulative, with intervals on the scale of the link. ``n_risk`` and
            ``n_event`` take no sampling weights. Without a baseline formula, a hazard of 0 or 1 has no
            interval, and a period with nobody at risk has no hazard.
        """
        self._check_fitted()
        return self._hazards(times, centered, band, variance)[1]

    def _hazards(
        self, times: Any, centered: bool, band: str, variance: Variance | None
    ) -> tuple[Ints, pd.DataFrame]:
        baseline, periods = self._baseline, self._baseline.periods
        if times is None:
            strata, at = periods.strata[periods.n_risk > 0], 1.0 * periods.times[periods.n_risk > 0]
        else:
            strata, at = crossed(len(periods.labels), check_points("times", times))
            if (odd := ~np.isfinite(at) | (at < 1) | (at != np.round(at))).any():
                raise InputError(
                    f"times must be periods, whole numbers from 1, not {few(np.unique(at[odd]))}."
                )
        n_risk, n_event = periods.counts(strata, at)
        known = (n_risk > 0) | isinstance(baseline, CurvedBaseline)
        matrix, offsets = baseline.scale.reference(centered, baseline.covariates)
        own = strata[known]
        spans = baseline.spans(matrix[own], offsets[own], own, at[known] - 1, at[known])
        statistic, keys = (
            PeriodCurves(self._coefficients, *spans, "ending"),
            keyed(periods.keys, strata, time=at),
        )
        table = hazard_table(self._state, keys, statistic, known, self._fitted.link, band, variance)
        return strata, table.assign(n_risk=n_risk, n_event=n_event)[
            [*keys, "n_risk", "n_event", *self._result_columns]
        ]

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
        """Plot :meth:`baseline_hazard`, by default at the covariates' means, and return the axes.

        To judge a baseline's formula, draw it on the axes of the fit without one, each with its ``label``.
        """
        self._check_fitted()
        strata, table = self._hazards(None, centered, band, variance if conf_int else False)
        names = [", ".join(filter(None, (label, name))) for name in self._baseline.periods.labels]
        curves = [Curve.of(names[s], part) for s, part in table.groupby(strata)]
        style: dict[str, Any] = {"bands": conf_int, "steps": False, "probability": False}
        ax = plot_curves(curves, ax, xlabel="Period", ylabel="Chance of ending in the period", **style)
        ax.set_ylabel(ax.get_ylabel() + self._baseline.scale.describe_origin(centered))
        return ax

    def residuals(self, type: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"martingale", "dfbeta", "dfbetas"}
            The event less the total of the row's hazards; or the approximate change in each coefficient that
            the row brings, its weight included, and that over the model-based error.
        """
        self._check_fitted()
        check_option("type", type, ("martingale", "dfbeta", "dfbetas"))
        rows, response = self._covariates.rows, self._covariates.response
        if type != "martingale":
            return changes_by_row(type, self._regression, rows, self._index, partial(self.vcov, "model"))
        start = np.zeros(len(rows)) if response.start is None else response.start
        new = self._spec.transform(self._covariates.data)
        expected = self._total("expected", new, slice(None), start, response.stop).estimate
        return by_row(count_residuals(type, response.status > 0, expected), rows, self._index, type)

    def _survival(self, new: NewData, rows: Ints, times: Floats, extend: bool = False) -> Statistic:
        # Before anyone's entry, a formula such as factor(t) has no value.
        entry = np.full(len(times), float(self._baseline.periods.opens.min()))
        return self._total("survival", new, rows, entry, times, extend)

    def _default_times(self, new: NewData | None) -> Floats:
        periods = self._baseline.periods
        return 1.0 * np.unique(periods.times[periods.used])

    def _steps(self, new: NewData, last: float) -> Floats:
        if isinstance(self._baseline, FreeBaseline):
            return self._default_times(new)
        check_table_size(last)
        return np.arange(1.0, last + 1)

    def _is_stepwise(self) -> bool:
        return True

    def _profiled(self) -> Statistic | None:
        return self._baseline.at_own_means() if isinstance(self._baseline, FreeBaseline) else None

    def _restate_baseline(self, smaller: Any, spread: Floats, shift: Floats) -> tuple[Floats, Floats]:
        ours, theirs = self._baseline, smaller._baseline
        if isinstance(ours, FreeBaseline) or isinstance(theirs, FreeBaseline):
            return spread, shift
        whole = ours.restate(theirs, np.column_stack([spread, shift]))
        return whole[:, :-1], whole[:, -1]

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), "The hazard in each period is in baseline_hazard()."]

    def _summary_facts(self) -> dict[str, str]:
        periods, options = self._baseline.periods, self._fitted
        strata = {} if self._spec.strata is None else {"Strata": f"{self._spec.strata.n:,}"}
        span = f"{periods.opens.min() + 1:,} to {periods.closes.max():,}"
        return {
            "Link": options.link,
            "Baseline": options.baseline or "a level for each period",
            "Periods": f"{span}; {periods.n_risk.sum():,} spent at risk",
            **strata,
        }
