"""Coding terms as columns, with R's contrasts, order and names (Chambers and Hastie 1992, chapter 2)."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ipcsurv._checks import check_size, few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._basis_matrices import polynomial_recurrence, polynomials
from ipcsurv.formula._call import MAX_CELLS
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._right_side import Column, Shape
from ipcsurv.formula._terms import Terms

MAX_COLUMNS = 5_000
MAX_ORDERED_LEVELS = 20


@dataclass(frozen=True)
class _Part:
    """One variable within one term. A factor has dummies from level ``first`` on, or else ``contrasts``."""

    variable: int
    names: list[str]
    first: int = 0
    contrasts: Floats | None = None

    def column(self, values: Column, j: int) -> np.ndarray:
        if not isinstance(values, Grouping):
            return values if values.ndim == 1 else values[:, j]
        return values.codes == self.first + j if self.contrasts is None else self.contrasts[values.codes, j]


class Coding:
    """The columns of a design matrix."""

    def __init__(self, terms: Terms, shapes: Mapping[int, Shape], baseline: bool) -> None:
        self.intercept = terms.intercept and not baseline
        self.names = ["(Intercept)"] if self.intercept else []
        self.terms: dict[str, list[int]] = {}
        self.by_stratum: dict[str, list[int]] = {}
        self.by_stratum_contrasts: dict[str, list[int]] = {}
        self._parts: list[list[_Part]] = []
        strata = set(terms.special("strata"))
        for term, reduced in _contrast_plan(terms, shapes, terms.intercept or baseline):
            label = ":".join(terms.variables[i].text for i in term)
            width = math.prod(_width(shapes[i], i in reduced) for i in term)
            if len(self.names) + width > MAX_COLUMNS:
                raise FormulaError(
                    f"With {label}, the design matrix is past the limit of {MAX_COLUMNS:,} columns. "
                    "Merge levels, or use strata() or cluster() for a variable with very many."
                )
            parts = [_part(terms.variables[i].text, i, shapes[i], i in reduced) for i in term]
            self._add(label, parts, [k for k, i in enumerate(term) if i in strata])
        if len(set(self.names)) < len(self.names):
            repeated = [name for name, run in itertools.groupby(sorted(self.names)) if len(list(run)) > 1]
            raise FormulaError(
                f"Two columns would both be named {few(repeated)}. Rename one of the variables."
            )

    def _add(self, label: str, parts: list[_Part], strata: list[int]) -> None:
        self._parts.append(parts)
        positions = self.terms[label] = []
        for choice in _choices(parts):
            pieces = [part.names[j] for part, j in zip(parts, choice, strict=True)]
            positions.append(len(self.names))
            self.names.append(":".join(pieces))
            if len(strata) == 1:
                pieces.pop(strata[0])
                slopes = self.by_stratum_contrasts if parts[strata[0]].first else self.by_stratum
                slopes.setdefault(":".join(pieces), []).append(positions[-1])

    def matrix(self, values: Mapping[int, Column], n: int) -> Floats:
        check_size("The design matrix", n * len(self.names), MAX_CELLS, "Use fewer terms or levels.")
        matrix = np.empty((n, len(self.names)), order="F")
        columns = iter(matrix.T)
        if self.intercept:
            next(columns)[:] = 1.0
        for parts in self._parts:
            for choice in _choices(parts):
                factors = (
                    part.column(values[part.variable], j) for part, j in zip(parts, choice, strict=True)
                )
                next(columns)[:] = reduce(np.multiply, factors)
        return matrix


def _choices(parts: list[_Part]) -> Iterator[tuple[int, ...]]:
    """Yield one column from each part, in every way, with the first part varying fastest."""
    return (choice[::-1] for choice in itertools.product(*(range(len(p.names)) for p in reversed(parts))))


def _contrast_plan(
    terms: Terms, shapes: Mapping[int, Shape], intercept: bool
) -> Iterator[tuple[tuple[int, ...], set[int]]]:
    """Yield each term that has columns, with those of its factors that lose a column to contrasts.

    A factor does so if the rest of its term lies within an earlier term. With no intercept, the first
    factor of all keeps every level. Strata count as earlier terms, though they have no columns.
    """
    strata = set(terms.special("strata"))
    earlier = {0}
    for term in terms.terms:
        if term[0] not in shapes:
            continue
        mask = sum(1 << i for i in term)
        if not strata.issuperset(term):
            factors = [i for i in term if shapes[i].levels is not None]
            rests = {i: mask ^ (1 << i) for i in factors}
            reduced = {i for i, r in rests.items() if r in earlier or any(r & e == r for e in earlier)}
            if factors and not intercept:
                reduced.discard(factors[0])
                intercept = True
            yield term, reduced
        earlier.add(mask)


def _width(shape: Shape, reduced: bool) -> int:
    return len(shape.suffixes) if shape.levels is None else max(1, shape.levels.n - reduced)


def _level_names(levels: Grouping, named: bool) -> list[str]:
    rows = levels.level_labels()
    if not named:
        return [", ".join(row) for row in rows]
    # R's strata() pads the labels of each variable after the first to one width.
    widths = [0, *(max(map(len, part.labels)) for part in list(levels.parts.values())[1:])]
    return [", ".join(map("{}={}".format, levels.parts, map(str.ljust, row, widths))) for row in rows]


def _part(text: str, variable: int, shape: Shape, reduced: bool) -> _Part:
    levels = shape.levels
    if levels is None:
        return _Part(variable, [text + s for s in shape.suffixes] if len(shape.suffixes) > 1 else [text])
    labels = _level_names(levels, shape.named_levels)
    if levels.n < 2:
        raise FormulaError(
            f"{text} has only one level, {few(labels)}, in the rows used, so it has no effect to estimate. "
            "Take it out of the formula."
        )
    factor = next(iter(levels.parts.values()))
    if not (reduced and factor.ordered):
        return _Part(variable, [text + label for label in labels[reduced:]], int(reduced))
    remedy = f"Write factor({factor.column or 'x'}, ordered = FALSE) to compare each level with the first"
    if levels.n > MAX_ORDERED_LEVELS:
        raise FormulaError(
            f"{text} is ordered, and has more than the {MAX_ORDERED_LEVELS} levels that polynomial "
            f"contrasts allow. {remedy}."
        )
    if factor.column is not None:
        warn(
            f"{factor.column!r} is an ordered categorical, so as in R it gets polynomial contrasts (.L, .Q, "
            f"...). pandas.read_stata and pandas.cut make such columns unasked. {remedy}, or "
            f"ordered({factor.column}) to keep these contrasts."
        )
    scores = np.arange(1.0, levels.n + 1)
    suffixes = [".L", ".Q", ".C", *(f"^{k}" for k in range(4, levels.n))][: levels.n - 1]
    contrasts = polynomials(scores, *polynomial_recurrence(scores, levels.n - 1))
    return _Part(variable, [text + suffix for suffix in suffixes], 1, contrasts)
