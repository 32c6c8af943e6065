"""Cox's proportional hazards model."""

from ipcsurv.models.cox._baseline import BaselineSteps, breslow
from ipcsurv.models.cox._coefficients import CoxCoefficients
from ipcsurv.models.cox._cox_ph import CoxPH
from ipcsurv.models.cox._diagnostics import TRANSFORMS
from ipcsurv.models.cox._fit import CoxFit, tied_steps, with_effects
from ipcsurv.models.cox._regression import PartialLikelihoodRegression
from ipcsurv.models.cox._solve import FullRankRows, estimable_columns
from ipcsurv.models.cox._terms import TimeTransforms, time_transforms
from ipcsurv.models.cox._time_varying import TimeVaryingLikelihood, TimeVaryingPoint

__all__ = [
    "TRANSFORMS",
    "BaselineSteps",
    "CoxCoefficients",
    "CoxFit",
    "CoxPH",
    "FullRankRows",
    "PartialLikelihoodRegression",
    "TimeTransforms",
    "TimeVaryingLikelihood",
    "TimeVaryingPoint",
    "breslow",
    "estimable_columns",
    "tied_steps",
    "time_transforms",
    "with_effects",
]
