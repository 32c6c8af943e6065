"""Combining one report's tables or tests from several imputed files."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.analysis import _rubin
from ipcsurv.analysis._interval_scales import SCALES, Scale, scales_that_fit
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.numerics import Uncertainty, two_sided_p
from ipcsurv.report import RESULT_COLUMNS, Result, TestResult, carrying, recorded


def pooled_estimates(
    results: list[Result], df: Sequence[float], level: float, scale: str | None
) -> pd.DataFrame:
    """Pool tables of estimates. ``df``, by file, and ``level`` are for rows that have no record."""
    table, first = _shared_keys(results), results[0]
    estimate, std_error, low, high = (_stack(results, name) for name in RESULT_COLUMNS)
    complete_df = np.array([_complete_df(result, usual) for result, usual in zip(results, df, strict=True)])
    levels = first.by_row("level", np.nan)
    levels[np.isnan(levels)] = first.level or level
    if scale is None:
        errors = Uncertainty(std_error.ravel(), complete_df.ravel(), np.tile(levels, len(results)))
        scales = _scales(
            results, estimate, errors.critical.reshape(low.shape) * std_error, np.stack([low, high])
        )
    else:
        scales, (least, most) = np.full(len(table), scale, dtype=object), SCALES[scale].bounds
        if (outside := (estimate < least) | (estimate > most)).any():
            raise InputError(f"scale={scale!r} does not suit {few(estimate[outside])}. Use scale='linear'.")
    # A separated coefficient has a standard error, but no interval.
    std_error = np.where(np.isnan(low) & np.isnan(high) & (std_error > 0), np.nan, std_error)
    if (partly := np.isnan(std_error).any(axis=0) & ~np.isnan(std_error).all(axis=0)).any():
        warn(
            f"Rows {few(table.index[partly])} have no estimate or no interval in some files, so they have "
            "no pooled interval. Ask for earlier times, or merge rare levels.",
            VarianceWarning,
        )
    columns: dict[str, Floats] = defaultdict(lambda: np.empty(len(table)))
    kinds = {(name, at): (scales == name) & (levels == at) for name, at in zip(scales, levels, strict=True)}
    for (name, at), rows in kinds.items():
        parts = estimate[:, rows], std_error[:, rows], complete_df[:, rows]
        for column, values in _on_one_scale(*parts, SCALES[name or "linear"], at).items():
            # With no known scale, there is no telling whether the null value is 0 or 1.
            columns[column][rows] = np.nan if name is None and column in ("statistic", "p_value") else values
    blank = (np.isnan(low) & np.isnan(high)).all(axis=0)
    columns["conf_low"][blank] = columns["conf_high"][blank] = np.nan
    # A share of 0 or 1 has no standard error, but may have an interval from its count.
    certain = ~std_error.any(axis=0) & (estimate == estimate[0]).all(axis=0)
    for name, widest in (("conf_low", low.min(axis=0)), ("conf_high", high.max(axis=0))):
        columns[name][certain] = widest[certain]
    if "test_df" in table:
        columns["p_value"] = _between_groups(results)
    wanted = {*table, "df", "fmi"} - set(first.keys)
    table = table.assign(**{name: values for name, values in columns.items() if name in wanted})
    shared = {"keys": first.keys, "counts": first.counts, "labels": first.labels, "pointwise": True}
    pieces = (
        recorded(table[rows], scale=name or "linear", level=at, df=columns["df"][rows], **shared)
        for (name, at), rows in kinds.items()
    )
    return carrying(table, *pieces)


def _between_groups(results: list[Result]) -> Floats:
    """Combine the p-values of a Table 1, which compare its groups and are not tests of its estimates."""
    p_values, df = _stack(results, "p_value"), _stack(results, "test_df").mean(axis=0)
    statistics = special.chdtri(df, p_values)
    return np.array([_rubin.chi_squared(statistics[:, j], q).p_value for j, q in enumerate(df)])


def _complete_df(result: Result, usual: float) -> Floats:
    """Return the degrees of freedom that each row has in its own file."""
    df = result.by_row("df", np.nan)
    if "df" in result.table and "df" not in result.keys:
        return np.where(np.isnan(df), result.table["df"], df)
    stated = {record.df for record in result.records if record.scale and np.ndim(record.df) == 0}
    return np.where(np.isnan(df), stated.pop() if len(stated) == 1 else usual, df)


def _scales(results: list[Result], estimate: Floats, margin: Floats, ends: Floats) -> np.ndarray:
    """Return each row's scale from its records. The limits of a row that has none must bear a scale out."""
    by_file = np.array([result.by_row("scale", None) for result in results])
    # A row with no width, such as a survival of one, looks the same on every scale.
    scales = by_file[np.nan_to_num(margin, nan=-1.0).argmax(axis=0), np.arange(margin.shape[1])]
    if (unknown := pd.isna(by_file).any(axis=0)).any():
        likely = [record.scale for record in results[0].records if record.scale in SCALES]
        found = scales_that_fit(estimate[:, unknown], margin[:, unknown], ends[:, :, unknown], likely)
        # Quantiles in other units are still quantiles.
        scales[unknown] = [name or ("inverted" if "inverted" in likely else None) for name in found]
    if pd.isna(scales).any():
        warn(
            "The report's intervals are not pointwise ones on a known scale. The pooled intervals are "
            "pointwise, and symmetric about the estimate. Name a scale with scale=, or pool the report as it "
            "comes and change the pooled table.",
            VarianceWarning,
        )
    elif not all(record.pointwise for record, *_ in results[0].parts()):
        warn(
            "The report's intervals are not pointwise ones from the standard errors, but the pooled "
            "intervals are.",
            VarianceWarning,
        )
    return scales


def _on_one_scale(
    estimate: Floats, std_error: Floats, complete_df: Floats, scale: Scale, level: float
) -> dict[str, Floats]:
    with np.errstate(all="ignore"):
        moved, errors = scale.forward(estimate), std_error * scale.slope(estimate)
        # A probability of 0 or 1 has no place on most scales, so its row is pooled as it stands.
        plain = ~np.isfinite(moved + scale.slope(estimate)).all(axis=0)
        pooled = _rubin.rubin(
            np.where(plain, estimate, moved), np.where(plain, std_error, errors), complete_df.mean(axis=0)
        )
        centre = np.where(plain, pooled.estimate, scale.back(pooled.estimate))
        spread = np.where(plain, pooled.std_error, pooled.std_error / scale.slope(centre))
        margin = Uncertainty(spread, pooled.df, level).critical * spread
        tested = (pooled.std_error > 0) & ~plain
        statistic = np.where(tested, pooled.estimate / pooled.std_error, np.nan)
    symmetric = SCALES["linear"].limits(centre, margin).clip(*scale.bounds)
    low, high = np.where(plain, symmetric, scale.limits(centre, margin))
    columns = {"estimate": centre, "std_error": spread, "conf_low": low, "conf_high": high}
    columns |= {"statistic": statistic, "p_value": two_sided_p(statistic, pooled.df)}
    return columns | {"df": pooled.df, "fmi": pooled.fmi}


def pooled_tests(results: list[Result]) -> pd.DataFrame:
    """Combine tables that have a test in each row."""
    result, q = _shared_keys(results), _one_df(_stack(results, "df"))
    statistics, p_values = _stack(results, "statistic"), _stack(results, "p_value")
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


def _stack(results: list[Result], name: str) -> Floats:
    return np.array([result.table[name].to_numpy(dtype=float) for result in results])


def _one_df(df: Floats) -> Floats:
    # A penalised term's degrees of freedom are estimated, and so are not whole numbers.
    if (np.ptp(df, axis=0).astype(bool) & (df == np.rint(df)).all(axis=0)).any():
        raise InputError(
            "A test has other degrees of freedom in some files, which lack a level. Merge rare levels."
        )
    return df.mean(axis=0)


def _shared_keys(results: list[Result]) -> pd.DataFrame:
    """Return the first table with its counts averaged, if all the tables estimate the same things."""
    first, keys = results[0].table, results[0].keys
    for k, table in enumerate((result.table for result in results[1:]), 2):
        if not table.index.equals(first.index) or not table.columns.equals(first.columns):
            differing = ""
        elif names := [name for name in keys if not table[name].equals(first[name])]:
            differing = f": they differ in {few(names)}"
        else:
            continue
        raise InputError(
            f"The reports of files 1 and {k} do not have the same rows{differing}. Name the times, as in "
            "fit.survival([26, 52]), or an effect's values, with at= and reference=. See that every file has "
            "the same levels and groups. Sort the table, or add columns to it, after pooling."
        )
    table = first.copy()
    for name in results[0].counts:
        table[name] = _stack(results, name).mean(axis=0)
    return table
