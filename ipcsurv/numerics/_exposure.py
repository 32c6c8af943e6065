"""Time at risk in the pieces between cuts, with no table of rows by pieces."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_TIME_CELLS
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._sums import count_at_most


@dataclass(frozen=True)
class Exposure:
    """The time of each row in each cell, as the product ``parts @ spread``.

    A row's parts are its time in its first piece, its time in its last, and one or two runs of whole pieces
    between. Rows share their runs, so no table of rows by pieces is formed, and nothing is subtracted.
    """

    parts: sparse.csr_array
    spread: sparse.csr_array
    last_cells: Ints
    n_pieces: int

    @classmethod
    def of(cls, start: Floats, stop: Floats, strata: Ints, n_strata: int, cuts: Floats) -> Self:
        n, k, edges = len(stop), len(cuts) + 1, np.concatenate([[0.0], cuts, [np.inf]])
        n_cells = n_strata * k
        last = count_at_most(np.nextafter(cuts, np.inf), stop)
        first = np.minimum(count_at_most(cuts, start), last)
        bounds = np.array([first + 1, np.maximum(last, first + 1)])
        if first.any():
            # Late entry could give each pair of pieces a run. Parted at their roundest number, runs are few.
            bits = np.maximum(np.frexp(bounds[0] ^ bounds[1])[1] - 1, 0)
            bounds = np.array([bounds[0], bounds[1] >> bits << bits, bounds[1]])
        between = np.diff(bounds, axis=0)
        long, width = between > 0, len(bounds) + 1
        runs, run_codes = _distinct(((strata * k + bounds[:-1]) * k + between)[long])
        run_starts, lengths = np.divmod(runs, k)
        remedy = "Use fewer cuts, strata or groups."
        check_size("The table of exposures", lengths.sum(), MAX_TIME_CELLS, remedy)

        times, columns = np.empty((n, width)), np.zeros((n, width), dtype=np.intp)
        times[:, 0], columns[:, 0] = np.minimum(stop, edges[first + 1]) - start, strata * k + first
        times[:, 1], columns[:, 1] = np.where(last > first, stop - edges[last], 0.0), strata * k + last
        times[:, 2:], columns.T[2:][long] = long.T, n_cells + run_codes
        shape = (n, n_cells + len(runs))
        parts = sparse.csr_array((times.ravel(), columns.ravel(), width * np.arange(n + 1)), shape=shape)
        parts.eliminate_zeros()

        ends = np.cumsum(lengths)
        covered = np.arange(lengths.sum()) + np.repeat(run_starts - (ends - lengths), lengths)
        values = np.concatenate([np.ones(n_cells), np.diff(edges)[covered % k]])
        pointers = np.concatenate([np.arange(n_cells + 1), n_cells + ends])
        cells = np.concatenate([np.arange(n_cells), covered])
        spread = sparse.csr_array((values, cells, pointers), shape=(shape[1], n_cells))
        return cls(parts, spread, strata * k + last, k)

    @property
    def n_cells(self) -> int:
        return self.spread.shape[1]

    def by_cell(self, values: Floats) -> Floats:
        """Total the rows' values times their time in each cell."""
        return self.spread.T @ (self.parts.T @ values)

    def by_row(self, values: Floats) -> Floats:
        """Integrate the cells' values over each row's time."""
        return self.parts @ (self.spread @ values)


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]
