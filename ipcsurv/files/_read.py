"""``read``: from the name of a file to the reader of its format."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from ipcsurv.exceptions import InputError
from ipcsurv.files._delimited import read_delimited
from ipcsurv.files._fixed_width import read_fixed_width
from ipcsurv.files._source import DataFile, unpacked
from ipcsurv.files._stata_spss_sas import format_of, read_statistical
from ipcsurv.tables import as_frame, as_list, set_labels, value_labels, variable_labels

_ELSEWHERE = {
    ".xls": "Use pandas.read_excel, or save it as CSV.",
    ".dct": "It is a dictionary. Give the data file's name first, and this one as dictionary=.",
    ".dat": "If it is fixed width, give its Stata dictionary as dictionary='name.dct'.",
    **dict.fromkeys((".rds", ".rda", ".rdata"), "Save it from R with haven::write_dta."),
    **dict.fromkeys((".zst", ".7z", ".rar", ".tar", ".tgz"), "Unpack it first."),
    **dict.fromkeys((".json", ".feather", ".pkl"), "Read it with pandas."),
}


def read(path: Any, *, columns: Any = None, dictionary: Any = None) -> pd.DataFrame:
    """Read a survey's file as the agency ships it, with its labels, missing values and dates.

    Parameters
    ----------
    path : str or path
        A Stata (``.dta``), SPSS (``.sav``, ``.zsav``, ``.por``), SAS (``.sas7bdat``, ``.xpt``), Parquet,
        delimited or fixed-width file. It may be compressed with gzip, bzip2, xz or zip. All but the text
        files need ``pip install 'ipcsurv[files]'``.
    columns : list of str, optional
        Read only these columns, in this order.
    dictionary : str or path, optional
        The Stata dictionary (``.dct``) of a fixed-width file, or the catalogue of formats (``.sas7bcat``)
        that holds the value labels of a ``.sas7bdat`` file.

    Returns
    -------
    pandas.DataFrame
        Labelled values are unordered categoricals in the order of their codes. In formulas, conditions and
        ``missing=``, a value may be named by its code or its label. A quantity with labels only for its
        missing codes or its top code stays numeric. Tagged and user-defined missing values are missing.
        Variable labels become the default labels of tables and plots. See :doc:`/files`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import ipcsurv as ip
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "spells.csv")
    ...     _ = file.write_text("Spells of 2020\\nid;weeks\\n1;2,5\\n2;10\\n")
    ...     ip.read(file)
       id  weeks
    0   1    2.5
    1   2   10.0
    """
    beside = None if dictionary is None else _path(dictionary, "dictionary")
    with unpacked(_path(path, "path"), _names(columns)) as source:
        kind = format_of(source)
        is_parquet = source.suffix in (".parquet", ".pq") or source.head(4) == b"PAR1"
        if beside is not None and (is_parquet or kind not in (None, "sas7bdat")):
            raise InputError(f"{source.name} describes its own columns. Leave dictionary= out.")
        if kind is not None:
            return read_statistical(source, kind, beside)
        if is_parquet:
            return _read_parquet(source)
        if beside is not None:
            return read_fixed_width(source, beside)
        if source.suffix == ".dat":
            return _read_dat(source)
        if source.suffix in _ELSEWHERE:
            raise InputError(f"read() cannot open {source.name}. {_ELSEWHERE[source.suffix]}")
        return read_delimited(source)


def _path(given: Any, role: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{role} must be the name of a file, not a {type(given).__name__}.")
    if "://" in str(given):
        raise InputError(f"{role} must be a file on this computer. Download {given} first.")
    return Path(given).expanduser()


def _names(columns: Any) -> list[str] | None:
    if columns is None:
        return None
    names = as_list(columns)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"columns must list the names of one or more columns, not {columns!r}.")
    return list(dict.fromkeys(map(str, names)))


def _read_dat(source: DataFile) -> pd.DataFrame:
    """Agencies give this ending to delimited and to fixed-width files alike."""
    try:
        frame = read_delimited(source)
    except InputError as error:
        raise InputError(f"{error} {_ELSEWHERE['.dat']}") from None
    if frame.shape[1] == 1 and source.columns is None:
        raise InputError(f"{source.name} has no separator between its columns. {_ELSEWHERE['.dat']}")
    return frame


def _read_parquet(source: DataFile) -> pd.DataFrame:
    arrow, parquet = source.require("pyarrow"), source.require("pyarrow.parquet")
    try:
        schema = parquet.read_schema(source.path)
        # pandas stores an index of consecutive numbers as a range, and not as a column.
        ranges = [
            each for each in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(each, dict)
        ]
        names = source.chosen([*schema.names, *(each["name"] for each in ranges if each["name"])])
        stored = None if source.columns is None else [name for name in names if name in schema.names]
        frame = pd.read_parquet(source.path, columns=stored)
    except (arrow.ArrowException, OSError) as error:
        raise source.damaged(error) from None
    variables, values, frame.attrs = variable_labels(frame), value_labels(frame), {}
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame = frame if source.columns is None else frame[names].copy()
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name], skipna=True) == "date":
            frame[name] = frame[name].where(frame[name].notna(), None).to_numpy().astype("datetime64[us]")
    return as_frame(set_labels(frame, variables, values))
