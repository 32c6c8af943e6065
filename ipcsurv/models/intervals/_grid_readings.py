"""What is read from a fitted grid. Every result has a row for each point and a column for each replicate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ipcsurv._types import Floats
from ipcsurv.models.intervals._grid_axis import SLACK, Axis, between, product_matrix
from ipcsurv.models.intervals._local_em import LocalEM, Region
from ipcsurv.numerics import divide

#: A tail with less mass than this is empty, and the density past the grid is zero instead of unknown.
_EMPTY_TAIL = 1e-6
#: Below this chance of being at risk, a ratio of survivor functions is rounding error.
_NOBODY = 1e-8


@dataclass(frozen=True, eq=False)
class GridDensity:
    """A density of one or two times, with a column of ``state`` for each set of weights.

    ``tails`` says of each time whether the full sample leaves mass past the grid. The data do not say where
    that mass lies, so results there are missing.
    """

    axes: tuple[Axis, ...]
    regions: list[Region]
    state: Floats
    tails: tuple[bool, ...]

    @classmethod
    def of(cls, em: LocalEM, state: Floats) -> Self:
        """Wrap the fit to the full sample."""
        whole = cls(em.axes, em.regions, state, ())
        return replace(whole, tails=tuple(whole.tail_mass(k) > _EMPTY_TAIL for k in range(len(em.axes))))

    def masses(self, event: int) -> Floats:
        """Return one time's marginal mass in each cell, and then in its tail."""
        masses = np.zeros((self.axes[event].n + 1, self.state.shape[1]))
        for region in self.regions:
            others = tuple(k for k, other in enumerate(region.events) if other != event)
            masses[slice(-1) if event in region.events else -1] += region.masses(self.state).sum(axis=others)
        return masses

    def tail_mass(self, event: int) -> float:
        return float(self.masses(event)[-1, 0])

    def _blank_tail(self, values: Floats, event: int, times: Floats) -> Floats:
        if self.tails[event]:
            axis = self.axes[event]
            values[(times > axis.high + SLACK * axis.width) & np.isfinite(times)] = np.nan
        return values

    def marginal(self, event: int, times: Floats) -> Floats:
        values = _interpolate([self.axes[event]], [times], self.masses(event)[:-1])
        return self._blank_tail(values, event, times)

    def joint(self, first: Floats, second: Floats) -> Floats:
        """Return the density at pairs of times. On a diagonal with a jump, it is the limit from above."""
        density = np.zeros((len(first), self.state.shape[1]))
        for region in self.regions:
            if len(region.events) == 2:
                above = second >= first - SLACK * self.axes[0].width
                here = above == (region.side > 0) if region.side else slice(None)
                density[here] = _interpolate(
                    self.axes, [first[here], second[here]], region.heights(self.state)
                )
        return self._blank_tail(self._blank_tail(density, 0, first), 1, second)

    def survival(self, event: int, times: Floats) -> Floats:
        axis, later = self.axes[event], _later(self.masses(event))
        values = _read(later / later[0], axis, times)
        values[times >= (np.inf if self.tails[event] else axis.high - SLACK * axis.width)] = 0
        return self._blank_tail(values, event, times)

    def conditional(self, first: float, times: Floats, waiting: bool) -> Floats:
        """Return P(T2 > t | T1 = first), and with ``waiting`` given also that T2 > first."""
        axis = self.axes[1]
        # The density may jump at the diagonal, so that is made an edge.
        edges = np.union1d(axis.edges, np.clip(first, axis.low, axis.high))
        masses = (
            self.joint(np.full(len(edges) - 1, first), (edges[1:] + edges[:-1]) / 2) * np.diff(edges)[:, None]
        )
        beyond = np.zeros((1, self.state.shape[1]))
        for region in self.regions:
            if region.events == (0,):
                beyond += _interpolate(self.axes[:1], [np.array([first])], region.heights(self.state))
        later, start = _later(np.vstack([masses, beyond])), first if waiting else -np.inf
        nodes, parts = between(
            np.interp(np.append(start, times.clip(start)), edges, np.arange(len(edges))), len(edges)
        )
        values = (later[nodes] * parts[..., None]).sum(axis=1)
        known = values[0] * (self.axes[0].high - self.axes[0].low) > _NOBODY
        values = np.minimum(values[1:] / np.where(known, values[0], np.nan), 1.0)
        values[times == np.inf] *= 0
        return self._blank_tail(values, 1, times.clip(start))

    def quantiles(self, event: int, levels: Floats) -> Floats:
        """Invert the full sample's distribution function. A quantile that lies in a tail is missing."""
        axis, reached = self.axes[event], 1 - _later(self.masses(event))[:, 0]
        return np.interp(levels, reached, axis.edges, right=np.nan if self.tails[event] else axis.high)

    def precursor(self, ends: Floats, counted: Floats) -> Floats:
        """Return Q of Pantoja-Galicia (2007), equation (1.2), with the sign that is positive for a precursor.

        ``ends`` holds ``t + kappa(t)`` for each kappa and each centre t of the first axis, and ``counted`` is
        the share of each of those cells that lies in the domain of integration.
        """
        first, second = self.axes
        joint = np.zeros((second.n + 1, first.n, self.state.shape[1]))
        for region in self.regions:
            # Given T1 = t, only T2 > t matters, and there the density above the diagonal applies.
            if region.events == (0, 1) and region.side >= 0:
                joint[:-1] = region.heights(self.state).swapaxes(0, 1)
            elif region.events == (0,):
                joint[-1] = region.heights(self.state)
        given, overall = _later(joint), _later(self.masses(1))
        weights, cells = self.masses(0)[:-1], np.arange(first.n)

        def survivors(times: Floats) -> tuple[Floats, Floats]:
            nodes, parts = between(second.position(times), second.n + 1)
            conditional = (given[nodes, cells[:, None]] * parts[..., None]).sum(axis=1)
            return _read(overall, second, times), conditional

        at_risk, at_risk_given = survivors(first.centres)
        weights = weights * counted[:, None] * divide(at_risk_given, at_risk_given + _NOBODY * weights)
        rows = []
        for times in ends:
            left, left_given = survivors(times)
            rows.append((weights * (divide(left, at_risk) - divide(left_given, at_risk_given))).sum(axis=0))
        return np.array(rows)


def _later(masses: Floats) -> Floats:
    """Total each cell with those after it: the survivor function at the edges."""
    later = masses.copy()
    if later[0].size < 400:
        return np.cumsum(later[::-1], axis=0)[::-1]
    for i in range(len(later) - 2, -1, -1):
        later[i] += later[i + 1]
    return later


def _read(at_edges: Floats, axis: Axis, times: Floats) -> Floats:
    nodes, parts = between(axis.position(times), axis.n + 1)
    return (at_edges[nodes] * parts[..., None]).sum(axis=1)


def _interpolate(axes: Sequence[Axis], times: Sequence[Floats], heights: Floats) -> Floats:
    stencils, scale = [], np.ones(len(times[0]))
    for axis, points in zip(axes, times, strict=True):
        stencils.append(between(axis.position(points) - 0.5, axis.n))
        margin = SLACK * axis.width
        scale *= ((points >= axis.low - margin) & (points <= axis.high + margin)) / axis.width
    matrix = product_matrix(stencils, heights.shape[:-1], scale)
    return np.maximum(matrix @ heights.reshape(-1, heights.shape[-1]), 0.0)
