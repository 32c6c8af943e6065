"""The summary that every fit returns."""

import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from ipcsurv._pickling import versioned
from ipcsurv.report._format import html_table, html_text, latex_table, text_table
from ipcsurv.report._latex import latex_text, with_definitions

_WIDTH = 100


@versioned
class Summary:
    """A fit's results, which print in a terminal, show as HTML in a notebook and export to LaTeX.

    Summaries come from ``summary()`` and :func:`~ipcsurv.compare_fits`; the constructor is private.

    Attributes
    ----------
    table : pandas.DataFrame
        The main table, at full precision.
    warnings : tuple of str
        What the fit warned of.
    """

    def __init__(
        self,
        title: str,
        table: pd.DataFrame,
        *,
        facts: Mapping[str, str] | None = None,
        shown: pd.DataFrame | None = None,
        sections: Mapping[str, pd.DataFrame] | None = None,
        notes: Sequence[str] = (),
        warnings: Sequence[str] = (),
    ) -> None:
        # Facts head the page, ``shown`` stands in for the table under R's headings, and notes follow.
        self.table = table
        self.warnings = tuple(warnings)
        self._title = title
        self._facts = dict(facts or {})
        main = table if shown is None else shown
        self._tables = ({"": main} if len(main) else {}) | dict(sections or {})
        self._notes = [*notes, *(f"Warning: {text}" for text in warnings)]

    def __repr__(self) -> str:
        pad = max(map(len, self._facts), default=0) + 2
        facts = [_wrap(f"{name}:".ljust(pad) + text, pad) for name, text in self._facts.items()]
        tables = [(f"{name}\n" if name else "") + text_table(table) for name, table in self._tables.items()]
        notes = "\n".join(_wrap(note, 2) for note in self._notes)
        return "\n\n".join(filter(None, ["\n".join([self._title, *facts]), *tables, notes]))

    def to_html(self) -> str:
        """Return the summary as HTML, with labels escaped."""
        facts = "".join(f"<br><i>{html_text(k)}:</i> {html_text(v)}" for k, v in self._facts.items())
        parts = [f"<p><b>{html_text(self._title)}</b>{facts}</p>"]
        for name, table in self._tables.items():
            parts.append((f"<p><b>{html_text(name)}</b></p>" if name else "") + html_table(table))
        if self._notes:
            parts.append(f"<p>{'<br>'.join(map(html_text, self._notes))}</p>")
        return '<div class="ipcsurv tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_latex(self, notes: bool = True) -> str:
        """Return the summary as LaTeX that needs no package. ``notes=False`` gives the main table alone."""
        if not notes:
            return with_definitions(latex_table(self._tables.get("", self.table)) + "\n")
        facts = [rf"\textit{{{latex_text(k)}:}} {latex_text(v)}" for k, v in self._facts.items()]
        parts = ["\\\\\n".join([rf"\textbf{{{latex_text(self._title)}}}", *facts])]
        for name, table in self._tables.items():
            parts.append((f"\\textbf{{{latex_text(name)}}}\\\\\n" if name else "") + latex_table(table))
        if self._notes:
            parts.append("\\\\\n".join(map(latex_text, self._notes)))
        return with_definitions("\n\n\\medskip\n".join(f"\\noindent {part}" for part in parts) + "\n")


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
