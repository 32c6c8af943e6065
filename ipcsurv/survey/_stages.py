"""The stages of a sample, and its variance as a signed sum of squared group totals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipcsurv._checks import count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import DesignError
from ipcsurv.numerics import Squares
from ipcsurv.survey._columns import by_group, label_codes, nest, read_fpc
from ipcsurv.survey._units import StratifiedUnits

LONELY_CHOICES = ("fail", "certainty", "remove", "adjust", "average")

#: A stratum is fully sampled when less than this share of it is left out.
_CENSUS = 1e-7


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. Strata are nested in the units of the stage before, and units in strata."""

    units: Ints  # by person
    strata: Ints  # by person
    stratum_of_unit: Ints
    parent_of_stratum: Ints  # a unit of the stage before; zero at the first stage
    sizes: Ints  # units sampled, by stratum
    fractions: Floats  # share of units sampled, by stratum; zero with replacement

    @property
    def lonely(self) -> Bools:
        """The strata with one sampled unit that stands for others."""
        return (self.sizes == 1) & (self.fractions < 1)

    def degrees_of_freedom(self, counted: Bools) -> int:
        """Return units less strata, among those that hold someone who is ``counted``."""
        if counted.all():
            return len(self.stratum_of_unit) - len(self.sizes)
        occupied = np.zeros(len(self.stratum_of_unit), dtype=bool)
        occupied[self.units[counted]] = True
        return int(occupied.sum() - np.count_nonzero(np.bincount(self.stratum_of_unit[occupied])))


def build_stages(n: int, strata: list[pd.Series], psu: list[pd.Series], fpc: list[pd.Series]) -> list[Stage]:
    """Code the stages that bear on the variance: all of them with ``fpc``, else the first."""
    depth = max(len(psu), 1)
    if len(strata) > depth:
        raise DesignError(
            f"strata names {len(strata)} columns, one for each stage, but psu has {count(depth, 'stage')}. "
            "To stratify by several variables at once, combine them in one column."
        )
    if fpc and len(fpc) != depth:
        raise DesignError(
            f"fpc names {count(len(fpc), 'column')} but psu has {count(depth, 'stage')}. Give one for each "
            "stage; a population size of inf, or a fraction of 0, means sampling with replacement."
        )
    population, as_sizes = read_fpc(fpc)
    stages = []
    parents: tuple[Ints, int] = (np.zeros(n, dtype=np.intp), 1)
    for k in range(depth if fpc else 1):
        groups = nest(parents, label_codes(strata[k], "strata")) if k < len(strata) else parents
        if psu:
            units = nest(groups, label_codes(psu[k], "psu"))
            stratum_of_unit = by_group(groups[0], *units)
        else:
            units, stratum_of_unit = (np.arange(n), n), groups[0]
        sizes = np.bincount(stratum_of_unit, minlength=groups[1])
        fractions: Floats = np.zeros(groups[1])
        if fpc:
            labels = stratum_labels(k, strata, psu)
            fractions = _fractions(population[k], as_sizes, groups[0], sizes, fpc[k].name, labels)
        parent = by_group(parents[0], *groups) if k else np.zeros(groups[1], dtype=np.intp)
        stages.append(Stage(units[0], groups[0], stratum_of_unit, parent, sizes, fractions))
        parents = units
    return stages


def sampled_units(stages: list[Stage], factors: list[Floats]) -> StratifiedUnits:
    """Return each person's unit at the first stage that did not take every unit of its stratum."""
    first = stages[0]
    if len(factors) == 1 or not (certain := first.fractions[first.strata] == 1).any():
        return StratifiedUnits(first.units, first.stratum_of_unit, factors[0])
    later = sampled_units(stages[1:], factors[1:])
    return StratifiedUnits(
        np.where(certain, later.codes + len(first.stratum_of_unit), first.units),
        np.r_[first.stratum_of_unit, later.stratum_of_unit + len(first.sizes)],
        np.r_[factors[0], later.factors],
    )


def stratum_labels(k: int, strata: list[pd.Series], psu: list[pd.Series]) -> list[pd.Series]:
    """Return the columns that together identify a stratum of stage ``k``, counted from zero."""
    return [values for j in range(k + 1) for values in strata[j : j + 1] + psu[j : min(j + 1, k)]]


def name_strata(which: Bools, codes: Ints, labels: list[pd.Series]) -> str:
    if not labels:
        return "the whole sample"
    rows = by_group(np.arange(len(codes)), codes, len(which))[which]
    values = [series.iloc[rows].tolist() for series in labels]
    names = values[0] if len(values) == 1 else list(zip(*values, strict=True))
    columns = ", ".join(str(series.name) for series in labels)
    return f"{count(len(rows), 'stratum', 'strata')} ({columns} = {few(names)})"


def _fractions(
    values: Floats, as_sizes: bool, codes: Ints, sizes: Ints, name: object, labels: list[pd.Series]
) -> Floats:
    given = by_group(values, codes, len(sizes))
    differs = values != given[codes]
    differs[differs] = ~np.isclose(values[differs], given[codes[differs]], rtol=1e-9, atol=0)
    if differs.any():
        varying = np.bincount(codes[differs], minlength=len(sizes)) > 0
        raise DesignError(
            f"fpc ({name!r}) varies within {name_strata(varying, codes, labels)}. "
            "Give every row of a stratum the same population size or sampling fraction."
        )
    fractions = sizes / given if as_sizes else given
    excess = fractions > 1 + _CENSUS
    if excess.any():
        raise DesignError(
            f"fpc ({name!r}) is smaller than the number of units sampled in "
            f"{name_strata(excess, codes, labels)}. Give the number of such units in the population."
        )
    return np.where(fractions > 1 - _CENSUS, 1.0, fractions)


def check_lonely(stages: list[Stage], lonely_psu: str, strata: list[pd.Series], psu: list[pd.Series]) -> None:
    """Refuse strata with a single unit, unless ``lonely_psu`` says how to treat them."""
    for k, (stage, reach) in enumerate(zip(stages, _reaches(stages), strict=True)):
        lonely = stage.lonely & (reach > 0)
        if not lonely.any():
            continue
        labels = stratum_labels(k, strata, psu)
        unit = f"unit at stage {k + 1}" if k else "PSU"
        if lonely_psu == "fail":
            raise DesignError(
                f"There is only one {unit} in {name_strata(lonely, stage.strata, labels)}, so the variance "
                "cannot be estimated there. Merge strata, or set lonely_psu to 'adjust' (centre at zero, "
                "which is cautious), 'average' (use the other strata's mean variance), or 'certainty' or "
                "'remove' (add no variance). If the data are a subset, build the design on the whole "
                "sample and use design.subset()."
            )
        if lonely_psu == "average" and (stranded := lonely & np.isinf(_averaging(stage, None))).any():
            raise DesignError(
                f"There is only one {unit} in {name_strata(stranded, stage.strata, labels)}, and no other "
                "stratum beside it for lonely_psu='average' to use. Choose 'adjust', 'certainty' or 'remove'."
            )


def _reaches(stages: list[Stage]) -> list[Floats]:
    """Return, for the strata of each stage, the product of the earlier stages' sampling fractions."""
    reaches: list[Floats] = []
    by_unit = np.ones(1)
    for stage in stages:
        reaches.append(by_unit[stage.parent_of_stratum])
        by_unit = (reaches[-1] * stage.fractions)[stage.stratum_of_unit]
    return reaches


def _averaging(stage: Stage, present: Bools | None) -> Floats:
    """Return the factor by which each stratum makes up for its lonely neighbours; infinite if all are.

    Only strata that hold someone who is ``present`` count, as in R.
    """
    parent = stage.parent_of_stratum
    held = np.ones(len(parent), dtype=bool)
    if present is not None:
        held = np.bincount(stage.strata[present], minlength=len(parent)) > 0
    total, usable = np.bincount(parent, held), np.bincount(parent, held & ~stage.lonely)
    return np.divide(total, usable, out=np.where(total > 0, np.inf, 1.0), where=usable > 0)[parent]


def stratum_factors(stages: list[Stage], lonely_psu: str, present: Bools | None) -> list[Floats]:
    """Return what multiplies each stratum's with-replacement variance, down to the last stage with any.

    That is 1 - f, times the earlier stages' sampling fractions, under the rule for lonely PSUs.
    """
    result: list[Floats] = []
    for stage, reach in zip(stages, _reaches(stages), strict=True):
        factors = reach * (1 - stage.fractions)
        if lonely_psu == "average" and stage.lonely.any():
            averaging = np.where(reach > 0, _averaging(stage, present), 1.0)
            if np.isinf(averaging).any():
                raise DesignError(
                    "The domain lies in strata with a single unit, so lonely_psu='average' has no variance "
                    "to average. Choose 'adjust', or widen the domain."
                )
            factors *= averaging
        if lonely_psu != "adjust":
            factors[stage.lonely] = 0.0
        result.append(factors)
    while len(result) > 1 and not result[-1].any():
        result.pop()
    return result


def square_terms(stages: list[Stage], factors: list[Floats]) -> list[Squares]:
    """Expand the multistage variance (Särndal, Swensson and Wretman, 1992, chapter 4) into squares.

    A stratum of n units adds its factor times ``(n sum(T_j T_j') - T T') / (n - 1)``.
    """
    terms = []
    for stage, values in zip(stages, factors, strict=False):
        shared = values / np.maximum(stage.sizes - 1, 1)
        terms.append(Squares(stage.units, (shared * stage.sizes)[stage.stratum_of_unit]))
        terms.append(Squares(stage.strata, np.where(stage.sizes > 1, -shared, 0.0)))
    return terms
