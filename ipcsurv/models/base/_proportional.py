"""What the proportional hazards models share: a baseline for each stratum, and where it is centred."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.models.base._duration_regression import DurationRegression
from ipcsurv.models.base._estimator import Variance
from ipcsurv.numerics._centring import centre_by_stratum, reference_point

LARGEST_LOG_RISK = 300.0


class ProportionalHazards(DurationRegression):
    """The base of ``CoxPH`` and ``PiecewiseExponential``."""

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True}

    def _working_matrix(self, frame: ModelFrame) -> tuple[Floats, Floats | None]:
        """Return the matrix and the offset, centred in each stratum, and keep how to do so again."""
        matrix, weights, counts = frame.pop_matrix(), self._sample.weights, self._sample.freq_weights
        # R weights the columns' means, except when rows have start times.
        plain = np.ones(len(weights)) if counts is None else counts
        column_weights = weights if frame.responses[0].start is None else plain
        self._centre = reference_point(matrix, frame.offset, weights, column_weights)
        strata, n_strata = (None, 1) if frame.strata is None else (frame.strata.codes, frame.strata.n)
        x, offset, self._centring = centre_by_stratum(matrix, frame.offset, strata, n_strata)
        return x, offset

    def _working_rows(self, new: Any) -> tuple[Floats, Floats, Ints]:
        """Return the working covariates, the offsets and the strata of new rows."""
        strata = np.zeros(len(new.matrix), dtype=np.intp) if new.strata is None else new.strata
        offset = (0.0 if new.offset is None else new.offset) - self._centring.offset_centres[strata]
        return self._centring.working(new.matrix, strata, self._estimable), offset, strata

    def _reference(self, centered: bool) -> tuple[Floats, Floats]:
        """Return the baseline's working covariates and offset in each stratum."""
        centre, offset = self._centre if centered else (np.zeros(len(self.coef_)), 0.0)
        offsets = offset - self._centring.offset_centres
        matrix = self._centring.working(centre[None], np.arange(len(offsets)), self._estimable)
        if np.abs(matrix @ self._coefficients.parameters + offsets).max() > LARGEST_LOG_RISK:
            warn("Zero is so far from the covariates that the baseline there overflows. Use centered=True.")
        return matrix, offsets

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return the linear predictor (``type="lp"``) or the relative risk (``"risk"``) of each row.

        They are relative to covariates of zero, or with ``centered=True`` to the reference point of
        :meth:`baseline_hazard`. The table has the index of ``data``, and a row with a missing value gives a
        missing row.
        """
        self._check_fitted()
        check_option("type", type, ("lp", "risk"))
        return self._linear_table(data, type == "risk", variance, *(self._centre if centered else ()))
