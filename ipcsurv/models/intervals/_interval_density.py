"""A smooth density for one interval-censored time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ipcsurv._help import shared_help
from ipcsurv.inference import DegreesOfFreedom, Variance
from ipcsurv.models.intervals._density import QUARTILES, Density
from ipcsurv.report import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared_help
class IntervalDensity(Density):
    """A kernel density for an interval-censored time, by local EM with survey weights.

    Each row's weight is spread over its interval in proportion to the density, the result is smoothed with a
    Gaussian kernel, and the two steps repeat until nothing changes. Standard errors come from replicates,
    which are fitted only when a report asks for them.

    Parameters
    ----------
    formula : str
        Such as ``"Interval(left, right) ~ 1"``. Intervals are (left, right], equal ends are an exact time,
        and a missing end is open. ``Surv(time, event)`` works too. Variables on the right make groups.
    bandwidth : {"normal", "cv", "bootstrap"} or float
        The kernel's standard deviation: by the normal rule, by likelihood cross-validation, by the penalised
        bootstrap, or as given.
    degree : {0, 1}
        Locally constant, or locally log-linear. Both allow for the ends of the support, but only 1 removes
        the bias where the density slopes into an end.
    support : (float, float), optional
        Where the time can lie; by default ``(0, inf)``. ``None`` or an infinity is no boundary. An open
        interval runs to the end of the support. If there is no upper end, the density stops at the last
        finite time in the data, and the probability beyond is kept in one piece, ``tail_mass_``.
    grid_size : int, optional
        The number of cells, at most 20,000. By default there are 16 to a bandwidth.
    variance : str or engine
        A replicate engine. ``"auto"`` takes the design's replicate weights, else 500 bootstrap replicates.
    conf_level, df, context

    Attributes
    ----------
    bandwidth_ : float
        The bandwidth used. With groups, this and the next two are Series.
    horizon_ : float
        The time past which the density is unknown, or infinity.
    tail_mass_ : float
        The probability beyond ``horizon_``. The density integrates to one less this.
    converged_ : bool
        Whether local EM converged in every group.
    n_, n_events_ : int
        The cases used, and those that are not right-censored.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> people = ip.datasets.job_loss_divorce()
    >>> model = ip.IntervalDensity("Interval(job_left, job_right) ~ 1", degree=1, support=(0, 6))
    >>> model.fit(people, weights="weight").density([1, 4], variance=False)[["x", "estimate"]].round(2)
         x  estimate
    0  1.0      0.24
    1  4.0      0.13
    """

    _title = "Density of an interval-censored time"
    _n_times = 1
    _example = "Interval(left, right)"

    def __init__(
        self,
        formula: str,
        *,
        bandwidth: str | float = "normal",
        degree: int = 0,
        support: Any = None,
        grid_size: int | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.bandwidth = bandwidth
        self.degree = degree
        self.support = support
        self.grid_size = grid_size

    def density(
        self, x: Any = None, *, band: str = "pointwise", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the density in each group.

        Parameters
        ----------
        x : float or list, optional
            The times. By default, 201 that span the grid.
        band : {"pointwise", "simultaneous"}
            Whether the limits hold at each time, or along the whole of each curve.
        variance : str, engine or False, optional
            An engine other than the fit's. ``False`` gives the estimates alone, and fits no replicates.

        Returns
        -------
        DataFrame
            A long table keyed by the groups and ``x``. The limits hold the bandwidth fixed, and make no
            allowance for the bias of smoothing.
        """
        return self._curve("density", x, None, variance, band)

    def survival(
        self,
        times: Any = None,
        *,
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return P(T > t) under the density, with log-log limits.

        Past the horizon it is missing, unless ``extend`` carries the last value on. The other options are as
        in :meth:`density`.
        """
        return self._curve("survival", times, None, variance, band, extend)

    def quantile(self, q: Any = QUARTILES, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the times by which the shares ``q`` have had the event.

        The limits are Woodruff's, and ``std_error`` is their distance over twice the critical value. Any of
        these that depends on times past the horizon is missing.
        """
        return self._quantiles(q, None, variance)

    def median(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return each group's median, as :meth:`quantile` does."""
        return self.quantile(0.5, variance=variance)

    @labelled
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        kind: str = "density",
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot each group's ``"density"`` or ``"survival"`` with bands, and return the axes.

        ``label`` names this fit in the legend, to tell it from others on the same axes.
        """
        return self._plot_margins(ax, kind, conf_int, band, label, variance)
