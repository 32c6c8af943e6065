"""``anova``, ``AIC`` and ``concordance``."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.inference import state_of
from ipcsurv.models.duration import Concordance, DurationRegression, pairs_in
from ipcsurv.numerics import Pairs, critical_value, limits
from ipcsurv.r._arguments import TIMEFIX, check_flags, choose, r_function
from ipcsurv.r._cases import Cases, read_table
from ipcsurv.r._expressions import Context, per_row
from ipcsurv.regression import Regression, growing_fits, incomparable, n_parameters, regression_of
from ipcsurv.tables import as_weights
from ipcsurv.variance._interface import dropout_link, is_weighted

_ALL_PAIRS = "Every pair that can be ordered counts, by the product of its weights."


def _check_fits(function: str, fits: tuple[Any, ...]) -> None:
    for fit in fits or (None,):
        if not isinstance(fit, Regression):
            raise InputError(
                f"{function}() takes fitted regressions, such as coxph()'s, not {type(fit).__name__}."
            )
        state_of(fit)


@r_function()
def anova(*fits: Regression, test: str = "Chisq") -> pd.DataFrame:
    """Test a fit's terms as they are added in order, or each of several nested fits against the one before.

    The tests are likelihood ratios. For a robust or survey fit, which R refuses, they are Rao and Scott's.

    Parameters
    ----------
    *fits : regression
        Fits to the same rows.
    test : {"Chisq"}
        R's only test.

    Examples
    --------
    >>> from ipcsurv.r import coxph
    >>> fit = coxph("Surv(weeks) ~ trained", {"weeks": [2, 3, 4, 5, 8, 9], "trained": [1, 0, 1, 1, 0, 0]})
    >>> anova(fit).round(2)  # doctest: +NORMALIZE_WHITESPACE
             loglik  statistic   df  p_value
    term
    NULL      -6.58        NaN  NaN      NaN
    trained   -5.73       1.69  1.0     0.19
    """
    choose("test", test, ("Chisq",))
    _check_fits("anova", fits)
    if len(fits) > 1:
        index = pd.Index([state_of(fit).options.formula for fit in fits], name="formula")
    elif isinstance(fits[0], DurationRegression):
        index, fits = (
            pd.Index(["NULL", *regression_of(fits[0]).terms], name="term"),
            tuple(growing_fits(fits[0])),
        )
    else:
        raise InputError(
            f"anova() cannot add the terms of a {type(fits[0]).__name__} in turn. Give two fits."
        )
    lines: list[dict[str, Any]] = [{"loglik": fits[0].loglik_}]
    for pair in pairwise(fits):
        small, large = sorted(pair, key=n_parameters)
        line: dict[str, Any] = {"df": 0}  # a term that earlier ones explain
        if index.name != "term" or n_parameters(small) < n_parameters(large):
            line = vars(large.anova(small))
        lines.append({"loglik": pair[1].loglik_, **line})
    table = pd.DataFrame(lines, index, ["loglik", "statistic", "df", "df_denominator", "p_value"]).astype(
        float
    )
    return table if table["df_denominator"].notna().any() else table.drop(columns="df_denominator")


@r_function()
def AIC(*fits: Regression, k: float = 2) -> Any:
    """Return Akaike's criterion: a number for one fit, and for several a table with ``df`` and ``AIC``.

    For a survey fit, which R refuses, ``df`` is the sum of the design effects, as in the fit's ``aic()``.

    Parameters
    ----------
    *fits : regression
        Fits to the same rows.
    k : float
        The penalty for each parameter.

    Examples
    --------
    >>> from ipcsurv.r import coxph
    >>> fit = coxph("Surv(weeks) ~ trained", {"weeks": [2, 3, 4, 5, 8, 9], "trained": [1, 0, 1, 1, 0, 0]})
    >>> round(AIC(fit), 2)
    13.47
    """
    _check_fits("AIC", fits)
    k = 0.0 if k == 0 else check_number("k", k)
    if fault := next(filter(None, (incomparable(fits[0], fit) for fit in fits[1:])), ""):
        warn(f"These AICs cannot be compared. {fault}")
    df = [fit.aic() / 2 + fit.loglik_ if _is_surveyed(fit) else n_parameters(fit) for fit in fits]
    values = [float(k * own - 2 * fit.loglik_) for fit, own in zip(fits, df, strict=True)]
    index = pd.Index([state_of(fit).options.formula for fit in fits], name="formula")
    return values[0] if len(fits) == 1 else pd.DataFrame({"df": df, "AIC": values}, index)


def _is_surveyed(fit: Regression) -> bool:
    sample = state_of(fit).sample
    sampled = is_weighted(sample) and not regression_of(fit).face_value
    return sampled or sample.design is not None or dropout_link(sample) is not None


@r_function(
    **dict.fromkeys(("ymin", "ymax", "timewt"), _ALL_PAIRS),
    **dict.fromkeys(("influence", "ranks", "keepstrata"), "The result has the estimate and its error alone."),
    timefix=TIMEFIX,
)
def concordance(
    object: Any,
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    *,
    cluster: Any = None,
    newdata: Any = None,
    reverse: bool = False,
    timewt: str = "n",
    context: Context = None,
) -> pd.DataFrame:
    """Return Harrell's concordance with its standard error and interval, in one row.

    Parameters
    ----------
    object : regression or str
        A fit, or a formula such as ``"Surv(time, status) ~ score"``, with any ``strata()`` or ``cluster()``.
        A survey fit's error follows its design, which R's ignores.
    data, weights, subset, cluster, context
        With a formula, as in :func:`coxph`.
    newdata : DataFrame, optional
        With an unweighted fit, other rows on which to judge it.
    reverse : bool
        With a formula, say that a high score means a short duration, and not a long one.
    timewt : str
        It must be ``"n"``.

    Examples
    --------
    >>> spells = {"weeks": [2, 3, 4, 5, 8, 9], "score": [1, 3, 2, 4, 6, 5]}
    >>> concordance("Surv(weeks) ~ score", spells)["estimate"].round(3).tolist()
    [0.867]
    """
    check_flags(reverse=reverse)
    if not isinstance(object, Regression):
        if newdata is not None:
            raise InputError("newdata goes with a fit. With a formula, give the table as data.")
        return _of_formula(
            Cases(object, read_table(data), weights, subset, "na.omit", context), cluster, reverse
        )
    if not hasattr(object, "concordance"):
        raise InputError(f"A {type(object).__name__} has no one risk for each row, and so no concordance.")
    if reverse or any(value is not None for value in (data, weights, subset, cluster)):
        raise InputError(
            "With a fit, concordance() takes only newdata. Give any weights or cluster to the fit."
        )
    if newdata is None:
        return object.concordance(variance=None if _is_surveyed(object) else "robust")
    if not isinstance(object, DurationRegression):
        raise InputError(
            f"A {type(object).__name__} has a concordance only in its own rows. Leave newdata out."
        )
    if is_weighted(state_of(object).sample):
        raise InputError(
            "A weighted fit does not know the weights of newdata. Use fit.score(newdata, weights=...)."
        )
    pairs, used = pairs_in(object, newdata)
    return _table(pairs, np.ones(used.sum()), None)


def _of_formula(cases: Cases, cluster: Any, reverse: bool) -> pd.DataFrame:
    cases.options = {"baseline": True}
    frame = cases.frame
    if len(frame.responses) != 1 or len(frame.names) != 1 or frame.offset is not None:
        raise FormulaError(
            "concordance() takes one score: 'Surv(time, status) ~ x'. For several, fit a model."
        )
    (response,), score = frame.responses, frame.matrix()[:, 0]
    strata, clusters = None if frame.strata is None else frame.strata.codes, frame.cluster
    weights = (
        np.ones(len(score))
        if cases.weights is None
        else as_weights(cases.weights.iloc[frame.rows], "weights")
    )
    if cluster is not None:
        clusters = pd.factorize(per_row(cluster, cases.table, "cluster", cases.context))[0][frame.rows]
        if (clusters < 0).any():
            raise InputError("cluster has missing values. Fill them in, or leave those rows out with subset.")
    pairs = Pairs.of(score if reverse else -score, response.left, response.right, response.start, strata)
    return _table(pairs, weights, clusters)


def _table(pairs: Pairs, weights: Floats, clusters: Ints | None) -> pd.DataFrame:
    estimate, influence = Concordance(pairs, weights).estimate, pairs.influence(weights)
    totals = influence if clusters is None else np.bincount(clusters, influence)
    std_error = np.array([np.linalg.norm(totals)])
    low, high = limits(estimate, critical_value(0.95, np.inf) * std_error, "logit")
    return pd.DataFrame({"estimate": estimate, "std_error": std_error, "conf_low": low, "conf_high": high})
