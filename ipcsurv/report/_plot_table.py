"""A figure of any table of estimates, from what its record says of it."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from ipcsurv.numerics import CONF_TYPES
from ipcsurv.report._figure_labels import figure_labels
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.report._plot_estimates import entry, plot_forest
from ipcsurv.report._record import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_table(
    table: pd.DataFrame, ax: "Axes | None", label: str | None, what: str, **options: Any
) -> "Axes":
    """Draw curves against time, or else each estimate with its interval. ``options`` are for the curves."""
    result = Result.of(table)
    # A density's times are called x, and its curves are the ones that have no steps.
    along = "time" if "time" in table or options.get("steps", True) else "x"
    keys = [name for name in result.keys if name != along]
    if along not in table or table[along].nunique() < 2:
        shown = table.set_index(keys) if keys else table
        return plot_forest(shown, ax, ratio=None, level=result.level or 0.95, label=label, what=what)
    curves = []
    for values, part in (
        table.groupby(keys, sort=False, observed=True, dropna=False) if keys else [((), table)]
    ):
        words = [
            (figure_labels().series(value) if key in ("state", "cause") else None) or entry(key, value)
            for key, value in zip(keys, values, strict=True)
        ]
        curves.append(Curve.of(", ".join([*filter(None, [label]), *words]), part, along))
    shares = all(scale in (*CONF_TYPES, "cloglog") for scale in result.by_row("scale", None))
    return plot_curves(curves, ax, ylabel=what, probability=shares, **options)
