"""Harrell's concordance, weighted, in O(n log n) array operations."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ipcsurv._types import Floats, Ints


class Scored(NamedTuple):
    """Rows with a risk score, and what is known of their times."""

    risk: Floats
    left: Floats
    right: Floats
    start: Floats | None
    strata: Ints


@dataclass(frozen=True)
class Pairs:
    """The pairs of rows whose events can be ordered, laid out as one sweep back through time.

    An event lies in (left, right], or at ``left`` if they are equal. A pair is ordered when one event
    surely comes first, in one stratum, after the other row's ``start``. Each entry is a row that joins the
    pool of survivors (``sign`` 1), leaves it (-1), or has its event and is compared with the pool (0).
    ``emphasis`` multiplies the weight of each entry's comparisons, and counts as fixed.
    """

    rows: Ints
    sign: Floats
    ranks: Ints
    scored: Scored
    emphasis: Floats | float = 1.0

    @classmethod
    def of(
        cls, risk: Floats, left: Floats, right: Floats, start: Floats | None, strata: Ints | None
    ) -> "Pairs":
        events = np.flatnonzero(np.isfinite(right))
        strata = np.zeros(len(risk), dtype=np.intp) if strata is None else strata
        # At one time, exact events join after the comparisons, and every other change comes before them.
        pool = np.arange(len(risk)) if start is None else np.flatnonzero(start < left)
        entry = np.full(len(pool), -np.inf) if start is None else start[pool]
        rows = np.concatenate([pool, pool, events])
        times = np.concatenate([left[pool], entry, right[events]])
        turn = np.concatenate(
            [2 * (left == right)[pool], np.zeros(len(pool), int), np.ones(len(events), int)]
        )
        order = np.lexsort((turn, -times, strata[rows]))
        sign = np.repeat([1.0, -1.0, 0.0], [len(pool), len(pool), len(events)])
        return cls(
            rows[order], sign[order], _ranks(risk)[rows[order]], Scored(risk, left, right, start, strata)
        )

    def _entries(self, weights: Floats) -> tuple[Floats, Floats, float]:
        """Return each entry's change to the pool, its weight as an event, and the weight of all pairs."""
        change, query = weights[self.rows] * self.sign, weights[self.rows] * (self.sign == 0) * self.emphasis
        pairs = float(query @ np.cumsum(change))
        return change, query, pairs if pairs > 1e-12 * query.sum() * weights.max(initial=0.0) else np.nan

    def concordance(self, weights: Floats) -> float:
        """Return the weighted share of pairs whose earlier event has the higher risk. Ties count half."""
        change, query, pairs = self._entries(weights)
        if np.isnan(pairs):
            return np.nan
        total = 0.0
        for high, (moves, asks) in _by_bit(self.ranks, change, query):
            total += asks @ np.cumsum(moves) / 2 if high is None else (asks * high) @ np.cumsum(moves * ~high)
        return float(total / pairs)

    def margins(self, weights: Floats) -> Floats:
        """Return, for each row's event, the weight of survivors of lower risk less that of higher risk."""
        change, asks = weights[self.rows] * self.sign, self.sign == 0
        lower = np.zeros(len(self.rows))
        for high, (moves, places) in _by_bit(self.ranks, change, np.arange(len(change))):
            lower[places] += np.cumsum(moves) / 2 if high is None else high * np.cumsum(moves * ~high)
        return np.bincount(self.rows, asks * (2 * lower - np.cumsum(change)), len(weights)).astype(float)

    def influence(self, weights: Floats) -> Floats:
        """Return each row's weight times the derivative of the concordance in that weight."""
        change, query, pairs = self._entries(weights)
        among = query * np.cumsum(change) + change * _after(query)
        agreeing = np.zeros(len(self.rows))
        for high, (moves, asks, places) in _by_bit(self.ranks, change, query, np.arange(len(query))):
            moves, asks = (moves, asks / 2) if high is None else (moves * ~high, asks * high)
            agreeing[places] += asks * np.cumsum(moves) + moves * _after(asks)
        value = agreeing.sum() / (2 * pairs)
        return np.bincount(self.rows, agreeing - value * among, len(weights)) / pairs


def concordance(
    risk: Floats, left: Floats, right: Floats, weights: Floats, start: Floats | None, strata: Ints | None
) -> float:
    """Return the concordance alone, or NaN if no pair can be ordered."""
    return Pairs.of(risk, left, right, start, strata).concordance(weights) if len(risk) else np.nan


def _after(values: Floats) -> Floats:
    return np.cumsum(values[::-1])[::-1]


def _ranks(risk: Floats) -> Ints:
    """Rank the risks, as ties where they differ only by the rounding of a matrix product."""
    values, ranks = np.unique(risk, return_inverse=True)
    distinct = np.diff(values) > 8 * np.finfo(float).eps * np.abs(values[1:])
    return np.concatenate([[0], np.cumsum(distinct)])[ranks]


def _by_bit(ranks: Ints, *columns: np.ndarray) -> Iterator[tuple[Any, tuple[np.ndarray, ...]]]:
    """Yield each bit of the ranks from the highest, and then None, with the columns in a matching order.

    A stable partition on each bit keeps together the entries whose higher bits agree, and at last those of
    equal rank. Each row's two changes cancel within its group, so running sums need no reset between groups.
    """
    for bit in reversed(range(int(ranks.max()).bit_length())):
        high = (ranks >> bit) & 1 == 1
        yield high, columns
        order = np.concatenate([np.flatnonzero(~high), np.flatnonzero(high)])
        ranks, columns = ranks[order], tuple(column[order] for column in columns)
    yield None, columns
