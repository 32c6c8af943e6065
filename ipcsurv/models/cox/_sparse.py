"""Cox's likelihood for a sparse matrix, such as that of a factor with thousands of levels.

Whatever would be rows by columns, or slots by columns, is made a few columns at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import (
    CoxPoint,
    Dense,
    Influence,
    PartialLikelihood,
    Squares,
    apply_squares,
    on_threads,
    row_blocks,
    scale_rows,
    sum_by,
)

_BLOCK_CELLS = 1_500_000
_MAX_DENSE_CELLS = 10_000_000


def column_blocks(n_rows: int, n_columns: int) -> list[slice]:
    """Cut the columns so that a dense block of them stays small."""
    return row_blocks(n_columns, max(_BLOCK_CELLS // n_rows, 4))


class SparseLikelihood(PartialLikelihood):
    """The likelihood for ``x`` in compressed rows."""

    def evaluate(self, parameters: Floats, weights: Floats) -> "SparsePoint":
        return SparsePoint(self, parameters, weights)

    def keeping(self, columns: Bools) -> "SparseLikelihood":
        return SparseLikelihood(self.risk, self.x[:, np.flatnonzero(columns)], self.offset, self.ties)

    def linear_predictor(self, parameters: Floats) -> Floats:
        values = self.x @ parameters.T
        if self.offset is not None:
            values.T[...] += self.offset
        return values

    def column_totals(self, values: Floats) -> Floats:
        return (self.x.T @ values).T

    @cached_property
    def by_column(self) -> Any:
        return self.x.tocsc()


class SparsePoint(CoxPoint):
    """A point whose information needs no means of all the columns at once."""

    model: SparseLikelihood

    def some(self, columns: slice) -> CoxPoint:
        """Return this point for some columns, held dense."""
        return self.with_columns(self.model.by_column[:, columns].toarray(order="C"))

    def written_out(self) -> CoxPoint:
        """Return this point with every column held dense."""
        point = self.some(slice(None))
        point.parameters = self.parameters
        return point

    def second_moments(self) -> Floats:
        return self.model.x.power(2).T @ self.expected

    @cached_property
    def information(self) -> Floats:
        x, sums, rate, per_risk = self.model.x, self.hazards.sums, self.hazards.rate, self.hazards.per_risk
        total = (x.T @ scale_rows(x, self.expected)).toarray()
        changes = (sums.signs(slice(0, len(rate)), rate).T @ x).tocsc() if sums.fused else None

        def subtract(columns: slice) -> None:
            if changes is None:
                slopes = self.some(columns).hazard_slopes()
                total[:, columns] -= x.T @ (sums.over_rows(*slopes) * rate[:, None])
                return
            means, tied = sums.from_changes(changes[:, columns].toarray(order="C"))
            means *= per_risk[:, None]
            tied *= per_risk[sums.slots, None]
            total[:, columns] -= changes.T @ sums.running(*self.slopes_of(means, tied))

        on_threads(subtract, column_blocks(len(rate) if changes is None else sums.n_lines, len(total)))
        return (total + total.T) / 2

    def project_scores(self, loadings: Floats) -> Floats:
        """Return ``loadings' row_scores``, by running each step of ``row_scores`` backwards."""
        hazards, sums, slots = self.hazards, self.hazards.sums, self.hazards.sums.slots
        ended, per_risk = self.weights * self.model.is_event, hazards.per_risk[:, None]
        at_risk, failing = sums.totals(loadings, hazards.rate)
        # The map from means to slopes is symmetric, so it is its own adjoint.
        on_means, spared = self.slopes_of(at_risk, failing)
        own, (whole, relieved) = (
            self.risk.at_events(loadings, ended[self.risk.event_rows]),
            self.step_shares(),
        )
        spared -= own[slots] * relieved[:, None]
        own[slots] *= whole[:, None]
        by_row = sums.over_rows((on_means - own) * per_risk, spared * per_risk[slots])
        by_row *= hazards.rate[:, None]
        by_row += loadings * (ended - self.expected)[:, None]
        return self.model.column_totals(by_row)


@dataclass(frozen=True)
class SparseScores(Influence):
    """``row_scores @ right``, totalled by ``owner`` if there is one."""

    point: SparsePoint
    right: Floats
    owner: Ints | None = None
    n_owners: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.point.weights) if self.owner is None else self.n_owners, self.right.shape[1]

    def take(self, columns: Any) -> Influence:
        return replace(self, right=self.right[:, columns])

    def direct(self) -> None:
        return None

    def collapse(self, codes: Ints, n: int) -> Influence:
        totals = replace(self, owner=codes if self.owner is None else codes[self.owner], n_owners=n)
        return Dense(totals.to_array()) if n * self.shape[1] <= _MAX_DENSE_CELLS else totals

    def _blocks(self) -> list[slice]:
        return column_blocks(len(self.point.weights), self.shape[1])

    def _columns(self, columns: slice) -> Floats:
        directions = np.ascontiguousarray(self.right[:, columns])
        rows = self.point.with_columns(self.point.model.x @ directions).row_scores()
        return rows if self.owner is None else sum_by(self.owner, rows, self.n_owners)

    def to_array(self) -> Floats:
        result = np.empty(self.shape)
        on_threads(lambda columns: np.copyto(result[:, columns], self._columns(columns)), self._blocks())
        return result

    def _project_scores(self, loadings: Floats) -> Floats:
        rows = np.ascontiguousarray(loadings if self.owner is None else loadings[self.owner])
        return self.point.project_scores(rows)

    def project(self, loadings: Floats) -> Floats:
        blocks = column_blocks(len(self.point.weights), loadings.shape[1])
        return (
            np.vstack(on_threads(lambda part: self._project_scores(loadings[:, part]), blocks)) @ self.right
        )

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        def rows(columns: slice) -> Floats:
            return self._project_scores(apply_squares(terms, self._columns(columns)))

        result = np.vstack(on_threads(rows, self._blocks())) @ self.right
        return (result + result.T) / 2

    def variances(self, terms: Sequence[Squares]) -> Floats:
        return np.concatenate(
            on_threads(lambda part: Dense(self._columns(part)).variances(terms), self._blocks())
        )
