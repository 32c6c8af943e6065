"""How an answer would move if dropout depended on the outcome that it hides."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import optimize

from ipcsurv._checks import check_number, check_points, few
from ipcsurv._pickling import versioned
from ipcsurv._types import Floats
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.analysis._plot_sensitivity import plot_sensitivity
from ipcsurv.dropout import DropoutState, check_tiltable, dropout_state, outcome_by_wave, tilted
from ipcsurv.exceptions import InputError, IpcsurvWarning
from ipcsurv.formula import parse_formula
from ipcsurv.inference import Estimator
from ipcsurv.models.markov import IntervalMultiState
from ipcsurv.regression import Regression, coefficient_table, effects_of
from ipcsurv.report import (
    Effects,
    Result,
    Summary,
    TestResult,
    carrying,
    entry,
    figure_labels,
    labelled,
    recording,
)
from ipcsurv.tables import as_frame
from ipcsurv.variance import Replicate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINES = 24
_MAX_CODES = 20


def sensitivity(
    estimator: Any,
    rows: Any,
    *,
    dropout: Any,
    outcome: str,
    odds_ratios: Any,
    design: Any = None,
    report: Callable[[Any], Any] | None = None,
    weights: Any = None,
    subset: Any = None,
) -> "Sensitivity":
    """Repeat an analysis as if the odds of being lost depended on the outcome of the wave that is missed.

    For each odds ratio the dropout model is fitted again, with a person's odds of loss at a wave multiplied
    by ``odds_ratio ** outcome``. A ratio of one is the ordinary fit. The data cannot choose among the ratios.

    Parameters
    ----------
    estimator : estimator
        The analysis, such as ``KaplanMeier("Surv(start, stop, event) ~ 1")``. It is copied, not changed.
    rows : table
        The analysis rows.
    dropout : DropoutModel
        A fitted logit model, whose returners are dropped or bridged.
    outcome : str
        A column of the rows or an R expression, such as ``"event"``. It is totalled by person and wave over
        all the rows, whatever the subset, and is zero where a person has none.
    odds_ratios : list of float
        The ratios to try, for one unit of the outcome.
    design, weights, subset
        As in the estimator's ``fit``. Give them here even if it is already fitted.
    report : function, optional
        Gives a table or a test from a fit, as ``lambda fit: fit.survival(52)`` does. By default, a
        regression's coefficients.

    Returns
    -------
    Sensitivity
        With a ``table``, a ``tipping_point()`` and a ``plot()``.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> panel = ip.datasets.jobless_panel()
    >>> dropout = ip.DropoutModel("dropout ~ age + jstat", id="id", wave="wave").fit(panel.waves)
    >>> rows = ip.split_spells(
    ...     panel.spells, begin="begin", end="end", event="ended", interviews=panel.interviews
    ... )
    >>> cox = ip.CoxPH("Surv(start, stop, event) ~ x1")
    >>> result = ip.sensitivity(cox, rows, dropout=dropout, outcome="event", odds_ratios=[0.5, 1, 2])
    >>> result.table["estimate"].round(2).tolist()
    [0.26, 0.25, 0.24]
    """
    if not isinstance(estimator, Estimator):
        raise InputError(
            "sensitivity() needs an estimator, such as KaplanMeier('Surv(start, stop, event) ~ 1'), "
            f"not {type(estimator).__name__}."
        )
    if report is None and not isinstance(estimator, Regression):
        raise InputError(
            f"{type(estimator).__name__} has no coefficients. Say what to follow, as in "
            "report=lambda fit: fit.survival(52)."
        )
    if report is not None and not callable(report):
        raise InputError(f"report must be a function such as lambda fit: fit.survival(52), not {report!r}.")
    ratios = check_points("odds_ratios", odds_ratios)
    if (bad := ~np.isfinite(ratios) | (ratios <= 0)).any():
        raise InputError(f"odds_ratios must be positive and finite, not {few(ratios[bad])}. No effect is 1.")
    state, table = dropout_state(dropout), as_frame(rows, "rows").copy()
    check_tiltable(state)
    options = estimator.get_params()
    if isinstance(engine := options["variance"], Replicate) and engine.random_state is None:
        # The same draws serve every ratio, so that the limits move smoothly with it.
        options["variance"] = replace(engine, random_state=int(np.random.default_rng().integers(2**63)))
    _check_not_codes(outcome, options["formula"], table)
    shown = _closed_by_an_interview(state, table) if isinstance(estimator, IntervalMultiState) else table
    totals = outcome_by_wave(state, shown, outcome, options.get("context"))
    inputs = {"design": design, "weights": weights, "subset": subset}
    _check_repeated(estimator, inputs)
    # The model at a ratio of one is a copy too, so that fitting the user's again cannot reach this result.
    analysis = _Analysis(type(estimator), options, table, tilted(dropout, totals, 1.0), totals, inputs)
    return Sensitivity(analysis, report or coefficient_table, np.unique(ratios), outcome)


def _closed_by_an_interview(state: DropoutState, moves: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows that end in a death or with the tracing, since no one could have missed those."""
    keys = list(state.table.keys)
    if not set(keys) <= set(moves.columns):
        return moves
    ours, theirs = (
        pd.MultiIndex.from_frame(table[keys].astype(object)) for table in (moves, state.table.data)
    )
    return moves[ours.isin(theirs)]


def _check_not_codes(outcome: Any, formula: Any, rows: pd.DataFrame) -> None:
    """An event coded 1 and 2, or by cause, would be totalled as if its codes were amounts."""
    left = parse_formula(formula)[0] if isinstance(formula, str) else None
    if left is None or not isinstance(outcome, str) or outcome not in rows or outcome not in left.names():
        return
    values = rows[outcome].dropna().unique()
    if len(values) <= _MAX_CODES and all(isinstance(v, Real) for v in values) and set(values) - {0, 1}:
        raise InputError(
            f"The outcome {outcome!r} holds {few(sorted(values))}, which would be totalled as amounts. If "
            f"they are codes, say which counts, as in outcome='{outcome} == {max(values):g}'. If they are "
            f"amounts, write outcome='I({outcome})'."
        )


def _check_repeated(estimator: Estimator, inputs: dict[str, Any]) -> None:
    """Only the options of a fitted estimator are used, so what its ``fit`` had must be given again."""
    if not estimator.__sklearn_is_fitted__():
        return
    state = estimator._state
    had = {
        "design": state.sample.design is not None,
        "weights": "Weights" in state.facts,
        "subset": "outside the subset" in state.left_out,
    }
    if lacking := [f"{name}=" for name, given in had.items() if given and inputs[name] is None]:
        warn(
            f"The estimator was last fitted with {' and '.join(lacking)}, which this call lacks, so a ratio "
            "of 1 is not that fit. Give sensitivity() the same, or an estimator that is not fitted."
        )


@dataclass(frozen=True)
class _Analysis:
    kind: type[Estimator]
    options: dict[str, Any]
    rows: pd.DataFrame
    dropout: Any
    outcome: Floats
    inputs: dict[str, Any]

    def fit(self, odds_ratio: float) -> Any:
        dropout = tilted(self.dropout, self.outcome, odds_ratio)
        options = dict(self.options)
        if isinstance(options["variance"], Replicate):
            options["variance"] = copy.deepcopy(options["variance"])
        return self.kind(**options).fit(self.rows, dropout=dropout, **self.inputs)


@versioned
class Sensitivity:
    """A report over a range of odds ratios. It comes from :func:`sensitivity`; the constructor is private.

    Attributes
    ----------
    table : pandas.DataFrame
        The report's table for each ``odds_ratio``. Each interval is right if that ratio is the true one.
    warnings_ : list of str
        What the fits warned of.
    """

    def __init__(
        self, analysis: _Analysis, report: Callable[[Any], Any], ratios: Floats, outcome: str
    ) -> None:
        self._analysis: _Analysis | None = analysis
        self._outcome, self._ratios = outcome, ratios
        self._report: Callable[[Any], Any] | None = report
        self._tables: dict[float, pd.DataFrame] = {}
        self._effects: dict[float, Effects] = {}
        self.warnings_: list[str] = list(analysis.dropout.warnings_)
        # Each fit would repeat the warnings of the one before.
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            tables = {ratio: self._at(ratio) for ratio in ratios.tolist()}
        with keeping_warnings(self.warnings_):
            for text, category in dict.fromkeys((str(w.message), w.category) for w in said):
                if issubclass(category, IpcsurvWarning):
                    warn(text, category)
                else:
                    warnings.warn(text, category, stacklevel=3)
        table = pd.concat(tables, names=["odds_ratio"]).reset_index(0).reset_index(drop=True)
        self.table = carrying(table, *tables.values())
        self._summary = self._summarise(analysis)
        self._labels = self._summary._page.labels

    @classmethod
    def _restored(cls, summary: Summary, outcome: str) -> Self:
        """Return a result that was saved, which cannot fit at other ratios."""
        self, table = object.__new__(cls), summary.table
        self._tables = {
            ratio: part.drop(columns="odds_ratio").reset_index(drop=True)
            for ratio, part in table.groupby("odds_ratio")
        }
        self._analysis = None
        self._report = None
        self._summary = summary
        self._labels = summary._page.labels
        self._outcome, self._ratios = outcome, np.array(list(self._tables))
        self.table, self.warnings_ = table, list(summary.warnings)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A report is usually a lambda, which cannot be pickled."""
        return vars(self) | {"_report": self._report if self._report is coefficient_table else None}

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def summary(self) -> Summary:
        """Return the table, with what was fitted and assumed."""
        return self._summary

    def _summarise(self, analysis: _Analysis) -> Summary:
        design = analysis.inputs["design"]
        facts = {
            "Formula": str(analysis.options["formula"]),
            **({} if design is None else {"Design": design._describe()}),
            "Dropout": dropout_state(analysis.dropout).process.description,
            "Assumed": f"each unit of {self._outcome} in a wave multiplies the odds of loss by the ratio",
        }
        title = f"{analysis.kind._title}: sensitivity to dropout"
        notes = ["A ratio of 1 is the ordinary fit. The data cannot tell which ratio is true."]
        effects = {f"{r:g}": self._effects[r] for r in self._ratios.tolist() if r in self._effects}
        return Summary(
            title,
            self.table,
            facts=facts,
            notes=notes,
            warnings=self.warnings_,
            effects=effects,
            conf_level=analysis.options["conf_level"],
        )

    def tipping_point(self, null: float = 0.0) -> pd.DataFrame:
        """Find the odds ratio nearest to one at which the conclusion about a null value changes.

        The search runs from one to the furthest ratios that were tried, and fits again between them.

        Parameters
        ----------
        null : float
            The value to compare with, on the table's scale. For a test, give its level, such as 0.05.

        Returns
        -------
        pandas.DataFrame
            For each row of the report: ``odds_ratio``, where a limit of the interval (or the p-value) reaches
            ``null``, and ``odds_ratio_estimate``, where the estimate does. One that never does is missing.
        """
        null, first = check_number("null", null, -np.inf), self._aligned()
        if "conf_low" not in first and not 0 < null < 1:
            raise InputError("The report is a test, so give its level, as in tipping_point(0.05).")
        limits = ["conf_low", "conf_high"] if "conf_low" in first else ["p_value"]
        searches = {"odds_ratio": limits, "odds_ratio_estimate": ["estimate"]}
        with warnings.catch_warnings(action="ignore", category=IpcsurvWarning):
            found = {
                name: [self._crossing(row, columns, null) for row in range(len(first))]
                for name, columns in searches.items()
                if columns[0] in first
            }
        return first[self._keys()].assign(**found)

    @labelled
    def plot(self, ax: "Axes | None" = None, *, null: float | None = None, label: object = None) -> "Axes":
        """Draw each estimate and its interval against the odds ratio, and return the axes.

        ``null`` adds a line at that value. ``label`` heads the legend's entries, for several results on
        the same axes.
        """
        first, keys = self._aligned(), self._keys()
        if len(first) > _MAX_LINES:
            raise InputError(
                f"The report has {len(first):,} rows, too many to draw. Report {_MAX_LINES} or fewer."
            )
        varying = [key for key in keys if first[key].nunique() > 1] or (keys if label is None else [])
        head = [] if label is None else [str(label)]
        labels = [
            ", ".join([*head, *(_label(key, value) for key, value in zip(varying, values, strict=True))])
            for values in first[varying].to_numpy(dtype=object)
        ]
        tables = [self._at(ratio) for ratio in self._ratios]
        return plot_sensitivity(self._ratios, tables, labels, self._outcome, null, ax)

    def _at(self, ratio: float) -> pd.DataFrame:
        if ratio not in self._tables:
            if self._analysis is None:
                raise InputError(
                    "tipping_point() fits again between the ratios, and a saved result has no data. Call it "
                    "before saving, and save its table too."
                )
            if self._report is None:
                raise InputError("A pickle does not keep the report function. Call sensitivity() again.")
            fit = self._analysis.fit(ratio)
            with recording() as made:
                result = self._report(fit)
            table = _as_table(result)
            self._tables[ratio] = carrying(table, *Result.of(table, made).records)
            if self._report is coefficient_table:
                self._effects[ratio] = effects_of(fit, result)
        return self._tables[ratio]

    def _aligned(self) -> pd.DataFrame:
        """Return the first ratio's table, if all have the same rows."""
        tables = [self._at(ratio) for ratio in self._ratios]
        if len({len(table) for table in tables}) > 1:
            raise InputError("The report has other rows at other odds ratios. Ask it for fixed times.")
        return tables[0]

    def _keys(self) -> list[Any]:
        """Return the columns that say which estimate a row holds, less any worked out from the estimates."""
        first, *others = (self._at(ratio) for ratio in self._ratios)
        return [key for key in Result.of(first).keys if all(first[key].equals(each[key]) for each in others)]

    def _crossing(self, row: int, columns: list[str], null: float) -> float:
        def gap(log_ratio: float, column: str) -> float:
            return float(self._at(known.get(log_ratio, float(np.exp(log_ratio))))[column].iloc[row]) - null

        known = {float(np.log(ratio)): ratio for ratio in np.union1d(self._ratios, 1.0).tolist()}
        logs, roots = list(known), []
        for column in columns:
            gaps = np.array([gap(at, column) for at in logs])
            roots += [at for at, value in zip(logs, gaps, strict=True) if value == 0]
            for k in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
                roots.append(optimize.brentq(gap, logs[k], logs[k + 1], (column,), xtol=1e-4))
        return float(np.exp(min(roots, key=abs, default=np.nan)))


def _label(key: Any, value: Any) -> str:
    text = entry(key, value)
    named = figure_labels().caption(text)
    return named if named != text or key == "term" else text.replace("=", " = ", 1)


def _as_table(result: Any) -> pd.DataFrame:
    if isinstance(result, TestResult):
        return pd.DataFrame({name: [getattr(result, name)] for name in ("statistic", "df", "p_value")})
    table = result.table if isinstance(result, Summary) else result
    columns = set(getattr(table, "columns", ()))
    if not isinstance(table, pd.DataFrame) or not (
        columns >= {"estimate", "conf_low", "conf_high"} or "p_value" in columns
    ):
        raise InputError(
            "report must give a test, or a table with estimate, conf_low and conf_high. Return the report "
            "whole, and choose its columns from the result's table."
        )
    return table.reset_index(drop=not any(table.index.names))
