"""Bias and coverage under dropout of effects that change with time, several exits and a random intercept."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

import ipcsurv as ip
from tests.studies.harness import COVERAGE_TARGET, Harness, csv_table, number, percent

N, SPELLS, INTERVIEWS, PERIODS = 1000, 3, np.array([0, 2, 4]), np.arange(1, 5)
PERSON, COLUMNS = {"x": [1.0]}, ["estimate", "std_error", "conf_low", "conf_high"]


def exit_hazards(x):
    """Return people by periods by exits, under a multinomial logit in which the effect on jobs fades."""
    x = np.asarray(x)[:, None]
    odds = np.exp(
        np.stack([-1.6 + 0.1 * PERIODS + x * (0.6 - 0.15 * PERIODS), -2 - 0.3 * x + 0 * PERIODS], 2)
    )
    return odds / (1 + odds.sum(axis=2, keepdims=True))


def repeated_hazard(x, effect):
    return -np.expm1(-np.exp(-1.3 + 0.4 * x + 0.7 * effect))


def generate(random_state):
    """Long spells raise ``z``, which predicts dropout. The repeated spells are recalled at the end."""
    rng = np.random.default_rng(random_state)
    x, effect = rng.normal(size=(2, N))
    draws = (rng.random((N, len(PERIODS), 1)) < exit_hazards(x).cumsum(axis=2)).sum(axis=2)
    time = np.where(draws.any(axis=1), (draws > 0).argmax(axis=1) + 1, PERIODS[-1])
    exit = np.array(["none", "school", "job"])[draws[np.arange(N), time - 1]]
    lengths = rng.geometric(repeated_hazard(x, effect), (SPELLS, N))
    z = 0.6 * (exit == "none") + 0.3 * (lengths > PERIODS[-1]).sum(axis=0) + rng.normal(0, 0.4, N)
    people = pd.DataFrame({"id": np.arange(N), "x": x, "z": z, "weight": rng.uniform(1, 3, N)})
    lost = rng.random((2, N)) < special.expit(-2.4 + 1.2 * z)
    waves = pd.concat(
        [people.assign(wave=2, dropout=1 * lost[0]), people.assign(wave=3, dropout=1 * lost[1])[~lost[0]]]
    )
    seen, spells = ~lost.cumsum(axis=0).astype(bool), people[["id", "x"]]
    rows = pd.concat(
        spells.assign(wave=k + 2, start=a, stop=np.minimum(time, b), exit=np.where(time <= b, exit, "none"))[
            seen[k] & (time > a)
        ]
        for k, (a, b) in enumerate(pairwise(INTERVIEWS))
    )
    recalled = pd.concat(
        spells.assign(time=np.minimum(each, PERIODS[-1]), event=each <= PERIODS[-1])[seen[1]]
        for each in lengths
    )
    return people, waves, rows, recalled


def analyse(sample):
    people, waves, rows, recalled = sample
    inputs = {
        "design": ip.SurveyDesign(people, id="id", weights="weight"),
        "dropout": ip.DropoutModel("dropout ~ z", id="id", wave="wave").fit(waves),
    }
    exits = ip.DiscreteHazard("Surv(start, stop, exit) ~ x * t", link="logit", censored="none")
    random = ip.DiscreteHazard("Surv(time, event) ~ x + (1 | id)", baseline="1", nodes=9)
    exits.fit(rows, **inputs)
    random.fit(recalled, wave=3, **inputs)
    hazards, (z, masses) = exit_hazards([1.0])[0], special.roots_hermitenorm(40)
    reached = np.append(1, np.cumprod(1 - hazards.sum(axis=1))[:-1])
    truth = {
        "Exits: x on job": 0.6,
        "Exits: x:t on job": -0.15,
        "Exits: x on school": -0.3,
        "Exits: x:t on school": 0.0,
        "Exits: incidence of job by period 4": reached @ hazards[:, 0],
        "Exits: incidence of school by period 4": reached @ hazards[:, 1],
        "Random intercept: constant": -1.3,
        "Random intercept: x": 0.4,
        "Random intercept: its SD": 0.7,
        "Random intercept: average survival to period 4": (1 - repeated_hazard(1, z)) ** 4
        @ masses
        / masses.sum(),
    }
    coefficients = [np.column_stack([fit.coef_, fit.se_, fit.conf_int()]) for fit in (exits, random)]
    values = [
        coefficients[0],
        exits.predict_incidence(PERSON, 4)[COLUMNS],
        coefficients[1],
        random.random_intercept()[COLUMNS][:1],
        random.predict_survival(PERSON, 4)[COLUMNS],
    ]
    index = pd.Index(truth, name="quantity")
    return pd.DataFrame(np.vstack(values), index, COLUMNS).assign(truth=list(truth.values()))


def main():
    harness = Harness("discrete_models", __doc__, samples=1000)
    table = harness.run(generate, analyse, seed=0).table
    rows = [
        [
            name,
            *(number(v / row.sd, 2) for v in (row.bias, row.mean_std_error)),
            percent(row.coverage, COVERAGE_TARGET),
        ]
        for name, row in table.iterrows()
    ]
    title = f"{harness.samples:,} simulated panels of {N:,} people, with dropout weights"
    harness.write(csv_table(title, ["Estimate", "Bias / SD", "Mean SE / SD", "% coverage"], rows))


if __name__ == "__main__":
    main()
