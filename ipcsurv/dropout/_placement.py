"""Finding analysis rows among the people and waves of a dropout table.

A cell is a person in a wave. Two shared cells come first, and row r of the follow-up is cell r + 2.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._covariates import Table
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.exceptions import InputError
from ipcsurv.tables import column, key_index, match_keys

#: The cell before anyone could be lost, the cell after a final loss, and how many those are.
CERTAIN, LOST, SHARED = 0, 1, 2


@dataclass(frozen=True)
class Placement:
    """Each analysis row's cell, its person in the follow-up (or -1), and its wave in half steps.

    ``last_step`` is the latest of those, and ``n_waves_before`` counts the rows' waves before the table's.
    ``spells`` is what the user said of the rows: that they are split, or whole, or nothing.
    """

    cells: Ints
    person: Ints
    step: Ints
    last_step: int
    n_waves_before: int
    spells: str = "auto"


def read_keys(table: Table, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the id and the wave of some analysis rows."""
    ids = column(rows, table.keys[0], "The dropout model's id", "the analysis rows")
    return ids, column(rows, table.keys[1], "The dropout model's wave", "the analysis rows")


def place_rows(table: Table, rows: pd.DataFrame, needed: Bools, entrants: bool = False) -> Placement:
    """Place the rows of an analysis table, which has the dropout table's id and wave columns.

    ``entrants`` is as in ``place``. Weights for interviews always allow them.
    """
    if (rule := rows.attrs.get("returners", table.returners)) != table.returners:
        warn(
            f"The rows were cut with returners={rule!r}, but the dropout model has "
            f"returners={table.returners!r}, so its weights do not suit them. Make both from one SurveyPanel."
        )
    ids, waves = read_keys(table, rows)
    placed = place(table.follow_up, ids, waves, needed, entrants or table.of == "interviews")
    return replace(placed, spells=table.spells)


def place(
    table: FollowUp, ids: pd.Series, waves: pd.Series, needed: Bools, entrants: bool = False
) -> Placement:
    """Place the rows that are needed. The others get weight one, unchecked.

    With ``entrants``, someone who has one row and is not in the table was never at risk after their entry.
    """
    if not needed.all():
        cells, person, step = (np.full(len(needed), fill) for fill in (CERTAIN, -1, -1))
        if not needed.any():
            return Placement(cells, person, step, -1, 0)
        part = _place(table, ids[needed], waves[needed], needed, entrants)
        cells[needed], person[needed], step[needed] = part.cells, part.person, part.step
        return Placement(cells, person, step, part.last_step, part.n_waves_before)
    none = np.empty(0, np.intp)
    return _place(table, ids, waves, needed, entrants) if len(needed) else Placement(none, none, none, -1, 0)


def _place(table: FollowUp, ids: pd.Series, waves: pd.Series, needed: Bools, entrants: bool) -> Placement:
    person = match_keys(ids, table.ids, "the analysis rows", "the dropout table")
    step, n_before = table.order.half_steps(waves)
    # One more entry, reached by -1, stands for anyone absent from the table.
    enters = np.append(2 * table.wave[table.first_row], 0)[person]
    leaves = np.append(2 * table.wave[table.last_row], -1)[person]
    before = step < enters
    if entrants and (absent := person < 0).any() and not absent.all():
        before[absent] |= ~ids[absent].duplicated(keep=False).to_numpy()
    lost = np.append(table.lost[table.last_row], False)[person] & (step >= leaves + table.rejoins)
    if table.returners == "bridge":
        # A later interview covers the waves that were missed, so they keep the weight of the gap's first.
        span = 2 * len(table.by_wave)
        key = person * span + np.minimum(step, span - 1)
        cells = SHARED - 1 + np.searchsorted(table.person * span + 2 * table.wave, key, side="right")
        uncovered = ~before & (person < 0)
    else:
        cells = SHARED + table.first_row[person] + ((step - enters) >> 1)
        uncovered = ~(before | lost) & ((step > leaves) | (step & 1 == 1))
    if uncovered.any():
        raise _not_covered(ids, waves, uncovered, person < 0, np.flatnonzero(needed))
    cells[before], cells[lost] = CERTAIN, LOST
    return Placement(cells, person, step, int(step.max()), n_before)


def cells_before(table: FollowUp, person: Ints, step: Ints) -> Ints:
    """Return the cells of the waves before these, in a table with no gaps. Past its end they are lost."""
    first, last = (np.append(rows, -1)[person] for rows in (table.first_row, table.last_row))
    rows = first + (step - 1) // 2 - table.wave[first]
    return np.where((person < 0) | (rows < first), CERTAIN, np.where(rows > last, LOST, rows + SHARED))


def followed_to(table: FollowUp, wave: int) -> Bools:
    """Mark the people who were due to answer at a wave, or were lost before it."""
    last = table.last_row
    due = (table.wave[last] >= wave) | table.lost[last] | (table.returners == "bridge")
    rows = table.by_wave[wave]
    due[table.person[rows]] = table.asked[rows]
    return due


def of_cells(marks: Bools, cells: Ints) -> Bools:
    """Read some marks on the rows of the follow-up by cell. The shared cells have none."""
    return np.append(np.zeros(SHARED, dtype=bool), marks)[cells]


def cells_of(rows: Ints) -> Ints:
    """Return the cells of rows of the follow-up, where -1 is a time before any loss."""
    return np.where(rows < 0, CERTAIN, rows + SHARED)


def row_after(table: FollowUp, cells: Ints, person: Ints) -> Ints:
    """Return the row of the follow-up at which the person is next asked after each cell, or -1."""
    rows = np.maximum(cells - SHARED, 0)
    later = np.where(table.continues[rows] & (cells != LOST), rows + 1, -1)
    later = np.where(cells == CERTAIN, np.append(table.first_row, -1)[person], later)
    return np.where(later < 0, -1, table.next_asked[later])


def _not_covered(
    ids: pd.Series, waves: pd.Series, uncovered: Bools, absent: Bools, positions: Ints
) -> InputError:
    pairs = zip(key_index(ids[uncovered]).tolist(), key_index(waves[uncovered]).tolist(), strict=True)
    strangers = key_index(ids[uncovered & absent]).unique()
    return InputError(
        f"The dropout table does not cover {at_rows(positions[uncovered])} of the analysis. It has no row "
        f"for these pairs of {ids.name!r} and {waves.name!r}: {few(dict.fromkeys(pairs))}. "
        + (f"Some people are not in it at all: {few(strangers)}. " if len(strangers) else "")
        + "Check that the waves are not one off: in both tables, a wave is the period that ends at that "
        "interview. Then give the table a row for each person at every wave up to their first loss, even a "
        "wave with no losses, or leave these analysis rows out."
    )
