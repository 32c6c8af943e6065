"""What works on any fit: comparison, pooling, sensitivity and description."""

from ipcsurv.analysis._compare import compare_fits
from ipcsurv.analysis._describe import describe
from ipcsurv.analysis._own_statistic import with_statistic
from ipcsurv.analysis._pool import Pooled, pool
from ipcsurv.analysis._rates import rates
from ipcsurv.analysis._saved_fit import SavedFit
from ipcsurv.analysis._saving import load, save
from ipcsurv.analysis._sensitivity import Sensitivity, sensitivity

__all__ = [
    "Pooled",
    "SavedFit",
    "Sensitivity",
    "compare_fits",
    "describe",
    "load",
    "pool",
    "rates",
    "save",
    "sensitivity",
    "with_statistic",
]
