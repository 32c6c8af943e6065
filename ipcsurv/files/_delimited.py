"""Delimited text, as people and spreadsheets save it: finding the table, and checking its rows."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.files._cells import NUMERAL, convert, needs_text, trimmed
from ipcsurv.files._source import DataFile

# On a tie the earlier wins, since a comma may also be the decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE, _FEW_ROWS = 200, 5
_PADDING = " \t\x1a"
_EMPTY = {"", "NA", "."}
# Before 3.1, pandas misses a number's last digit unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|(?:source|note)s?:.*|#.*", re.IGNORECASE)
# Western languages seldom have three accented letters in a row, or these signs within a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\x80-\x9f]"
    r"|[A-Za-z][\xa1-\xac\xae-\xb3\xb5-\xbf\xd7\xf7\u0192-\u02dc][A-Za-z]"
)


class _Table(NamedTuple):
    """Where the table is. ``above`` counts the lines before its first row of data."""

    separator: str
    names: list[str]
    above: int


def read_delimited(source: DataFile) -> pd.DataFrame:
    encoding = source.encoding()
    try:
        with source.path.open(encoding=encoding) as file:
            table = _find_table(list(islice(file, _SAMPLE)), source)
            file.seek(0)
            width, filled = _check_rows(islice(file, table.above, None), table, source)
    except UnicodeError as error:
        raise source.damaged(f"its text is not valid {encoding} ({error})") from None
    # A spreadsheet may leave empty columns with no heading. R leaves its row names without one.
    named = {k: name or f"Unnamed: {k}" for k, name in enumerate(table.names[:width]) if name or k in filled}
    names = source.chosen(list(named.values()))
    place = {name: k for k, name in named.items()}

    def parse(wanted: list[str], **options: Any) -> pd.DataFrame:
        with source.path.open(encoding=encoding) as file:
            for _ in range(table.above):
                file.readline()
            found = pd.read_csv(
                _Rows(file, table.separator),  # type: ignore[call-overload]
                sep=table.separator,
                header=None,
                names=range(width),
                index_col=False,
                usecols=[place[name] for name in wanted],
                skipinitialspace=True,
                keep_default_na=False,
                na_values=["", "NA"],
                **options,
            )
        return found.rename(columns=named)

    frame = parse(names, low_memory=False, **_EXACT)
    if again := needs_text(frame, table.separator):
        frame = frame.assign(**dict(parse(again, dtype=object).items()))
    frame = convert(frame[names], table.separator, source.name)
    if not encoding.startswith("utf"):
        _question_encoding(frame, source)
    return frame


class _Rows:
    """A file without its empty rows, which a spreadsheet writes as a line of separators."""

    def __init__(self, file: Iterable[str], separator: str) -> None:
        self._lines = _filled(file, separator)

    def __iter__(self) -> Iterator[str]:
        return self._lines

    def read(self, size: int = -1) -> str:
        return "".join(islice(self._lines, 1000))


def _filled(lines: Iterable[str], separator: str) -> Iterator[str]:
    empty = f"{separator}{_PADDING}\n"
    return (line for line in lines if line.lstrip(empty))


def _split(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_table(lines: list[str], source: DataFile) -> _Table:
    """Find the separator that gives most lines the same number of fields, and the first line of names."""
    if any("\0" in line for line in lines):
        raise InputError(
            f"{source.name} holds NUL bytes, so it is not plain text, and it is in no other format that "
            "read() knows. If it is text, remove them."
        )
    if "".join(lines[:5]).lstrip().lower().startswith(("<!doctype", "<html", "version https://git-lfs")):
        raise InputError(f"{source.name} is a web page or a link, and not the data. Download it again.")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    lines = ["\n", *lines[1:]] if declared else lines

    def rows(separator: str) -> list[tuple[int, list[str]]]:
        reader = _split(lines, separator)
        try:
            found = [(reader.line_num, list(map(trimmed, row))) for row in reader]
        except csv.Error:
            return []
        return [(end, row) for end, row in found if any(row)]

    def agreement(separator: str) -> tuple[float, int]:
        """Return the share of rows that have the commonest number of fields, and that number."""
        widths = Counter(len(row) for _, row in rows(separator))
        width = max((n for n in widths if n > 1), key=widths.__getitem__, default=1)
        return (widths[width] / widths.total() if width > 1 else 0.0), width

    separator = declared[1] if declared else max(_SEPARATORS, key=lambda each: agreement(each)[0])
    if not agreement(separator)[0]:
        spaced = rows(" ")
        separator = " " if agreement(" ")[0] > 0.5 and len(spaced[0][1]) > 1 else ","
    found, width = rows(separator), agreement(separator)[1]
    for k, (end, row) in enumerate(found):
        names, below = [cell for cell in row if cell], [row for _, row in found[k + 1 : k + 20]]
        used = max((sum(map(bool, each)) for each in below), default=0)
        is_title = len(names) <= used // 2 and (len(names) == 1 or len(row) < width) and width > 1
        is_title &= not (len(row) == width == 2 and not row[0])
        is_comment = row[0].startswith("#") and bool(below) and not any(map(NUMERAL.fullmatch, below[0]))
        if not is_title and not is_comment:
            _check_names(row, below, end, source)
            return _Table(separator, row, end)
    raise InputError(f"{source.name} holds no table.")


def _check_names(names: list[str], below: list[list[str]], line: int, source: DataFile) -> None:
    """A first row with numbers wherever the others have them is data. A second row with none is not."""

    def above_numbers(top: list[str], rows: list[list[str]]) -> list[str]:
        columns = ([row[k] for row in rows if row[k:] and row[k] not in _EMPTY] for k in range(len(top)))
        pairs = zip(top, columns, strict=True)
        return [cell for cell, under in pairs if under and all(map(NUMERAL.fullmatch, under))]

    second = above_numbers(below[0], below[1:]) if len(below) > 2 else []
    if len(second) > 1 and not any(map(NUMERAL.fullmatch, second)) and set(second) - _EMPTY:
        raise InputError(
            f"{source.name} has a title or a second header row: line {line} is followed by "
            f"{few(filter(None, second))}, above columns of numbers. Leave one row of names."
        )
    numeric = [name for name in above_numbers(names, below) if name]
    if numeric and all(map(NUMERAL.fullmatch, numeric)):
        raise InputError(
            f"{source.name} has no header row: line {line} holds {few(name[:20] for name in names)}, where "
            "the names of the columns should be. Add a line of names above it."
        )


def _check_rows(lines: Iterable[str], table: _Table, source: DataFile) -> tuple[int, set[int]]:
    """Refuse rows that pandas would pad or trim. Return the width, and the nameless columns with values."""
    names, filled = table.names, set[int]()
    width = max(k for k, name in enumerate(names) if name) + 1
    nameless = [k for k, name in enumerate(names) if not name]
    recent: deque[tuple[int, list[str]]] = deque(maxlen=_SAMPLE)
    # An open quote swallows the empty line that is added at the end.
    reader, end = _split(chain(lines, ["\n"]), table.separator), table.above
    try:
        for row in reader:
            line, end = end + 1, table.above + reader.line_num
            if not row or not (row[0].strip(_PADDING) or "".join(row).strip(_PADDING)):
                continue
            if len(row) < width or (len(row) > len(names) and "".join(row[len(names) :]).strip()):
                remedy = (
                    "The file may be cut off. If the line is a title or a note, remove it."
                    if len(row) < width
                    else "Put quotes around any value that holds the separator, such as a decimal comma."
                )
                raise InputError(
                    f"Line {line:,} of {source.name} has {count(len(row), 'field')} "
                    f"({few(cell[:30] for cell in row)}), but the header on line {table.above} has "
                    f"{len(names)}, with the separator {table.separator!r}. {remedy}"
                )
            if row[0] == names[0] and list(map(trimmed, row[:width])) == names[:width]:
                raise InputError(f"Line {line:,} of {source.name} repeats the header. Remove it.")
            filled.update(k for k in nameless if k < len(row) and row[k].strip())
            recent.append((line, row))
    except csv.Error as error:
        raise source.damaged(f"a quote that opens after line {end:,} is not closed ({error})") from None
    if not recent:
        raise source.damaged("it has a header and no rows")
    if row:
        raise source.damaged(f"a quote that opens on line {line:,} is not closed")
    _check_last_row(*recent.pop(), [row for _, row in recent], source)
    return max(width, *(k + 1 for k in filled), 0), filled


def _check_last_row(line: int, last: list[str], above: list[list[str]], source: DataFile) -> None:
    """The last row may have the right number of fields, and yet be a total, a note or half a row."""
    if "\0" in last[-1]:
        raise source.damaged("it ends in zero bytes")
    first, before = last[0].strip(), above[-1][0].strip() if above else ""
    is_note = len(last) > 2 and not "".join(last[1:]).strip() and not NUMERAL.fullmatch(first)
    if (is_note and NUMERAL.fullmatch(before)) or (_TOTAL.fullmatch(first) and not _TOTAL.fullmatch(before)):
        raise InputError(
            f"Line {line:,} of {source.name} begins with {first[:40]!r}, so it is a total or a note, and not "
            "data. Remove it."
        )
    is_shortest = len(above) >= _FEW_ROWS and len(last[-1]) < min(len(row[-1]) for row in above)
    if is_shortest and not source.tail(4).rstrip(b"\0").endswith((b"\n", b"\r", b'"')):
        warn(
            f"{source.name} may be cut off: line {line:,} ends in {last[-1]!r}, which is shorter than the "
            "values above it, and has no line break. If the file is whole, end it with one."
        )


def _question_encoding(frame: pd.DataFrame, source: DataFile) -> None:
    texts = [*frame.columns]
    for _, values in frame.items():
        texts += [] if values.dtype.kind in "biufM" else values.dropna().unique().tolist()
    if odd := [text[:30] for text in map(str, texts) if _NOT_WESTERN.search(text)]:
        warn(
            f"{source.name} is not in UTF-8, and was read in the Western European encoding of Windows, which "
            f"gives {few(odd)}. If that is wrong, save it as UTF-8, or use pandas.read_csv with encoding=."
        )
