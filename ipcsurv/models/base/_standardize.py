"""``standardize``: what to set, whom to average over, and at which times."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import at_rows, check_option, check_points, check_size, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula._spec import NewData
from ipcsurv.models.base._long_tables import crossed, keyed
from ipcsurv.models.base._settings import Setting
from ipcsurv.models.base._standardized_curves import Averaging, Scenario, Standardized
from ipcsurv.models.base._state import Variance
from ipcsurv.numerics._lattice import Lattice
from ipcsurv.numerics._spells import continuations
from ipcsurv.variance._contract import Statistic
from ipcsurv.variance._interface import dropout_link

if TYPE_CHECKING:
    from ipcsurv.models.base._duration_regression import DurationRegression

_DEFAULT_TIMES = 101
_MAX_CELLS = 100_000_000


def standardize(
    fit: "DurationRegression",
    variable: Any,
    times: Any,
    tau: Any,
    contrast: str | None,
    *,
    at: Any,
    reference: Any,
    id: Any,
    extend: bool,
    band: str,
    variance: Variance | None,
) -> pd.DataFrame:
    """Carry out ``DurationRegression.standardize``."""
    check_option("contrast", contrast, (None, "difference", "ratio"))
    if times is not None and tau is not None:
        raise InputError("Give times for the curves or tau for the restricted means, one call for each.")
    if reference is not None and contrast is None:
        raise InputError("reference is for a comparison. Add contrast='difference' or 'ratio'.")
    fit._require_fixed_covariates("standardised curves")
    state, data = fit._state, fit._covariates.data
    own = Setting.of(variable, data, state.sample.weights, fit._spec)
    levels = _levels(own, data, at, reference, contrast)
    rows = _first_rows(fit, id)
    coded = _code(fit, data.take(rows).reset_index(drop=True), own, levels)
    along, points, needed, measure = _measure(fit, coded[0], times, tau)

    centre = np.average(coded[0].matrix, axis=0, weights=state.sample.weights[rows])
    averaging = Averaging(
        curves=partial(
            _node_curves, fit, centre, needed, {"extend": True} if extend and fit._is_stepwise() else {}
        ),
        scenarios=[_scenario(fit, new, centre) for new in coded],
        measure=measure,
        rows=rows,
        n_strata=1 if fit._spec.strata is None else fit._spec.strata.n,
        unit=float(np.min(getattr(fit, "scale_", 1.0))),
        counts_exits=fit._predicts_incidence,
    )
    statistic = Standardized(fit._coefficients, averaging, contrast)

    shown = levels if contrast is None else levels[1:]
    groups, where = crossed(len(shown), points)
    against = {} if contrast is None else {"reference": own.column(levels[:1] * len(groups))}
    keys = keyed(pd.DataFrame({own.name: own.column(shown)}), groups, **against, **{along: where})
    engine = state.resolve(variance)
    state.alone(engine).warn_of_baselines(statistic.curves)
    errors = state.uncertainty(statistic, keys, engine, band=band, along=along)
    scale = {None: "log-log" if tau is None else "linear", "difference": "linear", "ratio": "positive"}[
        contrast
    ]
    table = state.table(keys, statistic.estimate, errors, scale)
    if contrast is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = statistic.estimate
            table["p_value"] = errors.p_values(ratio * np.log(ratio) if contrast == "ratio" else ratio)
    unknown = np.isnan(statistic.means).any(axis=0)
    if times is None and tau is None:
        return table[~np.tile(unknown, len(shown))].reset_index(drop=True)
    if unknown.any():
        warn(
            f"There is no estimate at {few(points[unknown])}, which is beyond the follow-up"
            f"{' of some stratum' * (averaging.n_strata > 1)}. Ask for an earlier {along}"
            f"{', or carry the last value on with extend=True' * fit._is_stepwise()}."
        )
    return table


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


def _first_rows(fit: "DurationRegression", id: Any) -> Ints:
    """Return the row that opens each spell, so that cutting a spell does not make it count twice."""
    covariates, sample = fit._covariates, fit._sample
    response = covariates.response
    if response.start is None:
        return np.arange(len(sample.weights))
    if id is not None:
        if np.ndim(id) != 1 or len(id) != len(fit._index):
            raise InputError("id must hold a value for each row of the fit's data, as id=rows['id'] does.")
        person = pd.factorize(np.asarray(id)[covariates.rows], use_na_sentinel=False)[0]
    elif dropout_link(sample) is not None or (sample.design is not None and sample.design.id is not None):
        person = sample.persons
    else:
        person = sample.clusters
    everyone = np.zeros(len(sample.weights), dtype=np.intp)
    later = continuations(
        response.start, response.stop, response.status > 0, everyone if person is None else person
    )
    if person is None and later.any():
        raise InputError(
            f"standardize averages over spells, but {at_rows(covariates.rows[later])} may carry on an "
            "earlier row, and the fit does not know whose rows they are. Pass id=rows['id'], or "
            "id=rows.index if each row is a whole spell."
        )
    return np.flatnonzero(~later)


def _code(fit: "DurationRegression", spells: pd.DataFrame, own: Setting, levels: list[Any]) -> list[NewData]:
    cells = len(levels) * len(spells) * len(fit.coef_)
    check_size("The covariates to average over", cells, _MAX_CELLS, "Give fewer values in at=.")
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


def _scenario(fit: "DurationRegression", new: NewData, centre: Floats) -> Scenario:
    matrix = fit._covariates.placed(new.matrix - centre, fit._estimable)
    strata = np.zeros(len(matrix), dtype=np.intp) if new.strata is None else new.strata
    return Scenario(matrix, 0.0 if new.offset is None else new.offset, strata)


def _node_curves(
    fit: "DurationRegression", centre: Floats, times: Floats, options: dict[str, Any], lattice: Lattice
) -> Statistic:
    """Predict for the mean covariates, with each node as an offset."""
    n = len(lattice.keys)
    remedy = "Ask for fewer times. For a restricted mean, round the durations or merge strata."
    check_size("The curves to average", n * len(times) * (len(fit.coef_) + 5), _MAX_CELLS, remedy)
    strata = None if fit._spec.strata is None else lattice.groups
    new = NewData(np.ones(n, dtype=bool), np.tile(centre, (n, 1)), strata, lattice.nodes)
    return fit._survival(new, np.repeat(np.arange(n), len(times)), np.tile(times, n), **options)


def _measure(
    fit: "DurationRegression", new: NewData, times: Any, tau: Any
) -> tuple[str, Floats, Floats, sparse.csc_array]:
    """Return the key's name and values, the times at which curves are needed, and those by the values."""
    if tau is None:
        steps = fit._default_times(new)
        spaced = np.unique(np.linspace(0, len(steps) - 1, _DEFAULT_TIMES).round().astype(np.intp))
        times = steps[spaced] if times is None else check_points("times", times)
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
