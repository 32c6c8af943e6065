"""The row that opens each spell, so that a spell counts once in an average however it is cut."""

from typing import Any

import numpy as np
import pandas as pd

from ipcsurv._checks import at_rows
from ipcsurv._types import Ints
from ipcsurv.dropout import of_cells, weights_behind
from ipcsurv.exceptions import InputError
from ipcsurv.formula import Response
from ipcsurv.models.duration._model import DurationModel
from ipcsurv.numerics import continuations, resumptions
from ipcsurv.variance import Sample


def first_rows(fit: DurationModel, id: Any) -> Ints:
    """Return those rows of the fit. ``id`` says whose the rows are, if the fit does not know."""
    rows, ongoing = _of_every_spell(fit, id), fit._fitted_ongoing()
    if ongoing is None:
        return rows
    # Long spells are the likelier to be running at entry, so those are not the mix of spells that begin.
    if ongoing[rows].all():
        raise InputError(
            "standardize averages over the spells that begin during follow-up, but all of these were ongoing "
            "at entry. Use predict_survival for chosen covariates."
        )
    return rows[~ongoing[rows]]


def _of_every_spell(fit: DurationModel, id: Any) -> Ints:
    covariates, sample = fit._covariates, fit._sample
    response = covariates.response
    if response.start is None:
        return np.arange(len(sample.weights))
    start, stop, ended = response.start, response.stop, response.status > 0
    if id is not None:
        if np.ndim(id) != 1 or len(id) != len(fit._index):
            raise InputError(
                "id must hold a value for each row of the fit's data. Pass a column, as in id=rows['id']."
            )
        person = pd.factorize(np.asarray(id)[covariates.rows], use_na_sentinel=False)[0]
        return _opening(response, person, sample)
    if sample._dropout is not None or (sample.design is not None and sample.design.id is not None):
        return _opening(response, sample.persons, sample)
    # A cluster may hold many people, so a late entrant could seem to carry on another's row.
    clusters = np.zeros(len(start), dtype=np.intp) if sample.clusters is None else sample.clusters
    later = continuations(start, stop, ended, clusters)
    follows = np.append(False, (start[1:] == stop[:-1]) & ~ended[:-1] & (np.diff(clusters) == 0))
    if later.any() and not np.array_equal(follows, start != 0):
        raise InputError(
            f"standardize averages over spells, but {at_rows(covariates.rows[later])} may carry on an "
            "earlier row, and the fit does not know whose rows they are. Pass id=rows['id'], or "
            "id=rows.index if each row is a whole spell."
        )
    return np.flatnonzero(~later)


def _opening(response: Response, person: Ints, sample: Sample) -> Ints:
    """Pass over the rows that carry on a spell, directly or after a gap."""
    start, stop, ended, link = response.start, response.stop, response.status > 0, sample._dropout
    assert start is not None
    later = continuations(start, stop, ended, person)
    # Which of a person's rows came first is told by the table's order, unless it is shuffled.
    follows = np.append(False, (start[1:] == stop[:-1]) & (np.diff(person) == 0))
    tidy = follows[later].all() if later.any() else np.count_nonzero(np.diff(person)) < len(np.unique(person))
    turn = np.arange(len(stop)) if tidy else None if link is None else link.cells
    opens = ~later & ~resumptions(start, stop, ended, person, later, turn)
    if link is not None and (table := weights_behind(link).follow_up).rejoins:
        # A spell that began in a gap is stood for by those who answered then. Only a clock that does not
        # begin with the spell makes late entries as common after an answer as after a miss.
        late = opens & (start > 0)
        back, stayed = (of_cells(marks, link.cells) for marks in (table.after_miss, ~table.first))
        stayed &= ~back
        if late[stayed].sum() * back.sum() <= 0.25 * late[back].sum() * stayed.sum():
            opens &= ~(late & back)
    return np.flatnonzero(opens)
