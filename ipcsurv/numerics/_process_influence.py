"""The influence of rows on a whole curve, without a table of rows or PSUs by times.

A row's influence on a cumulative hazard jumps at its own event, and drifts down while it is at risk. The
drift is common to all rows up to a rate, so a PSU's total changes its form only where one of its rows begins
or ends, and sums of squares are running sums over those change points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._change_points import ChangePoints
from ipcsurv.numerics._influence import Dense, Influence, Squares, apply_squares
from ipcsurv.numerics._risk_sets import RiskSets
from ipcsurv.numerics._sums import rows_by, sum_by

_CHUNK_CELLS = 1_000_000
_BLOCK_ROWS = 100_000
_FEW_COLUMNS = 3
_WIDEST_RANGE = 1e7
_MAX_DIRECT = 2_000_000_000
Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class Component:
    """One process: a ``jump`` for each event, a ``drift`` for each slot, and a ``factor`` for each column."""

    jump: Floats
    drift: Floats
    factor: Floats


@dataclass(frozen=True)
class ProcessInfluence(Influence):
    """Row i's influence on column j is the sum over components of ``factor[j]`` times its process.

    The process is its jump, less ``rate[i]`` times the drift while it is at risk, over the slots of a stratum
    up to ``slots[j]``; or in that slot alone, if not ``cumulative``.
    """

    risk: RiskSets
    rate: Floats
    components: Sequence[Component]
    slots: Ints
    cumulative: bool = True
    owner: Ints | None = None
    n_owners: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rate) if self.owner is None else self.n_owners, len(self.slots)

    def collapse(self, codes: Ints, n: int) -> "ProcessInfluence":
        return replace(self, owner=codes if self.owner is None else codes[self.owner], n_owners=n)

    def take(self, columns: Ints) -> "ProcessInfluence":
        components = [replace(part, factor=part.factor[columns]) for part in self.components]
        return replace(self, slots=self.slots[columns], components=components)

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        if len(self.rate) * len(self.slots) <= _CHUNK_CELLS:
            return super().covariance(terms)
        result = np.vstack([self.project(apply_squares(terms, values)) for _, values in self._by_columns()])
        return (result + result.T) / 2

    def to_array(self) -> Floats:
        result = np.empty(self.shape, order="F")
        for columns, values in self._by_columns():
            result[:, columns] = values
        return result

    def _by_columns(self) -> Iterator[tuple[slice, Floats]]:
        """Write the matrix out, a few columns at a time."""
        step = max(_CHUNK_CELLS // (len(self.rate) + self.risk.exact * len(self.risk.times)), 1)
        paths = [self._path(part.drift) for part in self.components]
        for first in range(0, len(self.slots), step):
            columns = slice(first, first + step)
            rows = self._rows(columns, paths).T
            yield columns, rows if self.owner is None else sum_by(self.owner, rows, self.n_owners)

    def _rows(self, columns: slice, paths: list[Floats]) -> Floats:
        risk, last = self.risk, self.slots[columns, None]
        before = risk.bounds[risk.stratum[last]] if self.cumulative else last - 1
        enter, leave = np.clip(risk.enter, before, last), np.clip(risk.leave, before, last)
        jumped = (before < risk.event_slots) & (risk.event_slots <= last)
        result = np.zeros(enter.shape)
        for part, path in zip(self.components, paths, strict=True):
            if not self.cumulative:
                exposure = path[last] * (enter < leave)
            elif risk.exact:
                slots = np.arange(len(path))
                exposure = risk.over_rows((part.drift * ((before < slots) & (slots <= last))).T).T
            else:
                exposure = path[leave] - path[enter]
            own = -self.rate * exposure
            own[:, risk.event_rows] += jumped * part.jump
            result += part.factor[columns, None] * own
        return result

    def project(self, loadings: Floats) -> Floats:
        exposed = self.risk.at_risk(loadings, self.rate, self.owner)
        result = np.zeros((len(self.slots), loadings.shape[1]))
        for part in self.components:
            steps = self.risk.at_events(loadings, part.jump, self.owner) - part.drift[:, None] * exposed
            result += part.factor[:, None] * self._path(steps)[self.slots]
        return result.T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        if len(self.slots) <= _FEW_COLUMNS:
            return Dense(self.to_array()).variances(terms)
        result, heavy = np.zeros(len(self.slots)), self._heavy_rows()
        for term in terms:
            groups = term.codes if self.owner is None else term.codes[self.owner]
            if not len(heavy):
                result += self._running_variances(groups, term.coefficients)
                continue
            apart = np.isin(groups, groups[heavy])
            remedy = "Some risks or weights dwarf the rest. Ask for fewer times, or check for outliers."
            check_size(
                "The influence of the heaviest rows", apart.sum() * len(self.slots), _MAX_DIRECT, remedy
            )
            labels, codes = np.unique(groups[apart], return_inverse=True)
            for columns, totals in (
                self._only(np.flatnonzero(apart)).collapse(codes, len(labels))._by_columns()
            ):
                result[columns] += term.coefficients[labels] @ totals**2
            if not apart.all():
                rest = np.flatnonzero(~apart)
                result += self._only(rest)._running_variances(groups[rest], term.coefficients)
        return result

    def _heavy_rows(self) -> Ints:
        """Find the rows whose rounding error, left in a running sum, would swamp the smallest risk set."""
        if self.rate.max() <= _WIDEST_RANGE * self.rate.min():
            return np.empty(0, dtype=np.intp)
        smallest = self.risk.at_risk(self.rate)[self.risk.event_slots].min(initial=np.inf)
        return np.flatnonzero(self.rate > _WIDEST_RANGE * smallest)

    @cached_property
    def _event_numbers(self) -> Ints:
        """Each row's place among the events, or -1."""
        numbers = np.full(len(self.rate), -1)
        numbers[self.risk.event_rows] = np.arange(len(self.risk.event_rows))
        return numbers

    def _only(self, rows: Ints) -> "ProcessInfluence":
        risk, numbers = self.risk, self._event_numbers[rows]
        places = np.flatnonzero(numbers >= 0)
        risk = replace(risk, enter=risk.enter[rows], leave=risk.leave[rows], event_rows=places)
        components = [replace(part, jump=part.jump[numbers[places]]) for part in self.components]
        return ProcessInfluence(risk, self.rate[rows], components, self.slots, self.cumulative)

    def _running_variances(self, groups: Ints, coefficients: Floats) -> Floats:
        factors, result = [part.factor for part in self.components], np.zeros(len(self.slots))
        pairs = list(combinations_with_replacement(range(len(factors)), 2))
        if pairs := [(a, b) for a, b in pairs if (factors[a] * factors[b]).any()]:
            few_cells = len(coefficients) * len(self.risk.times) <= len(groups)
            method = self._squares_by_cell if few_cells else self._squares_in_blocks
            for (a, b), by_slot in zip(pairs, method(groups, coefficients, pairs), strict=True):
                result += (1 + (a != b)) * factors[a] * factors[b] * by_slot[self.slots]
        return result

    def _path(self, steps: Floats) -> Floats:
        return self.risk.accumulate(steps) if self.cumulative else steps

    def _squares_by_cell(self, groups: Ints, coefficients: Floats, pairs: Pairs) -> list[Floats]:
        """Square the groups' totals directly, when there are fewer groups times slots than rows."""
        risk, shape = self.risk, (len(self.risk.times), len(coefficients))

        def table(slots: Ints, owners: Ints, values: Floats) -> Floats:
            return sum_by(slots * shape[1] + owners, values, shape[0] * shape[1]).reshape(shape)

        changes = table(risk.leave, groups, self.rate) - table(risk.enter, groups, self.rate)
        exposed = np.cumsum(changes[::-1], axis=0)[::-1]
        totals = [
            self._path(
                table(risk.event_slots, groups[risk.event_rows], part.jump) - part.drift[:, None] * exposed
            )
            for part in self.components
        ]
        return [(totals[a] * totals[b]) @ coefficients for a, b in pairs]

    def _squares_in_blocks(self, groups: Ints, coefficients: Floats, pairs: Pairs) -> list[Floats]:
        """Add up blocks of whole groups, which fit the cache. Each block costs a pass over the slots."""
        n_blocks = len(groups) // max(_BLOCK_ROWS, 2 * len(self.risk.times))
        if n_blocks < 2:
            return self._squares_by_change(groups, coefficients, pairs)
        width = -(-len(coefficients) // n_blocks)
        total = np.zeros((len(pairs), len(self.risk.times)))
        for block, rows in enumerate(rows_by(groups // width, n_blocks)):
            if len(rows):
                first = block * width
                own = coefficients[first : first + width]
                total += self._only(rows)._squares_by_change(groups[rows] - first, own, pairs)
        return list(total)

    def _squares_by_change(self, groups: Ints, coefficients: Floats, pairs: Pairs) -> list[Floats]:
        """Follow the sum of squares from slot to slot.

        With T a group's total and B its rate at risk, a slot with drift d takes T to T - B d, and then adds
        the jumps. So the sum of T squared needs only the sums of B T and of B squared.
        """
        points = ChangePoints(self.risk, self.rate, groups, coefficients)
        rates_squared = points.rates_squared()
        drifts = [part.drift for part in self.components]
        jumps = [points.at_exits(part.jump) for part in self.components]
        if not self.cumulative:
            return [
                points.single_slots(drifts[a], jumps[a], drifts[b], jumps[b], rates_squared) for a, b in pairs
            ]
        totals, products = [], []
        for drift, jump in zip(drifts, jumps, strict=True):
            totals.append(points.totals(self.risk.accumulate(drift), jump))
            change = points.by_slot(points.change * totals[-1] + points.before * jump)
            products.append(points.earlier(change - drift * rates_squared))
        squares = []
        for a, b in pairs:
            steps = points.by_slot(jumps[a] * (totals[b] - jumps[b]) + jumps[b] * totals[a])
            steps += drifts[a] * (drifts[b] * rates_squared - products[b]) - drifts[b] * products[a]
            squares.append(self.risk.accumulate(steps))
        return squares
