"""Each row's log-likelihood under proportional hazards, for any baseline and any censoring.

A new spell lasts past t with chance S(t). If spells begin at a steady rate, one that is running at entry
lasts a further t with chance M(t) / M(0), where M(t) is the integral of S from t on (Hajducek 2010, equation
2.10). So the two kinds of row differ only in which of S and M they use.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.parametric._baselines import Baseline

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _NODE_WEIGHTS = (_NODES + 1) / 2, _NODE_WEIGHTS / 2
# Log times, about the longest of the rows', at which the hazard is probed to lay out the quadrature.
_PROBES = np.arange(-40, 60, 0.125)
_MAX_PANELS = 300


@dataclass(frozen=True)
class Term:
    """A function of each row's linear predictor and of the baseline's parameters.

    ``slopes`` has a column for each row, with the predictor first. Given a multiplier for each row,
    ``second`` returns the multiplied derivatives of the slopes in the predictor, and the total of the
    Hessians in the baseline's parameters.
    """

    value: Floats
    slopes: Floats
    second: Callable[[Floats], tuple[Floats, Floats]]

    def plus(self, other: "Term", sign: int = 1) -> "Term":
        def second(c: Floats) -> tuple[Floats, Floats]:
            ours, theirs = self.second(c), other.second(sign * c)
            return ours[0] + theirs[0], ours[1] + theirs[1]

        join = np.add if sign > 0 else np.subtract
        return Term(join(self.value, other.value), join(self.slopes, other.slopes), second)


def log_survival(baseline: Baseline, parameters: Floats, risk: Floats, basis: Floats) -> Term:
    hazard, slopes = baseline.cumulative(basis, parameters), np.empty((1 + len(parameters), len(risk)))
    np.multiply(hazard.value, lost := -risk, out=slopes[0])
    np.multiply(hazard.slopes, lost, out=slopes[1:])
    return Term(slopes[0], slopes, lambda c: (slopes * c, hazard.curvature(c * lost)))


def log_hazard(baseline: Baseline, parameters: Floats, predictor: Floats, basis: Floats) -> Term:
    hazard = baseline.log_hazard(basis, parameters)
    slopes = np.vstack([np.ones(len(predictor)), hazard.slopes])
    return Term(predictor + hazard.value, slopes, lambda c: (np.zeros((1, 1)), hazard.curvature(c)))


def log_difference(larger: Term, smaller: Term) -> Term:
    """Return log(A - B) from log A and log B."""
    gap, apart = larger.value - smaller.value, larger.slopes - smaller.slopes
    odds = 1 / np.expm1(gap)

    def second(c: Floats) -> tuple[Floats, Floats]:
        ours, theirs = larger.second(c * (1 + odds)), smaller.second(-c * odds)
        spread = apart * (c * odds * (1 + odds))
        return ours[0] + theirs[0] - spread * apart[0], ours[1] + theirs[1] - spread[1:] @ apart[1:].T

    return Term(larger.value + np.log(-np.expm1(-gap)), larger.slopes + odds * apart, second)


def _panels(baseline: Baseline, parameters: Floats, risk: Floats, longest: float) -> Floats | None:
    """Cut time into panels over which every row's S is smooth. There are none if its integral is infinite."""
    times = longest * np.exp(_PROBES)
    hazard = baseline.cumulative(baseline.basis(times), parameters).value
    spent = risk.min() * (hazard - hazard[_PROBES == 0]) - _PROBES
    if not (over := (_PROBES > 0) & (spent > 32)).any():
        return None
    highest = np.clip(risk.max() * hazard[: over.argmax() + 1], 1e-12, 1e300)
    typical = times[np.argmax(highest > 1)]
    first = max(int(np.argmax(times[: len(highest)] * np.minimum(highest, 1) > 1e-8 * typical)) - 1, 0)
    x, highest = _PROBES[first : len(highest)], highest[first:]
    growth = np.abs(np.diff(np.log(highest))) / np.where(highest[1:] > 0.1, 0.6, 2.0)
    length = np.append(0.0, np.cumsum(np.maximum(np.diff(x), growth)))
    if not length[-1] < _MAX_PANELS:
        return None
    edges = longest * np.exp(np.interp(np.arange(length[-1] + 1), length, x))
    return np.unique(np.concatenate([[0.0], edges, baseline.kinks[baseline.kinks < edges[-1]]]))


def _log_area(baseline: Baseline, parameters: Floats, risk: Floats, edges: Floats, times: Floats) -> Term:
    """Return log M. Rows share the nodes of whole panels, and have their own in the panel where they begin.

    The slopes are the means of those of log S over the nodes, and the Hessian is the mean Hessian plus the
    variance of the slopes.
    """
    n, widths = len(times), np.diff(edges)[:, None]
    nodes, begin = (edges[:-1, None] + widths * _NODES).ravel(), edges[np.searchsorted(edges, times, "right")]
    own_nodes = times + (begin - times) * _NODES[:, None]
    at, shared, own = (
        baseline.cumulative(baseline.basis(t), parameters) for t in (times, nodes, own_nodes.ravel())
    )
    mass = (at.value[:, None] - shared.value) * risk[:, None]
    # Far below -700, exp is slow as well as needless.
    mass = np.exp(np.clip(mass, -200.0, 200.0, out=mass), out=mass)
    mass *= nodes > begin[:, None]
    mass *= (widths * _NODE_WEIGHTS).ravel()
    own_mass = np.exp((at.value - own.value.reshape(-1, n)) * risk) * (begin - times) * _NODE_WEIGHTS[:, None]
    total = mass.sum(axis=1) + own_mass.sum(axis=0)
    parts = np.vstack([shared.value, shared.slopes])
    own_parts = np.vstack([own.value, own.slopes]).reshape(len(parts), -1, n)
    slopes = (parts @ mass.T + (own_parts * own_mass).sum(axis=1)) * (-risk / total)

    def second(c: Floats) -> tuple[Floats, Floats]:
        once, twice = -c * risk / total, c * risk * risk / total
        squares = (parts * parts[0]) @ mass.T + (own_parts * (own_parts[0] * own_mass)).sum(axis=1)
        hessian = shared.curvature(once @ mass) + own.curvature((once * own_mass).ravel())
        hessian += (shared.slopes * (twice @ mass)) @ shared.slopes.T
        hessian += (own.slopes * (twice * own_mass).ravel()) @ own.slopes.T
        return c * slopes * (1 - slopes[0]) + twice * squares, hessian - (slopes[1:] * c) @ slopes[1:].T

    return Term(np.log(total) - risk * at.value, slopes, second)


class LikeRows:
    """Rows of one kind: all exact, all right-censored or all in intervals, and all new or all ongoing."""

    def __init__(self, baseline: Baseline, entry: Floats, left: Floats, right: Floats, ongoing: bool) -> None:
        self.baseline, self.ongoing, self.exact = baseline, ongoing, bool(left[0] == right[0])
        self.closed = bool(left[0] < right[0] < np.inf)
        self.longest = float((right if self.closed else left).max()) or 1.0
        # M is integrated afresh at each step, so it takes the times themselves.
        prepared = (lambda times: times) if ongoing else baseline.basis
        self.left = baseline.basis(left) if self.exact else prepared(left)
        self.right = prepared(right) if self.closed else None
        self.entry = prepared(entry) if ongoing or entry.any() else None
        self.events = baseline.hazard_basis(left) if self.exact and not ongoing else None

    def lasting(self, parameters: Floats, risk: Floats) -> Callable[[Floats], Term]:
        """Return log S for new spells and log M for ongoing ones, as a function of prepared times."""
        if not self.ongoing:
            return partial(log_survival, self.baseline, parameters, risk)
        if (edges := _panels(self.baseline, parameters, risk, self.longest)) is None:
            slopes = np.full((1 + len(parameters), len(risk)), np.nan)
            return lambda _: Term(slopes[0], slopes, lambda _: (slopes, np.full((1, 1), np.nan)))
        return partial(_log_area, self.baseline, parameters, risk, edges)

    def loglik(self, parameters: Floats, predictor: Floats) -> Term:
        lasting = self.lasting(parameters, risk := np.exp(predictor))
        term = log_survival(self.baseline, parameters, risk, self.left) if self.exact else lasting(self.left)
        if self.events is not None:
            term = term.plus(log_hazard(self.baseline, parameters, predictor, self.events))
        if self.right is not None:
            term = log_difference(term, lasting(self.right))
        return term if self.entry is None else term.plus(lasting(self.entry), -1)
