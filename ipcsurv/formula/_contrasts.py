"""``C()``: how a factor's levels become columns. formulaic makes the matrices, which take R's names."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ipcsurv._checks import few, suggest
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site, apply
from ipcsurv.formula._factors import factor, level_at_code
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._values import Contrast, Factor, Value, as_numbers, one_count, one_string

_R_KINDS = ("treatment", "SAS", "sum", "helmert", "poly", "diff")
_PATSY_KINDS = {kind.capitalize(): kind for kind in _R_KINDS if kind != "SAS"}
_KINDS = {**{kind: kind for kind in _R_KINDS}, **{f"contr.{kind}": kind for kind in _R_KINDS}, **_PATSY_KINDS}


def coded_factor(site: Site, evaluate: Callable[[Node], Value]) -> Factor:
    """Evaluate ``C()``, whose second argument names a scheme and is not a value."""

    def read(
        site: Site,
        object: Node,
        contr: Node | None = None,
        *,
        contrast: Node | None = None,
        base: Node | None = None,
        levels: Node | None = None,
    ) -> Factor:
        result = factor(site, evaluate(object), None if levels is None else evaluate(levels))
        scheme, first = contr or contrast, None if base is None else evaluate(base)
        if scheme is None and first is None:
            return replace(result, column=None)
        chosen = site.remember(lambda: _contrast(site, scheme, first, result, evaluate), "contrast")
        return replace(result, contrast=chosen, column=None)

    return apply(read, site, site.node.args)


def _contrast(
    site: Site, scheme: Node | None, base: Value | None, x: Factor, evaluate: Callable[[Node], Value]
) -> Contrast:
    name = "treatment" if scheme is None else scheme.value
    if name not in _KINDS:
        known = [f"contr.{kind}" for kind in _R_KINDS]
        raise FormulaError(
            f"{scheme and scheme.text} is not one of the contrasts {', '.join(known)}.{suggest(name, _KINDS)}"
        )
    kind, is_patsy = _KINDS[name], name in _PATSY_KINDS
    # R numbers the columns when it is handed the function, and names them when handed its name.
    numbered = scheme is None or (scheme.kind != "string" and name.startswith("contr."))
    if scheme is not None and scheme.kind == "call":
        values = [evaluate(arg) for arg in scheme.args]
        n, given = apply(_patsy_arguments if is_patsy else _r_arguments, replace(site, node=scheme), values)
        if n is not None and one_count(n, "n", 2, 10**6) != len(x.levels):
            raise FormulaError(
                f"{scheme.text} is for {as_numbers(n)[0]:g} levels, but there are {len(x.levels)}."
            )
        base = base if given is None else given
    if base is None:
        return Contrast(kind, None, numbered)
    if kind != "treatment":
        raise FormulaError(f"{name} takes no reference level. Reorder the levels with levels = c(...).")
    by_name = is_patsy or isinstance(base, Factor)
    return Contrast(kind, _reference(site, base, x, by_name), numbered and not by_name)


def _patsy_arguments(site: Site, reference: Value | None = None) -> tuple[Any, Any]:
    return None, reference


def _r_arguments(site: Site, n: Value | None = None, base: Value | None = None) -> tuple[Any, Any]:
    return (None, n) if isinstance(n, Factor) and base is None else (n, base)


def _reference(site: Site, base: Value, x: Factor, by_name: bool) -> str:
    if by_name:
        if (label := x.named(one_string(base, "The reference"))) not in x.labels:
            raise FormulaError(
                f"The reference {label!r} is not one of the levels {few(x.labels)}.{suggest(label, x.labels)}"
            )
        return label
    if (coded := level_at_code(x, base, "base")) is not None:
        return coded
    position = one_count(base, "base, as a number, is a level's position, and", 1, len(x.levels))
    if str(position) in x.labels and x.labels[position - 1] != str(position):
        warn(
            f"In {site.node.text}, the number is a position, as in R, so the reference level is "
            f'{x.labels[position - 1]!r}. Write base = "{position}" for the level of that name.'
        )
    return x.labels[position - 1]


def reference_level(text: str, contrast: Contrast, labels: list[str]) -> int:
    """Return the position of the level that gets no dummy."""
    if contrast.reference is None:
        return len(labels) - 1 if contrast.kind == "SAS" else 0
    if contrast.reference not in labels:
        raise FormulaError(
            f"No row used has {contrast.reference!r}, the reference level of {text}. "
            f"Choose one of {few(labels)}."
        )
    return labels.index(contrast.reference)


def contrast_matrix(kind: str, n: int) -> tuple[Floats, list[str]]:
    """Return a matrix with a row for each level, and the suffixes of its n - 1 columns."""
    from formulaic.transforms import contrasts

    scheme = getattr(contrasts, f"{kind.capitalize()}Contrasts")()
    matrix = np.asarray(scheme.get_coding_matrix(list(range(n))), dtype=float)
    if kind == "poly":
        return matrix, [".L", ".Q", ".C", *(f"^{k}" for k in range(4, n))][: n - 1]
    return matrix, [str(k) for k in range(1, n)]
