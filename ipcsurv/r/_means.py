"""``svymean``, ``svytotal``, ``svyratio`` and ``svyvar``."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_ROW_VALUES
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import (
    formula_sides,
)
from ipcsurv.inference import FitState, Inputs, Source
from ipcsurv.models.descriptive import SurveyTable, domains, means, ratios, totals
from ipcsurv.r._arguments import STORAGE, check_design, check_flags, r_function
from ipcsurv.r._domains import Groups, complete, side, within
from ipcsurv.r._expressions import Context
from ipcsurv.r._results import by_term
from ipcsurv.report import carrying, records_in
from ipcsurv.survey import ReplicateDesign, SurveyDesign
from ipcsurv.variance import Statistic

RHO = "Give rho to svrepdesign()."
# A table keeps the covariances of this many estimates, and of more only if covmat asks.
COVARIED = 1_000


def keeping_replicates(table: pd.DataFrame, state: FitState, statistic: Statistic) -> pd.DataFrame:
    """Let ``svycontrast`` and ``withReplicates`` work from the replicates of a table's known rows."""
    if not isinstance(state.sample.design, ReplicateDesign):
        raise InputError("return_replicates needs replicate weights. Make them with as_svrepdesign().")
    known = table["estimate"].notna().to_numpy()
    source = Source(state, state.engine, statistic, known, table["std_error"].to_numpy())
    return carrying(table, replace(records_in(table)[0], source=source))


def estimated(
    function: Callable[..., SurveyTable],
    formula: str,
    design: Any,
    na_rm: bool,
    deff: bool | str,
    replicates: bool,
    context: Context,
    n_numerators: int = 1,
) -> pd.DataFrame:
    """Run ``means`` or the like, in any groups, and give its estimates R's names and order."""
    check_flags(return_replicates=replicates)
    groups, by = design if isinstance(design, Groups) else None, None
    design = groups.design if groups else design
    known = complete("~" + formula.replace("~", "+").removeprefix("+"), design, na_rm, context)
    if groups:
        by, context = "~ .group", {**(context or {}), ".group": groups.factor()}
    result = function(formula, design=within(design, known), by=by, deff=deff, df=np.inf, context=context)
    own, table = result._covariances, result.table
    # R lets the numerator vary fastest, and the group faster still.
    places = np.arange(len(table)).reshape(-1, own.width).T
    places = places[np.arange(own.width).reshape(n_numerators, -1).T.ravel()]
    names = table["term"].to_numpy()[places[:, 0]]
    if groups:
        present, found = np.unique(groups.codes[known]), places
        places, names = np.full((own.width, len(groups.keys)), -1), groups.names(names)
        places[:, present] = found
    order = places.ravel()
    table, used, index = table.reindex(order), order[order >= 0], pd.Index(names, name="term")
    covariance = None
    if groups.covmat if groups else len(order) <= COVARIED:
        covariance = pd.DataFrame(own.among(used, None), used, used).reindex(order, columns=order)
        covariance = covariance.set_axis(index).set_axis(index, axis=1)
    shown = by_term(names, table["estimate"], table["std_error"], covariance=covariance, counts=["deff"])
    if deff:
        shown["deff"] = table["deff"].to_numpy()
    if replicates:
        return keeping_replicates(shown, own.state, own.statistic.take(order[table["estimate"].notna()]))
    return shown


@r_function(influence=STORAGE, rho=RHO)
def svymean(
    x: str,
    design: Any,
    na_rm: bool = False,
    deff: bool | str = False,
    *,
    return_replicates: bool = False,
    context: Context = None,
) -> pd.DataFrame:
    """Return the population means of numbers, and the shares of factors' levels.

    Parameters
    ----------
    x : str
        The variables, as in ``"~ age + sex"``.
    design : SurveyDesign or ReplicateDesign
        The sample.
    na_rm : bool
        Leave out everyone who lacks any of the variables. :func:`~ipcsurv.means` uses all that is known.
    deff : bool or "replace"
        Add a column of design effects, as in :func:`~ipcsurv.means`.
    return_replicates : bool
        Let :func:`svycontrast` and :func:`withReplicates` work from the replicates of the estimates.
    context : dict, optional
        Functions and constants that R would find in the workspace.

    Returns
    -------
    DataFrame
        The estimates by term, with the plain normal limits of R's ``confint``. :func:`vcov` gives their
        covariances.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"age": [20, 30, 40, 50], "w": [3, 1, 1, 1]})
    >>> svymean("~age", design)[["estimate", "std_error"]].round(2)
          estimate  std_error
    term
    age       30.0        7.2
    """
    return estimated(means, f"~{side(x)}", design, na_rm, deff, return_replicates, context)


@r_function(influence=STORAGE, rho=RHO)
def svytotal(
    x: str,
    design: Any,
    na_rm: bool = False,
    deff: bool | str = False,
    *,
    return_replicates: bool = False,
    context: Context = None,
) -> pd.DataFrame:
    """Return the population totals of numbers, and the counts of factors' levels, as in :func:`svymean`.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"sex": ["F", "M", "F"], "w": [30, 10, 20]})
    >>> svytotal("~sex", design)["estimate"].round().to_dict()
    {'sexF': 50.0, 'sexM': 10.0}
    """
    return estimated(totals, f"~{side(x)}", design, na_rm, deff, return_replicates, context)


@r_function(influence=STORAGE)
def svyratio(
    numerator: str | None = None,
    denominator: str | None = None,
    design: Any = None,
    separate: bool = False,
    na_rm: bool = False,
    formula: str | None = None,
    covmat: bool = False,
    deff: bool | str = False,
    *,
    return_replicates: bool = False,
    context: Context = None,
) -> pd.DataFrame:
    """Return the ratio of the population's total of each numerator to that of each denominator.

    Parameters
    ----------
    numerator, denominator : str
        One-sided formulas. ``formula`` is another name for the first.
    separate : bool
        Give a ratio for each stratum. :func:`svycontrast`, with the denominator's known totals as the
        multiples, then does the work of R's ``predict``.
    covmat : bool
        It changes nothing: the covariances are always kept.
    design, na_rm, deff, return_replicates, context
        As in :func:`svymean`.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", weights="~w", data={"pay": [20, 30, 70], "size": [1, 2, 3], "w": [2, 1, 1]})
    >>> svyratio("~pay", "~size", design)["estimate"].round().to_dict()
    {'pay/size': 20.0}
    """
    check_flags(separate=separate, covmat=covmat)
    if (numerator is None) == (formula is None) or denominator is None:
        raise InputError("svyratio() needs one numerator and one denominator, such as '~pay' and '~size'.")
    top = side(numerator or formula)
    if separate:
        if not isinstance(design, SurveyDesign) or design.n_strata < 2:
            raise InputError("separate=True needs a stratified svydesign(). For other groups, use svyby().")
        strata = design._roster.data.get(design._columns["strata"][0], design._stages[0].strata + 1)
        design = Groups.of(design, {"stratum": strata}, context)
    table = check_design(design.design if isinstance(design, Groups) else design)._roster.data
    n = len(formula_sides(f"~{top}", table, (), context)[1].terms)
    return estimated(ratios, f"{top}~{side(denominator)}", design, na_rm, deff, return_replicates, context, n)


class _Covariances(Statistic):
    """The covariance of each pair of columns, row by row, with the factor n / (n - 1)."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values, self.weights = values - weights @ values / weights.sum(), weights
        self.products = (self.values[:, :, None] * self.values[:, None, :]).reshape(len(values), -1)
        self.factor = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        total = weights.sum(axis=0)
        shares = (weights / np.where(total == 0, np.nan, total)).T
        shift = shares @ self.values
        squares = (shift[:, :, None] * shift[:, None, :]).reshape(len(shares), -1)
        return self.factor * (shares @ self.products - squares)

    def influence(self) -> Floats:
        return (self.factor * self.products - self.estimate) * (self.weights / self.weights.sum())[:, None]


@r_function(rho=RHO, estimate_only="Take coef() of the result.")
def svyvar(
    x: str, design: Any, na_rm: bool = False, *, return_replicates: bool = False, context: Context = None
) -> pd.DataFrame:
    """Return the population's variance of each number, and their covariances, as in :func:`svymean`.

    The rows are the cells of the covariance matrix, in order. A covariance is named as in ``"age:pay"``.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> svyvar("~x + y", svydesign("~1", data={"x": [1, 2, 3], "y": [4, 0, 2]}))["estimate"].round().to_dict()
    {'x': 1.0, 'x:y': -1.0, 'y:x': -1.0, 'y': 4.0}
    """
    check_flags(return_replicates=return_replicates)
    inputs = Inputs(within(design, complete(f"~{side(x)}", design, na_rm, context)))
    with domains("svyvar", x, None, inputs, None, context, df=np.inf) as found:
        variables, state = [variable.as_number("svyvar()") for variable in found.variables()], found.state
        size = len(state.sample.weights) * len(variables) ** 2
        check_size("The rows by pairs of variables", size, MAX_ROW_VALUES, "Take fewer variables at a time.")
        statistic = _Covariances(np.column_stack([v.values for v in variables]), state.sample.weights)
        pairs = product([variable.name for variable in variables], repeat=2)
        names = pd.Index([":".join(dict.fromkeys(pair)) for pair in pairs], name="term")
        covariance = pd.DataFrame(state.covariance(statistic), names, names)
        covariance *= np.nan if state.alone(state.engine).message else 1
    table = by_term(names, statistic.estimate, np.sqrt(np.diag(covariance).clip(0)), covariance=covariance)
    return keeping_replicates(table, state, statistic) if return_replicates else table
