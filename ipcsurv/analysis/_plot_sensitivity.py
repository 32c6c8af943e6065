"""Estimates against the odds ratio that a sensitivity analysis assumes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.report import GREY, axes, line_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 9
_MAX_INSIDE = 2


def plot_sensitivity(
    ratios: Floats,
    tables: list[pd.DataFrame],
    labels: list[str],
    outcome: str,
    null: float | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw a line and a band for each row of the report. A test gives a line of p-values."""
    ax, tested = axes(ax), "conf_low" not in tables[0]
    names = ["p_value"] if tested else ["estimate", "conf_low", "conf_high"]
    values = np.stack([table[names].to_numpy(dtype=float) for table in tables])
    drawn = sum(line.get_gid() == "estimate" for line in ax.lines)
    for k, label in enumerate(labels):
        style = line_style(drawn + k)
        ax.plot(ratios, values[:, k, 0], "o", markersize=4, label=plain(label), gid="estimate", **style)
        if not tested:
            ax.fill_between(ratios, *values[:, k, 1:].T, color=style["color"], alpha=0.15, linewidth=0)
    ax.axvline(1.0, color=GREY, linewidth=0.8, zorder=0)
    if null is not None:
        ax.axhline(null, color=GREY, linestyle="--", linewidth=1.0)
    ax.set(xscale="log", xlabel=f"Odds ratio of loss for each unit of {plain(outcome)}")
    ax.set_ylabel("p-value" if tested else "Estimate")
    ticks = ratios[:: -(-len(ratios) // _MAX_TICKS)]
    ax.set_xticks(ticks, [f"{ratio:.3g}" for ratio in ticks])
    ax.set_xticks([], minor=True)
    if named := len(ax.get_legend_handles_labels()[1]):
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0)}
        ax.legend(frameon=False, **(beside if named > _MAX_INSIDE else {}))
    return ax
