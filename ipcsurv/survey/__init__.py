"""Designs, replicate weights and calibration."""

from ipcsurv.survey._adjustments import calibrated, constraints, raked, stage_units, trimmed
from ipcsurv.survey._base import Design
from ipcsurv.survey._calibration import read_distance
from ipcsurv.survey._calibration_equations import Distance
from ipcsurv.survey._columns import stage_columns
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.survey._generated_replicates import generate_replicates
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._replicates import MultiplierSource, Replicates
from ipcsurv.survey._two_phase import TwoPhaseDesign
from ipcsurv.survey._units import CaseUnits, StratifiedUnits, Units

__all__ = [
    "CaseUnits",
    "Design",
    "Distance",
    "MultiplierSource",
    "ReplicateDesign",
    "Replicates",
    "StratifiedUnits",
    "SurveyDesign",
    "TwoPhaseDesign",
    "Units",
    "calibrated",
    "constraints",
    "generate_replicates",
    "raked",
    "read_distance",
    "stage_columns",
    "stage_units",
    "trimmed",
]
