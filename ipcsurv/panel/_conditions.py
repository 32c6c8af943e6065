"""The R expressions that say what is true of a person at a wave."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import evaluate_mask, parse_expression
from ipcsurv.panel._endings import as_indicator
from ipcsurv.panel._grid import Grid
from ipcsurv.tables import Missing, suspect_codes

_LITERAL = r"""-?\d+(?:\.\d+)?|"[^"]*"|'[^']*'"""
# A variable, and the value or values that it is to equal.
_MATCH = re.compile(rf"([\w.]+|`[^`]+`)\s*(?:==|%in%)\s*(c\((?:{_LITERAL}|[\s,:])*\)|{_LITERAL})")
_TESTED = re.compile(r"is\.na\(\s*([\w.]+|`[^`]+`)")


def names_in(expression: Any, role: str) -> list[str]:
    """Return the names that an R expression uses."""
    if not isinstance(expression, str):
        raise InputError(
            f"{role} must be an R expression in a string, such as 'status == 3', not a "
            f"{type(expression).__name__}. To use a mask, make it a column and give its name."
        )
    return list(parse_expression(expression.strip().removeprefix("~")).names())


def condition(
    grid: Grid, expression: str, role: str, context: Mapping[str, Any] | None, value: bool = True
) -> Bools:
    """Mark the people and waves at which an R expression has this value, and is not missing."""
    table = grid.with_persons(names_in(expression, role))
    return grid.spread(_evaluate(expression, role, table, context, value), False)


def carried_condition(
    grid: Grid, expression: str, role: str, context: Mapping[str, Any] | None, source: Ints
) -> Bools:
    """Do the same at every wave, with or without a row. The wave in ``source`` fills missing values."""
    names = set(names_in(expression, role))
    table = grid.by_cell(names, names - {name.strip("`") for name in _TESTED.findall(expression)}, source)
    return _evaluate(expression, role, table, context, True).reshape(source.shape)


def _evaluate(
    expression: str, role: str, table: pd.DataFrame, context: Mapping[str, Any] | None, value: bool
) -> Bools:
    text = expression.strip().removeprefix("~")
    if text in table.columns and (flags := as_indicator(table[text])) is not None:
        return flags == value
    try:
        return evaluate_mask(text if value else f"!({text})", table, context)
    except FormulaError as error:
        raise FormulaError(f"In {role}={expression!r}: {error}") from None


def question_hidden_codes(expression: Any, role: str, missing: Missing) -> None:
    """The codes are gone by the time that an expression is evaluated, so it cannot find one."""
    for quoted, listed in _MATCH.findall(expression) if isinstance(expression, str) else ():
        name = quoted.strip("`")
        sought = {literal.strip("\"'") for literal in re.findall(_LITERAL, listed)}
        codes = missing.codes(name) or ()
        if hidden := [
            code for code in codes if (code if isinstance(code, str) else f"{code:.15g}") in sought
        ]:
            warn(
                f"{role}={expression!r} cannot find {few(hidden)}, because missing= has turned {few(hidden)} "
                f"into a missing value. Give missing= as a dict by column, without that code for {name!r}."
            )


def question_undeclared_codes(grid: Grid, expression: str, interviews: Bools, missing: Missing) -> None:
    """A code that stands for no answer would be compared as if it were one."""
    for name in dict.fromkeys(names_in(expression, "event")):
        if name in grid.records and grid.records[name].dtype.kind in "iuf" and not missing.has_none(name):
            answers = grid.records[name].to_numpy(float, na_value=np.nan)[grid.cell[interviews]]
            if codes := suspect_codes(answers):
                warn(
                    f"{name!r} is {few(codes)} at {count(np.isin(answers, codes).sum(), 'interview')}, which "
                    f"event={expression!r} takes as an answer. If it is a code for none, give SurveyPanel "
                    f"{missing.remedy(name, codes)}. If not, give it an empty list of codes for {name!r}."
                )
