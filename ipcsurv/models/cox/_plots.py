"""A Cox fit's baselines, and its scaled Schoenfeld residuals with the smooth effect that they trace."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.models.cox._fit import CoxFit
from ipcsurv.report import GREY, Curve, axes, legend_above, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 5000


def plot_baselines(
    cox: CoxFit, table: pd.DataFrame, ax: "Axes | None", *, centered: bool, bands: bool, label: str | None
) -> "Axes":
    """Draw a table of ``baseline_hazard`` at the event times, and say where the covariates are held."""
    names = [""] if cox.strata is None else cox.strata.labels
    parts = table.groupby(cox.risk.stratum[cox.risk.own_times()[0]])
    curves = [
        Curve.of(": ".join(filter(None, (label, names[s]))), part).from_origin(0.0) for s, part in parts
    ]
    ax = plot_curves(curves, ax, ylabel="Cumulative baseline hazard", bands=bands, probability=False)
    ax.set_ylabel(ax.get_ylabel() + cox.scale.describe_origin(centered))
    return ax


def plot_schoenfeld(
    ax: "Axes | None",
    ylabel: str,
    times: Floats,
    position: Floats,
    residuals: Floats | None,
    smooth: Curve,
    constant: float,
) -> "Axes":
    """Draw against ``position``, the transformed ``times``, but label the axis in time itself."""
    ax = axes(ax)
    if residuals is not None:
        size, alpha = (9, 0.5) if len(times) < 500 else (4, 0.25)
        ax.scatter(
            position, residuals, size, GREY, alpha=alpha, linewidths=0, rasterized=len(times) > _MAX_POINTS
        )
    named = "Constant effect" in ax.get_legend_handles_labels()[1]
    ax.axhline(
        constant, color="black", linestyle="--", linewidth=1.0, label=None if named else "Constant effect"
    )
    plot_curves([smooth], ax, ylabel=ylabel, steps=False, probability=False)
    legend_above(ax, 2)
    order = np.argsort(times)
    times, position = times[order], position[order]
    if not np.array_equal(times, position) and (np.diff(position) >= 0).all():
        even = np.interp(np.linspace(position[0], position[-1], 8), position, times)
        rounded = np.array([float(f"{time:.2g}") for time in even])
        ticks = np.unique(rounded.round() if (times == times.round()).all() else rounded)
        ticks = ticks[(ticks >= times[0]) & (ticks <= times[-1])]
        ax.set_xticks(np.interp(ticks, times, position), [f"{tick:g}" for tick in ticks])
    elif not np.array_equal(times, position):
        ax.set_xlabel("Transformed time")
    return ax
