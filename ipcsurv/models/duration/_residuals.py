"""What the residuals of the parametric models share."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.regression import RegressionState


def by_row(values: Floats, rows: Ints, index: pd.Index, name: str) -> pd.Series:
    """Give the rows used their values, and the rows left out none."""
    whole = np.full(len(index), np.nan)
    whole[rows] = values
    return pd.Series(whole, index, name=name)


def changes_by_row(
    type: str, regression: RegressionState, rows: Ints, index: pd.Index, model: Callable[[], pd.DataFrame]
) -> pd.DataFrame:
    """Return ``dfbeta``, or ``dfbetas`` by the ``model``-based covariance."""
    whole = np.full((len(index), len(regression.names)), np.nan)
    whole[np.ix_(rows, regression.estimable)] = regression.coefficients.influence()
    if type == "dfbetas":
        whole /= np.sqrt(np.diag(model()))
    return pd.DataFrame(whole, index, regression.names)


def count_residuals(type: str, events: Bools, expected: Floats) -> Floats:
    """Return ``martingale`` residuals, or the ``deviance`` residuals of a Poisson count."""
    residuals = events - expected
    if type == "martingale":
        return residuals
    return np.sign(residuals) * np.sqrt(
        np.maximum(-2 * (residuals + special.xlogy(1.0 * events, expected)), 0.0)
    )
