"""``coxph`` and ``survreg``, and their survey versions."""

from typing import Any

import numpy as np

from ipcsurv._checks import check_number, few
from ipcsurv.exceptions import InputError
from ipcsurv.models.cox._cox_ph import CoxPH
from ipcsurv.models.parametric._aft import AFT
from ipcsurv.models.parametric._aft_times import DISTRIBUTIONS
from ipcsurv.r._adjust import domain
from ipcsurv.r._arguments import ITERATION, MULTISTATE, STORAGE, TIMEFIX, check_flags, choose, r_function
from ipcsurv.r._cases import Cases, read_table
from ipcsurv.r._expressions import Context

_STORED = dict.fromkeys(("model", "x", "y"), STORAGE)
_COX_REFUSED = {
    **_STORED,
    **dict.fromkeys(
        ("init", "control", "eps", "iter_max", "outer_max", "toler_chol", "toler_inf"), ITERATION
    ),
    **dict.fromkeys(("istate", "statedata"), MULTISTATE),
    "timefix": TIMEFIX,
    "tt": "Cut the rows with survSplit(), and make the covariate a function of their start times.",
    "nocenter": "Columns that hold only -1, 0 and 1 are never centred. Give newdata for another point.",
}
_SURVREG_REFUSED = {
    **_STORED,
    **dict.fromkeys(("init", "control", "maxiter", "iter_max", "rel_tolerance", "toler_chol"), ITERATION),
    "score": STORAGE,
    "parms": "Only the t distribution has any, and it is not supported.",
}
_FROM_DESIGN = dict.fromkeys(("robust", "cluster", "id"), "The design decides the variance.")


@r_function(**_COX_REFUSED)
def coxph(
    formula: str,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    init: None = None,
    control: None = None,
    ties: str = "efron",
    singular_ok: bool = True,
    robust: bool | None = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    tt: None = None,
    method: str | None = None,
    id: Any = None,
    cluster: Any = None,
    istate: None = None,
    statedata: None = None,
    nocenter: Any = (-1, 0, 1),
    *,
    context: Context = None,
) -> CoxPH:
    """Fit Cox's proportional hazards model. Arguments that are not described here must keep their defaults.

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
    ties, method : {"efron", "breslow"}
        Two names for the approximation for ties.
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
    check_flags(singular_ok=singular_ok)
    cases = Cases(formula, read_table(data), weights, subset, na_action, context)
    if cases.has_states():
        raise InputError(
            "The event is a factor, for which R fits a multi-state Cox model, and those are not supported. "
            'Fit one kind of ending at a time, as in Surv(time, event == "job").'
        )
    variance = cases.choose_variance(robust, cluster, id, usual=cases.has_fractional_weights())
    if robust:
        cases.require_people(cluster, id)
    fit = cases.fit(CoxPH, ties=_ties(ties, method), variance=variance)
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
    init: None = None,
    scale: float = 0,
    control: None = None,
    parms: None = None,
    model: bool = False,
    x: bool = False,
    y: bool = True,
    robust: bool | None = None,
    cluster: Any = None,
    score: bool = False,
    *,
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

    Examples
    --------
    >>> spells = {"weeks": [4, 9, 11, 16, 20], "ended": [1, 1, 0, 1, 0]}
    >>> survreg("Surv(weeks, ended) ~ 1", spells, dist="exponential").coef_.round(3).to_dict()
    {'(Intercept)': 2.996}
    """
    cases = Cases(formula, read_table(data), weights, subset, na_action, context, {"negative_times": True})
    variance = cases.choose_variance(robust, cluster, usual=False)
    return cases.fit(AFT, variance=variance, **_distribution(dist, scale))


@r_function(
    **_COX_REFUSED,
    **_FROM_DESIGN,
    rescale="The scale of the weights changes neither the estimates nor their variance.",
    weights="The design has the weights.",
    return_replicates=STORAGE,
    multicore="Ask the fit for vcov(ipcsurv.variance.Replicate(n_jobs=-1)).",
)
def svycoxph(
    formula: str,
    design: Any,
    subset: Any = None,
    rescale: bool = True,
    *,
    ties: str = "efron",
    method: str | None = None,
    context: Context = None,
) -> CoxPH:
    """Fit Cox's model to a survey. As in R, its own tests and intervals use the normal distribution.

    Parameters
    ----------
    formula, subset, ties, method, context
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
    model = CoxPH(formula, ties=_ties(ties, method), df=np.inf, context=context)
    return model.fit(design=domain(design, subset, context))


@r_function(**_SURVREG_REFUSED, **_FROM_DESIGN, weights="Multiply them into the weights of the design.")
def svysurvreg(
    formula: str,
    design: Any,
    weights: None = None,
    subset: Any = None,
    *,
    dist: str = "weibull",
    scale: float = 0,
    context: Context = None,
) -> AFT:
    """Fit a parametric regression to a survey. As in R, its own tests and intervals use the normal.

    Parameters
    ----------
    formula, dist, scale, context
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
    model = AFT(formula, df=np.inf, context=context, **_distribution(dist, scale))
    return model.fit(design=domain(design, subset, context))


def _ties(ties: str, method: str | None) -> str:
    refused = {"exact": "Use 'efron', which is the closer approximation."}
    chosen = choose("ties", ties, ("efron", "breslow"), refused)
    if method is None:
        return chosen
    other = choose("method", method, ("efron", "breslow"), refused)
    if chosen not in ("efron", other):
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
