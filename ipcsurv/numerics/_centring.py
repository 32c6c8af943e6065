"""The design matrix of a Cox model, in the form that its likelihood works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics._sums import sum_by
from ipcsurv.numerics._threads import BLOCK_ROWS, in_blocks, on_threads, row_blocks

_CHUNK = 4096
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Centring:
    """How the columns were scaled, and they and the offset centred in each stratum."""

    centres: Floats
    scales: Floats
    stratum_centres: Floats  # on the working scale
    offset_centres: Floats

    def working(self, matrix: Floats, strata: Ints, columns: Bools) -> Floats:
        """Put new rows on the working scale."""
        return ((matrix - self.centres) / self.scales - self.stratum_centres[strata])[:, columns]


def centre_by_stratum(
    matrix: Any, offset: Floats | None, strata: Ints | None, n_strata: int, in_place: bool = False
) -> tuple[Any, Floats | None, Centring]:
    """Return the working matrix and the offset. ``matrix``, held by columns, is overwritten.

    The result is a copy held by rows, unless ``in_place``.

    A stratum's baseline absorbs its means. Taking them out keeps relative risks near one in every stratum.
    A sparse matrix keeps its zeros, so only its full columns are centred, and not by stratum.
    """
    sizes = None if strata is None else np.bincount(strata, minlength=n_strata)
    offset_means = np.full(n_strata, 0.0 if offset is None else offset.mean())
    if offset is not None:
        if strata is not None and sizes is not None:
            offset_means = sum_by(strata, offset, n_strata) / sizes
        offset = offset - offset_means[0 if strata is None else strata]
    n, p = matrix.shape
    centres, scales = np.zeros(p), np.ones(p)
    if sparse.issparse(matrix):
        for j, values in enumerate(np.split(matrix.data, matrix.indptr[1:-1])):
            if len(values) and p:
                (centres[j],), (scales[j],) = _standardize(values[:, None], len(values) == n)
        return (
            matrix.tocsr(),
            offset,
            Centring(centres, scales, np.broadcast_to(0.0, (n_strata, p)), offset_means),
        )
    means = np.zeros((n_strata, p))

    def treat(columns: slice) -> None:
        centres[columns], scales[columns] = _standardize(matrix[:, columns], True)
        if strata is not None and sizes is not None:
            for j in range(columns.start, columns.stop):
                means[:, j] = np.bincount(strata, matrix[:, j], n_strata) / sizes
                matrix[:, j] -= means[:, j].copy().take(strata)

    on_threads(treat, _column_groups(n, p))
    x = matrix if in_place else np.empty((n, p))
    if not in_place:
        in_blocks(lambda rows: np.copyto(x[rows], matrix[rows]), n, _CHUNK)
    return x, offset, Centring(centres, scales, means, offset_means)


def _column_groups(n: int, p: int) -> list[slice]:
    """Take long columns one by one, so that each stays in cache, and short ones together."""
    return row_blocks(p, 1 if n > BLOCK_ROWS else max(p, 1))


def _standardize(columns: Floats, centre: bool) -> tuple[Floats, Floats]:
    """Centre and scale in place. A constant column becomes exactly zero when centred."""
    centres = np.zeros(columns.shape[1])
    if centre:
        low, high, centres = columns.min(axis=0), columns.max(axis=0), columns.sum(axis=0) / len(columns)
        columns -= centres
        columns[:, high - low <= _ROUNDING * np.maximum(-low, high)] = 0.0
    scales = np.sqrt(np.einsum("ij,ij->j", columns, columns) / len(columns))
    scales[scales == 0] = 1.0
    columns *= 1 / scales
    return centres, scales


def reference_point(matrix: Any, weights: Floats) -> Floats:
    """Return where R centres a baseline: the means of the columns, but zero for indicators."""
    total = weights.sum()
    if sparse.issparse(matrix):
        plain = np.array([_indicate(values) for values in np.split(matrix.data, matrix.indptr[1:-1])])
        return np.where(plain, 0.0, matrix.T @ weights / total)

    def means(columns: slice) -> Floats:
        part = matrix[:, columns]
        plain = _indicate(part[:64])
        if plain.any():
            plain = _indicate(part)
        return (
            np.zeros(len(plain))
            if plain.all()
            else np.where(plain, 0.0, np.einsum("i,ij", weights, part) / total)
        )

    return np.concatenate(on_threads(means, _column_groups(*matrix.shape)))


def _indicate(columns: Floats) -> Any:
    """Mark the columns that hold only -1, 0 and 1."""
    return ((columns == 0) | (columns == 1) | (columns == -1)).all(axis=0)
