"""Generalised linear models."""

from ipcsurv.models.glm._glm import GLM

__all__ = ["GLM"]
