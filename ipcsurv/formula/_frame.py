"""From a formula and a table to a model frame: the rows used, the responses and the design matrix."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula._column_warnings import question_event, question_numbers, question_own_time
from ipcsurv.formula._columns import to_categorical
from ipcsurv.formula._cox_terms import FRAILTY, Frailty, RandomIntercept, check_specials
from ipcsurv.formula._evaluate import ArrayScope, Scope
from ipcsurv.formula._grouping import Grouping, group_by
from ipcsurv.formula._left_side import Outcome, ResponseOptions, read_outcome, read_response, response_nodes
from ipcsurv.formula._memory import COPIES
from ipcsurv.formula._parser import parse_expression, parse_formula
from ipcsurv.formula._response import Response
from ipcsurv.formula._right_side import Column, Variable, complete_rows, read_variable, total_offset
from ipcsurv.formula._spec import Spec
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._terms import RANDOM, Terms, expand
from ipcsurv.formula._values import Factor, Logical, Value, as_factor, as_numbers, describe, take

if TYPE_CHECKING:
    from scipy.sparse import csc_array


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """A formula evaluated on a table. Every vector is over ``rows``, the positions of the rows used.

    ``incomplete`` holds the positions of the kept rows that were dropped for missing values, and
    ``missing`` counts them for each variable that has any. ``columns`` holds the right side's variables
    under their positions in ``spec.terms``. ``data`` is the table that was read, and not a copy,
    and ``taken`` holds those of its columns that were read.
    """

    n_input: int
    rows: Ints
    missing: dict[str, int]
    incomplete: Ints
    responses: tuple[Response, ...]
    outcome: Outcome | None
    strata: Grouping | None
    cluster: Ints | None
    offset: Floats | None
    columns: dict[int, Column]
    spec: Spec
    data: pd.DataFrame
    taken: dict[str, pd.Series | np.ndarray]
    frailty: Frailty | None = None
    random_intercept: RandomIntercept | None = None

    def matrix(self, copies: int = COPIES) -> Floats:
        """Build the design matrix, in Fortran order. The caller owns it, and needs room for ``copies``."""
        return self.spec.coding.matrix(self.columns, len(self.rows), copies)

    def pop_matrix(self, copies: int = COPIES) -> Floats:
        """Build the design matrix, and empty ``columns``, which would take as much memory again."""
        matrix = self.matrix(copies)
        self.columns.clear()
        return matrix

    def sparse_matrix(self) -> "csc_array":
        """Build the design matrix in compressed columns, with no array of rows by levels."""
        return self.spec.coding.sparse_matrix(self.columns, len(self.rows))

    @property
    def nonzero_share(self) -> float:
        """A bound on the share of the matrix's cells that are not zero."""
        return self.spec.coding.entries_a_row(self.columns) / max(len(self.names), 1)

    @property
    def time_terms(self) -> dict[str, int]:
        """The matrix's column for each ``tt()`` term, which holds its argument as it is."""
        return {label: self.terms[label][0] for label in self.spec.called("tt")}

    @property
    def splines(self) -> dict[str, tuple[list[int], dict[str, Any]]]:
        """The matrix's columns for each ``pspline()`` term, and its ``df`` and ``theta``."""
        calls = self.spec.memory.calls
        return {label: (self.terms[label], calls[label, "options"]) for label in self.spec.called("pspline")}

    @property
    def names(self) -> list[str]:
        return self.spec.names

    @property
    def terms(self) -> dict[str, list[int]]:
        """The matrix's columns for each term."""
        return self.spec.coding.terms

    @property
    def has_intercept(self) -> bool:
        return self.spec.terms.intercept and not self.spec.baseline

    @property
    def by_stratum(self) -> dict[str, list[int]]:
        """For ``x:strata(g)``, the columns of each covariate's own slope in each stratum."""
        return self.spec.coding.by_stratum

    @property
    def by_stratum_contrasts(self) -> dict[str, list[int]]:
        """For ``x * strata(g)``, the columns of each covariate's differences from the first stratum."""
        return self.spec.coding.by_stratum_contrasts

    @cached_property
    def variables(self) -> dict[str, Any]:
        """Each variable of the right side, apart from strata, as a float array or a Categorical."""
        found: dict[str, Any] = {}
        for i, column in self.columns.items():
            node = self.spec.terms.variables[i]
            if not isinstance(column, Grouping):
                found[node.label] = column
            elif not node.calls("strata"):
                found[node.label] = to_categorical(column.factors()[node.label])
        return found

    def groups(self) -> Grouping:
        """Group the rows by every variable on the right, as ``survfit`` does."""
        factors: dict[str, Factor] = {}
        for i, column in self.columns.items():
            label = self.spec.terms.variables[i].label
            if isinstance(column, Grouping):
                factors.update(column.factors())
            elif column.ndim == 1:
                factors[label] = as_factor(column)
            else:
                raise FormulaError(f"{label} has several columns, so it cannot define groups. Use cut().")
        return group_by(factors, len(self.rows))


def model_frame(
    formula: str,
    data: pd.DataFrame,
    *,
    context: Mapping[str, Any] | None = None,
    keep: Bools | None = None,
    baseline: bool = False,
    censored: Any = None,
    multistate: bool = False,
    exclude: Collection[Any] = (),
    negative_times: bool = False,
    merge_times: bool = True,
    cox_terms: bool | str = False,
    random_intercept: bool = False,
    any_outcome: bool = False,
    needless: Mapping[str, Bools] | None = None,
) -> ModelFrame:
    """Evaluate a formula.

    As in R, each variable is computed on the whole table, rows outside ``keep`` or with a missing value
    are then dropped, and levels are chosen last. ``baseline`` gives the Cox coding, in which the baseline
    hazard stands for the intercept. ``exclude`` names the columns that ``.`` skips. Without
    ``merge_times``, which suits models of log time, only times equal to 12 digits are merged. ``cox_terms``
    allows ``tt()``, ``pspline()`` and ``frailty()``, or names one, and ``random_intercept`` allows
    ``(1 | id)``. A left side that is no duration must be a number, unless ``any_outcome``.
    ``needless`` marks, by column, the rows in which the model will not use it, so that it may be missing.
    """
    left, terms = formula_sides(formula, data, exclude, context)
    if needless:
        data = data.assign(**{n: _with_stand_ins(data[n], rows) for n, rows in needless.items() if n in data})
    scope = Scope(data, context, None if keep is None else np.asarray(keep, dtype=bool))
    scope.read_ahead(_names_in(left, terms))
    check_specials(terms, cox_terms, random_intercept)
    options = ResponseOptions(censored, multistate, negative_times, merge_times)
    pending = [read_response(node, scope, options) for node in response_nodes(left)]
    outcome = {} if left is None or pending else {left.label: read_outcome(left, scope, any_outcome)}
    variables = [read_variable(node, scope) for node in terms.variables]

    required: list[Mapping[str, Value]] = [
        *(p.required for p in pending),
        outcome,
        *(v.parts for v in variables if v.node.kind != "name" or v.node.value not in scope.extremes),
    ]
    complete, missing = complete_rows((pair for part in required for pair in part.items()), scope.keep)
    rows = np.flatnonzero(complete)
    if not len(rows):
        raise InputError(_why_empty(scope, missing))
    chosen = None if len(rows) == len(data) else rows

    responses = tuple(p.build(rows) for p in pending)
    columns, shapes = {}, {}
    for i in terms.used():
        if not terms.variables[i].calls("cluster", "offset", RANDOM, *FRAILTY):
            columns[i], shapes[i] = variables[i].column(chosen, len(rows))
    clusters = terms.special("cluster")
    right = [(terms.variables[i], columns.get(i)) for i in terms.used() if i not in clusters]
    question_numbers([node for node, _ in right], scope, chosen)
    for read, response in zip(pending, responses, strict=True):
        question_numbers([node for node in (read.start, *read.ends) if node], scope, chosen, times=True)
        question_own_time(response, read.ends, read.start, right, scope, chosen)
        if read.event is not None:
            question_event(read.event, response, scope, chosen)
    strata = _strata([columns[i] for i in terms.special("strata")], len(rows))
    random = [variables[i] for i in terms.special(RANDOM)]
    return ModelFrame(
        n_input=len(data),
        rows=rows,
        missing=missing,
        incomplete=np.flatnonzero(scope.keep & ~complete),
        responses=responses,
        outcome=Outcome.of(Variable(left, dict(outcome)), chosen) if left and outcome else None,
        strata=strata,
        cluster=_cluster([variables[i] for i in clusters], chosen),
        offset=total_offset([variables[i] for i in terms.special("offset")], chosen),
        columns=columns,
        spec=Spec(left, terms, shapes, strata and strata.template(), scope.memory, baseline, options),
        data=data,
        taken=scope.taken,
        frailty=_frailty([variables[i] for i in terms.special(*FRAILTY)], scope, chosen, len(rows)),
        random_intercept=_random_intercept(random[0], chosen, len(rows)) if random else None,
    )


@lru_cache(maxsize=128)
def _names_in(left: Node | None, terms: Terms) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for node in (left, *terms.variables) if node for name in node.names()))


def evaluate_mask(expr: str, data: pd.DataFrame, context: Mapping[str, Any] | None = None) -> Bools:
    """Evaluate a condition on each row. As in R's ``subset``, a missing answer is false."""
    node = _one_sided(expr)
    scope = Scope(data, context)
    value = scope.variable(node) if any(node.names()) else scope.value(node)
    if not isinstance(value, Logical) or len(value) not in (1, len(data)):
        raise FormulaError(
            f"{node.text} must be true or false in each row, but it is {describe(value)}. "
            "Write a comparison, such as age > 50 or employed == 1."
        )
    return np.broadcast_to(value.values, len(data)) == 1


def evaluate_numbers(
    expr: str, columns: Mapping[str, Floats], context: Mapping[str, Any] | None = None
) -> Floats:
    """Evaluate an expression on arrays of one length, which are taken as they are."""
    node = _one_sided(expr)
    return as_numbers(ArrayScope(columns, context).variable(node), node.text)


def expression_names(expr: str) -> list[str]:
    """Return the variables that an expression names, in order of first mention."""
    node = _one_sided(expr)
    return list(dict.fromkeys(node.names()))


def formula_columns(formula: str, data: pd.DataFrame) -> list[Any]:
    """Return the columns of the data that a formula uses, in order of first mention."""
    left, terms = formula_sides(formula, data, ())
    labels = {str(label): label for label in data.columns}
    return [labels[name] for name in _names_in(left, terms) if name in labels]


def _with_stand_ins(values: pd.Series, needless: Bools) -> pd.Series:
    """Fill in the missing values that are not needed, with others spread evenly over those that are."""
    missing, sources = values.isna().to_numpy(), np.arange(len(values))
    gaps, donors = np.flatnonzero(missing & needless), np.flatnonzero(~missing & ~needless)
    if len(donors):
        sources[gaps] = donors[np.linspace(0, len(donors) - 1, len(gaps)).astype(np.intp)]
    return values.take(sources).set_axis(values.index)


def _one_sided(expr: str) -> Node:
    return parse_expression(expr.strip().removeprefix("~") if isinstance(expr, str) else expr)


def formula_sides(
    formula: str, data: pd.DataFrame, exclude: Collection[Any], context: Mapping[str, Any] | None = None
) -> tuple[Node | None, Terms]:
    left, right = parse_formula(formula)
    skipped = {*map(str, exclude), *(left.names() if left else ())}
    return left, expand(
        right.within(context), lambda: [name for name in map(str, data.columns) if name not in skipped]
    )


def _why_empty(scope: Scope, missing: dict[str, int]) -> str:
    if not missing:
        return "The subset and the weights leave no rows." if scope.n else "The data have no rows."
    worst = sorted(missing, key=missing.__getitem__, reverse=True)[:5]
    listed = ", ".join(f"{name} in {missing[name]:,}" for name in worst)
    return (
        f"Each of the {count(scope.keep.sum(), 'row')} lacks a variable of the formula: {listed}. "
        "Fill in the values, or drop the variable."
    )


def _strata(columns: list[Column], n: int) -> Grouping | None:
    groupings = [column for column in columns if isinstance(column, Grouping)]
    if len(groupings) < 2:
        return groupings[0] if groupings else None
    return group_by({name: f for groups in groupings for name, f in groups.factors().items()}, n)


def _frailty(variables: list[Variable], scope: Scope, rows: Ints | None, n: int) -> Frailty | None:
    if not variables:
        return None
    if len(variables) > 1:
        raise FormulaError("A formula may have one frailty() term. cluster() can allow for a wider grouping.")
    node = variables[0].node
    return Frailty(node.text, group_by(variables[0].factors(rows), n), scope.site(node).recall("options"))


def _random_intercept(variable: Variable, rows: Ints | None, n: int) -> RandomIntercept:
    return RandomIntercept(variable.node.text, group_by(variable.factors(rows), n))


def _cluster(variables: list[Variable], rows: Ints | None) -> Ints | None:
    if len(variables) > 1:
        raise FormulaError(
            "A formula may have one cluster() term. To cross two, use cluster(interaction(a, b))."
        )
    return as_factor(take(variables[0].value, rows)).compact().codes if variables else None
