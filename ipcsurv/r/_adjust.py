"""``subset``, ``calibrate`` and ``postStratify``."""

from typing import Any

import numpy as np

from ipcsurv.exceptions import InputError
from ipcsurv.inference import subset_mask
from ipcsurv.r._arguments import ITERATION, STORAGE, check_design, choose, r_function
from ipcsurv.r._expressions import Context
from ipcsurv.survey import Design, roster_of
from ipcsurv.tables import as_frame

_BOUNDS = "Use bounds, which limits the factor by which each weight changes."
_BY_PERSON = "People are calibrated one by one, to totals for the whole population."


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
        design
        if condition is None
        else design.subset(subset_mask(roster_of(design).data, condition, context))
    )


@r_function(
    **dict.fromkeys(("bounds_const", "trim"), _BOUNDS),
    **dict.fromkeys(("aggregate_stage", "aggregate_index", "stage"), _BY_PERSON),
    **dict.fromkeys(("maxit", "epsilon", "verbose", "force"), ITERATION),
    **dict.fromkeys(("sparse", "compress"), STORAGE),
    variance="The calibration model has a constant variance.",
)
def calibrate(
    design: Any,
    formula: str,
    population: Any,
    aggregate_stage: None = None,
    stage: int = 0,
    variance: None = None,
    bounds: Any = (-np.inf, np.inf),
    calfun: str = "linear",
) -> Any:
    """Adjust a design's weights to meet population totals. Other arguments must keep their defaults.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The sample.
    formula : str
        One-sided, such as ``"~ sex + region"``.
    population : dict, Series or sequence
        The total of each column of the formula's model matrix, by R's column name or in order.
    bounds : pair of float
        The least and the greatest factor by which a weight may change.
    calfun : {"linear", "raking", "logit"}
        The form of the adjustment. ``"logit"`` needs finite bounds.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"sex": ["F", "F", "M", "M"], "w": [10, 30, 20, 20]})
    >>> calibrate(design, "~sex", {"(Intercept)": 100, "sexM": 40}).weights.round(1)
    array([15., 45., 20., 20.])
    """
    if isinstance(formula, list | tuple):
        raise InputError(
            "calibrate() does not support a list of margins as formula. Join them, as in '~ sex + region', "
            "and give the total of each column."
        )
    method = choose("calfun", calfun, ("linear", "raking", "logit"))
    unbounded = np.array_equal(bounds, (-np.inf, np.inf))
    return check_design(design).calibrate(formula, population, method, None if unbounded else bounds)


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
