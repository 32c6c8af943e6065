"""Survival curves that are known only between their innermost intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.report import GREY, Curve, add_legend, axes, plot_curves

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
