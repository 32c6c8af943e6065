"""Observed durations: the checks that they pass, and the one place where close times are merged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ipcsurv._checks import at_rows, few
from ipcsurv._single_precision import without_rounding
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula._syntax import Node
from ipcsurv.tables import all_whole, match_precision, merge_close_times, merge_equal_digits, merge_span_times


@dataclass(frozen=True, eq=False)
class Response:
    """One ``Surv()`` or ``Interval()``, over the rows used.

    ``status`` is 0 where censored, else 1, or k for ``causes[k - 1]``. The event lies in
    (``left``, ``right``], or at both if they are equal; an open end is infinite. For the kind
    "interval", ``stop`` is ``right`` where that is finite, with status 1, and otherwise ``left``.
    ``start`` is the time of late entry, if there is one. ``event`` says which value was read as the
    event, as in ``status = 2``.
    """

    kind: Literal["right", "counting", "interval"]
    label: str
    start: Floats | None
    stop: Floats
    status: Ints
    causes: tuple[Any, ...] = ()
    lower: Floats | None = None
    event: str | None = None

    @property
    def left(self) -> Floats:
        return self.stop if self.lower is None else self.lower

    @cached_property
    def right(self) -> Floats:
        return np.where(self.status > 0, self.stop, np.inf)


class Times(NamedTuple):
    """A column of times over the rows used, and its name in the formula."""

    name: str
    values: Floats
    node: Node | None = None


@dataclass(frozen=True)
class Checker:
    """Builds responses from the rows at positions ``rows``, and names them when they are at fault."""

    label: str
    rows: Ints
    negative_times: bool
    merge_times: bool

    def merged(self, *columns: Floats, spans: bool = False) -> list[Floats]:
        if not self.merge_times:
            merged = merge_equal_digits(columns)
        else:
            merged = merge_span_times(*columns) if spans else merge_close_times(columns)
        return merged if all_whole(merged) else [without_rounding(column) for column in merged]

    def refuse(self, bad: Bools, fault: str, remedy: str) -> None:
        if bad.any():
            raise InputError(f"In {self.label}, {fault} in {at_rows(self.rows[bad])}. {remedy}")

    def finite(self, times: Times) -> None:
        self.refuse(
            np.isinf(times.values),
            f"{times.name} is infinite",
            "Give a spell that has not ended the time at which it was last seen, and censor it.",
        )

    def not_negative(self, times: Times) -> None:
        if not self.negative_times:
            negative = (times.values < 0) & (times.values > -np.inf)
            if negative.any():
                self.refuse(
                    negative,
                    f"{times.name} is negative",
                    f"Correct these times ({few(np.unique(times.values[negative]))}), or set them to missing "
                    "if they are codes for no answer.",
                )

    def right_censored(self, start: Times | None, stop: Times, status: Ints, causes: tuple) -> Response:
        given = [stop] if start is None else [start, stop]
        for times in given:
            self.finite(times)
            self.not_negative(times)
        if start is None:
            return Response("right", self.label, None, self.merged(stop.values)[0], status, causes)
        begins = match_precision(start.values, stop.values)
        if begins is not start.values:
            begins = np.where(begins < stop.values, begins, start.values)
        begins, ends = self.merged(begins, stop.values, spans=True)
        self.refuse(
            ends <= begins,
            f"{stop.name} is not after {start.name}",
            "A row covers (start, stop], so it must have some length. Correct these rows, or leave them out.",
        )
        return Response("counting", self.label, begins, ends, status, causes)

    def interval_censored(self, entry: Times | None, left: Times, right: Times) -> Response:
        """Build an interval response. An end that is missing or infinite is open."""
        self.refuse(
            left.values == np.inf, f"{left.name} is +Inf", "Only the right end can be. Swap the two ends."
        )
        self.refuse(
            right.values == -np.inf, f"{right.name} is -Inf", "Only the left end can be. Swap the two ends."
        )
        low = np.where(np.isnan(left.values), -np.inf, left.values)
        high = np.where(np.isnan(right.values), np.inf, right.values)
        self.refuse(
            np.isinf(low) & np.isinf(high),
            f"both {left.name} and {right.name} are missing or infinite",
            "Such a row says nothing about the time. Give one end, or leave the row out with subset=.",
        )
        self.not_negative(left)
        self.not_negative(right)
        low = match_precision(low, high)
        if entry is None:
            start, (low, high) = None, self.merged(low, high)
        else:
            self.finite(entry)
            self.not_negative(entry)
            start, low, high = self.merged(match_precision(entry.values, low), low, high)
            low = np.where(np.isinf(low), start, low)
            self.refuse(
                (low < start) | (high <= start),
                f"the interval does not follow {entry.name}",
                "Someone who enters late has not had the event by then. "
                f"If only the left end is early, write pmax({left.name}, {entry.name}).",
            )
        self.refuse(high < low, f"{right.name} is before {left.name}", "Give the earlier end first.")
        closed = np.isfinite(high)
        return Response(
            "interval", self.label, start, np.where(closed, high, low), closed.astype(np.intp), (), low
        )
