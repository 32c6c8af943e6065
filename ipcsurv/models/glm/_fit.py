"""Fitting a generalised linear model: arrays in, coefficients out.

Newton's method climbs with the observed information. The fit then keeps Fisher's, as R's ``glm`` and
``svyglm`` do. The two are the same under the identity link of a gaussian model and the logit of a binomial.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import InputError
from ipcsurv.inference import Coefficients
from ipcsurv.models.glm._families import Family, Observed
from ipcsurv.numerics import (
    Dense,
    Influence,
    Link,
    Terms,
    independent_columns,
    invert,
    maximize,
    standardize,
    weighted_cross,
)
from ipcsurv.variance import Statistic


class _Point(NamedTuple):
    loglik: float
    score: Floats
    information: Floats
    residuals: Floats


@dataclass(frozen=True, eq=False)
class Deviance:
    """Minus half the deviance, over the dispersion: the likelihood that the coefficients maximise."""

    family: Family
    link: Link
    observed: Observed
    x: Floats
    offset: Floats
    dispersion: float

    @cached_property
    def _successes(self) -> Bools | None:
        y = self.observed.y
        return y == 1 if ((y == 0) | (y == 1)).all() else None

    def _terms(self, parameters: Floats) -> Terms:
        y, eta, binary = self.observed.y, parameters @ self.x.T + self.offset, self.link.binary
        if binary is None:
            mean, slope, bend = self.link.mean(eta)
            variance, rise = self.family.variance(mean)
            gain = slope / variance
            curvature = slope * gain - (y - mean) * (bend / variance - gain**2 * rise)
            return Terms(-self.family.deviance(y, mean) / 2, (y - mean) * gain, curvature)
        if self._successes is not None:
            return binary(eta, self._successes)
        yes, no = binary(eta, np.array(True)), binary(eta, np.array(False))
        loglik, slope, curvature = (
            y * a + (1 - y) * b for a, b in zip(vars(yes).values(), vars(no).values(), strict=True)
        )
        return Terms(loglik + special.entr(y) + special.entr(1 - y), slope, curvature)

    def _expected(self, parameters: Floats) -> Floats:
        eta = self.x @ parameters + self.offset
        if (binary := self.link.binary) is not None:
            return -binary(eta, np.array(True)).slope * binary(eta, np.array(False)).slope
        mean, slope, _ = self.link.mean(eta)
        return slope**2 / self.family.variance(mean)[0]

    def evaluate(self, parameters: Floats, weights: Floats, expected: bool = False) -> _Point:
        terms, weights = self._terms(parameters), weights * self.observed.size / self.dispersion
        curvature, residuals = (
            self._expected(parameters) if expected else terms.curvature,
            weights * terms.slope,
        )
        information = weighted_cross(self.x, weights * curvature)
        return _Point(float(weights @ terms.loglik), residuals @ self.x, information, residuals)

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return (weights.T * self._terms(parameters).slope * self.observed.size) @ self.x / self.dispersion

    def row_scores(self, point: _Point, weights: Floats) -> Floats:
        return point.residuals[:, None] * self.x

    def pearson(self, parameters: Floats) -> Floats:
        """Return each row's squared Pearson residual."""
        mean = self.link.mean(self.x @ parameters + self.offset)[0]
        return self.observed.size * (self.observed.y - mean) ** 2 / self.family.variance(mean)[0]


class Dispersion(Statistic):
    """The mean squared Pearson residual, as one more parameter for a design-based AIC to count."""

    def __init__(self, squares: Floats, weights: Floats) -> None:
        self._squares, self._weights = squares, weights
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        return (self._squares @ weights / weights.sum(axis=0))[:, None]

    def _influence(self) -> Influence:
        return Dense((self._weights * (self._squares - self.estimate) / self._weights.sum())[:, None])

    def _model_covariance(self) -> Floats:
        return 2 * self.estimate[None] ** 2 / self._weights.sum()


@dataclass(frozen=True, eq=False)
class GLMFit:
    """``residual_df`` is the cases less the coefficients that are ``estimable``."""

    coefficients: Coefficients
    likelihood: Deviance
    estimable: Bools
    deviance: float
    residual_df: float


def fit_glm(
    family: Family,
    link: Link,
    observed: Observed,
    x: Floats,
    intercept: bool,
    offset: Floats | None,
    weights: Floats,
) -> GLMFit:
    """Fit by Newton's method, on columns of unit size. ``x`` is overwritten. Any intercept comes first."""
    y, mass = observed.y, weights * observed.size
    centres, scales = np.zeros(x.shape[1]), np.ones(x.shape[1])
    own = slice(int(intercept), None)
    centres[own], scales[own] = standardize(x[:, own], intercept)
    transform = np.diag(1 / scales)
    transform[:1] -= centres / scales
    gram = weighted_cross(x, mass)
    if not (kept := independent_columns(gram)).all():
        x, gram, transform = x[:, kept], gram[np.ix_(kept, kept)], transform[np.ix_(kept, kept)]
    residual_df = float(round(weights[observed.size > 0].sum(), 6) - kept.sum())
    if family.has_dispersion and residual_df <= 0:
        raise InputError("The model has as many coefficients as rows, so it has no residuals. Drop terms.")

    # The parameters measure the way from the best constant mean, in units of the outcome's spread.
    mean, offset = np.array(mass @ y / mass.sum()), np.zeros(len(y)) if offset is None else offset
    with np.errstate(all="ignore"):
        start = invert(gram) @ (mass * (link.apply(mean) - offset) @ x)
        spread, unit = 1.0, 1.0
        if family.has_dispersion:
            variance = mass @ (y - mean) ** 2 / mass.sum()
            spread, unit = (
                variance / family.variance(mean)[0],
                np.sqrt(variance) / abs(link.mean(link.apply(mean))[1]),
            )
        offset = offset + x @ start
        x *= unit
        likelihood = Deviance(family, link, observed, x, offset, spread)
        first = likelihood.evaluate(np.zeros(len(start)), weights)
    if not np.isfinite(first.loglik):
        raise InputError(
            f"The fit cannot start, since this link gives impossible means near the outcome's, {mean:g}. "
            "Use the family's default link, or add an intercept."
        )
    maximum = maximize(partial(likelihood.evaluate, weights=weights), np.zeros(len(start)), first)
    if family.has_dispersion:
        found = float(weights @ likelihood.pearson(maximum.parameters)) / residual_df
        likelihood = replace(likelihood, dispersion=max(found, 1e-30 * spread))
    point = likelihood.evaluate(maximum.parameters, weights, expected=True)
    coefficients = Coefficients(
        likelihood, weights, replace(maximum, point=point), transform * unit, transform @ start
    )
    deviance = max(-2 * likelihood.dispersion * float(point.loglik), 1e-300)
    return GLMFit(coefficients, likelihood, kept, deviance, residual_df)


def inverse_link(link: Link, predictors: Floats) -> tuple[Floats, Floats]:
    mean, slope, _ = link.mean(predictors)
    return mean, slope[:, :, None]
