"""Stata, SPSS and SAS files. pyreadstat parses them, and this module checks and converts what it finds."""

import mmap
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.files._labelled import labelled
from ipcsurv.files._source import DataFile, unpacked
from ipcsurv.tables import set_labels

# Each format goes by the name of its reader in pyreadstat.
_BY_SUFFIX = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat"}
_BY_SUFFIX |= dict.fromkeys((".xpt", ".xport"), "xport")
_BY_START = {b"<stata_dta>": "dta", b"$FL2": "sav", b"$FL3": "sav", b"HEADER RECORD*": "xport"}
_BY_START[bytes(12) + b"\xc2\xea\x81\x60"] = "sas7bdat"
_CARD = 80

_DAY, _SECOND = 86_400e6, 1e6
# The display formats that mark a date, with the origin and the microseconds or months in one unit.
_STATA_DATES = [
    (r"%-?t?d", "1960-01-01", _DAY, "us"),
    (r"%-?t[cC]", "1960-01-01", 1e3, "us"),
    (r"%-?tm", "1960-01", 1, "M"),
    (r"%-?tq", "1960-01", 3, "M"),
    (r"%-?th", "1960-01", 6, "M"),
]
_SPSS_DATES = [(r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", "1582-10-14", _SECOND, "us")]
_SAS_DATES = [
    (r"DATETIME|DATEAMPM|[EB]8601D[TNZX]|IS8601D[TNZ]|NLDATM|MDYAMPM|DT[DMWY]", "1960-01-01", _SECOND, "us"),
    (
        r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|NLDATE|(?:[EB]|IS)8601DA",
        "1960-01-01",
        _DAY,
        "us",
    ),
]
_DATES: dict[str, list[Any]] = {"dta": _STATA_DATES, "sav": _SPSS_DATES, "por": _SPSS_DATES}


def format_of(source: DataFile) -> str | None:
    """Name the format by the file's first bytes, or else by its ending."""
    head = source.head()
    found = (kind for start, kind in _BY_START.items() if head.startswith(start))
    return next(found, _BY_SUFFIX.get(source.suffix))


def read_statistical(source: DataFile, kind: str, catalogue: Path | None) -> pd.DataFrame:
    is_old_stata = kind == "dta" and not re.search(rb"<release>1(1[89]|2)", source.head())
    if source.head().startswith(b"<stata_dta>") and b"</stata_dta>" not in source.tail(_CARD):
        raise source.damaged("its closing tag is missing")
    as_bytes = is_old_stata or kind == "xport"  # These do not name their encoding.
    parse, text = _parser(source, kind, as_bytes), _decoded if as_bytes else lambda text: text
    # Only with user_missing does pyreadstat say which codes an SPSS file declares missing.
    _, about = parse(metadataonly=True, **({"user_missing": True} if kind == "sav" else {}))
    names = source.chosen(about.column_names)
    frame, found = parse(usecols=None if source.columns is None else names, disable_datetime_conversion=True)
    if about.number_rows not in (None, -1, 0, len(frame)):
        raise source.damaged(f"it has {len(frame):,} of its {about.number_rows:,} rows")
    if kind == "xport":
        _check_transport(source, sum(about.variable_storage_width.values()), len(frame))
    sets = found.value_labels if catalogue is None else _catalogue(catalogue)
    set_of = {name: (found.variable_to_label.get(name) or "") for name in names}
    if catalogue is not None:
        set_of = {name: own.rstrip("0123456789.").upper() for name, own in set_of.items()}
    if is_old_stata and (lost := [name for name, own in set_of.items() if own and own not in sets]):
        warn(f"{source.name} lacks the value labels that it names for {few(lost)}. Its end may be cut off.")
    columns, kept = {}, {}
    for name in names:
        is_text = about.readstat_variable_types[name] == "string"
        values = frame[name].mask(frame[name] == "") if is_text else pd.to_numeric(frame[name])
        values = values.map(text) if is_text and as_bytes else values
        labels = {code: text(label) for code, label in sets.get(set_of[name], {}).items()}
        labels = _labels_in_use(labels, is_text, about.missing_ranges.get(name, []))
        dates = None if is_text else _dates(values, kind, about.original_variable_types[name], labels)
        columns[name], kept[name] = (labelled(values, labels), labels) if dates is None else (dates, {})
    titles = {name: text(label) for name, label in found.column_names_to_labels.items()}
    return set_labels(pd.DataFrame(columns), titles, kept)


def _parser(source: DataFile, kind: str, as_bytes: bool = False) -> Callable[..., Any]:
    """Return pyreadstat's reader for the file. ``as_bytes`` reads a character for each byte of text."""
    library = source.require("pyreadstat")
    # A file may name an encoding that its text is not in.
    encodings = ["latin1"] if as_bytes else [None, "windows-1252"][: 1 if kind == "por" else 2]

    def parse(**options: Any) -> Any:
        for encoding in encodings:
            try:
                named = {} if encoding is None else {"encoding": encoding}
                return getattr(library, f"read_{kind}")(str(source.path), **named, **options)
            except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
                fault = error
                if not isinstance(error, UnicodeError) and "encoding" not in str(error):
                    break
        raise source.damaged(f"it cannot be read as a {source.suffix or kind} file ({fault})")

    return parse


def _decoded(text: Any) -> Any:
    """Decode text that was read byte by byte: as UTF-8 if it is that, and else as Windows writes it."""
    if isinstance(text, str) and not text.isascii():
        for encoding in ("utf-8", "cp1252"):
            with suppress(UnicodeError):
                return text.encode("latin-1").decode(encoding)
    return text


def _catalogue(path: Path) -> dict[str, Any]:
    with unpacked(path) as source:
        if source.suffix != ".sas7bcat":
            raise InputError(f"The dictionary of a SAS file is a .sas7bcat catalogue, not {source.name}.")
        return {
            name.upper(): labels for name, labels in _parser(source, "sas7bcat")()[1].value_labels.items()
        }


def _check_transport(source: DataFile, width: int, n_rows: int) -> None:
    """A transport file is whole cards of 80 bytes, and only blanks follow its last row."""
    with source.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _CARD
        heading, rest = content[start - _CARD : start], content[start + width * n_rows :]
    if b"HEADER RECORD*******MEMB" in rest[: 2 * _CARD + width]:
        raise InputError(f"{source.name} holds several data sets. Export each to a file of its own.")
    if source.size % _CARD or rest.strip(b" \0"):
        raise source.damaged(f"it ends in the middle of row {n_rows + 1:,}")
    # Version 8 may say how many rows it has.
    if (said := re.search(rb"OBSV8.*!\s+(\d+)\s", heading)) and int(said[1]) > n_rows:
        raise source.damaged(f"it has {n_rows:,} of its {int(said[1]):,} rows")


def _labels_in_use(labels: dict[Any, str], is_text: bool, missing: list[dict[str, Any]]) -> dict[Any, str]:
    """Leave out the labels of tagged and user-defined missing values, which no row has any longer."""
    return {
        code if is_text or code % 1 else int(code): label.strip()
        for code, label in labels.items()
        if (isinstance(code, str) and code != "" if is_text else not isinstance(code, str) and code == code)
        and not any(span["lo"] <= code <= span["hi"] for span in missing)
    }


def _dates(values: pd.Series, kind: str, shown: str | None, labels: dict[Any, str]) -> pd.Series | None:
    """Convert a column whose display format is a date's. A value with a label is a code, and no date."""
    scales = [scale for pattern, *scale in _DATES.get(kind, _SAS_DATES) if re.match(pattern, shown or "")]
    is_weeks = kind == "dta" and re.match(r"%-?tw", shown or "")
    if not scales and not is_weeks:
        return None
    numbers = values.mask(values.isin(list(labels))).to_numpy(dtype=float)
    known = np.isfinite(numbers)
    dates = np.full(len(numbers), "NaT", dtype="datetime64[us]")
    if is_weeks:  # Stata's year has 52 weeks, the last of them long.
        years, weeks = np.divmod(numbers[known].astype(np.int64), 52)
        dates[known] = np.datetime64("1960") + years.astype("m8[Y]") + (7 * weeks).astype("m8[D]")
    else:
        origin, size, unit = scales[0]
        steps = np.rint(numbers[known] * size)
        if (np.abs(steps) > (1e5 if unit == "M" else 1e18)).any():
            return None  # Such numbers are no dates, whatever their format.
        dates[known] = np.datetime64(origin) + steps.astype(np.int64).astype(f"m8[{unit}]")
    return pd.Series(dates, name=values.name)
