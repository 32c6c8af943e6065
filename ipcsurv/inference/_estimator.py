"""What every estimator shares: ``fit``, the hand-over to an engine, tables and the summary's frame."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ipcsurv import _options, _sklearn
from ipcsurv._checks import check_number, count
from ipcsurv._pickling import versioned
from ipcsurv._types import Bools, Floats, Seed
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import FormulaError, InputError, VarianceError
from ipcsurv.formula import ModelFrame, Response, formula_text
from ipcsurv.inference._linking import analysis_table
from ipcsurv.inference._one_unit import find_one_unit
from ipcsurv.inference._prepare import Inputs, Prepared, prepare
from ipcsurv.inference._state import RESULT_COLUMNS, DegreesOfFreedom, FitState, Variance
from ipcsurv.inference._summary_head import describe_data, describe_inference, few_df_notes
from ipcsurv.numerics import Uncertainty, critical_value
from ipcsurv.report import Summary, plot_standard_errors
from ipcsurv.variance import Engine, Replicate, Sample, Statistic
from ipcsurv.variance._interface import BuiltIn, engines_to_compare, is_independent, resolve_engine

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["RESULT_COLUMNS", "DegreesOfFreedom", "Estimator", "Variance", "state_of"]


def state_of(fit: "Estimator") -> FitState:
    """Return what a fitted estimator knows of its sample, with the means to report on it."""
    fit._check_fitted()
    return fit._state


@versioned
class Estimator(ABC):
    """The base of the estimators. A subclass stores its options, and writes ``_fit`` and its reports.

    ``fit`` keeps what it learns of the sample in ``_state``, through which every report reaches an engine.
    """

    _title: ClassVar[str]
    #: Whether the estimates have influence values. Without them only refitted replicates will do.
    _smooth: ClassVar[bool] = True
    #: Whether each of a regression's ``strata()`` has coefficients of its own, rather than a baseline.
    _strata_have_terms: ClassVar[bool] = False

    __signature__ = _options.ConstructorSignature()
    __repr__ = _options.show
    get_params = _options.get_params
    set_params = _options.set_params
    _check_fitted = _options.check_fitted
    __sklearn_is_fitted__ = _options.is_fitted
    __sklearn_tags__ = _sklearn.tags
    get_metadata_routing = _sklearn.get_metadata_routing
    set_fit_request = _sklearn.set_fit_request
    set_score_request = _sklearn.set_score_request

    def __new__(cls, *args: Any, **options: Any) -> Self:
        _options.check_names(cls, options)
        return super().__new__(cls)

    def __init__(
        self,
        formula: str,
        *,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        self.formula = formula
        self.variance = variance
        self.conf_level = conf_level
        self.df = df
        self.context = context

    def fit(
        self,
        data: Any = None,
        y: Any = None,
        *,
        design: Any = None,
        dropout: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        subset: Any = None,
    ) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        data : DataFrame, optional
            The analysis rows: pandas, polars or pyarrow. By default, the design's own table.
        y : None
            Ignored, because the formula names the response. It is here for scikit-learn.
        design : SurveyDesign or ReplicateDesign, optional
            The sample design, linked to the rows by its ``id``.
        dropout : DropoutModel, optional
            A fitted dropout model. Each row's weight is divided by the chance that its person was still
            seen in its wave.
        weights : str or array, optional
            Sampling weights, whose scale changes nothing.
        freq_weights : str or array, optional
            Whole numbers: how many cases each row stands for.
        subset : str or array of bool, optional
            An R expression, or a mask. People outside it stay in the design.
        """
        with self._fitting(data, y, Inputs(design, dropout, weights, freq_weights, subset)) as prepared:
            frame, sample = prepared.frame, prepared.sample
            self.df_ = self._degrees_of_freedom(prepared.design_df)
            engine = resolve_engine(self.variance, sample, self._smooth)
            regression = hasattr(self, "wald_test")
            one_unit = find_one_unit(
                frame,
                sample,
                regression=regression,
                smooth=self._smooth,
                strata_have_terms=self._strata_have_terms,
            )
            groups = None if self._smooth or regression else frame.groups()
            self._state: FitState = replace(
                self._state, engine=engine, df=self.df_, one_unit=one_unit, groups=groups
            )
            self._fit(frame)
            self._state.alone(engine).warn()
        return self

    @contextmanager
    def _fitting(self, data: Any, y: Any, inputs: Inputs) -> Iterator[Prepared]:
        """Prepare the rows, keep the warnings of the block, and leave nothing fitted if it fails."""
        _options.forget(self)
        kept = list(getattr(inputs.dropout, "warnings_", ()))
        try:
            with keeping_warnings(kept):
                self._fitted = SimpleNamespace(**self.get_params() | {"formula": formula_text(self.formula)})
                self._check_options()
                table = analysis_table(data, y, inputs.design)
                prepared = prepare(self._fitted.formula, table, inputs, self.context, **self._frame_options())
                self._state = FitState(
                    options=self._fitted,
                    sample=prepared.sample,
                    engine=resolve_engine(False, prepared.sample),
                    df=np.inf,
                    smooth=self._smooth,
                    index=table.index,
                    left_out=prepared.left_out,
                    facts=prepared.facts,
                    event="; ".join(each.event for each in prepared.frame.responses if each.event),
                )
                self.n_ = self._count(np.ones(len(prepared.frame.rows), dtype=bool))
                yield prepared
        except BaseException:
            _options.forget(self)
            raise
        self.warnings_ = kept

    def compare_variance(
        self, engines: Sequence[Variance] | Mapping[str, Variance] | None = None, *, random_state: Seed = 0
    ) -> pd.DataFrame:
        """Set the standard errors of several engines side by side, without fitting again.

        Parameters
        ----------
        engines : list or dict, optional
            Engines or their names; a dict gives the column headings. By default, those that suit the fit:
            with a dropout model, the naive, the IPC-adjusted and the bootstrap.
        random_state : int, optional
            The seed of any bootstrap that is given by name.

        Returns
        -------
        DataFrame
            The main estimates in ``estimate``, and a column of standard errors for each engine.
        """
        self._check_fitted()
        if engines is None:
            engines = engines_to_compare(self._sample, self._smooth)
        elif isinstance(engines, str | Engine):
            engines = [engines]
        statistic, index = self._headline()
        table = pd.DataFrame({"estimate": statistic.estimate}, index=index)
        for label, choice in (
            engines.items() if isinstance(engines, Mapping) else ((None, e) for e in engines)
        ):
            engine = self._resolve(choice)
            if isinstance(choice, str) and isinstance(engine, Replicate):
                engine = replace(engine, random_state=random_state)
            label = engine.name if label is None else label
            table[f"{label} ({table.shape[1]})" if label in table else label] = self._std_errors(
                statistic, engine
            )
        return table

    def plot_variance(
        self,
        ax: "Axes | None" = None,
        *,
        engines: Sequence[Variance] | Mapping[str, Variance] | None = None,
        random_state: Seed = 0,
        label: str | None = None,
    ) -> "Axes":
        """Plot the standard errors of :meth:`compare_variance`, relative to the first engine's."""
        return plot_standard_errors(self.compare_variance(engines, random_state=random_state), ax, label)

    @abstractmethod
    def _fit(self, frame: ModelFrame) -> None:
        """Estimate under ``self._sample.weights``, and set ``n_events_``."""

    @abstractmethod
    def _headline(self) -> tuple[Statistic, pd.Index]:
        """Return the few estimates that ``compare_variance`` shows, with their labels."""

    def _frame_options(self) -> dict[str, Any]:
        """Return the options of ``model_frame``."""
        return {}

    def _check_options(self) -> None:
        check_number("conf_level", self.conf_level, 0, 1)
        if isinstance(self.df, str):
            if self.df != "effective":
                raise InputError(f"df must be a positive number or 'effective', not {self.df!r}.")
        elif self.df is not None and self.df != np.inf:
            check_number("df", self.df)

    def _degrees_of_freedom(self, design_df: float) -> float:
        df = design_df if self.df is None or isinstance(self.df, str) else self.df
        if df <= 0:
            raise VarianceError(
                "The design has no degrees of freedom: no stratum has two PSUs with people in the domain. "
                "Widen the domain, or give a number as df= on the estimator."
            )
        return float(df)

    def _one_response(self, frame: ModelFrame, kinds: Sequence[str] = ("right", "counting")) -> Response:
        """Return the formula's left side, if it is of a kind that this estimator takes."""
        name = type(self).__name__
        if len(frame.responses) != 1:
            raise FormulaError(
                f"{name} needs one Surv() on the left of the formula: 'Surv(time, event) ~ x'."
            )
        (response,) = frame.responses
        if response.kind == "interval" and "interval" not in kinds:
            raise FormulaError(
                f"{name} needs exact or right-censored times, but {response.label} is interval-censored. "
                "Use Turnbull for a curve, or AFT for a regression."
            )
        if response.kind not in kinds:
            raise FormulaError(
                f"{name} cannot allow for the late entry in {response.label}. Use KaplanMeier, CoxPH or AFT."
            )
        return response

    def _count(self, rows: Bools) -> int:
        """Count the cases in some rows, with no sampling weights."""
        counts = self._sample.freq_weights
        return int(np.count_nonzero(rows) if counts is None else counts[rows].sum())

    def _count_events(self, is_event: Bools, response: Response, required: bool = True) -> None:
        """Set ``n_events_``. A fit that has none is refused if they are ``required``, and otherwise warns."""
        self.n_events_ = self._count(is_event)
        if self.n_events_:
            return
        fault = f"There are no events in {response.label}: all {count(self.n_, 'row')} used are censored."
        remedy = "Check the coding of the event, and any subset."
        if required:
            raise InputError(f"{fault} {remedy}")
        warn(f"{fault} The curve is flat, and its standard errors of zero mean nothing. {remedy}")

    @property
    def _sample(self) -> Sample:
        return self._state.sample

    @property
    def _engine(self) -> BuiltIn:
        return self._state.engine

    @property
    def _index(self) -> pd.Index:
        return self._state.index

    @property
    def _result_columns(self) -> list[str]:
        return self._state.columns

    def _resolve(self, variance: Variance | None) -> BuiltIn:
        return state_of(self).resolve(variance)

    def _under(self, variance: Variance) -> Self:
        """Return this fit as it would be with another engine."""
        twin, state = copy.copy(self), state_of(self)
        twin._state = replace(state, engine=state.resolve(variance))
        old, new = state.alone(state.engine).message, state.alone(twin._engine).message
        twin.warnings_ = [text for text in self.warnings_ if text != old] + [new] * bool(new)
        return twin

    def _std_errors(self, statistic: Statistic, variance: Variance | None = None) -> Floats:
        return state_of(self).std_errors(statistic, variance)

    def _estimates(
        self,
        keys: pd.DataFrame,
        statistic: Statistic,
        scale: str,
        variance: Variance | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        return state_of(self).estimates(keys, statistic, scale, variance, **options)

    def _uncertainty(
        self, statistic: Statistic, keys: pd.DataFrame, variance: Variance | None = None, **options: Any
    ) -> Uncertainty:
        return state_of(self).uncertainty(statistic, keys, variance, **options)

    def _table(
        self, keys: pd.DataFrame, estimate: Floats, errors: Uncertainty | Floats, scale: str
    ) -> pd.DataFrame:
        return self._state.table(keys, estimate, errors, scale)

    def _test_df(self, statistic: Statistic, variance: Variance | None = None) -> Callable[..., float]:
        return state_of(self).test_df(statistic, variance)

    def _critical(self) -> float:
        return critical_value(self._fitted.conf_level, self.df_)

    def _describe_fit(self) -> str:
        return f"  fitted to {self._describe_rows()}; variance: {self._engine.name}"

    def _describe_rows(self) -> str:
        noun = "row" if self._sample.freq_weights is None else "case"
        return f"{count(self.n_, noun)}, {count(self.n_events_, 'event')}"

    def _headings(self, estimate: str = "estimate") -> dict[str, str]:
        """Return R's headings for a summary's columns."""
        level = f"{self._fitted.conf_level:g}".lstrip("0")
        headings = (estimate, "std.err", f"lower {level}", f"upper {level}")
        return dict(zip(RESULT_COLUMNS, headings, strict=True), n_risk="n.risk", n_event="n.event")

    def _describe_loglik(self, loglik: float) -> str:
        return f"{'Log' if is_independent(self._sample) else 'Pseudo log'}-likelihood = {loglik:.2f}"

    def _describe_data(self, facts: Mapping[str, str] | None = None) -> dict[str, str]:
        """Return the head of a summary: the formula, ``facts``, and the rows used and left out."""
        return describe_data(self._state, self._describe_rows(), facts)

    def _summary(self, table: pd.DataFrame, facts: Mapping[str, str] | None = None, **parts: Any) -> Summary:
        """Head a summary with what was fitted and how. ``parts`` go to ``Summary``."""
        head = self._describe_data(facts) | describe_inference(self._state)
        parts["notes"] = [*parts.get("notes", ()), *few_df_notes(self._state, self._headline)]
        return Summary(self._title, table, facts=head, warnings=self.warnings_, **parts)
