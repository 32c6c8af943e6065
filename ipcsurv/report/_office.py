"""Writing sheets as Excel and Word files, with the optional openpyxl and python-docx."""

import importlib
import os
import re
from collections.abc import Sequence
from typing import Any

from ipcsurv.exceptions import InputError
from ipcsurv.report._sheet import Cell, Row, Sheet

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WIDEST = 60
# The characters that fit across an upright page in Word.
_UPRIGHT = 90


def _require(module: str, package: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"This export needs {package}. Install it with: pip install 'ipcsurv[{extra}]'"
        ) from None


def _target(path: Any, suffix: str) -> Any:
    if hasattr(path, "write"):
        return path
    if not isinstance(path, str | os.PathLike) or not os.fspath(path).lower().endswith(suffix):
        raise InputError(f"path must be a file name such as 'table{suffix}', or an open file, not {path!r}.")
    return os.path.expanduser(path)


def _clean(text: str) -> str:
    return _NOT_IN_XML.sub(" ", text)


def _lines(sheet: Sheet) -> list[Row]:
    return [Row([Cell(text) for text in sheet.header]), *sheet.rows]


def _rules(lines: list[Row], i: int) -> list[str]:
    """Name the ruled sides of a line: round the header, under the table, and where a row asks."""
    return ["top"] * (i == 0 or lines[i].kind == "ruled") + ["bottom"] * (i in (0, len(lines) - 1))


def _widths(sheet: Sheet, wrap: bool = False) -> list[int]:
    """Count each column's characters. With ``wrap``, a heading may take a line for each word."""
    header = [max(map(len, text.split() if wrap and text.strip() else [text])) for text in sheet.header]
    columns = zip(header, *([len(cell.text) for cell in row.cells] for row in sheet.rows), strict=True)
    return [min(max(lengths) + 4, _WIDEST) for lengths in columns]


def write_excel(sheets: Sequence[Sheet], path: Any) -> None:
    """Write a worksheet for each sheet. Numbers keep their precision, and are shown as the text is."""
    target, book = _target(path, ".xlsx"), _require("openpyxl", "openpyxl", "excel").Workbook()
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book.remove(book.active)
    for k, sheet in enumerate(sheets, 1):
        page, lines = book.create_sheet(f"Table {k}"), _lines(sheet)
        page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0
        top = 3 if sheet.title else 1
        if sheet.title:
            _put(page.cell(1, 1), Cell(sheet.title)).font = Font(name="Calibri", size=11, bold=True)
        for i, row in enumerate(lines):
            border = Border(**{side: Side(style="thin") for side in _rules(lines, i)})
            for j, (content, left) in enumerate(zip(row.cells, sheet.left, strict=True)):
                cell = _put(page.cell(top + i, j + 1), content)
                indent = int(row.kind == "indented" and j == 0)
                cell.alignment = Alignment(horizontal="left" if left else "right", indent=indent)
                cell.border, cell.font = border, Font(name="Calibri", size=11, bold=i == 0)
        for i, note in enumerate(sheet.notes, top + len(lines) + 1):
            _put(page.cell(i, 1), Cell(note)).font = Font(name="Calibri", size=9)
        for j, width in enumerate(_widths(sheet), 1):
            page.column_dimensions[get_column_letter(j)].width = width
    book.save(target)


def _put(cell: Any, content: Cell) -> Any:
    if content.number is not None:
        cell.value, cell.number_format = content.number, _number_format(content.text)
    elif content.text:
        cell.value = _clean(content.text)
        # Otherwise a label that begins with = is stored as a formula, or becomes one when it is edited.
        cell.data_type, cell.quotePrefix = "s", content.text[0] in "=+-@"
    return cell


def _number_format(text: str) -> str:
    if text == "<0.001":
        return '[<0.001]"<0.001";0.000'
    if "\N{MULTIPLICATION SIGN}" in text:
        return "0.0E+00"
    return "0" + ("." + "0" * len(text.partition(".")[2])) * ("." in text)


def write_docx(sheets: Sequence[Sheet], path: Any) -> None:
    """Write each sheet as a Word table with three rules, whose header repeats on each page."""
    target, document = _target(path, ".docx"), _require("docx", "python-docx", "word").Document()
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    properties = document.core_properties
    properties.author = properties.comments = ""
    if any(sum(_widths(sheet, wrap=True)) > _UPRIGHT for sheet in sheets):
        page = document.sections[0]
        page.orientation, page.page_width, page.page_height = (
            WD_ORIENT.LANDSCAPE,
            page.page_height,
            page.page_width,
        )
    for sheet in sheets:
        if sheet.title:
            paragraph = document.add_paragraph()
            paragraph.add_run(_clean(sheet.title)).bold = True
            paragraph.paragraph_format.keep_with_next = True
        _word_table(document, sheet)
        notes = document.add_paragraph()
        notes.paragraph_format.space_before = Pt(4)
        notes.add_run(_clean(sheet.footnote)).font.size = Pt(8)
    document.save(target)


def _word_table(document: Any, sheet: Sheet) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH as ALIGN
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    lines, section = _lines(sheet), document.sections[0]
    widths = _widths(sheet, wrap=sum(_widths(sheet)) > _UPRIGHT)
    table = document.add_table(len(lines), len(widths))
    room = section.page_width - section.left_margin - section.right_margin
    unit = min(Pt(5.6), room / sum(widths))
    # An empty cell takes its height from the style, and not from its run.
    normal = document.styles["Normal"].font
    normal.size = min(normal.size or Pt(10), Pt(10 if unit > Pt(4.8) else 8))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = int(unit * width)
    # python-docx has no call for a repeated header or a border, so these go into the XML.
    xml = document.element.body.tbl_lst[-1].tr_lst
    xml[0].get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    for i, (row, slots) in enumerate(zip(lines, table.rows, strict=True)):
        for j, (content, cell) in enumerate(zip(row.cells, slots.cells, strict=True)):
            cell.width, paragraph = int(unit * widths[j]), cell.paragraphs[0]
            run, style = paragraph.add_run(_clean(content.text)), paragraph.paragraph_format
            run.bold = i == 0
            paragraph.alignment = ALIGN.LEFT if sheet.left[j] else ALIGN.RIGHT
            style.space_before = style.space_after = Pt(1.5)
            style.line_spacing, style.keep_with_next = 1.0, row.kind == "heading"
            style.left_indent = Pt(10 * (row.kind == "indented" and j == 0))
            if sides := _rules(lines, i):
                borders = OxmlElement("w:tcBorders")
                for side in sides:
                    borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
                xml[i].tc_lst[j].get_or_add_tcPr().append(borders)
