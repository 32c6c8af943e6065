"""The pieces of a piecewise exponential model: where they are cut, and what the data put in each."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ipcsurv._checks import at_rows, check_count, check_size, count, few
from ipcsurv._limits import MAX_CUTS, MAX_PIECES
from ipcsurv._single_precision import without_rounding, written_floats
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.exceptions import InputError
from ipcsurv.formula import ModelFrame
from ipcsurv.models.parametric._hazard_likelihood import Durations
from ipcsurv.models.parametric._piecewise_likelihood import (
    quantile_cuts,
    snap_to_cuts,
    time_in_cells,
)
from ipcsurv.numerics import Exposure

_DEFAULT_PIECES = 10
_EVENTS_A_PIECE = 20


@dataclass(frozen=True)
class Pieces:
    """The cuts and strata, with each cell's events and time at risk, counted without sampling weights.

    ``keys`` and ``labels`` describe each stratum.
    """

    cuts: Floats
    keys: pd.DataFrame
    labels: list[str]
    events: Ints
    time_at_risk: Floats

    @property
    def starts(self) -> Floats:
        return np.append(0.0, self.cuts)

    @property
    def stops(self) -> Floats:
        return np.append(self.cuts, np.inf)

    def time_in_cells(self, start: Floats | float, stop: Floats, strata: Ints) -> sparse.csr_array:
        if np.isinf(stop).any():
            raise InputError("times must be finite, because the last piece has no end.")
        return time_in_cells(start, snap_to_cuts(stop, self.cuts), strata, len(self.labels), self.cuts)

    def cells_at(self, times: Floats, strata: Ints) -> sparse.csr_array:
        """Mark the cell in which each time lies."""
        cells, n = strata * len(self.starts) + np.searchsorted(self.cuts, times), len(times)
        return sparse.csr_array((np.ones(n), (np.arange(n), cells)), (n, len(self.events)))

    def warn_of_zero_rates(self, cells: Bools) -> None:
        if cells.any():
            barren = (self.events.reshape(len(self.labels), -1).sum(axis=1) == 0).any()
            fault = "The likelihood puts" if self.events[cells].any() else "There are"
            warn(
                f"{fault} no events in {self.describe(cells)}. The rate there is zero, with no standard "
                "error, and the intervals of curves ignore that uncertainty. "
                + ("A whole stratum has none: merge it with another." if barren else "Use fewer cuts.")
            )

    def describe(self, cells: Bools) -> str:
        found = np.flatnonzero(cells)
        names = [
            f"{self.labels[stratum]} ({self.starts[piece]:g}, {self.stops[piece]:g}]".lstrip()
            for stratum, piece in zip(*np.divmod(found[:3], len(self.starts)), strict=True)
        ]
        return f"{count(len(found), 'piece')}: {'; '.join(names)}{' and more' * (len(found) > 3)}"


def divide_time(frame: ModelFrame, times: Durations, cuts: Any, counts: Floats) -> tuple[Pieces, Exposure]:
    """Choose the cuts, share out each row's time, and say which pieces have no rate."""
    (response,), groups, event, strata = frame.responses, frame.strata, times.ended, times.strata
    keys, labels = (pd.DataFrame(), [""]) if groups is None else (groups.keys, groups.labels)
    chosen = _choose_cuts(cuts, response.stop[event], counts[event], len(labels))
    cuts = times.spaced(chosen, 0.0) if cuts is None else chosen
    start, stop = (snap_to_cuts(t, cuts) for t in (times.entry, response.stop))
    exposure = Exposure.of(start, stop, strata, len(labels), cuts)
    events = np.bincount(exposure.last_cells[event], counts[event], exposure.n_cells).astype(np.int64)
    pieces = Pieces(cuts, keys, labels, events, exposure.by_cell(counts))
    unseen = pieces.time_at_risk == 0
    if (unseen & (events > 0)).any():
        raise InputError(
            f"In {response.label}, there are events but no time at risk in "
            f"{pieces.describe(unseen & (events > 0))}, so the rate is infinite. See "
            f"{at_rows(frame.rows[event & unseen[exposure.last_cells]])}. Merge strata, or use CoxPH."
        )
    if unseen.any():
        warn(
            f"Nobody is at risk in {pieces.describe(unseen)}. The rate there is missing, and so is every "
            "curve that passes through. The coefficients are not affected. Use fewer cuts."
        )
    return pieces, exposure


def _choose_cuts(cuts: Any, event_times: Floats, counts: Floats, n_strata: int) -> Floats:
    """Return the sorted inner cuts. ``counts`` says how many events each of ``event_times`` stands for."""
    if cuts is None:
        cuts = int(np.clip(counts.sum() // (_EVENTS_A_PIECE * n_strata), 1, _DEFAULT_PIECES))
    if isinstance(cuts, numbers.Integral):
        chosen = quantile_cuts(event_times, counts, check_count("cuts", cuts, high=MAX_CUTS.most))
    else:
        chosen = _given_cuts(cuts)
    check_size("The table of rates", n_strata * (len(chosen) + 1), MAX_PIECES, "Use fewer pieces or strata.")
    return chosen


def _given_cuts(cuts: Any) -> Floats:
    try:
        values = np.asarray(cuts)
        values = written_floats(values) if values.dtype.kind in "iufO" else np.asarray(np.nan)
    except (TypeError, ValueError):
        values = np.asarray(np.nan)
    if values.ndim != 1:
        raise InputError(
            f"cuts must be a list of times, such as [10, 20], or a whole number of pieces, not {cuts!r}."
        )
    if (bad := ~(values >= 0)).any():
        raise InputError(f"cuts must not be negative or missing, but they include {few(values[bad])}.")
    check_size("The list of cuts", len(values), MAX_CUTS, "Use fewer pieces, or CoxPH.")
    # The first piece starts at zero and the last has no end, whether or not the user says so.
    return np.unique(without_rounding(values[(values > 0) & (values < np.inf)]))
