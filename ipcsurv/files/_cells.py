"""The cells of a text file: numbers with either decimal mark, marks for missing values, and dates."""

import re
import unicodedata

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv.exceptions import InputError

NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u2019 \u00a0\u202f]*(?:[eE][-+]?\d+)?")
# These mean "missing" only among numbers or dates. Among words, "None" may well be an answer.
_NO_VALUE = re.compile(r"(?i)\.[a-z_]?|#?n/?a|nan|nat|#?null!?|none|<na>|\\N|[-\u2013\u2014]")
_GROUP = "'\u2019 \u00a0\u202f"
_WITH_MARK = {
    mark: re.compile(
        rf"[-+\u2212]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{other}{_GROUP}]\d{{3}})+)(?:[{mark}]\d*)?"
        r"(?:[eE][-+]?\d+)?|[-+]?[iI]nf(?:inity)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = r"(?:[T ]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)?"
_ISO = re.compile(rf"\d{{4}}-\d\d-\d\d{_CLOCK}")
_DATE_FORMS = {
    r"\d\d?/\d\d?/\d{4}": ("%d/%m/%Y", "%m/%d/%Y"),
    r"\d\d?-\d\d?-\d{4}": ("%d-%m-%Y", "%m-%d-%Y"),
    r"\d\d?\.\d\d?\.\d{4}": ("%d.%m.%Y",),
    r"\d{4}/\d\d?/\d\d?": ("%Y/%m/%d",),
    r"\d\d?[A-Za-z]{3}\d{4}": ("%d%b%Y",),
    r"\d\d?-[A-Za-z]{3}-\d{4}": ("%d-%b-%Y",),
    r"\d\d? [A-Za-z]{3} \d{4}": ("%d %b %Y",),
}


def needs_text(frame: pd.DataFrame, separator: str) -> list[str]:
    """Name the columns that pandas may have misread: 1.234 among decimal commas, and long ids with gaps."""
    floats = {name: values for name, values in frame.items() if values.dtype.kind == "f"}
    marks = [_marks(_distinct(values)[1]) for _, values in frame.items() if _is_text(values)]
    if separator == ";" or [","] in marks:
        return list(map(str, floats))
    return [str(name) for name, values in floats.items() if (values.abs() >= 2**53).any()]


def convert(frame: pd.DataFrame, separator: str, file: str) -> pd.DataFrame:
    """Make numbers or dates of the columns of text that hold them, and trim the others."""
    texts = {name: _distinct(values) for name, values in frame.items() if _is_text(values)}
    marks = {name: _marks(cells) for name, (_, cells) in texts.items()}
    plain = {found[0] for found in marks.values() if len(found) == 1}
    if any(values.dtype.kind == "f" and (values % 1 > 0).any() for _, values in frame.items()):
        plain.add(".")
    columns = dict(frame.items())
    for name, (rows, cells) in texts.items():
        own = marks[name]
        if len(own) == 2 and (either := [cell for cell in _known(cells) if {".", ","} & set(cell)]):
            if len(plain) != 1:
                raise InputError(
                    f"{name!r} in {file} holds {few(either)}, where the mark may be a decimal mark or a "
                    "thousands separator. Say which with pandas.read_csv(..., decimal=, thousands=), or save "
                    "the file with decimal points and without thousands separators."
                )
            own = list(plain)
        elif own == [","] and separator == "," and "." in plain:
            own = []  # Where other numbers have points, "1,2" is a list of answers.
        values = _numbers(cells, own[0]) if own else _dates(cells)
        if values is None:
            values = pd.Series([cell or None for cell in cells])
        columns[name] = pd.Series(values.array.take(rows, allow_fill=bool((rows < 0).any())))
        if columns[name].dtype == object:
            columns[name] = columns[name].infer_objects()
    return pd.DataFrame(columns)


def trimmed(cell: str) -> str:
    """Drop the padding, and write each accented letter as one character, as a keyboard does."""
    return unicodedata.normalize("NFC", cell.strip())


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind not in "biuf" and pd.api.types.infer_dtype(values, skipna=True) == "string"


def _distinct(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    rows, cells = pd.factorize(values)
    return rows, [trimmed(cell) for cell in cells.tolist()]


def _is_known(cell: str) -> bool:
    return bool(cell) and not _NO_VALUE.fullmatch(cell)


def _known(cells: list[str]) -> list[str]:
    return list(filter(_is_known, cells))


def _marks(cells: list[str]) -> list[str]:
    """List the decimal marks under which every cell is a number."""
    if not any(map(_is_known, cells)) and any(cell.isalpha() for cell in cells):
        return []
    return [mark for mark, form in _WITH_MARK.items() if all(map(form.fullmatch, filter(_is_known, cells)))]


def _numbers(cells: list[str], mark: str) -> pd.Series:
    tidy = str.maketrans(f"{mark}\u2212", ".-", _GROUP + ".,".replace(mark, ""))
    texts = [cell.translate(tidy) if _is_known(cell) else None for cell in cells]
    if all(text is None or text.lstrip("+-").isdecimal() for text in texts):
        whole = [None if text is None else int(text) for text in texts]
        largest = max((abs(n) for n in whole if n is not None), default=0)
        if largest >= 2**53:  # A float cannot tell such ids apart.
            return pd.Series(whole, dtype="Int64") if largest < 2**63 else pd.Series(texts)
        return pd.Series(whole, dtype=float if None in whole else np.int64)
    return pd.Series([np.nan if text is None else float(text) for text in texts])


def _dates(cells: list[str]) -> pd.Series | None:
    """Read dates that have one reading. A column in which 01/02/2024 has two stays text."""
    if not (known := _known(cells)):
        return None
    texts = pd.Series([cell if _is_known(cell) else None for cell in cells], dtype=object)
    readings = []
    try:
        if all(map(_ISO.fullmatch, known)):
            return pd.Series(texts.to_numpy().astype("datetime64[us]"))
    except ValueError:
        return None
    clock = ("", " %H:%M", " %H:%M:%S")[min(known[0].count(":"), 2)]
    for pattern, forms in _DATE_FORMS.items():
        if all(re.fullmatch(pattern + _CLOCK, cell) for cell in known):
            readings = [pd.to_datetime(texts, format=form + clock, errors="coerce") for form in forms]
    whole = [dates for dates in readings if dates.count() == len(known)]
    return whole[0].astype("datetime64[us]") if whole and whole[0].equals(whole[-1]) else None
