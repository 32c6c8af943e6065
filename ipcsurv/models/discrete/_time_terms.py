"""The period ``t`` in the main formula, for effects that change with time."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Ints
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import Node, Spec, Terms, formula_sides, model_frame, name_node
from ipcsurv.models.discrete._periods import BaselineShape


@dataclass(frozen=True)
class TimeTerms:
    """A right side that uses the period. ``timed`` are the variables that do, and ``pure`` use nothing else.

    ``row_formula`` has the same columns of the data but no ``t``, so it chooses the rows before they are cut.
    """

    terms: Terms
    timed: tuple[int, ...]
    pure: frozenset[int]
    row_formula: str

    @classmethod
    def of(
        cls,
        formula: str,
        table: pd.DataFrame,
        columns: Collection[str],
        exclude: Collection[Any],
        context: Mapping[str, Any] | None,
    ) -> Self | None:
        """Return ``None`` unless ``t`` is on the right, and is neither among ``columns`` nor a constant."""
        if "t" in columns or (isinstance(context, Mapping) and "t" in context):
            return None
        left, terms = formula_sides(formula, table, exclude, context)
        nodes = terms.variables
        timed = tuple(i for i in terms.used() if "t" in nodes[i].names())
        if left is None or not timed:
            return None
        if fixed := [nodes[i].text for i in terms.special("strata", "cluster", "|") if i in timed]:
            raise FormulaError(
                f"{few(fixed)} cannot use the period t. For an effect that changes with time, write x * t."
            )
        read = {i: [name for name in nodes[i].names() if name in columns] for i in timed}
        parts = [":".join(_bracketed(nodes[i]) for i in term if i not in timed) for term in terms.terms]
        parts += [_bracketed(nodes[i]) for i in terms.used() if i not in timed]
        parts += [name_node(name).text for names in read.values() for name in names]
        right = " + ".join(dict.fromkeys(filter(None, parts))) or "1"
        return cls(terms, timed, frozenset(i for i in timed if not read[i]), f"{left.text} ~ {right}")

    def spec(
        self,
        rows: Spec,
        by_period: pd.DataFrame,
        shape: BaselineShape | None,
        context: Mapping[str, Any] | None,
    ) -> tuple[Spec, list[str]]:
        """Return the whole formula, and the terms in ``t`` alone that are left to the baseline.

        ``rows`` is the row formula as it was fitted. What uses ``t`` learns its knots and levels from
        ``by_period``, which has a row for each period at risk.
        """
        nodes = self.terms.variables
        right = " + ".join(_bracketed(nodes[i]) for i in self.timed)
        frame = model_frame(f"~ {right}", by_period, context=context, baseline=True)
        if len(frame.incomplete):
            lacking = few(np.unique(by_period["t"].to_numpy(np.intp)[frame.incomplete]))
            raise FormulaError(
                f"{few(list(frame.missing))} has no value in the periods {lacking}. "
                "Make it cover every period, as cut(t, c(0, 6, 12, Inf)) does."
            )
        own = frame.spec
        found = {each.terms.variables[i].text: s for each in (rows, own) for i, s in each.shapes.items()}
        shapes = {i: found[nodes[i].text] for i in self.terms.used() if nodes[i].text in found}
        learnt = {name: vars(own.memory)[name] | part for name, part in vars(rows.memory).items()}
        whole = Spec(
            rows.left, self._with_margins(shape), shapes, rows.strata, replace(rows.memory, **learnt), True,
            rows.options,
        )  # fmt: skip
        absorbed = self.alone(whole)
        if shape is not None and absorbed:
            times: Ints = np.unique(by_period["t"].to_numpy(np.intp))
            some = by_period.take(np.zeros(len(times), np.intp)).assign(t=1.0 * times)
            matrix, basis = whole.transform(some, False).matrix, shape.columns(times)
            rest = matrix - basis @ np.linalg.lstsq(basis, matrix, rcond=None)[0]
            spanned = np.abs(rest).max(axis=0) <= 1e-8 * np.abs(matrix).max(axis=0)
            absorbed = [label for label in absorbed if spanned[whole.coding.terms[label]].all()]
        return whole.without(absorbed), absorbed

    def alone(self, spec: Spec) -> list[str]:
        """Return the terms in ``t`` alone that have columns."""
        labels = (self._label(term) for term in spec.terms.terms if self.pure.issuperset(term))
        return [label for label in labels if label in spec.coding.terms]

    def pure_columns(self, spec: Spec) -> bool:
        """Say whether the hazard at covariates of zero depends on more than the baseline."""
        return bool(self.alone(spec)) or not set(self.timed).isdisjoint(self.terms.special("offset"))

    def _label(self, term: tuple[int, ...]) -> str:
        return ":".join(self.terms.variables[i].text for i in term)

    def _with_margins(self, shape: BaselineShape | None) -> Terms:
        """Add the ``t`` of ``sex:t`` if the baseline has it, so that a factor is coded by its contrasts."""
        margins = (tuple(i for i in term if i in self.pure) for term in self.terms.terms)
        held = [m for m in margins if m and (shape is None or self._label(m) in shape.spec.coding.terms)]
        return replace(self.terms, terms=tuple(sorted(dict.fromkeys([*self.terms.terms, *held]), key=len)))


def _bracketed(node: Node) -> str:
    return f"({node.text})"
