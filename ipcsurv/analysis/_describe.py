"""Table 1: the means and shares of a sample's variables, under its design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, count
from ipcsurv._types import Bools
from ipcsurv.analysis._means import Description
from ipcsurv.dropout import dropout_state
from ipcsurv.exceptions import InputError
from ipcsurv.formula import name_node
from ipcsurv.inference import (
    DegreesOfFreedom,
    Inputs,
    Variance,
    analysis_table,
    design_persons,
    sampled,
    subset_mask,
    with_design_columns,
)
from ipcsurv.report import Summary
from ipcsurv.tables import column, match_keys


def describe(
    formula: str | list[str],
    data: Any = None,
    *,
    design: Any = None,
    dropout: Any = None,
    by: Any = None,
    wave: Any = None,
    spread: str = "sd",
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> Summary:
    """Describe a sample: the mean of each number, and the share of each level of a factor.

    Each variable uses the rows in which it is known, and the others are counted as missing.

    Parameters
    ----------
    formula : str or list of str
        The variables, as in ``"~ age + factor(race)"``, or the names of columns.
    data : DataFrame, optional
        One row a person. By default, the design's own table.
    design, dropout, weights, freq_weights, subset
        As in :meth:`KaplanMeier.fit`.
    by : str or list of str, optional
        Columns, or a formula such as ``"~ I(age > 50)"``, whose groups each get a column.
    wave : optional
        With ``dropout``, describe those not lost by this wave, under its weights. Someone who died or left
        the scope earlier keeps their last weight. Without ``wave`` the rows need the model's wave column.
    spread : {"sd", "se"}
        Print standard deviations and counts, or the standard errors of the means and shares.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`.

    Returns
    -------
    Summary
        Its ``table`` has a row for each group and ``term``, under R's names, with the ``variable`` and its
        ``level``, the unweighted counts ``n`` and ``n_missing``, ``sd``, and the estimate with its interval.
        The interval of a share is on the logit scale, and one of 0 or 1 has none.

    Examples
    --------
    >>> people = {"age": [20, 30, 40, 50], "sex": ["F", "M", "M", "F"], "w": [3, 1, 1, 1]}
    >>> describe("~ age + sex", people, weights="w").table[["term", "n", "estimate"]].round(2)
       term  n  estimate
    0   age  4     30.00
    1  sexF  2      0.67
    2  sexM  2      0.33
    """
    check_option("spread", spread, ("sd", "se"))
    if isinstance(formula, list | tuple):
        formula = "~ " + " + ".join(name_node(str(name)).text for name in formula)
    table = analysis_table(data, None, design)
    notes: list[str] = []
    if design is not None:
        persons = design_persons(table, design)
        table, _ = with_design_columns(table, design, persons, formula, subset, context)
    if wave is not None and dropout is None:
        raise InputError("wave= chooses among the dropout weights, so it needs dropout=. Or use subset=.")
    if wave is not None:
        table, followed, notes = _at_wave(table, dropout, wave)
        if not followed.all():
            subset = followed if subset is None else followed & subset_mask(table, subset, context)
    elif dropout is not None and dropout_state(dropout).table.keys[1] not in table:
        raise InputError("Dropout weights differ by wave. Say which wave to describe, as in wave=6.")
    inputs = Inputs(design, dropout, weights, freq_weights, subset)
    groups = _grouping_formula(by, table)
    with sampled(
        groups, table, inputs, variance=variance, conf_level=conf_level, df=df, context=context
    ) as rows:
        description = Description(rows, formula, inputs.columns())
    return description.summary(spread, notes)


def _at_wave(table: pd.DataFrame, dropout: Any, wave: Any) -> tuple[pd.DataFrame, Bools, list[str]]:
    """Give each person the wave to be weighted at. Also mark those whom the dropout model follows."""
    own = dropout_state(dropout).table
    (id, name), follow_up = own.keys, own.follow_up
    if name in table:
        raise InputError(
            f"The data has the column {name!r}, which gives each row's wave. Leave wave= out, "
            f"and choose the rows with subset='{name} == {wave!r}'."
        )
    labels, last = follow_up.order.labels, follow_up.last_row
    if not pd.api.types.is_scalar(wave) or wave not in labels:
        raise InputError(
            f"wave={wave!r} is not one of the dropout model's waves, {labels[0]} to {labels[-1]}. "
            "Choose one of those, or leave out dropout= to describe everyone."
        )
    ids = column(table, id, "The dropout model's id")
    person, k = match_keys(ids, follow_up.ids, "the data", "the dropout table"), labels.get_loc(wave)
    # Someone who died was not lost, and no one else is weighted up in their place.
    at = np.where(follow_up.lost[last], k, np.minimum(follow_up.wave[last], k))[person]
    notes = [f"Those not lost by wave {wave}, weighted to stand for the whole sample."]
    if absent := int((person < 0).sum()):
        notes.append(f"The dropout model does not follow {count(absent, 'person', 'people')}, left out here.")
    return table.assign(**{name: labels[at]}), person >= 0, notes


def _grouping_formula(by: Any, table: pd.DataFrame) -> str:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    return "~ " + (
        " + ".join(name_node(str(n)).text if n in table else str(n).lstrip("~ ") for n in names) or "1"
    )
