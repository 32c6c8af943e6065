"""Signs that a dropout model does not suit the rows which it weights."""

from typing import Any

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._covariates import Table
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._placement import SHARED, Placement, cells_of, of_cells, row_after
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.formula import Response
from ipcsurv.numerics import divide

#: To see none where this many are expected has a chance below one in a thousand.
SURELY_SOME = 7.0
#: The share of rows that may break a pattern, as those censored for another cause do.
STRAY = 0.1


def check_waves(process: DropoutProcess, placed: Placement, cells: Ints) -> None:
    """Warn if the dropout table's labels seem to run ahead of the rows'."""
    table, labels = process.follow_up, process.follow_up.order.labels
    used = np.bincount(cells, minlength=process.n_cells)[SHARED:] > 0
    following = np.flatnonzero(used & table.continues) + 1
    following = following[2 * table.wave[following] <= placed.last_step]
    expected = process.loss_chance[following].sum()
    if expected > SURELY_SOME and not table.lost[following].any():
        fault = (
            "No one who is lost has an analysis row in the wave before the loss, where about "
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


def check_later_answers(process: DropoutProcess, cells: Ints, subject: str) -> None:
    """Warn if rows are known only for those who answered a later wave than any of their own."""
    table, labels = process.follow_up, process.follow_up.order.labels
    used = np.flatnonzero(np.bincount(cells, minlength=process.n_cells)[SHARED:])
    if not len(used):
        return
    theirs = np.bincount(table.person[used], minlength=len(table.ids))[table.person] > 0
    later = theirs & (table.wave > table.wave[used].max())
    expected, found = (
        np.bincount(table.wave[later], losses[later], len(labels))
        for losses in (process.loss_chance, table.lost)
    )
    if len(needed := np.flatnonzero((expected > 2 * SURELY_SOME) & (found == 0))):
        wave = labels.tolist()[needed[-1]]
        warn(
            f"{subject} known only for people who were not lost at wave {wave}, but the weights are those of "
            f"an earlier wave, and do not allow for that loss. Give the rows the weight of wave={wave!r}, or "
            "put back the people who were lost later."
        )


def check_effect(process: CellWeights, cells: Ints, answers: bool) -> str:
    """Warn if the weights do nothing to these rows, and return words for the summary."""
    table, weights = process.follow_up, process.cell_weights[cells]
    if np.abs(weights - 1.0).max() > 1e-9:
        return ""
    if answers and table.lost.any() and (cells < SHARED).all():
        return "no one was lost by this wave, so every weight is 1"
    if not table.lost.any():
        cause = (
            "no one in the dropout table is lost. If it holds respondents only, add a row for each person at "
            "the first wave that they missed, with the left side 1."
        )
    elif process.unstabilised is not process and (cells >= SHARED).any():
        cause = "the numerator has all the terms of the dropout model. Give it fewer, or leave out dropout=."
    elif table.rejoins and (cells >= SHARED).any():
        cause = "the dropout model has no covariates. Give it some, or leave out dropout=."
    else:
        first = few(table.order.labels[[table.wave[table.lost].min()]])
        cause = (
            f"the first loss is at wave {first}, and no row is weighted for a loss. Give each row the wave "
            "in which it was observed, as split_spells does, or leave out dropout=."
        )
    warn(f"Every row has a dropout weight of 1, so nothing is adjusted: {cause}")
    return "every weight is 1, so nothing is adjusted"


def check_rule(table: FollowUp, placed: Placement, rows: Ints, response: Response) -> None:
    """Warn if pieces of spells treat the people who came back otherwise than the weights do."""
    if table.returners == "drop":
        # Whatever the rows hold after a first miss has weight zero.
        return
    cells, person = placed.cells[rows], placed.person[rows]
    if table.rejoins:
        unsuited = _none_where_due(table, cells, table.after_miss & ~table.lost)
    elif response.start is None:
        return
    else:
        # A spell that is open when a gap begins goes on from that very time, if the gap is bridged.
        opened = np.flatnonzero(response.status == 0)
        following = row_after(table, cells[opened], person[opened])
        at_gap = np.append(_skips(table), False)[following]
        opened, following = opened[at_gap], following[at_gap]
        there = np.flatnonzero(of_cells(_skips(table), cells))
        # Complex numbers pair a cell with a time.
        going_on = np.isin(
            cells_of(following) + 1j * response.stop[opened], cells[there] + 1j * response.start[there]
        )
        ordinary = np.count_nonzero(np.diff(np.sort(person)) == 0)
        unsuited = bool(len(opened) > 2 * SURELY_SOME and ordinary and going_on.mean() < STRAY)
    if unsuited:
        expected = "begin again when a person comes back" if table.rejoins else "go on through a gap"
        warn(
            f"The dropout model has returners={table.returners!r}, but the rows do not {expected}, so they "
            "were cut under another rule and its weights do not suit them. Make both from one SurveyPanel."
        )


def partly_fielded(table: FollowUp, cells: Ints) -> list[Any]:
    """List the waves of these cells at which some people were not asked."""
    if table.asked.all():
        return []
    waves = np.intersect1d(table.wave[cells[cells >= SHARED] - SHARED], table.wave[~table.asked])
    return table.order.labels[waves].tolist()


def lacks_returners(table: Table, cells: Ints) -> bool:
    """Say whether the rows stop at each person's first miss, though the weights count on later answers."""
    follow_up = table.follow_up
    if not follow_up.rejoins:
        return False
    later = follow_up.after_first_miss & ~follow_up.lost
    return _none_where_due(follow_up, cells, later, 0.0 if table.returners == "drop" else SURELY_SOME)


def lacks_the_absent(table: FollowUp, cells: Ints, steps: Ints | None = None) -> bool:
    """Say whether rows leave out the people in a gap, whom bridged weights take to be there.

    A row whose wave, in half ``steps``, is later than its cell's may be the interview that ends the gap.
    """
    if table.returners != "bridge":
        return False
    if steps is not None:
        cells = cells[steps == 2 * np.append([-1] * SHARED, table.wave)[cells]]
    # By itself the table does not tell a gap that lasts until the last wave from an exit out of scope.
    until = len(table.by_wave) - 1 if table.last_interview is None else table.last_interview[table.person]
    ends = ~table.continues & ~table.lost & (table.wave < until)
    for absent in (_skips(table), ends):
        present, expected, variance = _use_of(table, cells, absent, ~(_skips(table) | ends | table.lost))
        # A domain may have fewer gaps than the rest, but hardly none.
        if present < min(STRAY * expected, expected - 3 * np.sqrt(variance)):
            return True
    return False


def _skips(table: FollowUp) -> Bools:
    """Mark the rows at whose wave the person missed the interview, and came back before the last."""
    return table.continues & (np.roll(table.wave, -1) > table.wave + 1)


def _use_of(table: FollowUp, cells: Ints, marked: Bools, others: Bools) -> tuple[int, float, float]:
    """Count the marked cells that have rows, and the mean and variance of that at the others' rate."""
    used, n = np.bincount(cells, minlength=SHARED + len(marked))[SHARED:] > 0, len(table.by_wave)
    rates = divide(*(np.bincount(table.wave, who, n) for who in (used & others, others)))
    sizes = np.bincount(table.wave, marked, n)
    return int((used & marked).sum()), float(sizes @ rates), float(sizes @ (rates * (1 - rates)))


def _none_where_due(table: FollowUp, cells: Ints, marked: Bools, due: float = 2 * SURELY_SOME) -> bool:
    present, expected, _ = _use_of(table, cells, marked, ~marked & ~table.lost)
    return not present and expected > due
