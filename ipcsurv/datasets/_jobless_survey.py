"""A simulated labour panel as an agency would release it: wide, with codes, returners and deaths."""

import numpy as np
import pandas as pd

from ipcsurv._checks import check_option, seed_sequence
from ipcsurv._types import Bools, Ints, Seed
from ipcsurv.datasets._jobless import MIDDLE_AGE, draw_histories, draw_persons

_YEARS = range(2010, 2017)
_NEVER = 10**6
_REFUSED, _UNKNOWN, _NOT_APPLICABLE, _NO_INTERVIEW = -1, -2, -4, -5
_INTERVIEWED, _DECLINED, _NOT_FOUND, _DIED = 1, 2, 3, 4


def jobless_survey(random_state: Seed = 0, *, complete: bool = False) -> pd.DataFrame:
    """Simulate the raw wide file of a seven-wave labour panel, for :meth:`SurveyPanel.from_wide`.

    There are 5,000 people in 200 PSUs and 5 regions, interviewed each year from 2010 to 2016. An interview
    covers all the time since the last one, so ``returners="bridge"`` suits it. The young and the jobless more
    often miss a wave or leave for good, and the young find work sooner. ``dropout ~ age + jobless`` is the
    model that generates the losses.

    Parameters
    ----------
    random_state : int, numpy.random.Generator or None
        The seed. The default always gives the same file.
    complete : bool
        Give the file that the same people would have made had they answered every wave while alive.

    Returns
    -------
    pandas.DataFrame
        One row for each person: ``id``, the design (``region``, ``psu``, ``weight``), ``age`` in 2010,
        ``sex`` and a score ``x1`` that shortens spells. Weeks count from January 2009. The jobless spell
        running at the first interview, or else the next one, lasts from week ``begin`` to week ``end``. Each
        year has ``outcome_YYYY`` (1 interviewed, 2 declined, 3 not found, 4 died), ``week_YYYY`` (of the
        interview), ``jobless_YYYY`` (0 or 1) and ``income_YYYY`` (in thousands). The codes are -1 for
        refused, -2 for don't know, -4 for not applicable (no spell, or no end to it yet) and -5 for no
        interview.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> ip.datasets.jobless_survey().shape
    (5000, 37)
    """
    check_option("complete", complete, (False, True))
    rng = np.random.default_rng(seed_sequence(random_state))
    persons, log_rate = draw_persons(rng)
    age, shape = persons["age"].to_numpy(), (len(persons), len(_YEARS))
    weeks = 52 * np.arange(1, len(_YEARS) + 1) + rng.integers(1, 9, shape)
    person, _, *spells, _ = draw_histories(rng, age, log_rate)
    reported = np.flatnonzero(spells[1] > weeks[person, 0])
    reported = reported[np.unique(person[reported], return_index=True)[1]]
    begin, end = first = np.full((2, len(persons)), _NEVER)
    first[:, person[reported]] = np.array(spells)[:, reported]
    jobless = (begin[:, None] <= weeks) & (weeks < end[:, None])

    dies = rng.random(shape) < 0.004 * np.exp(0.06 * (age[:, None] - MIDDLE_AGE))
    dies[:, 0] = False
    dead = np.logical_or.accumulate(dies, axis=1)
    seen, traced = _response(rng, age, jobless)
    seen, traced = (seen | complete) & ~dead, traced | complete
    outcome = np.where(traced, _DECLINED, _NOT_FOUND)
    outcome[seen], outcome[dead & traced] = _INTERVIEWED, _DIED
    level = (
        3.6
        + 0.01 * (age - MIDDLE_AGE)
        + 0.15 * persons["x1"].to_numpy()
        + 0.35 * rng.standard_normal(len(age))
    )
    income = np.rint(np.exp(level[:, None] - 0.5 * jobless + 0.15 * rng.standard_normal(shape))).astype(
        np.int64
    )
    draw = rng.random(shape)
    income = np.select([draw < 0.04, draw < 0.1], [_REFUSED, _UNKNOWN], income)

    last = np.where(seen, weeks, 0).max(axis=1)
    columns = {
        "begin": np.where(begin < last, begin, _NOT_APPLICABLE),
        "end": np.where(end <= last, end, _NOT_APPLICABLE),
    }
    for k, year in enumerate(_YEARS):
        columns[f"outcome_{year}"] = outcome[:, k]
        for name, values in (("week", weeks), ("jobless", jobless), ("income", income)):
            columns[f"{name}_{year}"] = np.where(seen[:, k], values[:, k], _NO_INTERVIEW)
    return persons.assign(**columns)


def _response(rng: np.random.Generator, age: Ints, jobless: Bools) -> tuple[Bools, Bools]:
    """Return who would answer each wave if alive, and who is still traced, so that a death comes to light."""
    n, n_waves = jobless.shape
    seen, traced = np.ones((2, n, n_waves), dtype=bool)
    for wave in range(1, n_waves):
        risk = -0.07 * (age - MIDDLE_AGE) + 0.6 * jobless[:, wave - 1]
        leaves = seen[:, wave - 1] & (rng.logistic(size=n) < risk - 2.3)
        back = np.minimum(wave + rng.integers(1, 3, n), n_waves - 1)
        skips = seen[:, wave - 1] & (rng.logistic(size=n) < 0.5 * risk - 2.3)
        seen[:, wave:] &= ~(leaves[:, None] | (skips[:, None] & (np.arange(wave, n_waves) < back[:, None])))
        traced[leaves, wave + 1 :] = False
    return seen, traced
