"""Evaluating formulas on a dropout table."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Terms, formula_columns, labelled, model_frame
from ipcsurv.tables import ColumnLabel

_LEFT_SIDE = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~`"'])*)~""")


@dataclass(frozen=True)
class DropoutCovariates:
    """A formula's design matrix and offset on some rows of the follow-up. ``columns`` are by term."""

    rows: Ints
    x: Floats
    offset: Floats
    names: list[str]
    columns: dict[str, list[int]]
    terms: Terms
    labels: Mapping[str, Sequence[ColumnLabel]]


def read_outcome(formulas: list[Any], data: pd.DataFrame, context: Any) -> tuple[Floats, str]:
    """Evaluate the left side, which all the formulas must share, with NaN where it is missing."""
    sides = {}
    for formula in formulas:
        match = _LEFT_SIDE.match(formula) if isinstance(formula, str) else None
        if match is None or not match[1].strip():
            raise FormulaError(f"A dropout formula is text such as 'dropout ~ age + jstat', not {formula!r}.")
        sides["".join(match[1].split())] = match[1].strip()
    if len(sides) != 1:
        raise FormulaError(
            f"The formulas must share one left side, but they have {few(sides.values()) or 'none'}."
        )
    (name,) = sides.values()
    frame = model_frame(f"{name} ~ 1", data, context=context)
    if frame.outcome is None:
        raise FormulaError(
            f"The left side of a dropout formula is 1 for a loss and 0 otherwise, which {name!r} is not."
        )
    outcome = np.full(len(data), np.nan)
    outcome[frame.rows] = frame.outcome.values
    return outcome, name


@dataclass(frozen=True)
class LazyTable:
    """A dropout table that makes only the columns which are asked for, since a file may have thousands."""

    names: list[Any]
    select: Callable[[list[Any]], pd.DataFrame]
    #: The wave of each person's last interview, by id.
    last_interviews: pd.Series | None = None
    #: Who belongs to the panel at each wave: ids by waves. It has those who were never at risk, too.
    members: pd.DataFrame | None = None

    def used_by(self, formulas: list[str]) -> list[Any]:
        empty = pd.DataFrame(columns=self.names)
        return [name for formula in formulas for name in formula_columns(formula, empty)]


@dataclass(frozen=True)
class Table:
    """A checked dropout table, on which formulas can be evaluated.

    ``keys`` are its id and wave columns. ``spells``, ``returners`` and ``of`` are the model's options,
    as is the column ``not_fielded``. If there is a ``source``, it has the columns that ``data`` lacks.
    """

    data: pd.DataFrame
    follow_up: FollowUp
    keys: tuple[Any, Any]
    context: Any
    spells: str
    returners: str
    of: str
    not_fielded: Any = None
    source: LazyTable | None = None

    @property
    def excluded(self) -> tuple[Any, ...]:
        """The columns that ``.`` in a formula skips."""
        return self.keys if self.not_fielded is None else (*self.keys, self.not_fielded)

    def with_columns(self, names: list[Any]) -> pd.DataFrame:
        """Return the table, with any of these columns that only the source has."""
        lacking = [n for n in names if self.source and n in self.source.names and n not in self.data]
        return self.data.join(self.source.select(lacking)[lacking]) if self.source and lacking else self.data

    def covariates(self, formula: str, groups: list[Ints], gaps: bool = False) -> Iterator[DropoutCovariates]:
        """Evaluate a formula once for several groups of rows, so that they share levels and knots.

        Missing values are refused, unless the matrix may have ``gaps``.
        """
        source, keep = self.follow_up.source, np.zeros(len(self.data), dtype=bool)
        keep[source[np.concatenate(groups)]] = True
        data = self.data if self.source is None else self.with_columns(self.source.used_by([formula]))
        frame = model_frame(formula, data, context=self.context, keep=keep, exclude=self.excluded)
        if len(frame.incomplete) and not gaps:
            raise self._missing_covariate(frame, keep)
        if frame.strata is not None or frame.cluster is not None:
            raise FormulaError(
                "A dropout formula takes no strata() or cluster(). Use factor() for groups; give clusters "
                "to the survey design."
            )
        labels = frame.spec.column_labels()
        position = np.cumsum(keep) - 1
        x, names, columns = (
            self._by_term(frame, keep)
            if len(frame.incomplete)
            else (frame.matrix(), frame.names, frame.terms)
        )
        for rows in groups:
            own = position[source[rows]]
            offset = np.zeros(len(own)) if frame.offset is None or gaps else frame.offset[own]
            part = x.T.take(own, axis=1).T  # by columns, as the solver reads it
            yield DropoutCovariates(rows, part, offset, list(names), columns, frame.spec.terms, labels)

    def _by_term(self, frame: ModelFrame, keep: Bools) -> tuple[Floats, list[str], dict[str, list[int]]]:
        """Evaluate each term wherever it is known, so that one's missing values do not reach another."""
        parts, names, columns = [], list[str](), {}
        for term in labelled(frame.spec.terms):
            own = model_frame(f"~ {term}", self.data, context=self.context, keep=keep)
            part = np.full((len(keep), len(own.names) - 1), np.nan)
            part[own.rows] = own.matrix()[:, 1:]
            columns[term] = list(range(len(names), len(names) + part.shape[1]))
            parts.append(part[keep])
            names += own.names[1:]
        return np.hstack(parts), names, columns

    def _missing_covariate(self, frame: ModelFrame, keep: Bools) -> InputError:
        lost, lacking = np.zeros((2, len(keep)), dtype=bool)
        lost[self.follow_up.source], lacking[frame.incomplete] = self.follow_up.lost, True
        if lost[keep].any() and lacking[keep & lost].mean() > 0.9 and lacking[keep & ~lost].mean() < 0.5:
            remedy = (
                f"Those who were lost lack it, so {max(frame.missing, key=frame.missing.__getitem__)} seems "
                "to come from the very interview that they missed. Use its value at the previous interview."
            )
        else:
            terms = dict.fromkeys(_allowing_missing(frame, name) for name in frame.missing)
            remedy = f"Fill in these values, or give missing a term of its own with {' and '.join(terms)}."
        return InputError(
            f"{few(frame.missing)} is missing in {at_rows(frame.incomplete)} of the dropout table, and "
            f"everyone at risk needs a chance of being lost. {remedy}"
        )


def _allowing_missing(frame: ModelFrame, name: str) -> str:
    values = frame.variables.get(name)
    if isinstance(values, pd.Categorical):
        return f"addNA({name})"
    return (
        f"withNA({name})" if getattr(values, "ndim", 1) < 2 else f"withNA() of the column in place of {name}"
    )
