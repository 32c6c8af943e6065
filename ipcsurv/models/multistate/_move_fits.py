"""What a multi-state Cox fit learns: which coefficient is whose, and how to predict from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_PATH_CELLS
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import Grouping, NewData, Spec, labelled, level_label
from ipcsurv.inference import Coefficients
from ipcsurv.models.multistate._aalen_johansen import Histories, Start
from ipcsurv.models.multistate._chain_influence import reading
from ipcsurv.models.multistate._cox_path import Course, CoxHazards, CoxShares, MoveBaselines, are_few
from ipcsurv.models.multistate._move_formulas import MoveFormulas
from ipcsurv.models.multistate._moves_likelihood import MovesPoint
from ipcsurv.models.multistate._states import States
from ipcsurv.models.multistate._statistics import JoinedPieces, Prediction
from ipcsurv.numerics import Centring, Pairs
from ipcsurv.regression import Covariates, Effect, Setting, Wald, effect


class Person(NamedTuple):
    """Whom to predict for: rows of covariates that hold in turn, each from its start, and at which times.

    ``initial`` has the shares at the first start, unless they are to be estimated.
    """

    rows: Ints
    starts: Floats
    initial: Floats | None
    times: Floats


@dataclass(frozen=True)
class MoveCoefficients:
    """``places`` gives each move's coefficient for each column of the matrix, or -1 if it has none.

    Shared ones come first.
    """

    moves: list[str]
    places: Ints
    names: list[str]
    terms: dict[str, list[int]]

    @classmethod
    def of(
        cls,
        states: States,
        pairs: Ints,
        spec: Spec,
        shared: Sequence[str],
        formulas: MoveFormulas | None,
    ) -> Self:
        labels = [(level_label(states.names[a]), level_label(states.names[b])) for a, b in pairs]
        moves, columns, terms = [":".join(pair) for pair in labels], spec.names, spec.coding.terms
        used = (
            np.ones((len(moves), len(columns)), bool) if formulas is None else formulas.columns(labels, spec)
        )
        common = np.isin(np.arange(len(columns)), [j for term in shared for j in terms[term]])
        places, free = np.where(used & common, np.cumsum(common) - 1, -1), used & ~common
        places[free] = common.sum() + np.arange(free.sum())
        names = [columns[j] for j in np.flatnonzero(common).tolist()]
        names += [f"{columns[j]}_{moves[m]}" for m, j in np.argwhere(free).tolist()]
        by_term = {
            term: (np.cumsum(common) - 1)[own].tolist() for term, own in terms.items() if term in shared
        }
        for move, row, has in zip(moves, places, free, strict=True):
            by_term |= {f"{term}_{move}": row[own].tolist() for term, own in terms.items() if has[own].any()}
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
        spec, places = self.spec, self.layout.places
        name = Setting.of(variable, self.covariates.table, wald.state.sample.weights, spec).name
        own = [
            j
            for term, members in labelled(spec.terms).items()
            if any(name in spec.terms.variables[i].names() for i in members)
            for j in spec.coding.terms.get(term, [])
        ]
        blocks = {
            m: row for m, row in zip(self.layout.moves, places, strict=True) if not own or row[own].max() >= 0
        }
        options: dict[str, Any] = {"exponentiate": True, "band": band, "blocks": blocks}
        return effect(wald, self.covariates, variable, at, reference, by, **options)

    def pairs(self, coefficients: Floats) -> Pairs:
        """Return the pairs of the concordance. A row takes part in each move out of its state."""
        data, by_move = self.histories, np.append(np.nan_to_num(coefficients), 0.0)[self.layout.places].T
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

    def _course(self, new: NewData, rows: Ints, starts: Floats, last: int) -> Course:
        """Return the course of some rows that hold in turn, each from its start, up to the slot ``last``."""
        risk, stratum = self.histories.risk, 0 if new.strata is None else int(new.strata[rows[0]])
        cells, every = self.cells[stratum], np.ones(new.matrix.shape[1], dtype=bool)
        x = np.array([self.centring.working(new.matrix[[row]], cells, every) for row in rows])
        offsets = np.zeros(len(rows)) if new.offset is None else new.offset[rows]
        opens = risk.locate(np.full(len(rows), stratum), starts)
        stretches = np.maximum(np.searchsorted(opens, np.arange(opens[0], max(last, opens[0]) + 1)) - 1, 0)
        return Course(x, offsets[:, None] - self.centring.offset_centres[cells], stratum, opens[0], stretches)

    def _check_size(self, requests: Sequence[Any], width: int) -> None:
        n_moves, cells = len(self.layout.moves), 0
        for course, readings, *_ in requests:
            channels = 0 if are_few(readings.shape[0], width, n_moves) else n_moves
            cells += len(course.stretches) * width * (width + channels)
        remedy = "Ask for fewer rows at once or for earlier times, or round the times."
        check_size("The table of rows by times by moves", cells, MAX_PATH_CELLS, remedy)

    def shares(
        self, coefficients: Coefficients, new: NewData, people: Sequence[Person], extend: bool
    ) -> Prediction:
        """Predict each state's share at each of a person's times."""
        risk, k, requests, known = self.histories.risk, self.histories.n_states, [], []
        for rows, starts, initial, times in people:
            strata = np.full(len(times), 0 if new.strata is None else new.strata[rows[0]])
            slots = risk.locate(strata, times)
            course = self._course(new, rows, starts, slots.max())
            at, shape = np.tile(slots - course.first, k), (len(course.stretches), k)
            requests.append((course, reading(at, np.arange(k).repeat(len(times)), shape), initial))
            known.append(np.tile(extend | risk.followed(strata, times), k))
        self._check_size(requests, k)
        return Prediction(coefficients, partial(_shares, self.histories, requests), np.concatenate(known))

    def hazards(
        self, coefficients: Coefficients, row: Floats, strata: Ints, moves: Ints, slots: Ints, known: Bools
    ) -> Prediction:
        """Return the cumulative hazards of one row of covariates. The entries are in order of stratum."""
        width, requests = len(self.layout.moves), []
        for stratum in np.unique(strata):
            own = strata == stratum
            new = NewData(np.ones(1, dtype=bool), row[None], np.array([stratum]), None)
            course = self._course(new, np.zeros(1, dtype=np.intp), np.array([-np.inf]), slots[own].max())
            shape = len(course.stretches), width
            requests.append((course, reading(slots[own] - course.first, moves[own], shape)))
        self._check_size(requests, width)
        return Prediction(coefficients, partial(_hazards, self.histories, requests), known)


def _shares(
    histories: Histories, requests: Sequence[Any], point: MovesPoint, weights: Floats
) -> JoinedPieces:
    baselines = MoveBaselines(point, histories)
    return JoinedPieces(
        [
            CoxShares(baselines, course, readings, Start(histories, weights, given))
            for course, readings, given in requests
        ]
    )


def _hazards(
    histories: Histories, requests: Sequence[Any], point: MovesPoint, weights: Floats
) -> JoinedPieces:
    baselines = MoveBaselines(point, histories)
    return JoinedPieces([CoxHazards(baselines, *request) for request in requests])
