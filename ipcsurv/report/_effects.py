"""A regression's coefficients as a reader wants them: ratios, under their variables, with reference rows."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ipcsurv.exceptions import InputError
from ipcsurv.tables import ColumnLabel, Labels, Part

_NUMBERS = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_ARROW = " \N{RIGHTWARDS ARROW} "
_SPLINE = re.compile(r"(\w+::)?(ns|nsk|bs|cr|cc|pspline)\(")
#: Ends the name of the one row that stands for a spline.
FOLDED = " (spline)"
_TIMES = " \N{MULTIPLICATION SIGN} "


def check_ratios(exponentiate: bool, ratio: str | None) -> None:
    """Refuse to exponentiate the coefficients of a model that has no name for the result."""
    if exponentiate and ratio is None:
        raise InputError("exp(coef) has no meaning in this model. Use exponentiate=False.")


@dataclass(frozen=True)
class Effects:
    """One model's coefficients, and what they stand for.

    ``table`` is indexed by coefficient. ``ratio`` says what exp(coef) is, or is None if it is nothing.
    ``terms`` gives the positions of each term's coefficients, and ``columns`` is the formula's account of
    its terms. One of those is understood behind a prefix, as in ``rate1:sex``, or before a move, as in
    ``sex_idle:work``. A term may hold its columns several times, each time behind a category of the outcome.
    ``facts`` go under the model's column where several stand side by side.
    """

    table: pd.DataFrame
    ratio: str | None
    conf_level: float
    terms: Mapping[str, Sequence[int]]
    columns: Mapping[str, Sequence[ColumnLabel]] = field(default_factory=dict)
    facts: Mapping[str, str] = field(default_factory=dict)

    def frame(
        self, exponentiate: bool, reference_rows: bool, labels: Labels, fold: bool = False
    ) -> pd.DataFrame:
        """Return a row for each coefficient and reference level. Intercepts and scales are not ratios.

        With ``fold``, a spline has one row under its term's name, since its ratios mean nothing one by one.
        """
        check_ratios(exponentiate, self.ratio)
        rows = [row for row in self.rows(labels, exponentiate, fold) if reference_rows or not row[-1]]
        names, variables, levels, reference = (
            (list(column) for column in zip(*rows, strict=True)) if rows else ([],) * 4
        )
        numbers = self.table.reindex(index=names, columns=_NUMBERS).astype(float)
        numbers.loc[np.array(reference, dtype=bool)] = [0.0, *[np.nan] * 4]
        if exponentiate:
            with np.errstate(over="ignore", invalid="ignore"):
                for name in ("estimate", "conf_low", "conf_high"):
                    numbers[name] = np.exp(numbers[name])
                numbers["std_error"] *= numbers["estimate"]
        found = {"variable": variables, "level": levels, **numbers.to_dict("list"), "reference": reference}
        return pd.DataFrame(found, pd.Index(names, name="term", dtype=object)).astype({"reference": bool})

    def rows(
        self, labels: Labels, effects_only: bool, fold: bool = False
    ) -> Iterator[tuple[str, str, str, bool]]:
        """Yield each row's coefficient, variable and level, and whether it is a reference."""
        names = list(self.table.index)
        terms = dict(pair for term in self.terms for pair in self._by_category(term, names))
        term_of = {position: term for term, positions in terms.items() for position in positions}
        done = set()
        for position, name in enumerate(names):
            term = term_of.get(position)
            if term is None and not effects_only:
                yield name, labels.name(name), "", False
            elif term is not None and term not in done:
                done.add(term)
                yield from self._term_rows(term, [names[j] for j in terms[term]], labels, fold)

    def _by_category(self, term: str, names: list[str]) -> list[tuple[str, Sequence[int]]]:
        """Split a term whose coefficients are ``low:x`` and ``high:x`` into a term for each category."""
        places, own = self.terms[term], [c.name for c in self.columns.get(term, ()) if not c.reference]
        found: list[tuple[str, Sequence[int]]] = []
        for first in range(0, len(places), len(own)) if own else ():
            block = places[first : first + len(own)]
            prefix = names[block[0]].removesuffix(own[0])
            if not prefix.endswith(":") or [names[j] for j in block] != [prefix + name for name in own]:
                return [(term, places)]
            found.append((prefix + term, block))
        return found or [(term, places)]

    def _term_rows(
        self, term: str, names: list[str], labels: Labels, fold: bool
    ) -> Iterator[tuple[str, str, str, bool]]:
        prefix, columns, suffix = self._columns_of(term, names)
        heading = labels.find(term) or _TIMES.join(labels.variable(part) for part in columns[0].parts)
        if prefix and not labels.find(term):
            heading = f"{labels.name(prefix.rstrip(': '))}: {heading}"
        if suffix and not labels.find(term):
            move = labels.find(suffix[1:]) or _ARROW.join(map(labels.name, suffix[1:].split(":")))
            heading = f"{move}: {heading}"
        if fold and any(part.suffix and _SPLINE.match(part.text) for part in columns[0].parts):
            yield term + FOLDED, heading, "", False
            return
        for column in columns:
            name = prefix + column.name + suffix
            level = _TIMES.join(filter(None, map(labels.level_of, column.parts)))
            if level:
                level = (labels.find(name, column.name) if name != term else None) or level
            yield name, heading, level, column.reference

    def _columns_of(self, term: str, names: list[str]) -> tuple[str, Sequence[ColumnLabel], str]:
        """Return the columns of the formula's own term, between what the model put before and after it."""
        starts = [(k + 1, len(term)) for k, char in enumerate(term) if char in ": "]
        ends = [(0, k) for k, char in enumerate(term) if char == "_"]
        for start, end in [(0, len(term)), *starts, *ends]:
            prefix, columns, suffix = term[:start], self.columns.get(term[start:end], ()), term[end:]
            if [prefix + column.name + suffix for column in columns if not column.reference] == names:
                return prefix, columns, suffix
        suffixes = [name.removeprefix(term) for name in names]
        return "", [ColumnLabel(n, (Part(term, suffix=s),)) for n, s in zip(names, suffixes, strict=True)], ""
