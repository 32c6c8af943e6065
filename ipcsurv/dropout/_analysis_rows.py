"""Which of a person's dropout weights an analysis row takes, and whether the two tables line up.

A spell cut at the interviews takes each wave's weight in turn. A row that holds a whole spell has one
weight, so it must be seen to its end or not count at all (Robins and Rotnitzky, 1992): an event takes the
weight of the wave that revealed it, and a row still open takes that of the last wave, which is zero for
someone lost.
"""

from dataclasses import dataclass

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._process import DropoutProcess, Placement
from ipcsurv.dropout._rescaled import Rescaled
from ipcsurv.formula._response import Response

# To see none where this many are expected has a chance below one in a thousand.
_SURELY_SOME = 7.0
_FEW_ROWS = 5


@dataclass(frozen=True)
class Weighting:
    """The cell of each row, with words for the summary and for the rows that lose their weight."""

    process: DropoutProcess | Rescaled
    cells: Ints
    note: str = ""
    reason: str = ""


def weigh_rows(
    process: DropoutProcess, placed: Placement, rows: Ints, responses: tuple[Response, ...]
) -> Weighting:
    """Choose the cells of the rows at these positions, whose responses are given."""
    cells, person = placed.cells[rows], placed.person[rows]
    ended = np.logical_and.reduce([r.status > 0 for r in responses] or [np.ones(len(rows), dtype=bool)])
    if not responses or _are_pieces(process, placed, rows, responses[0], ended):
        _check_waves(process, placed, cells)
        return Weighting(process, cells)

    last_row = process.follow_up.last_row_by(placed.last_step // 2)[person]
    last_cells = process.cells_of(last_row)
    if _dated_by_event(process, cells[ended], person[ended], last_row[ended]):
        _check_waves(process, placed, cells[ended])
        moved = np.where(ended, cells, last_cells)
        note, reason = "a row with no event is weighted as of the last wave", "censored by a loss"
        weights = _rescaled(process, placed, rows, np.where(ended, cells, -1))
    else:
        weights, moved, reason = process, last_cells, "of people who were lost"
        note = (
            "every row is weighted as of the last wave, since the rows do not tell at which wave a lost "
            "person's event was first seen"
        )
    return Weighting(weights, moved, note * bool((moved != cells).any()), reason)


def _rescaled(
    process: DropoutProcess, placed: Placement, rows: Ints, event_cells: Ints
) -> DropoutProcess | Rescaled:
    """Rescale if everyone has one row. Otherwise some of the lost may have none, and totals would mislead."""
    table, person = process.follow_up, placed.person[rows]
    everyone = np.append(person, placed.person[process.cell_weights[placed.cells] == 0])
    if (np.bincount(everyone[everyone >= 0], minlength=len(table.ids)) != 1).any():
        return process
    after_event = process.row_after(event_cells[event_cells >= 0], person[event_cells >= 0])
    done = np.zeros(len(table.person))
    done[after_event[after_event >= 0]] = 1.0
    if not done.any() or not process.n_terms:
        return process
    return Rescaled(process, np.flatnonzero(table.accumulate(done) == 0))


def _are_pieces(
    process: DropoutProcess, placed: Placement, rows: Ints, response: Response, ended: Bools
) -> bool:
    """Tell spells that were cut at the interviews from rows that hold whole spells."""
    cells, person = placed.cells[rows], placed.person[rows]
    if response.kind == "counting" and response.start is not None:
        for by in (slice(None), None):
            order = np.lexsort((response.start, cells, person)) if by is None else by
            who, where, start, stop = person[order], cells[order], response.start[order], response.stop[order]
            joined = (who[1:] == who[:-1]) & (where[1:] != where[:-1]) & (start[1:] == stop[:-1])
            if (joined & ~ended[order][:-1]).any():
                return True
    inner = ~ended & (placed.step[rows] < placed.last_step)
    following = process.row_after(cells[inner], person[inner])
    following = following[following >= 0]
    lost = process.follow_up.lost[following]
    if response.kind == "counting":
        # Among a handful of rows, no spell need outlast its wave.
        return bool(lost.sum() + np.sum(process.cell_weights[placed.cells] == 0) < _FEW_ROWS)
    return bool(2 * np.isin(process.cells_of(following[~lost]), cells).sum() > (~lost).sum())


def _dated_by_event(process: DropoutProcess, cells: Ints, person: Ints, last_row: Ints) -> bool:
    """Whether the rows with an event carry the wave that revealed it, also for people who were lost later.

    They may carry the last wave seen or the wave of the loss instead. Then the lost have no early events.
    """
    table, covered = process.follow_up, last_row >= 0
    cells, person, last_row = cells[covered], person[covered], last_row[covered]
    following, lost = process.row_after(cells, person), table.lost[last_row]
    early = (following >= 0) & (following + lost <= last_row)
    if not early.any():
        return not lost.any()
    if (early & lost).any():
        return True
    # Each stayer with an early event stands for some people like them who were lost afterwards.
    after = following[early]
    seen = process.seen_chance[after] / (1.0 if lost.any() else 1.0 - process.loss_chance[after])
    return bool(np.sum(seen / process.seen_chance[last_row[early]] - 1.0) < _SURELY_SOME)


def _check_waves(process: DropoutProcess, placed: Placement, cells: Ints) -> None:
    """Warn if the dropout table's labels seem to run ahead of the rows'."""
    table = process.follow_up
    labels, used = table.order.labels, process.rows_in(cells)
    following = used[table.continues[used]] + 1
    following = following[2 * table.wave[following] <= placed.last_step]
    expected = process.loss_chance[following].sum()
    if expected > _SURELY_SOME and not table.lost[following].any():
        fault = (
            f"No one who is lost has an analysis row in the wave before the loss, where about "
            f"{expected:,.0f} would. Either the rows leave out the people who were lost later, and these "
            "must be put back, or the waves are one off."
        )
    elif placed.n_waves_before > 1 and placed.last_step == 2 * len(labels) - 4 >= 0:
        fault = (
            f"The analysis rows have {count(placed.n_waves_before, 'wave')} before the dropout table's first "
            f"({few(labels[:1])}) and none in its last ({few(labels[-1:])}), so the waves may be one off."
        )
    else:
        return
    warn(
        f"{fault} In both tables, a wave is the period that ends at that interview, and whoever misses the "
        "interview is lost at that wave. Label them alike, for instance with split_spells(waves=[...])."
    )


def check_effect(process: DropoutProcess | Rescaled, cells: Ints) -> str:
    """Warn if the weights do nothing to these rows, and return words for the summary."""
    if (process.cell_weights[cells] != 1.0).any():
        return ""
    table = process.follow_up
    if table.lost.any():
        first = table.order.labels[[table.wave[table.lost].min()]]
        warn(
            f"Every row has a dropout weight of 1, so nothing is adjusted: the first loss is at wave "
            f"{few(first)}, and no row is weighted for a loss. Give each row the wave in which it was "
            "observed, as split_spells does, or leave out dropout=."
        )
    return "every weight is 1, so nothing is adjusted"
