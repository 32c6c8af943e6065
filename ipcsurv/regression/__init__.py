"""What every regression shares, whatever its outcome: coefficients, tests, predictions and effects."""

from ipcsurv.regression._backward import backward, growing_fits
from ipcsurv.regression._effect import Effect, effect
from ipcsurv.regression._hypotheses import (
    constraints,
    equal_across_strata,
    is_testable,
    label_constraint,
    quadratic_test,
    tests_by_term,
)
from ipcsurv.regression._likelihood_ratio import n_parameters, ratio_without
from ipcsurv.regression._linear import predictor_table, terms_table
from ipcsurv.regression._nested import incomparable
from ipcsurv.regression._regression import (
    Regression,
    by_coefficient,
    coefficient_table,
    effects_of,
    ratio_name,
    regression_of,
    spec_of,
    take_weights_at_face_value,
)
from ipcsurv.regression._regression_state import Covariates, RegressionState
from ipcsurv.regression._settings import Setting
from ipcsurv.regression._wald import Wald, void_if_unbounded

__all__ = [
    "Covariates",
    "Effect",
    "Regression",
    "RegressionState",
    "Setting",
    "Wald",
    "backward",
    "by_coefficient",
    "coefficient_table",
    "constraints",
    "effect",
    "effects_of",
    "equal_across_strata",
    "growing_fits",
    "incomparable",
    "is_testable",
    "label_constraint",
    "n_parameters",
    "predictor_table",
    "quadratic_test",
    "ratio_name",
    "ratio_without",
    "regression_of",
    "spec_of",
    "take_weights_at_face_value",
    "terms_table",
    "tests_by_term",
    "void_if_unbounded",
]
