"""The table that the survey functions return, and R's ways to read any result: ``coef`` to ``confint``."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, few
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.numerics import Uncertainty, limits
from ipcsurv.r._arguments import check_design, r_function
from ipcsurv.report import RESULT_COLUMNS, Result, Summary, TestResult, carrying, recorded

_LIMITS = ["conf_low", "conf_high"]


def by_term(
    names: Any, estimate: Any, std_error: Any, df: float = np.inf, level: float = 0.95, **facts: Any
) -> pd.DataFrame:
    """Return estimates with plain limits, as R's ``confint`` has. ``facts`` are for the table's record."""
    estimate, std_error = np.asarray(estimate, dtype=float), np.asarray(std_error, dtype=float)
    margin = Uncertainty(std_error, np.full(len(estimate), df), level).critical * std_error
    columns = dict(
        zip(RESULT_COLUMNS, (estimate, std_error, *limits(estimate, margin, "linear")), strict=True)
    )
    table = pd.DataFrame(columns, pd.Index(list(names), name="term"))
    return recorded(table, **{"scale": "linear", "level": level, "df": df} | facts)


def estimates_of(result: Any, needed: str = "estimate") -> pd.DataFrame:
    """Return the estimates of any fit, table, summary or test, by name."""
    table = result
    if isinstance(result, TestResult) and result.estimate is not None:
        table = result.table if needed in getattr(result.table, "columns", ()) else None
        if table is None:
            parts = {"estimate": result.estimate, "std_error": result.std_error}
            table = pd.DataFrame({name: pd.Series(values) for name, values in parts.items()})
    elif not isinstance(result, pd.DataFrame) and hasattr(result, "coef_"):
        table = pd.DataFrame({"estimate": result.coef_, "std_error": result.se_})
    elif not isinstance(result, pd.DataFrame):
        table = getattr(result, "table", None)
    if not isinstance(table, pd.DataFrame) or needed not in table:
        raise InputError(
            f"This {type(result).__name__} has no {needed}. Give a fitted regression, the result of a survey "
            "function, or a report's table such as fit.survival(52)."
        )
    if (isinstance(result, Summary) and hasattr(result, "vcov")) or getattr(result, "_files", None):
        return carrying(table.set_axis(result.vcov().index), table)
    return table


@r_function(drop="The estimates always come as a Series.", complete="Use dropna() on the result.")
def coef(object: Any) -> pd.Series:
    """Return the estimates of a fit, a table, a summary or a test, by name.

    Examples
    --------
    >>> from ipcsurv.r import svydesign, svytotal
    >>> coef(svytotal("~ x", svydesign("~1", weights="~w", data={"x": [1, 3], "w": [10, 20]}))).to_dict()
    {'x': 70.0}
    """
    return estimates_of(object)["estimate"].copy()


@r_function(drop="The standard errors always come as a Series.")
def SE(object: Any) -> pd.Series:
    """Return the standard errors of what :func:`coef` returns.

    Examples
    --------
    >>> from ipcsurv.r import svydesign, svytotal
    >>> SE(svytotal("~ x", svydesign("~1", weights="~w", data={"x": [1, 3], "w": [10, 20]}))).round().item()
    50.0
    """
    return estimates_of(object, "std_error")["std_error"].copy()


@r_function(
    **dict.fromkeys(("replicates", "centre"), "Give the function of the weights to withReplicates()."),
    complete="Use dropna() on the result.",
)
def vcov(object: Any) -> pd.DataFrame:
    """Return the covariance matrix of what :func:`coef` returns. :func:`svyby` needs ``covmat=True``.

    Examples
    --------
    >>> from ipcsurv.r import svydesign, svymean
    >>> vcov(svymean("~ x + y", svydesign("~1", data={"x": [1, 3], "y": [4, 0]})))
    term    x    y
    term
    x     1.0 -2.0
    y    -2.0  4.0
    """
    table = estimates_of(object, "std_error")
    if len(table) == 1:
        return pd.DataFrame(table["std_error"].item() ** 2, table.index, table.index)
    if not isinstance(object, pd.DataFrame) and hasattr(object, "vcov"):
        return object.vcov()
    if (covariance := Result.of(table).covariance) is not None:
        return covariance
    raise InputError(
        "The covariances of these estimates are not known. Give a fit itself, or a survey function's table "
        "with its numbers and row names unchanged. svyby() needs covmat=True, and a pickle loses them, which "
        "ipcsurv.save() does not."
    )


@r_function(method="The limits of a fit are Wald's.")
def confint(
    object: Any,
    parm: Any = None,
    level: float | None = None,
    df: float | None = None,
    *,
    method: str = "Wald",
    ddf: float | None = None,
) -> pd.DataFrame:
    """Return ``conf_low`` and ``conf_high`` for what :func:`coef` returns.

    Parameters
    ----------
    object : fit, DataFrame, Summary or TestResult
        The estimates.
    parm : str or list, optional
        Some of their names. For a survival curve, the times.
    level : float, optional
        By default, that of the result's own limits, which is 0.95 unless you chose another.
    df, ddf : float, optional
        The degrees of freedom of t, such as ``degf(design)``. By default the result's own, which for
        :func:`svymean` and the like are infinite.
    method : {"Wald"}
        Profile likelihoods are not supported.

    Examples
    --------
    >>> from ipcsurv.r import svydesign, svymean
    >>> design = svydesign("~1", data={"x": [1, 2, 3, 6]})
    >>> confint(svymean("~ x", design), df=degf(design)).round(2)
          conf_low  conf_high
    term
    x        -0.44       6.44
    """
    if df is not None and ddf is not None:
        raise InputError("df and ddf are two names for one option. Give one of them.")
    level = None if level is None else check_number("level", level, 0, 1)
    df = read_df(ddf if df is None else df)
    if not isinstance(object, pd.DataFrame) and hasattr(object, "conf_int"):
        table = object.conf_int(level)
        if df is not None:
            at = level or Result.of(object.summary().table).level or 0.95
            table = by_term(table.index, object.coef_, object.se_, df, at)[_LIMITS].where(table.notna())
    else:
        if not isinstance(object, pd.DataFrame) and hasattr(object, "survival") and parm is not None:
            object, parm = object.survival(parm), None
        table = estimates_of(object, "conf_low")
        if df is not None or level not in (None, Result.of(table).level):
            table = _with_other_limits(table, level, df)
    names = table.index if parm is None else pd.Index([parm] if np.ndim(parm) == 0 else parm)
    if len(unknown := names.difference(table.index)):
        raise InputError(f"parm has {few(unknown)}, but the estimates are named {few(table.index)}.")
    return table[_LIMITS].copy() if parm is None else table.loc[names, _LIMITS]


def _with_other_limits(table: pd.DataFrame, level: float | None, df: float | None) -> pd.DataFrame:
    """Make the limits again on their own scale, if they follow from the standard errors."""
    result, (estimate, std_error, *own) = Result.of(table), table[list(RESULT_COLUMNS)].to_numpy().T
    scales = result.by_row("scale", "")
    levels = result.by_row("level", np.nan)
    dfs = result.by_row("df", np.nan)

    def ends(level: Any, df: Any) -> Floats:
        margin = Uncertainty(std_error, np.broadcast_to(df, len(table)), level).critical * std_error
        each = {scale: limits(estimate, margin, scale) for scale in set(scales) - {"", "inverted"}}
        return sum((np.where(scales == scale, found, 0) for scale, found in each.items()), np.zeros((2, 1)))

    if not np.isclose(ends(levels, dfs), own, rtol=1e-9, atol=0)[~np.isnan(own)].all():
        raise InputError(
            "These limits do not follow from the standard errors. Give the level and the degrees of freedom "
            "to the function that made them."
        )
    low, high = np.where(np.isnan(own), np.nan, ends(level or levels, df or dfs))
    return table.assign(conf_low=low, conf_high=high)


@r_function(tol="The rank of the replicate weights is found to a fixed tolerance.")
def degf(design: Any) -> int:
    """Return a design's degrees of freedom: its PSUs less its strata, or its replicates' rank less one.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> degf(svydesign("~psu", data={"psu": [1, 1, 2, 3]}))
    2
    """
    return check_design(design).df


def read_df(df: Any) -> float | None:
    return df if df is None or df == np.inf else check_number("df", df)
