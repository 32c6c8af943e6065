"""Generalised linear models, for outcomes that are not durations."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ipcsurv._checks import check_option
from ipcsurv._help import shared_help
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError, VarianceWarning
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import DegreesOfFreedom, Variance
from ipcsurv.models.duration import by_row, changes_by_row
from ipcsurv.models.glm._categories import fit_multinomial, fit_ordinal
from ipcsurv.models.glm._families import RATIOS, question_codes
from ipcsurv.models.glm._one_mean import fit_mean
from ipcsurv.regression import MeanRegression
from ipcsurv.variance import Sample, Statistic

_REPEATS = (
    "The rows come from several waves, but the standard errors take them to be independent. "
    "If the same people answer in more than one, add cluster(id) to the formula."
)


@shared_help
class GLM(MeanRegression):
    """A generalised linear model, like R's ``glm`` or, with a design, ``svyglm``.

    Parameters
    ----------
    formula : str
        ``outcome ~ covariates``, with any ``offset()`` or ``cluster()``. A binomial outcome is 0/1, true or
        false, a factor whose second level counts, a share, or ``cbind(successes, failures)``. A multinomial
        outcome's first level is the reference. An ordinal outcome is a number, or a factor in a stated order.
    family : {"gaussian", "binomial", "poisson", "gamma", "multinomial", "ordinal"}
        For a measurement, a yes or no, a count, a positive amount, categories, or categories in order.
    link : str, optional
        The first of each family's is the default. Gaussian: ``"identity"``, ``"log"``, ``"inverse"``.
        Binomial: ``"logit"``, ``"probit"``, ``"cloglog"``, ``"loglog"``, ``"cauchit"``, ``"log"``,
        ``"identity"``. Poisson: ``"log"``, ``"identity"``, ``"sqrt"``. Gamma: ``"inverse"``, ``"log"``,
        ``"identity"``. Multinomial: ``"logit"``. Ordinal: the first five of the binomial's.
    variance, conf_level, df
        A gaussian or gamma model of independent rows has the residual degrees of freedom.
    context

    Attributes
    ----------
    coef_
        A multinomial model's coefficients are named ``category:term``. An ordinal model's end with its
        thresholds, named ``low|high``.
    se_, cov_, loglik_, converged_, n_, df_, warnings_
    deviance_, dispersion_ : float
        The residual deviance, and Pearson's estimate of the dispersion of a gaussian or gamma model. The
        other families hold it at one. Sampling weights are scaled to average one.

    Examples
    --------
    >>> import numpy as np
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
        if self.family in ("quasibinomial", "quasipoisson"):
            raise InputError(
                f"Use family={self.family.removeprefix('quasi')!r}. With a design, weights or "
                "variance='robust', its standard errors already allow for overdispersion."
            )
        check_option("family", self.family, RATIOS)
        links = RATIOS[self.family]
        self._link = next(iter(links)) if self.link is None else self.link
        check_option("link", self._link, links)
        self._ratio_name = links[self._link]

    def _frame_options(self) -> dict[str, Any]:
        # An ordinal model's thresholds take the place of the intercept.
        return super()._frame_options() | {"baseline": self.family == "ordinal"}

    def _fit(self, frame: ModelFrame) -> None:
        family, outcome, sample = self._fitted.family, self._plain_outcome(frame), self._sample
        if family == "multinomial":
            fit = fit_multinomial(outcome, frame, sample.weights)
        elif family == "ordinal":
            fit = fit_ordinal(self._link, outcome, frame, sample.weights)
        else:
            fit = fit_mean(family, self._link, outcome, frame, sample.weights)
        self._solution, self._inverse_link, self._mean_scale = fit, fit.inverse_link, fit.mean_scale
        self._categories, self._loadings, self._blocks = fit.categories, fit.loadings, fit.blocks
        if fit.blocks and fit.categories:
            self._ratio_name = f"Odds ratio vs {fit.categories[0]}"
        if fit.residual_df is not None and self._fitted.df is None and sample._independent:
            self._use_residual_df(fit.residual_df)
        self._keep_formula(frame, fit.positions)
        self._store(fit.coefficients, fit.names, fit.estimable, fit.terms)
        self.loglik_, self.deviance_, self.dispersion_ = float(fit.loglik), fit.deviance, fit.dispersion
        self._ignores_repeats = _ignores_repeats(frame, sample)
        question_codes(outcome, frame)
        if self._engine._trusts_model(sample) and (doubt := fit.doubt(sample.freq_weights)):
            warn(doubt, VarianceWarning)

    def _use_residual_df(self, df: float) -> None:
        self.df_, self._state = df, replace(self._state, df=df, residual_df=True)

    def residuals(self, type: str = "deviance") -> pd.Series | pd.DataFrame:
        """Return residuals with the index of the data, missing in rows that the fit left out.

        Parameters
        ----------
        type : {"deviance", "pearson", "response", "working", "dfbeta", "dfbetas"}
            The first four are those of R's ``glm``, with no sampling weights in them. An outcome in
            categories has a column of response or Pearson residuals for each, and its deviance residuals
            have no sign. The last two are the approximate change in each coefficient that the row brings,
            its weight included, and that over the model-based error.
        """
        self._check_fitted()
        check_option("type", type, ("deviance", "pearson", "response", "working", "dfbeta", "dfbetas"))
        rows = self._covariates.rows
        if type.startswith("dfbeta"):
            return changes_by_row(type, self._regression, rows, self._index, partial(self.vcov, "model"))
        if (values := self._solution.residuals(type)).ndim == 1:
            return by_row(values, rows, self._index, type)
        table = pd.DataFrame(values, rows, pd.Index(self._categories, name="outcome"))
        return table.reindex(range(len(self._index))).set_axis(self._index)

    def _row_sizes(self) -> Floats | None:
        return self._solution.sizes

    def _profiled(self) -> Statistic | None:
        return self._solution.profiled()

    def _likelihood_kind(self) -> tuple[str, dict[str, Any]]:
        return "GLM", {"family": "categories" if self._categories else self._fitted.family}

    def _gain_over(self, smaller: "GLM") -> float:
        return (smaller.deviance_ - self.deviance_) / (2 * self.dispersion_)

    def _summary_facts(self) -> dict[str, str]:
        return {"Family": f"{self._fitted.family}, with the {self._link} link"} | self._solution.facts

    def _summary_notes(self) -> list[str]:
        note = self._engine._trusts_model(self._sample) and self._solution.overdispersion()
        return super()._summary_notes() + ([note] if note else []) + [_REPEATS] * self._ignores_repeats


def _ignores_repeats(frame: ModelFrame, sample: Sample) -> bool:
    """Say whether the rows are from several waves, and nothing tells whose they are."""
    if sample.design is not None or sample.clusters is not None or sample._dropout is not None:
        return False
    return "wave" in frame.data and frame.data["wave"].take(frame.rows).nunique() > 1
