"""States seen only at interviews: a Markov chain in continuous time, and the years expected in each state."""

from ipcsurv.models.markov._interval_multi_state import IntervalMultiState

__all__ = ["IntervalMultiState"]
