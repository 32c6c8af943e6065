"""The tables of a discrete-time fit that other regressions do not share."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats
from ipcsurv.formula import NewData
from ipcsurv.inference import Derived, FitState, Variance, keyed, row_names
from ipcsurv.models.discrete._period_model import PeriodModel
from ipcsurv.models.duration import times_of
from ipcsurv.regression import Covariates, joined
from ipcsurv.report import Curve, plot_curves, recorded
from ipcsurv.variance import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def blank_table(state: FitState, keys: pd.DataFrame, scale: str) -> pd.DataFrame:
    """Return the predictions for rows of which none is complete."""
    return state.table(keys, np.full(len(keys), np.nan), np.full(len(keys), np.nan), scale)


def hazard_table(
    state: FitState,
    keys: pd.DataFrame,
    statistic: Statistic,
    known: Bools,
    at_risk: Bools,
    link: str,
    band: str,
    variance: Variance | None,
) -> pd.DataFrame:
    """Return the hazards of the ``known`` rows with anyone at risk, and intervals on the link's scale."""
    errors = state.uncertainty(statistic, keys, variance if at_risk.any() else False, band=band, known=known)
    hazard = np.full(len(keys), np.nan)
    hazard[known] = statistic.estimate
    hazard[~at_risk] = np.nan
    errors = replace(errors, std_error=np.where((hazard > 0) & (hazard < 1), errors.std_error, np.nan))
    if link == "logit":
        return state.table(keys, hazard, errors, "logit")
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = replace(errors, std_error=errors.std_error / (1 - hazard))
        table = state.table(keys, -np.log1p(-hazard), rates, "positive")
    limits = {name: -np.expm1(-table[name]) for name in ("conf_low", "conf_high")}
    return recorded(table.assign(estimate=hazard, std_error=errors.std_error, **limits), scale="cloglog")


def expected_table(
    state: FitState,
    covariates: Covariates,
    table: pd.DataFrame,
    new: NewData,
    total: Callable[..., Statistic],
    variance: Variance | None,
) -> pd.DataFrame:
    """Return the number of events expected of each row. ``total`` sums the hazards between two times."""
    start, stop = times_of(covariates, table, "type='expected'")
    known = new.complete & ~np.isnan(stop)
    keys = pd.DataFrame({"row": np.arange(len(table))}, table.index)
    if not known.any():
        return blank_table(state, keys, "positive").drop(columns="row")
    rows = np.flatnonzero(known[new.complete])
    statistic = total(new, table, rows, np.maximum(start[known], 0), stop[known])
    found = state.estimates(keys, statistic, "positive", variance, known=known)
    return found.drop(columns="row")


def spread_table(state: FitState, model: PeriodModel, variance: Variance | None) -> pd.DataFrame:
    """Return the random intercept's standard deviation and variance. At zero they have no errors."""
    fit = model.coefficients
    jacobian = np.zeros((2, len(fit.parameters)))
    jacobian[:, -1] = 1.0, 2 * model.deviation
    statistic = Derived(fit, _spread, jacobian)
    keys = keyed(pd.DataFrame(), np.arange(2), quantity=["standard deviation", "variance"])
    return state.estimates(keys, statistic, "positive", variance if model.deviation else False)


def _spread(parameters: Floats) -> Floats:
    return np.abs(parameters[-1]) ** np.array([1, 2])


def plot_predictions(
    table: pd.DataFrame, rows: pd.DataFrame, ax: "Axes | None", label: str | None, ylabel: str, **style: bool
) -> "Axes":
    """Draw a curve for each row or path, and each cause. Steps from the first period begin at zero."""
    key, names, curves = table.columns[0], row_names(rows), []
    causes = ["cause"] if "cause" in table and table["cause"].nunique() > 1 else []
    several = table[key].nunique()
    for (unit, *cause), part in table.groupby([key, *causes], sort=False, observed=True):
        name = names[unit] if key == "row" else f"{key}={unit}"
        curves.append(Curve.of(joined(label, name * (label is None or several > 1), *cause), part))
    if style["steps"] and table["time"].min() == 1:
        curves = [curve.from_origin(0.0) for curve in curves]
    blocks = several if causes and len(curves) % several == 0 else 1
    return plot_curves(curves, ax, xlabel="Period", ylabel=ylabel, blocks=blocks, **style)
