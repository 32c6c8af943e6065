"""The rows' influence on Cox's coefficients, totalled by PSU without being written out."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import BLOCK_ROWS, CoxPoint, Influence, LowRank, Squares, on_threads, row_blocks


class RowScores(LowRank):
    """``point.row_scores() @ right``. The scores are made only if something needs them row by row."""

    point: CoxPoint

    def __init__(self, point: CoxPoint, right: Floats) -> None:
        vars(self).update(point=point, right=right)

    @cached_property
    def left(self) -> Floats:  # type: ignore[override]
        return self.point.row_scores()

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.point.weights), self.right.shape[1]

    def _is_large(self) -> bool:
        return type(self.point) is CoxPoint and self.point.hazards.sums.fused and self.shape[0] > BLOCK_ROWS

    def collapse(self, codes: Ints, n: int) -> Influence:
        if not self._is_large() or "left" in vars(self):
            return super().collapse(codes, n)
        return LowRank(score_totals(self.point, codes, n), self.right)

    def covariance(self, terms: Sequence[Squares]) -> Floats:
        finest = max((len(term.coefficients) for term in terms), default=self.shape[0])
        # The general method goes through ``collapse`` where the groups are nested.
        if self._is_large() and 2 * finest < self.shape[0]:
            return Influence.covariance(self, terms)
        return super().covariance(terms)


def score_totals(point: CoxPoint, codes: Ints, n: int) -> Floats:
    """Return ``point.row_scores()`` totalled in ``n`` groups, by sparse products with x and the slots."""
    x, sums, rate, expected = point.model.x, point.hazards.sums, point.hazards.rate, point.expected
    drifts, means = sums.running(*point.hazard_slopes()), np.ascontiguousarray(point.event_means())

    def totals(rows: slice) -> Floats:
        groups, ended = codes[rows].astype(np.int32), point.weights[rows] * point.model.is_event[rows]

        def add(scale: Floats, which: Ints | slice, lines: Ints, table: Floats) -> Floats:
            return sparse.coo_array((scale, (groups[which], lines.astype(np.int32))), (n, len(table))) @ table

        everyone, events, late = slice(None), np.flatnonzero(ended), np.flatnonzero(point.risk.enter[rows])
        found = add(rate[rows], everyone, sums.ends[rows], drifts)
        found -= add(rate[rows][late], late, point.risk.enter[rows][late], drifts)
        found -= add(ended[events], events, point.risk.leave[rows][events], means)
        residuals = ended - expected[rows]
        for j in range(x.shape[1]):
            found[:, j] += np.bincount(codes[rows], x[rows, j] * residuals, n)
        return found

    # Each block fills a whole table, so many groups get long blocks.
    first, *rest = on_threads(totals, row_blocks(len(x), max(4 * BLOCK_ROWS, 4 * n)), fewest=2)
    for part in rest:
        first += part
    return first
