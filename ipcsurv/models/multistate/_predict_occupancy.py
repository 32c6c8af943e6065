"""The table and the plot of the shares that a multi-state Cox fit predicts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points
from ipcsurv.inference import Coefficients, FitState, crossed, row_names, with_labels
from ipcsurv.models.multistate._move_fits import MoveFits
from ipcsurv.models.multistate._states import state_column
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.regression import joined
from ipcsurv.report import Curve, plot_curves
from ipcsurv.tables import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def occupancy_table(
    fits: MoveFits,
    coefficients: Coefficients,
    state: FitState,
    data: Any,
    times: Any,
    initial: Any,
    **options: Any,
) -> pd.DataFrame:
    """Carry out ``predict_occupancy``."""
    scale, extend = options.pop("conf_type"), options.pop("extend")
    check_option("conf_type", scale, CONF_TYPES)
    table, states, column = as_frame(data), fits.states, state.options.state
    new = fits.spec.transform(table)
    states.question_clocks()
    times = np.unique(fits.histories.risk.times)[1:] if times is None else check_points("times", times)
    starts = [states.shares(initial)] * len(new.matrix)
    if initial is None and column in table:
        names, codes = state_column(table, column, np.flatnonzero(new.complete))
        starts = [states.shares(names[code], f"The column {column!r}") for code in codes]
    cells, at = crossed(len(table) * len(states.names), times)
    rows, codes = np.divmod(cells, len(states.names))
    keys = pd.DataFrame({"row": rows, "state": states.values(codes), "time": at})
    if not new.complete.any():
        blank = np.full(len(keys), np.nan)
        return with_labels(state.table(keys, blank, blank, scale), table.index)
    statistic = fits.shares(coefficients, new, starts, times, extend)
    found = state.estimates(keys, statistic, scale, known=new.complete[rows], **options)
    return with_labels(found, table.index)


def plot_occupancy(
    table: pd.DataFrame, rows: pd.DataFrame, shown: Sequence[Any], ax: "Axes | None", label: Any, bands: bool
) -> "Axes":
    """Draw some states of ``occupancy_table``."""
    table = table[table["state"].isin(shown)]
    curves, names = [], row_names(rows)
    for (row, name), part in table.groupby(["row", "state"], sort=False):
        own = names[row] if len(rows) > 1 else None
        curves.append(Curve.of(joined(label, own, name if len(shown) > 1 else None), part))
    ylabel = f"Chance of being in {shown[0] if len(shown) == 1 else 'state'}"
    return plot_curves(curves, ax, ylabel=ylabel, bands=bands, blocks=len(rows))
