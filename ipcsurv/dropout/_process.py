"""Fitted dropout models as arrays: the weights, their derivatives, and their refits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._binary_regression import BinaryModel
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.exceptions import InputError
from ipcsurv.numerics._sums import sum_by
from ipcsurv.tables._frames import key_index, match_keys

# Two shared cells come first. Row r of the follow-up is cell r + 2.
_CERTAIN, _LOST, _SHARED = 0, 1, 2
# Keeps finite the weight of someone whom a replicate leaves out, so that zero times it is zero.
_LARGEST_WEIGHT = 1e30
MAX_CELLS = 250_000_000
_CHUNK = 4096


@dataclass(frozen=True)
class Block:
    """One fitted regression, and the rows of the follow-up that it covers."""

    rows: Ints
    model: BinaryModel
    coefficients: Floats


@dataclass(frozen=True)
class Placement:
    """Each analysis row's cell, its person in the follow-up (or -1), and its wave in half steps.

    ``last_step`` is the latest of those, and ``n_waves_before`` counts the rows' waves before the table's.
    """

    cells: Ints
    person: Ints
    step: Ints
    last_step: int
    n_waves_before: int


class DropoutProcess:
    """What the variance engines need from a dropout model (Hajducek and Lawless, 2013, 3.1 and 3.2).

    A cell is a person in a wave. Its weight is one over the product, across that person's waves so far, of
    the fitted chances of staying. Coefficients are in each block's orthogonal basis.
    """

    def __init__(
        self, follow_up: FollowUp, blocks: list[Block], max_weight: float | None, description: str
    ) -> None:
        self.follow_up, self.blocks, self.description = follow_up, blocks, description
        self.ids = follow_up.ids
        self.n_terms = sum(len(block.coefficients) for block in blocks)
        self.n_cells = _SHARED + len(follow_up.person)
        self._cap = _LARGEST_WEIGHT if max_weight is None else max_weight
        self.coefficients = np.concatenate([np.empty(0), *(block.coefficients for block in blocks)])
        log_staying = self._log_staying(self.coefficients[None])
        self.loss_chance = np.abs(np.expm1(log_staying[:, 0]))
        log_seen = follow_up.accumulate(log_staying)
        self.seen_chance = np.exp(log_seen[:, 0])
        self.cell_weights = self._weights(log_seen)[:, 0]
        self.cell_capped = np.zeros(self.n_cells, dtype=bool)
        self.cell_capped[_SHARED:] = (-log_seen[:, 0] > np.log(self._cap)) & ~follow_up.lost
        for rows in follow_up.by_wave:
            if follow_up.lost[rows].all():
                self.loss_chance[rows], self.seen_chance[rows] = 1.0, 0.0

    def __repr__(self) -> str:
        return f"<DropoutProcess: {self.description}>"

    @property
    def row_weights(self) -> Floats:
        """The weight of each row of the follow-up."""
        return self.cell_weights[_SHARED:]

    @property
    def row_capped(self) -> Bools:
        """Whether the cap lowered the weight of each row of the follow-up."""
        return self.cell_capped[_SHARED:]

    def locate(self, ids: pd.Series, waves: pd.Series, needed: Bools) -> Ints:
        """Return each analysis row's cell. Rows that are not needed get weight one, unchecked."""
        return self.place(ids, waves, needed).cells

    def place(self, ids: pd.Series, waves: pd.Series, needed: Bools) -> Placement:
        """Find the analysis rows that are needed among the people and waves of the follow-up."""
        cells, people, steps = (np.full(len(needed), fill) for fill in (_CERTAIN, -1, -1))
        if not needed.all():
            ids, waves = ids[needed], waves[needed]
        if not len(ids):
            return Placement(cells, people, steps, -1, 0)
        table = self.follow_up
        person = match_keys(ids, self.ids, "the analysis rows", "the dropout table")
        step, n_before = table.order.half_steps(waves)

        # One more entry, reached by -1, stands for anyone absent from the table.
        first_row, last_row = table.first_row, table.last_row
        enters = np.append(2 * table.wave[first_row], 0)[person]
        leaves = np.append(2 * table.wave[last_row], -1)[person]
        before = step < enters
        lost = np.append(table.lost[last_row], False)[person] & (step >= leaves)
        uncovered = ~(before | lost) & ((step > leaves) | (step & 1 == 1))
        if uncovered.any():
            raise _not_covered(ids, waves, uncovered, person < 0, np.flatnonzero(needed))
        found = _SHARED + first_row[person] + ((step - enters) >> 1)
        found[before], found[lost] = _CERTAIN, _LOST
        cells[needed], people[needed], steps[needed] = found, person, step
        return Placement(cells, people, steps, int(step.max()), n_before)

    def cells_of(self, rows: Ints) -> Ints:
        """Return the cells of rows of the follow-up, where -1 is a time before any loss."""
        return np.where(rows < 0, _CERTAIN, rows + _SHARED)

    def rows_in(self, cells: Ints) -> Ints:
        """Return the rows of the follow-up that some of the cells belong to, in order."""
        return np.flatnonzero(np.bincount(cells, minlength=self.n_cells)[_SHARED:])

    def row_after(self, cells: Ints, person: Ints) -> Ints:
        """Return the row of the follow-up that comes next after each cell, or -1."""
        table, rows = self.follow_up, np.maximum(cells - _SHARED, 0)
        later = np.where(table.continues[rows], rows + 1, -1)
        return np.where(cells == _CERTAIN, np.append(table.first_row, -1)[person], later)

    @cached_property
    def person_influence(self) -> Floats:
        """The derivative of the coefficients in each person's case weight: people by terms."""
        return self._by_person(block.model.influence(block.coefficients) for block in self.blocks)

    def log_weight_gradient(self, cells: Ints) -> Floats:
        """Return the derivative of these cells' log weights in the coefficients: cells by terms."""
        self._check_size(len(cells))
        table, rows = self.follow_up, np.maximum(cells - _SHARED, 0)
        # Each wave reaches the terms of the blocks begun by then. A fixed weight, placed last, reaches none.
        begins = [table.wave[block.rows[0]] * (not self._pooled) for block in self.blocks]
        reached = np.repeat(begins, [len(b.coefficients) for b in self.blocks]) <= np.c_[: len(table.by_wave)]
        reached = np.vstack([reached, np.zeros(self.n_terms)])
        waves = np.where((cells < _SHARED) | self.cell_capped[cells] | table.lost[rows], -1, table.wave[rows])
        gradient = self._slopes.take(rows if self._pooled else table.person[rows], axis=0)
        for first in range(0, len(cells), _CHUNK):
            gradient[first : first + _CHUNK] *= reached.take(waves[first : first + _CHUNK], axis=0)
        return gradient

    @cached_property
    def _pooled(self) -> bool:
        return any(np.ptp(self.follow_up.wave[block.rows]) for block in self.blocks)

    @cached_property
    def _slopes(self) -> Floats:
        """Minus the gradient of the log chance of staying: by person, or by row so far if pooled."""
        parts = (-b.model.terms_if(False, b.coefficients).slope[:, None] * b.model.x for b in self.blocks)
        if not self._pooled:
            return self._by_person(parts)
        self._check_size(self.n_cells)
        slopes = np.zeros((self.n_cells - _SHARED, self.n_terms))
        for (block, terms), values in zip(self._spans(), parts, strict=True):
            slopes[block.rows, terms] = values
        return self.follow_up.accumulate(slopes)

    def _by_person(self, parts: Iterable[Floats]) -> Floats:
        """Total each block's rows by person, and set the blocks side by side."""
        self._check_size(len(self.ids))
        totals = np.empty((len(self.ids), self.n_terms))
        for (block, terms), values in zip(self._spans(), parts, strict=True):
            totals[:, terms] = sum_by(self.follow_up.person[block.rows], values, len(self.ids))
        return totals

    def refit(self, case_weights: Floats) -> Floats:
        """Fit again under each column of people's case weights. A failed replicate is a row of NaN."""
        failed = np.asarray(~np.isfinite(case_weights).all(axis=0))
        by_replicate = np.ascontiguousarray(np.where(failed, 1.0, case_weights).T)
        coefficients = np.empty((len(failed), self.n_terms))
        for block, terms in self._spans() if len(failed) else ():
            weights = by_replicate.take(self.follow_up.person[block.rows], axis=1)
            fit = block.model.refit(weights, block.coefficients)
            coefficients[:, terms] = fit.coefficients
            failed |= ~fit.converged
        coefficients[failed] = np.nan
        return coefficients

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        """Return the cells' weights under each row of coefficients: cells by replicates."""
        failed = np.asarray(np.isnan(coefficients).any(axis=1))
        log_staying = self._log_staying(np.where(failed[:, None], self.coefficients, coefficients))
        weights = self._weights(self.follow_up.accumulate(log_staying))
        weights[:, failed] = np.nan
        return weights

    def _spans(self) -> Iterator[tuple[Block, slice]]:
        first = 0
        for block in self.blocks:
            yield block, slice(first, first + len(block.coefficients))
            first += len(block.coefficients)

    def _check_size(self, n: int) -> None:
        remedy = 'Use fewer terms, pooled=True, or variance="bootstrap".'
        check_size("The derivatives of the dropout weights", n * self.n_terms, MAX_CELLS, remedy)

    def _log_staying(self, coefficients: Floats) -> Floats:
        values = np.zeros((self.n_cells - _SHARED, len(coefficients)))
        for block, terms in self._spans():
            values[block.rows] = block.model.terms_if(False, coefficients[:, terms]).loglik.T
        return values

    def _weights(self, log_seen: Floats) -> Floats:
        weights = np.empty((self.n_cells, log_seen.shape[1]))
        weights[_CERTAIN], weights[_LOST] = 1.0, 0.0
        rows = weights[_SHARED:]
        np.exp(np.minimum(-log_seen, 300.0), out=rows)
        np.minimum(rows, self._cap, out=rows)
        rows[self.follow_up.lost] = 0.0
        return weights


def _not_covered(
    ids: pd.Series, waves: pd.Series, uncovered: Bools, absent: Bools, positions: Ints
) -> InputError:
    pairs = zip(key_index(ids[uncovered]).tolist(), key_index(waves[uncovered]).tolist(), strict=True)
    strangers = key_index(ids[uncovered & absent]).unique()
    return InputError(
        f"The dropout table does not cover {at_rows(positions[uncovered])} of the analysis. It has no row "
        f"for these pairs of {ids.name!r} and {waves.name!r}: {few(dict.fromkeys(pairs))}. "
        + (f"Some people are not in it at all: {few(strangers)}. " if len(strangers) else "")
        + "Check that the waves are not one off: in both tables, a wave is the period that ends at that "
        "interview. Then give the table a row for each person at every wave up to their first loss, even a "
        "wave with no losses, or leave these analysis rows out."
    )
