"""Which of a person's dropout weights a row of a spell takes.

A spell cut at the interviews takes each wave's weight in turn. A row that holds a whole spell has one
weight, so it must be seen to its end or not count at all (Robins and Rotnitzky, 1992): an event takes the
weight of the wave that revealed it, and a row still open takes that of the last wave, which is zero for
someone lost.

Whole spells weighted as pieces give a biased answer. Pieces weighted as whole spells only waste rows. So a
reading as pieces needs proof or brings a warning, and so does a whole spell labelled with too early a wave.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._derived import Rescaled
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._placement import SHARED, Placement, cells_of, row_after
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.dropout._suitability import STRAY, SURELY_SOME, check_waves
from ipcsurv.formula import Response

SPELLS = ("auto", "split", "whole")
_FEW_ROWS = 5
_GLANCE = 2_000


@dataclass(frozen=True)
class Weighting:
    """The cell of each row, with words for the summary and for the rows that lose their weight."""

    process: CellWeights
    cells: Ints
    note: str = ""
    reason: str = ""


def have_ended(responses: tuple[Response, ...]) -> Bools:
    return np.logical_and.reduce([response.status > 0 for response in responses])


def are_pieces(
    process: DropoutProcess, placed: Placement, rows: Ints, responses: tuple[Response, ...]
) -> bool:
    """Say whether the rows at these positions are pieces. Warn if that matters and is only a guess."""
    if placed.spells == "whole":
        return False
    pieces, sure, n_open = _evidence(process, placed, rows, responses)
    if placed.spells == "split":
        if sure and not pieces and n_open > 2 * SURELY_SOME:
            warn(
                "The dropout model has spells='split', but these rows look like whole spells: those still "
                "open before the last wave are nearly all of people who were lost next. Weighted as pieces, "
                "they make spells seem too long. Fit the dropout model again without spells=."
            )
        return True
    if not sure:
        reading = "pieces, each weighted for its own wave" if pieces else "whole spells"
        warn(
            "The rows do not show whether they are whole spells or pieces cut at the interviews, and the "
            f"dropout weights differ. They are taken as {reading}. Give the dropout model spells='split' if "
            "each row lies within its wave. Otherwise give it spells='whole', and label each row with the "
            "wave that revealed the spell's end, or else with the last wave seen."
        )
    return pieces


def _evidence(
    process: DropoutProcess, placed: Placement, rows: Ints, responses: tuple[Response, ...]
) -> tuple[bool, bool, int]:
    """Return the likelier reading, whether it is safe, and the number of rows on which the two differ."""
    table, response, ended = process.follow_up, responses[0], have_ended(responses)
    cells, person = placed.cells[rows], placed.person[rows]
    n_joins, n_skips = _joins(table, cells, person, response, ended)
    if n_joins and n_skips <= STRAY * n_joins:
        return True, True, n_joins
    # The readings differ on a row that is open while its person is still to be followed.
    inner = ~ended & (placed.step[rows] < placed.last_step)
    following = row_after(table, cells[inner], person[inner])
    following = following[following >= 0]
    stayed, n_open = following[~table.lost[following]], len(following)
    n_again = np.isin(cells_of(stayed), cells).sum()
    if not n_skips and 2 * n_again > len(stayed):
        return True, bool(n_again >= (1 - STRAY) * len(stayed) and 2 * len(stayed) >= n_open), n_open
    n_lost = n_open - len(stayed) + np.count_nonzero(process.cell_weights[placed.cells] == 0)
    last = placed.step[rows] == placed.last_step
    if response.kind == "interval" or n_skips:
        pieces = False
    elif response.kind == "counting" and n_lost < _FEW_ROWS:
        # Among a handful of start-stop rows, no spell need outlast its wave.
        pieces = True
    elif len(stayed) <= n_lost or not last.any():
        pieces = False
    else:
        # One piece of each spell is as often open in any wave. Whole spells are open mostly in the last.
        error = ended.std() * np.sqrt(1.0 / last.sum() + 1.0 / (~last).sum())
        pieces = bool(ended[~last].mean() - ended[last].mean() < error)
    sure = not n_open if pieces else len(stayed) <= STRAY * np.count_nonzero(~ended)
    return pieces, bool(sure), n_open


def _joins(table: FollowUp, cells: Ints, person: Ints, response: Response, ended: Bools) -> tuple[int, int]:
    """Count the open rows that go on in a later wave, and those of them that pass over an interview."""
    if response.kind != "counting" or response.start is None:
        return 0, 0
    # Rows usually come in order, and then the first few settle it.
    for glance in (True, False):
        by = np.arange(min(_GLANCE, len(cells))) if glance else np.lexsort((response.start, cells, person))
        one, two = by[:-1], by[1:]
        joined = (person[one] == person[two]) & (cells[one] != cells[two]) & ~ended[one]
        joined &= response.start[two] == response.stop[one]
        due = row_after(table, cells[one[joined]], person[one[joined]])
        skipped = (due >= 0) & (cells[two[joined]] > cells_of(due)) & ~table.lost[due]
        if len(due) >= 50 and not skipped.any():
            break
    return len(due), int(skipped.sum())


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
