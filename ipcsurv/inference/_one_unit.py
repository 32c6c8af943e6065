"""Estimates that rest on one PSU or cluster, whose standard errors collapse under any engine that uses it.

The influence values of a group, stratum or level sum to zero. If its rows lie in one unit, that unit's total
is zero too, and shows nothing of the estimate's variance. This is read from the formula and the units, not
from the size of the standard errors, so it is never a matter of chance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.formula import Grouping, ModelFrame
from ipcsurv.numerics import Squares, rows_by, sum_by
from ipcsurv.variance import Sample, Statistic

_MAX_COLUMNS = 500
_CANCELLED = 1e-6
_OTHER = ", or use variance='model', which ignores the clustering"
_BLOCK_CELLS = 2_000_000
_SCREEN_ROWS = 500
_RANK_TOLERANCE = 1e-10
_WHOLE = 1 - 1e-7

#: Gives the model matrix of some rows.
MatrixRows = Callable[[Ints], Floats]


@dataclass(frozen=True)
class OneUnit:
    """What one unit alone informs in a fit, under one kind of unit.

    ``message`` is for every report. A regression's ``strata`` in one unit spoil only its baselines, so
    ``baseline_message`` is for the reports that use them. ``strata`` numbers their rows from 1.
    """

    message: str = ""
    baseline_message: str = ""
    strata: Ints | None = None

    def warn(self) -> None:
        if self.message:
            warn(self.message, VarianceWarning)

    def warn_of_baselines(self, statistic: Statistic) -> None:
        """Warn if the influence of a stratum's rows on some estimate is there, but cancels."""
        if self.strata is None or not statistic._is_smooth():
            return
        direct = statistic._influence().direct()
        if direct is None:
            return
        by_row = direct.variances([Squares(np.arange(len(self.strata)), 1.0 * (self.strata > 0))])
        whole = direct.variances([Squares(self.strata, 1.0 * (np.arange(self.strata.max() + 1) > 0))])
        real = by_row > 1e-12 * np.nan_to_num(statistic.estimate, nan=np.inf) ** 2
        if (real & (np.abs(whole) < _CANCELLED * by_row)).any():
            warn(self.baseline_message, VarianceWarning)


def _units(sample: Sample) -> dict[str, Ints]:
    """Return each row's cluster and its PSU, under the keys that engines use for them."""
    kinds = {} if sample.clusters is None else {"cluster": sample.clusters}
    if sample.design is not None:
        kinds["design"] = sample.design._variance_units()[sample.persons]
    return kinds


def groups_on_one_unit(
    frame: ModelFrame, sample: Sample, informative: Bools | None, smooth: bool
) -> dict[str, OneUnit]:
    """Find the groups that lie in one unit. One with no ``informative`` row has no errors to lose."""
    return {
        kind: _in_groups(frame, units, informative, _OTHER * smooth) for kind, units in _units(sample).items()
    }


def terms_on_one_unit(
    frame: ModelFrame, sample: Sample, strata_have_terms: bool, smooth: bool
) -> dict[str, OneUnit]:
    """Find the coefficients and the strata of a regression that rest on one unit."""
    found = _units(sample).items()
    return {kind: _in_regression(frame, units, _OTHER * smooth, strata_have_terms) for kind, units in found}


def _lie_in_one(groups: Grouping, alone: np.ndarray) -> str:
    return (
        f"All the rows of {few([groups.labels[g] for g in np.flatnonzero(alone)])} lie in one PSU or cluster"
    )


def _in_groups(frame: ModelFrame, units: Ints, informative: Bools | None, other: str) -> OneUnit:
    groups = frame.groups()
    alone = groups_in_one_unit(groups.codes, groups.n, units)
    if alone.any() and informative is not None:
        alone &= np.bincount(groups.codes, informative, groups.n) > 0
    if not alone.any():
        return OneUnit()
    return OneUnit(
        f"{_lie_in_one(groups, alone)}, so the standard errors there collapse and mean nothing, nor do "
        f"comparisons with other groups. Merge groups{other}."
    )


def _in_regression(frame: ModelFrame, units: Ints, other: str, strata_have_terms: bool) -> OneUnit:
    found, strata = OneUnit(), frame.strata
    if units.min() == units.max():
        return OneUnit(
            "All the rows lie in one PSU or cluster, so the standard errors collapse and mean nothing. "
            f"Widen the sample{other}."
        )
    if strata is not None and (alone := groups_in_one_unit(strata.codes, strata.n, units)).any():
        start = f"{_lie_in_one(strata, alone)}, so the standard errors of"
        end = f"there are too small. Merge strata{other}."
        if strata_have_terms:
            found = OneUnit(f"{start} the estimates and predictions {end}")
        else:
            message = f"{start} baselines and predicted curves {end}"
            found = OneUnit("", message, (np.cumsum(alone, dtype=np.intp) * alone)[strata.codes])
    if names := _names_on_one_unit(frame, units):
        message = (
            f"The coefficients of {few(names)} rest on one PSU or cluster: without it they could not be "
            "estimated. Their standard errors are too small, as are those of tests and predictions that use "
            f"them. Merge or drop the levels that lie in one PSU or cluster{other}."
        )
        found = replace(found, message=f"{message} {found.message}".strip())
    return found


def _names_on_one_unit(frame: ModelFrame, units: Ints) -> list[str]:
    def matrix(rows: Ints) -> Floats:
        columns = {
            i: replace(column, codes=column.codes[rows]) if isinstance(column, Grouping) else column[rows]
            for i, column in frame.columns.items()
        }
        return frame.spec.coding.matrix(columns, len(rows))[:, int(frame.has_intercept) :]

    names = frame.names[int(frame.has_intercept) :]
    if len(names) <= _MAX_COLUMNS:
        return [names[j] for j in np.flatnonzero(columns_on_one_unit(matrix, len(names), units))]
    # Leverages would cost as much as the fit. So many columns come from a factor, whose levels tell.
    variables = frame.spec.terms.variables
    return [
        column.labels[level]
        for i, column in frame.columns.items()
        if isinstance(column, Grouping) and not variables[i].calls("strata")
        for level in np.flatnonzero(groups_in_one_unit(column.codes, column.n, units))
    ]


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
