"""Spells whose dates are partly known: a year with no month, no beginning, or both ends in one period."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_number, check_option, count, few, seed_sequence
from ipcsurv._types import Bools, Floats, Ints, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import evaluate_mask
from ipcsurv.panel._endings import as_indicator, label_text
from ipcsurv.panel._times import TimeCoding, is_pair, time_names
from ipcsurv.tables import as_floats


@dataclass(frozen=True)
class Inexact:
    """The user's choices for such spells. Each is refused unless a choice was made."""

    unknown_month: str | None = None
    same_period: float | None = None
    random_state: Seed = None
    ongoing: bool | str = False

    def __post_init__(self) -> None:
        if self.unknown_month is not None:
            check_option("unknown_month", self.unknown_month, ("middle", "draw"))
        if self.same_period is not None and check_number("same_period", self.same_period) > 1:
            raise InputError(f"same_period is a share of one period, so at most 1, not {self.same_period!r}.")
        if not isinstance(self.ongoing, bool | str):
            raise InputError(
                "ongoing must be True, for the spells with no beginning, or a column or an R expression in a "
                f"string, not a {type(self.ongoing).__name__}."
            )


def fill_months(
    frame: pd.DataFrame,
    specs: dict[str, Any],
    written: TimeCoding,
    inexact: Inexact,
    person: Ints,
    last_month: Floats,
) -> tuple[pd.DataFrame, list[str]]:
    """Give a month to each date that has only a year, and say how many there were.

    The month lies among those that keep the spell in order, and up to ``last_month``, that of the interview
    that reported it. A person's dates in one year share a draw, so an episode still ends as the next begins.
    """
    parts = {
        role: found
        for role, spec in specs.items()
        if not (role == "origin" and spec in (specs["begin"], specs["end"]))
        and (found := _years_and_months(frame, spec, role, written)) is not None
    }
    if "begin" not in parts and "end" not in parts:
        raise InputError(
            "unknown_month= is for dates with a year and a month. Name two columns, as in "
            "begin=('year', 'month'), or pass time_format='YYYYMM' for numbers such as 200199."
        )
    nothing = np.full(len(frame), np.nan), np.full(len(frame), np.nan)
    (first_year, first), (last_year, last) = parts.get("begin", nothing), parts.get("end", nothing)
    shares = _shares(parts, person, inexact)
    both = (first_year == last_year) & np.isnan(first) & np.isnan(last)
    if both.any():
        second = np.random.default_rng(seed_sequence(inexact.random_state).spawn(1)[0]).random(both.sum())
        drawn = inexact.unknown_month == "draw"
        shares["begin"][both], shares["end"][both] = (
            np.sort([shares["begin"][both], second], axis=0) if drawn else (1 / 3, 2 / 3)
        )
    # Without same_period=, a spell must last a month where it can.
    gap = inexact.same_period is None
    frame, counts = frame.copy(deep=False), []
    for role, (years, months) in parts.items():
        if not (unknown := np.isnan(months) & ~np.isnan(years)).any():
            continue
        high = last_month - (years - 1970) * 12 + 1
        low, high = np.ones(len(frame)), np.where((high >= 1) & (high < 12), high, 12)
        if role == "begin":
            high = np.where(first_year == last_year, np.maximum(np.where(both, high, last) - gap, 1), high)
        elif role == "end":
            low = np.where(first_year == last_year, np.minimum(np.where(both, 1, first) + gap, 12), low)
        months = np.where(unknown, low + np.floor(shares[role] * np.maximum(high - low + 1, 1)), months)
        name = time_names(frame, specs[role], role, "the spells")[-1]
        filled = months if is_pair(specs[role]) else years * 100 + months
        # A code that is not about the month, such as "not ended", stays in a column of numbers.
        own = frame[name] if frame[name].dtype.kind in "iuf" else written.missing.blank(frame[name])
        frame[name] = np.where(unknown, filled, as_floats(own, role))
        counts.append(count(unknown.sum(), {"begin": "beginning"}.get(role, role)))
    how = "the middle of the possible months" if inexact.unknown_month == "middle" else "a random month"
    return frame, [f"{' and '.join(counts)} had only a year, and took {how}"] * bool(counts)


def _years_and_months(
    frame: pd.DataFrame, spec: Any, role: str, written: TimeCoding
) -> tuple[Floats, Floats] | None:
    """Read a pair of columns, or numbers such as 200107 in which 00 or 99 is an unknown month."""
    if is_pair(spec):
        names = time_names(frame, spec, role, "the spells")
        years, months = (as_floats(written.missing.blank(frame[name]), role) for name in names)
        return years, months
    if written.time_format != "YYYYMM" or not isinstance(spec, str) or spec not in frame.columns:
        return None
    if (values := written.missing.blank(frame[spec])).dtype.kind not in "iuf":
        return None
    years, months = np.divmod(as_floats(values, role), 100)
    return np.where((years >= 1000) & (years < 3000), years, np.nan), np.where(
        (months >= 1) & (months <= 12), months, np.nan
    )


def _shares(parts: dict[str, tuple[Floats, Floats]], person: Ints, inexact: Inexact) -> dict[str, Floats]:
    """Return how far through its possible months each date lies."""
    years = np.nan_to_num([years for years, _ in parts.values()])
    shares = np.full(years.shape, 0.5)
    if inexact.unknown_month == "draw":
        which, distinct = pd.factorize((person * 10_000 + years).ravel())
        shares = np.random.default_rng(seed_sequence(inexact.random_state)).random(len(distinct))[which]
    return dict(zip(parts, shares.reshape(years.shape), strict=True))


def ongoing_spells(
    frame: pd.DataFrame, begin: Any, end: Any, written: TimeCoding, ongoing: bool | str
) -> Bools:
    """Mark the spells that were running at entry. An expression sees the codes as the file has them."""
    if isinstance(ongoing, str):
        if ongoing in frame.columns and (flags := as_indicator(frame[ongoing])) is not None:
            return flags == 1
        try:
            return evaluate_mask(ongoing, frame, None)
        except FormulaError as error:
            raise FormulaError(f"In ongoing={ongoing!r}: {error}") from None
    begins, ends = (frame[time_names(frame, spec, "begin or end", "the spells")[0]] for spec in (begin, end))
    unknown = written.missing.blank(begins).isna().to_numpy()
    codes, coded = label_text(begins[unknown]), begins[unknown].notna().to_numpy()
    if len(kinds := pd.unique(codes)) > 1 or (coded & (codes == label_text(ends[unknown]))).any():
        warn(
            f"Every spell whose {begins.name!r} is {', '.join(kinds[:5])} is taken to be running at entry. "
            "If a code means that there was no spell, say which are ongoing, as in "
            f"ongoing='{begins.name} == {codes[coded][0]}'."
        )
    return unknown


def question_later_starts(ids: pd.Series, undated: Bools, last: Floats, entry: Floats) -> None:
    """A spell that follows another one of the follow-up began after entry, whatever its date."""
    ends = pd.Series(np.where(last > entry, last, np.inf))
    later = undated & (last > ends.groupby(pd.factorize(ids)[0]).transform("min").to_numpy())
    if later.any():
        warn(
            f"The spells in {at_rows(later)} are taken to be running at entry, but an earlier spell of the "
            f"same person ({few(ids[later].unique())}) ended after it. Unless spells can overlap, leave them "
            "out."
        )


def lengthened(
    first: Floats, last: Floats, brief: Bools, length: float, person: Ints | None
) -> tuple[Floats, Floats]:
    """Give a length to the ``brief`` spells. With ``person``, those that follow begin so much later."""
    last = np.where(brief, last + length, last)
    if person is not None:
        starts = pd.MultiIndex.from_arrays([person, first])
        first = np.where(starts.isin(starts[brief]) & ~brief & (last > first + length), first + length, first)
    return first, last
