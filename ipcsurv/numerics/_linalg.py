"""Small dense linear algebra."""

import numpy as np
from scipy.linalg import lapack

from ipcsurv._types import Bools, Floats
from ipcsurv.numerics._threads import total_blocks

_CHUNK_CELLS = 40_000
_WIDE = 32


def independent_columns(gram: Floats, size: Floats | None = None, tolerance: float = 1e-11) -> Bools:
    """Mark the columns that earlier columns do not explain, by a Cholesky sweep from the left as in R.

    A column is dependent when its residual square is below ``tolerance`` times its ``size``,
    which defaults to the diagonal of ``gram``.
    """
    size = gram.diagonal() if size is None else size
    factor, failed = lapack.dpotrf(gram) if len(gram) else (gram, 0)
    if not failed and (factor.diagonal() ** 2 > tolerance * size).all() and (size > 0).all():
        return np.ones(len(gram), dtype=bool)
    rest = np.array(gram, dtype=float)
    kept = np.zeros(len(rest), dtype=bool)
    for j in range(len(rest)):
        if rest[j, j] > tolerance * size[j] > 0:
            kept[j] = True
            rest[j + 1 :, j + 1 :] -= np.outer(rest[j + 1 :, j], rest[j, j + 1 :] / rest[j, j])
    return kept


def standardize(matrix: Floats, centre: bool = True) -> tuple[Floats, Floats]:
    """Centre and scale the columns in place, and return the centres and scales.

    A constant column becomes exactly zero when centred.
    """
    centres, scales = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
    for j, values in enumerate(matrix.T):
        low, high = values.min(), values.max()
        if centre:
            constant = high - low <= 4 * np.finfo(float).eps * max(abs(low), abs(high))
            centres[j] = values.mean()
            values -= values if constant else centres[j]
        scales[j] = np.sqrt(values @ values / len(values)) or 1.0
        values *= 1 / scales[j]
    return centres, scales


def weighted_cross(left: Floats, weights: Floats, right: Floats | None = None) -> Floats:
    """Return ``left' diag(weights) right``, in chunks that stay in cache."""
    # A symmetric product halves the work, but only a wide matrix gains by it.
    symmetric = right is None and left.shape[1] > _WIDE and weights.min(initial=0.0) >= 0
    weights, right = np.sqrt(weights) if symmetric else weights, left if right is None else right
    step = max(_CHUNK_CELLS // max(left.shape[1], 1), 1024)

    def chunk(rows: slice) -> Floats:
        part = left[rows] * weights[rows, None]
        return np.dot(part.T, part if symmetric else right[rows])

    def block(rows: slice) -> Floats:
        total = chunk(slice(rows.start, min(rows.start + step, rows.stop)))
        for start in range(rows.start + step, rows.stop, step):
            total += chunk(slice(start, min(start + step, rows.stop)))
        return total

    # A wide product is left whole, to the threads of the linear algebra library.
    return total_blocks(block, len(left), len(left) if left.shape[1] > _WIDE else 16 * step)


def invert(information: Floats) -> Floats:
    """Invert a symmetric matrix on the correlation scale, so that the units of its terms do not matter."""
    scale = np.sqrt(np.abs(information.diagonal()))
    if len(scale):
        factor, inverse, failed = lapack.dposv(information, np.eye(len(scale)))
        if not failed and (factor.diagonal() > 1e-4 * scale).all():
            return (inverse + inverse.T) / 2
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(information / scale / scale[:, None])
    # A flat direction gets a huge variance, where a pseudo-inverse would give it none.
    return (vectors / np.maximum(np.abs(values), 1e-15)) @ vectors.T / scale / scale[:, None]
