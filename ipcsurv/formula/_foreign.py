"""Writing a ``formulaic.Formula`` as text, which is then parsed like any other and never run."""

import re
import sys
from typing import Any

from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._syntax import name_node


def formula_text(formula: Any) -> Any:
    """Return a ``formulaic.Formula`` in R's notation. Anything else is returned as it is."""
    formulaic = sys.modules.get("formulaic")
    if isinstance(formula, str) or formulaic is None or not isinstance(formula, formulaic.Formula):
        return formula
    left, right = getattr(formula, "lhs", ()), getattr(formula, "rhs", formula)
    if not all(side == () or isinstance(side, formulaic.SimpleFormula) for side in (left, right)):
        raise FormulaError("A formula may have one left side and one right side, with no parts split by |.")
    terms = [_term(term) for term in right]
    terms = ([term for term in terms if term != "1"] or ["1"]) if "1" in terms else ["0", *terms]
    return f"{' + '.join(map(_term, left))} ~ {' + '.join(terms)}".lstrip()


def _term(term: Any) -> str:
    return ":".join(map(_factor, term.factors))


def _factor(factor: Any) -> str:
    method = factor.eval_method.value
    if method == "lookup":
        return name_node(factor.expr).text
    return factor.expr if method == "literal" or _is_call(factor.expr) else f"I({factor.expr})"


def _is_call(text: str) -> bool:
    bare = re.sub(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", "x", text)
    while (simpler := re.sub(r"\([^()]*\)", "\0", bare)) != bare:
        bare = simpler
    return re.fullmatch(r"[\w.]+\x00", bare) is not None
