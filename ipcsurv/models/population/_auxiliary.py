"""Reading a sample and its population for ``ModelBasedCDF``, and refusing what the method cannot use."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_points, check_size, count, few
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError, FormulaError, InputError
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._frame import ModelFrame, evaluate_mask
from ipcsurv.formula._grouping import Grouping
from ipcsurv.formula._response import Response
from ipcsurv.formula._right_side import read_variable
from ipcsurv.formula._spec import Spec
from ipcsurv.formula._syntax import Node
from ipcsurv.formula._values import Factor, is_missing, level_label
from ipcsurv.models.base._prepare import Inputs
from ipcsurv.models.population._beran import Durations
from ipcsurv.models.population._prediction import locate_sample
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.tables._frames import as_frame
from ipcsurv.variance._sample import Sample

_MAX_SAMPLE = 50_000
# Enough for a weight or a value that went through single precision.
_ROUNDING = 1e-6
_USE_KAPLAN_MEIER = "Use KaplanMeier, which allows for weights, clusters and dropout."


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """The formula's one variable. A factor has the sample's ``levels``, and its values index them."""

    node: Node
    spec: Spec
    levels: Factor | None

    @property
    def name(self) -> str:
        return self.node.label

    def read(self, table: pd.DataFrame, source: str, keep: Bools | None = None) -> Floats:
        """Evaluate the variable as it was on the sample. It is NaN where missing, and outside ``keep``."""
        try:
            variable = read_variable(self.node, Scope(table, memory=self.spec.memory))
            known = ~is_missing(variable.value)
            rows = np.flatnonzero(known if keep is None else known & keep)
            values = np.full(len(table), np.nan)
            if self.levels is None:
                values[rows] = variable.numbers(rows)
                return values
        except InputError as error:
            raise type(error)(f"In {source}: {error}") from None
        (factor,) = variable.factors(rows).values()
        codes = factor.positions_in(self.levels.labels)[factor.codes]
        if (new := codes < 0).any():
            lacking = [factor.labels[code] for code in np.unique(factor.codes[new])]
            raise InputError(
                f"In {source}, {self.name} has {count(len(lacking), 'level')} that the sample lacks, "
                f"{few(lacking)}, in {at_rows(rows[new])}. The sample has {few(self.levels.labels)}. "
                "Merge each with a level that was sampled, or leave its units out."
            )
        values[rows] = codes
        return values

    def points(self, x: Any) -> Floats:
        """Read a report's ``x``: values of the variable, or a table from which to compute them."""
        if isinstance(x, dict) or hasattr(x, "columns"):
            return self.read(as_frame(x, "x"), "x")
        if self.levels is None:
            points = check_points("x", x)
            if np.isinf(points).any():
                raise InputError(f"x must be finite, but it holds {few(points[np.isinf(points)])}.")
            return points
        labels = [level_label(value) for value in (x if np.ndim(x) else [x])]
        if unknown := [label for label in labels if label not in self.levels.labels]:
            raise InputError(
                f"x has a level that the sample lacks, {few(unknown)}. "
                f"The levels of {self.name} are {few(self.levels.labels)}."
            )
        return np.array([self.levels.labels.index(label) for label in labels], dtype=float)

    def keys(self, points: Floats) -> pd.DataFrame:
        """Return a key column in the data's own values."""
        if self.levels is None:
            return pd.DataFrame({self.name: points})
        codes = np.where(np.isnan(points), -1, points).astype(np.intp)
        return pd.DataFrame({self.name: np.append(self.levels.levels, [None])[codes].tolist()})  # type: ignore[arg-type]


def check_inputs(inputs: Inputs, population: Any) -> None:
    """Refuse the arguments of ``fit`` that contradict ignorable sampling, or leave out the population."""
    if inputs.dropout is not None:
        raise DesignError(
            "ModelBasedCDF cannot use a dropout model, whose weights are unequal: it assumes that sampling "
            f"and censoring are ignorable. {_USE_KAPLAN_MEIER}"
        )
    design = inputs.design
    if design is not None and not (isinstance(design, SurveyDesign) and design.n_psu == design.n):
        kind = "clustered design" if isinstance(design, SurveyDesign) else "design's replicate weights"
        raise DesignError(
            f"ModelBasedCDF cannot use a {kind}: its bootstrap samples units one by one. {_USE_KAPLAN_MEIER}"
        )
    if population is None:
        raise InputError(
            "ModelBasedCDF needs fit(sample, population=frame), where the frame holds the auxiliary variable "
            "for every unit of the population, the sampled ones included."
        )


def check_sampling(sample: Sample, frame: ModelFrame) -> None:
    """Refuse unequal weights, and rows that are not independent units."""
    if frame.cluster is not None:
        raise DesignError(
            f"ModelBasedCDF cannot use cluster(): its bootstrap samples units one by one. {_USE_KAPLAN_MEIER}"
        )
    if (repeated := np.bincount(sample.persons)[sample.persons] > 1).any():
        raise DesignError(
            f"ModelBasedCDF needs one duration for each person, but {at_rows(frame.rows[repeated])} share "
            f"a person with another. {_USE_KAPLAN_MEIER}"
        )
    weights = sample._scale * sample.weights / (1 if sample.freq_weights is None else sample.freq_weights)
    if (unequal := np.abs(weights / weights[0] - 1) > _ROUNDING).any():
        raise DesignError(
            f"The sampling weights are unequal: they run from {weights.min():.7g} to {weights.max():.7g}, "
            f"and differ from the first in {at_rows(frame.rows[unequal])}. ModelBasedCDF assumes that "
            f"sampling is ignorable, and has no use for weights. {_USE_KAPLAN_MEIER}"
        )


def read_sample(frame: ModelFrame, response: Response, counts: Floats | None) -> tuple[Auxiliary, Durations]:
    """Return the auxiliary variable and the sample, with a unit for each case that a row stands for."""
    node, column = _one_variable(frame)
    if missing := frame.missing.get(node.label):
        among = "" if missing == len(frame.incomplete) else f"{missing:,} of "
        raise InputError(
            f"The auxiliary variable {node.label} is missing in {among}{at_rows(frame.incomplete)} of the "
            "sample. It must be known for every unit: fill it in from the population."
        )
    levels, x = None, column
    if isinstance(column, Grouping):
        factor = column.factors()[node.label].compact()
        levels, x = factor.template(), factor.codes.astype(float)
    remedy = "With so many, KaplanMeier is precise without an auxiliary variable."
    check_size("The sample", len(x) if counts is None else counts.sum(), _MAX_SAMPLE, remedy)
    units = np.repeat(np.arange(len(x)), 1 if counts is None else counts.astype(np.intp))
    sample = Durations.ordered(response.stop[units], response.status[units] > 0, x[units], levels is not None)
    return Auxiliary(node, frame.spec, levels), sample


def _one_variable(frame: ModelFrame) -> tuple[Node, Any]:
    terms = frame.spec.terms
    if frame.strata is not None or frame.offset is not None:
        raise FormulaError(
            "ModelBasedCDF cannot use strata() or offset(). For a curve in each group, make the group the "
            "auxiliary variable: 'Surv(time, event) ~ factor(group)'."
        )
    if not frame.columns:
        raise FormulaError(
            "ModelBasedCDF needs an auxiliary variable: 'Surv(time, event) ~ x'. With none, use KaplanMeier."
        )
    (position, column), *rest = frame.columns.items()
    if rest or (not isinstance(column, Grouping) and column.size != len(column)):
        given = ", ".join(terms.variables[i].label for i in frame.columns)
        raise FormulaError(
            f"ModelBasedCDF takes one auxiliary variable with one column, unlike {given}. Combine numbers "
            "in an index, such as I(x1 + 2 * x2), and factors with interaction(a, b)."
        )
    return terms.variables[position], column if isinstance(column, Grouping) else column.ravel()


def read_population(population: Any, auxiliary: Auxiliary, inputs: Inputs, context: Any) -> Floats:
    """Return the population's values, sorted. A subset given as an expression applies to it too."""
    table, keep = as_frame(population, "population"), None
    if isinstance(inputs.subset, str):
        try:
            keep = evaluate_mask(inputs.subset, table, context)
        except InputError as error:
            raise type(error)(
                f"subset must select from the population as well as from the sample: {error}"
            ) from None
    if (inputs.subset is not None and keep is None) or getattr(inputs.design, "_domain", None) is not None:
        warn(
            "A mask, or a design's domain, restricts the sample alone, so population= must hold that domain "
            "and no other units. A subset= written as an expression restricts both."
        )
    values = auxiliary.read(table, "the population", keep)
    missing = np.isnan(values) if keep is None else np.isnan(values) & keep
    if missing.any():
        raise InputError(
            f"The auxiliary variable {auxiliary.name} is missing in {at_rows(missing)} of the population. "
            "It must be known for every unit: fill it in, or leave these units out of the population."
        )
    values = values if keep is None else values[keep]
    values.sort()
    return values


def units_not_sampled(population: Floats, sample: Durations, auxiliary: Auxiliary) -> Floats:
    """Take the sample's own values out of the sorted population."""
    x = np.sort(sample.x)
    if len(population) < len(x):
        raise InputError(
            f"The population has {count(len(population), 'unit')}, fewer than the sample's {len(x):,}. "
            "population= must hold every unit, the sampled ones included."
        )
    if auxiliary.levels is not None:
        held = np.diff(population.searchsorted(np.arange(len(auxiliary.levels.levels) + 1)))
        if len(short := np.flatnonzero(held < np.bincount(x.astype(np.intp)))):
            raise InputError(
                f"The population has fewer units than the sample in {count(len(short), 'level')} of "
                f"{auxiliary.name}, {few(auxiliary.levels.labels[i] for i in short)}. "
                "population= must hold every unit, the sampled ones included."
            )
    places = locate_sample(population, x)
    if (absent := np.abs(population[places] - x) > _ROUNDING * (np.ptp(x) + np.abs(x))).any():
        warn(
            f"The population lacks the {auxiliary.name} of {count(absent.sum(), 'sampled unit')} "
            f"({few(x[absent])}), so units with nearby values stand in for them. population= should hold "
            "every unit, the sampled ones included, on the same scale as the sample."
        )
    return np.delete(population, places)


def warn_if_far(points: Floats, sample: Durations, name: str, source: str) -> None:
    """Warn of values that are further from the sample's range than half its length."""
    low, high = sample.x.min(), sample.x.max()
    far = (points < low - (high - low) / 2) | (points > high + (high - low) / 2)
    if far.any() and not sample.factor:
        warn(
            f"{name} is far outside the sample's range, {low:.6g} to {high:.6g}, in {far.sum():,} of "
            f"{source} (which run from {points.min():.6g} to {points.max():.6g}). These get the durations "
            "of the nearest sampled units. Check the units of measurement, or transform a skewed variable."
        )


def warn_if_thin(sample: Durations, auxiliary: Auxiliary) -> None:
    """Warn of a variable that can tell nothing, overall or in one of its levels."""
    if sample.x.min() == sample.x.max():
        warn(f"{auxiliary.name} is constant in the sample, so the estimate is Kaplan-Meier's.")
    elif auxiliary.levels is not None and sample.event.any():
        eventless = np.flatnonzero(np.bincount(sample.x.astype(np.intp), sample.event) == 0)
        if len(eventless):
            warn(
                f"The sample has no events in {count(len(eventless), 'level')} of {auxiliary.name}, "
                f"{few(auxiliary.levels.labels[i] for i in eventless)}, so the median there is the last "
                "censoring time, which is too short. Merge it with another level."
            )
