"""The tables and the summary of who answered a panel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._warn import warn
from ipcsurv.panel._response import latest
from ipcsurv.panel._tables import Tables
from ipcsurv.report import Summary

_RULES = {
    "drop": "lost at the first miss",
    "bridge": "the next interview covers a gap, and only the last loss counts",
    "rejoin": "a gap is unseen, and every miss counts as lost",
}
_NAMED = 60


def response_table(tables: Tables) -> pd.DataFrame:
    """Count each wave's people."""
    taking_part = tables.participation
    marks = {
        "at_risk": taking_part.at_risk,
        "lost": taking_part.lost,
        "out_of_scope": taking_part.left_scope,
        "returned": taking_part.returned,
        "joined": taking_part.seen & ~taking_part.entered,
        "interviewed": taking_part.seen,
    }
    if tables.has_unfielded:
        marks["not_fielded"] = taking_part.passed_over
    return pd.DataFrame({"wave": tables.grid.labels} | {name: m.sum(axis=0) for name, m in marks.items()})


def person_outcomes(tables: Tables) -> pd.DataFrame:
    """Say how each person's follow-up went, beside their columns as at the first interview."""
    taking_part, labels = tables.participation, tables.grid.labels
    person = np.flatnonzero(taking_part.seen.any(axis=1))
    entry, outside = taking_part.entry[person], taking_part.left_scope.any(axis=1)
    for_good = taking_part.lost & (~taking_part.seen_again | (taking_part.rule == "drop"))
    own = {
        "first_wave": labels.take(entry),
        "last_wave": labels.take(latest(taking_part.used)[person, -1]),
        "lost": (for_good.any(axis=1) & ~outside)[person],
        "returned": taking_part.returned.any(axis=1)[person],
        "out_of_scope": outside[person],
    }
    if taken := [name for name in own if name in tables.names]:
        warn(f"The file's own {few(taken)} gives way to the new column of that name. To keep it, rename it.")
    return tables.table(person, entry, own, entry, tables.names)


def response_summary(tables: Tables, warnings: Sequence[str], dates: Sequence[str]) -> Summary:
    """Give the counts by wave, and account for every person, interview and column."""
    taking_part, table = tables.participation, response_table(tables).set_index("wave")
    seen, in_scope = taking_part.seen, ~taking_part.gone & taking_part.asked
    missed = (taking_part.entered & ~seen & in_scope).any(axis=1) | taking_part.returned.any(axis=1)
    discarded = int((seen & ~taking_part.used).sum())
    exits = taking_part.outside & taking_part.entered
    facts = {
        "Data": f"{count(len(seen), 'person', 'people')}, {count(len(table), 'wave')}, "
        f"{count(seen.sum(), 'interview')}",
        "Missed a wave": f"{_people(missed)}, of whom {taking_part.returned.any(axis=1).sum():,} came back",
        "Returners": f"{taking_part.rule}: {_RULES[taking_part.rule]}"
        + f"; {count(discarded, 'later interview')} not used" * bool(discarded),
    }
    notes = list(tables.fieldwork.notes)
    if taking_part.rule == "bridge" and taking_part.returned.any():
        notes.append(
            "Bridging assumes that, given the dropout model's covariates, coming back does not depend on "
            "what happened in the gap."
        )
    if exits.any():
        facts["Out of scope"] = (
            f"{_people(exits.any(axis=1))}, of whom {taking_part.left_scope.sum():,} were still being "
            "followed"
        )
    if (undone := (exits & taking_part.seen_again).any(axis=1)).any():
        meaning = (
            "Their follow-up ends at the exit." if taking_part.rule == "drop" else "It counts as a miss."
        )
        notes.append(f"An exit out of scope is followed by an interview for {_people(undone)}. {meaning}")
    if taking_part.passed_over.any():
        gap = "The next interview covers that time."
        if taking_part.rule == "rejoin":
            gap = "That time is unseen, and no one is weighted up to stand for it."
        facts["Not fielded"] = f"{_people(taking_part.passed_over.any(axis=1))} in some wave. {gap}"
    if dates:
        facts["Dates of spells"] = "; ".join(dates)
    if (never := ~seen.any(axis=1)).any():
        notes.append(f"No interview for {_people(never)}: in persons, but in no other table.")
    fixed = [name for name in tables.persons.columns if name != tables.grid.identity.name]
    if fixed:
        notes.append(f"Columns of the person: {_names(fixed)}.")
    if tables.varying:
        notes.append(f"Columns that vary, lagged to the latest earlier interview: {_names(tables.varying)}.")
    if coded := [f"{name} ({n:,})" for name, n in tables.grid.n_codes.items() if n]:
        notes.append(f"Codes read as missing: {_names(coded)}.")
    if blank := _blank_waves(tables):
        notes.append(f"Missing at every interview of a wave: {_names(blank)}.")
    return Summary("Survey panel: response by wave", table, facts=facts, notes=notes, warnings=warnings)


def _blank_waves(tables: Tables) -> list[str]:
    """A question that a wave did not ask, or a misnamed column, leaves the next wave no lagged value."""
    grid, seen, found = tables.grid, tables.participation.seen, []
    for name in tables.varying:
        known = (grid.spread(grid.records[name].notna().to_numpy(), False) & seen).any(axis=0)
        blank = seen.any(axis=0) & ~known
        if known.any() and blank.any():
            found.append(f"{name} ({few(grid.labels[blank])})")
    return found


def _people(marks: Any) -> str:
    return count(marks.sum(), "person", "people")


def _names(names: list[Any]) -> str:
    return ", ".join(map(str, names[:_NAMED])) + f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
