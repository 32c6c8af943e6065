"""Refusing the ways of sampling that ``ModelBasedCDF`` cannot allow for."""

from typing import Any

import numpy as np

from ipcsurv._checks import at_rows
from ipcsurv.exceptions import DesignError, InputError
from ipcsurv.formula import ModelFrame
from ipcsurv.inference import Inputs
from ipcsurv.survey import SurveyDesign
from ipcsurv.variance import Sample

# Enough for a weight that went through single precision.
_ROUNDING = 1e-6
_USE_KAPLAN_MEIER = "Use KaplanMeier, which allows for weights, clusters and dropout."


def check_inputs(inputs: Inputs, population: Any) -> None:
    """Refuse the arguments of ``fit`` that contradict ignorable sampling, or leave out the population."""
    if inputs.dropout is not None:
        raise DesignError(
            "ModelBasedCDF cannot use a dropout model, whose weights are unequal: it assumes that sampling "
            f"and censoring are ignorable. {_USE_KAPLAN_MEIER}"
        )
    design = inputs.design
    if design is not None and not (isinstance(design, SurveyDesign) and design.n_psu == design.n):
        kind = "clustered design" if isinstance(design, SurveyDesign) else "design's replicate weights"
        raise DesignError(
            f"ModelBasedCDF cannot use a {kind}: its bootstrap samples units one by one. {_USE_KAPLAN_MEIER}"
        )
    if population is None:
        raise InputError(
            "ModelBasedCDF needs fit(sample, population=frame), where the frame holds the auxiliary variable "
            "for every unit of the population, the sampled ones included."
        )


def check_sampling(sample: Sample, frame: ModelFrame) -> None:
    """Refuse unequal weights, and rows that are not independent units."""
    if frame.cluster is not None:
        raise DesignError(
            f"ModelBasedCDF cannot use cluster(): its bootstrap samples units one by one. {_USE_KAPLAN_MEIER}"
        )
    if (repeated := np.bincount(sample.persons)[sample.persons] > 1).any():
        raise DesignError(
            f"ModelBasedCDF needs one duration for each person, but {at_rows(frame.rows[repeated])} share "
            f"a person with another. {_USE_KAPLAN_MEIER}"
        )
    weights = sample._scale * sample.weights / (1 if sample.freq_weights is None else sample.freq_weights)
    if (unequal := np.abs(weights / weights[0] - 1) > _ROUNDING).any():
        raise DesignError(
            f"The sampling weights are unequal: they run from {weights.min():.7g} to {weights.max():.7g}, "
            f"and differ from the first in {at_rows(frame.rows[unequal])}. ModelBasedCDF assumes that "
            f"sampling is ignorable, and has no use for weights. {_USE_KAPLAN_MEIER}"
        )
