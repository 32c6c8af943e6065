"""What the estimators share.

Fitting
    ``_estimator`` has ``fit``. It calls ``_prepare`` (with ``_linking`` and ``_selection``) for the rows and
    weights and ``_one_unit`` (with ``_isolation``) for a check, and keeps a ``_state``, through which every
    report reaches an engine.
Any regression
    ``_regression`` keeps a ``_regression_state`` around its ``_coefficients``. Its tests are in ``_wald``
    and ``_hypotheses``, its contrasts in ``_linear``, and comparisons of fits in ``_nested`` and
    ``_likelihood_ratio``.
A regression for one duration
    ``_duration_regression`` lists what a family must supply. The reports are ``_effect``, ``_standardize``,
    ``_predict_survival``, ``_concordance`` and ``_backward``, drawn by ``_plot_results``. Their statistics,
    in ``_standardized_curves`` and ``_paths``, combine the ``_parts`` of the family's predictions.
"""

from ipcsurv.models.base._backward import growing_fits
from ipcsurv.models.base._coefficients import Coefficients, Derived
from ipcsurv.models.base._concordance import Concordance, concordance_table, pairs_in
from ipcsurv.models.base._duration_regression import DurationRegression, covariates_of
from ipcsurv.models.base._effect import Effect, effect
from ipcsurv.models.base._estimator import RESULT_COLUMNS, Estimator, state_of
from ipcsurv.models.base._hypotheses import (
    constraints,
    is_testable,
    label_constraint,
    quadratic_test,
    tests_by_term,
)
from ipcsurv.models.base._isolation import groups_in_one_unit
from ipcsurv.models.base._likelihood_ratio import n_parameters, ratio_without
from ipcsurv.models.base._linking import analysis_table, design_persons, with_design_columns
from ipcsurv.models.base._log_scale import exponentiated
from ipcsurv.models.base._long_tables import as_index, check_table_size, crossed, keyed
from ipcsurv.models.base._nested import incomparable
from ipcsurv.models.base._parts import Parts
from ipcsurv.models.base._plot_results import joined, plot_effect, predicted_curves
from ipcsurv.models.base._predict_survival import times_of
from ipcsurv.models.base._prepare import Inputs, Prepared, subset_mask
from ipcsurv.models.base._proportional import LARGEST_LOG_RISK, WorkingScale, working_matrix
from ipcsurv.models.base._regression import (
    Regression,
    by_coefficient,
    coefficient_table,
    effects_of,
    ratio_name,
    regression_of,
    spec_of,
    take_weights_at_face_value,
)
from ipcsurv.models.base._regression_state import Covariates, RegressionState
from ipcsurv.models.base._row_labels import row_names, with_labels
from ipcsurv.models.base._state import DegreesOfFreedom, FitState, Variance
from ipcsurv.models.base._wald import Wald, void_if_unbounded

__all__ = [
    "LARGEST_LOG_RISK",
    "RESULT_COLUMNS",
    "Coefficients",
    "Concordance",
    "Covariates",
    "DegreesOfFreedom",
    "Derived",
    "DurationRegression",
    "Effect",
    "Estimator",
    "FitState",
    "Inputs",
    "Parts",
    "Prepared",
    "Regression",
    "RegressionState",
    "Variance",
    "Wald",
    "WorkingScale",
    "analysis_table",
    "as_index",
    "by_coefficient",
    "check_table_size",
    "coefficient_table",
    "concordance_table",
    "constraints",
    "covariates_of",
    "crossed",
    "design_persons",
    "effect",
    "effects_of",
    "exponentiated",
    "groups_in_one_unit",
    "growing_fits",
    "incomparable",
    "is_testable",
    "joined",
    "keyed",
    "label_constraint",
    "n_parameters",
    "pairs_in",
    "plot_effect",
    "predicted_curves",
    "quadratic_test",
    "ratio_name",
    "ratio_without",
    "regression_of",
    "row_names",
    "spec_of",
    "state_of",
    "subset_mask",
    "take_weights_at_face_value",
    "tests_by_term",
    "times_of",
    "void_if_unbounded",
    "with_design_columns",
    "with_labels",
    "working_matrix",
]
