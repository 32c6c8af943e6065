"""The rectangles of a triggering model, and the checks that they can identify it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_points, check_size, few
from ipcsurv._limits import MAX_TRIGGERING_CUTS
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import Response
from ipcsurv.tables import as_floats, column, merge_close_times

# An end may pass the window by this share of it, as 0.1 + 0.2 passes 0.3.
_ROUNDING = 1e-12


def read_cuts(cuts: Any) -> Floats:
    """Return the times between pieces, sorted. The first piece starts at zero and the last has no end."""
    if cuts is None or (np.ndim(cuts) == 1 and not len(cuts)):
        return np.empty(0)
    if not np.ndim(cuts):
        raise InputError(f"cuts must be a list of times, such as [2, 4], not {cuts!r}.")
    times = check_points("cuts", cuts)
    if (times < 0).any():
        raise InputError(f"cuts must not be negative, but they include {few(times[times < 0])}.")
    check_size("The list of cuts", len(times), MAX_TRIGGERING_CUTS, "Use fewer pieces.")
    return np.unique(times[(times > 0) & (times < np.inf)])


def read_windows(window: float | str | None, table: pd.DataFrame, rows: Ints) -> Floats | None:
    """Return the window of each of the table's ``rows``."""
    if not isinstance(window, str):
        return None if window is None else np.full(len(rows), window)
    windows = as_floats(column(table, window, "window"), "window")[rows]
    if (bad := ~(windows > 0)).any():
        raise InputError(
            f"The window {window!r} is missing or not positive in {at_rows(rows[bad])}. Fill it in, with inf "
            "for someone who would be in the sample whatever happened, or leave those rows out with subset=."
        )
    return windows


def rectangles(
    responses: Sequence[Response], window: float | str | None, table: pd.DataFrame, rows: Ints
) -> tuple[Floats, Floats | None]:
    """Return left1, right1, left2 and right2 by rows, and the same for the window if there is one."""
    windows = read_windows(window, table, rows)
    if len(responses) != 2:
        raise FormulaError(
            "TriggeringModel needs two times on the left of the formula, the trigger first: "
            "'Interval(l1, r1) + Interval(l2, r2) ~ x'."
        )
    for response in responses:
        if response.start is not None:
            raise FormulaError(
                f"TriggeringModel cannot allow for the late entry in {response.label}. "
                "Measure both times from the start of observation."
            )
        if windows is not None and (outside := response.right > windows * (1 + _ROUNDING)).any():
            raise InputError(
                f"window={describe_window(window)} says that both events fell by then, but {response.label} "
                f"is right-censored or ends later in {at_rows(rows[outside])}. Leave those rows out with "
                "subset=, widen the window, or fit everyone with no window."
            )
    # Which event came first must not turn on rounding.
    ends = np.stack(merge_close_times([end for r in responses for end in (np.maximum(r.left, 0), r.right)]))
    return ends, None if windows is None else np.stack([np.zeros(len(rows)), windows] * 2)


def describe_window(window: float | str | None) -> str:
    return repr(window) if isinstance(window, str) else f"{window:g}"


def check_identified(ends: Floats, responses: Sequence[Response]) -> None:
    """Refuse times that say nothing about a rate, or about the trigger."""
    for response in responses:
        if not response.stop.any():
            raise InputError(f"Every time in {response.label} is zero, so it has no finite rate. Check them.")
    left1, _, left2, right2 = ends
    if not (left1 < np.where(np.isfinite(right2), right2, left2)).any():
        raise InputError(
            f"The trigger is not identified: no row follows {responses[1].label} past the time of "
            f"{responses[0].label}. The event that may trigger the other comes first in the formula."
        )
