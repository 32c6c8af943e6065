"""Each row's log-likelihood in a location-scale model, under any censoring and late entry.

This is equation (4.3) of Hajducek (2010), with the chance of an interval in place of the density where
the time is not exact.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.parametric._error_laws import Curve, Law

# An interval is narrow if the log density changes by less than this across it. Three Gauss-Legendre nodes
# are then exact to rounding, whereas a difference of two probabilities would lose its digits.
_NARROW = 0.02
_NODES = 0.5 + np.sqrt(0.15) * np.array([[-1.0], [0.0], [1.0]])
_NODE_WEIGHTS = np.array([[5.0], [8.0], [5.0]]) / 18
# Below this, the log survivor function nears underflow, and the distribution function takes its place.
_LOWER_TAIL = -10.0


@dataclass(frozen=True)
class ScaledTimes:
    """Rows on the model's scale. A time lies in (left, right], and is known to exceed ``entry``.

    Open ends are infinite. ``width`` is ``right - left`` to full precision, and zero for an exact time.
    """

    left: Floats
    right: Floats
    width: Floats
    entry: Floats

    def take(self, rows: slice) -> "ScaledTimes":
        return ScaledTimes(self.left[rows], self.right[rows], self.width[rows], self.entry[rows])

    def rescale(self, origin: Floats | float, unit: float) -> "ScaledTimes":
        left, right, entry = ((values - origin) / unit for values in (self.left, self.right, self.entry))
        return ScaledTimes(left, right, self.width / unit, entry)


@dataclass(frozen=True)
class CensoredRows:
    """Rows sorted into kinds. A row that is open at both ends belongs to none, and contributes nothing."""

    times: ScaledTimes
    exact: Floats
    ending: Ints | slice
    before: Ints
    within: Ints
    late: Ints

    @classmethod
    def of(cls, times: ScaledTimes) -> Self:
        has_left, has_right, exact = np.isfinite(times.left), np.isfinite(times.right), times.width == 0
        ending = exact | (has_left & ~has_right)
        kinds = (has_right & ~has_left, has_left & has_right & ~exact, np.isfinite(times.entry))
        before, within, late = map(np.flatnonzero, kinds)
        rows = slice(None) if ending.all() else np.flatnonzero(ending)
        return cls(times, exact.astype(float), rows, before, within, late)

    def derivatives(self, law: Law, location: Floats, log_scale: Floats, second: bool = True) -> Floats:
        """Return the log-likelihood of each row, with its derivatives in location m and log scale s.

        Along the first axis come l, l_m and l_s, then l_mm, l_ms and l_ss if ``second``. Rows lie along
        the last axis of ``location``, and ``log_scale`` is broadcast against it.
        """
        times, precision = self.times, np.broadcast_to(np.exp(-log_scale), location.shape)

        def standard(values: Floats, rows: Ints | slice) -> Floats:
            return (values[rows] - location.T[rows].T) * precision.T[rows].T

        z = standard(times.left, self.ending)
        terms = _chain(z, law.log_ending(z, self.exact[self.ending]), second)
        if not isinstance(self.ending, slice):
            ending, terms = terms, np.zeros((len(terms), *location.shape))
            terms[..., self.ending] = ending
        if len(rows := self.before):
            z = standard(times.right, rows)
            terms[..., rows] = _chain(z, law.log_cdf(z), second)
        if len(rows := self.within):
            ends = standard(times.left, rows), standard(times.right, rows)
            terms[..., rows] = _interval(law, *ends, times.width[rows] * precision[..., rows])[: len(terms)]
        if len(rows := self.late):
            z = standard(times.entry, rows)
            terms[..., rows] -= _chain(z, law.log_ending(z, 0.0), second)
        terms[0] -= self.exact * log_scale
        terms[1] *= precision
        terms[2] -= self.exact
        if second:
            terms[3] *= precision * precision
            terms[4] *= precision
        return terms


def _chain(z: Floats, curve: Curve, second: bool = True) -> Floats:
    """Turn derivatives in z into those in the location, measured in scales, and in the log scale."""
    value, slope, bend = curve
    terms = np.empty((6 if second else 3, *z.shape))
    terms[0] = value
    np.negative(slope, out=terms[1])
    np.multiply(z, terms[1], out=terms[2])
    if second:
        terms[3] = bend
        np.add(slope, z * bend, out=terms[4])
        np.multiply(z, terms[4], out=terms[5])
    return terms


def _products(first: Floats) -> Floats:
    """Return the products of first derivatives, in the order of the second derivatives."""
    return first[[0, 0, 1]] * first[[0, 1, 1]]


def _interval(law: Law, left: Floats, right: Floats, width: Floats) -> Floats:
    """Return the log chance of each interval, by whichever form keeps its digits."""
    terms = _difference(*(_chain(z, law.log_ending(z, 0.0)) for z in (left, right)))
    if (low := right < _LOWER_TAIL).any():
        terms[:, low] = _difference(*(_chain(z, law.log_cdf(z)) for z in (right[low], left[low])))
    if (narrow := width * (1 + np.abs(law.log_ending(left, 1.0)[1])) < _NARROW).any():
        terms[:, narrow] = _integral(law, left[narrow], width[narrow])
    return terms


def _difference(larger: Floats, smaller: Floats) -> Floats:
    """Return log(A - B) from log A and log B, each with its derivatives."""
    gap = larger - smaller
    share = -np.expm1(-gap[0])
    odds = np.exp(-gap[0]) / share
    # Where B is nothing, its derivatives may have overflowed.
    if not odds.all():
        gap[1:, odds == 0] = 0.0
    larger[0] += np.log(share)
    larger[1:] += odds * gap[1:]
    larger[3:] -= odds * (1 + odds) * _products(gap[1:3])
    return larger


def _integral(law: Law, left: Floats, width: Floats) -> Floats:
    """Integrate the density. The derivatives are then moments of those of an exact time (Louis 1982)."""
    z = left + _NODES * width
    nodes = _chain(z, law.log_ending(z, 1.0))
    mass = _NODE_WEIGHTS * np.exp(nodes[0] - nodes[0, 1])
    total = mass.sum(axis=0)
    terms = (nodes * mass).sum(axis=1) / total
    terms[3:] += (_products(nodes[1:3] - terms[1:3, None]) * mass).sum(axis=1) / total
    terms[0] = nodes[0, 1] + np.log(total * width)
    terms[2] -= 1
    return terms
