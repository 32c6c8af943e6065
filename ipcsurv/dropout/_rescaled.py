"""Dropout weights that pass a lost person's share only to those who, like them, have had no event yet."""

from functools import cached_property

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.dropout._process import DropoutProcess
from ipcsurv.numerics._sums import divide, sum_by


class Rescaled:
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
        self._cells = base.cells_of(np.where(table.first[waiting], -1, waiting - 1)), base.cells_of(waiting)
        scales = self._log_scales(base.cell_weights[:, None], np.ones((len(base.ids), 1)))
        self.cell_weights = base.cell_weights * np.exp(self._so_far(scales)[:, 0])

    @cached_property
    def person_influence(self) -> Floats:
        """The derivative of the coefficients in each person's case weight: people by terms."""
        base, own = self.base, np.zeros((len(self.ids), self._n_waves))
        totals = [sum_by(self._wave, base.cell_weights[cells], self._n_waves) for cells in self._cells]
        for sign, cells, total in zip((1.0, -1.0), self._cells, totals, strict=True):
            share = sign * divide(base.cell_weights[cells], (total * (totals[1] > 0))[self._wave])
            own[self._person, self._wave] += share
            slopes = sum_by(self._wave, share[:, None] * base.log_weight_gradient(cells), self._n_waves)
            own += base.person_influence @ slopes.T
        return np.hstack([base.person_influence, own])

    def log_weight_gradient(self, cells: Ints) -> Floats:
        """Return the derivative of these cells' log weights in the coefficients: cells by terms."""
        return np.hstack([self.base.log_weight_gradient(cells), self._so_far(np.eye(self._n_waves))[cells]])

    def refit(self, case_weights: Floats) -> Floats:
        """Fit again under each column of people's case weights. A failed replicate is a row of NaN."""
        coefficients = self.base.refit(case_weights)
        scales = self._log_scales(self.base.replicate_cell_weights(coefficients), case_weights)
        return np.hstack([coefficients, scales.T])

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        """Return the cells' weights under each row of coefficients: cells by replicates."""
        models, scales = np.hsplit(coefficients, [self.base.n_terms])
        return self.base.replicate_cell_weights(models) * np.exp(self._so_far(scales.T))

    def _log_scales(self, weights: Floats, case_weights: Floats) -> Floats:
        before, after = (
            sum_by(self._wave, weights[cells] * case_weights[self._person], self._n_waves)
            for cells in self._cells
        )
        return np.log(np.divide(before, after, out=np.ones_like(before), where=(before > 0) & (after > 0)))

    def _so_far(self, by_wave: Floats) -> Floats:
        """Total, for each cell, the values of the person's waves so far."""
        rows = self.follow_up.accumulate(by_wave[self.follow_up.wave])
        return np.vstack([np.zeros((self.base.n_cells - len(rows), rows.shape[1])), rows])
