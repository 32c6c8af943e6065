"""Cox's proportional hazards model."""

from ipcsurv.models.cox._baseline import Baseline, breslow
from ipcsurv.models.cox._cox_ph import CoxPH
from ipcsurv.models.cox._diagnostics import TRANSFORMS
from ipcsurv.models.cox._fit import CoxFit, tied_steps

__all__ = ["TRANSFORMS", "Baseline", "CoxFit", "CoxPH", "breslow", "tied_steps"]
