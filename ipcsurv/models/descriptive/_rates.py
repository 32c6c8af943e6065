"""Events over person-time, by group and by stretch of duration."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_number, check_points, check_size, few
from ipcsurv._limits import MAX_RATE_PIECES
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, Response
from ipcsurv.inference import (
    DegreesOfFreedom,
    FitState,
    Inputs,
    Needs,
    Variance,
    crossed,
    keyed,
    sampled,
)
from ipcsurv.models.descriptive._domains import question_one_unit
from ipcsurv.models.descriptive._ratios import Ratios
from ipcsurv.models.duration import one_response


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
    design, dropout, weights, freq_weights, subset
        As in :meth:`KaplanMeier.fit`.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`. The model-based variance is Poisson's.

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
    events, exposure = _by_stretch(response, edges, groups.codes, groups.n)
    ratios = Ratios(events, exposure, np.arange(events.shape[1]), sample.weights, counts=True)

    codes, at = crossed(groups.n, np.arange(len(edges) - 1))
    counts = np.ones(len(sample.weights)) if sample.freq_weights is None else sample.freq_weights
    columns = {} if cuts is None else {"start": edges[at], "stop": edges[at + 1]}
    columns |= {"n_events": (events.T @ counts).astype(int), "exposure": exposure.T @ counts}
    if sample._weighted:
        given = sample.weights * sample._scale
        columns |= {"weighted_events": events.T @ given, "weighted_exposure": exposure.T @ given}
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


def _by_stretch(
    response: Response, edges: Floats, groups: Ints, n_groups: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return each row's events and its time at risk in each stretch of each group."""
    stop, width = response.stop, len(edges) - 1
    start = np.zeros(len(stop)) if response.start is None else response.start
    first = np.searchsorted(edges[1:], start, side="right")
    spans = np.searchsorted(edges[1:], stop) - first + 1
    check_size("The rows cut at the cuts", spans.sum(), MAX_RATE_PIECES, "Use fewer cuts.")
    bounds = np.r_[0, np.cumsum(spans)]
    rows = np.repeat(np.arange(len(stop)), spans)
    at = first[rows] + np.arange(len(rows)) - bounds[rows]
    time = np.minimum(stop[rows], edges[at + 1]) - np.maximum(start[rows], edges[at])
    cells, shape = groups[rows] * width + at, (len(stop), n_groups * width)
    ended = ((response.status > 0).astype(float), cells[bounds[1:] - 1], np.arange(len(stop) + 1))
    return sparse.csr_array(ended, shape=shape), sparse.csr_array((time, cells, bounds), shape=shape)
