"""The cohort of children in section 4.2 of Hajducek (2010)."""

import numpy as np
import pandas as pd
from scipy import special

from ipcsurv._checks import check_count, seed_sequence
from ipcsurv._limits import MAX_SIMULATED
from ipcsurv._types import Floats, Seed
from ipcsurv.exceptions import InputError
from ipcsurv.simulate._panel import CompleteSpells, Panel, Truth, correlated_pair, logistic_losses, observe

_INTERVIEWS = 12 * np.array([0, 1, 3, 5, 7, 9])
_MEAN, _SPREAD = 72.0, 9.6
# Table 4.1: the share of variation explained, the covariates' correlation, and beta2 / beta1.
_SCENARIOS = [(share, rho, ratio) for share in (0.3, 0.5) for rho in (0.0, 0.4) for ratio in (1, 0)]


def milestone_panel(scenario: int = 1, *, n: int = 1450, random_state: Seed = None) -> Panel:
    """Simulate the age at which children reach a milestone, as in section 4.2 of Hajducek (2010).

    The age in months is normal, with a mean that is linear in ``x1`` and ``x2``. Children are seen at 1, 3,
    5, 7 and 9 years, and half are lost. ``dropout ~ x2`` with ``pooled=True`` is the correct dropout model.

    Parameters
    ----------
    scenario : int
        The row of the thesis's Table 4.1, from 1 to 8. In the odd ones ``x2`` delays the milestone, so a fit
        on ``x1`` alone needs dropout weights. The covariates are correlated in 3, 4, 7 and 8, and explain
        30% of the variation in 1 to 4 and 50% in 5 to 8.
    n : int
        The number of children.
    random_state : int, numpy.random.Generator or None
        The seed.

    Returns
    -------
    Panel
        ``true_coef`` is for ``AFT("Surv(start, stop, event) ~ x1", dist="gaussian")``.

    Examples
    --------
    >>> milestone_panel(5, random_state=1).true_coef.round(4).to_dict()
    {'(Intercept)': 72.0, 'x1': 4.8, 'Log(scale)': 2.1179}
    """
    if check_count("scenario", scenario) > len(_SCENARIOS):
        raise InputError(f"scenario must be from 1 to {len(_SCENARIOS)}, not {scenario}.")
    n, rng = check_count("n", n, high=MAX_SIMULATED.most), np.random.default_rng(seed_sequence(random_state))
    explained, correlation, ratio = _SCENARIOS[scenario - 1]
    beta = _SPREAD * np.sqrt(explained / (1 + ratio**2 + 2 * correlation * ratio))
    x1, x2 = correlated_pair(rng, n, correlation)
    age = rng.normal(_MEAN + beta * (x1 + ratio * x2), _SPREAD * np.sqrt(1 - explained))
    lost = logistic_losses(rng, 1.984 - 0.5123 * x2, len(_INTERVIEWS) - 1)

    slope = beta * (1 + ratio * correlation)
    coef = {"(Intercept)": _MEAN, "x1": slope, "Log(scale)": np.log(_SPREAD**2 - slope**2) / 2}
    persons = pd.DataFrame({"id": np.arange(1, n + 1), "x1": x1, "x2": x2, "weight": 1.0})
    return observe(
        persons, CompleteSpells.single(np.zeros(n), age), _INTERVIEWS, lost, Truth(coef, _survival)
    )


def _survival(times: Floats) -> Floats:
    return special.ndtr((_MEAN - times) / _SPREAD)
