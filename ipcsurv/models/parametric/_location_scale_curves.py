"""Quantiles and survival of a location-scale model at new rows, with their derivatives in the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.parametric._error_laws import Law, LogGamma, in_shape


@dataclass(frozen=True)
class WorkingRows:
    """New rows in working units. A working time ``u`` is ``origin + unit * u`` on the model's scale.

    ``scales`` gives the position of each row's log scale among the parameters, unless the scale is fixed.
    A ``LogGamma`` law takes its shape from the last parameter.
    """

    law: Law
    matrix: Floats
    origin: Floats
    unit: float
    scales: Ints | None

    def _predictors(self, parameters: Floats) -> tuple[Floats, Floats | float]:
        location = self.matrix @ parameters[: self.matrix.shape[1]]
        return location, 1.0 if self.scales is None else np.exp(parameters[self.scales])

    def _law(self, parameters: Floats) -> Law:
        return LogGamma(float(parameters[-1])) if isinstance(self.law, LogGamma) else self.law

    def _jacobian(
        self, parameters: Floats, by_location: Floats, by_log_scale: Floats, under: Callable[[Law], Floats]
    ) -> Floats:
        jacobian = np.zeros((len(self.matrix), len(parameters)))
        jacobian[:, : self.matrix.shape[1]] = self.matrix * by_location[:, None]
        if self.scales is not None:
            jacobian[np.arange(len(jacobian)), self.scales] = by_log_scale
        if isinstance(self.law, LogGamma):
            jacobian[:, -1] = in_shape(under, parameters[-1])[1]
        return jacobian

    def quantile(self, shares: Floats | None, parameters: Floats, law: Law | None = None) -> Floats:
        """Return each row's quantile, or with no ``shares`` its location."""
        location, scale = self._predictors(parameters)
        z = 0.0 if shares is None else (law or self._law(parameters)).quantile(shares)
        return self.origin + self.unit * (location + scale * z)

    def quantile_jacobian(self, shares: Floats | None, parameters: Floats) -> Floats:
        (_, scale), n = self._predictors(parameters), len(self.matrix)
        z = np.zeros(n) if shares is None else self._law(parameters).quantile(shares)
        under = partial(self.quantile, shares, parameters)
        return self._jacobian(parameters, np.full(n, self.unit), self.unit * scale * z, under)

    def _standard(self, y: Floats, parameters: Floats) -> tuple[Floats, Floats | float]:
        location, scale = self._predictors(parameters)
        # The bounds lie past where any law has mass, and keep infinite times out of the arithmetic.
        return np.clip(((y - self.origin) / self.unit - location) / scale, -750.0, 700.0), scale

    def survival(self, y: Floats, parameters: Floats, law: Law | None = None) -> Floats:
        """Return the chance that each row's time, on the model's scale, exceeds ``y``."""
        z, _ = self._standard(y, parameters)
        return np.where(np.isinf(y), y < 0, np.exp((law or self._law(parameters)).log_ending(z, 0.0)[0]))

    def survival_jacobian(self, y: Floats, parameters: Floats) -> Floats:
        z, scale = self._standard(y, parameters)
        density = np.exp(self._law(parameters).log_ending(z, 1.0)[0]) * np.isfinite(y)
        return self._jacobian(parameters, density / scale, density * z, partial(self.survival, y, parameters))
