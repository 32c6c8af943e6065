"""``finegray``: the expanded rows on which Cox's model is Fine and Gray's."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size
from ipcsurv._limits import MAX_TABLE_ROWS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response, expand, formula_columns, parse_formula
from ipcsurv.models.multistate import code_of, require_survivors
from ipcsurv.numerics import risk_sets, rows_by
from ipcsurv.r._arguments import TIMEFIX, r_function
from ipcsurv.r._cases import Cases, read_table
from ipcsurv.r._expressions import Context, with_term
from ipcsurv.r._multistate import censoring_level
from ipcsurv.tables import as_floats


@r_function(timefix=TIMEFIX, na_action="Rows keep their missing covariates, which coxph() then leaves out.")
def finegray(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.pass",
    etype: Any = None,
    prefix: str = "fg",
    count: str = "",
    id: Any = None,
    timefix: bool = True,
    *,
    context: Context = None,
) -> pd.DataFrame:
    """Keep those who left by another cause at risk, in extra rows with falling weights.

    :class:`~ipcsurv.FineGray` fits the model without these rows, and its errors allow for their weights
    being estimated. Use it with sampling weights, which here, as in R, play no part in the censoring curve.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, with a factor event whose first level is
        censoring. The right side names the columns to keep, and ``strata()`` parts the censoring curve.
        Unlike R's, the extra rows reach the events of every stratum, as an unstratified model needs.
    data, weights, subset, context
        As in :func:`coxph`.
    etype : optional
        The cause of interest, by default the first.
    prefix : str
        The start of the new columns' names: ``fgstart``, ``fgstop``, ``fgstatus`` and ``fgwt``.
    count : str, optional
        The name for a column that numbers each person's extra rows.
    id : str, optional
        The person, which (start, stop] rows need.

    Examples
    --------
    >>> spells = {"weeks": [1, 2, 3, 4], "exit": [2, 0, 1, 0]}
    >>> finegray("Surv(weeks, factor(exit)) ~ 1", spells).round(2).head(2)
       fgstart  fgstop  fgstatus  fgwt
    0      0.0     2.0         0  1.00
    1      2.0     4.0         0  0.67
    """
    table = read_table(data)
    whole = Cases(formula, table, weights, subset, na_action, context)
    if not whole.has_states():
        raise InputError("finegray() needs an event that is a factor, whose first level is censoring.")
    left, right = parse_formula(whole.formula)
    shown = formula_columns(whole.formula, table)
    kept = [name for name in shown if name not in set(left.names()) - set(right.names())]  # type: ignore[union-attr]
    # Missing covariates must not drop a row from the censoring curve.
    bare = f"{left.text} ~ 1"  # type: ignore[union-attr]
    terms = expand(right.within(context), list)
    for i in terms.special("strata"):
        bare = with_term(bare, terms.variables[i].text)
    cases = Cases(
        bare,
        table,
        None,
        subset,
        na_action,
        context,
        {"multistate": True, "censored": censoring_level(whole)},
    )
    frame, (response,) = cases.frame, cases.frame.responses
    first, last = _ends(cases, response, id)
    code = code_of(etype, response)
    strata = (
        [np.arange(len(frame.rows))] if frame.strata is None else rows_by(frame.strata.codes, frame.strata.n)
    )
    parts = [_expand(response, rows, code, first[rows], last[rows]) for rows in strata]
    rows, start, stop, share, number = map(np.concatenate, zip(*parts, strict=True))
    result = table[kept].take(frame.rows[rows]).reset_index(drop=True)
    if weights is not None:
        result["(weights)"] = as_floats(whole.weights, "weights")[frame.rows[rows]]
        share = share * result["(weights)"].to_numpy()
    new = {"start": start, "stop": stop, "status": 1 * (response.status[rows] == code), "wt": share}
    return result.assign(
        **{prefix + name: values for name, values in new.items()}, **({count: number} if count else {})
    )


def _ends(cases: Cases, response: Response, id: Any) -> tuple[Bools, Bools]:
    """Mark the rows that are a person's entry, and those that are a person's last."""
    if response.start is None:
        return np.zeros(len(response.stop), dtype=bool), np.ones(len(response.stop), dtype=bool)
    if id is None:
        raise InputError("finegray() needs id= for (start, stop] rows, to say whose rows they are.")
    people = cases.people(id)
    order = np.lexsort((response.stop, people))
    same, earlier, later = np.diff(people[order]) == 0, order[:-1], order[1:]
    broken = same & ((response.start[later] != response.stop[earlier]) | (response.status[earlier] > 0))
    if broken.any():
        raise InputError(
            "An id goes on after a gap, an overlap or an event in "
            f"{at_rows(cases.frame.rows[later[broken]])}. "
            "Give each spell an id of its own."
        )
    first, last = np.ones((2, len(order)), dtype=bool)
    first[later[same]], last[earlier[same]] = False, False
    return first, last


def _expand(response: Response, rows: Ints, code: int, first: Bools, last: Bools) -> tuple[np.ndarray, ...]:
    """Return one stratum's new rows: their sources, times, weights and numbers."""
    stop, status, earliest = response.stop[rows], response.status[rows], response.stop.min()
    start: Floats = np.full(len(rows), 0.0 if earliest > 0 else -1.0)
    start = start if response.start is None else response.start[rows]
    require_survivors(risk_sets(start, stop, status > 0), np.ones(len(rows)), response)
    events = response.stop[response.status == code]
    # The chance of being under observation is constant between the cuts.
    ends = [stop.max(), events.max(initial=stop.max())]
    cuts = np.unique(np.concatenate([stop[last & (status == 0)], start[first], ends]))
    pieces, one = np.unique(np.searchsorted(cuts, events), return_index=True)
    levels = _observed(start, stop, status > 0, events[one])
    pieces, levels = pieces[levels > 0], levels[levels > 0]
    other, own = (status > 0) & (status != code), np.searchsorted(cuts, stop)
    ahead = np.searchsorted(pieces, own, side="right")
    sizes = 1 + other * (len(pieces) - ahead)
    check_size(
        "finegray()'s table", sizes.sum(), MAX_TABLE_ROWS, "Use ipcsurv.FineGray, which needs no extra rows."
    )
    source = np.arange(len(rows)).repeat(sizes)
    number = np.arange(len(source)) - (np.cumsum(sizes) - sizes)[source]
    extra = number > 0
    places = (ahead[source] + number - 1)[extra]
    begin, end, share = start[source], np.where(other, cuts[own], stop)[source], np.ones(len(source))
    begin[extra], end[extra] = cuts[pieces[places] - 1], cuts[pieces[places]]
    share[extra] = levels[places] / _observed(start, stop, status > 0, stop)[source[extra]]
    return rows[source], begin, end, share, number


def _observed(start: Floats, stop: Floats, ended: Bools, times: Floats) -> Floats:
    """Return the number at risk over the survival just before, which follows the chance of being observed.

    Once everyone left has had an event, nobody more can be censored, and it stays as it was.
    """
    starts, stops = np.sort(start), np.sort(stop)

    def at_risk(at: Floats) -> Ints:
        return np.searchsorted(starts, at) - np.searchsorted(stops, at)

    steps, counts = np.unique(stop[ended], return_counts=True)
    survival = np.cumprod(np.append(1.0, 1 - counts / at_risk(steps)))
    times = np.minimum(times, steps[survival[1:] == 0].min(initial=np.inf))
    return at_risk(times) / survival[np.searchsorted(steps, times)]
