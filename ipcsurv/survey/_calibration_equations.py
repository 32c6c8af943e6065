"""Calibration of weights to known totals (Deville and Särndal, 1992)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.numerics import weighted_cross

_TOLERANCE = 1e-11
_ACCEPTED = 1e-8
_MAX_ITERATIONS = 60
_MAX_HALVINGS = 40


@dataclass(frozen=True)
class CalibrationBasis:
    """Columns with the span of a model matrix, orthonormal under the weights, and their totals."""

    matrix: Floats
    totals: Floats
    #: Columns that depend on earlier ones, but whose totals do not follow from the earlier totals.
    conflicts: list[int]


def orthonormal_basis(matrix: Floats, weights: Floats, totals: Floats) -> CalibrationBasis:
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
    return CalibrationBasis(matrix @ transform[:, :rank], totals @ transform[:, :rank], conflicts)


@dataclass(frozen=True)
class Distance:
    """How a factor g follows from ``x'b``: cases 1, 2 and 6 of Deville and Särndal (1992), within bounds.

    ``spread`` is each person's variance in the calibration model, by which ``x'b`` is divided.
    """

    method: str = "linear"
    low: float | Floats = -np.inf
    high: float | Floats = np.inf
    spread: float | Floats = 1.0

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def factors(self, u: Floats) -> tuple[Floats, Floats]:
        """Return g and its derivative."""
        low, high = self.low, self.high
        if self.method == "logit":
            rate = (high - low) / ((1 - low) * (high - 1))
            share = special.expit(rate * u + np.log((1 - low) / (high - 1)))
            return low + (high - low) * share, (high - low) * rate * share * (1 - share)
        g = np.exp(u) if self.method == "raking" else 1 + u
        slope = g if self.method == "raking" else np.ones(len(u))
        if not self.bounded:
            return g, slope
        # A little slope at the bounds keeps a step possible when everyone in some direction is at one.
        return np.clip(g, low, high), np.where((low < g) & (g < high), slope, 1e-6)


def calibration_factors(
    matrix: Floats, weights: Floats, totals: Floats, raking: bool | Distance
) -> Floats | None:
    """Return g with ``matrix.T @ (weights * g) == totals``, or None where there is no such g.

    ``raking`` is a distance, or says whether to rake without bounds. The method is Newton's, with step
    halving. The columns should be on one scale, as those of a `Basis` are.
    """
    distance = raking if isinstance(raking, Distance) else Distance("raking" if raking else "linear")
    size = np.linalg.norm(totals) or np.sqrt(np.abs(weights).sum())
    u = np.zeros(len(weights))
    factors, slope = distance.factors(u)
    gap = totals - (weights * factors) @ matrix
    one_step = distance.method == "linear" and not distance.bounded
    for _ in range(_MAX_ITERATIONS):
        if np.linalg.norm(gap) <= _TOLERANCE * size:
            break
        curvature = weighted_cross(matrix, weights * slope / distance.spread)
        step = matrix @ np.linalg.lstsq(curvature, gap, rcond=1e-13)[0] / distance.spread
        for _ in range(1 if one_step else _MAX_HALVINGS):
            with np.errstate(over="ignore", invalid="ignore"):
                trial, trial_slope = distance.factors(u + step)
                trial_gap = totals - (weights * trial) @ matrix
                if np.linalg.norm(trial_gap) < (1 - 1e-9) * np.linalg.norm(gap):
                    break
            step /= 2
        else:
            break
        u, factors, slope, gap = u + step, trial, trial_slope, trial_gap
    return factors if np.linalg.norm(gap) <= _ACCEPTED * size else None
