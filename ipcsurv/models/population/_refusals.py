"""Which ways of sampling ``ModelBasedCDF`` refuses, and which need the design's weights and replicates."""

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


def check_inputs(inputs: Inputs, population: Any) -> None:
    """Refuse weights that change during a spell, and a call that leaves out the population."""
    if inputs.dropout is not None and inputs.wave is None:
        raise DesignError(
            "ModelBasedCDF has one weight for each unit, so it cannot use a dropout model whose weights "
            "change during a spell. If one interview gave all the durations, name it as wave=. Otherwise "
            "use KaplanMeier."
        )
    if population is None:
        raise InputError(
            "ModelBasedCDF needs fit(sample, population=frame), where the frame holds the auxiliary variable "
            "for every unit of the population, the sampled ones included."
        )


def check_units(sample: Sample, frame: ModelFrame) -> None:
    """Refuse rows that are not each a unit of the population."""
    if (repeated := np.bincount(sample.persons)[sample.persons] > 1).any():
        raise DesignError(
            f"ModelBasedCDF needs one duration for each person, but {at_rows(frame.rows[repeated])} share "
            "a person with another. Use KaplanMeier, which allows for several spells."
        )


def is_complex(sample: Sample) -> bool:
    """Say whether the units were drawn in any way but one by one, with equal chances."""
    design = sample.design
    if design is not None and not (isinstance(design, SurveyDesign) and design.n_psu == design.n):
        return True
    weights = sample.weights / sample._cases
    unequal = bool((np.abs(weights / weights[0] - 1) > _ROUNDING).any())
    return unequal or sample.clusters is not None or sample._dropout is not None
