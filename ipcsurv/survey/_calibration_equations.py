"""Calibration of weights to known totals (Deville and Särndal, 1992)."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.numerics._linalg import weighted_cross

_TOLERANCE = 1e-11
_ACCEPTED = 1e-8
_MAX_ITERATIONS = 60
_MAX_HALVINGS = 40


@dataclass(frozen=True)
class Basis:
    """Columns with the span of a model matrix, orthonormal under the weights, and their totals."""

    matrix: Floats
    totals: Floats
    #: Columns that depend on earlier ones, but whose totals do not follow from the earlier totals.
    conflicts: list[int]


def orthonormal_basis(matrix: Floats, weights: Floats, totals: Floats) -> Basis:
    """Restate the calibration equations so that neither units nor collinearity can harm them."""
    triangle = np.asarray(np.linalg.qr(matrix * np.sqrt(weights)[:, None], mode="r"))
    q = matrix.shape[1]
    # Gram-Schmidt in column order, on the small factor, so that the later of two aliases is the one blamed.
    axes, transform = np.zeros((len(triangle), q)), np.zeros((q, q))
    rank, conflicts = 0, []
    for j in range(q):
        rest, recipe = triangle[:, j].copy(), np.zeros(q)
        recipe[j] = 1.0
        for _ in range(2):
            overlap = rest @ axes[:, :rank]
            rest -= axes[:, :rank] @ overlap
            recipe -= transform[:, :rank] @ overlap
        length, whole = np.linalg.norm(rest), np.linalg.norm(triangle[:, j])
        if length > 1e-11 * whole:
            axes[:, rank], transform[:, rank] = rest / length, recipe / length
            rank += 1
        # The right side bounds the total that the earlier columns imply, whatever their units.
        elif abs(recipe @ totals) > _ACCEPTED * whole * np.linalg.norm(totals @ transform):
            conflicts.append(j)
    return Basis(matrix @ transform[:, :rank], totals @ transform[:, :rank], conflicts)


def calibration_factors(matrix: Floats, weights: Floats, totals: Floats, raking: bool) -> Floats | None:
    """Return g with ``matrix.T @ (weights * g) == totals``, or None where there is no such g.

    g is ``1 + x'b``, or ``exp(x'b)`` for raking: cases 1 and 2 of Deville and Särndal (1992), solved by
    Newton's method with step halving. The columns should be on one scale, as those of a `Basis` are.
    """
    size = np.linalg.norm(totals) or np.sqrt(np.abs(weights).sum())
    factors = np.ones(len(weights))
    gap = totals - weights @ matrix
    for _ in range(_MAX_ITERATIONS):
        if np.linalg.norm(gap) <= _TOLERANCE * size:
            break
        slope = weights * factors if raking else weights
        step = matrix @ np.linalg.lstsq(weighted_cross(matrix, slope), gap, rcond=1e-13)[0]
        for _ in range(_MAX_HALVINGS if raking else 1):
            with np.errstate(over="ignore", invalid="ignore"):
                trial = factors * np.exp(step) if raking else factors + step
                trial_gap = totals - (weights * trial) @ matrix
                if np.linalg.norm(trial_gap) < (1 - 1e-9) * np.linalg.norm(gap):
                    break
            step /= 2
        else:
            break
        factors, gap = trial, trial_gap
    return factors if np.linalg.norm(gap) <= _ACCEPTED * size else None
