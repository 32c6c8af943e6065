"""Reading the condition that defines a domain."""

from typing import Any

import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools
from ipcsurv.exceptions import DesignError
from ipcsurv.formula import evaluate_mask
from ipcsurv.survey._columns import TABLE
from ipcsurv.tables import column


def read_domain(frame: pd.DataFrame, condition: Any) -> Bools:
    """Return a new mask from an R expression or from truth values. Missing means outside."""
    if isinstance(condition, str):
        return evaluate_mask(condition, frame)
    values = column(frame, condition, "subset", TABLE)
    if pd.api.types.infer_dtype(values, skipna=True) != "boolean":
        raise DesignError(
            f"subset must be an R expression or hold True and False, not {few(values.unique())}. "
            "Write a comparison, such as 'age >= 18'."
        )
    return values.astype("boolean").to_numpy(dtype=bool, na_value=False, copy=True)
