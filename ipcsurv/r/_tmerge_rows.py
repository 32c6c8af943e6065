"""The table that ``tmerge`` builds, and what one update does to it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Floats, Ints
from ipcsurv.panel import Timeline, check_cut, take, take_or


@dataclass(frozen=True)
class Update:
    """One argument such as ``tdc(day, bili)``, with its records sorted by person and time.

    A new covariate starts at ``initial``, or else at ``default``.
    """

    kind: str
    person: Ints
    times: Floats
    values: pd.Series | None
    initial: Any
    default: Any
    strangers: int


@dataclass
class MergedRows:
    """The table so far, by person and time, each event column's censoring value, and the covariates."""

    frame: pd.DataFrame
    person: Ints
    start: Floats
    stop: Floats
    events: dict[str, Any]
    covariates: list[str]

    def cut(self, update: Update) -> None:
        new = (np.diff(update.person, prepend=-1) != 0) | (np.diff(update.times, prepend=np.nan) != 0)
        line = Timeline.of(update.person[new], update.times[new])
        row, moment, first, last = line.cut(self.person, self.start, self.stop)
        check_cut(len(row), self.frame.shape[1])
        at = np.append(line.times, np.nan)
        self.frame, self.person = self.frame.take(row).reset_index(drop=True), self.person[row]
        self.start = np.where(first, self.start[row], at[moment - 1])
        self.stop = np.where(last, self.stop[row], at[moment])
        for name, censored in self.events.items():
            if name in self.frame.columns:
                self.frame[name] = self.frame[name].where(last, censored)

    def places(self, update: Update) -> dict[str, int]:
        """Count where the update's times fall among the rows, as R's ``tcount`` does."""
        person, times = update.person, update.times
        opened = Timeline.of(self.person, self.start).latest(person, times)
        closed = Timeline.of(self.person, self.stop).latest(person, times)
        opens = (opened >= 0) & (self.start[opened] == times)
        closes = (closed >= 0) & (self.stop[closed] == times)
        between = (opened >= 0) & (opened == closed) & ~closes
        final = np.append(np.diff(self.person) != 0, True)[closed]
        marks = {
            "early": opened < 0,
            "late": between & final,
            "gap": between & ~final,
            "within": (opened > closed) & ~opens,
            "boundary": opens & closes,
            "leading": opens & ~closes,
            "trailing": closes & ~opens,
            "tied": (np.diff(person) == 0) & (np.diff(times) == 0),
        }
        return {name: int(where.sum()) for name, where in marks.items()} | {"missid": update.strangers}


def _values(update: Update) -> pd.Series:
    values = pd.Series(np.ones(len(update.times), dtype=np.int64)) if update.values is None else update.values
    return values.groupby(update.person).cumsum() if update.kind.startswith("cum") else values


def covariate_column(rows: MergedRows, name: str, update: Update) -> pd.Series:
    latest = Timeline.of(update.person, update.times).latest(rows.person, rows.start)
    rows.covariates = list(dict.fromkeys([*rows.covariates, name]))
    if name in rows.frame.columns:
        before = rows.frame[name]
    else:
        initial = update.default if update.initial is None else update.initial
        if initial is None:
            return take(_values(update), latest)
        before = pd.Series([initial]).take(0 * latest).reset_index(drop=True)
    if update.kind == "cumtdc":
        return (take(_values(update), latest) + before.fillna(0)).where(latest >= 0, before)
    return take_or(_values(update), latest, before[latest < 0])


def event_column(rows: MergedRows, name: str, update: Update) -> pd.Series:
    values = _values(update)
    latest = Timeline.of(update.person, update.times).latest(rows.person, rows.stop)
    latest[np.append(update.times, np.nan)[latest] != rows.stop] = -1
    if update.kind == "cumevent" and update.values is not None:
        latest[np.append(update.values.to_numpy(), 0)[latest] == 0] = -1
    if name in rows.events and name in rows.frame.columns:
        return take_or(values, latest, rows.frame[name][latest < 0])
    if isinstance(values.dtype, pd.CategoricalDtype):
        censored = values.cat.categories.tolist()[0]
    else:
        censored = False if values.dtype.kind == "b" else 0 if values.dtype.kind in "iuf" else ""
    rows.events[name] = censored
    return take_or(values, latest, pd.Series([censored] * int((latest < 0).sum())))
