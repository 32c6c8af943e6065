"""Regressions with a parametric baseline."""
