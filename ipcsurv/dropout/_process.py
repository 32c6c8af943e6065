"""Fitted dropout models as arrays: the weights, their derivatives, and their refits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_DROPOUT_PEOPLE, MAX_DROPOUT_ROWS, Limit
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._follow_up import FollowUp
from ipcsurv.dropout._placement import CERTAIN, LOST, SHARED, place
from ipcsurv.dropout._stack import Stack
from ipcsurv.numerics import in_blocks, sum_by
from ipcsurv.variance._interface import DropoutLink, DropoutWeights

# Keeps finite the weight of someone whom a replicate leaves out, so that zero times it is zero.
_LARGEST_WEIGHT = 1e30
_CHUNK = 8192


class CellWeights(DropoutWeights):
    """The weights that the engines see, with the people and waves that they are for."""

    follow_up: FollowUp
    ids: pd.Index
    description: str
    cell_capped: Bools
    stabilised_by: tuple[str, ...] = ()

    @property
    def unstabilised(self) -> "CellWeights":
        """The weights of the same cells with no numerator, under which they stand for everyone."""
        return self

    def is_better_by_wave(self, n_rows: int, n_estimates: int) -> bool:
        large = (
            len(self.ids) * self.n_terms > MAX_DROPOUT_PEOPLE.most
            or n_rows * self.n_terms > MAX_DROPOUT_ROWS.most
        )
        return n_estimates <= self.n_terms // (1 if large else 4)

    def adjustment(self, cells: Ints, values: Floats) -> Floats:
        return self.person_influence @ (self.log_weight_gradient(cells).T @ values)


def weights_behind(link: DropoutLink) -> CellWeights:
    """Return all that is known of a sample's dropout weights."""
    return cast(CellWeights, link.process)


@dataclass(frozen=True)
class ResponseChain:
    """The chance of answering at each wave, if that is a two-state Markov chain with no covariates.

    ``term`` is the position of each transition's log odds of a miss among the coefficients, or -1 where all
    did the same and the chance is ``fixed``. A cohort is ``asked`` in the same waves, and its chain
    stands still in the others.
    """

    term: Ints
    fixed: Floats
    asked: Bools
    cohort: Ints
    wave: Ints

    @classmethod
    def of(cls, stack: Stack) -> "ResponseChain":
        """Read the chain from a stack whose blocks of power one each hold one intercept."""
        table = stack.follow_up
        term, fixed = np.full((len(table.by_wave), 2), -1), np.ones((len(table.by_wave), 2))
        fixed[table.wave[table.asked], table.after_miss[table.asked].astype(int)] = table.lost[table.asked]
        for block, span in zip(stack.blocks, stack.spans, strict=True):
            if block.power == 1:
                term[table.wave[block.rows[0]], int(table.after_miss[block.rows[0]])] = span.start
        starts, cohort = np.unique(table.wave[table.first_row], return_inverse=True)
        asked = starts[:, None] <= np.arange(len(term))
        if not table.asked.all():
            asked = asked[cohort]
            asked[table.person, table.wave] = table.asked
            asked, cohort = np.unique(asked, axis=0, return_inverse=True)
        return cls(term, fixed, asked, cohort.ravel()[table.person], table.wave)

    def log_chances(self, coefficients: Floats) -> Floats:
        """Return the log chance of answering: rows of the follow-up by sets of coefficients."""
        return np.log(np.maximum(self._answering(self._missing(coefficients)), 1e-300))[
            self.wave, self.cohort
        ]

    def gradient(self, coefficients: Floats) -> Floats:
        """Return the derivatives of the log chances: waves by cohorts by coefficients."""
        missing = self._missing(coefficients[None])
        answering = self._answering(missing)
        slopes = np.zeros((len(missing) + 1, len(self.asked), len(coefficients)))
        for t, (after_answer, after_miss) in enumerate(missing[:, :, 0]):
            before = answering[t - 1, :, 0] if t else np.ones(len(self.asked))
            slopes[t + 1] = (after_miss - after_answer) * slopes[t]
            for term, q, share in zip(self.term[t], missing[t, :, 0], (before, 1.0 - before), strict=True):
                if term >= 0:
                    slopes[t + 1, :, term] -= share * q * (1.0 - q)
            slopes[t + 1, ~self.asked[:, t]] = slopes[t, ~self.asked[:, t]]
        return slopes[1:] / np.maximum(answering, 1e-300)

    def _missing(self, coefficients: Floats) -> Floats:
        fitted = special.expit(np.append(coefficients.T, np.zeros((1, len(coefficients))), axis=0)[self.term])
        return np.where(self.term[:, :, None] >= 0, fitted, self.fixed[:, :, None])

    def _answering(self, missing: Floats) -> Floats:
        chances = np.ones((len(missing) + 1, len(self.asked), missing.shape[2]))
        for t, (after_answer, after_miss) in enumerate(missing):
            chances[t + 1] = chances[t] * (1.0 - after_answer) + (1.0 - chances[t]) * (1.0 - after_miss)
            chances[t + 1, ~self.asked[:, t]] = chances[t, ~self.asked[:, t]]
        return chances[1:]


class DropoutProcess(CellWeights):
    """Weights that multiply a person's fitted chances so far (Hajducek and Lawless, 2013, 3.1 and 3.2).

    A ``chain`` divides them by the wave's chance of an answer. A wave that was missed has weight zero,
    unless the weights are for whole ``paths`` of answers and misses. Coefficients are in each block's
    orthogonal basis. ``plain`` is the process without the user's numerator, if that takes a fit of its own.
    """

    def __init__(
        self,
        stack: Stack,
        max_weight: float | None,
        description: str,
        chain: ResponseChain | None = None,
        paths: bool = False,
        stabilised_by: tuple[str, ...] = (),
        plain: "DropoutProcess | None" = None,
    ) -> None:
        table = self.follow_up = stack.follow_up
        self.stack, self.chain, self.max_weight, self.description = stack, chain, max_weight, description
        self.ids, self.person_weights, self.coefficients = table.ids, stack.person_weights, stack.coefficients
        self.n_terms, self.n_cells = len(self.coefficients), SHARED + len(table.person)
        self.stabilised_by, self._plain = stabilised_by, plain
        self._cap = _LARGEST_WEIGHT if max_weight is None else max_weight
        self._unseen = np.zeros_like(table.lost) if paths else table.lost | (table.after_miss & ~table.asked)
        log_weights = self._log_weights(self.coefficients[None])
        self.cell_weights = self._weights(log_weights)[:, 0]
        self.cell_capped = np.zeros(self.n_cells, dtype=bool)
        self.cell_capped[SHARED:] = (log_weights[:, 0] > np.log(self._cap)) & ~self._unseen

    def __repr__(self) -> str:
        return f"<DropoutProcess: {self.description}>"

    @property
    def row_weights(self) -> Floats:
        """The weight of each row of the follow-up."""
        return self.cell_weights[SHARED:]

    @property
    def row_capped(self) -> Bools:
        """Whether the cap lowered the weight of each row of the follow-up."""
        return self.cell_capped[SHARED:]

    @cached_property
    def loss_chance(self) -> Floats:
        """Each row's fitted chance of a loss. Rows that are in no model all did the same."""
        chances = self.follow_up.lost.astype(float)
        for block in self.stack.blocks:
            if block.power < 0:
                chances[block.rows] = -np.expm1(block.model.terms_if(False, block.coefficients).loglik)
        return chances

    @cached_property
    def seen_chance(self) -> Floats:
        """Each row's chance of staying so far. If people rejoin, it is that of the person's own path."""
        happened = self.follow_up.lost & self.follow_up.rejoins
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(happened, self.loss_chance, 1.0 - self.loss_chance))
        return np.exp(self.follow_up.accumulate(logs))

    @cached_property
    def unstabilised(self) -> "DropoutProcess":
        blocks = [block for block in self.stack.blocks if block.power <= 0]
        if self.follow_up.rejoins or len(blocks) == len(self.stack.blocks):
            return self._plain or self
        return DropoutProcess(replace(self.stack, blocks=blocks), self.max_weight, self.description)

    @cached_property
    def for_whole_spells(self) -> "DropoutProcess":
        """The weights for rows that are not cut at the interviews, which must average one for each person."""
        if not self.follow_up.rejoins:
            return self.unstabilised
        plain = self._plain and self._plain.for_whole_spells
        return DropoutProcess(
            self.stack, self.max_weight, self.description, None, True, self.stabilised_by, plain
        )

    def locate(self, ids: pd.Series, waves: pd.Series, needed: Bools) -> Ints:
        """Return each analysis row's cell. Rows that are not needed get weight one, unchecked."""
        return place(self.follow_up, ids, waves, needed).cells

    @cached_property
    def person_influence(self) -> Floats:
        self._check_size(len(self.ids), MAX_DROPOUT_PEOPLE)
        return self.stack.pull_back(np.eye(self.n_terms))

    def adjustment(self, cells: Ints, values: Floats) -> Floats:
        """Work backwards through the waves, so that no table of rows or people by terms is needed."""
        table, totals = self.follow_up, sum_by(cells, values, self.n_cells)[SHARED:]
        totals[self.row_capped] = 0.0
        direct = np.zeros((self.n_terms, values.shape[1]))
        if self.chain is not None:
            slopes = self.chain.gradient(self.coefficients).reshape(-1, self.n_terms)
            direct -= slopes.T @ sum_by(
                self.chain.wave * len(self.chain.asked) + self.chain.cohort, totals, len(slopes)
            )
        return self.stack.pull_back(direct, table.accumulate_backwards(totals))

    def log_weight_gradient(self, cells: Ints) -> Floats:
        self._check_size(len(cells), MAX_DROPOUT_ROWS)
        table, blocks = self.follow_up, self.stack.blocks
        # Each wave reaches the terms of the blocks begun by then. A fixed weight, placed last, reaches none.
        begins = [table.wave[block.rows[0]] * (not self._pooled) for block in blocks]
        reached = np.repeat(begins, [len(b.coefficients) for b in blocks]) <= np.c_[: len(table.by_wave)]
        reached = np.vstack([reached, np.zeros(self.n_terms)])
        waves, owners = self._reach
        slopes, gradient = self._slopes, np.empty((len(cells), self.n_terms))
        chained = None if self.chain is None else self.chain.gradient(self.coefficients)

        def fill(block: slice) -> None:
            own, part = cells[block], gradient[block]
            slopes.take(owners.take(own), axis=0, out=part, mode="clip")
            if self.chain is not None and chained is not None:
                rows = np.maximum(own - SHARED, 0)
                part -= chained[table.wave[rows], self.chain.cohort[rows]]
            part *= reached.take(waves.take(own), axis=0)

        in_blocks(fill, len(cells), _CHUNK)
        return gradient

    @cached_property
    def _reach(self) -> tuple[Ints, Ints]:
        """Each cell's wave, or -1 if its weight is fixed, and its row of ``_slopes``."""
        table, shared = self.follow_up, np.full(SHARED, -1)
        waves = np.where(self.row_capped | self._unseen, -1, table.wave)
        owners = np.arange(len(waves)) if self._pooled else table.person
        return np.concatenate([shared, waves]), np.concatenate([shared, owners])

    @cached_property
    def _pooled(self) -> bool:
        return any(np.ptp(self.follow_up.wave[block.rows]) for block in self.stack.blocks)

    @cached_property
    def _slopes(self) -> Floats:
        """The gradient of the log factors: by person, or by row so far if pooled."""
        table, stack = self.follow_up, self.stack
        n = len(table.person if self._pooled else table.ids)
        self._check_size(n, MAX_DROPOUT_ROWS if self._pooled else MAX_DROPOUT_PEOPLE)
        slopes = np.zeros((n, self.n_terms))
        for block, span, slope in zip(stack.blocks, stack.spans, stack.slopes, strict=True):
            rows = block.rows if self._pooled else table.person[block.rows]
            slopes[rows, span] = slope[:, None] * block.model.x
        return table.accumulate(slopes) if self._pooled else slopes

    def refit(self, case_weights: Floats) -> Floats:
        failed = np.asarray(~np.isfinite(case_weights).all(axis=0))
        coefficients = np.empty((len(failed), self.n_terms))
        if len(failed):
            fits = self.stack.solve(np.ascontiguousarray(np.where(failed, 1.0, case_weights).T))
            for fit, span in zip(fits, self.stack.spans, strict=True):
                coefficients[:, span] = fit.coefficients
                failed |= ~fit.converged
        coefficients[failed] = np.nan
        return coefficients

    def replicate_cell_weights(self, coefficients: Floats) -> Floats:
        failed = np.asarray(np.isnan(coefficients).any(axis=1))
        weights = self._weights(self._log_weights(np.where(failed[:, None], self.coefficients, coefficients)))
        weights[:, failed] = np.nan
        return weights

    def _check_size(self, n: int, limit: Limit) -> None:
        remedy = 'Use fewer terms, ask for fewer times, or use variance="bootstrap".'
        check_size("The derivatives of the dropout weights", n * self.n_terms, limit, remedy)

    def _log_weights(self, coefficients: Floats) -> Floats:
        logs = self.follow_up.accumulate(self.stack.log_factors(coefficients))
        return logs if self.chain is None else logs - self.chain.log_chances(coefficients)

    def _weights(self, log_weights: Floats) -> Floats:
        weights = np.empty((self.n_cells, log_weights.shape[1]))
        weights[CERTAIN], weights[LOST] = 1.0, 0.0
        rows = weights[SHARED:]
        np.exp(np.clip(log_weights, -300.0, 300.0), out=rows)
        np.minimum(rows, self._cap, out=rows)
        rows[self._unseen] = 0.0
        return weights
