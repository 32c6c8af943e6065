"""Regressions for one duration: prediction, concordance, and effects by stratum."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, check_size, suggest
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula._frame import ModelFrame
from ipcsurv.formula._spec import Spec
from ipcsurv.models.base._estimator import Variance, state_of
from ipcsurv.models.base._hypotheses import label_constraint
from ipcsurv.models.base._long_tables import crossed
from ipcsurv.models.base._regression import Regression
from ipcsurv.models.base._regression_state import Covariates
from ipcsurv.numerics._concordance import concordance
from ipcsurv.numerics._confidence import CONF_TYPES
from ipcsurv.report._plot_curves import Curve, plot_curves
from ipcsurv.report._test_result import TestResult
from ipcsurv.tables._frames import as_frame, as_weights, column
from ipcsurv.variance._contract import Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_JACOBIAN_CELLS = 100_000_000


class DurationRegression(Regression):
    """The base of ``CoxPH``, ``AFT`` and ``PiecewiseExponential``."""

    #: 1 where a large linear predictor means a short duration, and -1 where it means a long one.
    _risk_sign = 1

    def _keep_formula(self, frame: ModelFrame, positions: Ints) -> None:
        """Keep what prediction needs. ``positions`` gives each matrix column its place in ``coef_``."""
        self._covariates = Covariates.of(frame, positions)

    @property
    def _spec(self) -> Spec:
        return self._covariates.spec

    @property
    def _positions(self) -> Ints:
        return self._covariates.positions

    @abstractmethod
    def _survival(self, new: Any, rows: Ints, times: Floats) -> Statistic:
        """Return P(T > t) for pairs of a complete row of ``new``, from ``spec.transform``, and a time."""

    @abstractmethod
    def _default_times(self, new: Any) -> Floats:
        """Return the times at which to predict when none are given."""

    def predict(self, data: Any, *, type: str = "lp", variance: Variance | None = None) -> pd.DataFrame:
        """Return the linear predictor (``type="lp"``) or the relative risk (``"risk"``) of each row.

        Covariates are not centred. The table has the index of ``data``, and a row with a missing value
        gives a missing row.
        """
        check_option("type", type, ("lp", "risk"))
        return self._linear_table(data, type == "risk", variance)

    def _linear_table(
        self,
        data: Any,
        exponentiate: bool,
        variance: Variance | None,
        centre: Floats | float = 0.0,
        shift: float = 0.0,
    ) -> pd.DataFrame:
        covariance = self.vcov(variance).to_numpy()
        table = as_frame(data)
        new = self._spec.transform(table, need_strata=False)
        known = self._estimable[self._positions]
        matrix, used = (new.matrix - centre)[:, known], self._positions[known]
        estimate, std_error = np.full((2, len(table)), np.nan)
        estimate[new.complete] = matrix @ self.coef_.to_numpy()[used] + (
            0 if new.offset is None else new.offset - shift
        )
        variances = np.einsum("ij,ij->i", matrix @ covariance[np.ix_(used, used)], matrix)
        std_error[new.complete] = np.sqrt(np.maximum(variances, 0.0))
        result = self._table(pd.DataFrame(index=table.index), estimate, std_error, "linear")
        if exponentiate:
            with np.errstate(over="ignore", invalid="ignore"):
                result = np.exp(result).assign(std_error=np.exp(estimate) * std_error)
        return result

    def predict_survival(
        self, data: Any, times: Any = None, *, conf_type: str = "log-log", variance: Variance | None = None
    ) -> pd.DataFrame:
        """Return P(T > t) for each row of ``data``, with its covariates held fixed from time zero.

        Parameters
        ----------
        data : DataFrame
            Covariates, and any ``strata()`` and ``offset()`` columns.
        times : float or list, optional
            By default, times that cover the follow-up.
        conf_type : {"log-log", "log", "plain", "logit", "arcsin"}
            The scale of the intervals.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            A long table keyed by ``row``, the position in ``data``, and ``time``.
        """
        return self._survival_table(data, times, conf_type, variance)

    def _survival_table(
        self, data: Any, times: Any, conf_type: str, variance: Variance | None, **options: Any
    ) -> pd.DataFrame:
        self._check_fitted()
        check_option("conf_type", conf_type, CONF_TYPES)
        new = self._spec.transform(as_frame(data))
        times = self._default_times(new) if times is None else check_points("times", times)
        cells = len(new.complete) * len(times) * (len(self.coef_) + 1)
        check_size(
            "The derivatives of the predictions", cells, _MAX_JACOBIAN_CELLS, "Ask for fewer rows or times."
        )
        rows, at = crossed(len(new.complete), times)
        estimate, std_error = np.full((2, len(rows)), np.nan)
        if (known := new.complete[rows]).any():
            statistic = self._survival(new, *crossed(len(new.matrix), times), **options)
            estimate[known], std_error[known] = statistic.estimate, self._std_errors(statistic, variance)
        return self._table(pd.DataFrame({"row": rows, "time": at}), estimate, std_error, conf_type)

    def plot_survival(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        conf_int: bool = True,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the predicted curve of each row of ``data``, labelled by its index, and return the axes."""
        table = as_frame(data)
        predicted = self.predict_survival(table, times, variance=variance if conf_int else False)
        curves = [Curve.of(str(table.index[row]), part) for row, part in predicted.groupby("row")]
        if times is None and self._is_stepwise():
            curves = [curve.from_origin(1.0) for curve in curves]
        return plot_curves(curves, ax, ylabel="Survival", bands=conf_int, steps=self._is_stepwise())

    def _is_stepwise(self) -> bool:
        return False

    def score(self, data: Any, y: Any = None, *, weights: Any = None) -> float:
        """Return Harrell's concordance: how often the shorter of two durations has the higher risk.

        Pairs are formed within ``strata()``. ``weights`` names sampling weights; the fit's are not reused.
        """
        self._check_fitted()
        table = as_frame(data)
        new, (observed, (response,)) = self._spec.transform(table), self._spec.responses(table)
        usable = new.complete & observed
        weight = (
            np.ones(len(table))
            if weights is None
            else as_weights(column(table, weights, "weights"), "weights")
        )
        risk = new.matrix @ np.nan_to_num(self.coef_.to_numpy()[self._positions])
        risk = self._risk_sign * (risk + (0 if new.offset is None else new.offset))
        here, there = usable[new.complete], usable[observed]
        value = concordance(
            risk[here],
            response.left[there],
            response.right[there],
            weight[usable],
            None if response.start is None else response.start[there],
            None if new.strata is None else new.strata[here],
        )
        if np.isnan(value):
            raise InputError(
                "No pair of rows can be ordered, so there is no concordance. It needs an event and, in the "
                "same stratum, another row that was at risk then and lasted longer."
            )
        return value

    def equal_across_strata(self, terms: Any = None, *, variance: Variance | None = None) -> TestResult:
        """Test that the covariates in ``x:strata(g)``, or just ``terms``, act alike in all strata.

        This is the Wald test of Kovacevic and Roberts (2007, section 6), on each stratum's coefficients less
        the last stratum's.
        """
        self._check_fitted()
        unit, coding = np.eye(len(self.coef_))[self._positions], self._spec.coding
        blocks = {name: unit[columns[:-1]] - unit[columns[-1]] for name, columns in coding.by_stratum.items()}
        blocks |= {name: unit[columns] for name, columns in coding.by_stratum_contrasts.items()}
        if not blocks:
            raise InputError(
                "No coefficient varies by stratum. Fit a formula such as '~ x:strata(order) + strata(order)'."
            )
        for name in (
            chosen := list(blocks) if terms is None else [terms] if isinstance(terms, str) else terms
        ):
            if name not in blocks:
                raise InputError(f"{name!r} has no coefficient for each stratum.{suggest(name, blocks)}")
        names = list(self.coef_.index)
        matrix = np.vstack([blocks[name] for name in chosen])
        labels = [label_constraint(row, names) for row in matrix]
        title = f"Wald test that the effects of {', '.join(chosen)} are equal across strata"
        return self._inference(variance).test(title, matrix, np.zeros(len(matrix)), labels)


def covariates_of(fit: DurationRegression) -> Covariates:
    """Return a fit's formula, with the columns that it read."""
    state_of(fit)
    return fit._covariates
