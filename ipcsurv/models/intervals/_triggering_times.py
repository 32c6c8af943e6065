"""The rectangles of a triggering model, and the checks that they can identify it."""

from collections.abc import Sequence

import numpy as np

from ipcsurv._checks import at_rows
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula._response import Response
from ipcsurv.tables._close_times import merge_close_times

# An end may pass the window by this share of it, as 0.1 + 0.2 passes 0.3.
_ROUNDING = 1e-12


def rectangles(
    responses: Sequence[Response], window: float | None, rows: Ints
) -> tuple[Floats, Floats | None]:
    """Return left1, right1, left2 and right2 by rows, and the same for the window if there is one."""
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
        if window is not None and (outside := response.right > window * (1 + _ROUNDING)).any():
            raise InputError(
                f"window={window:g} says that both events fell by then, but {response.label} is "
                f"right-censored or ends later in {at_rows(rows[outside])}. Leave those rows out with "
                "subset=, widen the window, or fit everyone with no window."
            )
    # Which event came first must not turn on rounding.
    ends = np.stack(merge_close_times([end for r in responses for end in (np.maximum(r.left, 0), r.right)]))
    if window is None:
        return ends, None
    return ends, np.broadcast_to(np.array([[0], [window], [0], [window]], dtype=float), ends.shape)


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
