"""Deciding whether a column with value labels holds categories or a quantity."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv.tables import Level, categorical, code_text, means_no_answer, suspect_labels

# A scale from 0 to 10 that is labelled only at its ends has nine bare values.
_MOST_BARE = 9
_LIMIT = re.compile(
    r"\d\s*\+|[<>≤≥]=?\s*\W?\d"
    r"|\b(?:or|and) (?:more|over|older|above|higher|up|less|fewer|under|younger|below)\b"
    r"|\b(?:under|over|than|at least|up to) \W?(?:\d|one\b)|(?:top|bottom).?cod|^\W*(?:none|zero)\W*$",
    re.IGNORECASE,
)


def labelled(values: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """Return a column as a categorical in the order of its codes, or as it is if it holds a quantity."""
    seen = values.dropna().unique().tolist()
    if not labels or (values.dtype.kind in "iuf" and _is_quantity(seen, labels)):
        return values
    codes = sorted({*labels, *seen})
    names = pd.Series([labels.get(code) or code_text(code) for code in codes], dtype=object)
    levels = [
        Level(f"{name} ({code_text(code)})" if shared else name, code)
        for name, code, shared in zip(names, codes, names.duplicated(keep=False), strict=True)
    ]
    return pd.Series(categorical(pd.Index(codes).get_indexer(values), levels), name=values.name)


def _is_quantity(seen: list[float], labels: Mapping[Any, str]) -> bool:
    """Whether the labels only annotate numbers, as "Refused" or "90 or older" do."""
    bare = [value for value in seen if value not in labels]
    answers = {code: label for code, label in labels.items() if not means_no_answer(Level(label, code))}
    if not bare:
        return not answers or (max(answers) < 0 and len(answers) < len(labels))
    if len(bare) > _MOST_BARE and 2 * len(bare) > len(seen):
        return True
    # Whatever the language, a usual code that lies beyond the bare values stands for no answer.
    usual = [code for code in suspect_labels([*bare, *answers]) if -code not in answers]
    named = [
        code
        for code, label in answers.items()
        if not (code in usual and not min(bare) <= code <= max(bare)) and not _LIMIT.search(label)
    ]
    return len(named) < 2 or bool((np.array(bare) % 1 != 0).any())
