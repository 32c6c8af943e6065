"""Generalised linear models, for outcomes that are not durations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ipcsurv._checks import check_option
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance
from ipcsurv.models.glm._families import FAMILIES
from ipcsurv.models.glm._fit import Dispersion, fit_glm, inverse_link
from ipcsurv.numerics import LINKS
from ipcsurv.regression import MeanRegression
from ipcsurv.variance import Statistic


class GLM(MeanRegression):
    """A generalised linear model, like R's ``glm`` or, with a design, ``svyglm``.

    Parameters
    ----------
    formula : str
        ``outcome ~ covariates``, with any ``offset()`` or ``cluster()``. A binomial outcome is 0/1, true or
        false, a factor whose second level counts, a share, or ``cbind(successes, failures)``.
    family : {"gaussian", "binomial"}
        Linear or logistic regression, under the default links.
    link : str, optional
        For gaussian, ``"identity"``, ``"log"`` or ``"inverse"``. For binomial, ``"logit"``, ``"probit"``,
        ``"cloglog"``, ``"log"`` or ``"identity"``. The first is the default.
    variance, conf_level, df, context
        As in :class:`KaplanMeier`. Least squares on independent rows has the residual degrees of freedom.

    Attributes
    ----------
    coef_, se_, cov_, loglik_, converged_, n_, df_, warnings_
        As in :class:`CoxPH`.
    deviance_, dispersion_ : float
        The residual deviance, and Pearson's estimate of the dispersion, which a binomial model holds at one.
        Sampling weights are scaled to average one.

    Examples
    --------
    >>> data = {"voted": [0, 1, 0, 0, 1, 1, 1, 0], "degree": [0, 0, 0, 0, 1, 1, 1, 1]}
    >>> fit = GLM("voted ~ degree", family="binomial").fit(data)
    >>> float(np.exp(fit.coef_["degree"]).round(6))
    9.0
    """

    _title = "Generalised linear model"

    def __init__(
        self,
        formula: str,
        *,
        family: str = "gaussian",
        link: str | None = None,
        variance: Variance = "auto",
        conf_level: float = 0.95,
        df: DegreesOfFreedom = None,
        context: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(formula, variance=variance, conf_level=conf_level, df=df, context=context)
        self.family = family
        self.link = link

    def _check_options(self) -> None:
        super()._check_options()
        check_option("family", self.family, FAMILIES)
        self._family = FAMILIES[self.family]
        self._link = next(iter(self._family.links)) if self.link is None else self.link
        check_option("link", self._link, self._family.links)
        self._ratio_name = self._family.links[self._link]

    def _fit(self, frame: ModelFrame) -> None:
        family, link, weights = self._family, LINKS[self._link], self._sample.weights
        outcome = self._plain_outcome(frame)
        observed = family.read(outcome, frame.rows)
        seen = observed.y[observed.size > 0]
        if not len(seen) or (seen.min() == seen.max() and (family.has_dispersion or seen[0] in (0, 1))):
            raise InputError(
                f"The outcome {outcome.label} is the same in every row. Check its coding, and any subset."
            )
        self._solution = fit = fit_glm(
            family, link, observed, frame.matrix(3), frame.has_intercept, frame.offset, weights
        )
        self._inverse_link, self._mean_scale = partial(inverse_link, link), link.scale
        self.deviance_, self.dispersion_ = fit.deviance, fit.likelihood.dispersion
        if family.has_dispersion and self._fitted.df is None and self._sample._independent:
            self.df_ = fit.residual_df
            self._state = replace(self._state, df=self.df_, residual_df=True)
        self._keep_formula(frame, np.arange(len(frame.names)))
        self._store(fit.coefficients, frame.names, fit.estimable, frame.terms)
        self.loglik_ = float(family.loglik(observed, weights, fit.deviance))
        if not family.has_dispersion and self._engine._trusts_model(self._sample):
            self._question_shares(outcome.label, observed.y * observed.size)

    def _question_shares(self, label: str, counts: Floats) -> None:
        counts = counts * (1 if self._sample.freq_weights is None else self._sample.freq_weights)
        if (np.abs(counts - np.round(counts)) > 1e-3).any():
            warn(
                f"The outcome {label} is not a whole count, so the model-based standard errors do not hold. "
                "Use variance='robust', or give the counts behind it.",
                VarianceWarning,
            )

    def _row_sizes(self) -> Floats:
        return self._solution.likelihood.observed.size

    def _profiled(self) -> Statistic | None:
        if not self._family.has_dispersion:
            return None
        return Dispersion(
            self._solution.likelihood.pearson(self._coefficients.parameters), self._sample.weights
        )

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        return "GLM", {"family": self._fitted.family}

    def _gain_over(self, smaller: "GLM") -> float:
        return (smaller.deviance_ - self.deviance_) / (2 * self.dispersion_)

    def _summary_facts(self) -> dict[str, str]:
        facts = {
            "Family": f"{self._fitted.family}, with the {self._link} link",
            "Outcome": self._solution.likelihood.observed.meaning,
        }
        return facts | ({"Dispersion": f"{self.dispersion_:.5g}"} if self._family.has_dispersion else {})
