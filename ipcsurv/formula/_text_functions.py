"""Functions of text. Each is computed once for a label, however many rows have it."""

import re
from collections.abc import Callable

import numpy as np

from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._call import Site
from ipcsurv.formula._values import Factor, Logical, Value, as_text, flag, merged, one_string


def relabelling(change: Callable[[str], str]) -> Callable[..., Factor]:
    def function(site: Site, x: Value) -> Factor:
        labelled = as_text(x)
        return merged(labelled.codes, [change(label) for label in labelled.labels], text=True)

    return function


def _test(x: Value, passes: Callable[[str], object], missing: float) -> Logical:
    labelled = as_text(x)
    return Logical(labelled.lookup([float(bool(passes(label))) for label in labelled.labels], missing))


def grepl(
    site: Site, pattern: Value, x: Value, ignore_case: Value | None = None, *, fixed: Value | None = None
) -> Logical:
    """As in R, a missing value matches nothing."""
    text = one_string(pattern, "pattern")
    if not flag(fixed, "fixed") and "[:" in text:
        raise FormulaError("Classes such as [:digit:] are not supported. Write [0-9], [a-z] and so on.")
    try:
        flags = re.IGNORECASE if flag(ignore_case, "ignore.case") else re.NOFLAG
        found = re.compile(re.escape(text) if flag(fixed, "fixed") else text, flags)
    except re.error as error:
        raise FormulaError(f"The pattern is not a regular expression ({error}). Add fixed = TRUE.") from None
    return _test(x, found.search, 0.0)


def starts_with(site: Site, x: Value, prefix: Value) -> Logical:
    text = one_string(prefix, "prefix")
    return _test(x, lambda label: label.startswith(text), np.nan)


def ends_with(site: Site, x: Value, suffix: Value) -> Logical:
    text = one_string(suffix, "suffix")
    return _test(x, lambda label: label.endswith(text), np.nan)
