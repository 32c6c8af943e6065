"""What estimators may ask of samples, statistics and engines, beyond what a user's engine may."""

from ipcsurv.variance._bands import band_levels
from ipcsurv.variance._contract import BuiltIn
from ipcsurv.variance._effective_df import EffectiveDf, band_df
from ipcsurv.variance._refits import remembered
from ipcsurv.variance._resolve import engines_to_compare, resolve_engine
from ipcsurv.variance._sample import DropoutLink, DropoutWeights
from ipcsurv.variance._totals import total_covariance

__all__ = [
    "BuiltIn",
    "DropoutLink",
    "DropoutWeights",
    "EffectiveDf",
    "band_df",
    "band_levels",
    "engines_to_compare",
    "remembered",
    "resolve_engine",
    "total_covariance",
]
