"""A simulated wide file with a monthly calendar and two yearly questions, whose truth has a closed form.

People move between three states as a Markov chain. The same ``x`` speeds up their moves and their events, and
with the state last seen it drives their misses. An interview covers all the time since the last one.
"""

import numpy as np
import pandas as pd

import ipcsurv as ip

MONTHS, STEP = 48, 12
STATES = {1: "job", 2: "search", 3: "home"}
START = np.array([0.6, 0.3, 0.1])
MOVES = np.array([[0, 0.01, 0.005], [0.05, 0, 0.01], [0.01, 0.01, 0]])
# What x multiplies the chance of each move by, and the monthly rates of the two events for x = 0 and 1.
FASTER = np.array([[1, 5, 4], [0.6, 1, 2], [0.5, 1, 1]])
WED, MOVED = np.array([0.01, 0.04]), np.array([0.02, 0.04])
DROPOUT = "dropout ~ x * I(now == 1)"


def chains():
    chances = np.array([MOVES, MOVES * FASTER])
    return chances + np.eye(3) * (1 - chances.sum(axis=2, keepdims=True))


def occupancy(month):
    return np.mean([START @ np.linalg.matrix_power(chain, month) for chain in chains()], axis=0)


def still_single(month):
    return np.exp(-WED * month).mean()


def raw_file(random_state, n=1500, n_psus=60):
    """PSUs differ in their share with x = 1, and the weights are unequal."""
    rng, psu = np.random.default_rng(random_state), np.arange(n) % n_psus
    x = (rng.random(n) < rng.uniform(0.2, 0.8, n_psus)[psu]).astype(int)
    calendar, bounds = np.empty((n, MONTHS + 1), dtype=int), chains().cumsum(axis=2)[..., :2]
    calendar[:, 0] = rng.choice(3, n, p=START)
    for month in range(MONTHS):
        calendar[:, month + 1] = (rng.random((n, 1)) > bounds[x, calendar[:, month]]).sum(axis=1)
    calendar += 1
    times = {"wed": rng.exponential(1 / WED[x]), "moved": rng.exponential(1 / MOVED[x])}
    columns = {"id": np.arange(n), "psu": psu, "region": psu % 3, "weight": rng.uniform(1, 3, n), "x": x}
    seen, last = np.ones(n, dtype=bool), np.zeros(n, dtype=int)
    for wave, month in enumerate(range(0, MONTHS + 1, STEP), 1):
        if month:
            odds = -2.4 + 1.2 * x + 0.5 * (calendar[np.arange(n), last] != 1) + 2.2 * ~seen
            seen = rng.logistic(size=n) > odds
            last[seen] = month
        answers = {"month": month, "now": calendar[:, month]} | {k: t <= month for k, t in times.items()}
        columns |= {f"{name}_{wave}": np.where(seen, value, -5) for name, value in answers.items()}
    calendar[np.arange(MONTHS + 1) > last[:, None]] = -5
    return pd.DataFrame(columns), pd.DataFrame(calendar).add_prefix("m").assign(id=np.arange(n))


def read(raw, rule):
    """Return the panel, and the arguments of a weighted fit."""
    panel = ip.SurveyPanel.from_wide(
        raw, id="id", pattern="{name}_{wave}", time="month", missing=[-5], returners=rule
    )
    design = ip.SurveyDesign(panel.persons, id="id", weights="weight", strata="region", psu="psu")
    return panel, {"design": design, "dropout": panel.dropout(DROPOUT)}


def episodes(calendar):
    return ip.episodes_from_states(
        calendar, id="id", states=r"m\d+", times=range(MONTHS + 1), labels=STATES, missing=[-5]
    )
