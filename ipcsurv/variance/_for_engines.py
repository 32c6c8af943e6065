"""What a user's engine needs in order to allow for the estimation of the dropout weights."""

from typing import Any

import numpy as np

from ipcsurv._checks import check_size
from ipcsurv._limits import MAX_INFLUENCE
from ipcsurv._types import Floats
from ipcsurv.exceptions import InputError
from ipcsurv.variance._contract import Statistic
from ipcsurv.variance._linearize import by_person, calibrated, whole_influence
from ipcsurv.variance._sample import Sample


def person_influence(statistic: Statistic, sample: Sample, *, through_dropout: bool = True) -> Floats:
    """Return each person's whole influence on a statistic: ``sample.n_persons`` by ``k``.

    It totals the person's rows, and allows for any calibration. The design's variance of the column totals is
    the ``"ipc"`` variance.

    Parameters
    ----------
    statistic, sample
        As an engine is given them.
    through_dropout : bool
        Add the part that comes through the dropout model, which people with no row have too. With ``False``
        the dropout weights count as known, as in the ``"naive"`` variance.
    """
    cells = sample.n_persons * len(statistic.estimate)
    check_size("The people's influence values", cells, MAX_INFLUENCE, "Ask for fewer estimates.")
    rows = statistic._influence()
    persons = (
        whole_influence(rows, sample) if through_dropout else calibrated(by_person(rows, sample), sample)
    )
    return persons.to_array()


def refitted_weights(sample: Sample, multipliers: Any) -> Floats:
    """Return the rows' weights in some replicates, for ``Statistic.reestimate``: rows by ``B``.

    Any dropout model is fitted again in each, and one in which that fails is a column of NaN. The design is
    not calibrated again.

    Parameters
    ----------
    sample : Sample
        As an engine is given it.
    multipliers : array
        How many times each person counts in each replicate: ``sample.n_persons`` by ``B``.
    """
    multipliers, link = np.asarray(multipliers, dtype=float), sample._dropout
    if multipliers.ndim != 2 or len(multipliers) != sample.n_persons:
        raise InputError(
            f"multipliers needs a row for each of the sample's {sample.n_persons:,} people and a column for "
            f"each replicate, but its shape is {multipliers.shape}."
        )
    weights = sample.weights[:, None] * multipliers[sample.persons]
    if link is not None and link.process.n_terms:
        refitted = link.process.replicate_cell_weights(link.process.refit(multipliers[link.persons]))
        weights *= refitted[link.cells] / link.process.cell_weights[link.cells, None]
    return weights
