"""A clustered, weighted panel in which dropout depends on the current spell.

Clustering and the link with dropout go through Gaussian copulas. Each spell's own law stays exactly as the
Cox model states it, so the true values are known with no Monte Carlo error.
"""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_count, check_size, seed_sequence
from ipcsurv._limits import MAX_SIMULATED
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.simulate._panel import YEARLY_INTERVIEWS, CompleteSpells, Panel, Truth, observe

_COEF = {"x1": 0.4, "sexM": 0.3}
_SHAPE, _SCALE, _MEAN_GAP = 1.2, 45.0, 150.0
_STRATUM_WEIGHTS = np.array([70.0, 85.0, 100.0, 115.0, 130.0])
_N_SPARE = 9
# The share of a normal score's variance that its PSU has in common.
_COVARIATE_SHARE, _OUTCOME_SHARE = 0.2, 0.05
# The correlation of x2 with a spell's normal score, and the mean of the x2 sampled, in standard deviations.
_LINK, _TILT = 0.7, 0.4


def clustered_panel(n_psus: int = 50, *, psu_size: int = 30, random_state: Seed = None) -> Panel:
    """Simulate a clustered, weighted panel of jobless spells, in which the jobless are lost more often.

    People in 5 strata alternate between work and Weibull jobless spells for six years, measured in weeks.
    Covariates, durations and losses are all correlated within PSUs.

    - ``x1`` and ``sex`` act on every spell, with proportional hazards.
    - ``x2``, in ``waves``, scores the person's barriers to work at the previous interview. It lengthens
      the current or the next spell, and is drawn afresh when a spell ends. People with a high first score
      are oversampled.
    - The chance of loss at waves 2 to 6 rises with ``x2`` and with ``jstat``, which is 1 for someone jobless
      at the previous interview. ``dropout ~ x2 + jstat`` is the correct model, and has 15 terms in all.
    - ``group`` (3 levels), ``area`` (2 levels, the same throughout a PSU) and ``z1`` to ``z9`` have no
      effect. Adding the last nine to the dropout model gives it 60 terms.

    Parameters
    ----------
    n_psus : int
        The number of PSUs, at least 10.
    psu_size : int
        The number of people in each.
    random_state : int, numpy.random.Generator or None
        The seed.

    Returns
    -------
    Panel
        The design is ``weights="weight", strata="stratum", psu="psu"``. ``true_coef`` is for a Cox model
        on ``x1 + sex``, with spells of any order. ``true_survival`` is that of first spells.

    Examples
    --------
    >>> panel = clustered_panel(random_state=1)
    >>> panel.persons["psu"].nunique(), panel.true_coef.to_dict()
    (50, {'x1': 0.4, 'sexM': 0.3})
    """
    n = check_count("n_psus", n_psus, low=2 * len(_STRATUM_WEIGHTS)) * check_count("psu_size", psu_size)
    check_size("A column of the panel", n, MAX_SIMULATED, "Ask for fewer PSUs, or smaller ones.")
    rng, psu = np.random.default_rng(seed_sequence(random_state)), np.arange(n) // psu_size

    def score(share: float) -> Floats:
        return np.sqrt(share) * rng.standard_normal(n_psus)[psu] + np.sqrt(1 - share) * rng.standard_normal(n)

    x1, male = score(_COVARIATE_SHARE), rng.integers(2, size=n)
    rate = np.exp(_COEF["x1"] * x1 + _COEF["sexM"] * male)
    # Each order of spell has scores of its own, so reaching a later spell says nothing of its length.
    barriers: dict[int, Floats] = defaultdict(partial(score, _OUTCOME_SHARE))
    barriers[1] += _TILT

    def duration(person: Ints, order: int) -> Floats:
        normal = _LINK * barriers[order] + np.sqrt(1 - _LINK**2) * score(_OUTCOME_SHARE)
        return _SCALE * (-special.log_ndtr(-normal) / rate)[person] ** (1 / _SHAPE)

    histories = CompleteSpells.alternate(n, lambda person: rng.exponential(_MEAN_GAP, len(person)), duration)
    begun, ended = (_count_by_interview(histories.person, t, n) for t in (histories.begin, histories.end))
    x2 = np.take_along_axis(np.column_stack(list(barriers.values())), ended, axis=1)
    chance = special.expit(-2.4 + 0.5 * x2 + 0.7 * (begun - ended))
    lost = special.ndtr(np.column_stack([score(_OUTCOME_SHARE) for _ in chance.T])) < chance

    stratum = psu % len(_STRATUM_WEIGHTS)
    persons = {
        "id": np.arange(1, n + 1),
        "stratum": stratum + 1,
        "psu": psu + 1,
        # The ratio of the population's normal density to the sample's.
        "weight": _STRATUM_WEIGHTS[stratum] * np.exp(_TILT**2 / 2 - _TILT * barriers[1]),
        "x1": x1,
        "sex": np.array(["F", "M"], dtype=object)[male],
        "group": np.array(["a", "b", "c"], dtype=object)[rng.integers(3, size=n)],
        "area": np.array(["rural", "urban"], dtype=object)[psu // len(_STRATUM_WEIGHTS) % 2],
        **{f"z{k + 1}": score(_COVARIATE_SHARE) for k in range(_N_SPARE)},
    }
    changing, truth = {"x2": x2, "jstat": begun - ended}, Truth(_COEF, _first_spell_survival)
    return observe(pd.DataFrame(persons), histories, YEARLY_INTERVIEWS, lost, truth, changing)


def _count_by_interview(person: Ints, times: Floats, n: int) -> Ints:
    """Count each person's times up to each interview that comes before a chance of loss."""
    return np.column_stack([np.bincount(person[times <= t], minlength=n) for t in YEARLY_INTERVIEWS[1:-1]])


def _first_spell_survival(times: Floats) -> Floats:
    x1, weights = special.roots_hermitenorm(40)
    rates = np.exp(_COEF["x1"] * x1 + _COEF["sexM"] * np.arange(2)[:, None])
    hazards = (np.maximum(times, 0) / _SCALE) ** _SHAPE
    return np.exp(-hazards[:, None, None] * rates).mean(axis=1) @ (weights / weights.sum())
