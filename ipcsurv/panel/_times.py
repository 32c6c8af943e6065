"""Times as an agency writes them (200107, a year and a month, codes for no answer), made into dates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count, few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.panel._clock import MONTHS, Clock
from ipcsurv.tables import (
    Missing,
    as_floats,
    as_list,
    column_name,
    looks_like_year_month,
    suspect_codes,
)

_FORMATS = ("YYYYMM", "YYYYMMDD", "number")
# Day zero in Excel, SAS, Stata and Unix, and the dates that databases put for "none" or "not yet".
_PLACEHOLDERS = np.array(
    [
        *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01"),
        *("2099-01-01", "2099-09-09", "2099-12-31", "2100-01-01", "2100-12-31"),
    ],
    dtype="datetime64[D]",
)
_FIRST_YEAR, _LAST_YEAR, _YEARS_APART = 1800, 2199, 10


@dataclass(frozen=True)
class TimeCoding:
    """How a file writes its times: the options ``missing`` and ``time_format``."""

    missing: Missing
    time_format: str | None = None

    @classmethod
    def of(cls, missing: Missing, time_format: str | None, *specs: Any) -> "TimeCoding":
        """Check ``time_format``. A pair of year and month columns among ``specs`` implies months."""
        if time_format is not None:
            check_option("time_format", time_format, _FORMATS)
        return cls(missing, time_format or ("YYYYMM" if any(map(is_pair, specs)) else None))

    def column(self, frame: pd.DataFrame, spec: Any, role: str, table: str) -> pd.Series:
        """Return one column of times, or the months that a pair of year and month columns make."""
        parts = [self.missing.blank(frame[name]) for name in time_names(frame, spec, role, table)]
        if len(parts) == 1:
            values = self.typed(parts[0])
            self._question_placeholders(values, parts[0])
            return values
        years, months = (as_floats(part, role) for part in parts)
        half = np.isnan(years) != np.isnan(months)
        if half.any():
            remedy = ""
            if role in ("begin", "end", "origin") and not np.isnan(years[half]).any():
                remedy = " When cutting spells, unknown_month='middle' or 'draw' fills in a month."
            raise InputError(
                f"{role} has a year without a month, or a month without a year, in "
                f"{count(half.sum(), 'row')} of {table}. Fill in {parts[0].name!r} and {parts[1].name!r}, "
                f"or leave these rows out.{remedy}"
            )
        for part, values, low, high in ((parts[0], years, 1000, 2999), (parts[1], months, 1, 12)):
            self._refuse(part.name, values, _outside(values, low, high), f"from {low} to {high}")
        return _months(years, months, parts[0]).rename(f"{parts[0].name}, {parts[1].name}")

    def clock(self, frame: pd.DataFrame, spec: Any) -> Clock:
        """Return the clock of a column of the spells, some of whose months may yet be unknown."""
        names = time_names(frame, spec, "begin", "the spells")
        values = self.missing.blank(frame[names[0]])
        if is_pair(spec) or (self.time_format == "YYYYMM" and not _is_calendar(values)):
            return Clock(", ".join(map(str, names)), MONTHS)
        return Clock.of(self.typed(values))

    def typical(self, columns: Mapping[Any, pd.Series], time: Any) -> float:
        """Return the median of one wave's interview times, or NaN if its ``columns`` do not give them."""
        if not (is_pair(time) or isinstance(time, str)) or not set(as_list(time)) <= set(columns):
            return np.nan
        frame = pd.DataFrame({name: self.missing.blank(values) for name, values in columns.items()})
        values = self.column(frame, time, "time", "the data").dropna()
        return float(np.median(Clock.of(values).read(values, "time"))) if len(values) else np.nan

    def typed(self, values: pd.Series) -> pd.Series:
        """Turn 200107 into a month and 20010731 into a date, if ``time_format`` says so."""
        if self.time_format in (None, "number") or _is_calendar(values):
            return values
        if pd.api.types.infer_dtype(values.astype(object).dropna()) == "string":
            digits = values.astype(object).str.replace(r"(?<=\d)[-/]", "", regex=True)
            parsed = pd.to_numeric(digits, errors="coerce")
            unread = (parsed.isna() & values.notna()).to_numpy()
            self._refuse(values.name, values.to_numpy(), unread, f"written as {self.time_format}")
            values = parsed
        written = as_floats(values, "A time")
        with_day = self.time_format == "YYYYMMDD"
        stamps, days = np.divmod(written, 100) if with_day else (written, np.ones(len(written)))
        years, months = np.divmod(stamps, 100)
        wrong = _outside(years, 1000, 2999) | _outside(months, 1, 12) | _outside(days, 1, 31)
        monthless = not with_day and not _outside(years, 1000, 2999).any()
        hint = " If only the month is unknown, pass unknown_month='middle' when cutting spells." * monthless
        self._refuse(values.name, written, wrong, f"written as {self.time_format}", hint)
        periods = _months(years, months, values)
        if not with_day:
            return periods
        wrong = days > periods.dt.days_in_month.to_numpy()
        self._refuse(values.name, written, wrong & ~np.isnan(written), "dates")
        return periods.dt.to_timestamp() + pd.to_timedelta(days - 1, unit="D")

    def listed(self, values: Any, role: str) -> Any:
        """Do the same to a list of times, and leave anything else for its reader to refuse."""
        if self.time_format is None or isinstance(values, set | frozenset) or np.ndim(values) != 1:
            return values
        return self.typed(pd.Series(list(values), name=role))

    def origin(self, frame: pd.DataFrame, origin: Any, clock: Clock, table: str) -> Floats:
        """Return each row's time zero, from a column, a year and a month column, or one time for all."""
        if is_pair(origin) or (
            isinstance(origin, str) and (origin in frame.columns or not origin[:1].isdigit())
        ):
            return clock.read(self.column(frame, origin, "origin", table), "origin")
        if not pd.api.types.is_scalar(origin):
            raise InputError(
                f"origin must name a column of {table} or be one time, not a {type(origin).__name__}."
            )
        return clock.read_list(self.listed([origin], "origin"), "origin").repeat(len(frame))

    def question(self, columns: Mapping[Any, Floats], trusted: Floats) -> None:
        """Warn of columns of plain numbers that seem to hold codes or dates.

        ``trusted`` holds other times on the same calendar, which show where the real ones lie.
        """
        everything = np.concatenate([trusted, *columns.values()])
        suspects = suspect_codes(everything)
        for name, values in columns.items():
            found = [code for code in suspects if code in values and code not in trusted]
            if found and not self.missing.has_none(name):
                warn(
                    f"{name!r} holds {few(found)} in {count(np.isin(values, found).sum(), 'row')}, apart "
                    f"from the other times. If that means no answer, pass {self.missing.remedy(name, found)}."
                    " If it is a time, pass missing=[]."
                )
        form = looks_like_year_month(everything) if self.time_format is None else None
        if form is not None:
            example = everything[everything > 1800_00].min()
            warn(
                f"Times such as {example:.0f} look like dates written as {form}, but are subtracted as plain "
                f"numbers, which makes the durations wrong. Pass time_format={form!r}"
                + " and unit=" * (form == "YYYYMMDD")
                + ", or time_format='number' if they are numbers."
            )

    def shown(self, time: float, clock: Clock) -> str:
        """Write a time of the clock as the file does."""
        if clock.kind == "numbers" or not np.isfinite(time):
            return f"{time:.12g}"
        if clock.has_dates:
            text = str(clock.to_dates(np.array([time]))[0]).replace("T", " ").removesuffix(" 00:00:00")
        else:
            text = str(pd.Period(ordinal=int(time), freq=pd.PeriodDtype(clock.kind).freq))
        return text if self.time_format in (None, "number") else text.replace("-", "")

    def _question_placeholders(self, values: pd.Series, source: pd.Series) -> None:
        """A date such as 9999-12-31 or 1900-01-01 that lies apart from the others stands for none."""
        if values.dtype.kind in "biuf" or self.missing.has_none(source.name):
            return
        clock = Clock.of(values)
        if not (clock.has_dates or clock.kind == MONTHS):
            return
        times = clock.read(values, "A time")
        unit = "D" if clock.has_dates else "M"
        known = np.flatnonzero(~np.isnan(times))
        distinct, first = np.unique(np.floor(times[known]), return_index=True)
        dates = distinct.astype("int64").astype(f"datetime64[{unit}]")
        years = dates.astype("datetime64[Y]").astype("int64") + 1970
        absurd = (years <= _FIRST_YEAR) | (years >= _LAST_YEAR)
        usual = np.isin(dates, _PLACEHOLDERS.astype(dates.dtype))
        others = years[~absurd & ~usual]
        if len(others):
            usual &= (years < others.min() - _YEARS_APART) | (years > others.max() + _YEARS_APART)
            absurd &= others.min() > _FIRST_YEAR + _YEARS_APART
        else:
            usual &= (years < 1960) | (years > 1970)
            absurd &= years.min(initial=0) > _FIRST_YEAR or len(years) == 1
        if (found := usual | absurd).any():
            typed = source.iloc[known[first[found]]].tolist()
            codes = [
                int(v) if isinstance(v, float) else v if isinstance(v, int) else str(v)[:10] for v in typed
            ]
            warn(
                f"{source.name!r} holds {few(codes)} in "
                f"{count(np.isin(np.floor(times), distinct[found]).sum(), 'row')}, far from the other dates. "
                f"If that stands for no date, pass {self.missing.remedy(source.name, codes[:9])}. If it is a "
                "date, pass missing=[]."
            )

    def _refuse(
        self, name: Any, values: np.ndarray, wrong: np.ndarray, expected: str, hint: str = ""
    ) -> None:
        if wrong.any():
            found = [
                int(v) if isinstance(v, float) and v.is_integer() else v for v in pd.unique(values[wrong])
            ]
            raise InputError(
                f"The values of {name!r} must be {expected}, but it holds {few(found)} in "
                f"{count(wrong.sum(), 'row')}. Correct them, or if they mean no answer, pass "
                f"{self.missing.remedy(name, np.array(found[:9], dtype=object).tolist())}.{hint}"
            )


def time_names(frame: pd.DataFrame, spec: Any, role: str, table: str) -> list[Any]:
    """Return the column that ``spec`` names, or its year and month columns."""
    return [column_name(frame, name, role, table) for name in (spec if is_pair(spec) else [spec])]


def is_pair(spec: Any) -> bool:
    """Whether an option names a year column and a month column."""
    return isinstance(spec, list | tuple) and len(spec) == 2 and all(isinstance(name, str) for name in spec)


def _is_calendar(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values.dropna()) in ("period", "date", "datetime", "datetime64")


def _outside(values: Floats, low: int, high: int) -> np.ndarray:
    return (values < low) | (values > high) | (values % 1 > 0)


def _months(years: Floats, months: Floats, like: pd.Series) -> pd.Series:
    known = ~np.isnan(years + months)
    ordinals = np.full(len(known), np.iinfo(np.int64).min)
    ordinals[known] = (years[known] - 1970) * 12 + months[known] - 1
    return pd.Series(pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype("M")), like.index, name=like.name)
