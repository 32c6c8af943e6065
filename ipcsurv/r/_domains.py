"""The people whom a survey function is about: those who have its variables, and their groups."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, count, few
from ipcsurv._limits import MAX_CROSSTAB
from ipcsurv._types import Bools, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import (
    Scope,
    as_factor,
    formula_sides,
    formula_text,
    model_frame,
    name_node,
    parse_formula,
)
from ipcsurv.r._arguments import check_design, check_flags
from ipcsurv.r._expressions import Context, evaluate
from ipcsurv.survey import Design
from ipcsurv.tables import as_frame


@dataclass(frozen=True)
class Groups:
    """The groups that some factors make in a design, with the first factor varying fastest, as in R.

    ``codes`` gives each person's row of ``keys``, or -1. ``svyby`` hands this to a function in place of the
    design, so that all the groups are estimated in one pass.
    """

    design: Design
    codes: Ints
    keys: pd.DataFrame
    covmat: bool = True

    @classmethod
    def of(cls, design: Design, by: Any, context: Context, empty: bool = False) -> "Groups":
        """Read a formula, or a dict of values. ``empty`` keeps the combinations that nobody has."""
        table, counted = design._roster.data, design._roster.counted
        if not isinstance(by, str):
            table = as_frame(by, "by")
            if len(table) != design.n:
                raise InputError(f"by has {count(len(table), 'row')}, but the design has {design.n:,}.")
            by = " + ".join(name_node(str(name)).text for name in table)
        left, terms = formula_sides(by if "~" in by else f"~ {by}", table, (), context)
        nodes = [terms.variables[i] for i in terms.used()]
        if left is not None or not nodes:
            raise FormulaError(f"Name the groups as in '~ sex + region', not {by!r}. For sums, use svyby().")
        factors = [as_factor(Scope(table, context).variable(node)) for node in nodes]
        known = counted & np.all([factor.codes >= 0 for factor in factors], axis=0)
        if not known.any():
            raise InputError(f"Nobody in the design has all of {few([node.label for node in nodes])}.")
        levels = [np.unique(f.codes[known], return_index=True, return_inverse=True) for f in factors]
        shape = [len(present) for present, _, _ in levels]
        cells = np.ravel_multi_index([inverse for _, _, inverse in levels], shape, order="F")
        check_size("The table", int(np.prod(shape)) * empty, MAX_CROSSTAB, "Take fewer factors or levels.")
        kept, codes = np.arange(np.prod(shape)) if empty else np.unique(cells), np.full(design.n, -1)
        codes[known] = np.searchsorted(kept, cells)
        keys, labels = {}, []
        for node, factor, (present, first, _), at in zip(
            nodes, factors, levels, np.unravel_index(kept, shape, order="F"), strict=True
        ):
            keys[node.label] = evaluate(node, table, context).array[known][first[at]]
            labels.append(np.array(factor.labels, dtype=object)[present[at]])
        names = pd.Index(map(".".join, zip(*labels, strict=True)), name="term")
        if not names.is_unique:
            raise InputError(f"Two groups are both named {few(names[names.duplicated()])}. Relabel a level.")
        return cls(design, codes, pd.DataFrame(keys, names))

    def factor(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, self.keys.index)

    def names(self, terms: Any) -> list[str]:
        """Name each term in each group, term by term."""
        pairs = product(terms, self.keys.index)
        return [f"{group}:{term}" if len(terms) > 1 else group for term, group in pairs]


def complete(formula: str, design: Design, na_rm: bool, context: Context) -> Bools:
    """Mark the people who have every variable. Refuse any who do not, unless ``na_rm``."""
    check_flags(na_rm=na_rm)
    roster = check_design(design)._roster
    frame = model_frame(formula, roster.data, context=context, keep=roster.counted, any_outcome=True)
    if frame.missing and not na_rm:
        raise InputError(f"{few(frame.missing)} has missing values, for which R gives NA. Pass na_rm=True.")
    return np.bincount(frame.rows, minlength=design.n) > 0


def within(design: Design, known: Bools) -> Design:
    return design if known[design._roster.counted].all() else design.subset(known)


def side(formula: Any) -> str:
    """Return the right side of a one-sided formula."""
    left, right = parse_formula(formula_text(formula))
    if left is not None:
        raise FormulaError(f"Give a one-sided formula, such as '~ age + sex', not {formula!r}.")
    return right.text
