"""Spells that were running at entry, with unknown starts: reading which they are, and testing the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.inference import FitState, Variance
from ipcsurv.models.parametric._hazard_fit import JointCoefficients, ongoing_effects
from ipcsurv.models.parametric._hazard_likelihood import Durations
from ipcsurv.numerics import standard_errors
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.tables import column
from ipcsurv.variance import Sample


def ongoing_column(ongoing: Any) -> str | None:
    """Return the name of the column. ``True`` means the one that ``SurveyPanel.split`` makes."""
    if ongoing is None or isinstance(ongoing, bool):
        return "ongoing" if ongoing else None
    if not isinstance(ongoing, str):
        raise InputError(
            f"ongoing must name a column of the data, such as 'ongoing', not be a {type(ongoing).__name__}."
        )
    return ongoing


def read_ongoing(table: pd.DataFrame, name: str, rows: Ints) -> Bools:
    """Mark which of these rows are ongoing."""
    values = column(table, name, "ongoing").take(rows)
    if values.dtype == bool:
        return values.to_numpy()
    if not set(values.dropna().unique().tolist()) <= {0, 1}:
        raise InputError(
            f"ongoing={name!r} must be true or false in each row, but it holds "
            f"{few(values.dropna().unique())}."
        )
    if (missing := values.isna().to_numpy()).any():
        raise InputError(
            f"ongoing={name!r} is missing in {at_rows(rows[missing])}. Make it true where the spell's "
            "start is unknown, and otherwise false."
        )
    return np.asarray(values == 1, dtype=bool)


def question_changes(
    times: Durations, matrix: Floats, offset: Floats | None, sample: Sample, rows: Ints
) -> None:
    """Warn if an ongoing spell's covariates change, since its chance of lasting rests on their whole past."""
    own = np.flatnonzero(times.ongoing)
    one, two = own[:-1], own[1:]
    if sample._rows_are_persons:
        same = two == one + 1
    else:
        own = own[np.lexsort((times.entry[own], sample.persons[own]))]
        one, two = own[:-1], own[1:]
        same = sample.persons[one] == sample.persons[two]
    joined = same & ~times.ended[one] & (times.left[one] == times.entry[two]) & (times.entry[two] > 0)
    # Rows in no order join by chance.
    if 2 * joined.sum() <= np.count_nonzero(times.entry[own]):
        return
    one, two = one[joined], two[joined]
    changed = (np.abs(matrix[one] - matrix[two]) > 1e-9).any(axis=1) | (
        times.strata[one] != times.strata[two]
    )
    if (changed := changed if offset is None else changed | (offset[one] != offset[two])).any():
        warn(
            f"The covariates of an ongoing spell change in {at_rows(np.sort(rows[two[changed]]))}. The model "
            "takes each row's values to have held since the spell's unknown start, so the estimates may be "
            "biased. Use the values at entry, or leave the ongoing spells out."
        )


def steady_rate_test(
    state: FitState, fit: JointCoefficients, names: list[str], variance: Variance | None
) -> TestResult:
    """Carry out ``steady_rate_test``. ``names`` label the fit's coefficients."""
    effects, kept = ongoing_effects(fit)
    if not kept.any():
        raise InputError(
            "The test compares the ongoing spells with new ones, and there are no new ones to compare them "
            "with, or the formula tells them apart already."
        )
    if not effects.maximum.converged or effects.unbounded().any():
        raise InputError(
            "The ongoing spells' own coefficients have no finite estimates, so there is no test. Look for a "
            "level in which no ongoing spell ends, or no new one."
        )
    title = "Wald test that the ongoing spells began at a steady rate"
    covariance, df = state.covariance(effects, variance), state.test_df(effects, variance)()
    test = quadratic_test(title, effects.estimate, covariance, df, engine=state.resolve(variance).name)
    labels = np.array(["ongoing", *(f"ongoing:{name}" for name in names)], dtype=object)[kept]
    scales = np.append(1.0, fit.transform.diagonal())[kept]
    estimate, std_error = (
        pd.Series(v * scales, labels) for v in (effects.estimate, standard_errors(covariance))
    )
    if len(labels) == 1:
        return replace(test, estimate=float(estimate.iloc[0]), std_error=float(std_error.iloc[0]))
    return replace(test, estimate=estimate, std_error=std_error)
