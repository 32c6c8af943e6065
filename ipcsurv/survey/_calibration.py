"""Linear and raking calibration of a design's weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_option, check_points, check_size, count, few, suggest
from ipcsurv._limits import MAX_CALIBRATION
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import DesignError
from ipcsurv.formula import model_frame
from ipcsurv.numerics import sum_by
from ipcsurv.survey._calibration_equations import Distance, calibration_factors, orthonormal_basis
from ipcsurv.tables import as_floats


def check_cells(what: str, cells: int, remedy: str) -> None:
    """Refuse a table of people by totals that is too large, given the several copies that a fit makes."""
    check_size(what, cells, MAX_CALIBRATION, remedy)


@dataclass(frozen=True, eq=False)
class Calibration:
    """One calibration, with what is needed to redo it in a replicate or to linearise it."""

    label: str
    rows: Ints  # the people it adjusts
    basis: Floats  # over those people; orthonormal under the weights before, over the spread
    totals: Floats
    distance: Distance
    before: Floats
    after: Floats
    trim: tuple[float, float] | None = None
    #: Whether the totals are the first phase's estimates, which are no better known than before.
    to_first_phase: bool = False

    def redo(self, weights: Floats) -> Floats:
        """Calibrate each column of people by replicates. A column that fails comes back as NaN."""
        result = weights.T.copy()
        for replicate in result:
            start = replicate[self.rows]
            factors = None
            if not np.isnan(start).any():
                factors = calibration_factors(self.basis, start, self.totals, self.distance)
            if factors is None:
                replicate[:] = np.nan
            else:
                replicate[self.rows] = start * _trimmed(factors, start, self.trim)
        return result.T

    def residual_map(self) -> tuple[Floats, Floats]:
        """Regress on the calibration variables under the earlier weights (Deville and Särndal, 1992)."""
        fitted, loadings = np.zeros((2, len(self.after), self.basis.shape[1]))
        after = self.after[self.rows, None]
        fitted[self.rows] = after * self.basis
        loadings[self.rows] = (self.before[self.rows] / self.distance.spread)[:, None] / after * self.basis
        return fitted, loadings


class Constraints(NamedTuple):
    """What a calibration must meet: the totals of a matrix's columns, over the people who are counted."""

    label: str
    matrix: Floats
    names: list[str]
    totals: Floats


def constraints_of(frame: pd.DataFrame, counted: Bools, formula: str, totals: Any) -> Constraints:
    formula = one_sided(formula)
    matrix, names = model_matrix(frame, counted, formula)
    return Constraints(formula, matrix, names, _read_totals(totals, names))


def calibrate(
    weights: Floats,
    counted: Bools,
    constraints: Constraints,
    distance: Distance,
    *,
    groups: Ints | None = None,
    trim: tuple[float, float] | None = None,
) -> Calibration:
    """Calibrate the weights of the people who are ``counted``, and leave the rest alone.

    Those in one of ``groups`` share a factor. ``trim`` cuts the factors back afterwards.
    """
    (formula, matrix, names, targets), rows = constraints, np.flatnonzero(counted)
    if groups is not None:
        n, own = groups.max() + 1, weights[rows, None]
        matrix = sum_by(groups, own * matrix, n)[groups] / sum_by(groups, own, n)[groups]
    basis = orthonormal_basis(matrix, weights[rows] / distance.spread, targets)
    if basis.conflicts:
        raise DesignError(
            f"No weights can meet the totals of {few(names[j] for j in basis.conflicts)}: in the sample, "
            "these columns are zero or follow from the others, but their totals do not. Merge or drop them."
        )
    raking = distance.method == "raking"
    low, high = np.min(distance.low), np.max(distance.high)
    factors = calibration_factors(basis.matrix, weights[rows], basis.totals, distance)
    if factors is None and distance.bounded:
        free = calibration_factors(basis.matrix, weights[rows], basis.totals, True)
        if free is not None:
            raise DesignError(
                f"Calibration to {formula} cannot meet the totals with factors between {low:g} and "
                f"{high:g}. Widen bounds: raking without them needs {free.min():.3g} to "
                f"{free.max():.3g}. They bound each new weight over the old one, not the weight itself."
            )
    if factors is None or (raking and factors.min() < 1e-8 * np.median(factors)):
        sample = ", ".join(
            f"{name} {target:,.6g} (sample {estimate:,.6g})"
            for name, target, estimate in list(zip(names, targets, weights[rows] @ matrix, strict=True))[:8]
        )
        raise DesignError(
            f"Calibration to {formula} found no positive weights that meet the totals: {sample}. Check that "
            "they are totals, not means or shares, and that (Intercept) is the size of the whole population."
        )
    factors = _trimmed(factors, weights[rows], trim)
    if (unusable := factors < 1e-10 * np.abs(factors).mean()).any():
        raise DesignError(
            f"Linear calibration to {formula} gives a negative or zero weight in {at_rows(rows[unusable])}, "
            "which a duration model cannot use. Use method='raking', which keeps weights positive, "
            "give a positive lower bound in bounds=, or calibrate to fewer totals."
        )
    after = weights.copy()
    after[rows] *= factors
    label = f"{'raked' if raking else 'calibrated'} to {formula}"
    label += f" within {low:g} to {high:g}" * bool(np.isfinite([low, high]).any()) + ", trimmed" * bool(trim)
    return Calibration(label, rows, basis.matrix, basis.totals, distance, weights, after, trim)


def read_distance(method: str, bounds: Any) -> Distance:
    check_option("method", method, ("linear", "raking", "logit"))
    limits = np.array([-np.inf, np.inf]) if bounds is None else check_points("bounds", bounds)
    if len(limits) != 2 or not limits[0] < 1 < limits[1]:
        raise DesignError(
            "bounds must be the least and the greatest factor by which a weight may change, one on each side "
            f"of 1, such as (0.5, 2), not {bounds!r}."
        )
    if method == "logit" and np.isinf(limits).any():
        raise DesignError("method='logit' needs finite bounds, such as bounds=(0.5, 2).")
    return Distance(method, float(limits[0]), float(limits[1]))


def _trimmed(factors: Floats, weights: Floats, limits: tuple[float, float] | None) -> Floats:
    """Cut the factors back, and share what is cut among the others in proportion to their weights."""
    if limits is None:
        return factors
    cut = np.clip(factors, *limits)
    free = cut == factors
    if not weights[free].any():
        raise DesignError(f"trim={limits} leaves no weight untrimmed, to take up the excess. Widen it.")
    return cut + free * (weights @ (factors - cut)) / weights[free].sum()


def one_sided(formula: Any) -> str:
    """Return the formula as ``~ terms``, and refuse one with a response."""
    if not isinstance(formula, str) or ("~" in formula and not formula.lstrip().startswith("~")):
        raise DesignError(f"The formula must be one-sided text, such as '~ sex + region', not {formula!r}.")
    return "~ " + formula.strip().removeprefix("~").strip()


def model_matrix(frame: pd.DataFrame, counted: Bools, formula: str) -> tuple[Floats, list[str]]:
    model = model_frame(formula, frame, keep=counted)
    if any(special is not None for special in (model.strata, model.cluster, model.offset)):
        raise DesignError(f"strata(), cluster() and offset() have no totals. Remove them from {formula}.")
    if len(model.incomplete):
        raise DesignError(
            f"A variable in {formula} is missing in {at_rows(model.incomplete)}. Calibration needs a "
            "value for everyone with a positive weight: fill them in, or use addNA()."
        )
    names = list(model.names)
    if not names:
        raise DesignError(f"{formula} has no columns to calibrate on. Use '~ 1' for the population size.")
    check_cells("The calibration matrix", len(frame) * len(names), "Use fewer totals.")
    return np.asarray(model.matrix(), dtype=float), names


def _read_totals(totals: Any, names: list[str]) -> Floats:
    wanted = f"The formula's columns are {', '.join(map(repr, names[:30]))}{', ...' * (len(names) > 30)}."
    if isinstance(totals, Mapping):
        totals = pd.Series(dict(totals), dtype=object)
    if isinstance(totals, pd.Series) and not isinstance(totals.index, pd.RangeIndex):
        unknown = [key for key in totals.index if key not in names]
        absent = [name for name in names if name not in totals.index]
        if unknown:
            raise DesignError(
                f"totals names {few(unknown)}, which the model matrix does not have."
                f"{suggest(unknown[0], absent)} {wanted} A factor's first level has no column of its own."
            )
        if absent or not totals.index.is_unique:
            fault = f"has no value for {few(absent)}" if absent else "names a column twice"
            raise DesignError(f"totals {fault}. {wanted}")
        totals = totals.loc[names]
    elif np.ndim(totals) > 1 or np.size(totals) != len(names):
        raise DesignError(
            f"totals must be a dict or a flat list of {count(len(names), 'number')}, but its shape is "
            f"{np.shape(totals)}. {wanted}"
        )
    values = as_floats(pd.Series(np.atleast_1d(totals), name="totals"), "totals")
    if not np.isfinite(values).all():
        bad = [name for name, value in zip(names, values, strict=True) if not np.isfinite(value)]
        raise DesignError(f"totals is missing or infinite for {few(bad)}. Give a number for each column.")
    return values
