"""What a function of the formula language knows about its call: arguments, rows and fitted state."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

from ipcsurv._checks import at_rows, count, suggest
from ipcsurv._limits import MAX_VECTOR
from ipcsurv._types import Bools
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula._syntax import Node

T = TypeVar("T")


@dataclass(frozen=True)
class Site:
    """One call in a formula. ``state`` is filled during the fit and only read on new data."""

    node: Node
    state: dict[tuple[str, str], Any]
    fitting: bool
    keep: Bools

    def remember(self, learn: Callable[[], T], what: str = "") -> T:
        """Learn something from the data of the fit, and recall it for new data."""
        key = self.node.text, what
        if key not in self.state:
            self.state[key] = learn()
        return self.state[key]

    def recall(self, what: str) -> Any:
        return self.state[self.node.text, what]

    def among_kept(self, where: Bools) -> Bools:
        """Narrow a mask to the rows that are analysed. A constant has none."""
        return where & self.keep if len(where) == len(self.keep) else where[:0]

    def is_null(self, parameter: str) -> bool:
        """Say whether an argument was given, by name, as NULL."""
        pairs = zip(self.node.tags, self.node.args, strict=True)
        return any(tag and parameter.startswith(tag) and arg.text == "NULL" for tag, arg in pairs)

    def warn_lost(self, lost: Bools, why: str) -> None:
        """Report the rows in which the call turned a known value into a missing one."""
        if (lost := self.among_kept(lost)).any():
            warn(f"{self.node.text} is missing in {at_rows(lost)}, where {why}.")

    def check_length(self, length: float) -> None:
        if length > MAX_VECTOR.most:
            raise FormulaError(f"The vector would be longer than the limit of {MAX_VECTOR.most:,} values.")

    def check_numbers(self, result: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """Return the result of arithmetic, with a warning if it was undefined for known inputs."""
        lost = np.isnan(result)
        if lost.ndim == 1 and lost.any():
            for values in inputs:
                lost &= ~np.isnan(values)
            self.warn_lost(lost, "it is not defined")
        return result


@cache
def _signature(function: Callable[..., Any]) -> tuple[list[str], dict[str, str], list[str], bool]:
    """Return R's names for the positional, all and required parameters, and whether there is a ``...``."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    named = {p.name.rstrip("_").replace("_", "."): p for p in parameters if p.kind != p.VAR_POSITIONAL}
    positional = [key for key, p in named.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    required = [key for key, p in named.items() if p.default is p.empty]
    return positional, {key: p.name for key, p in named.items()}, required, len(named) < len(parameters)


def apply(function: Callable[..., T], site: Site, values: Sequence[Any]) -> T:
    """Call a function, matching arguments as R does: by name, by the start of a name, then by position.

    A dot in R's name for a parameter is an underscore in Python's. NULL is the same as no argument.
    """
    positional, known, required, variadic = _signature(function)
    named: dict[str, Any] = {}
    unnamed = []
    for tag, value in zip(site.node.tags, values, strict=True):
        if not tag:
            unnamed.append(value)
            continue
        tag = tag.replace("_", ".")
        matches = [tag] if tag in known else [key for key in positional if key.startswith(tag)]
        if len(matches) != 1:
            listed = f" Its arguments are {', '.join(known)}." if known else ""
            raise FormulaError(f"{site.node.value}() has no argument {tag!r}.{suggest(tag, known) or listed}")
        if matches[0] in named:
            raise FormulaError(f"The argument {matches[0]!r} is given twice.")
        named[matches[0]] = value
    if not variadic:
        free = [key for key in positional if key not in named]
        if len(unnamed) > len(free):
            raise FormulaError(
                f"{site.node.value}() takes at most {count(len(positional), 'unnamed argument')}."
            )
        named.update(zip(free, unnamed, strict=False))
    rest = [value for value in unnamed if value is not None] if variadic else []
    absent = [key for key in required if named.get(key) is None] + ["x"] * (variadic and not rest)
    if absent:
        raise FormulaError(f"{site.node.value}() needs its argument {absent[0]!r}.")
    return function(site, *rest, **{known[key]: value for key, value in named.items()})
