"""What ``fit`` learns of the sample, and the hand-over of every report to an engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, count
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError, VarianceError
from ipcsurv.formula import Grouping, ModelFrame
from ipcsurv.inference._linking import GivenTable
from ipcsurv.inference._one_unit import OneUnit, groups_on_one_unit
from ipcsurv.inference._prepare import Prepared
from ipcsurv.numerics import Uncertainty, limits, monotone_limits, rows_by
from ipcsurv.report import RESULT_COLUMNS, Result, recorded, records_in
from ipcsurv.variance import Engine, Sample, Statistic
from ipcsurv.variance._interface import (
    BuiltIn,
    EffectiveDf,
    band_df,
    band_levels,
    resolve_engine,
)

#: An engine, its name, or ``False`` for the estimates alone.
Variance = str | Engine | Literal[False]
#: A number, ``"effective"``, or ``None`` for the design's.
DegreesOfFreedom = float | Literal["effective"] | None
_FEW_DF = 5


def check_intervals(conf_level: Any, df: Any) -> None:
    """Check the two options that shape every interval."""
    check_number("conf_level", conf_level, 0, 1)
    if isinstance(df, str):
        if df != "effective":
            raise InputError(f"df must be a positive number or 'effective', not {df!r}.")
    elif df is not None and df != np.inf:
        check_number("df", df)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitState:
    """A fit's rows and engine, from which it makes the standard errors, intervals and tests of any report.

    ``options`` is a copy taken at ``fit``, so that ``set_params`` cannot put them out of step with the
    estimates. ``index`` labels the rows given, ``left_out`` counts those unused by reason, and ``facts`` and
    ``outcome`` are for the summary. ``groups`` is kept for estimators that have no influence values.
    ``residual_df`` says that ``df`` is the rows less the coefficients, as in least squares.
    """

    options: SimpleNamespace
    sample: Sample
    engine: BuiltIn
    df: float
    smooth: bool
    index: pd.Index
    left_out: Mapping[str, int]
    facts: Mapping[str, str]
    outcome: Mapping[str, str]
    residual_df: bool = False
    groups: Grouping | None = None
    one_unit: Mapping[str, OneUnit] = field(default_factory=dict)
    #: The variable labels that came with the data, by column.
    labels: Mapping[str, str] = field(default_factory=dict)
    given: GivenTable = field(default_factory=GivenTable)

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        index: pd.Index,
        options: SimpleNamespace,
        smooth: bool,
        outcome: Mapping[str, str],
        given: GivenTable | None = None,
    ) -> "FitState":
        """Return the state of some rows, which as yet gives no standard errors."""
        return cls(
            options=options,
            sample=prepared.sample,
            engine=resolve_engine(False, prepared.sample),
            df=np.inf,
            smooth=smooth,
            index=index,
            left_out=prepared.left_out,
            facts=prepared.facts,
            outcome=outcome,
            labels=prepared.labels,
            given=given or GivenTable(),
        )

    def with_engine(self, design_df: float) -> "FitState":
        """Take up the engine and the degrees of freedom that the options ask for."""
        df = design_df if self.options.df is None or self.effective else self.options.df
        if df <= 0:
            raise VarianceError(
                "The design has no degrees of freedom: no stratum has two PSUs with people in the domain. "
                "Widen the domain, or give a number as df= on the estimator."
            )
        return replace(
            self, df=float(df), engine=resolve_engine(self.options.variance, self.sample, self.smooth)
        )

    def in_groups(self, frame: ModelFrame, informative: Bools | None = None) -> "FitState":
        """Take the right side to define groups, and note those that lie in one PSU or cluster."""
        one_unit = groups_on_one_unit(frame, self.sample, informative, self.smooth)
        return replace(self, one_unit=one_unit, groups=None if self.smooth else frame.groups())

    def count(self, rows: Bools | None = None) -> int:
        """Count the cases in some rows, by default all, with no sampling weights."""
        counts = self.sample.freq_weights
        if counts is None:
            return len(self.sample.weights) if rows is None else int(np.count_nonzero(rows))
        return int((counts if rows is None else counts[rows]).sum())

    def describe_rows(self) -> str:
        return count(self.count(), "row" if self.sample.freq_weights is None else "case")

    @property
    def effective(self) -> bool:
        """Whether each estimate has degrees of freedom of its own."""
        return isinstance(self.options.df, str)

    @property
    def columns(self) -> list[str]:
        """The columns that ``table`` adds to the keys."""
        return [*RESULT_COLUMNS, *["df"] * self.effective]

    def resolve(self, variance: Variance | None) -> BuiltIn:
        """Return a report's engine: the one asked for, else the fit's."""
        engine = self.engine
        if variance is not None and variance is not engine:
            engine = resolve_engine(variance, self.sample, self.smooth)
        self.alone(engine).warn()
        return engine

    def alone(self, engine: BuiltIn) -> OneUnit:
        """Return what rests on one of the units that this engine takes to be independent."""
        return self.one_unit.get(engine._unit(self.sample) or "", OneUnit())

    def std_errors(self, statistic: Statistic, variance: Variance | None = None) -> Floats:
        return self._std_errors(statistic, self.resolve(variance))

    def covariance(self, statistic: Statistic, variance: Variance | None = None) -> Floats:
        """Return the covariance matrix of a statistic's estimates."""
        found = self.resolve(variance).covariance(statistic, self.sample)
        return (found + found.T) / 2

    def _std_errors(self, statistic: Statistic, engine: BuiltIn) -> Floats:
        self.alone(engine).warn_of_baselines(statistic)
        variances = engine.variances(statistic, self.sample)
        return np.where(np.isnan(statistic.estimate), np.nan, np.sqrt(np.maximum(variances, 0.0)))

    def estimates(
        self,
        keys: pd.DataFrame,
        statistic: Statistic,
        scale: str,
        variance: Variance | None = None,
        *,
        band: str = "pointwise",
        known: Bools | None = None,
        along: str | Sequence[str] = "time",
        trend: int = 0,
    ) -> pd.DataFrame:
        """Return a statistic's table. The options are those of ``uncertainty`` and ``table``."""
        errors = self.uncertainty(statistic, keys, variance, band=band, known=known, along=along)
        return self.table(keys, _placed(statistic.estimate, known), errors, scale, trend)

    def uncertainty(
        self,
        statistic: Statistic,
        keys: pd.DataFrame,
        variance: Variance | None = None,
        *,
        band: str = "pointwise",
        known: Bools | None = None,
        along: str | Sequence[str] = "time",
        std_error: Floats | None = None,
    ) -> Uncertainty:
        """Return what an interval needs, for each row of ``keys``.

        The statistic holds the rows that are ``known``, by default all. A curve is the rows that agree in all
        columns but ``along``. ``std_error``, for the known rows or for all, spares running the engine.
        """
        check_option("band", band, ("pointwise", "simultaneous"))
        engine, k = self.resolve(variance), len(statistic.estimate)
        if std_error is None:
            std_error = self._std_errors(statistic, engine)
        elif known is not None and len(std_error) != k:
            std_error = std_error[known]
        df, level = np.full(k, self.df), np.full(k, float(self.options.conf_level))
        varies = np.isfinite(std_error) & (std_error > 1e-12 * np.abs(statistic.estimate))
        if (self.effective or band != "pointwise") and varies.any():
            keys = keys if known is None else keys[known]
            curves = _curves(keys, along, varies)
            if self.effective:
                df = np.minimum(df, self.own_df(statistic, engine, keys, curves))
            if band != "pointwise":
                levels = band_levels(statistic, engine, self.sample, curves, level[0])
                level[np.concatenate(curves)] = np.repeat(levels, [len(curve) for curve in curves])
                df = np.minimum(df, band_df(statistic, self.sample, curves))
        std_error, df, level = (_placed(values, known) for values in (std_error, df, level))
        return _Traced(std_error, df, level, Source(self, engine, statistic, known, std_error))

    def table(
        self, keys: pd.DataFrame, estimate: Floats, errors: Uncertainty | Floats, scale: str, trend: int = 0
    ) -> pd.DataFrame:
        """Return the keys with estimates and intervals. ``scale`` is as in ``limits``.

        ``trend`` is 1 for curves that can only rise with time, and -1 for those that can only fall.
        """
        if not isinstance(errors, Uncertainty):
            errors = Uncertainty(errors, np.full(len(errors), self.df), self.options.conf_level)
        low, high = limits(estimate, errors.critical * errors.std_error, scale)
        if trend and (self.effective or np.any(errors.level > self.options.conf_level)):
            low, high = self._without_flares(keys, estimate, errors, scale, trend, (low, high))
        values = (estimate, errors.std_error, low, high, errors.df)
        # Building the table at once takes half the time of adding its columns one by one.
        columns = dict(keys.items()) | dict(zip(self.columns, values, strict=False))
        table = pd.DataFrame(columns, keys.index)
        return self.recorded(table, scale, errors, keys=keys)

    def recorded(
        self,
        table: pd.DataFrame,
        scale: str,
        errors: Uncertainty | None = None,
        *,
        keys: pd.DataFrame | None = None,
        **facts: Any,
    ) -> pd.DataFrame:
        """Give a table its ``Record``, of which ``facts`` are fields. ``table`` does so for its own.

        The columns of ``keys``, by default the table's, are all keys unless they come from ``keyed``.
        """
        known = records_in(table if keys is None else keys)
        counts = known[0].counts if known else ()
        names = (known[0].keys if known else ()) if keys is None else [n for n in keys if n not in counts]
        own_df = table["df"].to_numpy(copy=True) if self.effective and "df" in table else self.df
        usual = {
            "keys": names,
            "counts": counts,
            "level": self.options.conf_level,
            "df": own_df,
            "pointwise": errors is None or not np.any(errors.level > self.options.conf_level),
            "labels": self.labels,
            "n_rows": len(self.sample.weights),
            "source": errors.source if isinstance(errors, _Traced) else None,
        }
        return recorded(table, scale=scale, **usual | facts)

    def _without_flares(
        self,
        keys: pd.DataFrame,
        estimate: Floats,
        errors: Uncertainty,
        scale: str,
        trend: int,
        ends: tuple[Floats, Floats],
    ) -> tuple[Floats, Floats]:
        """Let limits that rest on a few events give way to their neighbours', but keep a pointwise interval.

        Otherwise t on one degree of freedom would let survival be near zero at the first event.
        """
        if not (varies := errors.std_error > 0).any():
            return ends
        df = np.minimum(np.maximum(errors.df if self.effective else np.inf, _FEW_DF), self.df)
        usual = Uncertainty(errors.std_error, np.broadcast_to(df, len(estimate)), self.options.conf_level)
        inner = limits(estimate, usual.critical * errors.std_error, scale)
        return monotone_limits(ends, inner, [curve[::trend] for curve in _curves(keys, "time", varies)])

    def own_df(
        self, statistic: Statistic, engine: BuiltIn, keys: pd.DataFrame, curves: Sequence[Ints]
    ) -> Floats:
        """Return the effective degrees of freedom of the entries in ``curves``, and infinity for the rest."""
        rule = EffectiveDf.of(engine, self.sample)
        if rule is None:
            return np.full(len(keys), np.inf)
        if statistic._is_smooth():
            return rule.along_curves(statistic, curves)
        by_group = self._group_df(rule)
        if self.groups is None or self.groups.n == 1 or not set(self.groups.parts) <= set(keys):
            return np.full(len(keys), by_group.min())
        labels = pd.MultiIndex.from_frame(self.groups.keys.astype(object))
        return by_group[labels.get_indexer(pd.MultiIndex.from_frame(keys[labels.names].astype(object)))]

    def _group_df(self, rule: EffectiveDf) -> Floats:
        if self.groups is None:
            return rule.from_weights(np.zeros(len(self.sample.weights), dtype=np.intp), 1)
        return rule.from_weights(self.groups.codes, self.groups.n)

    def score_covariance(self, scores: Statistic, engine: BuiltIn) -> tuple[Floats, float]:
        """Return the covariance of a score test's scores, and its denominator's degrees of freedom."""
        covariance, df = engine.covariance(scores, self.sample), np.inf
        if self.effective and (rule := EffectiveDf.of(engine, self.sample)):
            covariance, df = rule.of_scores(scores, covariance)
        return covariance, min(df, self.df)

    def test_df(self, statistic: Statistic, variance: Variance | None = None) -> Callable[..., float]:
        """Return a function that gives the degrees of freedom of a Wald test on a statistic.

        It takes the positions of the entries tested, a matrix of contrasts, or nothing for all the entries.
        """
        rule = EffectiveDf.of(self.resolve(variance), self.sample) if self.effective else None
        if rule is None:
            return lambda tested=None: self.df
        influence = cache(lambda: rule.influence(statistic))

        def df(tested: Any = None) -> float:
            tested = np.arange(len(statistic.estimate)) if tested is None else np.asarray(tested)
            tested = np.flatnonzero(tested) if tested.dtype == bool else tested
            if not len(tested):
                return self.df
            if not statistic._is_smooth():
                return min(self.df, max(float(self._group_df(rule).min()), len(tested)))
            if tested.ndim == 1:
                return min(self.df, rule.joint(influence().take(tested).to_array()))
            used = np.flatnonzero(tested.any(axis=0))
            return min(self.df, rule.joint(influence().take(used).to_array() @ tested[:, used].T))

        return df


@dataclass(frozen=True, eq=False)
class Source:
    """Where a table's rows came from. The statistic holds those that are ``known``, by default all."""

    state: FitState
    engine: BuiltIn
    statistic: Statistic
    known: Bools | None
    std_error: Floats


@dataclass(frozen=True)
class _Traced(Uncertainty):
    source: Source


def sources_of(result: Result) -> Iterator[tuple[Source, Ints, Ints, Floats]]:
    """Trace a table that was made under ``recording(sources=True)`` to its statistics.

    Yields a source, some rows of the table, their entries in the statistic, and each row's derivative in its
    entry, which is not one if the report was then exponentiated or rescaled. A row that has no statistic,
    such as a quantile or one that the user changed, is not yielded.
    """
    for record, rows, at in result.parts():
        if (source := record.source) is None:
            continue
        known = np.ones(len(source.std_error), dtype=bool) if source.known is None else source.known
        rows, at = rows[known[at]], at[known[at]]
        before, after = source.std_error[at], result.table["std_error"].to_numpy()[rows]
        slopes = np.divide(after, before, out=np.ones(len(rows)), where=before != 0)
        yield source, rows, (np.cumsum(known) - 1)[at], slopes


def _placed(values: Floats, known: Bools | None) -> Floats:
    if known is None:
        return values
    whole = np.full(len(known), np.nan)
    whole[known] = values
    return whole


def _curves(keys: pd.DataFrame, along: str | Sequence[str], used: Bools) -> list[Ints]:
    """Return the positions of each curve's rows that are ``used``, in their order along it."""
    along = [name for name in ([along] if isinstance(along, str) else along) if name in keys]
    rows = np.flatnonzero(used)
    if along:
        rows = rows[np.argsort(keys[along[0]].to_numpy()[rows], kind="stable")]
    others = [name for name in keys if name not in along]
    if not others:
        return [rows]
    codes = keys.iloc[rows].groupby(others, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    return [rows[places] for places in rows_by(codes, int(codes.max()) + 1)]
