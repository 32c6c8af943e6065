"""Plots of a regression's predicted curves, standardised curves and effects."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv.inference import row_names, value_text
from ipcsurv.regression import Effect
from ipcsurv.report import GREY, Curve, plot_curves, plot_forest, ratio_scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def joined(*words: Any) -> str:
    """Write a legend's entry from the user's label and a curve's own."""
    return ", ".join(str(word) for word in words if word not in (None, ""))


def groups_of(table: pd.DataFrame, by: list[Any]) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each group's part of a table, with a name such as ``sex=M``."""
    if not by:
        yield "", table
        return
    for key, part in table.groupby(by, sort=False, observed=True):
        yield joined(*(f"{name}={value_text(value)}" for name, value in zip(by, key, strict=True))), part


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
    curves = [Curve.of(joined(label, name), part) for name, part in groups_of(table, [table.columns[0]])]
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


def plot_effect(
    effect: Effect, ax: "Axes | None", ratio: str | None, level: float, label: Any, conf_int: bool
) -> "Axes":
    """Draw a number's effect as a curve for each subgroup, and a factor's as a forest plot."""
    table, name = effect.table, effect.variable
    reference = value_text(table["reference"].iloc[0])
    if effect.is_categorical or table[name].nunique() < 3:
        others = table[table[name] != table["reference"]]
        others = others if len(others) else table
        values = others.set_index([*effect.by, name])[["estimate", "conf_low", "conf_high"]]
        if not conf_int:
            values = values.assign(conf_low=np.nan, conf_high=np.nan)
        with np.errstate(divide="ignore"):
            values = np.log(values) if ratio else values
        against = f" against {name}={reference}"
        return plot_forest(values, ax, ratio=ratio, level=level, label=label, against=against)
    curves = [Curve.of(joined(label, group), part, name) for group, part in groups_of(table, effect.by)]
    ylabel = f"{ratio or 'Difference'} against {name}={reference}"
    ax = plot_curves(curves, ax, ylabel=ylabel, xlabel=name, bands=conf_int, steps=False, probability=False)
    ax.axhline(1.0 if ratio else 0.0, color=GREY, linewidth=0.8, linestyle="--")
    if ratio:
        ratio_scale(ax, "y")
    return ax
