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
    if method == "literal":
        return factor.expr
    text = _as_typed(factor) if re.search(r"[\^&|]", factor.expr) else factor.expr
    return text if _is_call(text) else f"I({text})"


def _as_typed(factor: Any) -> str:
    """Recover the brackets that formulaic drops, as Python's ``^``, ``&`` and ``|`` bind unlike R's."""
    from formulaic.parser.algos.tokenize import tokenize

    token = getattr(factor, "token", None)
    if token is None or not token.source:
        return factor.expr  # It was built by hand, and so never rewritten.
    typed = {each.source_start: each.token for each in tokenize(token.source)}
    text = typed.get(token.source_start)
    if text is not None:
        alike = [other for other in typed.values() if _without(other, " ()") == _without(text, " ()")]
        if len({_without(other, " ") for other in alike}) == 1:
            return text
    raise FormulaError(
        f"formulaic reads {factor.expr} as Python, and has lost its brackets. Give the formula as text."
    )


def _without(text: str, characters: str) -> str:
    return text.translate(dict.fromkeys(map(ord, characters)))


def _is_call(text: str) -> bool:
    bare = re.sub(r"""`[^`]*`|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'""", "x", text)
    while (simpler := re.sub(r"\([^()]*\)", "\0", bare)) != bare:
        bare = simpler
    return re.fullmatch(r"[\w.]+\x00", bare) is not None
