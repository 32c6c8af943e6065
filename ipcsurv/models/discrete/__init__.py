"""Hazard models in discrete time."""

from ipcsurv.models.discrete._discrete_hazard import DiscreteHazard

__all__ = ["DiscreteHazard"]
