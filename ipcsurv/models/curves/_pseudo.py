"""Pseudo-values from the infinitesimal jackknife, and the covariance matrix of a curve."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, check_size
from ipcsurv._limits import MAX_COVARIANCES, MAX_ROW_VALUES
from ipcsurv._types import Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.inference import FitState, as_index, check_table_size
from ipcsurv.numerics import sum_by
from ipcsurv.variance import Statistic

_NAME_SPELLS = "Give id= a value for each row of the data that names its spell, as in id=rows['spell']."


def covariance_table(
    state: FitState, statistic: Statistic, keys: pd.DataFrame, variance: Any
) -> pd.DataFrame:
    """Return the covariance matrix of a report, labelled by its keys."""
    check_size("The covariance matrix", len(keys) ** 2, MAX_COVARIANCES, "Ask for fewer times.")
    matrix = state.resolve(variance).covariance(statistic, state.sample)
    unknown = np.isnan(statistic.estimate)
    return pd.DataFrame(np.where(unknown[:, None] | unknown, np.nan, matrix), as_index(keys), as_index(keys))


def pseudo_table(
    state: FitState,
    statistic: Statistic,
    keys: pd.DataFrame,
    response: Response,
    groups: Ints,
    rows: Ints,
    id: Any,
) -> pd.DataFrame:
    """Return each spell's pseudo-values for its group's entries of a statistic, which has as many for each.

    ``rows`` are the positions in the data of the rows used.
    """
    sample, spells = state.sample, _spells(state, response, rows, id)
    first = _first_rows(spells, response, groups, rows)
    own, weights, width = groups[first], sample.weights[first], len(keys) // (groups.max() + 1)
    check_table_size(len(first) * width)
    remedy = "Ask for fewer times, or fit the groups one at a time."
    check_size("The influence of the spells", len(first) * len(keys), MAX_ROW_VALUES, remedy)
    columns = own[:, None] * width + np.arange(width)
    influence = np.take_along_axis(statistic._influence().collapse(spells, len(first)).to_array(), columns, 1)
    sizes = sum_by(own, weights, groups.max() + 1)[own] / weights
    table = keys.take(columns.ravel()).set_axis(state.index[rows[first]].repeat(width))
    table["pseudo"] = (statistic.estimate[columns] + sizes[:, None] * influence).ravel()
    if sample._weighted:
        counts = 1.0 if sample.freq_weights is None else sample.freq_weights[first]
        table["weight"] = (weights / counts * sample._scale).repeat(width)
    return table


def _spells(state: FitState, response: Response, rows: Ints, id: Any) -> Ints:
    """Number the spells in the order of the data."""
    sample = state.sample
    if id is not None:
        if np.ndim(id) != 1 or len(id) != len(state.index):
            raise InputError(f"The fit does not keep its table, so id cannot be a name. {_NAME_SPELLS}")
        if isinstance(id, pd.Series) and not id.index.equals(state.index):
            raise InputError(f"id has another index than the data that was fitted. {_NAME_SPELLS}")
        owners = np.asarray(id)[rows]
    elif response.start is None:
        return np.arange(len(rows))
    else:
        owners = (
            sample.clusters if sample._rows_are_persons and sample.clusters is not None else sample.persons
        )
    spells = pd.factorize(owners)[0]
    if (spells < 0).any():
        raise InputError(f"id is missing in {at_rows(rows[spells < 0])}. Fill in these values.")
    return spells


def _first_rows(spells: Ints, response: Response, groups: Ints, rows: Ints) -> Ints:
    """Return each spell's first row, once sure that its rows make one history."""
    start = np.full(len(spells), -np.inf) if response.start is None else response.start
    order = np.lexsort((start, spells))
    same, earlier, later = np.diff(spells[order]) == 0, order[:-1], order[1:]
    clash = same & ((start[later] < response.stop[earlier]) | (groups[later] != groups[earlier]))
    if clash.any():
        raise InputError(
            "A pseudo-value belongs to one spell in one group, but rows taken for one spell overlap "
            f"or change group in {at_rows(np.sort(rows[later[clash]]))}. {_NAME_SPELLS}"
        )
    first = order[np.append(True, ~same)]
    if (late := start[first] >= response.stop[response.status > 0].min(initial=np.inf)).any():
        warn(
            f"Spells enter after the first event in {at_rows(rows[first[late]])}, and late entry biases a "
            f"regression on pseudo-values. Leave them out with subset=. They may instead be the later rows "
            f"of split spells. {_NAME_SPELLS}"
        )
    return first
