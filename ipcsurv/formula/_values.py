"""The values that expressions take: numbers, logicals, text, factors and matrices.

Numbers are float64 vectors with NaN for missing. A constant is a vector of length one.
"""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._syntax import number_text
from ipcsurv.tables import Level, code_text, numeric_codes, numeric_remedy

NEW_LEVEL = "Recode it to a level that the fit has, or leave those rows out."
# Past this many, labels are ids, in which case may well count.
_MAX_SPELLINGS = 1_000
_NUMBER_LIKE = re.compile(r"\s*[-+$€£]?\s*[.,]?[0-9][0-9.,]*(?:[eE][-+]?[0-9]+)?\s*%?\s*")
_MISSING_LIKE = re.compile(r"\s*(?:\.[a-z]?|n/?a|nan|null|none|-|\?)?\s*", re.IGNORECASE)
_PUNCTUATION = str.maketrans({c: i for i, c in enumerate("\t\n _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$")})


@dataclass(frozen=True, eq=False)
class Logical:
    """Three-valued logic: 1, 0 or NaN."""

    values: Floats

    def __len__(self) -> int:
        return len(self.values)


@dataclass(frozen=True, eq=False)
class Matrix:
    """Several numeric columns, each named by a suffix to the variable's text, or to ``stem``."""

    values: Floats
    suffixes: tuple[str, ...]
    stem: str | None = None
    sums_to_one: bool = False

    def __len__(self) -> int:
        return len(self.values)


class Contrast(NamedTuple):
    """The coding that ``C()`` chose. ``numbered`` dummies are named by position, and not by level."""

    kind: str
    reference: str | None = None
    numbered: bool = False


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into ``levels``, which keep their original type, with -1 for missing.

    With ``text`` it is R's character vector, and its levels are in no particular order.
    ``column`` names the column that it came from, until the formula says how that is to be coded.
    ``alphabetical`` says that nothing but the alphabet put the levels in their order.
    """

    codes: Ints
    levels: np.ndarray
    text: bool = False
    ordered: bool = False
    column: str | None = None
    contrast: Contrast | None = None
    alphabetical: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def labels(self) -> list[str]:
        return [level_label(level) for level in self.levels.tolist()]

    @cached_property
    def file_codes(self) -> Floats | None:
        """The number that each level had in a Stata or SPSS file, if they all had one."""
        return numeric_codes(self.levels)

    @cached_property
    def by_code(self) -> dict[str, str]:
        """The label that each of the file's codes stands for, with the codes written as text."""
        levels = [level for level in self.levels.tolist() if isinstance(level, Level)]
        return {code_text(level.code): str(level) for level in levels if level.code is not None}

    def named(self, label: str) -> str:
        """Return the label of the level that is meant by a label or, failing that, by a code."""
        return self.by_code[label] if label in self.by_code and label not in self.labels else label

    def lookup(self, table: Any, missing: Any) -> np.ndarray:
        """Return each row's entry in a table that has one entry for each level."""
        return np.append(table, missing)[self.codes]

    def select(self, order: Sequence[int] | Ints) -> "Factor":
        """Keep the levels at these positions, in this order. Rows at other levels become missing."""
        positions = np.asarray(order, dtype=np.intp)
        table = np.full(len(self.levels), -1)
        table[positions] = np.arange(len(positions))
        return replace(self, codes=self.lookup(table, -1), levels=self.levels[positions])

    def compact(self) -> "Factor":
        """Drop the levels that no row has."""
        present = np.zeros(len(self.levels) + 1, dtype=bool)
        present[self.codes] = True
        return self if present[:-1].all() else self.select(np.flatnonzero(present[:-1]))

    def positions_in(self, labels: Sequence[str]) -> Ints:
        """Return the position of each level among ``labels``, or -1."""
        known = {label: i for i, label in enumerate(labels)}
        return np.array([known.get(label, -1) for label in self.labels], dtype=np.intp)

    def template(self) -> "Factor":
        """Return the levels with no rows."""
        return replace(self, codes=np.empty(0, dtype=np.intp))

    def aligned(self, template: "Factor") -> "Factor":
        """Recode to the levels of ``template``, followed by any that it lacks."""
        table = self.positions_in(template.labels)
        extra = table < 0
        table[extra] = len(template.levels) + np.arange(extra.sum())
        levels = objects([*template.levels.tolist(), *self.levels[extra].tolist()])
        return replace(template, codes=self.lookup(table, -1), levels=levels)


Value: TypeAlias = np.ndarray | Logical | Factor | Matrix


def objects(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))


def level_label(level: Any) -> str:
    """Write a level as R would, had it read the same table."""
    if isinstance(level, str):
        return str(level)
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    if isinstance(level, float | np.floating):
        number = float(level)
        return str(int(number)) if number.is_integer() and abs(number) < 1e16 else number_text(number)
    return "NA" if level is None else str(level)


def merged(codes: Ints, levels: Sequence[Any], **flags: Any) -> Factor:
    """Make a factor in which levels with the same label are one."""
    first: dict[str, tuple[int, Any]] = {}
    table = [first.setdefault(level_label(level), (len(first), level))[0] for level in levels]
    if len(first) < len(table):
        codes = np.array([*table, -1])[codes]
    return Factor(codes, objects([level for _, level in first.values()]), **flags)


def with_missing_level(x: Factor) -> Factor:
    codes = np.where(x.codes < 0, len(x.levels), x.codes)
    return merged(codes, [*x.levels.tolist(), None], ordered=x.ordered, column=x.column)


def text(*strings: str) -> Factor:
    return merged(np.arange(len(strings)), strings, text=True)


def logical(truth: Bools, missing: Bools | None = None) -> Logical:
    values = truth.astype(float)
    if missing is not None:
        values[missing] = np.nan
    return Logical(values)


def collation_key(label: str) -> tuple[str, str, str]:
    """Sort as an English locale does: by letter, then by accent, then lower case before upper."""
    spelt = label if label.isascii() else unicodedata.normalize("NFD", label)
    bare = spelt if label.isascii() else "".join(c for c in spelt if not unicodedata.combining(c))
    return bare.casefold().translate(_PUNCTUATION), spelt.casefold(), spelt.swapcase()


def question_twins(factor: Factor, name: str, among: Collection[str] | None = None) -> None:
    """Warn of labels that share a code, or differ only in spaces or case.

    With ``among``, only twins of those matter.
    """
    if factor.levels.dtype != object or len(factor.levels) > _MAX_SPELLINGS:
        return
    spellings: dict[str, list[str]] = {}
    wordings: dict[Any, list[str]] = {}
    for level in factor.levels.tolist():
        if isinstance(level, str):
            # An accented letter may be stored as one character or as two.
            plain = unicodedata.normalize("NFC", " ".join(level.split()))
            spellings.setdefault(plain.casefold(), []).append(level)
        if isinstance(level, Level) and level.code is not None:
            wordings.setdefault(level.code, []).append(level)
    if listed := _listed_twins(wordings.values(), among):
        warn(
            f"{name} has labels that stand for one code, and count as different: {listed}. If the waves only "
            "word them differently, use the codes, as in x == 1 or factor(as.numeric(x))."
        )
    elif listed := _listed_twins(spellings.values(), among):
        accents = ".str.normalize('NFC')" * (not unicodedata.is_normalized("NFC", listed))
        warn(
            f"{name} has labels that differ only in spaces or case, and count as different: {listed}. Make "
            f"them one, as with .str.split().str.join(' ').str.lower(){accents}, or rename them if they do "
            "differ."
        )


def _listed_twins(groups: Collection[list[str]], among: Collection[str] | None) -> str:
    twins = [s for s in groups if len(s) > 1 and (among is None or 0 < len(set(s) & set(among)) < len(s))]
    return "; ".join(" and ".join(map(repr, sorted(labels)[:4])) for labels in twins[:3])


def partly_labelled(factor: Factor) -> bool:
    """Whether the levels mix numbers with text, as when a Stata or SPSS file labels only "refused"."""
    return len({isinstance(level, str) for level in factor.levels if level is not None}) > 1


def numbers_as_text(labels: Sequence[str]) -> bool:
    """Say whether most labels are numbers, leaving aside the usual marks for a missing value."""
    filled = [label[:50] for label in labels[:1000] if not _MISSING_LIKE.fullmatch(label[:50])]
    return 2 * sum(bool(_NUMBER_LIKE.fullmatch(label)) for label in filled) > len(filled)


def describe(value: Value) -> str:
    if isinstance(value, Factor):
        return "text" if value.text else "categorical"
    return "logical" if isinstance(value, Logical) else "a matrix" if isinstance(value, Matrix) else "numeric"


def is_missing(value: Value) -> Bools:
    if isinstance(value, Factor):
        return value.codes < 0
    missing = np.isnan(value if isinstance(value, np.ndarray) else value.values)
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def take(value: Any, rows: Ints | None) -> Any:
    """Return these rows of a value, or all for None, in memory that the user's table does not share."""
    if isinstance(value, np.ndarray):
        return value.copy() if rows is None else value[rows]
    if isinstance(value, Factor):
        return replace(value, codes=take(value.codes, rows))
    return replace(value, values=take(value.values, rows))


def as_numbers(value: Value, role: str = "a value") -> Floats:
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, Logical):
        return value.values
    if isinstance(value, Matrix):
        if len(value.suffixes) == 1:
            return value.values[:, 0]
        raise FormulaError(f"{role} must be one column of numbers, not a matrix.")
    if value.file_codes is not None:
        return value.lookup(value.file_codes, np.nan)
    source = "it" if value.column is None else f"column {value.column!r}"
    raise FormulaError(
        f"{role} must be numeric, but {source} is {describe(value)}, with values {few(value.labels)}. "
        f"{numeric_remedy(value.labels)} For a Stata or SPSS file, ipcsurv.read keeps the codes behind "
        "the labels, and pandas' convert_categoricals=False reads the codes in place of them."
    )


def as_factor(value: Value) -> Factor:
    """Return a factor with sorted levels. A factor keeps its own."""
    if isinstance(value, Factor):
        if not value.text:
            return value
        keys = [collation_key(label) for label in value.labels]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return replace(value.select(order), text=False, alphabetical=True)
    if isinstance(value, Logical):
        codes = np.where(np.isnan(value.values), -1, value.values).astype(np.intp)
        return Factor(codes, np.array([False, True]))
    codes, levels = pd.factorize(as_numbers(value, "a grouping variable"), sort=True)
    if (np.abs(levels) < 2**53).all() and (levels == np.floor(levels)).all():
        return Factor(codes, levels.astype(np.int64))
    if (np.isfinite(levels) & (np.abs(levels) >= 2**53)).any():
        raise FormulaError("Codes of 16 digits or more cannot be told apart as numbers. Store them as text.")
    return merged(codes, levels.tolist())


def as_text(value: Value) -> Factor:
    factor = value if isinstance(value, Factor) else as_factor(value)
    return Factor(factor.codes, objects(factor.labels), text=True)


def strings(value: Value, role: str) -> list[str]:
    """Return the elements of a short vector as labels."""
    factor = as_text(value)
    if (factor.codes < 0).any():
        raise FormulaError(f"{role} cannot hold a missing value.")
    return factor.levels[factor.codes].tolist()


def one_string(value: Value, role: str) -> str:
    if len(value) != 1:
        raise FormulaError(f"{role} must be a single value.")
    return strings(value, role)[0]


def one_number(value: Value, role: str) -> float:
    numbers = as_numbers(value, role)
    if len(numbers) != 1 or not np.isfinite(numbers[0]):
        raise FormulaError(f"{role} must be a single finite number.")
    return float(numbers[0])


def one_count(value: Value, role: str, low: int, high: int) -> int:
    number = one_number(value, role)
    if not number.is_integer() or not low <= number <= high:
        raise FormulaError(
            f"{role} must be a whole number from {low} to the limit of {high:,}, not {number:g}."
        )
    return int(number)


def flag(value: Value | None, role: str, default: bool = False) -> bool:
    if value is None:
        return default
    if isinstance(value, Factor | Matrix) or len(value) != 1 or as_numbers(value)[0] not in (0, 1):
        raise FormulaError(f"{role} must be TRUE or FALSE.")
    return bool(as_numbers(value)[0])


def common_length(*values: Value) -> int:
    """Return the length of an elementwise result. Unlike R, only single values are recycled."""
    lengths = {len(value) for value in values} - {1}
    if len(lengths) > 1:
        raise FormulaError(
            f"Vectors of lengths {few(sorted(lengths))} cannot be paired. "
            "To test for one of several values, write x %in% c(...)."
        )
    return lengths.pop() if lengths else 1
