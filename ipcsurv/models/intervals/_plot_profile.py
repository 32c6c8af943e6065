"""The triggering model's likelihood against the length of the trigger."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv.report import Curve, add_legend, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_likelihood_profile(table: pd.DataFrame, ax: "Axes | None", label: str | None) -> "Axes":
    """Draw a sorted profile. Long-term triggering has no place on the axis, and is a dashed level."""
    kappa, height, error = (
        table["kappa"].to_numpy(),
        -table["shortfall"].to_numpy(),
        table["shortfall_se"].to_numpy(),
    )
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
