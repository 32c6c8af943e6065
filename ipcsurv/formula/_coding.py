"""Coding terms as columns, with R's contrasts, order and names (Chambers and Hastie 1992, chapter 2)."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ipcsurv._checks import few
from ipcsurv._limits import MAX_COLUMNS, MAX_DEGREE
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._contrasts import contrast_matrix, reference_level
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._memory import COPIES, check_room
from ipcsurv.formula._right_side import Column, Shape
from ipcsurv.formula._syntax import Node, name_node
from ipcsurv.formula._terms import Terms
from ipcsurv.formula._values import Contrast
from ipcsurv.tables import ColumnLabel, Part

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# These leave a column's meaning as it was, so that its label serves for the call.
_TRANSPARENT = (
    "factor",
    "as.factor",
    "ordered",
    "as.ordered",
    "relevel",
    "addNA",
    "droplevels",
    "C",
    "strata",
)


@dataclass(frozen=True)
class _Part:
    """One variable within one term: its own columns, a dummy for each level, or else ``contrasts``.

    ``omitted`` is the level, or the column of a basis, that the rest of the model stands for.
    """

    variable: int
    names: list[str]
    omitted: int | None = None
    contrasts: Floats | None = None

    def source(self, j: int) -> int:
        return j if self.omitted is None else j + (j >= self.omitted)

    def column(self, values: Column, j: int) -> np.ndarray:
        if not isinstance(values, Grouping):
            return values if values.ndim == 1 else values[:, self.source(j)]
        return values.codes == self.source(j) if self.contrasts is None else self.contrasts[values.codes, j]

    def is_dummies(self, values: Column) -> bool:
        return isinstance(values, Grouping) and self.contrasts is None

    def entries(self, values: Column) -> tuple[Ints, Floats]:
        """Return the positions and values of what may be non-zero in each row. Dummies have only one."""
        if isinstance(values, Grouping) and self.contrasts is None:
            codes, omitted = values.codes[:, None], values.n if self.omitted is None else self.omitted
            return np.where(codes == omitted, 0, codes - (codes > omitted)), 1.0 * (codes != omitted)
        columns = np.column_stack([self.column(values, j) for j in range(len(self.names))])
        return np.broadcast_to(np.arange(len(self.names)), columns.shape), columns


class Coding:
    """The columns of a design matrix."""

    def __init__(
        self, terms: Terms, shapes: Mapping[int, Shape], baseline: bool, without: Sequence[str] = ()
    ) -> None:
        self.intercept = terms.intercept and not baseline
        self.names = ["(Intercept)"] if self.intercept else []
        self.terms: dict[str, list[int]] = {}
        self.by_stratum: dict[str, list[int]] = {}
        self.by_stratum_contrasts: dict[str, list[int]] = {}
        self._parts: list[list[_Part]] = []
        self._variables, self._shapes = terms.variables, shapes
        strata = set(terms.special("strata"))
        for term, reduced in _contrast_plan(terms, shapes, terms.intercept or baseline):
            label = ":".join(terms.variables[i].text for i in term)
            if label in without:
                continue
            width = math.prod(_width(shapes[i], i in reduced) for i in term)
            if len(self.names) + width > MAX_COLUMNS.most:
                raise FormulaError(
                    f"With {label}, the design matrix is past the limit of {MAX_COLUMNS.most:,} columns. "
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
        if len(parts) == 1:
            self.terms[label] = list(range(len(self.names), len(self.names) + len(parts[0].names)))
            self.names += parts[0].names
            return
        positions = self.terms[label] = []
        for choice in _choices(parts):
            pieces = [part.names[j] for part, j in zip(parts, choice, strict=True)]
            positions.append(len(self.names))
            self.names.append(":".join(pieces))
            if len(strata) == 1:
                pieces.pop(strata[0])
                slopes = self.by_stratum if parts[strata[0]].omitted is None else self.by_stratum_contrasts
                slopes.setdefault(":".join(pieces), []).append(positions[-1])

    def matrix(self, values: Mapping[int, Column], n: int, copies: int = 3) -> Floats:
        check_room(n, len(self.names), copies)
        matrix = np.empty((n, len(self.names)), order="F")
        columns = iter(matrix.T)
        if self.intercept:
            next(columns)[:] = 1.0
        for parts in self._parts:
            if len(parts) == 1:
                for j in range(len(parts[0].names)):
                    next(columns)[:] = parts[0].column(values[parts[0].variable], j)
                continue
            for choice in _choices(parts):
                factors = (
                    part.column(values[part.variable], j) for part, j in zip(parts, choice, strict=True)
                )
                next(columns)[:] = reduce(np.multiply, factors)
        return matrix

    def entries_a_row(self, values: Mapping[int, Column]) -> int:
        """Return the most non-zero entries that a row can have."""
        return self.intercept + sum(
            math.prod(1 if part.is_dummies(values[part.variable]) else len(part.names) for part in parts)
            for parts in self._parts
        )

    def sparse_matrix(self, values: Mapping[int, Column], n: int) -> "csc_array":
        """Build the same matrix with no array of rows by levels."""
        from scipy.sparse import csr_array

        width = self.entries_a_row(values)
        check_room(n, width, COPIES)
        positions, entries = np.zeros((n, width), dtype=np.int32), np.ones((n, width))
        filled = first = int(self.intercept)
        for parts in self._parts:
            at, product, stride = np.full((n, 1), first), np.ones((n, 1)), 1
            for part in parts:
                own, factors = part.entries(values[part.variable])
                shape = n, own.shape[1] * at.shape[1]
                at = (stride * own[:, :, None] + at[:, None, :]).reshape(shape)
                product = (factors[:, :, None] * product[:, None, :]).reshape(shape)
                stride *= len(part.names)
            block = slice(filled, filled + at.shape[1])
            positions[:, block], entries[:, block] = at, product
            filled, first = block.stop, first + stride
        starts = np.arange(n + 1, dtype=np.int32) * np.int32(width)
        matrix = csr_array((entries.ravel(), positions.ravel(), starts), shape=(n, len(self.names)))
        matrix.eliminate_zeros()
        return matrix.tocsc()

    def column_labels(self, columns: Sequence[str]) -> dict[str, list[ColumnLabel]]:
        """Say what each term's columns stand for, with a main effect's reference level in its place."""
        found = {}
        for (term, positions), parts in zip(self.terms.items(), self._parts, strict=True):
            each = [self._describe(part, columns) for part in parts]
            listed = [
                ColumnLabel(
                    self.names[at],
                    tuple(own[p.source(j)] for own, p, j in zip(each, parts, choice, strict=True)),
                )
                for at, choice in zip(positions, _choices(parts), strict=True)
            ]
            omitted = parts[0].omitted
            if len(parts) == 1 and omitted is not None and (level := each[0][omitted]).level is not None:
                name = level.text + level.level
                listed.insert(omitted, ColumnLabel(name + " " * (name in self.names), (level,), True))
            found[term] = listed
        return found

    def _describe(self, part: _Part, columns: Sequence[str]) -> list[Part]:
        """Describe each level or column of a variable, including the one that is omitted."""
        node, shape = self._variables[part.variable], self._shapes[part.variable]
        whole = part_of(node, columns)
        if shape.levels is None:
            many = len(shape.suffixes) > 1
            suffixes = ("Value", "Missing") if node.calls("withNA") else shape.suffixes
            return [whole._replace(suffix=suffix) for suffix in suffixes] if many else [whole]
        if part.contrasts is None:
            return [whole._replace(level=level) for level in _level_names(shape.levels, False)]
        unit = np.eye(len(part.contrasts))
        if np.array_equal(part.contrasts, unit[:, :-1] - unit[:, -1:]):
            levels = _level_names(shape.levels, False)[:-1]
            return [whole._replace(suffix=f"{level}, against the mean of the levels") for level in levels]
        return [
            whole._replace(suffix=f"Contrast {name[len(node.text) :].lstrip('.')}") for name in part.names
        ]


def part_of(node: Node, columns: Collection[str]) -> Part:
    """Say which of the data's columns a variable stands for, so that it can take that column's labels."""
    used = [name for name in dict.fromkeys(node.names()) if name in columns]
    return Part(node.text, used[0] if len(used) == 1 else None, _is_plain(node))


def _is_plain(node: Node) -> bool:
    if node.calls(*_TRANSPARENT, "withNA") and node.args:
        return _is_plain(node.args[0])
    return node.kind == "name"


def _choices(parts: list[_Part]) -> Iterator[tuple[int, ...]]:
    """Yield one column from each part, in every way, with the first part varying fastest."""
    return (choice[::-1] for choice in itertools.product(*(range(len(p.names)) for p in reversed(parts))))


def _contrast_plan(
    terms: Terms, shapes: Mapping[int, Shape], intercept: bool
) -> Iterator[tuple[tuple[int, ...], set[int]]]:
    """Yield each term that has columns, with those of its factors that lose a column to contrasts.

    A factor does so if the rest of its term lies within an earlier term. With no intercept, the first
    factor of all keeps every level. Strata count as earlier terms, though they have no columns. A basis
    whose columns sum to one is like a factor.
    """
    strata = set(terms.special("strata"))
    earlier = {0}
    for term in terms.terms:
        if term[0] not in shapes:
            continue
        mask = sum(1 << i for i in term)
        if not strata.issuperset(term):
            factors = [i for i in term if shapes[i].levels is not None or shapes[i].sums_to_one]
            rests = {i: mask ^ (1 << i) for i in factors}
            reduced = {i for i, r in rests.items() if r in earlier or any(r & e == r for e in earlier)}
            if factors and not intercept:
                reduced.discard(factors[0])
                intercept = True
            yield term, reduced
        earlier.add(mask)


def _width(shape: Shape, reduced: bool) -> int:
    return max(1, (len(shape.suffixes) if shape.levels is None else shape.levels.n) - reduced)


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
        names = [(shape.stem or text) + s for s in shape.suffixes] if len(shape.suffixes) > 1 else [text]
        return _Part(variable, names[1:], 0) if reduced else _Part(variable, names)
    labels = _level_names(levels, shape.named_levels)
    if levels.n < 2:
        raise FormulaError(
            f"{text} has only one level, {few(labels)}, in the rows used, so it has no effect to estimate. "
            "Take it out of the formula."
        )
    if not reduced:
        return _Part(variable, [text + label for label in labels])
    factor = next(iter(levels.parts.values()))
    contrast = factor.contrast or Contrast("poly" if factor.ordered else "treatment")
    if contrast.kind in ("treatment", "SAS"):
        omitted = reference_level(text, contrast, labels)
        suffixes = map(str, range(1, levels.n + 1)) if contrast.numbered else labels
        return _Part(variable, [text + s for k, s in enumerate(suffixes) if k != omitted], omitted)
    if contrast.kind == "poly":
        _question_polynomials(text, levels.n, factor.column)
    matrix, named = contrast_matrix(contrast.kind, levels.n)
    return _Part(variable, [text + suffix for suffix in named], None, matrix)


def _question_polynomials(text: str, n: int, column: str | None) -> None:
    name = "x" if column is None else name_node(column).text
    remedy = f"Write factor({name}, ordered = FALSE) to compare each level with the first"
    if n > MAX_DEGREE.most:
        raise FormulaError(
            f"{text} is ordered, and has more than the {MAX_DEGREE.most} levels that polynomial "
            f"contrasts allow. {remedy}."
        )
    if column is not None:
        warn(
            f"{column!r} is an ordered categorical, so as in R it gets polynomial contrasts (.L, .Q, "
            f"...). pandas.read_stata and pandas.cut make such columns unasked. {remedy}, or "
            f"ordered({name}) to keep these contrasts."
        )
