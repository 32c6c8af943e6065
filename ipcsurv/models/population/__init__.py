"""A finite population's distribution, predicted from an auxiliary variable."""

from ipcsurv.models.population._model_based_cdf import ModelBasedCDF

__all__ = ["ModelBasedCDF"]
