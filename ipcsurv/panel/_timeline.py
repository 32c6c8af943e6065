"""Each person's moments in time, searched for many people at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints


@dataclass(frozen=True)
class Timeline:
    """Moments sorted by person and then by time, which can be searched for many people at once."""

    times: Floats
    _distinct: Floats
    _keys: Ints

    @classmethod
    def of(cls, person: Ints, times: Floats) -> "Timeline":
        """Index moments that are already sorted."""
        distinct, rank = np.unique(times, return_inverse=True)
        return cls(times, distinct, person * (len(distinct) + 1) + rank)

    def search(self, person: Ints, times: Floats | float, side: Any) -> Ints:
        """Return ``searchsorted`` within each person's own moments, as positions among all of them."""
        rank = np.searchsorted(self._distinct, times, side)
        return np.searchsorted(self._keys, person * (len(self._distinct) + 1) + rank)

    def latest(self, person: Ints, times: Floats) -> Ints:
        """Return the position of each person's last moment at or before a time, or -1."""
        past = self.search(person, times, "right")
        return np.where(past > self.search(person, -np.inf, "left"), past - 1, -1)

    def cut(self, person: Ints, lower: Floats, upper: Floats) -> tuple[Ints, Ints, Bools, Bools]:
        """Cut spans at the moments strictly inside them.

        Returns each piece's span, the position of the moment that closes it, and whether it is the span's
        first and its last.
        """
        first = self.search(person, lower, "right")
        sizes = np.maximum(self.search(person, upper, "left") - first, 0) + 1
        span = np.repeat(np.arange(len(sizes)), sizes)
        step = np.arange(len(span)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        return span, first[span] + step, step == 0, step == sizes[span] - 1
