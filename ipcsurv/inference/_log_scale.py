"""Tables that are estimated as logarithms and reported without them."""

import numpy as np
import pandas as pd


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of logarithms on the original scale, with standard errors by the delta method."""
    with np.errstate(over="ignore", invalid="ignore"):
        columns = {name: np.exp(table[name].to_numpy()) for name in ("estimate", "conf_low", "conf_high")}
        return table.assign(**columns, std_error=columns["estimate"] * table["std_error"].to_numpy())
