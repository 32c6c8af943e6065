"""A simulated panel of older people as an agency would release it, with health seen only at interviews."""

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_option, seed_sequence
from ipcsurv._types import Bools, Floats, Ints, Seed

_YEARS = range(2010, 2022, 2)
_TRACED_UNTIL = 2021
_REGIONS, _PSUS = 10, 200
_REFUSED, _NOT_APPLICABLE, _NO_INTERVIEW = -1, -4, -5
_INTERVIEWED, _DECLINED, _NOT_FOUND, _DIED = 1, 2, 3, 4
_WELL, _ILL, _DEAD = 0, 1, 2
# Log yearly rates: at age 70, for a year of age, for a man and for a degree. A living state has two ways
# out, to the other and to death.
_LOG_RATES = np.array(
    [
        [[-2.8, 0.06, -0.2, -0.5], [-4.3, 0.09, 0.5, -0.3]],
        [[-1.9, -0.03, 0.1, 0.3], [-2.6, 0.07, 0.4, -0.1]],
    ]
)


def ageing_survey(random_state: Seed = 0, *, n: int = 6000, complete: bool = False) -> pd.DataFrame:
    """Simulate the raw wide file of a six-wave panel of older people, for :meth:`SurveyPanel.from_wide`.

    People aged 50 to 95, in 200 PSUs and 10 regions, are interviewed every second year from 2010 to 2020.
    Between interviews they fall ill, recover and die, at rates that depend on age, sex and education. The ill
    and the old more often miss a wave, as in ``dropout ~ age + health``, and some of them come back. Every
    death before 2021 is known from a register.

    Parameters
    ----------
    random_state : int, numpy.random.Generator or None
        The seed. The default always gives the same file.
    n : int
        The number of people.
    complete : bool
        Give the file that the same people would have made had they answered every wave while alive.

    Returns
    -------
    pandas.DataFrame
        One row for each person: ``id``, the design (``region``, ``psu``, ``weight``), ``sex``, ``education``
        and ``death_age``. Each year has ``outcome_YYYY`` (1 interviewed, 2 declined, 3 not found, 4 died),
        ``date_YYYY`` (of the interview, in years), ``age_YYYY`` and ``health_YYYY`` (1 well, 2 ill). The
        codes are -1 for refused, -4 for not applicable and -5 for no interview.

    Examples
    --------
    >>> import ipcsurv as ip
    >>> ip.datasets.ageing_survey().shape
    (6000, 31)
    """
    check_option("complete", complete, (False, True))
    n = check_count("n", n, low=_PSUS, high=5_000_000)
    rng = np.random.default_rng(seed_sequence(random_state))
    psu = np.arange(n) * _PSUS // n
    region = psu * _REGIONS // _PSUS
    male = rng.random(n) < 0.46
    degree = rng.logistic(size=n) < -1.0 + 0.1 * region + 0.6 * rng.standard_normal(_PSUS)[psu]
    dates = np.array(_YEARS) + rng.uniform(0.1, 0.9, (n, len(_YEARS)))
    born = dates[:, 0] - rng.triangular(50, 50, 95, n)
    ages = np.c_[dates, np.full(n, _TRACED_UNTIL)] - born[:, None]
    states, death_age = _lives(rng, ages, np.c_[male, degree])
    seen = _response(rng, ages[:, :-1], states[:, :-1] == _ILL) | complete
    dead = states[:, :-1] == _DEAD
    seen &= ~dead
    outcome = np.select(
        [dead, seen, rng.random(seen.shape) < 0.7], [_DIED, _INTERVIEWED, _DECLINED], _NOT_FOUND
    )
    health = np.where(rng.random(seen.shape) < 0.01, _REFUSED, states[:, :-1] + 1)
    columns = {
        "id": np.arange(1, n + 1),
        "region": region + 1,
        "psu": psu + 1,
        "weight": np.rint(1500 * np.exp(-0.08 * region + 0.3 * male + 0.3 * rng.standard_normal(n))),
        "sex": np.where(male, "male", "female"),
        "education": np.where(degree, "degree", "basic"),
        "death_age": np.where(np.isnan(death_age), _NOT_APPLICABLE, np.ceil(1000 * death_age) / 1000),
    }
    for k, year in enumerate(_YEARS):
        columns[f"outcome_{year}"] = outcome[:, k]
        for name, values in (
            ("date", dates.round(3)),
            ("age", np.floor(1000 * ages) / 1000),
            ("health", health),
        ):
            columns[f"{name}_{year}"] = np.where(seen[:, k], values[:, k], _NO_INTERVIEW)
    return pd.DataFrame(columns)


def _lives(rng: np.random.Generator, ages: Floats, traits: Bools) -> tuple[Ints, Floats]:
    """Return each person's state at these ages, and the age at death. The rates are Gompertz's."""
    now = ages[:, 0].copy()
    state = (rng.logistic(size=len(now)) < -1.3 + 0.07 * (now - 70) - 0.6 * traits[:, 1]).astype(np.intp)
    states, death_age = np.repeat(state[:, None], ages.shape[1], axis=1), np.full(len(now), np.nan)
    who = np.arange(len(now))
    while len(who):
        terms = _LOG_RATES[state[who]]
        x = np.c_[np.ones(len(who)), now[who] - 70, traits[who]]
        rates, slopes = np.exp(np.einsum("imc,ic->im", terms, x)), terms[:, :, 1]
        # A rate that falls with age may never bring its move about.
        grown = 1 + slopes * rng.exponential(size=rates.shape) / rates
        waits = np.where(grown > 0, np.log(np.maximum(grown, 1e-300)) / slopes, np.inf)
        now[who] += waits.min(axis=1)
        state[who] = np.where(waits.argmin(axis=1) == 1, _DEAD, 1 - state[who])
        who = who[now[who] < ages[who, -1]]
        states[who] = np.where(ages[who] > now[who, None], state[who, None], states[who])
        death_age[who] = np.where(state[who] == _DEAD, now[who], np.nan)
        who = who[state[who] != _DEAD]
    return states, death_age


def _response(rng: np.random.Generator, ages: Floats, ill: Bools) -> Bools:
    """Return who would answer each wave if alive. It depends on what was last seen of them."""
    seen, risk = np.ones(ages.shape, dtype=bool), np.zeros(len(ages))
    for wave in range(1, ages.shape[1]):
        known = seen[:, wave - 1]
        risk = np.where(known, 0.02 * (ages[:, wave - 1] - 70) + 0.7 * ill[:, wave - 1], risk)
        seen[:, wave] = rng.logistic(size=len(ages)) > risk + np.where(known, -2.0, 0.9)
    return seen
