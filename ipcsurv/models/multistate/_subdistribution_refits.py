"""Fine and Gray's coefficients, whose replicates are solved many at once and from their scores alone."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.models.cox import CoxCoefficients, FullRankRows
from ipcsurv.models.multistate._subdistribution import SubdistributionLikelihood
from ipcsurv.numerics import PartialLikelihood, RiskSets, Ties, divide, running_after


class SubdistributionCoefficients(CoxCoefficients):
    """Cox's coefficients, with score equations in which the other causes linger."""

    likelihood: SubdistributionLikelihood

    @property
    def _has_score_equations(self) -> bool:
        return self.likelihood.timed is None

    def _score_equations(self, weights: Floats) -> "_ScoreEquations":
        return _ScoreEquations(self._own_times, weights)

    @cached_property
    def _own_times(self) -> "_OwnTimes":
        return _OwnTimes(self.likelihood)

    @cached_property
    def _witnesses(self) -> FullRankRows:
        return FullRankRows(self._own_times.present)


class _OwnTimes:
    """The likelihood's rows on the times of its own cause, which are all that the score needs."""

    def __init__(self, likelihood: SubdistributionLikelihood) -> None:
        self.likelihood, whole, others = likelihood, likelihood.present, likelihood.others
        self.slots = np.union1d(whole.bounds[:-1], whole.event_slots)
        places = np.searchsorted(self.slots, np.arange(len(whole.times)), side="right") - 1
        enter, leave, counts = places[whole.enter], places[whole.leave], np.zeros(len(self.slots), np.intp)
        counts[places[likelihood.ties.slots]] = likelihood.ties.counts
        bounds = np.searchsorted(self.slots, whole.bounds)
        #: The rows that linger in any slot, and the first slot in which each does.
        self.rows = others = others[~np.isin(leave[others] + 1, bounds)]
        self.first = leave[others] + 1
        idle = enter == leave
        enter[idle] = leave[idle] = 0
        risk = RiskSets(whole.times[self.slots], bounds, enter, leave, whole.event_rows, whole.last_time)
        self.present = PartialLikelihood(risk, likelihood.x, likelihood.offset, Ties(counts))
        self.others = self.present.with_columns(likelihood.x[others])
        entries = np.ones(len(others)), self.first, np.arange(len(others) + 1)
        self.departures = sparse.csc_array(entries, (len(self.slots), len(others)))


class _ScoreEquations:
    """The scores under fixed weights that have a column for each replicate."""

    def __init__(self, model: _OwnTimes, weights: Floats) -> None:
        likelihood, present = model.likelihood, model.present
        observed, self._model = likelihood.observed(weights), model
        self.events = present.risk.at_events(weights)
        boost = divide(1.0, observed.take(likelihood.exits.leave[model.rows], axis=0))
        self._parts = weights, self.events, observed.take(model.slots, axis=0), boost
        self._totals = present.column_totals(weights * present.is_event[:, None])

    def __call__(self, parameters: Floats, which: Ints) -> Floats:
        model, present, risk = self._model, self._model.present, self._model.present.risk
        weights, events, observed, boost = (
            part if len(which) == len(self._totals) else part.take(which, axis=1) for part in self._parts
        )
        rate = present.linear_predictor(parameters)
        np.exp(rate, out=rate)
        rate *= weights
        at_risk, failing = present.sums.totals(rate)
        if risk.loses_digits(rate, at_risk, events):
            return np.full(parameters.shape, np.nan)  # which hands the replicates to Newton's method
        lingering = rate.take(model.rows, axis=0) * boost
        at_risk += observed * risk.accumulate(model.departures @ lingering)
        if len(failing):
            _, hazard, relief, _ = present.ties.steps(events, at_risk, failing)
        else:
            hazard = relief = events / (at_risk + (at_risk == 0))
        rate *= present.sums.over_rows(hazard, relief[present.ties.slots])
        lingering *= running_after(observed * hazard, risk.bounds).take(model.first, axis=0)
        return self._totals[which] - present.column_totals(rate) - model.others.column_totals(lingering)
