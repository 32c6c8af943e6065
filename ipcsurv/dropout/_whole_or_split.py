"""Telling spells that were cut at the interviews from whole ones.

Whole spells weighted as pieces give a biased answer. Pieces weighted as whole spells only waste rows. So a
reading as pieces needs proof or brings a warning, and so does a whole spell labelled with too early a wave.
"""

import numpy as np

from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._placement import Placement, cells_of, row_after
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._suitability import SURELY_SOME
from ipcsurv.formula import Response

SPELLS = ("auto", "split", "whole")
_FEW_ROWS = 5
_GLANCE = 2_000
#: The share of rows that may break a pattern, as those censored for another cause do.
_STRAY = 0.1


def have_ended(responses: tuple[Response, ...]) -> Bools:
    return np.logical_and.reduce([response.status > 0 for response in responses])


def are_pieces(
    process: DropoutProcess, placed: Placement, rows: Ints, responses: tuple[Response, ...]
) -> bool:
    """Say whether the rows at these positions are pieces. Warn if that matters and is only a guess."""
    if not responses or placed.spells == "whole":
        return not responses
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
    if n_joins and n_skips <= _STRAY * n_joins:
        return True, True, n_joins
    # The readings differ on a row that is open while its person is still to be followed.
    inner = ~ended & (placed.step[rows] < placed.last_step)
    following = row_after(table, cells[inner], person[inner])
    following = following[following >= 0]
    stayed, n_open = following[~table.lost[following]], len(following)
    n_again = np.isin(cells_of(stayed), cells).sum()
    if not n_skips and 2 * n_again > len(stayed):
        return True, bool(n_again >= (1 - _STRAY) * len(stayed) and 2 * len(stayed) >= n_open), n_open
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
    sure = not n_open if pieces else len(stayed) <= _STRAY * np.count_nonzero(~ended)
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
