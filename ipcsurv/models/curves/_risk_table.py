"""Tables of the numbers at risk, as frames and beneath a plot."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.inference import crossed
from ipcsurv.models.curves._numbers_at_risk import Tally
from ipcsurv.variance import Sample

_PARTS = ("raw", "weighted", "people", "events", "censored")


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
        cases = np.ones(len(groups)) if sample.freq_weights is None else sample.freq_weights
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
