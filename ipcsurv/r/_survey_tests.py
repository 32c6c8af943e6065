"""``svychisq`` and ``svyttest``."""

from dataclasses import replace
from typing import Any

import numpy as np

from ipcsurv._checks import few
from ipcsurv.exceptions import FormulaError, InputError, VarianceError
from ipcsurv.formula import Factor, Scope, formula_text, parse_formula
from ipcsurv.models.descriptive import crosstab, means
from ipcsurv.numerics import two_sided_p
from ipcsurv.r._arguments import check_design, choose, r_function
from ipcsurv.r._domains import complete, side, within
from ipcsurv.r._expressions import Context
from ipcsurv.r._results import by_term
from ipcsurv.report import TestResult


@r_function()
def svychisq(
    formula: str, design: Any, statistic: str = "F", na_rm: bool = True, *, context: Context = None
) -> TestResult:
    """Test that two factors are independent.

    Parameters
    ----------
    formula : str
        The factors, as in ``"~ sex + region"``.
    statistic : {"F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint"}
        As in :meth:`Crosstab.test <ipcsurv.Crosstab.test>`. As in R, ``"Chisq"`` and the last two report
        Pearson's own statistic, and correct its p-value.
    design, na_rm, context
        As in :func:`svymean`.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"sex": list("FFFMMM") * 5, "old": [1, 1, 0, 1, 0, 0] * 5}
    >>> round(svychisq("~ sex + old", svydesign("~1", data=people)).p_value, 2)
    0.08
    """
    method = choose("statistic", statistic, ("F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint"))
    complete(f"~{side(formula)}", design, na_rm, context)
    test = crosstab(formula, design=design, context=context).test(method)
    if method in ("F", "Wald", "adjWald") or test.table is None:
        return test
    return replace(test, statistic=test.table["pearson"].item(), distribution="Rao-Scott")


@r_function()
def svyttest(formula: str, design: Any, *, context: Context = None) -> TestResult:
    """Test that two groups have the same mean, or that a mean is zero. Missing values are left out.

    Parameters
    ----------
    formula : str
        ``"pay ~ sex"`` for the second group less the first, or ``"I(after - before) ~ 0"`` for one mean.
    design, context
        As in :func:`svymean`.

    Returns
    -------
    TestResult
        It has one degree of freedom fewer than the design. Its ``table`` has the estimate and its interval.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> test = svyttest("pay ~ sex", svydesign("~1", data={"pay": [1, 2, 3, 5, 6, 7], "sex": list("FFFMMM")}))
    >>> round(test.estimate, 1), round(test.statistic, 2), test.df
    (4.0, 5.48, 4)
    """
    left, right = parse_formula(formula_text(formula))
    if left is None:
        raise FormulaError(f"svyttest() takes 'outcome ~ group' or 'outcome ~ 0', not {formula!r}.")
    by = None if right.text in ("0", "1") else f"~ {right.text}"
    known = within(
        check_design(design), complete(f"~ I({left.text}) + ({right.text})", design, True, context)
    )
    if isinstance(Scope(known._roster.data, context).variable(left), Factor):
        raise FormulaError(f"svyttest() needs a number or a condition, but {left.text} is a factor.")
    result = means(f"~ as.numeric({left.text})", design=known, by=by, df=np.inf, context=context)
    if by and len(result.table) != 2:
        raise InputError(
            f"svyttest() compares two groups, but {right.text} has {few(result.table.iloc[:, 0])}. Choose "
            "two with subset(), or test them all with svyglm() and regTermTest()."
        )
    if (df := (known if by else design).df - 1) < 1:
        raise VarianceError("The design has too few PSUs for a t test. Widen the domain.")
    estimate, std_error = (result.contrast() if by else result.table)[["estimate", "std_error"]].iloc[0]
    statistic, what = estimate / (std_error or np.nan), "difference in mean" if by else "mean"
    return TestResult(
        name=f"Design-based t test of {left.text}" + f" by {right.text}" * bool(by),
        distribution="t",
        statistic=statistic,
        df=df,
        p_value=float(two_sided_p(statistic, df)),
        estimate=estimate,
        std_error=std_error,
        table=by_term([what], [estimate], [std_error], df),
        engine=result._covariances.state.engine.name,
    )
