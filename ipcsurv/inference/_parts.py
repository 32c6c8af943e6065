"""A prediction's first-order error, in the two parts that can be combined across predictions."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from ipcsurv._types import Floats
from ipcsurv.numerics import Influence, LowRank, Squares, mix

if TYPE_CHECKING:
    from ipcsurv.inference._coefficients import Coefficients


class Parts(NamedTuple):
    """What a statistic's ``_parts()`` returns.

    ``slopes`` is the ``k`` by ``p`` derivative in the working parameters. A profiled baseline adds ``own``,
    the rows' influence with the parameters fixed, and ``model``, whose units are the independent sources of
    the baseline's model-based variance.
    """

    slopes: Floats
    own: Influence | None = None
    model: Influence | None = None

    def mixed(self, matrix: sparse.csc_array) -> "Parts":
        """Return the parts of the combinations that the columns of ``matrix`` define."""
        own, model = (None if part is None else mix(part, matrix) for part in (self.own, self.model))
        return Parts(matrix.T @ self.slopes, own, model)

    def influence(self, coefficients: "Coefficients") -> Influence:
        left, right = coefficients.influence_on(self.slopes)
        if self.own is None:
            return LowRank(left, right)
        return self.own.plus(left, right) if len(right) else self.own

    def model_variances(self, coefficients: "Coefficients") -> Floats:
        variances = np.einsum("kp,kp->k", self.slopes @ coefficients.inverse_information, self.slopes)
        return variances if self.model is None else variances + self.model.variances(_each(self.model))

    def model_covariance(self, coefficients: "Coefficients") -> Floats:
        covariance = self.slopes @ coefficients.inverse_information @ self.slopes.T
        return covariance if self.model is None else covariance + self.model.covariance(_each(self.model))


def parts_of(statistic: Any) -> Parts:
    """Return the parts of what a family's ``_survival`` returned."""
    return statistic._parts()


def _each(sources: Influence) -> list[Squares]:
    return [Squares(np.arange(sources.shape[0]), np.ones(sources.shape[0]))]
