"""Reading what an analysis of one sample returns."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv.exceptions import InputError
from ipcsurv.report import TestResult

VALUES = ("truth", "estimate", "std_error", "conf_low", "conf_high", "p_value")
_UNUSED = ("statistic", "df", "df_denominator")
_RESERVED = (
    *("sample", "n", "mean", "bias", "bias_mc_error", "sd", "rmse", "mean_std_error"),
    *("coverage", "coverage_mc_error", "rejection", "rejection_mc_error"),
)

Record = dict[Any, Any]


def read_results(result: Any) -> list[Record]:
    """Return a record for each quantity. Whatever is not among ``VALUES`` is a key that names it."""
    if not isinstance(result, Mapping):
        return _records(result)
    if "estimate" in result and not isinstance(result["estimate"], pd.DataFrame):
        raise InputError(
            "The analysis returned a dict of columns, but a dict stands for several methods. "
            "Return pandas.DataFrame(columns), with one row for each quantity."
        )
    records = [(label, record) for label, part in result.items() for record in _records(part)]
    if any("method" in record for _, record in records):
        raise InputError("The keys of the analysis's dict go in a column 'method'. Rename your own.")
    return [{"method": label, **record} for label, record in records]


def _records(result: Any) -> list[Record]:
    if isinstance(result, TestResult):
        return [{"p_value": result.p_value}]
    if isinstance(result, numbers.Real):
        return [{"estimate": float(result)}]
    if isinstance(result, pd.Series):
        result = result.to_frame("estimate")
    if not isinstance(result, pd.DataFrame):
        raise InputError(
            "The analysis must return a table, a test, a number, or a dict of them, "
            f"not {type(result).__name__}. For a fit, return fit.summary().table or fit.survival(times)."
        )
    if "estimate" not in result and "p_value" not in result:
        raise InputError(
            f"The analysis's table needs a column 'estimate' or 'p_value', but has {few(result.columns)}."
        )
    if any(result.index.names) or result.index.dtype.kind not in "iu":
        result = result.reset_index()
    if taken := [name for name in result.columns if name in _RESERVED]:
        raise InputError(f"The study's tables have their own columns {few(taken)}. Rename or drop yours.")
    columns = {name: _column(name, values) for name, values in result.items() if name not in _UNUSED}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _column(name: Any, values: pd.Series) -> list[Any]:
    if name not in VALUES:
        return values.tolist()
    if values.dtype.kind not in "iufb":
        raise InputError(f"The analysis's column {name!r} must hold numbers, not {values.dtype}.")
    return values.to_numpy(dtype=float, na_value=np.nan).tolist()
