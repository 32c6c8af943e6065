"""The people of a design: their table, weights, domain and the adjustments made to their weights."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import DesignError
from ipcsurv.formula import evaluate_mask
from ipcsurv.survey._columns import TABLE, read_ids, snapshot
from ipcsurv.tables import as_frame, column


class Adjustment(Protocol):
    """A change to the weights that depends on the sample, such as a calibration."""

    @property
    def label(self) -> str:
        """Its description in summaries."""

    @property
    def after(self) -> Floats:
        """The full-sample weights that it gives."""

    def redo(self, weights: Floats) -> Floats:
        """Adjust each column of people by replicates. A column that fails comes back as NaN."""

    def residual_map(self) -> tuple[Floats, Floats]:
        """Return (U, L) such that ``E - U @ (L.T @ E)`` allows for it in weighted values E."""


@dataclass(frozen=True, eq=False, repr=False)
class Roster:
    """What every kind of design knows of its people. ``weighted`` says whether weights were given."""

    data: pd.DataFrame
    id: Any
    ids: pd.Index | None
    base_weights: Floats
    weighted: bool = False
    domain: Bools | None = None
    #: The people who can have influence: calibration spreads it over the domain that was calibrated.
    support: Bools | None = None
    adjustments: tuple[Adjustment, ...] = ()

    @classmethod
    def read(cls, data: Any, id: Any) -> "Roster":
        """Take a private copy of a table, with equal weights."""
        frame = snapshot(as_frame(data))
        if not len(frame):
            raise DesignError("The design's data has no rows. Give the whole sample, one row a person.")
        return cls(frame, *read_ids(frame, id), np.ones(len(frame)))

    @property
    def weights(self) -> Floats:
        return self.adjustments[-1].after if self.adjustments else self.base_weights

    @property
    def counted(self) -> Bools:
        """The people who take part in estimates."""
        positive = self.weights > 0
        return positive if self.domain is None else positive & self.domain

    def with_weights(self, weights: Floats | None) -> "Roster":
        return self if weights is None else replace(self, base_weights=weights, weighted=True)

    def within(self, domain: Bools) -> "Roster":
        """Narrow the domain."""
        domain = domain if self.domain is None else domain & self.domain
        if not self.weights[domain].any():
            raise DesignError("The subset holds nobody with a positive weight. Check the condition.")
        return replace(self, domain=domain, support=self.support if self.adjustments else domain)

    def adjusted(self, adjustment: Adjustment) -> "Roster":
        return replace(self, adjustments=(*self.adjustments, adjustment), weighted=True)

    def residual_maps(self) -> list[tuple[Floats, Floats]]:
        """Return pairs (U, L): ``E - U @ (L.T @ E)``, pair by pair, turns weighted values into residuals.

        The chain rule undoes the last calibration first, which leaves its own totals with no variance.
        """
        return [adjustment.residual_map() for adjustment in reversed(self.adjustments)]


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
