"""Which rows stay in a fit, and why the others do not."""

from collections.abc import Mapping

import numpy as np

from ipcsurv._types import Bools
from ipcsurv.exceptions import InputError


class Selection:
    """The rows still in the analysis, and why the others are not."""

    def __init__(self, n: int) -> None:
        self.keep: Bools = np.ones(n, dtype=bool)
        self.left_out: dict[str, int] = {}

    def readmit(self, mask: Bools, reason: str) -> None:
        """Undo the last restriction, which ``mask`` was kept before."""
        self.keep = mask
        self.left_out.pop(reason, None)

    def restrict(self, mask: Bools, reason: str) -> None:
        if lost := int(np.count_nonzero(self.keep & ~mask)):
            self.left_out[reason] = lost
            self.keep &= mask
        if not self.keep.any():
            raise InputError(f"No rows are left to analyse: {describe_left_out(self.left_out)}.")


def describe_left_out(left_out: Mapping[str, int]) -> str:
    """Write ``3 outside the subset, 2 with zero weight``."""
    return ", ".join(f"{n:,} {reason}" for reason, n in left_out.items())
