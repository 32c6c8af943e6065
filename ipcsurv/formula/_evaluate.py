"""Evaluating a syntax tree on a table, by row position. No text is ever run as Python."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few, suggest
from ipcsurv._single_precision import are_double
from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula._call import Site, apply
from ipcsurv.formula._columns import conform, from_python, read_column, template_of
from ipcsurv.formula._context import call_user
from ipcsurv.formula._contrasts import coded_factor
from ipcsurv.formula._functions import FUNCTIONS, REFUSED
from ipcsurv.formula._operators import binary, unary
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._values import Logical, Value, text
from ipcsurv.tables import column_array, column_labels, unsplit_hint

_SHORT = 2_000
_NO_TABLE = pd.DataFrame()
_BUILT_IN = {
    "T": True,
    "F": False,
    "True": True,
    "False": False,
    "pi": np.pi,
    "np.pi": np.pi,
    "np.inf": np.inf,
}


@dataclass(frozen=True)
class Memory:
    """What a fit learnt: each column's type, each call's state, and the parts of ``context`` it used."""

    columns: dict[str, Value] = field(default_factory=dict)
    calls: dict[tuple[str, str], Any] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)


class Scope:
    """A table with the names and functions that a formula may use. With ``memory`` it replays a fit."""

    def __init__(
        self,
        data: pd.DataFrame,
        context: Mapping[str, Any] | None = None,
        keep: Bools | None = None,
        memory: Memory | None = None,
    ) -> None:
        if context is not None and not isinstance(context, Mapping):
            raise InputError(
                f"context must be a dict of functions and constants, not {type(context).__name__}."
            )
        self.data = data
        self.n = len(data)
        self.labels = {str(label): label for label in column_labels(data)}
        self.keep = np.ones(self.n, dtype=bool) if keep is None else keep
        self.fitting = memory is None
        self.memory = memory or Memory()
        self.context = (context or {}) if memory is None else memory.context
        self._read: dict[str, Value] = {}
        #: The columns taken from the table so far. Taking one from pandas is slow beside a small fit.
        self.taken: dict[str, pd.Series | np.ndarray] = {}
        self._ahead: dict[str, tuple[np.ndarray, Floats]] = {}
        #: The least and greatest values of the columns that were read ahead, which are all finite.
        self.extremes: dict[str, tuple[float, float]] = {}

    def read_ahead(self, names: Iterable[str]) -> None:
        """Read a short table's columns of plain numbers all at once, since the calls take the time."""
        if not 0 < self.n <= _SHORT or len(self.labels) < self.data.shape[1]:
            return
        places = {name: j for j, name in enumerate(self.labels)}
        found = {name: column_array(self.data, places[name]) for name in names if name in places}
        found = {k: v for k, v in found.items() if type(v) is np.ndarray and v.dtype.kind in "iuf"}
        if not found:
            return
        block = np.array(list(found.values()), dtype=float)
        with np.errstate(invalid="ignore"):  # R's missing value is a signalling NaN.
            facts = block.min(axis=1).tolist(), block.max(axis=1).tolist(), are_double(block).tolist()
        for (name, values), numbers, low, high, plain in zip(found.items(), block, *facts, strict=True):
            if plain and -np.inf < low <= high < np.inf:
                self._ahead[name], self.extremes[name] = (values, numbers), (low, high)

    def site(self, node: Node) -> Site:
        return Site(node, self.memory.calls, self.fitting, self.keep)

    def variable(self, node: Node) -> Value:
        """Evaluate an expression that must have a value for each row."""
        value = self.value(node)
        if len(value) != self.n:
            raise FormulaError(
                f"{node.text} has {count(len(value), 'value')}, but the data have {count(self.n, 'row')}."
            )
        return value

    def value(self, node: Node) -> Value:
        if node.kind == "name":
            return self._lookup(node.value)
        if node.kind == "group":
            return self.value(node.args[0])
        if node.kind == "string":
            return text(node.value)
        if node.text == "NULL":
            raise FormulaError("NULL can only be the value of an argument.")
        if node.kind in ("number", "constant"):
            number = np.array([node.value], dtype=float)
            return number if isinstance(node.value, float) else Logical(number)
        if node.calls("C") and not callable(self.context.get("C")):
            try:
                return coded_factor(self.site(node), self.value)
            except FormulaError as error:
                raise FormulaError(f"In {node.text[:200]}: {error}") from error.__cause__
        if node.kind == "call":
            self._check_function(node.value)
        values = self.arguments(node) if node.kind == "call" else [self.value(arg) for arg in node.args]
        try:
            with np.errstate(all="ignore"):
                return self._apply(node, values)
        except FormulaError as error:
            raise FormulaError(f"In {node.text[:200]}: {error}") from error.__cause__

    def arguments(self, node: Node) -> list[Any]:
        return [None if arg.text == "NULL" else self.value(arg) for arg in node.args]

    def _apply(self, node: Node, values: list[Any]) -> Value:
        if node.kind == "unary":
            return unary(node.value, values[0])
        site = self.site(node)
        if node.kind == "chain":
            result = values[0]
            for operator, operand in zip(node.tags, values[1:], strict=True):
                result = binary(site, operator, result, operand)
            return result
        if callable(self.context.get(node.value)):
            function = self.memory.context[node.value] = self.context[node.value]
            return call_user(site, function, values)
        return apply(FUNCTIONS[node.value], site, values)

    def _check_function(self, name: str) -> None:
        if callable(self.context.get(name)) or name in FUNCTIONS:
            return
        if name in REFUSED:
            raise FormulaError(f"{name}() cannot be used here. {REFUSED[name]}")
        known = [
            *(key for key in FUNCTIONS if not key.startswith("np.")),
            "Surv",
            "Interval",
            "strata",
            "cluster",
            "offset",
            "C",
            *self.context,
        ]
        raise FormulaError(
            f"There is no function {name!r}.{suggest(name.removeprefix('np.'), known)} "
            "Add your own with context={'name': function}."
        )

    def numeric_column(self, name: str) -> Floats | None:
        """Return a column that the formula has read, if it holds numbers."""
        value = self._read.get(name)
        return value if isinstance(value, np.ndarray) else None

    def is_column(self, name: str) -> bool:
        return name in (self.labels if self.fitting else self.memory.columns)

    def series(self, name: str) -> pd.Series:
        if name not in self.labels:
            table = "the data" if self.fitting else "the new data"
            hint = unsplit_hint(self.labels) or suggest(name, self.labels)
            hint = hint or f" Its columns are {few(self.labels)}."
            raise FormulaError(f"{name!r} is not a column of {table}.{hint}")
        if not isinstance(found := self.taken.get(name), pd.Series):
            found = self.taken[name] = self.data[self.labels[name]]
        return found

    def _lookup(self, name: str) -> Value:
        if not self.is_column(name):
            if name in self.context and not callable(self.context[name]):
                self.memory.context[name] = self.context[name]
                return from_python(self.context[name], f"context[{name!r}]")
            if name in _BUILT_IN:
                return from_python(_BUILT_IN[name], name)
        if name not in self._read:
            value: Value
            if name in self._ahead:
                values, value = self._ahead[name]
                self.taken.setdefault(name, values.copy())
            else:
                value = read_column(self.series(name), name)
            if self.fitting:
                self.memory.columns[name] = template_of(value)
            else:
                value = conform(value, self.memory.columns[name], name)
            self._read[name] = value
        return self._read[name]


class ArrayScope(Scope):
    """A scope over float arrays that the library made, which need no reading."""

    def __init__(self, columns: Mapping[str, Floats], context: Mapping[str, Any] | None) -> None:
        super().__init__(_NO_TABLE, context)
        self.n = len(next(iter(columns.values())))
        self.labels, self.keep = {name: name for name in columns}, np.broadcast_to(True, self.n)
        self._read = dict(columns)
