"""Quantiles and survival of a location-scale model at new rows, with their derivatives in the parameters."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats, Ints
from ipcsurv.models.parametric._error_laws import Law


@dataclass(frozen=True)
class Profiles:
    """New rows in working units. A working time ``u`` is ``origin + unit * u`` on the model's scale.

    ``scales`` gives the position of each row's log scale among the parameters, unless the scale is fixed.
    """

    law: Law
    matrix: Floats
    origin: Floats
    unit: float
    scales: Ints | None

    def _predictors(self, parameters: Floats) -> tuple[Floats, Floats | float]:
        location = self.matrix @ parameters[: self.matrix.shape[1]]
        return location, 1.0 if self.scales is None else np.exp(parameters[self.scales])

    def _jacobian(self, parameters: Floats, by_location: Floats, by_log_scale: Floats) -> Floats:
        jacobian = np.zeros((len(self.matrix), len(parameters)))
        jacobian[:, : self.matrix.shape[1]] = self.matrix * by_location[:, None]
        if self.scales is not None:
            jacobian[np.arange(len(jacobian)), self.scales] = by_log_scale
        return jacobian

    def quantile(self, z: Floats, parameters: Floats) -> Floats:
        """Return the point ``z`` scales above each location."""
        location, scale = self._predictors(parameters)
        return self.origin + self.unit * (location + scale * z)

    def quantile_jacobian(self, z: Floats, parameters: Floats) -> Floats:
        _, scale = self._predictors(parameters)
        return self._jacobian(parameters, np.full(len(z), self.unit), self.unit * scale * z)

    def _standard(self, y: Floats, parameters: Floats) -> tuple[Floats, Floats | float]:
        location, scale = self._predictors(parameters)
        # The bounds lie past where any law has mass, and keep infinite times out of the arithmetic.
        return np.clip(((y - self.origin) / self.unit - location) / scale, -750.0, 700.0), scale

    def survival(self, y: Floats, parameters: Floats) -> Floats:
        """Return the chance that each row's time, on the model's scale, exceeds ``y``."""
        z, _ = self._standard(y, parameters)
        return np.where(y == np.inf, 0.0, np.exp(self.law.log_ending(z, 0.0)[0]))

    def survival_jacobian(self, y: Floats, parameters: Floats) -> Floats:
        z, scale = self._standard(y, parameters)
        density = np.exp(self.law.log_ending(z, 1.0)[0]) * np.isfinite(y)
        return self._jacobian(parameters, density / scale, density * z)
