"""Plots for two event times: the joint density beside independence, and Q against kappa."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.report import COLOURS, GREY, Curve, axes, plain, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Surface:
    """A joint density and the product of its margins, with a row for each ``second`` time."""

    first: Floats
    second: Floats
    joint: Floats
    independent: Floats


def plot_contours(
    surface: Surface, ax: Any, *, labels: Sequence[str], levels: int, group: str | None
) -> "Axes":
    """Draw both surfaces at the same levels: in two panels, or one over the other if given one Axes."""
    from matplotlib.ticker import MaxNLocator

    panels = _panels(ax)
    heights = MaxNLocator(levels).tick_values(0, max(surface.joint.max(), surface.independent.max()))
    grid, low, high = (surface.first, surface.second), surface.first[0], surface.first[-1]
    titles = ["Estimated density", "Under independence"]
    for panel, values, title in zip(panels, (surface.joint, surface.independent), titles, strict=False):
        filled = panel.contourf(*grid, values, levels=heights, cmap="Blues")
        panel.plot(
            [low, high], [low, high], color=GREY, linewidth=0.8, linestyle=":", scalex=False, scaley=False
        )
        title += " (dashed: under independence)" * (len(panels) == 1)
        panel.set(xlabel=plain(labels[0]), title=title + ("" if group is None else f", {plain(group)}"))
    panels[0].set_ylabel(plain(labels[1]))
    if len(panels) == 1:
        style = {"colors": COLOURS[1], "linestyles": "--", "linewidths": 1.0}
        panels[0].clabel(
            panels[0].contour(*grid, surface.independent, levels=heights[1:], **style), fontsize=7
        )
    panels[0].figure.colorbar(filled, ax=panels, label="Density")
    return panels[0]


def _panels(ax: Any) -> list[Any]:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(1, 2, figsize=(9.6, 4.4), sharex=True, sharey=True, layout="constrained")
    panels = list(np.ravel(ax))
    if len(panels) not in (1, 2):
        raise InputError(f"ax must be one Axes or a pair of them, not {len(panels)}.")
    return panels


def plot_against_kappa(curves: Sequence[Curve], ax: "Axes | None", level: float) -> "Axes":
    """Draw Q with pointwise limits, and the line of no effect."""
    from matplotlib.transforms import ScaledTranslation

    ax = axes(ax)
    ax.axhline(0.0, color=GREY, linewidth=0.8, linestyle="--")
    label = f"Q, with pointwise {100 * level:g}% limits"
    plot_curves(curves, ax, xlabel="kappa", ylabel=label, steps=False, probability=False)
    for position, (curve, line) in enumerate(zip(curves, ax.lines[-len(curves) :], strict=True)):
        line.set(marker="o", markersize=3.5)
        if len(curve.x) == 1 and curve.low is not None and curve.high is not None:
            # One kappa has no band, so each group gets a bar, set a little to the side of the others.
            inches = 0.1 * (position - (len(curves) - 1) / 2)
            beside = ax.transData + ScaledTranslation(inches, 0, ax.figure.dpi_scale_trans)
            bar = ax.vlines(curve.x, curve.low, curve.high, color=line.get_color())
            line.set_transform(beside)
            bar.set_transform(beside)
            ax.set_xticks(curve.x)
    return ax
