"""Which rows stay in a fit, and the dropout weights of those that do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipcsurv._checks import count
from ipcsurv._types import Bools, Ints
from ipcsurv.dropout import (
    CellWeights,
    DropoutState,
    are_pieces,
    check_effect,
    check_numerator,
    place_rows,
    weigh_pieces,
    weigh_whole_spells,
)
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame


class Selection:
    """The rows still in the analysis, and why the others are not."""

    def __init__(self, n: int) -> None:
        self.keep: Bools = np.ones(n, dtype=bool)
        self.left_out: dict[str, int] = {}

    def readmit(self, mask: Bools, reason: str) -> None:
        """Undo the last restriction, which ``mask`` was kept before."""
        self.keep = mask
        self.left_out.pop(reason, None)

    def restrict(self, mask: Bools, reason: str) -> None:
        if lost := int(np.count_nonzero(self.keep & ~mask)):
            self.left_out[reason] = lost
            self.keep &= mask
        if not self.keep.any():
            raise InputError(f"No rows are left to analyse: {describe_left_out(self.left_out)}.")


def describe_left_out(left_out: Mapping[str, int]) -> str:
    """Write ``3 outside the subset, 2 with zero weight``."""
    return ", ".join(f"{n:,} {reason}" for reason, n in left_out.items())


@dataclass(frozen=True)
class DropoutWeights:
    """The cell of each row of the table, and a line for the summary."""

    process: CellWeights
    cells: Ints
    description: str


def under_dropout(
    state: DropoutState, table: pd.DataFrame, selection: Selection, evaluate: Callable[[], ModelFrame]
) -> tuple[ModelFrame, DropoutWeights]:
    """Leave out the rows of weight zero, and evaluate the formula on the rest.

    The responses decide which weight a row takes, so the formula may have to be evaluated twice.
    """
    process, eligible = state.process, selection.keep.copy()
    placed = place_rows(state.table, table, eligible)
    rejoins, cells = process.follow_up.rejoins, placed.cells
    unseen = "in a wave that was missed" if rejoins else "from a person's first loss on"
    selection.restrict(process.cell_weights[cells] > 0, unseen)
    frame = evaluate()
    if are_pieces(process, placed, frame.rows, frame.responses):
        weighting = weigh_pieces(process, placed, frame.rows)
    else:
        if rejoins and unseen in selection.left_out:
            selection.readmit(eligible, unseen)
            frame = evaluate()
        weighting = weigh_whole_spells(process, placed, frame.rows, frame.responses)
        cells[frame.rows] = weighting.cells
        selection.restrict(weighting.process.cell_weights[cells] > 0, weighting.reason or unseen)
        if not selection.keep[frame.rows].all():
            frame = evaluate()
    weights, used = weighting.process, cells[frame.rows]
    stabilised = state.plan.numerator is not None and (weights is process or rejoins)
    check_numerator(weights, frame, table)
    capped = int(weights.cell_capped[used].sum())
    notes = [
        weights.description,
        f"weights capped in {count(capped, 'row')}" * bool(capped),
        weighting.note,
        check_effect(weights, used, stabilised),
    ]
    return frame, DropoutWeights(weights, cells, "; ".join(filter(None, notes)))
