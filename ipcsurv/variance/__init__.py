"""Variance engines, and the protocol for writing one."""

from ipcsurv.variance._contract import Engine, Statistic
from ipcsurv.variance._engines import Binder, IPCAdjusted, ModelBased, Naive, Robust
from ipcsurv.variance._for_engines import person_influence, refitted_weights
from ipcsurv.variance._replicate import Replicate
from ipcsurv.variance._sample import Sample

__all__ = [
    "Binder",
    "Engine",
    "IPCAdjusted",
    "ModelBased",
    "Naive",
    "Replicate",
    "Robust",
    "Sample",
    "Statistic",
    "person_influence",
    "refitted_weights",
]
