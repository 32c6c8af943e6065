"""Reading a calendar of statuses, with a column or a row for each time."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import distinct_labels
from ipcsurv.exceptions import InputError
from ipcsurv.panel._calendar_columns import status_columns
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._endings import label_text
from ipcsurv.panel._sizes import check_grid
from ipcsurv.panel._take import with_columns
from ipcsurv.panel._times import TimeCoding, time_names
from ipcsurv.panel._wave_labels import running_on
from ipcsurv.tables import (
    Missing,
    as_frame,
    column_name,
    has_codes,
    is_coded,
    key_index,
    require_complete,
    set_labels,
    stack_labelled,
    value_labels,
    variable_labels,
)

# Months differ in length, but a step this many times the shortest has skipped a time.
_SKIP = 1.5


@dataclass(frozen=True)
class Calendar:
    """Each person's status at each time, as a position in ``statuses`` or -1 for no data.

    ``codes`` has one more missing column at each side, which makes the edges like any other gap. In a long
    table, ``rows`` gives the row of ``others`` for each person and time.
    """

    codes: Ints
    statuses: list[Any]
    labels: pd.Index
    times: Floats
    others: pd.DataFrame
    rows: Ints | None
    missing: Missing

    @property
    def texts(self) -> list[str]:
        return label_text(pd.Series(self.statuses, dtype=object)).tolist()

    def table(self, person: Ints, first: Ints, added: dict[str, Any], function: str) -> pd.DataFrame:
        """Return the other columns as they were at each ``first`` time, and some new ones."""
        if taken := [name for name in added if name in self.others.columns]:
            raise InputError(
                f"{function} adds columns named {few(taken)}, which the data already have. Rename yours."
            )
        rows = person if self.rows is None else self.rows[person, first]
        return with_columns(self.others.take(rows).reset_index(drop=True), added)


def read_calendar(
    data: Any, id: Any, states: Any, time: Any, times: Any, missing: Any, time_format: str | None
) -> Calendar:
    """Check the arguments that ``spells_from_states`` and ``episodes_from_states`` share."""
    frame = as_frame(data)
    id = column_name(frame, id, "id")
    declared = Missing.of(missing, [*frame.columns, "states"])
    written, rows = TimeCoding.of(declared, time_format, time), None
    if time is None:
        _check_ids(frame[id])
        used = status_columns(frame, states, id, times is not None)
        labels, numbers = _times(times, len(used), written)
        codes, statuses = _encode(frame, used, declared)
    else:
        used = [column_name(frame, states, "states"), *time_names(frame, time, "time", "the data")]
        if (
            declared.by_column is not None
            and "states" not in declared.by_column
            and used[0] in declared.by_column
        ):
            declared = Missing(None, {**declared.by_column, "states": declared.by_column[used[0]]})
        rows, labels, numbers = _lay_out(
            frame[id], written.column(frame, time, "time", "the data"), times, written
        )
        codes, statuses = _encode(frame, used[:1], declared)
        codes = np.append(codes, -1)[rows]
    others = declared.blank_frame(frame.drop(columns=used), spare=[id])
    set_labels(others, variable_labels(frame), value_labels(frame))
    codes = np.pad(codes, ((0, 0), (1, 1)), constant_values=-1)
    return Calendar(codes, statuses, labels, numbers, others, rows, declared)


def _lay_out(
    ids: pd.Series, values: pd.Series, times: Any, written: TimeCoding
) -> tuple[Ints, pd.Index, Floats]:
    """Return a long table's row for each person and time, or -1, with the times as labels and numbers."""
    require_complete(ids, "id")
    require_complete(values, "time")
    if not len(ids):
        raise InputError("The calendar has no rows.")
    person, people = pd.factorize(key_index(ids))
    # There are few distinct times, so each is read once.
    which, distinct = pd.factorize(values)
    values = pd.Series(distinct, name=values.name)
    clock = Clock.of(values)
    own = clock.read(values, "time")
    if times is None:
        numbers, examples = np.unique(own, return_index=True)
        if clock.kind == "numbers":
            _check_century(values.name, numbers)
            written.question({values.name: own[which]}, np.empty(0))
        steps = np.diff(numbers)
        # A time that no one has is a gap all the same. Its column is empty, so its label is never used.
        skipped = np.flatnonzero(steps > _SKIP * steps.min(initial=np.inf))
        slots = np.insert(np.arange(len(numbers)), skipped + 1, skipped)
        labels, numbers = key_index(values.iloc[examples[slots]]), numbers[slots]
    else:
        labels, numbers = _times(times, len(distinct_labels(times, "times")), written)
    position = np.minimum(np.searchsorted(numbers, own), len(numbers) - 1)
    if (unlisted := numbers[position] != own).any():
        raise InputError(
            f"{values.name!r} holds {few(values[unlisted].unique())}, which times= lacks. Add it there."
        )
    check_grid("The calendar", len(people) * len(numbers), len(ids), "Round the times to weeks or months.")
    rows, position = np.full((len(people), len(numbers)), -1), position[which]
    rows[person, position] = np.arange(len(ids))
    if (repeated := rows[person, position] != np.arange(len(ids))).any():
        raise InputError(
            f"The calendar repeats a pair of {ids.name!r} and {values.name!r} in {at_rows(repeated)}, for "
            f"instance for the ids {few(key_index(ids[repeated]).unique())}. Keep one row for each."
        )
    adjacent, pairs = ((rows[:, 1:] >= 0) & (rows[:, :-1] >= 0)).sum(), len(ids) - len(people)
    if times is None and adjacent < pairs / 2:
        warn(
            f"{pairs - adjacent:,} of the {pairs:,} steps between a person's rows skip a time of "
            f"{values.name!r}, and a spell is censored at each. Round the times to the calendar's step, or "
            "if its steps are uneven, list them in times=."
        )
    return rows, labels, numbers


def _check_century(name: Any, times: Floats) -> None:
    years = running_on(times.astype(int)) if (times % 1 == 0).all() else None
    # A long calendar steps evenly, and a 99 that stands apart is questioned as a code.
    if years is not None and (years != times).any() and (years < 2000).sum() > 1:
        raise InputError(
            f"{name!r} holds {few(times.astype(int))}, which look like two-digit years that pass a century. "
            "Write the years in full, or if these are times, list them in times=."
        )


def _check_ids(ids: pd.Series) -> None:
    require_complete(ids, "id")
    repeated = ids.duplicated().to_numpy()
    if repeated.any():
        raise InputError(
            f"id ({ids.name!r}) is repeated in {at_rows(repeated)}: {few(key_index(ids[repeated]).unique())}."
            " Give one row for each person, or if there is one for each time, name its column in time=."
        )


def _times(times: Any, n: int, written: TimeCoding) -> tuple[pd.Index, Floats]:
    labels = distinct_labels(range(1, n + 1) if times is None else written.listed(times, "times"), "times")
    values = pd.Series(labels, name="times")
    numbers = Clock.of(values).read(values, "times")
    if len(labels) != n or not np.isfinite(numbers).all() or (np.diff(numbers) <= 0).any():
        raise InputError(
            f"times must give an increasing time for each of the {count(n, 'status column')}, "
            f"but it holds {few(labels)}."
        )
    if labels.dtype.kind in "iuf":
        written.question({}, numbers)
    return labels, numbers


def _encode(frame: pd.DataFrame, names: list[Any], missing: Missing) -> tuple[Ints, list[Any]]:
    """Number the statuses across all columns, with -1 for missing. Stata and SPSS write that as ''."""
    known: dict[Any, int] = {}
    codes = np.empty((len(frame), len(names)), dtype=np.int32)
    columns = [frame[name] for name in names]
    if any(map(has_codes, columns)):
        # A month may have bare numbers where the others have labels.
        joined = stack_labelled(columns)
        columns = [joined[k * len(frame) : (k + 1) * len(frame)] for k in range(len(names))]
    for position, (name, column) in enumerate(zip(names, columns, strict=True)):
        own, found = pd.factorize(column)
        labels = key_index(found)
        coded = is_coded(
            pd.Series(found), [*(missing.codes(name) or ()), *(missing.codes("states") or ())], its_own=True
        )
        shared = [
            -1
            if blank or (isinstance(status, str) and not status.strip())
            else known.setdefault(status, len(known))
            for status, blank in zip(labels.tolist(), coded, strict=True)
        ]
        codes[:, position] = np.array([*shared, -1])[own]
    text = [status for status in known if isinstance(status, str)]
    if 0 < len(text) < len(known):
        raise InputError(
            f"The statuses mix text ({few(text)}) with numbers ({few(s for s in known if s not in text)})"
            ". Convert them to one type, with missing values for unknown statuses."
        )
    tidy = pd.Index([status.strip().lower() for status in text], dtype=object)
    if not tidy.is_unique:
        alike = np.array(text, dtype=object)[tidy.duplicated(keep=False)]
        if any(status != status.strip() or len(status) > 1 for status in alike):
            warn(
                f"The statuses {few(alike)} differ only in spaces or case, but count as different ones. "
                "If they are the same, spell them alike."
            )
    return codes, list(known)
