"""Gray's (1988) scores for comparing the cumulative incidence of one cause among groups."""

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import RiskSets, divide, running_after, sum_by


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
