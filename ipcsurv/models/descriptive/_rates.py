"""Events over person-time, by group and by stretch of duration."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_points, few
from ipcsurv._help import shared_help
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import (
    DegreesOfFreedom,
    FitState,
    Inputs,
    Needs,
    Variance,
    check_table_size,
    crossed,
    keyed,
    sampled,
)
from ipcsurv.models.descriptive._domains import question_one_unit
from ipcsurv.models.descriptive._event_rates import EventRates
from ipcsurv.models.duration import one_response
from ipcsurv.numerics import Exposure


@shared_help
def rates(
    formula: str,
    data: Any = None,
    *,
    cuts: Any = None,
    per: float = 1,
    design: Any = None,
    dropout: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Return the events over the time at risk in each group, with intervals on the log scale.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)``, by ``1`` or by grouping variables.
    data : DataFrame, optional
        The analysis rows. By default, the design's own table.
    cuts : list of float, optional
        Durations that divide the time at risk into stretches (``start``, ``stop``], each with its own rate.
    per : float
        Give the events in this much time at risk: 5200 turns weeks into 100 person-years.
    design, dropout, weights, freq_weights, subset, variance
        The model-based variance is Poisson's.
    conf_level, df, context

    Returns
    -------
    DataFrame
        ``n_events`` and ``exposure`` are counted without sampling weights, and ``weighted_events`` and
        ``weighted_exposure`` with them, if there are any. A rate of zero has no interval.
        :meth:`Summary.from_table` exports the table for a paper.

    Examples
    --------
    >>> spells = {"weeks": [4, 6, 11, 16, 23], "ended": [1, 1, 0, 1, 0]}
    >>> rates("Surv(weeks, ended) ~ 1", spells, cuts=[10], per=100).iloc[:, :6].round(2)
       start  stop  n_events  exposure  estimate  std_error
    0    0.0  10.0         2      40.0       5.0       3.54
    1   10.0   inf         1      20.0       5.0       5.00
    """
    inputs = Inputs(design, dropout, weights, freq_weights, subset)
    needs = Needs(rows="lengths" if cuts is None else None, averages=True)
    with sampled(
        formula, data, inputs, needs=needs, variance=variance, conf_level=conf_level, df=df, context=context
    ) as rows:
        return _rates(rows.frame, rows.state, cuts, per)


def _rates(frame: ModelFrame, state: FitState, cuts: Any, per: float) -> pd.DataFrame:
    response, groups, sample = one_response(frame, "rates()"), frame.groups(), state.sample
    if frame.offset is not None:
        raise FormulaError("rates() has no use for offset(). Remove it, or use PiecewiseExponential.")
    if not response.status.any():
        warn(f"There are no events in {response.label}. Check the coding of the event, and any subset.")
    per, edges = check_number("per", per), _edges(cuts)
    check_table_size(groups.n * (len(edges) - 1))
    start = np.zeros(len(response.stop)) if response.start is None else response.start.clip(0)
    exposure = Exposure.of(start, response.stop, groups.codes, groups.n, edges[1:-1])
    ratios = EventRates(exposure, response.status > 0, sample.weights)
    events = ratios.events

    codes, at = crossed(groups.n, np.arange(len(edges) - 1))
    counts = np.ones(len(sample.weights)) if sample.freq_weights is None else sample.freq_weights
    columns = {} if cuts is None else {"start": edges[at], "stop": edges[at + 1]}
    columns |= {"n_events": (events.T @ counts).astype(int), "exposure": exposure.by_cell(counts)}
    if sample._weighted:
        given = sample.weights * sample._scale
        columns |= {"weighted_events": events.T @ given, "weighted_exposure": exposure.by_cell(given)}
    table = state.estimates(keyed(groups.keys, codes, **columns), ratios, "positive")
    stretches = [f"({a:g}, {b:g}]" for a, b in pairwise(edges)]
    names = pd.MultiIndex.from_product([groups.labels, stretches])
    alone = question_one_unit(ratios, state, columns["n_events"] > 0, names)
    table.loc[alone | (columns["n_events"] == 0), ["std_error", "conf_low", "conf_high"]] = np.nan
    table[["estimate", "std_error", "conf_low", "conf_high"]] *= per
    return table


def _edges(cuts: Any) -> Floats:
    inner = np.empty(0) if cuts is None else check_points("cuts", cuts)
    # R's breaks list the two ends as well.
    inner = inner[(inner != 0) & (inner != np.inf)]
    edges = np.r_[0.0, inner, np.inf]
    if (np.diff(edges) <= 0).any():
        raise InputError(
            f"cuts must be positive and rising, unlike {few(inner)}. Sort them, with no repeats."
        )
    return edges
