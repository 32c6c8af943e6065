"""Duration analysis for panel surveys: R formulas, dropout weights and design-based standard errors."""

from ipcsurv import datasets, exceptions, r, simulate, variance
from ipcsurv._version import __version__
from ipcsurv.analysis._compare import compare_fits
from ipcsurv.analysis._describe import describe
from ipcsurv.analysis._pool import Pooled, pool
from ipcsurv.analysis._rates import rates
from ipcsurv.analysis._sensitivity import Sensitivity, sensitivity
from ipcsurv.dropout._model import DropoutModel
from ipcsurv.models.cox._cox_ph import CoxPH
from ipcsurv.models.curves._incidence import CumulativeIncidence
from ipcsurv.models.curves._kaplan_meier import KaplanMeier
from ipcsurv.models.intervals._bivariate_density import BivariateDensity
from ipcsurv.models.intervals._interval_density import IntervalDensity
from ipcsurv.models.intervals._triggering import TriggeringModel
from ipcsurv.models.intervals._turnbull import Turnbull
from ipcsurv.models.multistate._fine_gray import FineGray
from ipcsurv.models.multistate._multi_state import MultiState
from ipcsurv.models.multistate._multi_state_cox import MultiStateCox
from ipcsurv.models.parametric._aft import AFT
from ipcsurv.models.parametric._discrete import DiscreteHazard
from ipcsurv.models.parametric._piecewise import PiecewiseExponential
from ipcsurv.models.population._model_based_cdf import ModelBasedCDF
from ipcsurv.panel._changes import merge_changes
from ipcsurv.panel._plot_timeline import plot_timeline
from ipcsurv.panel._row_checks import check_rows
from ipcsurv.panel._split import split_spells
from ipcsurv.panel._states import episodes_from_states, spells_from_states
from ipcsurv.panel._survey_panel import SurveyPanel
from ipcsurv.report._summary import Summary
from ipcsurv.report._test_result import TestResult
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._two_phase import TwoPhaseDesign

__all__ = [
    "AFT",
    "BivariateDensity",
    "CoxPH",
    "CumulativeIncidence",
    "DiscreteHazard",
    "DropoutModel",
    "FineGray",
    "IntervalDensity",
    "KaplanMeier",
    "ModelBasedCDF",
    "MultiState",
    "MultiStateCox",
    "PiecewiseExponential",
    "Pooled",
    "ReplicateDesign",
    "Sensitivity",
    "Summary",
    "SurveyDesign",
    "SurveyPanel",
    "TestResult",
    "TriggeringModel",
    "Turnbull",
    "TwoPhaseDesign",
    "__version__",
    "check_rows",
    "compare_fits",
    "datasets",
    "describe",
    "episodes_from_states",
    "exceptions",
    "merge_changes",
    "plot_timeline",
    "pool",
    "r",
    "rates",
    "sensitivity",
    "simulate",
    "spells_from_states",
    "split_spells",
    "variance",
]


def __dir__() -> list[str]:
    """Keep the private layers out of tab completion."""
    return __all__
