"""The variables of a survey table, each in the rows where it is known, and their columns by domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_SURVEY_VALUES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import Grouping, ModelFrame, formula_sides, model_frame, part_of
from ipcsurv.inference import check_table_size
from ipcsurv.models.descriptive._ratios import Ratios
from ipcsurv.tables import Part
from ipcsurv.variance import Sample


@dataclass(frozen=True)
class SurveyVariable:
    """A number, or a factor with its codes as ``values``, in some ``rows`` of the sample.

    ``terms`` holds the number or the levels. ``under`` is the denominator of a ratio, and ``levels`` has a
    factor's levels in the data's own values.
    """

    terms: list[Part]
    rows: Ints
    values: np.ndarray
    under: Floats | None = None
    levels: pd.Series | None = None

    @property
    def name(self) -> str:
        return self.terms[0].text

    @property
    def is_factor(self) -> bool:
        return self.terms[0].level is not None

    def as_number(self, needed_by: str) -> "SurveyVariable":
        """Return a number as it is, and a condition as 0 or 1. Refuse any other factor."""
        if not self.is_factor:
            return self
        levels = [term.level for term in self.terms]
        if not set(levels) <= {"FALSE", "TRUE"}:
            raise FormulaError(
                f"{needed_by} needs numbers, but {self.name} is a factor. For the shares of its levels use "
                f"means(), or make a number of it, as in I({self.name} == {levels[0]!r})."
            )
        values = (np.array(levels) == "TRUE").astype(float)[self.values]
        return SurveyVariable([self.terms[0]._replace(level=None)], self.rows, values)

    def within(self, known: Bools) -> "SurveyVariable":
        """Keep the rows of the sample that are marked."""
        kept = known[self.rows]
        return replace(self, rows=self.rows[kept], values=self.values[kept])


def read_variables(
    formula: str, frame: ModelFrame, skip: Any, context: Any, caller: str
) -> list[SurveyVariable]:
    """Evaluate each variable on the rows of ``frame``. A ``.`` leaves out the columns in ``skip``."""
    table, used = frame.data, frame.rows
    left, terms = formula_sides(formula, table, skip)
    if left is not None or not terms.terms or any(len(term) > 1 for term in terms.terms):
        raise FormulaError(
            f"{caller}() takes a list of variables such as '~ age + sex', not {formula!r}. "
            "Give groups as by=, or cross two factors with interaction(a, b)."
        )
    keep, found = np.bincount(used, minlength=len(table)) > 0, []
    places = np.cumsum(keep) - 1
    for node in (terms.variables[i] for i in terms.used()):
        own = model_frame(f"~ {node.text}", table, context=context, keep=keep)
        values, rows = next(iter(own.columns.values()), None), places[own.rows]
        part = part_of(node, own.spec.memory.columns)._replace(text=node.label)
        if isinstance(values, Grouping):
            levels = [part._replace(level=", ".join(level)) for level in values.level_labels()]
            found.append(SurveyVariable(levels, rows, values.codes, levels=values.keys.iloc[:, 0]))
        elif values is not None and values.ndim == 1:
            found.append(SurveyVariable([part], rows, values))
        else:
            raise FormulaError(
                f"{node.text} is not one number or level for each row. Name its variable alone."
            )
    return found


class Entries:
    """Every term of some variables in each of ``n_domains``, domain by domain.

    Each of the ``groupings`` gives every row a domain, so a second can add a domain for everyone. For each
    entry, ``known`` counts the cases in which its variable is known, and ``n`` those of its level.
    """

    def __init__(
        self, variables: Sequence[SurveyVariable], groupings: Sequence[Ints], n_domains: int, sample: Sample
    ) -> None:
        self.terms = [term for variable in variables for term in variable.terms]
        n_rows, width, depth = len(sample.weights), len(self.terms), len(variables)
        check_size(
            "The rows by variables", n_rows * depth, MAX_SURVEY_VALUES, "Take fewer variables at a time."
        )
        check_table_size(n_domains * width)
        sizes = [len(variable.terms) for variable in variables]
        firsts = np.cumsum([0, *sizes])
        rows, tops, bottoms, values, unders = [], [], [], [], []
        for codes in groupings:
            for k, variable in enumerate(variables):
                domain, ones = codes[variable.rows], np.ones(len(variable.rows))
                rows.append(variable.rows)
                tops.append(domain * width + firsts[k] + (variable.values if variable.is_factor else 0))
                bottoms.append(domain * depth + k)
                values.append(ones if variable.is_factor else variable.values)
                unders.append(ones if variable.under is None else variable.under)
        row, top, bottom, value, under = map(np.concatenate, (rows, tops, bottoms, values, unders))

        self.domain: Ints = np.repeat(np.arange(n_domains), width)
        self.variable: Ints = np.tile(np.repeat(np.arange(depth), sizes), n_domains)
        self.is_level: Bools = np.array([variable.is_factor for variable in variables])[self.variable]
        of = self.domain * depth + self.variable
        cases = None if sample.freq_weights is None else sample.freq_weights[row]
        self.known: Ints = np.bincount(bottom, cases, n_domains * depth)[of].astype(int)
        self.n: Ints = np.bincount(top, cases, len(of)).astype(int)
        #: The weight of the cases that are ``known``, on the scale of ``sample.weights``.
        self.weight: Floats = np.bincount(bottom, sample.weights[row], n_domains * depth)[of]
        self.bessel: Floats = self.known / np.where(self.known > 1, self.known - 1, np.nan)
        self.ratios = Ratios(
            sparse.csr_array((value, (row, top)), shape=(n_rows, len(of))),
            sparse.csr_array((under, (row, bottom)), shape=(n_rows, n_domains * depth)),
            of,
            sample.weights,
            np.where(self.is_level, 1.0, self.bessel),
        )

    def columns(self, sizes: Ints) -> dict[str, Any]:
        """Return the columns that name and count each entry, given the cases in each domain."""
        names = [(term.text + (term.level or ""), term.text, term.level or "") for term in self.terms]
        term, variable, level = np.tile(np.array(names, dtype=object).T, len(sizes))
        missing = sizes[self.domain] - self.known
        return {"term": term, "variable": variable, "level": level, "n": self.n, "n_missing": missing}
