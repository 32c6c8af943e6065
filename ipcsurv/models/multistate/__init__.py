"""Moves between states: occupancies, Cox models for each move, and Fine and Gray's regression."""

from ipcsurv.models.multistate._fine_gray import FineGray, code_of, require_survivors
from ipcsurv.models.multistate._multi_state import MultiState
from ipcsurv.models.multistate._multi_state_cox import MultiStateCox

__all__ = ["FineGray", "MultiState", "MultiStateCox", "code_of", "require_survivors"]
