"""Regressions for an outcome in several categories: multinomial logits, and cumulative links for an order."""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from ipcsurv._checks import check_size, few
from ipcsurv._limits import MAX_SCORES
from ipcsurv._types import Floats, Ints
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Outcome
from ipcsurv.inference import Evaluated, value_text
from ipcsurv.models.glm._families import find_link
from ipcsurv.models.glm._solution import Columns, GLMFit, RowCoefficients, RowLikelihood
from ipcsurv.numerics import Link, Maximum, invert, sum_by, weighted_cross

_MOST_NUMBERS = 50
_MERGE = "Merge some of the outcome's categories, or drop terms."
# Above this, the difference of two cumulative chances is better taken from their complements.
_UPPER_TAIL = 1 - 1e-4
_NUMBERED = re.compile(r"\W?(\d+(?:\.\d+)?)")


@dataclass(frozen=True, eq=False)
class Multinomial(RowLikelihood):
    """Each category but the first has its own coefficients, for its log odds against the first."""

    codes: Ints
    x: Floats
    offset: Floats
    n_logits: int

    def take(self, rows: Any) -> "Multinomial":
        return replace(self, codes=self.codes[rows], x=self.x[rows], offset=self.offset[rows])

    def chances(self, parameters: Floats) -> Floats:
        logits = parameters.reshape(self.n_logits, self.x.shape[1]) @ self.x.T + self.offset
        return _softmax(logits).T

    def _gaps(self, chances: Floats, weights: Floats) -> Floats:
        return weights * ((self.codes == np.arange(1, self.n_logits + 1)[:, None]) - chances.T[1:])

    def totals(self, parameters: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        chances, m, p = self.chances(parameters), self.n_logits, self.x.shape[1]
        information = np.empty((m, p, m, p))
        for j, own in enumerate(chances.T[1:]):
            for k, other in enumerate(chances.T[1 : j + 2]):
                cross = weighted_cross(self.x, weights * own * ((j == k) - other))
                information[j, :, k] = information[k, :, j] = cross
        seen = np.maximum(chances[np.arange(len(weights)), self.codes], 1e-300)
        score = self._gaps(chances, weights) @ self.x
        return float(weights @ np.log(seen)), score.ravel(), information.reshape(m * p, m * p)

    def score(self, parameters: Floats, weights: Floats) -> Floats:
        return (self._gaps(self.chances(parameters), weights) @ self.x).ravel()

    def write_scores(self, parameters: Floats, weights: Floats, out: Floats) -> None:
        gaps = self._gaps(self.chances(parameters), weights)
        out[:] = (gaps[:, None] * self.x.T).reshape(-1, len(weights)).T


def _softmax(logits: Floats) -> Floats:
    """Turn logits by rows into categories by rows."""
    return special.softmax(np.vstack([np.zeros(logits.shape[1]), logits]), axis=0)


def _multinomial_means(predictors: Floats) -> tuple[Floats, Floats]:
    chances = _softmax(predictors.T).T
    return chances, chances[:, :, None] * (np.eye(chances.shape[1])[:, 1:] - chances[:, None, 1:])


@dataclass(frozen=True, eq=False)
class Ordinal(RowLikelihood):
    """The link of the chance of category ``k`` or lower is threshold ``k`` less the linear predictor.

    The parameters are the slopes, and then the thresholds.
    """

    link: Link
    codes: Ints
    x: Floats
    offset: Floats

    def take(self, rows: Any) -> "Ordinal":
        return replace(self, codes=self.codes[rows], x=self.x[rows], offset=self.offset[rows])

    def _split(self, parameters: Floats) -> tuple[Floats, Floats]:
        p = self.x.shape[1]
        return self.x @ parameters[:p] + self.offset, parameters[p:]

    def chances(self, parameters: Floats) -> Floats:
        eta, thresholds = self._split(parameters)
        return _between(self.link, thresholds - eta[:, None])[0]

    def _ends(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each row's chance, and over it the density and its slope at the lower and upper ends."""
        eta, thresholds = self._split(parameters)
        bounded = np.array([self.codes > 0, self.codes < len(thresholds)])
        ends = (
            np.array([np.append(0.0, thresholds)[self.codes], np.append(thresholds, 0.0)[self.codes]]) - eta
        )
        below, density, bend = (part * bounded for part in self.link.mean(ends))
        chance = below[1] + ~bounded[1] - below[0]
        if self.link.binary is not None and (far := below[0] > _UPPER_TAIL).any():
            above = np.exp(self.link.binary(ends[:, far], np.array(False)).loglik) * bounded[:, far]
            chance[far] = above[0] - above[1]
        chance = np.maximum(chance, 1e-300)
        return chance, density / chance, bend / chance

    def _by_threshold(self, lower: Floats, upper: Floats, m: int) -> Floats:
        return sum_by(self.codes, lower, m + 1)[1:] + sum_by(self.codes, upper, m + 1)[:-1]

    def _score(self, density: Floats, weights: Floats, m: int) -> Floats:
        low, high = weights * density
        return np.append((low - high) @ self.x, self._by_threshold(-low, high, m))

    def totals(self, parameters: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        (chance, density, bend), p = self._ends(parameters), self.x.shape[1]
        m = len(parameters) - p
        low, high = weights * (density[0] ** 2 + bend[0]), weights * (density[1] ** 2 - bend[1])
        both = -weights * density[0] * density[1]
        cross = -self._by_threshold((low + both)[:, None] * self.x, (high + both)[:, None] * self.x, m)
        beside = np.diag(sum_by(self.codes, both, m + 1)[1:-1], 1)
        own = np.diag(self._by_threshold(low, high, m)) + beside + beside.T
        information = np.block([[weighted_cross(self.x, low + high + 2 * both), cross.T], [cross, own]])
        loglik = float(weights @ np.log(chance)) if (np.diff(parameters[p:]) > 0).all() else np.nan
        return loglik, self._score(density, weights, m), information

    def score(self, parameters: Floats, weights: Floats) -> Floats:
        return self._score(self._ends(parameters)[1], weights, len(parameters) - self.x.shape[1])

    def write_scores(self, parameters: Floats, weights: Floats, out: Floats) -> None:
        (low, high), p = weights * self._ends(parameters)[1], self.x.shape[1]
        np.multiply((low - high)[:, None], self.x, out=out[:, :p])
        for k, column in enumerate(out.T[p:]):
            column[:] = high * (self.codes == k) - low * (self.codes == k + 1)


def _between(link: Link, ends: Floats) -> tuple[Floats, Floats]:
    below, density, _ = link.mean(ends)
    return np.diff(below, prepend=0.0, append=1.0), density


def _ordinal_means(link: Link, predictors: Floats) -> tuple[Floats, Floats]:
    (chances, density), m = _between(link, predictors), predictors.shape[1]
    return chances, density[:, None] * (np.eye(m + 1, m) - np.eye(m + 1, m, -1))


@dataclass(frozen=True, eq=False, kw_only=True)
class CategorySolution(GLMFit):
    likelihood: Multinomial | Ordinal

    def residuals(self, type: str) -> Floats:
        if type == "working":
            raise InputError("An outcome in categories has no working residuals. Use type='response'.")
        chances = self.likelihood.chances(self.coefficients.parameters)
        seen = self.likelihood.codes[:, None] == np.arange(chances.shape[1])
        if type == "deviance":
            return np.sqrt(-2 * np.log(np.clip(chances[seen], 1e-300, 1.0)))
        return (seen - chances) / (np.sqrt(np.maximum(chances, 1e-300)) if type == "pearson" else 1.0)


def _read_categories(outcome: Outcome) -> tuple[Ints, list[str]]:
    label = outcome.label
    if outcome.values.ndim > 1:
        raise InputError(
            f"The outcome {label} has several columns, but this family needs one category in each row. For "
            "a table of counts, give each category a row, and pass the counts as freq_weights=."
        )
    if outcome.levels is not None:
        codes, levels = outcome.values.astype(np.intp), list(outcome.levels)
    else:
        values = np.unique(outcome.values)
        if len(values) > _MOST_NUMBERS:
            raise InputError(
                f"The outcome {label} has {len(values):,} different numbers, such as {few(values)}, so it "
                f"looks like a measurement. Use another family, group it with cut(), or write "
                f"factor({label})."
            )
        codes = np.searchsorted(values, outcome.values)
        levels = (
            ["FALSE", "TRUE"][: len(values)]
            if outcome.logical
            else [value_text(v, 15) for v in values.tolist()]
        )
    if len(levels) < 2:
        raise InputError(f"The outcome {label} is the same in every row. Check its coding, and any subset.")
    return codes, levels


def _column(outcome: Outcome) -> str:
    """Name the outcome without the calls that only arrange its levels."""
    found = re.match(r"(?:(?:factor|as\.factor|ordered|relevel)\()+([\w.]+)[,)]", outcome.label)
    return found[1] if found else outcome.label


def _check_order(outcome: Outcome, levels: list[str]) -> None:
    """Refuse an order that only the alphabet gave, unless the labels begin with numbers that bear it out."""
    numbers = [float(found[1]) for found in map(_NUMBERED.match, levels) if found]
    is_numbered = len(numbers) == len(levels) and all(a < b for a, b in pairwise(numbers))
    if outcome.alphabetical and not (is_numbered and not any(level.startswith("-") for level in levels)):
        listed = ", ".join(f'"{level}"' for level in levels[:6]) + ", ..." * (len(levels) > 6)
        raise InputError(
            f"The outcome {outcome.label} has no order but the alphabet's. List its categories from lowest "
            f"to highest in ordered({_column(outcome)}, levels = c({listed})), or make the column an "
            "ordered Categorical. If they have no order, use family='multinomial'."
        )


def _climb(likelihood: RowLikelihood, start: Floats, weights: Floats) -> Maximum[Evaluated]:
    check_size("The rows by coefficients", max(len(weights), len(start)) * len(start), MAX_SCORES, _MERGE)
    if (maximum := likelihood.climb(start, weights)) is None:
        raise InputError("The fit cannot start. Check the offset, and merge any very rare categories.")
    return maximum


def fit_multinomial(outcome: Outcome, frame: ModelFrame, weights: Floats) -> GLMFit:
    codes, levels = _read_categories(outcome)
    x, kept, transform, _, gram = Columns.of(frame.matrix(3), weights, *[frame.has_intercept] * 2)
    m, p = len(levels) - 1, len(kept)
    offset = np.zeros(len(x)) if frame.offset is None else frame.offset
    totals = np.log(np.bincount(codes, weights))
    start = (np.outer(totals[1:] - totals[0], weights @ x) - (weights * offset) @ x) @ invert(gram)
    likelihood = Multinomial(codes, x, offset, m)
    maximum = _climb(likelihood, start.ravel(), weights)
    blocks = {level: k * p + np.arange(p) for k, level in enumerate(levels[1:])}
    loadings = np.zeros((m, p + 1, m * p))
    loadings[:, :p] = np.eye(m * p).reshape(m, p, m * p)
    return CategorySolution(
        coefficients=RowCoefficients(likelihood, weights, maximum, np.kron(np.eye(m), transform)),
        names=[f"{level}:{name}" for level in blocks for name in frame.names],
        estimable=np.tile(kept, m),
        terms={term: [k * p + j for k in range(m) for j in own] for term, own in frame.terms.items()},
        positions=np.arange(p),
        inverse_link=_multinomial_means,
        mean_scale="logit",
        loglik=maximum.point.loglik,
        deviance=-2 * maximum.point.loglik,
        facts={"Outcome": f"the odds of each category of {_column(outcome)} against {levels[0]}"},
        categories=levels,
        blocks=blocks,
        loadings=loadings[:, :, np.tile(kept, m)],
        likelihood=likelihood,
    )


def fit_ordinal(link_name: str, outcome: Outcome, frame: ModelFrame, weights: Floats) -> GLMFit:
    (codes, levels), link = _read_categories(outcome), find_link(link_name)
    _check_order(outcome, levels)
    x, kept, transform, centres, _ = Columns.of(frame.matrix(3), weights, intercept=False, centre=True)
    m, p = len(levels) - 1, len(kept)
    offset = np.zeros(len(x)) if frame.offset is None else frame.offset
    level = weights @ offset / weights.sum()
    start = link.apply(np.cumsum(np.bincount(codes, weights))[:-1] / weights.sum())
    likelihood = Ordinal(link, codes, x, offset - level)
    maximum = _climb(likelihood, np.append(np.zeros(x.shape[1]), start), weights)
    whole, shift = np.eye(x.shape[1] + m), np.repeat([0.0, level], [x.shape[1], m])
    whole[:, : x.shape[1]] = np.vstack([transform, np.tile(centres @ transform, (m, 1))])
    loadings, estimable = np.zeros((m, p + 1, p + m)), np.append(kept, np.ones(m, dtype=bool))
    loadings[:, :p, :p], loadings[:, p, p:] = -np.eye(p), np.eye(m)
    order = " < ".join(levels) if m < 12 else f"{levels[0]} < {levels[1]} < ... < {levels[-1]}"
    return CategorySolution(
        coefficients=RowCoefficients(likelihood, weights, maximum, whole, shift),
        names=[*frame.names, *(f"{low}|{high}" for low, high in pairwise(levels))],
        estimable=estimable,
        terms=frame.terms,
        positions=np.arange(p),
        inverse_link=partial(_ordinal_means, link),
        mean_scale="logit",
        loglik=maximum.point.loglik,
        deviance=-2 * maximum.point.loglik,
        facts={"Outcome": f"the chance of a higher category of {_column(outcome)}, in the order {order}"},
        categories=levels,
        loadings=loadings[:, :, estimable],
        likelihood=likelihood,
    )
