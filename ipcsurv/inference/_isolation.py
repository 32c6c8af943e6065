"""Finding what a single sampling unit alone informs: groups of rows, and directions of a model matrix."""

from collections.abc import Callable

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import rows_by, sum_by

_BLOCK_CELLS = 2_000_000
_SCREEN_ROWS = 500
_RANK_TOLERANCE = 1e-10
_WHOLE = 1 - 1e-7

#: Gives the model matrix of some rows.
MatrixRows = Callable[[Ints], Floats]


def groups_in_one_unit(groups: Ints, n_groups: int, units: Ints) -> Bools:
    """Mark the groups whose rows all lie in one unit."""
    home = np.zeros(n_groups, dtype=units.dtype)
    home[groups] = units
    return np.bincount(groups[home[groups] != units], minlength=n_groups) == 0


def columns_on_one_unit(matrix: MatrixRows, p: int, units: Ints) -> Bools:
    """Mark the columns whose coefficients could not be estimated if some one unit were deleted.

    That is so when the unit has leverage one in some direction. Leverages add up to the rank, so at most
    ``p + 1`` units need a closer look.
    """
    marked = np.zeros(p, dtype=bool)
    if not p or _informed_twice(matrix, p, units):
        return marked
    blocks = np.array_split(np.arange(len(units)), 1 + len(units) * p // _BLOCK_CELLS)
    centre = sum(matrix(rows).sum(axis=0) for rows in blocks) / len(units)
    gram = np.zeros((p, p))
    for rows in blocks:
        centred = matrix(rows) - centre
        gram += centred.T @ centred
    lengths, whitening = _whitening(gram, np.asarray(centre), len(units))

    def whitened(rows: Ints) -> Floats:
        return np.c_[(matrix(rows) - centre) @ whitening, np.full(len(rows), len(units) ** -0.5)]

    leverage = np.concatenate([(whitened(rows) ** 2).sum(axis=1) for rows in blocks])
    suspects = sum_by(units, leverage, int(units.max()) + 1) > _WHOLE
    inside = np.flatnonzero(suspects[units])
    for places in rows_by(np.cumsum(suspects)[units[inside]] - 1, int(suspects.sum())) if len(inside) else ():
        _, values, axes = np.linalg.svd(whitened(inside[places]), full_matrices=False)
        directions = lengths[:, None] * (whitening @ axes[values**2 > _WHOLE, :-1].T)
        marked |= (np.abs(directions) > 1e-5).any(axis=1)
    return marked


def _informed_twice(matrix: MatrixRows, p: int, units: Ints) -> bool:
    """Say whether a few rows of the odd units have full rank, and of the even ones too, as is usual."""
    step = max(len(units) // (2 * _SCREEN_ROWS + 40 * p), 1)
    some = np.arange(0, len(units), step | 1)
    values, odd = matrix(some), units[some] % 2 == 1
    for half in (values[odd], values[~odd]):
        if len(half) <= p:
            return False
        centre = half.mean(axis=0)
        half -= centre
        if _whitening(half.T @ half, centre, len(half))[1].shape[1] < p:
            return False
    return True


def _whitening(gram: Floats, centre: Floats, n: int) -> tuple[Floats, Floats]:
    """Return the centred columns' lengths, and a map from them to an orthonormal basis of their span."""
    lengths = np.sqrt(np.diag(gram))
    varies = lengths > 1e-12 * np.sqrt(n) * np.abs(centre)
    inverse = np.divide(1.0, lengths, out=np.zeros(len(lengths)), where=varies)
    values, axes = np.linalg.eigh(gram * np.outer(inverse, inverse))
    kept = values > _RANK_TOLERANCE
    return lengths, inverse[:, None] * axes[:, kept] / np.sqrt(values[kept])
