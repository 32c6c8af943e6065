"""The variables of a right side: evaluating them, finding complete rows, and choosing levels."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, suggest
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula._column_warnings import question_factor
from ipcsurv.formula._cox_terms import COX_TERMS, FRAILTY, read_cox_term
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._grouping import Grouping, group_by
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._terms import RANDOM
from ipcsurv.formula._values import (
    Factor,
    Logical,
    Matrix,
    Value,
    as_factor,
    as_numbers,
    flag,
    is_missing,
    question_twins,
    take,
    with_missing_level,
)

_STRATA_OPTIONS = ("na.group", "shortlabel")

Column: TypeAlias = np.ndarray | Grouping


@dataclass(frozen=True)
class Shape:
    """What coding needs to know of a variable: a matrix's suffixes, or a factor's levels."""

    suffixes: tuple[str, ...] = ("",)
    levels: Grouping | None = None
    named_levels: bool = False
    stem: str | None = None
    sums_to_one: bool = False


NUMBER = Shape()


@dataclass(frozen=True)
class Variable:
    """One variable over all rows. ``strata(a, b)`` has a part for each argument; any other has one."""

    node: Node
    parts: dict[str, Value]
    named_levels: bool = False

    @property
    def value(self) -> Value:
        return next(iter(self.parts.values()))

    def factors(self, rows: Ints | None) -> dict[str, Factor]:
        return {name: _used_levels(take(part, rows)) for name, part in self.parts.items()}

    def numbers(self, rows: Ints | None) -> Floats:
        """Return a numeric variable's vector or matrix over the rows, which must all be finite."""
        value = self.value
        values = take(value.values if isinstance(value, Matrix) else as_numbers(value), rows)
        if np.count_nonzero(bad := np.isinf(values)):
            at = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
            raise InputError(
                f"{self.node.label} is infinite in {at_rows(at if rows is None else rows[at])}. "
                "Correct the values, change the expression, or leave these rows out."
            )
        return values

    def column(self, rows: Ints | None, n: int) -> tuple[Column, Shape]:
        """Return the variable over the n rows of a fit, and the shape that new data must then have."""
        value = self.value
        if self.node.calls("strata"):
            groups = group_by({key: replace(f, ordered=False) for key, f in self.factors(rows).items()}, n)
        elif isinstance(value, Logical):
            # As in R, a logical variable has both levels whether or not both occur.
            ((name, factor),) = self.factors(rows).items()
            groups = Grouping(factor.codes, 2, {name: replace(factor, codes=np.arange(2))})
        elif isinstance(value, Factor):
            groups = group_by(self.factors(rows), n)
            question_factor(groups.parts[self.node.label], value.text)
        elif isinstance(value, Matrix):
            return self.numbers(rows), Shape(value.suffixes, stem=value.stem, sums_to_one=value.sums_to_one)
        else:
            return self.numbers(rows), NUMBER
        for name, part in groups.parts.items():
            question_twins(part, repr(name))
        return groups, Shape(levels=groups.template(), named_levels=self.named_levels)


def _used_levels(value: Value) -> Factor:
    return as_factor(value.compact() if isinstance(value, Factor) else value)


def read_variable(node: Node, scope: Scope) -> Variable:
    if node.kind != "call":
        return Variable(node, {node.label: scope.variable(node)})
    if node.calls("strata"):
        return _read_strata(node, scope)
    if node.calls(*FRAILTY) and node.args and not node.tags[0]:
        return Variable(node, {node.args[0].label: read_cox_term(node, scope)})
    if node.calls(*COX_TERMS):
        return Variable(node, {node.label: read_cox_term(node, scope)})
    if node.calls(RANDOM):
        group = node.args[1].ungrouped()
        if group.kind == "chain" and set(group.tags) != {":"}:
            raise FormulaError(f"{node.text} needs one grouping: a variable, or several crossed as in a:b.")
        crossed = group.args if group.kind == "chain" else (group,)
        return Variable(node, {part.label: as_factor(scope.variable(part)) for part in crossed})
    if not node.calls("cluster", "offset"):
        return Variable(node, {node.label: scope.variable(node)})
    if len(node.args) != 1:
        raise FormulaError(f"{node.value}() takes one variable, unlike {node.text}.")
    inner = node.args[0]
    if node.value == "offset":
        return Variable(node, {inner.label: as_numbers(scope.variable(inner), node.text)})
    if inner.kind == "name" and scope.is_column(inner.value):
        # Ids are read as they are, since float64 would confuse long ones.
        try:
            codes, ids = pd.factorize(scope.series(inner.value))
        except TypeError:
            raise FormulaError(f"{node.text} needs one number or text in each row.") from None
        return Variable(node, {inner.label: Factor(codes, np.arange(len(ids)))})
    return Variable(node, {inner.label: as_factor(scope.variable(inner))})


def strata_arguments(node: Node) -> dict[str, Node]:
    pairs = zip(node.tags, node.args, strict=True)
    return {tag or arg.label: arg for tag, arg in pairs if tag not in _STRATA_OPTIONS}


def _read_strata(node: Node, scope: Scope) -> Variable:
    given = dict(zip(node.tags, node.args, strict=True))
    for tag, arg in given.items():
        if tag and tag not in _STRATA_OPTIONS and arg.kind in ("constant", "string"):
            raise FormulaError(f"strata() has no argument {tag!r}.{suggest(tag, _STRATA_OPTIONS)}")
    options = {key: flag(scope.value(given[key]), key) for key in _STRATA_OPTIONS if key in given}
    parts = {name: scope.variable(arg) for name, arg in strata_arguments(node).items()}
    if not parts:
        raise FormulaError("strata() needs at least one variable.")
    short = all(isinstance(part, Factor) for part in parts.values()) and not given.keys() & parts.keys()
    if options.get("na.group"):
        parts = {name: with_missing_level(as_factor(part)) for name, part in parts.items()}
    return Variable(node, parts, named_levels=not options.get("shortlabel", short))


def complete_rows(values: Iterable[tuple[str, Value]], keep: Bools) -> tuple[Bools, dict[str, int]]:
    """Return the kept rows with no missing value, and how many kept rows lack each variable."""
    complete, counts = keep.copy(), {}
    for name, value in values:
        missing = is_missing(value)
        if missing.any() and (missing := missing & keep).any():
            counts[name] = int(missing.sum())
            complete &= ~missing
    return complete, counts


def total_offset(offsets: list[Variable], rows: Ints | None) -> Floats | None:
    return np.sum([offset.numbers(rows) for offset in offsets], axis=0) if offsets else None
