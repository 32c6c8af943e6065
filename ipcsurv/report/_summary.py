"""The summary that every fit returns."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from ipcsurv._checks import check_number, suggest
from ipcsurv._pickling import versioned
from ipcsurv.exceptions import InputError
from ipcsurv.report import _markup as markup
from ipcsurv.report._effects import Effects
from ipcsurv.report._format import text_table
from ipcsurv.report._latex import latex_text, with_definitions
from ipcsurv.report._office import write_docx, write_excel
from ipcsurv.report._publication import LabelledTable, Page, published_frame, published_sheets
from ipcsurv.report._record import Result, records_in
from ipcsurv.report._sheet import Sheet, plain_sheet
from ipcsurv.tables import as_frame

_OPTIONS = ("exponentiate", "reference_rows", "labels", "digits", "title", "notes")
_WIDTH = 100


@versioned
class Summary:
    """A fit's results, which print in a terminal, show as HTML in a notebook and export for a paper.

    Summaries come from ``summary()``, :func:`~ipcsurv.compare_fits` and :meth:`from_table`; the constructor
    is private.

    Attributes
    ----------
    table : pandas.DataFrame
        The main table, at full precision. A regression's holds coefficients; :meth:`to_frame` gives ratios.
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
        effects: Mapping[Any, Effects] | None = None,
        layout: LabelledTable | None = None,
        conf_level: float | None = None,
        labels: Mapping[str, str] | None = None,
        finding: str = "",
    ) -> None:
        # Facts head the page, ``shown`` stands in for the table under R's headings, and notes follow.
        self.table = table
        self.warnings = tuple(warnings)
        main = table if shown is None else shown
        tables = ({"": main} if len(main) else {}) | dict(sections or {})
        records = records_in(table)
        levels = {record.level for record in records} - {None}
        self._page = Page(
            title,
            table,
            dict(facts or {}),
            tables,
            list(notes),
            self.warnings,
            effects or {},
            layout,
            levels.pop() if conf_level is None and len(levels) == 1 else conf_level,
            {name: text for each in records for name, text in each.labels.items()} | dict(labels or {}),
            finding,
        )

    @classmethod
    def from_table(cls, table: Any, title: str = "", *, conf_level: float = 0.95) -> "Summary":
        """Make a summary of any report's table, such as rates or contrasts, so that it can be exported.

        Parameters
        ----------
        table : DataFrame
            The table, or the columns of it that you want.
        title : str
            Its heading.
        conf_level : float
            The level at which its intervals were made. It only heads their column, and is not needed for a
            report's own rows, which know their level.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> rates = ip.rates("Surv(years) ~ 1", {"years": [1, 2, 3, 4]})
        >>> print(ip.Summary.from_table(rates).to_markdown(digits=2))
        | Events | Time at risk | Estimate |   SE |     95% CI |
        | -----: | -----------: | -------: | ---: | ---------: |
        |      4 |           10 |     0.40 | 0.20 | 0.15, 1.07 |
        """
        level = check_number("conf_level", conf_level, 0, 1)
        result = Result.of(as_frame(table, "table").copy())
        known = result.level if (result.owners >= 0).all() else None
        return cls(str(title), result.table, conf_level=known or level)

    @property
    def _notes(self) -> list[str]:
        page = self._page
        return [*filter(None, [page.finding]), *page.notes, *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        page = self._page
        pad = max(map(len, page.facts), default=0) + 2
        facts = [_wrap(f"{name}:".ljust(pad) + text, pad) for name, text in page.facts.items()]
        tables = [(f"{name}\n" if name else "") + text_table(table) for name, table in page.tables.items()]
        notes = "\n".join(_wrap(note, 2) for note in self._notes)
        return "\n\n".join(filter(None, ["\n".join([page.title, *facts]), *tables, notes]))

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_frame(
        self, *, exponentiate: bool | None = None, reference_rows: bool = True, labels: Any = None
    ) -> pd.DataFrame:
        """Return the main table as it would be published, at full precision.

        Parameters
        ----------
        exponentiate : bool, optional
            Give ratios, and leave out intercepts and scales. By default, wherever the model has ratios.
        reference_rows : bool
            Add a row for each factor's reference level.
        labels : dict, path or list, optional
            A key is a column, a term or a coefficient. A value is its label, a dict of its levels' labels,
            or a pair of the two. A file's labels come from the path of a ``.dta`` file, a frame from
            ``pandas.read_spss`` or pyreadstat's metadata. In a list, later sources overrule earlier ones.
            The labels that came with the data fill in the rest, but head no column unless you give
            ``labels``, if only ``{}``.

        Returns
        -------
        DataFrame
            For a regression, a row for each coefficient, with ``variable``, ``level``, ``estimate``,
            ``std_error``, ``conf_low``, ``conf_high``, ``p_value`` and ``reference``. A ratio's standard
            error is by the delta method, and its limits are not. Otherwise ``table``, with the labels.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> data = {"time": [1, 2, 3, 4, 5, 6], "sex": [1, 2, 1, 1, 2, 2]}
        >>> summary = ip.CoxPH("Surv(time) ~ factor(sex)").fit(data).summary()
        >>> table = summary.to_frame(labels={"sex": ("Sex", {1: "Men", 2: "Women"})})
        >>> table[["variable", "level", "estimate"]].round(2).to_numpy().tolist()
        [['Sex', 'Men', 1.0], ['Sex', 'Women', 0.25]]
        """
        return published_frame(self._page, exponentiate, reference_rows, labels)

    def to_markdown(self, **options: Any) -> str:
        """Return the table for a paper as Markdown.

        Parameters
        ----------
        exponentiate, reference_rows, labels
            As in :meth:`to_frame`.
        digits : int, optional
            The decimals of the estimates. By default a regression's have two, and others what their size
            needs. A narrow interval gets more.
        title : str, optional
            In place of the summary's own. An empty one gives none.
        notes : bool, default True
            Add any further tables, and notes on the data, the variance and the warnings.
        """
        return "\n\n".join(map(markup.markdown_sheet, self._sheets(options))) + "\n"

    def to_excel(self, path: Any, **options: Any) -> None:
        """Write the table to an ``.xlsx`` file, with the options of :meth:`to_markdown`. It needs openpyxl.

        Numbers are stored at full precision. Labels are stored as text, even those that begin with ``=``.
        """
        write_excel(self._sheets(options, split=True), path)

    def to_docx(self, path: Any, **options: Any) -> None:
        """Write the table to a Word file, with the options of :meth:`to_markdown`. It needs python-docx."""
        write_docx(self._sheets(options), path)

    def to_html(self, **options: Any) -> str:
        """Return the summary as HTML, with labels escaped.

        With any option of :meth:`to_markdown`, such as ``exponentiate=True``, it is the table for a paper.
        """
        if options:
            return markup.html_block([markup.html_sheet(sheet) for sheet in self._sheets(options)])
        page, text = self._page, markup.html_text
        facts = "".join(f"<br><i>{text(name)}:</i> {text(fact)}" for name, fact in page.facts.items())
        parts = [f"<p><b>{text(page.title)}</b>{facts}</p>"]
        parts += [markup.html_sheet(plain_sheet(name, table, True)) for name, table in page.tables.items()]
        if self._notes:
            parts.append(f"<p>{'<br>'.join(map(text, self._notes))}</p>")
        return markup.html_block(parts)

    def to_latex(self, notes: bool = True, **options: Any) -> str:
        """Return the summary as LaTeX that needs no package. ``notes=False`` gives the title and main table.

        With any other option of :meth:`to_markdown`, it is the table for a paper.
        """
        page = self._page
        if options:
            sheets = self._sheets(options | {"notes": notes})
            return with_definitions("\n\n\\bigskip\n".join(map(markup.latex_sheet, sheets)) + "\n")
        if not notes:
            main = plain_sheet(page.title, page.tables.get("", self.table))
            return with_definitions(markup.latex_sheet(main) + "\n")
        facts = [rf"\textit{{{latex_text(k)}:}} {latex_text(v)}" for k, v in page.facts.items()]
        parts = ["\\\\\n".join([rf"\textbf{{{latex_text(page.title)}}}", *facts])]
        for name, table in page.tables.items():
            heading = f"\\textbf{{{latex_text(name)}}}\\\\\n" if name else ""
            parts.append(heading + markup.latex_table(plain_sheet("", table)))
        if self._notes:
            parts.append("\\\\\n".join(map(latex_text, self._notes)))
        return with_definitions(markup.latex_paragraphs(parts) + "\n")

    def _sheets(self, options: dict[str, Any], split: bool = False) -> list[Sheet]:
        for name in options.keys() - _OPTIONS:
            hint = suggest(name, _OPTIONS) or f" The options are {', '.join(_OPTIONS)}."
            raise InputError(f"A table has no option {name!r}.{hint}")
        return published_sheets(self._page, split, **options)


def _wrap(text: str, indent: int) -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
