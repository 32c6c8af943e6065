"""The core of every estimator: ``fit``, the sample, and the hand-over of a statistic to an engine."""

from ipcsurv.inference._coefficients import Coefficients, Derived, OfCoefficients, Parts
from ipcsurv.inference._differences import differences
from ipcsurv.inference._equations import EstimatingEquations, Evaluated
from ipcsurv.inference._estimator import Estimator
from ipcsurv.inference._linking import analysis_table, design_persons, keeping_ids, with_design_columns
from ipcsurv.inference._long_tables import (
    as_index,
    check_table_size,
    crossed,
    exponentiated,
    keyed,
    row_names,
    value_text,
    with_labels,
)
from ipcsurv.inference._matching import Needs, for_average
from ipcsurv.inference._one_unit import groups_in_one_unit, terms_on_one_unit
from ipcsurv.inference._people import cluster_by
from ipcsurv.inference._prepare import Inputs, Prepared, subset_mask
from ipcsurv.inference._sampled import Sampled, sampled
from ipcsurv.inference._state import DegreesOfFreedom, FitState, Source, Variance, sources_of
from ipcsurv.inference._summary_head import describe_data, describe_inference

__all__ = [
    "Coefficients",
    "DegreesOfFreedom",
    "Derived",
    "EstimatingEquations",
    "Estimator",
    "Evaluated",
    "FitState",
    "Inputs",
    "Needs",
    "OfCoefficients",
    "Parts",
    "Prepared",
    "Sampled",
    "Source",
    "Variance",
    "analysis_table",
    "as_index",
    "check_table_size",
    "cluster_by",
    "crossed",
    "describe_data",
    "describe_inference",
    "design_persons",
    "differences",
    "exponentiated",
    "for_average",
    "groups_in_one_unit",
    "keeping_ids",
    "keyed",
    "row_names",
    "sampled",
    "sources_of",
    "subset_mask",
    "terms_on_one_unit",
    "value_text",
    "with_design_columns",
    "with_labels",
]
