"""``basehaz``, and ``survfit`` of a Cox fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_number, check_option, check_points, check_size
from ipcsurv._limits import MAX_DERIVATIVES
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import check_table_size, keyed
from ipcsurv.models.cox import CoxFit, CoxPH, tied_steps
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.r._arguments import check_flags, choose, r_function
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic

_METHODS = {1: "product-limit", 2: "breslow"}
_TIES = {1: "breslow", 2: "efron"}
_PATHS = "For covariates that change along a path of rows, use fit.predict_survival(newdata, id=...)."


@r_function()
def basehaz(fit: CoxPH, newdata: Any = None, centered: bool = True) -> pd.DataFrame:
    """Return a Cox fit's cumulative hazard at each time of an event or of censoring.

    Parameters
    ----------
    fit : CoxPH
        From :func:`coxph` or :func:`svycoxph`.
    newdata : DataFrame, optional
        The covariates of each curve.
    centered : bool
        Without ``newdata``, put the covariates at their means and indicators at zero. Otherwise all are zero.
        An offset is at its mean either way, as in R.

    Returns
    -------
    DataFrame
        ``hazard``, ``time`` and any ``strata``, as in R. With several rows of ``newdata`` the table is long,
        and ``row`` gives the position of each. The fit's ``baseline_hazard`` has standard errors.

    Examples
    --------
    >>> from ipcsurv.r import coxph
    >>> basehaz(coxph("Surv(weeks, ended) ~ 1", {"weeks": [2, 3], "ended": [1, 0]}))
       hazard  time
    0     0.5   2.0
    1     0.5   3.0
    """
    check_flags(centered=centered)
    cox, new = check_cox(fit)._cox, _profiles(fit, newdata, centered)
    if newdata is None:
        cox.reference(centered)  # It warns if the baseline at zero overflows.
    curve, rows, strata, times = _curves(cox, new, None, True, survival=False)
    table = pd.DataFrame({"hazard": curve.estimate, "time": times})
    if cox.strata is not None:
        table["strata"] = pd.Categorical.from_codes(strata, cox.strata.labels)
    return table.assign(row=rows) if len(new.matrix) > 1 else table


@r_function(
    "survfit",
    individual=_PATHS,
    id=_PATHS,
    start_time="Use fit.predict_survival(newdata, given=...).",
    influence="A variance engine of your own is given the influence values. See ipcsurv.variance.Engine.",
    na_action="Leave the rows with missing values out of newdata.",
    type="Use stype.",
)
def survfit_coxph(
    formula: CoxPH,
    newdata: Any = None,
    se_fit: bool = True,
    conf_int: float = 0.95,
    individual: bool = False,
    stype: int = 2,
    ctype: int | None = None,
    conf_type: str = "log",
    censor: bool = True,
    start_time: None = None,
    id: None = None,
    influence: bool = False,
    *,
    times: Any = None,
) -> pd.DataFrame:
    """Predict survival curves from a Cox fit. See ``survfit``."""
    fit, level = check_cox(formula), check_number("conf_int", conf_int, 0, 1)
    check_flags(se_fit=se_fit, censor=censor)
    check_option("stype", stype, _METHODS)
    scale = choose("conf_type", conf_type, (*CONF_TYPES, "none"))
    cox, state, ties = fit._cox, fit._state, None
    if ctype is not None:
        check_option("ctype", ctype, _TIES)
        if _TIES[ctype] != state.options.ties:
            ties = tied_steps(_TIES[ctype], cox.risk, state.sample.freq_weights)
    new = _profiles(fit, newdata, True)
    curve, rows, strata, at = _curves(
        cox, new, times, censor, survival=True, method=_METHODS[stype], ties=ties
    )
    keys = keyed(pd.DataFrame() if cox.strata is None else cox.strata.keys, strata, row=rows, time=at)
    keys.insert(0, "row", keys.pop("row"))
    errors = replace(state.uncertainty(curve, keys, None if se_fit else False), level=level)
    table = state.table(keys, curve.estimate, errors, "plain" if scale == "none" else scale)
    return table.assign(conf_low=np.nan, conf_high=np.nan) if scale == "none" else table


def check_cox(fit: Any) -> CoxPH:
    """Return a fitted Cox model, and refuse anything else."""
    if not isinstance(fit, CoxPH):
        raise InputError(f"fit must come from coxph() or svycoxph(), not {type(fit).__name__}.")
    fit._check_fitted()
    return fit


def _profiles(fit: CoxPH, newdata: Any, centered: bool) -> NewData:
    if newdata is None:
        centre, offset = fit._cox.scale.origin(True)
        return NewData(np.ones(1, dtype=bool), centered * centre[None], None, np.array([offset]))
    if isinstance(newdata, dict):
        # R's data.frame(age = 60, sex = 1:2) recycles its single values.
        n = max(map(np.size, newdata.values()), default=0)
        newdata = {name: v if np.ndim(v) else [v] * n for name, v in newdata.items()}
    table, spec = as_frame(newdata, "newdata"), fit._covariates.spec
    if not len(table):
        raise InputError("newdata has no rows.")
    new = spec.transform(table, need_strata=all(name in table for name in spec.strata_columns))
    if not new.complete.all():
        raise InputError(f"newdata has a missing value in {at_rows(~new.complete)}. Fill it in.")
    return new


def _curves(
    cox: CoxFit, new: NewData, times: Any, censor: bool, **options: Any
) -> tuple[Statistic, Ints, Ints, Floats]:
    """Return the curves as one statistic, with each entry's row of ``new``, stratum and time."""
    grids, n = _grids(cox, times, censor), len(new.matrix)
    sizes = np.array([len(grid) for grid in grids])
    total = n * sizes.sum() if new.strata is None else sizes[new.strata].sum()
    check_table_size(total)
    remedy = "Ask for fewer rows or times."
    check_size(
        "The derivatives of the curves",
        total * (len(cox.coefficients.parameters) + 1),
        MAX_DERIVATIVES,
        remedy,
    )
    rows, strata = (
        np.divmod(np.arange(n * len(grids)), len(grids)) if new.strata is None else (np.arange(n), new.strata)
    )
    curves, at = np.repeat(np.arange(len(rows)), sizes[strata]), np.concatenate([grids[s] for s in strata])
    offset = None if new.offset is None else new.offset[rows]
    profiles = cox.scale.rows(NewData(np.ones(len(rows), dtype=bool), new.matrix[rows], strata, offset))
    return cox.curve(profiles, curves, at, **options), rows[curves], strata[curves], at


def _grids(cox: CoxFit, times: Any, censor: bool) -> list[Floats]:
    """Return the times to report in each stratum."""
    n_strata = 1 if cox.strata is None else cox.strata.n
    if times is not None:
        return [check_points("times", times)] * n_strata
    response = cox.response
    strata = np.zeros(len(response.stop), dtype=np.intp) if cox.strata is None else cox.strata.codes
    shown = np.flatnonzero(censor | (response.status > 0))
    shown = shown[np.argsort(strata[shown], kind="stable")]
    bounds = np.searchsorted(strata[shown], np.arange(1, n_strata))
    return [np.unique(part) for part in np.split(response.stop[shown], bounds)]
