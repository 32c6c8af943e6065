"""The standard error of the difference between two rules for returners, and what the test detects."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ipcsurv as ip
from tests.studies._response import N_WAVES, population
from tests.studies.harness import Harness, clustered_design, csv_table, number, percent

SCENARIOS = {"What was last seen": False, "The state in the gap": True}


def generate(random_state, unseen):
    """A miss depends on whether the spell had ended: as last reported, or as of the wave before."""
    rng = np.random.default_rng(random_state)
    people, _ = population(rng)
    end, waves = people.pop("end").to_numpy(), []
    missed, known = np.zeros((2, len(people)), dtype=bool)
    for t in range(N_WAVES):
        if t:
            missed = rng.random(len(end)) < expit(
                -1.8 + 1.5 * (end <= t - 1 if unseen else known) + 1.7 * missed
            )
        known = np.where(missed, known, end <= t)
        waves.append(people.assign(time=t, ended=end <= t)[~missed])
    return pd.concat(waves), people[["id"]].assign(begin=0.0, end=np.where(end < np.inf, end, np.nan))


def analyse(sample):
    long, spells = sample
    panel = ip.SurveyPanel(long, id="id", wave="time", returners="drop")
    design = clustered_design(panel.persons)

    def analysis(panel):
        rows, curve = (
            panel.split(spells, begin="begin", end="end"),
            ip.KaplanMeier("Surv(start, stop, event) ~ 1"),
        )
        return curve.fit(rows, design=design, dropout=panel.dropout("dropout ~ ended")).survival(3)

    with warnings.catch_warnings():
        # The spells are given whole, and at the first wave none has ended.
        for expected in (".*known ending", ".*cannot estimate"):
            warnings.filterwarnings("ignore", expected)
        table = panel.compare_returners(analysis)
    return table[table["returners"].str.contains("-")].drop(columns="time").assign(truth=0.0)


def main():
    harness, lines = Harness("returner_differences", __doc__, samples=600), []
    for name, unseen in SCENARIOS.items():
        study = harness.run(partial(generate, unseen=unseen), analyse, seed=0, part=str(unseen))
        for pair, part in study.results.groupby("returners", sort=False):
            ratio = part["std_error"].mean() / part["estimate"].std()
            rejected = percent((part["p_value"] < 0.05).mean())
            lines.append([name, pair, number(part["estimate"].mean()), number(ratio, 2), rejected])
    header = ["A miss depends on", "Difference", "Mean", "Mean SE over SD", "% rejected"]
    harness.write(csv_table("Differences in the share still in the spell at time 3", header, lines))


if __name__ == "__main__":
    main()
