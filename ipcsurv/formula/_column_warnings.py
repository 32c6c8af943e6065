"""Warnings about columns that can be used, but probably do not mean what the formula takes them to."""

from collections.abc import Iterator, Sequence

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula._cox_terms import FRAILTY
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._functions import SMOOTH
from ipcsurv.formula._response import Response
from ipcsurv.formula._syntax import Node, name_node, number_text, quote
from ipcsurv.formula._terms import RANDOM
from ipcsurv.formula._values import Factor, numbers_as_text, partly_labelled, take
from ipcsurv.tables import (
    looks_like_year_month,
    means_no_answer,
    numeric_remedy,
    suspect_codes,
    suspect_labels,
)

# Text or categories that are numbers may be codes if there are this many. With more, they are a measurement.
_MAX_CODES = 20
_MANY_LEVELS = 100
_ARITHMETIC = {"+", "-", "*", "/", "^"}
_ORDER = ("<", "<=", ">", ">=")
# So many values do not rise with the time by chance.
_MANY_TIMES = 20


def question_factor(factor: Factor, is_text: bool) -> None:
    """Question a column that is about to become a factor, though the formula did not ask for one."""
    if factor.column is None:
        return
    n, explicit = len(factor.levels), f"factor({name_node(factor.column).text})"
    written = is_text or (n > _MAX_CODES and any(isinstance(level, str) for level in factor.levels))
    if factor.by_code and means_no_answer(first := factor.levels[0]):
        warn(
            f"{factor.column!r} has the level {first!r}, which looks like a code for no answer, but counts "
            f"as the reference level. Make it missing, as in factor({name_node(factor.column).text}, "
            f"exclude = {quote(str(first))}), or write {explicit} to keep it."
        )
    elif partly_labelled(factor) or (written and numbers_as_text(factor.labels)):
        message = (
            f"{factor.column!r} holds numbers as text ({few(factor.labels)}), which makes it a factor with "
            f"{count(n, 'level')}. {numeric_remedy(factor.labels)} Write {explicit} if the values are "
            "categories. For a Stata or SPSS file, convert_categoricals=False reads the numbers."
        )
        if is_text and n > _MAX_CODES:
            raise InputError(message)
        warn(message)
    elif n > _MAX_CODES and all(isinstance(level, int | float) for level in factor.levels.tolist()):
        warn(
            f"{factor.column!r} is a categorical of numbers ({few(factor.levels)}), which makes it a factor "
            f"with {count(n, 'level')}. Convert it with astype(float) if it is a measurement, or write "
            f"{explicit} if the values are categories."
        )
    elif is_text and n > _MANY_LEVELS:
        warn(
            f"{factor.column!r} is text ({few(factor.labels)}), which makes it a factor with "
            f"{count(n, 'level')}. Write {explicit} if that is meant."
        )
    elif is_text and (blank := [label for label in factor.labels if label.strip() in ("", ".")]):
        warn(
            f"{factor.column!r} has the blank value {few(blank)}, which counts as a level. Replace it with "
            f"None if it means missing, or write {explicit} to keep it."
        )


def question_numbers(nodes: Sequence[Node], scope: Scope, rows: Ints | None, times: bool = False) -> None:
    """Look for an agency's codes in the rows used of each column that these expressions take as a number."""
    for name, cut in dict.fromkeys(use for node in nodes for use in _measured(node)):
        values = _column(name, scope, rows)
        if values is None:
            continue
        low, high = (rows is None and scope.extremes.get(name)) or (float(values.min()), float(values.max()))
        if (_is_measured(low) and _is_measured(high)) or (low >= 0 and high < 8):
            continue  # An indicator or a short scale holds no code.
        column, codes = name_node(name).text, suspect_codes(values)
        if codes and not _set_apart(values, codes, cut):
            _warn_of_codes(name, values, codes, "a number")
        elif not codes and cut is None and (form := looks_like_year_month(values)):
            warn(
                f"{name!r} looks like dates written as {form} ({few(values[:3].astype(int))}), whose "
                "differences are not durations. Convert them to a count of months or days. If they are "
                f"{'durations already' if times else 'meant as they are'}, write as.numeric({column})."
            )
    for node in nodes:
        if node.calls("factor", "as.factor", "C") and [arg.kind for arg in node.args] == ["name"]:
            # Any other level has a row of its own in the results.
            values = _column(node.args[0].value, scope, rows)
            if values is not None and values.min() < 0 and min(codes := suspect_codes(values), default=0) < 0:
                _warn_of_codes(node.args[0].value, values, codes, "the reference level")


def question_event(node: Node, response: Response, scope: Scope, rows: Ints | None) -> None:
    """Warn if a test such as ``status != 0`` lets an agency's codes in among the events."""
    node = node.ungrouped()
    if node.kind != "chain" or node.tags[0] not in (*_ORDER, "!=") or node.args[0].kind != "name":
        return
    if (values := _column(node.args[0].value, scope, rows)) is not None:
        ended = values[response.status > 0]
        distinct = np.unique(values[np.isfinite(values)])
        codes = np.intersect1d(suspect_labels(distinct.tolist()), ended).tolist() * (
            len(distinct) <= _MAX_CODES
        )
        if codes and not np.isin(ended, codes).all():
            _warn_of_codes(node.args[0].value, values, codes, "an event")
    elif node.tags[0] == "!=" and isinstance(column := scope.value(node.args[0]), Factor) and column.by_code:
        levels = take(take(column, rows), np.flatnonzero(response.status > 0)).compact().levels.tolist()
        if 0 < len(unanswered := list(filter(means_no_answer, levels))) < len(levels):
            warn(
                f"{node.text} counts {few(unanswered)} as an event. If it means no answer, leave its rows "
                "out with subset=. If not, list the values that are events with %in%."
            )


def _is_measured(extreme: float) -> bool:
    """A column's least or greatest value would be a code or a date, which have at most two decimals."""
    return abs(extreme) < np.inf and round(extreme, 2) != extreme


def _column(name: str, scope: Scope, rows: Ints | None) -> Floats | None:
    values = scope.numeric_column(name)
    return values if values is None or rows is None else values[rows]


def _warn_of_codes(name: str, values: Floats, codes: list[float], role: str) -> None:
    column, listed = name_node(name).text, ", ".join(map(number_text, codes))
    warn(
        f"{name!r} is {listed} in {count(np.isin(values, codes).sum(), 'row')}, far from its other "
        f"values. That looks like a code for no answer, but counts as {role}. If it is a code, "
        f"make it missing, as in ifelse({column} %in% c({listed}), NA, {column}). "
        f"If not, write as.numeric({column})."
    )


def _set_apart(values: Floats, codes: list[float], cut: float | None) -> bool:
    """Whether a comparison with ``cut`` is there to pick the codes out, as ``income < 0`` is."""
    if cut is None:
        return False
    others = values[~np.isin(values, codes)]
    return bool(max(codes) <= cut <= np.nanmin(others) or np.nanmax(others) <= cut <= min(codes))


def _measured(node: Node) -> Iterator[tuple[str, float | None]]:
    """Yield the columns whose size matters, each with any number that it is only compared with.

    Those that are recoded or made into factors are left out.
    """
    if node.kind == "name":
        yield node.value, None
    elif node.kind == "chain" and node.tags[0] in _ORDER:
        if [arg.kind for arg in node.args] == ["name", "number"]:
            yield node.args[0].value, node.args[1].value
    elif (
        node.kind in ("group", "unary")
        or (node.kind == "chain" and _ARITHMETIC.issuperset(node.tags))
        or node.calls("offset", *SMOOTH)
        or (node.calls("strata") and all(arg.kind != "name" for arg in node.args))
        or (node.calls("withNA") and len(node.args) == 1)
    ):
        for arg in node.args:
            yield from _measured(arg)


def question_own_time(
    response: Response,
    ends: Sequence[Node],
    start: Node | None,
    right: Sequence[tuple[Node, object]],
    scope: Scope,
    rows: Ints | None,
) -> None:
    """Warn of a variable made from the time of the event, which nobody knows while the spell lasts."""
    known = set(start.names()) if start is not None else set()
    sources = [names for end in ends if (names := set(_later_end(end).names()) - known)]
    for node, values in right:
        named = any(names <= set(node.names()) for names in sources)
        # A frailty's ids may well be numbered in order of time.
        inner = [] if node.kind == "name" or node.calls(RANDOM, *FRAILTY) else set(node.names())
        columns = [values, *(_column(name, scope, rows) for name in inner)]
        made = named or any(_follows(column, response) for column in columns)
        if made and not _cut_at_every_event(response):
            warn(
                f"{node.text} is made from the time in {response.label}, so it tells the model each row's "
                "outcome, and even noise will look significant. For an effect that changes with time, use "
                'tt(x) in CoxPH, with an option such as tt="x * log(t)". Otherwise take it out.'
            )
            return


def _later_end(node: Node) -> Node:
    """Return ``end`` from a duration such as ``(end - begin) / 12``, and any other time as it is."""
    node = node.ungrouped()
    if node.kind == "chain" and set(node.tags) <= {"/", "*"} and not any(node.args[-1].names()):
        return _later_end(node.args[0]) if len(node.args) == 2 else node
    return (
        node.args[0] if node.kind == "chain" and node.tags[0] == "-" and any(node.args[0].names()) else node
    )


def _follows(values: object, response: Response) -> bool:
    """Whether a column is the time, or the time in another unit or on another scale."""
    if not isinstance(values, np.ndarray) or values.ndim != 1:
        return False
    stop = response.stop
    glance = [value for _, value in sorted(zip(stop[:12].tolist(), values[:12].tolist(), strict=True))]
    if glance != sorted(glance) or stop.min() == stop.max():
        return False
    if values[0] == stop[0] and np.array_equal(values, stop):
        return True
    for step in (max(len(stop) // 40, 1), 1):
        order = np.lexsort((values[::step], stop[::step]))
        if not (np.diff(values[::step][order]) >= 0).all() or values[::step].min() == values[::step].max():
            return False
    # Where rows are cut at set times, a covariate that is known at their start rises with their stop too.
    pairs = values if response.start is None else values + 1j * response.start
    at_start = response.start is not None and len(np.unique(pairs)) == len(np.unique(response.start))
    return not at_start and min(len(np.unique(values)), len(np.unique(stop))) >= _MANY_TIMES


def _cut_at_every_event(response: Response) -> bool:
    """Whether no event falls inside a row, so that all who are at risk at an event share its time as stop."""
    if response.kind != "counting" or response.start is None:
        return False
    events = np.unique(response.stop[response.status > 0])
    return bool((events.searchsorted(response.stop) == events.searchsorted(response.start, "right")).all())
