"""Proportional hazards with a baseline that is constant between cuts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._help import shared_help
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.inference import Coefficients, DegreesOfFreedom, Variance, crossed, keyed
from ipcsurv.models.duration import working_matrix
from ipcsurv.models.parametric._baselines import PiecewiseConstant
from ipcsurv.models.parametric._hazard_fit import NO_RATE, rates_at_bounds
from ipcsurv.models.parametric._hazard_likelihood import HazardLikelihood
from ipcsurv.models.parametric._piecewise_cuts import divide_time
from ipcsurv.models.parametric._piecewise_hazards import PiecewiseHazards
from ipcsurv.models.parametric._piecewise_likelihood import PiecewiseLikelihood, snap_to_cuts
from ipcsurv.models.parametric._proportional_hazards import ProportionalHazards
from ipcsurv.numerics import Exposure, Maximum, independent_columns, maximize
from ipcsurv.variance import Statistic


@shared_help
class PiecewiseExponential(ProportionalHazards):
    """Proportional hazards with a piecewise constant baseline (Hajducek 2010, section 6.1.2).

    Parameters
    ----------
    formula : str
        ``Surv(time, event)``, ``Surv(start, stop, event)`` or ``Interval(left, right, entry = start)`` on
        the left. ``strata()`` gives each stratum its own rates.
    cuts : list of float, int or None
        The times between pieces, which are closed on the right. A whole number asks for that many pieces,
        cut at quantiles of the event times. ``None`` takes up to 10, with about 20 or more events in each
        piece of each stratum. An event in an interval counts at the interval's end, and ``None`` then
        makes no piece much shorter than its intervals.
    ongoing : str, optional
        As in :class:`ParametricPH`.
    variance, conf_level, df, context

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
        ongoing: str | bool | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.cuts = cuts
        self.ongoing = ongoing

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True}

    def _is_joint(self, frame: ModelFrame) -> bool:
        """Only exact and right-censored times of new spells give each rate a closed form."""
        if self._ongoing_in(frame.data, frame.rows) is not None:
            return True
        return any((np.isfinite(each.right) & (each.left < each.right)).any() for each in frame.responses)

    def _fit(self, frame: ModelFrame) -> None:
        self._read_times(frame)
        counts = self._sample._cases
        self._pieces, exposure = divide_time(frame, self._times, self.cuts, counts)
        self.cuts_ = cuts = self._pieces.cuts.copy()
        if not self._is_joint(frame):
            self._pieces.warn_of_zero_rates((self._pieces.events == 0) & (self._pieces.time_at_risk > 0))
            return self._fit_by_profile(frame, exposure)
        times, unseen = self._times, (self._pieces.time_at_risk == 0).reshape(len(self._stratum_names), -1)
        if times.ongoing.any() and unseen.any():
            raise InputError(
                f"Nobody is at risk in {self._pieces.describe(unseen.ravel())}, but ongoing= needs the rate "
                "at every duration. Use fewer cuts."
            )
        entry, left, right = (snap_to_cuts(each, cuts) for each in (times.entry, times.left, times.right))
        self._times = replace(times, entry=entry, left=left, right=right)
        return self._fit_jointly(
            frame, PiecewiseConstant(self._pieces.cuts), np.where(unseen, NO_RATE, np.nan)
        )

    def _fit_by_profile(self, frame: ModelFrame, exposure: Exposure) -> None:
        event, weights = self._times.ended, self._sample.weights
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

    def _describe_unidentified(self, lost: Bools) -> str:
        return (
            f"The times cannot tell the rate from those before it in {self._pieces.describe(lost.ravel())}. "
            "Between two interviews that everyone shares, only the total hazard is seen. Use fewer cuts, and "
            "put them at the interviews."
        )

    def _settled(self, likelihood: HazardLikelihood, maximum: Maximum) -> tuple[HazardLikelihood, Maximum]:
        likelihood, maximum, zero, infinite = rates_at_bounds(likelihood, maximum, self._sample.weights)
        self._pieces.warn_of_zero_rates(zero.ravel())
        if infinite.any():
            warn(
                f"No spell is known to outlast {self._pieces.describe(infinite.ravel())}. The rate there "
                "has no finite estimate, so it is missing, and so is every curve that passes through. Use "
                "fewer cuts."
            )
        self._unknown |= infinite
        return likelihood, maximum

    def _hazards(
        self,
        kind: str,
        matrix: Floats,
        offset: Floats,
        strata: Ints,
        times: Floats,
        start: Floats | float = 0.0,
    ) -> Statistic:
        if self._joint is not None:
            return super()._hazards(kind, matrix, offset, strata, snap_to_cuts(times, self.cuts_), start)
        pieces = self._pieces
        spent = (
            pieces.cells_at(times, strata) if kind == "hazard" else pieces.time_in_cells(start, times, strata)
        )
        return PiecewiseHazards(
            self._coefficients, self._likelihood, spent, matrix, offset, kind == "survival"
        )

    def _profiled(self) -> Statistic | None:
        """Each rate at its own piece's mean covariates, where the coefficients do not move it."""
        if self._joint is not None:
            return super()._profiled()
        means = self._coefficients.maximum.point.means
        cells = sparse.csr_array(sparse.identity(len(means)))
        return PiecewiseHazards(self._coefficients, self._likelihood, cells, means, 0.0)

    def baseline_rates(self, *, centered: bool = False, variance: Variance | None = None) -> pd.DataFrame:
        """Return the baseline hazard in each piece (``start``, ``stop``] of each stratum, with intervals.

        ``n_events`` and ``exposure``, the time at risk, are counted without sampling weights. They count an
        event in an interval at the interval's end, and an ongoing spell from entry, although the rates do
        not. A rate of zero has no interval, and a piece with no exposure has no rate. The arguments are as in
        :meth:`baseline_hazard`.
        """
        self._check_fitted()
        pieces, cells = self._pieces, np.arange(len(self._pieces.events))
        strata, at = np.divmod(cells, len(pieces.starts))
        statistic = self._baseline("hazard", strata, pieces.stops[at], centered)
        keys = keyed(pieces.keys, strata, start=pieces.starts[at], stop=pieces.stops[at])
        errors = self._state.uncertainty(statistic, keys, variance, along=())
        errors = replace(errors, std_error=np.where(statistic.estimate > 0, errors.std_error, np.nan))
        columns = {"n_events": pieces.events, "exposure": pieces.time_at_risk}
        keys = keyed(pieces.keys, strata, start=pieces.starts[at], stop=pieces.stops[at], **columns)
        return self._table(keys, statistic.estimate, errors, "positive")

    def _baseline_times(self) -> tuple[Ints, Floats]:
        pieces, last = self._pieces, self._extreme(np.maximum, self._response.stop)
        strata, at = crossed(len(last), pieces.stops)
        reached = (np.tile(pieces.starts, len(last)) < last[strata]) | (at == pieces.stops[0])
        return strata[reached], np.minimum(at, last[strata])[reached]

    def _expected_events(self) -> Floats:
        if self._joint is not None:
            return super()._expected_events()
        point = self._coefficients.maximum.point
        return point.risk * self._likelihood.exposure.by_row(point.rates)

    def _default_times(self, new: NewData | None) -> Floats:
        times, cuts = super()._default_times(new), self._pieces.cuts
        return np.union1d(times, cuts[cuts < times[-1]])

    @property
    def _curve_name(self) -> str:
        return "Piecewise"

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), "The rate in each piece is in baseline_rates()."]

    def _summary_facts(self) -> dict[str, str]:
        cuts = ", ".join(f"{cut:g}" for cut in self.cuts_[:12]) + ", ..." * (len(self.cuts_) > 12)
        return {
            "Pieces": f"{len(self.cuts_) + 1}, cut at {cuts}" if cuts else "1",
            **super()._summary_facts(),
        }
