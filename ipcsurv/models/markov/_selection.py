"""Signs that the rows of a fit were chosen or dated by how they end, which no weight or likelihood mends."""

import numpy as np
import pandas as pd

from ipcsurv._types import Bools
from ipcsurv._warn import warn
from ipcsurv.formula import ModelFrame
from ipcsurv.models.markov._states import MoveRows, Moves

# Fewer rows or people than this may show a pattern by chance.
_ENOUGH = 50
# A small group of the very old may all die.
_EXTINCT = 200
# Deaths after a loss are left out under dropout weights, so even decedents do not all die in the rows used.
_MOST = 0.6
_MORE_MISSING = 0.2


def question_selection(moves: Moves, rows: MoveRows, frame: ModelFrame) -> None:
    """Warn if the rows lack those who stay put, those who survive, or many of the deaths."""
    living = np.append(moves.states.living, [True, True])
    died, table = ~living[rows.targets], frame.data
    seen = ~died & (rows.targets < len(moves.states.names))
    if seen.sum() >= _ENOUGH and (rows.origins != rows.targets).all():
        warn(
            "Every row ends in another state than it began in, which makes the rates far too high. Give a "
            "row for each pair of interviews, whether or not the state changed. If these rows end on the "
            "dates of the moves, use MultiState or MultiStateCox."
        )
    most_die = rows.dated.sum() >= max(_EXTINCT, _MOST * (rows.people.max() + 1))
    if "death_dated" in table and most_die and _all_have_a_death(rows, frame):
        warn(
            "Everyone in these rows dies. If the survivors were left out, as dropna() does when they have "
            "no time of death, mortality is far too high. Put their rows back."
        )
    left_out = moves.targets[frame.incomplete]
    dropped = ~living[left_out[left_out >= 0]]
    deaths, others = (
        (lacking.sum() / max(lacking.sum() + kept.sum(), 1))
        for lacking, kept in ((dropped, died), (~dropped, ~died))
    )
    if dropped.sum() >= _ENOUGH / 2 and deaths > others + _MORE_MISSING:
        warn(
            f"Missing values leave out {deaths:.0%} of the deaths but {others:.0%} of the other rows, which "
            "understates mortality. Take each covariate from the interview at which its row starts, or fill "
            "in what is missing."
        )
    _question_dates(rows, died, table)


def _all_have_a_death(rows: MoveRows, frame: ModelFrame) -> bool:
    """Look for the column that dated the deaths, and say whether it has a date for every row."""
    for name, values in frame.data.items():
        if name != "stop" and values.dtype.kind in "iuf" and not values.hasnans:
            times = values.to_numpy(dtype=float)[frame.rows]
            if np.allclose(times[rows.dated], rows.stop[rows.dated]) and (times > rows.start).all():
                return bool((times[~rows.dated] > rows.stop[~rows.dated]).any())
    return False


def _question_dates(rows: MoveRows, died: Bools, table: pd.DataFrame) -> None:
    """Some dated deaths come soon after an interview. Those that are put at the next interview do not."""
    if "death_dated" in table or min(rows.dated.sum(), (~died).sum()) < _ENOUGH:
        return
    lengths = rows.stop - rows.start
    if np.quantile(lengths[rows.dated], 0.1) > 0.6 * np.median(lengths[~died]):
        warn(
            "exact= says that deaths are dated, but their rows last as long as those between two interviews. "
            "If they end at the interview that learnt of the death, leave out exact=, since it understates "
            "mortality."
        )
