"""Fine and Gray's regression for the cumulative incidence of one cause."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points, few, suggest
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Response, level_label
from ipcsurv.inference import DegreesOfFreedom, Needs, Variance, crossed, with_labels
from ipcsurv.models.cox import (
    CoxFit,
    PartialLikelihoodRegression,
    TimeTransforms,
    estimable_columns,
    time_transforms,
    with_effects,
)
from ipcsurv.models.duration import predicted_curves, working_matrix
from ipcsurv.models.multistate._incidence import Incidences
from ipcsurv.models.multistate._statistics import Prediction
from ipcsurv.models.multistate._subdistribution import SubdistributionLikelihood
from ipcsurv.models.multistate._subdistribution_refits import SubdistributionCoefficients
from ipcsurv.numerics import (
    CONF_TYPES,
    RiskSets,
    Ties,
    maximize,
    product_limit,
    risk_sets,
)
from ipcsurv.report import labelled, plot_curves
from ipcsurv.tables import as_frame, find_level
from ipcsurv.variance import Statistic
from ipcsurv.variance._interface import resolve_engine

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NEEDS_HAZARDS = (
    "needs the rate of leaving among those still at risk, but a Fine-Gray model keeps those who left by "
    "other causes at risk. Use predict_incidence(), or fit CoxPH to each cause."
)
_WITHOUT_TT = "For that, fit the model without tt(), and put a factor whose effect changes in strata()."


@shared_help
class FineGray(PartialLikelihoodRegression):
    """Fine and Gray's (1999) regression for the cumulative incidence of one cause among several.

    Its ratios say who is more likely to have left by that cause. For the rate of leaving among those who
    are still at risk, use :class:`MultiStateCox`. Censoring and late entry may depend on ``strata()``, but
    not on the other covariates.

    ``standardize`` gives the adjusted incidence, or with ``tau`` the mean time lost to the cause.
    ``predict_survival`` gives one less the incidence, so it counts those who left by other causes as
    surviving. In ``concordance`` they outlast everyone (Wolbers and others 2009).

    Parameters
    ----------
    formula : str
        ``Surv(time, cause)`` or ``Surv(start, stop, cause)``, with covariates and any ``strata()``,
        ``cluster()``, ``offset()`` and ``tt()``. Those who leave by another cause keep their covariates and
        weight. Dropout weights are never stabilised here, whatever the dropout model's ``numerator``.
    cause : optional
        The cause to model, by default the first.
    censored : optional
        The value of the cause that means no event. By default 0, or a factor's first level.
    ties : {"efron", "breslow"}
        The handling of tied events.
    tt : str, function or list, optional
        What ``tt(x)`` stands for, as in :class:`CoxPH`. Such a fit gives no predictions.
    variance
        Here ``"auto"`` is never model-based. All other engines allow for the estimation of the censoring
        curve.
    conf_level, df, context

    Attributes
    ----------
    cause_
        The cause modelled.
    n_events_ : int
        Its events.
    coef_, se_, cov_, loglik_, converged_, n_, df_, warnings_

    Examples
    --------
    >>> spells = {
    ...     "weeks": [1, 2, 3, 4, 5, 6, 7, 8], "x": [1, 0, 1, 1, 0, 0, 1, 0],
    ...     "exit": ["job", "job", "study", "job", "study", "none", "study", "job"],
    ... }
    >>> fit = FineGray("Surv(weeks, exit) ~ x", cause="job", censored="none").fit(spells)
    >>> fit.predict_incidence({"x": [0, 1]}, 5)["estimate"].round(2).tolist()
    [0.34, 0.36]
    """

    _title = "Fine-Gray model"
    _ratio_name = "Subdistribution hazard ratio"
    _predicts_incidence = True

    def __init__(
        self,
        formula: str,
        *,
        cause: Any = None,
        censored: Any = None,
        ties: str = "efron",
        tt: TimeTransforms = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.cause = cause
        self.censored = censored
        self.ties = ties
        self.tt = tt

    def _check_options(self) -> None:
        super()._check_options()
        check_option("ties", self.ties, ("efron", "breslow"))

    @property
    def _needs(self) -> Needs:
        # The risk sets pool those who left by other causes, whatever their covariates.
        return Needs(averages=True)

    def _frame_options(self) -> dict[str, Any]:
        return {"baseline": True, "multistate": True, "censored": self.censored, "cox_terms": "tt"}

    def _fit(self, frame: ModelFrame) -> None:
        response, sample, weights = self._one_response(frame), self._sample, self._sample.weights
        if self._fitted.variance == "auto" and self._engine._trusts_model(sample):
            self._state = replace(self._state, engine=resolve_engine("robust", sample))
        self._count_events(response.status > 0, response)
        code = code_of(self._fitted.cause, response)
        wanted = response.status == code
        self._count_events(wanted, response)
        strata = () if frame.strata is None else (frame.strata.codes, frame.strata.n)
        exits = risk_sets(response.start, response.stop, response.status > 0, *strata)
        require_survivors(exits, weights, response)
        counts = wanted * sample._cases
        ties = Ties((exits.at_events(counts) * (self._fitted.ties == "efron")).astype(np.intp))
        transforms, matrix = time_transforms(frame, self._fitted.tt, self._fitted.context), frame.pop_matrix()
        effects = {j: (function, matrix[:, j].copy()) for j, function in transforms.items()}
        x, offset, scale = working_matrix(frame, sample, matrix)

        likelihood = SubdistributionLikelihood(exits, wanted, x, offset, ties)
        scales = scale.centring.scales.copy()
        if effects:
            likelihood.timed = timed = with_effects(likelihood.unending(), effects)
            scales[timed.varying] = timed.scales
        null = likelihood.evaluate(np.zeros(len(scales)), weights)
        if not (estimable := estimable_columns(null)).all():
            likelihood = likelihood.keeping(estimable)
            null = likelihood.evaluate(np.zeros(estimable.sum()), weights)
        maximum = maximize(lambda at: likelihood.evaluate(at, weights), null.parameters, null)
        coefficients = SubdistributionCoefficients(likelihood, weights, maximum, scales[estimable])

        # The time scale of ph_test is that of the one cause, with the others at risk to the end.
        stop = np.where(wanted | (response.status == 0), response.stop, np.inf)
        alone = replace(response, stop=stop, status=wanted.astype(response.status.dtype))
        self._cox = CoxFit(
            coefficients,
            scale.keeping(estimable),
            alone,
            frame.strata,
            frame.rows,
            None,
            tuple(frame.time_terms),
            tt_remedy=_WITHOUT_TT,
        )
        self.cause_ = response.causes[code - 1]
        self._keep_formula(frame, np.arange(len(estimable)))
        self._store(coefficients, frame.names, estimable, frame.terms)

    @property
    def _likelihood(self) -> Any:
        return self._coefficients.likelihood

    @property
    def _true_likelihood(self) -> bool:
        return False

    def predict_incidence(
        self,
        data: Any,
        times: Any = None,
        *,
        conf_type: str = "log-log",
        extend: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of having left by the cause, for each row of ``data``.

        The table is keyed by ``row``, the position in ``data``, and ``time``, by default every event time.
        The options are those of :class:`KaplanMeier` and its ``survival``.
        """
        self._check_fitted()
        check_option("conf_type", conf_type, CONF_TYPES)
        new = self._spec.transform(table := as_frame(data))
        times = self._default_times(new) if times is None else check_points("times", times)
        rows, at = crossed(len(new.complete), times)
        keys = pd.DataFrame({"row": rows, "time": at})
        if not new.complete.any():
            blank = np.full(len(keys), np.nan)
            return with_labels(self._table(keys, blank, blank, conf_type), table.index)
        statistic = self._curve(new, *crossed(len(new.matrix), times), extend, False)
        found = self._estimates(
            keys, statistic, conf_type, variance, band=band, known=new.complete[rows], trend=1
        )
        return with_labels(found, table.index)

    @labelled
    def plot_incidence(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the predicted incidence of each row of ``data``, labelled by its index."""
        table = as_frame(data)
        predicted = self.predict_incidence(table, band=band, variance=variance if conf_int else False)
        curves = [curve.from_origin(0.0) for curve in predicted_curves(predicted, table, None, label)]
        return plot_curves(curves, ax, ylabel=f"Cumulative incidence of {self.cause_}", bands=conf_int)

    def _curve(self, new: Any, rows: Ints, times: Floats, extend: bool, complement: bool) -> Statistic:
        self._require_fixed_covariates("curves")
        likelihood, (x, offset, strata) = self._likelihood, self._cox.scale.rows(new)
        slots = likelihood.exits.locate(strata[rows], times)
        followed = likelihood.exits.followed(strata[rows], times)
        predict = partial(Incidences, likelihood, x, offset, rows, slots, complement)
        return Prediction(self._coefficients, predict, extend | followed)

    def _survival(self, new: Any, rows: Ints, times: Floats, extend: bool = False) -> Statistic:
        return self._curve(new, rows, times, extend, True)

    def _survival_table(
        self, data: Any, times: Any, conf_type: str, variance: Variance | None, **options: Any
    ) -> pd.DataFrame:
        for name in ("given", "id"):
            if options.get(name) is not None:
                raise InputError(f"{name}= {_NEEDS_HAZARDS}")
        return super()._survival_table(data, times, conf_type, variance, **options)

    def _predict(self, data: Any, type: str, *args: Any, **options: Any) -> pd.DataFrame:
        self._require_fixed_covariates("predictions")
        if type == "expected":
            raise InputError(f"type='expected' {_NEEDS_HAZARDS}")
        return super()._predict(data, type, *args, **options)

    def _ordered_times(self, response: Response) -> tuple[Floats, Floats]:
        is_cause = [False, *(level_label(cause) == level_label(self.cause_) for cause in response.causes)]
        wanted = np.array(is_cause)[response.status]
        lingers = (response.status > 0) & ~wanted
        return np.where(lingers, np.inf, response.stop), np.where(wanted, response.stop, np.inf)

    def _default_times(self, new: Any) -> Floats:
        return np.unique(self._covariates.response.stop[self._likelihood.wanted])

    def _summary_facts(self) -> dict[str, str]:
        response = self._covariates.response
        others = [
            f"{cause}: {self._count(response.status == k):,}"
            for k, cause in enumerate(response.causes, 1)
            if k != code_of(self.cause_, response)
        ]
        facts = {"Cause": str(self.cause_), "Competing": ", ".join(others) or "none"}
        return facts | super()._summary_facts()


def code_of(cause: Any, response: Response) -> int:
    labels = [level_label(each) for each in response.causes]
    if cause is None:
        return 1
    cause = find_level(cause, response.causes)
    if np.ndim(cause) or level_label(cause) not in labels:
        raise InputError(
            f"cause={cause!r} has no events in the rows used, whose causes are {few(response.causes)}. "
            f"Name one of them.{suggest(cause, labels)}"
        )
    return labels.index(level_label(cause)) + 1


def require_survivors(exits: RiskSets, weights: Floats, response: Response) -> None:
    if response.start is not None and (gone := product_limit(exits, weights).survival_before == 0).any():
        time = exits.times[np.flatnonzero(gone & ~np.roll(gone, 1)) - 1].max()
        raise InputError(
            f"Everyone at risk has left by time {time:.13g}, before later entrants arrive, so the incidence "
            "after it is unknown. Condition on a later time: keep the rows that stop after it with subset=, "
            "and raise earlier starts to it with pmax()."
        )
