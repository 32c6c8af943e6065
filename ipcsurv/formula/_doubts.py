"""Warnings about columns that can be used, but probably do not mean what the formula takes them to."""

from collections.abc import Iterator, Sequence

import numpy as np

from ipcsurv._checks import count, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._functions import SMOOTH
from ipcsurv.formula._response import Response
from ipcsurv.formula._syntax import Node, name_node, number_text
from ipcsurv.formula._values import Factor, numbers_as_text, partly_labelled
from ipcsurv.tables._frames import numeric_remedy
from ipcsurv.tables._missing_codes import looks_like_year_month, suspect_codes

# Text or categories that are numbers may be codes if there are this many. With more, they are a measurement.
_MAX_CODES = 20
_MANY_LEVELS = 100
_ARITHMETIC = {"+", "-", "*", "/", "^"}


def question_factor(factor: Factor, is_text: bool) -> None:
    """Question a column that is about to become a factor, though the formula did not ask for one."""
    if factor.column is None:
        return
    n, explicit = len(factor.levels), f"factor({name_node(factor.column).text})"
    written = is_text or (n > _MAX_CODES and any(isinstance(level, str) for level in factor.levels))
    if partly_labelled(factor) or (written and numbers_as_text(factor.labels)):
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
    for name in dict.fromkeys(name for node in nodes for name in _measured(node)):
        values = scope.numeric_column(name)
        if values is None:
            continue
        values = values if rows is None else values[rows]
        if float(values.min()) % 1 > 0 and float(values.max()) % 1 > 0:
            continue  # Codes and dates are whole numbers, and one of them would be an extreme.
        if codes := suspect_codes(values):
            column, listed = name_node(name).text, ", ".join(map(number_text, codes))
            warn(
                f"{name!r} is {listed} in {count(np.isin(values, codes).sum(), 'row')}, far from its other "
                f"values. That looks like a code for no answer, but counts as a number. If it is a code, "
                f"make it missing, as in ifelse({column} %in% c({listed}), NA, {column}). "
                f"If not, write as.numeric({column})."
            )
        elif times and (form := looks_like_year_month(values)):
            warn(
                f"{name!r} looks like dates written as {form} ({few(values[:3].astype(int))}), whose "
                "differences are not durations. Convert them to a count of months or days. If they are "
                f"durations already, write as.numeric({name_node(name).text})."
            )


def _measured(node: Node) -> Iterator[str]:
    """Yield the columns whose size matters: not those that are compared, recoded or made into factors."""
    if node.kind == "name":
        yield node.value
    elif (
        node.kind in ("group", "unary")
        or (node.kind == "chain" and _ARITHMETIC.issuperset(node.tags))
        or node.calls("offset", *SMOOTH)
        or (node.calls("withNA") and len(node.args) == 1)
    ):
        for arg in node.args:
            yield from _measured(arg)


def question_own_time(
    response: Response, ends: Sequence[Node], start: Node | None, right: Sequence[tuple[Node, object]]
) -> None:
    """Warn of a variable made from the time of the event, which nobody knows while the spell lasts."""
    known = set(start.names()) if start is not None else set()
    sources = [names for end in ends if (names := set(end.names()) - known)]
    for node, values in right:
        named = any(names <= set(node.names()) for names in sources)
        if (named or _is_copy(values, response.stop)) and not _cut_at_every_event(response):
            warn(
                f"{node.text} is made from the time in {response.label}, so it tells the model each row's "
                "outcome, and even noise will look significant. For an effect that changes with time, use "
                'tt(x) in CoxPH, with an option such as tt="x * log(t)". Otherwise take it out.'
            )
            return


def _is_copy(values: object, times: Floats) -> bool:
    if not isinstance(values, np.ndarray) or values.shape != times.shape or values[0] != times[0]:
        return False
    return bool(np.array_equal(values, times) and np.ptp(times) > 0)


def _cut_at_every_event(response: Response) -> bool:
    """Whether no event falls inside a row, so that all who are at risk at an event share its time as stop."""
    if response.kind != "counting" or response.start is None:
        return False
    events = np.unique(response.stop[response.status > 0])
    return bool((events.searchsorted(response.stop) == events.searchsorted(response.start, "right")).all())
