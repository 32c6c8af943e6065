"""The rows, weights and engine of an analysis that fits no model, such as a table of means."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import pandas as pd

from ipcsurv._types import Ints
from ipcsurv._warn import keeping_warnings
from ipcsurv.dropout import DropoutProcess, check_later_answers, weights_behind
from ipcsurv.formula import ModelFrame, formula_text
from ipcsurv.inference._linking import analysis_table
from ipcsurv.inference._matching import Needs, require_answers
from ipcsurv.inference._prepare import Inputs, prepare
from ipcsurv.inference._state import DegreesOfFreedom, FitState, Variance, check_intervals
from ipcsurv.inference._summary_head import Headline, summarise
from ipcsurv.report import Summary
from ipcsurv.variance._interface import resolve_engine

_AVERAGES = Needs(averages=True)


@dataclass(frozen=True)
class Sampled:
    """Rows ready for a ``Statistic``. ``state`` gives its table, covariance and degrees of freedom."""

    frame: ModelFrame
    state: FitState
    warnings: list[str]

    def under(self, variance: Variance, smooth: bool) -> "Sampled":
        """Return the same rows with another engine, for a statistic that may have no influence values."""
        engine = resolve_engine(variance, self.state.sample, smooth)
        return replace(self, state=replace(self.state, engine=engine, smooth=smooth))

    def check_known(self, rows: Ints, variable: str) -> None:
        """Refuse weights that do not suit a variable which is known only in these of the rows."""
        if (link := self.state.sample._dropout) is not None and len(rows) < len(link.cells):
            require_answers(weights_behind(link).follow_up, link.cells[rows], subject=f"{variable} is")
            if isinstance(process := weights_behind(link), DropoutProcess):
                check_later_answers(process, link.cells[rows], f"{variable} is")

    def summary(
        self,
        title: str,
        table: pd.DataFrame,
        facts: Mapping[str, str] | None = None,
        headline: Headline | None = None,
        **parts: Any,
    ) -> Summary:
        """Head a table with what was estimated and how. ``parts`` go to ``Summary``."""
        used = self.state.describe_rows()
        return summarise(self.state, title, table, used, facts, headline, warnings=self.warnings, **parts)


@contextmanager
def sampled(
    formula: str,
    data: Any,
    inputs: Inputs,
    *,
    variance: Variance = "auto",
    conf_level: float = 0.95,
    df: DegreesOfFreedom = None,
    context: Mapping[str, Any] | None = None,
    smooth: bool = True,
    needs: Needs = _AVERAGES,
    **frame_options: Any,
) -> Iterator[Sampled]:
    """Select and weight rows as ``fit`` does, and keep the warnings of the block.

    The right side of ``formula`` names the groups, if any, and it needs no left side.
    """
    kept = list(getattr(inputs.dropout, "warnings_", ()))
    with keeping_warnings(kept):
        options = SimpleNamespace(
            formula=formula_text(formula), variance=variance, conf_level=conf_level, df=df, context=context
        )
        check_intervals(conf_level, df)
        table = analysis_table(data, None, inputs.design)
        prepared = prepare(options.formula, table, inputs, context, needs, **frame_options)
        state = FitState.of(prepared, table.index, options, smooth, {}).with_engine(prepared.design_df)
        state = state.in_groups(prepared.frame)
        yield Sampled(prepared.frame, state, kept)
        state.alone(state.engine).warn()
