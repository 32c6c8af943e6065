"""The test between two discrete-time fits, when some of their parameters are not among the coefficients."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.models.discrete._exits import PeriodCoefficients
from ipcsurv.models.discrete._period_model import PeriodModel, RandomTerm
from ipcsurv.models.discrete._person_periods import PersonPeriods
from ipcsurv.regression import RegressionState, Wald, ratio_test
from ipcsurv.report import TestResult

_REMEDY = "Fit both alike, with more terms in one, or use aic()."


def nested_test(
    wald: Wald,
    large: PeriodModel,
    small: PersonPeriods,
    random: RandomTerm | None,
    added: list[str],
    loss: float,
) -> TestResult:
    """Test a fit against one with the design ``small`` in the same periods, and the term ``random``."""
    fit, own = large.coefficients, large.random
    if random is not None and (own is None or not _same_groups(own, random)):
        raise InputError(f"The fits are not nested: this fit cannot reproduce {random.label}. {_REMEDY}")
    spread = _restated(large, small)
    if spread is None:
        raise InputError(
            f"The fits are not nested: this fit's baseline and terms cannot reproduce the other's. {_REMEDY} "
            "The order is larger.anova(smaller)."
        )
    new_variance = own is not None and random is None
    tested = linalg.null_space(spread.T, 1e-7).T
    if own is not None:
        tested = linalg.block_diag(tested, np.ones((int(new_variance), 1)))
    if not len(tested):
        raise InputError(f"The fits are the same model, so there is nothing to test. {_REMEDY}")

    kept = ~large.likelihood.aliased
    kept[-1] |= own is not None
    whole = PeriodCoefficients(large.likelihood, fit.weights, fit.maximum, np.eye(len(kept))[kept])
    covariance, held = wald.engine.covariance(whole, wald.state.sample), fit.held[kept]
    # An infinite level has no design effect of its own, so it takes the mean of the others'.
    free, information = np.ix_(~held, ~held), fit.maximum.point.information[np.ix_(~fit.held, ~fit.held)]
    covariance[held, held] = np.vdot(information, covariance[free]) / len(information)
    regression = RegressionState(whole, pd.RangeIndex(len(held)), np.ones(len(held), dtype=bool), {})
    what = ", ".join([*added, own.label] if own is not None and new_variance else added) or "the baseline"
    wald = replace(wald, regression=regression, covariance=covariance)
    if not (new_variance and len(tested) == 1):
        return ratio_test(wald, what, tested, loss)
    if not large.deviation:
        return TestResult(name=f"Likelihood ratio test of {what}", statistic=0.0, df=1, p_value=1.0)
    test = ratio_test(wald, what, tested, loss)
    name = f"{test.name}, with half the p-value since a variance cannot be negative"
    return replace(test, name=name, p_value=test.p_value / 2)


def _same_groups(ours: RandomTerm, theirs: RandomTerm) -> bool:
    return np.array_equal(ours.first[ours.groups.codes], theirs.first[theirs.groups.codes])


def _restated(large: PeriodModel, small: PersonPeriods) -> Floats | None:
    """Write the smaller design's columns in terms of the larger's estimable ones, if they can be."""
    likelihood, theirs = large.likelihood, small.design()
    design, blocks = likelihood.rows.design(), []
    gap = likelihood.rows.offset - small.offset
    estimable = ~likelihood.aliased[: likelihood.n_exits * likelihood.rows.width]
    gram = (design.T @ design).toarray()[:-1, :-1]
    cross = np.column_stack([(design.T @ theirs).toarray()[:-1, :-1], (design.T @ gap)[:-1]])
    sizes = np.append(theirs.multiply(theirs).sum(axis=0)[:-1], gap @ gap)
    for kept in estimable.reshape(likelihood.n_exits, -1):
        found = np.linalg.lstsq(gram[np.ix_(kept, kept)], cross[kept], rcond=1e-13)[0]
        if (sizes - (found * cross[kept]).sum(axis=0) > 1e-8 * sizes + 1e-12).any():
            return None
        blocks.append(found[:, :-1])
    return linalg.block_diag(*blocks)
