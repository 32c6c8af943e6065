"""Wald tests of a dropout model's terms, and the step that backward elimination takes from them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv.dropout._state import DropoutState, fit_state
from ipcsurv.dropout._wave_fits import POOLED, WaveFit
from ipcsurv.formula import labelled, right_side, terms_to_keep, weakest
from ipcsurv.numerics import independent_columns, invert, wald_p

ALL_WAVES = "all"


def term_tests(state: DropoutState, fits: list[WaveFit]) -> pd.DataFrame:
    """Test that each term is zero in all these fits at once. Infinite coefficients are left out."""
    coefficients = np.concatenate([fit.coefficients() for fit in fits])
    finite = np.concatenate([fit.basis.kept & ~fit.separated for fit in fits])
    columns: dict[Any, Any] = {}
    covariance, first = state.covariance(fits), 0
    for fit in fits:
        for term, own in fit.covariates.columns.items():
            columns[term] = [*columns.get(term, []), *(first + j for j in own if finite[first + j])]
        first += len(fit.basis.kept)
    lines = []
    for own in columns.values():
        block, q, df = covariance[np.ix_(own, own)], len(own), state.df
        if not 0 < q < df + 1 or not independent_columns(block).all():
            lines.append((np.nan, q, np.nan, np.nan))
            continue
        wald = float(coefficients[own] @ invert(block) @ coefficients[own])
        if np.isinf(df):
            lines.append((wald, q, df, wald_p(wald, q, df)))
        else:
            # Korn and Graubard (1999) allow for the noise in the covariance matrix.
            left = df - q + 1
            lines.append((wald * left / df / q, q, left, wald_p(wald * left / df, q, left)))
    names = ["statistic", "df", "df_denominator", "p_value"]
    table = pd.DataFrame(lines, pd.Index(list(columns), name="term", dtype=object), names)
    return table.drop(columns="df_denominator") if np.isinf(state.df) else table


def anova(state: DropoutState) -> pd.DataFrame:
    """Test each term in each fit, and then in all of them."""
    tables = {fit.label: term_tests(state, [fit]) for fit in state.fits}
    if len(tables) > 1:
        tables[ALL_WAVES] = term_tests(state, state.fits)
    return pd.concat(tables, names=["wave"])


def eliminate(state: DropoutState, alpha: float, keep: Any) -> tuple[dict[str, Any], pd.DataFrame]:
    """Drop terms from all the waves in step. Return the last model's options, and what was dropped."""
    keep = terms_to_keep(keep, {k: None for fit in state.fits for k in labelled(fit.covariates.terms)})
    waves = list(dict.fromkeys(fit.group.wave for fit in state.fits))
    steps: list[Any] = []
    columns = ["wave", "step", "term", *term_tests(state, state.fits[:1]).columns]
    while True:
        formulas, dropped = _weakest_terms(state, alpha, keep)
        options = state.options | {"formula": formulas[POOLED] if state.plan.pooled else formulas}
        if not dropped:
            steps.sort(key=lambda line: waves.index(line["wave"]))
            table = pd.DataFrame(steps, columns=columns).astype({"df": int})
            return options, table.assign(step=table.groupby("wave", sort=False).cumcount() + 1)
        steps += dropped
        state = fit_state(options, state.table.data, state.design)


def _weakest_terms(
    state: DropoutState, alpha: float, keep: Collection[str]
) -> tuple[dict[Any, str], list[dict[str, Any]]]:
    """Return each wave's formula less its weakest term, if that is above ``alpha``, and what was dropped."""
    formulas, dropped = {}, []
    for wave in dict.fromkeys(fit.group.wave for fit in state.fits):
        fits = [fit for fit in state.fits if fit.group.wave == wave]
        covariates, tests = fits[0].covariates, term_tests(state, fits)
        # A term with no estimate at all goes first. One with an infinite estimate stays.
        idle = [
            not any(fit.basis.kept[covariates.columns[term]].any() for fit in fits) for term in tests.index
        ]
        weakness = tests["p_value"].mask(np.array(idle, dtype=bool), np.inf)
        is_last = len(tests) == 1 and not covariates.terms.intercept
        term = None if is_last else weakest(covariates.terms, weakness, alpha, keep)
        formulas[wave] = f"{state.outcome} ~ {right_side(covariates.terms, [term])}"
        if term is not None:
            dropped.append({"wave": wave, "term": term, **tests.loc[term]})
    return formulas, dropped
