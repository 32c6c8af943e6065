"""The coefficients of a Cox fit, as the engines see them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_COX_SCORES
from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients
from ipcsurv.models.cox._frailty import Frailties
from ipcsurv.models.cox._solve import FullRankRows, ScoreEquations
from ipcsurv.models.cox._sparse import SparsePoint, SparseScores
from ipcsurv.numerics import (
    BLOCK_ROWS,
    CoxPoint,
    Influence,
    LowRank,
    Maximum,
    PartialLikelihood,
    Squares,
    on_threads,
    row_blocks,
    solve_nearby,
)
from ipcsurv.variance._interface import remembered

_TASK_CELLS = 200_000
# A replicate is solved to this share of its distance from the full fit. With few events the steps shrink less
# evenly, so that the next one is harder to foresee, and the share is smaller.
_MANY_EVENTS, _SHARE, _SHARE_OF_FEW = 5_000, 1e-6, 1e-9


class ThroughFrailties(NamedTuple):
    """What the estimated frailties add to the error of ``k`` quantities."""

    slopes: Floats  # k by p: as the frailties follow the parameters
    covariance: Floats  # the model-based one, with the parameters fixed
    rows: Callable[[], Floats]  # the rows' influence, with the parameters fixed


class CoxCoefficients(Coefficients):
    """Coefficients whose likelihood may be sparse.

    ``stopped`` says that the user ended the iteration, so that there is no failure to warn of.
    """

    likelihood: Any
    frailties: Frailties | None = None

    def __init__(
        self, likelihood: Any, weights: Floats, maximum: Maximum[Any], scales: Floats, stopped: bool = False
    ) -> None:
        super().__init__(likelihood, weights, maximum, np.diag(1 / scales))
        self.scales, self._stopped = scales, stopped
        #: The partial likelihood at the maximum, with no penalty.
        self.point: CoxPoint = maximum.point

    def warn_of_trouble(self, names: Sequence[str]) -> None:
        if not self._stopped:
            super().warn_of_trouble(names)

    @cached_property
    def dense_point(self) -> CoxPoint:
        """The point with every column written out, as residuals and the checks of proportionality need."""
        point = self.point
        if not isinstance(point, SparsePoint):
            return point
        self.check_row_scores()
        return point.written_out()

    def check_row_scores(self) -> None:
        """Refuse to write out a sparse fit's scores if the memory would not hold them."""
        if isinstance(self.point, SparsePoint):
            self._check_width(len(self.parameters), "Put a factor with so many levels in strata().")

    def _check_width(self, columns: int, remedy: str) -> None:
        check_size("The rows' scores", len(self.weights) * columns, MAX_COX_SCORES, remedy)

    def row_scores(self) -> Floats:
        return self.dense_point.row_scores()

    def through_frailties(self, slopes: Floats) -> ThroughFrailties:
        """Follow quantities that have these slopes, groups by ``k``, in the log frailties."""
        raise NotImplementedError

    def net_of_frailties(self, point: CoxPoint) -> CoxPoint:
        """Return a point for the columns less what any frailties take up of them."""
        return point

    def influence_on(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return two factors of the rows' influence on quantities with these slopes in the parameters."""
        right = self.inverse_information @ slopes.T
        if not isinstance(self.point, SparsePoint):
            return self.row_scores(), right
        self._check_width(min(right.shape), "Ask for fewer rows or times.")
        if right.shape[1] >= right.shape[0]:
            return self.row_scores(), right
        return SparseScores(self.point, right).to_array(), np.eye(right.shape[1])

    def _influence(self) -> Influence:
        if not isinstance(self.point, SparsePoint):
            return RowScores(self.point, self._scaled_inverse())
        return SparseScores(self.point, self._scaled_inverse())

    def _scaled_inverse(self) -> Floats:
        return self.inverse_information / self.scales

    def _model_covariance(self) -> Floats:
        return self._scaled_inverse() / self.scales[:, None]

    @property
    def _has_score_equations(self) -> bool:
        return type(self.likelihood) is PartialLikelihood

    def _score_equations(self, weights: Floats) -> Any:
        return ScoreEquations(self.point.model, weights)

    @cached_property
    def _witnesses(self) -> FullRankRows:
        return FullRankRows(self.point.model)

    @remembered
    def refit(self, weights: Floats) -> Floats:
        """Solve from scores alone wherever it is certain that no level is lost, and otherwise by Newton."""
        if not len(self.parameters) or not self._has_score_equations:
            if not isinstance(self.point, SparsePoint):
                return super().refit(weights)
            near = np.full((weights.shape[1], len(self.parameters)), np.nan)
            return self._finish_all(near, weights, np.ones(len(near), dtype=bool))
        if self.maximum.diverging.any() or not self.maximum.converged:
            return super().refit(weights)
        first, vouch = weights.T @ self._unit_scores, self._witnesses.vouch
        share = _SHARE if len(self.point.risk.event_rows) >= _MANY_EVENTS else _SHARE_OF_FEW

        def solve(part: slice) -> Floats:
            own = np.ascontiguousarray(weights[:, part])
            equations = self._score_equations(own)
            tolerance = np.maximum(share * np.abs(first[part] @ self.inverse_information).max(axis=1), 1e-13)
            near = solve_nearby(equations, self.parameters, self.inverse_information, first[part], tolerance)
            return self._finish_all(near, own, np.isnan(near).any(axis=1) | ~vouch(own, equations.events))

        return np.vstack(
            on_threads(solve, row_blocks(len(first), max(_TASK_CELLS // len(weights), 1)), fewest=2)
        )

    def refitted(self, weights: Floats) -> Iterator[tuple[int, CoxPoint]]:
        """Yield the position of each column of weights that has estimates, with its point."""
        for b, parameters in enumerate(self.refit(weights)):
            if not np.isnan(parameters).any():
                yield b, self.likelihood.evaluate(parameters, np.ascontiguousarray(weights[:, b]))

    def _finish_all(self, near: Floats, weights: Floats, doubtful: np.ndarray) -> Floats:
        with np.errstate(all="ignore"):
            for b in np.flatnonzero(doubtful):
                near[b] = self._finish(near[b], np.ascontiguousarray(weights[:, b]))
        return near


class RowScores(LowRank):
    """``point.row_scores() @ right``. The scores are written out only if totals by PSU will not do."""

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
    """Return ``point.row_scores()`` totalled in ``n`` groups, a column at a time, which stays in cache."""
    x, risk, sums, rate = point.model.x, point.risk, point.hazards.sums, point.hazards.rate
    groups, late, events = codes.astype(np.int32), np.flatnonzero(risk.enter), risk.event_rows
    ended, residuals = point.weights[events], -point.expected
    residuals[events] += ended

    def by_group(values: Floats, owners: Ints, lines: Ints, width: int) -> Any:
        return sparse.coo_array((values, (owners, lines.astype(np.int32))), (n, width))

    own = sparse.csc_array((residuals, groups, np.arange(len(x) + 1, dtype=np.int32)), (n, len(x)))
    leaving = by_group(rate, groups, sums.ends, sums.n_lines)
    entering = by_group(rate[late], groups[late], risk.enter[late], sums.n_lines)
    failing = by_group(ended, groups[events], risk.event_slots, sums.n_slots)
    (slopes, tied_slopes), means = point.hazard_slopes(), point.event_means()

    def totals(j: int) -> Floats:
        drifts = sums.running(slopes[:, j], tied_slopes[:, j])
        return own @ x[:, j] + leaving @ drifts - entering @ drifts - failing @ means[:, j]

    return np.array(on_threads(totals, range(x.shape[1]), fewest=2)).T
