"""What the other layers may ask of a design, beyond what users may."""

from ipcsurv.numerics import Squares
from ipcsurv.survey._base import Design
from ipcsurv.survey._two_phase import TwoPhaseDesign


def second_phase(design: Design | None) -> tuple[Design, list[Squares]] | None:
    """Return a subsample's design, less any calibration of the first phase, and the variance that it adds."""
    return design._second_phase() if isinstance(design, TwoPhaseDesign) else None
