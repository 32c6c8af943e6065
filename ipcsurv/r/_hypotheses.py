"""``survdiff``, ``svylogrank``, ``cox.zph`` and ``regTermTest``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ipcsurv._checks import check_number, check_points, count, few, suggest
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError, VarianceError, VarianceWarning
from ipcsurv.formula import Node, expand, model_frame, parse_expression
from ipcsurv.models.cox import TRANSFORMS, CoxPH
from ipcsurv.models.curves import KaplanMeier
from ipcsurv.models.glm import GLM
from ipcsurv.models.parametric import AFT
from ipcsurv.r._arguments import TIMEFIX, check_design, check_flags, choose, r_function
from ipcsurv.r._cases import FACE_VALUE, Cases, read_table
from ipcsurv.r._cox_curves import check_cox
from ipcsurv.r._expressions import Context, has_special
from ipcsurv.regression import (
    Regression,
    by_coefficient,
    quadratic_test,
    void_if_unbounded,
)
from ipcsurv.report import TestResult
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance import Replicate

_INTERCEPT = "(Intercept)"


@r_function(timefix=TIMEFIX)
def survdiff(
    formula: str,
    data: Any = None,
    subset: Any = None,
    na_action: str = "na.omit",
    rho: float = 0,
    timefix: bool = True,
    *,
    context: Context = None,
) -> TestResult:
    """Test that groups share one survival curve. The result's ``table`` has observed and expected events.

    Parameters
    ----------
    formula : str
        ``Surv(time, event) ~ groups``, with any ``strata()``.
    data, subset, na_action, context
        As in :func:`coxph`.
    rho : float
        0 gives the log-rank test, and 1 Peto and Peto's.
    timefix : bool
        It must be true.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8, 9], "trained": [1, 0, 1, 1, 0, 0]}
    >>> round(survdiff("Surv(weeks) ~ trained", spells).p_value, 3)
    0.197
    """
    if has_special(formula, "offset", context):
        raise FormulaError(
            "survdiff() does not support the one-sample test against offset(). Compare groups."
        )
    if has_special(formula, "cluster", context):
        raise FormulaError(
            "survdiff() takes rows to be independent. With cluster(), use survfit().logrank()."
        )
    return (
        Cases(formula, read_table(data), None, subset, na_action, context)
        .fit(KaplanMeier, variance="model")
        .logrank(rho)
    )


@r_function(gamma="Times are weighted by S(t-) ** rho alone.")
def svylogrank(
    formula: str,
    design: Any,
    rho: float = 0,
    gamma: float = 0,
    method: str = "small",
    *,
    context: Context = None,
) -> TestResult:
    """Test that groups in a survey share one survival curve. As in R, the statistic is chi-squared.

    Parameters
    ----------
    formula, rho
        As in :func:`survdiff`. A variable with more than two values must be a factor.
    design, context
        As in :func:`svycoxph`.
    gamma : float
        It must be zero.
    method : {"small", "large"}
        Two of R's algorithms for one test, which is computed in one way here.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"weeks": [2, 3, 4, 5, 8], "x": [1, 0, 1, 1, 0], "w": [10, 20, 10, 30, 20]}
    >>> round(svylogrank("Surv(weeks) ~ x", svydesign("~1", weights="~w", data=people)).p_value, 3)
    0.55
    """
    choose("method", method, ("small", "large"), {"score": "It is R's check on the others. Leave it out."})
    design = check_design(design)
    for name, values in model_frame(
        formula, design._roster.data, context=context, keep=design._roster.counted
    ).variables.items():
        if isinstance(values, np.ndarray) and len(np.unique(values)) > 2:
            raise FormulaError(
                f"{name} is a number with more than two values. Write factor({name}) to compare groups, or "
                "use svycoxph() to test for a trend."
            )
    # R applies replicate weights to the scores' influence values, and does not compute the scores again.
    variance = "binder" if isinstance(design, SurveyDesign) else Replicate(method="linearized")
    return KaplanMeier(formula, variance=variance, df=np.inf, context=context).fit(design=design).logrank(rho)


@r_function(singledf="A term is tested with all its coefficients, or with terms=False one at a time.")
def cox_zph(
    fit: CoxPH, transform: Any = "km", terms: bool = True, singledf: bool = False, global_: bool = True
) -> TestResult:
    """Test proportional hazards. The result is the global test, and its ``table`` is R's.

    As in R, the test is model-based whatever the fit's variance. A fit with a design or a dropout model
    is the exception, and keeps its own.

    Parameters
    ----------
    fit : CoxPH
        From :func:`coxph` or :func:`svycoxph`.
    transform : {"km", "rank", "identity", "log"} or function
        The function of time with which an effect may change.
    terms : bool
        Test each term, rather than each coefficient.
    singledf : bool
        It must be false.
    global_ : bool
        End the table with the global test. This is R's ``global``, which Python reserves.

    Examples
    --------
    >>> from ipcsurv.r import coxph
    >>> fit = coxph("Surv(weeks) ~ trained", {"weeks": [2, 3, 4, 5, 8, 9], "trained": [1, 0, 1, 1, 0, 0]})
    >>> round(cox_zph(fit).p_value, 3)
    0.494
    """
    check_flags(terms=terms, global_=global_)
    sample = check_cox(fit)._state.sample
    if not terms:
        fit = by_coefficient(fit)
    surveyed = sample.design is not None or sample._dropout is not None
    if not surveyed and sample._weighted and not fit._engine._trusts_model(sample):
        warn(
            "As in R, cox_zph() takes weights for counts, though the fit's variance does not. "
            "For sampling weights, use the fit's ph_test().",
            VarianceWarning,
        )
    transform = transform if callable(transform) else choose("transform", transform, TRANSFORMS)
    test = fit.ph_test(transform, variance=None if surveyed else FACE_VALUE)
    return test if global_ or test.table is None else replace(test, table=test.table.iloc[:-1])


@r_function(lrt_approximation="The p-value always comes from the saddlepoint.")
def regTermTest(
    model: Regression,
    test_terms: Any,
    null: Any = None,
    df: float | None = None,
    method: str = "Wald",
    lrt_approximation: str = "saddlepoint",
) -> TestResult:
    """Test all the coefficients of some terms together.

    Parameters
    ----------
    model : CoxPH, AFT or GLM
        A fitted regression.
    test_terms : str or list of str
        Terms of its formula, as in ``"~ age + age:sex"``. Write ``1`` to test the intercept too.
    null : float or list, optional
        The values to test, in the order of ``coef_``. By default, zeros.
    df : float, optional
        The denominator's degrees of freedom, or infinity for chi-squared. By default they are R's: for
        ``svycoxph``, ``svyglm`` and ``svyolr``, the design's plus one, and otherwise the number of rows, less
        the coefficients.
    method : {"Wald", "LRT"}
        The Wald test, or Rao and Scott's working likelihood ratio.
    lrt_approximation : str
        It must keep its default.

    Examples
    --------
    >>> from ipcsurv.r import coxph
    >>> fit = coxph("Surv(weeks) ~ trained", {"weeks": [2, 3, 4, 5, 8, 9], "trained": [1, 0, 1, 1, 0, 0]})
    >>> test = regTermTest(fit, "~trained")
    >>> round(test.statistic, 3), test.df, test.df_denominator
    (1.434, 1, 5.0)
    """
    method = choose("method", method, ("Wald", "LRT"), {"WorkingWald": "Use 'LRT' or 'Wald'."})
    if not isinstance(model, Regression):
        raise InputError(f"model must be a fitted regression, such as coxph()'s, not {type(model).__name__}.")
    labels = _find_terms(model, test_terms)
    columns = dict(model._regression.estimable_terms)
    if _INTERCEPT in model.coef_.index:
        columns[_INTERCEPT] = [list(model.coef_.index).index(_INTERCEPT)]
    positions = sorted({j for label in labels for j in columns[label]})
    if not positions:
        raise InputError(f"No coefficient of {few(labels)} could be estimated, so there is nothing to test.")
    values = np.zeros(1) if null is None else check_points("null", null)
    if len(values) not in (1, len(positions)):
        raise InputError(
            f"null has {count(len(values), 'value')}, but the test is of {few(model.coef_.index[positions])}."
        )
    df = residual_df(model) if df is None else df if df == np.inf else check_number("df", df)
    if method == "LRT":
        if _INTERCEPT in labels:
            raise InputError("method='LRT' cannot test the intercept. Use method='Wald'.")
        if null is not None:
            raise InputError("method='LRT' tests only zeros, as in R. Leave null out, or use method='Wald'.")
        return model._fitted_likelihood().ratio_without(model._inference(), ", ".join(labels), positions, df)
    estimate, std_error = model.coef_.iloc[positions], model.se_.iloc[positions]
    test = quadratic_test(
        f"Wald test for {', '.join(labels)}",
        estimate.to_numpy() - values,
        model.cov_.to_numpy()[np.ix_(positions, positions)],
        df,
        adjust=False,
        estimate=estimate if len(positions) > 1 else float(estimate.iloc[0]),
        std_error=std_error if len(positions) > 1 else float(std_error.iloc[0]),
        engine=model._state.engine.name,
    )
    return void_if_unbounded(model._regression, test, np.eye(len(model.coef_))[positions])


def _term_keys(text: Any) -> list[frozenset[str]]:
    """Return each term as a set of variables, so that spacing and order do not count."""
    node = parse_expression(text.strip().removeprefix("~") if isinstance(text, str) else text)
    terms = expand(node, list)
    keys = [frozenset(terms.variables[i].text for i in term) for term in terms.terms]
    return [frozenset([_INTERCEPT])] * (terms.intercept and _writes_one(node)) + keys


def _writes_one(node: Node) -> bool:
    node = node.ungrouped()
    is_sum = node.kind == "chain" and set(node.tags) <= {"+", "-"}
    return any(map(_writes_one, node.args)) if is_sum else node.text == "1"


def _find_terms(model: Regression, wanted: Any) -> list[str]:
    known = {key: label for label in model._regression.terms for key in _term_keys(label)}
    if _INTERCEPT in model.coef_.index:
        known[frozenset([_INTERCEPT])] = _INTERCEPT
    keys = [
        key for text in (wanted if isinstance(wanted, list | tuple) else [wanted]) for key in _term_keys(text)
    ]
    # As in R, a 1 means nothing to a model that has no intercept.
    keys = [key for key in keys if key in known or _INTERCEPT not in key]
    for key in keys or [frozenset()]:
        if key not in known:
            name = ":".join(sorted(key)) or wanted
            raise InputError(
                f"{name!r} is not a term of the model, which has {few(model._regression.terms)}."
                f"{suggest(name, model._regression.terms)}"
            )
    return list(dict.fromkeys(known[key] for key in keys))


def residual_df(model: Regression) -> float:
    """Return the degrees of freedom that R leaves for testing a fit's terms."""
    sample = model._state.sample
    design = sample.design
    n_coefficients = len(model._covariates.spec.names if isinstance(model, AFT) else model.coef_)
    if isinstance(model, GLM):
        n_coefficients = int(model._estimable.sum())
        if design is not None and model._fitted.family == "ordinal":
            # All the thresholds count as one intercept.
            n_coefficients = len(model._regression.effects) + 1
    if design is None or isinstance(model, AFT):
        df = model.n_ - n_coefficients
    else:
        if isinstance(design, SurveyDesign):
            # R counts only the PSUs that have a complete row.
            design = design.subset(np.bincount(sample.persons, minlength=design.n) > 0)
        df = design.df + 1 - n_coefficients
    if df <= 0:
        raise VarianceError(
            f"The model's {n_coefficients} coefficients leave no degrees of freedom. Give df=."
        )
    return float(df)
