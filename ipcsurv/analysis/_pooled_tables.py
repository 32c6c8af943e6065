"""Combining one report's tables or tests from several imputed files."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.analysis import _rubin
from ipcsurv.analysis._interval_scales import LINKS, scales_of
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.numerics import CONF_TYPES, Uncertainty, limits, two_sided_p
from ipcsurv.report import TestResult

_COUNTS = {"n", "events", "exposure", "at_least", "at_most"}
_RESULTS = {"estimate", "std_error", "conf_low", "conf_high", "statistic", "p_value", "df", "df_denominator"}


def pooled_estimates(
    tables: list[pd.DataFrame], df: list[float], level: float, of_quantiles: bool
) -> tuple[pd.DataFrame, list[str | None]]:
    """Return the pooled table, and the scales of the tables' intervals, with None for an unknown one."""
    result = _shared_keys(tables)
    estimate, std_error, low, high = (
        _stack(tables, name) for name in ("estimate", "std_error", "conf_low", "conf_high")
    )
    complete_df = _stack(tables, "df") if "df" in result else np.c_[df] + np.zeros(estimate.shape)
    critical = Uncertainty(std_error.ravel(), complete_df.ravel(), level).critical.reshape(estimate.shape)
    # A quantile's interval is read off a band, and is on no scale.
    of_quantiles = of_quantiles or "quantile" in result
    scales = scales_of(estimate, critical * std_error, low, high, by_row=not of_quantiles)
    if None in scales and not of_quantiles:
        warn(
            "The report's intervals are not pointwise ones on a known scale. The pooled intervals are "
            "pointwise, and symmetric about the estimate.",
            VarianceWarning,
        )
    # A separated coefficient has a standard error, but no interval.
    std_error = np.where(np.isnan(low) & np.isnan(high), np.nan, std_error)
    if (partly := np.isnan(std_error).any(axis=0) & ~np.isnan(std_error).all(axis=0)).any():
        warn(
            f"Rows {few(result.index[partly])} have no estimate or no interval in some files, so they have "
            "no pooled interval. Ask for earlier times, or merge rare levels.",
            VarianceWarning,
        )
    columns: dict[str, Floats] = defaultdict(lambda: np.empty(len(result)))
    for scale, rows in scales.items():
        found = _on_one_scale(estimate[:, rows], std_error[:, rows], complete_df[:, rows], scale, level)
        for name, values in found.items():
            columns[name][rows] = values
    kept = {name: values for name, values in columns.items() if name in result or name in ("df", "fmi")}
    return result.assign(**kept), list(scales)


def _on_one_scale(
    estimate: Floats, std_error: Floats, complete_df: Floats, scale: str | None, level: float
) -> dict[str, Floats]:
    link = LINKS[scale or "linear"]
    with np.errstate(all="ignore"):
        moved, errors = link.forward(estimate), std_error * link.slope(estimate)
        # A probability of 0 or 1 has no place on most scales, so its row is pooled as it stands.
        plain = ~np.isfinite(moved + link.slope(estimate)).all(axis=0)
        pooled = _rubin.rubin(
            np.where(plain, estimate, moved), np.where(plain, std_error, errors), complete_df.mean(axis=0)
        )
        centre = np.where(plain, pooled.estimate, link.back(pooled.estimate))
        spread = np.where(plain, pooled.std_error, pooled.std_error / link.slope(centre))
        margin = Uncertainty(spread, pooled.df, level).critical * spread
        # With no known scale, there is no telling whether the null value is 0 or 1.
        statistic = np.where(pooled.std_error > 0, pooled.estimate / pooled.std_error, np.nan)
        statistic *= np.nan if scale is None else 1.0
    low, high = np.where(
        plain,
        limits(centre, margin, "plain" if scale in CONF_TYPES else "linear"),
        limits(centre, margin, scale or "linear"),
    )
    columns = {"estimate": centre, "std_error": spread, "conf_low": low, "conf_high": high}
    columns |= {"statistic": statistic, "p_value": two_sided_p(statistic, pooled.df)}
    return columns | {"df": pooled.df, "fmi": pooled.fmi}


def pooled_tests(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Combine tables that have a test in each row."""
    result, q = _shared_keys(tables), _one_df(_stack(tables, "df"))
    statistics, p_values = _stack(tables, "statistic"), _stack(tables, "p_value")
    tests = [
        _rubin.chi_squared(
            _rubin.as_chi_squared(statistics[:, j], p_values[:, j], q[j], "df_denominator" in result), q[j]
        )
        for j in range(len(result))
    ]
    columns = {
        name: [getattr(test, name) for test in tests] for name in ("statistic", "df_denominator", "p_value")
    }
    return result.drop(columns="p_value").assign(**columns)


def pooled_test(tests: list[TestResult]) -> TestResult:
    """Combine one test's results. The table lists each file's."""
    first = tests[0]
    table = pd.DataFrame(
        [(test.statistic, test.df, test.p_value) for test in tests], columns=["statistic", "df", "p_value"]
    )
    statistics, q, p_values = table.to_numpy(dtype=float).T
    shared: dict[str, Any] = {
        "name": f"{first.name}, pooled over {len(tests)} imputed files",
        "engine": first.engine,
    }
    shared["table"] = table.set_axis(pd.RangeIndex(1, len(tests) + 1, name="file"))
    if first.distribution not in ("z", "t"):
        df = _one_df(q[:, None])[0]
        test = _rubin.chi_squared(
            _rubin.as_chi_squared(statistics, p_values, df, first.distribution != "chi-squared"), df
        )
        return TestResult(distribution="F", p_value=test.p_value, **vars(test), **shared)
    # A signed test keeps its direction, by Rubin's rules on its normal scores.
    two_sided = np.allclose(p_values, two_sided_p(statistics, q), rtol=1e-6, atol=0)
    scores = -np.sign(statistics) * special.ndtri(p_values / 2) if two_sided else -special.ndtri(p_values)
    pooled = _rubin.rubin(np.clip(scores, -38, 38)[:, None], np.ones((len(tests), 1)), np.array([np.inf]))
    t, df = float(pooled.estimate[0] / pooled.std_error[0]), float(pooled.df[0])
    p_value = 2 * special.stdtr(df, -abs(t)) if two_sided else special.stdtr(df, -t)
    return TestResult(distribution="t", statistic=t, df=df, p_value=float(p_value), **shared)


def is_count(name: object) -> bool:
    """Say whether a report's column counts rows or events, and so may differ between the files."""
    return name in _COUNTS or str(name).startswith("n_")


def _stack(tables: list[pd.DataFrame], name: str) -> Floats:
    return np.array([table[name].to_numpy(dtype=float) for table in tables])


def _one_df(df: Floats) -> Floats:
    # A penalised term's degrees of freedom are estimated, and so are not whole numbers.
    if (np.ptp(df, axis=0).astype(bool) & (df == np.rint(df)).all(axis=0)).any():
        raise InputError(
            "A test has other degrees of freedom in some files, which lack a level. Merge rare levels."
        )
    return df.mean(axis=0)


def _shared_keys(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Return the first table with its counts averaged, if all the tables estimate the same things."""
    first = tables[0]
    counts = [name for name in first if is_count(name) and first[name].dtype.kind in "iuf"]
    keys = [name for name in first if name not in {*counts, *_RESULTS}]
    for k, table in enumerate(tables[1:], 2):
        if not table.index.equals(first.index) or not table.reindex(columns=keys).equals(first[keys]):
            raise InputError(
                f"The reports of files 1 and {k} do not have the same rows. Name the times, as in "
                "fit.survival([26, 52]), or an effect's values, with at= and reference=. And see that every "
                "file has the same levels and groups."
            )
    return first.assign(**{name: _stack(tables, name).mean(axis=0) for name in counts})
