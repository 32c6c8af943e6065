"""Rows and people at risk, events and censorings, at any times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import count_at_most, sum_by


@dataclass(frozen=True)
class Tally:
    """Rows in groups. ``owners`` says whose each row is, if that is known.

    The counts are for pairs of a group and a time. Exits are those since the group's time before.
    """

    start: Floats | None
    stop: Floats
    status: Ints
    groups: Ints
    owners: Ints | None

    def at_risk(self, weights: Floats, groups: Ints, times: Floats) -> Floats:
        slack = 1e-12 * np.abs(times)
        totals = _from(self.groups, self.stop, weights, groups, times - slack)
        if self.start is not None:
            # Under a plot, the number at the origin should be those who set out, not zero.
            origin = self.start.min()
            entries = np.where(
                times + slack < origin, -np.inf, np.maximum(times - slack, np.nextafter(origin, np.inf))
            )
            totals -= _from(self.groups, self.start, weights, groups, entries)
        return np.maximum(totals, 0.0)

    def exits(self, rows: Bools, weights: Floats, groups: Ints, times: Floats) -> Floats:
        grid = np.unique(times)
        keys, places = np.unique(groups * (len(grid) + 1) + np.searchsorted(grid, times), return_inverse=True)
        own = self.groups[rows]
        ranks = np.searchsorted(grid + 1e-12 * np.abs(grid), self.stop[rows])
        bins = np.searchsorted(keys, own * (len(grid) + 1) + ranks)
        counted = np.append(keys // (len(grid) + 1), -1)[bins] == own
        return sum_by(bins[counted], weights[rows][counted], len(keys))[places]

    @cached_property
    def censored(self) -> Bools:
        """Mark the rows that end with no event, and that no row of the same owner takes up."""
        censored = self.status == 0
        if self.owners is None or self.start is None:
            return censored
        rows = np.flatnonzero(censored)
        moments = np.unique(np.concatenate([self.stop[rows], self.start]), return_inverse=True)[1]
        cells = np.concatenate([self._histories[rows], self._histories]) * len(moments) + moments
        order = np.argsort(cells[: len(rows)], kind="stable")
        ends, begins = cells[order], np.sort(cells[len(rows) :])
        # An owner's spells may overlap, so each beginning takes up one ending.
        taken = np.searchsorted(begins, ends, "right") - np.searchsorted(begins, ends)
        censored[rows[order]] = np.arange(len(ends)) - np.searchsorted(ends, ends) >= taken
        return censored

    def people(self, groups: Ints, times: Floats) -> Floats:
        """Count the owners who have a row at risk."""
        start = np.full(len(self.stop), -np.inf) if self.start is None else self.start
        moments, signs = np.concatenate([start, self.stop]), np.repeat([1, -1], len(start))
        order = np.lexsort((-signs, moments, np.tile(self._histories, 2)))
        depth = np.cumsum(signs[order])
        opens, closes = order[(depth == 1) & (signs[order] == 1)], order[depth == 0]
        entries = None if self.start is None else moments[opens]
        merged = Tally(entries, moments[closes], self.status[opens], self.groups[opens], None)
        return merged.at_risk(np.ones(len(opens)), groups, times)

    @cached_property
    def _histories(self) -> Ints:
        """Number the pairs of an owner and a group."""
        owners = np.arange(len(self.stop)) if self.owners is None else self.owners
        return np.unique(owners * (self.groups.max() + 1) + self.groups, return_inverse=True)[1]


def _from(codes: Ints, values: Floats, weights: Floats, groups: Ints, limits: Floats) -> Floats:
    """For each group and limit, total the weights of its rows whose values are at least that."""
    grid = np.unique(limits)
    span = len(grid) + 1
    openings = np.arange(max(codes.max(), groups.max()) + 2) * span
    wanted = groups * span + count_at_most(grid, limits)
    keys = np.unique(np.concatenate([openings, wanted]))
    bins = count_at_most(keys, codes * span + count_at_most(grid, values)) - 1
    later = np.cumsum(sum_by(bins, weights, len(keys))[::-1])[::-1]
    return later[count_at_most(keys, wanted) - 1] - later[np.searchsorted(keys, openings)][groups + 1]
