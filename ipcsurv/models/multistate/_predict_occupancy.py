"""The table and the plot of the shares that a multi-state Cox fit predicts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, few
from ipcsurv._types import Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import Coefficients, FitState, crossed, keyed, row_names, value_text, with_labels
from ipcsurv.models.duration import Paths, along_rows
from ipcsurv.models.multistate._move_fits import MoveFits, Person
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
    new, id = fits.spec.transform(table), options.pop("id")
    states.question_clocks()
    points = np.unique(fits.histories.risk.times)[1:] if times is None else check_points("times", times)
    labels, paths = _paths(fits, table, new, id)
    owners, firsts = np.unique(paths.path, return_index=True)
    starts = [states.shares(initial)] * len(owners)
    if initial is None and column in table:
        names, codes = state_column(table, column, paths.rows[firsts])
        starts = [states.shares(names[code], f"The column {column!r}") for code in codes]
    elif initial is None and labels is not None:
        _require_early_starts(fits, new, paths, firsts, labels)

    cells, at = crossed(len(table if labels is None else labels) * len(states.names), points)
    units, codes = np.divmod(cells, len(states.names))
    opens, closes = np.full((2, len(table)), np.nan)
    opens[owners], closes[paths.path] = paths.start[firsts], paths.stop
    known = (opens[units] <= at) & (at <= closes[units])
    if times is None and labels is not None:
        shown = known | np.isnan(opens[units])
        units, codes, at, known = units[shown], codes[shown], at[shown], known[shown]
    places, people = np.cumsum(new.complete) - 1, []
    for owner, own, start in zip(
        owners, np.split(np.arange(len(paths.path)), firsts[1:]), starts, strict=False
    ):
        if len(within := points[(opens[owner] <= points) & (points <= closes[owner])]):
            people.append(Person(places[paths.rows[own]], paths.start[own], start, within))

    if labels is None:
        keys = pd.DataFrame({"row": units, "state": states.values(codes), "time": at})
    else:
        keys = keyed(labels, units, state=states.values(codes), time=at)
    if people:
        found = state.estimates(
            keys, fits.shares(coefficients, new, people, extend), scale, known=known, **options
        )
    else:
        found = state.table(keys, blank := np.full(len(keys), np.nan), blank, scale)
    return with_labels(found, table.index) if labels is None else found


def _paths(fits: MoveFits, table: pd.DataFrame, new: NewData, id: Any) -> tuple[pd.DataFrame | None, Paths]:
    """Return the paths' labels and stretches. Without ``id`` each row holds for ever, and has no label."""
    if id is None:
        rows = np.flatnonzero(new.complete)
        return None, Paths(rows, rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
    labels, paths = along_rows(fits.covariates, table, new.complete, id, np.full(len(table), -np.inf))
    if new.strata is not None:
        strata = new.strata[(np.cumsum(new.complete) - 1)[paths.rows]]
        if (moved := (np.diff(strata) != 0) & (np.diff(paths.path) == 0)).any():
            raise InputError(
                f"The path of {few(labels.iloc[np.unique(paths.path[1:][moved]), 0].tolist())} changes "
                "stratum. Predict up to the change, and give those shares as initial= for the rest."
            )
    return labels, paths


def _require_early_starts(
    fits: MoveFits, new: NewData, paths: Paths, firsts: Ints, labels: pd.DataFrame
) -> None:
    """Refuse to start a path from the sample's first shares once moves have been made."""
    risk, rows = fits.histories.risk, (np.cumsum(new.complete) - 1)[paths.rows[firsts]]
    strata = np.zeros(len(rows), dtype=np.intp) if new.strata is None else new.strata[rows]
    if len(rows) and (late := risk.locate(strata, paths.start[firsts]) > risk.bounds[strata]).any():
        raise InputError(
            f"The path of {few(labels.iloc[paths.path[firsts][late], 0].tolist())} starts after the first "
            "move, so the sample's shares at the start do not apply. Name its first state with initial=."
        )


def plot_occupancy(
    table: pd.DataFrame,
    rows: pd.DataFrame,
    shown: Sequence[Any],
    ax: "Axes | None",
    label: Any,
    bands: bool,
    id: Any,
) -> "Axes":
    """Draw some states of ``occupancy_table``."""
    table, key = table[table["state"].isin(shown)], table.columns[0]
    curves, n = [], table[key].nunique()
    names = (
        row_names(rows) if id is None else {each: f"{key}={value_text(each)}" for each in table[key].unique()}
    )
    for (row, name), part in table.groupby([key, "state"], sort=False, observed=True):
        own = names[row] if n > 1 else None
        curves.append(Curve.of(joined(label, own, name if len(shown) > 1 else None), part))
    ylabel = f"Chance of being in {shown[0] if len(shown) == 1 else 'state'}"
    return plot_curves(curves, ax, ylabel=ylabel, bands=bands, blocks=n)
