"""Panels drawn from the finite populations of Hajducek and Lawless (2013) and Hajducek (2010)."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from ipcsurv._checks import check_count, check_option, seed_sequence
from ipcsurv._types import Floats, Ints, Seed
from ipcsurv.models.cox import CoxPH
from ipcsurv.simulate._panel import (
    YEARLY_INTERVIEWS,
    CompleteSpells,
    Panel,
    Truth,
    correlated_pair,
    logistic_losses,
    observe,
)

_SIZE = 100_000
# Table 1: the share of variation explained, the covariates' correlation, and their two coefficients.
_SCENARIOS = {
    "I": (0.5, 0.3, 0.226, 0.226),
    "II": (0.5, 0.0, 0.365, 0.0),
    "III": (0.3, 0.3, 0.247, 0.0),
    "IV": (0.3, 0.3, 0.1535, 0.1535),
}
_STRATUM_EFFECTS = np.array([-0.366, -0.125, -0.119, -0.116, -0.055, -0.029, -0.006, 0.164, 0.318, 0.334])
_STRATUM_SIZE = _SIZE // len(_STRATUM_EFFECTS)
_SAMPLE_SIZES = np.arange(100, 200, 10)


def alternating_panel(scenario: str = "I", *, random_state: Seed = None, population_seed: int = 0) -> Panel:
    """Draw a stratified panel of jobless spells, as in section 4 of Hajducek and Lawless (2013).

    A population of 100,000, in 10 strata, alternates between work and log-normal jobless spells for six
    years. The sample has 1,450 people, half of whom are lost. ``dropout ~ x2`` is the correct dropout model.
    Times are whole weeks.

    Parameters
    ----------
    scenario : {"I", "II", "III", "IV"}
        The row of the paper's Table 1. In I and IV, ``x2`` lengthens spells as well as raising the chance of
        loss. In III it is only correlated with ``x1``, which lengthens them. In II it is unrelated to them.
    random_state : int, numpy.random.Generator or None
        The seed of the sample and its losses.
    population_seed : int
        The seed of the population, which stays the same from sample to sample.

    Returns
    -------
    Panel
        The design is ``weights="weight", strata="stratum"``. ``true_survival`` is that of all the spells
        that begin in the six years, and ``true_coef`` is the population's Cox fit on ``x1``.

    Examples
    --------
    >>> panel = alternating_panel("I", random_state=1)
    >>> len(panel.persons), panel.true_survival([9, 47]).round(2).tolist()
    (1450, [0.92, 0.11])
    """
    check_option("scenario", scenario, _SCENARIOS)
    population = _alternating_population(scenario, check_count("population_seed", population_seed, low=0))
    rng = np.random.default_rng(seed_sequence(random_state))
    chosen = [
        stratum * _STRATUM_SIZE + rng.choice(_STRATUM_SIZE, size, replace=False)
        for stratum, size in enumerate(_SAMPLE_SIZES)
    ]
    weights = np.repeat(_STRATUM_SIZE / _SAMPLE_SIZES, _SAMPLE_SIZES)
    return population.follow(rng, np.sort(np.concatenate(chosen)), weights)


def weibull_panel(n: int = 1500, *, random_state: Seed = None, population_seed: int = 0) -> Panel:
    """Draw a simple random panel with one Weibull spell a person, as in section 6.3 of Hajducek (2010).

    The 100,000 spells of the population begin in the first three of six years. ``x1`` and ``x2`` lengthen
    them, and half the sample is lost. ``dropout ~ x2`` is the correct dropout model. Times are in weeks.

    Parameters
    ----------
    n : int
        The number of people sampled.
    random_state, population_seed
        As in :func:`alternating_panel`.

    Returns
    -------
    Panel
        ``true_coef`` is the population's Cox fit on ``x1`` alone.

    Examples
    --------
    >>> weibull_panel(random_state=1).true_coef.round(2).to_dict()
    {'x1': -0.77}
    """
    n = check_count("n", n, high=_SIZE)
    population = _weibull_population(check_count("population_seed", population_seed, low=0))
    rng = np.random.default_rng(seed_sequence(random_state))
    return population.follow(rng, np.sort(rng.choice(_SIZE, n, replace=False)), np.full(n, _SIZE / n))


@dataclass(frozen=True)
class _Population:
    persons: pd.DataFrame
    histories: CompleteSpells
    truth: Truth

    @classmethod
    def of(cls, columns: dict[str, Floats | Ints], histories: CompleteSpells) -> "_Population":
        persons = pd.DataFrame({"id": np.arange(1, _SIZE + 1), **columns})
        spells = histories.seen_until(persons, np.full(_SIZE, YEARLY_INTERVIEWS[-1]))
        coef = CoxPH("Surv(end - begin, ended) ~ x1").fit(spells).coef_.to_dict()
        survival = partial(_share_longer, np.sort(histories.end - histories.begin))
        return cls(persons, histories, Truth(coef, survival, spells))

    def follow(self, rng: np.random.Generator, chosen: Ints, weights: Floats) -> Panel:
        persons = self.persons.take(chosen).reset_index(drop=True).assign(weight=weights)
        # The sources index five waves, but it takes losses at all six to lose the half that they report.
        lost = logistic_losses(rng, 2.131 - 0.536 * persons["x2"].to_numpy(), len(YEARLY_INTERVIEWS) - 1)
        return observe(persons, self.histories.of(chosen), YEARLY_INTERVIEWS, lost, self.truth)


def _share_longer(durations: Floats, times: Floats) -> Floats:
    return 1 - np.searchsorted(durations, times, side="right") / len(durations)


def _population_rng(seed: int) -> np.random.Generator:
    # The key keeps the population's stream apart from that of a sample with the same seed.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_SIZE,)))


@lru_cache(maxsize=len(_SCENARIOS))
def _alternating_population(scenario: str, seed: int) -> _Population:
    rng, (explained, correlation, beta1, beta2) = _population_rng(seed), _SCENARIOS[scenario]
    stratum = np.arange(_SIZE) // _STRATUM_SIZE
    x1, x2 = correlated_pair(rng, _SIZE, correlation)
    location = np.log(24) + _STRATUM_EFFECTS[stratum] + beta1 * x1 + beta2 * x2

    def gap(person: Ints) -> Ints:
        # The paper says weeks, but only a mean of 11.619 years gives its 40% of people with a spell.
        return np.ceil(rng.exponential(52 * 11.619 * np.exp(0.155 * x2[person]))).astype(np.int64)

    def duration(person: Ints, order: int) -> Ints:
        # Completed weeks, with survival as P(T > t), give the paper's population curve.
        weeks = rng.lognormal(location[person], np.sqrt(0.36 * (1 - explained)))
        return np.maximum(weeks.astype(np.int64), 1)

    histories = CompleteSpells.alternate(_SIZE, gap, duration)
    return _Population.of({"stratum": stratum + 1, "x1": x1, "x2": x2}, histories)


@lru_cache(maxsize=1)
def _weibull_population(seed: int) -> _Population:
    rng = _population_rng(seed)
    x1, x2 = correlated_pair(rng, _SIZE, 0.3)
    duration = np.exp(3.369 + 0.263 * (x1 + x2)) * rng.weibull(1 / 0.331, _SIZE)
    return _Population.of(
        {"x1": x1, "x2": x2}, CompleteSpells.single(rng.uniform(0, 3 * 52, _SIZE), duration)
    )
