"""Delimited text, as people and spreadsheets save it: finding the table, and checking its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.files._cells import NUMERAL, convert, needs_text, trimmed
from ipcsurv.files._source import Source

# On a tie the earlier wins, since a comma may also be the decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
_SAMPLE = 200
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


def read_delimited(source: Source) -> pd.DataFrame:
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
    empty = f"{separator} \t\n\x1a"
    return (line for line in lines if line.lstrip(empty))


def _split(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_table(lines: list[str], source: Source) -> _Table:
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
        separator = " " if agreement(" ")[0] == 1 else ","
    found, width = rows(separator), agreement(separator)[1]
    for k, (end, row) in enumerate(found):
        names, below = [cell for cell in row if cell], [row for _, row in found[k + 1 : k + 20]]
        used = max((sum(map(bool, each)) for each in below), default=0)
        is_title = len(names) <= used // 2 and (len(names) == 1 or len(row) < width) and width > 1
        is_title &= not (len(row) == width == 2 and not row[0])
        if not is_title and not (row[0].startswith("#") and len(row) != width):
            _check_names(row, below, end, source)
            return _Table(separator, row, end)
    raise InputError(f"{source.name} holds no table.")


def _check_names(names: list[str], below: list[list[str]], line: int, source: Source) -> None:
    """A first row with numbers wherever the others have them is data. A second row with none is not."""

    def above_numbers(top: list[str], rows: list[list[str]]) -> list[str]:
        columns = ([row[k] for row in rows if row[k:] and row[k] not in _EMPTY] for k in range(len(top)))
        pairs = zip(top, columns, strict=True)
        return [cell for cell, under in pairs if under and all(map(NUMERAL.fullmatch, under))]

    second = above_numbers(below[0], below[1:]) if len(below) > 2 else []
    if len(second) > 1 and not any(map(NUMERAL.fullmatch, second)) and set(second) - _EMPTY:
        raise InputError(
            f"{source.name} has a second header row after line {line}, with {few(filter(None, second))} "
            "above columns of numbers. Remove one, so that a single row names the columns."
        )
    numeric = [name for name in above_numbers(names, below) if name]
    if numeric and all(map(NUMERAL.fullmatch, numeric)):
        raise InputError(
            f"{source.name} has no header row: line {line} holds {few(name[:20] for name in names)}, where "
            "the names of the columns should be. Add a line of names above it."
        )


def _check_rows(lines: Iterable[str], table: _Table, source: Source) -> tuple[int, set[int]]:
    """Refuse rows that pandas would pad or trim. Return the width, and the nameless columns with values."""
    names, filled, last, earlier = table.names, set(), None, None
    width = max(k for k, name in enumerate(names) if name) + 1
    nameless = [k for k, name in enumerate(names) if not name]
    # An open quote swallows the empty line that is added at the end.
    reader, line = _split(chain(lines, ["\n"]), table.separator), table.above

    def refuse(fault: str, remedy: str) -> InputError:
        return InputError(f"Line {line:,} of {source.name} {fault}. {remedy}")

    try:
        for row in reader:
            start, line = line + 1, table.above + reader.line_num
            if not row or not (row[0].strip(" \t\x1a") or "".join(row).strip(" \t\x1a")):
                continue
            if len(row) < width or (len(row) > len(names) and "".join(row[len(names) :]).strip()):
                line = start
                raise refuse(
                    f"has {count(len(row), 'field')} ({few(cell[:30] for cell in row)}), but the header on "
                    f"line {table.above} has {len(names)}, with the separator {table.separator!r}",
                    "The file may be cut off. If the line is a title or a note, remove it."
                    if len(row) < width
                    else "Put quotes around any value that holds the separator, such as a decimal comma.",
                )
            if row[0] == names[0] and [cell.strip() for cell in row[:width]] == names[:width]:
                raise refuse("repeats the header", "Remove it.")
            filled.update(k for k in nameless if k < len(row) and row[k].strip())
            earlier, last, ended = last, row, line
    except csv.Error as error:
        raise source.damaged(f"a quote that opens after line {line:,} is not closed ({error})") from None
    if last is None:
        raise source.damaged("it has a header and no rows")
    if row:
        raise source.damaged(f"a quote that opens on line {start:,} is not closed")
    if "\0" in last[-1]:
        raise source.damaged("it ends in zero bytes")
    first = last[0].strip()
    is_note = width > 2 and not "".join(last[1:]).strip() and not NUMERAL.fullmatch(first)
    above = earlier[0].strip() if earlier else ""
    if (is_note and NUMERAL.fullmatch(above)) or (_TOTAL.fullmatch(first) and not _TOTAL.fullmatch(above)):
        line = ended
        raise refuse(f"begins with {first[:40]!r}, so it is a total or a note, and not data", "Remove it.")
    return max(width, *(k + 1 for k in filled), 0), filled


def _question_encoding(frame: pd.DataFrame, source: Source) -> None:
    texts = [*frame.columns]
    for _, values in frame.items():
        texts += [] if values.dtype.kind in "biufM" else values.dropna().unique().tolist()
    if odd := [text[:30] for text in map(str, texts) if _NOT_WESTERN.search(text)]:
        warn(
            f"{source.name} is not in UTF-8, and was read in the Western European encoding of Windows, which "
            f"gives {few(odd)}. If that is wrong, save it as UTF-8, or use pandas.read_csv with encoding=."
        )
