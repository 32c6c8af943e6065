"""Cumulative incidence under competing risks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._estimator import Variance
from ipcsurv.models.curves._curves import Curves
from ipcsurv.models.curves._statistics import Incidence
from ipcsurv.report._summary import Summary
from ipcsurv.variance._contract import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class CumulativeIncidence(Curves):
    """The chance of having left by each of several causes: the weighted Aalen-Johansen estimate.

    ``hazard()`` and ``cumulative_hazard()`` are cause-specific, and ``survival()`` is for all causes
    together.

    Parameters
    ----------
    formula : str
        ``Surv(time, cause)`` or ``Surv(start, stop, cause)``, by ``1`` or by grouping variables.
        The cause is a factor, text or whole numbers.
    censored : optional
        The value of the cause that means no event. By default 0, or a factor's first level.
    conf_type, variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Attributes
    ----------
    causes_ : list
        The causes, in the order of the tables.
    n_, n_events_, df_, warnings_
        As in :class:`KaplanMeier`.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8], "exit": ["job", "none", "study", "job", "none"]}
    >>> fit = CumulativeIncidence("Surv(weeks, exit) ~ 1", censored="none").fit(spells)
    >>> fit.incidence(6)[["cause", "time", "estimate"]].round(3)
       cause  time  estimate
    0    job   6.0     0.467
    1  study   6.0     0.267
    """

    _title = "Cumulative incidence"

    def __init__(
        self,
        formula: str,
        *,
        censored: Any = None,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: float | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            formula, conf_type=conf_type, variance=variance, conf_level=conf_level, df=df, context=context
        )
        self.censored = censored

    def _frame_options(self) -> dict[str, Any]:
        return {"multistate": True, "censored": self.censored}

    def _fit(self, frame: ModelFrame) -> None:
        super()._fit(frame)
        self.causes_ = list(self._cause_labels)

    def incidence(
        self, times: Any = None, *, extend: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the chance of having left by each cause by each time. See :meth:`survival`."""
        return self._report(*self._statistic(Incidence, times, extend), self._fitted.conf_type, variance)

    def summary(self, times: Any = None, *, variance: Variance | None = None) -> Summary:
        """Return the incidence of each cause at ``times``, by default the quartiles of the event times."""
        if variance is not None:
            return self._under(variance).summary(times)
        self._check_fitted()
        table = self.incidence(self._typical_times() if times is None else times)
        status = self._response.status
        events = ", ".join(
            f"{cause}: {self._count(status == k):,}" for k, cause in enumerate(self.causes_, start=1)
        )
        facts = {"Events": events, "Interval scale": self._fitted.conf_type}
        return self._summary(table, facts, shown=table.rename(columns=self._headings("incidence")))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Any = None,
        conf_int: bool = True,
        risk_table: bool | str = False,
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the incidence of every cause, or of one, and return the axes. See :meth:`KaplanMeier.plot`."""
        self._check_fitted()
        if cause is not None:
            check_option("cause", cause, self.causes_)
        chosen = self.causes_ if cause is None else [cause]
        lines = self._lines(self._plotted(Incidence, conf_int, variance), 0.0, label, chosen)
        ylabel = "Cumulative incidence" + (f" of {chosen[0]}" if len(chosen) == 1 else "")
        return self._draw(lines, ax, ylabel, conf_int, risk_table, label)

    def _headline(self) -> tuple[Statistic, pd.Index]:
        return self._headline_of(Incidence)
