"""Dropout weights for when the odds of a loss depend on the unseen outcome of that very wave."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Floats
from ipcsurv.dropout._placement import SHARED, place_rows
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.dropout._stack import Block
from ipcsurv.dropout._state import DropoutState, dropout_state
from ipcsurv.dropout._wave_fits import solved, warn_of_small_chances
from ipcsurv.exceptions import InputError
from ipcsurv.formula import model_frame
from ipcsurv.numerics import sum_by


def check_tiltable(state: DropoutState) -> None:
    """Refuse a model whose odds of loss cannot be shifted."""
    if not state.fits:
        raise InputError(
            "No wave has both people lost and people seen, so there are no odds of loss to vary."
        )
    if state.plan.link != "logit":
        raise InputError(
            f"An odds ratio needs a dropout model with link='logit', not {state.plan.link!r}. Fit it again."
        )
    if state.process.follow_up.rejoins:
        raise InputError(
            "The weights of people who rejoin depend on the waves that they missed, whose outcomes are "
            "unseen. For a sensitivity analysis, read the panel with returners='drop' or 'bridge'."
        )


def outcome_by_wave(state: DropoutState, rows: pd.DataFrame, outcome: Any, context: Any) -> Floats:
    """Total an outcome of the analysis rows for each row of the follow-up. Only stayers' totals are kept."""
    if not isinstance(outcome, str):
        raise InputError(f"outcome must be a column or an R expression, such as 'event', not {outcome!r}.")
    table = state.process.follow_up
    cells = place_rows(state.table, rows, np.ones(len(rows), dtype=bool)).cells
    counted = np.zeros(state.process.n_cells, dtype=bool)
    for fit in state.fits:
        counted[SHARED + fit.block.rows] = ~table.lost[fit.block.rows]
    if not counted[cells].any():
        raise InputError("No analysis row is in a wave that has a dropout model. Label the waves alike.")
    if outcome in rows and pd.api.types.infer_dtype(rows[outcome]) in ("string", "categorical"):
        raise InputError(
            f"outcome must be a number for each row, but {outcome!r} holds "
            f"{few(rows[outcome].dropna().unique())}. Say which of them counts, as in "
            f"outcome=\"{outcome} == '...'\"."
        )
    text = f"`{outcome}`" if outcome in rows and not outcome.isidentifier() else outcome.lstrip("~ ")
    frame = model_frame(f"{text} ~ 1", rows, context=context, keep=counted[cells])
    if frame.outcome is None:
        raise InputError(f"outcome must give one number for each row, as 'event' does, unlike {outcome!r}.")
    if len(frame.incomplete):
        raise InputError(
            f"The outcome {outcome!r} is missing in {at_rows(frame.incomplete)}, and every stayer needs one. "
            f"Fill it in, for instance with 'ifelse(is.na({text}), 0, {text})'."
        )
    totals = sum_by(cells[frame.rows], frame.outcome.values, state.process.n_cells)
    if not np.ptp(totals[counted]):
        raise InputError(
            f"The outcome {outcome!r} is {totals[counted][0]:g} for everyone seen, so no odds ratio "
            "could change the weights. Name an outcome that varies, such as the event."
        )
    return totals[SHARED:]


def tilted(dropout: Any, outcome: Floats, odds_ratio: float) -> Any:
    """Return the model with its odds of loss multiplied by ``odds_ratio ** outcome``, for use in a fit.

    ``outcome`` is by row of the follow-up, and only the stayers' is used (Rotnitzky, Robins and Scharfstein,
    1998). Weighting the balance equations by the ordinary chance of staying makes a ratio of one give the
    ordinary fit. The copy's own coefficients and diagnostics are still those of the ordinary fit.
    """
    state, twin = dropout_state(dropout), copy.copy(dropout)
    if odds_ratio == 1:
        return twin
    process, blocks = state.process, list[Block]()
    for block in process.stack.blocks:
        if block.power > 0:
            blocks.append(block)
            continue
        offset = block.model.offset + np.log(odds_ratio) * outcome[block.rows]
        shifted = replace(block, model=replace(block.model, offset=offset, balanced=True))
        blocks += (
            [shifted]
            if block.model.balanced
            else [replace(block, power=0), replace(shifted, prior="staying")]
        )
    stack, solutions = solved(replace(process.stack, blocks=blocks, tilted=True))
    if failed := [
        b.rows[0] for b, solution in zip(blocks, solutions, strict=True) if not solution.converged[0]
    ]:
        table = process.follow_up
        raise InputError(
            f"With an odds ratio of {odds_ratio:g}, no weights make those who stayed stand for those lost at "
            f"wave {few(table.order.labels[np.unique(table.wave[failed])])}. Use odds ratios nearer to 1, an "
            "outcome on a smaller scale, or a dropout model with fewer terms."
        )
    description = f"{process.description}; odds of loss times {odds_ratio:g} for each unit of the outcome"
    process = DropoutProcess(stack, process.max_weight, description, stabilised_by=process.stabilised_by)
    warn_of_small_chances(process)
    twin._state = replace(state, process=process)
    return twin
