"""Parametric baseline hazards, each with the derivatives that one likelihood needs of them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import factorial
from typing import NamedTuple

import numpy as np

from ipcsurv._types import Floats

_SMALL = 0.05


class Smooth(NamedTuple):
    """A function at some times. ``slopes`` is parameters by times, and ``curvature(c)`` totals the Hessians
    with a multiplier for each time."""

    value: Floats
    slopes: Floats
    curvature: Callable[[Floats], Floats]


class Baseline(ABC):
    """A family of hazards, in working parameters of order one.

    A constant hazard ``exp(a)`` has the parameters ``a * level + constant``, and adding ``a * level`` to any
    multiplies their hazard by ``exp(a)``. ``reported`` turns them into the parameters called ``names``.
    The hazard is smooth between its ``kinks``.
    """

    names: list[str]
    level: Floats
    constant: Floats
    reported: Floats
    kinks: Floats = np.zeros(0)

    @abstractmethod
    def basis(self, times: Floats) -> Floats:
        """Return what ``cumulative`` needs of the times, whatever the parameters."""

    @abstractmethod
    def cumulative(self, basis: Floats, parameters: Floats) -> Smooth:
        """Return the cumulative hazard."""

    @abstractmethod
    def hazard_basis(self, times: Floats) -> Floats:
        """Return what ``log_hazard`` needs of the times."""

    def log_hazard(self, basis: Floats, parameters: Floats) -> Smooth:
        """Return the log hazard, which by default is linear in the parameters."""
        return Smooth(parameters @ basis, basis, lambda _: np.zeros((len(basis),) * 2))

    def has_finite_mean(self, parameters: Floats) -> bool:
        return True

    def falls_at(self, parameters: Floats) -> Floats:
        """Return times at which the cumulative hazard is falling, if it ever does."""
        return np.zeros(0)

    def restate(self, smaller: "Baseline") -> tuple[Floats, Floats]:
        """Return the matrix and shift that turn the parameters of a special case into this family's."""
        if len(smaller.names) == 1:
            return self.level[:, None], self.constant
        if type(smaller) is not type(self):
            return np.zeros((len(self.names), len(smaller.names))), self.constant
        return self._restate_like(smaller), np.zeros(len(self.names))

    def _restate_like(self, smaller: "Baseline") -> Floats:
        return np.eye(len(self.names))


class PiecewiseConstant(Baseline):
    """A constant hazard between cuts, and the exponential if there are none. The parameters are log rates."""

    def __init__(self, cuts: Floats) -> None:
        self.kinks, k = cuts, len(cuts) + 1
        self.names = ["log(rate)"] + [f"log(rate after {cut:g})" for cut in cuts]
        self.level, self.constant, self.reported = np.ones(k), np.zeros(k), np.eye(k)

    def basis(self, times: Floats) -> Floats:
        starts, stops = np.append(0.0, self.kinks)[:, None], np.append(self.kinks, np.inf)[:, None]
        return np.clip(times, starts, stops) - starts

    def cumulative(self, basis: Floats, parameters: Floats) -> Smooth:
        slopes = basis * np.exp(parameters)[:, None]
        return Smooth(slopes.sum(axis=0), slopes, lambda c: np.diag(slopes @ c))

    def hazard_basis(self, times: Floats) -> Floats:
        return 1.0 * (np.searchsorted(self.kinks, times) == np.arange(len(self.names))[:, None])

    def has_finite_mean(self, parameters: Floats) -> bool:
        return bool(np.exp(parameters[-1]) > 0)

    def _restate_like(self, smaller: Baseline) -> Floats:
        return smaller.hazard_basis(np.append(self.kinks, np.inf)).T


class Gompertz(Baseline):
    """The hazard ``exp(a + b t / unit)``."""

    def __init__(self, unit: float) -> None:
        self.unit, self.names = unit, ["log(rate)", "shape"]
        self.level, self.constant, self.reported = np.array([1.0, 0.0]), np.zeros(2), np.diag([1, 1 / unit])

    def basis(self, times: Floats) -> Floats:
        return times / self.unit

    def cumulative(self, basis: Floats, parameters: Floats) -> Smooth:
        moments, size = _exponential_moments(parameters[1] * basis), np.exp(parameters[0]) * self.unit
        for j in range(3):
            size = size * basis
            moments[j] *= size
        return Smooth(moments[0], moments[:2], lambda c: (moments @ c)[[[0, 1], [1, 2]]])

    def hazard_basis(self, times: Floats) -> Floats:
        return np.array([np.ones(len(times)), times / self.unit])

    def has_finite_mean(self, parameters: Floats) -> bool:
        return bool(parameters[1] >= 0)


def _exponential_moments(x: Floats) -> Floats:
    """Return the integrals of ``s**j * exp(x s)`` from 0 to 1, for j = 0, 1 and 2."""
    small = np.flatnonzero(np.abs(x) < _SMALL)
    near, x = x[small], x.copy()
    x[small] = 1.0
    moments, growth = np.empty((3, len(x))), np.expm1(x)
    moments[0] = growth / x
    for j in (1, 2):
        moments[j] = (growth + 1 - j * moments[j - 1]) / x
    for j in range(3):
        moments[j, small] = np.polyval([1 / (factorial(m) * (m + j + 1)) for m in range(7, -1, -1)], near)
    return moments


class LogSpline(Baseline):
    """The log cumulative hazard as a natural cubic spline in log time, and the Weibull if it has two knots.

    The working parameters are its values at the knots. Those reported are Royston and Parmar's.
    """

    def __init__(self, knots: Floats) -> None:
        self.kinks, self._knots, k = knots, np.log(knots), len(knots)
        self.names = ["log(rate)", "shape"] if k == 2 else [f"gamma{j}" for j in range(k)]
        self.level, self.constant = np.ones(k), self._knots
        self.reported = np.linalg.inv(self._powers(self._knots).T)

    def _powers(self, x: Floats, slope: bool = False) -> Floats:
        """Return the truncated powers at log times ``x``, or their slopes."""
        knots, powers = self._knots, np.empty((len(self._knots), len(x)))
        powers[0], powers[1] = (0.0, 1.0) if slope else (1.0, x)
        if len(knots) > 2:
            past = np.maximum(x - knots[:, None], 0.0)
            cubes = past * past * (3.0 if slope else past)
            share = ((knots[-1] - knots[1:-1]) / (knots[-1] - knots[0]))[:, None]
            powers[2:] = cubes[1:-1] - share * cubes[0] - (1 - share) * cubes[-1]
        return powers

    def basis(self, times: Floats) -> Floats:
        """The last row is zero at time zero, which has no logarithm, and otherwise one."""
        begun = times > 0
        return np.vstack([self.reported.T @ self._powers(np.log(np.where(begun, times, 1.0))), begun])

    def cumulative(self, basis: Floats, parameters: Floats) -> Smooth:
        columns = basis[:-1]
        value = np.exp(parameters @ columns * basis[-1]) * basis[-1]
        slopes = columns * value
        return Smooth(value, slopes, lambda c: (slopes * c) @ columns.T)

    def hazard_basis(self, times: Floats) -> Floats:
        x = np.log(times)
        return np.vstack([*(self.reported.T @ self._powers(x, slope) for slope in (False, True)), x])

    def log_hazard(self, basis: Floats, parameters: Floats) -> Smooth:
        columns, rises = basis[: len(parameters)], basis[len(parameters) : -1]
        rise = parameters @ rises
        shares = rises / rise
        value = parameters @ columns + np.log(rise) - basis[-1]
        return Smooth(value, columns + shares, lambda c: -(shares * c) @ shares.T)

    def _rise(self, x: Floats, parameters: Floats) -> Floats:
        return self.reported @ parameters @ self._powers(x, slope=True)

    def has_finite_mean(self, parameters: Floats) -> bool:
        return bool(self._rise(self._knots[-1:], parameters)[0] > 0)

    def falls_at(self, parameters: Floats) -> Floats:
        """The slope is a parabola between knots and flat outside, so is least at a knot or a vertex."""
        low, high = self._knots[:-1], self._knots[1:]
        first, middle, last = (self._rise(x, parameters) for x in (low, (low + high) / 2, high))
        bend = first - 2 * middle + last
        vertex = np.clip(0.5 + (first - last) / (4 * np.where(bend > 0, bend, np.inf)), 0.0, 1.0)
        x = np.union1d(self._knots, low + vertex * (high - low))
        return np.exp(x[self._rise(x, parameters) < 0])

    def _restate_like(self, smaller: Baseline) -> Floats:
        return smaller.basis(self.kinks)[:-1].T
