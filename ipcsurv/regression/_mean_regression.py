"""Regressions for the mean of an outcome, or the chance of each category: predictions and margins."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import check_option, few
from ipcsurv._types import Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import FormulaError, InputError
from ipcsurv.formula import ModelFrame, NewData, Outcome
from ipcsurv.inference import Variance, crossed, keyed, with_labels
from ipcsurv.regression._effect import Effect, effect
from ipcsurv.regression._linear import linear_table, row_blocks, terms_table
from ipcsurv.regression._linear_predictor import LinearPredictorModel
from ipcsurv.regression._margins import AverageMeans, InverseLink, Margins
from ipcsurv.regression._predictors import Predictors
from ipcsurv.regression._wald import Wald
from ipcsurv.report import carrying
from ipcsurv.tables import as_frame


def _as_they_are(predictors: Floats) -> tuple[Floats, Floats]:
    n, m = predictors.shape
    return predictors, np.broadcast_to(np.eye(m), (n, m, m))


class MeanRegression(LinearPredictorModel):
    """The base of the regressions for a plain outcome. ``_fit`` also sets ``_inverse_link`` and its scale.

    An outcome with several means names them in ``_categories``. One with several linear predictors gives
    their ``_loadings`` on the formula's columns and a constant, as in ``Predictors``. If each has a whole set
    of coefficients, ``_blocks`` gives their positions. If not, they are thresholds less one predictor.
    """

    #: Workers receive it by pickle.
    _inverse_link: InverseLink
    #: The scale of a mean's interval, as in ``limits``.
    _mean_scale = "linear"
    _categories: Sequence[str] | None = None
    _loadings: Floats | None = None
    _blocks: Mapping[str, Ints] | None = None

    def _frame_options(self) -> dict[str, Any]:
        return {"any_outcome": True}

    def _plain_outcome(self, frame: ModelFrame) -> Outcome:
        name = type(self).__name__
        if frame.outcome is None:
            remedy = " For a duration, use CoxPH, AFT or DiscreteHazard." * bool(frame.responses)
            raise FormulaError(f"{name} needs an outcome on the left of the formula: 'y ~ x'.{remedy}")
        if frame.strata is not None:
            raise FormulaError(
                f"{name} has no baseline for strata() to divide. Enter the variable as a factor. "
                "Sampling strata belong in the design."
            )
        return frame.outcome

    def _offset(self, offset: Floats | None) -> Floats | float:
        return 0.0 if offset is None else offset if self._loadings is None or self._blocks else -offset

    def _predictors(self, new: NewData) -> Predictors:
        offset = self._offset(new.offset)
        if self._loadings is None:
            return Predictors(self._covariates.placed(new.matrix, self._estimable), offset)
        matrix = np.column_stack([new.matrix, np.ones(len(new.matrix))])
        return Predictors(matrix, offset, self._loadings)

    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        options: dict[str, Any] = {"band": band, "blocks": self._blocks, "key": "outcome"}
        wald, ratios = self._inference(variance), self._ratio_name is not None
        return effect(wald, self._covariates, variable, at, reference, by, exponentiate=ratios, **options)

    def _restate_baseline(self, smaller: Any, spread: Floats, shift: Floats) -> tuple[Floats, Floats]:
        if self._loadings is None or smaller._categories != self._categories:
            return spread, shift
        m = len(self._loadings)
        if self._blocks and smaller._blocks:
            p, q = len(spread) // m, spread.shape[1] // m
            return np.kron(np.eye(m), spread[:p, :q]), np.tile(shift[:p], m)
        ours, theirs = (
            fit._covariates.placed(fit._covariates.means()[None], fit._estimable)[0]
            for fit in (self, smaller)
        )
        spread[-m:] += ours @ spread - theirs
        shift[-m:] += ours @ shift
        return spread, shift

    def _row_sizes(self) -> Floats | None:
        """Return how many units each row fitted holds, such as its number of trials, if not one."""
        return None

    def predict(self, data: Any, *, type: str = "lp", variance: Variance | None = None) -> pd.DataFrame:
        """Predict for each row of ``data``, with intervals for the prediction and not for a new outcome.

        Parameters
        ----------
        data : DataFrame
            Covariates and any ``offset()`` columns. A row with a missing value gives a missing row.
        type : {"lp", "response", "terms"}
            The linear predictor, which R calls ``"link"``; the mean or the probability; or each term's share
            of the predictor, measured from zero.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            Terms are keyed by ``row`` and ``term``. The chances of several categories, and a multinomial
            model's log odds, are keyed by ``row`` and ``outcome``. The rest have the index of ``data``.
        """
        wald = self._inference(variance)
        check_option("type", type, ("lp", "link", "response", "terms"))
        if type == "terms" and self._blocks:
            raise InputError("Each category has its own terms. Use effect() for them, or type='lp'.")
        if type == "terms":
            return terms_table(wald, self._covariates, data, 0.0)
        if type != "response" and not self._blocks:
            return self._linear_table(data, False, variance)
        table = as_frame(data)
        width = len(self.coef_) * len(self._categories or [None])
        parts = [self._means_table(wald, type == "response", *block) for block in row_blocks(table, width)]
        whole = carrying(pd.concat(parts, ignore_index=self._categories is not None), *parts)
        return whole if self._categories is None else with_labels(whole, table.index)

    def _means_table(self, wald: Wald, response: bool, first: int, block: pd.DataFrame) -> pd.DataFrame:
        """Give the means their errors by the delta method, as linear in the coefficients."""
        new, estimate = self._spec.transform(block), self._coefficients.estimate
        predictors = self._predictors(new)
        inverse_link, categories = (
            (self._inverse_link, self._categories) if response else (_as_they_are, list(self._blocks or ()))
        )
        means, derivatives = inverse_link(predictors.at(estimate))
        each = sparse.csr_array(sparse.identity(len(means))) if len(means) else sparse.csr_array((0, 0))
        slopes = predictors.slopes(each, derivatives).reshape(means.size, len(estimate))
        keys = pd.DataFrame(index=block.index)
        if categories is not None:
            rows, labels = crossed(len(block), np.array(categories, dtype=object))
            keys = keyed(keys, rows, row=first + rows, outcome=labels)
        known = np.repeat(new.complete, means.shape[1])
        shift = means.ravel() - slopes @ estimate
        return linear_table(
            wald, keys, slopes, shift, scale=self._mean_scale if response else "linear", known=known
        )

    def standardize(
        self,
        variable: str | None = None,
        contrast: str | None = None,
        *,
        at: Any = None,
        reference: Any = None,
        by: Any = None,
        subset: Any = None,
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return predictive margins: the average prediction if everyone had one value of a column.

        Each row counts by its weight and keeps its other covariates. The standard errors allow for the fit,
        the design, the dropout weights and the averaging.

        Parameters
        ----------
        variable : str, optional
            A column of the data. Without one, everyone is left as they are. An outcome in several categories
            has a row for each, under ``outcome``.
        contrast : {None, "difference", "ratio"}
            Compare each value with ``reference``, and add a ``p_value``.
        at : value or list, optional
            By default, every level, or a number's quartiles.
        reference : value, optional
            By default, a factor's reference level, or else the first of ``at``.
        by : str, Series or list of them, optional
            Average within each of these groups. Name any column of the fit's data or design, or pass one.
        subset : str or array of bool, optional
            Average over these rows only: an R expression in those columns, or a mask over the fit's
            data. The coefficients still come from all the rows.
        variance : str or engine, optional
            An engine other than the fit's.

        Examples
        --------
        >>> import ipcsurv as ip
        >>> data = {"y": [0, 1, 0, 1, 1, 0, 1, 1], "z": [0] * 4 + [1] * 4, "x": [1, 2, 4, 3, 1, 2, 3, 4]}
        >>> fit = ip.GLM("y ~ z + x", family="binomial").fit(data)
        >>> fit.standardize("z")[["z", "estimate"]].round(2)
           z  estimate
        0  0      0.50
        1  1      0.75
        """
        self._check_fitted()
        covariates, whom = self._covariates, {"by": by, "subset": subset, "sizes": self._row_sizes()}
        margins = Margins.of(self._state, covariates, variable, contrast, at=at, reference=reference, **whom)
        settings, known = [], []
        new, changes = margins.coded(len(covariates.positions) + len(self._categories or ()) ** 2)
        first = self._predictors(new)
        for change in changes:
            offset = self._offset(change.offset)
            own = change.placed(self._positions, self._estimable) if self._loadings is None else change
            settings.append(replace(first, offset=offset, change=own))
            unknown = np.zeros(len(new.matrix))
            if not self._estimable.all():
                unknown += ~covariates.identified(change.applied(new.matrix), self._estimable)
            known.append(np.bincount(margins.average.groups, unknown) == 0)
        if not np.all(known):
            warn(
                f"Some margins are missing, since they need {few(self.coef_.index[~self._estimable])}, which "
                "could not be estimated. Simplify that term, or average over fewer people with subset=."
            )
        statistic = AverageMeans(self._coefficients, self._inverse_link, settings, margins, np.array(known))
        if contrast == "ratio" and (statistic.means <= 0).any():
            raise InputError("Some margin is not positive, so it has no ratio. Use contrast='difference'.")
        keys = margins.keys(**({} if self._categories is None else {"outcome": self._categories}))
        return margins.table(statistic, keys, self._mean_scale, variance)
