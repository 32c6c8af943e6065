"""R's operators on vectors: arithmetic in float64, comparisons, and three-valued logic."""

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site
from ipcsurv.formula._values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_factor,
    as_numbers,
    as_text,
    common_length,
    is_missing,
    level_label,
    logical,
    merged,
    numbers_as_text,
    one_number,
    question_twins,
)
from ipcsurv.tables import code_of, means_no_answer

_ARITHMETIC: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
}
_COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}


def unary(operator: str, value: Value) -> Value:
    numbers = as_numbers(value, f"the operand of {operator}")
    if operator == "!":
        return logical(numbers == 0, np.isnan(numbers))
    return -numbers if operator == "-" else numbers


def binary(site: Site, operator: str, left: Value, right: Value) -> Value:
    if operator == "%in%":
        return _member(site, left, right)
    if operator == ":":
        return _sequence(site, left, right)
    common_length(left, right)
    if operator in _COMPARISONS:
        a, b = _comparable(site, left, right, ranked=operator not in ("==", "!="))
        return logical(_COMPARISONS[operator](a, b), np.isnan(a) | np.isnan(b))
    a, b = (as_numbers(value, f"each side of {operator}") for value in (left, right))
    if operator in _ARITHMETIC:
        return site.check_numbers(_ARITHMETIC[operator](a, b), a, b)
    unknown = np.isnan(a) | np.isnan(b)
    if operator == "&":
        false = (a == 0) | (b == 0)
        return logical(~false, unknown & ~false)
    true = (np.abs(a) > 0) | (np.abs(b) > 0)
    return logical(true, unknown & ~true)


def _sequence(site: Site, left: Value, right: Value) -> Floats:
    first, last = (one_number(value, "each side of : inside a function") for value in (left, right))
    site.check_length(abs(last - first))
    return first + np.sign(last - first) * np.arange(int(abs(last - first) + 1e-10) + 1.0)


def _member(site: Site, left: Value, right: Value) -> Logical:
    """As in R, the answer is never missing: a missing value is in the set only if the set has one."""
    a, b = _comparable(site, left, right, ranked=False)
    return logical(np.isin(a, b) | (np.isnan(a) & np.isnan(b).any()))


def _comparable(site: Site, left: Value, right: Value, ranked: bool) -> tuple[Floats, Floats]:
    """Return numbers that compare as the two values do."""
    if not isinstance(left, Factor):
        if isinstance(right, Factor):
            return _comparable(site, right, left, ranked)[::-1]
        return as_numbers(left, "each side"), as_numbers(right, "each side")
    if isinstance(right, Factor) and right.ordered and not left.ordered:
        return _comparable(site, right, left, ranked)[::-1]
    if left.file_codes is not None and not isinstance(right, Factor):
        return _codes_against_numbers(site, left, as_numbers(right, "each side"), ranked)
    if not isinstance(right, Factor):
        _check_against_numbers(site, left, right, ranked)
    other = as_text(right).compact()
    if left.by_code:
        other = merged(other.codes, [left.named(label) for label in other.labels], text=True)
    both = other.aligned(left)
    unmatched = both.labels[len(left.levels) :]
    if ranked and left.ordered:
        if unmatched:
            raise FormulaError(f"{few(unmatched)} is not among the ordered levels {few(left.labels)}.")
    elif ranked:
        if not left.text or (isinstance(right, Factor) and not right.text):
            raise FormulaError("A factor with no order can be compared only by ==, != and %in%.")
        if left.column is not None and numbers_as_text(left.labels):
            as_numbers(left, "a value compared by size")
        order = as_factor(both.template())
        left, both = left.aligned(order), both.aligned(order)
    elif site.fitting and unmatched and len(other) < len(left):
        nearest = suggest(unmatched[0], left.labels[:1000])
        # A number that no level shows may be the lost code of a level that is text.
        hidden = not isinstance(right, Factor) and not all(map(_is_numeral, left.labels[:1000]))
        if hidden or len(unmatched) == len(other.levels) or unmatched[0].lower() in nearest.lower():
            warn(f"In {site.node.text}, no row has the value {few(unmatched)}.{nearest}")
    if site.fitting and not ranked and left.column is not None and len(other) < len(left):
        question_twins(left, repr(left.column), other.labels)
    return np.where(left.codes < 0, np.nan, left.codes), np.where(both.codes < 0, np.nan, both.codes)


def _is_numeral(label: str) -> bool:
    return numbers_as_text([label]) or not label.strip(" .")


def _codes_against_numbers(site: Site, left: Factor, numbers: Floats, ranked: bool) -> tuple[Floats, Floats]:
    """Compare a labelled column by its codes, as Stata and SPSS do."""
    codes, sought = as_numbers(left), numbers[~np.isnan(numbers)]
    if not site.fitting or not len(sought) or len(numbers) >= len(left):
        return codes, numbers
    levels = left.compact().levels.tolist()
    if not ranked and not np.isin(sought, np.asarray(left.file_codes)).any():
        known = few(f"{code} = {label}" for code, label in left.by_code.items())
        absent = ", ".join(map(level_label, sought[:5]))
        warn(f"In {site.node.text}, no row has the code {absent}. The codes are {known}.")
    elif ranked and (unanswered := [level for level in levels if means_no_answer(level)]):
        answers = np.array([code_of(level) for level in levels if level not in unanswered])
        # A cut beyond all the answers is there to pick these codes out.
        if (answers < sought[0]).any() and (answers > sought[0]).any():
            warn(
                f"In {site.node.text}, {few(unanswered)} is compared by its code, as if it were an answer. "
                "Make it missing first, or write as.numeric() around the column if that is meant."
            )
    return codes, numbers


def _check_against_numbers(
    site: Site, left: Factor, right: np.ndarray | Logical | Matrix, ranked: bool
) -> None:
    """Refuse to compare labels with numbers, unless the labels are those numbers, written plainly."""
    if is_missing(right).all() or not len(left.levels):
        return
    if ranked:
        usable = left.ordered
    elif isinstance(right, Logical):
        usable = set(left.labels) <= {"TRUE", "FALSE"}
    else:
        parsed = pd.to_numeric(pd.Series(left.labels).str.strip().str.replace(",", "."), errors="coerce")
        numbers = parsed.to_numpy(dtype=float)
        plain = as_text(numbers)
        same = plain.lookup(plain.levels, None) == np.array(left.labels, dtype=object)
        usable = bool(same[np.isin(numbers, as_numbers(right))].all()) and (
            not site.fitting or not np.isnan(numbers).all()
        )
    if not usable:
        as_numbers(left, "a value compared with a number")
