"""``pyears``."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points
from ipcsurv._single_precision import without_rounding
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import Node, Scope, as_factor, as_numbers, formula_sides, number_text
from ipcsurv.r._arguments import check_flags, choose, r_function
from ipcsurv.r._cases import Cases, read_table, refuse_incomplete
from ipcsurv.r._expressions import Context
from ipcsurv.tables import as_weights

_NO_TABLES = "There are no population rate tables, so there are no expected events."


@r_function(rmap=_NO_TABLES, ratetable=_NO_TABLES, expect=_NO_TABLES)
def pyears(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    rmap: None = None,
    ratetable: None = None,
    scale: float = 365.25,
    expect: str = "event",
    model: bool = False,
    x: bool = False,
    y: bool = False,
    data_frame: bool = True,
    *,
    context: Context = None,
) -> pd.DataFrame:
    """Total the time at risk and the events in each group. For intervals, use :func:`~ipcsurv.rates`.

    Parameters
    ----------
    formula : str
        ``Surv()`` by groups. A term ``tcut(age, breaks, labels)`` is a group that people move through as
        time passes. Its variable is its value at time zero, in the unit of the times.
    data, weights, subset, na_action, context
        As in :func:`coxph`.
    scale : float
        Times are divided by this, which by default turns days into years.
    model, x, y, data_frame : bool
        They change nothing: the result is always the table of R's ``data.frame = TRUE``.

    Returns
    -------
    DataFrame
        The groups, with ``pyears``, the number of rows ``n``, and ``event``.

    Examples
    --------
    >>> people = {"age": [38, 45], "years": [5, 2], "died": [1, 0]}
    >>> pyears("Surv(years, died) ~ tcut(age, c(30, 40, 50))", people, scale=1)
      tcut(age, c(30, 40, 50))  pyears  n  event
    0              30+ thru 40     2.0  1    0.0
    1              40+ thru 50     5.0  2    1.0
    """
    check_flags(model=model, x=x, y=y, data_frame=data_frame)
    table, unit = read_table(data), check_number("scale", scale)
    left, terms = formula_sides(formula, table, (), context)
    nodes = [terms.variables[i] for i in terms.used()]
    plain = [_arguments(node)["x"].text if node.calls("tcut") else node.text for node in nodes]
    right = " + ".join(
        f"I({text})" if node.calls("tcut") else text for node, text in zip(nodes, plain, strict=True)
    )
    cases = Cases(f"{left.text if left else ''} ~ {right or 1}", table, weights, subset, na_action, context)
    frame = cases.frame
    if choose("na_action", na_action, ("na.omit", "na.exclude", "na.fail")) == "na.fail":
        refuse_incomplete(frame.incomplete, list(frame.missing))
    if len(frame.responses) != 1 or frame.responses[0].kind == "interval":
        raise FormulaError("pyears() needs Surv(time, event) or Surv(start, stop, event) on the left.")
    (response,), scope = frame.responses, Scope(table, context)
    start = np.zeros(len(frame.rows)) if response.start is None else response.start
    pieces = pd.DataFrame(
        {"row": frame.rows, "start": start, "stop": response.stop, "ended": response.status > 0}
    )
    whole = (response.stop - start).sum()
    for k, node in enumerate(nodes):
        if node.calls("tcut"):
            pieces = _cut(pieces, k, node, scope)
        else:
            factor = as_factor(scope.variable(node))
            pieces[k] = pd.Categorical.from_codes(factor.codes[pieces["row"]], factor.labels)
    if (outside := whole - (pieces["stop"] - pieces["start"]).sum()) > 1e-9 * whole:
        warn(
            f"{outside / unit:g} person-years lie outside the breaks of tcut(), and are left out. Widen them."
        )
    needed = np.bincount(frame.rows, minlength=len(table)) > 0
    given = np.ones(len(table)) if weights is None else as_weights(cases.weights, "weights", needed)
    weight = given[pieces["row"]]
    totals = pd.DataFrame({"pyears": weight * (pieces["stop"] - pieces["start"]) / unit, "n": 1})
    totals["event"] = weight * pieces["ended"]
    # As in R, the first variable varies fastest.
    keys = [pieces[k].rename(nodes[k].label) for k in reversed(range(len(nodes)))]
    totals = totals.groupby(keys or np.zeros(len(totals)), observed=True).sum().reset_index(drop=not keys)
    return totals[[*(node.label for node in nodes), "pyears", "n", "event"]]


def _arguments(node: Node) -> dict[str, Node]:
    pairs = list(zip(node.tags, node.args, strict=True))
    found = {tag: arg for tag, arg in pairs if tag}
    free = [name for name in ("x", "breaks", "labels") if name not in found]
    found |= zip(free, (arg for tag, arg in pairs if not tag), strict=False)
    if len(found) != len(pairs) or not {"x", "breaks"} <= found.keys() <= {"x", "breaks", "labels"}:
        raise FormulaError(f"Write tcut(x, breaks) or tcut(x, breaks, labels), not {node.text}.")
    return found


def _cut(pieces: pd.DataFrame, key: int, node: Node, scope: Scope) -> pd.DataFrame:
    """Cut the pieces where a variable that grows with time passes a break, and label them under ``key``."""
    given = _arguments(node)
    breaks = check_points("breaks", as_numbers(scope.value(given["breaks"])))
    labels = [f"{number_text(a)}+ thru {number_text(b)}" for a, b in pairwise(breaks)]
    if "labels" in given:
        named = as_factor(scope.value(given["labels"]))
        labels = [named.labels[code] for code in named.codes]
    if len(breaks) < 2 or (np.diff(breaks) <= 0).any() or len(set(labels)) != len(breaks) - 1:
        raise FormulaError(
            f"{node.text} needs two or more rising breaks, and a label for each gap between them."
        )
    origin: Floats = as_numbers(scope.variable(given["x"]))[pieces["row"]]
    parts = []
    for code in range(len(labels)):
        low, high = (without_rounding(edge - origin) for edge in breaks[code : code + 2])
        part = pieces.assign(start=np.maximum(pieces["start"], low), stop=np.minimum(pieces["stop"], high))
        part["ended"] &= pieces["stop"] <= high
        part[key] = pd.Categorical.from_codes(np.full(len(part), code), labels)
        at_zero = (pieces["stop"] == pieces["start"]) & (low <= pieces["start"]) & (pieces["start"] < high)
        parts.append(part[(part["stop"] > part["start"]) | at_zero])
    return pd.concat(parts, ignore_index=True)
