"""Weights that are made from a fitted process: for whole spells, for moves, and for two uses at once."""

from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.dropout._placement import SHARED, cells_of
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.numerics import divide, sum_by


class _Derived(CellWeights):
    """Weights for the people of a ``base`` process, by default with its coefficients."""

    def __init__(self, base: DropoutProcess) -> None:
        self.base, self.follow_up, self.ids = base, base.follow_up, base.ids
        self.description, self.n_terms = base.description, base.n_terms
        self.person_weights = base.person_weights

    @property
    def person_influence(self) -> Floats:
        return self.base.person_influence

    def refit(self, case_weights: Floats) -> Floats:
        return self.base.refit(case_weights)


class Rescaled(_Derived):
    """Weights that pass a lost person's share only to those who, like them, have had no event yet.

    They are scaled at each wave so that the ``waiting`` rows keep their total. This is Efron's (1967)
    redistribution to the right. Without it, a later loss would move the estimate at times when everyone was
    still seen. The log scale of each wave is one more coefficient.
    """

    def __init__(self, base: DropoutProcess, waiting: Ints) -> None:
        super().__init__(base)
        table = base.follow_up
        self.cell_capped, self._n_waves = base.cell_capped, len(table.by_wave)
        self.n_terms = base.n_terms + self._n_waves
        self._person, self._wave = table.person[waiting], table.wave[waiting]
        self._sizes = (
            np.ones(len(waiting)) if base.person_weights is None else base.person_weights[self._person]
        )
        self._cells = cells_of(np.where(table.first[waiting], -1, waiting - 1)), cells_of(waiting)
        scales = self._log_scales(base.cell_weights[:, None], np.ones((len(base.ids), 1)))
        self.cell_weights = base.cell_weights * np.exp(self._so_far(scales)[:, 0])

    @cached_property
    def person_influence(self) -> Floats:
        base, own = self.base, np.zeros((len(self.ids), self._n_waves))
        weights = [self._sizes * base.cell_weights[cells] for cells in self._cells]
        totals = [sum_by(self._wave, values, self._n_waves) for values in weights]
        for sign, cells, values, total in zip((1.0, -1.0), self._cells, weights, totals, strict=True):
            shares = np.zeros((len(cells), self._n_waves))
            share = sign * divide(values, (total * (totals[1] > 0))[self._wave])
            shares[np.arange(len(cells)), self._wave] = share
            own[self._person, self._wave] += share
            own += base.adjustment(cells, shares)
        return np.hstack([base.person_influence, own])

    def log_weight_gradient(self, cells: Ints) -> Floats:
        return np.hstack([self.base.log_weight_gradient(cells), self._so_far(np.eye(self._n_waves))[cells]])

    def refit(self, case_weights: Floats) -> Floats:
        coefficients = self.base.refit(case_weights)
        scales = self._log_scales(self.base.replicate_cell_weights(coefficients), case_weights)
        return np.hstack([coefficients, scales.T])

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        models, scales = np.hsplit(coefficients, [self.base.n_terms])
        return self.base.replicate_cell_weights(models) * np.exp(self._so_far(scales.T))

    def _log_scales(self, weights: Floats, case_weights: Floats) -> Floats:
        sizes = self._sizes[:, None] * case_weights[self._person]
        before, after = (sum_by(self._wave, weights[cells] * sizes, self._n_waves) for cells in self._cells)
        return np.log(np.divide(before, after, out=np.ones_like(before), where=(before > 0) & (after > 0)))

    def _so_far(self, by_wave: Floats) -> Floats:
        """Total, for each cell, the values of the person's waves so far."""
        rows = self.follow_up.accumulate(by_wave[self.follow_up.wave])
        return np.vstack([np.zeros((self.base.n_cells - len(rows), rows.shape[1])), rows])


class MoveWeights(_Derived):
    """The base's cells, and after them one for the move that ends at each row of the follow-up.

    A move is seen only if two interviews in a row are, so it takes the weight of the wave before, divided by
    the chance of answering again.
    """

    def __init__(self, base: DropoutProcess) -> None:
        super().__init__(base)
        table = base.follow_up
        self._before = cells_of(np.where(table.first, -1, np.arange(len(table.first)) - 1))
        self.cell_weights = self.replicate_cell_weights(base.coefficients[None])[:, 0]
        self.cell_capped = np.append(base.cell_capped, base.cell_capped[self._before])

    def moves_to(self, cells: Ints) -> Ints:
        """Return the cells of the moves that end in some of the base's."""
        return np.where(cells < SHARED, cells, cells - SHARED + self.base.n_cells)

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        weights = self.base.replicate_cell_weights(coefficients)
        again = np.exp(np.minimum(self.base.stack.log_factors(np.nan_to_num(coefficients), (-1,)), 60.0))
        return np.vstack([weights, weights[self._before] * again * ~self.follow_up.lost[:, None]])

    def log_weight_gradient(self, cells: Ints) -> Floats:
        base, stack = self.base, self.base.stack
        gradient = base.log_weight_gradient(np.append(np.arange(base.n_cells), self._before)[cells])
        for block, span, slope in zip(stack.blocks, stack.spans, stack.slopes, strict=True):
            if block.power < 0:
                place = np.full(len(self.cell_weights), -1)
                place[base.n_cells + block.rows] = np.arange(len(block.rows))
                own = np.flatnonzero(place[cells] >= 0)
                gradient[own, span] += (slope[:, None] * block.model.x)[place[cells[own]]]
        return gradient


class Joined(CellWeights):
    """The cells of one process and then those of another, for a report that needs both at once.

    The people are the first's and then any others. ``places`` says where the second's are among them.
    """

    def __init__(self, first: CellWeights, second: CellWeights) -> None:
        self._both, self._edge, n = (first, second), len(first.cell_weights), len(first.ids)
        self.follow_up, self.description = first.follow_up, first.description
        self.ids = first.ids.append(second.ids[~second.ids.isin(first.ids)])
        self.places = self.ids.get_indexer(second.ids)
        self.n_terms, self.person_weights = first.n_terms + second.n_terms, None
        if first.person_weights is not None and second.person_weights is not None:
            shared, sizes = self.places < n, np.zeros(len(self.ids))
            scale = first.person_weights[self.places[shared]].sum() / second.person_weights[shared].sum()
            sizes[self.places], sizes[:n] = scale * second.person_weights, first.person_weights
            self.person_weights = sizes / sizes.mean()
        self.cell_weights = np.append(first.cell_weights, second.cell_weights)
        self.cell_capped = np.append(first.cell_capped, second.cell_capped)

    def _spread(self, first: Floats, second: Floats) -> tuple[Floats, Floats]:
        """Put each process's values by person among all the people."""
        n = len(self.ids)
        return np.pad(first, ((0, n - len(first)), (0, 0))), sum_by(self.places, second, n)

    @cached_property
    def person_influence(self) -> Floats:
        return np.hstack(self._spread(*(each.person_influence for each in self._both)))

    def log_weight_gradient(self, cells: Ints) -> Floats:
        (first, second), later = self._both, cells >= self._edge
        gradient = np.zeros((len(cells), self.n_terms))
        gradient[~later, : first.n_terms] = first.log_weight_gradient(cells[~later])
        gradient[later, first.n_terms :] = second.log_weight_gradient(cells[later] - self._edge)
        return gradient

    def adjustment(self, cells: Ints, values: Floats) -> Floats:
        (first, second), later = self._both, cells >= self._edge
        own = first.adjustment(cells[~later], values[~later])
        return np.add(*self._spread(own, second.adjustment(cells[later] - self._edge, values[later])))

    def refit(self, case_weights: Floats) -> Floats:
        first, second = self._both
        return np.hstack(
            [first.refit(case_weights[: len(first.ids)]), second.refit(case_weights[self.places])]
        )

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        parts = np.hsplit(coefficients, [self._both[0].n_terms])
        return np.vstack([e.replicate_cell_weights(c) for e, c in zip(self._both, parts, strict=True)])
