"""Backward elimination by Wald tests of terms, as in chapter 7 of Hajducek (2010)."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number
from ipcsurv._warn import keeping_warnings, warn
from ipcsurv.exceptions import IpcsurvWarning, VarianceError
from ipcsurv.formula import labelled, model_frame, right_side, terms_to_keep, weakest
from ipcsurv.inference import find_one_unit
from ipcsurv.variance._interface import dropout_link

if TYPE_CHECKING:
    from ipcsurv.regression._regression import Regression

R = TypeVar("R", bound="Regression")


def backward(self: R, alpha: float = 0.05, keep: str | Sequence[str] = ()) -> R:
    """Drop the term with the largest p-value in :meth:`anova`, and fit again, until all pass a level.

    A term stays while an interaction holds it. The rows stay the same throughout, so one that lacks a
    dropped term's value stays out. The final fit's p-values do not allow for the search.

    Parameters
    ----------
    alpha : float
        The level.
    keep : str or list of str
        Terms that must stay.

    Returns
    -------
    regression
        A new fitted model. Its ``elimination_`` lists the terms dropped, with their tests.
    """
    alpha, tests = check_number("alpha", alpha, 0, 1), self.anova()
    if len(tests) and self.se_.isna().all():
        raise VarianceError("Backward elimination needs standard errors. Fit again without variance=False.")
    kept, current = _kept(self, keep), _refit(self, self, ())
    steps: list[Any] = []
    # What the same formula no longer warns of was about the rows and weights, which have not changed.
    inherited = [text for text in self.warnings_ if text not in current.warnings_]
    while (term := _weakest(current, tests, alpha, kept)) is not None:
        steps.append({"step": len(steps) + 1, "term": term, **tests.loc[term]})
        current = _refit(self, current, [term])
        tests = current.anova()
    for text in current.warnings_:
        if text not in self.warnings_:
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
    return [*(_refit(fit, fit, terms[k:]) for k in range(len(terms))), fit]


def _kept(fit: "Regression", keep: Any) -> set[str]:
    """Return the terms that the user keeps, and the main effects on which stabilised weights rely."""
    terms, link = fit._spec.terms, dropout_link(fit._sample)
    needed = set(() if link is None else link.process.stabilised_by)
    main = (terms.variables[term[0]] for term in terms.terms if len(term) == 1)
    return terms_to_keep(keep, labelled(terms)) | {node.text for node in main if needed & set(node.names())}


def _weakest(fit: "Regression", tests: pd.DataFrame, alpha: float, kept: set[str]) -> str | None:
    """Return the term to drop. One with no estimate at all goes first, and one that has no test stays."""
    if len(tests) == 1 and not (fit._spec.terms.intercept or fit._spec.baseline):
        return None
    return weakest(fit._spec.terms, tests["p_value"].mask(tests["df"] == 0, np.inf), alpha, kept)


def _refit(fit: R, latest: R, without: Collection[str]) -> R:
    """Fit the terms of ``latest``, less some, to the rows and weights of ``fit``. Warnings are only kept."""
    state, covariates, spec = fit._state, fit._covariates, latest._spec
    terms = [label for label in labelled(spec.terms) if label not in without]
    formula = f"{spec.left and spec.left.text} ~ {right_side(spec.terms, without)}"
    options = {**vars(state.options), **fit._options_with(terms), "formula": formula}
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
