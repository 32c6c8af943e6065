"""Proportional hazards with a baseline that is constant between cuts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, check_points
from ipcsurv._types import Floats, Ints
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import Coefficients, DegreesOfFreedom, Variance, crossed, keyed
from ipcsurv.models.duration import (
    DurationRegression,
    by_row,
    changes_by_row,
    count_residuals,
    working_matrix,
)
from ipcsurv.models.parametric._piecewise_cuts import divide_time
from ipcsurv.models.parametric._piecewise_hazards import Hazards, breslow_curves
from ipcsurv.models.parametric._piecewise_likelihood import PiecewiseLikelihood
from ipcsurv.models.parametric._plot_baselines import plot_over_steps
from ipcsurv.numerics import independent_columns, maximize
from ipcsurv.report import Curve, labelled
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PiecewiseExponential(DurationRegression):
    """Proportional hazards with a piecewise constant baseline (Hajducek 2010, section 6.1.2).

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)`` on the left. ``strata()`` gives each stratum
        its own rates.
    cuts : list of float, int or None
        The times between pieces, which are closed on the right. A whole number asks for that many pieces,
        cut at quantiles of the event times. ``None`` takes up to 10, with about 20 or more events in each
        piece of each stratum.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Attributes
    ----------
    coef_, se_ : Series
        The log hazard ratios and their standard errors. The rates are in :meth:`baseline_rates`.
    cov_ : DataFrame
        The coefficients' covariance matrix.
    cuts_ : numpy.ndarray
        The cuts used.
    loglik_ : float
        The full log-likelihood, comparable with that of :class:`AFT`. Sampling weights are scaled to
        average one.
    converged_, n_, n_events_, df_, warnings_
        As in :class:`CoxPH`.

    Examples
    --------
    >>> data = pd.DataFrame({"weeks": [4, 6, 11, 16, 23], "ended": [1, 1, 0, 1, 0]})
    >>> fit = PiecewiseExponential("Surv(weeks, ended) ~ 1", cuts=[10]).fit(data)
    >>> fit.baseline_rates()[["start", "stop", "n_events", "exposure", "estimate"]]
       start  stop  n_events  exposure  estimate
    0    0.0  10.0         2      40.0      0.05
    1   10.0   inf         1      20.0      0.05
    """

    _title = "Piecewise exponential model"

    def __init__(
        self,
        formula: str,
        *,
        cuts: Any = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.cuts = cuts

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True}

    def _fit(self, frame: ModelFrame) -> None:
        self._response = response = self._one_response(frame)
        event, weights, counts = response.status > 0, self._sample.weights, self._sample.freq_weights
        self._count_events(event, response)
        counts = np.ones(len(weights)) if counts is None else counts
        self._pieces, exposure = divide_time(frame, response, self.cuts, counts)
        self.cuts_ = self._pieces.cuts.copy()

        matrix, offset, scale = working_matrix(frame, self._sample)

        likelihood = PiecewiseLikelihood(exposure, event, matrix, offset)
        null = likelihood.evaluate(np.zeros(matrix.shape[1]), weights)
        # Centring leaves only rounding error of a column that is constant in each stratum.
        kept = independent_columns(null.information, np.maximum(null.size, 1e-12 * (weights @ event)))
        if not kept.all():
            likelihood = PiecewiseLikelihood(exposure, event, matrix[:, kept], offset)
            null = likelihood.evaluate(np.zeros(kept.sum()), weights)
        maximum = maximize(partial(likelihood.evaluate, weights=weights), np.zeros(kept.sum()), null)

        self._likelihood, self._scale = likelihood, scale.keeping(kept)
        coefficients = Coefficients(likelihood, weights, maximum, self._scale.transform)
        self._keep_formula(frame, np.arange(len(kept)))
        self._store(coefficients, frame.names, kept, frame.terms, null.loglik)

    def _baseline(self, times: sparse.csr_array, strata: Ints, centered: bool) -> Statistic:
        matrix, offsets = self._scale.reference(centered, self._coefficients.parameters)
        return Hazards(self._coefficients, self._likelihood, times, matrix[strata], offsets[strata])

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Predict for each row of ``data``, with the types and options of :meth:`CoxPH.predict`."""
        self._check_fitted()
        return self._predict(data, type, variance, *self._scale.origin(centered))

    def _profiled(self) -> Statistic:
        """Each rate at its own piece's mean covariates, where the coefficients do not move it."""
        means = self._coefficients.maximum.point.means
        cells = sparse.csr_array(sparse.identity(len(means)))
        return Hazards(self._coefficients, self._likelihood, cells, means, 0.0)

    def baseline_rates(self, *, centered: bool = False, variance: Variance | None = None) -> pd.DataFrame:
        """Return the baseline hazard in each piece (``start``, ``stop``] of each stratum, with intervals.

        ``n_events`` and ``exposure``, the time at risk, are counted without sampling weights. A piece with
        no events has a rate of zero and no interval. One with no exposure has no rate. The arguments are as
        in :meth:`baseline_hazard`.
        """
        self._check_fitted()
        pieces, cells = self._pieces, np.arange(len(self._pieces.events))
        strata, at = np.divmod(cells, len(pieces.starts))
        statistic = self._baseline(sparse.csr_array((np.ones(len(cells)), (cells, cells))), strata, centered)
        keys = keyed(pieces.keys, strata, start=pieces.starts[at], stop=pieces.stops[at])
        errors = self._uncertainty(statistic, keys, variance, along=())
        errors = replace(errors, std_error=np.where(pieces.events > 0, errors.std_error, np.nan))
        columns = {"n_events": pieces.events, "exposure": pieces.time_at_risk}
        keys = keyed(pieces.keys, strata, start=pieces.starts[at], stop=pieces.stops[at], **columns)
        return self._table(keys, statistic.estimate, errors, "positive")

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
            By default, the cuts and the end of each stratum's follow-up, between which it is straight.
        centered : bool
            By default the covariates are zero. ``True`` puts them at their means, and indicators at zero,
            as in :class:`CoxPH`.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold at each time, or at all of a stratum's times at once.
        variance : str or engine, optional
            An engine other than the fit's.
        """
        self._check_fitted()
        pieces = self._pieces
        if times is None:
            last = pieces.extreme(np.maximum, self._response.stop)
            strata, at = crossed(len(last), pieces.stops)
            reached = (np.tile(pieces.starts, len(last)) < last[strata]) | (at == pieces.stops[0])
            strata, at = strata[reached], np.minimum(at, last[strata])[reached]
        else:
            strata, at = crossed(len(pieces.labels), check_points("times", times))
        statistic = self._baseline(pieces.time_in_cells(0.0, at, strata), strata, centered)
        return self._estimates(
            keyed(pieces.keys, strata, time=at), statistic, "positive", variance, band=band, trend=1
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

        The two should stay close; where they part, add a cut. Both start at the stratum's first entry,
        before which Cox's has nothing to go on. ``centered`` is as in :meth:`baseline_hazard`, but true by
        default, since far from the data a small difference in the coefficients would pull the two apart.
        ``label`` names the fit in the legend.
        """
        self._check_fitted()
        pieces, response = self._pieces, self._response
        last = pieces.extreme(np.maximum, response.stop)
        first = np.zeros(len(last)) if response.start is None else pieces.extreme(np.minimum, response.start)
        strata, at = crossed(len(last), self._default_times(None))
        at = np.clip(at, first[strata], last[strata])
        statistic = self._baseline(pieces.time_in_cells(first[strata], at, strata), strata, centered)
        keys, variance = pd.DataFrame({"stratum": strata, "time": at}), variance if conf_int else False
        table = self._estimates(keys, statistic, "positive", variance, band=band, trend=1)
        names = [", ".join(filter(None, (label, name))) or "Piecewise" for name in pieces.labels]
        curves = [Curve.of(names[s], part) for s, part in table.groupby(strata)]
        cox = breslow_curves(
            self._likelihood,
            self._sample.weights,
            response,
            pieces.strata,
            *self._scale.reference(centered, self._coefficients.parameters),
        )
        steps = [
            Curve("", np.r_[low, times, high], np.r_[0.0, hazard, hazard.max(initial=0.0)])
            for low, high, (times, hazard) in zip(first, last, cox, strict=True)
        ]
        ax = plot_over_steps(curves, steps, ax, ylabel="Cumulative baseline hazard", bands=conf_int)
        ax.set_ylabel(ax.get_ylabel() + self._scale.describe_origin(centered))
        return ax

    def residuals(self, type: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"martingale", "deviance", "dfbeta", "dfbetas"}
            The event less the cumulative hazard over the row; the same made more symmetric, as in
            :class:`CoxPH`; or the approximate change in each coefficient that the row brings, its weight
            included, and that over the model-based error.
        """
        self._check_fitted()
        check_option("type", type, ("martingale", "deviance", "dfbeta", "dfbetas"))
        rows, point = self._covariates.rows, self._coefficients.maximum.point
        if type.startswith("dfbeta"):
            return changes_by_row(type, self._regression, rows, self._index, partial(self.vcov, "model"))
        expected = point.risk * self._likelihood.exposure.by_row(point.rates)
        return by_row(count_residuals(type, self._response.status > 0, expected), rows, self._index, type)

    def _survival(self, new: NewData, rows: Ints, times: Floats) -> Statistic:
        matrix, offset, strata = self._scale.rows(new)
        spent = self._pieces.time_in_cells(0.0, times, strata[rows])
        return Hazards(self._coefficients, self._likelihood, spent, matrix[rows], offset[rows], survival=True)

    def _default_times(self, new: NewData | None) -> Floats:
        last, cuts = self._response.stop.max(), self._pieces.cuts
        return np.union1d(np.linspace(0.0, last, 101), cuts[cuts < last])

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), "The rate in each piece is in baseline_rates()."]

    def _summary_facts(self) -> dict[str, str]:
        cuts = ", ".join(f"{cut:g}" for cut in self.cuts_[:12]) + ", ..." * (len(self.cuts_) > 12)
        strata = {} if self._spec.strata is None else {"Strata": f"{self._spec.strata.n:,}"}
        return {"Pieces": f"{len(self.cuts_) + 1}, cut at {cuts}" if cuts else "1", **strata}
