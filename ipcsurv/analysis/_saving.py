"""Results in a file that holds no row of the data, and that every later release opens."""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv import _version
from ipcsurv._checks import count
from ipcsurv.analysis._fit_record import FitRecord
from ipcsurv.analysis._json_summaries import (
    Stored,
    read_estimates,
    read_summary,
    read_test,
    write_estimates,
    write_summary,
    write_test,
)
from ipcsurv.analysis._json_tables import read_table, read_value, write_table, write_value
from ipcsurv.analysis._pool import Pooled
from ipcsurv.analysis._saved_fit import SavedFit, without_data
from ipcsurv.analysis._sensitivity import Sensitivity
from ipcsurv.dropout import DropoutModel
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Estimator
from ipcsurv.report import Result, Summary, TestResult

FORMAT = 1
_FIT = ("estimator", "title", "formula", "level", "df", "n", "n_events", "incomplete", "engine", "variance")
_FIT_COLLECTIONS = ("options", "weighting", "bases", "warnings", "labels")
_REPORTED = ("estimate", "conf_low", "p_value", "n_risk", "smd_weighted")
_MOST_UNRECORDED = 100
_DAMAGE = (ValueError, KeyError, TypeError, IndexError, AttributeError, ArithmeticError, RecursionError)


def save(result: Any, path: Any) -> None:
    """Write results to a JSON file that holds no row of the data, and that every later release opens.

    :doc:`/saving` says exactly what is stored. If saving fails, a file already at ``path`` stays as it was.

    Parameters
    ----------
    result : object
        A fit, a dropout model, a summary, a test, a report's table, or the result of :func:`pool` or
        :func:`sensitivity`; or a dict or list of them. A dict may also hold single numbers and texts.
    path : str or path
        The file to write.

    Examples
    --------
    >>> import ipcsurv as ip, pathlib, tempfile
    >>> fit = ip.CoxPH("Surv(t) ~ x").fit({"t": [1, 2, 3, 4, 5], "x": [2, 0, 1, 1, 0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ip.save(fit, path := pathlib.Path(folder, "fit.json"))
    ...     ip.load(path).coef_.equals(fit.coef_)
    True
    """
    target = _path(path, "save(result, 'fit.json')").resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"{os.fspath(path)!r} is not a file's name in a folder that exists.")
    stored = _write(result, "The result", alone=True)
    head = {
        "format": FORMAT,
        "program": "ipcsurv",
        "version": _version.__version__,
        "sha256": _digest(stored),
    }
    text = _laid_out(head | {"result": stored}) + "\n"
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x", encoding="ascii", newline="\n") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: Any) -> Any:
    """Read a file that :func:`save` wrote, in this release or an earlier one. No code in it is run.

    Returns
    -------
    object
        What was saved. A fit or a dropout model comes back as a :class:`SavedFit`, which has its results
        and refuses whatever needs the data.
    """
    content, name = _path(path, "load('fit.json')").read_bytes(), repr(os.fspath(path))
    if content.startswith(b"\x80"):
        raise InputError(f"{name} is a pickle. Read it with pickle.load, in the version that wrote it.")
    damaged = f"{name} is damaged, or was not written by save(): %s. Copy it or save it again."
    try:
        stored = json.loads(content)
    except _DAMAGE as error:
        raise InputError(damaged.replace("%s", f"it is not whole JSON ({error})")) from None
    number = stored.get("format") if isinstance(stored, dict) else None
    if type(number) is not int or number < 1:
        raise InputError(damaged.replace("%s", "it has no format number"))
    if number > FORMAT:
        raise InputError(
            f"{name} is in format {number}, from a later release. ipcsurv {_version.__version__} reads "
            f"format {FORMAT}. Upgrade it: pip install --upgrade ipcsurv."
        )
    try:
        if "sha256" in stored and stored["sha256"] != _digest(stored["result"]):
            raise InputError(
                f"{name} is damaged or was edited: its contents do not match their checksum. Copy it or save "
                'it again. If you edited it on purpose, delete its "sha256" line.'
            )
        return _read(stored["result"])
    except InputError:
        raise
    except _DAMAGE as error:
        fault = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(damaged.replace("%s", fault)) from None


def _path(path: Any, example: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file's name, as in {example}, not a {type(path).__name__}.")
    return Path(path).expanduser()


def _digest(stored: Any) -> str:
    return hashlib.sha256(json.dumps(stored, separators=(",", ":")).encode()).hexdigest()


def _laid_out(stored: Any, indent: str = "") -> str:
    """Write JSON that a person can check: a line for each field, and one for each column's values."""
    inner = indent + " "
    if isinstance(stored, dict) and any(isinstance(value, dict | list) for value in stored.values()):
        lines = (f"{inner}{json.dumps(key)}: {_laid_out(value, inner)}" for key, value in stored.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(stored, list) and stored and all(isinstance(v, dict) and len(v) > 1 for v in stored):
        return "[\n" + ",\n".join(inner + _laid_out(value, inner) for value in stored) + f"\n{indent}]"
    return json.dumps(stored, allow_nan=False)


def _write(result: Any, where: str, alone: bool = False) -> Stored:
    if isinstance(result, Estimator | DropoutModel):
        result = without_data(result)
    if isinstance(result, SavedFit):
        return {"kind": "dropout model" if result._record is None else "fit", **_write_fit(result)}
    if isinstance(result, Pooled):
        files = list(map(write_estimates, result._files))
        return {"kind": "pooled", "summary": write_summary(result.summary()), "files": files}
    if isinstance(result, Sensitivity):
        return {"kind": "sensitivity", "summary": write_summary(result.summary()), "outcome": result._outcome}
    if isinstance(result, Summary):
        return {"kind": "summary", **write_summary(result)}
    if isinstance(result, TestResult):
        return {"kind": "test", **write_test(result)}
    if isinstance(result, pd.DataFrame):
        _check_not_rows(result, where)
        return {"kind": "table", **write_table(result)}
    if isinstance(result, Mapping):
        items = [{"key": write_value(k), **_write(v, f"The item {k!r}")} for k, v in result.items()]
        return {"kind": "dict", "items": items}
    if isinstance(result, list | tuple):
        items = [_write(each, f"Item {k} of the list", alone=True) for k, each in enumerate(result)]
        return {"kind": "list", "items": items}
    by_term = isinstance(result, pd.Series) and result.index.name == "term"
    if by_term or (not alone and (result is None or isinstance(result, str | int | float | np.generic))):
        return {"kind": "value", "value": write_value(result)}
    raise InputError(
        f"{where} is a {type(result).__name__}, which cannot be saved. A file holds fits, summaries, tests "
        "and reports' tables, or a dict of them, and never the data, a design, residuals or weights."
    )


def _check_not_rows(table: pd.DataFrame, where: str) -> None:
    """Refuse what may be people's own rows: a table that no report made, or a prediction for everyone."""
    result, remedy = Result.of(table), "If it holds no one's own values, save Summary.from_table(table)."
    names = set(table.columns)
    reported = not names.isdisjoint(_REPORTED) or names >= {"observed", "expected"}
    # Predictions that were joined to the data have a report's columns, but have lost its record.
    reported &= (result.owners < 0).sum() <= _MOST_UNRECORDED
    by_term = {"term", "wave"} >= set(table.index.names) and table.index.is_unique
    by_term |= list(table.columns[:1]) == ["wave"] and table.iloc[:, 0].is_unique
    counted = any(name in table for record in result.records for name in record.counts)
    if not (reported or by_term or counted or table.index.equals(table.columns)):
        raise InputError(f"{where} is not a table as a report made it, so it may be data. {remedy}")
    for record in result.records:
        if record.n_rows and ("row" in record.keys or not (record.keys or by_term)):
            name = next((key for key in result.keys if key != "time"), None) if record.keys else None
            predicted = len(table) if name is None else table[name].nunique()
            if predicted >= record.n_rows / 2 and predicted > 1:
                raise InputError(
                    f"{where} has predictions for {count(predicted, 'row')}, and the fit has "
                    f"{record.n_rows:,}, so they may be its people's. {remedy}"
                )


def _write_fit(fit: SavedFit) -> Stored:
    stored: Stored = {}
    if (record := fit._record) is not None:
        stored |= {name: write_value(getattr(record, name)) for name in _FIT}
        stored |= {name: getattr(record, name) for name in _FIT_COLLECTIONS}
        stored["labels"] = {str(name): text for name, text in record.labels.items()}
        stored["coefficients"] = None if record.coefficients is None else write_estimates(record.coefficients)
    parts = {"attributes": fit._attributes, "reports": fit._reports, "edges": fit._edges}
    stored |= {part: {name: write_value(v) for name, v in found.items()} for part, found in parts.items()}
    return stored | {"summary": write_summary(fit.summary())}


def _read_fit(stored: Stored) -> SavedFit:
    record = None
    if stored["kind"] == "fit":
        fields = {name: read_value(stored[name]) for name in _FIT}
        fields |= {name: stored[name] for name in _FIT_COLLECTIONS}
        found = stored["coefficients"]
        record = FitRecord(**fields, coefficients=None if found is None else read_estimates(found))
    attributes, reports, edges = (
        {name: read_value(value) for name, value in stored[part].items()}
        for part in ("attributes", "reports", "edges")
    )
    if not all(name.endswith("_") and not name.startswith("_") for name in attributes):
        raise ValueError("a fitted attribute's name must end in an underscore")
    return SavedFit(record, read_summary(stored["summary"]), attributes, reports, edges)


def _read(stored: Stored) -> Any:
    match stored["kind"]:
        case "fit" | "dropout model":
            return _read_fit(stored)
        case "pooled":
            return Pooled(read_summary(stored["summary"]), list(map(read_estimates, stored["files"])))
        case "sensitivity":
            return Sensitivity._restored(read_summary(stored["summary"]), stored["outcome"])
        case "summary":
            return read_summary(stored)
        case "test":
            return read_test(stored)
        case "table":
            return read_table(stored)
        case "dict":
            return {read_value(item["key"]): _read(item) for item in stored["items"]}
        case "list":
            return list(map(_read, stored["items"]))
        case "value":
            return read_value(stored["value"])
    raise ValueError(f"format {FORMAT} has no kind of result called {stored['kind']!r}")
