"""What every regression shares, whatever its outcome: coefficients, tests, predictions and effects."""

from ipcsurv.regression._effect import Effect, effect, groups_of, joined
from ipcsurv.regression._hypotheses import (
    constraints,
    is_testable,
    label_constraint,
    quadratic_test,
    tests_by_term,
)
from ipcsurv.regression._likelihood_ratio import ratio_test
from ipcsurv.regression._linear import read_contrasts, terms_table
from ipcsurv.regression._linear_predictor import EffectModel, LinearPredictorModel
from ipcsurv.regression._margins import Average, InverseLink, Margins, compared, comparison_slopes
from ipcsurv.regression._mean_regression import MeanRegression
from ipcsurv.regression._predictors import Change, Predictors
from ipcsurv.regression._regression import (
    Regression,
    by_coefficient,
    coefficient_table,
    effects_of,
    n_parameters,
    spec_of,
)
from ipcsurv.regression._regression_state import Covariates, RegressionState
from ipcsurv.regression._settings import Setting
from ipcsurv.regression._wald import Wald, void_if_unbounded

__all__ = [
    "Average",
    "Change",
    "Covariates",
    "Effect",
    "EffectModel",
    "InverseLink",
    "LinearPredictorModel",
    "Margins",
    "MeanRegression",
    "Predictors",
    "Regression",
    "RegressionState",
    "Setting",
    "Wald",
    "by_coefficient",
    "coefficient_table",
    "compared",
    "comparison_slopes",
    "constraints",
    "effect",
    "effects_of",
    "groups_of",
    "is_testable",
    "joined",
    "label_constraint",
    "n_parameters",
    "quadratic_test",
    "ratio_test",
    "read_contrasts",
    "spec_of",
    "terms_table",
    "tests_by_term",
    "void_if_unbounded",
]
