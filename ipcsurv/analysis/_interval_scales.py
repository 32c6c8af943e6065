"""The scale on which a table's intervals were made, and the way to that scale and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ipcsurv._types import Floats
from ipcsurv.numerics._confidence import CONF_TYPES, limits


class Link(NamedTuple):
    """A transformation, its inverse, and the size of its derivative."""

    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]


_SAME, _LOG = Link(np.positive, np.positive, np.ones_like), Link(np.log, np.exp, np.reciprocal)
LINKS = {
    "linear": _SAME,
    "plain": _SAME,
    "positive": _LOG,
    "log": _LOG,
    "log-log": Link(
        lambda p: np.log(-np.log(p)), lambda y: np.exp(-np.exp(y)), lambda p: -1 / (p * np.log(p))
    ),
    "logit": Link(special.logit, special.expit, lambda p: 1 / (p * (1 - p))),
    "arcsin": Link(
        lambda p: np.arcsin(np.sqrt(p)), lambda y: np.sin(y) ** 2, lambda p: 0.5 / np.sqrt(p * (1 - p))
    ),
}


def scale_of(estimate: Floats, margin: Floats, low: Floats, high: Floats) -> str | None:
    """Name the scale on which ``estimate +- margin`` gives these limits, if any does."""
    given = np.array([low, high])
    known = np.isfinite(given)
    for scale in ("linear", "positive", *CONF_TYPES):
        if np.allclose(np.array(limits(estimate, margin, scale))[known], given[known], rtol=1e-9, atol=0):
            return scale
    return None
