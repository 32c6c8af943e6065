"""The exact partial likelihood of tied events: the chance that just those rows fail, given how many do.

Let the rows at risk fail independently, with odds in proportion to their risks and at a level that makes the
expected number equal the number seen. The likelihood is then the chance of the rows seen over the chance of
their number. That number's distribution is the Fourier transform of a product over the rows, and it is so
concentrated that some twenty frequencies give it to rounding error, however many events tie.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import VarianceError
from ipcsurv.numerics import CoxPoint, PartialLikelihood, divide, sum_by, weighted_cross

_BATCH_PAIRS = 50_000


class _Batch(NamedTuple):
    """Some tied slots, with a pair for each row at risk in each of them."""

    slots: Ints
    rows: Ints  # by pair
    owner: Ints  # each pair's place in ``slots``
    bounds: Ints  # each slot's first pair, then the number of pairs
    failed: Bools  # by pair

    def totals(self, values: Floats, x: Floats | None = None) -> Floats:
        """Total the pairs' values by slot, times their rows of ``x`` if it is given."""
        if x is None:
            return np.add.reduceat(values, self.bounds[:-1])
        return self.matrix(values, len(x)) @ x

    def matrix(self, values: Floats, n_rows: int) -> sparse.csr_array:
        return sparse.csr_array((values, self.rows, self.bounds), (len(self.slots), n_rows))


class ExactLikelihood(PartialLikelihood):
    """The likelihood of unweighted rows. As in R, its baseline is Breslow's."""

    def __init__(self, plain: PartialLikelihood) -> None:
        super().__init__(plain.risk, plain.x, plain.offset, plain.ties)
        risk = self.risk
        self.counts = np.bincount(risk.event_slots, minlength=len(risk.times))
        alone = replace(risk, event_rows=risk.event_rows[self.counts[risk.event_slots] == 1])
        #: The likelihood of the events that tie with none.
        self.untied = PartialLikelihood(alone, self.x, self.offset, self.ties)

    def evaluate(self, parameters: Floats, weights: Floats) -> "ExactPoint":
        if np.ptp(weights) > 1e-12:
            raise VarianceError(
                "Replicates give the rows weights, which ties='exact' cannot take. Use variance='model', "
                "cluster() with variance='robust', or ties='efron'."
            )
        return ExactPoint(self, parameters, weights)

    def with_columns(self, x: Floats) -> "ExactLikelihood":
        return ExactLikelihood(super().with_columns(x))

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return np.array([self.evaluate(at, w).score for at, w in zip(parameters, weights.T, strict=True)])

    def batches(self) -> Iterator[_Batch]:
        """Yield the tied slots. One in which every row fails has no part in the likelihood."""
        risk, order = self.risk, np.argsort(self.risk.leave, kind="stable")
        tied = np.flatnonzero((self.counts > 1) & (self.counts < risk.at_risk(np.ones(len(order)))))
        low, high = np.searchsorted(risk.leave[order], [tied, risk.bounds[risk.stratum[tied] + 1]])
        cuts = np.flatnonzero(np.diff(np.cumsum(high - low) // _BATCH_PAIRS)) + 1
        for part in np.split(np.arange(len(tied)), cuts) if len(tied) else []:
            slots, sizes = tied[part], (high - low)[part]
            owner = np.repeat(np.arange(len(slots)), sizes)
            rows = order[np.arange(len(owner)) + (high[part] - np.cumsum(sizes))[owner]]
            entered = risk.enter[rows] < slots[owner]
            rows, owner = rows[entered], owner[entered]
            failed = self.is_event[rows] & (risk.leave[rows] == slots[owner])
            yield _Batch(slots, rows, owner, np.searchsorted(owner, np.arange(len(slots) + 1)), failed)


class _Chances(NamedTuple):
    """What is known of a batch, given the number of events in each slot."""

    loglik: float
    residuals: Floats  # by pair: the event less its chance
    spreads: Floats  # by pair: the weight of its row's own square in the information
    shares: Floats  # frequencies by slots: complex weights that total one
    totals: Floats  # frequencies by slots by columns: the events' total of x, less its mean


class ExactPoint(CoxPoint):
    """Breslow's hazards, with the exact likelihood and its derivatives."""

    model: ExactLikelihood

    def __init__(self, model: ExactLikelihood, parameters: Floats, weights: Floats) -> None:
        super().__init__(model, parameters, weights)
        self._untied = model.untied.evaluate(parameters, weights)
        loglik, self._tied_scores, information = self._sweep(np.ones(len(model.counts)))
        self.loglik = self._untied.loglik + loglik
        self.score = self._untied.score + self._tied_scores.sum(axis=0)
        self.information = self._untied.information + information

    def _batches(self) -> Iterator[tuple[_Batch, _Chances]]:
        predictor = self.model.linear_predictor(self.parameters)
        return ((batch, _chances(self.model, batch, predictor[batch.rows])) for batch in self.model.batches())

    def _sweep(self, time_weights: Floats) -> tuple[float, Floats, Floats]:
        """Return the tied slots' log-likelihood, their scores by slot, and their weighted information."""
        x, loglik, spreads = self.model.x, 0.0, np.zeros(len(self.weights))
        scores, information = np.zeros((len(time_weights), x.shape[1])), np.zeros((x.shape[1],) * 2)
        for batch, chances in self._batches():
            g, loglik = time_weights[batch.slots], loglik + chances.loglik
            scores[batch.slots] = batch.totals(chances.residuals, x)
            spreads += sum_by(batch.rows, chances.spreads * g[batch.owner], len(x))
            totals = chances.totals.reshape(chances.shares.size, x.shape[1])
            information += ((totals.T * (chances.shares * g).ravel()) @ totals).real
        information += weighted_cross(x, spreads)
        return loglik, scores, (information + information.T) / 2

    def weighted_information(self, time_weights: Floats | None) -> Floats:
        if time_weights is None:
            return self.information
        return self._untied.weighted_information(time_weights) + self._sweep(time_weights)[2]

    def slot_scores(self) -> Floats:
        return self._untied.slot_scores() + self._tied_scores

    def event_means(self) -> Floats:
        return self._event_means.copy()

    @cached_property
    def _event_means(self) -> Floats:
        return divide(self.risk.at_events(self.model.x) - self.slot_scores(), self.model.counts[:, None])

    def row_scores(self, time_weights: Floats | None = None) -> Floats:
        """A tied slot's rows are compared with the mean that a logistic model's intercept would take out."""
        x, scores = self.model.x, self._untied.row_scores(time_weights)
        for batch, chances in self._batches():
            residuals = chances.residuals
            if time_weights is not None:
                residuals = residuals * time_weights[batch.slots][batch.owner]
            chance = batch.failed - chances.residuals
            spreads = np.maximum(chance * (1 - chance), 0.0)
            centres = divide(batch.totals(spreads, x), batch.totals(spreads)[:, None])
            scores += x * sum_by(batch.rows, residuals, len(x))[:, None]
            scores -= batch.matrix(residuals, len(x)).T @ centres
        return scores


def _chances(model: ExactLikelihood, batch: _Batch, predictor: Floats) -> _Chances:
    counts, owner = model.counts[batch.slots], batch.owner
    log_odds = predictor + _levels(batch, predictor, counts)[owner]
    fails, stays = special.expit(log_odds), special.expit(-log_odds)
    variances = batch.totals(fails * stays)
    # An odd number of frequencies avoids the one at which a factor can be zero.
    half = int(min(4 * np.sqrt(np.nan_to_num(variances).max()) + 9, np.diff(batch.bounds).max() / 2 + 1))
    angles = 2 * np.pi * np.arange(half + 1) / (2 * half + 1)
    angles = angles[~(variances.min() * (1 - np.cos(angles)) > 40)]
    shares = np.empty((len(angles), len(counts)), dtype=complex)
    totals = np.empty((*shares.shape, model.x.shape[1]), dtype=complex)
    chances, spreads = np.zeros((2, len(owner)))
    for j, angle in enumerate(angles):
        turned = fails * np.exp(1j * angle)
        factors = stays + turned
        turned /= factors
        # Each frequency but zero stands for its conjugate too.
        shares[j] = (
            np.multiply.reduceat(factors, batch.bounds[:-1]) * np.exp(-1j * angle * counts) * (2 - (j == 0))
        )
        weighted = shares[j][owner] * turned
        chances += weighted.real
        spreads += (weighted * (1 - turned)).real
        totals[j] = batch.totals(turned.real.copy(), model.x) + 1j * batch.totals(turned.imag.copy(), model.x)
    mass = shares.real.sum(axis=0)
    shares /= mass
    totals -= np.einsum("js,jsp->sp", shares, totals).real
    loglik = (
        log_odds[batch.failed].sum() - np.logaddexp(0, log_odds).sum() - np.log(mass / (2 * half + 1)).sum()
    )
    return _Chances(
        float(loglik), batch.failed - chances / mass[owner], spreads / mass[owner], shares, totals
    )


def _levels(batch: _Batch, predictor: Floats, counts: Ints) -> Floats:
    """Find what each slot must add to the log odds to expect about its number of events."""
    even = special.logit(counts / np.diff(batch.bounds))
    low, high = (even - end.reduceat(predictor, batch.bounds[:-1]) for end in (np.maximum, np.minimum))
    level = even - batch.totals(predictor) / np.diff(batch.bounds)
    for _ in range(100):
        chances = special.expit(predictor + level[batch.owner])
        excess = batch.totals(chances) - counts
        if not (far := np.abs(excess) > 0.25).any():
            break
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        newton = level - divide(excess, batch.totals(chances * (1 - chances)))
        level = np.where(far, np.where((low < newton) & (newton < high), newton, (low + high) / 2), level)
    return level
