"""Laying a description out: a line for each term, and a column for each group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipcsurv._types import Floats
from ipcsurv.report import Cell, Row, Sheet, journal_p, number_column, relabelled
from ipcsurv.tables import Labels, Part

QUARTILES = {"median": 0.5, "lower_quartile": 0.25, "upper_quartile": 0.75}
_COMPARISONS = {"p_value": "p", "smd": "SMD"}


@dataclass(frozen=True)
class TableOne:
    """``whole`` has a row for each of the ``terms`` in each of the ``groups``. A group of no parts is all.

    A term with a level is a share, and any other a mean. A ``p_value`` or an ``smd`` gets a column.
    """

    whole: pd.DataFrame
    terms: Sequence[Part]
    groups: Sequence[Sequence[Part]]
    sizes: Sequence[int]
    spread: str

    def printed(self, labels: Labels) -> pd.DataFrame:
        """Return the table for a terminal."""
        lines = list(self._lines(labels, None))
        names = [
            f"{labels.defaults.get(term.text, term.text)}: {level}".removesuffix(": ")
            for term, level, _ in lines
        ]
        before = [None, *(term for term, _, _ in lines)]
        rows = [cells + self._comparisons(term, before[k]) for k, (term, _, cells) in enumerate(lines)]
        return pd.DataFrame(rows, names, self._headings(labels))

    def frame(self, table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
        """Put the labels into the long table."""
        if not {"term", "variable", "level"} <= set(table):
            return relabelled(table, labels)
        terms, at = list(self.terms) * (len(table) // len(self.terms)), table.columns.get_loc("term")
        own = table.iloc[:, at:].assign(
            variable=[labels.variable(term) for term in terms],
            level=[labels.level_of(term) for term in terms],
        )
        return pd.concat([relabelled(table.iloc[:, :at], labels), own], axis=1)

    def sheet(self, title: str, labels: Labels, digits: int | None) -> Sheet:
        """Lay the table out for a paper, with each factor's levels under its name."""
        rows, previous = [], None
        for term, level, texts in self._lines(labels, digits):
            cells, name = [Cell(text) for text in texts], labels.variable(term)
            compared = [Cell(text) for text in self._comparisons(term, previous)]
            if level and (previous is None or term.text != previous.text):
                rows.append(Row([Cell(name), *[Cell("")] * len(cells), *compared], "heading"))
                compared = [Cell("")] * len(compared)
            rows.append(Row([Cell(level or name), *cells, *compared], "indented" if level else "plain"))
            previous = term
        header = ["", *self._headings(labels)]
        return Sheet(title, header, [True] + [False] * (len(header) - 1), rows)

    def _comparisons(self, term: Part, previous: Part | None) -> list[str]:
        """Write a variable's p-value and standardised difference, on its first line only."""
        names = [name for name in _COMPARISONS if name in self.whole]
        if not names or previous is None or (previous.text, previous.column) == (term.text, term.column):
            return [""] * len(names)
        values = self.whole[names].iloc[list(self.terms).index(term)]
        return [
            "NA" if np.isnan(value) else journal_p(value) if name == "p_value" else f"{value:.2f}"
            for name, value in values.items()
        ]

    def _headings(self, labels: Labels) -> list[str]:
        def heading(part: Part) -> str:
            level = labels.level_of(part)
            bare = level == part.level and level not in labels.spoken.get(part.column or "", ())
            return f"{labels.variable(part)}={level}" if bare else level

        compared = [text for name, text in _COMPARISONS.items() if name in self.whole]
        return [", ".join(map(heading, group)) or "All" for group in self.groups] + compared

    def _lines(self, labels: Labels, digits: int | None) -> Iterator[tuple[Part, str, list[str]]]:
        yield Part("n"), "", [f"{size:,}" for size in self.sizes]
        width = len(self.terms)
        columns = {
            name: self.whole[name].to_numpy() for name in ("estimate", "std_error", "sd", "n", "n_missing")
        }
        for j, term in enumerate(self.terms):
            estimate, error, sd, n, missing = (values[j::width] for values in columns.values())
            if term.level is None and self.spread == "iqr":
                cells = _quartiles(self.whole[list(QUARTILES)].to_numpy()[j::width], digits)
            elif term.level is None:
                cells = _pairs(estimate, sd if self.spread == "sd" else error, digits)
            elif self.spread != "se":
                cells = [f"{k:,.0f} ({100 * p:.1f}%)" for k, p in zip(n, estimate, strict=True)]
            else:
                cells = [f"{100 * p:.1f}% ({100 * e:.1f})" for p, e in zip(estimate, error, strict=True)]
            cells = [
                "NA" if np.isnan(value) else cell.replace("nan", "NA")
                for value, cell in zip(estimate, cells, strict=True)
            ]
            yield term, labels.level_of(term) or "(blank)" * (term.level is not None), cells
            if missing.any() and (j + 1 == width or self.terms[j + 1].text != term.text):
                yield term, labels.name("(missing)"), [f"{k:,.0f}" for k in missing]


def _quartiles(values: Floats, digits: int | None) -> list[str]:
    """Write each row's median with its quartiles."""
    flat = values.ravel().tolist()
    texts = number_column(flat, 3) if digits is None else [f"{value:.{digits}f}" for value in flat]
    return [f"{texts[k]} [{texts[k + 1]}, {texts[k + 2]}]" for k in range(0, len(texts), 3)]


def _pairs(means: Floats, spreads: Floats, digits: int | None) -> list[str]:
    """Write each mean with its spread, to the decimals that give a typical spread three figures."""
    real = spreads[spreads > 1e-9 * np.abs(means)]
    if digits is None and len(real):
        digits = max(2 - int(np.floor(np.log10(np.median(real)))), 0)
    texts = [
        number_column(values.tolist(), 3) if digits is None else [f"{value:.{digits}f}" for value in values]
        for values in (means, spreads)
    ]
    return [f"{a} ({b})" for a, b in zip(*texts, strict=True)]
