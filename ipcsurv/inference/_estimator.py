"""What every estimator shares: ``fit``, the hand-over to an engine, tables and the summary's frame."""

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from ipcsurv._help import shared_help
from ipcsurv._options import Model, learnt
from ipcsurv._types import Bools, Floats, Seed
from ipcsurv._warn import keeping_warnings
from ipcsurv.formula import ModelFrame, formula_text
from ipcsurv.inference._linking import GivenTable, analysis_table
from ipcsurv.inference._matching import Needs
from ipcsurv.inference._prepare import Inputs, Prepared, prepare
from ipcsurv.inference._state import DegreesOfFreedom, FitState, Variance, check_intervals
from ipcsurv.inference._summary_head import Headline, summarise
from ipcsurv.numerics import Uncertainty
from ipcsurv.report import RESULT_COLUMNS, Summary, labelled, plot_standard_errors
from ipcsurv.variance import Engine, Replicate, Sample, Statistic
from ipcsurv.variance._interface import BuiltIn, engines_to_compare

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimator(Model):
    """The base of the estimators. A subclass stores its options, and writes ``_fit`` and its reports.

    ``fit`` keeps what it learns of the sample in ``_state``, through which every report reaches an engine.
    """

    _title: ClassVar[str]
    #: Whether the estimates have influence values. Without them only refitted replicates will do.
    _smooth: ClassVar[bool] = True
    _state: FitState = learnt()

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

    @shared_help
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
        wave: Any = None,
    ) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        data
        y : None
            Ignored, because the formula names the response. It is here for scikit-learn.
        design, dropout
        weights : str or array, optional
            Sampling weights, whose scale changes nothing.
        freq_weights, subset
        wave : label, optional
            The one interview that gave all the rows, as when a life history is asked for at the last wave.
            Every row takes that wave's dropout weight. Of the answers in ``SurveyPanel.interviews``, only
            that wave's are used.
        """
        with self._fitting(data, y, Inputs(design, dropout, weights, freq_weights, subset, wave)) as prepared:
            state = self._state.with_engine(prepared.design_df)
            self.df_ = state.df
            self._fit_on(prepared.frame, state)
        return self

    def _fit_on(self, frame: ModelFrame, state: FitState) -> None:
        """Fit to rows that have their weights and their engine."""
        self._state = self._examine(frame, state)
        self._fit(frame)
        self._state.alone(state.engine).warn()

    def _examine(self, frame: ModelFrame, state: FitState) -> FitState:
        """Note in the state what rests on one PSU or cluster. By default the right side defines groups."""
        return state.in_groups(frame, self._informative(frame))

    def _informative(self, frame: ModelFrame) -> Bools | None:
        """Mark the rows without which a group has no standard errors, if not all rows count."""
        return None

    def _describe_outcome(self, frame: ModelFrame) -> dict[str, str]:
        """Return the lines of the summary that say how the left side was read."""
        return {}

    @contextmanager
    def _fitting(self, data: Any, y: Any, inputs: Inputs) -> Iterator[Prepared]:
        """Prepare the rows, keep the warnings of the block, and leave nothing fitted if it fails."""
        self._forget()
        kept = list(getattr(inputs.dropout, "warnings_", ()))
        try:
            with keeping_warnings(kept):
                self._fitted = SimpleNamespace(**self.get_params() | {"formula": formula_text(self.formula)})
                self._check_options()
                table = analysis_table(data, y, inputs.design)
                formula, needs, options = self._reading(table, inputs)
                prepared = prepare(formula, table, inputs, self.context, needs, **options)
                outcome = self._describe_outcome(prepared.frame)
                given = GivenTable() if data is None else GivenTable(data, table.columns)
                self._state = FitState.of(prepared, table.index, self._fitted, self._smooth, outcome, given)
                self.n_ = self._state.count()
                yield prepared
        except BaseException:
            self._forget()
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

    @labelled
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
        """Estimate under ``self._sample.weights``."""

    @abstractmethod
    def _headline(self) -> tuple[Statistic, pd.Index]:
        """Return the few estimates that ``compare_variance`` shows, with their labels."""

    @property
    def _needs(self) -> Needs:
        """What the estimator asks of its rows and weights."""
        return Needs()

    def _reading(self, table: pd.DataFrame, inputs: Inputs) -> tuple[str, Needs, dict[str, Any]]:
        """Return the formula that chooses the rows, the needs and the frame's options, given the table."""
        return self._fitted.formula, self._needs, self._frame_options()

    def _frame_options(self) -> dict[str, Any]:
        """Return the options of ``model_frame``."""
        return {}

    def _check_options(self) -> None:
        check_intervals(self.conf_level, self.df)

    def _count(self, rows: Bools) -> int:
        return self._state.count(rows)

    @property
    def _sample(self) -> Sample:
        return self._state.sample

    @property
    def _engine(self) -> BuiltIn:
        return self._state.engine

    @property
    def _index(self) -> pd.Index:
        return self._state.index

    def _resolve(self, variance: Variance | None) -> BuiltIn:
        return self._state.resolve(variance)

    def _under(self, variance: Variance) -> Self:
        """Return this fit as it would be with another engine."""
        twin, state = copy.copy(self), self._state
        twin._state = replace(state, engine=state.resolve(variance))
        old, new = state.alone(state.engine).message, state.alone(twin._engine).message
        twin.warnings_ = [text for text in self.warnings_ if text != old] + [new] * bool(new)
        return twin

    def _std_errors(self, statistic: Statistic, variance: Variance | None = None) -> Floats:
        return self._state.std_errors(statistic, variance)

    def _estimates(
        self,
        keys: pd.DataFrame,
        statistic: Statistic,
        scale: str,
        variance: Variance | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        return self._state.estimates(keys, statistic, scale, variance, **options)

    def _table(
        self, keys: pd.DataFrame, estimate: Floats, errors: Uncertainty | Floats, scale: str
    ) -> pd.DataFrame:
        return self._state.table(keys, estimate, errors, scale)

    def _describe_fit(self) -> str:
        return f"  fitted to {self._describe_rows()}; variance: {self._engine.name}"

    def _describe_rows(self) -> str:
        return self._state.describe_rows()

    def _headings(self, estimate: str = "estimate") -> dict[str, str]:
        """Return R's headings for a summary's columns."""
        level = f"{self._fitted.conf_level:g}".lstrip("0")
        headings = (estimate, "std.err", f"lower {level}", f"upper {level}")
        return dict(zip(RESULT_COLUMNS, headings, strict=True), n_risk="n.risk", n_event="n.event")

    def _describe_loglik(self, loglik: float) -> str:
        return f"{'Log' if self._sample._independent else 'Pseudo log'}-likelihood = {loglik:.2f}"

    def _summary(
        self,
        table: pd.DataFrame,
        facts: Mapping[str, str] | None = None,
        headline: Headline | None = None,
        **parts: Any,
    ) -> Summary:
        """Head a summary with what was fitted and how. ``parts`` go to ``Summary``."""
        used, warnings = self._describe_rows(), self.warnings_
        return summarise(
            self._state,
            self._title,
            table,
            used,
            facts,
            headline or self._headline,
            warnings=warnings,
            **parts,
        )
