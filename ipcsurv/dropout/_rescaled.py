"""Dropout weights that pass a lost person's share only to those who, like them, have had no event yet."""

from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.dropout._placement import cells_of
from ipcsurv.dropout._process import CellWeights, DropoutProcess
from ipcsurv.numerics import divide, sum_by


class Rescaled(CellWeights):
    """A process whose weights are scaled at each wave so that the ``waiting`` rows keep their total.

    This is Efron's (1967) redistribution to the right. Without it, a later loss would move the estimate at
    times when everyone was still seen. The log scale of each wave is one more coefficient.
    """

    def __init__(self, base: DropoutProcess, waiting: Ints) -> None:
        table = base.follow_up
        self.base, self.follow_up, self.ids, self.description = base, table, base.ids, base.description
        self.cell_capped, self._n_waves = base.cell_capped, len(table.by_wave)
        self.n_terms = base.n_terms + self._n_waves
        self._person, self._wave = table.person[waiting], table.wave[waiting]
        self.person_weights = base.person_weights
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
