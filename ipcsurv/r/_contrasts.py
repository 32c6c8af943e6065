"""``svycontrast`` and ``withReplicates``: standard errors for functions of estimates, or of the weights."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Scope, as_numbers, evaluate_numbers, expression_names, parse_expression
from ipcsurv.inference import FitState, sources_of
from ipcsurv.models.descriptive import with_replicates
from ipcsurv.numerics import standard_errors
from ipcsurv.r._arguments import check_flags, r_function
from ipcsurv.r._expressions import Context
from ipcsurv.r._means import RHO, keeping_replicates
from ipcsurv.r._results import by_term, estimates_of, vcov
from ipcsurv.regression import read_contrasts
from ipcsurv.report import Result
from ipcsurv.survey import ReplicateDesign
from ipcsurv.variance import Statistic


class FunctionOfEstimates(Statistic):
    """A function of a statistic's estimates, for replicates to work out again."""

    def __init__(self, statistic: Statistic, function: Callable[[Floats], Any]) -> None:
        self.statistic, self.function = statistic, function
        self.estimate = self._at(statistic.estimate)

    def _at(self, estimates: Floats) -> Floats:
        found = np.ravel(np.asarray(self.function(estimates), dtype=float))
        return np.where(np.isfinite(found), found, np.nan)

    def reestimate(self, weights: Floats) -> Floats:
        return np.array([self._at(row) for row in self.statistic.reestimate(weights)])


def _replicated(table: pd.DataFrame) -> tuple[FitState, Statistic] | None:
    """Return the statistic of a table's rows, if it was made with ``return_replicates``."""
    for source, rows, entries, _ in sources_of(Result.of(table)):
        if isinstance(source.state.sample.design, ReplicateDesign) and len(rows) == table["estimate"].count():
            places = np.full(len(table), -1)
            places[rows] = entries
            return source.state, FunctionOfEstimates(source.statistic, partial(_chosen, places))
    return None


def _chosen(places: Any, estimates: Floats) -> Floats:
    return np.append(estimates, np.nan)[places]


def _table(names: Any, estimate: Floats, covariance: Floats) -> pd.DataFrame:
    index = pd.Index(names, name="term")
    return by_term(
        index, estimate, standard_errors(covariance), covariance=pd.DataFrame(covariance, index, index)
    )


class _Contrast:
    """Multiples of the estimates with these ``names``, or an R expression in them."""

    def __init__(self, given: Any, names: list[str], context: Context) -> None:
        self.text, self.context = given if isinstance(given, str) else "", context
        if self.text:
            self.names = [name for name in expression_names(self.text) if name in names]
            if unknown := set(expression_names(self.text)) - {*names, *(context or ()), "pi"}:
                raise InputError(
                    f"The contrast names {few(sorted(unknown))}, but the estimates are {few(names)}. Put "
                    "backticks round a name that has brackets, spaces or a colon."
                )
            self.used = np.array([names.index(name) for name in self.names], dtype=int)
        elif not isinstance(given, Mapping | pd.Series) and np.shape(given) != (len(names),):
            raise InputError(
                f"A contrast needs a multiple for each of the {len(names)} estimates, or a dict of multiples "
                f"by name, not {given!r}. The names are {few(names)}."
            )
        else:
            (multiples,) = read_contrasts(given, names, {})[1]
            self.used = np.flatnonzero(multiples)
            self.multiples = multiples[self.used]
        if not len(self.used):
            raise InputError(f"The contrast {given!r} uses none of the estimates, which are {few(names)}.")

    def __call__(self, estimates: Floats) -> float:
        if not self.text:
            return float(self.multiples @ estimates[self.used])
        columns = dict(zip(self.names, estimates[self.used, None], strict=True))
        return float(evaluate_numbers(self.text, columns, self.context)[0])

    def gradient(self, estimates: Floats, std_errors: Floats) -> Floats:
        """Differentiate an expression by a five-point rule, over steps far below the standard errors."""
        found = np.zeros(len(estimates))
        if not self.text:
            found[self.used] = self.multiples
        for j in self.used if self.text else ():
            size = max(1e-3 * std_errors[j], 1e-9 * abs(estimates[j])) or 1e-9
            step = size * (np.arange(len(estimates)) == j)
            found[j] = np.dot([1, -8, 8, -1], [self(estimates + k * step) for k in (-2, -1, 1, 2)]) / (
                12 * size
            )
        return found


def _each(contrasts: list[_Contrast], estimates: Floats) -> Floats:
    return np.array([contrast(estimates) for contrast in contrasts])


@r_function()
def svycontrast(stat: Any, contrasts: Any, add: bool = False, *, context: Context = None) -> pd.DataFrame:
    """Estimate functions of some estimates, by the delta method.

    Parameters
    ----------
    stat : DataFrame or fit
        Anything that :func:`vcov` takes. If it was made with ``return_replicates=True``, each replicate
        works the functions out again, in place of the delta method.
    contrasts : list, dict or str
        A contrast is a multiple for each estimate, a dict of multiples by name, or an R expression in the
        names, such as ``"exp(M - F)"``. Give one, a list of them, or a dict of them by label.
    add : bool
        Keep the estimates of ``stat`` too.
    context : dict, optional
        As in :func:`svymean`.

    Examples
    --------
    >>> from ipcsurv.r import svydesign, svymean
    >>> both = svymean("~ a + b", svydesign("~1", data={"a": [2, 4, 9], "b": [1, 2, 3]}))
    >>> svycontrast(both, {"gap": [1, -1], "ratio": "a / b"})[["estimate", "std_error"]].round(2)
           estimate  std_error
    term
    gap         3.0       1.53
    ratio       2.5       0.38
    """
    check_flags(add=add)
    table = estimates_of(stat, "std_error")
    names = list(map(str, table.index))
    estimates, std_errors = table[["estimate", "std_error"]].to_numpy().T
    items = list(contrasts.values()) if isinstance(contrasts, Mapping) else contrasts
    if isinstance(items, str) or not np.iterable(items) or all(isinstance(item, Real) for item in items):
        pairs = [("contrast", contrasts)]
    elif isinstance(contrasts, Mapping):
        pairs = list(contrasts.items())
    else:
        pairs = [(item if isinstance(item, str) else f"contrast{k}", item) for k, item in enumerate(items, 1)]
    pairs = [(name, {name: 1}) for name in names if add] + pairs
    labels = pd.Index(label for label, _ in pairs)
    functions = [_Contrast(c, names, context) for _, c in pairs]
    if not labels.is_unique:
        raise InputError(f"Two rows would be named {few(labels[labels.duplicated()])}. Give other labels.")
    if found := _replicated(table):
        return _from_replicates(
            labels, found[0], FunctionOfEstimates(found[1], partial(_each, functions)), True
        )
    slopes = np.array([function.gradient(estimates, std_errors) for function in functions])
    used = (slopes != 0).any(axis=0)
    slopes, given = slopes[:, used], vcov(stat).to_numpy()[np.ix_(used, used)]
    # An estimate with no standard error spoils only the contrasts that use it.
    lacking = (slopes != 0) @ np.isnan(np.diag(given))
    covariance = np.where(lacking | lacking[:, None], np.nan, slopes @ np.nan_to_num(given) @ slopes.T)
    return _table(labels, _each(functions, estimates), covariance)


def _from_replicates(names: Any, state: FitState, statistic: Statistic, keep: bool) -> pd.DataFrame:
    known, covariance = np.isfinite(statistic.estimate), np.full((len(names),) * 2, np.nan)
    estimable = FunctionOfEstimates(statistic, partial(_chosen, np.flatnonzero(known)))
    if known.any():
        covariance[np.ix_(known, known)] = state.covariance(estimable)
    table = _table(names, statistic.estimate, covariance)
    return keeping_replicates(table, state, estimable) if keep else table


@r_function(rho=RHO)
def withReplicates(
    design: Any,
    theta: Any,
    rho: None = None,
    *,
    scale_weights: bool = False,
    return_replicates: bool = False,
    context: Context = None,
    **options: Any,
) -> pd.DataFrame:
    """Give any estimate a standard error, by computing it again under each set of replicate weights.

    Parameters
    ----------
    design : ReplicateDesign or DataFrame
        The sample, or a result that was made with ``return_replicates=True``.
    theta : function or str
        ``theta(weights, data)``, or an R expression in the columns and ``.weights``. For a result, it is a
        function of the array of estimates, or an expression in ``.replicate``. It gives one number or
        several, as in :func:`~ipcsurv.with_replicates`.
    rho
        It must keep its default.
    scale_weights : bool
        Divide every set of weights by the sum of the full-sample ones.
    return_replicates, context
        As in :func:`svymean`.
    **options
        They go to the function ``theta``.

    Examples
    --------
    >>> from ipcsurv.r import as_svrepdesign, svydesign
    >>> design = as_svrepdesign(svydesign("~1", data={"pay": [10, 20, 40, 80]}))
    >>> withReplicates(design, "exp(sum(.weights * log(pay)) / sum(.weights))")["estimate"].round(1).item()
    28.3
    """
    check_flags(scale_weights=scale_weights, return_replicates=return_replicates)
    if not (callable(theta) or (isinstance(theta, str) and not options)):
        raise InputError(
            f"theta must be a function, or an R expression with no further arguments: {theta!r}."
        )
    if isinstance(design, ReplicateDesign):
        scale = design.weights[design._roster.counted].sum() if scale_weights else 1.0
        function = partial(_of_weights, theta, scale, context, options)
        result = with_replicates(function, design=design, df=np.inf)
        names = result.table["term"]
        state = result._covariances.state
        statistic = result._covariances.statistic
        return _from_replicates(names, state, statistic, return_replicates)  # type: ignore[arg-type]
    found = _replicated(design) if isinstance(design, pd.DataFrame) and not scale_weights else None
    if found is None:
        raise InputError(
            "withReplicates() needs a design from svrepdesign() or as_svrepdesign(). It also takes a result "
            "that was made with return_replicates=True, and then no scale_weights."
        )
    derived = FunctionOfEstimates(found[1], partial(_of_estimates, theta, context, options))
    n = len(derived.estimate)
    labels = [f"value{k + 1}" for k in range(n)] if n > 1 else ["value"]
    return _from_replicates(labels, found[0], derived, return_replicates)


def _of_weights(
    theta: Any, scale: float, context: Context, options: Any, rows: pd.DataFrame, w: Floats
) -> Any:
    if callable(theta):
        return theta(w / scale, rows, **options)
    return as_numbers(Scope(rows, {**(context or {}), ".weights": w / scale}).value(parse_expression(theta)))


def _of_estimates(theta: Any, context: Context, options: Any, estimates: Floats) -> Any:
    if callable(theta):
        return theta(estimates, **options)
    return as_numbers(Scope(pd.DataFrame({".replicate": estimates}), context).value(parse_expression(theta)))
