"""The fit to person-periods: for effects that change with time, several exits, or a random intercept."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_BASELINE, MAX_SCORES
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.formula import Grouping
from ipcsurv.inference import Derived
from ipcsurv.models.discrete._baselines import baseline_names, estimable_columns, reported
from ipcsurv.models.discrete._exits import ExitLikelihood, PeriodCoefficients
from ipcsurv.models.discrete._periods import period_bounds
from ipcsurv.models.discrete._person_periods import PeriodCoding, PersonPeriods, expanded
from ipcsurv.models.discrete._random_intercept import RandomLikelihood
from ipcsurv.numerics import Maximum, PeriodTerms, independent_columns, maximize, sum_by
from ipcsurv.regression import Covariates

LONGER_PERIODS = "Count time in longer periods, or use fewer terms."
_ZERO = 1e-4


@dataclass(frozen=True)
class RandomTerm:
    """``(1 | id)``: its text, its groups with the first row of each, and the nodes of its quadrature."""

    label: str
    groups: Grouping
    first: Ints
    n_nodes: int


@dataclass(frozen=True, eq=False)
class PeriodModel:
    """``names`` are one exit's coefficients, and ``owners`` gives each period at risk its row."""

    coding: PeriodCoding
    coefficients: PeriodCoefficients
    names: list[str]
    estimable: Bools
    owners: Ints
    random: RandomTerm | None

    @property
    def likelihood(self) -> ExitLikelihood:
        return self.coefficients.likelihood

    @property
    def deviation(self) -> float:
        return 0.0 if self.random is None else float(self.coefficients.parameters[-1])

    def by_row(self, n_rows: int) -> tuple[Floats, Floats]:
        """Return each row's log-likelihood, and rows by exits of total hazards, at its group's own effect."""
        loglik, hazards = self.likelihood.fitted(self.coefficients.parameters, self.coefficients.weights)
        return sum_by(self.owners, loglik, n_rows), sum_by(self.owners, hazards.T.copy(), n_rows)

    def hidden(self) -> Derived | None:
        """Return the parameters that are not coefficients, made uncorrelated with those and each other."""
        fit, rows = self.coefficients, self.likelihood.rows
        hidden = np.arange(self.likelihood.n_exits * rows.width) % rows.width < rows.n_levels
        hidden = np.append(hidden & (rows.basis is None), np.ones(int(self.random is not None), dtype=bool))
        if not hidden.any():
            return None
        information = fit.maximum.point.information[hidden]
        sizes, axes = np.linalg.eigh(information[np.ix_(free := ~fit.held[hidden], hidden & ~fit.held)])
        matrix = np.zeros(information.shape)
        matrix[free] = (axes / np.sqrt(np.maximum(np.abs(sizes), 1e-300))).T @ information[free]
        return Derived(fit, partial(np.matmul, matrix), matrix)

    def quadrature_error(self) -> float:
        """Return how many model-based errors the estimates would move with twice the nodes."""
        assert self.random is not None
        fit = self.coefficients
        finer = RandomLikelihood(self.likelihood, 2 * self.random.n_nodes)
        score = finer.evaluate(fit.parameters, fit.weights).score
        return float(np.sqrt(abs(score @ fit.inverse_information @ score)))

    def is_identified(self) -> bool:
        return bool(independent_columns(self.coefficients.maximum.point.information, None, 1e-7)[-1])


def fitted_periods(
    coding: PeriodCoding, covariates: Covariates, order: Ints
) -> tuple[PersonPeriods, Ints, Ints]:
    """Return the design of the rows fitted, taken in ``order``, with their pointers and each period's row."""
    start, stop = period_bounds(covariates.response, covariates.rows)
    pointers, places, times = expanded(start[order], stop[order], len(coding.spec.names), LONGER_PERIODS)
    table = covariates.data
    return coding.at(coding.coded(table), order[places], times, table), pointers, order[places]


def fit_periods(
    coding: PeriodCoding,
    covariates: Covariates,
    link: PeriodTerms,
    weights: Floats,
    random: RandomTerm | None,
) -> PeriodModel:
    """Maximise the likelihood, first with no random intercept."""
    response = covariates.response
    k = max(len(response.causes), 1)
    units: Ints = np.arange(len(weights))
    order = units if random is None else np.argsort(random.groups.codes, kind="stable")
    rows, pointers, owners = fitted_periods(coding, covariates, order)
    remedy = "Use a short formula as baseline=, longer periods, or fewer strata or exits."
    check_size("The list of the baseline's coefficients", k * rows.n_levels, MAX_BASELINE, remedy)
    check_size("The table of scores", len(weights) * k * rows.width, MAX_SCORES, remedy)
    status, ended = np.zeros(len(owners), dtype=np.intp), np.flatnonzero(response.status[order])
    status[pointers[ended + 1] - 1] = response.status[order][ended]
    if random is not None:
        units = random.first
        pointers = pointers[np.searchsorted(random.groups.codes[order], np.arange(len(units) + 1))]

    likelihood = ExitLikelihood(link, rows, status, k, pointers, units, np.zeros(k * rows.width, dtype=bool))
    start = _start(likelihood, coding, weights[owners]) * ~likelihood.limits(weights)[1]
    information = likelihood.evaluate(start, weights, expected=True).information
    likelihood.aliased = ~estimable_columns(information, np.diag(information), weights)
    found = maximize(partial(likelihood.evaluate, weights=weights), start * ~likelihood.aliased)
    if random is not None:
        likelihood = RandomLikelihood(likelihood, random.n_nodes)
        found = _with_deviation(likelihood, found.parameters, weights)
    elif k == 1:
        found = replace(found, point=likelihood.evaluate(found.parameters, weights, expected=True))

    names, own = coding.spec.names, coding.scale.transform
    shift: Floats = np.zeros(len(names))
    if coding.shape is None:
        own = np.hstack([np.zeros((len(own), rows.n_levels)), own])
    else:
        names = [*baseline_names(coding.periods, coding.shape), *names]
        own, shift = reported(coding.shape, coding.scale, len(coding.periods.labels))
    estimable = ~likelihood.aliased[: k * rows.width].reshape(k, -1)[:, rows.width - len(names) :].ravel()
    transform = np.pad(linalg.block_diag(*[own] * k), ((0, 0), (0, int(random is not None))))
    transform = (transform * ~found.point.held)[estimable]
    coefficients = PeriodCoefficients(likelihood, weights, found, transform, np.tile(shift, k)[estimable])
    return PeriodModel(coding, coefficients, names, estimable, owners, random)


def _start(likelihood: ExitLikelihood, coding: PeriodCoding, weights: Floats) -> Floats:
    """Start from each exit's crude odds: in each cell, or under a formula over all of them."""
    rows, k = likelihood.rows, likelihood.n_exits
    cells, q = (rows.cells, rows.n_levels) if coding.shape is None else (0, 1)
    counts = np.bincount(likelihood.status * q + cells, weights, (k + 1) * q).reshape(-1, q) + 0.1
    start, step = np.zeros((k, rows.width)), 1 if coding.shape is None else len(coding.shape.scales)
    start[:, : rows.n_levels : step] = np.minimum(np.log(counts[1:] / counts[0]), 0.0)
    return start.ravel()


def _with_deviation(likelihood: ExitLikelihood, fixed: Floats, weights: Floats) -> Maximum[Any]:
    """Climb from the fit with no random intercept. The deviation found is positive, or exactly zero."""
    evaluate = partial(likelihood.evaluate, weights=weights)
    found = maximize(evaluate, np.append(fixed, 0.7))
    if (deviation := found.parameters[-1]) > _ZERO:
        return found
    # Replicates could not leave zero, where the slope vanishes, so it is held there.
    likelihood.aliased[-1] = deviation >= -_ZERO
    at = np.append(found.parameters[:-1], -deviation) if deviation < -_ZERO else np.append(fixed, 0.0)
    return replace(found, parameters=at, point=evaluate(at))
