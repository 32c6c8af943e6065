"""The terms that only some models take: ``tt()``, ``pspline()``, ``frailty()`` and ``(1 | id)``."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ipcsurv._checks import check_option
from ipcsurv._limits import MAX_DEGREE, MAX_SPLINE_DF
from ipcsurv._types import Floats
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._bases import basis, boundary_knots
from ipcsurv.formula._basis_matrices import even_splines
from ipcsurv.formula._call import Site, apply
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._terms import RANDOM, Terms
from ipcsurv.formula._values import (
    Factor,
    Matrix,
    Value,
    as_factor,
    as_numbers,
    flag,
    one_count,
    one_number,
    one_string,
)

FRAILTY = ("frailty", "frailty.gamma")
COX_TERMS = ("tt", "pspline", *FRAILTY)
_ELSEWHERE = {
    "tt": "Split the rows in time and make the covariate a column.",
    "pspline": "ns(x, df = 4) gives a regression spline.",
    **dict.fromkeys(FRAILTY, "cluster(id) gives standard errors that allow for clustering."),
}


class Frailty(NamedTuple):
    """A ``frailty()`` term: its text, each row's group, and its ``theta`` and ``df``, which may be None."""

    label: str
    groups: Grouping
    options: dict[str, Any]


class RandomIntercept(NamedTuple):
    """A term ``(1 | id)``: its text, and each row's group."""

    label: str
    groups: Grouping


def check_specials(terms: Terms, cox_terms: bool | str, random_intercept: bool) -> None:
    """Refuse the special terms that a model does not take, and those inside an interaction."""
    for node in terms.variables:
        if node.calls(*COX_TERMS) and cox_terms not in (True, node.value):
            models = "CoxPH" + " and FineGray" * node.calls("tt")
            raise FormulaError(f"{node.value}() is only for {models}. {_ELSEWHERE[node.value]}")
        if node.calls(RANDOM) and not random_intercept:
            group = node.args[1].text
            raise FormulaError(
                f"{node.text} is a random effect, which this model does not take. Write cluster({group}) for "
                f"standard errors that allow for the groups, or frailty({group}) in a CoxPH model."
            )
        slope = node.calls(RANDOM) and node.args[0].ungrouped().text != "1"
        if slope or (random_intercept and node.kind == "chain" and "|" in node.tags):
            raise FormulaError(
                f"The only random effect is an intercept, written with its brackets as (1 | id), unlike "
                f"{node.text}. For a logical 'or', write I(a | b)."
            )
    if len(terms.special(RANDOM)) > 1:
        raise FormulaError(
            "A formula may have one random intercept. cluster() can allow for a wider grouping."
        )
    for node in (terms.variables[i] for term in terms.terms if len(term) > 1 for i in term):
        if node.calls("cluster", "offset", RANDOM, *COX_TERMS):
            raise FormulaError(f"{node.text} cannot be part of an interaction. Add it with +.")


def read_cox_term(node: Node, scope: Scope) -> Value:
    """Evaluate one of these terms. Its options can then be recalled from its site."""
    readers: dict[str, Callable[..., Value]] = {"tt": _tt, "pspline": _pspline}
    values = scope.arguments(node)
    try:
        value = apply(readers.get(node.value, _frailty), scope.site(node), values)
    except FormulaError as error:
        raise FormulaError(f"In {node.text[:200]}: {error}") from None
    if len(value) != scope.n:
        raise FormulaError(f"{node.text} needs a variable with a value for each row.")
    return value


def _tt(site: Site, x: Value) -> Floats:
    if isinstance(x, Factor):
        level = as_factor(x).labels[-1:] or ["yes"]
        raise FormulaError(
            f'x must be a number. For a factor, write tt(x == "{level[0]}"), once for each level.'
        )
    return as_numbers(x, "x")


def _penalty(theta: Value | None, df: Value | None) -> dict[str, Any]:
    if theta is not None and df is not None:
        raise FormulaError("Give theta or df, not both.")
    given = {"theta": theta, "df": df}
    return {name: None if value is None else one_number(value, name) for name, value in given.items()}


def _pspline(
    site: Site,
    x: Value,
    df: Value | None = None,
    theta: Value | None = None,
    nterm: Value | None = None,
    degree: Value | None = None,
    *,
    Boundary_knots: Value | None = None,
) -> Matrix:
    """Make Eilers and Marx's (1996) basis, less its first column. As in R, ``theta`` overrides ``df``."""
    numbers, freedom = as_numbers(x, "x"), 4.0 if df is None else one_number(df, "df")
    share = None if theta is None else one_number(theta, "theta")
    if share is not None and not 0 < share < 1:
        raise FormulaError(f"theta must lie strictly between 0 and 1, not {share:g}.")
    if share is None and freedom <= 1:
        raise FormulaError("df must be above 1. For a straight line, use the variable itself.")
    n = round(2.5 * freedom if nterm is None else one_number(nterm, "nterm"))
    if not 3 <= n <= MAX_SPLINE_DF.most or (share is None and freedom > n):
        raise FormulaError(
            f"nterm must be at least 3 and at least df, up to the limit of {MAX_SPLINE_DF.most}, not {n}."
        )
    order = 3 if degree is None else one_count(degree, "degree", 1, MAX_DEGREE.most)
    ends = site.remember(lambda: boundary_knots(numbers, Boundary_knots))
    site.remember(lambda: {"df": freedom, "theta": share}, "options")
    values = basis(numbers, n + order - 1, lambda v: even_splines(v, ends, n, order)).values
    stem = f"ps({site.node.args[site.node.tags.index('x' if 'x' in site.node.tags else '')].text})"
    return Matrix(values, tuple(str(j + 3) for j in range(n + order - 1)), stem=stem)


def _frailty(
    site: Site,
    x: Value,
    distribution: Value | None = None,
    sparse: Value | None = None,
    theta: Value | None = None,
    df: Value | None = None,
) -> Factor:
    if distribution is not None and (name := one_string(distribution, "distribution")) != "gamma":
        check_option("distribution", name, ["gamma"])
    flag(sparse, "sparse")
    options = site.remember(lambda: _penalty(theta, df), "options")
    if (options["theta"] or 0) < 0 or (options["df"] is not None and options["df"] <= 0):
        raise FormulaError("theta is a variance, so it cannot be negative, and df must be above 0.")
    return as_factor(x)
