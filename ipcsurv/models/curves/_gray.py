"""Gray's test that groups share the cumulative incidence of a cause."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_CURVE_GROUPS, MAX_GRAY_CELLS, MAX_ROW_VALUES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping
from ipcsurv.inference import FitState
from ipcsurv.models.curves._curve_set import CurveSet
from ipcsurv.models.curves._logrank import (
    FEW_EVENTS,
    compared,
    is_model_based,
    no_test,
    tested_groups,
    warn_of_few_events,
)
from ipcsurv.numerics import Dense, Influence, RiskSets, divide, running_after, sum_by
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.variance import Sample, Statistic


class GrayScores:
    """Observed less expected events. The tables are slots by groups, and ``risk`` has every cause's events.

    A group's risk set is its weight at risk times (1 - F) / S, which adds those who left by other causes.
    """

    def __init__(self, risk: RiskSets, wanted: Bools, groups: Ints, weights: Floats, rho: float) -> None:
        self._risk, self._wanted, self._groups, self._weights, self._rho = risk, wanted, groups, weights, rho
        self.at_risk, self.events, self.exits = self.tables(weights)
        present, _, leaving = self.tables(1.0 * (weights != 0))
        # Sums of weights carry rounding error, so whole-number counts decide when nobody is left.
        self.at_risk = np.where(present == leaving, self.exits, self.at_risk)
        self._hazard = divide(self.exits, self.at_risk)
        self._survival = risk.accumulate(1 - self._hazard, np.multiply)
        self._survival_before = self._before(self._survival, 1.0)
        self._cohort = divide(self.at_risk, self._survival_before)
        self._free = 1 - self._before(risk.accumulate(divide(self.events, self._cohort)), 0.0)
        self._exposed = (self._cohort * self._free).sum(axis=1, keepdims=True)
        self._shares = divide(self._cohort * self._free, self._exposed)
        self._total = self.events.sum(axis=1, keepdims=True)
        self._pooled_step = divide(self._total, self._cohort.sum(axis=1, keepdims=True))
        self._pooled_free = 1 - self._before(risk.accumulate(self._pooled_step), 0.0)
        self._time_weights = np.power(
            self._pooled_free,
            rho,
            out=np.full(self._total.shape, float(not rho)),
            where=self._pooled_free > 0,
        )
        self.observed = (self._time_weights * self.events).sum(axis=0)
        self.expected = (self._time_weights * self._shares * self._total).sum(axis=0)

    def tables(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the weight at risk, of the cause's events and of all exits."""
        risk, rows, shape = self._risk, self._risk.event_rows, (len(self._risk.times), self._groups.max() + 1)

        def table(slots: Ints, groups: Ints, values: Floats) -> Floats:
            return sum_by(slots * shape[1] + groups, values, shape[0] * shape[1]).reshape(shape)

        changes = table(risk.leave, self._groups, weights) - table(risk.enter, self._groups, weights)
        at_risk = running_after(changes, risk.bounds)
        at_risk[risk.bounds[:-1]] = 0.0
        where = risk.event_slots, self._groups[rows]
        return at_risk, table(*where, (weights * self._wanted)[rows]), table(*where, weights[rows])

    def influence(self) -> Floats:
        """Return rows by groups."""
        return np.column_stack([self._influence_on(k) for k in range(len(self.observed))])

    def _influence_on(self, k: int) -> Floats:
        """Differentiate one score in the tables, taking the steps of the constructor in reverse."""
        on_events = self._time_weights * (np.eye(len(self.observed))[k] - self._shares[:, [k]])
        on_exposed = -on_events * divide(self._total, self._exposed)
        on_step = -self._later(on_exposed * self._cohort)
        on_events += divide(on_step, self._cohort)
        on_cohort = on_exposed * self._free - divide(on_step * self.events, self._cohort**2)
        if self._rho:
            own = self._time_weights * (self.events - self._shares * self._total)[:, [k]]
            on_pooled = -self._rho * self._later(divide(own, self._pooled_free))
            on_pooled = divide(on_pooled, self._cohort.sum(axis=1, keepdims=True))
            on_events += on_pooled
            on_cohort -= on_pooled * self._pooled_step
        on_exits = divide(self._later(on_cohort * self._cohort), (1 - self._hazard) * self.at_risk)
        on_at_risk = np.cumsum(divide(on_cohort, self._survival_before) - on_exits * self._hazard, axis=0)
        risk, groups, rows = self._risk, self._groups, self._risk.event_rows
        values = on_at_risk[risk.leave, groups] - on_at_risk[risk.enter, groups]
        where = risk.event_slots, groups[rows]
        values[rows] += on_exits[where] + self._wanted[rows] * on_events[where]
        return self._weights * values

    def null_covariance(self, counts: Floats) -> Floats:
        """Return Gray's covariance under the null hypothesis, whose corrections for ties count cases."""
        cases = GrayScores(self._risk, self._wanted, self._groups, counts, self._rho)
        pool = cases._cohort.sum(axis=1, keepdims=True) * cases._survival_before
        own = divide(self._pooled_step, self._cohort) * _untied(cases._total, pool)
        other = divide(self.exits - self.events, self._cohort**2)
        other *= _untied(cases.exits - cases.events, cases.at_risk)
        shares = divide(self._cohort, self._cohort.sum(axis=1, keepdims=True))
        odds = divide(self._pooled_free - self._pooled_step, self._survival)
        result = np.zeros((len(self.observed),) * 2)
        for r, unit in enumerate(np.eye(len(result))):
            direct = self._time_weights * self._cohort * (unit - shares[:, [r]])
            later = self._later(direct * divide(self._pooled_step, self._pooled_free))
            for slopes, variances in (
                (direct + (1 - odds[:, [r]]) * later, own),
                (odds[:, [r]] * later, other),
            ):
                result += slopes.T * variances[:, r] @ slopes
        return result

    def _before(self, values: Floats, opening: float) -> Floats:
        shifted = np.roll(values, 1, axis=0)
        shifted[self._risk.bounds[:-1]] = opening
        return shifted

    def _later(self, values: Floats) -> Floats:
        return running_after(values, self._risk.bounds) - values


def _untied(events: Floats, at_risk: Floats) -> Floats:
    """The pool that a nearly exhausted group implies can be smaller than the events, hence the floor."""
    return np.where(events > 1, 1 - divide(events - 1, np.maximum(at_risk, events) - 1), 1.0)


class GrayStatistic(Statistic):
    """Each group's observed less expected events of one cause."""

    def __init__(self, risk: RiskSets, wanted: Bools, groups: Grouping, sample: Sample, rho: float) -> None:
        self._layout, self._rho = (risk, wanted, groups.codes), rho
        self.counts = sample._cases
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
    if groups.n > MAX_CURVE_GROUPS.most:
        raise InputError(
            f"Gray's test takes at most {MAX_CURVE_GROUPS.most} groups, not {groups.n:,}. Merge some."
        )
    remedy = "Compare fewer groups, or round the times."
    check_size("Gray's table of times by groups", len(risk.times) * groups.n, MAX_GRAY_CELLS, remedy)
    check_size(
        "Gray's table of rows by groups", len(risk.leave) * groups.n, MAX_ROW_VALUES, "Merge some groups."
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
        warn_of_few_events([groups.labels[g] for g in thin], f"events of {cause!r}")
    covariance, df = state.score_covariance(statistic, engine)
    covariance = covariance[np.ix_(tested, tested)]
    return quadratic_test(name, statistic.estimate[tested], covariance, df, table=table, engine=engine.name)
