"""``svyby`` and ``svytable``: estimates for each group that some factors make."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, count
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import (
    formula_text,
)
from ipcsurv.models.descriptive import means, totals
from ipcsurv.r._arguments import check_design, check_flags, choose, r_function
from ipcsurv.r._domains import Groups, complete, within
from ipcsurv.r._expressions import Context
from ipcsurv.r._means import COVARIED, estimated, svymean, svyratio, svytotal
from ipcsurv.r._results import by_term, confint, estimates_of
from ipcsurv.report import carrying, records_in
from ipcsurv.survey import Design


@r_function(**dict.fromkeys(("addNA", "exclude", "na_action"), "Tabulate is.na(x), or fill the gaps first."))
def svytable(
    formula: str, design: Any, Ntotal: float | None = None, round: bool = False, *, context: Context = None
) -> pd.DataFrame:
    """Return the population's count in each cell of a table. People with a missing value are left out.

    Parameters
    ----------
    formula : str
        The factors, as in ``"~ sex + region"``.
    Ntotal : float, optional
        Scale the counts to add up to this, such as 100 for percentages.
    round : bool
        Round them to whole numbers.
    design, context
        As in :func:`svymean`.

    Returns
    -------
    DataFrame
        A row for each cell, with its levels and the columns of :func:`svymean`.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> people = {"sex": list("FFMM"), "old": [0, 1, 1, 1], "w": [30, 10, 20, 20]}
    >>> table = svytable("~sex + old", svydesign("~1", weights="~w", data=people))
    >>> table.pivot(index="sex", columns="old", values="estimate")
    old     0     1
    sex
    F    30.0  10.0
    M     0.0  40.0
    """
    check_flags(round=round)
    groups = Groups.of(check_design(design), formula_text(formula), context, empty=True)
    function, scale = (totals, 1.0) if Ntotal is None else (means, check_number("Ntotal", Ntotal))
    context = {**(context or {}), ".group": groups.factor()}
    found = estimated(function, "~ .group", design, True, False, False, context)
    names, cells = groups.keys.index, ".group" + groups.keys.index
    estimate, std_error = scale * found.reindex(cells, fill_value=0)[["estimate", "std_error"]].to_numpy().T
    covariance = records_in(found)[0].covariance
    if covariance is not None and len(cells) <= COVARIED:
        covariance = covariance.reindex(cells, columns=cells, fill_value=0) * scale**2
        covariance = covariance.set_axis(names).set_axis(names, axis=1)
    table = by_term(names, estimate.round() if round else estimate, std_error, covariance=covariance)
    return _with_keys(table, groups)


def _with_keys(table: pd.DataFrame, groups: Groups) -> pd.DataFrame:
    """Put each row's levels before its estimate."""
    keys = groups.keys.rename(columns=lambda name: f"{name}_group" if name in {*table, "term"} else name)
    keys = keys.take(np.arange(len(table)) % len(keys)).set_axis(table.index)
    records = [replace(record, keys=list(keys)) for record in records_in(table)]
    return carrying(keys.assign(**table), *records)


@r_function(influence="Give covmat=True.", multicore="Means, totals and ratios take one pass over the data.")
def svyby(
    formula: str,
    by: Any,
    design: Any,
    FUN: Any,
    *arguments: Any,
    deff: bool | str = False,
    keep_var: bool = True,
    keep_names: bool = True,
    verbose: bool = False,
    vartype: Any = "se",
    drop_empty_groups: bool = True,
    covmat: bool = False,
    na_rm_by: bool = False,
    na_rm_all: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Run a survey function in each group.

    Parameters
    ----------
    formula : str
        The first argument of ``FUN``.
    by : str or dict
        The factors that make the groups, as in ``"~ sex + region"``, or their values by name.
    design : SurveyDesign or ReplicateDesign
        The sample.
    FUN : function or "unwtd.count"
        Such as :func:`svymean`. It takes the formula and ``design=``, and returns estimates or a fit.
    *arguments, deff, **options
        They go to ``FUN``, as ``quantiles=0.5``, ``denominator="~size"`` and ``na_rm=True`` do.
    keep_var, keep_names : bool
        Keep the standard errors and limits, and the rows' names.
    vartype : str or list of str
        ``"cv"``, ``"cvpct"`` and ``"var"`` add columns. Those of ``"se"`` and ``"ci"`` are always there.
    drop_empty_groups : bool
        Give no row to a combination of levels that nobody has.
    covmat : bool
        Keep the covariances of means, totals or ratios, for :func:`vcov` and :func:`svycontrast`.
    na_rm_by : bool
        Give no warning of the people who are in no group, because a factor is missing.
    na_rm_all : bool
        Take a group to be empty if nobody in it has all the variables.
    verbose : bool
        It changes nothing.

    Returns
    -------
    DataFrame
        A row for each estimate in each group, with the group's levels and the columns of :func:`svymean`.
        The rows have the names and the order of R's ``coef``, such as ``"F"``, or ``"F.north:pay"``.

    Examples
    --------
    >>> from ipcsurv.r import svydesign
    >>> design = svydesign("~1", data={"pay": [20, 30, 40, 50], "sex": list("FMMF")})
    >>> svyby("~pay", "~sex", design, svymean)[["sex", "estimate", "std_error"]].round(1)
         sex  estimate  std_error
    term
    F      F      35.0       12.2
    M      M      35.0        4.1
    """
    check_flags(keep_var=keep_var, keep_names=keep_names, verbose=verbose, covmat=covmat, na_rm_by=na_rm_by)
    check_flags(drop_empty_groups=drop_empty_groups, na_rm_all=na_rm_all)
    kinds = [
        choose("vartype", kind, ("se", "ci", "cv", "cvpct", "var")) for kind in np.ravel(vartype).tolist()
    ]
    context, FUN = options.get("context"), _unweighted_count if FUN == "unwtd.count" else FUN
    if not callable(FUN):
        raise InputError(f"FUN must be a function, such as svymean with no quotes, not {FUN!r}.")
    if na_rm_all:
        design = within(design, complete(formula, design, True, context))
    groups = Groups.of(check_design(design), by, context, not drop_empty_groups)
    if (lacking := int((groups.codes[design._roster.counted] < 0).sum())) and not na_rm_by:
        warn(f"by is missing for {count(lacking, 'person', 'people')}, who are left out. Pass na_rm_by=True.")
    groups = replace(groups, design=within(design, groups.codes >= 0), covmat=covmat)
    options |= {"deff": deff} if deff else {}
    if FUN is svyratio and arguments:
        options["denominator"], *arguments = arguments  # type: ignore[assignment]

    def run(design: Any) -> Any:
        return (
            FUN(formula, design, *arguments, **options)
            if arguments
            else FUN(formula, design=design, **options)
        )

    if FUN in (svymean, svytotal, svyratio):
        table = run(groups)
    elif covmat or options.get("return_replicates"):
        raise InputError(
            "covmat and return_replicates need svymean, svytotal or svyratio. Compare quantiles with "
            "ipcsurv.quantiles(by=).contrast(), and anything else with withReplicates()."
        )
    else:
        table = _stacked({k: run(design.subset(groups.codes == k)) for k in set(groups.codes) - {-1}}, groups)
    table, std_error = _with_keys(table, groups), table.get("std_error", np.nan)
    more = {
        "cv": std_error / table["estimate"],
        "cvpct": 100 * std_error / table["estimate"],
        "var": std_error**2,
    }
    table = table.assign(**{kind: more[kind] for kind in kinds if kind in more and keep_var})
    table = table if keep_var else table.drop(columns=["std_error", "conf_low", "conf_high"], errors="ignore")
    return table if keep_names else table.reset_index(drop=True)


def _unweighted_count(formula: str, design: Design, context: Context = None, **_: Any) -> pd.DataFrame:
    return by_term(["counts"], [complete(formula, design, True, context).sum()], [0])


def _stacked(results: dict[int, Any], groups: Groups) -> pd.DataFrame:
    """Join the groups' own results, term by term. A term that a group lacks is missing there."""
    tables = {k: estimates_of(results[k]) for k in sorted(results)}
    tables |= {k: tables[k].join(confint(fit)) for k, fit in results.items() if hasattr(fit, "conf_int")}
    terms = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    whole = pd.concat({k: carrying(table.copy()) for k, table in tables.items()})
    whole = whole.reindex([(k, term) for term in terms for k in range(len(groups.keys))])
    return carrying(whole.set_axis(pd.Index(groups.names(terms), name="term")), *tables.values())
