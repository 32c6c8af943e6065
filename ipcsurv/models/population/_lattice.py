"""Durations that are recorded in whole periods."""

from dataclasses import dataclass

import numpy as np

from ipcsurv._types import Floats

# In periods. It admits twelfths of a year that went through single precision, or four decimals.
_ON_LATTICE = 2e-3
# A few events may lie off the lattice, such as spells of no length that were recoded to half a period.
_MOST = 0.9
_FINEST = 6
# Predictions often fall exactly half-way, and rounding error must not decide which way they go.
_HALF = 0.5 + 1e-6


@dataclass(frozen=True)
class Lattice:
    """The times ``origin + k * unit``. Recorded times lie within ``slack`` of them."""

    unit: float
    origin: float = 0.0
    slack: float = 0.0

    def nearest(self, times: Floats) -> Floats:
        return self.origin + self.unit * np.ceil((times - self.origin) / self.unit - _HALF)

    def floor(self, times: Floats) -> Floats:
        return self.origin + self.unit * np.floor((times + self.slack - self.origin) / self.unit)

    def edge(self, times: Floats) -> Floats:
        """Return the longest continuous duration that is recorded as no more than each time."""
        return self.floor(times) + self.unit * _HALF


def find_lattice(event_times: Floats) -> Lattice | None:
    """Return the lattice of the event times, if some are tied. Censoring often follows another clock."""
    distinct, counts = np.unique(event_times, return_counts=True)
    if not 1 < len(distinct) < len(event_times):
        return None
    gaps = np.sort(np.diff(distinct))
    # Any two times lie on a lattice through themselves, so it must pass through zero as well.
    anchor = distinct[counts.argmax()] if len(distinct) > 2 else 0.0
    for rough in (gaps[(len(gaps) - 1) // 2], *(gaps[0] / np.arange(1, _FINEST + 1))):
        alike = gaps[np.abs(gaps / rough - 1) < 2 * _ON_LATTICE]
        unit = float(alike.mean() if len(alike) else rough)
        multiples = (distinct - anchor) / unit
        off = np.abs(multiples - np.rint(multiples))
        on = off < _ON_LATTICE
        if counts[on].sum() >= _MOST * counts.sum() and on.sum() >= 0.7 * len(distinct):
            origin = anchor - unit * np.floor(anchor / unit + _ON_LATTICE)
            shift = abs(origin) if abs(origin) < _ON_LATTICE * unit else 0.0
            return Lattice(unit, 0.0 if shift else float(origin), float(2 * (off[on].max() * unit + shift)))
    return None
