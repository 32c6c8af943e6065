"""Reading a sample and its population for ``ModelBasedCDF``."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_points, check_size, count, few
from ipcsurv._limits import MAX_AUXILIARY_SAMPLE
from ipcsurv._types import Bools, Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import (
    Factor,
    Grouping,
    ModelFrame,
    Node,
    Response,
    Scope,
    Spec,
    evaluate_mask,
    is_missing,
    level_label,
    read_variable,
)
from ipcsurv.inference import Inputs
from ipcsurv.models.population._beran import CensoredSample
from ipcsurv.models.population._index import Direction, fit_direction
from ipcsurv.models.population._prediction import locate_sample
from ipcsurv.tables import as_frame

# Enough for a value that went through single precision.
_ROUNDING = 1e-6
_EVENTS_A_COLUMN = 5


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """The formula's one variable. A factor has the sample's ``levels``, and its values index them.

    Several variables have no ``node``. They make one index, along ``direction``, of the fit's ``matrix``.
    """

    node: Node | None
    spec: Spec
    levels: Factor | None = None
    direction: Direction | None = None
    matrix: Floats | None = None

    @property
    def name(self) -> str:
        return "index" if self.node is None else self.node.label

    def columns(self, table: pd.DataFrame, source: str, keep: Bools | None = None) -> Floats:
        """Return the columns of an index. They are NaN where missing, and outside ``keep``."""
        rows = np.arange(len(table)) if keep is None else np.flatnonzero(keep)
        try:
            new = self.spec.transform(table if keep is None else table.iloc[rows])
        except InputError as error:
            raise type(error)(f"In {source}: {error}") from None
        found = np.full((len(table), len(self.spec.names)), np.nan)
        found[rows[new.complete]] = new.matrix
        return found[:, self.spec.terms.intercept :]

    def read(self, table: pd.DataFrame, source: str, keep: Bools | None = None) -> Floats:
        """Evaluate the variable as it was on the sample. It is NaN where missing, and outside ``keep``."""
        if self.node is None:
            assert self.direction is not None
            return self.direction.index(self.columns(table, source, keep))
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


def read_sample(
    frame: ModelFrame, response: Response, counts: Floats | None, weights: Floats | None
) -> tuple[Auxiliary, CensoredSample, Floats]:
    """Return the variable, the sample with a unit for each case, and its values in the population.

    ``weights`` are the rows', and are given only for a complex design.
    """
    _check_right_side(frame)
    remedy = "With so many, KaplanMeier is precise without an auxiliary variable."
    check_size(
        "The sample", len(frame.rows) if counts is None else counts.sum(), MAX_AUXILIARY_SAMPLE, remedy
    )
    units = np.repeat(np.arange(len(frame.rows)), 1 if counts is None else counts.astype(np.intp))
    time, event = response.stop[units], response.status[units] > 0
    if weights is not None:
        weights = (weights if counts is None else weights / counts)[units]
    column: Any
    (position, column), *rest = frame.columns.items()
    node, levels = frame.spec.terms.variables[position], None
    if isinstance(column, Grouping) and not rest:
        factor = column.factors()[node.label].compact()
        levels, column = factor.template(), factor.codes.astype(float)
    elif rest or np.size(column) != len(frame.rows):
        matrix = frame.matrix()[:, frame.has_intercept :]
        columns = matrix[units]
        if 0 < event.sum() < _EVENTS_A_COLUMN * columns.shape[1]:
            warn(
                f"The index has {columns.shape[1]:,} columns for {count(event.sum(), 'event')}, so it may be "
                "mostly noise. Keep the few variables that predict the duration best."
            )
        direction, x = fit_direction(time, event, columns, weights)
        sample = CensoredSample.ordered(time, event, x, False, weights, units)
        return Auxiliary(None, frame.spec, None, direction, matrix), sample, direction.index(columns)
    x = np.ravel(column)[units]
    sample = CensoredSample.ordered(time, event, x, levels is not None, weights, units)
    return Auxiliary(node, frame.spec, levels), sample, x


def _check_right_side(frame: ModelFrame) -> None:
    if frame.strata is not None or frame.offset is not None:
        raise FormulaError(
            "ModelBasedCDF cannot use strata() or offset(). For a curve in each group, make the group the "
            "auxiliary variable: 'Surv(time, event) ~ factor(group)'."
        )
    if not frame.columns:
        raise FormulaError(
            "ModelBasedCDF needs an auxiliary variable: 'Surv(time, event) ~ x'. With none, use KaplanMeier."
        )
    for label in (frame.spec.terms.variables[i].label for i in frame.columns):
        if missing := frame.missing.get(label):
            among = "" if missing == len(frame.incomplete) else f"{missing:,} of "
            raise InputError(
                f"The auxiliary variable {label} is missing in {among}{at_rows(frame.incomplete)} of the "
                "sample. It must be known for every unit: fill it in from the population."
            )


def read_population(
    population: Any, auxiliary: Auxiliary, inputs: Inputs, context: Any
) -> tuple[Floats, Floats | None]:
    """Return the population's sorted values, and an index's columns. A subset's text applies here too."""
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
    if auxiliary.direction is None:
        values, columns = auxiliary.read(table, "the population", keep), None
    else:
        columns = auxiliary.columns(table, "the population", keep)
        values = auxiliary.direction.index(columns)
    missing = np.isnan(values) if keep is None else np.isnan(values) & keep
    if missing.any():
        name = (
            "A variable of the index"
            if auxiliary.node is None
            else f"The auxiliary variable {auxiliary.name}"
        )
        raise InputError(
            f"{name} is missing in {at_rows(missing)} of the population. "
            "It must be known for every unit: fill it in, or leave these units out of the population."
        )
    if columns is None:
        return np.sort(values if keep is None else values[keep]), None
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    return values[order], columns[order]


def check_population(population: Floats, x: Floats, auxiliary: Auxiliary) -> None:
    """Refuse a sorted population that is too small to hold the sample's values."""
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


def units_not_sampled(population: Floats, sampled: Floats, auxiliary: Auxiliary) -> Floats:
    """Take the sample's own values out of the sorted population."""
    x = np.sort(sampled)
    places = locate_sample(population, x)
    if (absent := np.abs(population[places] - x) > _ROUNDING * (np.ptp(x) + np.abs(x))).any():
        warn(
            f"The population lacks the {auxiliary.name} of {count(absent.sum(), 'sampled unit')} "
            f"({few(x[absent])}), so units with nearby values stand in for them. population= should hold "
            "every unit, the sampled ones included, on the same scale as the sample."
        )
    return np.delete(population, places)


def warn_if_far(points: Floats, sample: CensoredSample, name: str, source: str) -> None:
    """Warn of values that are further from the sample's range than half its length."""
    low, high = sample.x.min(), sample.x.max()
    far = (points < low - (high - low) / 2) | (points > high + (high - low) / 2)
    if far.any() and not sample.factor:
        warn(
            f"{name} is far outside the sample's range, {low:.6g} to {high:.6g}, in {far.sum():,} of "
            f"{source} (which run from {points.min():.6g} to {points.max():.6g}). These get the durations "
            "of the nearest sampled units. Check the units of measurement, or transform a skewed variable."
        )


def warn_if_thin(sample: CensoredSample, auxiliary: Auxiliary) -> None:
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
