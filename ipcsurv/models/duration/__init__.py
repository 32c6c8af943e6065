"""The reports that survival regressions share."""

from ipcsurv.models.duration._concordance import Concordance, concordance_table, fitted_pairs, pairs_in
from ipcsurv.models.duration._duration_regression import DurationRegression
from ipcsurv.models.duration._estimator import DurationEstimator, one_response
from ipcsurv.models.duration._paths import Paths
from ipcsurv.models.duration._plot_results import predicted_curves
from ipcsurv.models.duration._predict_survival import along_rows, lasted_so_far, times_of
from ipcsurv.models.duration._proportional import LARGEST_LOG_RISK, WorkingScale, working_matrix
from ipcsurv.models.duration._residuals import by_row, changes_by_row, count_residuals

__all__ = [
    "LARGEST_LOG_RISK",
    "Concordance",
    "DurationEstimator",
    "DurationRegression",
    "Paths",
    "WorkingScale",
    "along_rows",
    "by_row",
    "changes_by_row",
    "concordance_table",
    "count_residuals",
    "fitted_pairs",
    "lasted_so_far",
    "one_response",
    "pairs_in",
    "predicted_curves",
    "times_of",
    "working_matrix",
]
