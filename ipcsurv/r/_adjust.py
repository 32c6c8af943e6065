"""``subset``, and the functions that adjust a design's weights."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_number, check_points
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.inference import subset_mask
from ipcsurv.r._arguments import STORAGE, Control, check_design, check_flags, choose, r_function
from ipcsurv.r._expressions import Context, per_row
from ipcsurv.survey import (
    Design,
    Distance,
    calibrated,
    constraints,
    raked,
    read_distance,
    stage_units,
    trimmed,
)
from ipcsurv.tables import as_floats, as_frame


@r_function(select="Choose columns with pandas.", drop="The result is always of the same kind as x.")
def subset(x: Any, subset: Any, *, context: Context = None) -> Any:
    """Restrict a design to a domain, or keep some rows of a table.

    Parameters
    ----------
    x : SurveyDesign, ReplicateDesign or DataFrame
        Everyone stays in a design, so that standard errors stay right.
    subset : str or array of bool
        An R expression, or a mask. A missing value is false.
    context : dict, optional
        Functions and constants that R would find in the workspace.

    Examples
    --------
    >>> subset({"age": [20, None, 50]}, "age > 30")
        age
    2  50.0
    """
    if isinstance(x, Design):
        return domain(x, subset, context)
    table = as_frame(x, "x")
    return table.take(np.flatnonzero(subset_mask(table, subset, context)))


def domain(design: Any, condition: Any, context: Context) -> Design:
    """Return a design, restricted by any condition."""
    design = check_design(design)
    return (
        design if condition is None else design.subset(subset_mask(design._roster.data, condition, context))
    )


@r_function(
    stage="Totals are for the whole population, and not for each cluster.",
    force="A calibration that misses its totals is an error. Widen bounds, and cut back with trim.",
    phase="To calibrate the first phase, calibrate its SurveyDesign and then make a TwoPhaseDesign.",
)
def calibrate(
    design: Any,
    formula: Any,
    population: Any = None,
    aggregate_stage: int | None = None,
    stage: int = 0,
    variance: Any = None,
    bounds: Any = (-np.inf, np.inf),
    calfun: str = "linear",
    maxit: int = 50,
    epsilon: Any = 1e-7,
    verbose: bool = False,
    force: bool = False,
    trim: Any = None,
    bounds_const: bool = False,
    sparse: bool = False,
    *,
    aggregate_index: Any = None,
    compress: bool | None = None,
    phase: int = 2,
) -> Any:
    """Adjust a design's weights to meet population totals.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample.
    formula : str or list of str
        One-sided, such as ``"~ sex + region"``, or a list of margins as in :func:`rake`.
    population : dict, Series or sequence, optional
        The total of each column of the formula's model matrix, by R's column name or in order, or a table
        of counts for each margin. Without it, a two-phase design is calibrated to its first phase.
    aggregate_stage : int, optional
        Change by one factor the weights within each unit of this stage, counting from 1.
    aggregate_index : str or array, optional
        Do so within each of these groups, such as households.
    variance : sequence, optional
        What the variance of the calibration model is proportional to: a value for each person, or the
        coefficients of the model matrix's columns.
    bounds : pair or dict
        The least and the greatest factor by which a weight may change. In a dict, ``lower`` and ``upper``
        may have a value for each person.
    bounds_const : bool
        The bounds are on the weights themselves.
    calfun : {"linear", "raking", "logit"}
        The form of the adjustment. ``"logit"`` needs finite bounds.
    trim : pair of float, optional
        Cut the factors back to these limits afterwards. The sum of the weights stays, but not the totals.
    maxit, epsilon, verbose, sparse, compress
        Accepted, and of no effect: the totals are met to rounding error, or else that is an error.
    stage, force, phase
        They must keep their defaults.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"sex": ["F", "F", "M", "M"], "w": [10, 30, 20, 20]})
    >>> calibrate(design, "~sex", {"(Intercept)": 100, "sexM": 40}).weights.round(1)
    array([15., 45., 20., 20.])
    """
    check_flags(bounds_const=bounds_const, verbose=verbose, sparse=sparse)
    refused = {"rrz": "Fit the chances with a logistic regression, and give them to twophase() as probs."}
    method = choose("calfun", calfun, ("linear", "raking", "logit"), refused)
    distance = _distance(check_design(design), method, bounds, bounds_const)
    wanted = constraints(design, formula, population)
    groups = _groups(design, aggregate_stage, aggregate_index)
    if variance is not None:
        distance = replace(distance, spread=_spread(design, variance, wanted.matrix))
    for values in () if groups is None else (distance.low, distance.high, distance.spread):
        if np.ndim(values) and (pd.Series(values).groupby(groups).nunique() > 1).any():
            raise InputError(
                "People who are aggregated share a factor, so must share their bounds and variance."
            )
    if trim is not None:
        limits = check_points("trim", trim)
        if len(limits) != 2 or not limits[0] < 1 < limits[1]:
            raise InputError(
                f"trim must be two factors, one on each side of 1, such as (0.5, 2), not {trim!r}."
            )
        trim = tuple(limits.tolist())
    return calibrated(design, wanted, distance, population is None, groups=groups, trim=trim)


def _by_person(design: Design, values: Any, role: str) -> Floats:
    """Return one number, or one for each person, over the people who are calibrated."""
    roster = design._roster
    values = np.full(design.n, values) if isinstance(values, numbers.Real) else values
    found = as_floats(per_row(values, roster.data, role), role)[roster.counted]
    if np.isnan(found).any():
        raise InputError(f"{role} has missing values. Give a number for each person.")
    return found


def _distance(design: Design, method: str, bounds: Any, constant: bool) -> Distance:
    if not isinstance(bounds, Mapping) and not constant:
        return read_distance(method, None if np.array_equal(bounds, (-np.inf, np.inf)) else bounds)
    if not isinstance(bounds, Mapping):
        bounds = dict(zip(("lower", "upper", "more"), check_points("bounds", bounds).tolist(), strict=False))
    if set(bounds) != {"lower", "upper"}:
        raise InputError("bounds must be a pair of numbers, or a dict with 'lower' and 'upper'.")
    unit = design.weights[design._roster.counted] if constant else 1.0
    low, high = (_by_person(design, bounds[key], f"The {key} bound") / unit for key in ("lower", "upper"))
    if not (low < high).all():
        raise InputError("Each lower bound must be below its upper bound.")
    if method == "logit" and not ((low < 1) & (high > 1) & np.isfinite(high - low)).all():
        raise InputError(
            "calfun='logit' needs finite bounds, with each person's present weight between them."
        )
    return Distance(method, low, high)


def _spread(design: Design, variance: Any, matrix: Floats) -> Floats:
    spread: Floats
    if not isinstance(variance, str) and np.size(variance) == matrix.shape[1] != design.n:
        spread = matrix @ check_points("variance", variance)
    else:
        spread = _by_person(design, variance, "variance")
    if not (np.isfinite(spread) & (spread > 0)).all():
        raise InputError("variance must be positive and finite for everyone who is calibrated.")
    return spread / spread.mean()


def _groups(design: Design, stage: int | None, index: Any) -> Ints | None:
    roster = design._roster
    if stage is None and index is None:
        return None
    if stage is None:
        labels = per_row(index, roster.data, "aggregate_index").to_numpy()
    elif index is None and check_count("aggregate_stage", stage) <= len(units := stage_units(design)):
        labels = units[stage - 1]
    else:
        raise InputError("Give aggregate_stage, a stage of the ids of svydesign(), or else aggregate_index.")
    codes = pd.factorize(labels[roster.counted])[0]
    if (codes < 0).any():
        raise InputError("aggregate_index has missing values. Give everyone a group.")
    return codes


@r_function()
def rake(
    design: Any,
    sample_margins: Any,
    population_margins: Any,
    control: Control = None,
    compress: bool | None = None,
) -> Any:
    """Post-stratify by each of several margins in turn, until the weights meet them all.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample.
    sample_margins : list of str
        The margins, such as ``["~sex", "~age + region"]``.
    population_margins : list
        The counts of each, as in :func:`postStratify`.
    control : dict, optional
        ``maxit``, the most rounds (10), and ``epsilon`` (1). Raking stops when no cell of the margins' joint
        table changes by ``epsilon``, which below 1 is a share of the total weight.
    compress
        Accepted, and of no effect.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"sex": ["F", "F", "M", "M"], "old": [0, 1, 0, 1], "w": [25, 25, 25, 25]}
    >>> design = svydesign("~1", weights="~w", data=people)
    >>> rake(design, ["~sex", "~old"], [{"F": 60, "M": 40}, {0: 75, 1: 25}]).weights
    array([45., 15., 30., 10.])
    """
    if not isinstance(control, Mapping | None):
        raise InputError(f"control must be a dict, such as {{'maxit': 50}}, not {control!r}.")
    settings = {"maxit": 10, "epsilon": 1, "verbose": False}
    for key, value in (control or {}).items():
        settings[choose("A key of control", key, tuple(settings))] = value
    epsilon, roster = check_number("epsilon", settings["epsilon"]), check_design(design)._roster
    tolerance = epsilon * roster.weights[roster.counted].sum() if epsilon < 1 else epsilon
    return raked(
        design, sample_margins, population_margins, check_count("maxit", settings["maxit"]), tolerance
    )


@r_function()
def trimWeights(
    design: Any,
    upper: float = np.inf,
    lower: float = -np.inf,
    strict: bool = False,
    *,
    compress: bool = False,
) -> Any:
    """Cut extreme weights back, and share what is cut equally among the rest, so that the total stays.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample. A person's replicate weights change by the same factor as the full-sample weight.
    upper, lower : float
        The limits of a weight.
    strict : bool
        Trim again for as long as the sharing pushes other weights past the limits.
    compress
        Accepted, and of no effect.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> trimWeights(svydesign("~1", weights="~w", data={"w": [10, 20, 60]}), upper=40).weights
    array([20., 30., 40.])
    """
    check_flags(strict=strict, compress=compress)
    limits = check_points("lower and upper", [lower, upper])
    if not limits[0] < limits[1]:
        raise InputError(f"lower={lower!r} must be below upper={upper!r}. As in R, upper comes first.")
    return trimmed(check_design(design), float(limits[0]), float(limits[1]), strict)


@r_function(
    partial="Merge the groups that the sample lacks with neighbours, or remove them from population.",
    compress=STORAGE,
)
def postStratify(design: Any, strata: str, population: Any, partial: bool = False) -> Any:
    """Scale a design's weights so that each group's add up to its population count.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample.
    strata : str
        The columns whose combinations are the groups, such as ``"~ sex + region"``.
    population : DataFrame, Series or dict
        A table of those columns and ``Freq``, or counts by label, as ``value_counts`` gives.
    partial : bool
        It must be false.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"sex": ["F", "F", "M", "M"], "w": [10, 30, 20, 20]})
    >>> postStratify(design, "~sex", {"sex": ["F", "M"], "Freq": [60, 40]}).weights
    array([15., 45., 20., 20.])
    """
    return check_design(design).poststratify(strata, population)
