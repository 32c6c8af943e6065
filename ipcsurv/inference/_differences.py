"""The difference between two analyses of the same people, whose errors are correlated.

The rows of both become one sample, so every engine sees each person's influence on the two at once.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ipcsurv._types import Floats, Ints
from ipcsurv.dropout import Joined, weights_behind
from ipcsurv.exceptions import InputError
from ipcsurv.inference._state import Source, Variance, sources_of
from ipcsurv.numerics import Influence, OnDemand
from ipcsurv.report import Result
from ipcsurv.variance import ModelBased, Sample, Statistic
from ipcsurv.variance._interface import (
    DropoutLink,
    resolve_engine,
)


@dataclass(frozen=True)
class _Side:
    """Some entries of a statistic of ``n`` rows, and the derivative of the reported numbers in them."""

    statistic: Statistic
    n: int
    entries: Ints
    slopes: Floats

    def change(self, weights: Floats) -> Floats:
        return (self.statistic.reestimate(weights) - self.statistic.estimate)[:, self.entries] * self.slopes

    def influence(self, columns: Ints) -> Floats:
        return self.statistic._influence().take(self.entries[columns]).to_array() * self.slopes[columns]


class _Difference(Statistic):
    def __init__(self, estimate: Floats, one: _Side, other: _Side) -> None:
        self.estimate, self._one, self._other = estimate, one, other

    def reestimate(self, weights: Floats) -> Floats:
        one, other = self._one, self._other
        return self.estimate + one.change(weights[: one.n]) - other.change(weights[one.n :])

    def _is_smooth(self) -> bool:
        return self._one.statistic._is_smooth() and self._other.statistic._is_smooth()

    def _influence(self) -> Influence:
        one, other, n = self._one, self._other, self._one.n + self._other.n

        def make(columns: Ints) -> Floats:
            return np.vstack([one.influence(columns), -other.influence(columns)])

        return OnDemand(make, n, len(self.estimate), n).settled()


def differences(
    one: Result, other: Result, pairs: tuple[Ints, Ints], variance: Variance | None
) -> pd.DataFrame:
    """Return some rows of one table less those of another, with intervals and p-values.

    The tables were made under ``recording(sources=True)`` and ``keeping_ids``. A row that has no statistic
    behind it gets no standard error.
    """
    estimate = one.table["estimate"].to_numpy()[pairs[0]] - other.table["estimate"].to_numpy()[pairs[1]]
    table = pd.DataFrame({"estimate": estimate}).assign(
        std_error=np.nan, conf_low=np.nan, conf_high=np.nan, p_value=np.nan
    )
    for first, *own in sources_of(one):
        for second, *their in sources_of(other):
            at = [pd.Index(rows[0]).get_indexer(side) for rows, side in zip((own, their), pairs, strict=True)]
            if not len(here := np.flatnonzero((at[0] >= 0) & (at[1] >= 0) & np.isfinite(estimate))):
                continue
            sides = (
                _Side(source.statistic, len(source.state.sample.weights), rows[1][k[here]], rows[2][k[here]])
                for source, rows, k in zip((first, second), (own, their), at, strict=True)
            )
            found = _estimates(_Difference(estimate[here], *sides), first, second, variance)
            table.iloc[here] = found[table.columns].to_numpy()
    return table


def _estimates(
    statistic: _Difference, first: Source, second: Source, variance: Variance | None
) -> pd.DataFrame:
    sample = _joint_sample(first.state.sample, second.state.sample)
    if variance is None:
        # A likelihood knows nothing of another analysis of the same people.
        variance = "auto" if isinstance(first.engine, ModelBased) else first.engine
    engine = resolve_engine(variance, sample, statistic._is_smooth())
    df = min(first.state.df, second.state.df)
    state = replace(first.state, sample=sample, engine=engine, df=df, one_unit={}, groups=None)
    keys = pd.DataFrame(index=range(len(statistic.estimate)))
    errors = state.uncertainty(statistic, keys)
    # Two analyses that are the same differ by rounding alone.
    same = errors.std_error <= 1e-8 * np.nanmax(first.std_error, initial=0.0)
    table = state.table(keys, statistic.estimate, errors, "linear")
    return table.assign(p_value=np.where(same, np.nan, errors.p_values(statistic.estimate)))


def _joint_sample(one: Sample, other: Sample) -> Sample:
    """Put the rows of two fits end to end, with their people numbered alike."""
    ids, links = [one._ids, other._ids], [one._dropout, other._dropout]
    if ids[0] is None or ids[1] is None or one.freq_weights is not None:
        raise InputError("To compare two analyses, their rows need the panel's id, and no freq_weights.")
    followed = [weights_behind(link).ids for link in links if link is not None]
    if one.design is None and other.design is None:
        people = ids[0].append([ids[1], *followed]).unique()
    elif (people := _listed(one)) is None or not people.equals(_listed(other)):
        raise InputError(
            "To compare two analyses, both need one design of people: SurveyDesign(panel.persons, id=...)."
        )
    persons = people.get_indexer(ids[0].append(ids[1]))
    return Sample(
        weights=np.append(one.weights, other.weights),
        persons=persons,
        n_persons=len(people),
        clusters=_joint_clusters(one, other, persons),
        design=one.design,
        _dropout=_joint_link(one, other, people),
        _weighted=True,
    )


def _listed(sample: Sample) -> pd.Index | None:
    return None if sample.design is None else sample.design._roster.ids


def _joint_clusters(one: Sample, other: Sample, persons: Ints) -> Ints | None:
    """Clusters that share a person are one."""
    if one.clusters is None or other.clusters is None:
        return None
    nodes = persons.max() + 1 + np.append(one.clusters, one.clusters.max() + 1 + other.clusters)
    graph = sparse.coo_array((np.ones(len(nodes)), (persons, nodes)), shape=2 * (nodes.max() + 1,))
    return pd.factorize(connected_components(graph, directed=False)[1][persons])[0]


def _joint_link(one: Sample, other: Sample, people: pd.Index) -> DropoutLink | None:
    first, second = one._dropout, other._dropout
    if first is None and second is None:
        return None
    if first is None or second is None:
        raise InputError("To compare two analyses, give both a dropout model, or neither.")
    both = Joined(weights_behind(first), weights_behind(second))
    cells = np.append(first.cells, second.cells + len(first.process.cell_weights))
    return DropoutLink(both, cells, people.get_indexer(both.ids))
