"""Fitting a generalised linear model for one mean: gaussian, binomial, Poisson or gamma.

Newton's method climbs with the observed information. The fit then keeps Fisher's, as R's ``glm`` and
``svyglm`` do. The two are the same under each family's default link.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ipcsurv._types import Bools, Floats
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame, Outcome
from ipcsurv.models.glm._families import FAMILIES, Family, find_link
from ipcsurv.models.glm._solution import Columns, GLMFit, RowCoefficients, RowLikelihood
from ipcsurv.numerics import Dense, Influence, Link, LoglikTerms, invert, weighted_cross
from ipcsurv.variance import Statistic


@dataclass(frozen=True, eq=False)
class Deviance(RowLikelihood):
    """Minus half the deviance, over the dispersion: the likelihood that the coefficients maximise.

    ``y`` is a mean of ``size`` observations, and is true or false if it can be.
    """

    family: Family
    link: Link
    y: Floats | Bools
    size: Floats
    x: Floats
    offset: Floats
    dispersion: float

    def take(self, rows: Any) -> "Deviance":
        return replace(self, y=self.y[rows], size=self.size[rows], x=self.x[rows], offset=self.offset[rows])

    def predictor(self, parameters: Floats) -> Floats:
        return parameters @ self.x.T + self.offset

    def terms(self, parameters: Floats) -> LoglikTerms:
        y: Any = self.y
        eta, binary = self.predictor(parameters), self.link.binary
        if binary is None:
            mean, slope, bend = self.link.mean(eta)
            variance, rise = self.family.variance(mean)
            gain = slope / variance
            curvature = slope * gain - (y - mean) * (bend / variance - gain**2 * rise)
            return LoglikTerms(-self.family.deviance(y, mean) / 2, (y - mean) * gain, curvature)
        if y.dtype == bool:
            return binary(eta, y)
        yes, no = binary(eta, np.array(True)), binary(eta, np.array(False))
        loglik, slope, curvature = (
            y * a + (1 - y) * b for a, b in zip(vars(yes).values(), vars(no).values(), strict=True)
        )
        return LoglikTerms(loglik + special.entr(y) + special.entr(1 - y), slope, curvature)

    def totals(self, parameters: Floats, weights: Floats) -> tuple[float, Floats, Floats]:
        terms, weights = self.terms(parameters), weights * self.size / self.dispersion
        information = weighted_cross(self.x, weights * terms.curvature)
        return float(weights @ terms.loglik), (weights * terms.slope) @ self.x, information

    def expected_information(self, parameters: Floats, weights: Floats) -> Floats:
        eta = self.predictor(parameters)
        if (binary := self.link.binary) is not None:
            each = -binary(eta, np.array(True)).slope * binary(eta, np.array(False)).slope
        else:
            mean, slope, _ = self.link.mean(eta)
            each = slope**2 / self.family.variance(mean)[0]
        return weighted_cross(self.x, weights * self.size * each) / self.dispersion

    def _residuals(self, parameters: Floats, weights: Floats) -> Floats:
        return weights * self.size / self.dispersion * self.terms(parameters).slope

    def score(self, parameters: Floats, weights: Floats) -> Floats:
        return self._residuals(parameters, weights) @ self.x

    def scores(self, parameters: Floats, weights: Floats) -> Floats:
        return self.score(parameters, weights.T)

    def write_scores(self, parameters: Floats, weights: Floats, out: Floats) -> None:
        np.multiply(self._residuals(parameters, weights)[:, None], self.x, out=out)

    def pearson(self, parameters: Floats) -> Floats:
        mean = self.link.mean(self.predictor(parameters))[0]
        return (self.y - mean) * np.sqrt(self.size / np.maximum(self.family.variance(mean)[0], 1e-300))


class Dispersion(Statistic):
    """The mean squared Pearson residual, as one more parameter for a design-based AIC to count."""

    def __init__(self, squares: Floats, weights: Floats, kurtosis: float) -> None:
        self._squares, self._weights, self._kurtosis = squares, weights, kurtosis
        self.estimate = self.reestimate(weights[:, None])[0]

    def reestimate(self, weights: Floats) -> Floats:
        return (self._squares @ weights / weights.sum(axis=0))[:, None]

    def _influence(self) -> Influence:
        return Dense((self._weights * (self._squares - self.estimate) / self._weights.sum())[:, None])

    def _model_covariance(self) -> Floats:
        return (2 + self._kurtosis * self.estimate) * self.estimate[None] ** 2 / self._weights.sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanSolution(GLMFit):
    likelihood: Deviance
    label: str

    def residuals(self, type: str) -> Floats:
        likelihood, parameters = self.likelihood, self.coefficients.parameters
        if type == "pearson":
            return likelihood.pearson(parameters)
        mean, slope, _ = likelihood.link.mean(likelihood.predictor(parameters))
        gap = np.where(likelihood.size > 0, likelihood.y - mean, np.nan)
        if type == "deviance":
            loglik = likelihood.size * likelihood.terms(parameters).loglik
            return np.sign(gap) * np.sqrt(np.maximum(-2 * loglik, 0.0))
        return gap if type == "response" else gap / np.where(slope == 0, np.nan, slope)

    def profiled(self) -> Statistic | None:
        if not (family := self.likelihood.family).has_dispersion:
            return None
        return Dispersion(self.residuals("pearson") ** 2, self.coefficients.weights, family.kurtosis)

    def doubt(self, counts: Floats | None) -> str:
        likelihood = self.likelihood
        # A share with its count of cases is a whole number of successes, but copies of a count are not one.
        counts = counts if likelihood.family is FAMILIES["binomial"] else None
        totals = likelihood.y * likelihood.size * (1 if counts is None else counts)
        if likelihood.family.has_dispersion or (np.abs(totals - np.round(totals)) <= 1e-3).all():
            return ""
        return (
            f"The outcome {self.label} is not a whole count, so the model-based standard errors do not hold. "
            "Use variance='robust', or give the counts behind it."
        )

    def overdispersion(self) -> str:
        likelihood, weights = self.likelihood, self.coefficients.weights
        left = weights[likelihood.size > 0].sum() - self.estimable.sum()
        # A yes or no cannot be overdispersed.
        if likelihood.family.has_dispersion or (likelihood.y * likelihood.size).max() <= 1 or left <= 0:
            return ""
        found = weights @ self.residuals("pearson") ** 2 / left
        if found < 1.2 or special.chdtrc(left, found * left) > 0.001:
            return ""
        return (
            f"The counts vary {found:.1f} times as much as the model allows, so these standard errors are "
            "too small. Use variance='robust'."
        )


def fit_mean(name: str, link_name: str, outcome: Outcome, frame: ModelFrame, weights: Floats) -> GLMFit:
    """Fit by Newton's method, on columns of unit size."""
    family, link = FAMILIES[name], find_link(link_name)
    y, size, meaning = observed = family.read(outcome, frame.rows)
    seen, mass = y[size > 0], weights * size
    edges = (0, 1) if name == "binomial" else (0,)
    if not len(seen) or (seen.min() == seen.max() and (family.has_dispersion or seen[0] in edges)):
        raise InputError(
            f"The outcome {outcome.label} is the same in every row. Check its coding, and any subset."
        )
    x, kept, transform, _, gram = Columns.of(frame.matrix(3), mass, frame.has_intercept, frame.has_intercept)
    residual_df = round(float(weights @ (size > 0)), 6) - int(kept.sum())
    if family.has_dispersion and residual_df <= 0:
        raise InputError("The model has as many coefficients as rows, so it has no residuals. Drop terms.")

    # The parameters measure the way from the best constant mean, in units of the outcome's spread.
    mean = np.array([mass @ y / mass.sum()])
    offset = np.zeros(len(y)) if frame.offset is None else frame.offset
    with np.errstate(all="ignore"):
        start = invert(gram) @ (mass * (link.apply(mean) - offset) @ x)
        offset, spread, unit = offset + x @ start, 1.0, 1.0
        if family.has_dispersion:
            variance = mass @ (y - mean) ** 2 / mass.sum()
            spread = (variance / np.array(family.variance(mean)[0])).item()
            unit = np.sqrt(variance) / abs(link.mean(link.apply(mean))[1].item())
            x *= unit
    is_binary = link.binary is not None and ((y == 0) | (y == 1)).all()
    likelihood = Deviance(family, link, y == 1 if is_binary else y, size, x, offset, spread)
    if (maximum := likelihood.climb(np.zeros(len(start)), weights)) is None:
        raise InputError(
            f"The fit cannot start, since the {link_name} link gives impossible means near the outcome's, "
            f"{mean[0]:g}. Use another link, add an intercept, or check that any offset is on the link's "
            "scale, as in offset(log(years))."
        )
    point = maximum.point
    if family.has_dispersion:
        found = float(weights @ likelihood.pearson(maximum.parameters) ** 2) / residual_df
        likelihood = replace(likelihood, dispersion=max(found, 1e-30 * spread))
        point = likelihood.evaluate(maximum.parameters, weights)
    if link_name != next(iter(family.links)):
        point = point._replace(information=likelihood.expected_information(maximum.parameters, weights))
    maximum = replace(maximum, point=point._replace(parameters=maximum.parameters))
    deviance = max(-2 * likelihood.dispersion * point.loglik, 1e-300)
    spreads = {"Dispersion": f"{likelihood.dispersion:.5g}"} if family.has_dispersion else {}
    return MeanSolution(
        coefficients=RowCoefficients(likelihood, weights, maximum, transform * unit, transform @ start),
        names=frame.names,
        estimable=kept,
        terms=frame.terms,
        positions=np.arange(len(kept)),
        inverse_link=partial(_inverse_link, link),
        mean_scale=link.scale,
        loglik=-deviance / 2 if is_binary and size.max() <= 1 else family.loglik(observed, weights, deviance),
        deviance=deviance,
        facts={"Outcome": meaning} | spreads,
        dispersion=likelihood.dispersion,
        residual_df=residual_df if family.has_dispersion else None,
        sizes=size,
        likelihood=likelihood,
        label=outcome.label,
    )


def _inverse_link(link: Link, predictors: Floats) -> tuple[Floats, Floats]:
    mean, slope, _ = link.mean(predictors)
    return mean, slope[:, :, None]
