"""Regression for the chance that a spell ends in each whole period."""

import copy
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, check_points
from ipcsurv._help import shared_help
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import NewData
from ipcsurv.inference import DegreesOfFreedom, Variance, crossed, keyed, with_labels
from ipcsurv.models.discrete._curves import Kind
from ipcsurv.models.discrete._model import DiscreteModel
from ipcsurv.models.discrete._period_model import PeriodModel
from ipcsurv.models.discrete._predict import CovariateHistories, Request, chances, check_periods
from ipcsurv.models.discrete._reports import (
    blank_table,
    expected_table,
    hazard_table,
    plot_predictions,
    spread_table,
)
from ipcsurv.models.duration import by_row, changes_by_row
from ipcsurv.numerics import CONF_TYPES
from ipcsurv.regression import joined
from ipcsurv.report import Curve, labelled, plot_curves
from ipcsurv.tables import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HAZARD = "Chance of ending in the period"
_EFFECTS = {"average": "\naveraged over the random intercept", "zero": "\nat a random intercept of zero"}


@shared_help
class DiscreteHazard(DiscreteModel):
    """A binary regression for the chance that a spell ends in each period, given that it lasted until then.

    It takes the spells as they are, with no row for each period. Time counts whole periods: a row from
    ``start`` to ``stop`` is at risk in periods ``start + 1`` to ``stop``, and any event is in the last.

    Parameters
    ----------
    formula : str
        ``Surv(time, event)`` or ``Surv(start, stop, event)`` on the left. ``strata()`` gives each stratum
        its own baseline. Unless the data have a column of that name, ``t`` is the period, so ``sex * t`` is
        an effect that changes with time. ``(1 | id)`` adds a normal random intercept for each ``id``.
    link : {"cloglog", "logit"}
        With the complementary log-log, ``exp(coef)`` is a hazard ratio, as in a Cox model whose times were
        grouped. With the logit, it is the odds ratio of ending in a period, and several exits make a
        multinomial logit.
    baseline : str or None
        A formula in the period ``t``, such as ``"log(t)"`` or ``"ns(t, 3)"``. ``None`` gives each period a
        level of its own.
    censored : label, optional
        The value of the event that means no exit. Each other value is then an exit, with a baseline and
        coefficients of its own. A categorical event with three or more levels needs none, if
        its first level means no exit.
    nodes : int
        The number of points in the adaptive quadrature over a random intercept, like ``nAGQ`` in R's
        ``glmer``. It must be at least 5.
    variance, conf_level, df, context

    Attributes
    ----------
    coef_, se_ : Series
        The coefficients and their standard errors. Those of a baseline's formula come first. With several
        exits, a name begins with its exit, as in ``job:age``.
    cov_ : DataFrame
        Their covariance matrix.
    loglik_ : float
        The binomial log-likelihood of the periods at risk. Sampling weights are scaled to average one.
    converged_, n_, n_events_, df_, warnings_

    Examples
    --------
    >>> data = pd.DataFrame({"years": [1, 2, 2, 2, 3], "ended": [1, 1, 1, 0, 0]})
    >>> fit = DiscreteHazard("Surv(years, ended) ~ 1").fit(data)
    >>> fit.baseline_hazard()[["time", "n_risk", "n_event", "estimate"]]
       time  n_risk  n_event  estimate
    0   1.0       5        1       0.2
    1   2.0       4        2       0.5
    2   3.0       1        0       0.0
    """

    def __init__(
        self,
        formula: str,
        *,
        link: str = "cloglog",
        baseline: str | None = None,
        censored: Any = None,
        nodes: int = 15,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.link = link
        self.baseline = baseline
        self.censored = censored
        self.nodes = nodes

    def predict(
        self, data: Any, *, type: str = "lp", centered: bool = False, variance: Variance | None = None
    ) -> pd.DataFrame:
        """Predict for each row of ``data``, as :meth:`CoxPH.predict` does.

        The linear predictor leaves out the baseline. ``"expected"`` totals the hazards of the row's own
        periods, by any exit, so ``data`` then needs the formula's times. The other types need a column ``t``
        if the formula uses the period. Any random intercept is at zero.
        """
        self._check_fitted()
        if type == "expected":
            table, total = as_frame(data), partial(self._total, "expected")
            return expected_table(
                self._state, self._covariates, table, self._coding.coded(table), total, variance
            )
        self._require_one_exit(f"predict(type={type!r})")
        return self._predict(data, type, variance, *self._coding.scale.origin(centered))

    def _averages(self, random_effect: str | None) -> bool:
        """Read the argument that says what a prediction makes of the random intercept."""
        self._check_fitted()
        check_option("random_effect", random_effect, (None, *_EFFECTS))
        if self._random is None and random_effect is not None:
            raise InputError("random_effect= is for a formula with a random intercept, such as (1 | id).")
        return self._random is not None and (random_effect or self._usual_effect) == "average"

    def _said(self, keys: pd.DataFrame, averaged: bool) -> pd.DataFrame:
        """Add the key that says so."""
        if self._random is None:
            return keys
        return keyed(keys, np.arange(len(keys)), random_effect="average" if averaged else "zero")

    def _axis(self, text: str, random_effect: str | None) -> str:
        return text if self._random is None else text + _EFFECTS[random_effect or self._usual_effect]

    def predict_hazard(
        self,
        data: Any,
        times: Any = None,
        *,
        id: Any = None,
        random_effect: str | None = None,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the fitted chance of ending in each period, for each row of ``data`` and each exit.

        Parameters
        ----------
        data : DataFrame
            Covariates, and any ``strata()`` and ``offset()`` columns.
        times : int or list, optional
            By default, the periods in which someone is at risk.
        id, random_effect, band, variance
            As in :meth:`predict_survival`. An average is over those who have lasted until the period.

        Returns
        -------
        DataFrame
            A long table keyed by ``row`` and ``time``, and with several exits by ``cause``.
        """
        averaged, table, periods = self._averages(random_effect), as_frame(data), self._coding.periods
        at = 1.0 * np.unique(periods.times[periods.n_risk > 0]) if times is None else check_periods(times)
        new = self._coding.coded(table)
        asked = Request.of(new, self._covariates, table, at, self._causes, None, id, times is None)
        found = self._hazard_table(asked, averaged, band, variance)
        return found if id is not None else with_labels(found, table.index)

    def _hazard_table(
        self, asked: Request, averaged: bool, band: str, variance: Variance | None
    ) -> pd.DataFrame:
        keys, known, at = self._said(asked.keys, averaged), asked.known, asked.times
        if not known.any():
            return blank_table(self._state, keys, "logit")
        at_risk, histories = known.copy(), asked.histories
        statistic: Any
        if self._model is not None or np.isfinite(histories.stop).any():
            statistic, at_risk[known] = chances(
                self._by_periods(), "ending", histories, asked.units, at - 1, at, asked.exits, averaged
            )
        else:
            rows, new = histories.rows[np.searchsorted(histories.units, asked.units)], histories.new
            statistic = self._total("ending", new, None, rows, at - 1, at)
            if self._coding.shape is None:
                strata = np.zeros(len(rows), dtype=np.intp) if new.strata is None else new.strata[rows]
                at_risk[known] = self._coding.periods.counts(strata, at)[0] > 0
        return hazard_table(self._state, keys, statistic, known, at_risk, self._fitted.link, band, variance)

    @labelled
    def plot_hazard(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        id: Any = None,
        random_effect: str | None = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_hazard`, and return the axes."""
        rows, variance = as_frame(data), variance if conf_int else False
        table = self.predict_hazard(
            rows, times, id=id, random_effect=random_effect, band=band, variance=variance
        )
        ylabel = self._axis(_HAZARD, random_effect)
        return plot_predictions(
            table, rows, ax, label, ylabel, bands=conf_int, steps=False, probability=False
        )

    def predict_survival(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        id: Any = None,
        random_effect: str | None = None,
        conf_type: str = "log-log",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of lasting through each period, with no exit of any kind.

        Parameters
        ----------
        data, times, given, id, conf_type, band, variance
            As in :meth:`CoxPH.predict_survival`.
        random_effect : {"average", "zero"}, optional
            With a random intercept: the curve of all groups with these covariates, which is the default, or
            that of a group whose effect is zero. A column of the table says which.
        """
        return self._at_effect(random_effect)._survival_table(
            data, times, conf_type, variance, given=given, id=id, band=band
        )

    def _at_effect(self, random_effect: str | None) -> "DiscreteHazard":
        """Return this fit with another default, for the reports that all regressions share."""
        twin = copy.copy(self)
        twin._usual_effect = "average" if self._averages(random_effect) else "zero"
        return twin

    def _survival_table(
        self, data: Any, times: Any, conf_type: str, variance: Variance | None, **options: Any
    ) -> pd.DataFrame:
        self._check_fitted()
        if self._model is None:
            return super()._survival_table(data, times, conf_type, variance, **options)
        return self._curves("survival", data, times, conf_type, variance, **options)

    def _curves(
        self,
        kind: Kind,
        data: Any,
        times: Any,
        conf_type: str,
        variance: Variance | None,
        given: Any,
        id: Any,
        band: str,
    ) -> pd.DataFrame:
        check_option("conf_type", conf_type, CONF_TYPES)
        table, averaged, rises = as_frame(data), self._averages(None), kind == "ending"
        at = self._default_times(None) if times is None else check_points("times", times)
        new, causes = self._coding.coded(table), self._causes * rises
        asked = Request.of(new, self._covariates, table, at, causes, given, id, times is None)
        keys = self._said(asked.keys, averaged)
        if asked.known.any():
            spans = asked.units, asked.given, asked.times, asked.exits
            statistic, _ = chances(self._by_periods(), kind, asked.histories, *spans, averaged)
            options = {"band": band, "known": asked.known, "trend": 1 if rises else -1}
            found = self._estimates(keys, statistic, conf_type, variance, **options)
        else:
            found = blank_table(self._state, keys, conf_type)
        return found if id is not None else with_labels(found, table.index)

    @labelled
    def plot_survival(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        times: Any = None,
        given: Any = None,
        id: Any = None,
        random_effect: str | None = None,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_survival`, and return the axes."""
        options = {"conf_int": conf_int, "band": band, "label": label, "variance": variance}
        plot = super(DiscreteHazard, self._at_effect(random_effect)).plot_survival
        drawn = plot(data, ax, times=times, given=given, id=id, **options)
        drawn.set_ylabel(self._axis(drawn.get_ylabel(), random_effect))
        return drawn

    def predict_incidence(
        self,
        data: Any,
        times: Any = None,
        *,
        given: Any = None,
        id: Any = None,
        random_effect: str | None = None,
        conf_type: str = "log-log",
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of having left by each exit, by the end of each period.

        The arguments are those of :meth:`predict_survival`, which these chances make up to one. With
        ``censored=`` or several exits, the table is also keyed by ``cause``.
        """
        return self._at_effect(random_effect)._curves(
            "ending", data, times, conf_type, variance, given, id, band
        )

    @labelled
    def plot_incidence(
        self,
        data: Any,
        ax: "Axes | None" = None,
        *,
        conf_int: bool = True,
        label: str | None = None,
        variance: Variance | None = None,
        **options: Any,
    ) -> "Axes":
        """Plot the curves of :meth:`predict_incidence`, which takes ``options``, and return the axes."""
        rows = as_frame(data)
        table = self.predict_incidence(rows, variance=variance if conf_int else False, **options)
        ylabel = self._axis("Cumulative incidence", options.get("random_effect"))
        return plot_predictions(table, rows, ax, label, ylabel, bands=conf_int, steps=True)

    def baseline_hazard(
        self,
        times: Any = None,
        *,
        centered: bool = False,
        band: str = "pointwise",
        variance: Variance | None = None,
    ) -> pd.DataFrame:
        """Return the chance of ending in each period, for a spell that has lasted until then.

        Parameters
        ----------
        times : int or list, optional
            By default, each stratum's periods in which someone is at risk.
        centered : bool
            By default the covariates are zero. ``True`` puts them at their means, and indicators at zero,
            as in :class:`CoxPH`. Any random intercept is at zero.
        band : {"pointwise", "simultaneous"}
            Whether the intervals hold in each period, or in all of a stratum's at once.
        variance : str or engine, optional
            An engine other than the fit's.

        Returns
        -------
        DataFrame
            The hazards, which are not cumulative, with intervals on the scale of the link. ``n_risk`` and
            ``n_event`` take no sampling weights. Without a baseline formula, a hazard of 0 or 1 has no
            interval, and a period with nobody at risk has no hazard.
        """
        self._check_fitted()
        return self._hazards(times, centered, band, variance)[1]

    def _hazards(
        self, times: Any, centered: bool, band: str, variance: Variance | None
    ) -> tuple[Ints, pd.DataFrame]:
        coding, periods, k = self._coding, self._coding.periods, max(len(self._causes), 1)
        if self._timing is not None and (centered or self._timing.pure_columns(coding.spec)):
            raise InputError(
                "The formula's terms in t change with the period, so no baseline holds them fixed. "
                "Use predict_hazard() or plot_hazard() with the covariates that you want."
            )
        if times is None:
            strata, at = periods.strata[periods.n_risk > 0], 1.0 * periods.times[periods.n_risk > 0]
        else:
            strata, at = crossed(len(periods.labels), check_periods(times))
        exits, strata, at = np.arange(k).repeat(len(at)), np.tile(strata, k), np.tile(at, k)
        (centre, offset), n = coding.scale.origin(centered), len(periods.labels)
        if self._model is None:
            # This warns if zero is too far from the covariates.
            self._baseline.scale.reference(centered, self._baseline.covariates)
        new = NewData(np.ones(n, dtype=bool), np.tile(centre, (n, 1)), np.arange(n), np.full(n, offset))
        named = {"cause": pd.Index(self._causes).take(exits)} if self._causes else {}
        keys, known = keyed(periods.keys, strata, **named, time=at), np.ones(len(at), dtype=bool)
        asked = Request(keys, known, CovariateHistories.constant(new), strata, at - 1, at, exits)
        table = self._hazard_table(asked, False, band, variance)
        n_risk, n_event = periods.counts(strata, at)
        if k > 1:
            n_event = self._exit_counts(strata, at, exits)
        order = [*(name for name in table if name not in self._state.columns), "n_risk", "n_event"]
        return strata * k + exits, table.assign(n_risk=n_risk, n_event=n_event)[
            [*order, *self._state.columns]
        ]

    def _exit_counts(self, strata: Ints, times: Floats, exits: Ints) -> Ints:
        response, own, counts = self._covariates.response, self._covariates.strata, self._sample.freq_weights
        ends = {
            "stratum": 0 if own is None else own,
            "time": np.rint(response.stop),
            "exit": response.status - 1,
        }
        totals = pd.DataFrame(ends).assign(n=1 if counts is None else counts).groupby(list(ends))["n"].sum()
        return totals.reindex(pd.MultiIndex.from_arrays([strata, times, exits]), fill_value=0).to_numpy(
            np.int64
        )

    @labelled
    def plot_baseline(
        self,
        ax: "Axes | None" = None,
        *,
        centered: bool = True,
        conf_int: bool = True,
        band: str = "pointwise",
        label: str | None = None,
        variance: Variance | None = None,
    ) -> "Axes":
        """Plot :meth:`baseline_hazard`, by default at the covariates' means, and return the axes.

        To judge a baseline's formula, draw it on the axes of the fit without one, each with its ``label``.
        If the formula uses ``t``, the covariates are at zero.
        """
        self._check_fitted()
        centered = centered and self._timing is None
        groups, table = self._hazards(None, centered, band, variance if conf_int else False)
        names = [
            joined(label, s, cause) for s in self._coding.periods.labels for cause in self._causes or [""]
        ]
        curves = [Curve.of(names[g], part) for g, part in table.groupby(groups)]
        style: dict[str, Any] = {"bands": conf_int, "steps": False, "probability": False}
        ax = plot_curves(curves, ax, xlabel="Period", ylabel=_HAZARD, **style)
        ax.set_ylabel(self._axis(ax.get_ylabel() + self._coding.scale.describe_origin(centered), "zero"))
        return ax

    def random_intercept(self, *, variance: Variance | None = None) -> pd.DataFrame:
        """Return the standard deviation and the variance of the random intercept, on the link's scale.

        The intervals are symmetric in the logarithm. To test for a variance of zero, use :meth:`anova`
        against the fit with no random intercept.
        """
        return spread_table(self._state, self._random_model(), variance)

    def random_effects(self) -> pd.DataFrame:
        """Return each group's likeliest intercept given its spells, as R's ``ranef`` does.

        ``std_dev`` is the uncertainty left about that group, with the coefficients taken as known.
        """
        model = self._random_model()
        likelihood: Any = model.likelihood
        z, precision = likelihood.modes(model.coefficients.at_limits())
        assert model.random is not None
        keys = keyed(model.random.groups.keys, np.arange(len(z)))
        return keys.assign(estimate=model.deviation * z, std_dev=model.deviation / np.sqrt(precision))

    def _random_model(self) -> PeriodModel:
        self._check_fitted()
        if self._random is None:
            raise InputError("The formula has no random intercept. Add one, as in '~ x + (1 | id)'.")
        return self._by_periods()

    def residuals(self, type: str = "martingale") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"martingale", "deviance", "dfbeta", "dfbetas"}
            The event less the total of the row's hazards, with a column for each of several exits. The root
            of the row's share of the deviance, with that sign: the squares sum to minus twice the unweighted
            log-likelihood. Or the approximate change in each coefficient that the row brings, its weight
            included, and that over the model-based error.

        Notes
        -----
        With a random intercept, the hazards are those at each group's likeliest effect, and the change that a
        whole group brings is in its first row.
        """
        self._check_fitted()
        check_option("type", type, ("martingale", "deviance", "dfbeta", "dfbetas"))
        rows, status = self._covariates.rows, self._covariates.response.status
        if type in ("dfbeta", "dfbetas"):
            return changes_by_row(type, self._regression, rows, self._index, partial(self.vcov, "model"))
        loglik, expected = self._fitted_by_row(type == "deviance")
        residuals = (status[:, None] == np.arange(1, expected.shape[1] + 1)) - expected
        if type == "deviance":
            sizes = np.sqrt(np.maximum(-2 * loglik, 0.0))
            return by_row(np.copysign(sizes, residuals.sum(axis=1)), rows, self._index, type)
        each = [by_row(values, rows, self._index, type) for values in residuals.T]
        return each[0] if len(each) == 1 else pd.concat(each, axis=1, keys=self._causes)
