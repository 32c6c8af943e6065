"""``ModelBasedCDF``'s errors under a complex design, from refits under the design's replicate weights."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import FitState
from ipcsurv.models.population._beran import SAME_PROBABILITY, CensoredSample
from ipcsurv.models.population._beran_bandwidths import evenly
from ipcsurv.models.population._fitted import FittedPopulation
from ipcsurv.models.population._index import fit_direction
from ipcsurv.models.population._limits import WindowVariance, beta_limits, horizon
from ipcsurv.models.population._prediction import Fit, median_curve, median_nodes, predict
from ipcsurv.models.population._prediction_error import ESTIMATORS
from ipcsurv.numerics import Uncertainty, divide
from ipcsurv.report import RESULT_COLUMNS
from ipcsurv.variance import Statistic
from ipcsurv.variance._interface import BuiltIn

# A replicate need only be accurate beside its own sampling error, so its cost need not grow with N.
_REPLICATE_NODES = 15
_REPLICATE_UNITS = 2000


def _rows(sample: CensoredSample) -> Ints:
    assert sample.rows is not None
    return sample.rows


class ModelAndKaplanMeier(Statistic):
    """The model's distribution at the first row of ``times``, then Kaplan-Meier's at the second.

    Replicates keep the fit's bandwidths, and estimate any index again. Each is the estimate plus the change
    in a coarser fit, so that no error of approximation passes for variance.
    """

    def __init__(self, found: FittedPopulation, weights: Floats, times: Floats) -> None:
        fit, columns = found.fit, found.bootstrap.columns
        units = evenly(fit.size, _REPLICATE_UNITS)
        self._fit = Fit(fit.sample, fit.others[units], fit.size, fit.bandwidth, fit.lattice)
        self._top = fit.top
        self._columns = None if columns is None else columns[units]
        self._matrix, self._weights, self._times = found.variable.matrix, weights, times
        self.estimate = np.concatenate([fit.prediction.both_cdfs(at)[i] for i, at in enumerate(times)])

    @cached_property
    def _coarse(self) -> Floats:
        return self._refit(self._weights)

    def reestimate(self, weights: Floats) -> Floats:
        return np.array([self._refit(column) for column in weights.T]) - self._coarse + self.estimate

    def _refit(self, weights: Floats) -> Floats:
        fit, whole = self._fit, self._fit.sample
        sizes = whole.sizes * (weights / self._weights)[_rows(whole)]
        kept = sizes > 0
        time, event, x, others = whole.time[kept], whole.event[kept], whole.x[kept], fit.others
        if self._columns is not None and self._matrix is not None:
            direction, x = fit_direction(time, event, self._matrix[_rows(whole)[kept]], sizes[kept])
            others = np.sort(direction.index(self._columns))
        sample = CensoredSample(time, event, x, whole.factor, sizes[kept])
        nodes = median_nodes(whole.x, others, whole.factor, _REPLICATE_NODES)
        curve = median_curve(sample, nodes, fit.bandwidth, self._top)
        found = replace(predict(sample, curve, others, fit.size, fit.lattice), resolution=whole.resolution)
        own = found.sample.cdf(self._times[1] + whole.resolution) * (self._times[1] >= 0)
        return np.append(found.cdf(self._times[0]), own)


class WindowCurve(Statistic):
    """Beran's curve after each unit of one ``window``, which holds their kernel and design weights."""

    def __init__(self, sample: CensoredSample, window: Floats, weights: Floats) -> None:
        self._rows, self._event = _rows(sample)[window > 0], sample.event[window > 0]
        self._kernel = window[window > 0] / weights[self._rows]
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        sizes = weights[self._rows].T * self._kernel
        return 1 - np.cumprod(1 - divide(self._event * sizes, sizes[:, ::-1].cumsum(axis=1)[:, ::-1]), axis=1)


@dataclass(frozen=True, eq=False)
class DesignErrors:
    """Makes the tables of both estimators, as ``PredictionBootstrap`` does, with errors from replicates."""

    found: FittedPopulation
    state: FitState
    engine: BuiltIn

    def distribution(self, times: Floats, band: str) -> pd.DataFrame:
        sample, level = self.found.fit.sample, self.state.options.conf_level
        # Past the horizon the lower limit is held, and the upper one is one.
        end = horizon(sample)
        at = np.append(times, min(end, sample.time[-1])) if (times > end).any() else times
        share, errors = self._errors(np.array([at, at]), band)
        size = self._size(share, errors.std_error) * (special.ndtri((1 + level) / 2) / errors.critical) ** 2
        low, high = beta_limits(share, size, level).reshape(2, 2, -1)
        low, high = np.where(at > end, low[:, -1:], low), np.where(at > end, 1.0, high)
        low, high = (np.where((at < 0) | np.isinf(at), share.reshape(2, -1), limit) for limit in (low, high))
        columns = (share, errors.std_error, low, high, errors.df)
        table = self._table("time", times, *(np.reshape(c, (2, -1))[:, : len(times)] for c in columns))
        return self.state.recorded(table, "plain", keys=table[["estimator", "time"]], pointwise=False)

    def quantiles(self, q: Floats) -> pd.DataFrame:
        """Invert the distribution's limits at each estimate, by Woodruff's method."""
        model, end = self.found.fit.prediction, horizon(self.found.fit.sample)
        estimate, limits = model.both_quantiles(q), np.full((2, 2, len(q)), np.nan)
        share, errors = self._errors(np.minimum(estimate, end))
        critical = errors.critical.reshape(2, -1)
        margins = critical * np.sqrt(q * (1 - q) / self._size(share, errors.std_error).reshape(2, -1))
        for i, invert in enumerate([] if self.engine._is_blank else [model.quantile, model.sample.quantile]):
            shares = q + np.nan_to_num([-margins[i], margins[i]], nan=0.0)
            low, high = np.where(shares > 0, invert(shares.clip(0, 1).ravel()).reshape(2, -1), 0.0)
            limits[:, i] = low, np.where((shares[1] > 1 + SAME_PROBABILITY) | (high > end), np.nan, high)
        std_error = (limits[1] - limits[0]) / (2 * critical)
        table = self._table("quantile", q, estimate, std_error, *limits, errors.df)
        return self.state.recorded(table, "inverted", keys=table[["estimator", "quantile"]])

    def conditional(self) -> tuple[float, WindowVariance] | None:
        """Return the normal level whose limits are as wide as t's, and the variance of a window's curve."""
        if self.engine._is_blank:
            return None
        state, sample = self.state, self.found.fit.sample
        critical = Uncertainty(np.ones(1), np.array([state.df]), state.options.conf_level).critical[0]

        def variance(window: Floats) -> Floats:
            return state.std_errors(WindowCurve(sample, window, state.sample.weights), self.engine) ** 2

        return 2 * special.ndtr(critical) - 1, variance

    def _errors(self, times: Floats, band: str = "pointwise") -> tuple[Floats, Uncertainty]:
        statistic = ModelAndKaplanMeier(self.found, self.state.sample.weights, times)
        keys = pd.DataFrame({"estimator": np.repeat(list(ESTIMATORS), times.shape[1]), "time": times.ravel()})
        return statistic.estimate, self.state.uncertainty(statistic, keys, self.engine, band=band)

    def _size(self, share: Floats, std_error: Floats) -> Floats:
        """Return the effective size. At a share of zero or one, it is Kish's."""
        weights, spread = self.found.fit.sample.sizes, share * (1 - share)
        size = spread / np.maximum(std_error, SAME_PROBABILITY) ** 2
        return np.where(spread > 0, size, weights.sum() ** 2 / (weights @ weights) + 0 * std_error)

    def _table(self, name: str, keys: Floats, *columns: Floats) -> pd.DataFrame:
        values = dict(zip(self.state.columns, map(np.ravel, columns), strict=False))
        if self.engine._is_blank:
            values |= dict.fromkeys(RESULT_COLUMNS[1:], np.full(2 * len(keys), np.nan))
        return pd.DataFrame(
            {"estimator": np.repeat(list(ESTIMATORS), len(keys)), name: np.tile(keys, 2)} | values
        )
