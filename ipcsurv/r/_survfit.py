"""``survfit`` and ``svykm``."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, few
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Scope, formula_text, one_number, parse_formula
from ipcsurv.models.cox import CoxPH
from ipcsurv.models.curves import CumulativeIncidence, KaplanMeier
from ipcsurv.models.intervals import Turnbull
from ipcsurv.models.multistate import MultiState, MultiStateCox
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.r._arguments import TIMEFIX, check_design, check_flags, choose, r_function
from ipcsurv.r._cases import Cases, read_table
from ipcsurv.r._cox_curves import survfit_coxph
from ipcsurv.r._expressions import Context, evaluate, surv_arguments, surv_type
from ipcsurv.r._multistate import censoring_level, history_columns
from ipcsurv.tables import as_floats

_ESTIMATES_ALONE = "Errors are computed only when a report asks. Give the report variance=False."
_TYPES = {"kaplan-meier": (1, 1), "fleming-harrington": (2, 1), "fh2": (2, 2)}


def survfit(formula: str | CoxPH | MultiStateCox, *args: Any, **keywords: Any) -> Any:
    """Estimate survival curves from a formula, or predict them from a Cox fit.

    ``survfit(formula, data, weights, subset, na_action, stype=1, ctype=1, id=, cluster=, robust=, istate=,
    conf_int=0.95, conf_type="log", start_time=, p0=, context=)``

    ``survfit(fit, newdata, se_fit=True, conf_int=0.95, stype=2, conf_type="log", censor=True, times=)``

    Parameters
    ----------
    formula : str, CoxPH or MultiStateCox
        ``Surv(...) ~ groups``, or a fit. An event that is a factor names the state moved to, and its first
        level is censoring.
    data, weights, subset, na_action, id, cluster, robust, context
        As in :func:`coxph`. The variance for competing risks is robust by default.
    istate, p0 : optional
        The state that each row is in, and the shares at the start, in the order of the states.
    conf_int : float
        The level of the intervals.
    conf_type : {"log", "log-log", "plain", "logit", "arcsin"}
        Their scale.
    start_time : float, optional
        Condition on survival to this time.
    newdata : DataFrame, optional
        A row for each curve, by default the point of ``basehaz(fit)``. Without the ``strata()`` columns,
        each row has a curve in each stratum.
    se_fit : bool
        Compute a Cox fit's standard errors and intervals. With a formula, it and ``influence`` have no
        effect, since a report computes only what it shows.
    stype : {1, 2}
        The product-limit curve, which for a Cox fit is Kalbfleisch and Prentice's, or the exponential of the
        cumulative hazard.
    ctype : {1, 2}
        The Nelson-Aalen cumulative hazard, or Fleming and Harrington's, which corrects for ties.
    censor : bool
        Include the times at which there is only censoring.
    times : float or list, optional
        Other times to report, as in R's ``summary(curves, times)``.

    Returns
    -------
    KaplanMeier, CumulativeIncidence, MultiState, Turnbull or DataFrame
        A fitted estimator: ``MultiState`` with ``istate``, ``p0`` or an ``id`` that goes on after an event,
        and ``Turnbull`` for left- or interval-censored times. For a Cox fit, a long
        table keyed by ``row``, the position in ``newdata``, by any strata, and by ``time``.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 3, 5, 8, 9], "ended": [1, 1, 0, 1, 1, 0]}
    >>> survfit("Surv(weeks, ended) ~ 1", spells).survival(3).round(3)
       time  estimate  std_error  conf_low  conf_high
    0   3.0     0.667      0.192     0.379        1.0
    """
    if isinstance(formula, MultiStateCox):
        return _survfit_moves(formula, *args, **keywords)
    if isinstance(formula, CoxPH):
        return survfit_coxph(formula, *args, **keywords)
    if not isinstance(formula := formula_text(formula), str):
        raise InputError(f"survfit() takes a formula in quotes or a Cox fit, not {type(formula).__name__}.")
    return _survfit_formula(formula, *args, **keywords)


@r_function(
    "survfit",
    timefix=TIMEFIX,
    etype="Make the event a factor whose first level is censoring.",
    error="R no longer uses it either.",
    conf_lower="Both limits come from conf_type.",
)
def _survfit_formula(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    stype: int = 1,
    ctype: int = 1,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    istate: Any = None,
    timefix: bool = True,
    *,
    se_fit: bool = True,
    conf_int: float = 0.95,
    conf_type: str = "log",
    conf_lower: str = "usual",
    start_time: float | None = None,
    p0: Any = None,
    influence: bool = False,
    type: str | None = None,
    context: Context = None,
) -> KaplanMeier | CumulativeIncidence | MultiState | Turnbull:
    check_flags(se_fit=se_fit)
    check_option("influence", influence, (0, 1, 2, 3))
    cases = Cases(formula, read_table(data), weights, subset, na_action, context)
    options: dict[str, Any] = {
        "conf_level": check_number("conf_int", conf_int, 0, 1),
        "conf_type": choose("conf_type", conf_type, CONF_TYPES, {"none": _ESTIMATES_ALONE}),
    }
    if type is not None:
        stype, ctype = _TYPES[choose("type", type, _TYPES)]
    check_option("stype", stype, (1, 2))
    check_option("ctype", ctype, (1, 2))
    variants = {"stype": stype if stype != 1 else None, "ctype": ctype if ctype != 1 else None}
    if _is_interval_censored(cases.formula):
        others = {"id": id, "cluster": cluster, "robust": robust, "start_time": start_time}
        return _turnbull(cases, options, **others, **variants, istate=istate, p0=p0)
    if start_time is not None:
        _start_at(cases, check_number("start_time", start_time, -np.inf))
    censored = censoring_level(cases)
    if robust or censored is not None:
        cases.require_people(cluster, id)
    if censored is None:
        if istate is not None or p0 is not None:
            raise InputError("istate and p0 need an event that is a factor, whose first level is censoring.")
        variance = cases.choose_variance(robust, cluster, id, usual=cases.has_fractional_weights())
        _name_spells(cases, id)
        options |= {"method": "exponential"} if stype == 2 else {}
        return cases.fit(KaplanMeier, variance=variance, ties="efron" if ctype == 2 else "breslow", **options)
    if any(variants.values()):
        raise InputError("With several states the curve is Aalen and Johansen's. Leave out stype and ctype.")
    cases.options = {"multistate": True, "censored": censored}
    moves = istate is not None or p0 is not None or (id is not None and _goes_on(cases, id))
    options |= {"censored": censored, "variance": cases.choose_variance(robust, cluster, id, usual=True)}
    if not moves:
        _name_spells(cases, id)
        return cases.fit(CumulativeIncidence, **options)
    return cases.fit(MultiState, initial=p0, **options, **history_columns(cases, id, istate))


@r_function(
    "survfit",
    stype="Each step is the matrix exponential of its hazards.",
    start_time="Predictions start at zero.",
    ctype="The hazards follow the ties of the fit.",
    conf_int="The level is that of the fit. Set its conf_level.",
    censor="Give times, to choose those of the table.",
    type="Each step is the matrix exponential of its hazards.",
    influence="The table has the standard errors.",
    na_action="Leave the rows with missing values out of newdata.",
    **dict.fromkeys(("id", "individual"), "Each row of newdata is one person, whose covariates are fixed."),
)
def _survfit_moves(
    fit: MultiStateCox,
    newdata: Any,
    *,
    se_fit: bool = True,
    stype: int = 2,
    conf_type: str = "log",
    p0: Any = None,
    times: Any = None,
) -> pd.DataFrame:
    check_flags(se_fit=se_fit)
    options: dict[str, Any] = {"conf_type": choose("conf_type", conf_type, CONF_TYPES), "initial": p0}
    return fit.predict_occupancy(newdata, times, variance=None if se_fit else False, **options)


@r_function()
def svykm(formula: str, design: Any, se: bool = False, *, context: Context = None) -> KaplanMeier:
    """Estimate survival curves from a survey. As in R, intervals are normal on the log scale.

    Parameters
    ----------
    formula : str
        As for :class:`~ipcsurv.KaplanMeier`.
    design, context
        As in :func:`svycoxph`.
    se : bool
        Either value gives the Kaplan-Meier curve, whose reports have standard errors. With ``se=TRUE`` R
        changes to Aalen's curve, which is the exponential of minus ``cumulative_hazard()``.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"weeks": [2, 3, 4, 5, 8], "w": [10, 20, 10, 30, 30]})
    >>> svykm("Surv(weeks) ~ 1", design).survival(3).round(3)
       time  estimate  std_error  conf_low  conf_high
    0   3.0       0.7      0.228      0.37        1.0
    """
    check_flags(se=se)
    return KaplanMeier(formula, conf_type="log", df=np.inf, context=context).fit(design=check_design(design))


def _is_interval_censored(formula: str) -> bool:
    left = parse_formula(formula)[0]
    return bool(left and left.calls("Interval")) or surv_type(formula) in ("left", "interval", "interval2")


def _turnbull(cases: Cases, options: dict[str, Any], **others: Any) -> Turnbull:
    if given := [name for name, value in others.items() if value is not None]:
        raise InputError(
            f"survfit() does not support {few(given)} with interval-censored times. Their variance comes "
            "from the bootstrap, which resamples any cluster() in the formula."
        )
    counted = not cases.has_fractional_weights() and not cases.has("cluster")
    return cases.fit(Turnbull, "freq_weights" if counted else "weights", **options)


def _name_spells(cases: Cases, id: Any) -> None:
    """Tell the fit whose rows they are, which ``pseudo`` needs even where the variance does not."""
    if id is not None and "start" in surv_arguments(cases.formula) and not cases.has("cluster"):
        cases.add_cluster(id)


def _start_at(cases: Cases, start_time: float) -> None:
    """Leave out the rows that stop before a time. The later risk sets are as they were."""
    parts = surv_arguments(cases.formula)
    if "stop" in parts:
        stop = as_floats(evaluate(parts["stop"], cases.table, cases.context), "The time")
        if "origin" in parts:
            stop = stop - one_number(Scope(cases.table, cases.context).value(parts["origin"]), "origin")
        cases.subset = cases.keep & ~(stop < start_time)


def _goes_on(cases: Cases, id: Any) -> bool:
    """Say whether anyone has a row after an event, and so passes from state to state."""
    people, (response,) = cases.people(id), cases.frame.responses
    last = pd.Series(response.stop).groupby(people).transform("max").to_numpy()
    is_event = response.status > 0
    return bool((is_event & ((response.stop < last) | (np.bincount(people, is_event)[people] > 1))).any())
