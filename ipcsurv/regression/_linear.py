"""Linear combinations of a regression's coefficients: contrasts, and the tables of linear predictors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import few
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients, crossed, exponentiated, with_labels
from ipcsurv.numerics import Influence, LowRank
from ipcsurv.regression._hypotheses import equations, label_constraint
from ipcsurv.regression._regression_state import Covariates
from ipcsurv.regression._wald import Wald
from ipcsurv.report import carrying
from ipcsurv.tables import as_frame
from ipcsurv.variance import Statistic

_BLOCK_CELLS = 2_000_000
_CODED_CELLS = 10_000_000
_MANY_COLUMNS = 100


class Linear(Statistic):
    """``matrix @ coefficients + shift``. The matrix may be sparse."""

    def __init__(self, coefficients: Coefficients, matrix: Any, shift: Floats | float) -> None:
        self._coefficients, self._matrix, self._shift = coefficients, matrix, shift
        self.estimate = matrix @ coefficients.estimate + shift

    def reestimate(self, weights: Floats) -> Floats:
        return (self._matrix @ self._coefficients.reestimate(weights).T).T + self._shift

    def _influence(self) -> Influence:
        return LowRank(*self._coefficients.influence_on(self._matrix @ self._coefficients.transform))

    def _model_covariance(self) -> Floats:
        return self._matrix @ (self._matrix @ self._coefficients._model_covariance()).T


def linear_table(
    wald: Wald,
    keys: pd.DataFrame,
    matrix: Any,
    shift: Floats | float = 0.0,
    *,
    exponentiate: bool = False,
    tests: bool = False,
    scale: str = "linear",
    **options: Any,
) -> pd.DataFrame:
    """Return ``matrix`` times the estimable coefficients, plus ``shift``. ``options`` go to ``uncertainty``.

    With ``tests`` the table has p-values, and a combination that is infinite has neither test nor interval.
    """
    state, regression, known = wald.state, wald.regression, options.get("known")
    statistic = Linear(regression.coefficients, matrix, shift)
    covariance = wald.covariance[np.ix_(regression.estimable, regression.estimable)]
    std_error = np.sqrt(np.maximum(_quadratic_forms(matrix, covariance), 0.0))
    if tests:
        std_error[regression.coefficients.unbounded(matrix)] = np.nan
    labels = keys if keys.shape[1] else pd.DataFrame({"row": np.arange(len(keys))})
    errors = state.uncertainty(statistic, labels, wald.engine, std_error=std_error, **options)
    estimate = np.full(len(keys), np.nan)
    estimate[slice(None) if known is None else known] = statistic.estimate
    table = state.table(keys, estimate, errors, scale)
    if exponentiate:
        table = exponentiated(table)
    if tests:
        varies = replace(errors, std_error=np.where(errors.std_error > 0, errors.std_error, np.nan))
        table["p_value"] = varies.p_values(estimate)
    return table


def _quadratic_forms(matrix: Any, covariance: Floats) -> Floats:
    result, step = np.empty(matrix.shape[0]), max(_BLOCK_CELLS // max(len(covariance), 1), 1)
    for first in range(0, len(result), step):
        block = matrix[first : first + step]
        # So many columns come from a factor, and are nearly all zeros.
        if sparse.issparse(block) or len(covariance) > _MANY_COLUMNS:
            block = sparse.csr_array(block)
            result[first : first + step] = block.multiply(block @ covariance).sum(axis=1)
        else:
            result[first : first + step] = np.einsum("ij,ij->i", block @ covariance, block)
    return result


def tested_table(
    wald: Wald, keys: pd.DataFrame, matrix: Floats, shift: Floats, exponentiate: bool, **options: Any
) -> pd.DataFrame:
    """Return combinations of all the coefficients, missing where they need one that was not estimated."""
    estimable = wald.regression.estimable
    known = ~matrix[:, ~estimable].any(axis=1)
    if not known.all():
        needed = wald.regression.names[~estimable & matrix.any(axis=0)]
        warn(
            f"Some rows are missing, since they need {few(needed)}, which could not be estimated. Keep to "
            "values that occur together in the rows used, or simplify that term."
        )
    options |= {"exponentiate": exponentiate, "tests": True, "known": known}
    return linear_table(wald, keys, matrix[np.ix_(known, estimable)], shift[known], **options)


def contrast_table(wald: Wald, contrasts: Any, exponentiate: bool) -> pd.DataFrame:
    """Carry out ``Regression.contrast``."""
    keys, matrix, shift = read_contrasts(contrasts, list(wald.regression.names), wald.regression.terms)
    return tested_table(wald, keys, matrix, shift, exponentiate)


def read_contrasts(
    contrasts: Any, names: list[str], terms: Mapping[str, Sequence[int]]
) -> tuple[pd.DataFrame, Floats, Floats]:
    """Return the contrasts' labels, their multiples of the estimates in ``names``, and their constants."""
    if isinstance(contrasts, pd.Series | pd.DataFrame):
        contrasts = _by_name(pd.DataFrame([contrasts]) if contrasts.ndim == 1 else contrasts, names)
    if isinstance(contrasts, Mapping):
        # Numbers by name, as in {"a": 1, "b": -1}, are one contrast.
        if contrasts and all(isinstance(value, Real) for value in contrasts.values()):
            return read_contrasts(pd.DataFrame([dict(contrasts)]), names, terms)
        pairs = list(contrasts.items())
    else:
        listed = isinstance(contrasts, list | tuple | np.ndarray) and len(contrasts) > 0
        several = listed and all(isinstance(item, str) or np.ndim(item) == 1 for item in contrasts)
        pairs = [(None, item) for item in (contrasts if several else [contrasts])]
    matrices, shifts = [], []
    labels: list[Any] = []
    for title, item in pairs or [(None, None)]:
        both = equations(item, names, terms)
        matrix, null = both[:, :-1], both[:, -1]
        own = [label_constraint(row, names) or "0" for row in matrix]
        own = [
            f"{text} {'-' if c > 0 else '+'} {abs(c):g}" if c else text
            for text, c in zip(own, null, strict=True)
        ]
        # Means and the like have no terms, and their contrasts read best in the order that they were typed.
        own = [item] if not terms and isinstance(item, str) and len(own) == 1 and not null.any() else own
        labels += own if title is None else [title] if len(own) == 1 else [f"{title}: {text}" for text in own]
        matrices.append(matrix)
        shifts.append(-null)
    return pd.DataFrame({"contrast": labels}), np.vstack(matrices), np.concatenate(shifts)


def _by_name(table: pd.DataFrame, names: list[str]) -> Any:
    """Put labelled multipliers in the order of the coefficients. Any that is left out counts zero times."""
    if unknown := [name for name in table.columns if name not in names]:
        raise InputError(f"The contrasts name {few(unknown)}, but the coefficients are {few(names)}.")
    matrix = table.reindex(columns=names, fill_value=0).to_numpy()
    is_named = table.index.is_unique and all(isinstance(label, str) for label in table.index)
    return dict(zip(table.index, matrix, strict=True)) if is_named else matrix


def predictor_table(
    wald: Wald, covariates: Covariates, data: Any, exponentiate: bool, centre: Floats | float, shift: float
) -> pd.DataFrame:
    """Return each row's linear predictor, relative to ``centre`` and an offset of ``shift``."""
    parts = []
    for _, block in row_blocks(as_frame(data), len(covariates.positions)):
        new = covariates.spec.transform(block, need_strata=False)
        matrix = covariates.placed(new.matrix - centre, wald.regression.estimable)
        keys, added = pd.DataFrame(index=block.index), 0.0 if new.offset is None else new.offset - shift
        parts.append(linear_table(wald, keys, matrix, added, exponentiate=exponentiate, known=new.complete))
    return carrying(pd.concat(parts), *parts)


def row_blocks(table: pd.DataFrame, width: int) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield each block's first position and rows. There is one block unless the design matrix is large."""
    step = max(_CODED_CELLS // max(width, 1), 1)
    return ((first, table.iloc[first : first + step]) for first in range(0, max(len(table), 1), step))


def terms_table(wald: Wald, covariates: Covariates, data: Any, centre: Floats | float) -> pd.DataFrame:
    """Return each term's share of each row's linear predictor, relative to ``centre``."""
    table = as_frame(data)
    blocks = row_blocks(table, len(covariates.positions))
    parts = [_terms_of(wald, covariates, block, first, centre) for first, block in blocks]
    return with_labels(pd.concat(parts, ignore_index=True), table.index)


def _terms_of(
    wald: Wald, covariates: Covariates, table: pd.DataFrame, first: int, centre: Floats | float
) -> pd.DataFrame:
    regression = wald.regression
    new, terms = covariates.spec.transform(table, need_strata=False), regression.estimable_terms
    matrix = covariates.placed(new.matrix - centre, regression.estimable)
    places = np.cumsum(regression.estimable) - 1
    columns, owner = places[[j for own in terms.values() for j in own]], np.arange(len(terms))
    owner = np.repeat(owner, [len(own) for own in terms.values()]).astype(np.intp)
    rows, entries = np.nonzero(values := matrix[:, columns])
    where = rows * len(terms) + owner[entries], columns[entries]
    loadings = sparse.csr_array((values[rows, entries], where), (len(matrix) * len(terms), matrix.shape[1]))
    owners, labels = crossed(len(table), np.array(list(terms), dtype=object))
    keys = pd.DataFrame({"row": first + owners, "term": labels})
    return linear_table(wald, keys, loadings, known=new.complete[owners])
