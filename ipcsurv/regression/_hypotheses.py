"""Linear hypotheses, and the quadratic form that tests them."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few, suggest
from ipcsurv._limits import MAX_CHARACTERS
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.numerics import independent_columns, invert, wald_p
from ipcsurv.report import TestResult


def equations(hypothesis: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> Floats:
    """Return a row for each equation: its multiple of each coefficient, and then its right side."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(h, str) for h in hypothesis):
        return np.vstack([_parse(text, names, terms) for text in hypothesis])
    return _from_matrix(hypothesis, len(names))


def constraints(
    hypothesis: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> tuple[Floats, Floats, list[str]]:
    """Return the matrix, the null values and the labels of independent constraints."""
    both = equations(hypothesis, names, terms)
    matrix = both[:, :-1]
    kept = independent_columns(matrix @ matrix.T)
    if not kept.any() or independent_columns(both @ both.T).sum() > kept.sum():
        raise InputError(
            f"The hypothesis {hypothesis!r} is empty or contradicts itself. Check its equations."
        )
    return matrix[kept], both[kept, -1], [label_constraint(row, names) for row in matrix[kept]]


def _parse(text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> Floats:
    if text.strip() in terms:
        return np.eye(len(names), len(names) + 1)[list(terms[text.strip()])]
    from patsy import DesignInfo, PatsyError

    if len(text) > MAX_CHARACTERS.most:
        raise InputError(
            f"The hypothesis is past the limit of {MAX_CHARACTERS.most:,} characters. Give a matrix."
        )
    try:
        # R writes equality as == too, but a name such as I(x == 1)TRUE must keep its own.
        plain = text if any("==" in name for name in names) else text.replace("==", "=")
        # R's backticks are needless here, but a name that has them keeps them.
        plain = re.sub(r"`([^`]*)`", lambda found: found[1] if found[1] in names else found[0], plain)
        parsed = DesignInfo(list(names)).linear_constraint(plain)
    except (PatsyError, ValueError, ZeroDivisionError, RecursionError) as error:
        words = re.findall(r"[A-Za-z_.][\w.:]*", text)
        unknown = next((word for word in words if not any(word in name for name in names)), text)
        raise InputError(
            f"Cannot read the hypothesis {text!r} ({getattr(error, 'message', error)}). "
            "Write linear equations "
            f"such as 'a = b, c = 0' in the coefficients {few(names)}.{suggest(unknown, [*names, *terms])}"
        ) from None
    return np.hstack([parsed.coefs, parsed.constants])


def _from_matrix(hypothesis: Any, p: int) -> Floats:
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != p or not np.isfinite(matrix).all():
        raise InputError(
            f"A hypothesis is text such as 'x1 = x2', a term's name, or a matrix with {count(p, 'column')}."
        )
    return np.hstack([matrix, np.zeros((len(matrix), 1))])


def label_constraint(row: Floats, names: Sequence[str]) -> str:
    """Write a row of a constraint matrix as ``a - 2 * b``."""
    parts = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} * '}{name}"
        for value, name in zip(row, names, strict=True)
        if value
    ]
    return " ".join(parts).removeprefix("+ ")


def is_testable(covariance: Floats, df: float) -> bool:
    """Say whether a covariance matrix has full rank, and enough degrees of freedom for its size."""
    if not 0 < len(covariance) < df + 1:
        return False
    return bool(np.isfinite(covariance).all() and independent_columns(covariance).all())


def quadratic_test(
    name: str, deviation: Floats, covariance: Floats, df: float, adjust: bool = True, **details: Any
) -> TestResult:
    """Test that ``deviation`` has mean zero: chi-squared, or F when ``df`` is finite.

    F has Korn and Graubard's (1999) adjustment for the noise in the covariance matrix, unless not ``adjust``.
    """
    q = len(deviation)
    if np.isnan(covariance).all():
        raise VarianceError(
            f"{name}: there are no standard errors to test with. Name an engine in variance=."
        )
    if not is_testable(covariance, df if adjust else np.inf):
        raise VarianceError(
            f"{name}: the covariance matrix of the {count(q, 'quantity', 'quantities')} tested is singular. "
            "There may be too few PSUs, clusters, replicates or events for so many. Test fewer at once."
        )
    chi_squared = float(deviation @ invert(covariance) @ deviation)
    if np.isinf(df):
        return TestResult(
            name=name, statistic=chi_squared, df=q, p_value=wald_p(chi_squared, q, df), **details
        )
    left = df - q + 1 if adjust else df
    adjusted = chi_squared * left / df
    return TestResult(
        name=name,
        statistic=adjusted / q,
        df=q,
        p_value=wald_p(adjusted, q, left),
        distribution="F",
        df_denominator=left,
        **details,
    )


def tests_by_term(
    deviation: Floats,
    covariance: Floats,
    terms: Mapping[str, Sequence[int]],
    df: float | Callable[..., float],
    adjust: bool = True,
) -> pd.DataFrame:
    """Test each term's entries. A term that has none, or a singular covariance, gives a missing row.

    ``df`` is a number, or a function of the positions tested.
    """
    rows, finite = [], not callable(df) and np.isfinite(df)
    for label, positions in terms.items():
        block, own = covariance[np.ix_(positions, positions)], df(list(positions)) if callable(df) else df
        finite |= np.isfinite(own)
        test = (
            quadratic_test(label, deviation[list(positions)], block, own, adjust)
            if is_testable(block, own if adjust else np.inf)
            else None
        )
        rows.append(
            (np.nan, len(positions), np.nan, np.nan)
            if test is None
            else (test.statistic, test.df, test.df_denominator, test.p_value)
        )
    columns = ["statistic", "df", "df_denominator", "p_value"]
    table = pd.DataFrame(rows, pd.Index(list(terms), name="term"), columns)
    return table if finite else table.drop(columns="df_denominator")
