"""How a discrete-time model is read and fitted, and what it gives the reports that regressions share."""

import copy
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_option, few
from ipcsurv._options import learnt
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import ConvergenceWarning, FormulaError, InputError
from ipcsurv.formula import (
    Factor,
    ModelFrame,
    NewData,
    Scope,
    Spec,
    as_factor,
    level_label,
    model_frame,
    parse_formula,
    response_nodes,
)
from ipcsurv.inference import Inputs, Needs, Variance, check_table_size, cluster_by
from ipcsurv.models.discrete._baselines import CurvedBaseline, FreeBaseline, fit_curved, fit_free
from ipcsurv.models.discrete._curves import Kind, PeriodCurves
from ipcsurv.models.discrete._nested import nested_test
from ipcsurv.models.discrete._period_model import (
    LONGER_PERIODS,
    PeriodModel,
    RandomTerm,
    fit_periods,
    fitted_periods,
)
from ipcsurv.models.discrete._periods import BaselineShape, Periods, period_bounds, whole_periods
from ipcsurv.models.discrete._person_periods import PeriodCoding, expanded
from ipcsurv.models.discrete._predict import CovariateHistories, chances
from ipcsurv.models.discrete._random_intercept import first_rows
from ipcsurv.models.discrete._reports import spread_table
from ipcsurv.models.discrete._sums import LINKS, PeriodSums
from ipcsurv.models.discrete._time_terms import TimeTerms
from ipcsurv.models.duration import DurationRegression, working_matrix
from ipcsurv.regression import Covariates, Effect, effect
from ipcsurv.variance import Statistic

#: The share of a standard error by which more nodes may move the estimates.
_QUADRATURE_ERROR = 0.05


class DiscreteModel(DurationRegression):
    """The fit of ``DiscreteHazard``.

    A plain model is fitted to the spells as they are, and keeps a ``_baseline``. One with ``t`` in its
    formula, several exits or a random intercept is fitted to person-periods, and keeps a ``_model``.
    """

    _title = "Discrete-time hazard model"
    link: str
    baseline: str | None
    censored: Any
    nodes: int
    _coding: PeriodCoding = learnt()
    _baseline: FreeBaseline | CurvedBaseline
    _model: PeriodModel | None = None
    _random: RandomTerm | None = None
    _timing: TimeTerms | None = None
    _absorbed: Collection[str] = ()
    _has_exits = False
    _usual_effect = "average"

    @property
    def _ratio_name(self) -> str:  # type: ignore[override]
        return "Odds ratio" if self._fitted.link == "logit" else "Hazard ratio"

    @property
    def _strata_have_terms(self) -> bool:  # type: ignore[override]
        return self._fitted.baseline is not None

    @property
    def _causes(self) -> tuple[Any, ...]:
        return self._covariates.response.causes

    def _check_options(self) -> None:
        super()._check_options()
        check_option("link", self.link, LINKS)
        check_count("nodes", self.nodes, 5, 100)
        if not (self.baseline is None or (isinstance(self.baseline, str) and self.baseline.strip("~ "))):
            raise InputError(
                f"baseline must be None or a formula in t, such as 'log(t)' or '1', not {self.baseline!r}."
            )

    def _reading(self, table: pd.DataFrame, inputs: Inputs) -> tuple[str, Needs, dict[str, Any]]:
        formula, columns = self._fitted.formula, set(map(str, table.columns))
        self._has_exits = self.censored is not None or _names_exits(formula, table, self.context)
        if inputs.design is not None:
            columns |= set(map(str, inputs.design._roster.data.columns))
        self._timing = TimeTerms.of(formula, table, columns, inputs.columns(), self.context)
        return (
            formula if self._timing is None else self._timing.row_formula,
            self._needs,
            self._frame_options(),
        )

    def _frame_options(self) -> dict[str, Any]:
        exits = {"multistate": True, "censored": self.censored} if self._has_exits else {}
        return {"baseline": True, "random_intercept": True, **exits}

    def _frame_for(self, new: Self, formula: str, used: Bools) -> ModelFrame:
        table, new._has_exits = self._covariates.table, self._has_exits
        if self._timing is not None:
            table = table.drop(columns="t")
            new._timing = TimeTerms.of(formula, table, list(table), (), self.context)
        formula = formula if new._timing is None else new._timing.row_formula
        return model_frame(formula, table, context=new.context, keep=used, **new._frame_options())

    def _fit(self, frame: ModelFrame) -> None:
        response = self._one_response(frame)
        event, weights, counts = response.status > 0, self._sample.weights, self._sample.freq_weights
        self._count_events(event, response)
        start, stop = period_bounds(response, frame.rows)
        counts = np.ones(len(weights)) if counts is None else counts
        plain = self._timing is None and not self._has_exits and frame.random_intercept is None
        periods, first, last = Periods.of(frame, start, stop, event, counts, plain and self.baseline is None)
        shape = None
        if self.baseline is not None:
            shape = BaselineShape.of(self.baseline, periods, frame.data.columns, self.context)
        left = frame.spec.left
        if response.start is None and left and "t" in left.names() and _uses_t(frame.spec):
            warn(
                "t on the right of the formula is the data's column t, the length of the whole spell, and "
                "not the period. For an effect that changes with time, give that column another name."
            )
        if not plain:
            self._fit_person_periods(frame, periods, shape, start, stop)
            return

        matrix, offset, scale = working_matrix(frame, self._sample)
        sums = partial(PeriodSums, LINKS[self.link], first, last, event, periods.n_cells, offset=offset)
        if shape is None:
            found = fit_free(periods, sums, matrix, scale, weights)
        else:
            found = fit_curved(periods, sums, matrix, scale, weights, shape)
        self._baseline, q = found.baseline, len(found.names)
        self._coding = PeriodCoding(
            replace(periods, used=periods.n_risk > 0), shape, scale, frame.spec, False
        )
        self._keep_formula(frame, q + np.arange(len(frame.names)))
        names = _checked([*found.names, *frame.names])
        terms = {label: [q + j for j in columns] for label, columns in frame.terms.items()}
        self._store(found.baseline.coefficients, names, found.estimable, terms, found.null_loglik)

    def _fit_person_periods(
        self, frame: ModelFrame, periods: Periods, shape: BaselineShape | None, start: Ints, stop: Ints
    ) -> None:
        covariates, matrix, sample = Covariates.of(frame, np.arange(0)), None, self._sample
        causes = covariates.response.causes
        if frame.random_intercept is not None:
            label, groups = frame.random_intercept
            if len(causes) > 1:
                raise FormulaError(
                    f"{label} is for one kind of exit. Use cluster() in its place, or fit one exit at a time."
                )
            self._random = RandomTerm(label, groups, first_rows(label, groups, sample), self.nodes)
            if sample._weighted and sample.design is None:
                cluster_by(groups.codes, sample)
        if self._timing is not None:
            _, rows, times = expanded(start, stop, len(frame.names), LONGER_PERIODS)
            by_period = covariates.data.take(rows).assign(t=1.0 * times)
            spec, self._absorbed = self._timing.spec(frame.spec, by_period, shape, self.context)
            # Where a report needs typical values of t, it finds each row's last period.
            last = np.full(frame.n_input, np.nan)
            last[frame.rows] = np.maximum(stop, times.min())
            covariates = replace(covariates, spec=spec, taken={**covariates.taken, "t": last})
            matrix = spec.transform(covariates.data).matrix
        scale = working_matrix(frame, sample, matrix)[2]
        self._coding = PeriodCoding(periods, shape, scale, covariates.spec, self._timing is not None)
        self._model = model = fit_periods(
            self._coding, covariates, LINKS[self.link], sample.weights, self._random
        )

        width, q = len(_checked(model.names)), len(model.names) - len(covariates.spec.names)
        self._covariates = replace(covariates, positions=np.arange(q, width))
        prefixes = [f"{level_label(cause)}:" for cause in causes] if len(causes) > 1 else [""]
        terms = {
            prefix + label: [k * width + q + j for j in columns]
            for k, prefix in enumerate(prefixes)
            for label, columns in covariates.spec.coding.terms.items()
        }
        names = [prefix + name for prefix in prefixes for name in model.names]
        self._store(model.coefficients, names, model.estimable, terms)
        if self._random is not None and self.converged_:
            _question_variance(model, self._random, covariates.response.status > 0)

    def _by_periods(self) -> PeriodModel:
        """Return the fit to person-periods, which a plain model makes only when a report needs it."""
        if self._model is not None:
            return self._model
        return fit_periods(
            self._coding, self._covariates, LINKS[self._fitted.link], self._sample.weights, None
        )

    def _total(
        self,
        kind: Kind,
        new: NewData,
        table: pd.DataFrame | None,
        rows: Any,
        after: Floats,
        until: Floats,
        extend: bool = False,
        averaged: bool = False,
    ) -> Statistic:
        """Return a quantity over (``after``, ``until``] for some of the complete rows, by any exit."""
        if self._model is not None:
            histories = CovariateHistories.constant(new, table)
            return chances(self._model, kind, histories, rows, after, until, -1, averaged, extend)[0]
        working = (part[rows] for part in self._baseline.scale.rows(new))
        spans = self._baseline.spans(*working, whole_periods(after), whole_periods(until), extend)  # type: ignore[call-arg]
        return PeriodCurves(self._coefficients, *spans, kind)

    def _fitted_by_row(self, with_loglik: bool) -> tuple[Floats, Floats]:
        """Return each row's log-likelihood, if it is wanted, and its total hazards as rows by exits."""
        response = self._covariates.response
        stop, event = response.stop, response.status > 0
        if self._model is not None:
            return self._model.by_row(len(stop))
        start = np.zeros(len(stop)) if response.start is None else response.start
        new, each = self._spec.transform(self._covariates.data), np.arange(len(stop))
        expected, loglik = self._total("expected", new, None, each, start, stop).estimate, np.zeros(len(stop))
        if with_loglik:
            lasted = self._total("survival", new, None, each, start, stop - event).estimate
            ended = self._total("ending", new, None, each[event], stop[event] - 1, stop[event]).estimate
            loglik += np.log(np.maximum(lasted, 1e-300))
            loglik[event] += np.log(ended)
        return loglik, expected[:, None]

    def _survival(self, new: NewData, rows: Ints, times: Floats, extend: bool = False) -> Statistic:
        # Before anyone's entry, a formula such as factor(t) has no value.
        entry = np.full(len(times), float(self._coding.entry))
        return self._total("survival", new, None, rows, entry, times, extend, self._random is not None)

    def _default_times(self, new: NewData | None) -> Floats:
        periods = self._coding.periods
        return 1.0 * np.unique(periods.times[periods.used if self._coding.shape else periods.n_event > 0])

    def _steps(self, new: NewData, last: float) -> Floats:
        if self._coding.shape is None:
            return self._default_times(new)
        check_table_size(last)
        return np.arange(1.0, last + 1)

    def _is_stepwise(self) -> bool:
        return True

    def _require_fixed_covariates(self, what: str) -> None:
        self._require_one_exit(what.capitalize())
        if self._timing is not None:
            raise InputError(
                f"The formula uses the period t, so a row has no one risk, and {what} are not offered. Use "
                "predict_survival(), or let strata() give each group a baseline in place of the term in t."
            )

    def _require_one_exit(self, what: str) -> None:
        if len(self._causes) > 1:
            raise InputError(
                f"{what} cannot be given for several exits, since each has its own linear predictor. Use "
                "predict_incidence(), predict_hazard() or effect(), or fit one exit at a time."
            )

    def equal_across_strata(self, terms: Any = None, *, variance: Variance | None = None) -> Any:
        """Test that the covariates in ``x:strata(g)`` act alike in all strata, as in :class:`CoxPH`."""
        self._require_one_exit("This test")
        return super().equal_across_strata(terms, variance=variance)

    def _effect(
        self, variable: str, at: Any, reference: Any, by: Any, band: str, variance: Variance | None
    ) -> Effect:
        if self._timing is not None and variable == "t":
            raise InputError(
                "The period acts through the baseline too, so it has no ratio of its own. Use "
                "predict_hazard(), or see a covariate's effect in each period with by={'t': [...]}."
            )
        if len(self._causes) < 2:
            return super()._effect(variable, at, reference, by, band, variance)
        width = len(self.coef_) // len(self._causes)
        blocks = {cause: k * width + self._positions for k, cause in enumerate(self._causes)}
        options: dict[str, Any] = {"exponentiate": True, "band": band, "blocks": blocks, "key": "cause"}
        return effect(self._inference(variance), self._covariates, variable, at, reference, by, **options)

    def _across_exits(self) -> Self:
        """Return this fit with each of the formula's terms as one, whatever the exits."""
        if (k := len(self._causes)) < 2:
            return self
        twin, places = copy.copy(self), np.arange(k)[:, None] * (len(self.coef_) // k) + self._positions
        terms = {label: places[:, own].ravel().tolist() for label, own in self._spec.coding.terms.items()}
        twin._regression = replace(self._regression, terms=terms)
        return twin

    def _growing_fits(self) -> list[Self]:
        terms = list(self._spec.coding.terms)
        return [
            fit._across_exits() for fit in (*(self._refit(self, terms[k:]) for k in range(len(terms))), self)
        ]

    def anova(self, smaller: Any = None, *, variance: Variance | None = None) -> Any:
        """Test each term given the others, or this fit against a smaller one, as :meth:`CoxPH.anova` does.

        A term is tested for all exits at once. ``smaller`` may have a simpler baseline, such as a line in
        place of a level for each period, or lack the random intercept.
        """
        self._check_fitted()
        if type(smaller) is not type(self):
            return super(DiscreteModel, self._across_exits()).anova(smaller, variance=variance)
        ours, theirs = self._coding, smaller._coding
        plain = self._model is None and smaller._model is None
        if plain and (ours.shape is None) == (theirs.shape is None):
            return super().anova(smaller, variance=variance)
        if fault := self._fitted_likelihood().different_rows(smaller._fitted_likelihood()):
            raise InputError(fault)
        if self._fitted.link != smaller._fitted.link:
            raise InputError("The fits are not nested: their links differ. Compare them by aic().")
        order = np.arange(len(self._sample.weights))
        order = order if self._random is None else np.argsort(self._random.groups.codes, kind="stable")
        design = fitted_periods(theirs, smaller._covariates, order)[0]
        added = [label for label in ours.spec.coding.terms if label not in theirs.spec.coding.terms]
        added += ["the baseline"] * (self._fitted.baseline != smaller._fitted.baseline)
        wald, loss = self._inference(variance), self._gain_over(smaller)
        return nested_test(wald, self._by_periods(), design, smaller._random, added, loss)

    def _profiled(self) -> Statistic | None:
        if self._model is not None:
            return self._model.hidden()
        return self._baseline.at_own_means() if isinstance(self._baseline, FreeBaseline) else None

    def _restate_baseline(self, smaller: Any, spread: Floats, shift: Floats) -> tuple[Floats, Floats]:
        ours, theirs = self._baseline, smaller._baseline
        if isinstance(ours, FreeBaseline) or isinstance(theirs, FreeBaseline):
            return spread, shift
        whole = ours.restate(theirs, np.column_stack([spread, shift]))
        return whole[:, :-1], whole[:, -1]

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if self._absorbed:
            notes.append(f"The baseline takes in the main effect of {', '.join(self._absorbed)}.")
        if self._random is not None:
            spread = spread_table(self._state, self._by_periods(), None).iloc[0]
            error = f" (standard error {spread['std_error']:.3g})" * bool(np.isfinite(spread["std_error"]))
            notes.append(
                f"The random intercept has a standard deviation of {spread['estimate']:.3g}{error}. "
                "The ratios compare spells with the same random intercept."
            )
        where = "baseline_hazard()" if self._timing is None else "predict_hazard()"
        return [*notes, f"The hazard in each period is in {where}."]

    def _summary_facts(self) -> dict[str, str]:
        periods, options = self._coding.periods, self._fitted
        span = f"{periods.opens.min() + 1:,} to {periods.closes.max():,}"
        facts = {
            "Link": options.link,
            "Baseline": options.baseline or "a level for each period",
            "Periods": f"{span}; {periods.n_risk.sum():,} spent at risk",
        }
        if self._spec.strata is not None:
            facts["Strata"] = f"{self._spec.strata.n:,}"
        if (term := self._random) is not None:
            facts["Random"] = f"{term.label}; {term.groups.n:,} groups; {term.n_nodes} quadrature nodes"
        if self._timing is None and _uses_t(self._spec):
            facts["t"] = "taken from the data, so it is not the period"
        return facts


def _uses_t(spec: Spec) -> bool:
    return any("t" in spec.terms.variables[i].names() for i in spec.terms.used())


def _checked(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        shared = [name for j, name in enumerate(names) if name in names[:j]]
        raise InputError(f"{few(shared)} is in both the formula and baseline=. Keep it in one of them.")
    return names


def _names_exits(formula: str, table: pd.DataFrame, context: Any) -> bool:
    """Say whether the event has three or more labels. Numbers may be a slip, so they need ``censored=``."""
    calls = response_nodes(parse_formula(formula)[0])
    if len(calls) != 1 or not calls[0].calls("Surv"):
        return False
    given = list(zip(calls[0].tags, calls[0].args, strict=True))
    if any(arg.kind == "string" and arg.value == "mstate" for _, arg in given):
        return True
    events = [arg for tag, arg in given if tag == "event"] or [arg for tag, arg in given if not tag][1:]
    if not events or not set(events[-1].names()) <= set(map(str, table.columns)):
        return False
    node = events[-1]
    if not node.calls("factor", "as.factor") and (node.kind != "name" or _holds_numbers(table, node.value)):
        return False
    value = Scope(table, context).value(node)
    return (
        isinstance(value, Factor) and value.file_codes is None and len(as_factor(value).compact().labels) > 2
    )


def _holds_numbers(table: pd.DataFrame, name: str) -> bool:
    return getattr(getattr(table.get(name), "dtype", None), "kind", "f") in "biuf"


def _question_variance(model: PeriodModel, term: RandomTerm, event: Bools) -> None:
    if not model.deviation:
        warn(
            f"The variance of {term.label} is estimated as zero: the groups differ no more than chance would "
            "make them. The coefficients are those of the model without it, and the variance has no interval."
        )
    elif not model.is_identified():
        warn(
            f"The variance of {term.label} cannot be told from the baseline in these data, so it and the "
            "coefficients mean nothing. It needs groups with several spells. Drop the term.",
            ConvergenceWarning,
        )
    elif (error := model.quadrature_error()) > _QUADRATURE_ERROR:
        warn(
            f"The quadrature over {term.label} is too coarse: with twice the nodes, the estimates would move "
            f"by up to {error:.2g} standard errors. Raise nodes= from {term.n_nodes}.",
            ConvergenceWarning,
        )
    if model.deviation and np.bincount(term.groups.codes, event).max() < 2:
        warn(
            f"No group in {term.label} has two events, so the variance rests on the form of the model and "
            "not on repeated spells. Check that the term names the person, and not the spell."
        )
