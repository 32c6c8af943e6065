"""``standardize``: what to set, whom to average over, and at which times."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_points, check_size, few
from ipcsurv._limits import MAX_STANDARDIZED
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import Variance
from ipcsurv.models.duration._first_rows import first_rows
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.models.duration._standardized_curves import Averaging, Scenario, Standardized
from ipcsurv.numerics import Lattice
from ipcsurv.regression import Average, Change, Margins, Predictors
from ipcsurv.variance import Statistic

_DEFAULT_TIMES = 101


def standardized_table(
    fit: DurationModel,
    variable: str | None,
    times: Any,
    tau: Any,
    contrast: str | None,
    *,
    id: Any,
    extend: bool,
    band: str,
    variance: Variance | None,
    **whom: Any,
) -> pd.DataFrame:
    """Carry out ``standardize``. ``whom`` goes to ``Margins.of``."""
    fit._check_fitted()
    if isinstance(tau, str):
        raise InputError(f"tau is a time, not {tau!r}. A comparison goes in contrast=.")
    if times is not None and tau is not None:
        raise InputError("Give times for the curves or tau for the restricted means, one call for each.")
    fit._require_fixed_covariates("standardised curves")
    margins = Margins.of(fit._state, fit._covariates, variable, contrast, rows=first_rows(fit, id), **whom)
    first, changes = margins.coded(len(fit.coef_))
    along, points, needed, measure = _measure(fit, first, times, tau)
    averaging = _averaging(fit, first, changes, margins.average, needed, measure, extend)
    statistic, engine = Standardized(fit._coefficients, averaging, contrast), margins.state.resolve(variance)
    margins.state.alone(engine).warn_of_baselines(statistic.curves)
    scale, trend = ("linear", 0) if along == "tau" else ("log-log", 1 if fit._predicts_incidence else -1)
    table = margins.table(
        statistic, margins.keys(**{along: points}), scale, engine, trend, band=band, along=along
    )
    unknown = np.isnan(statistic.means).any(axis=0)
    if times is None and tau is None:
        return table[~np.resize(unknown, len(table))].reset_index(drop=True)
    if unknown.any():
        warn(
            f"There is no estimate at {few(points[unknown.reshape(-1, len(points)).any(axis=0)])}, which is "
            f"beyond the follow-up{' of some stratum' * (averaging.n_strata > 1)}. Ask for an earlier {along}"
            f"{', or carry the last value on with extend=True' * fit._is_stepwise()}."
        )
    return table


def _averaging(
    fit: DurationModel,
    first: NewData,
    changes: list[Change],
    spells: Average,
    times: Floats,
    measure: sparse.csc_array,
    extend: bool,
) -> Averaging:
    weights = spells.weights[spells.places]
    centre = weights @ first.matrix / weights.sum()
    matrix = fit._covariates.placed(first.matrix - centre, fit._estimable)
    options = {"extend": True} if extend and fit._is_stepwise() else {}
    return Averaging(
        curves=partial(_node_curves, fit, centre, times, options),
        scenarios=[_scenario(fit, matrix, change) for change in changes],
        measure=measure,
        spells=spells,
        n_strata=1 if fit._spec.strata is None else fit._spec.strata.n,
        unit=float(np.min(getattr(fit, "scale_", 1.0))),
        counts_exits=fit._predicts_incidence,
    )


def _scenario(fit: DurationModel, matrix: Floats, change: Change) -> Scenario:
    offset = 0.0 if change.offset is None else change.offset
    placed = change.placed(fit._positions, fit._estimable)
    strata = np.broadcast_to(np.intp(0), len(matrix)) if change.strata is None else change.strata
    return Scenario(Predictors(matrix, offset, change=placed), strata)


def _node_curves(
    fit: DurationModel, centre: Floats, times: Floats, options: dict[str, Any], lattice: Lattice
) -> Statistic:
    """Predict for the mean covariates, with each node as an offset."""
    n = len(lattice.keys)
    remedy = "Ask for fewer times. For a restricted mean, round the durations or merge strata."
    check_size("The curves to average", n * len(times) * (len(fit.coef_) + 5), MAX_STANDARDIZED, remedy)
    strata = None if fit._spec.strata is None else lattice.groups
    new = NewData(np.ones(n, dtype=bool), np.tile(centre, (n, 1)), strata, lattice.nodes)
    return fit._survival(new, np.repeat(np.arange(n), len(times)), np.tile(times, n), **options)


def _some_of(times: Floats) -> Floats:
    """Thin sorted times, half evenly by rank and half evenly in time, so that a curve keeps its tail."""
    if len(times) <= _DEFAULT_TIMES:
        return times
    half = _DEFAULT_TIMES // 2 + 1
    by_time = np.searchsorted(times, np.linspace(times[0], times[-1], half), side="right") - 1
    return times[np.union1d(by_time, np.linspace(0, len(times) - 1, half).round().astype(np.intp))]


def _measure(
    fit: DurationModel, new: NewData, times: Any, tau: Any
) -> tuple[str, Floats, Floats, sparse.csc_array]:
    """Return the key's name and values, the times at which curves are needed, and those by the values."""
    if tau is None:
        times = _some_of(fit._default_times(new)) if times is None else check_points("times", times)
        return "time", times, times, sparse.csc_array(sparse.identity(len(times)))
    limits = check_points("tau", tau)
    if not ((limits > 0) & np.isfinite(limits)).all():
        raise InputError(f"tau must be positive and finite, not {few(limits)}.")
    steps = fit._steps(new, limits.max())
    ends = np.unique([0.0, *limits, *steps[(steps > 0) & (steps < limits.max())]])
    if fit._is_stepwise():
        # The value at tau itself counts for next to nothing, but is missing if follow-up stops short.
        needed, widths = ends, np.append(np.diff(ends), 0.0)[:, None]
        measure = np.where(
            needed[:, None] == limits, np.finfo(float).tiny, widths * (needed[:, None] < limits)
        )
    else:
        # Gauss-Legendre panels, which shrink towards zero, where a Weibull curve has no slope.
        ends = np.unique([*ends, *np.linspace(0, limits.max(), 17), *limits.max() / 2.0 ** np.arange(30)])
        (nodes, weights), widths = np.polynomial.legendre.leggauss(6), np.diff(ends)[:, None]
        needed = (ends[:-1, None] + widths * (nodes + 1) / 2).ravel()
        measure = (widths * weights / 2).reshape(-1, 1) * (needed[:, None] < limits)
    return "tau", limits, needed, sparse.csc_array(measure)
