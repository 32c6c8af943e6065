"""A smooth joint density for two interval-censored times, and the test for a close precursor."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_option, check_points
from ipcsurv._help import shared_help
from ipcsurv.exceptions import InputError
from ipcsurv.inference import DegreesOfFreedom, Variance, as_index, check_table_size
from ipcsurv.models.intervals._density import QUARTILES, Block, Density
from ipcsurv.models.intervals._grid_readings import GridDensity
from ipcsurv.models.intervals._plots import Surface, plot_contours
from ipcsurv.models.intervals._precursor import (
    PrecursorTest,
    judge,
    precursor_block,
    read_between,
    read_kappa,
)
from ipcsurv.numerics import standard_errors
from ipcsurv.report import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TABLE_POINTS, _PLOT_POINTS = 51, 241


@shared_help
class BivariateDensity(Density):
    """A joint kernel density for two interval-censored times, by local EM with survey weights.

    Each person's two intervals make a rectangle, which is treated as :class:`IntervalDensity` treats an
    interval. :meth:`precursor_test` asks whether the first event tends to be followed closely by the second.

    Parameters
    ----------
    formula : str
        Such as ``"Interval(l1, r1) + Interval(l2, r2) ~ 1"``. Either time may be exact, in an interval or
        open, and may be written with ``Surv()``. Variables on the right make groups.
    bandwidth : {"normal", "cv", "bootstrap"}, float or (float, float)
        The kernel's standard deviations: by the normal rule, by likelihood cross-validation, by the penalised
        bootstrap, or as given. The two searches keep the normal rule's ratio between the times.
    degree : {0, 1}
        Locally constant, or locally log-linear.
    support : (float, float) or a pair of them, optional
        Where both times, or each, can lie; by default ``(0, inf)``. If people were chosen for having both
        events in a window, give the window. Open intervals are as in :class:`IntervalDensity`.
    discontinuity : {None, "diagonal"}
        With ``"diagonal"``, the density may jump where the two times are equal, and each side is smoothed
        on its own. For :meth:`precursor_test`, use it with ``degree=1``: with 0, a slope into the diagonal
        looks like a jump.
    grid_size : int or (int, int), optional
        The number of cells on each axis, at most 250,000 in all. By default there are 4 to a bandwidth.
    variance : str or engine
        A replicate engine. ``"auto"`` takes the design's replicate weights, else 500 bootstrap replicates.
    conf_level, df, context

    Attributes
    ----------
    bandwidth_ : (float, float)
        The bandwidths used. With groups, this and the next two are tables of groups by events.
    horizon_ : (float, float)
        The times past which the density is unknown, or infinity.
    tail_mass_ : (float, float)
        The probability that each time lies beyond its horizon.
    converged_ : bool
        Whether local EM converged in every group.
    n_, n_events_ : int
        The cases used, and their events of either kind.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> design = ip.ReplicateDesign(ip.datasets.job_loss_divorce(), weights="weight", replicates="^bsw")
    >>> formula = "Interval(job_left, job_right) + Interval(divorce_left, divorce_right) ~ 1"
    >>> test = ip.BivariateDensity(formula, support=(0, 6)).fit(design=design).precursor_test(0.5)
    >>> round(test.estimate, 3), round(test.std_error, 3)
    (0.024, 0.014)
    """

    _title = "Joint density of two interval-censored times"
    _n_times = 2
    _example = "Interval(l1, r1) + Interval(l2, r2)"

    def __init__(
        self,
        formula: str,
        *,
        bandwidth: str | float | tuple[float, float] = "normal",
        degree: int = 0,
        support: Any = None,
        discontinuity: str | None = None,
        grid_size: int | tuple[int, int] | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.bandwidth = bandwidth
        self.degree = degree
        self.support = support
        self.discontinuity = discontinuity
        self.grid_size = grid_size

    def _has_jump(self) -> bool:
        check_option("discontinuity", self.discontinuity, (None, "diagonal"))
        return self.discontinuity is not None

    def density(
        self,
        x1: Any = None,
        x2: Any = None,
        *,
        paired: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the joint density at every combination of ``x1`` and ``x2``.

        Parameters
        ----------
        x1, x2 : float or list, optional
            Times of the first event and of the second. By default, 51 that span the grid.
        paired : bool
            Take ``x1`` and ``x2`` as the coordinates of points, one for one.
        band : {"pointwise", "simultaneous"}
            Whether the limits hold at each point, or at all of a group's together.
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` gives the estimates alone, and fits no replicates.

        Returns
        -------
        DataFrame
            A long table keyed by the groups, ``x1`` and ``x2``, with ``x2`` varying fastest. On a diagonal
            with a jump, the density is the limit from the side where the second event is the later.
        """
        self._check_fitted()
        given = [None if x is None else check_points(name, x) for name, x in (("x1", x1), ("x2", x2))]
        sizes = [_TABLE_POINTS if x is None else len(x) for x in given]
        if paired and (x1 is None or x2 is None or sizes[0] != sizes[1]):
            raise InputError("With paired=True, give x1 and x2, with the same number of times in each.")
        check_table_size(len(self._groups.fits) * sizes[0] * (1 if paired else sizes[1]))
        blocks: list[Block] = []
        for group, fit in enumerate(self._groups.fits):
            first, second = (
                np.linspace(axis.low, axis.high, _TABLE_POINTS) if x is None else x
                for axis, x in zip(fit.em.axes, given, strict=True)
            )
            if not paired:
                first, second = np.repeat(first, sizes[1]), np.tile(second, sizes[0])
            read = partial(GridDensity.joint, first=first, second=second)
            blocks.append((group, {"x1": first, "x2": second}, read))
        return self._report(blocks, variance, band=band)

    def marginal_density(
        self,
        x: Any = None,
        *,
        event: int | None = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the marginal density of ``event`` 1 or 2, or of both, keyed by ``event`` and ``x``."""
        return self._curve("density", x, event, variance, band)

    def survival(
        self,
        times: Any = None,
        *,
        event: int | None = None,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the marginal P(T > t) of ``event`` 1 or 2, or of both, keyed by ``event`` and ``time``.

        Past the horizon it is missing, unless ``extend`` carries the last value on.
        """
        return self._curve("survival", times, event, variance, band, extend)

    def conditional_survival(
        self,
        first_at: Any,
        times: Any = None,
        *,
        waiting: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T2 > t) for people whose first event comes at a given time.

        Parameters
        ----------
        first_at : float or list
            Times of the first event, each of which gets a curve.
        times : float or list, optional
            Times of the second event, from the common origin. By default, 51 that span the grid.
        waiting : bool
            Take only those who had not had the second event by ``first_at``, as :meth:`precursor_test` does.
        band, variance
            As in :meth:`density`.

        Returns
        -------
        DataFrame
            A long table keyed by the groups, ``first_at`` and ``time``. An estimate is missing past a
            horizon, and where the first time has no density.
        """
        self._check_fitted()
        starts = check_points("first_at", first_at)
        given = None if times is None else check_points("times", times)
        check_table_size(
            len(self._groups.fits) * len(starts) * (_TABLE_POINTS if given is None else len(given))
        )
        blocks: list[Block] = []
        for group, fit in enumerate(self._groups.fits):
            axis = fit.em.axes[1]
            at = np.linspace(axis.low, axis.high, _TABLE_POINTS) if given is None else given
            read = partial(GridDensity.conditional, times=at, waiting=waiting)
            blocks += [(group, {"first_at": s, "time": at}, partial(read, first=s)) for s in starts]
        return self._report(blocks, variance, "log-log", band)

    def quantile(
        self, q: Any = QUARTILES, *, event: int | None = None, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the marginal quantiles of ``event`` 1 or 2, or of both. One past the horizon is missing."""
        return self._quantiles(q, event, variance)

    def median(self, *, event: int | None = None, variance: Variance | None = None) -> pd.DataFrame:
        """Return the marginal medians, as :meth:`quantile` does."""
        return self.quantile(0.5, event=event, variance=variance)

    def precursor_test(
        self,
        kappa: Any,
        *,
        between: tuple[float, float] | None = None,
        variance: Variance | None = None,
    ) -> PrecursorTest:
        """Test independence against the first event being a close precursor of the second.

        Take people whose first event comes at t and who have not had the second by then. Q compares their
        chance of the second event within ``kappa`` with that of everyone who has not had it by t, and
        averages the difference over the first time. It is positive for a precursor. To test the other order,
        swap the times in the formula.

        Parameters
        ----------
        kappa : float, list or callable
            How long the effect lasts: one length, several, or a function of the time of the first event.
        between : (float, float), optional
            Count only first events between these times. With a long tail, leave out the times at which
            hardly anyone is still waiting for the second event: they add noise and no evidence.
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` gives Q alone, and fits no replicates.

        Returns
        -------
        TestResult
            The test is two-sided. Q is its ``estimate``, and ``table`` has a row for each group and kappa.
            With several rows, ``estimate`` and ``std_error`` are Series, ``statistic`` is the most extreme of
            the rows', and ``p_value`` allows for having looked at them all.
            Its ``plot()`` draws Q against kappa.
        """
        engine = self._resolve(variance)
        lengths, domain = read_kappa(kappa, len(self._groups.fits)), read_between(between)
        statistic, keys = self._readings(
            [(group, *precursor_block(fit, lengths, domain)) for group, fit in enumerate(self._groups.fits)]
        )
        covariance = engine.covariance(statistic, self._sample)
        errors = self._state.uncertainty(statistic, keys, engine, std_error=standard_errors(covariance))
        return judge(
            self._table(keys, statistic.estimate, errors, "linear"),
            covariance,
            index=as_index(keys),
            df=errors.df,
            single=np.ndim(kappa) == 0 and not self._groups.keys.shape[1],
            name="Close-precursor test: is {} followed closely by {}?".format(*self._groups.times),
            engine=engine.name,
            _groups=tuple(self._groups.labels if self._groups.keys.shape[1] else [""]),
            _level=self._fitted.conf_level,
            _biased=self._settings.diagonal and self._settings.degree == 0,
        )

    @labelled
    def plot(
        self, ax: Any = None, *, group: str | None = None, levels: int = 8, label: str | None = None
    ) -> "Axes":
        """Plot the contours of the density beside those that independence would give.

        Parameters
        ----------
        ax : Axes or a pair of Axes, optional
            By default, a new figure has a panel for each. One Axes gets both, with independence dashed.
        group : str, optional
            With groups, which to draw, as in ``"sex=F"``.
        levels : int
            About how many contours to draw.
        label : str, optional
            A name for this fit, which is added to the titles.

        Returns
        -------
        Axes
            The density's own.
        """
        self._check_fitted()
        check_count("levels", levels, low=2, high=100)
        if group is not None or len(self._groups.fits) > 1:
            check_option("group", group, self._groups.labels)
        density = self._groups.fits[0 if group is None else self._groups.labels.index(group)].density
        first, second = (np.linspace(axis.low, axis.high, _PLOT_POINTS) for axis in density.axes)
        joint = density.joint(np.tile(first, _PLOT_POINTS), np.repeat(second, _PLOT_POINTS))
        independent = density.marginal(1, second) * density.marginal(0, first).T
        surface = Surface(first, second, joint.reshape(independent.shape), independent)
        name = ", ".join(filter(None, (label, group))) or None
        return plot_contours(surface, ax, labels=self._groups.times, levels=levels, group=name)

    @labelled
    def plot_marginals(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "density",
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot each time's ``"density"`` or ``"survival"`` with bands, and return the axes.

        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        return self._plot_margins(ax, kind, conf_int, band, label, variance)
