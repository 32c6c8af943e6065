"""Regressions with a parametric baseline."""

from ipcsurv.models.parametric._aft import AFT
from ipcsurv.models.parametric._aft_times import DISTRIBUTIONS
from ipcsurv.models.parametric._parametric_ph import ParametricPH
from ipcsurv.models.parametric._piecewise import PiecewiseExponential

__all__ = ["AFT", "DISTRIBUTIONS", "ParametricPH", "PiecewiseExponential"]
