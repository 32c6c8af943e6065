"""When each person was interviewed: one list for all, or a wide or long table of their own dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import distinct_labels, order_waves
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import Clock
from ipcsurv.panel._sizes import check_grid
from ipcsurv.panel._times import TimeCoding
from ipcsurv.tables import as_frame, column_name, key_index, match_keys, require_complete, suspect_codes


@dataclass(frozen=True)
class Schedule:
    """Interview times, one row for each person or a single row for all, and the label of each wave.

    A time is NaN where there was no interview. Each wave's period runs from the interview before it to its
    own, unless ``bounds`` says when the periods open and close. ``completed`` marks those who were seen at
    their last scheduled wave, if that is not the last of all. ``last_answer`` is each person's last
    interview, even one that the rule for returners sets aside.
    """

    times: Floats
    labels: pd.Index
    ids: pd.Index | None = None
    bounds: tuple[Floats, Floats] | None = None
    completed: Bools | None = None
    last_answer: Floats | None = None

    def periods(self) -> tuple[Floats, Floats]:
        """Return when each wave's period opens and closes, with NaN in one or both if it is unseen."""
        return (self.times[:, :-1], self.times[:, 1:]) if self.bounds is None else self.bounds

    def left_early(self) -> Bools:
        """Mark the people whose follow-up stopped before it was due to."""
        return np.isnan(self.times[:, -1]) if self.completed is None else ~self.completed

    def rows_for(self, ids: pd.Series | None, n: int) -> Ints:
        """Return the row of times that applies to each of ``n`` spells."""
        if self.ids is None or ids is None:
            return np.zeros(n, dtype=int)
        rows = match_keys(ids, self.ids, "the spells", "the interviews")
        if (rows < 0).any():
            raise InputError(
                f"The table of interviews lacks the {ids.name!r} of {at_rows(rows < 0)} of the spells: "
                f"{few(key_index(ids[rows < 0]).unique())}. Add these people, or leave their spells out."
            )
        return rows


def read_schedule(interviews: Any, id: Any, waves: Any, clock: Clock, written: TimeCoding) -> Schedule:
    """Check the ``interviews`` and ``waves`` arguments."""
    if is_table(interviews):
        return _from_table(as_frame(interviews, "interviews"), id, waves, clock, written)
    times = clock.read_list(written.listed(interviews, "interviews"), "interviews")
    if len(times) < 2 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(
            "interviews must list two or more times in increasing order, none missing or infinite, "
            f"but it holds {few(interviews)}. The first is when follow-up starts."
        )
    return Schedule(times[None], _labels(waves, len(times) - 1))


def is_table(interviews: Any) -> bool:
    """Whether each person has their own interviews."""
    return isinstance(interviews, Mapping) or hasattr(interviews, "columns")


def _labels(waves: Any, n: int) -> pd.Index:
    if waves is None:
        return pd.Index(np.arange(1, n + 1))
    labels = distinct_labels(waves, "waves")
    if len(labels) != n:
        raise InputError(
            f"waves holds {count(len(labels), 'label')}, but {n + 1} interviews make {count(n, 'wave')}. "
            "Label the interval that ends at each interview but the first."
        )
    return labels


def _from_table(table: pd.DataFrame, id: Any, waves: Any, clock: Clock, written: TimeCoding) -> Schedule:
    if id is None:
        raise InputError("A table of interviews is linked to the spells by person. Name the column with id=.")
    id = column_name(table, id, "id", "the interviews")
    require_complete(table[id], "id in the interviews")
    person, ids = pd.factorize(key_index(table[id]))
    names = [name for name in table.columns if name != id]
    table = table.copy(deep=False)
    for name in names:
        if name != "wave":
            table[name] = written.column(table, name, "An interview column", "the interviews")
    labels = None
    if len(ids) == len(table) and "wave" not in names:
        times = np.array([clock.read(table[name], "An interview column") for name in names]).T
    else:
        times, labels = _widen(table, [name for name in names if name != "wave"], person, ids, waves, clock)
    if times.ndim < 2 or times.shape[1] < 2:
        raise InputError("The interviews table must give two or more times. The first starts follow-up.")
    disordered = (times[:, 1:] <= np.fmax.accumulate(times, axis=1)[:, :-1]).any(axis=1)
    disordered |= np.isinf(times).any(axis=1)
    codes = suspect_codes(times.ravel()) if clock.kind == "numbers" else []
    codes = [] if any(map(written.missing.has_none, names)) else codes
    advice = f"If {few(codes)} means no interview, pass {written.missing.remedy(names[-1], codes)}."
    if disordered.any():
        shown = ", ".join(written.shown(time, clock) for time in times[disordered][0] if not np.isnan(time))
        raise InputError(
            f"The interview times of {count(disordered.sum(), 'person', 'people')} ({few(ids[disordered])}) "
            f"are not finite and increasing: the first has {shown}. "
            + (advice if codes else f"The table must hold only {id!r} and times, in time order.")
        )
    if codes:
        warn(
            f"The interviews hold {few(codes)}, apart from the other times. {advice} If not, pass missing=[]."
        )
    labels = _labels(waves, times.shape[1] - 1) if labels is None else labels
    return Schedule(_until_first_miss(times, ids), labels, ids)


def _widen(
    table: pd.DataFrame, names: list[Any], person: Ints, ids: pd.Index, waves: Any, clock: Clock
) -> tuple[Floats, pd.Index | None]:
    """Turn one row for each interview into one row for each person."""
    if len(names) != 1:
        raise InputError(
            "The interviews table repeats a person or has a 'wave' column, so it is read as one row for each "
            f"interview. That needs one column of times, but it holds {few(names) or 'none'}. Drop the other "
            "columns, or if there is a column for each interview, keep one row for each person."
        )
    values, labels = clock.read(table[names[0]], "The interview time"), None
    if "wave" in table.columns:
        order, position = order_waves(table["wave"], waves)
        labels = order.labels[1:]
    else:
        require_complete(table[names[0]], "Without a 'wave' column, the interview time")
        position = pd.Series(values).groupby(person).rank(method="first").to_numpy(dtype=int) - 1
    width = int(position.max(initial=0)) + 1
    check_grid("The interview times", len(ids) * width, len(table), "Check that 'wave' labels the waves.")
    repeated = pd.Index(person * width + position).duplicated()
    if repeated.any():
        raise InputError(
            f"The interviews table repeats a person and wave in {at_rows(repeated)}. Keep one row for each."
        )
    times = np.full((len(ids), width), np.nan)
    times[person, position] = values
    return times, labels


def _until_first_miss(times: Floats, ids: pd.Index) -> Floats:
    held = ~np.isnan(times)
    missed = np.logical_or.accumulate(np.logical_or.accumulate(held, axis=1) & ~held, axis=1)
    returned = (missed & held).any(axis=1)
    if returned.any():
        warn(
            f"{count(returned.sum(), 'person', 'people')} ({few(ids[returned])}) came back after a missed "
            "interview. Their follow-up ends at the last interview before it. To keep the later waves, use "
            "SurveyPanel with returners='bridge' or 'rejoin'."
        )
    return np.where(missed, np.nan, times)
