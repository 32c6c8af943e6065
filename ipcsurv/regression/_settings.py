"""The values to which ``effect`` and ``standardize`` set a column of the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_points, few, suggest
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Spec
from ipcsurv.tables import as_floats, find_level

_FEW_VALUES = 10
_MAX_CODES = 50


def columns_by_term(spec: Spec) -> list[list[str]]:
    """List the columns of the data that each term of the right side reads, but for those that only group."""
    nodes, read = spec.terms.variables, spec.memory.columns
    terms = (term for term in spec.terms.terms if not nodes[term[0]].calls("cluster", "|"))
    return [[name for i in term for name in nodes[i].names() if name in read] for term in terms]


@dataclass(frozen=True, eq=False)
class Setting:
    """One column, as the rows of a fit hold it."""

    name: str
    values: pd.Series
    weights: Floats
    spec: Spec

    @classmethod
    def of(cls, name: Any, data: pd.DataFrame, weights: Floats, spec: Spec) -> "Setting":
        """Find a column of the right side, given its name or a term of it alone such as ``factor(x)``."""
        known = list(dict.fromkeys(name for names in columns_by_term(spec) for name in names))
        if isinstance(name, str) and name not in known:
            nodes = (
                node for node in spec.terms.variables if node.text.replace(" ", "") == name.replace(" ", "")
            )
            inner = {each for node in nodes for each in node.names() if each in known}
            name = inner.pop() if len(inner) == 1 else name
        if not isinstance(name, str) or name not in known:
            listed = f"which uses {few(known)}" if known else "which has no covariates"
            raise InputError(
                f"{name!r} is not a column on the right of the formula, {listed}." + suggest(name, known)
            )
        return cls(name, data[name], weights, spec)

    @cached_property
    def distinct(self) -> list[Any]:
        """The values that occur, in the order of their levels."""
        values = self.values.dropna().drop_duplicates()
        return (
            np.sort(as_floats(values, self.name)) if values.dtype.kind == "f" else values.sort_values()
        ).tolist()

    @cached_property
    def is_categorical(self) -> bool:
        if self.values.dtype.kind not in "iuf":
            return True
        # A number counts as codes only if its factor tells them all apart, as cut() does not.
        own = (
            shape
            for i, shape in self.spec.shapes.items()
            if self.name in self.spec.terms.variables[i].names()
        )
        levels = max((shape.levels.n for shape in own if shape.levels is not None), default=0)
        return len(self.distinct) <= max(2, min(levels, _MAX_CODES))

    def quantiles(self, shares: Any) -> Floats:
        numbers = as_floats(self.values.dropna(), self.name)
        order = np.argsort(numbers)
        reached = np.cumsum(self.weights[self.values.notna().to_numpy()][order])
        return numbers[order][np.searchsorted(reached, np.asarray(shares) * reached[-1] * (1 - 1e-12))]

    def few_values(self) -> list[Any]:
        """Return every value if there are few, and otherwise the quartiles."""
        if self.is_categorical or len(self.distinct) <= _FEW_VALUES:
            return self.distinct
        return np.unique(self.quantiles([0.25, 0.5, 0.75])).tolist()

    def grid(self) -> list[Any]:
        """Return every value if there are few, and otherwise enough to draw a curve through most of them."""
        if self.is_categorical or len(self.distinct) <= _MAX_CODES:
            return self.distinct
        low, high = self.quantiles([0.005, 0.995])
        return np.unique(np.linspace(low, high, _MAX_CODES + 1)).tolist()

    def checked(self, role: str, given: Any) -> list[Any]:
        """Return the user's values as a list. Levels must be among those fitted."""
        if self.is_categorical:
            wanted = list(given) if pd.api.types.is_list_like(given) else [given]
            wanted = [find_level(value, self.distinct) for value in wanted]
            is_number = self.values.dtype.kind in "iuf"
            unknown = [
                value for value in wanted if not pd.api.types.is_scalar(value) or value not in self.distinct
            ]
            if wanted and not unknown:
                return [self.distinct[self.distinct.index(value)] for value in wanted]
            if not is_number or len(self.distinct) > 2 or any(isinstance(value, str) for value in wanted):
                raise InputError(
                    f"{role} must hold values of {self.name!r}, which has {few(self.distinct)} in the rows "
                    f"used, not {few(unknown) or 'nothing'}."
                    f"{suggest(unknown[0], self.distinct) if unknown else ''}"
                )
        points = check_points(role, given)
        low, high = self.quantiles([0.0, 1.0])
        if len(beyond := points[(points < low) | (points > high)]):
            warn(
                f"{role} has {few(beyond)}, but {self.name!r} runs from {low:g} to {high:g} in the rows "
                "used. The result there rests on the form of the model alone."
            )
        return points.tolist()

    def one(self, role: str, given: Any) -> Any:
        if pd.api.types.is_list_like(given):
            raise InputError(f"{role} must be one value of {self.name!r}, not a list.")
        return self.checked(role, given)[0]

    def column(self, values: Any) -> pd.Series:
        """Return some values as a column of the type that the fit saw."""
        column = pd.Series(list(values))
        return column if self.values.dtype.kind in "iuf" else column.astype(self.values.dtype)

    def baseline_level(self, data: pd.DataFrame) -> Any:
        """Return the level that the formula codes as all zeros, or else the first."""
        rows = data.take(np.zeros(len(self.distinct), dtype=np.intp)).reset_index(drop=True)
        matrix = self.spec.transform(rows.assign(**{self.name: self.column(self.distinct)}), False).matrix
        zero = np.flatnonzero(~matrix[:, np.ptp(matrix, axis=0) > 0].any(axis=1))
        return self.distinct[zero[0] if len(zero) and len(matrix) == len(rows) else 0]
