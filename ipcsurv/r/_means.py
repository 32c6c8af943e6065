"""``svymean``, ``svytotal``, ``svyratio``, ``svyvar``, ``svytable`` and ``svyby``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_size, count, few
from ipcsurv._limits import MAX_CROSSTAB, MAX_ROW_VALUES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import (
    Scope,
    as_factor,
    formula_sides,
    formula_text,
    model_frame,
    name_node,
    parse_formula,
)
from ipcsurv.inference import FitState, Inputs, Source
from ipcsurv.models.descriptive import SurveyTable, domains, means, ratios, totals
from ipcsurv.r._arguments import STORAGE, check_design, check_flags, choose, r_function
from ipcsurv.r._expressions import Context, evaluate
from ipcsurv.r._results import by_term, confint, estimates_of
from ipcsurv.report import carrying, records_in
from ipcsurv.survey import Design, ReplicateDesign, SurveyDesign
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic

RHO = "Give rho to svrepdesign()."
# A table keeps the covariances of this many estimates, and of more only if covmat asks.
_COVARIED = 1_000


@dataclass(frozen=True)
class Groups:
    """The groups that some factors make in a design, with the first factor varying fastest, as in R.

    ``codes`` gives each person's row of ``keys``, or -1. ``svyby`` hands this to a function in place of the
    design, so that all the groups are estimated in one pass.
    """

    design: Design
    codes: Ints
    keys: pd.DataFrame
    covmat: bool = True

    @classmethod
    def of(cls, design: Design, by: Any, context: Context, empty: bool = False) -> "Groups":
        """Read a formula, or a dict of values. ``empty`` keeps the combinations that nobody has."""
        table, counted = design._roster.data, design._roster.counted
        if not isinstance(by, str):
            table = as_frame(by, "by")
            if len(table) != design.n:
                raise InputError(f"by has {count(len(table), 'row')}, but the design has {design.n:,}.")
            by = " + ".join(name_node(str(name)).text for name in table)
        left, terms = formula_sides(by if "~" in by else f"~ {by}", table, (), context)
        nodes = [terms.variables[i] for i in terms.used()]
        if left is not None or not nodes:
            raise FormulaError(f"Name the groups as in '~ sex + region', not {by!r}. For sums, use svyby().")
        factors = [as_factor(Scope(table, context).variable(node)) for node in nodes]
        known = counted & np.all([factor.codes >= 0 for factor in factors], axis=0)
        if not known.any():
            raise InputError(f"Nobody in the design has all of {few([node.label for node in nodes])}.")
        levels = [np.unique(f.codes[known], return_index=True, return_inverse=True) for f in factors]
        shape = [len(present) for present, _, _ in levels]
        cells = np.ravel_multi_index([inverse for _, _, inverse in levels], shape, order="F")
        check_size("The table", int(np.prod(shape)) * empty, MAX_CROSSTAB, "Take fewer factors or levels.")
        kept, codes = np.arange(np.prod(shape)) if empty else np.unique(cells), np.full(design.n, -1)
        codes[known] = np.searchsorted(kept, cells)
        keys, labels = {}, []
        for node, factor, (present, first, _), at in zip(
            nodes, factors, levels, np.unravel_index(kept, shape, order="F"), strict=True
        ):
            keys[node.label] = evaluate(node, table, context).array[known][first[at]]
            labels.append(np.array(factor.labels, dtype=object)[present[at]])
        names = pd.Index(map(".".join, zip(*labels, strict=True)), name="term")
        if not names.is_unique:
            raise InputError(f"Two groups are both named {few(names[names.duplicated()])}. Relabel a level.")
        return cls(design, codes, pd.DataFrame(keys, names))

    def factor(self) -> pd.Categorical:
        return pd.Categorical.from_codes(self.codes, self.keys.index)

    def names(self, terms: Any) -> list[str]:
        """Name each term in each group, term by term."""
        pairs = product(terms, self.keys.index)
        return [f"{group}:{term}" if len(terms) > 1 else group for term, group in pairs]


def complete(formula: str, design: Design, na_rm: bool, context: Context) -> Bools:
    """Mark the people who have every variable. Refuse any who do not, unless ``na_rm``."""
    check_flags(na_rm=na_rm)
    roster = check_design(design)._roster
    frame = model_frame(formula, roster.data, context=context, keep=roster.counted, any_outcome=True)
    if frame.missing and not na_rm:
        raise InputError(f"{few(frame.missing)} has missing values, for which R gives NA. Pass na_rm=True.")
    return np.bincount(frame.rows, minlength=design.n) > 0


def within(design: Design, known: Bools) -> Design:
    return design if known[design._roster.counted].all() else design.subset(known)


def side(formula: Any) -> str:
    """Return the right side of a one-sided formula."""
    left, right = parse_formula(formula_text(formula))
    if left is not None:
        raise FormulaError(f"Give a one-sided formula, such as '~ age + sex', not {formula!r}.")
    return right.text


def keeping_replicates(table: pd.DataFrame, state: FitState, statistic: Statistic) -> pd.DataFrame:
    """Let ``svycontrast`` and ``withReplicates`` work from the replicates of a table's known rows."""
    if not isinstance(state.sample.design, ReplicateDesign):
        raise InputError("return_replicates needs replicate weights. Make them with as_svrepdesign().")
    known = table["estimate"].notna().to_numpy()
    source = Source(state, state.engine, statistic, known, table["std_error"].to_numpy())
    return carrying(table, replace(records_in(table)[0], source=source))


def _estimated(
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
    if groups.covmat if groups else len(order) <= _COVARIED:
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
    return _estimated(means, f"~{side(x)}", design, na_rm, deff, return_replicates, context)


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
    return _estimated(totals, f"~{side(x)}", design, na_rm, deff, return_replicates, context)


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
    return _estimated(
        ratios, f"{top}~{side(denominator)}", design, na_rm, deff, return_replicates, context, n
    )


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
    inputs = Inputs(within(design, complete(f"~{side(x)}", design, na_rm, context)), None, None, None, None)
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
    found = _estimated(function, "~ .group", design, True, False, False, context)
    names, cells = groups.keys.index, ".group" + groups.keys.index
    estimate, std_error = scale * found.reindex(cells, fill_value=0)[["estimate", "std_error"]].to_numpy().T
    covariance = records_in(found)[0].covariance
    if covariance is not None and len(cells) <= _COVARIED:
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
