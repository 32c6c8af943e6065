"""What a multi-state Cox fit learns: which coefficient is whose, and how to predict from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import Grouping, NewData, Spec, level_label
from ipcsurv.inference import Coefficients
from ipcsurv.models.multistate._aalen_johansen import Histories, Start
from ipcsurv.models.multistate._chain_influence import reading
from ipcsurv.models.multistate._cox_path import CoxHazards, CoxShares, MoveBaselines
from ipcsurv.models.multistate._moves_likelihood import MovesPoint
from ipcsurv.models.multistate._states import States
from ipcsurv.models.multistate._statistics import Pieces, Prediction
from ipcsurv.numerics import Centring, Pairs
from ipcsurv.regression import Covariates, Effect, Wald, effect

_MAX_PATH_CELLS = 60_000_000


@dataclass(frozen=True)
class MoveCoefficients:
    """``places`` gives each move's coefficient for each column of the matrix. Shared ones come first."""

    moves: list[str]
    places: Ints
    names: list[str]
    terms: dict[str, list[int]]

    @classmethod
    def of(
        cls,
        states: States,
        pairs: Ints,
        columns: Sequence[str],
        terms: Mapping[str, list[int]],
        shared: Sequence[str],
    ) -> Self:
        moves = [":".join(level_label(states.names[k]) for k in pair) for pair in pairs]
        common = np.isin(np.arange(len(columns)), [j for term in shared for j in terms[term]])
        places = np.empty((len(moves), len(columns)), dtype=np.intp)
        places[:, common] = np.arange(common.sum())
        places[:, ~common] = common.sum() + np.arange(places[:, ~common].size).reshape(len(moves), -1)
        names = [columns[j] for j in np.flatnonzero(common).tolist()]
        names += [f"{columns[j]}_{move}" for move in moves for j in np.flatnonzero(~common).tolist()]
        by_term = {term: places[0, own].tolist() for term, own in terms.items() if term in shared}
        for move, row in zip(moves, places, strict=True):
            by_term |= {
                f"{term}_{move}": row[own].tolist() for term, own in terms.items() if term not in shared
            }
        return cls(moves, places, names, by_term)


@dataclass(frozen=True)
class MoveFits:
    """The matrix was centred within each pair of a stratum and a state, which ``cells`` numbers."""

    states: States
    histories: Histories
    layout: MoveCoefficients
    covariates: Covariates
    strata: Grouping | None
    centring: Centring
    cells: Ints

    @property
    def spec(self) -> Spec:
        return self.covariates.spec

    def effect(self, wald: Wald, variable: Any, at: Any, reference: Any, by: Any, band: str) -> Effect:
        blocks = dict(zip(self.layout.moves, self.layout.places, strict=True))
        options: dict[str, Any] = {"exponentiate": True, "band": band, "blocks": blocks}
        return effect(wald, self.covariates, variable, at, reference, by, **options)

    def pairs(self, coefficients: Floats) -> Pairs:
        """Return the pairs of the concordance. A row takes part in each move out of its state."""
        data, by_move = self.histories, np.nan_to_num(coefficients)[self.layout.places].T
        risks = np.hstack(
            [
                (new.matrix @ by_move).T + (0 if new.offset is None else new.offset)
                for new in self.covariates.coded()
            ]
        )
        rows, moves = np.nonzero(data.origins[:, None] == data.moves[:, 0])
        stop, start = data.stop[rows], None if data.start is None else data.start[rows]
        ends = np.where(data.targets[rows] == data.moves[moves, 1], stop, np.inf)
        found = Pairs.of(risks[moves, rows], stop, ends, start, moves * data.n_groups + data.groups[rows])
        return replace(found, rows=rows[found.rows])

    def _working(self, row: Floats, offset: float, stratum: int) -> tuple[Floats, Floats]:
        cells = self.cells[stratum]
        x = self.centring.working(row[None], cells, np.ones(len(row), dtype=bool))
        return x, offset - self.centring.offset_centres[cells]

    def _check_size(self, n_rows: int, width: int) -> None:
        cells = n_rows * len(self.histories.risk.times) * width * (width + len(self.layout.moves))
        check_size(
            "The table of rows by times by moves", cells, _MAX_PATH_CELLS, "Ask for fewer rows at once."
        )

    def shares(
        self,
        coefficients: Coefficients,
        new: NewData,
        starts: Sequence[Floats | None],
        times: Floats,
        extend: bool,
    ) -> Prediction:
        """Predict, for each complete row of ``new``, each state's share at each time."""
        risk, k, requests, known = self.histories.risk, self.histories.n_states, [], []
        self._check_size(len(new.matrix), k)
        for i, (row, start) in enumerate(zip(new.matrix, starts, strict=True)):
            stratum, offset = (
                0 if new.strata is None else new.strata[i],
                0.0 if new.offset is None else new.offset[i],
            )
            strata, at = np.full(k * len(times), stratum), np.tile(times, k)
            readings = reading(risk.locate(strata, at), np.arange(k).repeat(len(times)), (len(risk.times), k))
            requests.append((*self._working(row, offset, stratum), readings, start))
            known.append(extend | risk.followed(strata, at))
        return Prediction(coefficients, partial(_shares, self.histories, requests), np.concatenate(known))

    def hazards(
        self, coefficients: Coefficients, row: Floats, strata: Ints, moves: Ints, slots: Ints, known: Bools
    ) -> Prediction:
        """Return the cumulative hazards of one row of covariates. The entries are in order of stratum."""
        shape, requests = (len(self.histories.risk.times), len(self.layout.moves)), []
        self._check_size(self.histories.n_groups, shape[1])
        for stratum in range(self.histories.n_groups):
            own = strata == stratum
            requests.append((*self._working(row, 0.0, stratum), reading(slots[own], moves[own], shape)))
        return Prediction(coefficients, partial(_hazards, self.histories, requests), known)


def _shares(histories: Histories, requests: Sequence[Any], point: MovesPoint, weights: Floats) -> Pieces:
    baselines = MoveBaselines(point, histories)
    return Pieces(
        [
            CoxShares(baselines, x, offsets, readings, Start(histories, weights, given))
            for x, offsets, readings, given in requests
        ]
    )


def _hazards(histories: Histories, requests: Sequence[Any], point: MovesPoint, weights: Floats) -> Pieces:
    baselines = MoveBaselines(point, histories)
    return Pieces([CoxHazards(baselines, *request) for request in requests])
