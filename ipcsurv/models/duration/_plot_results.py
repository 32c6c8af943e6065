"""Plots of a regression's predicted and standardised curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv.inference import row_names, value_text
from ipcsurv.regression import groups_of, joined
from ipcsurv.report import GREY, Curve, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predicted_curves(
    table: pd.DataFrame, rows: pd.DataFrame, origins: pd.Series | None, label: Any
) -> list[Curve]:
    """Read the curves of ``predict_survival``. ``origins`` holds the time from which each is measured."""
    key, curves, names = table.columns[0], [], row_names(rows)
    for value, part in table.groupby(key, sort=False, observed=True):
        name = names[value] if key == "row" else f"{key}={value}"
        curve = Curve.of(joined(label, name * (label is None or len(part) < len(table))), part)
        if origins is not None and origins[value] <= curve.x[0] and curve.estimate[0] < 1:
            heights = (np.append(1.0, y) for y in (curve.estimate, curve.low, curve.high))  # type: ignore[arg-type]
            curve = Curve(curve.label, np.append(origins[value], curve.x), *heights)
        curves.append(curve)
    return curves


def plot_averages(
    table: pd.DataFrame,
    ax: "Axes | None",
    what: str,
    contrast: str | None,
    label: Any,
    whole: bool,
    **options: Any,
) -> "Axes":
    """Draw the table of ``standardize``. ``whole`` curves begin at zero. The rest go to ``plot_curves``."""
    by = [name for name in table.columns[: table.columns.get_loc("time")] if name != "reference"]
    curves = [Curve.of(joined(label, name), part) for name, part in groups_of(table, by)]
    # Before the first step nobody has left, and a ratio of incidences is zero over zero.
    if whole and options["steps"] and table["time"].min() > 0 and (what, contrast) != ("incidence", "ratio"):
        curves = [
            curve.from_origin(float(what == "survival" and contrast != "difference")) for curve in curves
        ]
    if contrast is None:
        return plot_curves(curves, ax, ylabel=f"Standardised {what}", **options)
    against = f"{table.columns[0]}={value_text(table['reference'].iloc[0])}"
    ylabel = (
        f"Difference in {what} from {against}"
        if contrast == "difference"
        else f"Ratio of {what} to {against}"
    )
    ax = plot_curves(curves, ax, ylabel=ylabel, probability=False, **options)
    ax.axhline(float(contrast == "ratio"), color=GREY, linewidth=0.8, linestyle="--")
    return ax
