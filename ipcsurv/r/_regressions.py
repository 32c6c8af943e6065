"""``coxph`` and ``survreg``, and their survey versions."""

from typing import Any

import numpy as np

from ipcsurv._checks import check_number, check_points, few
from ipcsurv.exceptions import InputError
from ipcsurv.models.cox import CoxPH
from ipcsurv.models.multistate import MultiStateCox
from ipcsurv.models.parametric import AFT, DISTRIBUTIONS
from ipcsurv.r._adjust import domain
from ipcsurv.r._arguments import (
    STORAGE,
    TIMEFIX,
    Control,
    check_flags,
    choose,
    iteration_limit,
    r_function,
)
from ipcsurv.r._cases import FACE_VALUE, Cases, read_table
from ipcsurv.r._expressions import Context
from ipcsurv.r._multistate import coxph_moves

_TOLERANCE = "The fit converges as far as it can, and says so if it fails. Leave it out."
_COX_REFUSED = {
    **dict.fromkeys(("toler_chol", "toler_inf", "outer_max"), _TOLERANCE),
    "statedata": "Share terms among moves with ipcsurv.MultiStateCox(shared=...).",
    "nocenter": "Columns that hold only -1, 0 and 1 are never centred. Give newdata for another point.",
}
_SURVREG_REFUSED = {
    **dict.fromkeys(("rel_tolerance", "toler_chol", "outer_max", "debug"), _TOLERANCE),
    "parms": "Only the t distribution has any, and it is not supported.",
}
_SURVREG_STEPS = 30
_TIES = ("efron", "breslow", "exact")
_FROM_DESIGN = {
    **dict.fromkeys(("robust", "cluster", "id"), "The design decides the variance."),
    "data": "The design has the data.",
    "na_action": "People with a missing value are left out of the fit, and stay in the design.",
}


class _Default(str):
    """A default that can be told from the same text when it is given."""


_USUAL_TIES = _Default("efron")


@r_function(**_COX_REFUSED)
def coxph(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    init: Any = None,
    control: Control = None,
    ties: str = _USUAL_TIES,
    singular_ok: bool = True,
    robust: bool | None = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    tt: Any = None,
    method: str | None = None,
    id: Any = None,
    cluster: Any = None,
    istate: Any = None,
    statedata: None = None,
    nocenter: Any = (-1, 0, 1),
    *,
    iter_max: int | None = None,
    eps: float | None = None,
    timefix: bool = True,
    context: Context = None,
) -> CoxPH | MultiStateCox:
    """Fit Cox's proportional hazards model. Arguments that are not described here must keep their defaults.

    If the event is a factor, whose first level is censoring, the fit is a :class:`~ipcsurv.MultiStateCox`.

    Parameters
    ----------
    formula : str
        As for :class:`~ipcsurv.CoxPH`.
    data : DataFrame
        The rows.
    weights, subset, id, cluster : str or array, optional
        An R expression in the columns, or a value for each row. Weights count at face value in the
        model-based variance.
    na_action : {"na.omit", "na.exclude", "na.fail"}
        The first two both leave out rows with missing values, and give them missing residuals.
    init, iter_max, tt
        As for :class:`~ipcsurv.CoxPH`.
    control : dict, optional
        The arguments of R's ``coxph.control``, of which only ``iter_max`` has an effect.
    model, x, y, eps
        Accepted, and of no effect: the fit keeps what its reports need, and converges as far as it can.
    ties, method : {"efron", "breslow", "exact"}
        Two names for the method for ties. A multi-state model's default is Breslow's.
    istate : str or array, optional
        In a multi-state model, the state that each row is in.
    singular_ok : bool
        Report collinear terms as missing, instead of refusing them.
    robust : bool, optional
        Use the sandwich over ``cluster``, else ``id``, else rows. That is the default with clusters, with
        weights that are not whole numbers, or with an ``id`` that has several events.
    context : dict, optional
        Functions and constants that R would find in the workspace.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8, 9], "ended": [1, 1, 0, 1, 1, 1], "trained": [1, 0, 1, 1, 0, 0]}
    >>> coxph("Surv(weeks, ended) ~ trained", spells).coef_.round(3).to_dict()
    {'trained': 1.073}
    """
    check_flags(singular_ok=singular_ok, model=model, x=x, y=y)
    steps = iteration_limit(control, iter_max=iter_max, eps=eps, timefix=timefix)
    cases = Cases(
        formula, read_table(data), weights, subset, na_action, context, {"baseline": True, "cox_terms": True}
    )
    options = {"tt": tt, "init": init, "iter_max": steps}
    fit: CoxPH | MultiStateCox
    if cases.has_states():
        chosen = "breslow" if ties is _USUAL_TIES and method is None else _ties(ties, method)
        fit = coxph_moves(cases, chosen, robust, cluster, id, istate, **options)
    elif istate is not None:
        raise InputError("istate needs an event that is a factor, whose first level is censoring.")
    else:
        variance = cases.choose_variance(robust, cluster, id, usual=cases.has_fractional_weights())
        if robust:
            cases.require_people(cluster, id)
        # A penalty is set against the weights at face value, whichever variance is asked for.
        penalised = any(map(cases.has, ("pspline", "frailty", "frailty.gamma")))
        first = FACE_VALUE if penalised and weights is not None else variance
        fit = cases.fit(CoxPH, ties=_ties(ties, method), variance=first, **options)
        fit = fit if first is variance else fit._with_variance(variance)
    if not singular_ok and len(aliased := fit.coef_.index[fit.coef_.isna()]):
        raise InputError(f"singular_ok=False, and no coefficient can be estimated for {few(aliased)}.")
    return fit


@r_function(**_SURVREG_REFUSED)
def survreg(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    dist: str = "weibull",
    init: Any = None,
    scale: float = 0,
    control: Control = None,
    parms: None = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    robust: bool | None = None,
    cluster: Any = None,
    score: bool = False,
    *,
    iter_max: int | None = None,
    maxiter: int | None = None,
    context: Context = None,
) -> AFT:
    """Fit a parametric regression. Arguments that are not described here must keep their defaults.

    Parameters
    ----------
    formula : str
        As for :class:`~ipcsurv.AFT`.
    data, weights, subset, na_action, cluster, context
        As in :func:`coxph`.
    dist : str
        One of :class:`~ipcsurv.AFT`'s, ``"loggaussian"`` or ``"rayleigh"``.
    scale : float
        Hold the scale at this value. Zero estimates it.
    robust : bool, optional
        Use the sandwich. That is the default only with clusters, so ask for it with sampling weights.
    init, control, iter_max, maxiter, model, x, y, score
        Accepted, and of no effect: the fit finds its own start and goes on to the maximum. A limit on the
        steps that is below R's 30 is refused.

    Examples
    --------
    >>> spells = {"weeks": [4, 9, 11, 16, 20], "ended": [1, 1, 0, 1, 0]}
    >>> survreg("Surv(weeks, ended) ~ 1", spells, dist="exponential").coef_.round(3).to_dict()
    {'(Intercept)': 2.996}
    """
    check_flags(model=model, x=x, y=y, score=score)
    _check_survreg_steps(init, iteration_limit(control, iter_max=maxiter if iter_max is None else iter_max))
    cases = Cases(formula, read_table(data), weights, subset, na_action, context, {"negative_times": True})
    variance = cases.choose_variance(robust, cluster, usual=False)
    return cases.fit(AFT, variance=variance, **_distribution(dist, scale))


@r_function(
    **_COX_REFUSED,
    **_FROM_DESIGN,
    istate="Use ipcsurv.MultiStateCox, whose fit takes design=.",
    rescale="The scale of the weights changes neither the estimates nor their variance.",
    weights="The design has the weights.",
    eps=_TOLERANCE,
    timefix=TIMEFIX,
    singular_ok="A collinear term gets a missing coefficient, with a warning.",
    return_replicates=STORAGE,
    multicore="Ask the fit for vcov(ipcsurv.variance.Replicate(n_jobs=-1)).",
)
def svycoxph(
    formula: str,
    design: Any,
    subset: Any = None,
    rescale: bool = True,
    *,
    ties: str = _USUAL_TIES,
    method: str | None = None,
    tt: Any = None,
    init: Any = None,
    control: Control = None,
    iter_max: int | None = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    context: Context = None,
) -> CoxPH:
    """Fit Cox's model to a survey. As in R, its own tests and intervals use the normal distribution.

    Parameters
    ----------
    formula, subset, ties, method, tt, init, control, iter_max, model, x, y, context
        As in :func:`coxph`. People outside the subset stay in the design.
    design : SurveyDesign or ReplicateDesign
        The sample, whose table is analysed.
    rescale : bool
        It must be true.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"weeks": [2, 3, 4, 5, 8], "x": [1, 0, 1, 1, 0], "w": [10, 20, 10, 30, 20]}
    >>> svycoxph("Surv(weeks) ~ x", svydesign("~1", weights="~w", data=people)).se_.round(3).to_dict()
    {'x': 1.206}
    """
    check_flags(model=model, x=x, y=y)
    options = {"tt": tt, "init": init, "iter_max": iteration_limit(control, iter_max=iter_max)}
    estimator = CoxPH(formula, ties=_ties(ties, method), df=np.inf, context=context, **options)
    return estimator.fit(design=domain(design, subset, context))


@r_function(
    **_SURVREG_REFUSED,
    **_FROM_DESIGN,
    **dict.fromkeys(("maxiter", "iter_max"), _TOLERANCE),
    score=STORAGE,
    weights="Multiply them into the weights of the design.",
)
def svysurvreg(
    formula: str,
    design: Any,
    weights: None = None,
    subset: Any = None,
    *,
    dist: str = "weibull",
    scale: float = 0,
    init: Any = None,
    control: Control = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    context: Context = None,
) -> AFT:
    """Fit a parametric regression to a survey. As in R, its own tests and intervals use the normal.

    Parameters
    ----------
    formula, dist, scale, init, control, model, x, y, context
        As in :func:`survreg`.
    design, subset
        As in :func:`svycoxph`.
    weights : None
        Further weights are not supported.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"weeks": [2, 3, 4, 5, 8], "w": [10, 20, 10, 30, 20]})
    >>> svysurvreg("Surv(weeks) ~ 1", design, dist="exponential").coef_.round(3).to_dict()
    {'(Intercept)': 1.564}
    """
    check_flags(model=model, x=x, y=y)
    _check_survreg_steps(init, iteration_limit(control))
    estimator = AFT(formula, df=np.inf, context=context, **_distribution(dist, scale))
    return estimator.fit(design=domain(design, subset, context))


def _check_survreg_steps(init: Any, limit: int | None) -> None:
    if init is not None:
        check_points("init", init)
    if limit is not None and limit < _SURVREG_STEPS:
        raise InputError(
            f"survreg() always goes on to the maximum, and cannot stop at {limit} steps. Leave that out."
        )


def _ties(ties: str, method: str | None) -> str:
    chosen = choose("ties", ties, _TIES)
    if method is None:
        return chosen
    other = choose("method", method, _TIES)
    if chosen != other and ties is not _USUAL_TIES:
        raise InputError(f"ties={ties!r} and method={method!r} are two names for one option. Give one.")
    return other


def _distribution(dist: str, scale: float) -> dict[str, Any]:
    refused = {"t": "'logistic' also has heavier tails than 'gaussian'."}
    dist = choose("dist", dist, (*DISTRIBUTIONS, "loggaussian", "rayleigh"), refused)
    fixed = scale if check_number("scale", scale, -np.inf) > 0 else None
    if dist != "rayleigh":
        return {"dist": "lognormal" if dist == "loggaussian" else dist, "scale": fixed}
    if fixed not in (None, 0.5):
        raise InputError("A Rayleigh model's scale is 0.5. To fix another, use dist='weibull'.")
    return {"dist": "weibull", "scale": 0.5}
