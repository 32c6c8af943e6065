"""Plots for interval-censored times: curves with gaps, joint densities and profile likelihoods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.report import COLOURS, GREY, Curve, add_legend, axes, plain, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOX_LABEL = "undefined within"
_HATCH = "/////"


@dataclass(frozen=True)
class GappedCurve:
    """Innermost intervals, with the survival and its limits at their borders, of which there is one more."""

    label: str
    left: Floats
    right: Floats
    levels: Floats
    limits: tuple[Floats, Floats] | None


def plot_gapped_curves(curves: Sequence[GappedCurve], ax: "Axes | None") -> "Axes":
    """Draw a line where each curve is defined, and a hatched box around all its possible paths elsewhere."""
    from matplotlib.collections import PolyCollection

    ax = axes(ax)
    last = max(np.where(np.isfinite(c.right), c.right, c.left).max() for c in curves)
    edge, boxed = 1.08 * last or 1.0, False
    for curve in curves:
        left, right, levels = curve.left, np.minimum(curve.right, edge), curve.levels
        gaps = np.flatnonzero((left < right) & (levels[1:] < levels[:-1]))
        x, y = np.append(0.0, np.column_stack([left, right])), levels.repeat(2)[:-1]
        line = Curve(curve.label, np.insert(x, 2 * gaps + 2, np.nan), np.insert(y, 2 * gaps + 2, np.nan))
        plot_curves([line], ax, ylabel="Survival", steps=False)
        colour = ax.lines[-1].get_color()
        if curve.limits is not None:
            # Within an interval, the band runs from the lower limit after it to the upper limit before it.
            low, high = (limit.repeat(2) for limit in curve.limits)
            ax.fill_between(x, low[1:], high[:-1], step="post", color=colour, alpha=0.15, lw=0)
        if len(gaps):
            sides = np.stack([left, left, right, right], axis=1)[gaps]
            heights = np.stack([levels[1:], levels[:-1], levels[:-1], levels[1:]], axis=1)[gaps]
            corners = list(np.stack([sides, heights], axis=2))
            boxes = PolyCollection(corners, facecolor="none", edgecolor=colour, hatch=_HATCH, linewidth=0.6)
            ax.add_collection(boxes)
            boxed = True
    if boxed:
        # One key serves every fit on the axes, and comes last in the legend.
        for key in [patch for patch in ax.patches if patch.get_label() == _BOX_LABEL]:
            key.remove()
        ax.fill([], [], facecolor="none", edgecolor=GREY, hatch=_HATCH, lw=0.6, label=_BOX_LABEL)
        add_legend(ax)
    return ax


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


def plot_likelihood_profile(table: pd.DataFrame, ax: "Axes | None", label: str | None) -> "Axes":
    """Draw a sorted profile. Long-term triggering has no place on the axis, and is a dashed level."""
    kappa = table["kappa"].to_numpy()
    height = -table["shortfall"].to_numpy()
    error = table["shortfall_se"].to_numpy()
    finite = np.isfinite(kappa)
    curve = Curve(label or "", *(x[finite] for x in (kappa, height, height - 2 * error, height + 2 * error)))
    ax = plot_curves(
        [curve], ax, xlabel="kappa", ylabel="Log-likelihood less its highest", steps=False, probability=False
    )
    line = ax.lines[-1]
    line.set(marker="o", markersize=3.5)
    if not finite.all():
        name = f"{label}: " * bool(label) + "long term"
        ax.axhline(height[-1], color=line.get_color(), linestyle="--", linewidth=1, label=name)
        add_legend(ax)
    return ax
