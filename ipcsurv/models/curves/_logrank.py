"""The log-rank family: the score test of a Cox model for the groups, at no effect."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_size, few
from ipcsurv._limits import MAX_COVARIANCES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceWarning
from ipcsurv.formula import Grouping
from ipcsurv.inference import FitState
from ipcsurv.models.curves._contrasts import NothingToCompare, groups_within, pairwise_tests
from ipcsurv.models.curves._curve_set import CurveSet
from ipcsurv.models.curves._logrank_scores import LogRank, LogRankInfluence
from ipcsurv.numerics import (
    Influence,
    RiskSets,
    divide,
    independent_columns,
    product_limit,
    risk_sets,
    sum_by,
)
from ipcsurv.regression import quadratic_test
from ipcsurv.report import TestResult
from ipcsurv.variance import Sample, Statistic
from ipcsurv.variance._interface import BuiltIn

FEW_EVENTS = 5


class LogRankScores(Statistic):
    """Each group's observed less expected events, with times weighted by the pooled S(t-) ** rho.

    Only the groups that are ``chosen`` count. The rows of the others stay in the design, with no weight.
    """

    def __init__(self, risk: RiskSets, codes: Ints, chosen: Bools, sample: Sample, rho: float) -> None:
        self._used = used = chosen[codes]
        self._risk = risk = replace(risk, event_rows=risk.event_rows[used[risk.event_rows]])
        self.counts = used * sample._cases
        weights, codes = used * sample.weights, np.maximum(np.cumsum(chosen) - 1, 0)[codes]
        self.test = LogRank(product_limit(risk, weights), weights, codes, int(chosen.sum()), rho)
        self.estimate = self.test.scores()

    def reestimate(self, weights: Floats) -> Floats:
        weights = weights * self._used[:, None]
        return replace(self.test, pooled=product_limit(self._risk, weights), weights=weights).scores().T

    def _influence(self) -> Influence:
        return LogRankInfluence(self.test)

    def _model_covariance(self) -> Floats:
        return self.hypergeometric

    @cached_property
    def expected_squares(self) -> Floats:
        """Each group's expected events, under the squares of the times' weights."""
        return self.test.exposed(self.test.time_weights**2 * self.test.hazard)

    @cached_property
    def hypergeometric(self) -> Floats:
        """The variance under the null hypothesis, whose correction for ties counts cases."""
        at_risk = self._risk.at_risk(self.counts)
        untied = divide(at_risk - self._risk.at_events(self.counts), at_risk - 1)
        return self.test.information(self.test.time_weights**2 * untied)


def compared(curves: CurveSet, test: str) -> tuple[Grouping, RiskSets]:
    """Return the groups apart from ``strata()``, and the risk sets of all groups within those strata."""
    response, strata = curves.response, curves.strata
    groups = groups_within(curves.groups, strata, test)
    layers = () if strata is None else (strata.codes, strata.n)
    return groups, risk_sets(response.start, response.stop, response.status > 0, *layers)


def logrank_test(
    curves: CurveSet, state: FitState, rho: float, variance: Any, adjust: str | None = None
) -> Any:
    """Compare the groups within any strata: all at once, or with a way to ``adjust``, in pairs."""
    engine, sample = state.resolve(variance), state.sample
    groups, risk = compared(curves, "The log-rank test")
    check_groups(groups)
    name = "Stratified log-rank test" if curves.strata else "Log-rank test"
    name += f" with rho = {rho:g}" * bool(rho)

    def compare(chosen: Bools) -> TestResult:
        scores = LogRankScores(risk, groups.codes, chosen, sample, rho)
        test, labels = scores.test, [groups.labels[g] for g in np.flatnonzero(chosen)]
        sizes, observed = sum_by(test.groups, scores.counts, test.n_groups), test.observed(test.time_weights)
        table = events_table(labels, sizes, observed * sample._scale, scores.estimate * sample._scale)
        if not len(risk.event_rows):
            return no_test(name, table, engine)
        tested = tested_groups(scores.hypergeometric, scores.expected_squares, labels)
        covariance, df = state.score_covariance(scores, engine)
        if not is_model_based(engine, sample):
            covariance = covariance + _unseen_variance(scores, labels)
        covariance = covariance[np.ix_(tested, tested)]
        return quadratic_test(name, scores.estimate[tested], covariance, df, table=table, engine=engine.name)

    return (
        compare(np.ones(groups.n, dtype=bool)) if adjust is None else pairwise_tests(groups, compare, adjust)
    )


def check_groups(groups: Grouping) -> None:
    check_size("The log-rank test's covariance matrix", groups.n**2, MAX_COVARIANCES, "Compare fewer groups.")


def events_table(labels: Sequence[str], sizes: Floats, observed: Floats, scores: Floats) -> pd.DataFrame:
    columns = {"n": sizes.astype(int), "observed": observed, "expected": observed - scores}
    return pd.DataFrame(columns, index=pd.Index(labels, name="group"))


def no_test(name: str, table: pd.DataFrame, engine: BuiltIn) -> TestResult:
    """Answer for data with no events, so that a loop over subgroups survives."""
    warn("There are no events, so the groups cannot be compared and the p-value is missing.")
    return TestResult(name=name, statistic=np.nan, df=0, p_value=np.nan, table=table, engine=engine.name)


def tested_groups(null_covariance: Floats, sizes: Floats, labels: Sequence[str]) -> Bools:
    """The scores sum to zero, and a group that never shares a risk set with the others has none."""
    tested = np.append(independent_columns(null_covariance[:-1, :-1], sizes[:-1], 1e-9), False)
    if not tested.any():
        raise NothingToCompare(
            "No event has two groups at risk in its stratum, so the groups cannot be compared."
        )
    if tested.sum() < len(labels) - 1:
        warn(
            f"Some of {few(labels)} are never at risk with the others, "
            f"so the test has only {tested.sum()} df."
        )
    return tested


def is_model_based(engine: BuiltIn, sample: Sample) -> bool:
    """Say whether an engine's variance does not come from the events seen."""
    return engine._is_blank or engine._trusts_model(sample)


def warn_of_few_events(labels: Sequence[str], events: str = "events") -> None:
    warn(
        f"The variance rests on under {FEW_EVENTS} {events} in {few(labels)}, so the p-value may be much too "
        "small. Merge small groups, or compare with variance='model'.",
        VarianceWarning,
    )


def _unseen_variance(scores: LogRankScores, labels: Sequence[str]) -> Floats:
    """Return the variance of the events that eventless groups were expected to have.

    A sandwich or replicate variance comes from the events seen, so it vanishes with them.
    """
    test, rows = scores.test, scores.test.pooled.risk.event_rows
    squares, expected, model = test.time_weights**2, scores.expected_squares, scores.hypergeometric
    events = sum_by(test.groups[rows], scores.counts[rows], test.n_groups)
    short = (test.observed(squares) < expected / 2) & (model.diagonal() > 1e-9 * expected)
    if thin := np.flatnonzero(short & (events > 0) & (events < FEW_EVENTS)).tolist():
        warn_of_few_events([labels[g] for g in thin])
    if empty := np.flatnonzero(short & (events == 0)).tolist():
        warn(
            f"There are no events in {few([labels[g] for g in empty])} to estimate a variance from, so the "
            "test adds that of the events expected there, as if they were independent. Merge small groups.",
            VarianceWarning,
        )
    unseen = -sum_by(
        test.groups, divide(test.weights, scores.counts) * test.residuals(squares), test.n_groups
    )
    directions = model[:, empty] / expected[empty]
    return (directions * unseen[empty]) @ directions.T
