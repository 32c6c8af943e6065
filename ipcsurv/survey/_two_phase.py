"""A subsample of a survey or a cohort."""

from dataclasses import replace
from typing import Any

import numpy as np

from ipcsurv._types import Floats, Seed
from ipcsurv._warn import warn
from ipcsurv.exceptions import DesignError, VarianceWarning
from ipcsurv.numerics import Squares
from ipcsurv.survey._calibration import Calibration
from ipcsurv.survey._columns import by_group
from ipcsurv.survey._design import SurveyDesign
from ipcsurv.survey._replicate_design import ReplicateDesign
from ipcsurv.survey._replicates import Replicates
from ipcsurv.survey._roster import Adjustment
from ipcsurv.survey._subsample import read_subsample

_LEAST_FACTOR = 0.95


class TwoPhaseDesign(SurveyDesign):
    """A subsample drawn from a design, as in a case-cohort study, like R's ``twophase``.

    People in the subsample stand for the rest of their second-phase stratum, and standard errors count both
    phases. The others get weight zero, so their covariates may be missing.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
        The first phase: everyone from whom the subsample was drawn. Given a :class:`ReplicateDesign`, the
        result is one too, whose replicates redo the second phase's weights.
    subset : str or array of bool
        Who is in the second phase: an R expression in the design's columns, or a mask.
    strata : str, list or array, optional
        The second phase's strata, known for everyone. Several columns are crossed.
    psu : str or array, optional
        Its sampling units, such as households. By default, people.
    probs : str or array, optional
        The chance of being drawn. By default, the share of the stratum's units that were. If it varies
        within a stratum, the units count as drawn independently.

    Examples
    --------
    >>> cohort = SurveyDesign({"case": [1, 1, 0, 0, 0, 0], "drawn": [0, 1, 1, 0, 0, 1]})
    >>> TwoPhaseDesign(cohort, subset="case == 1 | drawn == 1", strata="case").weights
    array([1., 1., 2., 0., 0., 2.])
    """

    #: Whether this is the design as the second phase's own variance sees it.
    _given_first = False

    def __new__(
        cls, design: Any, *, subset: Any, strata: Any = None, psu: Any = None, probs: Any = None
    ) -> Any:
        if isinstance(design, ReplicateDesign):
            second = read_subsample(design._roster, subset, strata, psu, probs)
            return design._with(design._roster.adjusted(second))
        return super().__new__(cls)

    def __init__(
        self, design: Any, *, subset: Any, strata: Any = None, psu: Any = None, probs: Any = None
    ) -> None:
        if not isinstance(design, SurveyDesign):
            raise DesignError(
                f"TwoPhaseDesign needs the first phase as a design, not {type(design).__name__}. "
                "For a plain cohort, pass SurveyDesign(data)."
            )
        self._second = read_subsample(design._roster, subset, strata, psu, probs)
        self._roster = design._roster.adjusted(self._second)
        self._stages, self._columns, self._lonely_psu = design._stages, design._columns, design._lonely_psu

    def _square_terms(self) -> list[Squares]:
        first = self._first_terms()
        return first + self._second.overlap_terms(first) if self._to_first_phase() else first

    def _to_first_phase(self) -> list[Adjustment]:
        """Return the calibrations to the first phase's totals, which reduce the second's variance alone."""
        return [
            each for each in self._roster.adjustments if isinstance(each, Calibration) and each.to_first_phase
        ]

    def _first_terms(self) -> list[Squares]:
        if any(self._columns.values()) or self._second.chosen.all():
            return super()._square_terms()
        # As in R and the case-cohort literature, the members of a plain cohort are not centred.
        return [Squares(np.arange(self.n), np.ones(self.n))]

    def _residual_maps(self) -> list[tuple[Floats, Floats]]:
        skipped = [self._second, *([] if self._given_first else self._to_first_phase())]
        return [each.residual_map() for each in reversed(self._roster.adjustments) if each not in skipped]

    def _second_phase(self) -> tuple["TwoPhaseDesign", list[Squares]]:
        """Return this design without the first phase's calibrations, and the second phase's variance."""
        adjustments = self._roster.adjustments
        later = replace(self._roster, adjustments=adjustments[adjustments.index(self._second) :])
        design, terms = self._with(later), self._second.own_terms()
        design._given_first = True
        return design, terms if self._to_first_phase() else terms + self._second.overlap_terms(
            self._first_terms()
        )

    def _replicates(
        self,
        type: str = "bootstrap",
        n: int = 500,
        random_state: Seed = None,
        mse: bool = False,
        rho: float | None = None,
    ) -> Replicates:
        if self._to_first_phase():
            raise DesignError(
                "Replicates cannot redo a calibration to the first phase's totals. Use the default engine."
            )
        units, first = self._second.units, self._stages[0].units
        if (by_group(first, units, units.max() + 1)[units] != first).any():
            raise DesignError(
                "Replicates resample the first phase's PSUs, but some of the second phase's units span "
                "several of those. Give the first phase the same psu=, or use a linearised engine."
            )
        if self._stratum_factors()[0].min() < _LEAST_FACTOR and not self._second.chosen.all():
            warn(
                "Replicates shrink the second phase's variance along with the first's, by fpc or lonely_psu, "
                "so their standard errors are too small. Use the default engine with the two-phase design.",
                VarianceWarning,
            )
        return super()._replicates(type, n, random_state, mse, rho)

    def _degrees_of_freedom(self) -> int:
        return min(super()._degrees_of_freedom(), self._second.degrees_of_freedom(self._counted()))
