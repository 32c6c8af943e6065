"""From formulas to log rates: the steps of the clock, each move's columns, and which coefficient is whose."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size, few, suggest
from ipcsurv._limits import MAX_MOVE_COLUMNS, MAX_STEP_CELLS, MAX_STEPS, MAX_STEPS_A_ROW
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import (
    ModelFrame,
    Node,
    Spec,
    Terms,
    formula_sides,
    formula_text,
    model_frame,
    name_node,
    parse_formula,
)
from ipcsurv.models.markov._states import StateSpace, read_move
from ipcsurv.tables import as_list

CLOCK = "t"
_INTERCEPT = "(Intercept)"
_USUAL_LEFT = "Surv(start, stop, to)"
_LONGER_STEP = "Give a longer step=, in the unit of the clock."


@dataclass(frozen=True)
class Formulas:
    """The left side, and the right side of each move. The key ``None`` stands for every other move."""

    left: Node
    rights: dict[tuple[str, str] | None, Terms]

    @classmethod
    def of(cls, formula: Any, table: pd.DataFrame, exclude: Collection[Any]) -> Self:
        given: dict[Any, Any] = {None: formula}
        if isinstance(formula, Mapping):
            given = {read_move(move, "The formula"): formula_text(text) for move, text in formula.items()}
            given[None] = "~ 1"
        lefts = {left for text in given.values() if (left := parse_formula(text)[0]) is not None}
        if isinstance(formula, Mapping) and not lefts:
            lefts = {parse_formula(f"{_USUAL_LEFT} ~ 1")[0]}  # type: ignore[arg-type]
        left = lefts.pop().ungrouped() if len(lefts) == 1 else None
        if left is None or not left.calls("Surv") or len(left.args) != 3 or any(left.tags[:2]):
            raise FormulaError(
                f"IntervalMultiState needs one left side, such as {_USUAL_LEFT}: the times of two "
                "interviews, and the state at the second. SurveyPanel.moves makes such rows."
            )
        rights = {
            move: formula_sides(text, table, [*exclude, *left.names()])[1] for move, text in given.items()
        }
        for terms in rights.values():
            if terms.special("strata"):
                raise FormulaError(
                    "IntervalMultiState has no strata(). Add the factor, or factor * t, as a term."
                )
            if not terms.intercept:
                raise FormulaError("Each move has an intercept. Leave out the formula's '- 1' or '0 +'.")
        return cls(left, rights)

    @property
    def variables(self) -> list[Node]:
        return list(dict.fromkeys(terms.variables[i] for terms in self.rights.values() for i in terms.used()))

    def for_rows(self, columns: Collection[str]) -> str:
        """Return a formula with every variable that does not change within a row."""
        parts = [
            part.text
            for node in self.variables
            for part in (
                [name_node(name) for name in node.names() if name != CLOCK and name in columns]
                if _is_timed(node)
                else [node]
            )
        ]
        return f"{self.left.text} ~ {' + '.join(dict.fromkeys(parts)) or 1}"

    def by_move(self, states: StateSpace) -> list[Terms]:
        labels = states.labels
        pairs = [
            (labels[a], labels[b]) for a, b in zip(states.graph.origins, states.graph.targets, strict=True)
        ]
        if strays := [" -> ".join(move) for move in self.rights if move is not None and move not in pairs]:
            raise InputError(f"There is a formula for {few(strays)}, which is not in moves=. Add it there.")
        return [self.rights.get(pair, self.rights[None]) for pair in pairs]


def _is_timed(node: Node) -> bool:
    return CLOCK in node.names()


class ClockSteps(NamedTuple):
    """Rows cut at the multiples of a step. ``clock`` is the middle of the step in which a piece lies."""

    counts: Ints
    row: Ints
    clock: Floats
    lengths: Floats

    @classmethod
    def of(cls, start: Floats, stop: Floats, step: float | None, used: Ints | None = None) -> Self:
        """Cut the rows, or with no ``step`` leave them whole. ``used`` gives their positions, for errors."""
        if step is None:
            return cls(np.ones(len(start), dtype=np.intp), np.arange(len(start)), start, stop - start)
        first = np.floor(start / step + 1e-9)
        counts = np.maximum(np.ceil(stop / step - 1e-9) - first, 1)
        if used is not None and counts.max() > MAX_STEPS_A_ROW.most:
            raise InputError(
                f"With step={step:g}, {at_rows(used[counts > MAX_STEPS_A_ROW.most])} would have up to "
                f"{counts.max():,.0f} steps, past the limit of {MAX_STEPS_A_ROW.most}. {_LONGER_STEP}"
            )
        check_size("The table of steps", counts.sum(), MAX_STEPS, _LONGER_STEP)
        counts = counts.astype(np.intp)
        row = np.repeat(np.arange(len(start)), counts)
        place = np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        cell = first[row] + place
        begins = np.where(place == 0, start[row], cell * step)
        ends = np.where(place == counts[row] - 1, stop[row], (cell + 1) * step)
        return cls(counts, row, (cell + 0.5) * step, ends - begins)


@dataclass(frozen=True, eq=False)
class RateTerms:
    """The formulas as they were fitted. ``specs`` has each move's, and one matrix has all their ``columns``.

    ``places`` is moves by columns: the position of the coefficient among ``names``, or -1 if there is none.
    ``step`` is ``None`` if no rate changes with the clock.
    """

    specs: list[Spec]
    columns: list[str]
    places: Ints
    names: list[str]
    terms: dict[str, list[int]]
    step: float | None

    @classmethod
    def of(
        cls, formulas: Formulas, states: StateSpace, frame: ModelFrame, data: pd.DataFrame, options: Any
    ) -> Self:
        """Learn levels and knots: from the rows of ``frame``, or for the clock from all their steps."""
        frames, timed, step = [frame], [node for node in formulas.variables if _is_timed(node)], None
        if timed:
            (response,), step = frame.responses, float(options.step)
            steps = ClockSteps.of(np.asarray(response.start), response.stop, step, frame.rows)
            names = [name for name in data.columns if any(name in node.names() for node in timed)]
            pieces = data[names].take(steps.row).reset_index(drop=True).assign(**{CLOCK: steps.clock})
            frames.append(
                model_frame("~ " + " + ".join(n.text for n in timed), pieces, context=options.context)
            )
            _require_complete(np.isin(np.arange(len(pieces)), frames[1].incomplete, invert=True), steps.clock)
        by_move = formulas.by_move(states)
        joined = {id(terms): _spec_of(terms, frames) for terms in by_move}
        specs = [joined[id(terms)] for terms in by_move]
        columns = list(dict.fromkeys(name for spec in specs for name in spec.names))
        remedy = "Use fewer terms or levels, or allow fewer moves."
        check_size("The table of moves by columns", len(specs) * len(columns), MAX_MOVE_COLUMNS, remedy)
        shared = known_terms(
            "shared", options.shared, {term: 0 for spec in specs for term in spec.coding.terms}
        )
        return cls(specs, columns, *_lay_out(specs, columns, states.moves(":"), shared), step)

    @property
    def spec_by_term(self) -> dict[str, Spec]:
        return {term: spec for spec in self.specs for term in spec.coding.terms}

    def coded(self, data: pd.DataFrame, row: Ints, clock: Floats) -> tuple[Bools, Floats, Floats | None]:
        """Return the complete ones of some rows at some times, their matrix, and any offsets by move."""
        remedy = _LONGER_STEP if self.step else "Use fewer terms."
        check_size("The table of steps by terms", len(row) * len(self.columns), MAX_STEP_CELLS, remedy)
        table = data.take(row).reset_index(drop=True)
        table = table.assign(**{CLOCK: clock}) if self.step else table
        complete, x, offsets = np.ones(len(row), dtype=bool), np.zeros((len(row), len(self.columns))), None
        for spec in {id(spec): spec for spec in self.specs}.values():
            new = spec.transform(table)
            complete &= new.complete
            for name, values in zip(spec.names, new.matrix.T, strict=True):
                x[new.complete, self.columns.index(name)] = values
            if new.offset is not None:
                offsets = np.zeros((len(row), len(self.specs))) if offsets is None else offsets
                moves = np.array([each is spec for each in self.specs])
                offsets[np.ix_(new.complete, moves)] = new.offset[:, None]
        if not complete.all():
            _require_complete(complete | data.isna().any(axis=1).to_numpy()[row], clock)
        return complete, x, offsets

    def loadings(self) -> Floats:
        """Return moves by columns by coefficients: 1 where the coefficient multiplies the column."""
        return 1.0 * (self.places[:, :, None] == np.arange(len(self.names)))

    def transform(self, centres: Floats, scales: Floats) -> Floats:
        """Return the map to the coefficients from those of the centred and scaled columns."""
        loadings = self.loadings()
        matrix = np.diag(1 / np.einsum("mcp,c->mp", loadings, scales).max(axis=0))
        matrix[self.places[:, 0]] -= np.einsum("mcp,c->mp", loadings, centres / scales)
        return matrix


def _require_complete(complete: Bools, clock: Floats) -> None:
    if not complete.all():
        raise InputError(
            f"The formula gives a missing value at {CLOCK} = {few(np.unique(clock[~complete]))}. Its terms "
            "must be defined at the middle of every step. Let a cut() run from -Inf to Inf, or ask for other "
            "times."
        )


def _spec_of(terms: Terms, frames: Sequence[ModelFrame]) -> Spec:
    """Give a right side the levels, knots and centres that the frames learnt of its variables."""
    learnt = {f.spec.terms.variables[i]: shape for f in frames for i, shape in f.spec.shapes.items()}
    shapes = {i: learnt[terms.variables[i]] for i in terms.used() if terms.variables[i] in learnt}
    memories, named = [f.spec.memory for f in frames], {name for n in terms.variables for name in n.names()}
    memory = replace(
        memories[0],
        columns={k: v for each in memories for k, v in each.columns.items() if k in named},
        calls={k: v for each in memories for k, v in each.calls.items()},
        context={k: v for each in memories for k, v in each.context.items()},
    )
    return Spec(None, terms, shapes, None, memory, False, frames[0].spec.options)


def known_terms(role: str, given: Any, known: Collection[str]) -> list[str]:
    """Read one term or a list of them."""
    for term in as_list(given):
        if not isinstance(term, str) or term not in known:
            raise InputError(
                f"{role} has {term!r}, which is not among the terms {few(known)}. Give one of them, or a "
                f"list.{suggest(term, known)}"
            )
    return as_list(given)


def _lay_out(
    specs: Sequence[Spec], columns: list[str], moves: Sequence[str], shared: Collection[str]
) -> tuple[Ints, list[str], dict[str, list[int]]]:
    """Number the coefficients move by move, and then the shared ones."""
    places, names, terms = np.full((len(moves), len(columns)), -1), dict[str, int](), dict[str, list[int]]()
    for common in (False, True):
        for move, spec, own in zip(moves, specs, places, strict=True):
            suffix = "" if common else f"_{move}"
            for term, positions in {_INTERCEPT: [0], **spec.coding.terms}.items():
                if (term in shared) == common:
                    labels = [spec.names[j] for j in positions]
                    found = [names.setdefault(label + suffix, len(names)) for label in labels]
                    own[[columns.index(label) for label in labels]] = found
                    terms |= {} if term == _INTERCEPT else {term + suffix: found}
    return places, list(names), terms
