"""What a dropout model learns from its table, and the way to it from other packages."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, check_option, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.dropout._binary_regression import LINKS
from ipcsurv.dropout._covariates import LazyTable, Table, read_outcome
from ipcsurv.dropout._follow_up import RETURNERS, read_follow_up
from ipcsurv.dropout._process import DropoutProcess, ResponseChain
from ipcsurv.dropout._spells import SPELLS
from ipcsurv.dropout._wave_fits import DropoutPlan, WaveFit, fit_waves, warn_of_small_chances
from ipcsurv.exceptions import DesignError, FormulaError, InputError
from ipcsurv.formula import evaluate_mask, formula_columns, formula_text
from ipcsurv.survey import Design
from ipcsurv.tables import column_name, match_keys
from ipcsurv.variance._interface import total_covariance

_METHODS = ("likelihood", "balance")


@dataclass(frozen=True, eq=False)
class DropoutState:
    """A fitted dropout model. ``options`` are the constructor's as they were at ``fit``."""

    options: dict[str, Any]
    outcome: str
    plan: DropoutPlan
    table: Table
    fits: list[WaveFit]
    process: DropoutProcess
    design: Design | None

    @property
    def df(self) -> float:
        return np.inf if self.design is None else self.design.df

    @property
    def is_likelihood(self) -> bool:
        """Whether the fits are ordinary ones, which R's ``glm`` would give."""
        return self.design is None and not self.plan.balanced

    def refitted(self, kept: Bools, **options: Any) -> "DropoutState":
        """Fit the same models to some rows of the follow-up, with any options changed."""
        if self.process.stack.tilted:
            raise InputError(
                "These rows need the dropout model fitted to fewer people, which a sensitivity analysis "
                "cannot do. Read the panel with returners='drop', and with its deaths as out_of_scope=."
            )
        data = self.table.data.take(np.sort(self.table.follow_up.source[kept]))
        return fit_state(self.options | options, data, self.design)

    def covariance(self, fits: list[WaveFit]) -> Floats:
        """Return the covariance of these fits' coefficients, one fit after another."""
        spans, sizes = self.process.stack.spans, np.cumsum([0, *(len(fit.basis.kept) for fit in fits)])
        transform = np.zeros((sizes[-1], self.process.n_terms))
        for fit, first, last in zip(fits, sizes, sizes[1:], strict=False):
            transform[first:last, spans[fit.position]] = fit.basis.transform
        return transform @ self._basis_covariance @ transform.T

    def std_errors(self, fit: WaveFit) -> Floats:
        return np.where(fit.basis.kept, np.sqrt(np.abs(np.diag(self.covariance([fit])))), np.nan)

    @cached_property
    def _basis_covariance(self) -> Floats:
        process, design = self.process, self.design
        if self.is_likelihood:
            covariance = np.zeros((process.n_terms, process.n_terms))
            for block, span in zip(process.stack.blocks, process.stack.spans, strict=True):
                covariance[span, span] = block.model.covariance(block.coefficients)
            return covariance
        if design is None:
            return process.person_influence.T @ process.person_influence
        values = np.zeros((design.n, process.n_terms))
        values[people_in_design(process.ids, self.table.keys[0], design)] = process.person_influence
        return total_covariance(values, design)


def fit_state(options: dict[str, Any], data: pd.DataFrame | LazyTable, design: Any) -> DropoutState:
    """Check the options and the table, and fit."""
    if not isinstance(data, LazyTable):
        return _fit(options, data, design, None)
    given = options["formula"]
    formulas = [*(given.values() if isinstance(given, Mapping) else [given]), options["numerator"] or "~ 1"]
    try:
        return _fit(options, data.select(data.used_by(list(map(formula_text, formulas)))), design, data)
    except FormulaError:
        # With every column, the error can say which was meant.
        return _fit(options, data.select(data.names), design, None)


def _fit(options: dict[str, Any], data: pd.DataFrame, design: Any, source: LazyTable | None) -> DropoutState:
    given = options["formula"]
    by_wave = {wave: formula_text(f) for wave, f in given.items()} if isinstance(given, Mapping) else None
    options = options | {
        "formula": by_wave or formula_text(given),
        "numerator": formula_text(options["numerator"]),
    }
    plan, cap = _read_options(options)
    if not len(data):
        raise InputError("The dropout table has no rows.")
    id, wave = (column_name(data, options[key], key, "the dropout table") for key in ("id", "wave"))
    formulas = list(plan.formula.values()) if isinstance(plan.formula, Mapping) else [plan.formula]
    outcome, name = read_outcome(formulas, data, options["context"])
    rule = "rejoin" if options["of"] == "interviews" else options["returners"]
    flag, asked = options["not_fielded"], np.ones(len(data), dtype=bool)
    if flag is not None:
        flag = column_name(data, flag, "not_fielded", "the dropout table")
        asked = ~evaluate_mask(f"`{flag}` == 1", data, None)
    follow_up = read_follow_up(data[id], data[wave], outcome, name, options["waves"], rule, asked)
    if source is not None and source.last_interviews is not None:
        steps = follow_up.order.half_steps(source.last_interviews.reindex(follow_up.ids))[0]
        follow_up = replace(follow_up, last_interview=np.minimum(steps // 2, len(follow_up.by_wave) - 1))
    context, spells, returners, of = (options[k] for k in ("context", "spells", "returners", "of"))
    table = Table(data, follow_up, (id, wave), context, spells, returners, of, flag, source)
    sizes, description = _design_weights(follow_up.ids, id, design), _describe(options, design)
    fits, stack = fit_waves(table, plan, sizes)
    chain = plain = None
    if follow_up.rejoins and plan.numerator is None:
        chain = ResponseChain.of(stack)
    elif follow_up.rejoins:
        own = fit_waves(table, replace(plan, numerator=None), sizes)[1]
        plain = DropoutProcess(own, cap, description, ResponseChain.of(own))
    above = tuple(
        str(name) for name in formula_columns(plan.numerator or "~ 1", data) if name not in (id, wave)
    )
    process = DropoutProcess(stack, cap, description, chain, stabilised_by=above, plain=plain)
    warn_of_small_chances(process)
    return DropoutState(options, name, plan, table, fits, process, design)


def _read_options(options: dict[str, Any]) -> tuple[DropoutPlan, float | None]:
    choices = {"link": LINKS, "pooled": (False, True), "returners": RETURNERS, "method": _METHODS}
    for name, allowed in (choices | {"spells": SPELLS, "of": ("histories", "interviews")}).items():
        check_option(name, options[name], allowed)
    balanced, numerator, cap = options["method"] == "balance", options["numerator"], options["max_weight"]
    plan = DropoutPlan(options["formula"], options["pooled"], options["link"], balanced, numerator)
    if plan.pooled and isinstance(plan.formula, Mapping):
        raise InputError("pooled=True fits one model, so give one formula, not a dict of them.")
    if balanced and (plan.pooled or plan.link != "logit"):
        raise InputError(
            "method='balance' balances each wave in turn, on the logit scale. Leave out pooled= and link=."
        )
    if numerator is not None and not (isinstance(numerator, str) and numerator.lstrip()[:1] == "~"):
        raise InputError(
            f"numerator must be a formula with no left side, such as '~ sex', not {numerator!r}."
        )
    return plan, None if cap is None else check_number("max_weight", cap, low=1.0)


def _describe(options: dict[str, Any], design: Any) -> str:
    formula, cap = options["formula"], options["max_weight"]
    if isinstance(formula, Mapping):
        waves = {text: [str(w) for w in formula if formula[w] == text] for text in formula.values()}
        formula = "; ".join(f"{', '.join(sharing)}: {text}" for text, sharing in waves.items())
    parts = [
        options["link"],
        "pooled" if options["pooled"] else "by wave",
        "balanced" * (options["method"] == "balance"),
        "design-weighted" * (design is not None),
        "for interviews"
        if options["of"] == "interviews"
        else {"bridge": "gaps bridged", "rejoin": "returners rejoin"}.get(options["returners"]),
        options["numerator"] and f"stabilised by {options['numerator']}",
        cap and f"weights capped at {cap:g}",
    ]
    return f"{formula} ({', '.join(filter(None, parts))})"


def dropout_state(dropout: Any) -> DropoutState:
    """Return the state of a fitted ``DropoutModel``, and refuse anything else."""
    if hasattr(dropout, "retention") and hasattr(dropout, "_check_fitted"):
        dropout._check_fitted()
    state = getattr(dropout, "_state", None)
    if not isinstance(state, DropoutState):
        raise InputError(f"dropout must be a fitted DropoutModel, not {type(dropout).__name__}.")
    return state


def people_in_design(ids: pd.Index, name: Any, design: Design) -> Ints:
    """Return the position in the design of each person in the dropout table."""
    listed = design._roster.ids
    if listed is None:
        raise DesignError(
            "With a dropout model, the design needs one row a person and an id that links them: "
            f"SurveyDesign(persons, id={name!r}, ...)."
        )
    persons = match_keys(pd.Series(ids, name=name), listed, "the dropout table", "the design")
    if (absent := persons < 0).any():
        raise DesignError(
            f"The design lacks {count(absent.sum(), 'person', 'people')} of the dropout table: "
            f"{few(ids[absent])}. "
            "The design must hold the whole sample, with a spell or not. Restrict it with design.subset()."
        )
    return persons


def _design_weights(ids: pd.Index, name: Any, design: Any) -> Floats | None:
    """Return the weights of the dropout table's people, scaled to average one."""
    if design is None:
        return None
    if not isinstance(design, Design):
        raise InputError(f"design must be a SurveyDesign or a ReplicateDesign, not {type(design).__name__}.")
    weights = design.weights[people_in_design(ids, name, design)]
    if not weights.any():
        raise DesignError(
            "The design gives everyone in the dropout table a weight of zero. Check its weights."
        )
    return weights / weights.mean()
