"""Who answered a panel: the tables, the summary and the plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._warn import warn
from ipcsurv.panel._response import Participation, latest
from ipcsurv.panel._tables import Tables
from ipcsurv.report import COLOURS, Summary, axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = {
    "Answered": COLOURS[0],
    "Came back": COLOURS[5],
    "Missed": COLOURS[4],
    "Lost": "#D9D9D9",
    "Out of scope": COLOURS[6],
}
_MAX_LINES, _MAX_TICKS = 2000, 20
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
    entry, outside = taking_part.entry[person], taking_part.left_scope[person].any(axis=1)
    for_good = taking_part.lost & (~taking_part.seen_again | (taking_part.rule == "drop"))
    own = {
        "first_wave": labels.take(entry),
        "last_wave": labels.take(latest(taking_part.used)[person, -1]),
        "lost": for_good[person].any(axis=1) & ~outside,
        "returned": taking_part.returned[person].any(axis=1),
        "out_of_scope": outside,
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


def plot_response(
    taking_part: Participation, labels: pd.Index, ax: "Axes | None", title: str | None
) -> "Axes":
    """Colour each person's waves. Those before the entry, and those not asked of them, stay blank."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    seen, again = taking_part.seen, taking_part.seen_again
    missed = taking_part.entered & taking_part.asked & ~seen
    back = np.logical_or.accumulate(taking_part.returned, axis=1)
    gone = np.logical_or.accumulate(taking_part.outside & missed & ~again, axis=1)
    states = np.select([seen & ~back, seen, missed & again, missed & ~gone, missed], range(5), -1)
    first_miss = np.where(missed.any(axis=1), missed.argmax(axis=1), len(labels))
    keys = (*states.T[::-1], -first_miss, gone.sum(axis=1), -again.sum(axis=1), taking_part.entry)
    order = np.lexsort(keys)
    shown = states[order[np.linspace(0, len(order) - 1, min(len(order), _MAX_LINES)).astype(int)]]

    ax = axes(ax, (7.2, 4.4))
    ax.imshow(
        np.ma.masked_less(shown, 0),
        ListedColormap(list(_STATES.values())),
        vmin=-0.5,
        vmax=len(_STATES) - 0.5,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, len(labels) - 0.5, len(order), 0),
    )
    ticks = np.arange(0, len(labels), -(-len(labels) // _MAX_TICKS))
    texts = [plain(label) for label in labels[ticks].astype(str)]
    ax.set_xticks(ticks, texts, rotation=90 * (sum(map(len, texts)) > 45))
    ax.set(xlabel="Wave", ylabel="People")
    if title is not None:
        ax.set_title(plain(title))
    handles = [
        Patch(color=colour, label=name) for k, (name, colour) in enumerate(_STATES.items()) if k in states
    ]
    ax.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), handlelength=1)
    return ax
