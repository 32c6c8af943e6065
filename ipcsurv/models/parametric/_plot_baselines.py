"""A model's cumulative hazards, drawn over the step functions that they should follow."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.duration import LARGEST_LOG_RISK
from ipcsurv.models.parametric._hazard_likelihood import Durations
from ipcsurv.numerics import PartialLikelihood, Ties, maximize, risk_sets
from ipcsurv.report import GREY, Curve, add_legend, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def cox_steps(
    times: Durations,
    matrix: Floats,
    offset: Floats | None,
    weights: Floats,
    at: Floats,
    offsets: Floats,
    first: Floats,
    last: Floats,
) -> list[Curve]:
    """Fit Cox's model to the new spells, and return each stratum's cumulative hazard from first to last.

    ``at`` and ``offsets`` give each stratum's baseline. Breslow's ties are the limit of ever shorter pieces.
    """
    new = ~times.ongoing
    if times.in_intervals or not times.ended[new].any():
        return []
    start = times.entry[new] if times.entry.any() else None
    risk = risk_sets(start, times.left[new], times.ended[new], times.strata[new], len(at))
    ties = Ties(np.zeros(0, dtype=np.intp))
    cox = PartialLikelihood(risk, matrix[new], None if offset is None else offset[new], ties)
    found = maximize(lambda parameters: cox.evaluate(parameters, weights[new]), np.zeros(at.shape[1]))
    relative = np.exp(np.minimum(at @ found.parameters + offsets, LARGEST_LOG_RISK))
    hazard = risk.accumulate(found.point.hazards.hazard) * relative[risk.stratum]
    own = [slice(low + 1, high) for low, high in pairwise(risk.bounds)]
    return [
        Curve("", np.r_[low, risk.times[s], high], np.r_[0.0, hazard[s], hazard[s].max(initial=0.0)])
        for low, high, s in zip(first, last, own, strict=True)
    ]


def plot_over_steps(
    curves: Sequence[Curve], steps: Sequence[Curve], ax: "Axes | None", *, ylabel: str, bands: bool
) -> "Axes":
    """Draw each curve, and beneath it Cox's steps as a thin line of the same colour."""
    ax = plot_curves(curves, ax, ylabel=ylabel, bands=bands, steps=False, probability=False)
    if not steps:
        return ax
    lines = [line for line in ax.lines if line.get_gid() == "curve"][-len(curves) :]
    for line, curve in zip(lines, steps, strict=True):
        colour = line.get_color() if len(curves) > 1 else GREY
        ax.step(curve.x, curve.estimate, where="post", color=colour, linewidth=0.8, zorder=1.5, gid="cox")
    if ax.get_legend() is not None:
        if "Cox" not in ax.get_legend_handles_labels()[1]:
            ax.plot([], [], color=GREY, linewidth=0.8, label="Cox")
        add_legend(ax)
    return ax
