"""A formula for each move: one formula with all their terms, and which of those each move has."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Ints
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import (
    Spec,
    Terms,
    formula_sides,
    formula_text,
    labelled,
    level_label,
    parse_formula,
    right_side,
)

_ANY = "*"
Pair = tuple[str, str]


@dataclass(frozen=True)
class MoveFormulas:
    """The right side for each pair of an origin and a target, either of which may stand for any state."""

    left: str
    rights: dict[Pair, Terms]

    @classmethod
    def of(
        cls, formulas: Mapping[Any, Any], table: pd.DataFrame, exclude: Collection[Any], context: Any
    ) -> Self:
        given = {_read_move(move): formula_text(text) for move, text in formulas.items()}
        if len(given) < len(formulas):
            raise InputError(f"The formulas name a move twice, among {few(list(formulas))}. Give each one.")
        sides = (parse_formula(text)[0] for text in given.values())
        lefts = {left.text: left for left in sides if left is not None}
        if len(lefts) != 1:
            raise FormulaError(
                "The moves' formulas need one left side. Write it in the first, as in "
                "{'idle -> job': 'Surv(start, stop, to) ~ age', 'job -> idle': '~ wage'}."
            )
        ((left, node),) = lefts.items()
        skipped = [*exclude, *node.names()]
        found = cls(left, {m: formula_sides(text, table, skipped, context)[1] for m, text in given.items()})
        common = {
            frozenset(t.variables[i].text for i in t.special("strata", "offset"))
            for t in found.rights.values()
        }
        if len(common) > 1:
            raise FormulaError(
                "strata() and offset() apply to every move, but the moves' formulas differ in them. Write "
                "the same in each, or fit a move by itself with CoxPH."
            )
        return found

    @property
    def whole(self) -> str:
        """The formula that has every move's terms."""
        labels = dict.fromkeys(label for terms in self.rights.values() for label in labelled(terms))
        return f"{self.left} ~ {' + '.join(labels) or 1}"

    def describe(self) -> str:
        return "; ".join(f"{a} to {b}: {right_side(terms, ())}" for (a, b), terms in self.rights.items())

    def needless(self, labels: Sequence[str], origins: Ints) -> dict[str, Bools]:
        """Mark, for each column, the rows in whose state no move reads it. An origin of -1 is unknown."""
        needed: dict[str, Bools] = {}
        for (origin, _), terms in self.rights.items():
            everywhere = terms.special("strata", "offset", "cluster")
            for i in terms.used():
                own = [origin in (_ANY, label) or i in everywhere for label in labels]
                for name in terms.variables[i].names():
                    needed[name] = np.array([*own, True]) | needed.get(name, False)
        return {name: ~states[origins] for name, states in needed.items() if not states.all()}

    def columns(self, moves: Sequence[Pair], spec: Spec) -> Bools:
        """Return moves by columns of the whole formula's matrix: whether the move has the column."""
        for key in self.rights:
            if not any(key in _keys_for(move) for move in moves):
                made = few([" -> ".join(move) for move in moves])
                raise InputError(
                    f"There is a formula for {' -> '.join(key)!r}, but no row makes that move. The moves are "
                    f"{made}. Check the states' labels."
                )
        whole, used = _by_variables(spec.terms), np.zeros((len(moves), len(spec.names)), dtype=bool)
        for move, row in zip(moves, used, strict=True):
            terms = next((self.rights[key] for key in _keys_for(move) if key in self.rights), None)
            own = {} if terms is None else _by_variables(terms)
            for term in own:
                if lacking := [whole[part] for part in whole if part < term and part not in own]:
                    raise FormulaError(
                        f"{' -> '.join(move)!r} has {own[term]} without {few(lacking)}, which another move "
                        "has, so its columns would be contrasts with nothing. Add that term to this move."
                    )
                row[spec.coding.terms.get(whole[term], [])] = True
        return used


def _read_move(move: Any) -> Pair:
    parts = [part.strip() for part in move.split("->")] if isinstance(move, str) else move
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise InputError(
            f"The formulas have the key {move!r}. Write a move as 'idle -> job', with '*' for any state."
        )
    return level_label(parts[0]), level_label(parts[1])


def _keys_for(move: Pair) -> list[Pair]:
    """List the keys that suit a move, the most exact first."""
    return [move, (move[0], _ANY), (_ANY, move[1]), (_ANY, _ANY)]


def _by_variables(terms: Terms) -> dict[frozenset[str], str]:
    """Return the terms' labels by their variables, whose order may differ between formulas."""
    return {frozenset(terms.variables[i].text for i in own): label for label, own in labelled(terms).items()}
