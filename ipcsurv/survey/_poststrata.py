"""Post-stratification: calibration to the counts of disjoint groups, which has a closed form."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows, count, few
from ipcsurv._types import Bools, Floats, Ints
from ipcsurv.exceptions import DesignError
from ipcsurv.numerics import sum_by
from ipcsurv.survey._calibration import check_cells, one_sided
from ipcsurv.survey._columns import TABLE
from ipcsurv.tables import as_floats, as_frame, column_name, key_index


@dataclass(frozen=True, eq=False)
class Poststratification:
    """One post-stratification, with what is needed to redo it in a replicate or to linearise it."""

    label: str
    codes: Ints  # by person; people it leaves alone have the code len(counts)
    counts: Floats
    after: Floats

    def redo(self, weights: Floats) -> Floats:
        """Adjust each column of people by replicates. One that empties a group comes back as NaN."""
        q = len(self.counts)
        sums = sum_by(self.codes, weights, q + 1)[:q]
        usable = (sums > 0).all(axis=0)
        factors = np.ones((q + 1, weights.shape[1]))
        factors[:q, usable] = self.counts[:, None] / sums[:, usable]
        factors[:, ~usable] = np.nan
        return weights * factors[self.codes]

    def residual_map(self) -> tuple[Floats, Floats]:
        """Subtract each group's weighted mean."""
        n, q = len(self.codes), len(self.counts)
        remedy = "Use fewer groups, or replicate variances."
        check_cells("The table of people by post-strata", n * q, remedy)
        member = self.codes[:, None] == np.arange(q)
        return member * self.after[:, None], member / self.counts


def poststratify(
    frame: pd.DataFrame, weights: Floats, counted: Bools, formula: str, counts: Any
) -> Poststratification:
    """Post-stratify the weights of the people who are ``counted``, and leave the rest alone."""
    formula = one_sided(formula)
    names = _grouping_columns(frame, formula)
    rows = np.flatnonzero(counted)
    groups = frame[names].iloc[rows]
    for name in names:
        missing = groups[name].isna().to_numpy()
        if missing.any():
            raise DesignError(
                f"{name!r} is missing in {at_rows(rows[missing])}. Post-stratification needs a group for "
                "everyone with a positive weight: fill in these values."
            )
    known, sizes = _read_counts(counts, names)
    sampled = _keys([groups[name] for name in names])
    found = known.get_indexer(sampled)
    if (found < 0).any():
        raise DesignError(
            f"counts has no positive count for {formula} = {few(sampled[found < 0].unique().tolist())}, "
            f"found in {at_rows(rows[found < 0])}. It has {few(known.tolist())}. Add the groups, or match "
            "the labels and their types."
        )
    sums = np.bincount(found, weights=weights[rows], minlength=len(sizes))
    if (sums == 0).any():
        raise DesignError(
            f"Nobody in the sample stands for {formula} = {few(known[sums == 0].tolist())}. "
            "Merge each such group with a neighbour, or remove it from counts."
        )
    codes = np.full(len(frame), len(sizes))
    codes[rows] = found
    after = weights * np.append(sizes / sums, 1.0)[codes]
    return Poststratification(f"post-stratified by {formula}", codes, sizes, after)


def _grouping_columns(frame: pd.DataFrame, formula: str) -> list[Any]:
    terms = [term.strip() for term in re.findall(r"(?:`[^`]*`|[^+*:`])+", formula[1:]) if term.strip()]
    if not terms:
        raise DesignError("poststratify needs at least one grouping column, such as '~ sex'.")
    names = []
    for term in terms:
        wrapped = re.fullmatch(r"(?:as\.)?factor\((.*)\)", term)
        name = (wrapped[1] if wrapped else term).strip().strip("`")
        names.append(column_name(frame, name, "poststratify's group", TABLE))
    return list(dict.fromkeys(names))


def _keys(columns: list[Any]) -> pd.Index:
    keys = [key_index(values) for values in columns]
    return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


def _read_counts(counts: Any, names: list[Any]) -> tuple[pd.Index, Floats]:
    """Return the labels and sizes of the groups that the population has."""
    if isinstance(counts, Mapping) and not all(name in counts for name in [*names, "Freq"]):
        counts = pd.Series(dict(counts))
    if isinstance(counts, pd.Series):
        index = counts.index
        if index.nlevels != len(names):
            raise DesignError(
                f"The formula has {count(len(names), 'column')}, but the keys of counts have "
                f"{count(index.nlevels, 'label')} each. Key it by {few(names)}, in that order."
            )
        named = set(index.names) == set(names)
        positions = [index.names.index(name) if named else k for k, name in enumerate(names)]
        labels, values = [index.get_level_values(k) for k in positions], counts.rename("counts")
    elif isinstance(counts, list | tuple | np.ndarray) or np.isscalar(counts):
        raise DesignError("counts must say which group each count is for: give a dict, a Series or a table.")
    else:
        table = as_frame(counts, "counts")
        labels = [table[column_name(table, name, "poststratify's group", "counts")] for name in names]
        others = [name for name in table.columns if name not in names]
        values = table[column_name(table, others[0] if len(others) == 1 else "Freq", "The count", "counts")]
    known, sizes = _keys(labels), as_floats(values, "counts")
    if not known.is_unique:
        repeated = known[known.duplicated()].tolist()
        raise DesignError(f"counts lists {few(repeated)} more than once. Give one count for each group.")
    bad = ~(np.isfinite(sizes) & (sizes >= 0))
    if bad.any():
        raise DesignError(
            f"counts is missing, infinite or negative for {few(known[bad].tolist())}. Correct it."
        )
    return known[sizes > 0], sizes[sizes > 0]
