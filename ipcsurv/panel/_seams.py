"""The seam effect: endings that are reported where one interview's period meets the next."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import check_number
from ipcsurv.exceptions import InputError
from ipcsurv.models.curves import KaplanMeier
from ipcsurv.panel._response import latest
from ipcsurv.panel._split import Split
from ipcsurv.panel._tables import Tables
from ipcsurv.report import TestResult

_PLACES = ("at a seam", "elsewhere")
# A share of a row's length. The estimators would merge the two ends of a shorter part.
_SLIVER = 1e-6


def seam_test(
    tables: Tables, split: Split, width: Any, design: Any, dropout: Any, variance: Any
) -> TestResult:
    """Compare the hazard of ending at the seams with that elsewhere, at equal durations."""
    parts = _cut_at_seams(tables, split, check_number("width", width))
    if parts["place"].nunique() < 2:
        remedy = "All of it is, so pass a smaller width=."
        if (parts["place"] == _PLACES[1]).all():
            remedy = "None is, since a seam needs an interview before it and another scheduled after."
        raise InputError(
            f"The test needs time at risk both within {width:g} of a seam and elsewhere. {remedy}"
        )
    if not parts["event"].any():
        raise InputError("No spell is seen to end, so there are no endings to count at the seams.")
    options = {} if variance is None else {"variance": variance}
    fit = KaplanMeier("Surv(start, stop, event) ~ place", **options)
    with warnings.catch_warnings():
        # The two curves mean nothing, since people pass in and out of them. Only the test is used.
        warnings.filterwarnings("ignore", "Survival falls to zero")
        fit.fit(tables.marked(parts), design=design, dropout=dropout)
    test = fit.logrank()
    totals = pd.DataFrame(test.table)[["observed", "expected"]].to_numpy()
    endings = parts.groupby("place", observed=False)["event"].sum().to_numpy()
    share, expected = (totals / totals.sum(axis=0)).T
    table = pd.DataFrame(
        {"endings": endings, "share": share, "expected_share": expected}, pd.Index(_PLACES, name="place")
    )
    return replace(test, name=f"Seam test: endings within {width:g} of an interview", table=table)


def _cut_at_seams(tables: Tables, split: Split, width: float) -> pd.DataFrame:
    """Cut each row into the seam that opens its period, the middle, and the seam that closes it.

    Whether a period closes at a seam must not depend on a later response, which an ending may affect.
    """
    pieces, spells, taking_part = split.pieces, split.spells, tables.participation
    length = spells.clock.unit_length(tables.unit)
    person, wave = spells.person[pieces.spell], pieces.wave + 1
    opens, closes = (bounds[person, pieces.wave] for bounds in tables.schedule.periods())
    previous = taking_part.previous[person, wave]
    follows = (previous > taking_part.entry[person]) & (opens == tables.times[person, previous])
    last_asked = latest(taking_part.asked)[person, -1]
    final = np.where(taking_part.used[person, last_asked], tables.times[person, last_asked], np.nan)
    lower, upper = pieces.lower, pieces.upper
    early = np.clip(np.where(follows, opens + width * length, lower), lower, upper)
    late = np.clip(np.where(closes == final, upper, closes - width * length), early, upper)
    bounds = np.array([lower, early, late, upper]).T
    for k in (1, 2):
        for edge in (lower, upper):
            bounds[:, k] = np.where(
                np.abs(bounds[:, k] - edge) < _SLIVER * (upper - lower), edge, bounds[:, k]
            )
    row, part = np.nonzero(bounds[:, 1:] > bounds[:, :-1])
    begin, ends = spells.begin[pieces.spell[row]], bounds[row, part + 1]
    ended = (pieces.final & spells.outcomes.ended[pieces.spell])[row] & (ends == upper[row])
    return (
        split.rows[[tables.grid.identity.name, "wave"]]
        .take(row)
        .reset_index(drop=True)
        .assign(
            start=(bounds[row, part] - begin) / length,
            stop=(ends - begin) / length,
            event=ended.astype(np.int64),
            place=pd.Categorical.from_codes((part == 1).astype(int), _PLACES),
        )
    )
