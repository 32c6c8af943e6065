"""The design matrix of a Cox model, in the form that its likelihood works on."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics._linalg import standardize
from ipcsurv.numerics._sums import sum_by

_CHUNK = 4096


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
    matrix: Floats, offset: Floats | None, strata: Ints | None, n_strata: int
) -> tuple[Floats, Floats | None, Centring]:
    """Return the working matrix in C order, and the offset. ``matrix`` is overwritten.

    A stratum's baseline absorbs its means. Taking them out keeps relative risks near one in every stratum.
    """
    centres, scales = standardize(matrix)
    x, means = np.empty(matrix.shape), np.zeros((n_strata, matrix.shape[1]))
    for first in range(0, len(x), _CHUNK):
        x[first : first + _CHUNK] = matrix[first : first + _CHUNK]
    offset_means = np.full(n_strata, 0.0 if offset is None else offset.mean())
    if strata is not None:
        sizes = np.bincount(strata, minlength=n_strata)
        means = sum_by(strata, x, n_strata) / sizes[:, None]
        for first in range(0, len(x), _CHUNK):
            x[first : first + _CHUNK] -= means.take(strata[first : first + _CHUNK], axis=0)
        if offset is not None:
            offset_means = sum_by(strata, offset, n_strata) / sizes
    if offset is not None:
        offset = offset - offset_means[0 if strata is None else strata]
    return x, offset, Centring(centres, scales, means, offset_means)


def reference_point(
    matrix: Floats, offset: Floats | None, weights: Floats, column_weights: Floats
) -> tuple[Floats, float]:
    """Return where R centres a baseline: the means of the columns and the offset, but zero for indicators."""
    means = column_weights @ matrix / column_weights.sum()
    for j, column in enumerate(matrix.T):
        if all((np.abs(part) == (part != 0)).all() for part in (column[:64], column)):
            means[j] = 0.0
    return means, 0.0 if offset is None else float(weights @ offset / weights.sum())
