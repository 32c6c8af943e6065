"""Joining the analysis rows to the design's people and to the dropout model."""

import weakref
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Ints
from ipcsurv.exceptions import DesignError, InputError
from ipcsurv.formula import parse_expression, parse_formula
from ipcsurv.survey import Design
from ipcsurv.tables import as_frame, column, file_labels, key_index, match_keys

_KEPT_ID: ContextVar[Any] = ContextVar("kept_id", default=None)
_WIDE = 50


class GivenTable:
    """The table that a fit was given, so that a report may name any of its columns.

    It is never copied or pickled. A wide one is not even kept alive, once the user has let it go.
    """

    def __init__(self, data: Any = None, columns: Collection[Any] = ()) -> None:
        self.columns, self._watched = columns, None
        self._held = data if len(columns) <= _WIDE else None
        if self._held is not data:
            with suppress(TypeError):  # A dict cannot be watched.
                self._watched = weakref.ref(data)

    def __reduce__(self) -> tuple[Any, ...]:
        return GivenTable, (None, self.columns)

    def read(self) -> pd.DataFrame | None:
        data = self._held if self._watched is None else self._watched()
        return None if data is None else as_frame(data)


@contextmanager
def keeping_ids(id: Any) -> Iterator[None]:
    """Have the fits of a block keep this column of their rows, so that they can be joined by person."""
    token = _KEPT_ID.set(id)
    try:
        yield
    finally:
        _KEPT_ID.reset(token)


def kept_ids(table: pd.DataFrame, rows: Ints) -> pd.Index | None:
    """Return the ids of some rows, if they are being kept."""
    id = _KEPT_ID.get()
    return None if id is None or id not in table else key_index(table[id].take(rows))


def analysis_table(data: Any, y: Any, design: Any) -> pd.DataFrame:
    """Return the table to analyse: ``data``, else the design's own."""
    if isinstance(data, Design) or isinstance(y, Design):
        raise InputError("A design is passed by name: fit(design=design), or fit(rows, design=design).")
    if hasattr(y, "retention") or isinstance(y, str):
        raise InputError(
            "The second argument of fit() is scikit-learn's y, which the formula replaces. "
            "Pass design=, dropout= and weights= by name."
        )
    if design is not None and not isinstance(design, Design):
        raise InputError(f"design must be a SurveyDesign or a ReplicateDesign, not {type(design).__name__}.")
    if data is None:
        if design is None:
            raise InputError("fit() needs data, or a design whose own table is to be analysed.")
        return design._roster.data
    table = as_frame(data)
    if not len(table):
        raise InputError("The data has no rows.")
    return table


def design_persons(table: pd.DataFrame, design: Design) -> Ints:
    """Return each row's position in the design."""
    if table is design._roster.data:
        return np.arange(design.n)
    if (listed := design._roster.ids) is None:
        _require_own_table(table, design)
        return np.arange(design.n)
    ids = column(table, design.id, "The design's id", "the analysis rows")
    persons = match_keys(ids, listed, "the analysis rows", "the design")
    if (absent := persons < 0).any():
        raise DesignError(
            f"{design.id!r} is missing from the design in {at_rows(absent)}: "
            f"{few(key_index(ids[absent]).unique())}. "
            "The design must hold the whole sample. Add these people to it, or remove their rows."
        )
    return persons


def with_design_columns(
    table: pd.DataFrame, design: Design, persons: Ints, formula: str, subset: Any, context: Any
) -> tuple[pd.DataFrame, list[str]]:
    """Add the columns that a formula or a subset names and only the design has, such as a person's sex."""
    nodes = [
        *parse_formula(formula),
        parse_expression(subset.lstrip("~ ")) if isinstance(subset, str) else None,
    ]
    named = dict.fromkeys(name for node in nodes if node is not None for name in node.names())
    own = context if isinstance(context, Mapping) else ()
    borrowed = [
        name for name in named if name not in table and name not in own and name in design._roster.data
    ]
    if borrowed:
        table = table.copy(deep=False)
        for name in borrowed:
            table[name] = design._roster.data[name].array.take(persons)
    return table, borrowed


def labels_of(formula: str, table: pd.DataFrame, design: Design | None) -> dict[str, str]:
    """Return the variable labels that came with the rows, or else with the design's table.

    A model keeps those of its formula. A formula of groups alone belongs to a report on other columns.
    """
    labels = file_labels(table, None if design is None else design._roster.data)
    left, right = parse_formula(formula) if labels else (None, None)
    if left is None or right is None:
        return labels
    named = {*left.names(), *right.names()}
    own = {
        name: label
        for name, label in labels.items()
        if str(name).partition(" == ")[0] in named or "." in named
    }
    # The label of a duration also names the axis and the column of times.
    lengths = left.args[0].text if left.calls("Surv") and len(left.args) in (1, 2) else None
    return own if lengths not in own else {"time": own[lengths]} | own


def _require_own_table(table: pd.DataFrame, design: Design) -> None:
    own = design._roster.data
    shared = table.columns.intersection(own.columns)
    if len(table) != len(own):
        fault = f"has {count(len(table), 'row')} to its {len(own):,}"
    elif not len(shared):
        fault = "shares no column with it"
    elif changed := [c for c in shared if not _same(table[c], own[c])]:
        fault = f"differs from it in {few(changed)}"
    else:
        return
    raise DesignError(
        f"The design has no id, so it can only analyse its own table, but the data {fault}. "
        "Give the design an id= that links rows to people, or call fit(design=design) with subset=."
    )


def _same(left: pd.Series, right: pd.Series) -> bool:
    return left.reset_index(drop=True).equals(right.reset_index(drop=True))


def persons_without_design(ids: pd.Series, followed: pd.Index) -> tuple[Ints, int]:
    """Number the people of the dropout table first, and then any who have rows only before it begins."""
    persons = match_keys(ids, followed, "the analysis rows", "the dropout table")
    others, labels = pd.factorize(key_index(ids[persons < 0]), sort=True)
    persons[persons < 0] = len(followed) + others
    return persons, len(followed) + len(labels)
