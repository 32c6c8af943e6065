"""Duration analysis for panel surveys: R formulas, dropout weights and design-based standard errors."""

from ipcsurv import datasets, exceptions, r, simulate, variance
from ipcsurv._version import __version__
from ipcsurv.analysis import (
    Pooled,
    SavedFit,
    Sensitivity,
    compare_fits,
    load,
    pool,
    save,
    sensitivity,
    with_statistic,
)
from ipcsurv.dropout import DropoutModel
from ipcsurv.files import read
from ipcsurv.models.cox import CoxPH
from ipcsurv.models.curves import CumulativeIncidence, KaplanMeier
from ipcsurv.models.descriptive import (
    Crosstab,
    SurveyTable,
    crosstab,
    describe,
    means,
    quantiles,
    rates,
    ratios,
    totals,
    with_replicates,
)
from ipcsurv.models.discrete import DiscreteHazard
from ipcsurv.models.glm import GLM
from ipcsurv.models.intervals import BivariateDensity, IntervalDensity, TriggeringModel, Turnbull
from ipcsurv.models.markov import IntervalMultiState
from ipcsurv.models.multistate import FineGray, MultiState, MultiStateCox
from ipcsurv.models.parametric import AFT, ParametricPH, PiecewiseExponential
from ipcsurv.models.population import ModelBasedCDF
from ipcsurv.panel import (
    SurveyPanel,
    check_rows,
    episodes_from_states,
    merge_changes,
    plot_timeline,
    spells_from_states,
    split_spells,
)
from ipcsurv.report import Summary, TestResult
from ipcsurv.survey import ReplicateDesign, SurveyDesign, TwoPhaseDesign

__all__ = [
    "AFT",
    "GLM",
    "BivariateDensity",
    "CoxPH",
    "Crosstab",
    "CumulativeIncidence",
    "DiscreteHazard",
    "DropoutModel",
    "FineGray",
    "IntervalDensity",
    "IntervalMultiState",
    "KaplanMeier",
    "ModelBasedCDF",
    "MultiState",
    "MultiStateCox",
    "ParametricPH",
    "PiecewiseExponential",
    "Pooled",
    "ReplicateDesign",
    "SavedFit",
    "Sensitivity",
    "Summary",
    "SurveyDesign",
    "SurveyPanel",
    "SurveyTable",
    "TestResult",
    "TriggeringModel",
    "Turnbull",
    "TwoPhaseDesign",
    "__version__",
    "check_rows",
    "compare_fits",
    "crosstab",
    "datasets",
    "describe",
    "episodes_from_states",
    "exceptions",
    "load",
    "means",
    "merge_changes",
    "plot_timeline",
    "pool",
    "quantiles",
    "r",
    "rates",
    "ratios",
    "read",
    "save",
    "sensitivity",
    "simulate",
    "spells_from_states",
    "split_spells",
    "totals",
    "variance",
    "with_replicates",
    "with_statistic",
]


def __dir__() -> list[str]:
    """Keep the private layers out of tab completion."""
    return __all__
