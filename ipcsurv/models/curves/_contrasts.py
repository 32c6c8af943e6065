"""Comparing curves: differences and ratios at given times, and a test for each pair of groups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_size, few, suggest
from ipcsurv._limits import MAX_PAIRS, MAX_ROW_TIMES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Grouping, group_by, level_label
from ipcsurv.inference import FitState, Variance, keyed
from ipcsurv.numerics import ByColumns, Influence
from ipcsurv.report import TestResult, carrying
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 1_000_000


class NothingToCompare(InputError):
    """The groups are never at risk together when an event happens."""


def groups_within(groups: Grouping, strata: Grouping | None, report: str) -> Grouping:
    """Return the groups that a report compares, which are those apart from ``strata()``."""
    factors = {k: f for k, f in groups.factors().items() if strata is None or k not in strata.parts}
    compared = group_by(factors, len(groups.codes))
    if compared.n < 2:
        raise InputError(f"{report} needs two or more groups outside strata(), as in '... ~ sex'.")
    return compared


@dataclass(frozen=True)
class _PairInfluence(ByColumns):
    """Column j is the sum of two ``columns`` of another operator, each times its slope."""

    base: Influence
    columns: Ints
    slopes: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape[0], self.columns.shape[1]

    def collapse(self, codes: Ints, n: int) -> Influence:
        return replace(self, base=self.base.collapse(codes, n))

    def take(self, columns: Ints) -> Influence:
        return _PairInfluence(self.base, self.columns[:, columns], self.slopes[:, columns])

    def blocks(self) -> Iterator[Floats]:
        step = max(_BLOCK_CELLS // self.shape[0], 1)
        for first in range(0, self.shape[1], step):
            columns, slopes = (each[:, first : first + step] for each in (self.columns, self.slopes))
            yield np.sum([self.base.take(columns[i]).to_array() * slopes[i] for i in (0, 1)], axis=0)

    def project(self, loadings: Floats) -> Floats:
        return (self.base.project(loadings)[:, self.columns] * self.slopes).sum(axis=1)


class Contrasts(Statistic):
    """Some entries of another statistic, each less or over its reference entry, which is another group's."""

    def __init__(self, base: Statistic, entries: Ints, references: Ints, ratio: bool = False) -> None:
        self._base, self._columns, self._ratio = base, np.array([entries, references]), ratio
        self.estimate = self._compare(base.estimate)

    def _compare(self, values: Floats) -> Floats:
        own, reference = (values[..., columns] for columns in self._columns)
        return own / np.where(reference > 0, reference, np.nan) if self._ratio else own - reference

    def _slopes(self) -> Floats:
        ones = np.ones(len(self.estimate))
        if not self._ratio:
            return np.array([ones, -ones])
        return np.nan_to_num(
            [ones + 0 * self.estimate, -self.estimate] / self._base.estimate[self._columns[1]]
        )

    def reestimate(self, weights: Floats) -> Floats:
        return self._compare(self._base.reestimate(weights))

    def _is_smooth(self) -> bool:
        return self._base._is_smooth()

    def _influence(self) -> Influence:
        return _PairInfluence(self._base._influence(), self._columns, self._slopes())

    def _model_covariance(self) -> Floats:
        covariance, slopes = self._base._model_covariance(), self._slopes()
        half = (covariance[:, self._columns] * slopes).sum(axis=1)
        return (half.T[:, self._columns] * slopes).sum(axis=1)

    def _model_variances(self) -> Floats:
        # Under the model, the groups are independent.
        return (self._base._model_variances()[self._columns] * self._slopes() ** 2).sum(axis=0)


@dataclass(frozen=True)
class Comparison:
    """The ``curves`` that are set against a reference group's, and those ``references``, in one stratum."""

    groups: Grouping
    curves: Ints
    references: Ints
    label: Any
    ratio: bool

    @classmethod
    def of(
        cls, groups: Grouping, strata: Grouping | None, contrast: str | None, reference: Any
    ) -> "Comparison | None":
        """Read a report's ``contrast`` and ``reference``."""
        check_option("contrast", contrast, (None, "difference", "ratio"))
        if contrast is None:
            if reference is not None:
                raise InputError("reference is for a comparison. Add contrast='difference' or 'ratio'.")
            return None
        compared, rows = groups_within(groups, strata, "A contrast"), np.empty(groups.n, dtype=np.intp)
        rows[groups.codes] = np.arange(len(groups.codes))
        chosen = 0 if reference is None else _find(compared, reference)
        layers = np.zeros(groups.n, dtype=np.intp) if strata is None else strata.codes[rows]
        is_reference, by_layer = compared.codes[rows] == chosen, np.full(layers.max() + 1, -1)
        by_layer[layers[is_reference]] = np.flatnonzero(is_reference)
        if len(alone := np.flatnonzero(by_layer[layers] < 0)):
            raise InputError(
                f"There is no curve for {compared.labels[chosen]} in the stratum of "
                f"{few([groups.labels[g] for g in alone])}. Choose another reference=, or merge strata."
            )
        curves = np.flatnonzero(~is_reference)
        label = compared.keys.iloc[chosen, 0] if len(compared.parts) == 1 else compared.labels[chosen]
        return cls(groups, curves, by_layer[layers[curves]], label, contrast == "ratio")

    def table(
        self,
        state: FitState,
        base: Statistic,
        inner: dict[str, Any],
        variance: Variance | None,
        band: str,
    ) -> pd.DataFrame:
        """``base`` holds each group's entries in turn, and ``inner`` the keys of one group's."""
        width = len(base.estimate) // self.groups.n
        entries, references = (
            (each[:, None] * width + np.arange(width)).ravel() for each in (self.curves, self.references)
        )
        if not state.resolve(variance)._trusts_model(state.sample):
            work = len(entries) * len(self.groups.codes)
            check_size("The contrasts times the rows", work, MAX_ROW_TIMES, "Ask for fewer times.")
        statistic = Contrasts(base, entries, references, self.ratio)
        columns = {name: np.tile(values, len(self.curves)) for name, values in inner.items()}
        keys = keyed(self.groups.keys, self.curves.repeat(width), reference=self.label, **columns)
        estimate, errors = statistic.estimate, state.uncertainty(statistic, keys, variance, band=band)
        # A ratio is tested on the scale of its interval, where its error is relative to the ratio.
        with np.errstate(divide="ignore", invalid="ignore"):
            p_values = errors.p_values(estimate * (np.log(estimate) if self.ratio else 1.0))
            table = state.table(keys, estimate, errors, "positive" if self.ratio else "linear")
        return carrying(table.assign(p_value=p_values), table)


def _find(groups: Grouping, reference: Any) -> int:
    """Find a group by its level, by a level of each variable, or by its label."""
    levels = tuple(map(level_label, reference if isinstance(reference, list | tuple) else [reference]))
    for position, (own, label) in enumerate(zip(groups.level_labels(), groups.labels, strict=True)):
        if levels in (own, (label,)):
            return position
    raise InputError(
        f"reference={reference!r} is none of the groups, {few(groups.labels)}."
        + suggest(reference, [*groups.labels, *(own[0] for own in groups.level_labels())])
    )


def adjusted(p_values: Floats, method: str) -> Floats:
    """Allow for the number of tests. Missing p-values do not count."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    ordered, n, result = p_values[order], len(order), p_values.copy()
    if method == "holm":
        result[order] = np.maximum.accumulate(ordered * np.arange(n, 0, -1))
    elif method == "BH":
        result[order] = np.minimum.accumulate((ordered * n / np.arange(1, n + 1))[::-1])[::-1]
    else:
        result *= n
    return np.minimum(result, 1.0)


def pairwise_tests(groups: Grouping, test: Callable[[Bools], TestResult], adjust: str) -> pd.DataFrame:
    """Test each pair of groups on its own rows. ``test`` takes a mask of the groups to compare."""
    check_option("adjust", adjust, ("holm", "bonferroni", "BH"))
    check_size("The pairs of groups", groups.n * (groups.n - 1) // 2, MAX_PAIRS, "Compare fewer groups.")
    rows, apart = [], []
    for pair in combinations(range(groups.n), 2):
        names = [groups.labels[g] for g in pair]
        try:
            found = test(np.isin(np.arange(groups.n), pair))
            rows.append([*names, found.statistic, found.df, found.df_denominator or np.nan, found.p_value])
        except NothingToCompare:
            apart.append(" and ".join(names))
            rows.append([*names, np.nan, 0, np.nan, np.nan])
    if apart:
        warn(f"No event has both groups at risk for {few(apart)}, so the p-value is missing.")
    table = pd.DataFrame(rows, columns=["group", "against", "statistic", "df", "df_denominator", "p_value"])
    table = table.drop(columns=["df_denominator"] * bool(table["df_denominator"].isna().all()))
    return table.assign(p_adjusted=adjusted(table["p_value"].to_numpy(), adjust))
