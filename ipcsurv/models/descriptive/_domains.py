"""The weighted rows of a survey table, in the domains that ``by=`` names."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few
from ipcsurv._types import Bools, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import dropout_state, partly_fielded, weights_behind
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.formula import formula_text, joined_pieces, name_node, part_of, repeated_person
from ipcsurv.inference import (
    FitState,
    Inputs,
    Sampled,
    analysis_table,
    design_persons,
    sampled,
    with_design_columns,
)
from ipcsurv.models.descriptive._event_rates import EventRates
from ipcsurv.models.descriptive._ratios import Ratios
from ipcsurv.models.descriptive._variables import Entries, SurveyVariable, read_variables
from ipcsurv.survey import SurveyDesign
from ipcsurv.tables import Part, column, key_index

# Weights that are inverse chances are at least 1. Those that were scaled to a sample average about 1.
_SCALED_BELOW = 1.5
# These count each row once. A total or a ratio of events or of time is right however the spells are cut.
_OF_UNITS = ("means", "quantiles", "crosstab")


class Domains:
    """The sampled ``rows`` in their ``groups``, for the function named ``caller``."""

    def __init__(self, caller: str, formula: str, rows: Sampled, inputs: Inputs) -> None:
        self.caller, self.formula, self.rows, self.inputs = caller, formula, rows, inputs
        self.state, self.sample, self.groups = rows.state, rows.state.sample, rows.frame.groups()
        self.sizes: Ints = np.bincount(self.groups.codes, self.sample.freq_weights).astype(int)

    def variables(self, formula: str | None = None) -> list[SurveyVariable]:
        """Read the variables of a formula, by default the table's own."""
        skipped, context = [*self.inputs.columns(), *self.groups.parts], self.state.options.context
        found = read_variables(formula or self.formula, self.rows.frame, skipped, context, self.caller)
        for variable in found:
            self.rows.check_known(variable.rows, variable.name)
        return found

    def entries(self, variables: Sequence[SurveyVariable]) -> Entries:
        return Entries(variables, [self.groups.codes], self.groups.n, self.sample)

    def names(self, terms: Sequence[str], within: Sequence[str] | None = None) -> pd.Index:
        """Name each term in each domain, as in ``age[sex=F]``. ``within`` adds to what is in brackets."""
        domains = self.groups.labels if self.groups.parts else [""]
        pairs = list(zip(terms, within or [""] * len(terms), strict=True))
        inner = ((term, ", ".join(filter(None, [own, more]))) for own in domains for term, more in pairs)
        return pd.Index([f"{term}[{text}]" if term and text else term or text for term, text in inner])

    def parts(self) -> list[list[Part]]:
        """Return the levels that define each domain, for a table's headings. With no ``by``, none."""
        spec = self.rows.frame.spec
        nodes = {node.label: node for node in spec.terms.variables}
        parts = [
            part_of(nodes.get(name, name_node(name)), spec.memory.columns)._replace(text=name)
            for name in self.groups.parts
        ]
        return [
            [part._replace(level=level) for part, level in zip(parts, levels, strict=True)]
            for levels in self.groups.level_labels()
        ]

    @cached_property
    def repeats_people(self) -> bool:
        """Whether someone has several rows in one domain."""
        sample, groups = self.sample, self.groups
        if np.bincount(sample.persons).max() == 1:
            return False
        return len(pd.unique(sample.persons * groups.n + groups.codes)) < len(groups.codes)

    @cached_property
    def mixes_waves(self) -> bool:
        """Whether some domain has rows from several waves."""
        frame, name = self.rows.frame, self.inputs.keys()[1] or "wave"
        if name not in frame.data or self.inputs.wave is not None:
            return False
        waves = pd.factorize(frame.data[name].take(frame.rows))[0] + 1
        return len(pd.unique(waves * self.groups.n + self.groups.codes)) > self.groups.n

    @cached_property
    def on_population_scale(self) -> bool:
        """Whether the sampling weights could be counts of the people that each row stands for."""
        sample, link = self.sample, self.sample._dropout
        given = sample.weights * sample._scale / (1 if sample.freq_weights is None else sample.freq_weights)
        given = given if link is None else given / link.process.cell_weights[link.cells]
        return bool(given.mean() >= _SCALED_BELOW or (given.min() > 1 - 1e-9 and given.max() > 1 + 1e-9))

    @cached_property
    def untied(self) -> str:
        """What to say if people have rows in several waves, and nothing tells the engine whose they are."""
        frame, design = self.rows.frame, self.sample.design
        known = self.inputs.keys()[0] is not None or frame.cluster is not None or "wave" not in frame.data
        if known or (design is not None and design._variance_units().max() + 1 < design.n):
            return ""
        if (id := repeated_person(frame.data, frame)) is None:
            return ""
        return (
            "The same people answer at several waves, but their rows are taken as independent, so any "
            "standard error that spans waves is wrong. Give a design with one row for each person and "
            f"id={id!r}, or add cluster({id}) to by=."
        )

    def notes(self) -> list[str]:
        """Say who the estimates are of, where that is not plain."""
        if self.inputs.wave is not None and (link := self.sample._dropout) is not None:
            who = (
                "due to be asked"
                if partly_fielded(weights_behind(link).follow_up, link.cells)
                else "in scope"
            )
            return [f"The estimates are of the people who were {who} at wave {self.inputs.wave}."]
        return ["The rows come from several waves, and each counts once."] * self.mixes_waves + [self.untied]


@contextmanager
def domains(
    caller: str,
    formula: str | Sequence[str],
    data: Any,
    inputs: Inputs,
    by: Any,
    context: Mapping[str, Any] | None,
    *,
    sums: bool = False,
    **options: Any,
) -> Iterator[Domains]:
    """Select and weight the rows. ``options`` go to ``sampled``. ``sums`` says that totals may be taken."""
    formula = formula_of(formula)
    table = table_for(formula, data, inputs, context)
    if inputs.dropout is not None and inputs.wave is None and inputs.keys()[1] not in table:
        last = dropout_state(inputs.dropout).table.follow_up.order.labels.tolist()[-1]
        raise InputError(f"Dropout weights differ by wave. Say which wave to describe, as in wave={last!r}.")
    groups = _grouping_formula(by, table)
    if sums and inputs.design is None and inputs.freq_weights is None and "cluster(" not in groups:
        inputs = _with_simple_design(table, inputs)
    with sampled(groups, table, inputs, context=context, **options) as rows:
        found, (id, wave) = Domains(caller, formula, rows, inputs), inputs.keys()
        each_once = caller in _OF_UNITS and (wave or "wave") not in found.groups.parts
        if each_once and joined_pieces(rows.frame.data, rows.frame, id):
            warn(
                "These rows are pieces of spells, so a spell counts once for each piece, and long ones count "
                "for more. To describe spells, keep the first piece of each, as with subset='start == 0'."
            )
        yield found


def formula_of(formula: str | Sequence[str]) -> str:
    """Return a formula as text. A list names columns."""
    if isinstance(formula, list | tuple):
        return "~ " + " + ".join(name_node(str(name)).text for name in formula)
    return f"~ {formula}" if isinstance(formula, str) and "~" not in formula else formula_text(formula)


def table_for(formula: str, data: Any, inputs: Inputs, context: Any) -> pd.DataFrame:
    """Return the rows to analyse, with any of the formula's columns that only the design has."""
    table, design = analysis_table(data, None, inputs.design), inputs.design
    if design is None or data is None:
        return table
    persons = design_persons(table, design)
    return with_design_columns(table, design, persons, formula, inputs.subset, context)[0]


def _grouping_formula(by: Any, table: pd.DataFrame) -> str:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(map(pd.api.types.is_scalar, names)):
        raise InputError("by takes the names of columns, or a formula such as '~ I(age > 50)', not values.")
    return "~ " + (
        " + ".join(name_node(str(n)).text if n in table else str(n).lstrip("~ ") for n in names) or "1"
    )


def _with_simple_design(table: pd.DataFrame, inputs: Inputs) -> Inputs:
    """Take the people as drawn one by one, so that a total knows the size of the whole sample.

    The influence values of a mean add up to zero, so a sandwich needs neither to centre them nor to know who
    is outside the subset. Those of a total do not.
    """
    if inputs.dropout is None:
        return replace(inputs, design=SurveyDesign(table))
    own = dropout_state(inputs.dropout)
    if own.design is not None and inputs.weights is None:
        return inputs
    id = own.table.keys[0]
    ids = own.process.ids.append(key_index(column(table, id, "The dropout model's id"))).unique()
    return replace(inputs, design=SurveyDesign({id: ids}, id=id))


def lie_alone(ratios: Ratios | EventRates, state: FitState) -> Bools:
    """Mark the ratios whose rows lie in one of the engine's units, and so show no variance."""
    sample, kind = state.sample, state.engine._unit(state.sample)
    if kind is None:
        return np.zeros(len(ratios.estimate), dtype=bool)
    units = sample.clusters if kind == "cluster" and sample.clusters is not None else sample.persons
    if kind == "design" and sample.design is not None:
        units = sample.design._variance_units()[units]
    return ratios.in_one_unit(units)


def question_one_unit(ratios: Ratios | EventRates, state: FitState, asked: Bools, names: pd.Index) -> Bools:
    """Mark and name, among those ``asked`` about, the ratios that ``lie_alone``.

    The fit has warned of whole groups already. This finds a late stretch, or a variable that few answered.
    """
    alone = asked & lie_alone(ratios, state)
    if alone.any() and not state.alone(state.engine).message:
        warn(
            f"All the rows behind {few(names[alone])} lie in one PSU or cluster, so there is no standard "
            "error there. Merge groups, or use variance='model', which ignores the clustering.",
            VarianceWarning,
        )
    return alone
