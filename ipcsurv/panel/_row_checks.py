"""Checking that each person's start-stop rows make one history."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import Node, Scope, parse_formula, to_python
from ipcsurv.panel._endings import holds_numbers, label_text, read_outcomes
from ipcsurv.tables import as_floats, as_frame, column_name, key_index, merge_close_times, require_complete


@dataclass(frozen=True)
class SortedRows:
    """Rows in order of person and time. ``rows`` gives each one's position in the user's table."""

    rows: Ints
    first: Bools
    start: Floats
    stop: Floats

    @classmethod
    def of(cls, person: Ints, start: Floats, stop: Floats, usable: Bools) -> "SortedRows":
        """Sort the usable rows, with times that differ only by rounding made equal."""
        rows = np.flatnonzero(usable)
        start, stop = merge_close_times([start[rows], stop[rows]])
        order = np.lexsort((start, stop, person[rows]))
        return cls(rows[order], np.diff(person[rows][order], prepend=-1) != 0, start[order], stop[order])

    @property
    def overlaps(self) -> Bools:
        return ~self.first & (self.start < np.roll(self.stop, 1))

    @property
    def gaps(self) -> Bools:
        return ~self.first & (self.start > np.roll(self.stop, 1))

    def latest(self, marked: Bools) -> Ints:
        """Return the place of the person's latest marked row before each row, or -1."""
        places = np.arange(len(marked))
        found = np.maximum.accumulate(np.where(np.roll(marked, 1) & ~self.first, places - 1, -1))
        return np.where(found >= np.maximum.accumulate(np.where(self.first, places, 0)), found, -1)

    def states(self, given: Ints, entered: Ints) -> Ints:
        """Follow each person from their first ``given`` state through those ``entered``, -1 for no move."""
        latest = self.latest(entered >= 0)
        opening = np.maximum.accumulate(np.where(self.first, np.arange(len(given)), 0))
        return np.where(latest >= 0, entered[latest], given[opening])


def surv_columns(formula: str, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> list[pd.Series]:
    """Evaluate the start, stop and event of ``Surv()`` on every row, however faulty."""
    left = parse_formula(formula if not isinstance(formula, str) or "~" in formula else f"{formula} ~ 1")[0]
    if left is None or not left.calls("Surv") or len(left.args) not in (2, 3):
        raise FormulaError(
            f"The rows' response must be written as 'Surv(start, stop, event)', not {formula!r}."
        )
    roles = ["time", "time2", "event"] if len(left.args) == 3 else ["time", "event"]
    named = {tag: node for tag, node in zip(left.tags, left.args, strict=True) if tag in roles}
    unnamed = (node for tag, node in zip(left.tags, left.args, strict=True) if tag not in roles)
    scope = Scope(frame, context)

    def column(node: Node) -> pd.Series:
        if node.kind == "name" and scope.is_column(node.value):
            return scope.series(node.value).reset_index(drop=True)
        return pd.Series(to_python(scope.variable(node), len(frame)), name=node.label)

    columns = [column(named[role] if role in named else next(unnamed)) for role in roles]
    return [pd.Series(np.zeros(len(frame)), name="0"), *columns][-3:]


def ended_rows(event: pd.Series, censored: Any) -> Bools:
    """Mark the rows that end in an event of any kind, as the estimators read them."""
    known = event.notna().to_numpy()
    if censored is None and isinstance(event.dtype, pd.CategoricalDtype):
        levels = event.cat.categories
        censored = next((level for level in levels if str(level).lower().startswith("censor")), levels[0])
    if censored is None and holds_numbers(event):
        censored = 1 if set(event.dropna().unique()) == {1, 2} else 0
    if censored is None:
        censored = read_outcomes(event.to_frame(), event.name, None, ~known).censored[event.name]
    return known & ~event.isin([censored]).to_numpy(dtype=bool)


def check_rows(
    formula: str,
    rows: Any,
    *,
    id: str | list[str],
    state: str | None = None,
    censored: Any = None,
    recurrent: bool = False,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """List the start-stop rows that overlap, leave a gap, or follow an exit.

    Parameters
    ----------
    formula : str
        The response, ``"Surv(start, stop, event)"``. A right side is ignored.
    rows : table
        The analysis rows, in any order.
    id : str or list of str
        The column that names one history. If people have several spells, add the spell's number, as in
        ``id=["id", "order"]``.
    state : str, optional
        In multi-state rows, the column of the state that a row is in. It must follow from the earlier moves.
    censored : scalar, optional
        The event's value for "no event", if that is not 0, ``"censored"`` or a categorical's first level.
    recurrent : bool
        Whether rows may follow an event, as they may with ``state``.
    context : dict, optional
        Functions and constants for the formula.

    Returns
    -------
    pandas.DataFrame
        A line for each fault, and so empty if there is none: the id, the ``problem``, the ``row``'s position,
        its ``start`` and ``stop``, and the position of the ``previous_row`` in time. The problems are
        ``"missing"`` (a time or the event), ``"empty"`` (no time at risk), ``"overlap"``, ``"gap"``,
        ``"after exit"`` and ``"wrong state"``. A gap is right where someone was out of sight.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> rows = {"id": [1, 1, 2, 2], "start": [0, 4, 0, 9], "stop": [5, 8, 9, 12], "event": [0, 1, 1, 0]}
    >>> ip.check_rows("Surv(start, stop, event)", rows, id="id")
       id     problem  row  start  stop  previous_row
    0   1     overlap    1    4.0   8.0             0
    1   2  after exit    3    9.0  12.0             2
    """
    frame = as_frame(rows, "rows")
    keys = [
        column_name(frame, name, "id", "the rows") for name in (id if isinstance(id, list | tuple) else [id])
    ]
    person = np.zeros(len(frame), dtype=np.int64)
    for name in keys:
        require_complete(frame[name], "id")
        codes, found = pd.factorize(key_index(frame[name]))
        person = pd.factorize(person * len(found) + codes)[0]
    starts, stops, event = surv_columns(formula, frame, context)
    start, stop = as_floats(starts, "The start"), as_floats(stops, "The stop")
    paths = SortedRows.of(person, start, stop, stop > start)
    ended = ended_rows(event, censored)[paths.rows]
    faults = {"overlap": paths.overlaps, "gap": paths.gaps}
    if state is not None:
        both = (
            frame[column_name(frame, state, "state", "the rows")].iloc[paths.rows],
            event.iloc[paths.rows],
        )
        given, entered = pd.factorize(np.concatenate([label_text(part) for part in both]))[0].reshape(2, -1)
        expected = np.roll(np.where(ended, entered, given), 1)
        faults["wrong state"] = ~paths.first & ~paths.gaps & (given != expected)
    elif not recurrent:
        faults["after exit"] = paths.latest(ended) >= 0
    found_at = {
        "missing": np.flatnonzero(np.isnan(start) | np.isnan(stop) | event.isna().to_numpy()),
        "empty": np.flatnonzero(stop <= start),
    } | {name: paths.rows[marks] for name, marks in faults.items()}
    previous = np.full(len(frame), np.nan)
    previous[paths.rows] = np.where(paths.first, np.nan, np.roll(paths.rows, 1))
    at = np.concatenate(list(found_at.values()))
    table = frame[keys].take(at).reset_index(drop=True)
    problems = np.repeat(np.array(list(found_at), dtype=object), [len(found) for found in found_at.values()])
    table = table.assign(problem=problems, row=at, start=start[at], stop=stop[at])
    table["previous_row"] = pd.array(previous[at], dtype="Int64")
    return table.sort_values("row", kind="stable", ignore_index=True)
