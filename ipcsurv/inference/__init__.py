"""The core of every estimator: ``fit``, the sample, and the hand-over of a statistic to an engine."""

from ipcsurv.inference._coefficients import Coefficients, Derived
from ipcsurv.inference._estimator import RESULT_COLUMNS, Estimator, state_of
from ipcsurv.inference._isolation import groups_in_one_unit
from ipcsurv.inference._linking import analysis_table, design_persons, with_design_columns
from ipcsurv.inference._long_tables import as_index, check_table_size, crossed, exponentiated, keyed
from ipcsurv.inference._one_unit import find_one_unit
from ipcsurv.inference._parts import Parts, parts_of
from ipcsurv.inference._prepare import Inputs, Prepared, subset_mask
from ipcsurv.inference._row_labels import row_names, value_text, with_labels
from ipcsurv.inference._state import DegreesOfFreedom, FitState, Source, Variance, sources_of

__all__ = [
    "RESULT_COLUMNS",
    "Coefficients",
    "DegreesOfFreedom",
    "Derived",
    "Estimator",
    "FitState",
    "Inputs",
    "Parts",
    "Prepared",
    "Source",
    "Variance",
    "analysis_table",
    "as_index",
    "check_table_size",
    "crossed",
    "design_persons",
    "exponentiated",
    "find_one_unit",
    "groups_in_one_unit",
    "keyed",
    "parts_of",
    "row_names",
    "sources_of",
    "state_of",
    "subset_mask",
    "value_text",
    "with_design_columns",
    "with_labels",
]
