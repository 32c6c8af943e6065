"""What works on any fit: comparison, pooling, sensitivity and saving."""

from ipcsurv.analysis._compare import compare_fits
from ipcsurv.analysis._own_statistic import with_statistic
from ipcsurv.analysis._pool import Pooled, pool
from ipcsurv.analysis._saved_fit import SavedFit
from ipcsurv.analysis._saving import load, save
from ipcsurv.analysis._sensitivity import Sensitivity, sensitivity

__all__ = [
    "Pooled",
    "SavedFit",
    "Sensitivity",
    "compare_fits",
    "load",
    "pool",
    "save",
    "sensitivity",
    "with_statistic",
]
