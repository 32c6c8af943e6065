"""Cox's likelihood for several moves: a sum over moves, each on the rows in its own origin."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.inference import Coefficients
from ipcsurv.models.multistate._aalen_johansen import Histories
from ipcsurv.numerics import CoxPoint, PartialLikelihood, Ties, risk_sets, rows_by


@dataclass(frozen=True)
class Move:
    """One move's likelihood, its rows, the covariates that it uses, and their places among the parameters."""

    likelihood: PartialLikelihood
    rows: Ints
    columns: Ints
    places: Ints


@dataclass(frozen=True)
class MovesLikelihood:
    """Moves that name the same place share a parameter."""

    moves: Sequence[Move]
    n_parameters: int

    def evaluate(self, parameters: Floats, weights: Floats) -> "MovesPoint":
        points = [
            move.likelihood.evaluate(parameters[move.places], weights[move.rows]) for move in self.moves
        ]
        return MovesPoint(self, points)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        total = np.zeros(parameters.shape)
        for move in self.moves:
            total[:, move.places] += move.likelihood.scores(parameters[:, move.places], weights[move.rows])
        return total

    def row_scores(self, point: "MovesPoint", weights: Floats) -> Floats:
        total = np.zeros((len(weights), self.n_parameters))
        for move, part in zip(self.moves, point.parts, strict=True):
            total[np.ix_(move.rows, move.places)] += part.row_scores()
        return total


@dataclass(frozen=True)
class MovesPoint:
    """The likelihood and its derivatives at one value of the parameters."""

    model: MovesLikelihood
    parts: Sequence[CoxPoint]

    @property
    def loglik(self) -> float:
        return sum(part.loglik for part in self.parts)

    @cached_property
    def score(self) -> Floats:
        return self._total([part.score for part in self.parts])

    @cached_property
    def information(self) -> Floats:
        total = np.zeros((self.model.n_parameters,) * 2)
        for move, part in zip(self.model.moves, self.parts, strict=True):
            total[np.ix_(move.places, move.places)] += part.information
        return total

    def sizes(self) -> Floats:
        """Return each column's sum of squares over the risk sets, which its information is a part of."""
        floor = 1e-12 * sum(part.hazards.events.sum() for part in self.parts)
        return np.maximum(self._total([part.second_moments() for part in self.parts]), floor)

    def _total(self, vectors: Sequence[Floats]) -> Floats:
        total = np.zeros(self.model.n_parameters)
        for move, vector in zip(self.model.moves, vectors, strict=True):
            total[move.places] += vector
        return total


class StackedCoefficients(Coefficients):
    """Coefficients of which each row bears on a few: those of the moves out of its state."""

    likelihood: MovesLikelihood

    def influence_on(self, slopes: Floats) -> tuple[Floats, Floats]:
        if len(slopes) >= len(self.parameters):
            return super().influence_on(slopes)
        right, values = (slopes @ self.inverse_information).T, np.zeros((len(self.weights), len(slopes)))
        pairs = zip(self.likelihood.moves, self.maximum.point.parts, strict=True)
        # The moves out of one state are neighbours, and share their array of rows.
        for _, run in groupby(pairs, lambda pair: id(pair[0].rows)):
            moves, parts = zip(*run, strict=True)
            places = np.concatenate([move.places for move in moves])
            values[moves[0].rows] += np.hstack([part.row_scores() for part in parts]) @ right[places]
        return values, np.eye(len(slopes))


def moves_likelihood(
    data: Histories, x: Floats, offset: Floats | None, places: Ints, counts: Floats | None
) -> MovesLikelihood:
    """Build the likelihood. ``places`` is moves by columns, with -1 for a column that a move leaves out.

    ``counts``, the cases in each row, asks for Efron's handling of ties.
    """
    moves, in_state = [], rows_by(data.origins, data.n_states)
    for (origin, target), own in zip(data.moves, places, strict=True):
        rows, columns = in_state[origin], np.flatnonzero(own >= 0)
        start = None if data.start is None else data.start[rows]
        risk = risk_sets(
            start, data.stop[rows], data.targets[rows] == target, data.groups[rows], data.n_groups
        )
        tied = np.zeros(0) if counts is None else risk.at_events(counts[rows])
        matrix = np.ascontiguousarray(x[rows] if len(columns) == len(own) else x[np.ix_(rows, columns)])
        likelihood = PartialLikelihood(
            risk, matrix, None if offset is None else offset[rows], Ties(tied.astype(np.intp))
        )
        moves.append(Move(likelihood, rows, columns, own[columns]))
    return MovesLikelihood(moves, int(places.max(initial=-1)) + 1)
