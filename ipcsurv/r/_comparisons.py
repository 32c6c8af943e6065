"""``anova`` and ``AIC``."""

from itertools import pairwise
from typing import Any

import pandas as pd

from ipcsurv._checks import check_number
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.models.duration import DurationRegression
from ipcsurv.models.glm import GLM
from ipcsurv.r._arguments import choose, r_function
from ipcsurv.r._glm import on_residual_df
from ipcsurv.regression import Regression, n_parameters


def _check_fits(function: str, fits: tuple[Any, ...]) -> None:
    for fit in fits or (None,):
        if not isinstance(fit, Regression):
            raise InputError(
                f"{function}() takes fitted regressions, such as coxph()'s, not {type(fit).__name__}."
            )
        fit._check_fitted()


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
        index = pd.Index([fit._state.options.formula for fit in fits], name="formula")
    elif isinstance(fits[0], DurationRegression | GLM):
        fits = tuple(fits[0]._growing_fits())
        index = pd.Index(["NULL", *fits[-1]._regression.terms], name="term")
        for fit in fits[:-1]:
            if isinstance(fit, GLM) and fit._state.residual_df and fit._sample.design is not None:
                on_residual_df(fit)
    else:
        raise InputError(
            f"anova() cannot add the terms of a {type(fits[0]).__name__} in turn. Give two fits."
        )
    lines: list[dict[str, Any]] = [{"loglik": fits[0].loglik_}]
    for pair in pairwise(fits):
        small, large = sorted(pair, key=n_parameters)
        line: dict[str, Any] = {"df": 0}  # a term that earlier ones explain
        if (
            index.name != "term"
            or small._fitted_likelihood().n_parameters < large._fitted_likelihood().n_parameters
        ):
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
    if fault := next(
        filter(
            None, (fits[0]._fitted_likelihood().incomparable(fit._fitted_likelihood()) for fit in fits[1:])
        ),
        "",
    ):
        warn(f"These AICs cannot be compared. {fault}")
    df = [
        fit.aic() / 2 + fit.loglik_ if is_surveyed(fit) else fit._fitted_likelihood().n_parameters
        for fit in fits
    ]
    values = [float(k * own - 2 * fit.loglik_) for fit, own in zip(fits, df, strict=True)]
    index = pd.Index([fit._state.options.formula for fit in fits], name="formula")
    return values[0] if len(fits) == 1 else pd.DataFrame({"df": df, "AIC": values}, index)


def is_surveyed(fit: Regression) -> bool:
    """Say whether a fit has sampling weights, a design or dropout weights."""
    sample = fit._state.sample
    sampled = sample._weighted and not fit._regression.face_value
    return sampled or sample.design is not None or sample._dropout is not None
