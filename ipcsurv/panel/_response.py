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
    """``seen`` marks the interviews, ``outside`` the waves out of scope, and ``due`` those scheduled."""

    seen: Bools
    outside: Bools
    due: Bools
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
    def returned(self) -> Bools:
        """The interviews that follow a miss."""
        return self.seen & self.entered & ~_earlier(self.seen, False)

    @cached_property
    def used(self) -> Bools:
        """The interviews that the rule keeps."""
        return self.seen & ~_so_far(self.returned) if self.rule == "drop" else self.seen

    @cached_property
    def previous(self) -> Ints:
        """The wave of the latest interview kept before each wave, or -1."""
        waves = np.where(self.used, np.arange(self.seen.shape[1]), -1)
        return _earlier(np.maximum.accumulate(waves, axis=1), -1)

    @cached_property
    def closing(self) -> Ints:
        """The wave of the interview that closes each wave's period: the first kept from then on."""
        waves = np.where(self.used, np.arange(self.seen.shape[1]), self.seen.shape[1] - 1)
        return np.minimum.accumulate(waves[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def gone(self) -> Bools:
        """The waves from an exit out of scope on. Where returners count, an exit that is undone is a miss."""
        exits = self.outside & self.entered
        return _so_far(exits if self.rule == "drop" else exits & ~self.seen_again)

    @cached_property
    def _followed(self) -> Bools:
        approached = self.entered if self.rule == "rejoin" else _earlier(self.used, False)
        return approached & self.due & ~_earlier(self.gone, False)

    @cached_property
    def at_risk(self) -> Bools:
        """The rows of the dropout table."""
        return self._followed & ~self.gone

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
        return np.where((before >= 0) & (self.rule == "bridge"), before + 1, wave)

    def periods(self, times: Floats, reopens: Floats | None) -> tuple[Floats, Floats]:
        """Return when each wave's period opens and closes, for every wave but the first, or NaN.

        ``reopens`` is when a returner's period opens, if the gap is unseen.
        """
        person, wave = np.nonzero(self.used & self.entered)
        opening = times[person, self.previous[person, wave]]
        if reopens is not None:
            opening = np.where(self.returned[person, wave], np.fmax(opening, reopens[person, wave]), opening)
        opens, closes = np.full((2, len(times), times.shape[1] - 1), np.nan)
        column = self.period_of(person, wave) - 1
        opens[person, column], closes[person, column] = opening, times[person, wave]
        return opens, closes


def _so_far(marks: Bools) -> Bools:
    return np.logical_or.accumulate(marks, axis=1)


def _earlier(values: np.ndarray, first: bool | int) -> np.ndarray:
    """Shift by one wave, so that each holds the value of the wave before it."""
    shifted = np.full_like(values, first)
    shifted[:, 1:] = values[:, :-1]
    return shifted
