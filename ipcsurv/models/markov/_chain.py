"""A fitted chain: its rows, its formulas and its coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, few
from ipcsurv._limits import MAX_SCORES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning
from ipcsurv.models.markov._likelihood import PanelLikelihood, blocks_of
from ipcsurv.models.markov._maximum import Rates, RateSearch, crude_rates, vague_moves
from ipcsurv.models.markov._rates import ClockSteps, RateTerms
from ipcsurv.models.markov._states import MoveRows, StateSpace
from ipcsurv.numerics import standardize, sum_by


@dataclass(frozen=True, eq=False)
class FittedChain:
    """``data`` has the formulas' columns in the rows used.

    Of the moves, those ``made`` have a rate above zero, and those ``held`` lost their covariates. Of the
    coefficients that are not ``estimable``, the ``aliased`` repeat other columns.
    """

    rows: MoveRows
    data: pd.DataFrame
    terms: RateTerms
    centres: Floats
    scales: Floats
    coefficients: Rates
    made: Bools
    held: Bools
    estimable: Bools
    aliased: Bools

    @classmethod
    def fit(cls, rows: MoveRows, data: pd.DataFrame, terms: RateTerms, weights: Floats) -> Self:
        remedy = "Share some terms among the moves with shared=, or allow fewer moves."
        check_size("The table of rows by coefficients", len(weights) * len(terms.names), MAX_SCORES, remedy)
        graph, lengths = rows.states.graph, rows.stop - rows.start
        times = [rows.start, rows.stop] if terms.step else [lengths]
        distinct, first = alike(
            [*times, rows.origins, rows.targets, rows.dated, *(data[name] for name in data)]
        )
        steps = ClockSteps.of(rows.start[first], rows.stop[first], terms.step)
        _, x, offsets = terms.coded(data, first[steps.row], steps.clock)
        centres, scales = standardize(x)
        x[:, 0], centres[0] = 1.0, 0.0
        ends = rows.origins[first], rows.ends[first], rows.dated[first]
        begins = np.cumsum(steps.counts) - steps.counts
        blocks = blocks_of(steps.counts, begins, (x, steps.lengths, offsets), ends, len(graph.origins))
        del x

        time = sum_by(rows.origins, weights * lengths, graph.n_states)
        rates = np.minimum(crude_rates(graph, rows.table(weights)[:, :-1], time), 10 / steps.lengths.max())
        start = np.zeros(len(terms.names))
        start[terms.places[:, 0]] = np.log(rates) - (0.0 if offsets is None else offsets.mean(axis=0))
        likelihood = PanelLikelihood(graph, blocks, terms.loadings(), distinct)
        search = RateSearch(likelihood, weights, start, lambda fewer: bool(rows.possible(fewer).all()))
        maximum = search.run()
        transform = terms.transform(centres, scales)[np.ix_(search.kept, search.kept)]
        coefficients = Rates(search.likelihood, weights, maximum, transform)
        made, held, aliased = search.moves, search.held & search.moves, ~search.independent
        return cls(rows, data, terms, centres, scales, coefficients, made, held, search.kept, aliased)

    @property
    def states(self) -> StateSpace:
        return self.rows.states

    @property
    def likelihood(self) -> PanelLikelihood:
        return self.coefficients.likelihood

    def warn_of_rates(self) -> None:
        """Name the moves whose rates the data cannot estimate."""
        moves = np.array(self.states.moves(" -> "))
        if not self.made.all():
            warn(
                f"The rate of {few(moves[~self.made])} is estimated at zero: the other moves explain the "
                "rows without it. Its coefficients are missing, and all other results take it as zero. Leave "
                "it out of moves= to say so.",
                ConvergenceWarning,
            )
        if self.held.any():
            warn(
                f"The rate of {few(moves[self.held])} is too rare to depend on covariates, and runs off at "
                "their extremes. It is held constant, and its other coefficients are missing. Leave the move "
                "out of moves=, or give it fewer terms in a dict of formulas.",
                ConvergenceWarning,
            )
        if (vague := vague_moves(self.likelihood, self.coefficients.maximum.point)).any():
            warn(
                f"The data say almost nothing of the rate of {few(moves[self.made][vague])}: it is too rare "
                "to tell from zero, or too fast for the gaps between interviews. Leave the move out of "
                "moves=, give it fewer terms, or merge states.",
                ConvergenceWarning,
            )

    def coded(self, data: pd.DataFrame, clock: Floats) -> tuple[Bools, Floats, Floats]:
        """Return the complete rows of ``data``, and their working columns and offsets at each time."""
        shape = len(data), len(clock), -1
        if len(clock) > 1:
            # One time first, so that an error counts the user's rows.
            self.coded(data, clock[:1])
        row, times = np.arange(len(data)).repeat(len(clock)), np.tile(clock, len(data))
        needed = data[self.data.columns] if set(self.data) <= set(data) else data
        complete, x, offsets = self.terms.coded(needed, row, times)
        x = np.where(complete[:, None], (x - self.centres) / self.scales, 0.0)
        offsets = np.zeros((len(x), self.made.sum())) if offsets is None else offsets[:, self.made]
        return np.asarray(complete.reshape(shape[:2]).all(axis=1)), x.reshape(shape), offsets.reshape(shape)

    def restated(self, smaller: "FittedChain") -> Iterator[tuple[Floats, Floats]]:
        """Write a smaller fit's log rates in these columns, as a straight line in terms of a spline."""
        if smaller.states.moves(":") != self.states.moves(":") or not set(smaller.data) <= set(self.data):
            return
        step = self.terms.step or smaller.terms.step
        _, row, clock, _ = ClockSteps.of(self.rows.start, self.rows.stop, step)
        x = np.hstack([each.terms.coded(self.data, row, clock)[1] for each in (self, smaller)])
        # The triangle of a QR decomposition has the columns' cross products, in a few rows.
        parts = np.split(np.linalg.qr(x, mode="r"), [len(self.terms.columns)], axis=1)
        ours, theirs = (
            np.vstack(list(part @ each.terms.loadings()[self.made][:, :, each.estimable]))
            for part, each in zip(parts, (self, smaller), strict=True)
        )
        yield np.linalg.lstsq(ours, theirs, rcond=None)[0], np.zeros(ours.shape[1])


def alike(columns: list) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns in order of appearance, and return the first of each."""
    codes = np.zeros(len(columns[0]), dtype=np.intp)
    for values in columns:
        own, found = pd.factorize(values, use_na_sentinel=False)
        codes, found = pd.factorize(codes * len(found) + own)
        if len(found) == len(codes):
            break
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
