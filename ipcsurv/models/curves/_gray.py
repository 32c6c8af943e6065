"""Gray's test that groups share the cumulative incidence of a cause."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.formula import Grouping
from ipcsurv.inference import FitState
from ipcsurv.models.curves._curve_set import CurveSet
from ipcsurv.models.curves._gray_scores import GrayScores
from ipcsurv.models.curves._logrank import FEW_EVENTS, compared, is_model_based, no_test, tested_groups
from ipcsurv.numerics import Dense, Influence, RiskSets, sum_by
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.variance import Sample, Statistic

_MAX_GROUPS, _MAX_CELLS = 100, 10_000_000


class GrayStatistic(Statistic):
    """Each group's observed less expected events of one cause."""

    def __init__(self, risk: RiskSets, wanted: Bools, groups: Grouping, sample: Sample, rho: float) -> None:
        self._layout, self._rho = (risk, wanted, groups.codes), rho
        self.counts = np.ones(len(wanted)) if sample.freq_weights is None else sample.freq_weights
        self.scores = GrayScores(*self._layout, sample.weights, rho)
        self.estimate = self.scores.observed - self.scores.expected

    def reestimate(self, weights: Floats) -> Floats:
        refits = (GrayScores(*self._layout, column, self._rho) for column in weights.T)
        return np.array([scores.observed - scores.expected for scores in refits])

    def _influence(self) -> Influence:
        return Dense(self.scores.influence())

    def _model_covariance(self) -> Floats:
        return self.null_covariance

    @cached_property
    def null_covariance(self) -> Floats:
        return self.scores.null_covariance(self.counts)


def gray_test(curves: CurveSet, state: FitState, cause: Any, rho: float, variance: Any) -> TestResult:
    """Compare the groups within any strata."""
    engine, sample = state.resolve(variance), state.sample
    groups, risk = compared(curves, "Gray's test")
    if groups.n > _MAX_GROUPS:
        raise InputError(f"Gray's test takes at most {_MAX_GROUPS} groups, not {groups.n:,}. Merge some.")
    remedy = "Compare fewer groups, or round the times."
    check_size("Gray's table of times by groups", len(risk.times) * groups.n, _MAX_CELLS, remedy)
    check_size(
        "Gray's table of rows by groups", len(risk.leave) * groups.n, 10 * _MAX_CELLS, "Merge some groups."
    )
    wanted = curves.response.status == curves.causes.index(cause) + 1
    statistic = GrayStatistic(risk, wanted, groups, sample, rho)
    scores, scale = statistic.scores, sample._scale
    columns = {"observed": scores.observed * scale, "expected": scores.expected * scale}
    sizes = sum_by(groups.codes, statistic.counts, groups.n).astype(int)
    table = pd.DataFrame({"n": sizes, **columns}, index=pd.Index(groups.labels, name="group"))
    name = (
        f"Gray's test for {cause}"
        + ", stratified" * bool(curves.strata)
        + f", with rho = {rho:g}" * bool(rho)
    )
    if not wanted.any():
        return no_test(name, table, engine)
    tested = tested_groups(statistic.null_covariance, scores.expected, groups.labels)
    events = sum_by(groups.codes, statistic.counts * wanted, groups.n)
    thin = np.flatnonzero((events < FEW_EVENTS) & (scores.observed < scores.expected / 2))
    if len(thin) and not is_model_based(engine, sample):
        warn(
            f"The variance rests on under {FEW_EVENTS} events of {cause!r} in "
            f"{few([groups.labels[g] for g in thin])}, so the p-value may be much too small. "
            "Merge small groups, or compare with variance='model'.",
            VarianceWarning,
        )
    covariance = engine.covariance(statistic, sample)[np.ix_(tested, tested)]
    return quadratic_test(
        name, statistic.estimate[tested], covariance, state.df, table=table, engine=engine.name
    )
