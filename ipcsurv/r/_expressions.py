"""Arguments that R evaluates in the data, such as ``weights = 1/p``, and the parts of ``Surv()``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import (
    Node,
    Scope,
    expand,
    name_node,
    parse_expression,
    parse_formula,
    response_nodes,
    to_python,
)
from ipcsurv.tables import as_floats, column, has_codes

Context = Mapping[str, Any] | None
_SURV = ("time", "time2", "event", "type", "origin")


def expression(text: str, table: pd.DataFrame) -> Node:
    """Parse ``"x"``, ``"~x"`` or an R expression. A column's own name needs no backticks."""
    return name_node(text) if text in table.columns else parse_expression(text.strip().removeprefix("~"))


def evaluate(node: Node, table: pd.DataFrame, context: Context = None) -> pd.Series:
    """Return an expression's value in each row, named by its text. A lone column keeps its type."""
    scope = Scope(table, context)
    if node.kind == "name" and scope.is_column(node.value):
        return scope.series(node.value)
    values = to_python(scope.variable(node), len(table))
    if np.ndim(values) != 1:
        raise FormulaError(f"{node.text} has several columns, where one is needed.")
    return pd.Series(values, table.index, name=node.label)


def event_values(node: Node, table: pd.DataFrame, context: Context) -> pd.Series:
    """Evaluate an event. A column with value labels is its codes, as in R, and so is not a factor."""
    values = evaluate(node, table, context)
    if node.kind == "name" and has_codes(values):
        return pd.Series(as_floats(values, "The event"), values.index, name=values.name)
    return values


def per_row(spec: Any, table: pd.DataFrame, role: str, context: Context = None) -> pd.Series:
    """Return the values of an argument that is an expression, or that holds a value for each row."""
    if isinstance(spec, str):
        return evaluate(expression(spec, table), table, context)
    return column(table, spec, role)


def variables(spec: Any, table: pd.DataFrame) -> Any:
    """Turn ``"~a + I(1/b)"`` into a list of columns, empty for ``"~1"``. Anything else passes through."""
    if not isinstance(spec, str):
        return spec
    terms = expand(expression(spec, table), list)
    return [evaluate(terms.variables[i], table) for i in terms.used()]


def surv_arguments(formula: str) -> dict[str, Node]:
    """Return the arguments of a formula's ``Surv()`` by name, or nothing for another left side.

    The times are ``start`` and ``stop``, even where they are the ends of an interval.
    """
    nodes = response_nodes(parse_formula(formula)[0])
    if len(nodes) != 1 or not nodes[0].calls("Surv"):
        return {}
    pairs = list(zip(nodes[0].tags, nodes[0].args, strict=True))
    found = {tag: node for tag, node in pairs if tag}
    unnamed = [node for tag, node in pairs if not tag]
    found |= zip([name for name in _SURV if name not in found], unnamed, strict=False)
    if "time2" in found and "event" not in found:
        found["event"] = found.pop("time2")
    renamed = {"time": "start", "time2": "stop"} if "time2" in found else {"time": "stop"}
    return {renamed.get(name, name): node for name, node in found.items()}


def surv_type(formula: str) -> Any:
    node = surv_arguments(formula).get("type")
    return node and node.value


def has_special(formula: str, function: str, context: Context) -> bool:
    """Say whether the right side has a term such as ``cluster()``."""
    return bool(expand(parse_formula(formula)[1].within(context), list).special(function))


def with_term(formula: str, term: str) -> str:
    """Add a term to the right side."""
    left, right = parse_formula(formula)
    binds_loosely = right.kind == "unary" or (right.kind == "chain" and right.tags[0][0] in "<>=!&|")
    text = f"({right.text})" if binds_loosely and right.value not in ("+", "-") else right.text
    return f"{left.text if left else ''} ~ {text} + {term}"
