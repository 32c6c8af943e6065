"""Writing sheets as Markdown, HTML and LaTeX. Users' labels stay text in each."""

import html
import re
from collections.abc import Sequence
from dataclasses import replace

from ipcsurv.report._latex import latex_text
from ipcsurv.report._sheet import Cell, Row, Sheet

# The characters, mostly digits and spaces, that fit across an article's page.
_LINE_WIDTH = 74
_THIN = "1px solid currentColor"
_TABLE = "border-collapse:collapse;border-top:2px solid currentColor;border-bottom:2px solid currentColor"


def html_text(text: str) -> str:
    """Escape text for HTML. A dollar sign sits in an element of its own, or notebooks typeset it."""
    return html.escape(text).replace("$", "<span>$</span>")


def html_block(parts: Sequence[str]) -> str:
    return '<div class="ipcsurv tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def html_table(sheet: Sheet) -> str:
    """Styles are inline, so that the table looks the same in a notebook, a browser and a word processor."""

    def line(texts: Sequence[str], tag: str, kind: str) -> str:
        rule = {"header": f";border-bottom:{_THIN}", "ruled": f";border-top:{_THIN}"}.get(kind, "")
        parts = []
        for k, (text, left) in enumerate(zip(texts, sheet.left, strict=True)):
            indent = " 0.2em 1.8em" if kind == "indented" and not k else ""
            side = "left" if left else "right;white-space:nowrap"
            style = f"text-align:{side};padding:0.2em 0.6em{indent}{rule}"
            parts.append(f'<{tag} style="{style}">{html_text(text)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(line([cell.text for cell in row.cells], "td", row.kind) for row in sheet.rows)
    return (
        f'<table class="dataframe" style="{_TABLE}">\n'
        f"<thead>{line(sheet.header, 'th', 'header')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    )


def html_sheet(sheet: Sheet) -> str:
    title = f"<p><b>{html_text(sheet.title)}</b></p>\n" if sheet.title else ""
    notes = f"\n<p><small>{html_text(sheet.footnote)}</small></p>" if sheet.notes else ""
    return title + html_table(sheet) + notes


def latex_table(sheet: Sheet) -> str:
    """Write a tabular that needs no package."""

    def line(row: Row) -> str:
        lead = {"indented": r"\quad ", "ruled": "\\hline\n"}.get(row.kind, "")
        return lead + " & ".join(_latex_cell(cell.text) for cell in row.cells) + r" \\"

    columns = "".join("l" if left else "r" for left in sheet.left)
    header = " & ".join(map(_latex_cell, sheet.header)) + r" \\"
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *map(line, sheet.rows)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _latex_cell(text: str) -> str:
    return "$-$".join(map(latex_text, re.split(r"(?:^|(?<=[(\[])|(?<=, ))-(?=\d|Inf)", text)))


def _fitted_to_page(sheet: Sheet) -> str:
    """Set a wide table in smaller type, and if that is not enough, each interval under its estimate."""
    lines = [sheet.header, *([cell.text for cell in row.cells] for row in sheet.rows)]
    width = sum(max(map(len, column)) + 3 for column in zip(*lines, strict=True))
    if width <= _LINE_WIDTH:
        return latex_table(sheet)
    if width > 1.4 * _LINE_WIDTH:
        rows = []
        for cells, kind in sheet.rows:
            parts = [cell.text.partition(" (") for cell in cells[1:]]
            rows.append(Row([cells[0], *(Cell(above) for above, _, _ in parts)], kind))
            below = [Cell(""), *(Cell(bracket.strip() + rest) for _, bracket, rest in parts)]
            rows += [Row(below)] * any(cell.text for cell in below)
        sheet = replace(sheet, rows=rows)
    return "{\\footnotesize\\setlength{\\tabcolsep}{3pt}%\n" + latex_table(sheet) + "}"


def latex_sheet(sheet: Sheet) -> str:
    parts = [rf"\textbf{{{latex_text(sheet.title)}}}\par\nobreak"] if sheet.title else []
    parts.append(_fitted_to_page(sheet) + "\n\\par\\nobreak" * bool(sheet.notes))
    if sheet.notes:
        parts.append("{\\footnotesize " + latex_text(sheet.footnote) + "\\par}")
    return latex_paragraphs(parts) if len(parts) > 1 else parts[0]


def latex_paragraphs(parts: Sequence[str]) -> str:
    return "\n\n\\medskip\n".join(f"\\noindent {part}" for part in parts)


def _markdown_text(text: str) -> str:
    special = r"[\\`*\[\]|$~]|<(?=[A-Za-z/!?])|&(?=#?\w+;)|(?<!\w)_|_(?!\w)"
    return re.sub(special, lambda match: "\\" + match[0], " ".join(text.split()))


def markdown_sheet(sheet: Sheet) -> str:
    """Write a pipe table, as GitHub, Jupyter and pandoc read it."""
    lines = [[_markdown_text(text) for text in sheet.header]]
    for row in sheet.rows:
        first, *rest = (_markdown_text(cell.text) for cell in row.cells)
        lines.append(["&emsp;" * (row.kind == "indented") + first, *rest])
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    shape = list(zip(widths, sheet.left, strict=True))
    padded = [
        [t.ljust(w) if left else t.rjust(w) for t, (w, left) in zip(line, shape, strict=True)]
        for line in lines
    ]
    padded.insert(1, [":".ljust(w, "-") if left else ":".rjust(w, "-") for w, left in shape])
    table = "\n".join(f"| {' | '.join(line)} |" for line in padded)
    title = [f"**{_markdown_text(sheet.title)}**"] if sheet.title else []
    return "\n\n".join([*title, table, _markdown_text(sheet.footnote)]).rstrip()
