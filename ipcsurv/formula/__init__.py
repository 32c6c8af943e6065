"""From R formula text to a model frame to matrices."""

from ipcsurv.formula._coding import part_of
from ipcsurv.formula._columns import to_python
from ipcsurv.formula._elimination import labelled, right_side, terms_to_keep, weakest
from ipcsurv.formula._evaluate import Scope
from ipcsurv.formula._foreign import formula_text
from ipcsurv.formula._frame import (
    ModelFrame,
    evaluate_mask,
    evaluate_numbers,
    expression_names,
    formula_columns,
    formula_sides,
    model_frame,
)
from ipcsurv.formula._grouping import Grouping, group_by
from ipcsurv.formula._left_side import Outcome, response_nodes
from ipcsurv.formula._parser import parse_expression, parse_formula
from ipcsurv.formula._response import Response
from ipcsurv.formula._right_side import read_variable
from ipcsurv.formula._row_kinds import (
    dated_at_interviews,
    evidence_of_pieces,
    joined_pieces,
    repeated_person,
    unheeded_ongoing,
)
from ipcsurv.formula._spec import NewData, Spec
from ipcsurv.formula._syntax import Node, name_node, number_text
from ipcsurv.formula._terms import Terms, expand
from ipcsurv.formula._values import Factor, as_factor, as_numbers, is_missing, level_label, one_number, take

__all__ = [
    "Factor",
    "Grouping",
    "ModelFrame",
    "NewData",
    "Node",
    "Outcome",
    "Response",
    "Scope",
    "Spec",
    "Terms",
    "as_factor",
    "as_numbers",
    "dated_at_interviews",
    "evaluate_mask",
    "evaluate_numbers",
    "evidence_of_pieces",
    "expand",
    "expression_names",
    "formula_columns",
    "formula_sides",
    "formula_text",
    "group_by",
    "is_missing",
    "joined_pieces",
    "labelled",
    "level_label",
    "model_frame",
    "name_node",
    "number_text",
    "one_number",
    "parse_expression",
    "parse_formula",
    "part_of",
    "read_variable",
    "repeated_person",
    "response_nodes",
    "right_side",
    "take",
    "terms_to_keep",
    "to_python",
    "unheeded_ongoing",
    "weakest",
]
