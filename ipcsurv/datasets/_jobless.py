"""A simulated labour panel, in which ignoring dropout makes jobless spells look too long."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ipcsurv._checks import count, seed_sequence
from ipcsurv._pickling import versioned
from ipcsurv._types import Floats, Ints, Seed

_INTERVIEWS = np.arange(7) * 52
_REGIONS = np.array(["central", "east", "north", "south", "west"], dtype=object)
_REGION_WEIGHT = np.array([150.0, 110.0, 60.0, 90.0, 120.0])
_REGION_EFFECT = np.array([0.1, 0.0, -0.25, -0.1, 0.15])
_PSUS_A_REGION, _PERSONS_A_PSU = 40, 25
_EXITS = np.array(["censored", "job", "inactive"], dtype=object)
MIDDLE_AGE = 42


@versioned
@dataclass(frozen=True, repr=False, eq=False)
class JoblessPanel:
    """The tables of :func:`jobless_panel`. Times are in weeks since the panel began.

    The constructor is private.

    Attributes
    ----------
    persons : pandas.DataFrame
        One row for each person: ``id``, the design (``region``, ``psu``, ``weight``), ``age`` at the start,
        ``sex``, and ``x1``, a standard normal score that shortens spells.
    waves : pandas.DataFrame
        One row for each person still in the panel before each of waves 2 to 6: ``id``, ``wave``, ``age``,
        ``sex``, ``x1``, ``jstat`` (1 if jobless at the previous interview) and ``dropout`` (1 if lost).
    spells : pandas.DataFrame
        The jobless spells seen, with the person's columns apart from the weight: ``order``, ``begin``,
        ``end``, ``ended`` (0 if censored at the person's last interview) and ``exit`` (``"job"``,
        ``"inactive"`` or ``"censored"``).
    interviews : list of int
        Weeks 0, 52, ..., 312.
    complete_spells : pandas.DataFrame
        The spells that would have been seen had no one dropped out.
    """

    persons: pd.DataFrame
    waves: pd.DataFrame
    spells: pd.DataFrame
    interviews: list[int]
    complete_spells: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"Simulated jobless panel: {count(len(self.persons), 'person', 'people')}, "
            f"{count(len(self.interviews) - 1, 'wave')}, {self.waves['dropout'].sum():,} lost, "
            f"{count(len(self.spells), 'spell')} seen\n"
            "Tables: .persons, .waves, .spells, .interviews, .complete_spells"
        )


def jobless_panel(random_state: Seed = 0) -> JoblessPanel:
    """Simulate a six-wave panel of jobless spells, with strata, clusters, weights and dropout.

    There are 5,000 people in 200 PSUs and 5 regions. The young leave joblessness sooner and also leave the
    panel sooner, so the spells that remain are too long. The chance of being lost is logistic in ``age`` and
    ``jstat``, which makes ``dropout ~ age + jstat`` the correct model.

    Parameters
    ----------
    random_state : int, numpy.random.Generator or None
        The seed. The default always gives the same panel.

    Returns
    -------
    JoblessPanel

    Examples
    --------
    >>> import ipcsurv as ip
    >>> panel = ip.datasets.jobless_panel()
    >>> panel.persons.shape, panel.interviews
    ((5000, 7), [0, 52, 104, 156, 208, 260, 312])
    """
    rng = np.random.default_rng(seed_sequence(random_state))
    persons, log_rate = draw_persons(rng)
    age = persons["age"].to_numpy()
    person, order, begin, end, cause = draw_histories(rng, age, log_rate)
    waves, last_seen = _follow_up(rng, persons, person, begin, end)

    def seen_until(limit: Ints) -> pd.DataFrame:
        ended = end <= limit
        spells = persons.drop(columns="weight").take(person)
        spells = spells.assign(order=order, begin=begin, end=np.minimum(end, limit))
        spells = spells.assign(ended=ended.astype(np.int64), exit=_EXITS[cause * ended])
        return spells[begin < limit].reset_index(drop=True)

    complete = seen_until(np.full(len(person), _INTERVIEWS[-1]))
    return JoblessPanel(persons, waves, seen_until(last_seen[person]), _INTERVIEWS.tolist(), complete)


def draw_persons(rng: np.random.Generator) -> tuple[pd.DataFrame, Floats]:
    """Return the sample, and each person's log relative rate of leaving joblessness."""
    n_psus = len(_REGIONS) * _PSUS_A_REGION
    psu = np.repeat(np.arange(n_psus), _PERSONS_A_PSU)
    region, n = psu // _PSUS_A_REGION, len(psu)
    age, male = rng.integers(20, 65, n), rng.random(n) < 0.5
    x1 = np.round(0.6 * rng.standard_normal(n_psus)[psu] + 0.8 * rng.standard_normal(n), 3)
    weight = _REGION_WEIGHT[region] * np.exp(0.15 * x1 + 0.25 * rng.standard_normal(n))
    local = _REGION_EFFECT[region] + 0.2 * rng.standard_normal(n_psus)[psu]
    persons = {
        "id": np.arange(1, n + 1),
        "region": _REGIONS[region],
        "psu": psu + 1,
        "weight": np.round(weight, 2),
        "age": age,
        "sex": np.array(["F", "M"], dtype=object)[male.astype(int)],
        "x1": x1,
    }
    return pd.DataFrame(persons), 0.4 * x1 + 0.25 * male - 0.07 * (age - MIDDLE_AGE) + local


def draw_histories(rng: np.random.Generator, age: Ints, log_rate: Floats) -> Ints:
    """Alternate work with Weibull jobless spells. The rows are person, order, begin, end and cause."""
    person, now = np.arange(len(age)), np.zeros(len(age))
    rounds: list[Floats] = []
    while len(person):
        begin = now + np.ceil(rng.exponential(300.0, len(person)))
        inside = begin < _INTERVIEWS[-1]
        person, begin = person[inside], begin[inside]
        exposure = rng.standard_exponential(len(person)) * np.exp(-log_rate[person])
        now = begin + np.ceil(36.0 * exposure ** (1 / 1.2))
        inactive = rng.random(len(person)) < 0.28 + 0.007 * (age[person] - MIDDLE_AGE)
        rounds.append(np.array([person, np.full(len(person), len(rounds) + 1), begin, now, 1 + inactive]))
    spells = np.hstack(rounds).astype(np.int64)
    return spells[:, np.argsort(spells[0], kind="stable")]


def _follow_up(
    rng: np.random.Generator, persons: pd.DataFrame, person: Ints, begin: Ints, end: Ints
) -> tuple[pd.DataFrame, Ints]:
    """Return the dropout table, and the week of each person's last interview. Everyone answers wave 1."""
    previous = _INTERVIEWS[1:-1]
    jstat = np.zeros((len(persons), len(previous)), dtype=np.int64)
    spell, wave = np.nonzero((begin[:, None] <= previous) & (previous < end[:, None]))
    jstat[person[spell], wave] = 1
    log_odds = -1.95 - 0.07 * (persons["age"].to_numpy()[:, None] - MIDDLE_AGE) + 0.6 * jstat
    lost = rng.logistic(size=jstat.shape) < log_odds
    gone = np.cumsum(lost, axis=1)
    who, wave = np.nonzero(gone - lost == 0)
    waves = persons[["id", "age", "sex", "x1"]].take(who).reset_index(drop=True)
    waves.insert(1, "wave", wave + 2)
    waves = waves.assign(jstat=jstat[who, wave], dropout=lost[who, wave].astype(np.int64))
    return waves, _INTERVIEWS[1 + (gone == 0).sum(axis=1)]
