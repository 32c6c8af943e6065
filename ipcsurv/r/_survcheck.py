"""``survcheck``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows
from ipcsurv._types import Bools, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import Scope, formula_sides, formula_text, is_missing, read_variable
from ipcsurv.panel import SortedRows, ended_rows, label_text, surv_columns
from ipcsurv.r._arguments import TIMEFIX, choose, r_function
from ipcsurv.r._cases import Cases, read_table, refuse_incomplete
from ipcsurv.r._expressions import Context, event_values, per_row, surv_arguments, surv_type
from ipcsurv.report import Summary
from ipcsurv.tables import as_floats, key_index


@dataclass(frozen=True, repr=False, eq=False)
class SurvCheck:
    """What :func:`survcheck` returns. Its attributes have R's names."""

    states: list[str]
    transitions: pd.DataFrame
    events: pd.DataFrame
    flag: pd.Series
    istate: pd.Series
    n: pd.Series
    overlap: pd.DataFrame
    gap: pd.DataFrame
    jump: pd.DataFrame
    teleport: pd.DataFrame

    def summary(self) -> Summary:
        """Return the counts of moves and of faults."""
        facts = {"Data": "{:,} ids, {:,} rows, {:,} transitions".format(*self.n)}
        facts["Faults"] = ", ".join(f"{name} {n:,}" for name, n in self.flag.items() if n) or "none"
        sections = {"Ids with 0, 1, ... transitions to each state": self.events}
        return Summary("Transitions", self.transitions, facts=facts, sections=sections)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


@r_function(timefix=TIMEFIX)
def survcheck(
    formula: str,
    data: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    id: Any = None,
    istate: Any = None,
    istate0: str = "(s0)",
    timefix: bool = True,
    *,
    context: Context = None,
) -> SurvCheck:
    """Count the moves between states, and find the rows that do not follow from the one before.

    See also :func:`~ipcsurv.check_rows`, which lists the faults in one table.

    Parameters
    ----------
    formula : str
        ``Surv(start, stop, event)``, by ``1`` or by a model's terms. A factor's first level means no move.
    data, subset, context
        As in :func:`coxph`.
    na_action : {"na.omit", "na.fail"}
        What to do with a row whose time, event, id, state or covariate is missing.
    id, istate : str or array
        The person, and optionally the state that each row is in.
    istate0 : str
        The name of the first state, if there is no ``istate``.

    Returns
    -------
    object
        With R's ``states``, ``transitions``, ``events``, ``flag``, ``istate`` and ``n``. ``overlap``,
        ``gap``, ``jump`` and ``teleport`` are tables of ``row`` and ``id``, in which positions count from 0.

    Examples
    --------
    >>> rows = {"id": [1, 1, 2], "t1": [0, 6, 0], "t2": [5, 9, 4], "ill": [1, 1, 0]}
    >>> survcheck("Surv(t1, t2, ill) ~ 1", rows, id="id").gap
       row  id
    0    1   1
    """
    if id is None:
        raise InputError("survcheck() needs id, the column that names the person.")
    action, table = choose("na_action", na_action, ("na.omit", "na.fail")), read_table(data)
    formula = formula_text(formula)
    formula = f"{formula} ~ 1" if isinstance(formula, str) and "~" not in formula else formula
    starts, stops, event = _left_side(formula, table, context)
    ids = per_row(id, table, "id", context)
    given = None if istate is None else per_row(istate, table, "istate", context)
    keep = Cases(formula, table, None, subset, "na.pass", context).keep
    columns = [column for column in (starts, stops, event, ids, given) if column is not None]
    missing = {str(column.name): column.isna().to_numpy() for column in columns}
    scope = Scope(table, context, keep)
    for node in formula_sides(formula, table, (), context)[1].variables:
        missing |= {name: is_missing(part) for name, part in read_variable(node, scope).parts.items()}
    incomplete = keep & np.any(list(missing.values()), axis=0)
    if action == "na.fail":
        refuse_incomplete(np.flatnonzero(incomplete), [name for name in missing if missing[name][keep].any()])
    start, stop, keep = as_floats(starts, "The start"), as_floats(stops, "The stop"), keep & ~incomplete
    if (empty := keep & (stop <= start)).any():
        raise InputError(
            f"{stops.name} is not after {starts.name} in {at_rows(empty)}. Correct these rows, or leave "
            "them out with subset=."
        )
    if not keep.any():
        raise InputError("No complete rows are left to check. Look at subset= and the missing values.")
    paths = SortedRows.of(pd.factorize(key_index(ids))[0], start, stop, keep)
    ended = ended_rows(event, None)[paths.rows]

    targets = _levels(event.iloc[paths.rows[ended]])
    moves = label_text(event)[paths.rows]
    if len(targets) == 1 and not isinstance(event.dtype, pd.CategoricalDtype) and event.dtype.kind in "biuf":
        targets, moves = ["1"], np.full(len(moves), "1")
    sources = [istate0] if given is None else _levels(given.iloc[paths.rows])
    states = pd.Index([*(state for state in sources if state not in targets), *targets])
    entered = np.where(ended, states.get_indexer(moves), -1)
    stated = states.get_indexer([istate0] * len(ended) if given is None else label_text(given)[paths.rows])
    followed = paths.states(stated, entered)
    stated = followed if given is None else stated
    differs = stated != followed
    faults = {
        "overlap": paths.overlaps,
        "gap": paths.gaps & ~differs,
        "jump": paths.gaps & differs,
        "teleport": ~paths.gaps & ~paths.overlaps & differs,
    }
    found = {name: np.sort(paths.rows[marks]) for name, marks in faults.items()}
    order = np.argsort(paths.rows)
    return SurvCheck(
        states=states.tolist(),
        transitions=_transitions(states, stated, entered, np.append(paths.first[1:], True)),
        events=_events(states, np.cumsum(paths.first) - 1, entered),
        flag=pd.Series({name: len(rows) for name, rows in found.items()}),
        istate=pd.Series(pd.Categorical.from_codes(followed[order], states), table.index[paths.rows[order]]),
        n=pd.Series({"id": paths.first.sum(), "observations": len(ended), "transitions": ended.sum()}),
        **{name: pd.DataFrame({"row": rows, "id": ids.to_numpy()[rows]}) for name, rows in found.items()},
    )


def _left_side(formula: str, table: pd.DataFrame, context: Context) -> list[pd.Series]:
    """Evaluate the start, stop and event on every row, however faulty."""
    parts, kind = surv_arguments(formula), surv_type(formula)
    if kind not in (None, "mstate", "right", "counting") or "origin" in parts or "event" not in parts:
        raise FormulaError("survcheck() needs Surv(start, stop, event) or Surv(time, event), with no origin.")
    plain = ", ".join(parts[role].text for role in ("start", "stop", "event") if role in parts)
    times = surv_columns(f"Surv({plain})", table, context)[:2]
    event = event_values(parts["event"], table, context)
    return [*times, event.astype("category") if kind == "mstate" else event]


def _levels(present: pd.Series) -> list[str]:
    """Name the values that occur, in a factor's order or else sorted."""
    return label_text(present.drop_duplicates().sort_values()).tolist()


def _transitions(states: pd.Index, source: Ints, entered: Ints, last: Bools) -> pd.DataFrame:
    """Only a person's last row counts as censored."""
    counts = np.zeros((len(states), len(states) + 1), dtype=np.int64)
    counted = (entered >= 0) | last
    np.add.at(counts, (source[counted], entered[counted]), 1)
    table = pd.DataFrame(counts, states.rename("from"), pd.Index([*states, "(censored)"], name="to"))
    return table.loc[:, counts.any(axis=0)]


def _events(states: pd.Index, person: Ints, entered: Ints) -> pd.DataFrame:
    visits = {
        state: np.bincount(person, entered == k).astype(int) for k, state in enumerate(states) if k in entered
    }
    visits["(any)"] = np.bincount(person, entered >= 0).astype(int)
    table = pd.DataFrame({state: pd.Series(n).value_counts() for state, n in visits.items()})
    return table.sort_index().fillna(0).astype(np.int64).T.rename_axis(index="state", columns="count")
