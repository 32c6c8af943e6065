"""``standardize``: what to set, whom to average over, and at which times."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, check_points, check_size, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import FitState, Variance, crossed, for_average, keyed
from ipcsurv.models.duration._first_rows import first_rows
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.models.duration._plot_results import plot_averages
from ipcsurv.models.duration._standardized_curves import Averaging, Scenario, Standardized
from ipcsurv.numerics import Lattice
from ipcsurv.regression import Setting
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_TIMES = 101
_MAX_CELLS = 100_000_000


def standardize(
    self: DurationModel,
    variable: str,
    times: Any = None,
    tau: Any = None,
    contrast: str | None = None,
    *,
    at: Any = None,
    reference: Any = None,
    id: Any = None,
    extend: bool = False,
    band: str = "pointwise",
    variance: Variance | None = None,
) -> pd.DataFrame:
    """Return covariate-adjusted curves: the average prediction if every spell had one value of a column.

    Each spell counts once, however it is cut or interrupted, with the other covariates and the unstabilised
    weight of its first row. The standard errors allow for the fit, the design, the dropout weights and the
    averaging.

    Parameters
    ----------
    variable : str
        A column of the data. It may be in ``strata()``.
    times : float or list, optional
        By default, up to 101 times that cover the follow-up.
    tau : float or list, optional
        Give the area under the curve up to each of these times, the restricted mean, instead.
    contrast : {None, "difference", "ratio"}
        Compare each value with ``reference``, and add a ``p_value``.
    at : value or list, optional
        By default, every level, or a number's quartiles.
    reference : value, optional
        By default, a factor's reference level, or else the first of ``at``.
    id : array, optional
        The person or spell of each row of the fit's data, if no design or dropout model gives it. Rows
        do not need it if each starts at zero or directly follows the row that it carries on.
    extend : bool
        Carry a step curve on past a stratum's follow-up, where the average is otherwise missing.
    band, variance
        As in :meth:`predict_survival`.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> data = {"time": [1, 2, 3, 4, 5, 6], "x": [1, 3, 0, 2, 0, 1], "z": [1, 0, 1, 1, 0, 0]}
    >>> fit = ip.CoxPH("Surv(time) ~ x + z").fit(data)
    >>> fit.standardize("z", tau=4)[["z", "tau", "estimate"]].round(2)
       z  tau  estimate
    0  0  4.0      3.53
    1  1  4.0      2.66
    """
    self._check_fitted()
    _check_request(times, tau, contrast, reference)
    self._require_fixed_covariates("standardised curves")
    data, rows = self._covariates.data, first_rows(self, id)
    sample, places = for_average(self._sample, rows)
    state = replace(self._state, sample=sample)
    own = Setting.of(variable, data, np.bincount(rows, sample.weights[places], len(data)), self._spec)
    levels = _levels(own, data, at, reference, contrast)
    coded = _code(self, data.take(rows).reset_index(drop=True), own, levels)
    along, points, needed, measure = _measure(self, coded[0], times, tau)
    averaging = _averaging(self, coded, sample.weights, places, needed, measure, extend)
    statistic = Standardized(self._coefficients, averaging, contrast)

    shown = levels if contrast is None else levels[1:]
    groups, where = crossed(len(shown), points)
    against = {} if contrast is None else {"reference": own.column(levels[:1] * len(groups))}
    keys = keyed(pd.DataFrame({own.name: own.column(shown)}), groups, **against, **{along: where})
    table = _table(
        state, statistic, keys, along, contrast, band, variance, 1 if self._predicts_incidence else -1
    )
    unknown = np.isnan(statistic.means).any(axis=0)
    if times is None and tau is None:
        return table[~np.tile(unknown, len(shown))].reset_index(drop=True)
    if unknown.any():
        warn(
            f"There is no estimate at {few(points[unknown])}, which is beyond the follow-up"
            f"{' of some stratum' * (averaging.n_strata > 1)}. Ask for an earlier {along}"
            f"{', or carry the last value on with extend=True' * self._is_stepwise()}."
        )
    return table


def plot_standardized(
    self: DurationModel,
    variable: str,
    ax: "Axes | None" = None,
    *,
    contrast: str | None = None,
    conf_int: bool = True,
    label: str | None = None,
    variance: Variance | None = None,
    **options: Any,
) -> "Axes":
    """Plot the curves of :meth:`standardize`, which takes ``options``, and return the axes."""
    if "tau" in options:
        raise InputError("A restricted mean is no curve. Leave tau out, or print standardize(tau=...).")
    table = standardize(
        self, variable, contrast=contrast, variance=variance if conf_int else False, **options
    )
    what = "incidence" if self._predicts_incidence else "survival"
    return plot_averages(
        table, ax, what, contrast, label, "times" not in options, bands=conf_int, steps=self._is_stepwise()
    )


def _check_request(times: Any, tau: Any, contrast: str | None, reference: Any) -> None:
    check_option("contrast", contrast, (None, "difference", "ratio"))
    if isinstance(tau, str):
        raise InputError(f"tau is a time, not {tau!r}. A comparison goes in contrast=.")
    if times is not None and tau is not None:
        raise InputError("Give times for the curves or tau for the restricted means, one call for each.")
    if reference is not None and contrast is None:
        raise InputError("reference is for a comparison. Add contrast='difference' or 'ratio'.")


def _table(
    state: FitState,
    statistic: Standardized,
    keys: pd.DataFrame,
    along: str,
    contrast: str | None,
    band: str,
    variance: Variance | None,
    trend: int,
) -> pd.DataFrame:
    engine, estimate = state.resolve(variance), statistic.estimate
    state.alone(engine).warn_of_baselines(statistic.curves)
    errors = state.uncertainty(statistic, keys, engine, band=band, along=along)
    if contrast is None:
        if along != "time":
            return state.table(keys, estimate, errors, "linear")
        return state.table(keys, estimate, errors, "log-log", trend)
    if contrast == "difference":
        return state.table(keys, estimate, errors, "linear").assign(p_value=errors.p_values(estimate))
    # A ratio is tested on the scale of its interval, where its error is the standard error over the ratio.
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = errors.p_values(estimate * np.log(estimate))
    return state.table(keys, estimate, errors, "positive").assign(p_value=p_values)


def _levels(own: Setting, data: pd.DataFrame, at: Any, reference: Any, contrast: str | None) -> list[Any]:
    """Return the values to set, with any reference first."""
    levels = own.few_values() if at is None else list(dict.fromkeys(own.checked("at", at)))
    if contrast is None:
        return levels
    if reference is not None:
        reference = own.one("reference", reference)
    else:
        reference = own.baseline_level(data) if own.is_categorical and at is None else levels[0]
    if not (others := [level for level in levels if level != reference]):
        raise InputError(f"A contrast needs two values of {own.name!r}. Give another in at= or reference=.")
    return [reference, *others]


def _code(fit: DurationModel, spells: pd.DataFrame, own: Setting, levels: list[Any]) -> list[NewData]:
    cells = len(levels) * len(spells) * len(fit.coef_)
    remedy = "Give fewer values in at=, or put a factor with many levels in strata()."
    check_size("The covariates to average over", cells, _MAX_CELLS, remedy)
    coded = []
    for level in levels:
        column = own.column([level]).repeat(len(spells)).reset_index(drop=True)
        coded.append(fit._spec.transform(spells.assign(**{own.name: column})))
        if not coded[-1].complete.all():
            raise InputError(
                f"The formula gives a missing value when {own.name!r} is {level!r}. Choose values that its "
                "terms, such as log() or cut(), can take."
            )
    return coded


def _averaging(
    fit: DurationModel,
    coded: list[NewData],
    weights: Floats,
    rows: Ints,
    times: Floats,
    measure: sparse.csc_array,
    extend: bool,
) -> Averaging:
    centre = np.average(coded[0].matrix, axis=0, weights=weights[rows])
    options = {"extend": True} if extend and fit._is_stepwise() else {}
    return Averaging(
        curves=partial(_node_curves, fit, centre, times, options),
        scenarios=[_scenario(fit, new, centre) for new in coded],
        measure=measure,
        weights=weights,
        rows=rows,
        n_strata=1 if fit._spec.strata is None else fit._spec.strata.n,
        unit=float(np.min(getattr(fit, "scale_", 1.0))),
        counts_exits=fit._predicts_incidence,
    )


def _scenario(fit: DurationModel, new: NewData, centre: Floats) -> Scenario:
    matrix = fit._covariates.placed(new.matrix - centre, fit._estimable)
    strata = np.zeros(len(matrix), dtype=np.intp) if new.strata is None else new.strata
    return Scenario(matrix, 0.0 if new.offset is None else new.offset, strata)


def _node_curves(
    fit: DurationModel, centre: Floats, times: Floats, options: dict[str, Any], lattice: Lattice
) -> Statistic:
    """Predict for the mean covariates, with each node as an offset."""
    n = len(lattice.keys)
    remedy = "Ask for fewer times. For a restricted mean, round the durations or merge strata."
    check_size("The curves to average", n * len(times) * (len(fit.coef_) + 5), _MAX_CELLS, remedy)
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
