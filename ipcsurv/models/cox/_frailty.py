"""Shared gamma frailties (Therneau and Grambsch 2000, section 9.6), in time and memory that follow the rows.

The log frailties are an offset of the partial likelihood. Their information is a diagonal less a matrix that
running sums can multiply by, so conjugate gradients solve with it, and it is never written out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ipcsurv._types import Floats, Ints
from ipcsurv.models.cox._sparse import column_blocks
from ipcsurv.numerics import CoxPoint, PartialLikelihood, divide, sum_by

_TOLERANCE = 1e-10
_MAX_PRODUCTS, _MAX_STEPS = 2_000, 100
_EXACT_TRACE_GROUPS = 300


@dataclass(frozen=True)
class GammaFrailty:
    """Minus the log density of log frailties whose variance is one over ``strength``.

    A group's penalty is shared among its rows, so that a group with twice the weight counts as two.
    """

    groups: Ints
    sizes: Floats  # each group's total weight when it counts once
    strength: float = 1.0
    df: float | None = None  # the degrees of freedom that the strength must give
    estimated: bool = False  # whether the strength makes ``balance`` total zero
    # Replicates have fewer groups, so they keep the mean degrees of freedom of a group in place of ``df``.
    share: float | None = None

    def balance(self, values: Floats, events: Floats, nu: float) -> Floats:
        """Return each group's term in the strength's equation, from its log frailty and its events.

        Unless there is a ``share`` to keep, it is the slope of the likelihood with frailties integrated out.
        """
        if self.share is not None:
            return 1 - nu * np.exp(values) / (nu + events) - self.share
        rising = special.digamma(nu + events) - special.digamma(nu)
        return rising - np.log1p(events / nu) - (np.expm1(values) - values)


class Frailties:
    """The log frailties ``values``, and the point of the partial likelihood that has them in its offset."""

    def __init__(self, prior: GammaFrailty, values: Floats, plain: CoxPoint) -> None:
        self.prior, self.values, self.plain = prior, values, plain
        weights, events = self.totals(plain.weights), self.totals(plain.weights * plain.model.is_event)
        #: How many groups each stands for. One with no weight keeps a penalty, to stay defined.
        self.copies = np.where(weights == 0, 1.0, weights / prior.sizes)
        self.events, self._present = events / self.copies, weights != 0
        scale, excess = prior.strength * self.copies, np.expm1(values)
        self.penalty, self.gradient = float(scale @ (excess - values)), scale * excess
        self.curvature, self._expected = scale * np.exp(values), self.totals(plain.expected)
        self.score = events - self._expected - self.gradient
        self._diagonal = self._expected + self.curvature

    @classmethod
    def best(
        cls, prior: GammaFrailty, model: PartialLikelihood, parameters: Floats, weights: Floats, start: Floats
    ) -> "Frailties":
        """Maximise over the frailties alone, by Newton's method from ``start``."""

        def at(values: Floats) -> tuple[Frailties, float]:
            offset = values[prior.groups] + (0.0 if model.offset is None else model.offset)
            found = cls(prior, values, model.with_offset(offset).evaluate(parameters, weights))
            return found, found.plain.loglik - found.penalty

        (found, height), previous = at(start), np.inf
        for _ in range(_MAX_STEPS):
            size = np.abs(found.score / found._diagonal).max()
            # A tiny gap that stops shrinking is rounding error.
            if not size > _TOLERANCE / 10 or previous / 2 < size < 1e-7:
                break
            step = found.solve(found.score[:, None], tolerance=np.clip(size, 1e-5, 1e-2))[:, 0]
            step, previous = np.clip(step, -5, 5), size
            for halvings in range(30):
                trial, reached = at(found.values + step / 2**halvings)
                if reached >= height - 1e-11 * (1 + abs(height)):
                    break
            found, height = trial, reached
        return found

    def totals(self, values: Floats) -> Floats:
        """Total the rows' values by group."""
        return sum_by(self.prior.groups, values, len(self.values))

    @cached_property
    def _changes(self) -> tuple[Any, Any]:
        """What each group adds to the risk sets at each line of ``TiedSums``, and its transpose."""
        hazards = self.plain.hazards
        signs = hazards.sums.signs(slice(0, len(hazards.rate)), hazards.rate)
        groups = np.repeat(self.prior.groups, np.diff(signs.indptr))
        changes = sparse.csr_array((signs.data, (signs.indices, groups)), (signs.shape[1], len(self.values)))
        return changes, changes.T

    def _times(self, directions: Floats) -> Floats:
        """Multiply by the frailties' penalised information."""
        plain, sums, per_risk = self.plain, self.plain.hazards.sums, self.plain.hazards.per_risk
        if not sums.fused:
            rows = plain.with_columns(directions[self.prior.groups]).predictor_slopes()
            return self.totals(rows) + self.curvature[:, None] * directions
        changes, transposed = self._changes
        means, tied = sums.from_changes(changes @ directions)
        means *= per_risk[:, None]
        tied *= per_risk[sums.slots, None]
        return self._diagonal[:, None] * directions - transposed @ sums.running(*plain.slopes_of(means, tied))

    def solve(self, right: Floats, start: Floats | None = None, tolerance: float = _TOLERANCE) -> Floats:
        """Divide by the frailties' penalised information, a few columns at a time."""
        solution = np.empty(right.shape)
        for part in column_blocks(len(self.plain.weights), right.shape[1]):
            guess = None if start is None else start[:, part]
            solution[:, part] = _conjugate_gradients(
                self._times, self._diagonal, right[:, part], guess, tolerance
            )
        return solution

    def row_scores(self, directions: Floats) -> Floats:
        """Return the rows' scores for the frailties, penalty included, times ``directions``."""
        groups, plain = self.prior.groups, self.plain
        columns = directions[groups]
        shares = plain.weights * (self.gradient / self.copies / self.prior.sizes)[groups]
        return plain.with_columns(columns).row_scores() - shares[:, None] * columns

    def shrinkage(self) -> float:
        """Return the trace of the penalty's curvature over the information: what the penalty takes of the df.

        With many groups, what the diagonal misses lies mostly in a few directions. Those are found and traced
        exactly, and the rest is estimated from fixed random signs.
        """
        root, near = np.sqrt(self.curvature)[:, None], self.curvature / self._diagonal
        n = len(near)

        def rest(directions: Floats) -> Floats:
            return root * self.solve(root * directions) - near[:, None] * directions

        if n <= _EXACT_TRACE_GROUPS:
            return float(near.sum() + np.trace(rest(np.eye(n))))
        width = int(np.clip(50_000 // n, 2, 32))
        first, second = np.random.default_rng(0).choice([-1.0, 1.0], (2, n, width))
        leading = np.linalg.qr(rest(first))[0]
        second -= leading @ (leading.T @ second)
        return float(near.sum() + np.vdot(leading, rest(leading)) + np.vdot(second, rest(second)) / width)

    def integration(self) -> float:
        """Return what integrating the frailties out adds to the penalised log-likelihood."""
        nu, events = self.prior.strength, self.events
        some = np.where(events > 0, events, 1.0)
        rising = np.where(events > 0, special.gammaln(some) - special.betaln(nu, some), 0.0)
        added = events - (nu + events) * np.log1p(events / nu) - events * np.log(nu) + rising
        return float(self.copies @ added)

    def imbalance(self) -> float:
        """Return the weighted mean of the groups' terms in the strength's equation."""
        terms = self.prior.balance(self.values, self.events, self.prior.strength)
        return float(np.average(terms, weights=self.copies * self._present))

    def equation(self) -> tuple[Floats, Floats, float]:
        """Return the derivatives of that equation in the log weights, the values and the log strength."""
        prior = self.prior
        plain = self.plain
        values = self.values
        events = self.events
        nu = self.prior.strength

        def slope(moved: Callable[[float], Floats]) -> Floats:
            return (moved(1e-4) - moved(-1e-4)) / 2e-4

        by_events = slope(lambda h: prior.balance(values, events + h * (nu + events), nu)) / (nu + events)
        by_size = (prior.balance(values, events, nu) - by_events * events) / prior.sizes
        rows = plain.weights * (by_size[prior.groups] + by_events[prior.groups] * plain.model.is_event)
        by_value = self.copies * slope(lambda h: prior.balance(values + h, events, nu))
        return (
            rows,
            by_value,
            float(self.copies @ slope(lambda h: prior.balance(values, events, nu * np.exp(h)))),
        )


def _conjugate_gradients(
    times: Callable[[Floats], Floats], diagonal: Floats, right: Floats, start: Floats | None, tolerance: float
) -> Floats:
    """Solve for each column of ``right``, with the matrix's ``diagonal`` as the preconditioner."""
    inverse = 1 / diagonal[:, None]
    solution = np.zeros(right.shape) if start is None else start.copy()
    residual = right.copy() if start is None else right - times(solution)
    enough, direction = tolerance**2 * np.einsum("ij,ij->j", right, right * inverse), residual * inverse
    size = np.einsum("ij,ij->j", residual, direction)
    for _ in range(_MAX_PRODUCTS):
        if not (going := (size > enough) & (size > 1e-40)).any():
            break
        product = times(direction)
        length = divide(size * going, np.einsum("ij,ij->j", direction, product))
        solution += length * direction
        residual -= length * product
        scaled, before = residual * inverse, size
        size = np.einsum("ij,ij->j", residual, scaled)
        direction = scaled + divide(size * going, before) * direction
    return solution
