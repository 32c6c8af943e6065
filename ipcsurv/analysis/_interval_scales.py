"""The scale on which a table's intervals were made, and the way to that scale and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ipcsurv._types import Floats, Ints
from ipcsurv.numerics import CONF_TYPES, limits

_MAX_MIXED = 2_000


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


def scales_of(
    estimate: Floats, margin: Floats, low: Floats, high: Floats, by_row: bool
) -> dict[str | None, Ints]:
    """Sort the columns of arrays of files by estimates under their scales. Most tables have only one."""
    arrays, width = (estimate, margin, low, high), estimate.shape[1]
    whole = _scale_of(*(values.ravel() for values in arrays))
    if whole is not None or not by_row or width > _MAX_MIXED:
        return {whole: np.arange(width)}
    each = np.array([_scale_of(*(values[:, j] for values in arrays)) for j in range(width)], dtype=object)
    if None in each:
        return {None: np.arange(width)}
    return {scale: np.flatnonzero(each == scale) for scale in dict.fromkeys(each)}


def _scale_of(estimate: Floats, margin: Floats, low: Floats, high: Floats) -> str | None:
    """Name the scale on which ``estimate +- margin`` gives these limits, if any does."""
    given = np.array([low, high])
    known = np.isfinite(given)
    for scale in ("linear", "positive", *CONF_TYPES):
        if np.allclose(np.array(limits(estimate, margin, scale))[known], given[known], rtol=1e-9, atol=0):
            return scale
    return None
