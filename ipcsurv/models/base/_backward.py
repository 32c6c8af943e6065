"""Backward elimination by Wald tests of terms, as in chapter 7 of Hajducek (2010)."""

import warnings
from collections.abc import Collection
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number, few, suggest
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import InputError, IpcsurvWarning, VarianceError
from ipcsurv.formula._frame import model_frame
from ipcsurv.formula._terms import Terms
from ipcsurv.models.base._one_unit import find_one_unit
from ipcsurv.variance._interface import dropout_link

if TYPE_CHECKING:
    from ipcsurv.models.base._duration_regression import DurationRegression

R = TypeVar("R", bound="DurationRegression")


def backward(fit: R, alpha: float, keep: Any) -> R:
    """Carry out ``DurationRegression.backward``."""
    alpha, tests = check_number("alpha", alpha, 0, 1), fit.anova()
    if len(tests) and fit.se_.isna().all():
        raise VarianceError("Backward elimination needs standard errors. Fit again without variance=False.")
    kept, steps, current = _kept(fit, keep), [], _refit(fit, _formula(fit, ()))
    # What the same formula no longer warns of was about the rows and weights, which have not changed.
    inherited = [text for text in fit.warnings_ if text not in current.warnings_]
    while (term := _weakest(current, tests, alpha, kept)) is not None:
        steps.append({"step": len(steps) + 1, "term": term, **tests.loc[term]})
        current = _refit(fit, _formula(current, [term]))
        tests = current.anova()
    for text in current.warnings_:
        if text not in fit.warnings_:
            warn(text)
    current.warnings_ = inherited + current.warnings_
    current.elimination_ = pd.DataFrame(steps, columns=["step", "term", *tests.columns])
    dropped = ", ".join(step["term"] for step in steps) or "nothing"
    note = f"backward at the {alpha:g} level, which dropped {dropped}; the tests do not allow for this"
    current._state = replace(current._state, facts={**current._state.facts, "Selection": note})
    return current


def growing_fits(fit: R) -> list[R]:
    """Return fits to the same rows with none of the terms, the first, the first two, and so on to all."""
    terms = list(fit._regression.terms)
    return [*(_refit(fit, _formula(fit, terms[k:])) for k in range(len(terms))), fit]


def _labelled(terms: Terms) -> dict[str, set[int]]:
    return {":".join(terms.variables[i].text for i in term): set(term) for term in terms.terms}


def _kept(fit: "DurationRegression", keep: Any) -> set[str]:
    """Return the terms that the user keeps, and the main effects on which stabilised weights rely."""
    terms = fit._spec.terms
    known = {"".join(label.split()): label for label in _labelled(terms)}
    asked = list(keep) if pd.api.types.is_list_like(keep) else [keep]
    for term in asked:
        if "".join(str(term).split()) not in known:
            raise InputError(
                f"keep names {term!r}, but the terms are {few(known.values())}."
                f"{suggest(term, known.values())}"
            )
    link = dropout_link(fit._sample)
    needed = set(() if link is None else getattr(link.process, "stabilised_by", ()))
    main = (terms.variables[term[0]] for term in terms.terms if len(term) == 1)
    return {known["".join(term.split())] for term in asked} | {
        n.text for n in main if needed & set(n.names())
    }


def _weakest(fit: "DurationRegression", tests: pd.DataFrame, alpha: float, kept: set[str]) -> str | None:
    """Return the term to drop, of those that no interaction holds.

    One with no estimate at all goes first. One that cannot be tested stays.
    """
    labels = _labelled(fit._spec.terms)
    if len(tests) == 1 and not (fit._spec.terms.intercept or fit._spec.baseline):
        return None
    free = [
        t
        for t in tests.index
        if t in labels and t not in kept and not any(labels[t] < o for o in labels.values())
    ]
    weakness = tests["p_value"].mask(tests["df"] == 0, np.inf)[free]
    return weakness.idxmax() if (weakness > alpha).any() else None


def _formula(fit: "DurationRegression", without: Collection[str]) -> str:
    spec = fit._spec
    labels = ["0"] * (not spec.terms.intercept) + [
        label for label in _labelled(spec.terms) if label not in without
    ]
    return f"{spec.left and spec.left.text} ~ {' + '.join(labels) or 1}"


def _refit(fit: R, formula: str) -> R:
    """Fit another formula to the same rows, under the same weights and engine. Warnings are only kept."""
    state, covariates = fit._state, fit._covariates
    options = {**vars(state.options), "formula": formula}
    new = type(fit)(**options)
    new._fitted, new.n_, new.df_, new.warnings_ = SimpleNamespace(**options), fit.n_, fit.df_, []
    used = np.bincount(covariates.rows, minlength=len(state.index)) > 0
    with warnings.catch_warnings(action="ignore", category=IpcsurvWarning), keeping_warnings(new.warnings_):
        new._check_options()
        frame = model_frame(formula, covariates.table, context=new.context, keep=used, **new._frame_options())
        alone = find_one_unit(
            frame, state.sample, regression=True, smooth=True, strata_have_terms=fit._strata_have_terms
        )
        new._state = replace(state, options=new._fitted, one_unit=alone)
        new._fit(frame)
        new._state.alone(state.engine).warn()
    if fit._face_value:
        new._take_weights_at_face_value()
    return new
