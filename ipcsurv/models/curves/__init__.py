"""Product-limit curves: Kaplan-Meier and cumulative incidence."""

from ipcsurv.models.curves._curve_set import Points, question_groups, typical_times, warn_past_follow_up
from ipcsurv.models.curves._estimate import Recipe
from ipcsurv.models.curves._figure import Lines
from ipcsurv.models.curves._incidence import CumulativeIncidence
from ipcsurv.models.curves._kaplan_meier import KaplanMeier
from ipcsurv.models.curves._plot_errors import plot_errors_by_engine
from ipcsurv.models.curves._pseudo import covariance_table, pseudo_table
from ipcsurv.models.curves._risk_table import Counts
from ipcsurv.models.curves._statistics import CumulativeHazard, FittedCurves

__all__ = [
    "Counts",
    "CumulativeHazard",
    "CumulativeIncidence",
    "FittedCurves",
    "KaplanMeier",
    "Lines",
    "Points",
    "Recipe",
    "covariance_table",
    "plot_errors_by_engine",
    "pseudo_table",
    "question_groups",
    "typical_times",
    "warn_past_follow_up",
]
