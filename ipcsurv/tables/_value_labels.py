"""How a pandas frame carries a file's codes and labels.

A labelled column is a categorical whose categories are :class:`Level` objects, so its codes go wherever its
values go. The labels are also in ``attrs``, under the keys that ``pandas.read_spss`` uses.
"""

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_VARIABLES, _VALUES = "column_names_to_labels", "variable_value_labels"
# Some agencies begin each label with its code: "[-2] Does not apply", "-8. Inapplicable".
_LEADING_CODE = re.compile(r"\s*(?:\[\s*(-?\d+)\s*\]|\(\s*(-?\d+)\s*\)|(-?\d+)\s?[.:=)](?!\d))")


class Level(str):
    """A value's label, which knows the code that it had in the file. It compares as text."""

    code: Any

    # Pickled frames name this class, so it must keep its name and its module.
    def __new__(cls, label: str, code: Any = None) -> "Level":
        level = super().__new__(cls, label)
        level.code = int(code) if isinstance(code, float | np.number) and float(code).is_integer() else code
        return level


class _Shared(dict):
    """pandas copies ``attrs`` for each column that it hands out, which is too slow for a wide file."""

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self


def variable_labels(*frames: Any) -> dict[Any, str]:
    """Return the labels of the frames' columns. An earlier frame's label wins."""
    found = [getattr(frame, "attrs", {}).get(_VARIABLES) or {} for frame in reversed(frames)]
    return {name: label for labels in found for name, label in labels.items() if label}


def value_labels(table: pd.DataFrame | pd.Series) -> Mapping[Any, Mapping[Any, str]]:
    """Return, for each column that had them in the file, the label of each code."""
    return table.attrs.get(_VALUES) or {}


def set_labels(
    frame: pd.DataFrame, variables: Mapping[Any, str | None], values: Mapping[Any, Any] | None = None
) -> pd.DataFrame:
    """Record, in place, the labels of those columns that the frame has. Return the frame."""
    for key, labels in ((_VARIABLES, variables), (_VALUES, values or {})):
        if kept := {name: label for name, label in labels.items() if label and name in frame.columns}:
            frame.attrs[key] = _Shared(kept)
    return frame


def code_of(level: Any) -> Any:
    """Return the code behind a level, or None if it is text with no known code. A number is its own code."""
    if isinstance(level, Level):
        return level.code
    return level if isinstance(level, numbers.Real) and not isinstance(level, bool) else None


def written_code(label: Any) -> int | None:
    """Return the code that a label begins with, if it does."""
    found = _LEADING_CODE.match(label) if isinstance(label, str) else None
    return None if found is None else int(found[found.lastindex or 0])


def numeric_codes(levels: Sequence[Any] | np.ndarray) -> np.ndarray | None:
    """Return the codes of a labelled column's levels, or None unless each has a number for its code."""
    if not any(isinstance(level, Level) for level in levels[:1000]):
        return None
    codes = [np.nan if level is None else code_of(level) for level in levels]
    return np.array(codes, dtype=float) if all(isinstance(c, numbers.Real) for c in codes) else None


def find_level(value: Any, levels: Iterable[Any]) -> Any:
    """Return the level whose code is ``value``. A level itself, or anything else, is returned as it is."""
    known = list(levels)
    if not pd.api.types.is_scalar(value) or pd.isna(value) or value in known:
        return value
    found = [level for level in known if isinstance(level, Level) and level.code == value]
    return found[0] if len(found) == 1 else value


def categorical(positions: np.ndarray, levels: Sequence[Any], ordered: bool = False) -> pd.Categorical:
    """Make a categorical that keeps its levels' codes, which pandas' own type for text would drop."""
    return pd.Categorical.from_codes(positions, pd.Index(levels, dtype=object), ordered=ordered)


def has_codes(values: pd.Series | pd.Index) -> bool:
    """Whether a column holds labels that know their codes, as a categorical or as what is left of one."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        held = values.dtype.categories
        return held.dtype == object and any(isinstance(level, Level) for level in held)
    return values.dtype == object and Level in set(map(type, values.to_numpy()))


def stack_labelled(parts: Sequence[pd.Series]) -> pd.Series:
    """Join columns end to end, some of them labelled, as a categorical in the order of the codes.

    A bare number or text takes the label or the code that another part gives it. If one label stands for two
    codes, the parts were coded differently. The labels still hold, but no code is kept.
    """
    found: dict[tuple[Any, Any], int] = {}
    positions = []
    for part in parts:
        is_categorical = isinstance(part.dtype, pd.CategoricalDtype)
        if part.dtype == object:
            rows, held = np.where(part.isna(), -1, np.arange(len(part))), part.tolist()
        else:
            rows, distinct = (part.cat.codes, part.cat.categories) if is_categorical else pd.factorize(part)
            held = distinct.tolist()
        keys = [(str(v) if isinstance(v, str) else None, None if pd.isna(v) else code_of(v)) for v in held]
        table = [-1 if key == (None, None) else found.setdefault(key, len(found)) for key in keys]
        positions.append(np.array([*table, -1])[rows])
    labelled = [(label, code) for label, code in found if label not in (None, code_text(code))]
    label_of = {code: label for label, code in reversed(labelled) if code is not None}
    code_for = {label: code for label, code in labelled if code is not None}
    levels = [
        Level(label_of.get(code, code_text(code)), code)
        if label in (None, code_text(code))
        else Level(label, code_for.get(label) if code is None else code)
        for label, code in found
    ]
    distinct = sorted({(level, level.code) for level in levels}, key=lambda pair: _rank(pair[0]))
    names: list[str] = list(dict.fromkeys(level for level, _ in distinct))
    if len(names) < len(distinct):
        names = [str(name) for name in names]
    place = {name: i for i, name in enumerate(names)}
    rows = np.array([*(place[level] for level in levels), -1])[np.concatenate(positions)]
    return pd.Series(categorical(rows, names), name=parts[0].name)


def _rank(level: Level) -> tuple[int, Any, str]:
    kind = 2 if level.code is None else int(isinstance(level.code, str))
    return kind, 0 if level.code is None else level.code, str(level)


def code_text(code: Any) -> str:
    """Write a code as it would be typed."""
    return f"{code:.15g}" if isinstance(code, numbers.Real) else str(code)


def with_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """Give categoricals the codes that only ``attrs`` has, as after ``read_spss`` or a save to Parquet."""
    if not (labels := value_labels(frame)):
        return frame
    result = frame
    for position, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        if name not in labels or not isinstance(dtype, pd.CategoricalDtype):
            continue
        held = dtype.categories.tolist()
        if any(isinstance(level, Level) for level in held):
            continue
        # Parquet stores attrs as JSON, whose keys are text.
        codes = {label: _number(code, code) for code, label in labels[name].items()}
        if len(codes) < len(labels[name]) or not any(level in codes for level in held):
            continue
        levels = [Level(v, codes.get(v, _number(v, None))) if isinstance(v, str) else v for v in held]
        result = result.copy(deep=False) if result is frame else result
        result.isetitem(position, categorical(frame.iloc[:, position].array.codes, levels, dtype.ordered))
    return result


def _number(code: Any, otherwise: Any) -> Any:
    is_numeral = isinstance(code, str) and re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", code)
    return float(code) if is_numeral else otherwise
