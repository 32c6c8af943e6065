"""Who is at risk of loss at each wave, and what time each interview covers, under each rule for returners.

Everything here is an array of people by waves. See Hajducek (2010), chapter 8.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._types import Bools, Floats, Ints

RULES = ("drop", "bridge", "rejoin")


@dataclass(frozen=True)
class Participation:
    """``seen`` marks the interviews, ``outside`` the waves out of scope, and ``due`` those up to the person's
    last scheduled one. Of those, the ``skipped`` were not fielded: they are neither answered nor missed.
    """

    seen: Bools
    outside: Bools
    due: Bools
    skipped: Bools
    rule: str

    @cached_property
    def entry(self) -> Ints:
        """Each person's first interview, or wave 0 for someone who has none."""
        return self.seen.argmax(axis=1)

    @cached_property
    def entered(self) -> Bools:
        """The waves after a person's first interview."""
        return _earlier(_so_far(self.seen), False)

    @cached_property
    def seen_again(self) -> Bools:
        """Whether the person is interviewed at this wave or a later one."""
        return _so_far(self.seen[:, ::-1])[:, ::-1]

    @cached_property
    def asked(self) -> Bools:
        """The waves in which the person was to be interviewed."""
        return self.due & ~self.skipped

    def _when_last_asked(self, marks: Bools) -> Bools:
        """Return the marks as they were at the wave before, passing over any that were not fielded."""
        return _earlier(np.take_along_axis(marks, np.maximum(latest(~self.skipped), 0), axis=1), False)

    @cached_property
    def returned(self) -> Bools:
        """The interviews that follow a miss."""
        return self.seen & self.entered & ~self._when_last_asked(self.seen)

    @cached_property
    def used(self) -> Bools:
        """The interviews that the rule keeps."""
        return self.seen & ~_so_far(self.returned) if self.rule == "drop" else self.seen

    @cached_property
    def previous(self) -> Ints:
        """The wave of the latest interview kept before each wave, or -1."""
        return _earlier(latest(self.used), -1)

    @cached_property
    def closing(self) -> Ints:
        """The wave of the interview that closes each wave's period: the first kept from then on."""
        return _next(self.used)

    @cached_property
    def gone(self) -> Bools:
        """The waves from an exit out of scope on. Where returners count, an exit that is undone is a miss."""
        exits = self.outside & self.entered
        return _so_far(exits if self.rule == "drop" else exits & ~self.seen_again)

    @cached_property
    def _followed(self) -> Bools:
        approached = self.entered if self.rule == "rejoin" else self._when_last_asked(self.used)
        return approached & self.due & ~_earlier(self.gone, False)

    @cached_property
    def at_risk(self) -> Bools:
        """The rows of the dropout table."""
        return self._followed & ~self.gone & ~self.skipped

    @cached_property
    def passed_over(self) -> Bools:
        """The rows that the dropout table would have, had the wave been fielded for everyone."""
        return self._followed & ~self.gone & self.skipped

    @cached_property
    def left_scope(self) -> Bools:
        """The rows that the dropout table would have, but for an exit out of scope."""
        return self._followed & self.gone

    @cached_property
    def lost(self) -> Bools:
        """The outcome of the dropout model."""
        return self.at_risk & ~(self.seen_again if self.rule == "bridge" else self.seen)

    def period_of(self, person: Ints, wave: Ints) -> Ints:
        """Return the wave that labels the period which an interview closes. An entry labels itself."""
        before = self.previous[person, wave]
        return np.where(
            (before >= 0) & (self.rule == "bridge"), _next(~self.skipped)[person, before + 1], wave
        )

    def periods(self, times: Floats, reopens: Floats | None) -> tuple[Floats, Floats]:
        """Return when each wave's period opens and closes, for every wave but the first, or NaN.

        ``reopens`` is when the period after a gap opens, if the gap is unseen.
        """
        person, wave = np.nonzero(self.used & self.entered)
        opening = times[person, self.previous[person, wave]]
        if reopens is not None:
            after_gap = self.previous[person, wave] < wave - 1
            opening = np.where(after_gap, np.fmax(opening, reopens[person, wave]), opening)
        opens, closes = np.full((2, len(times), times.shape[1] - 1), np.nan)
        column = self.period_of(person, wave) - 1
        opens[person, column], closes[person, column] = opening, times[person, wave]
        return opens, closes


def latest(marks: Bools) -> Ints:
    """Return the last marked wave up to each wave, or -1."""
    return np.maximum.accumulate(np.where(marks, np.arange(marks.shape[1]), -1), axis=1)


def _next(marks: Bools) -> Ints:
    """Return the first marked wave from each wave on, or else the last wave."""
    waves = np.where(marks, np.arange(marks.shape[1]), marks.shape[1] - 1)
    return np.minimum.accumulate(waves[:, ::-1], axis=1)[:, ::-1]


def _so_far(marks: Bools) -> Bools:
    return np.logical_or.accumulate(marks, axis=1)


def _earlier(values: np.ndarray, first: bool | int) -> np.ndarray:
    """Shift by one wave, so that each holds the value of the wave before it."""
    shifted = np.full_like(values, first)
    shifted[:, 1:] = values[:, :-1]
    return shifted
