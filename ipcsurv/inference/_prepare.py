"""From the arguments of ``fit`` to a model frame, a weighted sample and an account of every row."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.dropout import dropout_state, people_in_design, rows_of_deaths
from ipcsurv.exceptions import DesignError, InputError, VarianceWarning
from ipcsurv.formula import ModelFrame, evaluate_mask, model_frame
from ipcsurv.inference import _linking
from ipcsurv.inference._matching import (
    Needs,
    check_rows,
    check_sampling_weights,
    under_dropout,
)
from ipcsurv.inference._selection import Selection
from ipcsurv.numerics import divide, sum_by
from ipcsurv.survey import Design, SurveyDesign
from ipcsurv.tables import as_weights, column, key_index
from ipcsurv.variance import Sample
from ipcsurv.variance._interface import DropoutLink

_LARGE_FRACTION = 0.1


@dataclass(frozen=True)
class Inputs:
    """What ``fit`` was given besides the table."""

    design: Design | None = None
    dropout: Any = None
    weights: Any = None
    freq_weights: Any = None
    subset: Any = None
    wave: Any = None

    def check(self) -> None:
        if self.weights is not None and self.design is not None and self.design._roster.weighted:
            raise DesignError(
                "The design has weights already, so weights= would count twice. If these replace them, "
                "as an agency's wave-specific weights do, build the design without weights=. Otherwise "
                "leave weights= out."
            )
        if self.freq_weights is not None and (self.design is not None or self.dropout is not None):
            raise InputError(
                "freq_weights make a row stand for several cases, but a design or a dropout model follows "
                "people one by one. Use sampling weights, or write the cases out as rows."
            )

    def keys(self) -> tuple[Any, Any]:
        """Name the columns of the person and the wave, where the design or the dropout model does."""
        if self.dropout is not None:
            return dropout_state(self.dropout).table.keys
        return None if self.design is None else self.design.id, None

    def columns(self) -> list[Any]:
        """Name the columns that describe the sampling, which ``.`` in a formula must skip."""
        names = [self.weights, self.freq_weights]
        names += [] if self.design is None else [self.design.id]
        names += [] if self.dropout is None else dropout_state(self.dropout).table.keys
        return [name.lstrip("~ ") for name in names if isinstance(name, str)]


@dataclass(frozen=True)
class Prepared:
    """The rows of a fit. ``left_out`` counts the others by reason, and ``facts`` are for the summary."""

    frame: ModelFrame
    sample: Sample
    left_out: dict[str, int]
    facts: dict[str, str]
    design_df: float
    labels: dict[str, str]


def prepare(
    formula: str, table: pd.DataFrame, inputs: Inputs, context: Any, needs: Needs, **options: Any
) -> Prepared:
    """Select and weight the rows, and evaluate the formula on them. ``options`` go to ``model_frame``."""
    inputs.check()
    design, selection = inputs.design, Selection(len(table))
    dropout = None if inputs.dropout is None else dropout_state(inputs.dropout)
    if dropout is not None:
        ids, id = dropout.process.ids, dropout.table.keys[0]
        followed = np.arange(len(ids)) if design is None else people_in_design(ids, id, design)
        if design is None and dropout.design is not None and inputs.weights is None:
            warn(
                "The dropout model was fitted with a design, but this fit has none, so it ignores the "
                "sampling weights and PSUs. Pass design= here too."
            )
    persons = None if design is None else _linking.design_persons(table, design)
    borrowed: list[str] = []
    if design is not None and persons is not None and table is not design._roster.data:
        table, borrowed = _linking.with_design_columns(
            table, design, persons, formula, inputs.subset, context
        )
    if inputs.subset is not None:
        selection.restrict(subset_mask(table, inputs.subset, context), "outside the subset")
    if design is not None and (domain := design._roster.domain) is not None:
        selection.restrict(domain[persons], "outside the design's domain")
    _choose_wave(formula, table, inputs, needs, selection)
    design_df = _design_df(design, persons, None if inputs.subset is None else selection.keep)
    weights, counts = _given_weights(table, inputs, persons, selection.keep)
    if dropout is not None:
        check_sampling_weights(dropout, table, weights, selection.keep, inputs.weights, design)
    selection.restrict(weights > 0 if counts is None else weights * counts > 0, "with zero weight")

    def evaluate() -> ModelFrame:
        keep = selection.keep if selection.left_out else None
        return model_frame(formula, table, context=context, keep=keep, exclude=inputs.columns(), **options)

    if dropout is None:
        frame, weighting = evaluate(), None
    else:
        moves = needs.rows == "moves"
        died = rows_of_deaths(formula, table, needs.deaths, context=context, **options) if moves else None
        frame, weighting = under_dropout(dropout, table, selection, evaluate, needs, died, inputs.wave)
    check_rows(table, frame, needs, inputs.keys())
    if len(frame.incomplete):
        by_variable = ", ".join(f"{name}: {n:,}" for name, n in frame.missing.items() if n)
        selection.left_out[f"with missing values ({by_variable})"] = len(frame.incomplete)
    rows = slice(None) if len(frame.rows) == len(table) else frame.rows

    weights, link = weights[rows], None
    if design is not None and persons is not None:
        persons, n_persons = persons[rows], design.n
    elif weighting is not None:
        persons, n_persons = _linking.persons_without_design(column(table, id, "id").iloc[rows], ids)
    else:
        persons, n_persons = np.arange(len(frame.rows)), len(frame.rows)
    if weighting is not None:
        if weighting.process.ids is not ids:
            followed = followed[ids.get_indexer(weighting.process.ids)]
        link = DropoutLink(weighting.process, weighting.cells[rows], followed)
        weights = weights * link.process.cell_weights[link.cells]
    sample = Sample(
        weights=weights,
        persons=persons,
        n_persons=n_persons,
        clusters=frame.cluster,
        freq_weights=None if counts is None else counts[rows],
        design=design,
        _dropout=link,
        _ids=_linking.kept_ids(table, frame.rows),
        _weighted=inputs.weights is not None
        or link is not None
        or (design is not None and design._roster.weighted),
    )
    _normalise(sample, frame)
    _check_correction(sample)
    facts = _facts(inputs, borrowed) | ({"Dates": table.attrs["dates"]} if "dates" in table.attrs else {})
    facts |= {} if weighting is None else {"Dropout": weighting.description}
    return Prepared(
        frame, sample, selection.left_out, facts, design_df, _linking.labels_of(formula, table, design)
    )


def _choose_wave(
    formula: str, table: pd.DataFrame, inputs: Inputs, needs: Needs, selection: Selection
) -> None:
    """Of the answers at several waves, keep those of ``wave``. Spells are all kept, and take its weight."""
    if inputs.wave is None:
        return
    if needs.rows == "moves":
        raise InputError("wave= is for rows that one interview gave, but a move needs two. Leave it out.")
    name = inputs.keys()[1] or "wave"
    if name in table and table[name].nunique() > 1 and not re.search(r"\b(Surv|Interval)\s*\(", formula):
        labels = key_index(table[name])
        if not pd.api.types.is_scalar(inputs.wave) or inputs.wave not in labels.unique().tolist():
            raise InputError(f"wave={inputs.wave!r} is not among the rows' waves: {few(labels.unique())}.")
        selection.restrict(np.asarray(labels == inputs.wave), "from other waves")
    elif inputs.dropout is None:
        raise InputError(
            "wave= says whose dropout weight the rows take, so it needs dropout=. Pass both, or neither."
        )


def _design_df(design: Design | None, persons: Ints | None, subset: Bools | None) -> float:
    """Return the design's degrees of freedom. As in R, a subset counts only the PSUs that it reaches."""
    if design is None or persons is None:
        return np.inf
    if subset is None:
        return design.df
    reached = np.bincount(persons[subset], minlength=design.n) > 0
    return design.subset(reached).df


def subset_mask(table: pd.DataFrame, subset: Any, context: Any) -> Bools:
    if isinstance(subset, str):
        return evaluate_mask(subset, table, context)
    values = column(table, subset, "subset")
    if pd.api.types.infer_dtype(values, skipna=True) != "boolean":
        raise InputError(
            f"subset must be an R expression such as 'age > 30', or true or false for each row, "
            f"but it holds {values.dtype} values."
        )
    return values.astype("boolean").to_numpy(dtype=bool, na_value=False)


def _given_weights(
    table: pd.DataFrame, inputs: Inputs, persons: Ints | None, keep: Bools
) -> tuple[Floats, Floats | None]:
    def read(spec: Any, role: str) -> Floats:
        values = column(table, spec, role)
        # Rows outside the subset may lack a weight, as people outside a survey's subsample do.
        return as_weights(values, role, needed=keep)

    weights = np.ones(len(table)) if inputs.design is None else inputs.design.weights[persons]
    if inputs.weights is not None:
        weights = read(inputs.weights, "weights")
    if inputs.freq_weights is None:
        return weights, None
    counts = read(inputs.freq_weights, "freq_weights")
    if (fractional := counts != np.round(counts)).any():
        raise InputError(
            f"freq_weights are counts, but they are not whole numbers in {at_rows(fractional)}. "
            "Pass sampling weights as weights=."
        )
    return weights, counts


def _normalise(sample: Sample, frame: ModelFrame) -> None:
    """Scale sampling weights to average one, in a way that cutting a row in two cannot change."""
    if sample._weighted:
        counts = sample._cases
        response = frame.responses[0] if frame.responses else None
        timed = False
        if response is not None and response.start is not None and response.kind == "counting":
            counts, timed = counts * (response.stop - response.start), True
        if timed and not sample._rows_are_persons:
            time = sum_by(sample.persons, counts, sample.n_persons)
            means = divide(sum_by(sample.persons, counts * sample.weights, sample.n_persons), time)
            scale = float(means.sum() / np.count_nonzero(time))
        else:
            scale = float(counts @ sample.weights / counts.sum())
        sample._rescale(scale)
    if sample.freq_weights is not None:
        sample.weights = sample.weights * sample.freq_weights


def _check_correction(sample: Sample) -> None:
    if sample._dropout is None or not isinstance(sample.design, SurveyDesign):
        return
    share = sample.design._sampled_share()[sample.persons] @ sample.weights / sample.weights.sum()
    if share > _LARGE_FRACTION:
        warn(
            f"The design samples {share:.0%} of its population, and the finite population correction also "
            "shrinks the variance that dropout adds, so the standard errors are too small. "
            "For cautious ones, leave fpc out of the design.",
            VarianceWarning,
        )


def _facts(inputs: Inputs, borrowed: list[str]) -> dict[str, str]:
    facts = {}
    if inputs.design is not None:
        facts["Design"] = inputs.design._describe() + f"; it supplies {', '.join(borrowed)}" * bool(borrowed)
    kinds = (("sampling weights", inputs.weights), ("frequencies", inputs.freq_weights))
    given = [
        kind + (f" ({spec})" if isinstance(spec, str) else "") for kind, spec in kinds if spec is not None
    ]
    if given:
        facts["Weights"] = ", ".join(given)
    return facts
