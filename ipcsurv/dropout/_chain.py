"""The chance of answering at each wave, if answering is a two-state Markov chain with no covariates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._stack import Stack


@dataclass(frozen=True)
class Chain:
    """Transitions by wave and by whether the previous wave was missed.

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
    def of(cls, stack: Stack) -> "Chain":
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
