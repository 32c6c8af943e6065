"""What estimators may ask of samples, statistics and engines, beyond what a user's engine may."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import Dense, Influence, divide
from ipcsurv.survey import Design
from ipcsurv.variance._bands import band_levels
from ipcsurv.variance._contract import BuiltIn, Statistic
from ipcsurv.variance._effective_df import EffectiveDf, band_df
from ipcsurv.variance._engines import Naive
from ipcsurv.variance._replicate import Replicate
from ipcsurv.variance._resolve import engines_to_compare, resolve_engine
from ipcsurv.variance._sample import DropoutLink, DropoutWeights, Sample

__all__ = [
    "BuiltIn",
    "DropoutLink",
    "DropoutWeights",
    "EffectiveDf",
    "band_df",
    "band_levels",
    "describe_engine",
    "draws_key",
    "dropout_link",
    "engines_to_compare",
    "extended",
    "influence_of",
    "is_independent",
    "is_smooth",
    "is_weighted",
    "model_covariance",
    "model_variances",
    "rescale",
    "resolve_engine",
    "rows_are_persons",
    "total_covariance",
    "unit_of",
    "weight_scale",
]


def weight_scale(sample: Sample) -> float:
    """Return the factor that turns ``sample.weights`` back into the weights as given."""
    return sample._scale


def rescale(sample: Sample, scale: float) -> None:
    """Divide a new sample's weights by ``scale``, and remember it."""
    sample._scale, sample.weights = scale, sample.weights / scale


def extended(sample: Sample, rows: Ints, weights: Floats, link: DropoutLink) -> Sample:
    """Return the sample with some of its rows again at the end, under other weights. It keeps its draws."""
    drawn = {key: held for key, held in sample._cache.items() if isinstance(key, Replicate)}
    twice = np.append(np.arange(len(sample.weights)), rows)
    return replace(
        sample,
        weights=np.append(sample.weights, weights),
        persons=sample.persons[twice],
        clusters=None if sample.clusters is None else sample.clusters[twice],
        _dropout=link,
        _ids=None if sample._ids is None else sample._ids[twice],
        _cache=drawn,
    )


def total_covariance(values: Floats, design: Design) -> Floats:
    """Return the design's covariance of the totals of people's weighted influence values."""
    sample = Sample(weights=design.weights, persons=np.arange(design.n), n_persons=design.n, design=design)
    return Naive()._choose(sample).covariance(_Totals(values, design.weights), sample)


class _Totals(Statistic):
    def __init__(self, values: Floats, weights: Floats) -> None:
        self._values, self._weights, self.estimate = values, weights, values.sum(axis=0)

    def reestimate(self, weights: Floats) -> Floats:
        return divide(weights, self._weights[:, None]).T @ self._values

    def _influence(self) -> Influence:
        return Dense(self._values)


def is_weighted(sample: Sample) -> bool:
    """Say whether the weights are sampling or dropout weights, rather than counts."""
    return sample._weighted


def is_independent(sample: Sample) -> bool:
    """Say whether the rows are a simple random sample, so that their likelihood is a true one."""
    return sample._independent


def rows_are_persons(sample: Sample) -> bool:
    """Say whether row i is person i, for everyone."""
    return sample._rows_are_persons


def dropout_link(sample: Sample) -> DropoutLink | None:
    """Return the dropout process behind the weights."""
    return sample._dropout


def is_smooth(statistic: Statistic) -> bool:
    """Say whether a statistic has influence values."""
    return statistic._is_smooth()


def influence_of(statistic: Statistic) -> Influence:
    """Return the rows' influence as an operator."""
    return statistic._influence()


def model_covariance(statistic: Statistic) -> Floats:
    """Return the covariance that independent rows would give."""
    return statistic._model_covariance()


def model_variances(statistic: Statistic) -> Floats:
    """Return the diagonal of ``model_covariance``."""
    return statistic._model_variances()


def describe_engine(engine: BuiltIn, sample: Sample) -> str:
    """Say in a phrase what an engine does with this sample."""
    return engine._describe(sample)


def unit_of(engine: BuiltIn, sample: Sample) -> str | None:
    """Say what an engine takes to be independent: the ``"design"``'s PSUs, ``"cluster"``, or neither."""
    return engine._unit(sample)


def draws_key(engine: Replicate) -> Hashable:
    """Return a key that is equal for engines that draw the same replicates."""
    return engine._key()
