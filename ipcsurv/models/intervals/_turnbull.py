"""The nonparametric survival curve from interval-censored times."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, check_shares, few
from ipcsurv._help import shared_help
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import ConvergenceWarning, FormulaError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance, as_index, check_table_size, keyed
from ipcsurv.models.curves import Comparison
from ipcsurv.models.duration import DurationEstimator
from ipcsurv.models.intervals._npmle import TOLERANCE
from ipcsurv.models.intervals._plots import GappedCurve, plot_gapped_curves
from ipcsurv.models.intervals._turnbull_curves import Band, GroupCurves, SurvivalAtBorders, fit_curve
from ipcsurv.models.intervals._turnbull_logrank import interval_logrank
from ipcsurv.numerics import CONF_TYPES, limits, rows_by, sum_by
from ipcsurv.report import Summary, labelled
from ipcsurv.variance import Replicate, Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MANY_GROUPS = 50
_QUARTILES = (0.25, 0.5, 0.75)


@shared_help
class Turnbull(DurationEstimator):
    """Turnbull's weighted nonparametric maximum likelihood estimate of survival, by group.

    The estimate puts its mass on a few innermost intervals, and says nothing of where the mass lies within
    each. Reports give the range that the data leave open in ``at_least`` and ``at_most``.

    Standard errors come from replicates, which are fitted when a report first needs them; ``variance=False``
    skips them. They are sound when many times are exact or when inspections fall on a few dates. When
    inspection times vary continuously, the estimate converges more slowly than root-n, the bootstrap is not
    consistent, and its intervals are only a guide.

    Parameters
    ----------
    formula : str
        ``"Interval(left, right) ~ group"``. The event lies in (left, right]. Equal ends are an exact time,
        and a missing or infinite end is open. ``Surv(time, event)`` gives the Kaplan-Meier curve.
    conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
        The scale of the intervals.
    variance : str or engine
        A replicate engine. The default is the design's replicate weights, or else 500 bootstrap replicates.
    conf_level, df, context

    Attributes
    ----------
    intervals_ : DataFrame
        Each group's innermost intervals (``left``, ``right``], with their ``mass``, the ``survival`` after
        them, and the Kuhn-Tucker ``gradient``, which is one where there is mass and at most one elsewhere.
    loglik_ : float
        The log-likelihood, over all groups. Sampling weights are scaled to average one.
    kuhn_tucker_ : float
        The largest breach of those conditions.
    converged_ : bool
        Whether it is below 1e-9, which shows that the estimate is the maximum.
    n_, n_events_ : int
        The numbers of rows used, and of those that are not right-censored.

    Examples
    --------
    >>> data = pd.DataFrame({"left": [0, 1, 4, 5], "right": [2, 3, 6, None]})
    >>> Turnbull("Interval(left, right) ~ 1").fit(data).intervals_[["left", "right", "mass"]]
       left  right  mass
    0   1.0    2.0   0.5
    1   5.0    6.0   0.5
    """

    _title = "Turnbull's estimate of survival"
    _smooth = False

    def __init__(
        self,
        formula: str,
        *,
        conf_type: str = "log-log",
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.conf_type = conf_type

    def _check_options(self) -> None:
        super()._check_options()
        check_option("conf_type", self.conf_type, CONF_TYPES)

    def _fit(self, frame: ModelFrame) -> None:
        response = self._one_response(frame, ("right", "interval"))
        if response.start is not None:
            raise FormulaError(f"Turnbull cannot allow for the late entry in {response.label}. Use AFT.")
        if frame.offset is not None:
            raise FormulaError("Turnbull has no linear predictor, so it takes no offset(). Remove it.")
        self._count_events(response.status > 0, response, required=False)
        groups, sample = frame.groups(), self._sample
        if groups.n > max(_MANY_GROUPS, len(frame.rows) / 10):
            warn(
                f"The formula gives {groups.n:,} curves, one for each value of {few(groups.parts)}. "
                "Group a continuous variable with cut(), or use AFT."
            )
        cases = sample._cases
        sizes, events = (
            sum_by(groups.codes, n, groups.n).astype(int) for n in (cases, cases * response.status)
        )
        members = rows_by(groups.codes, groups.n) if groups.n > 1 else [np.arange(len(cases))]
        curves = [fit_curve(response.left, response.right, sample.weights, rows) for rows in members]
        self._groups = GroupCurves(groups.keys, groups.labels, curves, sizes, events)
        self._rows = response, groups, frame.strata
        self.intervals_ = self._groups.stack(
            [
                {"left": c.left, "right": c.right, "mass": c.found.masses}
                | {"survival": c.levels[1:], "gradient": c.found.gradient}
                for c in self._groups.curves
            ]
        )
        self.loglik_ = sum(curve.found.loglik for curve in self._groups.curves)
        self._check_maximum()

    def _check_maximum(self) -> None:
        self.kuhn_tucker_ = max(curve.found.violation for curve in self._groups.curves)
        stuck = [
            label
            for label, c in zip(self._groups.labels, self._groups.curves, strict=True)
            if not c.found.converged
        ]
        self.converged_ = not stuck
        if stuck:
            where = f" for {few(stuck)}" * (len(self._groups.curves) > 1)
            warn(
                f"The fit did not converge{where}: the Kuhn-Tucker "
                f"conditions fail by {self.kuhn_tucker_:.1e}, where {TOLERANCE:.0e} is asked, so this may "
                "not be the maximum. Look for extreme weights.",
                ConvergenceWarning,
            )

    def survival(
        self,
        times: Any = None,
        left: bool = False,
        *,
        extend: bool = False,
        contrast: str | None = None,
        reference: Any = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T > t) for each group.

        Parameters
        ----------
        times : float or list, optional
            By default, the right end of each innermost interval that has mass.
        left : bool
            Give P(T >= t), which differs at exact event times.
        extend : bool
            Carry the last value on through a last innermost interval that has no end.
        contrast, reference : optional
            Differences or ratios between the curves, as in :meth:`KaplanMeier.survival`. They are missing
            where either curve is undefined.
        band : {"pointwise", "simultaneous"}
            Whether the limits hold at each time, or along the whole of each curve.
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` fits no replicates, and gives the estimates alone.

        Returns
        -------
        DataFrame
            A long table keyed by the groups and ``time``. Strictly inside an innermost interval with mass,
            ``estimate`` and ``std_error`` are missing: the curve lies anywhere from ``at_least`` to
            ``at_most``, and the confidence limits enclose that range.
        """
        self._check_fitted()
        if times is None:
            points = [c.right[(c.found.masses > 0) & np.isfinite(c.right)] for c in self._groups.curves]
        else:
            points = [check_points("times", times)] * len(self._groups.curves)
        if comparison := Comparison.of(*self._rows[1:], contrast, reference):
            at = np.unique(np.concatenate(points)) if times is None else points[0]
            check_table_size(len(at) * len(points))
            upper, lower = np.stack([curve.bounds(at, left, extend) for curve in self._groups.curves], axis=1)
            levels = SurvivalAtBorders(self._groups.curves, list(upper))
            levels.estimate[(upper != lower).ravel()] = np.nan
            return comparison.table(self._state, levels, {"time": at}, variance, band)
        check_table_size(sum(map(len, points)))
        pairs = zip(self._bands(variance, band), points, strict=True)
        table = self._groups.stack([{"time": at} | own.survival(at, left, extend) for own, at in pairs])
        return self._state.recorded(table, self._fitted.conf_type, pointwise=band == "pointwise")

    def quantile(self, q: Any = _QUARTILES, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the times by which the shares ``q`` of durations have ended.

        A quantile lies anywhere from ``at_least`` to ``at_most``. ``estimate`` is the middle of its innermost
        interval, and is missing if that has no end. The confidence limits invert the curve's band, and
        ``std_error`` is their distance over twice the critical value. The options are as in :meth:`survival`.
        """
        self._check_fitted()
        shares = check_shares(q)
        check_table_size(len(shares) * len(self._groups.curves))
        bands = self._bands(variance)
        table = self._groups.stack([{"quantile": shares} | band.quantiles(shares) for band in bands])
        return self._state.recorded(table, "inverted")

    def median(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each group's median, as :meth:`quantile` does."""
        return self.quantile(0.5, variance=variance)

    def logrank(
        self,
        rho: float = 0,
        *,
        scores: str = "sun",
        pairwise: bool = False,
        adjust: str = "holm",
        variance: Variance | None = None,
    ) -> Any:
        """Test that the groups share one survival curve, within any ``strata()``.

        The groups may be inspected at different times. The variance allows for that, for the design and for
        dropout weights.

        Parameters
        ----------
        rho : float
            Each time has the weight S(t) ** rho. 1 gives Wilcoxon's scores, which stress early differences.
        scores : {"sun", "finkelstein"}
            Sun's are the usual log-rank scores when times are exact or right-censored. Finkelstein's test
            proportional hazards in continuous time. They differ little unless the inspections are few.
        pairwise, adjust
            As in :meth:`KaplanMeier.logrank`.
        variance : str or engine, optional
            Any engine, since the test has influence values although the curves do not. If the fit's is
            ``"auto"``, the test chooses as :class:`KaplanMeier` would.

        Returns
        -------
        TestResult or DataFrame
            The test, or a table with a row for each pair.
        """
        self._check_fitted()
        options: dict[str, Any] = {"scores": scores, "rho": rho, "adjust": str(adjust) if pairwise else None}
        return interval_logrank(*self._rows, self._state, variance=variance, **options)

    def summary(self, times: Any = None, *, variance: Literal[False] | None = None) -> Summary:
        """Return each group's size and median, or with ``times`` the curve, and the Kuhn-Tucker check.

        With ``variance=False``, no replicates are fitted, and standard errors and limits are left out.
        """
        if variance is not None:
            return self._under(variance).summary(times)
        bare = self._resolve(None)._is_blank
        if times is None:
            name, table = "median", self._medians(None)
            gaps = (
                "The curve is undefined inside the innermost intervals with mass, which 'intervals' counts. "
                "The median lies anywhere from at_least to at_most, and the middle is shown."
            )
        else:
            name, table = "survival", self.survival(times)
            gaps = "Inside an innermost interval with mass, the curve lies anywhere from at_least to at_most."
        hidden = self._state.columns[1:] if bare else ["std_error"] * (times is None)
        shown = table.drop(columns=list(hidden)).rename(columns=self._headings(name))
        notes = [
            self._describe_loglik(self.loglik_),
            f"Kuhn-Tucker conditions: hold to {TOLERANCE:.0e}, so this is the maximum"
            if self.converged_
            else f"Kuhn-Tucker conditions: fail by {self.kuhn_tucker_:.1e}",
            gaps,
        ]
        if not bare:
            notes.append(
                "Replicate limits are only a guide when inspection times vary and few times are exact."
            )
        return self._summary(table, {"Interval scale": self._fitted.conf_type}, shown=shown, notes=notes)

    def _medians(self, variance: Variance | None) -> pd.DataFrame:
        medians = self.median(variance=variance)[[*self._state.columns, "at_least", "at_most"]]
        table = keyed(
            self._groups.keys,
            np.arange(len(self._groups.curves)),
            n=self._groups.cases,
            events=self._groups.events,
            intervals=[np.count_nonzero(curve.found.masses) for curve in self._groups.curves],
            **medians,
        )
        return self._state.recorded(table, "inverted")

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves, with a hatched box wherever one is undefined, and return the axes.

        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        curves = [
            GappedCurve(
                ": ".join(map(str, filter(None, [label, group * bool(self._groups.keys.shape[1])]))),
                own.curve.left,
                own.curve.right,
                own.curve.levels,
                None if np.isnan(own.std_error).all() else (own.low, own.high),
            )
            for own, group in zip(
                self._bands(variance if conf_int else False, band), self._groups.labels, strict=True
            )
        ]
        return plot_gapped_curves(curves, ax)

    def _bands(self, variance: Variance | None, band: str = "pointwise") -> list[Band]:
        engine, groups = self._resolve(variance), self._groups
        statistic = SurvivalAtBorders(groups.curves)
        key = engine._key() if isinstance(engine, Replicate) else None
        if (std_error := groups.errors.get(key)) is None:
            # One pass over the replicates serves every report, so the summary must remember its warnings.
            raised: list[str] = []
            with keeping_warnings(raised):
                std_error = self._std_errors(statistic, engine)
            self.warnings_ += [
                text for text in raised if engine is self._engine and text not in self.warnings_
            ]
            if key is not None:
                groups.errors[key] = std_error
        keys = groups.stack([{"time": np.append(0.0, curve.right)} for curve in groups.curves])
        errors = self._state.uncertainty(statistic, keys, engine, band=band, std_error=std_error)
        low, high = limits(statistic.estimate, errors.critical * std_error, self._fitted.conf_type)
        # A power of one is one, even if the exponent is missing.
        columns = np.where(np.isnan(std_error), np.nan, [std_error, low, high])
        # Replicates say nothing of how far above zero the truth may be where the estimate is zero.
        columns[::2, statistic.estimate == 0] = np.nan
        starts = np.cumsum([0] + [len(curve.levels) for curve in groups.curves[:-1]])
        critical, df = np.maximum.reduceat(errors.critical, starts), np.minimum.reduceat(errors.df, starts)
        return [
            Band(curve, part[0], part[1], part[2], critical[i], df[i] if self._state.effective else None)
            for i, (curve, part) in enumerate(
                zip(groups.curves, np.split(columns, starts[1:], axis=1), strict=True)
            )
        ]

    def _headline(self) -> tuple[Statistic, pd.Index]:
        """The survival just after each quartile, stopping short of the last mass, after which it is zero."""
        borders, times = [], []
        for curve in self._groups.curves:
            reached = curve.crossing(curve.levels, np.array(_QUARTILES))[0]
            reached = np.unique(np.minimum(reached, np.flatnonzero(curve.found.masses)[-2:][0]))
            borders.append(reached + 1)
            times.append({"time": curve.right[reached]})
        return SurvivalAtBorders(self._groups.curves, borders), as_index(self._groups.stack(times))
