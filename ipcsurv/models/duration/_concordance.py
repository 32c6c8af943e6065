"""Harrell's concordance of a fitted regression, as the engines see it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.inference import FitState, Variance, for_average
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.numerics import Dense, Influence, Pairs
from ipcsurv.tables import as_frame, as_weights, column
from ipcsurv.variance import Statistic


class Concordance(Statistic):
    """The concordance of risk scores that are held fixed, as in R. The pairs' rows are at ``places``."""

    def __init__(self, pairs: Pairs, weights: Floats, places: Ints | slice = slice(None)) -> None:
        self._pairs, self._weights, self._places, self._n = pairs, weights[places], places, len(weights)
        self.estimate = np.array([pairs.concordance(self._weights)])
        if np.isnan(self.estimate[0]):
            raise InputError(
                "No pair of rows can be ordered, so there is no concordance. It needs an event and, in the "
                "same stratum, another row that was at risk then and lasted longer."
            )

    def reestimate(self, weights: Floats) -> Floats:
        return np.array([[self._pairs.concordance(each)] for each in weights[self._places].T])

    def _influence(self) -> Influence:
        values = np.zeros((self._n, 1))
        values[self._places, 0] = self._pairs.influence(self._weights)
        return Dense(values)

    def _model_covariance(self) -> Floats:
        return np.array([[self._pairs.influence(self._weights) ** 2 @ (1 / self._weights)]])


def concordance_table(state: FitState, pairs: Pairs, variance: Variance | None) -> pd.DataFrame:
    """Return the one row of ``concordance()``, which is an average over pairs of people."""
    sample, places = for_average(state.sample, np.arange(len(state.sample.weights)))
    statistic = Concordance(pairs, sample.weights, places)
    return replace(state, sample=sample).estimates(pd.DataFrame(index=[0]), statistic, "logit", variance)


def fitted_pairs(fit: DurationModel) -> Pairs:
    """Return the pairs of the rows that were fitted."""
    fit._require_fixed_covariates("concordances")
    covariates = fit._covariates
    strata = _on_one_clock(covariates.strata, fit._fitted_ongoing())
    return _pairs(fit, fit._fitted_risks(), covariates.response, slice(None), strata)


def pairs_in(fit: DurationModel, data: Any) -> tuple[Pairs, Bools]:
    """Return the pairs of new rows, and a mask of the rows that have every variable."""
    fit._check_fitted()
    fit._require_fixed_covariates("concordances")
    table = as_frame(data)
    new, (observed, (response,)) = fit._spec.transform(table), fit._spec.responses(table)
    usable = new.complete & observed
    here = usable[new.complete]
    strata = None if new.strata is None else new.strata[here]
    strata = _on_one_clock(strata, fit._ongoing_in(table, np.flatnonzero(usable)))
    return _pairs(fit, fit._risks(new)[here], response, usable[observed], strata), usable


def score(fit: DurationModel, data: Any, weights: Any) -> float:
    """Return the concordance on new rows."""
    pairs, usable = pairs_in(fit, table := as_frame(data))
    weight = (
        np.ones(len(table)) if weights is None else as_weights(column(table, weights, "weights"), "weights")
    )
    return float(Concordance(pairs, weight[usable]).estimate[0])


def _on_one_clock(strata: Ints | None, ongoing: Bools | None) -> Ints | None:
    """An ongoing spell's time counts from entry, so it pairs only with another's."""
    return strata if ongoing is None else ongoing + 2 * (np.intp(0) if strata is None else strata)


def _pairs(fit: DurationModel, risk: Floats, response: Response, rows: Any, strata: Ints | None) -> Pairs:
    left, right = fit._ordered_times(response)
    return Pairs.of(
        risk, left[rows], right[rows], None if response.start is None else response.start[rows], strata
    )
