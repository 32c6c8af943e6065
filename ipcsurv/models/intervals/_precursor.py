"""The close-precursor test (Pantoja-Galicia 2007, sections 1.2 and 2.4): its arguments and its result."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_number, check_points, check_size, count
from ipcsurv._limits import MAX_KAPPAS
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.models.intervals._density_group import GroupFit, Reader
from ipcsurv.models.intervals._grid_readings import GridDensity
from ipcsurv.models.intervals._plots import plot_against_kappa
from ipcsurv.numerics import two_sided_p
from ipcsurv.report import Curve, TestResult, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 20_000
#: Q is a difference of probabilities, so a smaller standard error than this is rounding.
_NO_SPREAD = 1e-9
_BIAS_NOTE = (
    ". With a jump along the diagonal, degree=0 biases Q where the density slopes, and a large sample "
    "rejects too often. Confirm the result with degree=1."
)

Kappa = Floats | Callable[[float], float]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PrecursorTest(TestResult):
    """A :class:`~ipcsurv.TestResult` that can plot Q against kappa."""

    _groups: tuple[str, ...]
    _level: float
    _biased: bool

    def _line(self) -> str:
        rows = 0 if self.table is None else len(self.table)
        line = super()._line() + f", for the most extreme of {rows}, allowing for all" * (rows > 1)
        return line + _BIAS_NOTE * self._biased

    @labelled
    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Plot Q against kappa with pointwise limits, named by ``label``, and return the axes."""
        if self.table is None or self.table["kappa"].dtype.kind != "f":
            raise InputError(
                "Q cannot be plotted against a function. Give precursor_test() a list of numbers."
            )
        size = len(self.table) // len(self._groups)
        curves = [
            Curve.of(", ".join(filter(None, (label, group))), self.table[i * size : (i + 1) * size], "kappa")
            for i, group in enumerate(self._groups)
        ]
        return plot_against_kappa(curves, ax, self._level)


def read_kappa(kappa: Any, groups: int) -> Kappa:
    if callable(kappa):
        return kappa
    lengths = check_points("kappa", kappa)
    check_size(
        "The test, with a row for each kappa and group,", len(lengths) * groups, MAX_KAPPAS, "Ask for fewer."
    )
    return np.array([check_number("kappa", length) for length in lengths.tolist()])


def read_between(between: Any) -> tuple[float, float]:
    ends = check_points("between", (-np.inf, np.inf) if between is None else between)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"between must be two times, the earlier first, not {between!r}.")
    return ends[0], ends[1]


def precursor_block(
    fit: GroupFit, kappa: Kappa, between: tuple[float, float]
) -> tuple[dict[str, Any], Reader]:
    """Return one group's key column, and the reader of its Q for each kappa."""
    first, second = fit.em.axes
    # After the last possible second event no one is at risk, and the ratios in Q would be the kernel's tails.
    low, high = between[0], min(between[1], fit.last[1], second.high)
    counted = np.diff(np.clip(first.edges, low, max(low, high))) / first.width
    if not counted.any():
        raise InputError(
            f"No first event can come before a second one between the times {between[0]:g} and "
            f"{between[1]:g}, so there is nothing to test. Check between=, and the order of the two times."
        )
    if callable(kappa):
        lengths: Floats = np.zeros((1, first.n))
        lengths[0, counted > 0] = _evaluate(kappa, np.clip(first.centres[counted > 0], low, high))
        column = np.array(["function"], dtype=object)
    else:
        lengths, column = kappa[:, None], kappa
    return {"kappa": column}, partial(GridDensity.precursor, ends=first.centres + lengths, counted=counted)


def _evaluate(kappa: Callable[[float], Any], times: Floats) -> list[float]:
    lengths = []
    for time in times.tolist():
        value = np.asarray(kappa(time))
        length = value.item() if value.size == 1 else value
        if not isinstance(length, numbers.Real) or not 0 <= float(length) < np.inf:
            raise InputError(
                f"kappa({time:g}) is {length!r}, but it must be one finite number, zero or more, at every "
                "time of the first event. Correct the function, or limit the times with between=."
            )
        lengths.append(float(length))
    return lengths


def judge(
    table: pd.DataFrame, covariance: Floats, *, index: pd.Index, df: Floats, single: bool, **details: Any
) -> PrecursorTest:
    """Test each row of a table of Q, and all of them together by the most extreme."""
    estimates, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    testable = errors > _NO_SPREAD
    if (constant := errors <= _NO_SPREAD).any():
        warn(
            f"Q has no standard error in {count(constant.sum(), 'row')} of the test, and so no p-value. "
            "A kappa of zero, or one as long as the range of the times, makes Q zero whatever the data.",
            VarianceWarning,
        )
    ratios = estimates / np.where(testable, errors, np.nan)
    p_values = two_sided_p(ratios, df)
    top = int(np.nanargmax(np.abs(ratios))) if testable.any() else 0
    p_value = p_values[top]
    if testable.sum() > 1:
        correlation = covariance[np.ix_(testable, testable)] / np.outer(errors[testable], errors[testable])
        p_value = _chance_of_any(p_value, correlation)
    return PrecursorTest(
        statistic=float(ratios[top]),
        df=float(df[top]),
        p_value=float(p_value),
        distribution="z" if np.isinf(df[top]) else "t",
        estimate=float(estimates[0]) if single else pd.Series(estimates, index, name="estimate"),
        std_error=float(errors[0]) if single else pd.Series(errors, index, name="std_error"),
        table=table.assign(statistic=ratios, p_value=p_values),
        **details,
    )


def _chance_of_any(p_value: float, correlation: Floats) -> float:
    """Return the chance that any of some correlated normal statistics has so small a p-value.

    Each draw is made to exceed the threshold in one statistic, and counts for one over the number in which
    it does (Owen, Maximov and Chertkov 2019). So the relative error is small however small the chance.
    """
    k, rng, tail = len(correlation), np.random.default_rng(0), p_value / 2
    if tail < 1e-300:
        return k * p_value
    values, vectors = np.linalg.eigh(correlation)
    draws = rng.standard_normal((_DRAWS, k)) @ (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    rows = np.arange(_DRAWS)
    chosen, beyond = rows % k, -special.ndtri(tail * (1 - rng.random(_DRAWS)))
    draws += (beyond - draws[rows, chosen])[:, None] * correlation[chosen]
    exceeding = (np.abs(draws) >= -special.ndtri(tail)).sum(axis=1)
    return min(k * p_value * float(np.mean(1 / np.maximum(exceeding, 1))), 1.0)
