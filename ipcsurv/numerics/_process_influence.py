"""The influence of rows on a whole curve, without a table of rows or PSUs by times.

A row's influence on a cumulative hazard jumps at its own event, and drifts down while it is at risk. The
drift is common to all rows up to a rate, so a PSU's total changes its form only where one of its rows begins
or ends, and sums of squares are running sums over those change points.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_ROW_TIMES
from ipcsurv._types import Floats, Ints
from ipcsurv.numerics._change_points import Pairs, RunningSquares
from ipcsurv.numerics._influence import Dense, Influence, Squares, apply_squares
from ipcsurv.numerics._risk_sets import RiskSets, picks
from ipcsurv.numerics._sums import running, sum_by
from ipcsurv.numerics._threads import BLOCK_ROWS, total_blocks

_CHUNK_CELLS = 1_000_000
_FEW_COLUMNS = 3
_FEW_LOADINGS = 64
_FAR_APART = 8
_WIDEST_RANGE = 1e7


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
        if self._has_few_slots and loadings.shape[1] <= _FEW_LOADINGS:
            owner = self.owner
            return self._in_blocks(
                lambda rows: loadings[rows] if owner is None else loadings.take(owner[rows], 0)
            )
        exposed = self.risk.at_risk(loadings, self.rate, self.owner)
        return self._read(
            exposed, (self.risk.at_events(loadings, p.jump, self.owner) for p in self.components)
        )

    def project_made(self, make: Callable[[slice], Floats]) -> Floats:
        if self._has_few_slots and self.owner is None:
            return self._in_blocks(make)
        return self.project(make(slice(None)))

    @property
    def _has_few_slots(self) -> bool:
        return len(self.risk.times) <= BLOCK_ROWS // 16 < len(self.rate) and not self.risk.exact

    def _in_blocks(self, make: Callable[[slice], Floats]) -> Floats:
        """Total the loadings over exits, entries and jumps in one pass, while a block is in the cache."""
        risk, m, jumps = self.risk, len(self.risk.times), np.zeros((len(self.components), len(self.rate)))
        jumps[:, risk.event_rows] = [part.jump for part in self.components]

        def totals(rows: slice) -> Floats:
            leave, rate = risk.leave[rows], self.rate[rows]
            entries = [(leave + m * k, jump[rows]) for k, jump in enumerate(jumps, start=1)]
            return picks([(leave, rate), (risk.enter[rows], -rate), *entries], m * (1 + len(jumps))).T @ make(
                rows
            )

        changes, *events = np.split(total_blocks(totals, len(self.rate), BLOCK_ROWS // 2), 1 + len(jumps))
        exposed = np.cumsum(changes[::-1], axis=0)[::-1]
        exposed[risk.bounds[:-1]] = 0.0
        return self._read(exposed, events)

    def _read(self, exposed: Floats, events: Iterable[Floats]) -> Floats:
        """Finish a projection, from the loadings' totals at risk and over each component's jumps."""
        result = np.zeros((len(self.slots), exposed.shape[1]))
        n, bounds = len(exposed), self.risk.bounds
        if self.cumulative and _FAR_APART * len(self.slots) < n:
            # Far apart, the slots that are read need only the totals between them.
            ends = np.union1d(self.slots, bounds[1:] - 1)
            gaps, places = np.searchsorted(ends, np.arange(n)), np.searchsorted(ends, self.slots)
            for part, own in zip(self.components, events, strict=True):
                steps = sum_by(gaps, own, len(ends)) - picks([(gaps, part.drift)], len(ends)).T @ exposed
                result += part.factor[:, None] * running(steps, np.searchsorted(ends, bounds))[places]
            return result.T
        for part, own in zip(self.components, events, strict=True):
            result += part.factor[:, None] * self._path(own - part.drift[:, None] * exposed)[self.slots]
        return result.T

    def variances(self, terms: Sequence[Squares]) -> Floats:
        if len(self.slots) <= _FEW_COLUMNS:
            return Dense(self.to_array()).variances(terms)
        if self.owner is not None:
            terms = [Squares(term.codes[self.owner], term.coefficients) for term in terms]
        if not len(heavy := self._heavy_rows()):
            return self._running_variances(terms)
        result = np.zeros(len(self.slots))
        for term in terms:
            groups = term.codes
            apart = np.isin(groups, groups[heavy])
            remedy = "Some risks or weights dwarf the rest. Ask for fewer times, or check for outliers."
            check_size(
                "The influence of the heaviest rows", apart.sum() * len(self.slots), MAX_ROW_TIMES, remedy
            )
            labels, codes = np.unique(groups[apart], return_inverse=True)
            for columns, totals in (
                self._only(np.flatnonzero(apart)).collapse(codes, len(labels))._by_columns()
            ):
                result[columns] += term.coefficients[labels] @ totals**2
            if not apart.all():
                rest = np.flatnonzero(~apart)
                result += self._only(rest)._running_variances([Squares(groups[rest], term.coefficients)])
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

    def _running_variances(self, terms: Sequence[Squares]) -> Floats:
        """Return the variances under terms that group the rows."""
        factors, result = [part.factor for part in self.components], np.zeros(len(self.slots))
        pairs = list(combinations_with_replacement(range(len(factors)), 2))
        if not (pairs := [(a, b) for a, b in pairs if (factors[a] * factors[b]).any()]):
            return result
        most = len(self.rate) // len(self.risk.times)
        found = [self._squares_by_cell(term, pairs) for term in terms if len(term.coefficients) <= most]
        if rest := [term for term in terms if len(term.coefficients) > most]:
            jumps, drifts = zip(*((part.jump, part.drift) for part in self.components), strict=True)
            squares = RunningSquares(self.risk, self.rate, jumps, drifts, rest)
            found.append(squares.cumulative(pairs) if self.cumulative else squares.single(pairs))
        for by_pair in found:
            for (a, b), by_slot in zip(pairs, by_pair, strict=True):
                result += (1 + (a != b)) * factors[a] * factors[b] * by_slot[self.slots]
        return result

    def _path(self, steps: Floats) -> Floats:
        return self.risk.accumulate(steps) if self.cumulative else steps

    def _squares_by_cell(self, term: Squares, pairs: Pairs) -> list[Floats]:
        """Square the groups' totals directly, when there are fewer groups times slots than rows."""
        risk, groups, shape = self.risk, term.codes, (len(self.risk.times), len(term.coefficients))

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
        return [(totals[a] * totals[b]) @ term.coefficients for a, b in pairs]
