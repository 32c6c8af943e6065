"""Wald tests of a dropout model's terms, and the step that backward elimination takes from them."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import few, suggest
from ipcsurv.dropout._covariates import Covariates
from ipcsurv.dropout._state import DropoutState, fit_state
from ipcsurv.dropout._wave_fits import POOLED, WaveFit
from ipcsurv.exceptions import InputError
from ipcsurv.numerics._confidence import wald_p
from ipcsurv.numerics._linalg import independent_columns, invert

ALL_WAVES = "all"


def term_tests(state: DropoutState, fits: list[WaveFit]) -> pd.DataFrame:
    """Test that each term is zero in all these fits at once. Infinite coefficients are left out."""
    coefficients = np.concatenate([fit.coefficients() for fit in fits])
    finite = np.concatenate([fit.basis.kept & ~fit.separated for fit in fits])
    covariance, columns, first = state.covariance(fits), {}, 0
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


def check_keep(state: DropoutState, keep: Any) -> list[str]:
    """Return the labels of the terms to keep, as the models write them."""
    known = {"".join(term.split()): term for fit in state.fits for term in fit.covariates.columns}
    asked = [keep] if isinstance(keep, str) else list(keep)
    for term in asked:
        if "".join(str(term).split()) not in known:
            raise InputError(
                f"keep names {term!r}, but the terms are {few(known.values())}."
                f"{suggest(term, known.values())}"
            )
    return [known["".join(term.split())] for term in asked]


def eliminate(
    state: DropoutState, alpha: float, keep: Collection[str]
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Drop terms from all the waves in step. Return the last model's options, and what was dropped."""
    waves, steps = list(dict.fromkeys(fit.group.wave for fit in state.fits)), []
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
        weakness = weakness[weakness.index.isin(_removable(covariates, keep)) & (weakness > alpha)]
        weakest = weakness.idxmax() if len(weakness) else None
        formulas[wave] = f"{state.outcome} ~ {_right_side(covariates, weakest)}"
        if weakest is not None:
            dropped.append({"wave": wave, "term": weakest, **tests.loc[weakest]})
    return formulas, dropped


def _labels(covariates: Covariates) -> dict[str, set[int]]:
    terms = covariates.terms
    return {":".join(terms.variables[i].text for i in term): set(term) for term in terms.terms}


def _removable(covariates: Covariates, keep: Collection[str]) -> list[str]:
    """List the terms that no interaction holds. A model with no intercept keeps its last one."""
    labels = _labels(covariates)
    if not covariates.terms.intercept and len(covariates.columns) == 1:
        return []
    return [k for k, own in labels.items() if k not in keep and not any(own < s for s in labels.values())]


def _right_side(covariates: Covariates, without: str | None) -> str:
    labels = [label for label in _labels(covariates) if label != without]
    return " + ".join(["0"] * (not covariates.terms.intercept) + labels) or "1"
