"""Curves with pointwise bands, and the table of numbers at risk beneath them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.report._figure_labels import figure_labels
from ipcsurv.report._style import COLOURS, DASHES, LINE_POINTS, are_long, axes, line_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEGEND_INSIDE = 8
_MAX_LEGEND = 28
_LEGEND_WIDTH = 44


@dataclass(frozen=True)
class Curve:
    """One line. An empty label keeps it out of the legend."""

    label: str
    x: Floats
    estimate: Floats
    low: Floats | None = None
    high: Floats | None = None
    colour: Any = None

    @classmethod
    def of(cls, label: str, table: pd.DataFrame, x: str = "time") -> Self:
        """Read a curve from one group's part of a long table."""
        table = table.sort_values(x, kind="stable")
        return cls(label, *(table[name].to_numpy() for name in (x, "estimate", "conf_low", "conf_high")))

    def from_origin(self, value: float) -> Self:
        """Start the line at time zero."""
        heights = (None if y is None else np.append(value, y) for y in (self.low, self.high))
        return type(self)(self.label, np.append(0.0, self.x), np.append(value, self.estimate), *heights)


def plot_curves(
    curves: Sequence[Curve],
    ax: "Axes | None",
    *,
    ylabel: str,
    xlabel: str = "Time",
    bands: bool = True,
    steps: bool = True,
    probability: bool = True,
    extra_lines: int = 0,
    blocks: int = 1,
) -> "Axes":
    """Draw curves in the next free colours, so that a second call adds to the first.

    Curves that come in a few equal ``blocks``, such as each group's causes, share their colours, and each
    block has its own dashes.
    """
    extra_lines *= 1 + are_long(plain(curve.label) for curve in curves)
    width = 7.8 if _MAX_LEGEND_INSIDE < len(curves) <= _MAX_LEGEND else 6.4
    ax = axes(ax, (width, 4.2 + min(extra_lines, 100) * LINE_POINTS / 72))
    # Many bands at full strength would hide the lines.
    alpha = 0.18 * min(1.0, 4 / max(len(curves), 1))
    drawn = sum(line.get_gid() == "curve" for line in ax.lines)
    for position, curve in enumerate(curves):
        style = line_style(drawn + position)
        if 1 < blocks <= len(DASHES) and 1 < (size := len(curves) // blocks) <= len(COLOURS):
            style = line_style(drawn + position % size) | {"linestyle": DASHES[position // size]}
        style |= {} if curve.colour is None else {"color": curve.colour}
        drawstyle = "steps-post" if steps else "default"
        label = plain(curve.label, _LEGEND_WIDTH) or None
        ax.plot(
            curve.x, curve.estimate, drawstyle=drawstyle, label=label, gid="curve", linewidth=1.6, **style
        )
        if bands and curve.low is not None and curve.high is not None:
            step: Any = "post" if steps else None
            ax.fill_between(
                curve.x, curve.low, curve.high, step=step, color=style["color"], alpha=alpha, lw=0
            )
    xlabel = figure_labels().find("time") or xlabel if xlabel == "Time" else xlabel
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel, _LEGEND_WIDTH))
    if probability:
        # A rare outcome's incidence would be a flat line on the whole scale.
        rising = all(len(curve.x) and curve.estimate[0] == 0 for curve in curves)
        ax.set_ylim(0, 1.3 * ax.dataLim.y1 if rising and 0 < ax.dataLim.y1 < 0.6 else 1.02)
    ax.margins(x=0.02)
    add_legend(ax)
    return ax


def add_legend(ax: "Axes") -> None:
    """Name the lines: inside the axes if they are few, beside them if many, and not at all if too many."""
    n = len(ax.get_legend_handles_labels()[1])
    if 0 < n <= _MAX_LEGEND_INSIDE:
        ax.legend(frameon=False)
    elif 0 < n <= _MAX_LEGEND:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
        ax.legend(frameon=False, fontsize="small", ncols=1 + (n > 18), **beside)


def add_risk_table(
    ax: "Axes",
    labels: Sequence[str],
    counts_at: Callable[[Floats], Floats],
    title: str,
    colours: Sequence[Any],
) -> None:
    """Write the numbers at risk under the ticks. ``counts_at(times)`` returns groups by times."""
    from ipcsurv.report._plot_risk_table import RiskTable

    RiskTable(ax, list(map(plain, labels)), counts_at, plain(title), colours).attach()
