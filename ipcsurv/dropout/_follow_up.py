"""Who was at risk of being lost at which wave: the checked layout of a dropout table."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._wave_order import WaveOrder, order_waves
from ipcsurv.exceptions import InputError
from ipcsurv.numerics import rows_by
from ipcsurv.tables import key_index, require_complete

RETURNERS = ("drop", "bridge", "rejoin")
_AFTER_LOSS = {
    "drop": "Remove those rows or use returners='rejoin'",
    "bridge": "To bridge a gap, mark only the loss after a person's last interview",
}


@dataclass(frozen=True)
class FollowUp:
    """The rows of a dropout table up to each person's first loss, sorted by person and then by wave.

    ``source`` is each row's position in the user's table, ``first`` marks a person's first row, and
    ``by_wave`` lists the rows of each wave. If ``returners`` is "bridge", a person's rows may skip waves. If
    it is "rejoin", they go on after a loss, and ``lost`` marks each wave that was missed. A row that is
    not ``asked`` is a wave that was not fielded: it is in no model, and carries the person's weight on.
    """

    ids: pd.Index
    order: WaveOrder
    source: Ints
    person: Ints
    wave: Ints
    lost: Bools
    first: Bools
    by_wave: tuple[Ints, ...]
    n_after_loss: int
    returners: str
    asked: Bools
    #: The wave of each person's last interview, if it is known. A table with bridged gaps does not show it.
    last_interview: Ints | None = None

    @property
    def rejoins(self) -> bool:
        return self.returners == "rejoin"

    @cached_property
    def after_miss(self) -> Bools:
        """Whether the person missed the last wave in which they were asked."""
        missed = np.roll(self.lost, 1) & ~self.first
        if not self.asked.all():
            for rows, previous in self._links:
                missed[rows] |= missed[previous] & ~self.asked[previous]
        return missed

    @cached_property
    def next_asked(self) -> Ints:
        """The first row from each on, of the same person, in which they were asked, or -1."""
        found = np.where(self.asked, np.arange(len(self.asked)), -1)
        if not self.asked.all():
            for rows, previous in reversed(self._links):
                found[previous] = np.where(self.asked[previous], previous, found[rows])
        return found

    @cached_property
    def after_first_miss(self) -> Bools:
        """Whether the person missed any earlier wave."""
        return self.accumulate(1.0 * self.after_miss) > 0

    def accumulate(self, values: Floats) -> Floats:
        """Replace each row, in place, by the sum over that person's waves so far."""
        for rows, previous in self._links:
            values[rows] = values.take(rows, axis=0) + values.take(previous, axis=0)
        return values

    def accumulate_backwards(self, values: Floats) -> Floats:
        """Replace each row, in place, by the sum over that person's waves from then on."""
        for rows, previous in reversed(self._links):
            values[previous] = values.take(previous, axis=0) + values.take(rows, axis=0)
        return values

    def last_row_by(self, wave: int) -> Ints:
        """Return each person's last row up to a wave, or -1. One more entry stands for anyone absent."""
        n_rows = np.bincount(self.person[self.wave <= wave], minlength=len(self.ids))
        return np.append(np.where(n_rows > 0, self.first_row + n_rows - 1, -1), -1)

    @cached_property
    def continues(self) -> Bools:
        """Whether the next row is the same person's."""
        return np.append(~self.first[1:], False)

    @cached_property
    def first_row(self) -> Ints:
        return np.flatnonzero(self.first)

    @cached_property
    def last_row(self) -> Ints:
        return np.flatnonzero(~self.continues)

    @cached_property
    def _links(self) -> list[tuple[Ints, Ints]]:
        later = (rows[~self.first[rows]] for rows in self.by_wave)
        return [(rows, rows - 1) for rows in later]


def read_follow_up(
    ids: pd.Series, waves: pd.Series, outcome: Floats, name: str, listed: Any, returners: str, asked: Bools
) -> FollowUp:
    """Check a dropout table's keys and its 0/1 ``outcome``, and set aside the rows after a first loss."""
    require_complete(ids, "id")
    person, people = pd.factorize(key_index(ids))
    order, wave = order_waves(waves, listed)
    key = person * len(order.labels) + wave
    source = np.argsort(key, kind="stable")
    repeated = source[1:][np.diff(key[source]) == 0]
    if len(repeated):
        raise InputError(
            f"The dropout table repeats a pair of {ids.name!r} and {waves.name!r} in {at_rows(repeated)}, "
            f"for instance {_pairs(people[person[repeated]], order.labels[wave[repeated]])}. "
            "Keep one row for each person and wave."
        )

    outcome = np.where(asked, outcome, 0.0)
    lost = outcome == 1
    first_loss = np.full(len(people), len(order.labels))
    np.minimum.at(first_loss, person[lost], wave[lost])
    after_loss = wave > first_loss[person]
    _check_outcome(outcome, ~after_loss | (returners == "rejoin"), name)
    if returners == "rejoin" and (after_loss & ~lost & asked).any():
        after_loss[:] = False
    elif returners == "rejoin":
        # With no one coming back, the two methods give the same weights.
        returners = "drop"
    elif (after_loss & asked).any():
        warn(
            f"The dropout table has {at_rows(after_loss)} after the person's first loss, which the models "
            f"leave out: a person who comes back stays lost. {_AFTER_LOSS[returners]}, and check that "
            f"{name!r} is 1 for a loss, not for a response."
        )
    source = source[~after_loss[source]]

    person, wave = person[source], wave[source]
    first = np.diff(person, prepend=-1) != 0
    gaps = np.flatnonzero(~first & (np.diff(wave, prepend=0) > 1))
    if len(gaps) and returners != "bridge":
        skipped = _pairs(people[person[gaps]], order.labels[wave[gaps - 1] + 1])
        raise InputError(
            f"The dropout table skips a wave for {count(len(np.unique(person[gaps])), 'person', 'people')} "
            f"not yet lost: there is no row for {skipped}. Add the rows, with {name!r} set to 1 if the "
            "person missed that interview. If the next interview covers the gap, use returners='bridge'. "
            "If the wave was not fielded, add its rows and mark them in a column for not_fielded=."
        )
    by_wave = tuple(rows_by(wave, len(order.labels)))
    n_after = int(after_loss.sum())
    return FollowUp(
        people, order, source, person, wave, lost[source], first, by_wave, n_after, returners, asked[source]
    )


def _pairs(ids: pd.Index, waves: pd.Index) -> str:
    return few(zip(ids.tolist(), waves.tolist(), strict=True))


def _check_outcome(outcome: Floats, at_risk: Bools, name: str) -> None:
    missing = at_risk & np.isnan(outcome)
    if missing.any():
        raise InputError(
            f"{name!r} is missing in {at_rows(missing)} of the dropout table. "
            "Set it to 1 where the person was lost and to 0 where they were seen."
        )
    other = (outcome != 0) & (outcome != 1) & ~np.isnan(outcome)
    if other.any():
        raise InputError(
            f"{name!r} must be 1 for a loss and 0 otherwise, but it holds {few(np.unique(outcome[other]))} "
            f"in {at_rows(other)}. Say which value is a loss, as in '{name} == {outcome[other][0]:g} ~ ...'."
        )
