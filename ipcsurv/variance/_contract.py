"""The contract between estimators and engines. Each side knows only this about the other."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from ipcsurv._checks import count
from ipcsurv._limits import MAX_INFLUENCE
from ipcsurv._pickling import versioned
from ipcsurv._types import Floats
from ipcsurv.exceptions import VarianceError
from ipcsurv.numerics import Dense, Influence
from ipcsurv.variance._sample import Sample


class Statistic(ABC):
    """A vector of estimates, as an engine sees it: coefficients, a curve, predictions or a test's scores.

    To write one, set ``estimate`` and define ``reestimate``, which is all that replicates need. Define
    ``influence`` too for the linearised engines. :func:`~ipcsurv.with_statistic` gives it a sample.

    Attributes
    ----------
    estimate : numpy.ndarray
        The ``k`` estimates under the sample's weights.
    """

    estimate: Floats

    def __repr__(self) -> str:
        return f"Statistic({count(len(self.estimate), 'estimate')})"

    @abstractmethod
    def reestimate(self, weights: Floats) -> Floats:
        """Estimate again under each column of a rows by ``B`` array of weights.

        Returns a ``B`` by ``k`` array, with NaN where an estimate failed.
        """

    def influence(self) -> Floats:
        """Return a rows by ``k`` array: each row's weight times the derivative in that weight."""
        influence = self._influence()
        rows = influence.shape[0]
        if rows * len(self.estimate) > MAX_INFLUENCE.most:
            raise VarianceError(
                f"The influence of {rows:,} rows on {len(self.estimate):,} estimates is past the limit of "
                f"{MAX_INFLUENCE.most:,} values. Ask for fewer times, or use a built-in engine."
            )
        return influence.to_array()

    def _is_smooth(self) -> bool:
        kind = type(self)
        return kind._influence is not Statistic._influence or kind.influence is not Statistic.influence

    def _influence(self) -> Influence:
        """Return the same as an operator. The package's statistics write this, and users' the public one."""
        if type(self).influence is not Statistic.influence:
            return Dense(self.influence())
        raise VarianceError(
            "This estimate is not a smooth function of the weights, so it has no influence values to "
            "linearise. Use variance='bootstrap', or 'replicate' with a ReplicateDesign."
        )

    def _model_covariance(self) -> Floats:
        raise VarianceError("This estimate has no model-based variance. Use variance='bootstrap'.")

    def _model_variances(self) -> Floats:
        return np.diag(self._model_covariance())


@runtime_checkable
class Engine(Protocol):
    """What ``variance=`` accepts besides a name: any object with this one method.

    An optional ``name`` attribute labels the engine in summaries. An optional method
    ``variances(statistic, sample)`` may return the diagonal alone, which long curves then use.
    """

    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        """Return the ``k`` by ``k`` covariance matrix of ``statistic.estimate``."""


@versioned
class BuiltIn(ABC):
    """The engines of this package, which also check a sample at ``fit`` and describe themselves."""

    #: Whether the engine gives no standard errors at all.
    _is_blank: ClassVar[bool] = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The engine's label in tables."""

    @abstractmethod
    def covariance(self, statistic: Statistic, sample: Sample) -> Floats:
        """Return the covariance matrix of the estimates."""

    @abstractmethod
    def variances(self, statistic: Statistic, sample: Sample) -> Floats:
        """Return the variance of each estimate, without forming the matrix."""

    @abstractmethod
    def _describe(self, sample: Sample) -> str: ...

    @abstractmethod
    def _check(self, sample: Sample) -> None:
        """Refuse a sample that the engine does not suit."""

    def _needs_influence(self) -> bool:
        return True

    def _trusts_model(self, sample: Sample) -> bool:
        """Say whether the variance is the model's own. This chooses a test, and the label never does."""
        return False

    def _follows_dropout(self) -> bool:
        """Say whether the engine allows for the estimation of the dropout weights."""
        return False

    def _unit(self, sample: Sample) -> str | None:
        """Say what the engine takes to be independent: the ``"design"``'s PSUs, ``"cluster"``, or neither."""
        return "cluster" if sample.design is None else "design"
