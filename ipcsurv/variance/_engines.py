"""The engines that need no refitting."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ipcsurv._checks import check_option, count
from ipcsurv._types import Floats
from ipcsurv._warn import warn
from ipcsurv.exceptions import VarianceError, VarianceWarning
from ipcsurv.numerics import Influence, Squares, apply_squares, divide
from ipcsurv.survey import ReplicateDesign, Replicates, SurveyDesign, TwoPhaseDesign
from ipcsurv.variance._contract import BuiltIn, Statistic
from ipcsurv.variance._linearize import (
    by_person,
    calibrated,
    dropout_influence,
    follows_design,
    person_terms,
    whole_influence,
)
from ipcsurv.variance._replicate import linearized_covariance, linearized_variances
from ipcsurv.variance._sample import Sample

_Parts = list[tuple[Influence, Sequence[Squares] | None]]


@dataclass(frozen=True)
class ModelBased(BuiltIn):
    """The inverse information, or Greenwood's formula. It takes no account of design or clusters.

    Parameters
    ----------
    rescale : bool
        Scale sampling weights to average one. With ``False`` they count at face value,
        as in the ``naive.var`` of R's ``coxph``.
    """

    rescale: bool = True

    @property
    def name(self) -> str:
        return "model"

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        return statistic._model_covariance() / (1.0 if self.rescale else sample._scale)

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        return statistic._model_variances() / (1.0 if self.rescale else sample._scale)

    def _check(self, sample: Sample) -> None:
        """Every sample has a likelihood, if only a working one."""

    def _trusts_model(self, sample: Sample) -> bool:
        return True

    def _unit(self, sample: Sample) -> None:
        return None

    def _describe(self, sample: Sample) -> str:
        return "model-based" + ", as if rows were independent and weights were counts" * (
            not sample._independent
        )


class _Linearized(BuiltIn):
    """An engine that squares totals of influence values."""

    @abstractmethod
    def _parts(self, rows: Influence, sample: Sample) -> _Parts:
        """Return influence values with their variance terms. ``None`` asks for the replicate weights."""

    def _all_parts(self, rows: Influence, sample: Sample) -> _Parts:
        """Add a second phase's variance, which spares whatever was fitted to the whole of the first."""
        parts = self._parts(rows, sample)
        if self._unit(sample) == "design" and isinstance(sample.design, TwoPhaseDesign):
            second = sample.design._second_phase()
            sample = replace(sample, design=second[0])
            if self._follows_dropout() and follows_design(sample):
                parts.append((whole_influence(rows, sample), second[1]))
            else:
                parts.append((calibrated(by_person(rows, sample), sample), second[1]))
        return parts

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        parts = [
            linearized_covariance(values, _supplied(sample)) if terms is None else values.covariance(terms)
            for values, terms in self._all_parts(statistic._influence(), sample)
        ]
        return np.sum(parts, axis=0)

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        parts = [
            linearized_variances(values, _supplied(sample)) if terms is None else values.variances(terms)
            for values, terms in self._all_parts(statistic._influence(), sample)
        ]
        return np.sum(parts, axis=0)


def _supplied(sample: Sample) -> Replicates:
    return cast(ReplicateDesign, sample.design)._weights_set


def _design_terms(sample: Sample) -> Sequence[Squares] | None:
    return None if isinstance(sample.design, ReplicateDesign) else person_terms(sample)


def _units(sample: Sample) -> str:
    if sample.clusters is not None:
        return count(sample.clusters.max() + 1, "cluster")
    linked = sample._dropout is not None or (sample.design is not None and sample.design.id is not None)
    return "people" if linked else "rows"


def _basis(sample: Sample) -> str:
    if isinstance(sample.design, ReplicateDesign):
        return "replicate weights applied to influence values"
    return "design-based linearisation" if sample.design is not None else f"sandwich over {_units(sample)}"


@dataclass(frozen=True)
class Robust(_Linearized):
    """The sandwich over ``cluster()``, else over people, else over rows, with no strata and no centring."""

    @property
    def name(self) -> str:
        return "robust"

    def _parts(self, rows: Influence, sample: Sample) -> _Parts:
        if sample.clusters is not None:
            return [(rows, [Squares(sample.clusters, np.ones(sample.clusters.max() + 1))])]
        # A row that stands for f cases holds f equal influences, whose squares sum to its own over f.
        counts = np.ones(sample.n_persons) if sample.freq_weights is None else sample.freq_weights
        return [(rows, [Squares(sample.persons, 1 / counts)])]

    def _check(self, sample: Sample) -> None:
        units = sample.persons if sample.clusters is None else sample.clusters
        if units.min() == units.max() and (sample.clusters is not None or sample.freq_weights is None):
            raise VarianceError(
                "All rows are in one cluster, so a sandwich variance would be zero. "
                "Cluster on a smaller unit, or use variance='model'."
            )

    def _describe(self, sample: Sample) -> str:
        return f"robust sandwich over {_units(sample)}"

    def _unit(self, sample: Sample) -> str:
        return "cluster"


@dataclass(frozen=True)
class Binder(_Linearized):
    """Binder's (1992) design-based linearisation, with dropout weights held fixed.

    Parameters
    ----------
    superpopulation : bool
        Add Lin's (2000) term for the randomness of the finite population itself.
        The design's weights must then be on the scale of the population.
    """

    superpopulation: bool = False

    @property
    def name(self) -> str:
        return "binder (superpopulation)" if self.superpopulation else "binder"

    def _parts(self, rows: Influence, sample: Sample) -> _Parts:
        persons = by_person(rows, sample)
        parts = [(calibrated(persons, sample), _design_terms(sample))]
        if self.superpopulation and sample.design is not None:
            parts.append(
                (persons, [Squares(np.arange(sample.n_persons), divide(1.0, sample.design.weights))])
            )
        return parts

    def _check(self, sample: Sample) -> None:
        if sample.design is None:
            raise VarianceError(
                "The binder engine needs fit(design=...). Without one, use variance='robust'."
            )
        if not isinstance(sample.design, SurveyDesign):
            raise VarianceError(
                "The binder engine needs strata and PSUs, which a ReplicateDesign does not have. "
                "Use variance='replicate'."
            )
        weights = sample.design.weights
        if self.superpopulation and weights[weights > 0].mean() < 1.0001:
            raise VarianceError(
                "The superpopulation term needs weights that sum to the population size, but these average "
                "one or less. Give the design unscaled weights, or use variance='binder'."
            )

    def _describe(self, sample: Sample) -> str:
        return (
            "Binder's design-based linearisation" + ", with the superpopulation term" * self.superpopulation
        )


@dataclass(frozen=True)
class _FixedReplicates(_Linearized):
    """What ``Naive`` means for a design that has only replicate weights."""

    @property
    def name(self) -> str:
        return "naive"

    def _parts(self, rows: Influence, sample: Sample) -> _Parts:
        return [(calibrated(by_person(rows, sample), sample), None)]

    def _check(self, sample: Sample) -> None:
        """Any replicate design will do."""

    def _describe(self, sample: Sample) -> str:
        return _basis(sample)


@dataclass(frozen=True)
class Naive(BuiltIn):
    """Dropout weights treated as known.

    This is :class:`Binder` with a design, :class:`Robust` with weights, dropout or clusters, and otherwise
    :class:`ModelBased`. With a replicate design, it applies the replicate weights to the influence values.
    """

    @property
    def name(self) -> str:
        return "naive"

    def _choose(self, sample: Sample) -> BuiltIn:
        if sample.design is not None:
            return Binder() if isinstance(sample.design, SurveyDesign) else _FixedReplicates()
        return Robust() if sample._weighted or sample.clusters is not None else ModelBased()

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        return self._choose(sample).covariance(statistic, sample)

    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        return self._choose(sample).variances(statistic, sample)

    def _trusts_model(self, sample: Sample) -> bool:
        return self._choose(sample)._trusts_model(sample)

    def _unit(self, sample: Sample) -> str | None:
        return self._choose(sample)._unit(sample)

    def _check(self, sample: Sample) -> None:
        self._choose(sample)._check(sample)

    def _describe(self, sample: Sample) -> str:
        known = ", dropout weights treated as known" * (sample._dropout is not None)
        return self._choose(sample)._describe(sample) + known


@dataclass(frozen=True)
class IPCAdjusted(_Linearized):
    """Linearisation that allows for the estimation of the dropout weights.

    Parameters
    ----------
    method : {"stacked", "projection"}
        ``"stacked"`` is the exact sandwich of the dropout and analysis equations together.
        ``"projection"`` is equation (18) of Hajducek and Lawless (2013), which is too small
        when the dropout models have many terms for the number of PSUs.
    """

    method: str = "stacked"

    def __post_init__(self) -> None:
        check_option("method", self.method, ("stacked", "projection"))

    @property
    def name(self) -> str:
        return "ipc" if self.method == "stacked" else "projection"

    def _follows_dropout(self) -> bool:
        return True

    def _parts(self, rows: Influence, sample: Sample) -> _Parts:
        terms, link = _design_terms(sample), sample._dropout
        if self.method == "stacked" or terms is None or link is None or not link.process.n_terms:
            return [(whole_influence(rows, sample), terms)]
        # Equation (18) is the variance of the residual from a regression on the dropout scores.
        persons = calibrated(by_person(rows, sample), sample)
        scores = dropout_influence(link, sample.n_persons)
        scores = divide(scores, np.linalg.norm(scores, axis=0))
        weighted = apply_squares(terms, scores)
        slopes = np.linalg.pinv(weighted.T @ scores, rcond=1e-12, hermitian=True) @ persons.project(weighted)
        return [(persons.plus(scores, -slopes), terms)]

    def _check(self, sample: Sample) -> None:
        if sample._dropout is None:
            raise VarianceError(
                f"The {self.name} engine adjusts for estimated dropout weights, but this fit has none. "
                "Pass fit(dropout=...), or use variance='naive'."
            )
        if sample.design is None:
            Robust()._check(sample)
        df = sample._independent_units.max() if sample.design is None else sample.design.df
        if self.method == "stacked":
            return
        if isinstance(sample.design, ReplicateDesign):
            raise VarianceError(
                "The projection needs PSUs, which a ReplicateDesign does not have. Use variance='ipc'."
            )
        n_terms = sample._dropout.process.n_terms
        sizes = f"The dropout models have {n_terms} terms and the design has {df:g} degrees of freedom"
        if n_terms >= df:
            raise VarianceError(
                f"{sizes}, so the projection would leave no variance at all. Use variance='ipc'."
            )
        if n_terms > df / 10:
            warn(
                f"{sizes}, so the projection overfits and its standard errors are too small. "
                "Prefer variance='ipc'.",
                VarianceWarning,
            )

    def _describe(self, sample: Sample) -> str:
        return f"{_basis(sample)}, adjusted for estimated dropout weights by the {self.method} method"
