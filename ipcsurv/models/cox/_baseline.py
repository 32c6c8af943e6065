"""The baseline of a Cox model, with its derivatives in the weights and in the coefficients."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Bools, Floats
from ipcsurv.numerics import CoxPoint, divide, sum_by


@dataclass(frozen=True)
class BaselineSteps:
    """By slot: the step in minus log survival, its derivative in the parameters, and its model variance.

    ``jump`` (by event) and ``drift`` give the influence with the parameters fixed, as in ``Component``.
    A step's derivative in a row's linear predictor is any event's ``lift``, less ``drift`` times the rate.
    """

    steps: Floats
    slopes: Floats
    variances: Floats
    jump: Floats
    drift: Floats
    lift: Floats


def breslow(point: CoxPoint) -> BaselineSteps:
    """Breslow's (1972) estimate, taken in Efron's steps if the fit was. The variance is Tsiatis's (1981)."""
    hazards, rows, slots = point.hazards, point.risk.event_rows, point.risk.event_slots
    drift, spared = point.hazard_drifts()
    lift = hazards.rate[rows] * spared[slots]
    jump = point.weights[rows] * divide(hazards.hazard, hazards.events)[slots] + lift
    return BaselineSteps(hazards.hazard, -point.hazard_slopes()[0], drift, jump, drift, lift)


def product_limit_steps(point: CoxPoint) -> Floats:
    """Solve Kalbfleisch and Prentice's (1973) equation for each slot's step h.

    With relative risks r, the sum of w r / (exp(r h) - 1) over the events equals that of w r over the
    survivors. The step is infinite when there are none.
    """
    risk, slots, m = point.risk, point.risk.event_slots, len(point.risk.times)
    rate, relative = _event_rates(point)
    present = (point.weights > 0).astype(float)
    happened = point.hazards.events > 0
    solvable = happened & (risk.at_risk(present) > risk.at_events(present) + 0.5)
    total = divide(1.0, point.hazards.per_risk)
    survivors = np.maximum(total - sum_by(slots, rate, m), 1e-16 * total)
    # The left side's log is convex and falls, so Newton's method climbs to the root from Breslow's step.
    steps = np.where(solvable, point.hazards.events * point.hazards.per_risk, 0.0)
    for _ in range(200):
        odds = _odds(relative * steps[slots], solvable[slots])
        side = sum_by(slots, rate * odds, m)
        slope = sum_by(slots, rate * relative * odds * (1 + odds), m)
        change = divide(side * np.log(np.where(solvable, divide(side, survivors), 1.0)), slope)
        steps += change
        if (np.abs(change) <= 1e-13 * steps).all():
            break
    return np.where(happened & ~solvable, np.inf, steps)


def product_limit_baseline(point: CoxPoint) -> BaselineSteps:
    """The product-limit baseline, by implicit differentiation. With no covariates it is Kaplan-Meier."""
    risk, steps = point.risk, product_limit_steps(point)
    slots, (rate, relative) = risk.event_slots, _event_rates(point)
    finite = np.isfinite(steps)[slots]
    own = relative * np.where(finite, steps[slots], 0.0)
    odds = _odds(own, finite)
    drift = divide(1.0, sum_by(slots, rate * relative * odds * (1 + odds), len(steps)))
    lift = rate * (1 + odds) * (1 - own * odds)
    shifts = risk.at_events(point.model.x, lift)
    slopes = (shifts - point.means * divide(1.0, point.hazards.per_risk)[:, None]) * drift[:, None]
    return BaselineSteps(steps, slopes, drift, rate * (1 + odds) * drift[slots], drift, lift * drift[slots])


def _event_rates(point: CoxPoint) -> tuple[Floats, Floats]:
    rows = point.risk.event_rows
    return point.hazards.rate[rows], divide(point.hazards.rate[rows], point.weights[rows])


def _odds(steps: Floats, wanted: Bools) -> Floats:
    """Return the odds of surviving each step."""
    return divide(wanted.astype(float), np.expm1(np.minimum(steps, 700.0)))
