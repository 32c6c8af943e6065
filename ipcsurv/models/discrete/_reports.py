"""The tables of a discrete-time fit that other regressions do not share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Bools
from ipcsurv.inference import FitState, Variance
from ipcsurv.models.duration import times_of
from ipcsurv.regression import Covariates
from ipcsurv.report import recorded
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic


def hazard_table(
    state: FitState,
    keys: pd.DataFrame,
    statistic: Statistic,
    known: Bools,
    link: str,
    band: str,
    variance: Variance | None,
) -> pd.DataFrame:
    """Return the hazards of the ``known`` rows, with intervals on the scale of the link."""
    errors = state.uncertainty(statistic, keys, variance if known.any() else False, band=band, known=known)
    hazard = np.full(len(keys), np.nan)
    hazard[known] = statistic.estimate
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
    data: Any,
    total: Callable[..., Statistic],
    variance: Variance | None,
) -> pd.DataFrame:
    """Return the number of events expected of each row. ``total`` sums the hazards between two times."""
    table = as_frame(data)
    new, (start, stop) = covariates.spec.transform(table), times_of(covariates, table, "type='expected'")
    known = new.complete & ~np.isnan(stop)
    statistic = total(new, np.flatnonzero(known[new.complete]), np.maximum(start[known], 0), stop[known])
    keys = pd.DataFrame({"row": np.arange(len(table))}, table.index)
    found = state.estimates(keys, statistic, "positive", variance if known.any() else False, known=known)
    return found.drop(columns="row")
