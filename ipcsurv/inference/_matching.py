"""The one place that compares the kind of the rows, what the weights correct, and what an estimator needs.

Each pair either gets the weights that suit it, or is refused or questioned with the remedy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ipcsurv import dropout
from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import CellWeights, DropoutProcess, DropoutState, FollowUp, Placement, Weighting
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, dated_at_interviews, evidence_of_pieces, unheeded_ongoing
from ipcsurv.inference._selection import Selection
from ipcsurv.survey import Design
from ipcsurv.tables import column, match_keys
from ipcsurv.variance import Sample
from ipcsurv.variance._interface import DropoutLink

# Fewer of the lost than this may all have a weight of zero by chance.
_SOME_LOST = 10


@dataclass(frozen=True)
class Needs:
    """What an estimator asks of its rows and weights, which it declares as ``_needs``.

    By default ``rows`` follows the formula: they are spells, whole or in pieces, if it has a ``Surv()`` or an
    ``Interval()``, and otherwise the answers at interviews. ``"lengths"`` are spells of which only the events
    and the total time matter. ``"histories"`` are spells in states, whose moves are dated exactly.
    ``"moves"`` run from one interview to the next, and those to the states in ``deaths`` need no interview.

    ``averages`` says that the estimates rest on the mix of people, and not only on what happens given the
    covariates. They then need unstabilised weights. ``id`` is the estimator's own column of people.
    ``ongoing`` says that it was told which spells have unknown starts.
    """

    rows: Literal["lengths", "histories", "moves"] | None = None
    averages: bool = False
    deaths: tuple[Any, ...] = ()
    id: Any = None
    ongoing: bool = False


def check_rows(table: pd.DataFrame, frame: ModelFrame, needs: Needs, keys: tuple[Any, Any]) -> None:
    """Warn if the rows are not what the estimator takes them for. ``keys`` name the person and the wave."""
    if len(frame.responses) != 1 or needs.rows == "moves":
        return
    (response,), id = frame.responses, keys[0] if needs.id is None else needs.id
    if needs.rows != "lengths" and not needs.ongoing and (n := unheeded_ongoing(table, frame)):
        warn(
            f"The column 'ongoing' marks {count(n, 'row')} of spells whose start is unknown, so their times "
            "count from entry. This fit takes them for new spells, which biases it. Leave them out with "
            "subset='!ongoing', or fit ParametricPH or PiecewiseExponential with ongoing='ongoing'. If the "
            "column means something else, rename it."
        )
    if response.kind == "right":
        if evidence := evidence_of_pieces(table, frame, id, needs.rows == "lengths"):
            warn(
                f"{response.label} takes each row as a whole spell from time zero, but these rows are pieces "
                f"of spells: {evidence}. Each spell then counts many times, and seems too long. Give the "
                "time at which each row begins, as in Surv(start, stop, event), or keep one row a spell."
            )
    elif needs.rows == "histories" and dated_at_interviews(table, frame, id, keys[1]):
        warn(
            "Every move in these rows comes at an interview, so the states seem to be seen only then. This "
            "estimator takes each move as dated exactly and misses those in between, which can bias it "
            "badly. For states seen at interviews, use IntervalMultiState on SurveyPanel.moves()."
        )


def check_sampling_weights(
    state: DropoutState, table: pd.DataFrame, weights: Floats, used: Bools, given: Any, design: Design | None
) -> None:
    """Warn if the sampling weights allow for dropout already, as an agency's longitudinal weights do."""
    follow_up = state.table.follow_up
    own = state.table.with_columns([given] if isinstance(given, str) else [])
    changes, by_person = False, None
    if given is not None and (id := state.table.keys[0]) in table:
        changes = _changes_within(table[id][used], weights[used])
        if isinstance(given, str) and given in own and pd.api.types.is_numeric_dtype(own[given]):
            values = own[given].to_numpy(dtype=float, na_value=np.nan)[follow_up.source]
            changes |= bool((np.abs(np.diff(values)) > 1e-6 * values[1:])[follow_up.continues[:-1]].any())
            by_person = values[follow_up.last_row]
    elif design is not None and not design.weights.all():
        by_person = design.weights[dropout.people_in_design(follow_up.ids, state.table.keys[0], design)]
    lost = follow_up.lost[follow_up.last_row]
    if changes:
        sign = "change from wave to wave"
    elif by_person is not None and lost.sum() >= _SOME_LOST and not (by_person[lost] > 0).any():
        sign = "are zero for everyone who was lost"
    else:
        return
    warn(
        f"The weights{f' in {given!r}' * isinstance(given, str)} {sign}, as an agency's do when they allow "
        "for dropout. With dropout= as well, the loss counts twice. Use one or the other: these weights with "
        "no dropout=, or the first wave's weights with it."
    )


def _changes_within(ids: pd.Series, weights: Floats) -> bool:
    person, people = pd.factorize(ids, use_na_sentinel=False)
    one = np.empty(len(people))
    one[person] = weights
    return not np.allclose(one[person], weights, rtol=1e-6, atol=0)


def require_answers(
    follow_up: FollowUp, cells: Ints, steps: Ints | None = None, subject: str = "These rows are"
) -> None:
    """Refuse bridged weights for what only those who were interviewed at a wave could tell."""
    if dropout.lacks_the_absent(follow_up, cells, steps):
        raise InputError(
            f"{subject} known only for those who were interviewed, but bridged weights are for histories. "
            "They do not stand in for someone who missed a wave and came back. Use the weights of "
            'panel.dropout(formula, of="interviews").'
        )


@dataclass(frozen=True)
class ChosenWeights:
    """The cell of each row of the table, and a line for the summary."""

    process: CellWeights
    cells: Ints
    description: str


def under_dropout(
    state: DropoutState,
    table: pd.DataFrame,
    selection: Selection,
    evaluate: Callable[[], ModelFrame],
    needs: Needs,
    died: Bools | None,
    wave: Any = None,
) -> tuple[ModelFrame, ChosenWeights]:
    """Choose the dropout weights, leave out the rows of weight zero, and evaluate the formula on the rest.

    ``died`` marks the deaths among rows that are moves. With ``wave``, that one interview gave all the rows.
    """
    rows = _Rows(state, table, selection, evaluate)
    if wave is not None:
        frame, chosen = rows.from_one_wave(wave, needs)
    else:
        frame, chosen = rows.by_formula(needs) if died is None else rows.as_moves(died)
    used = chosen.cells[frame.rows]
    capped = int(chosen.process.cell_capped[used].sum())
    notes = [
        chosen.process.description,
        f"weights capped in {count(capped, 'row')}" * bool(capped),
        *rows.notes,
        chosen.note,
        dropout.check_effect(chosen.process, used, answers=not frame.responses),
    ]
    return frame, ChosenWeights(chosen.process, chosen.cells, "; ".join(filter(None, notes)))


class _Rows:
    """Rows on their way to their weights. Which rows stay depends on the response, and the reverse."""

    def __init__(
        self,
        state: DropoutState,
        table: pd.DataFrame,
        selection: Selection,
        evaluate: Callable[[], ModelFrame],
    ) -> None:
        self.state, self.table, self.selection, self.evaluate = state, table, selection, evaluate
        self.eligible, self.notes = selection.keep.copy(), list[str]()
        self.entrants = state.table.of == "interviews"

    def by_formula(self, needs: Needs) -> tuple[ModelFrame, Weighting]:
        """Weight spells if the formula has durations, and otherwise the answers at interviews."""
        placed, unseen = self._place()
        frame, follow_up = self.evaluate(), self.state.table.follow_up
        if not frame.responses:
            placed = self._as_answers(placed, frame)
        elif follow_up.rejoins and self.state.table.returners != "rejoin":
            raise InputError(
                'The dropout model has of="interviews", so its weights are for the answers at each wave, but '
                f"these rows are spells under returners={self.state.table.returners!r}. Fit it without of=."
            )
        elif not dropout.are_pieces(self.state.process, placed, frame.rows, frame.responses):
            return self._whole_spells(frame, placed, unseen, needs)
        elif self.table.attrs.get("returners", follow_up.returners) == follow_up.returners:
            dropout.check_rule(follow_up, placed, frame.rows, frame.responses[0])
        dropout.check_waves(self.state.process, placed, placed.cells[frame.rows])
        return frame, Weighting(self._process(frame, needs), placed.cells)

    def from_one_wave(self, wave: Any, needs: Needs) -> tuple[ModelFrame, Weighting]:
        """Weight rows that only one interview could reveal, as a history asked for at the last wave is."""
        follow_up, (id, name) = self.state.table.follow_up, self.state.table.keys
        order = follow_up.order
        known = order.labels if order.known is None else order.known
        if not pd.api.types.is_scalar(wave) or wave not in known.tolist():
            raise InputError(f"wave={wave!r} is not among the dropout model's waves: {few(known)}.")
        self.table = self.table.assign(**{name: known[[known.tolist().index(wave)]].repeat(len(self.table))})
        self.table.attrs.pop("returners", None)
        ids, source = column(self.table, id, "The dropout model's id"), self.state.table.source
        # The dropout table alone does not show late entrants, or those who died before they were at risk.
        if source is not None and source.members is not None and wave in source.members:
            person = match_keys(ids, source.members.index, "the rows", "the panel")
            inside = np.append(source.members[wave], True)[person]
            self.selection.restrict(inside, f"of people not in scope at wave {wave}")
            self.entrants = bool((person[self.selection.keep] >= 0).all())
        if wave in order.labels.tolist():
            present = dropout.followed_to(follow_up, order.labels.tolist().index(wave))
            person = match_keys(ids, follow_up.ids, "the rows", "the dropout table")
            self.selection.restrict(np.append(present, True)[person], f"of people not asked at wave {wave}")
        self.eligible = self.selection.keep.copy()
        placed, frame = self._place()[0], self.evaluate()
        if not frame.responses and (other := _column_of_waves(frame, ids, known)) is not None:
            warn(
                f"People have a row for each value of {other!r}, which seems to hold the waves, but wave= "
                f"takes every row as an answer at wave {wave}. Rename it {name!r}, as the dropout model has "
                "it, or keep only that wave's rows."
            )
        cells = self._as_answers(placed, frame).cells
        return frame, Weighting(
            self._process(frame, needs), cells, f"every row has the weight of wave {wave}"
        )

    def _as_answers(self, placed: Placement, frame: ModelFrame) -> Placement:
        """Have those who answered at a wave stand for all who did not."""
        require_answers(self.state.table.follow_up, placed.cells[frame.rows], placed.step[frame.rows])
        dropout.check_later_answers(self.state.process, placed.cells[frame.rows], "These rows are")
        self._note_unasked(placed.cells[frame.rows])
        if not dropout.lacks_returners(self.state.table, placed.cells):
            return placed
        self._drop_returners()
        return self._place()[0]

    def _note_unasked(self, cells: Ints) -> None:
        follow_up = self.state.table.follow_up
        if len(waves := dropout.partly_fielded(follow_up, cells)):
            self.notes.append(f"at wave {few(waves)} the rows stand only for those who were asked")

    def as_moves(self, died: Bools) -> tuple[ModelFrame, Weighting]:
        """Weight the moves between consecutive interviews, and the deaths that follow an interview."""
        if self.state.table.follow_up.returners == "bridge":
            raise InputError(
                "Bridged weights assume that coming back does not depend on what happened in the gap, but "
                "for states seen at interviews it does: the dead cannot come back. Read the panel with "
                "returners='drop' or 'rejoin', or fit without dropout=."
            )
        if (wave := self.state.table.keys[1]) in self.table:
            in_panel = self.table[wave].notna().to_numpy()
            self.selection.restrict(in_panel, "after the last wave")
            died &= in_panel
        needed = self.selection.keep.copy()
        if (survivors := dropout.among_survivors(self.state, self.table, died)) is not self.state:
            self.state = survivors
            self.notes.append("fitted again to each wave's survivors")
        placed = dropout.place_rows(self.state.table, self.table, needed & ~died)
        if dropout.lacks_returners(self.state.table, placed.cells):
            self._drop_returners()
        process, cells = dropout.weigh_moves(self.state, self.table, needed, died)
        self._note_unstabilised("moves are")
        self.selection.restrict(process.cell_weights[cells] > 0, "in or after a wave that was missed")
        note = "a death has the weight of the wave before" * bool(died.any())
        return self.evaluate(), Weighting(process, cells, note)

    def _place(self) -> tuple[Placement, str]:
        """Give each row the cell of its own wave, and leave out those of weight zero."""
        process = self.state.process
        placed = dropout.place_rows(self.state.table, self.table, self.eligible, self.entrants)
        unseen = "in a wave that was missed" if process.follow_up.rejoins else "from a person's first loss on"
        self.selection.restrict(process.cell_weights[placed.cells] > 0, unseen)
        return placed, unseen

    def _drop_returners(self) -> None:
        kept = ~self.state.table.follow_up.after_first_miss
        self.state = self.state.refitted(kept, returners="drop", of="histories")
        self.notes.append("the rows stop at a person's first miss, so the weights do too")

    def _whole_spells(
        self, frame: ModelFrame, placed: Placement, unseen: str, needs: Needs
    ) -> tuple[ModelFrame, Weighting]:
        if self.state.table.follow_up.rejoins:
            if unseen in self.selection.left_out:
                self.selection.readmit(self.eligible, unseen)
                frame = self.evaluate()
            process = self._process(frame, needs)
        else:
            process = self.state.process
            self._note_unstabilised("whole spells are")
        chosen = dropout.weigh_whole_spells(process, placed, frame.rows, frame.responses)
        cells = placed.cells
        cells[frame.rows] = chosen.cells
        self.selection.restrict(chosen.process.cell_weights[cells] > 0, chosen.reason or unseen)
        if not self.selection.keep[frame.rows].all():
            frame = self.evaluate()
        return frame, replace(chosen, cells=cells)

    def _process(self, frame: ModelFrame, needs: Needs) -> DropoutProcess:
        """Stabilised weights leave in the dropout that their numerator explains, which few analyses allow."""
        process, terms, table = self.state.process, frame.spec.terms, self.table
        if not needs.averages:
            used = (terms.variables[i] for i in terms.used())
            given = {x for node in used if not node.calls("cluster", "offset", "|") for x in node.names()}
            lacking = [
                name
                for name in process.stabilised_by
                if name not in given and (name not in table or table[name].iloc[frame.rows].nunique() > 1)
            ]
            if not lacking:
                return process
            warn(
                f"The dropout weights are stabilised by {few(lacking)}, which the analysis does not "
                "condition on, so it uses the unstabilised weights. Add it to the right side of the formula, "
                "or take it out of numerator=."
            )
        self._note_unstabilised("this analysis averages over people, so its weights are")
        return process.unstabilised

    def _note_unstabilised(self, subject: str) -> None:
        if self.state.plan.numerator is not None:
            self.notes.append(f"{subject} not stabilised")


def _column_of_waves(frame: ModelFrame, ids: pd.Series, waves: pd.Index) -> Any:
    """Find a column in which each of a person's rows has a different wave."""
    if (ids := ids.take(frame.rows)).is_unique:
        return None
    for other, whole in frame.data.items():
        values = whole.take(frame.rows)
        labels = values.head().isin(waves).all() and {waves[-1]} < set(values.unique()) <= set(waves)
        if labels and not pd.MultiIndex.from_arrays([ids, values]).has_duplicates:
            return other
    return None


def for_average(sample: Sample, rows: Ints) -> tuple[Sample, Ints]:
    """Return a sample for a report that averages a fit's predictions over some rows, and their places in it.

    The fit may rest on stabilised weights, but the average may not. Then those rows come again after the
    fit's own, with unstabilised weights, so that every engine allows for the estimation of both.
    """
    link = sample._dropout
    if link is None or dropout.weights_behind(link).unstabilised is link.process:
        return sample, rows
    process, cells = dropout.weights_behind(link), link.cells[rows]
    plain = process.unstabilised
    weights = sample.weights[rows] * plain.cell_weights[cells] / link.process.cell_weights[cells]
    both = DropoutLink(
        dropout.Joined(process, plain),
        np.append(link.cells, cells + len(link.process.cell_weights)),
        link.persons,
    )
    return sample._extended(rows, weights, both), len(sample.weights) + np.arange(len(rows))
