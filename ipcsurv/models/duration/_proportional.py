"""What the proportional hazards models share: a baseline for each stratum, and where it is centred."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ipcsurv._types import Bools, Floats, Ints
from ipcsurv._warn import warn
from ipcsurv.formula import ModelFrame, NewData
from ipcsurv.numerics import Centring, centre_by_stratum, reference_point
from ipcsurv.variance import Sample

LARGEST_LOG_RISK = 300.0


@dataclass(frozen=True)
class WorkingScale:
    """How a fit's covariates became its working columns, and the point at which R centres its baseline."""

    centring: Centring
    centre: Floats
    mean_offset: float
    estimable: Bools

    def keeping(self, estimable: Bools) -> "WorkingScale":
        """Return the scale of a fit that has only these columns."""
        return replace(self, estimable=estimable)

    @property
    def transform(self) -> Floats:
        """The matrix that turns working parameters into coefficients."""
        return np.diag(1 / self.centring.scales[self.estimable])

    def rows(self, new: NewData) -> tuple[Floats, Floats, Ints]:
        """Return the working covariates, the offsets and the strata of new rows."""
        strata = np.zeros(len(new.matrix), dtype=np.intp) if new.strata is None else new.strata
        offset = (0.0 if new.offset is None else new.offset) - self.centring.offset_centres[strata]
        return self.centring.working(new.matrix, strata, self.estimable), offset, strata

    def origin(self, centered: bool) -> tuple[Floats, float]:
        """Return the covariates and the offset that a baseline or a prediction is relative to."""
        return (self.centre, self.mean_offset) if centered else (np.zeros(len(self.centre)), 0.0)

    def describe_origin(self, centered: bool) -> str:
        """Return a second line for the axis of a baseline, if there are covariates to hold anywhere."""
        if not len(self.centre):
            return ""
        if not (centered and (self.centre.any() or self.mean_offset)):
            return "\nwith covariates at zero"
        return "\nwith covariates at their means" + ", indicators at zero" * (not self.centre.all())

    def reference(self, centered: bool, parameters: Floats) -> tuple[Floats, Floats]:
        """Return the baseline's working covariates and offset in each stratum."""
        centre, offset = self.origin(centered)
        offsets = offset - self.centring.offset_centres
        matrix = self.centring.working(centre[None], np.arange(len(offsets)), self.estimable)
        if np.abs(matrix @ parameters + offsets).max() > LARGEST_LOG_RISK:
            warn("Zero is so far from the covariates that the baseline there overflows. Use centered=True.")
        return matrix, offsets


def working_matrix(
    frame: ModelFrame, sample: Sample, matrix: Any = None, in_place: bool = False
) -> tuple[Any, Floats | None, WorkingScale]:
    """Return the frame's matrix and offset, scaled and centred in each stratum, and how to do so again.

    ``matrix`` stands in for the frame's own. A sparse one stays sparse.
    ``in_place`` leaves a dense one held by columns.
    """
    matrix, weights = frame.pop_matrix() if matrix is None else matrix, sample.weights
    # R weights the columns' means, except when rows have start times.
    counts = sample._cases
    centre = reference_point(matrix, weights if frame.responses[0].start is None else counts)
    mean_offset = 0.0 if frame.offset is None else float(np.average(frame.offset, weights=weights))
    strata, n_strata = (None, 1) if frame.strata is None else (frame.strata.codes, frame.strata.n)
    x, offset, centring = centre_by_stratum(matrix, frame.offset, strata, n_strata, in_place)
    return x, offset, WorkingScale(centring, centre, mean_offset, np.ones(len(centre), dtype=bool))
