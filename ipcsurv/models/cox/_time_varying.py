"""Cox's likelihood with covariates f(x, t), a few event times at once and with no expanded rows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.numerics import (
    CoxPoint,
    Hazards,
    PartialLikelihood,
    Ties,
    divide,
    row_blocks,
    sum_by,
    weighted_cross,
)

#: Takes a row of values and a column of times, or two vectors alike, and broadcasts them.
Effect = Callable[[Floats, Floats], Floats]
_SLOTS_A_GROUP = 64
_CELLS = 200_000


class _Block(NamedTuple):
    """Some slots by the rows at risk in any of them."""

    rows: Ints
    slots: Ints
    absent: Bools  # for the first rows: the slots in which they are not at risk. The others are in all.
    columns: Sequence[Floats]  # each varying column before it is scaled, and zero where a row is absent


class TimeVaryingLikelihood(PartialLikelihood):
    """The likelihood in which each column ``j`` of ``effects`` is ``function(values, t)``.

    Those columns of ``x`` play no part. The functions' values are taken relative to one event's at each time,
    which the baseline absorbs, and divided by ``scales``.
    """

    def __init__(self, plain: PartialLikelihood, effects: Mapping[int, tuple[Effect, Floats]]) -> None:
        super().__init__(plain.risk, plain.x, plain.offset, plain.ties)
        risk, self.effects = self.risk, dict(effects)
        self.varying = np.array(list(effects), dtype=np.intp)
        self.fixed = np.setdiff1d(np.arange(self.x.shape[1]), self.varying)
        self.counts = np.zeros(len(risk.times), dtype=np.intp)
        self.counts[self.ties.slots] = self.ties.counts
        self._order = np.argsort(risk.leave, kind="stable")
        self._leaves = risk.leave[self._order]
        times = risk.times[risk.event_slots]
        own = np.array([function(values[risk.event_rows], times) for function, values in effects.values()])
        self._origins = np.zeros((len(own), len(risk.times)))
        self._origins[:, risk.event_slots] = own
        squares = np.sum([[np.vdot(z, z) for z in block.columns] for block in self.blocks()], axis=0)
        self.scales = np.where(squares == 0, 1.0, np.sqrt(squares / (risk.leave - risk.enter).sum()))
        #: The covariates of each event, at its own time.
        self.own = self.x[risk.event_rows]
        self.own[:, self.varying] = (own - self._origins[:, risk.event_slots]).T / self.scales

    def evaluate(self, parameters: Floats, weights: Floats) -> "TimeVaryingPoint":
        return TimeVaryingPoint(self, parameters, weights)

    def keeping(self, columns: Bools) -> PartialLikelihood:
        plain, position = super().keeping(columns), np.cumsum(columns) - 1
        effects = {position[j]: effect for j, effect in self.effects.items() if columns[j]}
        return TimeVaryingLikelihood(plain, effects) if effects else plain

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, w).score for at, w in zip(parameters, weights.T, strict=True)])

    def blocks(self) -> Iterator[_Block]:
        """Yield every pair of a row and a slot at which it is at risk. Neighbours share one array of rows."""
        risk, timed = self.risk, np.unique(self.risk.event_slots)
        for group in row_blocks(len(timed), _SLOTS_A_GROUP):
            slots = timed[group]
            low, high = np.searchsorted(self._leaves, [slots[0], risk.bounds[risk.stratum[slots[-1]] + 1]])
            rows = self._order[low:high]
            rows = rows[risk.enter[rows] < slots[-1]]
            always = (risk.enter[rows] < slots[0]) & (risk.leave[rows] >= slots[-1])
            rows, n_partly = np.concatenate([rows[~always], rows[always]]), len(rows) - always.sum()
            enter, leave = risk.enter[rows[:n_partly]], risk.leave[rows[:n_partly]]
            inputs = [(function, values[rows][None]) for function, values in self.effects.values()]
            for part in row_blocks(len(slots), max(_CELLS // len(rows), 1)):
                at = slots[part, None]
                absent, columns = (enter >= at) | (leave < at), []
                for (function, values), origin in zip(inputs, self._origins, strict=True):
                    columns.append(function(values, risk.times[at]) - origin[at])
                    columns[-1][:, :n_partly][absent] = 0.0
                yield _Block(rows, slots[part], absent, columns)


class TimeVaryingPoint(CoxPoint):
    """The likelihood, score and information, from one sweep through the event times."""

    model: TimeVaryingLikelihood

    def __init__(self, model: TimeVaryingLikelihood, parameters: Floats, weights: Floats) -> None:
        self.model, self.parameters, self.weights, self.risk = model, parameters, weights, model.risk
        risk, ties, fixed, varying = model.risk, model.ties, model.fixed, model.varying
        offset = np.zeros(len(weights)) if model.offset is None else model.offset
        x = model.x[:, fixed]
        rate = weights * np.exp(x @ parameters[fixed] + offset)
        ended, own_predictor = weights[risk.event_rows], model.own @ parameters + offset[risk.event_rows]
        self._own_rate = own_rate = ended * np.exp(own_predictor)
        events, failing = (sum_by(risk.event_slots, part, len(risk.times)) for part in (ended, own_rate))
        at_risk, totals, exposures, products = self._sweep(x, rate, events, failing)

        self.hazards = hazards = Hazards(
            model.sums, rate, events, *ties.steps(events, at_risk, failing[ties.slots])
        )
        self.moments = ties.moments(events, hazards.per_risk, hazards.inflation)
        self.loglik = float(ended @ own_predictor) + self.moments.loglik
        tied = sum_by(risk.event_slots, model.own * own_rate[:, None], len(events))[ties.slots]
        self._means = totals * hazards.per_risk[:, None], tied * hazards.per_risk[ties.slots, None]

        spared = own_rate * hazards.relief[risk.event_slots]
        self._exposures = exposures = exposures * rate
        self.expected = exposures[0].copy()
        self.expected[risk.event_rows] -= spared
        self.score = (ended + spared) @ model.own
        self.score[fixed] -= exposures[0] @ x
        self.score[varying] -= exposures[1:].sum(axis=1)
        squares = -weighted_cross(model.own, spared)
        squares[np.ix_(fixed, fixed)] += weighted_cross(x, exposures[0])
        squares[np.ix_(varying, fixed)] += exposures[1:] @ x
        squares[np.ix_(fixed, varying)] = squares[np.ix_(varying, fixed)].T
        squares[np.ix_(varying, varying)] += products
        squares -= self.moments.squares(*self._means, ties.slots)
        self.information = (squares + squares.T) / 2

    def _relative_risks(self) -> Iterator[tuple[Ints, Ints, Floats, Sequence[Floats]]]:
        """Yield the model's blocks, with the varying columns' factor in the risk of those at risk."""
        first, *others = self.parameters[self.model.varying] / self.model.scales
        for rows, slots, absent, columns in self.model.blocks():
            factor = first * columns[0]
            for coefficient, column in zip(others, columns[1:], strict=True):
                factor += coefficient * column
            np.exp(factor, out=factor)
            factor[:, : absent.shape[1]][absent] = 0.0
            yield rows, slots, factor, columns

    def _sweep(self, x: Floats, rate: Floats, events: Floats, failing: Floats) -> tuple[Floats, ...]:
        """Return each slot's total rate and total of each column; each row's exposure, plain and times each
        varying column; and the varying columns' expected products."""
        model, q = self.model, len(self.model.varying)
        at_risk, totals = np.zeros(len(events)), np.zeros((len(events), len(self.parameters)))
        exposures, products = np.zeros((1 + q, len(rate))), np.zeros((q, q))
        loads = np.vstack([rate, x.T * rate])
        for _, run in groupby(self._relative_risks(), lambda block: id(block[0])):
            exposed: Any = None
            for rows, slots, factor, columns in run:
                if exposed is None:
                    loaded, exposed = loads.take(rows, axis=1), np.zeros((1 + q, len(rows)))
                sums, rates = loaded @ factor.T, loaded[0]
                at_risk[slots], totals[slots[:, None], model.fixed] = sums[0], sums[1:].T
                hazard = divide(events[slots], sums[0])
                if (counts := model.counts[slots]).any():
                    ties = Ties(counts)
                    hazard = ties.steps(events[slots], sums[0], failing[slots][ties.slots])[1]
                exposed[0] += hazard @ factor
                for j, column in enumerate(columns):
                    weighted = factor * column
                    totals[slots, model.varying[j]] = weighted @ rates
                    exposed[1 + j] += hazard @ weighted
                    products[j, : j + 1] += [
                        (weighted * other) @ rates @ hazard for other in columns[: j + 1]
                    ]
            exposures[:, rows] += exposed
        totals[:, model.varying] /= model.scales
        exposures[1:] /= model.scales[:, None]
        return (
            at_risk,
            totals,
            exposures,
            (products + np.tril(products, -1).T) / np.outer(model.scales, model.scales),
        )

    def event_columns(self) -> Floats:
        return self.model.own

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        assert time_weights is None
        return self._row_scores.copy()

    @cached_property
    def _row_scores(self) -> Floats:
        model, risk, (slopes, tied_slopes) = self.model, self.risk, self.hazard_slopes()
        scores = np.zeros(model.x.shape)
        for rows, slots, factor, _ in self._relative_risks():
            scores[rows] += factor.T @ slopes[slots]
        scores *= self.hazards.rate[:, None]
        scores[:, model.fixed] -= model.x[:, model.fixed] * self._exposures[0, :, None]
        scores[:, model.varying] -= self._exposures[1:].T
        spared, at = np.zeros(slopes.shape), risk.event_slots
        spared[model.ties.slots] = tied_slopes
        own = (model.own - self.event_means()[at]) * self.weights[risk.event_rows, None]
        own += (model.own * self.hazards.relief[at, None] - spared[at]) * self._own_rate[:, None]
        scores[risk.event_rows] += own
        return scores
