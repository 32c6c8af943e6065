"""The clock on which a table's times are read: plain numbers, dates or periods."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, few
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.tables import as_floats, foreign_column

_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_PERIOD_DAYS = {"D": 1.0, "W": 7.0, "M": _DAYS["month"], "Q": 365.25 / 4, "Y": 365.25, "A": 365.25}
MONTHS = "period[M]"


@dataclass(frozen=True)
class Clock:
    """The kind of time in a table's first time column, which every other one must share.

    Dates are read as days since 1970 on the wall clock, so that summer time cannot break a tie.
    """

    name: Any
    kind: str
    zone: Any = None

    @classmethod
    def of(cls, values: pd.Series) -> "Clock":
        """Return the clock on which a column is kept."""
        values = _typed(values)
        return cls(values.name, _kind(values), getattr(values.dtype, "tz", None))

    @property
    def has_dates(self) -> bool:
        return self.kind.startswith("dates")

    def read(self, values: pd.Series, role: str) -> Floats:
        """Return times as numbers, with NaN where they are missing."""
        if values.isna().all():
            return np.full(len(values), np.nan)
        values = _typed(values)
        if _kind(values) == "text":
            examples, remedy = values.dropna().unique()[:3], ""
            if written := re.fullmatch(r"\d{4}-\d\d(-\d\d)?", examples[0]):
                remedy = f", or pass time_format={'YYYYMMDD' if written[1] else 'YYYYMM'!r}"
            raise InputError(
                f"{role} ({values.name!r}) holds text such as {few(examples)}. "
                f"Convert it with pandas.to_datetime or pandas.to_numeric{remedy}."
            )
        if _kind(values) != self.kind:
            raise InputError(
                f"{role} ({values.name!r}) holds {_kind(values)}, but {self.name!r} holds {self.kind}. "
                "Give all times in the same form."
            )
        if self.kind == "numbers":
            return as_floats(values, role)
        if not self.has_dates:
            return np.where(values.isna(), np.nan, pd.PeriodIndex(values).asi8)
        dates = pd.DatetimeIndex(values)
        if self.zone is not None:
            dates = dates.tz_convert(self.zone).tz_localize(None)
        return (dates.to_numpy() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")

    def read_list(self, values: Any, role: str) -> Floats:
        """Read a list of times, in which dates may be written as ``"2001-01-31"``."""
        if isinstance(values, set | frozenset) or np.ndim(values) != 1:
            raise InputError(f"{role} must be a list of times in order, not {values!r}.")
        times = pd.Series(list(foreign_column(values)), name=role)
        if self.has_dates and _kind(_typed(times)) == "text":
            parsed = pd.to_datetime(times, format="ISO8601", errors="coerce")
            if parsed.notna().all():
                if parsed.dt.tz is None:
                    # These are on the wall clock already, and summer time may skip or repeat their hour.
                    return Clock(self.name, "dates").read(parsed, role)
                times = parsed
        return self.read(times, role)

    def to_dates(self, times: Floats) -> Any:
        """Undo ``read`` for dates, or give the start of each period."""
        if self.has_dates:
            return np.round(times * 86_400).astype("datetime64[s]")
        periods = pd.arrays.PeriodArray(times.astype(np.int64), dtype=pd.PeriodDtype(self.kind))
        return periods.to_timestamp().to_numpy()

    def unit_length(self, unit: str | None) -> float:
        """Return the number by which a difference of times is divided to give a duration."""
        if unit is None and self.has_dates:
            raise InputError(
                f"{self.name!r} holds dates, so say what durations are counted in: "
                "unit='day', 'week', 'month' or 'year'."
            )
        if unit is None:
            return 1.0
        check_option("unit", unit, _DAYS)
        if self.has_dates:
            return _DAYS[unit]
        period = re.fullmatch(r"period\[(\w)(-\w+)?\]", self.kind)
        if period is None or period[1] not in _PERIOD_DAYS:
            raise InputError(
                f"unit={unit!r} is for dates, but {self.name!r} holds {self.kind}, which are counted as they "
                "are. Leave unit out, or convert the times to dates."
            )
        return _DAYS[unit] / _PERIOD_DAYS[period[1]]


def in_months(days: Floats) -> Floats:
    """Return the month in which each date falls, as a clock of months reads it."""
    known = np.isfinite(days)
    months = (
        np.floor(np.where(known, days, 0)).astype("int64").astype("datetime64[D]").astype("datetime64[M]")
    )
    return np.where(known, months.astype("int64"), np.nan)


def _typed(values: pd.Series) -> pd.Series:
    """Give dates held as objects, categories or Arrow values their pandas type."""
    if isinstance(values.dtype, pd.CategoricalDtype) or (
        isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "M"
    ):
        values = values.astype(object)
    if values.dtype != object:
        return values
    kind = pd.api.types.infer_dtype(values.dropna())
    if kind in ("date", "datetime", "datetime64"):
        try:
            return pd.to_datetime(values)
        except pd.errors.OutOfBoundsDatetime:
            # Before pandas 3, dates are kept in nanoseconds unless they come in another unit.
            dates = np.array([None if pd.isna(v) else v for v in values], dtype="datetime64[s]")
            return pd.Series(dates, values.index, name=values.name)
    return pd.Series(pd.PeriodIndex(values), name=values.name) if kind == "period" else values


def _kind(values: pd.Series) -> str:
    if isinstance(values.dtype, pd.PeriodDtype):
        return str(values.dtype)
    if values.dtype.kind == "M":
        return "dates" if getattr(values.dtype, "tz", None) is None else "dates with a time zone"
    is_text = values.dtype.kind not in "biuf" and pd.api.types.infer_dtype(values.dropna()) == "string"
    return "text" if is_text else "numbers"
