"""Fixed-width text, laid out by a Stata dictionary for ``infile`` or ``infix``."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv.exceptions import InputError
from ipcsurv.files._source import DataFile, unpacked
from ipcsurv.tables import decoded, set_labels

_TYPE = r"(?:(?P<type>byte|int|long|float|double|numeric|str\d*|strL)\s+)?"
_NAME = r"(?P<name>[^\W\d]\w*)(?:\s*:\s*[^\W\d]\w*)?"
_LABEL = r"""(?:[ \t]*`?"(?P<label>[^\n%]*(?="'?[ \t]*\n)|[^"\n]*)"'?)?"""
_ENTRY = re.compile(
    r"\s+|\*[^\n]*|//[^\n]*|/\*(?s:.*?)\*/"
    r"|_(?P<command>column|skip|lines|line|newline|firstlineoffile|first|lrecl)\b(?:\s*\(\s*(?P<n>\d+)\s*\))?"
    r"|(?P<count>\d+)\s*(?P<word>firstlineoffile|first|lines|:)|(?P<slash>/)"
    rf"|{_TYPE}{_NAME}\s+(?:%(?P<width>\d+)(?:\.(?P<decimals>\d+))?(?P<letter>[fgesS])"
    rf"|(?:(?P<line>\d+)\s*:\s*)?(?P<first>\d+)(?:\s*-\s*(?P<last>\d+))?){_LABEL}"
)
_BLANK = re.compile(r"(?:\.[a-z]?)?")


class _Field(NamedTuple):
    """Where a variable lies in a record. Lines and positions count from 0, and ``stop`` is past its end."""

    name: str
    line: int
    start: int
    stop: int
    is_text: bool
    decimals: int
    label: str | None


class _Dictionary(NamedTuple):
    fields: list[_Field]
    lines: int
    skipped: int


def read_fixed_width(source: DataFile, dictionary: Path) -> pd.DataFrame:
    with unpacked(dictionary) as file:
        layout = _parse(file.path.read_text(file.encoding()), file.name)
    by_name = {field.name: field for field in layout.fields}
    fields = [by_name[name] for name in source.chosen([field.name for field in layout.fields])]
    lines = _lines(source, layout)
    columns = {}
    for k in {field.line for field in fields}:
        own = [field for field in fields if field.line == k]
        padded = np.array(lines[k :: layout.lines], dtype=(type(lines[0]), max(field.stop for field in own)))
        kind = padded.dtype.kind
        characters = padded.view(f"{kind}1").reshape(len(padded), -1)
        for field in own:
            cells = characters[:, field.start : field.stop].copy().view(f"{kind}{field.stop - field.start}")
            columns[field.name] = _column(cells[:, 0], field, source, layout)
    frame = pd.DataFrame({field.name: columns[field.name] for field in fields})
    return set_labels(frame, {field.name: field.label for field in fields})


def _parse(text: str, name: str) -> _Dictionary:
    if not (body := re.search(r"(?s)\bdictionary\b[^{]*\{(.*)\}", text)):
        raise InputError(
            f"{name} is not a whole Stata dictionary, which has the form 'dictionary {{ ... }}'."
        )
    fields: list[_Field] = []
    line, position, lines, skipped, at = 0, 0, 1, 0, body.start(1)
    while at < body.end(1):
        if not (entry := _ENTRY.match(text, at, body.end(1))):
            raise InputError(
                f"Line {text.count(chr(10), 0, at) + 1} of {name} cannot be read at "
                f"{text[at:].splitlines()[0][:60]!r}. Each variable needs a width or a range of columns, as "
                "in '_column(5) int age %2f' or 'int age 5-6'."
            )
        at, n = entry.end(), int(entry["n"] or entry["count"] or 1)
        match entry["command"] or entry["word"] or entry["slash"]:
            case "column":
                position = n - 1
            case "skip":
                position += n
            case "line" | ":":
                line, position = n - 1, 0
            case "newline" | "/":
                line, position = line + n, 0
            case "lines":
                lines = n
            case "first" | "firstlineoffile":
                skipped = n - 1
        if entry["name"]:
            line = int(entry["line"] or line + 1) - 1
            start = position if entry["width"] else int(entry["first"]) - 1
            position = start + int(entry["width"]) if entry["width"] else int(entry["last"] or entry["first"])
            if not 0 <= start < position or line < 0:
                raise InputError(f"{name} gives {entry['name']!r} no columns: {entry[0][:60]!r}.")
            is_text = (entry["type"] or "").startswith("str") or entry["letter"] in ("s", "S")
            decimals = int(entry["decimals"] or 0) * (entry["letter"] == "f")
            fields.append(_Field(entry["name"], line, start, position, is_text, decimals, entry["label"]))
    if not fields:
        raise InputError(f"{name} lists no variables.")
    return _Dictionary(fields, max(lines, *(field.line + 1 for field in fields)), skipped)


def _lines(source: DataFile, layout: _Dictionary) -> list[bytes] | list[str]:
    """Return the lines of data. Their trailing blanks may have been trimmed, but none may be cut off."""
    content = source.path.read_bytes()
    if (encoding := source.encoding()).startswith(("utf-16", "utf-32")):
        content = content.decode(encoding, errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    lines = content.splitlines()[layout.skipped :]
    while lines and not lines[-1] and (layout.lines == 1 or len(lines) % layout.lines):
        lines.pop()
    lines = [line for line in lines if line] if layout.lines == 1 else lines
    if not lines or len(lines) % layout.lines:
        raise source.damaged(f"its {len(lines):,} lines do not make whole records of {layout.lines}")
    for k in range(layout.lines):
        fields, lengths = [f for f in layout.fields if f.line == k], list(map(len, lines[k :: layout.lines]))
        if len(set(lengths)) == 1 and (beyond := [f.name for f in fields if f.start >= lengths[0]]):
            raise InputError(
                f"The lines of {source.name} have {lengths[0]:,} characters, but the dictionary puts "
                f"{few(beyond)} past that. Check that it is this file's dictionary."
            )
        is_short = lengths[-1] < max((field.stop for field in fields), default=0)
        alone = len(set(lengths[:-1])) == 1 and len(lengths) > 20 and lengths[-1] < lengths[0]
        if k == layout.lines - 1 and is_short and (alone or not content.endswith((b"\n", b"\r"))):
            raise source.damaged(f"its last line ends after {lengths[-1]:,} characters")
    # Stata counts bytes, but other programs line up their columns by characters.
    if encoding.startswith("utf") and not content.isascii():
        texts = [line.decode(errors="replace") for line in lines]
        if len(set(map(len, texts))) < len(set(map(len, lines))):
            return texts
    return lines


def _column(cells: np.ndarray, field: _Field, source: DataFile, layout: _Dictionary) -> pd.Series:
    distinct, rows = np.unique(cells, return_inverse=True)
    texts = [text.strip() for text in decoded(distinct.tolist())]
    if field.is_text:
        return pd.Series(np.array([text or None for text in texts], dtype=object)[rows]).infer_objects()
    blank = np.array([_BLANK.fullmatch(text) is not None for text in texts])
    numbers = pd.to_numeric(pd.Series(texts, dtype=object).mask(blank), errors="coerce").to_numpy()
    if (bad := pd.isna(numbers) & ~blank).any():
        first = int(bad[rows].argmax())
        raise InputError(
            f"{field.name!r} should be a number in columns {field.start + 1} to {field.stop} of "
            f"{source.name}, but line {layout.skipped + first * layout.lines + field.line + 1:,} has "
            f"{texts[rows[first]]!r} there. Check that the dictionary is this file's, or make the type str."
        )
    if numbers.dtype.kind == "f" and (np.abs(numbers) >= 2**53).any() and "".join(texts).isdecimal():
        return pd.Series(pd.array([int(text) if text else None for text in texts]).take(rows))  # Long ids.
    if field.decimals:
        numbers = numbers / np.where(["." in text for text in texts], 1, 10**field.decimals)
    return pd.Series(numbers[rows])
