"""The shares in the states as stacked areas."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ipcsurv.exceptions import InputError
from ipcsurv.models.curves import Lines
from ipcsurv.report import LINE_POINTS, Curve, add_risk_table, axes, line_style, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_stack(lines: Lines, curves: Sequence[Curve], ax: "Axes | None", tables: Mapping[str, Any]) -> "Axes":
    """Pile one group's curves up, with the first at the bottom."""
    if lines.groups.n > 1:
        raise InputError(
            f"A stack shows one group, but the fit has {lines.groups.n}. Fit '~ 1' with subset= for "
            "each group, or leave out stacked=True."
        )
    ax = axes(ax, (7.4, 4.2 + 2 * len(tables) * LINE_POINTS / 72))
    bottom, areas = np.zeros(len(curves[0].x)), []
    for position, curve in enumerate(curves):
        colour = line_style(position)["color"] if curve.colour is None else curve.colour
        style = {"step": "post", "color": colour, "alpha": 0.85, "linewidth": 0, "label": plain(curve.label)}
        areas.append(ax.fill_between(curve.x, bottom, bottom := bottom + curve.estimate, **style))
    ax.set(xlabel="Time", ylabel="Share in state", ylim=(0, 1))
    ax.margins(x=0)
    if len(curves) > 1:
        ax.legend(handles=areas[::-1], frameon=False, loc="upper left", bbox_to_anchor=(1.0, 1.0))
    for title, counts_at in tables.items():
        add_risk_table(ax, [""], counts_at, title, ["black"])
    return ax
