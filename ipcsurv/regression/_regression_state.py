"""What a regression learns: its coefficients, and how its formula turns rows into covariates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import ModelFrame, NewData, Spec
from ipcsurv.inference import Coefficients
from ipcsurv.tables import column_labels

_BLOCK_CELLS = 4_000_000
_COPIES_LAZILY = int(pd.__version__.partition(".")[0]) >= 3
Left = TypeVar("Left")


@dataclass(frozen=True, eq=False)
class RegressionState:
    """Coefficients, with their names.

    ``names`` lists every coefficient, and ``coefficients`` holds those that are ``estimable``. ``terms``
    gives the positions in ``names`` of each covariate term, leaving out intercepts and scales.
    ``face_value`` says that weights count as they were given, as in R, and are not scaled to average one.
    """

    coefficients: Coefficients
    names: pd.Index
    estimable: Bools
    terms: dict[str, list[int]]
    null_loglik: float | None = None
    face_value: bool = False

    @property
    def estimable_terms(self) -> dict[str, list[int]]:
        return {label: [j for j in columns if self.estimable[j]] for label, columns in self.terms.items()}

    @property
    def effects(self) -> list[int]:
        """The positions of the covariates' coefficients that could be estimated."""
        return sorted({j for columns in self.estimable_terms.values() for j in columns})

    @cached_property
    def unbounded(self) -> Bools:
        """Marks the coefficients that are infinite, whose Wald tests and intervals would mislead."""
        return self.spread(self.coefficients.unbounded().astype(float)) == 1

    def spread(self, values: Floats) -> Floats:
        """Give each coefficient its value, or NaN if it could not be estimated."""
        whole = np.full(len(self.estimable), np.nan)
        whole[self.estimable] = values
        return whole


@dataclass(frozen=True, eq=False)
class Covariates(Generic[Left]):
    """A formula as it was fitted. ``positions`` gives each matrix column its place among the coefficients.

    ``taken`` holds the data's columns that the formula reads, and ``rows`` the positions that were used.
    ``response`` is the left side in those rows.
    """

    spec: Spec
    positions: Ints
    taken: dict[str, pd.Series | np.ndarray]
    rows: Ints
    response: Left
    strata: Ints | None

    @classmethod
    def of(cls, frame: ModelFrame, positions: Ints) -> "Covariates[Any]":
        # From pandas 3 on, a Series is copied only if the user later changes it. The arrays are copies.
        names = [name for name in map(str, column_labels(frame.data)) if name in frame.taken]
        columns = {name: frame.taken[name] if _COPIES_LAZILY else frame.taken[name].copy() for name in names}
        strata = None if frame.strata is None else frame.strata.codes
        response: Any = frame.responses[0] if frame.responses else frame.outcome
        return cls(frame.spec, positions, columns, frame.rows, response, strata)

    @property
    def columns(self) -> dict[str, pd.Series]:
        return {name: pd.Series(values, name=name, copy=False) for name, values in self.taken.items()}

    @property
    def table(self) -> pd.DataFrame:
        """The formula's columns, in every row that was given."""
        return pd.DataFrame({name: values.reset_index(drop=True) for name, values in self.columns.items()})

    @property
    def data(self) -> pd.DataFrame:
        """The formula's columns, in the rows used."""
        return self.table.take(self.rows).reset_index(drop=True)

    def coded(self) -> Iterator[NewData]:
        """Code the rows used once more, a block at a time."""
        data, step = self.data, max(_BLOCK_CELLS // max(len(self.positions), 1), 1)
        for first in range(0, len(data), step):
            yield self.spec.transform(data.iloc[first : first + step], need_strata=False)

    def means(self) -> Floats:
        """Return the unweighted mean of each column of the design matrix."""
        return np.sum([new.matrix.sum(axis=0) for new in self.coded()], axis=0) / len(self.rows)

    def identified(self, matrix: Floats, estimable: Bools) -> Bools:
        """Mark the rows whose predictor is the same whatever is made of the coefficients that are missing."""
        if (known := estimable[self.positions]).all():
            return np.ones(len(matrix), dtype=bool)
        # The triangle of a QR decomposition keeps the linear relations among the columns fitted.
        fitted = np.vstack([np.linalg.qr(new.matrix, "r") for new in self.coded()])
        lengths = np.linalg.norm(fitted, axis=0)
        lengths[lengths == 0] = 1.0
        fitted, matrix = fitted / lengths, matrix / lengths
        recipe = np.linalg.lstsq(fitted[:, known], fitted[:, ~known], rcond=None)[0]
        gaps = np.abs(matrix[:, known] @ recipe - matrix[:, ~known]).max(axis=1)
        return gaps <= 1e-5 * np.linalg.norm(matrix, axis=1)

    def placed(self, matrix: Floats, estimable: Bools) -> Floats:
        """Give a design matrix one column for each estimable coefficient."""
        known = estimable[self.positions]
        whole = np.zeros((len(matrix), int(estimable.sum())))
        whole[:, (np.cumsum(estimable) - 1)[self.positions[known]]] = matrix[:, known]
        return whole
