"""Hazards, survival and incidence from a fit to person-periods, as the engines see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_DERIVATIVES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.inference import Derived
from ipcsurv.models.discrete._curves import Kind
from ipcsurv.models.discrete._exits import PeriodCoefficients
from ipcsurv.models.discrete._person_periods import PersonPeriods
from ipcsurv.models.discrete._random_intercept import normal_nodes
from ipcsurv.models.discrete._sums import bounded_exp
from ipcsurv.numerics import PeriodTerms

_CHUNK_CELLS = 50_000
#: A chance below this comes from an infinite level, and is zero.
_NEVER = 1e-35


@dataclass(frozen=True)
class Stretches:
    """Each quantity is about the periods ``given`` to ``last - 1`` of ``rows``, and one exit or (-1) any.

    The spell is known to have lasted through ``first`` to ``given - 1``. That matters only if the quantity is
    ``averaged`` over a random intercept, since those who last tend to have low effects.
    """

    link: PeriodTerms
    rows: PersonPeriods
    n_exits: int
    kind: Kind
    first: Ints
    given: Ints
    last: Ints
    exits: Ints
    averaged: bool

    def __call__(self, parameters: Floats) -> Floats:
        return np.concatenate([values for values, _ in self._chunks(parameters, False)])

    def jacobian(self, parameters: Floats) -> Floats:
        remedy = "Predict for fewer rows or times at once."
        check_size("The table of derivatives", len(self.first) * len(parameters), MAX_DERIVATIVES, remedy)
        return np.vstack([slopes for _, slopes in self._chunks(parameters, True)])

    def _chunks(self, parameters: Floats, derivative: bool) -> Iterator[tuple[Floats, Floats]]:
        size = self.n_exits * self.rows.width
        ratios = bounded_exp(self.rows.predictors(parameters[:size].reshape(self.n_exits, -1)))
        total, deviation = ratios.sum(axis=0), parameters[-1] if self.averaged else 0.0
        shares, first = ratios / total, self.first if self.averaged else self.given
        step = max(_CHUNK_CELLS // int((self.last - first).max(initial=1)), 1)
        for some in (slice(at, at + step) for at in range(0, len(first), step)):
            places = first[some, None] + np.arange((self.last[some] - first[some]).max(initial=1))
            inside = places < self.last[some, None]
            counted, exits = inside & (places >= self.given[some, None]), self.exits[some, None]
            places = np.minimum(places, len(total) - 1)
            taken: Floats = np.where(exits < 0, 1.0, shares[exits, places]) * counted
            unknown = inside & self.rows.unknown[places]
            sums = np.zeros((2, len(places)))
            slopes = np.zeros((5, *places.shape) if derivative else 0)
            for z, mass in zip(*normal_nodes(deviation) if self.averaged else ([0.0], [1.0]), strict=True):
                ratio = total[places] * inside * np.exp(deviation * z)
                top, bottom, *rest = self._at_node(ratio, taken, inside & ~counted, unknown, derivative)
                sums += mass * np.stack([top, bottom])
                if derivative:
                    slopes += mass * np.stack([*rest, z * rest[0], z * rest[1]])
            with np.errstate(invalid="ignore", divide="ignore"):
                values, whole = sums[0] / sums[1], np.zeros((len(places), len(parameters) * derivative))
                values = np.where(values < _NEVER, 0.0, values)
                values = values if self.kind == "expected" else np.minimum(values, 1.0)
                if derivative:
                    slopes *= (inside & ~self.rows.gap[places]) / sums[1][:, None]
                    by_total = slopes[0] - values[:, None] * slopes[1]
                    pointers = np.arange(len(places) + 1) * places.shape[1]
                    for k, block in enumerate(np.split(whole[:, :size], self.n_exits, axis=1)):
                        own = shares[k, places]
                        by_exit = by_total * own + slopes[2] * (exits >= 0) * ((exits == k) - own)
                        block[:] = self.rows.totals(by_exit.ravel(), pointers, places.ravel())
                    if self.averaged:
                        whole[:, -1] = (slopes[3] - values[:, None] * slopes[4]).sum(axis=1)
                    whole[~(values > 0)] = 0.0
            yield values, whole

    def _at_node(
        self, ratio: Floats, taken: Floats, past: Bools, unknown: Bools, derivative: bool
    ) -> tuple[Floats, ...]:
        """Return the chance of the outcome and that of the condition, for quantities by periods.

        The derivatives of each in the log ratios follow, and then each period's part in the first.
        """
        loss = np.minimum(self.link.loss(ratio), 800.0)
        so_far = np.cumsum(loss, axis=1)
        reached = np.ones(loss.shape) if self.kind == "expected" else np.exp(loss - so_far)
        parts = reached * -np.expm1(-loss) * taken
        top = np.exp(-so_far[:, -1]) if self.kind == "survival" else parts.sum(axis=1)
        top[(unknown & (reached > _NEVER)).any(axis=1)] = np.nan
        bottom = np.exp(-(loss * past).sum(axis=1))
        if not derivative:
            return top, bottom
        if self.kind == "survival":
            change = -top[:, None]
        else:
            change = reached * np.exp(-loss) * taken
            if self.kind == "ending":
                change[:, :-1] -= np.cumsum(parts[:, :0:-1], axis=1)[:, ::-1]
        slope = self.link.lasting(ratio)[0]
        return top, bottom, change * slope, -bottom[:, None] * slope * past, parts


class Chances(Derived):
    """The quantities of some ``Stretches``."""

    _coefficients: PeriodCoefficients

    def __init__(self, coefficients: PeriodCoefficients, stretches: Stretches) -> None:
        self._coefficients, self._function = coefficients, stretches
        self._stretches = stretches
        self.estimate = stretches(coefficients.at_limits())

    @cached_property
    def _jacobian(self) -> Floats:  # type: ignore[override]
        return self._stretches.jacobian(self._coefficients.at_limits()) * ~self._coefficients.held

    def reestimate(self, weights: Floats) -> Floats:
        failed, refitted = np.full(len(self.estimate), np.nan), self._coefficients.refit_at_limits(weights)
        return np.array([failed if np.isnan(row).any() else self._function(row) for row in refitted])
