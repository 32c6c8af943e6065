"""Standard errors against time, by engine (Hajducek and Lawless 2013, Figure 2)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ipcsurv.inference import FitState
from ipcsurv.report import Curve, plot_curves
from ipcsurv.variance import Engine, Statistic
from ipcsurv.variance._interface import engines_to_compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_errors_by_engine(
    state: FitState, statistic: Statistic, keys: pd.DataFrame, engines: Any, ax: "Axes | None", label: Any
) -> "Axes":
    """Draw a line for each engine and curve. A curve is the rows of ``keys`` that differ only in time."""
    if engines is None:
        engines = [name for name in engines_to_compare(state.sample) if name != "bootstrap"]
    elif isinstance(engines, str | Engine):
        engines = [engines]
    named = engines.items() if isinstance(engines, Mapping) else [(state.resolve(e).name, e) for e in engines]
    by = [name for name in keys if name != "time"]
    curves = []
    for name, engine in named:
        table = keys.assign(std_error=state.std_errors(statistic, engine))
        for values, part in table.groupby(by, sort=False) if by else [((), table)]:
            words = [
                "" if label is None else str(label),
                ", ".join(map("{}={}".format, by, values)),
                str(name),
            ]
            line = part.sort_values("time")[["time", "std_error"]].to_numpy().T
            curves.append(Curve(": ".join(filter(None, words)), *line))
    ax = plot_curves(curves, ax, ylabel="Standard error", probability=False, blocks=len(named))
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 if ax.dataLim.y1 > 0 else None)
    return ax
