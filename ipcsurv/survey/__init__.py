"""Designs, replicate weights and calibration."""

from ipcsurv.survey._adjustments import calibrated, constraints, raked, stage_units, trimmed
from ipcsurv.survey._base import Design
from ipcsurv.survey._calibration import read_distance
from ipcsurv.survey._calibration_equations import Distance
from ipcsurv.survey._columns import stage_columns
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.survey._generated_replicates import generate_replicates
from ipcsurv.survey._interface import (
    describe_design,
    independent_units,
    make_replicates,
    own_replicates,
    psu_codes,
    residual_maps,
    roster_of,
    sampled_share,
    second_phase,
    square_terms,
    variance_units,
    with_replicates,
)
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._replicates import Replicates, Source
from ipcsurv.survey._two_phase import TwoPhaseDesign
from ipcsurv.survey._units import Cases, StratifiedUnits, Units

__all__ = [
    "Cases",
    "Design",
    "Distance",
    "ReplicateDesign",
    "Replicates",
    "Source",
    "StratifiedUnits",
    "SurveyDesign",
    "TwoPhaseDesign",
    "Units",
    "calibrated",
    "constraints",
    "describe_design",
    "generate_replicates",
    "independent_units",
    "make_replicates",
    "own_replicates",
    "psu_codes",
    "raked",
    "read_distance",
    "residual_maps",
    "roster_of",
    "sampled_share",
    "second_phase",
    "square_terms",
    "stage_columns",
    "stage_units",
    "trimmed",
    "variance_units",
    "with_replicates",
]
