"""Reading users' columns: frame libraries, types, times and missing codes."""

from ipcsurv.tables._close_times import (
    all_whole,
    match_precision,
    merge_close_times,
    merge_equal_digits,
    merge_span_times,
)
from ipcsurv.tables._frames import (
    as_floats,
    as_frame,
    as_weights,
    as_written,
    column,
    column_name,
    key_index,
    match_keys,
    numeric_remedy,
    require_complete,
)
from ipcsurv.tables._labels import ColumnLabel, Labels, Part
from ipcsurv.tables._libraries import foreign_column
from ipcsurv.tables._missing_codes import (
    Missing,
    is_coded,
    looks_like_year_month,
    means_no_answer,
    suspect_codes,
    suspect_labels,
)
from ipcsurv.tables._stata_sas import decoded
from ipcsurv.tables._value_labels import (
    Level,
    categorical,
    code_of,
    code_text,
    find_level,
    has_codes,
    numeric_codes,
    set_labels,
    stack_labelled,
    variable_labels,
)

__all__ = [
    "ColumnLabel",
    "Labels",
    "Level",
    "Missing",
    "Part",
    "all_whole",
    "as_floats",
    "as_frame",
    "as_weights",
    "as_written",
    "categorical",
    "code_of",
    "code_text",
    "column",
    "column_name",
    "decoded",
    "find_level",
    "foreign_column",
    "has_codes",
    "is_coded",
    "key_index",
    "looks_like_year_month",
    "match_keys",
    "match_precision",
    "means_no_answer",
    "merge_close_times",
    "merge_equal_digits",
    "merge_span_times",
    "numeric_codes",
    "numeric_remedy",
    "require_complete",
    "set_labels",
    "stack_labelled",
    "suspect_codes",
    "suspect_labels",
    "variable_labels",
]
