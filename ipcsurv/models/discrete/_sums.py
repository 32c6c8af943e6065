"""Sums over the periods at risk of a discrete-time hazard model, with no row for each period.

A cell is one period of one stratum. Row ``i`` ends in cell ``c`` with a chance that depends on
``ratio = exp(level[c] + predictor[i])``, which is the odds under the logit link, and minus the log of the
chance of lasting under the complementary log-log.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_PERIOD_SCORES, MAX_PERIODS_AT_RISK
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import LINKS as ALL_LINKS
from ipcsurv.numerics import PeriodTerms, sort_by, sum_by, weighted_cross

_BLOCK_CELLS, _BLOCK_ROWS = 24_000, 4096
_LARGEST = 300.0


LINKS = {name: link.period for name, link in sorted(ALL_LINKS.items()) if link.period}


def bounded_exp(values: Floats) -> Floats:
    """Exponentiate, so that the product of two results is finite and not zero."""
    return np.exp(np.clip(values, -_LARGEST, _LARGEST))


class Sums(NamedTuple):
    """The log-likelihood and its derivatives in the cells' levels and the coefficients."""

    loglik: float
    cell_score: Floats
    cell_information: Floats
    score: Floats
    information: Floats
    cross: Floats


class State(NamedTuple):
    """The two factors of the ratios, and the weights of the rows and of their events, all in block order."""

    risk: Floats
    baseline: Floats
    weights: Floats
    ended: Floats


class _Block(NamedTuple):
    rows: slice
    cells: slice
    #: Cells by rows: who lasted through what. ``None`` means everyone through all.
    lasted: Bools | None


class PeriodSums:
    """Rows that last through the cells ``first`` to ``last - 1``, and with an ``event`` end in ``last``.

    Rows with similar cells are taken together, as small rectangles that stay in cache.
    """

    def __init__(
        self,
        link: PeriodTerms,
        first: Ints,
        last: Ints,
        event: Bools,
        n_cells: int,
        matrix: Floats,
        offset: Floats | None,
    ) -> None:
        by_first = sort_by(first, n_cells + 1)
        self.order = order = by_first[sort_by(last[by_first], n_cells + 1)].astype(np.intp)
        self.link, self.n_cells, self.matrix = link, n_cells, matrix.take(order, axis=0)
        self._offset = 0.0 if offset is None else offset[order]
        self._first, self._last = first[order], last[order]
        self.events = np.flatnonzero(event[order])
        self.event_cells, self._event_matrix = self._last[self.events], self.matrix[self.events]
        self._blocks = _blocks(self._first, self._last)

    def state(self, coefficients: Floats, baseline: Floats, weights: Floats) -> State:
        weights = weights[self.order]
        risk = bounded_exp(self.matrix @ coefficients + self._offset)
        return State(risk, baseline, weights, weights[self.events])

    def _ratios(self, state: State) -> Iterator[tuple[slice, slice, Floats]]:
        for rows, cells, lasted in self._blocks:
            ratio = state.baseline[cells, None] * state.risk[rows]
            if lasted is not None:
                ratio *= lasted
            yield rows, cells, ratio

    def _event_ratios(self, state: State) -> Floats:
        return np.maximum(state.baseline[self.event_cells] * state.risk[self.events], 1e-300)

    def over_events(self, values: Floats) -> Floats:
        """Total a value for each event within cells."""
        return sum_by(self.event_cells, values, self.n_cells)

    def over_survivors(self, values: Floats) -> Floats:
        """Total the values of the rows that last through each cell."""
        totals = np.zeros(self.n_cells)
        for rows, cells, lasted in self._blocks:
            totals[cells] += values[rows].sum() if lasted is None else lasted @ values[rows]
        return totals

    def level_step(self, state: State, survivors: Floats) -> tuple[Floats, Floats]:
        """Return each level's score and information. ``survivors`` totals their weighted risks."""
        _, score, information = self.link.ending(self._event_ratios(state))
        score, information = (self.over_events(state.ended * part) for part in (score, information))
        if self.link.proportional:
            return score - state.baseline * survivors, information + state.baseline * survivors
        for rows, cells, ratio in self._ratios(state):
            slope, curvature = self.link.lasting(ratio)
            score[cells] -= slope @ state.weights[rows]
            information[cells] += curvature @ state.weights[rows]
        return score, information

    def sums(self, state: State, expected: bool = False) -> Sums:
        """Total over all periods at risk. With ``expected``, the information is Fisher's."""
        link, weights, ratio = self.link, state.weights, self._event_ratios(state)
        fisher = link.expected if expected else None
        value, slope, curvature = link.ending(ratio)
        slope, curvature = state.ended * slope, state.ended * (fisher(ratio) if fisher else curvature)
        loglik = state.ended @ value
        cell_score, cell_information = self.over_events(slope), self.over_events(curvature)
        cross = np.ascontiguousarray(self.over_events(self._event_matrix * curvature[:, None]))
        row_score, row_information = np.zeros((2, len(weights)))
        row_score[self.events], row_information[self.events] = slope, curvature
        for rows, cells, ratio in self._ratios(state):
            own, (slope, curvature) = weights[rows], link.lasting(ratio)
            loglik -= (link.loss(ratio) @ own).sum()
            cell_score[cells] -= slope @ own
            row_score[rows] -= own * slope.sum(axis=0)
            curvature = (fisher(ratio) if fisher else curvature) * own
            cell_information[cells] += curvature.sum(axis=1)
            row_information[rows] += curvature.sum(axis=0)
            cross[cells] += curvature @ self.matrix[rows]
        score, information = row_score @ self.matrix, weighted_cross(self.matrix, row_information)
        return Sums(float(loglik), cell_score, cell_information, score, information, cross)

    def row_scores(self, state: State, by_cell: Floats) -> tuple[Floats, Floats]:
        """Return each row's weighted scores: for covariates of the cells, and for its own."""
        columns = np.column_stack([by_cell, np.ones(self.n_cells)])
        scores = np.zeros((len(self.order), columns.shape[1]))
        for rows, cells, ratio in self._ratios(state):
            scores[rows] = self.link.lasting(ratio)[0].T @ columns[cells]
        scores *= -state.weights[:, None]
        ended = state.ended * self.link.ending(self._event_ratios(state))[1]
        scores[self.events] += ended[:, None] * columns[self.event_cells]
        return scores[:, :-1], scores[:, -1:] * self.matrix

    def cell_scores(self, state: State) -> sparse.csr_array:
        """Return each row's weighted score for each level, with the rows in their given order."""
        lengths = self._last - self._first
        lengths[self.events] += 1
        remedy = "Use variance='model' or False, a formula as baseline=, or longer periods."
        check_size("The table of periods at risk", lengths.sum(), MAX_PERIOD_SCORES, remedy)
        pointers, cells = runs(self._first, lengths)
        values = np.empty(len(cells))
        for rows, _, _ in self._blocks:
            here = slice(pointers[rows.start], pointers[rows.stop])
            ratio = state.baseline[cells[here]] * state.risk[rows].repeat(lengths[rows])
            values[here] = -self.link.lasting(ratio)[0] * state.weights[rows].repeat(lengths[rows])
        values[pointers[self.events + 1] - 1] = state.ended * self.link.ending(self._event_ratios(state))[1]
        return sparse.csr_array((values, cells, pointers), (len(lengths), self.n_cells))[self.places]

    @property
    def places(self) -> Ints:
        """Each given row's position in block order."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(places))
        return places


def runs(first: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """Return the row pointers and the columns of a sparse matrix whose rows are runs of columns."""
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    columns = np.arange(pointers[-1], dtype=np.int32)
    columns += (first - pointers[:-1]).astype(np.int32).repeat(lengths)
    return pointers, columns


def _blocks(first: Ints, last: Ints) -> list[_Block]:
    blocks, start, total = [], 0, 0
    while start < len(first):
        lows = np.minimum.accumulate(first[start : start + _BLOCK_ROWS])
        areas = (last[start : start + _BLOCK_ROWS] - lows) * np.arange(1, len(lows) + 1)
        n = max(int(areas.searchsorted(_BLOCK_CELLS, side="right")), 1)
        total += int(areas[n - 1])
        check_size(
            "The table of periods at risk", total, MAX_PERIODS_AT_RISK, "Count time in longer periods."
        )
        rows, cells = slice(start, start + n), np.arange(lows[n - 1], last[start + n - 1])[:, None]
        lasted = (first[rows] <= cells) & (cells < last[rows])
        blocks.append(_Block(rows, slice(lows[n - 1], last[start + n - 1]), None if lasted.all() else lasted))
        start += n
    return blocks
