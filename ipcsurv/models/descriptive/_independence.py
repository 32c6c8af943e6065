"""Tests that the rows and the columns of a survey's table are independent (Rao and Scott, 1984)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_TESTED_CELLS
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.inference import FitState, Variance
from ipcsurv.models.descriptive._ratios import Totals
from ipcsurv.models.descriptive._variables import Entries, SurveyVariable
from ipcsurv.numerics import divide, quadratic_tail, wald_p
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.tables import Part

METHODS = ("F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint")


@dataclass(frozen=True)
class _Departure:
    """How far some tables are from independence.

    ``pearson`` is the statistic for one case. The columns of ``interactions`` span what no margin explains.
    ``excess`` is the shares less their expected values, in the cells that are free, and ``slopes`` its
    derivative in the shares.
    """

    pearson: float
    interactions: Floats
    excess: Floats
    slopes: Floats


def _departure(shares: Floats) -> _Departure:
    """Take tables by rows by columns. A row or a column that is empty in a table plays no part there."""
    pearson, interactions, excess, slopes = 0.0, [], [], []
    for table in shares:
        rows, columns, whole = table.sum(axis=1), table.sum(axis=0), table.sum() or 1.0
        expected = np.outer(rows, columns) / whole
        pearson += divide((table - expected) ** 2, expected).sum()
        first, second = (np.eye(len(margin))[:, margin > 0] for margin in (rows, columns))
        interactions.append(np.kron(first[:, 1:] - first[:, :1], second[:, 1:] - second[:, :1]))
        first, second = first[:, 1:], second[:, 1:]
        excess.append((first.T @ (table - expected) @ second).ravel())
        slopes.append(np.kron(first - rows @ first / whole, second - columns @ second / whole))
    blocks = linalg.block_diag(*interactions), linalg.block_diag(*slopes)
    return _Departure(pearson, blocks[0], np.concatenate(excess), blocks[1])


def independence_test(
    name: str,
    state: FitState,
    rows: Ints,
    cells: Ints,
    shape: tuple[int, int, int],
    method: str = "F",
    variance: Variance | None = None,
) -> TestResult:
    """Test independence within every table. Each of the sample's ``rows`` is in one of the ``cells``.

    ``shape`` is tables by rows by columns. The result's ``table`` has Pearson's statistic, its degrees of
    freedom under simple random sampling, and the mean design effect.
    """
    size, sample, engine = int(np.prod(shape)), state.sample, state.resolve(variance)
    check_size(
        "The table to be tested", size, MAX_TESTED_CELLS, "Merge levels, or test one domain at a time."
    )
    variable = SurveyVariable([Part("cell", level="")] * size, rows, cells)
    entries = Entries([variable], [np.zeros(len(sample.weights), dtype=np.intp)], 1, sample)
    shares, n = entries.ratios.estimate, int(entries.known[0])
    found = _departure(shares.reshape(shape))
    if not (q := len(found.excess)):
        raise InputError(f"There is no {name}: each variable needs two levels or more. Widen the sample.")
    if engine._is_blank:
        raise VarianceError(f"There are no standard errors for a {name}. Name an engine in variance=.")
    test_df = state.test_df(entries.ratios, engine)
    if method in ("Wald", "adjWald"):
        counts = Totals(entries.ratios.top, sample.weights, 1 / entries.weight[0])
        covariance = found.slopes.T @ state.covariance(counts, engine) @ found.slopes
        df, adjust = test_df(found.slopes.T), method == "adjWald"
        return quadratic_test(f"Wald {name}", found.excess, covariance, df, adjust, engine=engine.name)

    scaled = divide(found.interactions, shares[:, None])
    # Several empty cells can leave some interactions with no variance even under simple random sampling.
    values, axes = np.linalg.eigh(found.interactions.T @ scaled / n)
    kept = values > 1e-12 * values.max()
    scaled = scaled @ (axes[:, kept] / np.sqrt(values[kept]))
    covariance = scaled.T @ state.covariance(entries.ratios, engine) @ scaled
    if not np.trace(covariance) > 1e-9:
        raise VarianceError(f"There is no {name}: the table rests on too few PSUs. Widen the sample.")
    effects, pearson = np.linalg.eigvalsh(covariance).clip(0), n * found.pearson
    if sample._independent and engine._trusts_model(sample):
        # The estimates say the same, unless a cell is empty.
        effects = np.ones(q)
    table = pd.DataFrame({"pearson": [pearson], "df": [q], "deff": [effects.mean()]})
    parts = _referred(pearson, effects, q, method, lambda: test_df(scaled.T))
    return TestResult(name=f"Rao-Scott {name}", table=table, engine=engine.name, **parts)


def _referred(
    pearson: float, effects: Floats, q: int, method: str, df: Callable[[], float]
) -> dict[str, Any]:
    """Refer Pearson's statistic to a sum of chi-squared variables, weighted by the design ``effects``."""
    first_order = pearson / effects.mean()
    if method == "Chisq":
        return {"statistic": first_order, "df": q, "p_value": wald_p(first_order, q, np.inf)}
    # Satterthwaite's degrees of freedom, and Thomas and Rao's for the denominator.
    top = float(effects.sum() ** 2 / (effects**2).sum())
    bottom, ratio = top * df(), pearson / effects.sum()
    denominator = None if np.isinf(bottom) else bottom
    if method != "F":
        p_value = quadratic_tail(pearson, effects[effects > 0], bottom)
        parts = {"distribution": "Rao-Scott", "df_denominator": denominator}
        return {"statistic": first_order, "df": q, "p_value": p_value, **parts}
    parts = {"df": top, "p_value": wald_p(ratio * top, top, bottom), "df_denominator": denominator}
    if denominator is None:
        return {"statistic": ratio * top, **parts}
    return {"statistic": ratio, "distribution": "F", **parts}
