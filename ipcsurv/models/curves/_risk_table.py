"""Rows and people at risk, events and censorings at any times, as frames and beneath a plot."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.inference import crossed
from ipcsurv.numerics import count_at_most, sum_by
from ipcsurv.variance import Sample

_PARTS = ("raw", "weighted", "people", "events", "censored")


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


@dataclass(frozen=True)
class Counts:
    """A fit's rows, with how many cases each stands for and its weight as given."""

    tally: Tally
    cases: Floats
    weights: Floats
    causes: list[Any]
    knows_people: bool

    @classmethod
    def of(cls, response: Response, groups: Ints, sample: Sample) -> Self:
        linked = not sample._rows_are_persons
        owners = sample.persons if linked else sample.clusters
        tally = Tally(response.start, response.stop, response.status, groups, owners)
        cases = sample._cases
        return cls(tally, cases, sample.weights * sample._scale, list(response.causes), linked)

    def censored(self) -> Bools:
        """Mark the rows that are censored, and warn if most look like the cuts of split spells."""
        tally = self.tally
        if tally.owners is None and tally.start is not None:
            last = replace(tally, owners=np.zeros(len(tally.stop), dtype=np.intp)).censored
            if 2 * last.sum() < tally.censored.sum():
                warn(
                    "Most rows with no event stop where another starts, as when spells are split, but all "
                    "are counted as censored. Say whose rows they are, with cluster(id) in the formula."
                )
        return tally.censored

    def columns(self, groups: Ints, times: Floats, weighted: bool, detail: bool) -> dict[str, Any]:
        """Return the columns of ``risk_table``."""
        tally, weights = self.tally, self.weights if weighted else self.cases
        exits = {"n_event": tally.status > 0}
        if detail:
            exits |= {f"n_event_{cause}": tally.status == k for k, cause in enumerate(self.causes, start=1)}
            exits["n_censored"] = self.censored()
        columns = {"n_risk": tally.at_risk(weights, groups, times)}
        columns |= {name: tally.exits(rows, weights, groups, times) for name, rows in exits.items()}
        columns = {name: values if weighted else values.astype(int) for name, values in columns.items()}
        if detail and self.knows_people:
            columns["n_people"] = tally.people(groups, times).astype(int)
        return columns

    def beneath(self, choice: Any) -> dict[str, Any]:
        """Return, by title, the functions that give a plot's tables: times in, groups by times out."""
        if not isinstance(choice, list | tuple | pd.Index):
            check_option("risk_table", choice, (False, True, "full", *_PARTS))
            choice = {False: [], True: ["raw"], "full": ["raw", "events", "censored"]}.get(choice, [choice])
        tally, tables = self.tally, {}
        for part in choice:
            check_option("risk_table", part, _PARTS)
            if part == "people" and not self.knows_people and tally.start is not None:
                raise InputError(
                    "Counting people needs a design or a dropout model with an id, to say whose rows these "
                    "are. If no person has two rows at once, risk_table=True counts people already."
                )
            if part == "people" and self.knows_people:
                tables["People at risk"] = tally.people
            elif part == "weighted":
                tables["At risk (weighted)"] = partial(tally.at_risk, self.weights)
            elif part == "censored":
                tables["Censored so far"] = partial(self._so_far, self.censored())
            elif part == "events":
                for k, cause in enumerate(self.causes or [None], start=1):
                    title = "Events so far" + ("" if cause is None else f": {cause}")
                    tables[title] = partial(self._so_far, tally.status == k)
            else:
                tables["At risk"] = partial(tally.at_risk, self.cases)
        return {title: partial(_by_group, count, tally.groups.max() + 1) for title, count in tables.items()}

    def _so_far(self, rows: Bools, groups: Ints, times: Floats) -> Floats:
        exits = self.tally.exits(rows, self.cases, groups, times)
        return exits.reshape(groups.max() + 1, -1).cumsum(axis=1)


def _by_group(count: Any, n_groups: int, times: Floats) -> Floats:
    grid, places = np.unique(times, return_inverse=True)
    return count(*crossed(n_groups, grid)).reshape(n_groups, -1)[:, places]
