"""Bias and coverage of the multi-state and Fine-Gray estimates, under a design and informative dropout.

Run as ``python -m tests.studies.multistate``.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, special

import ipcsurv as ip
from tests.studies.harness import (
    COVERAGE_TARGET,
    Harness,
    clustered_design,
    coefficients,
    csv_table,
    misses,
    number,
    percent,
)

N, N_PSUS, N_STRATA, INTERVIEWS = 1500, 100, 10, [0, 1, 2, 3, 4]
PSU_SHARE, OUTLOOK_SHARE = 0.03, 0.4
STATES, MOST_STAYS = ["employed", "jobless", "inactive"], 16
START, SAMPLED = np.array([0.7, 0.15, 0.15]), np.array([0.5, 0.3, 0.2])
RATES = np.array([[0, 0.25, 0.1], [0.7, 0, 0.25], [0.2, 0.15, 0]])
EFFECTS = np.array([[0, -0.4, 0.0], [0.5, 0, -0.3], [0.3, 0.0, 0]])
JOB_SHARE, JOB_RATE, OTHER_RATE, COEF = 0.55, 0.8, 0.9, pd.Series({"x": 0.5, "z": -0.3})
TIME = 3.0
# In years. A stay shorter than this could be taken for rounding error.
_SHORTEST = 1e-5


def sampled_people(rng):
    psu = np.arange(N) % N_PSUS
    return pd.DataFrame(
        {"id": np.arange(N), "psu": psu, "stratum": psu % N_STRATA, "x": rng.integers(2, size=N)}
    )


def ranks(rng, psu, outlook):
    """Return uniform numbers that are alike within a PSU, and that the ``outlook`` foretells."""
    shared, own = rng.normal(size=(N_PSUS, *outlook.shape[1:]))[psu], rng.normal(size=outlook.shape)
    shares = np.sqrt([PSU_SHARE, OUTLOOK_SHARE, 1 - PSU_SHARE - OUTLOOK_SHARE])
    return special.ndtr(shares[0] * shared + shares[1] * outlook + shares[2] * own)


def lose(rng, persons, rows, seen_at):
    """Drop people out by what ``seen_at`` the interview before, and return the waves and the rows seen."""
    waves, present, last = [], np.ones(N, dtype=bool), np.ones(N, dtype=int)
    for wave in INTERVIEWS[2:]:
        outlook, jobless = seen_at(wave - 1)
        table = persons[["id", "x"]].assign(wave=wave, hope=-np.tanh(outlook), jobless=1 * jobless)
        odds = -1.7 + (0.9 * table["x"] + 0.9 * jobless) * table["hope"] + 0.6 * jobless
        table["dropout"] = 1 * (lost := rng.random(N) < special.expit(odds.to_numpy()))
        waves.append(table[present])
        present = present & ~lost
        last[present] = wave
    return persons, pd.concat(waves, ignore_index=True), rows[rows["wave"] <= last[rows["id"]]]


def histories(random_state):
    """Draw a Markov chain for each person, given ``x``. The jobless at the start are oversampled."""
    rng = np.random.default_rng(random_state)
    persons, outlook = sampled_people(rng), rng.normal(size=(N, MOST_STAYS))
    states, lengths = (
        np.empty((N, MOST_STAYS + 1), dtype=int),
        -np.log1p(-ranks(rng, persons["psu"], outlook)),
    )
    states[:, 0] = rng.choice(3, N, p=SAMPLED)
    for k in range(MOST_STAYS):
        rates = (RATES[states[:, k]] * np.exp(EFFECTS[states[:, k]] * persons[["x"]].to_numpy())).cumsum(
            axis=1
        )
        lengths[:, k] /= rates[:, -1]
        states[:, k + 1] = (rng.random((N, 1)) * rates[:, [-1]] > rates).sum(axis=1)
    persons["weight"] = (START / SAMPLED)[states[:, 0]] * rng.uniform(100, 200, N)
    ends = (lengths + _SHORTEST).cumsum(axis=1)
    begins = np.c_[np.zeros(N), ends[:, :-1]]
    who, stay = np.nonzero(begins < INTERVIEWS[-1])
    episodes = persons[["id", "x"]].take(who).assign(begin=begins[who, stay], end=ends[who, stay])
    episodes["state"] = pd.Categorical.from_codes(states[who, stay], STATES)
    episodes["exit"] = pd.Categorical.from_codes(states[who, stay + 1] + 1, ["censored", *STATES])

    def seen_at(time):
        now = np.arange(N), (ends <= time).sum(axis=1)
        return outlook[now], states[now] == 1

    return lose(rng, persons, split(episodes, origin=0), seen_at)


def spells(random_state):
    """Draw one spell for each person, from Fine and Gray's model. A good outlook is oversampled."""
    rng = np.random.default_rng(random_state)
    persons, good = sampled_people(rng).assign(z=rng.normal(size=N)), rng.random(N) < 0.65
    outlook = np.abs(rng.normal(size=N)) * np.where(good, -1, 1)
    persons["weight"] = np.where(good, 0.5 / 0.65, 0.5 / 0.35) * rng.uniform(100, 200, N)
    level = (1 - (1 - ranks(rng, persons["psu"], outlook)) ** np.exp(-persons[COEF.index] @ COEF)) / JOB_SHARE
    job = level < 1
    length = np.where(job, -np.log1p(-level * job) / JOB_RATE, rng.exponential(1 / OTHER_RATE, N))
    length += _SHORTEST
    # Some spells are running at the first interview, and are seen only if they last until it.
    begin = rng.uniform(-1, 2.5, N)
    exits = pd.Categorical.from_codes(2 - job, ["censored", "job", "inactive"])
    table = persons[["id", "x", "z"]].assign(begin=begin, end=begin + length, exit=exits)
    seen = split(table[table["end"] > _SHORTEST])
    return lose(rng, persons, seen, lambda time: (outlook, (begin < time) & (time < begin + length)))


def split(table, **options):
    options |= {"event": "exit", "censored": "censored", "interviews": INTERVIEWS}
    return ip.split_spells(table, begin="begin", end="end", **options)


def true_shares(x, start, area=False):
    rates = RATES * np.exp(EFFECTS * x)
    block = np.block([[rates - np.diag(rates.sum(axis=1)), np.eye(3)], [np.zeros((3, 6))]])
    return start @ linalg.expm(block * TIME)[:3, slice(3, 6) if area else slice(3)]


def true_incidence(x, z):
    return 1 - (1 + JOB_SHARE * np.expm1(-JOB_RATE * TIME / 2)) ** np.exp(COEF["x"] * x + COEF["z"] * z)


def labelled(table, names, truth):
    return table[["estimate", "std_error", "conf_low", "conf_high"]].assign(truth=truth).set_axis(names)


def history_reports(rows, **inputs):
    formula, options = "Surv(start, stop, exit) ~ ", {"id": "id", "state": "state"}
    options["variance"] = "auto" if "dropout" in inputs else False
    shares = ip.MultiState(formula + "1", **options).fit(rows, **inputs)
    cox = ip.MultiStateCox(formula + "x", **options).fit(rows, **inputs)
    truth = {f"x_{a}:{b}": EFFECTS[i, j] for i, a in enumerate(STATES) for j, b in enumerate(STATES)}
    mean, areas = ((true_shares(0, START, area) + true_shares(1, START, area)) / 2 for area in (False, True))
    predicted = cox.predict_occupancy({"x": [1]}, TIME, initial="jobless")
    return [
        labelled(shares.occupancy(TIME), [f"Share {name}" for name in STATES], mean),
        labelled(shares.time_in_state(TIME), [f"Years {name}" for name in STATES], areas),
        coefficients(cox, pd.Series(truth)).rename("``{}``".format),
        labelled(predicted, [f"Predicted {name}" for name in STATES], true_shares(1, np.eye(3)[1])),
    ]


def spell_reports(rows, **inputs):
    variance = "auto" if "dropout" in inputs else False
    fit = ip.FineGray("Surv(start, stop, exit) ~ x + z", cause="job", variance=variance).fit(rows, **inputs)
    predicted = fit.predict_incidence({"x": [0, 1], "z": [0, 0]}, TIME / 2)
    names = [f"Incidence at ``x`` = {x}" for x in (0, 1)]
    return [
        coefficients(fit, COEF).rename("Fine-Gray, ``{}``".format),
        labelled(predicted, names, true_incidence(np.arange(2), 0)),
    ]


def analyse(reports, weighted, sample):
    persons, waves, rows = sample
    inputs = {"design": clustered_design(persons)}
    if weighted:
        model = ip.DropoutModel("dropout ~ jobless + hope:x + hope:jobless", id="id", wave="wave")
        inputs["dropout"] = model.fit(waves)
    return pd.concat(reports(rows, **inputs)).rename_axis("quantity")


def main():
    harness, rows, cells = Harness("multistate", __doc__, samples=1000, unweighted=100), [], {}
    few = harness.options.unweighted
    for seed, (generate, reports) in enumerate([(histories, history_reports), (spells, spell_reports)]):
        study = harness.run(generate, partial(analyse, reports, True), seed=seed)
        plain = harness.run(generate, partial(analyse, reports, False), seed=seed, part="-plain", samples=few)
        cells |= dict(list(study.results.groupby("quantity", sort=False)))
        for name, row in study.table.iterrows():
            ratios = np.array([plain.table.loc[name, "bias"], row["bias"], row["mean_std_error"]]) / row["sd"]
            figures = [number(row["truth"], 3), *(number(ratio, 2) for ratio in ratios)]
            rows.append([name, *figures, percent(row["coverage"], COVERAGE_TARGET)])
    header = ["Estimate", "Truth", "Bias over SD, no dropout weights", "Bias over SD", "Mean SE over SD"]
    title = (
        f"Multi-state and Fine-Gray estimates in {harness.samples:,} samples ({few} with no dropout weights)"
    )
    harness.write(csv_table(title, [*header, "% coverage"], rows), *misses(cells))


if __name__ == "__main__":
    main()
