"""The numbers behind ``describe``: means and shares by group, each from the rows where it is known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_size, count
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.analysis._ratios import Ratios, question_one_unit
from ipcsurv.analysis._table_one import TableOne
from ipcsurv.exceptions import FormulaError
from ipcsurv.formula import Grouping, ModelFrame, formula_sides, model_frame, name_node, part_of
from ipcsurv.inference import Sampled, check_table_size, describe_data, keyed
from ipcsurv.report import Summary
from ipcsurv.tables import Labels, Part

_TITLE = "Description of the sample"
_BLOCK_CELLS = 2_000_000
_MAX_CELLS = 100_000_000


@dataclass(frozen=True)
class _Variable:
    """A number, or a factor with its codes as ``values``, in the rows where it is known.

    ``terms`` holds the number, or some of the levels, from the one with code ``first``.
    """

    terms: list[Part]
    rows: Ints
    values: np.ndarray
    first: int = 0

    def columns(self, n_rows: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return each term's value in each row, and whether it is known there."""
        known = sparse.csr_array((np.ones(len(self.rows)), (self.rows, 0 * self.rows)), shape=(n_rows, 1))
        if self.terms[0].level is None:
            return sparse.csr_array((self.values, (self.rows, 0 * self.rows)), shape=(n_rows, 1)), known
        codes, shape = self.values - self.first, (n_rows, len(self.terms))
        own = (codes >= 0) & (codes < len(self.terms))
        chosen = sparse.csr_array((np.ones(own.sum()), (self.rows[own], codes[own])), shape=shape)
        return chosen, known @ sparse.csr_array(np.ones((1, len(self.terms))))


def _read_variables(
    formula: str, table: pd.DataFrame, used: Ints, skip: Any, context: Any
) -> list[_Variable]:
    left, terms = formula_sides(formula, table, skip)
    if left is not None or not terms.terms or any(len(term) > 1 for term in terms.terms):
        raise FormulaError(
            f"describe() takes a list of variables such as '~ age + sex', not {formula!r}. "
            "Give groups as by=, or cross two factors with interaction(a, b)."
        )
    keep, found = np.bincount(used, minlength=len(table)) > 0, []
    for node in (terms.variables[i] for i in terms.used()):
        frame = model_frame(f"~ {node.text}", table, context=context, keep=keep)
        values, rows = next(iter(frame.columns.values()), None), np.searchsorted(used, frame.rows)
        part = part_of(node, frame.spec.memory.columns)._replace(text=node.label)
        if isinstance(values, Grouping):
            levels = [part._replace(level=", ".join(level)) for level in values.level_labels()]
            found.append(_Variable(levels, rows, values.codes))
        elif values is not None and values.ndim == 1:
            found.append(_Variable([part], rows, values))
        else:
            raise FormulaError(
                f"{node.text} is not one number or level for each row. Name its variable alone."
            )
    return found


def _blocks(variables: list[_Variable], width: int) -> Iterator[list[_Variable]]:
    """Deal the terms out, at most ``width`` at a time, since each has influence on nearly every row."""
    block: list[_Variable] = []
    for variable in variables:
        for first in range(0, len(variable.terms), width):
            piece = replace(variable, terms=variable.terms[first : first + width], first=first)
            if sum(len(each.terms) for each in (*block, piece)) > width:
                yield block
                block = []
            block.append(piece)
    yield block


def _by_group(matrix: sparse.csr_array, groups: Grouping) -> sparse.csr_array:
    """Give each group its own copy of the columns, and end with a copy for everyone if there are groups."""
    if not groups.parts:
        return matrix
    entries, (n, width) = matrix.tocoo(), matrix.shape
    places = entries.row, groups.codes[entries.row] * width + entries.col
    own = sparse.csr_array((entries.data, places), shape=(n, groups.n * width))
    return sparse.csr_array(sparse.hstack([own, matrix]))


class Description:
    """The means and shares of the variables in ``formula``, in the groups of the sampled rows."""

    def __init__(self, rows: Sampled, formula: str, skipped: list[Any]) -> None:
        self._rows, self._formula, frame = rows, formula, rows.frame
        sample, groups, n = rows.state.sample, frame.groups(), len(frame.rows)
        if len(np.unique(sample.persons * groups.n + groups.codes)) < n:
            people = len(np.unique(sample.persons))
            warn(
                f"The {count(n, 'row')} belong to {count(people, 'person', 'people')}, so someone with "
                "more rows counts for more. To describe people, give a table with one row for each."
            )
        skipped = [*skipped, *groups.parts]
        variables = _read_variables(formula, frame.data, frame.rows, skipped, rows.state.options.context)
        for variable in variables:
            rows.check_known(variable.rows, variable.terms[0].text)
        self._terms = [term for variable in variables for term in variable.terms]
        check_size("The rows by terms", n * len(self._terms), _MAX_CELLS, "Merge levels, or describe fewer.")
        check_table_size(groups.n * len(self._terms))
        cases = np.ones(n) if sample.freq_weights is None else sample.freq_weights
        self._sizes = np.r_[np.bincount(groups.codes, cases), [cases.sum()] * bool(groups.parts)].astype(int)
        self._groups, self._parts = groups, _group_parts(frame, groups)
        tables = [self._means(block, cases) for block in _blocks(variables, max(_BLOCK_CELLS // n, 1))]
        self._whole = pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

    def _means(self, variables: list[_Variable], cases: Floats) -> pd.DataFrame:
        """Estimate some terms. The index numbers the groups."""
        state = self._rows.state
        top, bottom = (
            _by_group(sparse.csr_array(sparse.hstack(parts)), self._groups)
            for parts in zip(*(variable.columns(len(cases)) for variable in variables), strict=True)
        )
        terms = [term for variable in variables for term in variable.terms] * len(self._sizes)
        group = np.repeat(np.arange(len(self._sizes)), len(terms) // len(self._sizes))
        known, is_share = bottom.T @ cases, np.array([term.level is not None for term in terms])
        bessel = np.where(is_share, 1.0, known / np.where(known > 1, known - 1, np.nan))
        means = Ratios(top, bottom, state.sample.weights, counts=False, correction=bessel)
        n = np.where(is_share, top.T @ cases, known).astype(int)
        keys = pd.DataFrame(
            [(term.text + (term.level or ""), term.text, term.level or "") for term in terms],
            group,
            ["term", "variable", "level"],
        ).assign(n=n, n_missing=self._sizes[group] - known.astype(int))
        keys["sd"] = np.where(is_share, np.nan, np.sqrt(means.mean_squares() * bessel))
        errors = state.uncertainty(means, keys.assign(group=group), None)
        linear, logit = (state.table(keys, means.estimate, errors, scale) for scale in ("linear", "logit"))
        table = linear.mask(np.broadcast_to(is_share[:, None], linear.shape), logit)
        labels = [*(f" in {label}" for label in self._groups.labels if self._groups.parts), ""]
        self._shown = means, pd.Index(keys["term"] + np.array(labels, dtype=object)[group])
        alone = question_one_unit(means, state, known > 1, self._shown[1])
        table.loc[alone | (known < 2), "std_error"] = np.nan
        table.loc[alone | (known < 2) | (is_share & ((n == 0) | (n == known))), ["conf_low", "conf_high"]] = (
            np.nan
        )
        return table

    def summary(self, spread: str, notes: list[str]) -> Summary:
        rows, groups, width = self._rows, self._groups, len(self._terms)
        own = self._whole.iloc[: groups.n * width]
        table = keyed(groups.keys, np.repeat(np.arange(groups.n), width), **own)
        layout = TableOne(self._whole, self._terms, [*self._parts, []], self._sizes.tolist(), spread)
        note = "Mean (SD) or count (%)." if spread == "sd" else "Mean or percentage, with its standard error."
        note += " Counts are unweighted, and the other figures weighted." * rows.state.sample._weighted
        facts = {"Formula": self._formula}
        shown = layout.printed(Labels.read(None, rows.state.labels))
        parts: dict[str, Any] = {"shown": shown, "layout": layout, "notes": [*notes, note]}
        if spread == "se":
            return rows.summary(_TITLE, table, facts, lambda: self._shown, **parts)
        # No standard error is printed, so neither is how they were made.
        head = describe_data(rows.state, rows.state.describe_rows(), facts)
        return Summary(_TITLE, table, facts=head, warnings=rows.warnings, labels=rows.state.labels, **parts)


def _group_parts(frame: ModelFrame, groups: Grouping) -> list[list[Part]]:
    nodes = {node.label: node for node in frame.spec.terms.variables}
    parts = [
        part_of(nodes.get(name, name_node(name)), frame.spec.memory.columns)._replace(text=name)
        for name in groups.parts
    ]
    levels = groups.level_labels() if parts else []
    return [[part._replace(level=level) for part, level in zip(parts, row, strict=True)] for row in levels]
