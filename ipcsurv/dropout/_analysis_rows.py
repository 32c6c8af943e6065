"""Which of a person's dropout weights an analysis row takes.

A spell cut at the interviews takes each wave's weight in turn. A row that holds a whole spell has one
weight, so it must be seen to its end or not count at all (Robins and Rotnitzky, 1992): an event takes the
weight of the wave that revealed it, and a row still open takes that of the last wave, which is zero for
someone lost.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._placement import SHARED, Placement, cells_of, row_after
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.dropout._rescaled import Rescaled
from ipcsurv.dropout._suitability import SURELY_SOME, check_waves
from ipcsurv.dropout._whole_or_split import have_ended
from ipcsurv.formula import Response


@dataclass(frozen=True)
class Weighting:
    """The cell of each row, with words for the summary and for the rows that lose their weight."""

    process: CellWeights
    cells: Ints
    note: str = ""
    reason: str = ""


def weigh_pieces(process: DropoutProcess, placed: Placement, rows: Ints) -> Weighting:
    """Leave each row the weight of its own wave."""
    check_waves(process, placed, placed.cells[rows])
    return Weighting(process, placed.cells[rows])


def weigh_whole_spells(
    process: DropoutProcess, placed: Placement, rows: Ints, responses: tuple[Response, ...]
) -> Weighting:
    """Choose the cells of the rows at these positions, whose responses are given."""
    process, table, ended = process.for_whole_spells, process.follow_up, have_ended(responses)
    cells, person = placed.cells[rows], placed.person[rows]
    if table.rejoins:
        return Weighting(process, _path_cells(process, cells, person, ended), "weights are for whole paths")
    last_row = table.last_row_by(placed.last_step // 2)[person]
    if _dated_by_event(process, cells[ended], person[ended], last_row[ended]):
        check_waves(process, placed, cells[ended])
        weights = _rescaled(process, placed, rows, ended)
        moved, reason = np.where(ended, cells, cells_of(last_row)), "censored by a loss"
        note = "rows are whole spells, so one with no event is weighted as of the last wave"
    else:
        weights, moved, reason = process, cells_of(last_row), "of people who were lost"
        note = (
            "rows are whole spells, all weighted as of the last wave, since they do not tell at which wave "
            "a lost person's event was first seen"
        )
        if process.stack.tilted:
            warn(
                "The outcome counts in the wave of its row, but these whole spells seem to carry the last "
                "wave seen, so the odds ratio acts on the wrong wave. Label each event with the wave that "
                "revealed it, as SurveyPanel.intervals does."
            )
    return Weighting(weights, moved, note * bool((moved != cells).any()), reason)


def _path_cells(process: DropoutProcess, cells: Ints, person: Ints, ended: Bools) -> Ints:
    """Follow a person's path to the interview that revealed the event, or else to its end.

    Under path weights, misses say nothing about the spells, so even the lost count as they were seen.
    """
    table = process.follow_up
    last_cells = cells_of(np.append(table.last_row, -1)[person])
    answers = np.append(np.flatnonzero(~table.lost), len(table.lost))
    revealed = np.where(cells < SHARED, cells, SHARED + answers[np.searchsorted(answers, cells - SHARED)])
    # If no event comes before a later answer, the rows give the last wave seen and not the event's.
    later = answers[np.searchsorted(answers[:-1], revealed - SHARED, side="right")] + SHARED
    if not (ended & (cells >= SHARED) & (later <= last_cells)).any():
        return last_cells
    return np.where(ended, np.minimum(revealed, last_cells), last_cells)


def _rescaled(process: DropoutProcess, placed: Placement, rows: Ints, ended: Bools) -> CellWeights:
    """Rescale if everyone has one row. Otherwise some of the lost may have none, and totals would mislead."""
    table, person = process.follow_up, placed.person[rows]
    everyone = np.append(person, placed.person[process.cell_weights[placed.cells] == 0])
    if (np.bincount(everyone[everyone >= 0], minlength=len(table.ids)) != 1).any():
        return process
    after_event = row_after(table, placed.cells[rows][ended], person[ended])
    done = np.zeros(len(table.person))
    done[after_event[after_event >= 0]] = 1.0
    if not done.any() or not process.n_terms:
        return process
    return Rescaled(process, np.flatnonzero(table.accumulate(done) == 0))


def _dated_by_event(process: DropoutProcess, cells: Ints, person: Ints, last_row: Ints) -> bool:
    """Whether the rows with an event carry the wave that revealed it, also for people who were lost later.

    They may carry the last wave seen or the wave of the loss instead. Then the lost have no early events.
    """
    table, covered = process.follow_up, last_row >= 0
    cells, person, last_row = cells[covered], person[covered], last_row[covered]
    following, lost = row_after(table, cells, person), table.lost[last_row]
    early = (following >= 0) & (following + lost <= last_row)
    if not early.any():
        return not lost.any()
    if (early & lost).any():
        return True
    # Each stayer with an early event stands for some people like them who were lost afterwards.
    after = following[early]
    seen = process.seen_chance[after] / (1.0 if lost.any() else 1.0 - process.loss_chance[after])
    return bool(np.sum(seen / process.seen_chance[last_row[early]] - 1.0) < SURELY_SOME)
