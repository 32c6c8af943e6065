"""Reading a design's columns: private copies, stage lists, group codes and sampling fractions."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import DesignError
from ipcsurv.tables import as_floats, as_weights, column, column_name, key_index, require_complete

TABLE = "the design's data"


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that later edits to ``frame`` cannot reach. Under copy-on-write it is free."""
    if int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True:
        return frame.copy(deep=False)
    # frame.copy() would also gather the columns into blocks, which copies them twice.
    return pd.DataFrame({name: values.copy() for name, values in frame.items()}, frame.index, copy=False)


def frozen(values: Any) -> Any:
    """Return a read-only view of an array."""
    view = values.view()
    view.flags.writeable = False
    return view


def read_ids(frame: pd.DataFrame, spec: Any) -> tuple[Any, pd.Index | None]:
    """Return the name of the id column and its values, which must be complete and unique."""
    if spec is None:
        return None, None
    name = column_name(frame, spec, "id", TABLE)
    missing = frame[name].isna().to_numpy()
    if missing.any():
        raise DesignError(f"id ({name!r}) is missing in {at_rows(missing)} of the design. Fill in these ids.")
    ids = key_index(frame[name])
    if ids.inferred_type == "mixed-integer":
        raise DesignError(
            f"id ({name!r}) mixes numbers with text in the design. Convert it with astype(str)."
        )
    dense = _dense_codes(ids.to_numpy()) if ids.dtype.kind == "i" else None
    if not (ids.is_unique if dense is None else dense[1] == len(ids)):
        repeats = ids.duplicated()
        raise DesignError(
            f"id ({name!r}) is repeated in {at_rows(repeats)} of the design, for ids "
            f"{few(ids[repeats].unique())}. A design has one row a person: use drop_duplicates({name!r}). "
            "If this column names the clusters, as R's id= does, pass it as psu=."
        )
    return name, ids


def read_weights(frame: pd.DataFrame, spec: Any) -> Floats:
    """Return a private copy of the sampling weights."""
    values = column(frame, spec, "weights", TABLE)
    weights = np.array(as_weights(values, "weights"))
    if not weights.any():
        raise DesignError(f"weights ({values.name!r}) is zero in every row. Give positive sampling weights.")
    return weights


def weights_from_probs(stages: list[pd.Series]) -> Floats:
    """Return the reciprocal of the product of the stages' selection probabilities."""
    weights = np.ones(len(stages[0]))
    for values in stages:
        probs = as_floats(values, "probs")
        bad = ~((probs > 0) & (probs <= 1 + 1e-8))
        if bad.any():
            raise DesignError(
                f"probs ({values.name!r}) is missing or outside (0, 1] in {at_rows(bad)}. "
                "Correct these values, or pass the column as weights= if it holds weights."
            )
        weights /= probs
    return weights


def stage_columns(frame: pd.DataFrame, spec: Any, role: str) -> list[pd.Series]:
    """Return one column a stage, from ``"a"``, ``"~a + b"``, ``["a", "b"]``, a table or a vector."""
    if spec is None:
        return []
    if isinstance(spec, str) and spec not in frame.columns and spec.lstrip().startswith("~"):
        terms = [term.strip() for term in spec.strip()[1:].split("+")]
        if terms in (["1"], ["0"]):
            return []
        parts: list[Any] = [term.strip("`") for term in terms]
    elif isinstance(spec, pd.DataFrame):
        parts = [values for _, values in spec.items()]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        parts = list(spec.T)
    elif isinstance(spec, list | tuple) and (
        len(spec) != len(frame) or all(np.ndim(item) or item in frame.columns for item in spec)
    ):
        parts = list(spec)
    else:
        parts = [spec]
    return [column(frame, part, role, TABLE) for part in parts]


def label_codes(values: pd.Series, role: str) -> tuple[Ints, int]:
    """Number the labels in sorted order, so that the order of the rows cannot change a seeded draw."""
    dense = _dense_codes(values.to_numpy()) if isinstance(values.dtype, np.dtype) else None
    if dense is not None:
        return dense
    codes, labels = pd.factorize(values)
    if (codes < 0).any():
        require_complete(values, role)
    plain = key_index(labels)
    try:
        order = plain.argsort()
    except TypeError:
        raise DesignError(
            f"{role} ({values.name!r}) mixes labels of different types, such as numbers and text. "
            "Convert it with astype(str)."
        ) from None
    return by_group(np.arange(len(order)), order, len(order))[codes], len(order)


def by_group(values: np.ndarray, codes: Ints, n_groups: int) -> np.ndarray:
    """Return one member's value for each group."""
    result = np.empty(n_groups, dtype=values.dtype)
    result[codes] = values
    return result


def nest(outer: tuple[Ints, int], inner: tuple[Ints, int]) -> tuple[Ints, int]:
    """Number the pairs of codes that occur. Within an outer code, they keep the order of the inner."""
    if outer[1] == 1:
        return inner
    # Labels that never repeat across groups make too many possible pairs for a table, but need none.
    if outer[1] * inner[1] > len(inner[0]):
        narrow = outer[0].astype(np.min_scalar_type(outer[1]))  # a small table stays in cache
        if np.array_equal(by_group(narrow, *inner).take(inner[0]), narrow):
            return inner
    pairs = outer[0] * inner[1]
    pairs += inner[0]
    return label_codes(pd.Series(pairs, copy=False), "group")


def _dense_codes(values: np.ndarray) -> tuple[Ints, int] | None:
    """Number integers by table look-up, which beats hashing when their range is modest."""
    if values.dtype.kind != "i":
        return None
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values) + 1000:
        return None
    offsets = values.astype(np.intp, copy=False) - low
    seen = np.zeros(high - low + 1, dtype=bool)
    seen[offsets] = True
    if seen.all():
        return offsets, len(seen)
    rank = np.cumsum(seen) - 1
    return rank[offsets], int(rank[-1]) + 1


def read_fpc(stages: list[pd.Series]) -> tuple[list[Floats], bool]:
    """Return each stage's values, and whether they are population sizes rather than fractions."""
    numbers = [as_floats(values, "fpc") for values in stages]
    sizes = any((values > 1).any() for values in numbers)
    for series, values in zip(stages, numbers, strict=True):
        bad = ~(values >= 0)
        if bad.any():
            raise DesignError(
                f"fpc ({series.name!r}) is missing or negative in {at_rows(bad)}. Give the population size "
                "(inf for sampling with replacement) or the sampling fraction."
            )
        if sizes and (values < 1).any():
            raise DesignError(
                f"fpc mixes population sizes with sampling fractions: {series.name!r} is below 1 in "
                f"{at_rows(values < 1)}. Use one kind throughout."
            )
    return numbers, sizes
