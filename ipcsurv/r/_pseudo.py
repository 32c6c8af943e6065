"""``pseudo``."""

from typing import Any

import pandas as pd

from ipcsurv._checks import check_points
from ipcsurv.exceptions import InputError
from ipcsurv.models.curves import CumulativeIncidence, KaplanMeier
from ipcsurv.models.multistate import MultiState
from ipcsurv.r._arguments import check_flags, choose, r_function

_AREAS = ("rmst", "rmts", "auc", "sojourn")
_HAZARDS = ("cumhaz", "chaz")


@r_function(
    addNA="The table has the index of the data, so a join restores the rows that were left out.",
    minus1="The multiplier is the number of spells.",
)
def pseudo(
    fit: Any,
    times: Any,
    type: str = "pstate",
    addNA: bool = True,
    data_frame: bool = False,
    minus1: bool = False,
) -> pd.DataFrame:
    """Return pseudo-values from a :func:`survfit` curve. See :meth:`ipcsurv.KaplanMeier.pseudo_values`.

    Parameters
    ----------
    fit : KaplanMeier, CumulativeIncidence or MultiState
        The curves.
    times : float or list
        The times.
    type : {"pstate", "survival", "cumhaz", "rmst", "auc", "sojourn"}
        The curve itself, the cumulative hazard, or the area under the curve.
    data_frame : bool
        Give a long table, in place of one with a row for each spell and a column for each time.

    Examples
    --------
    >>> from ipcsurv.r import survfit
    >>> spells = {"weeks": [2, 3, 5, 8], "ended": [1, 0, 1, 1]}
    >>> pseudo(survfit("Surv(weeks, ended) ~ 1", spells), 6)[6].round(3).tolist()
    [0.0, 0.5, -0.25, 1.25]
    """
    if not isinstance(fit, KaplanMeier | CumulativeIncidence | MultiState):
        raise InputError(
            "pseudo() needs curves from survfit() with a formula, and exact or right-censored times."
        )
    check_flags(data_frame=data_frame)
    kind = choose(
        "type", type.lower() if isinstance(type, str) else type, ("pstate", "survival", *_HAZARDS, *_AREAS)
    )
    options = {"type": "cumulative_hazard"} if kind in _HAZARDS else {}
    if kind in _AREAS:
        if isinstance(fit, CumulativeIncidence):
            raise InputError(
                "For the time spent in each state, fit the same formula with ipcsurv.MultiState."
            )
        options = {"type": "time_in_state" if isinstance(fit, MultiState) else "rmst"}
    table = fit.pseudo_values(times, **options)
    if data_frame:
        return table
    series = {KaplanMeier: None, CumulativeIncidence: "cause", MultiState: "state"}[fit.__class__]
    width = len(check_points("times", times)) * (1 if series is None else table[series].nunique())
    head = table.iloc[:width]
    columns = pd.Index(head["time"]) if series is None else pd.MultiIndex.from_frame(head[[series, "time"]])
    return pd.DataFrame(table["pseudo"].to_numpy().reshape(-1, width), table.index[::width], columns)
