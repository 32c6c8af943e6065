"""Product-limit curves: Kaplan-Meier and cumulative incidence."""

from ipcsurv.models.curves._contrasts import Comparison, groups_within, pairwise_tests
from ipcsurv.models.curves._curve_set import Points, question_groups, typical_times, warn_past_follow_up
from ipcsurv.models.curves._estimate import Recipe
from ipcsurv.models.curves._figure import Lines
from ipcsurv.models.curves._incidence import CumulativeIncidence
from ipcsurv.models.curves._kaplan_meier import KaplanMeier
from ipcsurv.models.curves._logrank import (
    FEW_EVENTS,
    check_groups,
    events_table,
    is_model_based,
    no_test,
    tested_groups,
    warn_of_few_events,
)
from ipcsurv.models.curves._plot_errors import plot_errors_by_engine
from ipcsurv.models.curves._pseudo import covariance_table, pseudo_table
from ipcsurv.models.curves._risk_table import Counts
from ipcsurv.models.curves._statistics import CumulativeHazard, FittedCurves

__all__ = [
    "FEW_EVENTS",
    "Comparison",
    "Counts",
    "CumulativeHazard",
    "CumulativeIncidence",
    "FittedCurves",
    "KaplanMeier",
    "Lines",
    "Points",
    "Recipe",
    "check_groups",
    "covariance_table",
    "events_table",
    "groups_within",
    "is_model_based",
    "no_test",
    "pairwise_tests",
    "plot_errors_by_engine",
    "pseudo_table",
    "question_groups",
    "tested_groups",
    "typical_times",
    "warn_of_few_events",
    "warn_past_follow_up",
]
