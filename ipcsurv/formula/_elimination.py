"""One step of backward elimination: which term may leave a right side, and what is left."""

from collections.abc import Collection
from typing import Any

import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv.exceptions import InputError
from ipcsurv.formula._terms import Terms
from ipcsurv.tables import as_list


def labelled(terms: Terms) -> dict[str, set[int]]:
    """Return the variables of each term, by its label."""
    return {":".join(terms.variables[i].text for i in term): set(term) for term in terms.terms}


def _key(label: Any) -> tuple[str, ...]:
    """Identify a term whatever its spaces and the order of its variables, which a refit may change."""
    return tuple(sorted("".join(str(label).split()).split(":")))


def terms_to_keep(keep: Any, labels: Collection[str]) -> set[str]:
    """Read ``keep=``, one term or several."""
    known = {_key(label): label for label in labels}
    asked = as_list(keep)
    for term in asked:
        if _key(term) not in known:
            raise InputError(f"keep names {term!r}, but the terms are {few(labels)}.{suggest(term, labels)}")
    return {known[_key(term)] for term in asked}


def weakest(terms: Terms, p_values: pd.Series, alpha: float, keep: Collection[str]) -> str | None:
    """Return the term with the largest p-value above ``alpha``, of those that no interaction holds."""
    labels, kept = labelled(terms), set(map(_key, keep))
    free = [
        k for k, own in labels.items() if _key(k) not in kept and not any(own < s for s in labels.values())
    ]
    weak = p_values[p_values.index.isin(free) & (p_values > alpha)]
    return weak.idxmax() if len(weak) else None


def right_side(terms: Terms, without: Collection[str | None]) -> str:
    """Write the terms again, less some."""
    # A variable such as age > 40 needs its brackets back.
    texts = [f"({node.text})" if node.kind in ("chain", "unary") else node.text for node in terms.variables]
    kept = (term for term, label in zip(terms.terms, labelled(terms), strict=True) if label not in without)
    labels = [":".join(texts[i] for i in term) for term in kept]
    return " + ".join(["0"] * (not terms.intercept) + labels) or "1"
