"""What a fit keeps of its formula, so that new data are coded in the same way."""

import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula._coding import Coding
from ipcsurv.formula._evaluate import Memory, Scope
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._left_side import ResponseOptions, read_response, response_nodes
from ipcsurv.formula._response import Response
from ipcsurv.formula._right_side import NUMBER, Column, Shape, complete_rows, read_variable, total_offset
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._terms import Terms
from ipcsurv.tables import ColumnLabel

_BASES = ("ns", "nsk", "bs", "poly", "cr", "cc", "pspline")


@lru_cache(maxsize=128)
def _numeric_coding(terms: Terms, variables: tuple[int, ...], baseline: bool) -> Coding:
    """With no factor or basis, the columns do not depend on the data, so repeated fits share them."""
    return Coding(terms, dict.fromkeys(variables, NUMBER), baseline)


class NewData(NamedTuple):
    """New data, coded. ``complete`` is a mask over all its rows; the rest are over the complete ones."""

    complete: Bools
    matrix: Floats
    strata: Ints | None
    offset: Floats | None


@dataclass(eq=False)
class Spec:
    """Terms, levels, knots and centres. It holds no rows."""

    left: Node | None
    terms: Terms
    shapes: dict[int, Shape]
    strata: Grouping | None
    memory: Memory
    baseline: bool
    options: ResponseOptions
    _coding: Coding | None = None

    @property
    def coding(self) -> Coding:
        """The matrix's columns. Estimators that only group rows never ask, and so meet none of its limits."""
        if self._coding is None:  # A cached_property would make warnings point into functools.
            if all(shape is NUMBER for shape in self.shapes.values()):
                self._coding = _numeric_coding(self.terms, tuple(self.shapes), self.baseline)
            else:
                self._coding = Coding(self.terms, self.shapes, self.baseline)
        return self._coding

    @property
    def names(self) -> list[str]:
        return self.coding.names

    @property
    def strata_columns(self) -> list[str]:
        """The columns of the data that ``strata()`` terms use."""
        names = (name for i in self.terms.special("strata") for name in self.terms.variables[i].names())
        return [name for name in dict.fromkeys(names) if name in self.memory.columns]

    def without(self, labels: list[str]) -> "Spec":
        """Leave out the columns of terms that a baseline stands for. The other terms are coded as before."""
        return replace(self, _coding=Coding(self.terms, self.shapes, self.baseline, labels))

    def called(self, function: str) -> list[str]:
        """Return the terms that are calls of one of the language's own functions."""
        return [self.terms.variables[i].text for i in self.terms.special(function)]

    def bases(self) -> dict[str, str]:
        """Write out what each spline or polynomial learnt from the data, for comparing two fits."""
        with np.printoptions(precision=10, threshold=sys.maxsize):
            return {
                text: repr(learnt)
                for (text, what), learnt in self.memory.calls.items()
                if not what and text.partition("(")[0].rpartition("::")[2] in _BASES
            }

    def column_labels(self) -> dict[str, list[ColumnLabel]]:
        """Say which variables and levels each term's columns stand for, and which level is the reference."""
        return self.coding.column_labels(list(self.memory.columns))

    def transform(self, new: pd.DataFrame, need_strata: bool = True) -> NewData:
        """Code new data. Without ``need_strata``, strata are read only where they are in an interaction."""
        scope = Scope(new, memory=self.memory)
        strata, offsets = self.terms.special("strata"), self.terms.special("offset")
        coded = {i for t in self.terms.terms if t[0] in self.shapes and set(t) - set(strata) for i in t}
        needed = sorted({*coded, *offsets, *(strata if need_strata else ())})
        variables = {i: read_variable(self.terms.variables[i], scope) for i in needed}
        complete, _ = complete_rows((p for v in variables.values() for p in v.parts.items()), scope.keep)
        rows = np.flatnonzero(complete)
        values: dict[int, Column] = {}
        for i in sorted(coded):
            if (levels := self.shapes[i].levels) is None:
                values[i] = variables[i].numbers(rows)
            else:
                values[i] = Grouping(levels.encode(variables[i].factors(rows), rows), levels.n, levels.parts)
        codes = None
        if need_strata and self.strata is not None:
            codes = self.strata.encode(
                {k: f for i in strata for k, f in variables[i].factors(rows).items()}, rows
            )
        offset = total_offset([variables[i] for i in offsets], rows)
        return NewData(complete, self.coding.matrix(values, len(rows)), codes, offset)

    def responses(self, new: pd.DataFrame) -> tuple[Bools, tuple[Response, ...]]:
        """Read the left side from new data: a mask of the rows that have it, and the responses over those."""
        scope = Scope(new, memory=self.memory)
        pending = [read_response(node, scope, self.options) for node in response_nodes(self.left)]
        complete, _ = complete_rows((pair for p in pending for pair in p.required.items()), scope.keep)
        rows = np.flatnonzero(complete)
        return complete, tuple(p.build(rows) for p in pending)
