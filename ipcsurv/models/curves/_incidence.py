"""Cumulative incidence under competing risks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option
from ipcsurv._help import shared_help
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance
from ipcsurv.models.curves._contrasts import Comparison
from ipcsurv.models.curves._curves import Curves
from ipcsurv.models.curves._estimate import Recipe
from ipcsurv.models.curves._figure import mark_censorings, p_note, write_note
from ipcsurv.models.curves._gray import gray_test
from ipcsurv.models.curves._statistics import CumulativeHazard, Incidence, Survival
from ipcsurv.numerics import RiskSets
from ipcsurv.report import Summary, figure_labels, labelled
from ipcsurv.tables import find_level
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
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

    Attributes
    ----------
    causes_ : list
        The causes, in the order of the tables.
    n_, n_events_, df_, warnings_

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
    _main = Incidence

    def __init__(
        self,
        formula: str,
        *,
        censored: Any = None,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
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
        self.causes_ = list(self._curve_set.causes)

    def _recipe(self, risk: RiskSets, frame: ModelFrame) -> tuple[Recipe, list[Any]]:
        (response,) = frame.responses
        # With no events there may be no causes to name, and the tables keep their columns.
        causes = list(response.causes) or ["any"]
        return Recipe(risk, response.status[risk.event_rows] - 1, len(causes)), causes

    def incidence(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        contrast: str | None = None,
        reference: Any = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of having left by each cause by each time. See :meth:`survival`."""
        curves = self._curves
        if comparison := Comparison.of(curves.groups, curves.strata, contrast, reference):
            return self._contrasts(comparison, Incidence, times, (extend,), band, variance)
        return self._report(curves.statistic(Incidence, times, extend), None, variance, band, trend=1)

    def _pseudo_statistic(self, type: str | None, times: Any) -> tuple[Statistic, pd.DataFrame]:
        kinds = {"incidence": Incidence, "survival": Survival, "cumulative_hazard": CumulativeHazard}
        check_option("type", type or "incidence", kinds)
        return self._curves.statistic(kinds[type or "incidence"], times)

    def gray_test(self, cause: Any = None, rho: float = 0, *, variance: Variance | None = None) -> Any:
        """Test that the groups share the cumulative incidence of a cause, within any ``strata()``.

        Parameters
        ----------
        cause : optional
            The cause to test. By default, each in turn.
        rho : float
            Each time has the weight (1 - F(t-)) ** rho of Gray (1988), where F is the pooled incidence.
        variance : str or engine, optional
            An engine other than the fit's. ``"model"`` gives Gray's variance, as R's ``cuminc`` does.

        Returns
        -------
        TestResult or DataFrame
            The test of one cause, or a table with a row for each.
        """
        curves, rho = self._curves, check_number("rho", rho, -np.inf)
        if cause is not None:
            check_option("cause", cause := find_level(cause, curves.causes), curves.causes)
            return gray_test(curves, self._state, cause, rho, variance)
        tests = [gray_test(curves, self._state, each, rho, variance) for each in curves.causes]
        names = ["statistic", "df", *["df_denominator"] * any(t.df_denominator for t in tests), "p_value"]
        columns = {name: [getattr(test, name) for test in tests] for name in names}
        return pd.DataFrame(columns, pd.Index(curves.causes, name="cause"))

    def summary(self, times: Any = None, *, variance: Variance | None = None) -> Summary:
        """Return the incidence of each cause at ``times``, by default the quartiles of the event times."""
        if variance is not None:
            return self._under(variance).summary(times)
        table = self.incidence(self._typical_times() if times is None else times)
        status = self._curves.response.status
        events = ", ".join(
            f"{cause}: {self._count(status == k):,}" for k, cause in enumerate(self.causes_, start=1)
        )
        facts = {"Events": events, "Interval scale": self._fitted.conf_type}
        return self._summary(
            table,
            facts,
            lambda: self._headline(times),
            shown=table.rename(columns=self._headings("incidence")),
        )

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Any = None,
        conf_int: bool = True,
        band: str = "pointwise",
        risk_table: Any = False,
        censor_marks: bool = False,
        p_value: bool = False,
        label: str | None = None,
        labels: Any = None,
        colors: Any = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the incidence of every cause, or of one, and return the axes.

        The options are those of :meth:`KaplanMeier.plot`, but ``p_value`` writes :meth:`gray_test`. With
        several causes the colours are theirs, and a dict of ``labels`` may rename both causes and groups.
        """
        if cause is not None:
            check_option("cause", cause := find_level(cause, self._curves.causes), self._curves.causes)
        shown, counts = self._curves.causes if cause is None else [cause], self._counts()
        lines = self._lines(shown=shown, label=label, labels=labels, colors=colors)
        tables = counts.beneath(risk_table)
        names = [f"Gray's test, {each}:" if len(shown) > 1 else "Gray's test" for each in shown]
        tests = [self.gray_test(each, variance=variance) for each in shown] if p_value else []
        curves = lines.cut(self.incidence(band=band, variance=variance if conf_int else False), 0.0)
        ylabel = "Cumulative incidence" + (
            f" of {figure_labels().series(shown[0]) or shown[0]}" if len(shown) == 1 else ""
        )
        ax = lines.draw(curves, ax, tables, ylabel=ylabel, bands=conf_int)
        if censor_marks:
            mark_censorings(ax, curves, counts, self._curves.groups.n)
        if tests:
            write_note(ax, "\n".join(map(p_note, names, tests)))
        return ax
