"""The scales on which intervals are made, and the way to each and back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ipcsurv._types import Floats

_MAX_MIXED = 2_000


class Scale(NamedTuple):
    """A transformation, its inverse, the size of its derivative, and the range of the estimates."""

    name: str
    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    bounds: tuple[float, float] = (0.0, 1.0)

    def limits(self, estimate: Floats, margin: Floats) -> Floats:
        """Return both limits. An estimate at the edge of the range has no place on the scale."""
        both = np.stack([-margin, margin])
        with np.errstate(all="ignore"):
            centre, slope = self.forward(estimate), self.slope(estimate)
            ends = np.sort(self.back(centre + both * slope), axis=0)
            return np.where(np.isfinite(centre + slope) & (margin > 0), ends, estimate + both).clip(
                *self.bounds
            )


_LINEAR = Scale("their own", np.positive, np.positive, np.ones_like, (-np.inf, np.inf))
_LOG = Scale("the log", np.log, np.exp, np.reciprocal)
SCALES = {
    "linear": _LINEAR,
    "positive": _LOG._replace(bounds=(0.0, np.inf)),
    "log-log": Scale(
        "the log-log",
        lambda p: np.log(-np.log(p)),
        lambda y: np.exp(-np.exp(y)),
        lambda p: -1 / (p * np.log(p)),
    ),
    "log": _LOG,
    "plain": _LINEAR._replace(bounds=(0.0, 1.0)),
    "logit": Scale("the logit", special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
    "arcsin": Scale(
        "the arcsin",
        lambda p: np.arcsin(np.sqrt(p)),
        lambda y: np.sin(y.clip(0, np.pi / 2)) ** 2,
        lambda p: 0.5 / np.sqrt(p * (1 - p)),
    ),
    "cloglog": Scale(
        "the complementary log-log",
        lambda p: np.log(-np.log1p(-p)),
        lambda y: -np.expm1(-np.exp(y)),
        lambda p: -1 / ((1 - p) * np.log1p(-p)),
    ),
    "nonnegative": _LINEAR._replace(bounds=(0.0, np.inf)),
    "inverted": _LINEAR,
}


def scales_that_fit(
    estimate: Floats, margin: Floats, ends: Floats, likely: Sequence[str]
) -> list[str | None]:
    """Name the scale on which each row's limits were made in every file, for rows that no record knows.

    The arrays are files by rows, and ``ends`` holds both limits. The ``likely`` scales are tried first.
    """

    def fitting(rows: slice) -> str | None:
        given = ends[:, :, rows]
        known = np.isfinite(given)
        for name in dict.fromkeys([*likely, *SCALES]):
            found = SCALES[name].limits(estimate[:, rows], margin[:, rows])
            if np.allclose(found[known], given[known], rtol=1e-9, atol=1e-15):
                return name
        return None

    width = estimate.shape[1]
    if (whole := fitting(slice(None))) is not None or width > _MAX_MIXED:
        return [whole] * width
    each = [fitting(slice(j, j + 1)) for j in range(width)]
    return [None] * width if None in each else each
