"""Which dropout weight a move between two interviews takes.

A death is learnt of whether or not the person would have answered. So the dropout models are for each wave's
survivors, and a death takes the weight of the wave before.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._derived import MoveWeights
from ipcsurv.dropout._placement import cells_before, place_rows, read_keys
from ipcsurv.dropout._process import CellWeights
from ipcsurv.dropout._state import DropoutState
from ipcsurv.dropout._suitability import STRAY
from ipcsurv.formula import level_label, model_frame, parse_formula
from ipcsurv.tables import match_keys


def rows_of_deaths(formula: str, rows: pd.DataFrame, deaths: Collection[Any], **options: Any) -> Bools:
    """Mark the moves that end in a death, whether or not the analysis uses them."""
    died, left = np.zeros(len(rows), dtype=bool), parse_formula(formula)[0]
    frame = model_frame(f"{'' if left is None else left.text} ~ 1", rows, **options)
    labels = [level_label(state) for state in deaths]
    for response in frame.responses:
        is_death = [False, *(level_label(cause) in labels for cause in response.causes)]
        died[frame.rows] = np.array(is_death)[response.status]
    return died


def among_survivors(state: DropoutState, rows: pd.DataFrame, died: Bools) -> DropoutState:
    """Fit the models again without the dead, if the table counts any of these deaths as a loss."""
    table = state.table.follow_up
    person, step = _locate(state, rows, died)
    ends = np.full(len(table.ids) + 1, 2 * len(table.by_wave))
    ends[person] = step
    alive = 2 * table.wave < ends[table.person]
    if alive.all():
        return state
    ids = read_keys(state.table, rows)[0]
    listed = np.zeros(len(ends), dtype=bool)
    listed[match_keys(ids, table.ids, "the analysis rows", "the dropout table")] = True
    if (share := np.mean(~listed[table.person[~table.lost]])) > STRAY:
        warn(
            "The dropout model counts deaths as losses, so it is fitted again without those in the rows. But "
            f"the rows lack {share:.0%} of those who answered, and so may lack deaths. Give the panel its "
            "deaths as out_of_scope=, or pass all the rows and choose among them with subset=."
        )
    return state.refitted(alive)


def weigh_moves(
    state: DropoutState, rows: pd.DataFrame, needed: Bools, died: Bools
) -> tuple[CellWeights, Ints]:
    """Return unstabilised weights, and each row's cell. A row's wave is the one that closes it."""
    process = state.process.unstabilised
    _check_closing(state, rows)
    cells = place_rows(state.table, rows, needed & ~died).cells
    # With no one coming back, the weight of the wave before over the chance of answering is the wave's own.
    weights = MoveWeights(process) if process.follow_up.rejoins else process
    if isinstance(weights, MoveWeights):
        cells = weights.moves_to(cells)
    cells[died] = cells_before(process.follow_up, *_locate(state, rows, died))
    return weights, cells


def _check_closing(state: DropoutState, rows: pd.DataFrame) -> None:
    """Rows made by shifting a long file keep the wave of their first interview, which is one too early."""
    order = state.table.follow_up.order
    steps, n_before = order.half_steps(read_keys(state.table, rows)[1].dropna())
    if n_before and steps.max() < 2 * len(order.labels) - 2:
        warn(
            f"The rows have a wave before the dropout table's first ({few(order.labels[:1])}) and none in "
            "its last, so the waves may be one off. Give each move the wave of the interview that ends "
            "it, and each death the wave that learns of it, as SurveyPanel.moves does."
        )


def _locate(state: DropoutState, rows: pd.DataFrame, chosen: Bools) -> tuple[Ints, Ints]:
    """Return the chosen rows' people in the follow-up, or -1, and their waves in half steps."""
    table, (ids, waves) = state.table.follow_up, read_keys(state.table, rows)
    if not chosen.any():
        return np.empty(0, np.intp), np.empty(0, np.intp)
    person = match_keys(ids, table.ids, "the analysis rows", "the dropout table")
    known = waves.notna().to_numpy()
    return person[chosen], table.order.half_steps(waves[known])[0][chosen[known]]
