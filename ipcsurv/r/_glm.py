"""``svyglm`` and ``svyolr``."""

import re
from typing import Any

import numpy as np

from ipcsurv._checks import check_option, check_points
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import InputError, VarianceError, VarianceWarning
from ipcsurv.models.glm import GLM
from ipcsurv.r._adjust import domain
from ipcsurv.r._arguments import STORAGE, Control, check_flags, choose, r_function
from ipcsurv.r._expressions import Context, with_term
from ipcsurv.r._hypotheses import residual_df
from ipcsurv.survey import ReplicateDesign

_FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "quasibinomial": "binomial",
    "poisson": "poisson",
    "quasipoisson": "poisson",
    "Gamma": "gamma",
    "gamma": "gamma",
}
_CALL = re.compile(r"""(?:stats::)?([\w.]+)(?:\((?:(?:link=)?(["']?)(\w+)\2)?\))?""")
_METHODS = {"logistic": "logit", "probit": "probit", "cloglog": "cloglog", "cauchit": "cauchit"}
_REFUSED = {
    "data": "The design has the data.",
    "weights": "Multiply them into the weights of the design.",
    "contrasts": "Write C(g, contr.sum) in the formula.",
    "return_replicates": STORAGE,
    "multicore": "Ask the fit for vcov(ipcsurv.variance.Replicate(n_jobs=-1)).",
}


@r_function(
    **_REFUSED,
    **dict.fromkeys(("etastart", "mustart"), "The fit finds its own start. Leave it out."),
    rho="Give it to svrepdesign() or as_svrepdesign().",
    deff="Compare the fit's vcov() with its vcov('model').",
    influence="Ask the fit for residuals('dfbeta').",
)
def svyglm(
    formula: str,
    design: Any,
    subset: Any = None,
    family: str = "gaussian",
    start: Any = None,
    rescale: bool | None = True,
    *,
    offset: str | None = None,
    na_action: str = "na.omit",
    control: Control = None,
    deff: bool = False,
    influence: bool = False,
    model: bool = True,
    x: bool = False,
    y: bool = True,
    context: Context = None,
) -> GLM:
    """Fit a generalised linear model to a survey.

    As in R, tests and intervals use t on the design's degrees of freedom, plus one, less the coefficients.

    Parameters
    ----------
    formula : str
        As for :class:`~ipcsurv.GLM`.
    design, subset, context
        As in :func:`svycoxph`.
    family : str
        R's family in quotes, such as ``"quasibinomial"``, ``"quasipoisson()"``, ``"Gamma(log)"`` or
        ``"binomial(link='probit')"``. Under a design, a quasi family gives the same fit as the plain one.
    offset : str, optional
        An expression, as ``offset()`` takes in the formula.
    na_action : {"na.omit", "na.exclude"}
        Both leave out people with a missing value, who stay in the design.
    start, rescale, control, model, x, y
        Accepted, and of no effect: the fit finds its own start and goes on to the maximum.
    deff, influence : bool
        They must be false.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"voted": [0, 1, 0, 1, 1, 0], "degree": [0, 0, 0, 1, 1, 1], "w": [10, 20, 10, 30, 20, 10]}
    >>> fit = svyglm("voted ~ degree", svydesign("~1", weights="~w", data=people), family="quasibinomial")
    >>> round(float(fit.coef_["degree"]), 3), fit.df_
    (1.609, 4.0)
    """
    check_flags(model=model, x=x, y=y, rescale=rescale is None or rescale)
    _check_unused(start, na_action, control)
    if offset is not None:
        if not isinstance(offset, str):
            raise InputError("offset must be an expression in the design's columns, such as 'log(years)'.")
        formula = with_term(formula, f"offset({offset})")
    name, link = _read_family(family)
    fit = GLM(formula, family=name, link=link, context=context).fit(design=domain(design, subset, context))
    return on_residual_df(fit)


@r_function(**_REFUSED)
def svyolr(
    formula: str,
    design: Any,
    start: Any = None,
    *,
    subset: Any = None,
    na_action: str = "na.omit",
    method: str = "logistic",
    control: Control = None,
    context: Context = None,
) -> GLM:
    """Fit an ordinal regression to a survey. As in R, its own tests and intervals use the normal.

    Parameters
    ----------
    formula : str
        As for :class:`~ipcsurv.GLM`. An outcome whose only order is the alphabet's is refused.
    design, start, subset, na_action, control, context
        As in :func:`svyglm`.
    method : {"logistic", "probit", "cloglog", "cauchit"}
        The link. As in R, ``"cloglog"`` means what ``polr`` and ``GLM`` call ``"loglog"``, unless the design
        has replicates. The summary names the link that was used.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"health": [1, 2, 3, 1, 2, 3], "degree": [0, 0, 0, 1, 1, 1], "w": [3, 2, 1, 1, 2, 2]}
    >>> list(svyolr("factor(health) ~ degree", svydesign("~1", weights="~w", data=people)).coef_.index)
    ['degree', '1|2', '2|3']
    """
    _check_unused(start, na_action, control)
    link = _METHODS[choose("method", method, _METHODS)]
    if link == "cloglog" and not isinstance(design, ReplicateDesign):
        link = "loglog"
    estimator = GLM(formula, family="ordinal", link=link, df=np.inf, context=context)
    return estimator.fit(design=domain(design, subset, context))


def on_residual_df(fit: GLM) -> GLM:
    """Give a fit to a design the degrees of freedom of R's ``svyglm``, if any are left."""
    try:
        fit._use_residual_df(residual_df(fit))
    except VarianceError:
        with keeping_warnings(fit.warnings_):
            warn(
                "The model has more coefficients than the design has degrees of freedom, so R gives no "
                f"p-values. These tests and intervals use the design's {fit.df_:g}.",
                VarianceWarning,
            )
    return fit


def _read_family(family: Any) -> tuple[str, str | None]:
    found = _CALL.fullmatch("".join(family.split())) if isinstance(family, str) else None
    if found is None or found[1] not in _FAMILIES:
        raise InputError(
            f'family must be text such as "quasibinomial" or "binomial(link=\'probit\')", not {family!r}. '
            "The families are gaussian, binomial, quasibinomial, poisson, quasipoisson and Gamma. For "
            "categories, use svyolr() or ipcsurv.GLM(family='multinomial')."
        )
    return _FAMILIES[found[1]], found[3]


def _check_unused(start: Any, na_action: str, control: Any) -> None:
    check_option("na_action", na_action, ("na.omit", "na.exclude"))
    if start is not None:
        check_points("start", start)
    if not isinstance(control, dict | None):
        raise InputError(f"control must be a dict, such as {{'maxit': 50}}, not {control!r}.")
