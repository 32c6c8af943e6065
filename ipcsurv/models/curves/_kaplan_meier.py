"""The Kaplan-Meier estimator."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points, check_shares, few
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.models.base._estimator import RESULT_COLUMNS, Variance
from ipcsurv.models.base._long_tables import crossed, keyed
from ipcsurv.models.curves._curves import Curves
from ipcsurv.models.curves._logrank import logrank_test
from ipcsurv.models.curves._statistics import Differences, RestrictedMean, Survival
from ipcsurv.numerics._product_limit import crossing_time
from ipcsurv.report._summary import Summary
from ipcsurv.report._test_result import TestResult
from ipcsurv.variance._contract import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class KaplanMeier(Curves):
    """The weighted product-limit estimate of survival, by group, like R's ``survfit`` and ``svykm``.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by ``1`` or by grouping variables.
    conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
        The scale of the intervals for survival.
    variance : str or engine
        The variance engine. ``"auto"`` follows the design and the dropout model.
    conf_level : float
        The level of all intervals.
    df : float, optional
        The degrees of freedom for t and F. By default the design's, or infinite without a design.
    context : dict, optional
        Functions and constants for the formula.

    Attributes
    ----------
    n_, n_events_ : int
        The rows and the events used.
    df_ : float
        The degrees of freedom used.
    warnings_ : list of str
        What the fit warned of.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 3, 5, 8, 9], "ended": [1, 1, 0, 1, 1, 0]}
    >>> KaplanMeier("Surv(weeks, ended) ~ 1").fit(spells).survival([3, 6]).round(3)
       time  estimate  std_error  conf_low  conf_high
    0   3.0     0.667      0.192     0.195      0.904
    1   6.0     0.444      0.222     0.066      0.785
    """

    _title = "Kaplan-Meier estimate"

    def quantile(self, q: Any = (0.25, 0.5, 0.75), *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the times by which the shares ``q`` of durations have ended.

        The interval inverts the survival curve's band, and ``std_error`` is its width over twice the critical
        value (Woodruff 1952). A value is missing where the curve or the band never falls that far.
        """
        shares = check_shares(q)
        curve = (
            self.survival(variance=variance)[["time", "estimate", "conf_low", "conf_high"]].to_numpy().copy()
        )
        # As in R, a curve that has reached zero has no band.
        curve[curve[:, 1] == 0, 2:] = np.nan
        risk = self._curves.estimate.risk
        parts = np.split(curve, np.cumsum(np.maximum(np.diff(risk.bounds) - 1, 1))[:-1])
        estimate, low, high = np.array(
            [
                [crossing_time(part[:, 0], part[:, j], 1 - share, last) for j in (1, 2, 3)]
                for part, last in zip(parts, risk.last_time, strict=True)
                for share in shares
            ]
        ).T
        groups, at = crossed(self._groups.n, shares)
        results = (estimate, (high - low) / (2 * self._critical()), low, high)
        return keyed(self._groups.keys, groups, quantile=at).assign(
            **dict(zip(RESULT_COLUMNS, results, strict=True))
        )

    def median(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each group's median duration. See :meth:`quantile`."""
        return self.quantile(0.5, variance=variance)

    def rmst(self, tau: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the restricted mean: the area under each curve from zero to each time ``tau``."""
        return self._report(*self._restricted_means(tau), "linear", variance)

    def rmst_difference(self, tau: Any, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each later group's restricted mean less the first group's.

        Groups that share PSUs or dropout models are not independent, and the errors allow for that.
        """
        means, keys = self._restricted_means(tau)
        if self._groups.n < 2:
            raise InputError(
                "There is one curve, so nothing to compare. Put a grouping variable in the formula."
            )
        n = len(keys) // self._groups.n
        differences = Differences(means, np.arange(n, len(keys)), np.arange(n, len(keys)) % n)
        return self._report(differences, keys.iloc[n:].reset_index(drop=True), "linear", variance)

    def _restricted_means(self, tau: Any) -> tuple[Statistic, pd.DataFrame]:
        self._check_fitted()
        limits = np.array([check_number("tau", float(value)) for value in check_points("tau", tau)])
        estimate, (groups, at) = self._curves.estimate, crossed(self._groups.n, limits)
        slots = estimate.risk.locate(groups, at)
        if (beyond := ~estimate.risk.followed(groups, at) & (estimate.survival[slots] > 0)).any():
            short = [self._groups.labels[g] for g in np.unique(groups[beyond])]
            warn(
                f"tau lies past the end of follow-up in {few(short)}, "
                f"so the last value of the curve is carried on. Choose a tau of at most "
                f"{estimate.risk.last_time[groups[beyond]].min():.13g}."
            )
        return RestrictedMean(self._curves, slots, at), keyed(self._groups.keys, groups, time=at)

    def logrank(self, rho: float = 0, *, variance: Variance | None = None) -> TestResult:
        """Test that the groups share one survival curve, within any ``strata()``.

        Parameters
        ----------
        rho : float
            Each time has the weight S(t-) ** rho of Harrington and Fleming (1982). 0 gives the log-rank test,
            and 1 Peto and Peto's, which stresses early differences.
        variance : str or engine, optional
            An engine other than the fit's. ``"model"`` gives R's ``survdiff``.
        """
        engine = self._resolve(variance)
        rho = check_number("rho", rho, -np.inf)
        return logrank_test(self._response, self._groups, self._strata, self._sample, rho, engine, self.df_)

    def summary(self, times: Any = None, *, variance: Variance | None = None) -> Summary:
        """Return each group's size and median, or with ``times`` the curve and the numbers at risk."""
        if variance is not None:
            return self._under(variance).summary(times)
        self._check_fitted()
        facts = {"Interval scale": self._fitted.conf_type}
        if times is None:
            table = self._group_sizes().join(self.median()[list(RESULT_COLUMNS)])
            shown = table.drop(columns="std_error").rename(columns=self._headings("median"))
        else:
            table = self.risk_table(times).join(self.survival(times)[list(RESULT_COLUMNS)])
            shown = table.rename(columns=self._headings("survival"))
        return self._summary(table, facts, shown=shown)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        conf_int: bool = True,
        risk_table: bool | str = False,
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves with their pointwise bands, and return the axes.

        ``risk_table=True`` writes the numbers at risk beneath, and ``"weighted"`` their weighted totals.
        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        lines = self._lines(self._plotted(Survival, conf_int, variance), 1.0, label)
        return self._draw(lines, ax, "Survival", conf_int, risk_table, label)

    def _headline(self) -> tuple[Statistic, pd.Index]:
        return self._headline_of(Survival)
