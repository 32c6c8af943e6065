"""From ``tt()``, ``pspline()`` and ``frailty()`` in a formula to what the likelihood takes."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceError, VarianceWarning
from ipcsurv.formula import ModelFrame, evaluate_numbers, expression_names
from ipcsurv.models.cox._frailty import GammaFrailty
from ipcsurv.models.cox._penalised import PenalisedPoint, Penalty, Roughness
from ipcsurv.numerics import sum_by
from ipcsurv.variance import Sample
from ipcsurv.variance._interface import BuiltIn

#: An R expression in ``x`` and ``t`` or a function of them, or one of those for each ``tt()`` term.
TimeTransforms = str | Callable[..., Any] | Sequence[str | Callable[..., Any]] | None


@dataclass(frozen=True)
class TimeTransform:
    """The user's function of a covariate and the time, with its answers checked."""

    label: str
    function: str | Callable[..., Any]
    context: Mapping[str, Any] | None
    broadcasts: bool = False  # whether it takes a row of x and a column of t, so that log(t) is taken once

    def __call__(self, x: Floats, t: Floats) -> Floats:
        if self.broadcasts:
            return self._evaluate(x, t)
        shape = np.broadcast_shapes(x.shape, t.shape)
        values, times = (np.broadcast_to(part, shape).ravel() for part in (x, t))
        found = self._evaluate(values, times)
        if found.shape != values.shape:
            raise InputError(
                f"tt= must give {self.label} one number for each pair of x and t. "
                "For several columns, write several tt() terms, and give tt= a list."
            )
        return found.reshape(shape)

    def _evaluate(self, x: Floats, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            if not isinstance(self.function, str):
                return np.asarray(self.function(x.copy(), t.copy()), dtype=float)
            if x.ndim == 1:
                return evaluate_numbers(self.function, {"x": x, "t": t}, self.context)
            # An expression takes vectors of one length. Here each has one entry, which is a table.
            return evaluate_numbers(self.function, {"x": x[None], "t": t[None]}, self.context)[0]

    def checked(self, x: Floats, t: Floats) -> "TimeTransform":
        """Return the function in its quickest form, after a trial on the events' values and times.

        Refuse one that looks at other rows, as ``rank`` and ``mean`` do: it sees them in blocks.
        """
        together, cut = self(x, t), max(len(x) // 3, 1)
        apart = np.concatenate([self(x[:cut], t[:cut]), self(x[cut:], t[cut:])]) if len(x) > 1 else together
        if not np.allclose(together, apart, rtol=1e-10, atol=0, equal_nan=True):
            raise InputError(
                f"tt= gives {self.label} values that depend on the other rows, as a mean or a rank does. "
                "It must be a function of one x and one t. Write any centre or scale as a number."
            )
        some = np.linspace(0, 1, 24)
        row = np.quantile(x, some, method="nearest")[None]
        column = np.quantile(t, some[::2], method="nearest")[:, None]
        try:
            return replace(self, broadcasts=np.array_equal(self._evaluate(row, column), self(row, column)))
        except Exception:  # it was written for two vectors, in whatever way
            return self


def time_transforms(
    frame: ModelFrame, tt: TimeTransforms, context: Mapping[str, Any] | None
) -> dict[int, TimeTransform]:
    """Return the function of each ``tt()`` term, by its column."""
    terms = frame.time_terms
    if tt is None:
        if terms:
            raise InputError(
                f"{few(terms)} needs tt=, a function of the covariate x and the time t, such as "
                "tt='x * log(t + 20)'."
            )
        return {}
    if not terms:
        raise InputError(
            "tt= is given, but the formula has no tt() term. Write one, as in '~ age + tt(age)'."
        )
    functions: Any = list(tt) if isinstance(tt, list | tuple) else [tt]
    if not all(isinstance(function, str) or callable(function) for function in functions):
        raise InputError(
            f"tt must be an R expression in x and t, a function of them, or a list of those, not {tt!r}."
        )
    if len(functions) not in (1, len(terms)):
        raise InputError(
            f"tt= has {len(functions)} functions for {few(terms)}. Give one, or one for each term."
        )
    functions *= len(terms) // len(functions)
    for function in functions:
        _check_names(function, frame, context)
    return {
        column: TimeTransform(label, function, context)
        for (label, column), function in zip(terms.items(), functions, strict=True)
    }


def _check_names(function: Any, frame: ModelFrame, context: Mapping[str, Any] | None) -> None:
    """Catch a column named in place of ``x`` or ``t``, and a function that takes the two in reverse."""
    if isinstance(function, str):
        names = [name for name in expression_names(function) if name not in ("x", "t", *(context or ()))]
        if columns := [name for name in names if name in frame.data]:
            raise InputError(
                f"tt= cannot see the column {few(columns)}. Write x for the variable inside tt(), and t for "
                "the time, as in tt='x * log(t + 20)'."
            )
    elif inspect.isfunction(function) and list(inspect.signature(function).parameters)[:1] in (
        ["t"],
        ["time"],
    ):
        raise InputError("tt= is called with the covariate first and the time second. Write lambda x, t: ...")


def roughness(
    label: str, columns: Ints, options: Mapping[str, Any], scales: Floats, kept: Bools, unit: float
) -> Roughness:
    """Return a P-spline's penalty on second differences, on the working scale of the columns that are kept.

    ``unit`` is the working weight of one case. The basis lacks its first column, whose coefficient is zero.
    """
    columns = np.asarray(columns)
    differences = (np.diff(np.eye(len(columns) + 1), 2, axis=0)[:, 1:] / scales[columns])[:, kept[columns]]
    positions, matrix = (np.cumsum(kept) - 1)[columns[kept[columns]]], unit * differences.T @ differences
    if options["theta"] is not None:
        theta = check_number(f"theta in {label}", options["theta"], 0, 1)
        return Roughness(positions, matrix, theta / (1 - theta))
    return Roughness(positions, matrix, df=check_number(f"df in {label}", options["df"], 1, len(columns)))


def frailty(frame: ModelFrame, weights: Floats, cases: Floats) -> GammaFrailty:
    """Return the frailties' penalty. ``cases`` counts each row's."""
    assert frame.frailty is not None
    label, groups, options = frame.frailty
    if groups.n < 2:
        raise InputError(
            f"{label} has one group, so its frailty cannot be told from the baseline. Drop the term."
        )
    sizes = sum_by(groups.codes, cases, groups.n)
    copies = (sum_by(groups.codes, weights, groups.n) / sizes)[groups.codes]
    if (changing := np.abs(weights / cases - copies) > 1e-6 * copies).any():
        labels = [groups.labels[g] for g in np.unique(groups.codes[changing])]
        raise InputError(
            f"The weights change within {few(labels)}, as dropout weights do, and a frailty is defined only "
            f"for a group with one weight. Use cluster() in place of {label}."
        )
    theta, df = options["theta"], options["df"]
    if theta is not None:
        return GammaFrailty(groups.codes, sizes, 1 / check_number(f"theta in {label}", theta))
    df = None if df is None else check_number(f"df in {label}", df, 0, groups.n - 1)
    return GammaFrailty(groups.codes, sizes, df=df, estimated=df is None)


def check_frailty_engine(engine: BuiltIn, sample: Sample) -> None:
    """Refuse an engine that would take the rows of a frailty's group to be independent."""
    if (
        not (engine._trusts_model(sample) or engine._is_blank)
        and sample.design is None
        and sample.clusters is None
    ):
        raise VarianceError(
            f"The {engine.name} variance would take rows that share a frailty to be independent. "
            "Name the groups in cluster() too, as in '~ x + frailty(id) + cluster(id)'."
        )


def warn_of_split_groups(frame: ModelFrame, sample: Sample) -> None:
    """Warn if ``cluster()`` parts rows that share a frailty. A design's PSUs are as they were drawn."""
    assert frame.frailty is not None
    if sample.design is not None or sample.clusters is None:
        return
    label, groups, _ = frame.frailty
    homes = np.zeros(groups.n, dtype=np.intp)
    homes[groups.codes] = sample.clusters
    if len(split := np.unique(groups.codes[homes[groups.codes] != sample.clusters])):
        warn(
            f"The rows of {few([groups.labels[g] for g in split])} share a frailty but lie in several "
            "clusters, which the standard errors take to be independent. "
            f"Cluster on the groups of {label}, or on wider ones.",
            VarianceWarning,
        )


def check_exact_ties(frame: ModelFrame, sample: Sample, counted: bool) -> None:
    """Refuse what the exact partial likelihood cannot take. ``counted`` weights count at face value."""
    remedy = "Use ties='efron', or DiscreteHazard if time is truly discrete."
    if special := [*frame.time_terms, *frame.splines, *([frame.frailty[0]] if frame.frailty else [])]:
        raise InputError(f"ties='exact' cannot be used with {few(special)}. {remedy}")
    weights = sample.weights * (sample._scale if counted else 1.0)
    if np.abs(weights - 1).max() > 1e-12:
        given = np.unique((sample.weights * sample._scale).round(6))
        raise InputError(
            f"ties='exact' is for unweighted rows, but these have the weights {few(given)}. {remedy}"
        )


def penalty_table(point: PenalisedPoint, labels: Sequence[str]) -> pd.DataFrame:
    """Return each penalised term's ``theta``, as R states it, and its effective degrees of freedom."""
    penalties: Sequence[Penalty] = point.penalties
    thetas = [
        p.strength / (1 + p.strength) if isinstance(p, Roughness) else 1 / p.strength for p in penalties
    ]
    found = [point.penalty_df(j) for j in range(len(penalties))]
    for label, penalty, df in zip(labels, penalties, found, strict=True):
        if penalty.df is not None and abs(df - penalty.df) > 0.01:
            warn(
                f"The data allow {label} no nearer than {df:.2f} degrees of freedom, which it has been given."
            )
    return pd.DataFrame({"theta": thetas, "df": found}, pd.Index(labels, name="term", dtype=object))
