"""Scaled Schoenfeld residuals against time, with the smooth effect that they trace."""

from typing import TYPE_CHECKING

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.report._style import COLOURS, GREY, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_POINTS = 5000


def plot_schoenfeld(
    ax: "Axes | None",
    name: str,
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
    ax.axhline(constant, color=COLOURS[1], linestyle="--", linewidth=1.2, label="Constant effect")
    plot_curves([smooth], ax, ylabel=f"Coefficient of {name}", steps=False, probability=False)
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
