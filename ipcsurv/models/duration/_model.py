"""What a regression for one duration must supply, for the reports that all of them share."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import NewData, Response
from ipcsurv.models.duration._estimator import DurationEstimator
from ipcsurv.regression import Covariates, LinearPredictorModel
from ipcsurv.variance import Statistic


class DurationModel(DurationEstimator, LinearPredictorModel):
    """The hooks that a family writes. ``DurationRegression`` adds the reports that are made from them."""

    #: 1 where a large linear predictor means a short duration, and -1 where it means a long one.
    _risk_sign = 1
    #: Whether standardised curves are one minus ``_survival``, as for one of several causes.
    _predicts_incidence = False
    _covariates: Covariates[Response]

    @abstractmethod
    def _survival(self, new: Any, rows: Ints, times: Floats) -> Statistic:
        """Return P(T > t) for pairs of a complete row of ``new``, from ``spec.transform``, and a time.

        It must honour an offset even if the formula has none, and the statistic must have ``_parts()``.
        """

    @abstractmethod
    def _default_times(self, new: Any) -> Floats:
        """Return the times at which to predict when none are given."""

    def _steps(self, new: Any, last: float) -> Floats:
        """Return times that include all those up to ``last`` at which a curve may step or bend."""
        return self._default_times(new)

    def _is_stepwise(self) -> bool:
        return False

    def _ongoing_in(self, table: pd.DataFrame, rows: Ints) -> Bools | None:
        """Mark those of the rows whose spells have unknown starts, if there are any."""
        return None

    def _fitted_ongoing(self) -> Bools | None:
        """Do the same for the rows fitted."""
        return None

    def _require_fixed_covariates(self, what: str) -> None:
        """Refuse a report that needs one risk for each row, if a row's risk changes with time."""

    def _fitted_risks(self) -> Floats:
        """Return a score for each row fitted, high where its duration should be short."""
        return np.concatenate([self._risks(new) for new in self._covariates.coded()])

    def _ordered_times(self, response: Response) -> tuple[Floats, Floats]:
        """Return the times that each event is known to follow and to precede, for the concordance."""
        return response.left, response.right

    def _risks(self, new: NewData) -> Floats:
        """Return a score for each complete row, high where its duration should be short."""
        predictor = new.matrix @ np.nan_to_num(self.coef_.to_numpy()[self._positions])
        return self._risk_sign * (predictor + (0 if new.offset is None else new.offset))

    def _rows_fitted(self) -> tuple[Covariates, Floats]:
        # A start of zero is the same as none.
        response = self._covariates.response
        start = np.zeros(len(response.stop)) if response.start is None else response.start
        return self._covariates, np.column_stack([start, response.left, response.right, response.status])

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        """Densities of the durations compare across families, but any other likelihood only with its like."""
        if not self._is_stepwise():
            return "density", {}
        if not hasattr(self._fitted, "ties"):
            return super()._likelihood_kind()
        codes = self._covariates.strata
        strata = None if codes is None else pd.factorize(codes)[0].tobytes()
        options = {"strata": strata, "ties": self._fitted.ties, "cause": getattr(self, "cause_", None)}
        return type(self).__name__, options
