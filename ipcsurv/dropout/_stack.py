"""The stacked estimating equations behind dropout weights: solving them, and their derivatives.

Every kind of weight is a product of fitted chances, each to the power -1, 0 or 1. A regression's rows may be
weighted by earlier regressions' chances, so the system is triangular: it is solved forwards, and
differentiated backwards.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.dropout._binary_regression import BinaryFit, BinaryModel
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.numerics import sum_by

_LARGEST_LOG = 300.0


@dataclass(frozen=True)
class Block:
    """One regression, and the rows of the follow-up that it covers.

    The chance of what happened enters the weight to the given ``power``. The equation weights its rows by the
    ``prior``: nothing, the ``"history"`` (the product over earlier waves of the blocks ``in_history``), or
    the chance of ``"staying"`` under the block just before it.
    """

    rows: Ints
    model: BinaryModel
    coefficients: Floats
    power: int = -1
    prior: Literal["none", "history", "staying"] = "none"
    in_history: bool = False


@dataclass(frozen=True)
class Stack:
    """Blocks in the order in which they are solved, and the people's design weights if the fits use them.

    If it is ``tilted``, the odds of loss depend on the unseen outcome.
    """

    follow_up: FollowUp
    blocks: Sequence[Block]
    person_weights: Floats | None = None
    tilted: bool = False

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's place among all the coefficients."""
        ends = np.cumsum([len(block.coefficients) for block in self.blocks]).tolist()
        return [slice(end - len(b.coefficients), end) for b, end in zip(self.blocks, ends, strict=True)]

    @cached_property
    def coefficients(self) -> Floats:
        return np.concatenate([np.empty(0), *(block.coefficients for block in self.blocks)])

    def solve(self, case_weights: Floats) -> list[BinaryFit]:
        """Solve under each row of people's case weights, starting from the blocks' coefficients."""
        fits: list[BinaryFit] = []
        for block, weights in self._weighted(case_weights, fits):
            fits.append(block.model.refit(weights, block.coefficients))
        return fits

    def _weighted(self, case_weights: Floats, solved: Sequence[BinaryFit]) -> Iterator[tuple[Block, Floats]]:
        """Yield each block with its rows' weights. By the next step, ``solved`` must hold its solution."""
        if self.person_weights is not None:
            case_weights = case_weights * self.person_weights
        history = np.zeros(case_weights.shape if self._has_history else (0, 0))
        for k, block in enumerate(self.blocks):
            person = self.follow_up.person[block.rows]
            weights = case_weights.take(person, axis=1)
            if block.prior == "history":
                weights *= np.exp(np.minimum(history[:, person], _LARGEST_LOG))
            elif block.prior == "staying":
                weights *= np.exp(self.blocks[k - 1].model.terms_if(False, solved[k - 1].coefficients).loglik)
            yield block, weights
            if block.in_history:
                history[:, person] += block.power * block.model.chances(solved[k].coefficients).loglik

    @cached_property
    def _has_history(self) -> bool:
        return any(block.in_history for block in self.blocks)

    def log_factors(self, coefficients: Floats, powers: tuple[int, ...] = (-1, 1)) -> Floats:
        """Return what each row's own wave adds to the log weight: rows by sets of coefficients."""
        values = np.zeros((len(self.follow_up.person), len(coefficients)))
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.power in powers:
                values[block.rows] += block.power * block.model.chances(coefficients[:, span]).loglik.T
        return values

    @cached_property
    def slopes(self) -> list[Floats]:
        """The derivative of each block's log factors in its linear predictor."""
        return [block.power * block.model.chances(block.coefficients).slope for block in self.blocks]

    @cached_property
    def _linearised(self) -> list[tuple[Floats, Floats]]:
        """Each block's weighted residuals, and the inverse of its information."""
        solved = [BinaryFit.at(block.coefficients) for block in self.blocks]
        weighted = self._weighted(np.ones((1, len(self.follow_up.ids))), solved)
        return [block.model.linearise(block.coefficients, weights[0]) for block, weights in weighted]

    def pull_back(self, on_coefficients: Floats, on_factors: Floats | None = None) -> Floats:
        """Return each person's influence on some quantities: people by quantities.

        The arguments are their derivatives in the coefficients, and in the rows' log factors.
        """
        n_people = len(self.follow_up.ids)
        influence = np.zeros((n_people, on_coefficients.shape[1]))
        on_history = np.zeros(influence.shape if self._has_history else (0, 0))
        on_staying: Floats | None = None
        for k, block in reversed(list(enumerate(self.blocks))):
            x, person = block.model.x, self.follow_up.person[block.rows]
            gradient = on_coefficients[self.spans[k]].copy()
            if on_factors is not None and block.power:
                gradient += x.T @ (self.slopes[k][:, None] * on_factors.take(block.rows, axis=0))
            if block.in_history:
                gradient += (x.T * self.slopes[k]) @ on_history.take(person, axis=0)
            if on_staying is not None:
                gradient += (x.T * block.model.terms_if(False, block.coefficients).slope) @ on_staying
            # Coefficients depend on few blocks each, so most columns are often zero.
            live = np.flatnonzero(gradient.any(axis=0))
            used = slice(live[0], live[-1] + 1) if len(live) and block.prior != "staying" else slice(None)
            residuals, inverse = self._linearised[k]
            own = residuals[:, None] * (x @ (inverse @ gradient[:, used]))
            totals = sum_by(person, own, n_people)
            influence[:, used] += totals
            if block.prior == "history":
                on_history[:, used] += totals
            on_staying = own if block.prior == "staying" else None
        return influence
