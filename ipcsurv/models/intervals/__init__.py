"""Estimators for times that are known only to an interval."""

from ipcsurv.models.intervals._bivariate_density import BivariateDensity
from ipcsurv.models.intervals._interval_density import IntervalDensity
from ipcsurv.models.intervals._triggering import TriggeringModel
from ipcsurv.models.intervals._turnbull import Turnbull

__all__ = ["BivariateDensity", "IntervalDensity", "TriggeringModel", "Turnbull"]
