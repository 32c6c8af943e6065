"""Some rows' linear predictors, and how they change when one column of the data is set to a value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ipcsurv._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Change:
    """Row i of a matrix gains ``values[kinds[i]]`` in some ``columns``, and has this stratum and offset.

    A level of a factor changes few columns, so its levels together take little more room than one matrix.
    """

    kinds: Ints
    columns: Ints
    values: Floats
    strata: Ints | None
    offset: Floats | None

    def applied(self, matrix: Floats) -> Floats:
        changed = matrix.copy()
        changed[:, self.columns] += self.values[self.kinds]
        return changed

    def placed(self, positions: Ints, estimable: Bools) -> "Change":
        """Return the change of a matrix from ``Covariates.placed``."""
        own = positions[self.columns]
        known = estimable[own]
        return replace(self, columns=(np.cumsum(estimable) - 1)[own[known]], values=self.values[:, known])


@dataclass(frozen=True)
class Predictors:
    """Some rows' linear predictors.

    With one predictor, ``matrix`` has a column for each estimable coefficient. With several, it has the
    columns that they share, and ``loadings``, predictors by columns by coefficients, gives each its
    multiples of them.
    """

    matrix: Floats
    offset: Floats | float
    loadings: Floats | None = None
    #: What a setting adds to ``matrix``, which all the settings share.
    change: Change | None = None

    def at(self, coefficients: Floats) -> Floats:
        own = coefficients[None] if self.loadings is None else self.loadings @ coefficients
        values = own @ self.matrix.T + self.offset
        if (change := self.change) is not None and len(change.columns):
            values += (own[:, change.columns] @ change.values.T).take(change.kinds, axis=1)
        return values.T

    def totals(self, mixture: Any) -> Floats:
        """Return a dense or sparse matrix of mixtures by rows, times the changed matrix."""
        totals = mixture @ self.matrix
        if (change := self.change) is not None and len(change.columns):
            totals[:, change.columns] += mixture @ change.values.take(change.kinds, axis=0)
        return totals

    def slopes(self, mixture: sparse.csr_array, derivatives: Floats) -> Floats:
        """Return mixtures by means by coefficients, given the inverse link's ``derivatives``."""

        def totals(factors: Floats) -> Floats:
            entries = mixture.data * factors[mixture.indices], mixture.indices, mixture.indptr
            return self.totals(sparse.csr_array(entries, mixture.shape))

        if self.loadings is None:
            return totals(derivatives[:, 0, 0])[:, None]
        by_mean = [
            sum(totals(own[:, m]) @ each for m, each in enumerate(self.loadings))
            for own in derivatives.transpose(1, 0, 2)
        ]
        return np.stack(by_mean, axis=1)
