"""The second phase of a sample: its weights, its variance, and how a replicate redoes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import DesignError
from ipcsurv.numerics import Squares, divide, sum_by
from ipcsurv.survey._calibration import check_cells
from ipcsurv.survey._columns import by_group, label_codes, nest, stage_columns
from ipcsurv.survey._roster import Roster, read_domain
from ipcsurv.survey._stages import name_strata
from ipcsurv.tables import as_floats


@dataclass(frozen=True, eq=False)
class Subsample:
    """Units drawn from the first phase, within strata.

    If a stratum's units share one chance, their number counts as ``fixed``. Otherwise each was drawn on its
    own (Poisson sampling).
    """

    label: str
    chosen: Bools  # by person
    units: Ints  # by person
    stratum_of_unit: Ints
    chances: Floats  # by unit
    fixed: Bools  # by stratum
    before: Floats
    after: Floats

    @property
    def strata(self) -> Ints:
        return self.stratum_of_unit[self.units]

    @property
    def sizes(self) -> Ints:
        """The number of units chosen in each stratum."""
        taken = by_group(self.chosen, self.units, len(self.chances))
        return np.bincount(self.stratum_of_unit[taken], minlength=len(self.fixed))

    def degrees_of_freedom(self, counted: Bools) -> int:
        return len(np.unique(self.units[counted])) - len(np.unique(self.strata[counted]))

    def own_terms(self) -> list[Squares]:
        """Return the second phase's own variance of weighted values, given the first phase."""
        sizes, left = self.sizes, 1 - self.chances
        shared = self.fixed * by_group(left, self.stratum_of_unit, len(sizes)) / np.maximum(sizes - 1, 1)
        return [Squares(self.units, left + shared[self.stratum_of_unit]), Squares(self.strata, -shared)]

    def overlap_terms(self, first: list[Squares]) -> list[Squares]:
        """Return what must be added to ``first``, for it to estimate the first phase's variance alone.

        With D the second phase's own variance and Q the first's, as matrices, that is minus their
        elementwise product (Särndal, Swensson and Wretman, 1992).
        """
        own = self.own_terms()
        return [_negated_product(one, other) for one in first for other in own]

    def _shares(self) -> tuple[Floats, Floats]:
        """Return each person's share in the count of their stratum's units: of all, and of those chosen."""
        present = (self.before > 0) & self.fixed[self.strata]
        part = divide(1.0 * present, np.bincount(self.units, present)[self.units])
        return tuple(divide(p, np.bincount(self.strata, p)[self.strata]) for p in (part, part * self.chosen))  # type: ignore[return-value]

    def redo(self, weights: Floats) -> Floats:
        """Count each stratum's units again in each replicate. One that keeps none of those chosen is NaN."""
        multipliers, strata = divide(weights, self.before[:, None]), self.strata
        everyone, chosen = (sum_by(strata, multipliers * s[:, None], len(self.fixed)) for s in self._shares())
        factors = np.divide(everyone, chosen, out=np.where(everyone > 0, np.nan, 1.0), where=chosen > 0)
        return multipliers * self.after[:, None] * factors[strata]

    def residual_map(self) -> tuple[Floats, Floats]:
        """Linearise ``redo``."""
        n, q = len(self.chosen), len(self.fixed)
        remedy = "Use fewer strata, or refitted replicates."
        check_cells("The table of people by second-phase strata", n * q, remedy)
        member, (everyone, chosen) = 1.0 * (self.strata[:, None] == np.arange(q)), self._shares()
        return member * (chosen - everyone)[:, None], member


def _negated_product(one: Squares, other: Squares) -> Squares:
    codes, n = nest((one.codes, len(one.coefficients)), (other.codes, len(other.coefficients)))
    return Squares(codes, -by_group(one.coefficients[one.codes] * other.coefficients[other.codes], codes, n))


def read_subsample(roster: Roster, subset: Any, strata: Any, psu: Any, probs: Any) -> Subsample:
    """Read and check the second phase from the first phase's table."""
    if any(isinstance(adjustment, Subsample) for adjustment in roster.adjustments):
        raise DesignError(
            "This design has two phases already. For a third, build one TwoPhaseDesign on the first phase, "
            "with the product of the later phases' chances as probs=."
        )
    data, n = roster.data, len(roster.data)
    chosen = read_domain(data, subset)
    if not (chosen & roster.counted).any():
        raise DesignError("The second phase holds nobody with a positive weight. Check subset=.")
    layers, stages = stage_columns(data, strata, "strata"), stage_columns(data, psu, "psu")
    if len(stages) > 1:
        raise DesignError("The second phase can have only one stage. Give its largest units as psu=.")
    groups: tuple[Ints, int] = (np.zeros(n, dtype=np.intp), 1)
    for values in layers:
        groups = nest(groups, label_codes(values, "strata"))
    units, n_units = nest(groups, label_codes(stages[0], "psu")) if stages else (np.arange(n), n)
    stratum_of_unit, taken = by_group(groups[0], units, n_units), by_group(chosen, units, n_units)
    if (taken[units] != chosen).any():
        raise DesignError(
            f"subset takes only some of the people of a unit of psu ({stages[0].name!r}). The second phase "
            "draws whole units. If it drew people, leave psu= out."
        )
    sizes, whole = (np.bincount(stratum_of_unit[k], minlength=groups[1]) for k in (taken, slice(None)))
    if probs is None:
        chances, fixed = (sizes / whole)[stratum_of_unit], np.ones(groups[1], dtype=bool)
    else:
        chances, fixed = _given_chances(data, probs, chosen, units, stratum_of_unit)
    uncertain = by_group(chances, stratum_of_unit, groups[1]) < 1
    if (scarce := fixed & uncertain & (sizes < 2)).any():
        raise DesignError(
            f"The second phase has fewer than two units in {name_strata(scarce, groups[0], layers)}, too few "
            "to stand for the rest. Merge its strata."
        )
    label = f"second phase of {count(int(chosen.sum()), 'person', 'people')}"
    label += f" in {groups[1]:,} strata" * (groups[1] > 1)
    after = roster.weights * chosen / chances[units]
    return Subsample(label, chosen, units, stratum_of_unit, chances, fixed, roster.weights, after)


def _given_chances(
    data: pd.DataFrame, probs: Any, chosen: Bools, units: Ints, stratum_of_unit: Ints
) -> tuple[Floats, Bools]:
    """Return each unit's chance, and the strata that have only one. Those not chosen need none."""
    values = np.prod([as_floats(stage, "probs") for stage in stage_columns(data, probs, "probs")], axis=0)
    if (bad := chosen & ~((values > 0) & (values <= 1 + 1e-8))).any():
        raise DesignError(
            f"probs is missing or outside (0, 1] in {at_rows(bad)} of the second phase. Give each person's "
            "chance of being drawn from the first phase, or leave probs= out to count it within strata."
        )
    values, own_units = np.minimum(values, 1.0)[chosen], units[chosen]
    by_stratum = np.ones(stratum_of_unit.max() + 1)
    by_stratum[stratum_of_unit[own_units]] = values
    chances = by_stratum[stratum_of_unit]
    differs = ~np.isclose(values, chances[own_units], rtol=1e-9, atol=0)
    chances[own_units] = values
    if not np.allclose(values, chances[own_units], rtol=1e-9, atol=0):
        raise DesignError("probs varies within a unit of psu. Give all its people the unit's own chance.")
    return chances, np.bincount(stratum_of_unit[own_units[differs]], minlength=len(by_stratum)) == 0
