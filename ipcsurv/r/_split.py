"""``survSplit``."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_number, check_points, few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import Node, formula_sides, model_frame, name_node
from ipcsurv.panel import check_cut
from ipcsurv.r._arguments import choose, r_function
from ipcsurv.r._cases import Cases, read_table, refuse_incomplete
from ipcsurv.r._expressions import Context, evaluate, event_values, surv_arguments
from ipcsurv.tables import as_floats

_ROUNDING = 1e-12


@r_function()
def survSplit(
    formula: str,
    data: Any = None,
    subset: Any = None,
    na_action: str = "na.pass",
    cut: Any = None,
    start: str | None = None,
    id: str | None = None,
    zero: float = 0,
    episode: str | None = None,
    end: str | None = None,
    event: str | None = None,
    *,
    context: Context = None,
) -> pd.DataFrame:
    """Cut each row at some durations. To cut at interviews, use :func:`~ipcsurv.split_spells`.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by the variables to keep, or by ``.`` for all.
    data, subset, context
        As in :func:`coxph`.
    na_action : {"na.pass", "na.omit", "na.fail"}
        By default a row with a missing time or event is copied whole.
    cut : float or list
        The times at which to cut.
    start, end, event : str, optional
        Names for the new times and event. By default they keep their names in ``Surv()``, or are
        ``tstart``, ``tstop`` and ``event``. The event becomes 0 or 1, unless it is a factor.
    id, episode : str, optional
        Names for new columns that number the original rows, and the intervals between cuts, from 1.
    zero : float
        The time at which rows start, if ``Surv()`` has only one.

    Examples
    --------
    >>> survSplit("Surv(weeks, ended) ~ .", {"weeks": [5, 30], "ended": [1, 1]}, cut=12, episode="part")
       tstart  weeks  ended  part
    0     0.0    5.0      1     1
    1     0.0   12.0      0     1
    2    12.0   30.0      1     2
    """
    parts = surv_arguments(formula)
    if not {"stop", "event"} <= parts.keys() <= {"start", "stop", "event"}:
        raise FormulaError("survSplit() needs Surv(time, event) or Surv(start, stop, event) on the left.")
    if cut is None:
        raise InputError("survSplit() needs cut, the times at which to cut.")
    cuts = np.unique(check_points("cut", cut))
    action = choose("na_action", na_action, ("na.pass", "na.omit", "na.fail"))
    table = read_table(data)
    terms = formula_sides(formula, table, (), context)[1]
    kept = {terms.variables[i].label: evaluate(terms.variables[i], table, context) for i in terms.used()}
    given = {role: evaluate(node, table, context) for role, node in parts.items()}
    given["event"] = event_values(parts["event"], table, context)
    rows = np.flatnonzero(Cases(formula, table, None, subset, action, context).keep)
    if action != "na.pass":
        missing = pd.DataFrame(
            {values.name: values.isna().to_numpy()[rows] for values in (*given.values(), *kept.values())}
        )
        incomplete = missing.any(axis=1).to_numpy()
        if action == "na.fail":
            refuse_incomplete(rows[incomplete], list(missing.columns[missing.any()]))
        rows = rows[~incomplete]

    begins, ends = _times(given, rows, check_number("zero", zero, -np.inf))
    status, levels = _status(given["event"], rows)
    whole = np.isnan(begins + ends + status)
    # A cut that equals a time up to rounding would leave a piece whose ends the estimators merge.
    first = np.searchsorted(cuts, begins * (1 + np.sign(begins) * _ROUNDING), "right")
    last = np.searchsorted(cuts, ends * (1 - np.sign(ends) * _ROUNDING), "left")
    sizes = np.where(whole, 1, np.maximum(last - first, 0) + 1)
    check_cut(sizes.sum(), len(kept) + 2)
    row = np.repeat(np.arange(len(rows)), sizes)
    step = np.arange(len(row)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    interval, final = first[row] + step, step == sizes[row] - 1
    padded = np.append(cuts, np.inf)

    new = [
        (id, row + 1),
        (_name(start, parts.get("start"), "tstart"), np.where(step == 0, begins[row], padded[interval - 1])),
        (_name(end, parts["stop"], "tstop"), np.where(final, ends[row], padded[interval])),
        (_name(event, parts["event"], "event"), _events(np.where(final, status[row], 0), levels)),
        (episode, _whole_numbers(np.where(whole[row], np.nan, interval + 1))),
    ]
    own = {node.label for node in parts.values()}
    names = pd.Index(
        [*(name for name in kept if name not in own), *(name for name, _ in new if name is not None)]
    )
    if not names.is_unique:
        raise InputError(
            f"survSplit() would write over {few(names[names.duplicated()])}. "
            "Choose another name with start=, end=, event=, id= or episode=."
        )
    columns = {name: values.iloc[rows[row]].reset_index(drop=True) for name, values in kept.items()}
    return pd.DataFrame(columns | {name: values for name, values in new if name is not None})


def _name(given: str | None, node: Node | None, default: str) -> str:
    if given is not None:
        return given
    return node.value if node is not None and node.kind == "name" else default


def _times(given: dict[str, pd.Series], rows: Ints, zero: float) -> tuple[Floats, Floats]:
    ends = as_floats(given["stop"], "The time")[rows]
    if "start" in given:
        begins = as_floats(given["start"], "The start")[rows]
        after, remedy = given["start"].name, "Correct these rows, or leave them out with subset=."
    else:
        begins, after, remedy = np.full(len(rows), zero), f"zero={zero:g}", "Give an earlier zero=."
    if (empty := ends <= begins).any():
        raise InputError(f"{given['stop'].name} is not after {after} in {at_rows(rows[empty])}. {remedy}")
    return begins, ends


def _status(event: pd.Series, rows: Ints) -> tuple[Floats, list[Any] | None]:
    """Return 0 for censoring, NaN where it is missing, and the levels of a factor."""
    if isinstance(event.dtype, pd.CategoricalDtype):
        codes = event.cat.codes.to_numpy()[rows]
        first, *causes = event.cat.categories
        return np.where(codes < 0, np.nan, codes), [first if "censor" in causes else "censor", *causes]
    # Surv() has the rules for 0/1, 1/2 and logical events.
    frame = model_frame(f"Surv(1, {name_node(str(event.name)).text}) ~ 1", event.to_frame())
    status = np.full(len(event), np.nan)
    status[frame.rows] = frame.responses[0].status
    return status[rows], None


def _events(status: Floats, levels: list[Any] | None) -> Any:
    if levels is None:
        return _whole_numbers(status)
    return pd.Categorical.from_codes(np.nan_to_num(status, nan=-1).astype(int), levels)


def _whole_numbers(values: Floats) -> np.ndarray:
    return values if np.isnan(values).any() else values.astype(int)
