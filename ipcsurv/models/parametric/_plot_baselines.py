"""A model's cumulative hazards, drawn over the step functions that they should follow."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ipcsurv.report import GREY, Curve, add_legend, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_over_steps(
    curves: Sequence[Curve], steps: Sequence[Curve], ax: "Axes | None", *, ylabel: str, bands: bool
) -> "Axes":
    """Draw each curve, and beneath it Cox's steps as a thin line of the same colour."""
    ax = plot_curves(curves, ax, ylabel=ylabel, bands=bands, steps=False, probability=False)
    lines = [line for line in ax.lines if line.get_gid() == "curve"][-len(curves) :]
    for line, curve in zip(lines, steps, strict=True):
        colour = line.get_color() if len(curves) > 1 else GREY
        ax.step(curve.x, curve.estimate, where="post", color=colour, linewidth=0.8, zorder=1.5, gid="cox")
    if ax.get_legend() is not None:
        if "Cox" not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], color=GREY, linewidth=0.8, label="Cox")
        add_legend(ax)
    return ax
