"""Warnings for a dropout model that does not suit the analysis which it weights."""

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._types import Ints
from ipcsurv._warn import warn
from ipcsurv.dropout._placement import SHARED, Placement
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.formula import ModelFrame

#: To see none where this many are expected has a chance below one in a thousand.
SURELY_SOME = 7.0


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


def check_effect(process: CellWeights, cells: Ints, stabilised: bool) -> str:
    """Warn if the weights do nothing to these rows, and return words for the summary."""
    table, weights = process.follow_up, process.cell_weights[cells]
    if np.abs(weights - 1.0).max() > 1e-9:
        return ""
    if not table.lost.any():
        cause = (
            "no one in the dropout table is lost. If it holds respondents only, add a row for each person at "
            "the first wave that they missed, with the left side 1."
        )
    elif stabilised and (cells >= SHARED).any():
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


def check_numerator(process: CellWeights, frame: ModelFrame, rows: pd.DataFrame) -> None:
    """Stabilised weights leave in the dropout that their numerator explains, so the analysis must have it."""
    terms = frame.spec.terms
    used = (terms.variables[i] for i in terms.used())
    given = {name for node in used if not node.calls("cluster", "offset") for name in node.names()}
    lacking = [
        name
        for name in process.stabilised_by
        if name not in given and (name not in rows or rows[name].iloc[frame.rows].nunique() > 1)
    ]
    if lacking:
        warn(
            f"The dropout weights are stabilised by {few(lacking)}, which the analysis does not condition "
            "on, so the dropout that this explains is left in. Add it to the right side of the formula, or "
            "take it out of numerator=."
        )
