"""What the other layers may ask of a design, beyond what users may."""

from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.numerics import Squares
from ipcsurv.survey._base import Design
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._replicates import Replicates
from ipcsurv.survey._roster import Roster
from ipcsurv.survey._two_phase import TwoPhaseDesign
from ipcsurv.survey._units import Units


def roster_of(design: Design) -> Roster:
    """Return the design's own table, ids, weights and domain. They must not be changed."""
    return design._roster


def describe_design(design: Design) -> str:
    """Describe a design in one line."""
    return design._describe()


def residual_maps(design: Design) -> list[tuple[Floats, Floats]]:
    """Return the pairs (U, L) with which ``E - U @ (L.T @ E)``, pair by pair, allows for calibration."""
    return design._residual_maps()


def variance_units(design: Design) -> Ints:
    """Number each person's PSU: the largest set of people whose differences the variance cannot see."""
    return design._variance_units()


def independent_units(design: Design) -> Units:
    """Return those units, with the way in which the variance combines their totals."""
    return design._independent_units()


def psu_codes(design: SurveyDesign) -> Ints:
    """Number each person's first-stage unit."""
    return design._stages[0].units


def sampled_share(design: SurveyDesign) -> Floats:
    """Return each person's chance of selection according to ``fpc``, which is zero without one."""
    return design._sampled_share()


def square_terms(design: SurveyDesign) -> list[Squares]:
    """Return terms that add up to the variance of a total over people."""
    return design._square_terms()


def second_phase(design: Design | None) -> tuple[Design, list[Squares]] | None:
    """Return a subsample's design, less any calibration of the first phase, and the variance that it adds."""
    return design._second_phase() if isinstance(design, TwoPhaseDesign) else None


def with_replicates(design: SurveyDesign, replicates: Replicates) -> ReplicateDesign:
    """Return the design as its replicates see it."""
    return design._replicated(replicates)


def own_replicates(design: ReplicateDesign) -> Replicates:
    """Return the replicates that a design holds."""
    return design._weights_set


def make_replicates(design: SurveyDesign, type: str, n: int, random_state: Seed, mse: bool) -> Replicates:
    """Generate replicates from the strata and PSUs."""
    return design._replicates(type, n, random_state, mse)
