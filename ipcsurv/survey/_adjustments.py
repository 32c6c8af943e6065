"""Other ways to adjust a design's weights: margins, a first phase's totals, raking and trimming."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipcsurv._checks import count
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError
from ipcsurv.numerics import divide
from ipcsurv.survey._base import Design
from ipcsurv.survey._calibration import (
    Constraints,
    calibrate,
    check_cells,
    constraints_of,
    model_matrix,
    one_sided,
)
from ipcsurv.survey._calibration_equations import Distance
from ipcsurv.survey._poststrata import Poststratification, poststratify
from ipcsurv.survey._two_phase import TwoPhaseDesign

#: How often a linearised variance takes out the means of each margin's groups, as in R.
_SWEEPS = 10
_MAX_TRIMS = 1_000


def constraints(design: Design, formula: Any, totals: Any) -> Constraints:
    """Read a formula and its totals, by default the first phase's, or lists of margins and counts."""
    roster = design._roster
    if isinstance(formula, list | tuple):
        margins = _margins(design, formula, totals)
        names = [
            f"group {k + 1} of {f}"
            for f, m in zip(formula, margins, strict=True)
            for k in range(len(m.counts))
        ]
        counts = np.concatenate([margin.counts for margin in margins])
        return Constraints(
            " and ".join(map(one_sided, formula)), _members(margins)[roster.counted], names, counts
        )
    if totals is not None:
        return constraints_of(roster.data, roster.counted, formula, totals)
    if not isinstance(design, TwoPhaseDesign):
        raise DesignError(
            "Give the population's totals. Only a two-phase design has its own to calibrate to."
        )
    first = design._second.before * (True if roster.domain is None else roster.domain)
    matrix, names = model_matrix(roster.data, first > 0, one_sided(formula))
    label = f"the first phase's {one_sided(formula)}"
    return Constraints(label, matrix[roster.counted[first > 0]], names, first[first > 0] @ matrix)


def calibrated(
    design: Design, wanted: Constraints, distance: Distance, to_first_phase: bool, **options: Any
) -> Design:
    """Return the design with weights that meet the constraints."""
    roster = design._roster
    calibration = calibrate(roster.weights, roster.counted, wanted, distance, **options)
    return design._with(roster.adjusted(replace(calibration, to_first_phase=to_first_phase)))


def stage_units(design: Design) -> list[Ints]:
    """Number each person's unit at each stage of sampling. Replicate weights do not tell them."""
    return [stage.units for stage in getattr(design, "_stages", ())]


def _margins(design: Design, formulas: Sequence[str], counts: Any) -> list[Poststratification]:
    listed = isinstance(formulas, list | tuple) and isinstance(counts, list | tuple)
    if not listed or not formulas or len(counts) != len(formulas):
        raise DesignError(
            "Give a list of margins, such as ['~sex', '~region'], and a list with a table of counts for each."
        )
    roster = design._roster
    return [
        poststratify(roster.data, roster.weights, roster.counted, formula, table)
        for formula, table in zip(formulas, counts, strict=True)
    ]


def _members(margins: Sequence[Poststratification]) -> Floats:
    """Return people by the groups of all the margins."""
    cells = len(margins[0].codes) * sum(len(margin.counts) for margin in margins)
    check_cells("The table of people by margins", cells, "Use fewer groups.")
    return 1.0 * np.hstack([margin.codes[:, None] == np.arange(len(margin.counts)) for margin in margins])


@dataclass(frozen=True, eq=False)
class Raking:
    """Post-stratification by each margin in turn, for some ``rounds``. ``margins`` are those of the last."""

    label: str
    margins: tuple[Poststratification, ...]
    rounds: int
    after: Floats

    def redo(self, weights: Floats) -> Floats:
        for margin in self.margins * self.rounds:
            weights = margin.redo(weights)
        return weights

    def residual_map(self) -> tuple[Floats, Floats]:
        """Take out each margin's unweighted group means in turn, as one map."""
        members, sizes = _members(self.margins), [len(margin.counts) for margin in self.margins]
        weights = np.column_stack([margin.after for margin in self.margins]).repeat(sizes, axis=1)
        fitted, means = members * weights, divide(members, weights) / members.sum(axis=0)
        overlap, taken, identity = means.T @ fitted, np.zeros((sum(sizes),) * 2), np.eye(sum(sizes))
        for own in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]) * _SWEEPS:
            taken[own] += identity[own] - overlap[own] @ taken
        return fitted, means @ taken.T


def raked(design: Design, formulas: Sequence[str], counts: Any, most: int, tolerance: float) -> Design:
    """Rake until no cell of the margins' joint table changes by ``tolerance``, or for ``most`` rounds."""
    roster, margins = design._roster, _margins(design, formulas, counts)
    cells = np.unique(np.column_stack([m.codes for m in margins]), axis=0, return_inverse=True)[1].ravel()
    weights, rounds, change = roster.weights, 0, np.inf
    while rounds < most and change >= tolerance:
        before, rounds = weights, rounds + 1
        for k, margin in enumerate(margins):
            weights = margin.redo(weights[:, None])[:, 0]
            margins[k] = replace(margin, after=weights)
        change = np.abs(np.bincount(cells, weights - before)).max()
    if change >= tolerance:
        warn(f"Raking did not converge in {count(most, 'round')}. Raise maxit in control.")
    if np.ptp(sizes := [margin.counts.sum() for margin in margins]) > max(tolerance, 1e-6 * max(sizes)):
        warn(
            f"The margins add up to populations from {min(sizes):,.6g} to {max(sizes):,.6g}, so only the "
            "last can be met. Make their totals agree."
        )
    label = f"raked to {' and '.join(map(one_sided, formulas))}"
    return design._with(roster.adjusted(Raking(label, tuple(margins), rounds, weights)))


@dataclass(frozen=True, eq=False)
class Trimming:
    """Weights cut back to limits. Variances take each person's factor as fixed."""

    label: str
    factors: Floats
    after: Floats

    def redo(self, weights: Floats) -> Floats:
        return weights * self.factors[:, None]

    def residual_map(self) -> tuple[Floats, Floats]:
        return (np.zeros((len(self.after), 1)),) * 2


def trimmed(design: Design, lower: float, upper: float, strict: bool) -> Design:
    """Cut the weights back, and share what is cut equally among the others. ``strict`` repeats that."""
    roster = design._roster
    weights = roster.weights[roster.counted]
    mean = weights.mean()
    for _ in range(_MAX_TRIMS if strict else 1):
        cut = np.clip(weights, lower, upper)
        free = cut == weights
        if free.all() or not free.any():
            break
        weights = cut + free * (weights - cut).sum() / free.sum()
    if not lower <= mean <= upper or not free.any() or weights.min() <= 0:
        raise DesignError(
            f"The weights average {mean:.6g}, and cannot keep their total when trimmed to between {lower:g} "
            f"and {upper:g}. Widen the limits, which are for the weights themselves."
        )
    after = roster.weights.copy()
    after[roster.counted] = np.clip(weights, lower, upper) if strict else weights
    factors = np.where(roster.counted, divide(after, roster.weights), 1.0)
    label = f"weights trimmed to between {lower:g} and {upper:g}"
    return design._with(roster.adjusted(Trimming(label, factors, after)))
